"""What a further CV tells of the future of some CVs, beyond what those tell themselves.

Features of the CVs a lag ahead are regressed on their features now and in the past. A candidate's
gain is the share of the variance that its own features explain besides. It is summed over products
of different blocks only, so a candidate that tells nothing gains next to nothing, however many
features it has and however slow it is. This is Granger's test, with tent functions for features.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..core import periodic
from ..core.units import Array
from ..data.stretches import chunks, total_frames
from ..data.windows import Window

MOST_FRAMES, MOST_ORIGINS, FOR_KNOTS = 400_000, 80_000, 4000
"""In memory; as the time origins of one regression; and to place the knots by."""
KNOTS, FINE_KNOTS, FEW_KNOTS, MOST_CROSSED = 7, 24, 3, 4
"""Of a CV. The known CVs get fine ones too, or any function of them would gain. With more CVs than
the last number, there are few knots and no products."""
PAST = (4, 16)
"""In lags. Means over these pasts keep a slow bystander from standing in for a slow cause."""
LAGS_PER_BLOCK, MOST_BLOCKS, FEWEST_BLOCKS = 2, 256, 64
DRIFT, WIDER = 0.6, 1.2
"""In standard errors: the mean and the spread of the gain of a bystander that changes only ten
times in a run, as measured. Chances allow for those."""
RIDGE = 0.02
"""As a share of a usual feature's variance. It mutes places that hardly any frame has visited."""


class Frames(NamedTuple):
    """One window's (frames, CVs) values, thinned, with each frame's place in its unbroken run."""

    values: Array
    before: Array
    after: Array
    periods: periodic.Periods
    held: Sequence[int]
    """The CVs that a spring keeps near one value."""

    def tents(self, i: int, n: int, at: Array | slice = slice(None)) -> Array:
        """(frames, knots): functions of CV i that add up to 1, with knots at its quantiles."""
        x, period = self.values[at, i], self.periods[i]
        some = self.values[:: len(self.values) // FOR_KNOTS + 1, i]
        if period:
            middle = np.angle(periodic.on_circle(some, period).mean()) * period / (2 * np.pi)
            x, some = ((own - middle + period / 2) % period for own in (x, some))
        closes = period and i not in self.held
        levels = (np.arange(n) + 0.5) / n if closes else np.linspace(0, 1, n)
        knots = np.unique(np.quantile(some, levels))
        if period and closes:
            x, knots = (x - knots[0]) % period, np.append(knots - knots[0], period)
        places = np.interp(x, knots, np.arange(len(knots)))
        count, low = len(knots) - bool(closes), places.astype(int)
        found, rows = np.zeros((len(x), count)), np.arange(len(x))
        found[rows, low % count] = 1 - (places - low)
        found[rows, (low + 1) % count] += places - low
        return found

    def features(self, i: int, n_known: int, at: Array | slice = slice(None)) -> Array:
        """The tents that are forecast. A spring leaves its CV nothing to change but its mean."""
        many = KNOTS if n_known <= MOST_CROSSED else FEW_KNOTS
        return self.tents(i, 2 if i in self.held else many, at)

    def relaxation(self, i: int) -> int:
        """The first lag, of 1, 2, 4 and so on, at which CV i correlates by less than 1/e."""
        x = periodic.on_circle(self.values[:, i], self.periods[i])
        x, lag = x - x.mean(), 1
        while len(starts := np.flatnonzero(self.after >= lag)) > len(x) / 2:
            if np.vdot(x[starts], x[starts + lag]).real <= len(starts) * x.var() / np.e:
                break
            lag *= 2
        return lag


def frames_of(windows: Sequence[Window]) -> tuple[list[Frames], float]:
    """Of each window, and the time between them in ps."""
    every, found = -(-sum(total_frames(x.stretches) for x in windows) // MOST_FRAMES), []
    for window in windows:
        runs: list[list[Array]] = []
        for chunk in chunks(window.stretches):
            picked = chunk.values[:, -chunk.start % every :: every].copy()
            runs += [[] for _ in picked] if chunk.is_first else []
            for run, piece in zip(runs[-len(picked) :], picked):
                run.append(piece)
        lengths = [sum(map(len, run)) for run in runs]
        before = np.concatenate([np.arange(n) for n in lengths])
        values, after = np.vstack([x for run in runs for x in run]), np.repeat(lengths, lengths)
        held = window.biased if window.is_umbrella else []
        found.append(Frames(values, before, after - before - 1, window.cvs.periods, held))
    return found, every * windows[0].cvs.dt


def count_blocks(frames: Frames, lag: int) -> int:
    """Of a forecast. With fewer than `FEWEST_BLOCKS`, its gains would be biased."""
    return min(int(np.sum(frames.after >= lag)) // (LAGS_PER_BLOCK * lag), MOST_BLOCKS)


class Gain(NamedTuple):
    """A share of the variance. The last two are its cumulants if the candidate tells nothing."""

    value: float = 0.0
    variance: float = 0.0
    second: float = 0.0
    third: float = 0.0

    @classmethod
    def mean(cls, gains: Sequence[Gain], shares: Array) -> Gain:
        """Over independent windows."""
        return cls(*np.sum(gains * shares[:, None] ** np.array([1, 2, 2, 3]), axis=0).tolist())

    @property
    def chance(self) -> float:
        """Of so large a gain from nothing, by the gamma distribution with these cumulants."""
        if self.value <= 0 or self.second <= 0:
            return 1.0
        shape = 4 / max(self.third / self.second**1.5, 0.05) ** 2
        excess = max(self.value / np.sqrt(self.second) - DRIFT, 0) / WIDER * np.sqrt(shape)
        return float(scipy.special.gammaincc(shape, shape + excess))


class Forecast:
    """Of the CVs `wanted` in one window, `lag` frames ahead, from the CVs that are `known`."""

    def __init__(
        self, frames: Frames, wanted: Sequence[int], known: Sequence[int], lag: int
    ) -> None:
        origins, n_blocks = np.flatnonzero(frames.after >= lag), count_blocks(frames, lag)
        origins = origins[:: max(lag // 16, -(-len(origins) // MOST_ORIGINS), 1)]
        self._frames, self._known, self._n_blocks = frames, known, n_blocks
        now = self._origins = origins[: len(origins) // n_blocks * n_blocks]
        is_crossed = len(known) <= MOST_CROSSED
        coarse = {i: frames.features(i, len(known), now) for i in known}
        fine = FINE_KNOTS if is_crossed and len(now) > 10 * FINE_KNOTS * len(known) else KNOTS
        given = [frames.tents(i, KNOTS if i in frames.held else fine, now) for i in known]
        pairs = itertools.combinations(known if is_crossed else (), 2)
        given += [_products(coarse[i], coarse[j]) for i, j in pairs]
        features = np.hstack([frames.features(i, len(wanted)) for i in wanted])
        sums = np.vstack([0 * features[:1], np.cumsum(features, axis=0)])
        for length in (np.minimum(k * lag, frames.before[now]) + 1 for k in PAST):
            given.append((sums[now + 1] - sums[now + 1 - length]) / length[:, None])
        self._basis = whitened(np.hstack(given), 1e-9)
        self._crossed = np.hstack([coarse[i] for i in wanted]) if is_crossed else None
        future = features[now + lag]
        self._misses = self._rest(whitened(future - future.mean(axis=0)))

    @cached_property
    def _twins(self) -> Array:
        """For each origin, a frame from another time at which the known CVs were the same."""
        frames, n = self._frames, len(self._frames.values)
        points = np.array(
            [periodic.on_circle(frames.values[:, i], frames.periods[i]) for i in self._known]
        )
        points = points / np.maximum(points.std(axis=1, keepdims=True), 1e-300)
        points, twins = np.vstack([points.real, points.imag]).T, np.empty_like(self._origins)
        for half in (0, 1):
            others, own = (
                np.arange(half * (n // 2), (1 + half) * (n // 2)),
                (self._origins < n // 2) == half,
            )
            others = others[:: len(others) // MOST_ORIGINS + 1]
            tree = scipy.spatial.KDTree(points[others])
            twins[own] = others[tree.query(points[self._origins[own]], eps=1)[1]]
        return twins

    def _rest(self, columns: Array) -> Array:
        return columns - self._basis @ (self._basis.T @ columns)

    def gain(self, candidate: int, *, of_twin: bool = False) -> Gain:
        """A twin shares only what the known CVs tell of the candidate, so its gain is spurious."""
        own = self._frames.tents(candidate, KNOTS, self._twins if of_twin else self._origins)
        own = own if self._crossed is None else _products(self._crossed, own)
        rest, ridge = self._rest(own), RIDGE * np.mean(np.sum(own**2, axis=0))
        spreads, axes = np.linalg.eigh(rest.T @ rest)
        n, blocks = self._misses.shape[1], (self._n_blocks, len(own) // self._n_blocks, -1)
        sums = rest.reshape(blocks).swapaxes(1, 2) @ self._misses.reshape(blocks)
        sums = ((axes / np.sqrt(spreads + ridge)).T @ sums).reshape(self._n_blocks, -1)
        # Neighbouring blocks share frames, so their products are left out too.
        products = np.triu(sums @ sums.T, 2) / max(n, 1)
        products += products.T
        second, third = 2 * np.sum(products**2), 8 * np.sum(products * (products @ products))
        variance = max(4 * self._n_blocks * products.sum(axis=1).var() - second, second)
        return Gain(float(products.sum()), float(variance), float(second), float(third))


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def whitened(columns: Array, least: float = 1e-3) -> Array:
    """An orthonormal basis, without directions that have less than this share of the largest."""
    spreads, axes = np.linalg.eigh(columns.T @ columns)
    kept = spreads > least * spreads[-1]
    return columns @ (axes[:, kept] / np.sqrt(spreads[kept]))
