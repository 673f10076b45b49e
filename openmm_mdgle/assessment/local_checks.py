"""Checks of how a CV moves from each place, which judge a CV with one well too."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..core.units import Array
from .checks import FAIL, PASS, SIGMAS, TOLERANCES, Check, Measured, compare
from .local_statistics import DIRECTED, QUANTILES, Estimate, LocalBins, is_passage

ROUTES = ((0.02, 0.5), (0.5, 0.98), (0.1, 0.9))
"""Between these quantiles, both ways."""
FEWEST_PASSAGES = 40
"""Fewer cannot show a miss of the tolerance."""


def local_checks(
    bins: LocalBins, estimates: Sequence[Estimate], names: Sequence[str], held: Sequence[int]
) -> list[Check]:
    """From the estimates of the data, the model and the memoryless model."""
    found = (check(bins, estimates, i, names[i]) for i in held for check in (_msd, _passages))
    return [check for check in found if check is not None]


def _sides(estimates: Sequence[Estimate], i: int, chosen: Array, unit: float) -> list[Measured]:
    values = [unit * np.exp(e.value[i, chosen]) for e in estimates]
    return [Measured(x, x * e.error[i, chosen]) for x, e in zip(values, estimates)]


def _msd(bins: LocalBins, estimates: Sequence[Estimate], i: int, name: str) -> Check | None:
    """It shows the worst place and lag, but their root mean square decides.

    A CV rings within a well in ways that no small model follows, and that change no rate.
    """
    data = estimates[0]
    chosen = np.flatnonzero(data.known[i] & ~is_passage(data.known.shape[1]))
    if not len(chosen):
        return None
    places = [
        f"from {bins.edges[i, max(place - 1, 0) : place + 1].mean():.3g} "
        f"in {bins.lags[lag] * bins.dt:.3g} ps"
        for place, lag in zip(*np.divmod(chosen, len(bins.lags)))
    ]

    def verdict(model: Estimate) -> str:
        misses = np.abs(model.value - data.value) - SIGMAS * np.hypot(data.error, model.error)
        excess = np.sqrt(np.mean(np.maximum(misses[i, chosen], 0) ** 2))
        return FAIL if excess > np.log1p(TOLERANCES["local msd"]) else PASS

    check = compare("local msd", f"local MSD of {name}", places, _sides(estimates, i, chosen, 1.0))
    return dataclasses.replace(
        check,
        tolerance=f"{check.tolerance} rms",
        verdict=verdict(estimates[1]),
        memoryless_verdict=verdict(estimates[2]),
        precise=True,
    )


def _passages(bins: LocalBins, estimates: Sequence[Estimate], i: int, name: str) -> Check | None:
    data, routes = estimates[0], np.take(QUANTILES, DIRECTED)
    passages = np.flatnonzero(is_passage(data.known.shape[1]))
    wanted = np.array([tuple(sorted(route)) in ROUTES for route in routes.tolist()])
    wanted &= data.counts[i, passages] >= FEWEST_PASSAGES
    if not wanted.any():
        return None
    places = [f"from {start:.0%} to {end:.0%}" for start, end in routes[wanted]]
    sides = _sides(estimates, i, passages[wanted], bins.dt)
    check = compare("quantiles", f"passage (ps) between quantiles of {name}", places, sides)
    return check if check.precise or check.verdict == FAIL else None
