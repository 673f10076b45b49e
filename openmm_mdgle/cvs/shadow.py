"""Evaluating forces beside a run, without touching its Context."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import openmm

from ..units import KJ_MOL, Array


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
        self._real = np.array([[not bare.isVirtualSite(i)] for i in range(n)])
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

    def evaluate(self) -> tuple[float, Array]:
        """The energy and the forces. Those on virtual sites have been passed to their atoms."""
        state = self.context.getState(energy=True, forces=True)
        forces = np.asarray(state.getForces(asNumpy=True))
        return state.getPotentialEnergy().value_in_unit(KJ_MOL), forces * self._real
