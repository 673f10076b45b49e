"""The slow modes that a search adds, started where the data shows its slow processes.

A mode with the coupling g(A) is a hidden coordinate z that a spring ties to G(A) = ∫g dA. Where G
has a step, z has a barrier. The slowest functions of a CV, from time-lagged independent component
analysis (TICA) on the hats of its places, have their steps where its hidden barriers are. So each
gives one mode its G and its rate.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...core.linalg import symmetric_part
from ...core.units import Array
from ..kernel.fitted import KernelFit
from ..kernel.places import Places
from ..kernel.profiles import AddedMode
from ..priors import ADDED_BLUR, ADDED_LAGS, LEAST_COUPLING

N_LAGS = 32
ROUGHNESS = 0.005
"""A penalty on a function's steps, without which a place with no frames would have no value."""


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
    lags = np.multiply(ADDED_LAGS, min(slowest, max(x.shape[1] for x in hats) * interval))
    # The hats add up to one. The last term holds the constant function that this leaves free.
    penalty = ROUGHNESS * steps.T @ steps + np.outer(shares, shares)
    processes, modes = slow_processes([x - shares for x in hats], interval, lags, penalty), []
    for function, share, time in processes:
        # z = G + a unit Gaussian, so that G holds the share var(G) / (1 + var(G)) of it.
        rises = np.abs(steps @ function) * np.sqrt(share / (1 - share + ADDED_BLUR))
        slopes = np.abs(steps).T @ rises / (np.abs(steps).T @ widths)
        slopes = np.hypot(slopes, LEAST_COUPLING / places.spreads[cv])
        heights = scipy.integrate.cumulative_trapezoid(slopes, knots, initial=0)
        modes.append(AddedMode(cv, time / relaxation(heights, shares), slopes))
    return modes


def slow_processes(
    features: Sequence[Array], interval: float, lags: Iterable[float], penalty: Array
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
