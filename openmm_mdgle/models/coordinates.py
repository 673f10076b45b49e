"""The coordinates y in which a model's own masses are constant, and in which engines step.

For each CV, dy = dA / σ(A), with σ the factor that the CV's own position puts on its speed. The
landscape in y is U − kT ln σ, and a force f on A is f σ on y.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy

from ..core.periodic import Periods
from ..core.units import Array
from ..potentials.base import Potential
from ..potentials.forms import Walls
from ..potentials.tabulated import walled_table
from .variation import Profile, Variation

PROFILE_CELLS = 2048
"""Along each CV's profiles. Features narrower than a few cells are smoothed over."""
FAR_ABOVE = 60.0
"""In kT: how high a potential that is no table is tabulated."""
POINTS = {1: 1024, 2: 128, 3: 48}
"""The fewest points along each axis of a landscape in y that has to be sampled afresh."""


class Axis:
    """A(y) of one CV and the factors along it, on even cells of y. Beyond them, nothing varies."""

    def __init__(self, profiles: Sequence[Profile], period: float | None) -> None:
        cv, self.period = profiles[0].cv, period

        def logarithms(values: Array) -> Array:
            return np.sum([profile.at(values, period) for profile in profiles], axis=0)

        knots = np.unique(np.concatenate([profile.positions for profile in profiles]))
        if period:
            knots = np.unique(np.append(knots[0] + (knots - knots[0]) % period, knots[0] + period))
        self.stretched = any(profile.speeds[:, cv].any() for profile in profiles)
        """Whether y differs from A."""
        self.lower = float(knots[0])
        self.values = np.linspace(knots[0], knots[-1], PROFILE_CELLS + 1)
        """A at the cells' edges."""
        self.length = float(np.ptp(knots))
        if self.stretched:
            places = np.linspace(0, len(knots) - 1, 4 * PROFILE_CELLS)
            fine = np.interp(places, range(len(knots)), knots)
            slowness = np.exp(-logarithms(fine)[:, cv])
            y = scipy.interpolate.CubicSpline(fine, slowness).antiderivative()(fine)
            self.length = float(y[-1])
            inverse = scipy.interpolate.CubicHermiteSpline(y, fine, 1 / slowness)
            self.values = inverse(np.linspace(0, self.length, PROFILE_CELLS + 1))
        self.factors = np.exp(logarithms(self.values))
        """(cells + 1, d + groups), at the edges. The CV's own speed is the slope of A(y)."""
        self.slopes = self.factors[:, cv].copy()
        self.factors[:, cv] = 1.0

    @property
    def edges(self) -> Array:
        """Of the cells, in y."""
        return self.lower + np.linspace(0, self.length, PROFILE_CELLS + 1)

    @cached_property
    def curve(self) -> scipy.interpolate.PPoly:
        """A(y) within the cells, as cubics."""
        return scipy.interpolate.CubicHermiteSpline(self.edges, self.values, self.slopes)

    def inside(self, y: Array) -> Array:
        """The place within the cells that stands for y."""
        if self.period:
            return self.lower + (y - self.lower) % self.length
        return np.clip(y, self.lower, self.lower + self.length)

    def speed(self, y: Array) -> Array:
        """σ = dA/dy."""
        return self.curve(self.inside(y), 1)

    def to_value(self, y: Array) -> Array:
        """A(y). Whole turns of an angle are kept."""
        inside = self.inside(y)
        slope = self.period / self.length if self.period else self.curve(inside, 1)
        return self.curve(inside) + slope * (y - inside)

    def to_coordinate(self, values: Array) -> Array:
        """y(A), with a step of Newton's method, so that it undoes `to_value` to round-off."""
        turns = np.floor((values - self.lower) / self.period) if self.period else 0.0
        y = np.interp(values - turns * (self.period or 0.0), self.values, self.edges)
        y = y + turns * self.length
        return y + (values - self.to_value(y)) / self.speed(y)

    def factors_at(self, y: Array) -> Array:
        """`factors`, linear within each cell."""
        position = (self.inside(y) - self.lower) * (PROFILE_CELLS / self.length)
        cell = np.clip(np.nan_to_num(position), 0, PROFILE_CELLS - 1).astype(int)
        low, high = self.factors[cell], self.factors[cell + 1]
        return low + (position - cell)[..., None] * (high - low)


class Coordinates:
    """y of all CVs. Points are (..., d). For a constant model y is A, and all factors are 1."""

    def __init__(self, variation: Variation, periods: Periods) -> None:
        self._n_groups, self._periods = len(variation.frictions), periods
        by_cv = [[p for p in variation.profiles if p.cv == i] for i in range(len(periods))]
        self.axes = {i: Axis(own, periods[i]) for i, own in enumerate(by_cv) if own}
        self.stretched = {i: axis for i, axis in self.axes.items() if axis.stretched}
        self.crossed = any(np.any(a.factors[:, : len(periods)] != 1) for a in self.axes.values())
        """Whether the speed of some CV depends on another."""

    def to_values(self, y: Array) -> Array:
        """A."""
        return self._each(y, y, Axis.to_value)

    def to_coordinates(self, values: Array) -> Array:
        """y."""
        return self._each(values, values, Axis.to_coordinate)

    def slopes(self, y: Array) -> Array:
        """σ = dA/dy."""
        return self._each(np.ones_like(y), y, Axis.speed)

    def factors(self, y: Array) -> tuple[Array, Array]:
        """The factors on dy/dt, which come from the other CVs, and those on the couplings."""
        d = y.shape[-1]
        product = np.ones((*y.shape[:-1], d + self._n_groups))
        for i, axis in self.axes.items():
            product *= axis.factors_at(y[..., i])
        return product[..., :d], product[..., d:]

    def speeds(self, y: Array) -> Array:
        """S, with Ȧ = S L u."""
        return self.slopes(y) * self.factors(y)[0] if self.crossed else self.slopes(y)

    def landscape(self, potential: Potential, kt: float) -> Potential:
        """U − kT ln σ as a function of y. If y is not A, that is a table."""
        if not self.stretched:
            return potential
        d, spline = potential.n_cvs, potential.spline
        periods = list(potential.periods or [None] * d)
        low, high = (corner.copy() for corner in potential.bounds(FAR_ABOVE * kt))
        for i, period in enumerate(periods):
            if period:
                high[i] = low[i] + period
            elif spline is None and i in self.axes:
                reach = self.axes[i].values[[0, -1]]
                low[i], high[i] = min(low[i], reach[0]), max(high[i], reach[1])
        ends = self.to_coordinates(np.array([low, high]))
        lengths = [length if p else None for length, p in zip(ends[1] - ends[0], periods)]
        nodes = potential.nodes
        axes = [self._nodes(i, ends[:, i], lengths[i], nodes and nodes[0][i], d) for i in range(d)]
        y = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        if nodes is not None and y.shape[:-1] == nodes[1].shape:
            energies = nodes[1]
        else:
            energies = potential.energy(self.to_values(y))
        walls = None
        if spline is not None:
            at_ends = self.slopes(ends)
            walls = Walls(spline.walls.slopes * at_ends, spline.walls.springs * at_ends**2)
        energies = energies - kt * np.log(self.slopes(y)).sum(axis=-1)
        return walled_table(axes, energies, lengths, walls)

    def _nodes(self, i: int, ends: Array, length: float | None, own: Array | None, d: int) -> Array:
        """Even points in y. A table's own serve where they are even already, as a fit's are."""
        if own is not None:
            y = self.stretched[i].to_coordinate(own) if i in self.stretched else own
            even = np.linspace(ends[0], ends[1], len(own), endpoint=not length)
            if np.abs(y - even).max() < 0.01 * (even[1] - even[0]):
                return even
        count = max(POINTS[d], 0 if own is None else 2 * len(own))
        return np.linspace(ends[0], ends[1], count, endpoint=not length)

    def _each(
        self, default: Array, given: Array, function: Callable[[Axis, Array], Array]
    ) -> Array:
        if not self.stretched:
            return default
        out = np.array(default, dtype=float)
        for i, axis in self.stretched.items():
            out[..., i] = function(axis, given[..., i])
        return out
