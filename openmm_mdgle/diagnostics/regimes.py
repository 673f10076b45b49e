"""`classify`: which of the paper's four regimes the data is in."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..core import jackknife
from ..core.linalg import diagonal
from ..core.results import names_where
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.stationary import MAX_BLOCKS
from ..correlation.timescales import lag_indices
from ..correlation.two_time_correlations import TwoTimeCorrelations, centred
from ..data.replicas import is_ensemble, thinned_covariance
from ..data.source import Source, unpack
from ..data.stretches import Data
from ..models.regime import Regime
from . import usability
from .confinement import confined_directions, free_mask
from .equilibrium import find_doubts
from .stationarity import drifting

WORKED = "A driving force did work on the system."


def check_form(form: str) -> None:
    """Check the `form` argument of the extractors."""
    if form not in ("general", "uncorrelated"):
        raise ValueError(f'form must be "general" or "uncorrelated", not {form!r}.')


def classify(data: Data) -> Regime:
    """Say whether the CVs are correlated and whether the system is driven, with the evidence.

    The CVs count as correlated if a cross-covariance, at any lag, is further from zero than its
    statistical error would take it in one run of a thousand.

    Args:
        data: A path, a `Series`, a list of either, or their correlations.

    Returns:
        A `Regime`.

    Examples:
        >>> mdgle.classify(run).name
        'uncorrelated equilibrium'
    """
    data = unpack(data)
    if isinstance(data, TwoTimeCorrelations):
        return ensemble_regime(data, WORKED if data.mean_work.any() else None)
    source = Source(data)
    c = source.correlations()
    usability.check_usable(c)
    regime = stationary_regime(c, confined_directions(c))
    doubts = [] if c.driven else find_doubts(source, c, kinetic=False)
    if not regime.driven:
        reason = " ".join(map(str, doubts)) or regime.stationarity
        regime = dataclasses.replace(regime, driven=bool(doubts), stationarity=reason)
    elif source.stretches and is_ensemble(source.stretches):
        regime = ensemble_regime(thinned_covariance(source.stretches), regime.stationarity)
    elif c.driven:
        caveat = " Without replicas, CVs that merely follow the same drive count as correlated."
        regime = dataclasses.replace(regime, stationarity=regime.stationarity + caveat)
    return dataclasses.replace(regime, inherited=[*doubts, *c.findings])


def ensemble_regime(c: TwoTimeCorrelations, reason: str | None) -> Regime:
    """The regime from the covariance C(t, t′) of replicas. `reason` says why they are driven."""
    d, step = c.n_cvs, -(-len(c.times) // 32)
    stack = centred(jackknife.leave_one_out(c.plain[:, ::step, ::step]))[..., :d, :d]
    spread = np.sqrt(np.maximum(diagonal(stack[:, :, 0]), 1e-300))
    n_times, n_lags = stack.shape[1:3]
    later = np.minimum(np.arange(n_times)[:, None] + np.arange(n_lags), n_times - 1)
    stack = stack / (spread[:, later][..., None] * spread[:, :, None, None]) * (1 - np.eye(d))
    # Sixteen blocks give a rough error, so that of independent Gaussians is its floor.
    least = c.plain[:, 0, 0, 0, 0].sum() ** -0.5
    size = np.abs(stack[0]) / np.maximum(jackknife.standard_error(stack, c.block_weights), least)
    s, lag, i, j = map(int, np.unravel_index(size.argmax(), size.shape))
    return Regime(
        driven=reason is not None,
        stationarity=reason or "No work was done on the replicas.",
        pair=(c.names[i], c.names[j]) if d > 1 else None,
        quantity="values",
        lag=lag * step * c.dt,
        coefficient=float(stack[0, s, lag, i, j]),
        significance=float(size.max()),
        threshold=jackknife.threshold(np.count_nonzero(size), c.n_replicas),
        inherited=c.findings,
    )


def stationary_regime(c: Correlations, directions: Array) -> Regime:
    """The regime of data that was not recorded as a driven ensemble."""
    d, n_blocks, free = c.n_cvs, len(c.block_weights), free_mask(directions)
    longest = c.n_frames * c.dt / (4 * MAX_BLOCKS)
    lags = np.append(0, lag_indices(c, longest, per_octave=4, first=8))
    matrix = c.matrix_stack[:, lags]
    spread = np.sqrt(diagonal(matrix[:, :1]))
    coefficients = matrix / (spread[..., :, None] * spread[..., None, :])
    # A free CV has no covariance, but its displacements do.
    steps = c.msd_stack[:, np.maximum(lags, 1)]
    spread = np.sqrt(diagonal(steps))
    candidates = [
        coefficients[..., :d, :d] * np.outer(~free, ~free),
        steps / (spread[..., :, None] * spread[..., None, :]),
        *([coefficients[..., d:, d:]] if c.has_velocities else []),
    ]
    stack = np.stack(candidates, axis=1) * (1 - np.eye(d))
    size = jackknife.significance(stack[0], c.error_of(stack))
    kind, lag, i, j = map(int, np.unravel_index(size.argmax(), size.shape))
    quantity = ("values", "displacements", "velocities")[kind]
    drift = drifting(c, ~free)
    if c.driven:
        reason = WORKED
    elif drift.any():
        reason = f"No drive was recorded, but the mean of {names_where(c, drift)} drifts."
    else:
        reason = "No drive was recorded, and the means are steady."
    return Regime(
        driven=c.driven or bool(drift.any()),
        stationarity=reason,
        pair=(c.names[i], c.names[j]) if d > 1 else None,
        quantity=quantity,
        lag=float(c.lags[max(lags[lag], 1) if quantity == "displacements" else lags[lag]]),
        coefficient=float(stack[0, kind, lag, i, j]),
        significance=float(size.max()),
        threshold=jackknife.threshold(np.count_nonzero(size) / 2, n_blocks),
    )
