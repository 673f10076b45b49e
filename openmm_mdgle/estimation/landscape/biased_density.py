"""The unbiased density of biased windows, by the likelihood of all of them at once.

Window k samples p exp(−βV_k), normalised for itself. With a spline for ln p this is what MBAR and
WHAM solve, and it is convex. Each window is normalised only over where it has been: one that never
left its well says nothing of how deep another is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...core import jackknife, periodic
from ...core.units import Array
from ...potentials import splines
from ...potentials.splines import Axis, contract
from .density import N_FOLDS, PER_CELL, Density

BLOCKS, LONG_BLOCKS = 12, 4
"""Of each window. The long ones show correlations that outlast the others."""

REACH = 2
"""In cells of the spline: how far from its samples a window is taken to have had its chance."""

MOST_PER_CELL = 16

CHANCE = 1.5
"""Neighbours that disagree by up to this factor on their expected variance do so by chance."""


class Solved(NamedTuple):
    """The coefficients of ln p, and their noise."""

    coefficients: Array
    deviations: Array
    """(N_PLAUSIBLE, …): their squares add up to the variance."""
    loadings: Array
    """(windows, blocks, N_PLAUSIBLE): each block's own deviation, as a mix of those."""
    widening: float
    """The factor that the errors got because neighbouring windows disagree."""


class BiasedDensity(Density):
    """`samples` are each window's, and `biases` give its βV at (..., d) points."""

    def __init__(
        self, axes: list[Axis], samples: Sequence[Array], biases: Sequence[Callable[[Array], Array]]
    ) -> None:
        narrowest = np.min([_widths(x, axes) for x in samples], axis=0)
        wanted = np.ceil([axis.spacing for axis in axes] / np.maximum(narrowest, 1e-300))
        per_cell = np.clip(wanted, PER_CELL, MOST_PER_CELL).astype(int).tolist()
        super().__init__(axes, per_cell)
        points = np.stack(np.meshgrid(*self.nodes, indexing="ij"), axis=-1)
        self._grid, self._samples = points.shape[:-1], samples
        self._sizes = np.array([len(x) for x in samples], dtype=float)
        self._shares = self._sizes / self._sizes.sum()
        self._where = [np.flatnonzero(self._reached(x, per_cell)) for x in samples]
        flat = points.reshape(-1, len(axes))
        self._tilts = [-bias(flat[where]) for bias, where in zip(biases, self._where)]
        self._design = splines.design_matrix(axes, flat)
        self._starts = np.cumsum([0, *map(len, self._where)])

    def solve(self, biased: Sequence[int]) -> Solved:
        """At the cross-validated penalty. The CVs `biased` are those whose forces matter."""
        sums = np.array(
            [[self.basis_sums(block) for block in np.array_split(x, BLOCKS)] for x in self._samples]
        )
        # Pairs of blocks go to the folds in turn, and each window starts with another fold.
        turns = (np.arange(BLOCKS) // 2 + np.arange(len(sums))[:, None]) % N_FOLDS
        folds = np.array([sums[turns == k].sum(axis=0) for k in range(N_FOLDS)])
        point, weight = self._best(folds, int(self._sizes.sum()))
        chances, _ = self._chances(point)
        fitted, factor = self._means(chances), self._factor(chances, weight)
        observed = sums / sums.sum(axis=2, keepdims=True)
        own = (observed - observed.mean(axis=1, keepdims=True)) / np.sqrt(BLOCKS * (BLOCKS - 1))
        readers = self._readers(fitted, biased)
        own *= _slow_factors(own @ readers)[:, None, None]
        pulls = (own * self._shares[:, None, None]).reshape(-1, len(point))
        noise = scipy.linalg.cho_solve(factor, pulls.T).T
        misses = np.einsum("kc,kca->ka", observed.mean(axis=1) - fitted, readers)
        widening = self._widening(misses, own @ readers, noise, chances, readers)
        deviations, loadings = _condensed(noise * widening, self._metric(chances))
        return Solved(
            coefficients=point.reshape(self.shape),
            deviations=deviations.reshape(-1, *self.shape),
            loadings=loadings.reshape(len(sums), BLOCKS, -1),
            widening=widening,
        )

    def fit(self, sums: Array, weight: float, start: Array | None) -> Array:
        means, point = sums / sums.sum(), np.zeros(len(sums)) if start is None else start

        def loss(c: Array) -> tuple[float, Any]:
            chances, norms = self._chances(c)
            return self._shares @ norms - means @ c + weight / 2 * c @ self._penalty @ c, chances

        (value, chances), damping = loss(point), 0.0 if start is not None else 1e-2
        for _ in range(200):
            gradient = self._shares @ self._means(chances) - means + weight * self._penalty @ point
            # Far from the answer, the windows lie elsewhere than their frames, and Newton errs.
            while True:
                step = scipy.linalg.cho_solve(self._factor(chances, weight, damping), gradient)
                if (trial := loss(point - step))[0] <= value + 1e-13:
                    break
                damping = max(10 * damping, 1e-7)
            point, (value, chances) = point - step, trial
            if gradient @ step < 1e-6 and not damping:
                break
            damping = damping / 10 if damping > 1e-7 else 0.0
        return point

    def _likelihood(self, sums: Array, point: Array) -> float:
        return sums @ point - sums.sum() * self._shares @ self._chances(point)[1]

    def _reached(self, samples: Array, per_cell: Sequence[int]) -> Array:
        places = [
            np.floor((x - a.lower) / a.spacing * n).astype(int)
            for x, a, n in zip(samples.T, self.axes, per_cell)
        ]
        visited = np.zeros(self._grid, bool)
        visited.flat[np.ravel_multi_index(places, self._grid, mode="wrap")] = True
        modes = ["wrap" if axis.period else "constant" for axis in self.axes]
        return scipy.ndimage.maximum_filter(
            visited, [2 * REACH * n + 1 for n in per_cell], mode=modes
        )

    def _chances(self, point: Array) -> tuple[Any, Array]:
        """Each window's distribution on the nodes, as sparse rows, and its log normaliser."""
        levels, rows, norms = contract(point.reshape(self.shape), self._bases).ravel(), [], []
        for where, tilt in zip(self._where, self._tilts):
            exponent = levels[where] + tilt
            weights = np.exp(exponent - exponent.max())
            rows.append(weights / weights.sum())
            norms.append(exponent.max() + np.log(weights.sum()))
        parts = np.concatenate(rows), np.concatenate(self._where), self._starts
        return scipy.sparse.csr_matrix(parts, (len(rows), len(levels))), np.array(norms)

    def _means(self, chances: Any) -> Array:
        """(windows, coefficients): the mean of each basis function."""
        return (chances @ self._design).toarray()

    def _metric(self, chances: Any) -> Array:
        """The covariance of the basis functions over all windows together."""
        mean = self._shares @ self._means(chances)
        return self._hessian((self._shares @ chances).reshape(self._grid), 0) - np.outer(mean, mean)

    def _factor(self, chances: Any, weight: float, damping: float = 0.0) -> Any:
        hessian = self._hessian((self._shares @ chances).reshape(self._grid), weight)
        means, n = self._means(chances), len(hessian)
        hessian -= means.T * self._shares @ means
        hessian += 1 / n**2  # The level of ln p is free, and this holds it.
        hessian.flat[:: n + 1] += (damping + 1e-9) / n
        return scipy.linalg.cho_factor(hessian, overwrite_a=True, check_finite=False)

    def _readers(self, fitted: Array, biased: Sequence[int]) -> Array:
        """(windows, coefficients, CVs): from a change of basis means to that of the CVs' means."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        columns = []
        for i in biased:
            turn = self.shape[i] / (2 * np.pi)
            if self.axes[i].period:
                middles = np.angle(fitted @ np.exp(1j * places[i] / turn))
                offsets = turn * np.sin(places[i] / turn - middles[:, None])
            else:
                offsets = places[i] - (fitted @ places[i])[:, None]
            columns.append(offsets / np.sqrt(np.sum(fitted * offsets**2, axis=1, keepdims=True)))
        return np.stack(columns, axis=2)

    def _widening(
        self, misses: Array, own: Array, noise: Array, chances: Any, readers: Array
    ) -> float:
        """A window that keeps to one hidden state looks settled, but contradicts its neighbours."""
        if len(misses) < 4:
            return 1.0
        expected = np.zeros(misses.shape)
        for k, (where, reader) in enumerate(zip(self._where, readers)):
            design, chance = self._design[where], chances[k].data[:, None]
            read = design @ reader
            response = design.T @ (chance * (read - np.sum(chance * read, axis=0)))
            left = -(noise @ response).reshape(own.shape)
            left[k] += own[k]
            expected[k] = np.sum(left**2, axis=(0, 1))
        # A window with no neighbour fits itself, and can contradict nothing.
        telling = expected > 0.05 * np.sum(own**2, axis=1)
        if telling.sum() < 4:
            return 1.0
        return float(np.sqrt(max(np.mean(misses[telling] ** 2 / expected[telling]) / CHANCE, 1.0)))


def _widths(samples: Array, axes: Sequence[Axis]) -> list[float]:
    return [periodic.spread(x, axis.period) for x, axis in zip(samples.T, axes)]


def _slow_factors(shifts: Array) -> Array:
    """For each window, by how much its long blocks scatter more than its short ones foretell."""
    long = shifts.reshape(len(shifts), LONG_BLOCKS, -1, shifts.shape[2]).sum(axis=2)
    ratio = np.sum(long**2, axis=(1, 2)) / np.maximum(np.sum(shifts**2, axis=(1, 2)), 1e-300)
    return np.sqrt(np.maximum(ratio * LONG_BLOCKS / (LONG_BLOCKS - 1) * (1 - 1 / BLOCKS), 1.0))


def _condensed(noise: Array, metric: Array) -> tuple[Array, Array]:
    """N_PLAUSIBLE deviations with the covariance of many, and each of those as a mix of them.

    The largest principal components stay apart. The small ones are added onto them.
    """
    count = jackknife.N_PLAUSIBLE
    padded, n = np.pad(noise, [(0, -len(noise) % count), (0, 0)]), len(noise)
    rotation = np.linalg.eigh(padded @ metric @ padded.T)[1][:, ::-1]
    return (rotation.T @ padded).reshape(-1, count, padded.shape[1]).sum(axis=0), rotation[
        :n, :count
    ]
