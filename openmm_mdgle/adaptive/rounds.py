"""Rounds of more MD, each where it lowers the error most, until the rate is precise enough."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..core.findings import DOUBT
from ..core.units import Array
from ..kinetics.regions import RegionLike
from .estimate import Estimate, estimate
from .ladder import Ladder
from .layout import Layout, lay_out

AIM, LEAST_GROWTH, MOST_GROWTH = 0.9, 0.15, 1.0
"""A round aims at this share of the precision. The others bound the share of MD that it adds."""
SURPRISE = 1.25
"""An error is itself noisy, and stopping on a low one would make it too small. So the round before
must have foretold the precision within this factor, or else the MD is doubled first."""
GUESSED = 0.5
"""The share of the precision that slow watched CVs may take up, since theirs is only a guess."""
IF_ANOTHER_ACTS = 0.6
"""The share of the precision that is aimed at if a watched CV acts. Short windows cannot show how
slow it is, so their errors are too small."""
STALLED, PROGRESS = 8.0, 0.7
"""More MD does not help if so many times as much leaves this share of the error."""
OWN_VARIANCE = 0.6
"""A window's variance is itself noisy, so it gets the rest of its weight from its neighbours'."""
IN_DOUBT, TOO_SHORT = 32, 8
"""In first pieces. For these findings alone, a run is made no longer than this."""


def sampled(
    ladder: Ladder,
    layout: Layout,
    regions: tuple[RegionLike, RegionLike],
    precision: float,
    refine: bool | None,
    bar: Any,
) -> tuple[Estimate, str]:
    """The last estimate, and why it is no better, should it miss the precision."""
    history, wanted = list[tuple[float, float]](), precision
    foretold = 0.0 if ladder.has_rounds else np.inf
    while True:
        found, spent = estimate(ladder, regions, precision, False), ladder.md_time
        bar.set_postfix_str(found.rate.rows()[0][1])
        if history:
            foretold = history[-1][1] * np.sqrt(history[-1][0] / spent)
        has_stalled = any(spent > STALLED * t and found.error > PROGRESS * x for t, x in history)
        history.append((spent, found.error))
        if any(finding.code in ("needed-cv", "hidden-cv") for finding in found.model.findings):
            wanted = min(wanted, IF_ANOTHER_ACTS * precision)
        is_confirmed = foretold < SURPRISE * wanted
        steps = {} if has_stalled else _next_steps(ladder, layout, found, wanted, is_confirmed)
        if not steps:
            last = found if refine is False else estimate(ladder, regions, precision, refine)
            # A refined model has its own error.
            if (excess := _excess(last, precision)) > 1 and not has_stalled:
                wanted = min(wanted, precision * _excess(found, precision) / excess)
                steps = _next_steps(ladder, layout, found, wanted, True)
            if not steps:
                return last, "More MD no longer lowers it" if has_stalled else "max_time is used up"
        ladder.extend(steps, layout.interval)
        lay_out(ladder, layout)


def _excess(found: Estimate, precision: float) -> float:
    """The factor by which its error is still too large."""
    return float(max(found.error, np.sqrt(found.hidden) / GUESSED) / precision)


def _next_steps(
    ladder: Ladder, layout: Layout, found: Estimate, precision: float, is_confirmed: bool
) -> dict[int, int]:
    """For both runs of each window. There are none if all is well, or `max_time` leaves no room."""
    spent, left = ladder.md_time, max(ladder.max_time - ladder.md_time, 0)
    excess = _excess(found, precision)
    added = _for_findings(found, 2 * layout.n_steps * ladder.step, is_last=excess <= 1)
    if excess > 1 or not is_confirmed:
        least = spent * (LEAST_GROWTH if excess > 1 else MOST_GROWTH)
        variance = found.variances.sum() * (AIM / excess) ** 2
        added = np.maximum(
            added, lengthened(found, variance, least, min(MOST_GROWTH * spent, left))
        )
    added *= min(left / max(added.sum(), 1e-300), 1)
    frames = (added / 2 / ladder.step / layout.interval).astype(int)
    fewest = layout.n_steps // layout.interval // 4
    if excess > 1 and frames.max() < fewest <= left / 2 / ladder.step / layout.interval:
        frames[added.argmax()] = fewest
    return {w: int(n) * layout.interval for w, n in zip(found.windows, frames) if n >= fewest}


def _for_findings(found: Estimate, first: float, *, is_last: bool) -> Array:
    """The ps that double the windows that are in doubt, and the shortest if all are too short."""
    assert found.model.fit_report is not None and found.model.fit_report.sampling is not None
    findings, durations = found.model.findings, found.durations
    doubts = (x.values for x in findings if x.severity == DOUBT)
    named = {
        name for values in doubts for name in (values.get("source", ""), *values.get("also", ()))
    }
    doubled = np.isin(found.model.fit_report.sampling.labels, list(named)) & (
        durations < IN_DOUBT * first
    )
    if is_last and any(finding.code == "too-short" for finding in findings):
        doubled |= durations < min(1.5 * durations.min(), 0.9 * TOO_SHORT * first)
    return durations * doubled


def lengthened(found: Estimate, variance: float, least: float, most: float) -> Array:
    """The ps to add to each window, from `least` to `most` in all, to reach this variance.

    A window's variance falls as 1 / its time, so the best time goes as the root of their product.
    """
    costs = found.variances * found.durations
    beside = (1 - OWN_VARIANCE) / 2
    roots = np.sqrt(scipy.ndimage.convolve1d(costs, [beside, OWN_VARIANCE, beside]))

    def added(scale: float) -> Array:
        return np.maximum(scale * roots - found.durations, 0)

    scales = np.geomspace(1e-3, 1e3, 4000) * found.durations.sum() / roots.sum()
    for scale in scales:
        total, left = added(scale).sum(), np.sum(costs / (found.durations + added(scale)))
        if total >= most or (total >= least and left <= variance):
            break
    return added(scale) * min(most / max(total, 1e-300), 1)
