"""How each CV moves from each place: measured by one function on MD and on walkers.

The *local MSD* is the mean squared displacement by where it starts. *Passages* are the mean
first-passage times between quantiles, which a CV with one well has too.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..core import jackknife
from ..core.periodic import period_array
from ..core.units import Array
from ..data.dataset import Dataset
from ..data.rounding import dithered
from ..data.stretches import Stretch, chunks, count_blocks, total_frames
from ..data.subsample import Subsample
from ..diagnostics.wells import emptiest_angle

QUANTILES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
PAIRS = np.array(list(itertools.combinations(range(len(QUANTILES)), 2)))
"""Of quantiles, between which passages are counted."""
DIRECTED = np.stack([PAIRS, PAIRS[:, ::-1]], axis=1).reshape(-1, 2)
"""The start and the end of each passage, in the order of the sums."""
N_PLACES, N_LAGS = 10, 9
FEWEST_STARTS, FEWEST_ARRIVALS = 100, 10
"""With fewer, a logarithm's error is not known."""
EVEN_SHARE = 0.3
"""Places hold equal numbers of frames, but for this share, so that a barrier has its own."""
STEPS_PER_STRIDE = 3
"""Frames are taken no closer than so many of the model's steps, which cost as much as one."""
SHORTEST_RANGE, LONGEST_RANGE = 8, 400
"""In strides: the limits of the longest lag. Beyond it the passages say the same at less cost."""
MOST_STEPS_PER_LAG = 500_000
"""Nor does it take more of the model's steps. This binds only where a spike makes them tiny."""
DENSEST = 50.0
"""In `spaced`, values count as no denser than this many times their mean density."""


def spaced(values: Array, shares: Array, even: float = EVEN_SHARE) -> Array:
    """Points that lie partly as the values' quantiles do, and partly evenly over their range.

    They are all different, also where many values are the same, as when a count rests.
    """
    x = np.quantile(values, np.linspace(0.001, 0.999, 2001))
    if x[20] == x[-1] or x[0] == x[-21] or x[2] == x[-3]:  # Too few differ to have quantiles.
        x = np.linspace(values.min(), values.max(), len(x))
    evenly = (x - x[0]) / (x[-1] - x[0])
    ranks = np.cumsum(np.minimum(DENSEST * np.diff(evenly, prepend=0), 1 / len(x)))
    return np.interp(shares, (1 - even) * ranks / ranks[-1] + even * evenly, x)


class LocalBins(NamedTuple):
    """The places, levels and lags, chosen from the data and then held fixed."""

    periods: Array
    cuts: Array
    """Where each angle's circle is opened."""
    edges: Array
    """(d, places − 1)."""
    levels: Array
    """(d, quantiles)."""
    lags: Array
    """In strides."""
    stride: int
    """Of the data's frames, one in so many is taken."""
    dt: float
    """The time between those."""

    def opened(self, values: Array, i: int) -> Array:
        """Values of CV i, with an angle brought onto its opened circle."""
        if not self.periods[i]:
            return np.ascontiguousarray(values)
        return values - self.periods[i] * np.floor((values - self.cuts[i]) / self.periods[i])


def make_bins(
    subsample: Subsample, quantum: Array, dt: float, stride: int, longest: int
) -> LocalBins:
    """For frames `dt` apart, with lags up to `longest` strides."""
    values, periods = (
        dithered(subsample.flat.values, quantum).copy(),
        period_array(subsample.periods),
    )
    cuts = np.array([emptiest_angle(x, p) if p else 0.0 for x, p in zip(values.T, periods)])
    for i in np.flatnonzero(periods):
        values[:, i] = cuts[i] + (values[:, i] - cuts[i]) % periods[i]
    return LocalBins(
        periods=periods,
        cuts=cuts,
        edges=np.array([spaced(x, np.arange(1, N_PLACES) / N_PLACES) for x in values.T]),
        levels=np.quantile(values, QUANTILES, axis=0).T.copy(),
        lags=np.unique(np.geomspace(1, max(longest, 2), N_LAGS).round().astype(np.int64)),
        stride=stride,
        dt=dt * stride,
    )


class Sums(NamedTuple):
    """Totals and counts, along the axis of length 2, for each block of the frames."""

    displacements: Array
    """(blocks, d, 2, places, lags)."""
    passages: Array
    """(blocks, d, 2, passages)."""

    @property
    def flat(self) -> Array:
        """(blocks, 2, d, quantities), with each CV's local MSDs before its passages."""
        parts = [x.reshape(*x.shape[:3], -1) for x in self]
        return np.concatenate(parts, axis=3).swapaxes(1, 2)


def logarithms(flat: Array) -> Array:
    """ln(total / count) of (..., 2, d, quantities). Half a count stands in for none."""
    total, count = np.moveaxis(flat, -3, 0)
    return np.log(np.maximum(total, 1e-300) / np.maximum(count, 0.5))


def _empty(bins: LocalBins, n_blocks: int) -> Sums:
    lead = (n_blocks, len(bins.periods), 2)
    return Sums(np.zeros((*lead, N_PLACES, len(bins.lags))), np.zeros((*lead, len(DIRECTED))))


@functools.cache
def _moves() -> tuple[Array, Any]:
    """What a frame in each zone between the quantiles does to a run in each state.

    A state is the set of passages that are under way, and has a row for each zone. Return the
    first row of the next state, and a sparse matrix of the frames and arrivals that each row adds.
    """
    zones = np.arange(len(QUANTILES) + 1)[:, None, None]
    starts = np.where([True, False], zones <= PAIRS, zones > PAIRS)
    states, following, added = [np.zeros_like(starts[0])], [], []
    numbers = {states[0].tobytes(): 0}
    for state in states:
        arrived = state & starts[..., ::-1]
        for new, ended in zip(state & ~arrived | starts, arrived):
            if (number := numbers.setdefault(new.tobytes(), len(states))) == len(states):
                states.append(new)
            following.append(number * len(zones))
            added.append(np.append(new, ended))
    return np.array(following, np.uint32), scipy.sparse.csr_matrix(np.transpose(added), dtype=float)


def _add(
    sums: Sums,
    block: int,
    bins: LocalBins,
    values: Array,
    first: int,
    sides: Array,
    skip: int,
) -> None:
    from .tally_kernel import add_displacements, count_moves

    following, added = _moves()
    for i, column in enumerate(np.moveaxis(values, 2, 0)):
        x, own = bins.opened(column, i), (block, i)
        edges, levels = tuple(bins.edges[i].tolist()), tuple(bins.levels[i].tolist())
        add_displacements(
            x, first, bins.periods[i], edges, bins.lags, skip, sums.displacements[own]
        )
        zones, counts = np.empty(x.shape, np.uint8), np.zeros(len(following), np.int64)
        count_moves(np.ascontiguousarray(x[:, first:]), levels, following, sides[i], zones, counts)
        sums.passages[own] += (added @ counts).reshape(2, -1)


def _nowhere(bins: LocalBins, n_runs: int) -> Array:
    return np.zeros((len(bins.periods), n_runs), np.int64)


def tally_walkers(bins: LocalBins, values: Array) -> Array:
    """The flat sums of walkers, from (walkers, frames, d) values."""
    sums = _empty(bins, 1)
    _add(sums, 0, bins, values, 0, _nowhere(bins, len(values)), skip=7)
    return sums.flat[0]


def tally(bins: LocalBins, stretches: Sequence[Stretch]) -> Array:
    """The flat sums of each block of the data, which is read a chunk at a time."""
    sums = _empty(bins, count_blocks(stretches))
    past, sides = np.zeros((1, 0, 0)), _nowhere(bins, 1)
    for chunk in chunks(stretches):
        (n_runs, n, d), taken = (
            chunk.values.shape,
            slice(-chunk.start % bins.stride, None, bins.stride),
        )
        values, blocks = chunk.values[:, taken], chunk.blocks()[:, taken]
        if n_runs > 1 and n * chunk.n_blocks <= chunk.total:  # Whole runs share a block.
            for block in np.unique(blocks[:, 0]):
                runs = values[blocks[:, 0] == block]
                _add(sums, block, bins, runs, 0, _nowhere(bins, len(runs)), skip=1)
            continue
        for run, own in zip(values[:, None], blocks):
            if chunk.is_first:
                past, sides = np.zeros((1, 0, d)), _nowhere(bins, 1)
            for block in np.unique(own):
                frames = np.concatenate([past, run[:, own == block]], axis=1)
                _add(sums, block, bins, frames, past.shape[1], sides, skip=1)
                past = frames[:, -bins.lags[-1] :]
    return sums.flat


class Estimate(NamedTuple):
    """Logarithms of the local MSDs and the passage times in strides. Arrays are (d, quantities)."""

    value: Array
    error: Array
    known: Array
    """Which have enough counts behind them."""
    counts: Array
    deviations: Array
    """(blocks, d, quantities), as from `jackknife.deviations`."""


def is_passage(n_quantities: int) -> Array:
    """Which of a CV's quantities are passage times."""
    return np.arange(n_quantities) >= n_quantities - 2 * len(PAIRS)


def estimate(blocks: Array, has_passages: bool = True) -> Estimate:
    """From the flat sums of blocks of equal length."""
    stack, (total, counts) = logarithms(jackknife.leave_one_out(blocks)), blocks.sum(axis=0)
    deviations = jackknife.deviations(stack, jackknife.block_weights(np.ones(len(blocks))))
    passage = is_passage(counts.shape[-1])
    known = (counts >= np.where(passage, FEWEST_ARRIVALS, FEWEST_STARTS)) & (total > 0)
    known &= has_passages | ~passage
    error = np.sqrt(np.sum(deviations**2, axis=0))
    # A few blocks may agree by chance, where rare passages cannot be more regular than this.
    least = np.where(passage, 0.5 / np.sqrt(np.maximum(counts, 1)), 0.0)
    return Estimate(stack[0], np.maximum(error, least), known & (error < 1), counts, deviations)


def bins_for(dataset: Dataset, step: float) -> tuple[LocalBins, Array]:
    """The bins for data whose model takes steps of `step` ps, and the data's flat sums.

    The lags reach to the slowest passage.
    """
    source, subsample, quantum = dataset.source, dataset.subsample, dataset.blur.quantum
    dt, quarter = source.described.dt, source.most_dense_lags // 4
    stride = max(min(round(STEPS_PER_STRIDE * step / dt), quarter // SHORTEST_RANGE), 1)
    affordable = int(min(MOST_STEPS_PER_LAG * step / dt, quarter))
    most = max(min(affordable, total_frames(source.stretches) // 50) // stride, 2)
    # The subsample is enough to tell how slow the passages are.
    first = make_bins(subsample, quantum, dt, 1, 2)
    sums = np.sum([tally_walkers(first, sample.values) for sample in subsample.samples], axis=0)
    times, counts = sums[..., is_passage(sums.shape[-1])]
    slowest = np.max(times / np.maximum(counts, FEWEST_ARRIVALS)) * subsample.every / stride
    longest = min(int(np.clip(slowest, SHORTEST_RANGE, LONGEST_RANGE)), most)
    bins = make_bins(subsample, quantum, dt, stride, longest)
    return bins, tally(bins, source.stretches)


def occupancy(counts: Array) -> Array:
    """Two moments of the share of time in each place, (..., 2 d), from (..., d, quantities)."""
    frames = counts[..., ~is_passage(counts.shape[-1])].reshape(*counts.shape[:-1], N_PLACES, -1)
    shares, x = (
        frames[..., 0] / frames[..., 0].sum(axis=-1, keepdims=True),
        np.linspace(-1, 1, N_PLACES),
    )
    return np.concatenate([shares @ x, shares @ x**2], axis=-1)
