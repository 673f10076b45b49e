"""The hills of metadynamics, and their mean over the frames that felt them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..core import periodic
from ..core.findings import Traceable
from ..core.linalg import transposed
from ..core.results import make_labels, result
from ..core.spelling import spelled
from ..core.text import Display, quoted
from ..core.units import Array, to_array
from .base import UNSETTLED, Bias, BiasTable, chosen_names, periods_of

CUTOFF = 6.25
"""PLUMED drops a hill where half its squared distance, in widths, passes this."""
STILL_HIGH = 0.5
"""While the hills keep this share of their first height, the bias has not begun to settle."""
STILL_MOVING = 4.0
"""In kJ/mol, rms: by how much the shape of a bias may change over the frames that are used."""
MOST_POINTS = {1: 4000, 2: 256, 3: 56}
"""Along each axis of the table that stands for the hills."""
POINTS_PER_WIDTH = 3
"""So many points to the width of a narrow hill let a cubic spline follow it."""
LATEST = 32
"""Summing so many hills costs about as much as reading the others from a table."""
MANY_HILLS = 100
"""So many cover the CV's range, and frames that are mostly far from them are in another unit."""


@result("Hills")
class Hills(Bias, Traceable):
    """The Gaussians that metadynamics laid down, as `read_hills` gives them.

    Pass them to `Series.with_bias`.

    Attributes:
        cvs: The names of the d CVs that they act on.
        periods: The period of each, or None.
        times: When each was laid down, in ps, of shape (hills,).
        centers: In the CVs' units, of shape (hills, d).
        widths: The lower Cholesky factor of each one's covariance, of shape (hills, d, d).
        heights: In kJ/mol, of shape (hills,), as they acted: without the factor in the file.
        bias_factor: Of well-tempered metadynamics; infinite for the plain kind.
        stretched: Whether each is stretched to reach zero at its cutoff, as since PLUMED 2.8.
        interval: The two ends of PLUMED's INTERVAL, beyond which the bias is level, or None.
        restarts: The times in ps at which a restart reset the clock. `times` count on through them.
        runs: For hills of independent runs, the number of each one's run. Otherwise None.
        run_factors: Then also the bias factor of each run.
        inherited: The findings of the files that they were read from.
    """

    times: Array
    centers: Array
    widths: Array
    heights: Array
    bias_factor: float
    stretched: bool
    interval: tuple[float, float] | None = None
    restarts: tuple[float, ...] = ()
    runs: Array | None = None
    run_factors: tuple[float, ...] = ()

    def each_run(self) -> list[Hills]:
        """The hills of each independent run. `Series.with_bias` picks a run's own by itself."""
        if self.runs is None:
            return [self]
        runs = (self.taken(self.runs == k) for k in range(len(self.run_factors)))
        return [dataclasses.replace(run, bias_factor=x) for run, x in zip(runs, self.run_factors)]

    def taken(self, picks: Any) -> Hills:
        """Those that the index `picks` chooses, as the hills of one run."""
        arrays = {x: getattr(self, x)[picks] for x in ("times", "centers", "widths", "heights")}
        return dataclasses.replace(self, **arrays, runs=None, run_factors=())

    def energy(self, points: Array, time: float = np.inf) -> Array:
        """The bias in kJ/mol at (n, d) `points`, from the hills up to `time` in ps."""
        points = np.reshape(to_array(points, "points"), (-1, len(self.cvs)))
        return self._sums(points, (self.times <= time)[:, None])[:, 0]

    def before(self, points: Array, times: Array) -> Array:
        """The bias in kJ/mol at each of (n, d) `points`, just before its own of `times` in ps."""
        return self._sums(points, np.ones((len(self.times), 1)), np.asarray(times))[:, 0]

    def felt(self, points: Array, times: Array) -> Array:
        """`before`, for the `points` and `times` of frames. Many get most hills from a table."""
        lower, spacing, nodes = self._grid()
        if len(points) < nodes[..., 0].size or len(self.times) <= LATEST:
            return self.before(points, times)
        order, found = np.argsort(self.times), np.zeros(len(points))
        stages = np.searchsorted(self.times[order], times) // LATEST
        by_stage = np.argsort(stages, kind="stable")
        table, labels = np.zeros(nodes.shape[:-1]), {"cvs": self.cvs, "periods": self.periods}
        for k, own in enumerate(np.split(by_stage, np.cumsum(np.bincount(stages))[:-1])):
            latest = self.taken(order[k * LATEST : (k + 1) * LATEST])
            if len(own):
                earlier = BiasTable(lower, spacing, table, **labels)  # type: ignore[arg-type]
                found[own] = earlier.energy(points[own]) + latest.before(points[own], times[own])
            table = table + latest.energy(nodes).reshape(table.shape)
        return found

    def as_bias(self, series: Any, cvs: Any) -> tuple[Hills, ...]:
        if cvs is None and series.names == make_labels(len(self.cvs))["names"]:
            cvs = series.names
        names = chosen_names(series, self.cvs if cvs is None else cvs, len(self.cvs))
        for name, mine, theirs, centers in zip(
            names, self.periods, periods_of(series, names), self.centers.T
        ):
            if not np.isclose(mine or 0.0, theirs or 0.0, rtol=1e-3):
                raise ValueError(
                    f"{name!r} has the period {mine} in the hills, and {theirs} in the frames. "
                    f"Read both with the same {spelled('units=')} and {spelled('periods=')}."
                )
            values = series.values[..., series.index(name)]
            beyond = np.abs(values - values.clip(centers.min(), centers.max())) > np.ptp(centers)
            if not mine and len(centers) > MANY_HILLS and beyond.mean() > 0.5:
                raise ValueError(
                    f"The hills lie at {name} = {centers.min():.3g} to {centers.max():.3g}, far "
                    f"from the frames ({values.min():.3g} to {values.max():.3g}). Read both with "
                    f"the same {spelled('units=')}, from the same run."
                )
        return (dataclasses.replace(self, cvs=names),) if self.heights.any() else ()

    @property
    def grows(self) -> bool:
        return True

    def settled(self, start: float, end: float) -> BiasTable:
        """The mean bias over the frames from `start` to `end` ps that come after it has settled."""
        first, last = self.times.min(), self.times.max()
        if start > last + (last - first) / len(self.times):
            begin, unsettled = start, ""
        elif end < first + UNSETTLED * (last - first):
            raise ValueError(
                f"The frames end at {end:g} ps, while the hills from {first:g} to {last:g} ps are "
                "still filling the wells. Give the whole run, with both clocks in the same unit."
            )
        else:
            begin = max(start, first + UNSETTLED * (min(last, end) - first))
            unsettled = self._unsettled(begin, end)
        lower, spacing, points = self._grid()
        energies = self._sums(points.reshape(-1, len(lower)), self._shares(begin, end)[:, None])
        return BiasTable(
            lower=lower,
            spacing=spacing,
            energies=energies.reshape(points.shape[:-1]),
            settled_from=begin,
            unsettled=unsettled,
            cvs=self.cvs,
            periods=self.periods,
        )

    def display(self) -> Display:
        tempered = f", bias factor {self.bias_factor:g}" if self.bias_factor < np.inf else ""
        tempered += "" if self.runs is None else f", of {self.runs.max() + 1} independent runs"
        return [
            f"{len(self.times):,} hills on {quoted(self.cvs)}, from {self.times.min():g} to "
            f"{self.times.max():g} ps{tempered}"
        ]

    def _shares(self, begin: float, end: float) -> Array:
        """The share of the time from `begin` to `end` in which each hill acted."""
        return np.clip((end - self.times) / max(end - begin, 1e-300), 0, 1)

    def _unsettled(self, begin: float, end: float) -> str:
        late = np.flatnonzero((self.times >= begin) & (self.times <= end))
        if not len(late):
            return ""
        heights = self.heights[late[-max(len(late) // 10, 1) :]]
        if sign := high_hills(heights.mean() / self.heights.max()):
            return sign
        middle = (begin + end) / 2
        growth = self._shares(middle, end) - self._shares(begin, middle)
        change = self._sums(self.centers[late[:: len(late) // 500 + 1]], growth[:, None]).std()
        return changing_shape(change)

    def _grid(self) -> tuple[Array, Array, Array]:
        widths = np.linalg.norm(self.widths, axis=2)
        reach, axes = np.sqrt(2 * CUTOFF) * widths.max(axis=0), []
        for centers, width, far, period in zip(self.centers.T, widths.T, reach, self.periods):
            low, length = centers.min() - far, period or np.ptp(centers) + 2 * far
            if self.interval is not None and not period:  # A table is level beyond its ends too.
                high = min(low + length, self.interval[1])
                low = max(low, self.interval[0])
                length = high - low
            wanted = POINTS_PER_WIDTH * length / np.quantile(width, 0.1)
            count = int(np.clip(wanted, 8, MOST_POINTS[len(reach)]))
            axes.append(np.linspace(low, low + length, count, endpoint=not period))
        lower, second = np.array([axis[:2] for axis in axes]).T
        return lower, second - lower, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def _sums(self, points: Array, factors: Array, times: Array | None = None) -> Array:
        """Σ factor × hill at (n, d) points, for each column of (hills, columns) factors.

        With `times`, each point has only the hills from before its own.
        """
        if self.runs is not None:
            raise ValueError("These hills are of independent runs. Take one of their each_run().")
        points = points if self.interval is None else points.clip(*self.interval)
        total, edge = np.zeros((len(points), factors.shape[1])), np.exp(-CUTOFF)
        if not len(used := np.flatnonzero(factors.any(axis=1))):
            return total
        inverses, reach = np.linalg.inv(self.widths), np.linalg.norm(self.widths, axis=2)
        # Neighbours are taken together, so that each batch reaches few of the points.
        cells = np.floor(self.centers[used] / (2 * np.median(reach, axis=0)))
        for batch in np.array_split(used[np.lexsort(cells.T[::-1])], len(used) // 32 + 1):
            low, high = self.centers[batch].min(axis=0), self.centers[batch].max(axis=0)
            far = (high - low) / 2 + np.sqrt(2 * CUTOFF) * reach[batch].max(axis=0)
            away = np.abs(periodic.shortest(points - (low + high) / 2, self.periods))
            near = np.flatnonzero(np.all(away <= far, axis=1))
            offsets = periodic.shortest(points[near] - self.centers[batch, None], self.periods)
            exponent = np.sum((offsets @ transposed(inverses[batch])) ** 2, axis=2) / 2
            shape = np.exp(-exponent)
            shape = (shape - edge) / (1 - edge) if self.stretched else shape
            shape[exponent >= CUTOFF] = 0
            if times is not None:
                shape[self.times[batch, None] >= times[near]] = 0
            total[near] += shape.T @ (self.heights[batch, None] * factors[batch])
        return total


def changing_shape(change: float) -> str:
    """What to say of a bias whose shape changes by so many kJ/mol; nothing if that is little."""
    if change < STILL_MOVING:
        return ""
    return f"its shape changes by {change:.2g} kJ/mol over the frames that are used"


def high_hills(share: float) -> str:
    """What to say of last hills that are this share of the first; nothing if that is little."""
    return f"its last hills are {share:.0%} as high as its first" if share > STILL_HIGH else ""
