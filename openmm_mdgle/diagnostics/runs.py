"""Whether several runs sample one and the same ensemble."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..core import jackknife, periodic
from ..core.findings import Finding, doubt
from ..core.results import picked_names
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..data.subsample import Subsample

BLOCKS = 8
SETTLED = 0.25
"""The share of a run's variance that lies between its blocks: 0.87 for a random walk, and below
this once the run holds some fifty relaxation times."""
APART = 6.0
"""Runs disagree if their squared distance is this many times all the wandering of their blocks.

One crossing between their states, in any run, is enough to stay below it.
"""
FEWEST_RUNS = 4
UNSETTLED = 0.25
"""In standard deviations, and as a share of the variance: a relaxation that shapes the result."""


def _runs(subsample: Subsample, i: int, fewest: int) -> list[Array]:
    """CV i as (runs, samples) arrays. Fragments, which cannot speak for a run, are left out."""
    longest = max(sample.values.shape[1] for sample in subsample.samples)
    return [
        periodic.on_circle(sample.values[..., i], subsample.periods[i])
        for sample in subsample.samples
        if sample.values.shape[1] >= max(longest / 4, fewest)
    ]


def _n_runs(subsample: Subsample) -> int:
    return sum(len(sample.values) for sample in subsample.samples)


def on_disagreement(c: Correlations, subsample: Subsample, checked: Array) -> list[Finding]:
    """A doubt if each run has settled, but about a mean of its own."""
    if _n_runs(subsample) < 2:
        return []
    apart = checked & np.array([_disagree(_runs(subsample, i, 4 * BLOCKS)) for i in range(c.n_cvs)])
    if not apart.any():
        return []
    text = (
        "The runs disagree on the mean of {cvs:names}, and none of them crosses to where another "
        "is. They may be umbrella windows, different systems, or too short to leave their wells, "
        "so they are not one ensemble. Declare each window's bias, with "
        "{@read_windows() or series.with_bias()}. Otherwise fit each run alone, or run for longer."
    )
    return [doubt("runs-disagree", text, cvs=picked_names(c, apart))]


def _disagree(runs: list[Array]) -> bool:
    if sum(map(len, runs)) < 2:
        return False
    blocks = np.concatenate(
        [np.stack([b.mean(axis=1) for b in np.array_split(x, BLOCKS, axis=1)], 1) for x in runs]
    )
    wandering, means = blocks.var(axis=1, ddof=1).sum(), blocks.mean(axis=1)
    distance = np.abs(means - means[np.abs(means - means.mean()).argmax()]).max()
    settled = wandering < SETTLED * sum(x.var(axis=1).sum() for x in runs)
    return bool(settled and distance**2 > APART * wandering)


def on_relaxation(c: Correlations, subsample: Subsample, confined: Array) -> list[Finding]:
    """A doubt if runs are distributed otherwise at their starts than at their ends."""
    if _n_runs(subsample) < FEWEST_RUNS:
        return []
    relaxing = [
        held and _relaxes(_runs(subsample, i, 4), c.n_cvs) for i, held in enumerate(confined)
    ]
    if not any(relaxing):
        return []
    text = (
        "The runs are still relaxing from where {cvs:names} started, so they are not in "
        "equilibrium. Draw their starts from an equilibrated run, or run for longer and discard "
        "the start of each with {@select(begin=)}."
    )
    return [doubt("relaxing", text, cvs=picked_names(c, np.array(relaxing)))]


def _relaxes(runs: list[Array], n_cvs: int) -> bool:
    if (n := sum(map(len, runs))) < FEWEST_RUNS:
        return False
    quarters = [(x[:, : x.shape[1] // 4], x[:, -(x.shape[1] // 4) :]) for x in runs]
    center = np.concatenate([late.mean(axis=1) for _, late in quarters]).mean()

    def moments(parts: Iterable[Array]) -> Array:
        offsets = [x - center for x in parts]
        return np.hstack([[x.mean(axis=1), (np.abs(x) ** 2).mean(axis=1)] for x in offsets])

    early, late = map(moments, zip(*quarters))
    variance = max(early[1].mean().real, late[1].mean().real)
    change, error = np.abs((late - early).mean(axis=1)), (late - early).std(axis=1, ddof=1) / n**0.5
    clear = change > jackknife.threshold(2 * n_cvs, n, jackknife.STRICT) * error
    return bool(np.any(clear & (change > UNSETTLED * np.array([variance**0.5, variance]))))
