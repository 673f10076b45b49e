"""Evaluating forces beside a run, without touching its Context."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import openmm

from ..core.units import KJ_MOL, Array
from .bound import BoundCV, Molecules, force_of
from .wrapping import may_see_wrapping


def without_forces(system: openmm.System) -> openmm.System:
    """A System with the same particles, virtual sites and box, and no forces or constraints."""
    bare = openmm.XmlSerializer.clone(system)
    for i in reversed(range(bare.getNumForces())):
        bare.removeForce(i)
    for i in reversed(range(bare.getNumConstraints())):
        bare.removeConstraint(i)
    return bare


class Shadow:
    """A second Context that holds only the given forces."""

    def __init__(self, bare: openmm.System, forces: Sequence[openmm.Force]) -> None:
        for force in forces:
            bare.addForce(force)
        n = bare.getNumParticles()
        self.real = np.array([[not bare.isVirtualSite(i)] for i in range(n)])
        # Any stochastic integrator would reseed the Reference platform's one global generator.
        self._system, self._integrator = bare, openmm.VerletIntegrator(0.001)
        platform = openmm.Platform.getPlatformByName("Reference")
        self.context = openmm.Context(bare, self._integrator, platform)

    def place(self, positions: Array, box: Array | None) -> None:
        """Set all positions, and the box. Virtual sites follow their atoms."""
        if box is not None:
            self.context.setPeriodicBoxVectors(*box)
        self.context.setPositions(positions)
        self.context.computeVirtualSites()

    def positions(self) -> Array:
        """All positions, with the virtual sites in their places."""
        return np.asarray(self.context.getState(positions=True).getPositions(asNumpy=True))

    def evaluate(self) -> tuple[float, Array]:
        """The energy and the forces. Those on virtual sites have been passed to their atoms."""
        state = self.context.getState(energy=True, forces=True)
        forces = np.asarray(state.getForces(asNumpy=True))
        return state.getPotentialEnergy().value_in_unit(KJ_MOL), forces * self.real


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
        force = make()
        self.sees_wrapping = may_see_wrapping(force)
        self._shadow = Shadow(bare, [force])

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        values, forces = np.full(len(positions), np.nan), np.zeros_like(positions)
        for frame in np.flatnonzero(np.isfinite(positions).all(axis=(1, 2))):
            self._shadow.place(positions[frame], None if box is None else box[frame])
            values[frame], forces[frame] = self._shadow.evaluate()
        return values, -forces

    def create_force(self, energy: str) -> openmm.Force:
        return force_of(energy, "e0", [self._make()])
