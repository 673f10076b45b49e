"""The likelihood of each step, given all before it.

Along a known path the forces are known too, so the velocities and the auxiliary variables follow
a linear equation, and a Kalman filter integrates them out. A step feels the mean of the forces at
its ends, which keeps the width of a harmonic well at any interval. None of this asks where runs
start or why they stop.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.jackknife import N_PLAUSIBLE
from ...core.periodic import Periods
from ...core.units import Array
from .motions import Grid, Motion, Motions, Tables
from .selection import Steps

NUDGE = 1e-5
"""Of a parameter of the motion, for the derivative by it."""


class Expansion(NamedTuple):
    """Of −ln L in the landscape's coefficients, and after them the motion's parameters."""

    gradients: Array
    """Each block's part of the gradient."""
    curvature: Array


class Likelihood:
    """Of the `steps`."""

    def __init__(self, steps: Steps, periods: Periods) -> None:
        self.steps, self._grid = steps, Grid(steps, periods)
        self._cells = self._grid.cells

    def loss(self, coefficients: Array, motion: Motion) -> float:
        """−ln L."""
        surprises, logs = self._filtered(motion, *self.steps.felt(coefficients))
        return float(np.sum(surprises**2) / 2 + logs.sum())

    def relaxations(self, coefficients: Array, motion: Motion) -> Array:
        """By how much the force changes within each step, as a share of what relaxes it."""
        d, curvatures = len(motion.root), self.steps.felt(coefficients)[1]
        response = self._grid.tables(motion).response[self._cells, :d]
        return np.abs(np.linalg.eigvals(response @ curvatures)).max(axis=1)[self.steps.counts]

    def expanded(
        self, coefficients: Array, family: Motions, vector: Array, others: Sequence[Motion] = ()
    ) -> Expansion:
        """By Gauss and Newton. Each of the `others` adds a last parameter, which is 1 there."""
        steps, motion, felt = self.steps, family.at(vector), self.steps.felt(coefficients)
        surprises, logs = self._filtered(motion, *felt)
        nudged = [family.at(vector + NUDGE * unit) for unit in np.eye(len(vector))]
        changes = np.empty((len(nudged) + len(others), *surprises.shape))
        of_logs = np.empty(changes.shape[:2])
        for k, other in enumerate([*nudged, *others]):
            size, (moved, own) = NUDGE if k < len(nudged) else 1, self._filtered(other, *felt)
            changes[k], of_logs[k] = (moved - surprises) / size, (own - logs) / size
        tables, (n, d), size = self._grid.tables(motion), surprises.shape, len(coefficients)
        state = np.zeros((len(motion.drift), 1 + size)), np.zeros(motion.drift.shape)
        response = tables.response[self._cells, :d] / 2
        by_curvature = -np.linalg.solve(np.eye(d) + response @ felt[1], response)
        gradients, curvature = [], np.zeros((size + len(changes),) * 2)
        for start, stop in itertools.pairwise(np.arange(N_PLAUSIBLE + 1) * n // N_PLAUSIBLE):
            block, counts = slice(start, stop), steps.counts[start:stop]
            forces = steps.forces[d * start : d * stop].toarray().reshape(-1, d, size)
            forces = np.concatenate([felt[0][block, :, None], forces], axis=2)
            of_spline = self._run(tables, block, forces, felt[1], state)[0][..., 1:]
            rows = np.dstack([of_spline, changes[:, block].transpose(1, 2, 0)])[counts]
            rows = rows.reshape(-1, len(curvature))
            bends = steps.curvatures[d * d * start : d * d * stop]
            bends = bends.multiply(by_curvature[block].reshape(-1, 1)).tocsr()
            bends = sum(bends[k :: d * d] for k in range(d * d)).toarray()  # type: ignore[union-attr]
            volumes = np.hstack([bends, of_logs[:, block].T])[counts]
            gradients.append(surprises[block][counts].ravel() @ rows + volumes.sum(axis=0))
            curvature += rows.T @ rows + volumes.T @ volumes / d
        return Expansion(np.array(gradients), curvature)

    def _filtered(self, motion: Motion, forces: Array, curvatures: Array) -> tuple[Array, Array]:
        """Both are zero for the steps that do not count."""
        state = np.zeros((len(motion.drift), 1)), np.zeros(motion.drift.shape)
        tables, counts = self._grid.tables(motion), self.steps.counts
        surprises, logs = self._run(tables, slice(None), forces[..., None], curvatures, state)
        return surprises[..., 0] * counts[:, None], logs * counts

    def _run(
        self, tables: Tables, block: slice, forces: Array, curvatures: Array, state: Sequence[Array]
    ) -> tuple[Array, Array]:
        from .filter_kernel import add_innovations

        out, logs = np.empty(forces.shape), np.empty(len(forces))
        arrays = self._cells, self.steps.is_first, self.steps.moves
        parts = *(x[block] for x in arrays), forces, curvatures[block]
        packed = tuple(map(np.ascontiguousarray, tables))
        add_innovations(packed, *map(np.ascontiguousarray, parts), *state, out, logs)
        return out, logs
