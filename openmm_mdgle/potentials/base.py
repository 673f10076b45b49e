"""`Potential`: all that the rest of the package may ask of U(A)."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..biases.base import Bias, PotentialBias, chosen_names, periods_of, restraint
from ..core.linalg import diagonal, unit_diagonal
from ..core.periodic import Periods, period_array, whole_periods
from ..core.results import Result
from ..core.spelling import spelled
from ..core.units import Array, Quantity, to_array
from ..series import Series
from .forms import Mixture, Quadratic, Spline


class Potential(Result, ABC):
    """U(A) in kJ/mol. Points have the shape (..., d); for d = 1 the last axis may be left out.

    A new kind needs the four abstract members, and then runs on the "numpy" backend. With an
    `expression` it runs in OpenMM too, and with a `quadratic`, a `spline` or a `mixture` in numba.
    """

    periods: tuple[float | None, ...] = ()
    """A period or None for each CV. Empty leaves that to the model."""

    def __init_subclass__(cls) -> None:
        # What a parent says of its own energy is untrue of a child that has another.
        if "evaluate" in vars(cls):
            for name in ("quadratic", "spline", "mixture", "nodes", "expression", "profile", "tag"):
                if name not in vars(cls):
                    setattr(cls, name, inspect.getattr_static(Potential, name))

    @property
    @abstractmethod
    def n_cvs(self) -> int:
        """d."""

    @abstractmethod
    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """U, of shape (n,), and ∇U, at `points` that are an (n, d) array of floats."""

    @abstractmethod
    def sample(self, n: int, kt: float, rng: np.random.Generator) -> Array:
        """`n` points of shape (n, d) that `rng` draws from the equilibrium at `kt`, in kJ/mol."""

    @abstractmethod
    def curvatures(self, kt: float) -> Array:
        """Hessians (n, d, d) from all over the region that is visited at `kt`, in kJ/mol."""

    @property
    def quadratic(self) -> Quadratic | None:
        """The centre and the spring, if the force is linear."""
        return None

    @property
    def spline(self) -> Spline | None:
        """The table, if U is one. A `TabulatedPotential` makes that from any values."""
        return None

    @property
    def mixture(self) -> Mixture | None:
        """The Gaussians, if exp(−U/kT) is a sum of those."""
        return None

    @property
    def nodes(self) -> tuple[tuple[Array, ...], Array] | None:
        """The axes and the energies that define U, if it is a table."""
        return None

    def expression(self, variables: Sequence[str]) -> str | None:
        """U as an OpenMM expression, in which `variables` are the names of the CVs."""
        return None

    @property
    def is_flat(self) -> bool:
        """Whether there is no force anywhere."""
        return self.quadratic is not None and not self.quadratic.spring.any()

    def nearest_image(self, points: Array, periods: Periods) -> Array:
        """The `points`, with angles of these `periods` on the turn nearest a spring's centre."""
        if self.quadratic is None:
            return points
        return points - whole_periods(points - self.quadratic.center, periods)

    def bounds(self, highest: float) -> tuple[Array, Array]:
        """The corners of a box that holds all points up to `highest` above the minimum."""
        points = self.sample(2000, highest / 4, np.random.default_rng(0))
        return points.min(axis=0), points.max(axis=0)

    def representatives(self, kt: float) -> Array:
        """Points of equal weight whose averages are those of the equilibrium at `kt`."""
        low, high = reach(self, 20 * kt, kt)
        d, n = self.n_cvs, 2**13
        count = round(2 ** (min(6 + 5 * d, 18) / d))
        points = low + (np.indices([count] * d).reshape(d, -1).T + 0.5) / count * (high - low)
        energy = self.evaluate(points)[0]
        total = np.cumsum(np.exp((energy.min() - energy) / kt))
        return points[np.searchsorted(total, (np.arange(n) + 0.5) / n * total[-1])]

    def profile(self, shown: Sequence[int], highest: float) -> tuple[list[Array], Array]:
        """Ticks along the CVs `shown`, and U on their grid, for a plot up to `highest`."""
        d = self.n_cvs
        ticks = list(np.linspace(*self.bounds(highest), min(160, round(110_000 ** (1 / d)))).T)
        energy = self.energy(np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1))
        return [ticks[i] for i in shown], energy.min(axis=tuple(set(range(d)) - set(shown)))

    def wrap(self, points: Array) -> Array:
        """The `points`, with periodic CVs brought into the range on which U is defined."""
        return points

    def energy(self, points: Quantity) -> Array:
        """U in kJ/mol, at each of the `points`.

        Args:
            points: Of shape (..., d).

        Returns:
            An array of shape (...).
        """
        array = as_points(to_array(points, "points"), self.n_cvs)
        return self.evaluate(array.reshape(-1, self.n_cvs))[0].reshape(array.shape[:-1])

    def gradient(self, points: Quantity) -> Array:
        """∇U at each point, in the shape of `points`."""
        array = to_array(points, "points")
        flat = as_points(array, self.n_cvs).reshape(-1, self.n_cvs)
        return self.evaluate(flat)[1].reshape(array.shape)

    def as_bias(self, series: Series, cvs: Any) -> tuple[Bias, ...]:
        """For `Series.with_bias`: itself as the bias on these `cvs` of a `series`."""
        names = chosen_names(series, cvs, self.n_cvs)
        periods = periods_of(series, names)
        own, given = period_array(self.periods), period_array(periods)
        if self.periods and not np.allclose(own, given, rtol=1e-4):
            raise ValueError(
                f"The bias has the periods {list(self.periods)}, but its CVs {list(periods)}. "
                f"Declare the same {spelled('periods=')} for both."
            )
        if self.quadratic is not None:
            center, spring = self.quadratic
            if np.count_nonzero(spring) == np.count_nonzero(np.diag(spring)):
                rows = zip(names, center.tolist(), np.diag(spring).tolist())
                return tuple(restraint(series, n, center=c, spring=k) for n, c, k in rows if k)
        return (PotentialBias(self, cvs=names, periods=periods),)


def reach(potential: Potential, highest: float, kt: float) -> tuple[Array, Array]:
    """`Potential.bounds`, widened by the part of the equilibrium that lies in a table's walls."""
    low, high = potential.bounds(highest)
    if (spline := potential.spline) is None:
        return low, high
    beyond = np.where(spline.grid.periodic, 0, 4 * np.sqrt(kt / spline.walls.springs))
    return low - beyond[0], high + beyond[1]


def hessians_of(evaluate: Callable[[Array], tuple[Array, Array]], points: Array, h: Array) -> Array:
    """At (n, d) points, by central differences of the gradient with a step `h` for each CV."""
    rows = [evaluate(points + step)[1] - evaluate(points - step)[1] for step in np.diag(h)]
    return np.stack(rows, axis=1) / (2 * h)[:, None]


def held_cvs(potential: Potential) -> Array:
    """Which CVs the potential confines, each by itself."""
    if potential.quadratic is None:
        return np.ones(potential.n_cvs, dtype=bool)
    spring = unit_diagonal(potential.quadratic.spring)[0]
    return np.abs(diagonal(np.linalg.pinv(spring, 1e-12) @ spring) - 1) < 1e-6


def as_points(array: Array, d: int) -> Array:
    """Points of the shape (..., d). For d = 1 the last axis may have been left out."""
    if array.shape[-1:] == (d,):
        return array
    if d > 1:
        raise ValueError(f"points must have the shape (..., {d}), not {array.shape}.")
    return array[..., None]
