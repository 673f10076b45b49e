"""Keeping drives right on platforms whose forces see molecules wrapped into the box."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm

from ..core.units import KJ_MOL, Array
from ..cvs.shadow import Shadow, without_forces
from ..drives.forces import PREFIX, image_parameters
from .sampler import current_frame

HOST_PLATFORMS = ("Reference", "CPU")
"""These never move a molecule. All others are taken to."""
ROUND_OFF = 1e-5
"""The share of a coordinate that a sum in single precision may lose."""
OTHER_FORCES = 1e-3
"""Two platforms give the same forces to this share of the largest."""
LOOK_EVERY = 50
"""Steps between looks for a shift so small that it passed for motion."""


def wraps_molecules(simulation: openmm.app.Simulation) -> bool:
    """Whether the forces of this Simulation see other images than its States show."""
    on_host = simulation.context.getPlatform().getName() in HOST_PLATFORMS
    return not on_host and simulation.system.usesPeriodicBoundaryConditions()


class UnwrappedCopy:
    """A drive's Force in a second Context, which has the positions as a State gives them."""

    def __init__(self, force: openmm.Force, simulation: openmm.app.Simulation) -> None:
        self._context, self._label = simulation.context, force.getName().removeprefix(PREFIX)
        self._groups = {force.getForceGroup()}
        bare = without_forces(simulation.system)
        self._shadow = Shadow(bare, [openmm.XmlSerializer.clone(force)])
        self._parameters = list(self._shadow.context.getParameters())

    def follow(self, step: int | None) -> None:
        """Take up the positions after a step, or (None) after anything else."""
        self._place()
        self._copy_parameters()
        self._check_forces()

    def energy(self) -> float:
        """At the positions last taken up, and the Context's present parameters."""
        self._copy_parameters()
        return energy_of(self._shadow.context, self._groups)

    def _place(self) -> None:
        positions, boxes = current_frame(self._context, periodic=True)
        assert boxes is not None
        self._positions, self._box = positions[0], boxes[0]
        self._shadow.place(self._positions, self._box)

    def _copy_parameters(self) -> None:
        for name in self._parameters:
            self._shadow.context.setParameter(name, self._context.getParameter(name))

    def _check_forces(self) -> None:
        right = self._shadow.evaluate()[1]
        state = self._context.getState(forces=True, groups=self._groups)
        error = np.abs(np.asarray(state.getForces(asNumpy=True)) * self._shadow.real - right).max()
        if error > OTHER_FORCES * np.abs(right).max() and error > self._round_off(right):
            raise ValueError(
                f"The {self._context.getPlatform().getName()} platform has wrapped a molecule into "
                f"the periodic box, and that changes the forces of the {self._label}. The frames "
                "so far are kept. Write its Force with periodicdistance() or periodic boundary "
                "conditions, use a Pull or a Trap on a built-in CV, or run on the CPU platform."
            )

    def _round_off(self, forces: Array) -> float:
        """How much the forces change when the positions do by what single precision loses."""
        size = ROUND_OFF * max(np.abs(self._positions).max(), self._box.max())
        nudge = size * np.random.default_rng(0).random(self._positions.shape)
        self._shadow.place(self._positions + nudge, self._box)
        change = np.abs(self._shadow.evaluate()[1] - forces).max()
        self._shadow.place(self._positions, self._box)
        return float(change)


class Shifter(UnwrappedCopy):
    """Gives a Pull or a Trap back what wrapping has taken from its CV.

    Fetching all positions is slow, so it waits until the CV moves further than it ever has in a
    step.
    """

    def __init__(self, force: openmm.Force, simulation: openmm.app.Simulation) -> None:
        super().__init__(force, simulation)
        self._shift, self._reveal = image_parameters(force.getName())
        self._shadow.context.setParameter(self._reveal, 1.0)
        self._seen = self._stride = 0.0

    def follow(self, step: int | None) -> None:
        self._context.setParameter(self._reveal, 1.0)
        try:
            seen = energy_of(self._context, self._groups)
            stride, self._seen = abs(seen - self._seen), seen
            if step is None:
                self._correct()
            elif (stride > self._stride or step % LOOK_EVERY == 0) and not self._correct():
                self._stride = max(self._stride, stride)
        finally:
            self._context.setParameter(self._reveal, 0.0)

    def _correct(self) -> bool:
        """Set the shift, and return whether it had changed."""
        self._place()
        self._check_forces()
        value = energy_of(self._shadow.context, self._groups)
        missing = value - self._seen - self._context.getParameter(self._shift)
        changed = abs(missing) > ROUND_OFF * max(abs(value), abs(self._seen))
        if changed:
            self._context.setParameter(self._shift, value - self._seen)
        return changed


def is_shifted(force: openmm.Force, context: openmm.Context) -> bool:
    """Whether this is the Force of a Pull or a Trap that needs a `Shifter`."""
    return image_parameters(force.getName())[0] in context.getParameters()


class ShiftReporter:
    """Keeps pulls and traps right that are on, but that no `CVReporter` advances."""

    def __init__(self, forces: Sequence[openmm.Force], simulation: openmm.app.Simulation) -> None:
        self._shifters = [Shifter(force, simulation) for force in forces]
        for shifter in self._shifters:
            shifter.follow(None)

    def describeNextReport(self, simulation: openmm.app.Simulation) -> dict[str, Any]:
        """OpenMM's reporter protocol."""
        return {"steps": 1, "periodic": False, "include": []}

    def report(self, simulation: openmm.app.Simulation, state: openmm.State) -> None:
        """OpenMM's reporter protocol."""
        for shifter in self._shifters:
            shifter.follow(state.getStepCount())


def energy_of(context: openmm.Context, groups: set[int] | int) -> float:
    """Of some force groups, in kJ/mol."""
    return context.getState(energy=True, groups=groups).getPotentialEnergy().value_in_unit(KJ_MOL)
