"""The loops over frames of the local statistics, compiled. Values are (runs, frames) of one CV."""

from __future__ import annotations

import numpy as np

from ..compiled import compiled
from ..core.units import Array


@compiled
def add_displacements(
    values: Array,
    first: int,
    period: float,
    edges: tuple[float, ...],
    lags: Array,
    skip: int,
    sums: Array,
) -> None:
    """sums[:, bin, lag] += (ΔA², 1) for each `skip`-th start whose end is not before `first`."""
    n_runs, n = values.shape
    for run in range(n_runs):
        row = values[run]
        for start in range(0, n - 1, skip):
            x, place = row[start], np.uint64(0)
            for edge in edges:
                place += np.uint64(x > edge)
            for k in range(len(lags)):
                end = start + lags[k]
                if first <= end < n:
                    step = abs(row[np.uint64(end)] - x)
                    step = period - step if 0 < period < 2 * step else step
                    sums[0, place, k] += step * step
                    sums[1, place, k] += 1


@compiled
def count_moves(
    values: Array,
    levels: tuple[float, ...],
    following: Array,
    states: Array,
    zones: Array,
    counts: Array,
) -> None:
    """counts[state + zone] += 1 for each frame, with the zone between the levels that it is in.

    The run's state then becomes following[state + zone]. No branch depends on a value, since the
    processor would guess half of them wrong. The runs take turns, so that no frame has to wait for
    the state that the one before it leads to.
    """
    n_runs, n = values.shape
    for run in range(n_runs):
        row, own = values[run], zones[run]
        for t in range(n):
            zone = 0
            for level in levels:
                zone += row[t] > level
            own[t] = zone
    for t in range(n):
        for run in range(n_runs):
            move = np.uint64(states[run]) + zones[run, t]
            counts[move] += 1
            states[run] = following[move]
