"""Buffering the few atoms that the CVs need, to evaluate them a block of frames at a time."""

from __future__ import annotations

import numpy as np
import openmm
from openmm import unit

from ..core.units import Array
from ..cvs.collection import CVSet

BUFFERED_ATOMS = 2**18
"""Atoms times frames that may wait in memory, which is 12 MB."""
HELD_ATOMS = 2**11
"""The same for whole States that have yet to be read. More would not stay in the cache."""


class Sampler:
    """Turns OpenMM States into A and Ȧ.

    `delay` is how far the velocities lag behind the positions. Moving the positions back by that
    much, along those velocities, brings both to the same time without evaluating any force.
    """

    def __init__(
        self, cvs: CVSet, periodic: bool, delay: float, capacity: int, n_particles: int
    ) -> None:
        self._held, self._most_held = dict[int, openmm.State](), HELD_ATOMS // n_particles
        self.cvs, self.delay, self.count = cvs, delay, 0
        self.capacity = max(min(capacity, BUFFERED_ATOMS // len(cvs.atoms)), 1)
        self._positions, self._velocities = np.empty((2, self.capacity, len(cvs.atoms), 3))
        self._boxes = np.empty((self.capacity, 3, 3)) if periodic else None

    def add(self, state: openmm.State) -> None:
        """Copy what is needed from a State with positions and velocities."""
        self.hold(state)
        self._copy_held()

    def hold(self, state: openmm.State) -> None:
        """`add`, for a State that nobody else has. Small ones are quicker to read in a row."""
        self._held[self.count] = state
        self.count += 1
        if len(self._held) >= self._most_held:
            self._copy_held()

    def _copy_held(self) -> None:
        # A State's arrays are always in nm and ps, so their units need no conversion.
        atoms, positions, velocities = self.cvs.atoms, self._positions, self._velocities
        for row, state in self._held.items():
            state.getPositions(asNumpy=True).take(atoms, 0, positions[row], "clip")
            state.getVelocities(asNumpy=True).take(atoms, 0, velocities[row], "clip")
            if self._boxes is not None:
                self._boxes[row] = np.asarray(state.getPeriodicBoxVectors(asNumpy=True))
        self._held.clear()

    def drain(self) -> tuple[Array, Array]:
        """A and Ȧ of the buffered frames, which are then forgotten."""
        self._copy_held()
        n, self.count = self.count, 0
        velocities, boxes = self._velocities[:n], None if self._boxes is None else self._boxes[:n]
        with np.errstate(all="ignore"):
            positions = self._positions[:n] - self.delay * velocities
        return self.cvs.evaluate(positions, boxes, velocities)

    def measure(self, context: openmm.Context) -> Array:
        """A and Ȧ now, side by side. The buffer must be empty."""
        self.add(context.getState(positions=True, velocities=True))
        return np.concatenate(self.drain(), axis=1)[0]


def current_frame(context: openmm.Context, periodic: bool) -> tuple[Array, Array | None]:
    """All positions, and the box, as blocks of one frame."""
    state = context.getState(positions=True)
    box = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer)
    positions = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    return positions[None], box[None] if periodic else None
