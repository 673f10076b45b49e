"""A landscape as a network of cells: its wells, and the chance of reaching each first.

These committors are those of overdamped motion. They say where transitions pass, and so where to
start walkers; the rate does not rest on their being exact. Energies are in kT, points in y.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..core import periodic
from ..core.linalg import diagonal
from ..core.periodic import period_array
from ..core.units import Array
from ..models.coordinates import FAR_ABOVE
from ..models.gle_model import GLEModel, resistance, stepping_form
from ..potentials.base import reach
from .regions import Region, RegionLike, overlapping_regions

CELLS = {1: 3000, 2: 150, 3: 34}
"""Along each axis."""
OUT_OF_REACH = 12.0
"""Cells this far above the pass between the regions carry no flux."""
DEEP_WELL, CORE = 5.0, 1.5
"""A walker would wait in a well this deep, so its cells up to this height count as a basin."""
MOST_BASINS = 16
SOURCE, TARGET, NOWHERE = 0, 1, -1


class Cells:
    """An even grid over a box, with the energy at each cell's centre."""

    def __init__(self, model: GLEModel, lower: Array, upper: Array, counts: int) -> None:
        _, self.coordinates, self.landscape = stepping_form(model)
        d, self.kt = model.n_cvs, model.kt
        self.periodic = period_array(self.landscape.periods or [None] * d) > 0
        self.lower, self.spacing, self.shape = lower, (upper - lower) / counts, (counts,) * d
        self.points = lower + (np.indices(self.shape).reshape(d, -1).T + 0.5) * self.spacing
        self.values = model.potential.wrap(self.coordinates.to_values(self.points))
        energies = self.landscape.evaluate(self.points)[0] / model.kt
        self._lowest = energies.min()
        self.energies = energies - self._lowest
        index, pairs = np.arange(len(self.points)).reshape(self.shape), []
        for i in range(d):
            kept = (slice(None),) * i + (slice(None if self.periodic[i] else -1),)
            pairs.append(np.stack([index[kept].ravel(), np.roll(index, -1, i)[kept].ravel()]))
        self.edges = np.hstack(pairs)
        """(2, edges): neighbours, of which the second lies one cell up along `axes`."""
        self.axes = np.repeat(range(d), [pair.shape[1] for pair in pairs])

    def energy(self, points: Array) -> Array:
        """At any (n, d) points."""
        return self.landscape.evaluate(points)[0] / self.kt - self._lowest

    def locate(self, points: Array) -> Array:
        """The cell of each of (..., d) points; the nearest for those outside."""
        places = np.floor((points - self.lower) / self.spacing).astype(np.intp)
        modes: Any = ["wrap" if periodic else "clip" for periodic in self.periodic]
        return np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self.shape, mode=modes)

    def gradient(self, field: Array) -> Array:
        """(cells, d), by central differences."""
        slopes = (field[self.edges[1]] - field[self.edges[0]]) / self.spacing[self.axes] / 2
        total = np.zeros(self.points.shape)
        for ends in self.edges:
            np.add.at(total, (ends, self.axes), slopes)
        return total

    def flooded(self, starts: Array) -> Array:
        """How high one must climb to reach each cell from the cells that a mask picks."""
        n, heights = len(self.energies), self.energies[self.edges].max(axis=0)
        first = np.flatnonzero(starts)
        ends = np.hstack([self.edges, [first, np.full(len(first), n)]])
        costs = np.append(heights + 2, np.ones(len(first)))
        graph = scipy.sparse.coo_matrix((costs, tuple(ends)), (n + 1, n + 1))
        tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
        parents = scipy.sparse.csgraph.breadth_first_order(tree, n, directed=False)[1]
        parents[n], levels = n, np.append(self.energies, 0.0)
        for _ in range(n.bit_length()):
            levels, parents = np.maximum(levels, levels[parents]), parents[parents]
        return levels[:n]


def whole_box(model: GLEModel) -> tuple[Array, Array]:
    """The corners of all y that a walker could reach."""
    return reach(stepping_form(model)[2], FAR_ABOVE * model.kt, model.kt)


class Network:
    """The basins of a passage: the source, the target, and the deep wells outside both."""

    def __init__(self, model: GLEModel, source: Region, target: Region) -> None:
        self.regions = source, target
        self._lay_out(model, *whole_box(model))
        cells = self.cells
        near = cells.points[self._kept]
        low = np.where(cells.periodic, cells.lower, near.min(axis=0) - 2 * cells.spacing)
        high = cells.lower + cells.spacing * cells.shape
        high = np.where(cells.periodic, high, near.max(axis=0) + 2 * cells.spacing)
        self._lay_out(model, low, high)
        self.bottoms = self._add_wells()
        """The energy of each further basin's lowest cell."""
        self.weights = np.where(self._kept, np.exp(-self.cells.energies), 0.0)
        self._conductances = self._conductances_of(model)
        self.committors = self._solved()
        """(basins, cells): the chance of reaching each basin before any other."""

    @property
    def n_basins(self) -> int:
        """Two or more."""
        return 2 + len(self.bottoms)

    def flux(self, first: Array, second: Array) -> Array:
        """Each cell's share of the overdamped flux between basins with these committors."""
        ends = self.cells.edges
        rise, other_rise = (q[ends[1]] - q[ends[0]] for q in (first, second))
        along = -self._conductances * rise * other_rise
        return np.bincount(ends.ravel(), np.tile(along.clip(0), 2), len(first)) / 2

    def basin_of(self, y: Array, kinetic: Array | float) -> Array:
        """Of walkers at (..., d) points. One that flies over a well has not stopped in it."""
        values = self._wrap(self.cells.coordinates.to_values(y))
        found = np.full(y.shape[:-1], NOWHERE)
        if self.bottoms:
            cell = self.cells.locate(y)
            own = self.basins[cell]
            bottom = np.array([0.0, 0.0, *self.bottoms])[own]
            cool = self.cells.energies[cell] + kinetic < bottom + CORE + y.shape[-1] / 2
            found = np.where((own > TARGET) & cool, own, NOWHERE)
        for k, region in enumerate(self.regions):
            found[region.contains(values)] = k
        return found

    def _lay_out(self, model: GLEModel, low: Array, high: Array) -> None:
        cells = self.cells = Cells(model, low, high, CELLS[model.n_cvs])
        self._wrap = model.potential.wrap
        masks = [region.contains(cells.values) for region in self.regions]
        if np.any(masks[0] & masks[1]):
            raise overlapping_regions()
        for role, region, mask in zip(("source", "target"), self.regions, masks):
            if not mask.any():
                raise no_data_in(role, region, model)
        self.basins = np.select(masks, [SOURCE, TARGET], NOWHERE)
        deepest = np.arange(len(masks[0])) == np.where(masks[0], cells.energies, np.inf).argmin()
        levels = cells.flooded(deepest)
        self.pass_height = float(levels[masks[1]].min())
        self._kept = levels < self.pass_height + OUT_OF_REACH

    def _add_wells(self) -> list[float]:
        cells, bottoms = self.cells, list[float]()
        while len(bottoms) + 2 < MOST_BASINS:
            depths = np.where(self._kept, cells.flooded(self.basins >= 0) - cells.energies, 0.0)
            if depths.max() < DEEP_WELL:
                break
            bottom = cells.energies[depths.argmax()]
            core = cells.flooded(np.arange(len(depths)) == depths.argmax()) < bottom + CORE
            self.basins[core] = 2 + len(bottoms)
            bottoms.append(float(bottom))
        return bottoms

    def _conductances_of(self, model: GLEModel) -> Array:
        cells, ends = self.cells, self.cells.edges
        slopes = cells.coordinates.slopes(cells.points)
        # The free flight across the box keeps a model with no friction finite.
        crawl = 1e-2 * np.max(np.sqrt(diagonal(model.gram_velocity)) / np.ptp(cells.values, axis=0))
        mobility = diagonal(np.linalg.inv(resistance(model, cells.values)(crawl))) / slopes**2
        along = model.kt * np.sqrt(mobility[ends[0], cells.axes] * mobility[ends[1], cells.axes])
        return along * np.sqrt(self.weights[ends].prod(axis=0)) / cells.spacing[cells.axes] ** 2

    def _solved(self) -> Array:
        n, ends = len(self.weights), self.cells.edges
        graph = scipy.sparse.coo_matrix((self._conductances, tuple(ends)), (n, n)).tocsr()
        graph = graph + graph.T
        totals = np.asarray(graph.sum(axis=1)).ravel()
        free = np.flatnonzero((self.basins == NOWHERE) & (totals > 0))
        committors = (self.basins == np.arange(self.n_basins)[:, None]).astype(float)
        if len(free):
            moves = scipy.sparse.diags(1 / totals[free]) @ graph[free]
            system = (scipy.sparse.identity(len(free)) - moves[:, free]).tocsc()
            solver = scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
            committors[:, free] = solver.solve(moves @ committors.T).T.clip(0, 1)
        return committors


def no_data_in(role: str, region: Region, model: GLEModel) -> ValueError:
    """The refusal of a region that the landscape does not cover."""
    if model.fit_report and model.fit_report.visits and (coverage := model.fit_report.coverage):
        ends = zip(model.names, coverage.lower, coverage.lower + coverage.lengths)
        spans = ", ".join(f"{name} from {low:.3g} to {high:.3g}" for name, low, high in ends)
        return ValueError(
            f"The {role} ({region.text}) lies beyond where the runs went or were stopped "
            f"({spans}). Move its edge to where they ended, or let them go further."
        )
    return ValueError(
        f"The {role} ({region.text}) lies where there is no data, or is too narrow to hold any. "
        f"Check its bounds, in the model's units {list(model.units)}; plot_landscape() shows what "
        "was sampled."
    )


def eliminated(fluxes: Array, populations: Array) -> tuple[float, Array]:
    """The mean time from the source to the target, and each basin's chance of the target.

    Basins are eliminated one by one, with no subtraction, so fluxes may differ by any factor.
    """
    fluxes, populations, exits = fluxes.copy(), populations.copy(), []
    for k in range(len(fluxes) - 1, TARGET, -1):
        total = max(fluxes[k, :k].sum(), 1e-300)
        exits.append(fluxes[k, :k] / total)
        populations[:k] += populations[k] * fluxes[:k, k] / total
        fluxes[:k, :k] += np.outer(fluxes[:k, k], exits[-1])
    chances = [0.0, 1.0]
    for row in reversed(exits):
        chances.append(float(row @ chances))
    flux = fluxes[SOURCE, TARGET]
    return float(populations[SOURCE] / flux) if flux > 0 else np.inf, np.array(chances)


def main_wells_of(model: GLEModel) -> tuple[RegionLike, RegionLike] | None:
    """The deepest sampled well, and the one that the highest barrier parts from it, as boxes."""
    cells = Cells(model, *whole_box(model), CELLS[model.n_cvs])
    coverage = None if model.fit_report is None else model.fit_report.coverage
    seen = cells.energies < np.inf if coverage is None else coverage.frames_at(cells.values) > 0
    deepest = np.where(seen, cells.energies, np.inf).argmin()
    depths = cells.flooded(np.arange(len(seen)) == deepest) - cells.energies
    other = np.where(seen, depths, 0.0).argmax()
    if depths[other] < CORE + 0.5:
        return None

    def box(bottom: np.intp) -> RegionLike:
        core = cells.flooded(np.arange(len(seen)) == bottom) < cells.energies[bottom] + CORE / 2
        offsets = periodic.shortest(cells.values[core] - cells.values[bottom], model.periods)
        ends = cells.values[bottom] + [offsets.min(axis=0), offsets.max(axis=0)]
        sides = zip(model.names, *ends.tolist())
        return {name: (low, high) for name, low, high in sides if low < high}

    return box(other), box(deepest)
