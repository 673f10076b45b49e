"""The slow modes that a search adds, started where the data shows its slow processes.

A mode with the coupling g(A) is a hidden coordinate z that a spring ties to G(A) = ∫g dA. Where G
has a step, z has a barrier. The slowest functions of a CV, from time-lagged independent component
analysis (TICA) on the hats of its places, have their steps where its hidden barriers are. So each
gives one mode its G and its rate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...core.linalg import symmetric_part
from ...core.units import Array
from ..kernel.fitted import KernelFit
from ..kernel.places import Places
from ..kernel.profiles import AddedMode
from ..priors import ADDED_HEIGHT, ADDED_LAG

LAG_RATIOS, FLIGHTS = (4, 15), 4
"""The second lag is so many times shorter than the first. Within that, it outlasts so many free
flights across the CV's range, and with them the vibrations. So do the modes themselves, since the
fitted ones describe all that is faster."""
N_LAGS = 32
ROUGHNESS = 0.002
"""A penalty on a function's steps, which keeps it from following the noise of rare places."""
LEAST_SHARE, BLUR = 0.05, 0.15
"""A mode starts as if it held at least this share of its function's variance, since at zero it has
no gradient; and as if the fast motion held so much more, which keeps it from starting too high."""
REPEATED = 0.7
"""The second function has steps where the first has, only to be orthogonal to it. This share of
those is taken off."""
LEAST_SLOPE = 0.2
"""Of G, over its mean, so that the search can raise a barrier anywhere."""


class Process(NamedTuple):
    """A function of a CV, of unit variance, and the share of that which decays in `time` ps."""

    function: Array
    """At the knots."""
    share: float
    """It is no more than is left after one frame."""
    time: float


def slow_modes(fit: KernelFit, cv: int, slowest: float) -> list[AddedMode]:
    """Two for a CV whose slowest passage takes so many ps."""
    assert fit.profiles is not None
    places, subsample = fit.profiles.places, fit.dataset.subsample
    hats = [_hats(places, cv, sample.values) for sample in subsample.samples]
    shares = np.concatenate([x.reshape(-1, x.shape[2]) for x in hats]).mean(axis=0)
    knots, period = places.knots[cv], places.periods[cv]
    n_steps = len(knots) if period else len(knots) - 1
    steps = (np.roll(np.eye(len(knots)), 1, axis=1) - np.eye(len(knots)))[:n_steps]
    widths = np.diff(knots, append=knots[0] + (period or 0))[:n_steps]

    interval = subsample.every * fit.dataset.c.dt
    first = min(ADDED_LAG * slowest, max(x.shape[1] for x in hats) * interval / 8)
    flights = FLIGHTS * places.spreads[cv] / np.linalg.norm(fit.model.velocity_root[cv])
    lags = first, np.clip(flights, first / LAG_RATIOS[1], first / LAG_RATIOS[0])
    # The hats add up to one. The last term holds the constant function that this leaves free.
    penalty = ROUGHNESS * steps.T @ steps + np.outer(shares, shares)
    slow, fast = slow_processes([x - shares for x in hats], interval, lags, penalty)

    of_slow, of_fast = steps @ slow.function, steps @ fast.function
    of_fast -= REPEATED * of_slow * (of_slow @ of_fast) / (of_slow @ of_slow)
    modes = []
    for (_, share, time), own in [(slow, of_slow), (fast, of_fast)]:
        # z = G + a unit Gaussian, so that G holds the share var(G) / (1 + var(G)) of it.
        share = max(share, LEAST_SHARE)
        rises = ADDED_HEIGHT * np.abs(own) * np.sqrt(share / (1 - share + BLUR))
        slopes = np.abs(steps).T @ rises / (np.abs(steps).T @ widths)
        slopes = np.hypot(slopes, LEAST_SLOPE * rises.sum() / widths.sum())
        heights = scipy.integrate.cumulative_trapezoid(slopes, knots, initial=0)
        modes.append(AddedMode(cv, max(time / relaxation(heights, shares), flights), slopes))
    return modes


def slow_processes(
    features: Sequence[Array], interval: float, lags: Sequence[float], penalty: Array
) -> Iterator[Process]:
    """At each lag in turn, the slowest function of features that the earlier ones leave.

    Each array of `features` is (runs, frames, n), about zero, with frames `interval` ps apart.
    """
    longest = max(max(x.shape[1] for x in features) // 4, 1)
    frames = np.unique(np.geomspace(1, longest, N_LAGS).round().astype(int))
    times, variance = frames * interval, _covariance(features, 0)
    left = np.array([_covariance(features, k) for k in frames])
    for lag in lags:
        at = np.abs(np.log(times / lag)).argmin()
        function = scipy.linalg.eigh(left[at], variance + penalty)[1][:, -1]
        function /= np.sqrt(max(function @ variance @ function, 1e-12))
        correlation = np.maximum(left @ function @ function, 1e-6)
        # One exponential, through this lag and the one at which the correlation is down by e.
        fallen = np.maximum.accumulate(-np.log(correlation[at:] / correlation[at]))
        time = max(np.interp(1.0, fallen, times[at:]) - times[at], times[at] / 2)
        share = min(correlation[at] * np.exp(times[at] / time), correlation.max(), 1.0)
        loadings = variance @ function
        left -= np.multiply.outer(share * np.exp(-times / time), np.outer(loadings, loadings))
        yield Process(function, float(share), float(time))


def relaxation(heights: Array, shares: Array) -> float:
    """The time that z takes to relax, over its mode's own, if G has these values so often.

    This is Szabo's integral for diffusion along z, where the CV follows at once.
    """
    z, dz = np.linspace(heights[0] - 4, heights[-1] + 4, 200, retstep=True)
    density = np.exp(-((z[:, None] - heights) ** 2) / 2) @ shares + 1e-12
    density /= density.sum()
    z -= density @ z
    return float(np.sum(np.cumsum(density * z) ** 2 / density) * dz**2 / (density @ z**2))


def _hats(places: Places, cv: int, values: Array) -> Array:
    weights = places.weights(values.reshape(-1, values.shape[2]))[:, places.axes == cv]
    return weights.toarray().reshape(*values.shape[:2], -1)


def _covariance(features: Sequence[Array], lag: int) -> Array:
    pairs = [(x[:, : x.shape[1] - lag], x[:, lag:]) for x in features if x.shape[1] > lag]
    total = np.sum([np.tensordot(a, b, ([0, 1], [0, 1])) for a, b in pairs], axis=0)
    return symmetric_part(total) / sum(a[..., 0].size for a, _ in pairs)
