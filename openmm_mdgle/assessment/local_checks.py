"""Checks of how a CV moves from each place, which judge a CV with one well too."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.units import Array
from ..models.fit_results import LocalKinetics
from .checks import FAIL, Check, Measured, compare
from .local_statistics import DIRECTED, N_PLACES, QUANTILES, Estimate, LocalBins, is_passage

ROUTES = ((0.02, 0.5), (0.5, 0.98), (0.1, 0.9))
"""Between these quantiles, both ways."""
FEWEST_PASSAGES = 40
"""Fewer cannot show a miss of the tolerance."""


def local_checks(
    bins: LocalBins, estimates: Sequence[Estimate], names: Sequence[str], held: Sequence[int]
) -> list[Check]:
    """From the estimates of the data and of each model."""
    found = (check(bins, estimates, i, names[i]) for i in held for check in (_msd, _passages))
    return [check for check in found if check is not None]


def measured(estimate: Estimate, i: int, chosen: Array, unit: float = 1.0) -> Measured:
    """Some of the quantities of CV i, from their logarithms."""
    values = unit * np.exp(estimate.value[i, chosen])
    return Measured(values, values * estimate.error[i, chosen])


def _msd(bins: LocalBins, estimates: Sequence[Estimate], i: int, name: str) -> Check | None:
    data = estimates[0]
    chosen = np.flatnonzero(data.known[i] & ~is_passage(data.known.shape[1]))
    if not len(chosen):
        return None
    places = [
        f"from {bins.edges[i, max(place - 1, 0) : place + 1].mean():.3g} "
        f"in {bins.lags[lag] * bins.dt:.3g} ps"
        for place, lag in zip(*np.divmod(chosen, len(bins.lags)))
    ]
    sides = [measured(x, i, chosen) for x in estimates]
    return compare("local msd", f"local MSD of {name}", places, sides)


def _passages(bins: LocalBins, estimates: Sequence[Estimate], i: int, name: str) -> Check | None:
    data, routes = estimates[0], np.take(QUANTILES, DIRECTED)
    passages = np.flatnonzero(is_passage(data.known.shape[1]))
    wanted = np.array([tuple(sorted(route)) in ROUTES for route in routes.tolist()])
    wanted &= data.known[i, passages] & (data.counts[i, passages] >= FEWEST_PASSAGES)
    if not wanted.any():
        return None
    places = [f"from {start:.0%} to {end:.0%}" for start, end in routes[wanted]]
    sides = [measured(x, i, passages[wanted], bins.dt) for x in estimates]
    check = compare("quantiles", f"passage (ps) between quantiles of {name}", places, sides)
    return check if check.precise or check.verdict == FAIL else None


def local_kinetics(
    names: Sequence[str], bins: LocalBins, estimates: Sequence[Estimate]
) -> tuple[LocalKinetics, ...]:
    """What a fit keeps, from the estimates of the data, its model and any constant one before."""
    data, passage = estimates[0], is_passage(estimates[0].value.shape[-1])
    values = np.exp([estimates[k].value for k in (0, 1, -1)])
    errors, shape = np.where(data.known, data.error, np.inf), (N_PLACES, len(bins.lags))
    return tuple(
        LocalKinetics(
            name=name,
            edges=bins.edges[i],
            lags=bins.lags * bins.dt,
            msd=values[:, i, ~passage].reshape(3, *shape),
            msd_errors=errors[i, ~passage].reshape(shape),
            routes=bins.levels[i][DIRECTED],
            passage_times=values[:, i, passage] * bins.dt,
            passage_errors=errors[i, passage],
        )
        for i, name in enumerate(names)
    )
