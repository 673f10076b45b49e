"""What every collective variable provides, and several of them evaluated together."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from ..results import make_labels
from ..units import Array


@dataclass(frozen=True)
class Molecules:
    """What a CV needs to know of the system it is measured on."""

    masses: Array
    periodic: bool
    topology: Any = None
    system: Any = None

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


class CV(ABC):
    """A function of the positions, with a `name`, a `unit` and a `period` (or None)."""

    name: str
    unit: str = ""
    period: float | None = None

    @abstractmethod
    def bind(self, molecules: Molecules) -> BoundCV:
        """Look up the atoms and their masses in a system."""

    def definition(self) -> str:
        """A text that is the same for two CVs only if they measure the same thing."""
        settings = {key: value for key, value in vars(self).items() if key != "name"}
        text = json.dumps(settings, sort_keys=True, default=_plain)
        digest = text if len(text) < 200 else hashlib.sha256(text.encode()).hexdigest()[:16]
        return f"{type(self).__name__} {digest}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


def _plain(value: Any) -> Any:
    return value.definition() if isinstance(value, CV) else np.asarray(value).tolist()


def to_cvs(cvs: Any) -> list[CV]:
    """Accept one CV or several."""
    items = list(cvs) if isinstance(cvs, list | tuple) else [cvs]
    if not items or not all(isinstance(item, CV) for item in items):
        raise TypeError(f"cvs must be a list of CVs, such as [Distance(0, 1)], not {cvs!r}.")
    return items


def labels_of(cvs: Sequence[CV]) -> dict[str, Any]:
    """The names, units and periods of CVs."""
    return make_labels(len(cvs), *zip(*((cv.name, cv.unit, cv.period) for cv in cvs)))


class CVSet:
    """CVs on one system, evaluated on blocks of frames that hold only `atoms`."""

    def __init__(self, cvs: Sequence[CV], molecules: Molecules) -> None:
        self.labels = labels_of(cvs)
        self.bound = [cv.bind(molecules) for cv in cvs]
        self.atoms = np.unique(np.concatenate([cv.atoms for cv in self.bound]))
        self._columns = [np.searchsorted(self.atoms, cv.atoms) for cv in self.bound]

    def evaluate(
        self, positions: Array, box: Array | None, velocities: Array | None = None
    ) -> tuple[Array, Array]:
        """A and Ȧ = ∇A·v, each of shape (frames, d). Ȧ is zero where no velocities are given."""
        values, rates = np.zeros((2, len(positions), len(self.bound)))
        for i, (cv, columns) in enumerate(zip(self.bound, self._columns)):
            # Callers look for NaN in the result, and can say which step it came from.
            with np.errstate(all="ignore"):
                values[:, i], gradient = cv.evaluate(positions[:, columns], box)
                if velocities is not None:
                    rates[:, i] = np.einsum("fak,fak->f", gradient, velocities[:, columns])
        return values, rates

    def check(self, positions: Array, box: Array | None) -> None:
        """Let each CV object to the first frame of a run."""
        for cv, columns in zip(self.bound, self._columns):
            cv.check(positions[:, columns], box, driven=False)
