"""The rate from the windows so far, and each window's part of its error."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from ..core.findings import Finding, note
from ..core.jackknife import relative_spread
from ..core.units import Array
from ..estimation.fit import fit
from ..estimation.landscape.free_energy import free_energy
from ..kinetics.committors import Network
from ..kinetics.rate_theory import Barrier
from ..kinetics.rates import Rate, hidden_variances, landscape_changes, rate
from ..kinetics.regions import RegionLike
from ..models.gle_model import GLEModel
from ..series import Series
from .ladder import Ladder

BY_CHANCE = 4.0
"""Half the difference between the sides has the variance of their mean. Up to so many times that
variance is put down to chance, and the rest is added to it."""
SHOOTING = 0.2
"""The error of the model's own walkers, as a share of the precision."""


class Estimate(NamedTuple):
    """Arrays are by window, in the order of their centres."""

    rate: Rate
    model: GLEModel
    runs: list[Series]
    windows: list[int]
    durations: Array
    variances: Array
    """They add up to that of ln(mean time)."""
    hidden: float
    """The part of it that slow watched CVs add, and that is only a guess."""

    @property
    def error(self) -> float:
        """Relative, from the data and the walkers together."""
        return float(np.hypot(self.rate.error, self.rate.model_error) / self.rate.mean_time)


def estimate(
    ladder: Ladder, regions: tuple[RegionLike, RegionLike], precision: float, refine: bool | None
) -> Estimate:
    """By the same `fit` and `rate` as any windows get."""
    windows = sorted(
        ladder.springs, key=lambda w: ladder.route.seen_from(0, ladder.springs[w].center)
    )
    sides = [[ladder.joined(2 * window + side) for window in windows] for side in (0, 1)]
    runs, seed = [x for pair in zip(*sides) for own in pair for x in own], ladder.seed % 2**32
    model = fit(runs, cvs=[0], potential="pmf", refine=refine, seed=seed, progress=False)
    found = rate(
        model, *regions, seed=seed, precision=min(SHOOTING * precision, 0.05), progress=False
    )
    barrier = Barrier(model, Network(model, *ladder.route.regions))
    assert model.fit_report is not None and model.fit_report.sampling is not None
    sampling, hidden = model.fit_report.sampling, hidden_variances(model, barrier.change_on)

    spread = scipy.optimize.brentq(
        lambda x: relative_spread(x) - min(found.model_error / found.mean_time, 1e3), 0, 10
    )
    of_landscape = found.shares * np.mean(landscape_changes(model, barrier.change_on) ** 2) + hidden
    # The rest is the friction's, which is measured where the flux crosses the barrier.
    top = barrier.network.cells.values[barrier.picks]
    away = ladder.route.shortest(top - sampling.means[:, 0])
    near = np.bincount(np.abs(away).argmin(axis=1), minlength=len(windows)) / len(top)
    variances = of_landscape + near * max(spread**2 - of_landscape.sum(), 0)

    first, second = (
        barrier.change_on(free_energy([x.select(0) for own in side for x in own])) for side in sides
    )
    added = max((first - second) ** 2 / 4 - BY_CHANCE * spread**2, 0)
    if added:
        found = dataclasses.replace(
            found,
            model_error=found.mean_time * relative_spread(np.sqrt(spread**2 + added)),
            notes=(*found.notes, _on_sides(np.exp(abs(first - second)))),
        )
    variances *= (spread**2 + added) / variances.sum()
    return Estimate(found, model, runs, windows, sampling.durations, variances, float(hidden.sum()))


def _on_sides(factor: float) -> Finding:
    text = (
        "The runs from the source and those from the target give times that differ by a factor of "
        "{factor:.2g}, which is more than their noise. The error includes that. A slow motion may "
        "hide in them: record any that you suspect, with watch=."
    )
    return note("sides-disagree", text, factor=factor)
