"""What every collective variable provides, and several of them evaluated together."""

from __future__ import annotations

import copy
import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import openmm

from ..units import Array


def to_structure(topology: Any) -> Any:
    """An mdtraj Topology from one of OpenMM's or mdtraj's, a holder of one, or a file."""
    import mdtraj

    if isinstance(topology, str | os.PathLike):
        return mdtraj.load_topology(os.fspath(topology))
    topology = getattr(topology, "topology", topology)
    return (
        topology if isinstance(topology, mdtraj.Topology) else mdtraj.Topology.from_openmm(topology)
    )


@dataclass(frozen=True)
class Molecules:
    """What a CV needs to know of the system it is measured on."""

    masses: Array
    periodic: bool
    topology: Any = None
    system: Any = None

    @cached_property
    def structure(self) -> Any:
        """The topology as mdtraj's, for selections and bonds."""
        if self.topology is None or not (
            self.topology.getNumAtoms() if hasattr(self.topology, "getNumAtoms") else 1
        ):
            raise ValueError(
                "This CV finds its atoms from the topology, but none is known. Give it to the "
                "Simulation, and to a drive as attach(system, topology)."
            )
        return to_structure(self.topology)

    @classmethod
    def from_system(cls, system: openmm.System, topology: Any = None) -> Molecules:
        """From an OpenMM System, and its Topology where there is one."""
        masses = [
            system.getParticleMass(i).value_in_unit(openmm.unit.dalton)
            for i in range(system.getNumParticles())
        ]
        return cls(np.array(masses), system.usesPeriodicBoundaryConditions(), topology, system)


class BoundCV(ABC):
    """A CV on one system. `atoms` lists the atoms it depends on, and may repeat some."""

    atoms: Array

    @abstractmethod
    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        """A of shape (frames,) and ∇A, from the (frames, atoms, 3) positions of `atoms`."""

    @abstractmethod
    def create_force(self, energy: str) -> openmm.Force:
        """A Force of the given energy expression, in which ``cv`` is this CV.

        It has an ``addGlobalParameter`` method.
        """

    def check(self, positions: Array, box: Array | None, *, driven: bool) -> None:  # noqa: B027
        """Object if the CV makes no sense in the first frame of a run."""


def force_of(energy: str, definition: str, inner: Sequence[openmm.Force]) -> openmm.Force:
    """A Force of `energy`, in which ``cv`` is defined by the energies e0, e1, … of other Forces."""
    if len(inner) > 32:
        raise ValueError(f"OpenMM can drive a combination of 32 CVs at most, not {len(inner)}.")
    force = openmm.CustomCVForce(f"{energy}; cv={definition}")
    for k, part in enumerate(inner):
        force.addCollectiveVariable(f"e{k}", part)
    return force


class CV(ABC):
    """A function of the positions, with a `name`, a `unit` and a `period` (or None).

    CVs can be added, subtracted and scaled, which gives a `LinearCombination`.
    """

    name: str
    unit: str = ""
    period: float | None = None

    @abstractmethod
    def bind(self, molecules: Molecules) -> BoundCV:
        """Look up the atoms and their masses in a system."""

    def definition(self) -> str:
        """A text that is the same for two CVs only if they measure the same thing."""
        settings = {key: value for key, value in vars(self).items() if key != "name"}
        return digest_of(type(self), json.dumps(settings, sort_keys=True, default=_plain))

    def renamed(self, name: str) -> Self:
        """The same CV under another name."""
        other = copy.copy(self)
        other.name = name
        return other

    def __add__(self, other: Any) -> CV:
        # The zero is where sum() starts.
        return self if isinstance(other, int) and other == 0 else _combined([self, other], [1, 1])

    __radd__ = __add__

    def __sub__(self, other: Any) -> CV:
        return _combined([self, other], [1, -1])

    def __mul__(self, factor: float) -> CV:
        return _combined([self], [factor])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> CV:
        return self * (1 / divisor)

    def __neg__(self) -> CV:
        return self * -1

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


def digest_of(kind: type, text: str) -> str:
    """A CV's definition, kept readable where it is short."""
    short = text if len(text) < 200 else hashlib.sha256(text.encode()).hexdigest()[:16]
    return f"{kind.__name__} {short}"


def _combined(cvs: list[Any], weights: list[float]) -> CV:
    from .combination import LinearCombination

    return LinearCombination(cvs, weights)


def _plain(value: Any) -> Any:
    return value.definition() if isinstance(value, CV) else np.asarray(value).tolist()
