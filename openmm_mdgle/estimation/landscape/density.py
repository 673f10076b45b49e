"""The density of the CVs without any bias, as a spline of greatest penalised likelihood.

Smoothing a histogram widens the wells, and the kernel then has to make up the missing force. Here
ln p itself is a cubic spline, fitted to the samples without binning. Window k samples p exp(−βV_k),
normalised for itself, and a plain run is a window with V = 0. This is what MBAR and WHAM solve, and
it is convex. The penalty is on third differences, so it costs a Gaussian nothing. Its weight is
cross-validated between long blocks, which allows for the correlation of successive frames.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from ...core import periodic
from ...core.units import Array
from ...potentials import splines
from ...potentials.splines import Axis, contract
from ..priors import LIGHTER_PENALTY

N_FOLDS, FEWEST_RUNS_OF_BLOCKS = 3, 8
"""The blocks of each window go to the folds in turn, in at least so many unbroken runs."""
FEWEST_PER_CELL, MOST_PER_CELL = 4, 16
"""Nodes of the midpoint rule along each axis. Narrow windows need more."""
REACH = 2
"""In cells: how far from its samples one of several windows is taken to have had its chance."""
PENALTY_STEP = 5.0
"""From one weight of the penalty to the next. The search ends two steps past the best."""
STEP_SHARES = 0.5 ** np.arange(6)
STILL_GOOD = 0.3
"""A Hessian serves again while each step leaves no more than this share of the last one's gain."""
AT_ONCE = 20_000
"""Samples whose basis functions are held in memory."""


class Density:
    """The likelihood of each window's `samples`, whose `biases` give βV at (n, d) points.

    One of several windows is normalised only over where it has been: one that never left its well
    says nothing of how deep another is.
    """

    def __init__(
        self, axes: list[Axis], samples: Sequence[Array], biases: Sequence[Callable[[Array], Array]]
    ) -> None:
        self.axes, self.shape, self._samples = axes, tuple(axis.size for axis in axes), samples
        widths = [[periodic.spread(x, a.period) for x, a in zip(own.T, axes)] for own in samples]
        wanted = np.ceil([axis.spacing for axis in axes] / np.maximum(np.min(widths, 0), 1e-300))
        per_cell = np.clip(wanted, FEWEST_PER_CELL, MOST_PER_CELL).astype(int).tolist()
        nodes = [
            axis.lower + (np.arange(axis.n_cells * n) + 0.5) * axis.spacing / n
            for axis, n in zip(axes, per_cell)
        ]
        self._grid = tuple(map(len, nodes))
        self._bases = [axis.basis(points) for axis, points in zip(axes, nodes)]
        self._pairs = [(b[:, :, None] * b[:, None]).reshape(len(b), -1).T for b in self._bases]
        self._penalty = splines.roughness(axes, 3)
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        self.design = splines.design_matrix(axes, points)
        """Each basis function at each node."""
        self._where = [self._reached(x, per_cell) for x in samples]
        self._tilts = [-bias(points[where]) for bias, where in zip(biases, self._where)]

    def _reached(self, samples: Array, per_cell: Sequence[int]) -> Array:
        if len(self._samples) == 1:
            return np.arange(math.prod(self._grid))
        places = [
            np.floor((x - axis.lower) / axis.spacing * n).astype(int)
            for x, axis, n in zip(samples.T, self.axes, per_cell)
        ]
        visited = np.zeros(self._grid, bool)
        visited.flat[np.ravel_multi_index(places, self._grid, mode="wrap")] = True
        modes = ["wrap" if axis.period else "constant" for axis in self.axes]
        sizes = [2 * REACH * n + 1 for n in per_cell]
        return np.flatnonzero(scipy.ndimage.maximum_filter(visited, sizes, mode=modes))

    def block_sums(self, n_blocks: int) -> Array:
        """(windows, blocks, coefficients): each basis function, summed over the samples."""
        sums = np.zeros((len(self._samples), n_blocks, math.prod(self.shape)))
        for own, samples in zip(sums, self._samples):
            sizes = len(samples) // n_blocks + (np.arange(n_blocks) < len(samples) % n_blocks)
            offsets = np.repeat(np.arange(n_blocks) * own.shape[1], sizes)
            for start in range(0, len(samples), AT_ONCE):
                index, weight = splines.covering(self.axes, samples[start : start + AT_ONCE])
                index += offsets[start : start + AT_ONCE, None]
                own += np.bincount(index.ravel(), weight.ravel(), own.size).reshape(own.shape)
        return sums

    def cross_validated(self, sums: Array) -> tuple[Array, float]:
        """The coefficients, and the weight of the penalty that best predicts blocks left out."""
        n_windows, n_blocks, size = sums.shape
        n_runs = max(n_blocks // n_windows, FEWEST_RUNS_OF_BLOCKS)
        turns = (np.arange(n_blocks) * n_runs // n_blocks + np.arange(n_windows)[:, None]) % N_FOLDS
        folds = [np.einsum("wb,wbc->wc", turns == k, sums) for k in range(N_FOLDS)]
        total, n_samples = sums.sum(axis=1), sums.sum()
        weight = max(1 / size, 100 / n_samples)
        fits = [self._fit(total, weight, None)] * N_FOLDS
        best_score, best_weight, best_fit = -np.inf, weight, fits[0]
        while weight > max(1e-4 / n_samples, best_weight / PENALTY_STEP**2.5):
            fits = [self._fit(total - fold, weight, start) for fold, start in zip(folds, fits)]
            score = sum(self._likelihood(fold, fit)[0] for fold, fit in zip(folds, fits))
            if score > best_score:
                best_score, best_weight, best_fit = score, weight, fits[0]
            weight /= PENALTY_STEP
        weight = best_weight / LIGHTER_PENALTY
        return self._fit(total, weight, best_fit), weight

    def _likelihood(self, sums: Array, point: Array) -> tuple[float, Any]:
        """Its logarithm for (windows, coefficients) sums, and the `chances` that it rests on."""
        chances, norms = self.chances(point)
        return float(sums.sum(axis=0) @ point - sums.sum(axis=1) @ norms), chances

    def _fit(self, sums: Array, weight: float, start: Array | None) -> Array:
        """Newton's method. Far from the answer it errs, and its steps are damped."""
        sums, point = sums / sums.sum(), np.zeros(sums.shape[1]) if start is None else start
        shares, observed = sums.sum(axis=1), sums.sum(axis=0)

        def loss(c: Array) -> tuple[float, Any]:
            likelihood, chances = self._likelihood(sums, c)
            return float(weight / 2 * (c @ self._penalty @ c)) - likelihood, chances

        (value, chances), damping, factor, last = loss(point), 0.0, None, 0.0
        for _ in range(200):
            gradient = (
                (shares @ chances) @ self.design - observed + weight * (self._penalty @ point)
            )
            while True:
                is_fresh = factor is None
                factor = factor or self.curvature(chances, shares, weight, damping)
                step = scipy.linalg.cho_solve(factor, gradient, check_finite=False)
                if not is_fresh and gradient @ step > STILL_GOOD * last:
                    factor = None
                    continue
                # Halving a step is far cheaper than solving for a damped one.
                trials = (
                    (point - share * step, loss(point - share * step)) for share in STEP_SHARES
                )
                if better := next((x for x in trials if x[1][0] <= value + 1e-13), None):
                    break
                damping, factor = max(10 * damping, 1e-4) if is_fresh else damping, None
            point, (value, chances) = better
            if (last := gradient @ step) < (1e-6 if is_fresh else 1e-8) and not damping:
                break
            factor = None if damping else factor
            damping = damping / 10 if damping > 1e-7 else 0.0
        return point

    def chances(self, point: Array) -> tuple[Any, Array]:
        """Each window's distribution on the nodes, as sparse rows, and its log normaliser."""
        levels, rows, norms = contract(point.reshape(self.shape), self._bases).ravel(), [], []
        for where, tilt in zip(self._where, self._tilts):
            exponent = levels[where] + tilt
            weights = np.exp(exponent - exponent.max())
            rows.append(weights / weights.sum())
            norms.append(exponent.max() + np.log(weights.sum()))
        starts = np.cumsum([0, *map(len, rows)])
        parts = np.concatenate(rows), np.concatenate(self._where), starts
        return scipy.sparse.csr_matrix(parts, (len(rows), len(levels))), np.array(norms)

    def moments(self, chances: Any, shares: Array) -> tuple[Array, Array]:
        """Of the basis functions: their mean in each window, and their mean products in all."""
        d, n = len(self.axes), math.prod(self.shape)
        products = contract((shares @ chances).reshape(self._grid), self._pairs)
        products = products.reshape(np.repeat(self.shape, 2))
        products = products.transpose(*range(0, 2 * d, 2), *range(1, 2 * d, 2)).reshape(n, n)
        return (chances @ self.design).toarray(), products

    def curvature(self, chances: Any, shares: Array, weight: float, damping: float = 0.0) -> Any:
        """The Cholesky factor of the loss's Hessian."""
        means, hessian = self.moments(chances, shares)
        n = len(hessian)
        means *= np.sqrt(shares)[:, None]  # A matrix times itself takes half the work.
        hessian += weight * self._penalty - means.T @ means
        hessian += 1 / n**2  # The level of ln p is free, and this holds it.
        hessian.flat[:: n + 1] += (damping + 1e-9) / n
        return scipy.linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)
