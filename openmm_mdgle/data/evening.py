"""Thinning frames where they are many, and keeping all where they are few."""

from __future__ import annotations

import numpy as np

from ..core.periodic import Periods
from ..core.units import Array
from ..models.sampling import Coverage

GOLDEN = (np.sqrt(5) - 1) / 2
"""Its multiples spread evenly between whole numbers, with no need of a seed."""


def evenly(values: Array, periods: Periods, most: int, *, together: int) -> Array:
    """A mask on (frames, d) values that keeps about `most`, in runs of `together` frames.

    Whether a frame is kept depends on where it is, and not on where it goes.
    """
    if len(values) <= most:
        return np.ones(len(values), bool)
    coverage = Coverage.of(values, periods)
    counts = np.sort(coverage.counts.ravel())
    kept = np.cumsum(counts) + counts * np.arange(len(counts))[::-1]
    chances = np.interp(most, [0, *kept], [0, *counts]) / coverage.frames_at(values)
    return np.arange(len(values)) // together * GOLDEN % 1 < chances
