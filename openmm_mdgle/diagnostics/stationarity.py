"""Whether the data's distribution stays the same over time."""

from __future__ import annotations

import numpy as np

from ..core import jackknife
from ..core.findings import Finding, doubt
from ..core.linalg import diagonal
from ..core.results import picked_names
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.timescales import lag_indices
from ..data.subsample import Subsample, usual_step
from .jumps import resolves_wells

FEWEST_BLOCKS = 8
"""Fewer give too rough an error to raise an alarm on."""
CLEAR_TREND, LARGE_TREND, LARGE_IN_A_WINDOW = 6.0, 0.5, 2.0
"""A trend counts from this many of its errors, if it also moves this many standard deviations.

It takes more in one of several windows, where a smaller one shows in the landscape's errors.
"""
PARTS, PIECES, FEWEST_SAMPLES = 16, 4, 16
"""Speeds are compared between parts of the data, with errors from pieces of so many samples."""
CLEAR_HEAT = 7.0
"""In errors, of the clearest of over a hundred spans of time."""
OTHER_HEAT = 1.15
"""States that the CVs do not show can change a molecule's ⟨Ȧ²⟩ by a tenth."""


def drifting(c: Correlations, confined: Array) -> Array:
    """Which CVs have a mean that plainly changes with time."""
    n_blocks = len(c.block_weights)
    if n_blocks < FEWEST_BLOCKS:
        return np.zeros(c.n_cvs, dtype=bool)
    lags = lag_indices(c, c.n_frames * c.dt / n_blocks, per_octave=1)
    steps = c.drift_stack[:, lags]
    size = jackknife.significance(steps[0], c.error_of(steps)).max(axis=0)
    steady = size > jackknife.threshold(len(lags) * c.n_cvs, n_blocks, jackknife.STRICT)
    means = -jackknife.deviations(c.mean_stack, c.block_weights) * n_blocks
    return steady | (confined & _has_trend(means, LARGE_TREND * np.sqrt(diagonal(c.aa[0]))))


def drifting_in_window(offsets: Array) -> Array:
    """The same of one of several windows, from its samples' (frames, d) offsets from their mean."""
    if len(offsets) < PARTS:
        return np.zeros(offsets.shape[1], dtype=bool)
    blocks = offsets[: len(offsets) - len(offsets) % PARTS].reshape(PARTS, -1, offsets.shape[1])
    return _has_trend(blocks.mean(axis=1), LARGE_IN_A_WINDOW * offsets.std(axis=0))


def _has_trend(means: Array, large: Array) -> Array:
    """Whether the trend of (blocks, d) means is large, and clear of their step-to-step scatter."""
    ramp = np.linspace(-0.5, 0.5, len(means))
    trend = np.abs(ramp @ means) / (ramp @ ramp)
    scatter = np.sqrt(np.mean(np.diff(means, axis=0) ** 2, axis=0) / (2 * ramp @ ramp))
    return (trend > CLEAR_TREND * scatter) & (trend > large)


def on_drift(c: Correlations, drifts: Array) -> list[Finding]:
    """A doubt of the CVs that `drifting` has found."""
    text = (
        "The mean of {cvs:names} drifts, so the run is not in equilibrium and the result is "
        "unreliable. If it is still relaxing, discard its start with {@select(begin=)}. If it is "
        "being driven, use extract_driven()."
    )
    return [doubt("drift", text, cvs=picked_names(c, drifts))] if drifts.any() else []


def on_temperature(c: Correlations, subsample: Subsample, confined: Array) -> list[Finding]:
    """A doubt if all CVs are faster in one part of the data than in another."""
    sample, n = subsample.flat, len(subsample.flat.values) // (PARTS * PIECES)
    if n < FEWEST_SAMPLES:
        return []
    # A mean speed, unlike a mean square, is not swayed by a few leaps.
    speeds = np.abs(sample.rates[: n * PARTS * PIECES].T, order="C")
    if _contrast(speeds) < OTHER_HEAT:
        return []
    if not c.has_velocities and not all(resolves_wells(subsample, i) for i in range(c.n_cvs)):
        return []
    # A mass or a friction that depends on position is no change of temperature.
    for j in np.flatnonzero(confined):
        values = sample.values[: speeds.shape[1], j]
        bins = np.searchsorted(np.quantile(values, np.linspace(0, 1, PARTS + 1)[1:-1]), values)
        for row in speeds:
            row /= np.maximum(np.bincount(bins, row) / np.bincount(bins).clip(1), 1e-300)[bins]
    if (contrast := _contrast(speeds)) < OTHER_HEAT:
        return []
    text = (
        "The kinetic temperature is {factor:.2g} times as high in one part of the data as in "
        "another. The thermostat's temperature changed, the run heats up, or a state that these "
        "CVs do not show changed only a few times. Keep the frames of one temperature, or run "
        "for longer."
    )
    return [doubt("heating", text, factor=contrast)]


def _contrast(speeds: Array) -> float:
    """The hottest part's squared speed over the coldest's; 1 unless it is clear in every CV."""
    pieces = speeds.reshape(len(speeds), PARTS, PIECES, -1).mean(axis=3)
    parts = pieces.mean(axis=2)
    if not parts.all():
        return 1.0
    levels = np.log(parts)
    # The change itself may fall within a part, so the usual scatter is the median one,
    # which for four pieces is 13% low.
    error = np.median(pieces.std(axis=2, ddof=1) / parts, axis=1) / np.sqrt(PIECES)
    steps = [usual_step(np.abs(np.diff(row))) / np.sqrt(2) for row in levels]
    error = np.maximum(1.13 * error, steps)
    # Each span of parts against all the others, as a unit vector.
    first, last = np.triu_indices(PARTS + 1, 1)
    spans = (first[:, None] <= np.arange(PARTS)) & (np.arange(PARTS) < last[:, None])
    spans = (spans - spans.mean(axis=1, keepdims=True))[~spans.all(axis=1)]
    gaps = spans @ levels.T / np.linalg.norm(spans, axis=1, keepdims=True) / error
    if np.maximum(gaps.min(axis=1), -gaps.max(axis=1)).max() < CLEAR_HEAT:
        return 1.0
    hot, cold = levels.mean(axis=0).argmax(), levels.mean(axis=0).argmin()
    return float(np.exp(2 * (levels[:, hot] - levels[:, cold]).min()))
