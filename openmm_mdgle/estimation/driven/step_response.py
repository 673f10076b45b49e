"""The shift after a step in H1 = λ B, which is β ⟨A(0) B(0) − A(t) B(0)⟩ in an undriven run."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from ...core import jackknife
from ...core.units import Array
from ...correlation.correlations import Correlations
from ...correlation.timescales import relaxation_times
from ...data.source import accumulate
from ...data.stretches import Stretch, every_nth
from ...models.linear_response import StepResponse
from ..modes.scales import choose_max_lag

LATE_LAGS = 4096
"""Evenly spaced lags that cover the whole curve, so that no slow ringing is missed."""
FIRST, PER_OCTAVE = 32, 8
"""From this many frames on, the curve may be averaged over so many bins to each doubling."""
RINGING = 3.0
"""The mean of (detail / error)² above which an octave holds more detail than noise."""


def step_response(
    both: Sequence[Stretch], pair: Correlations, free: Array, kt: float, *, reversible: bool
) -> StepResponse:
    """From the frames of (A, B) and their correlations, up to where those have stopped changing."""
    max_lag = choose_max_lag(pair, pair.msd_stack, 4 * relaxation_times(pair)[~free].max(initial=0))
    lags, stack = _curve(pair, max_lag, reversible)
    if lags[-1] < max_lag - pair.dt:
        every = int(np.ceil(max_lag / pair.dt / (LATE_LAGS - 1)))
        late = _correlations_like(pair, [every_nth(x, every) for x in both] if every > 1 else both)
        more, curve = _curve(late, max_lag, reversible)
        beyond = more > lags[-1] * (1 + 1e-9)
        lags, stack = np.append(lags, more[beyond]), np.hstack([stack, curve[:, beyond]])
    lags, stack = _without_late_noise(lags, stack / kt, pair.block_weights)
    half = min(int(np.searchsorted(lags, lags[-1] / 2)), len(lags) - 2)
    slopes = (stack[:, -1] - stack[:, half]) / (lags[-1] - lags[half])
    return StepResponse(lags, stack, np.where(free & free[-1], slopes, 0.0), pair.block_weights)


def _correlations_like(pair: Correlations, stretches: Sequence[Stretch]) -> Correlations:
    """Those of thinned frames, with their deviations laid onto as many blocks as `pair` has."""
    c = accumulate(stretches, LATE_LAGS, lambda chunk: (chunk.values, None))
    n, weights = len(c.block_weights), pair.block_weights
    onto = np.arange(n) * len(weights) // n == np.arange(len(weights))[:, None]

    def relaid(stack: Array) -> Array:
        deviations = jackknife.deviations(stack, c.block_weights)
        shifts = np.tensordot(onto / weights[:, None], deviations, 1)
        return np.concatenate([stack[:1], stack[0] + shifts])

    msd, matrix = relaid(c.msd_stack), relaid(c.matrix_stack)
    return dataclasses.replace(c, msd_stack=msd, matrix_stack=matrix)


def _curve(c: Correlations, max_lag: float, reversible: bool) -> tuple[Array, Array]:
    n, d = min(np.count_nonzero(c.lags <= max_lag * (1 + 1e-9)), c.n_dense), c.n_cvs
    # The displacements give the part that is even in time, also for CVs that diffuse freely.
    stack = c.msd_stack[:, :n, :, -1] / 2
    if not reversible:
        aa = c.matrix_stack[:, :n, :d, :d]
        stack = stack + (aa[..., -1, :] - aa[..., -1]) / 2
    return c.lags[:n], stack


def _without_late_noise(lags: Array, stack: Array, weights: Array) -> tuple[Array, Array]:
    """Average the curve over ever wider bins, from an octave after its last clear detail.

    Late noise rings at the CVs' own frequencies, and would swamp the response to a fast protocol.
    """
    if len(lags) <= 4 * FIRST:
        return lags, stack
    octaves = np.log2(np.maximum(lags / lags[FIRST], 0.5))
    starts = np.unique(np.floor(PER_OCTAVE * octaves), return_index=True)[1]
    sizes = np.diff(np.append(starts, len(lags)))
    middles = np.add.reduceat(lags, starts) / sizes
    means = np.add.reduceat(stack, starts, axis=1) / sizes[:, None]
    detail = (stack - scipy.interpolate.CubicSpline(middles, means, axis=1)(lags))[..., :-1]
    noise, octaves = jackknife.standard_error(detail, weights) ** 2, np.floor(octaves)
    excess = detail[0] ** 2 - RINGING * noise
    clear = [k for k in range(int(octaves[-1]) + 1) if np.any(excess[octaves == k].sum(0) > 0)]
    kept, binned = octaves <= (last := max(clear, default=0) + 1), octaves[starts] > last
    return np.append(lags[kept], middles[binned]), np.hstack([stack[:, kept], means[:, binned]])
