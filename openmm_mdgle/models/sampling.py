"""Where a model's data lay: its coverage of the landscape, and its windows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..core.periodic import Periods, period_array
from ..core.results import Result, result
from ..core.text import Display, duration
from ..core.units import Array

BINS = {1: 128, 2: 40, 3: 16}


@result("Coverage")
class Coverage(Result):
    """The number of frames in each cell of an even grid."""

    lower: Array
    lengths: Array
    periodic: Array
    counts: Array

    @classmethod
    def of(cls, samples: Array, periods: Periods) -> Coverage:
        """Of (frames, d) samples."""
        lengths = [
            p or max(x, 1e-300) * (1 + 1e-9) for p, x in zip(periods, np.ptp(samples, axis=0))
        ]
        counts = np.zeros([BINS[len(periods)]] * len(periods), np.int64)
        empty = cls(samples.min(axis=0), np.array(lengths), period_array(periods) > 0, counts)
        flat = np.bincount(empty.cells(samples)[0], minlength=counts.size)
        return dataclasses.replace(empty, counts=flat.reshape(counts.shape))

    def frames_at(self, points: Array) -> Array:
        """In the cell of each of (n, d) points."""
        cells, inside = self.cells(points)
        return np.where(inside, self.counts.ravel()[cells], 0)

    def centers(self) -> Array:
        """Of the cells that hold frames, as (cells, d) points."""
        return self.lower + (np.argwhere(self.counts) + 0.5) / self.counts.shape * self.lengths

    def cells(self, points: Array) -> tuple[Array, Array]:
        """The flat index of each of (n, d) points, and whether it lies on the grid."""
        shares = (points - self.lower) / self.lengths
        inside = np.all(self.periodic | ((shares >= 0) & (shares < 1)), axis=1)
        places = np.floor(shares * self.counts.shape).astype(int)
        return np.ravel_multi_index(places.T, self.counts.shape, mode="wrap"), inside


@result("Sampling")
class Sampling(Result):
    """The windows of a fit to biased runs. A metadynamics run or a plain one is a window too."""

    labels: tuple[str, ...]
    durations: Array
    """Of the frames that were used, in ps."""
    means: Array
    """(windows, d)."""
    overlap: Array
    """(windows, windows): the share of frames that two have in common."""
    cv: int
    """The CV along which the windows lie."""
    edges: Array
    histograms: Array
    """(windows, bins), of that CV."""
    loadings: Array
    """(windows, blocks, N_PLAUSIBLE): each block's error, as a mix of the plausible landscapes'."""

    def shares_of(self, changes: Array) -> Array:
        """Each window's share of the variance of something, from its plausible `changes`."""
        variances = np.sum((self.loadings @ changes) ** 2, axis=1)
        return variances / max(variances.sum(), 1e-300)

    def display(self) -> Display:
        return [f"{len(self.labels)} windows, with {duration(self.durations.sum())} in all"]


@result("FirstVisits")
class FirstVisits(Result):
    """Of runs that are not in equilibrium: each frame that broke new ground, and the last."""

    points: Array
    times: Array
    """Since its run began, rescaled by exp(V/kT), in ps."""
    counts: tuple[int, ...]
    """Of each run."""

    def by_run(self) -> Iterator[tuple[Array, Array]]:
        """The `points` and the `times`."""
        ends = np.cumsum(self.counts, dtype=int)
        return zip(np.split(self.points, ends)[:-1], np.split(self.times, ends))
