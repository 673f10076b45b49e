"""Any OpenMM Force as a CV."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from ..units import Array, Quantity, to_positive
from .base import CV, BoundCV, Molecules, digest_of, force_of
from .shadow import Shadow, without_forces


class ForceCV(CV):
    """The energy of a Force, in kJ/mol, with its global parameters at their defaults.

    The Force is copied and evaluated in a Context of its own, so it need not be in the System, and
    the run is not disturbed. A cvpack CV brings its own name, unit and period.
    """

    def __init__(
        self,
        force: openmm.Force,
        *,
        name: str | None = None,
        unit: str | None = None,
        period: Quantity = None,
    ) -> None:
        if not isinstance(force, openmm.Force):
            raise TypeError(f"ForceCV takes an OpenMM Force, not {force!r}.")
        copy = openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(force))
        copy.setForceGroup(0)
        copy.setName("")
        self._xml = openmm.XmlSerializer.serialize(copy)
        self.name = name or force.getName()
        if unit is None:
            own = force.getUnit() if hasattr(force, "getUnit") else openmm.unit.kilojoule_per_mole
            unit = "" if own == openmm.unit.dimensionless else own.get_symbol()
        if period is None and (bounds := getattr(force, "getPeriodicBounds", lambda: None)()):
            period = bounds[1] - bounds[0]
        self.unit, self.period = unit, None if period is None else to_positive(period, "period")

    def definition(self) -> str:
        # The version of OpenMM that wrote the XML is no part of the CV.
        return digest_of(type(self), re.sub(r'openmmVersion="[^"]*"', "", self._xml))

    def bind(self, molecules: Molecules) -> BoundCV:
        try:
            return ShadowCV(lambda: openmm.XmlSerializer.deserialize(self._xml), molecules)
        except openmm.OpenMMException as error:
            raise ValueError(
                f"The Force of {self.name!r} does not fit this system of {len(molecules.masses)} "
                f"atoms (is an atom index out of range?): {error}"
            ) from None


class ShadowCV(BoundCV):
    """The energy of the Force that `make` builds. It depends on all atoms, as far as is known."""

    def __init__(self, make: Callable[[], openmm.Force], molecules: Molecules) -> None:
        self._make, self.atoms = make, np.arange(len(molecules.masses))
        if molecules.system is None:
            bare = openmm.System()
            for mass in molecules.masses:
                bare.addParticle(mass)
            bare.setDefaultPeriodicBoxVectors(*np.eye(3) * 1e3)  # Until a frame brings its own.
        else:
            bare = without_forces(molecules.system)
        self._shadow = Shadow(bare, [make()])

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        values, forces = np.full(len(positions), np.nan), np.zeros_like(positions)
        for frame in np.flatnonzero(np.isfinite(positions).all(axis=(1, 2))):
            self._shadow.place(positions[frame], None if box is None else box[frame])
            values[frame], forces[frame] = self._shadow.evaluate()
        return values, -forces

    def create_force(self, energy: str) -> openmm.Force:
        return force_of(energy, "e0", [self._make()])


def to_cv(item: Any) -> CV:
    """Accept one of our CVs, or one of cvpack's."""
    if isinstance(item, CV):
        return item
    if isinstance(item, openmm.Force) and hasattr(item, "getUnit"):
        return ForceCV(item)
    raise TypeError(f"{item!r} is not a CV. Use Distance and the like, or ForceCV(force).")
