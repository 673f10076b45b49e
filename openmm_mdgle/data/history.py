"""A growing bias as a function of place and time, from the energies that a run printed.

Those give the bias along the path alone. Its slope comes from how they change between frames.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from ..core import periodic
from ..core.units import Array
from ..potentials import splines
from .evening import evenly

CELLS, MOST_STAGES, FRAMES_PER_STAGE = {1: 32, 2: 12}, {1: 32, 2: 8}, 100
"""Of the spline along each CV and of the straight pieces in time, by the number of biased CVs."""
MOST_STEPS = 20_000
BENDING, GROWTH = 1e-3, 1e-2
"""The weights of the penalties on a stage's bends and on the change of its slopes. A step across
one cell has the weight 1."""
HILL = 3.0
"""In median misses. A step that misses by more has had a hill laid in it, and counts for less."""


class History:
    """Of the (frames, d) `values` of the biased CVs, and the `energies` at their `times`."""

    def __init__(
        self, values: Array, times: Array, energies: Array, periods: periodic.Periods
    ) -> None:
        n, d = values.shape
        self._periods, self._times = periods, times[[0, -1]]
        self._axes = [
            splines.Axis(x.min(), (period or max(np.ptp(x), 1e-300)) / CELLS[d], CELLS[d], period)
            for x, period in zip(values.T, periods)
        ]
        self._n_stages = int(np.clip(n // FRAMES_PER_STAGE, 1, MOST_STAGES[d]))
        starts = np.flatnonzero(evenly(values[:-1], periods, MOST_STEPS, together=1))
        design = self._design(values[starts + 1], times[starts + 1])
        design = design - self._design(values[starts], times[starts])
        target, weights = np.diff(energies)[starts], np.ones(len(starts))
        for _ in range(2):
            weighted = design.T.multiply(weights).tocsr()
            normal = (weighted @ design + self._penalty()).tocsc()
            self._coefficients = scipy.sparse.linalg.spsolve(normal, weighted @ target)
            misses = np.abs(design @ self._coefficients - target)
            weights = 1 / (1 + (misses / (HILL * np.median(misses) + 1e-9)) ** 2)

    def felt(self, points: Array, times: Array) -> Array:
        """As `Bias.felt`, up to a level that changes with time."""
        return self._design(points, times) @ self._coefficients

    def _design(self, points: Array, times: Array) -> Any:
        ends = np.array([(axis.lower, axis.lower + axis.length) for axis in self._axes]).T
        inside = np.where(periodic.period_array(self._periods) > 0, points, points.clip(*ends))
        index, weight = splines.covering(self._axes, inside)
        clock = np.interp(times, self._times, [0, self._n_stages - 1e-9])[:, None]
        stage, size = clock.astype(int), math.prod(axis.size for axis in self._axes)
        columns = np.hstack([index + size * stage, index + size * (stage + 1)])
        factors = np.hstack([weight * (1 + stage - clock), weight * (clock - stage)])
        parts = factors.ravel(), columns.ravel(), np.arange(0, columns.size + 1, columns.shape[1])
        return scipy.sparse.csr_matrix(parts, (len(points), size * (self._n_stages + 1)))

    def _penalty(self) -> Any:
        stages = np.eye(self._n_stages + 1)
        changes = np.diff(stages, axis=0)
        bends, slopes = (splines.roughness(self._axes, order) for order in (2, 1))
        within = scipy.sparse.kron(stages, BENDING * bends + 1e-9 * np.eye(len(bends)))
        return within + scipy.sparse.kron(changes.T @ changes, GROWTH * slopes)
