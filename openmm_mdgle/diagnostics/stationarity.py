"""Whether the data's distribution stays the same over time."""

from __future__ import annotations

import numpy as np

from .. import jackknife
from ..correlation.correlations import Correlations
from ..correlation.timescales import lag_indices
from ..feedback import warn
from ..linalg import diagonal
from ..results import names_where
from ..units import Array

FEWEST_BLOCKS = 8
"""Fewer give too rough an error to raise an alarm on."""
CLEAR_TREND, LARGE_TREND = 6.0, 0.5
"""A trend counts from this many of its errors, if it also moves this many standard deviations."""


def drifting(c: Correlations, confined: Array) -> Array:
    """Which CVs have a mean that plainly changes with time."""
    n_blocks = len(c.block_weights)
    if n_blocks < FEWEST_BLOCKS:
        return np.zeros(c.n_cvs, dtype=bool)
    lags = lag_indices(c, c.n_frames * c.dt / n_blocks, per_octave=1)
    steps = c.drift_stack[:, lags]
    size = jackknife.significance(steps[0], c.error_of(steps)).max(axis=0)
    steady = size > jackknife.threshold(len(lags) * c.n_cvs, n_blocks, jackknife.STRICT)

    # A confined CV: is the trend of the block means large against their step-to-step scatter?
    means = -jackknife.deviations(c.mean_stack, c.block_weights) * n_blocks
    ramp = np.linspace(-0.5, 0.5, n_blocks)
    trend = np.abs(ramp @ means) / (ramp @ ramp)
    scatter = np.sqrt(np.mean(np.diff(means, axis=0) ** 2, axis=0) / (2 * ramp @ ramp))
    shifted = (trend > CLEAR_TREND * scatter) & (trend > LARGE_TREND * np.sqrt(diagonal(c.aa[0])))
    return steady | (shifted & confined)


def warn_of_drift(c: Correlations, confined: Array) -> None:
    """Warn of data that is plainly not stationary."""
    if (mask := drifting(c, confined)).any():
        warn(
            f"The mean of {names_where(c, mask)} drifts, so the run is not in equilibrium and "
            "the result is unreliable. Discard the frames before it settles, or use "
            "extract_driven() if it is being driven."
        )
