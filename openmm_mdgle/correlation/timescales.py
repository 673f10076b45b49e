"""The lags worth looking at, and the time scales that correlations show."""

from __future__ import annotations

import numpy as np

from ..core.linalg import diagonal
from ..core.units import Array
from .correlations import Correlations

SMOOTH = 0.8
"""What correlates by this much from frame to frame is well described by its derivative."""
WELL_SAMPLED = 0.25
"""The share of the frames that must have a partner at a lag, or the runs' ends dominate it."""


def lag_indices(c: Correlations, longest: float, *, per_octave: float, first: int = 1) -> Array:
    """Indices of the first lags after zero, then log-spaced ones up to `longest` ps."""
    usable = np.count_nonzero(
        (c.lags <= longest * (1 + 1e-9)) & (c.counts >= WELL_SAMPLED * c.n_frames)
    )
    frames = np.round(c.lags[: max(usable, 2)] / c.dt)
    wanted = 2 ** np.arange(0, np.log2(frames[-1]), 1 / per_octave)
    picks = np.searchsorted(frames, np.round(wanted))
    return np.union1d(np.arange(1, min(first + 1, len(frames))), [*picks, len(frames) - 1])


def persistence(c: Correlations) -> Array:
    """The correlation of each CV's displacement in one frame with that in the next."""
    return diagonal(c.msd[2]) / (2 * diagonal(c.msd[1])) - 1


def relaxation_times(c: Correlations) -> Array:
    """When each CV has covered 1 − 1/e of its full mean squared displacement."""
    lags = lag_indices(c, c.lags[-1], per_octave=8)
    relaxed = diagonal(c.msd[lags]) >= 2 * (1 - np.exp(-1)) * diagonal(c.aa[0])
    return np.where(relaxed.any(axis=0), c.lags[lags][relaxed.argmax(axis=0)], c.lags[lags[-1]])


def well_sampled_lags(c: Correlations) -> int:
    """How many of the dense lags have enough pairs of frames behind them."""
    return int(np.count_nonzero(c.counts[: c.n_dense] >= WELL_SAMPLED * c.n_frames))


def lags_to_reach(max_lag: float, dt: float) -> int:
    """How many lags, from zero on, a kernel up to `max_lag` ps is solved from."""
    return int(np.ceil(max_lag / dt - 1e-6)) + 2
