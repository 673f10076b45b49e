"""Values that come in whole steps: rounded ones, counts, and fractions of counts."""

from __future__ import annotations

import numpy as np

from ..core.units import Array
from .subsample import Subsample

FINEST = 0.01
"""In usual steps. Rounding finer than this adds 0.002% to a one-frame MSD."""
ON_THE_GRID, NEARLY_ALL = 0.12, 0.98
"""Steps lie within this share of a multiple of the quantum, even where fractions were printed
with few digits. A quarter of continuous steps do too, but never nearly all."""
FEWEST_MOVES = 30
_HARMONICS = np.arange(1, 200)[:, None]


def find_quantum(subsample: Subsample, i: int) -> float:
    """The spacing of the values that CV i takes, or 0 if it is continuous."""
    sizes = np.abs(subsample.flat.steps[:, i])
    if np.count_nonzero(sizes) < FEWEST_MOVES:
        sizes = np.abs(np.diff(subsample.flat.values[:, i]))
    sizes = sizes[sizes > FINEST * sizes.mean()]
    if len(sizes) < FEWEST_MOVES:
        return 0.0
    sizes = sizes[:: len(sizes) // 4096 + 1]
    quantum = sizes[sizes < 1.5 * sizes.min()].mean()
    multiples = np.round(sizes / quantum)
    quantum = sizes.sum() / multiples.sum()
    regular = np.mean(np.abs(sizes / quantum - multiples) < ON_THE_GRID) > NEARLY_ALL
    return float(quantum) if regular else 0.0


def dithered(values: Array, quantum: Array | float) -> Array:
    """Rounded values spread evenly over the steps that they stand for. Always in the same way."""
    if not np.any(quantum):
        return values
    return values + quantum * np.random.default_rng(0).uniform(-0.5, 0.5, values.shape)


def before_rounding(msd: Array, quantum: float) -> Array:
    """The MSD of a continuous CV with Gaussian steps that shows `msd` once it is rounded.

    Rounding adds quantum² / 6, and less while most steps are too small to change the value.
    """
    true = np.geomspace(1e-8, 1.0, 400)
    lost = np.exp(-2 * np.pi**2 * _HARMONICS**2 * true) / (np.pi * _HARMONICS) ** 2
    # For tiny steps the sum converges slowly, and the mean size of the step is exact.
    seen = np.where(true < 0.01, np.sqrt(2 * true / np.pi), true + 1 / 6 - lost.sum(axis=0))
    scaled = msd / quantum**2
    small = np.exp(np.interp(np.log(np.maximum(scaled, 1e-300)), np.log(seen), np.log(true)))
    return quantum**2 * np.where(scaled < seen[-1], small, scaled - 1 / 6)
