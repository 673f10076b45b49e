"""Windows that exchange replicas, with their files sorted by window.

At an exchange two windows take the same step in opposite directions. Those steps are not the
system's own, and they raise its diffusion coefficient. The steps of independent windows have no
correlation at all.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from ..core import periodic
from ..core.findings import Finding, doubt, note
from ..core.units import Array
from ..data.dataset import Dataset
from ..data.stretches import CHUNK, Settled, Stretch
from ..data.subsample import usual_step
from ..series import Series
from .overlap import find_overlap

N_BLOCKS, CLEAR, HARMFUL = 64, 5.0, 0.01
"""Steps anticorrelate if they do so by this many errors from so many blocks, and by this much."""
STRONG, MOST_STRONG = 20.0, 400
"""In robust standard deviations: products of steps that chance does not give. So many are used."""
ON_THE_BEAT, CHANCE = 0.8, 1e-8
"""The share of those that must fall on one beat, and how unlikely that must be."""
FEWEST_BETWEEN = 48
"""Frames between two exchanges. With fewer, the lags that can be fitted miss the relaxation."""


def between_exchanges(dataset: Dataset) -> tuple[Dataset, list[Finding]]:
    """Cut the windows at every attempt, if any exchange. If those cannot be told, give a doubt.

    Cutting only where an exchange was accepted would choose the frames by where they lie.
    """
    if not (pairs := list(_opposed_steps(dataset))):
        return dataset, []
    ticks, products = map(np.concatenate, zip(*pairs))
    period, beat = _beat(ticks, products)
    dt, others = dataset.source.described.dt, ticks % period != beat
    if not _are_opposed(ticks[~others], products[~others]):
        return dataset, []
    if period < FEWEST_BETWEEN or _are_opposed(ticks[others], products[others]):
        text = (
            "Neighbouring windows take opposite steps at the same time, as in replica exchange, "
            "and the frames between two exchanges are too few or cannot be told. The landscape "
            "holds, but the swaps count as motion, so the friction is too low. For kinetics, run "
            "without exchanges, or save at least {fewest} frames from one attempt to the next."
        )
        return dataset, [doubt("exchanges", text, fewest=FEWEST_BETWEEN)]
    text = (
        "The windows exchange replicas every {interval:duration}, so only the stretches between "
        "two attempts are used. Memory that outlasts those is missed."
    )
    cut = dataset.mapped(lambda stretch: _in_pieces(stretch, period, beat))
    return cut, [note("between-exchanges", text, interval=period * dt)]


def _opposed_steps(dataset: Dataset) -> Iterator[tuple[Array, Array]]:
    """For two neighbours: the frames at which both step, and minus the product of those steps."""
    windows = dataset.windows
    if sum(window.is_umbrella for window in windows) < 2:
        return
    for pair in find_overlap(windows, dataset.samples).links:
        runs = [max(windows[k].stretches, key=lambda stretch: stretch.n_frames) for k in pair]
        firsts = [round(run.start / run.dt) for run in runs]
        begin = max(firsts)
        count = min(CHUNK // 4, *(first + run.n_frames - begin for first, run in zip(firsts, runs)))
        if count < N_BLOCKS or not all(windows[k].is_umbrella for k in pair):
            continue
        steps = []
        for first, run in zip(firsts, runs):
            values = run.window(slice(1), slice(begin - first, begin - first + count))[0][0]
            own = periodic.shortest(np.diff(values, axis=0), run.periods)[:, dataset.biased]
            steps.append(own / np.maximum(own.std(axis=0), 1e-300))
        yield begin + np.arange(count - 1), -np.mean(steps[0] * steps[1], axis=1)


def _are_opposed(ticks: Array, products: Array) -> bool:
    blocks = (ticks - ticks.min()) * N_BLOCKS // (np.ptp(ticks) + 1)
    mean = products.mean()
    error = np.linalg.norm(np.bincount(blocks, products - mean)) / len(products)
    return bool(mean > max(CLEAR * error, HARMFUL))


def _beat(ticks: Array, products: Array) -> tuple[int, int]:
    """The frames from one attempt to the next, and the remainder of their numbers. Or (1, 0)."""
    order = np.argsort(-products)[:MOST_STRONG]
    # The negative products are those of ordinary steps.
    usual = usual_step(-products[products < 0])
    strong = np.unique(ticks[order[products[order] > STRONG * usual]])
    gaps = np.diff(strong)
    for period in np.unique(gaps)[::-1].tolist():
        counts = np.bincount(strong % period)
        # Any two fall on the beat that their own gap sets, so only the others are evidence.
        chance = scipy.stats.binom.sf(counts.max() - 3, len(strong) - 2, 1 / period)
        if counts.max() >= ON_THE_BEAT * len(strong) and chance < CHANCE:
            return period, int(counts.argmax())
    return 1, 0


def _in_pieces(stretch: Stretch, period: int, beat: int) -> Stretch:
    """Each stretch between two attempts as a replica."""
    assert isinstance(stretch, Settled)
    first = (beat + 1 - round(stretch.start / stretch.dt)) % period
    count = (stretch.n_frames - first) // period
    if count < 1:
        return dataclasses.replace(stretch, first=stretch.first + max(stretch.n_frames - 2, 0))
    arrays = stretch.window(slice(None), slice(first, first + count * period))
    values, velocities = (x if x is None else x.reshape(-1, period, x.shape[2]) for x in arrays)
    conditions: Any = stretch.conditions
    pieces = Series(values, velocities=velocities, **conditions)
    return Settled(inner=pieces, first=0, owner=stretch.owner, **conditions)
