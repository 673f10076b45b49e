"""The density of samples, as a penalised-likelihood spline.

Smoothing a histogram widens the wells, and the kernel then has to make up the missing force. Here
ln p itself is a cubic spline, fitted to the samples without binning. Its penalty is on third
differences, so it costs a Gaussian nothing and keeps the data's mean and variance. The penalty's
weight is chosen by cross-validation between long blocks of the run, which allows for the
correlation of successive frames.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ...core import jackknife
from ...core.units import Array
from ...correlation.stationary import MAX_BLOCKS
from ...potentials import splines
from ...potentials.splines import Axis, contract

N_BLOCKS, N_FOLDS = 24, 3
PER_CELL = 4
"""Nodes of the midpoint rule, along each axis."""
CELLS = {1: 64, 2: 32, 3: 11}
OPEN_GAP = 0.35
"""An angle that avoids this share of the circle is better served by knots where it does go."""
FEWEST_CELLS = 6
"""Enough for two wells, as of a CV that takes two values."""


def axis_for(values: Array, period: float | None, most: int, finest: float) -> Axis:
    """Knots for values: `most` cells, or fewer if they would be narrower than `finest`."""

    def n_cells(length: float) -> int:
        return int(np.clip(length / finest, min(FEWEST_CELLS, most), most)) if finest else most

    low, high = values.min(), values.max()
    if period:
        # An angle that keeps to part of the circle gets its knots there, as if it were open.
        turns = np.sort(values % period)
        gaps = np.diff(turns, append=turns[0] + period)
        if gaps.max() < OPEN_GAP * period:
            return Axis(0.0, period / n_cells(period), n_cells(period), period)
        low = turns[(gaps.argmax() + 1) % len(turns)]
        high = low + period - gaps.max()
    margin = 0.06 * (high - low)
    length = high - low + 2 * margin
    return Axis(low - margin, length / n_cells(length), n_cells(length), None)


class Density:
    """ln p as a tensor-product spline. p is normalised by the midpoint rule."""

    def __init__(self, axes: list[Axis], per_cell: Sequence[int] = ()) -> None:
        self.axes, self.shape = axes, tuple(axis.size for axis in axes)
        self.nodes = nodes = [
            a.lower + (np.arange(a.n_cells * n) + 0.5) * a.spacing / n
            for a, n in zip(axes, per_cell or [PER_CELL] * len(axes))
        ]
        self._bases = [axis.basis(points) for axis, points in zip(axes, nodes)]
        self._pairs = [(b[:, :, None] * b[:, None]).reshape(len(b), -1).T for b in self._bases]
        self._penalty = splines.roughness(axes, 3)  # Only quadratics go free.

    def basis_sums(self, samples: Array) -> Array:
        """Each basis function, summed over the samples: all that the likelihood needs of them."""
        index, weight = splines.covering(self.axes, samples)
        return np.bincount(index.ravel(), weight.ravel(), np.prod(self.shape))

    def cross_validated(self, samples: Array) -> tuple[Array, Array]:
        """The coefficients, at the penalty that best predicts blocks left out, and their noise.

        That is one deviation for each of `MAX_BLOCKS` blocks, to first order.
        """
        pieces = np.zeros((math.lcm(N_BLOCKS, MAX_BLOCKS), np.prod(self.shape)))
        for k, block in enumerate(np.array_split(samples, len(pieces))):
            for part in np.array_split(block, 1 + len(block) // 20000):
                pieces[k] += self.basis_sums(part)
        folds = pieces.reshape(N_BLOCKS // N_FOLDS, N_FOLDS, -1, pieces.shape[1]).sum(axis=(0, 2))
        point, weight = self._best(folds, len(samples))
        means = jackknife.leave_one_out(pieces.reshape(MAX_BLOCKS, -1, len(point)).sum(axis=1))
        means /= means.sum(axis=1, keepdims=True)
        shifts = jackknife.deviations(means, jackknife.block_weights(np.ones(MAX_BLOCKS)))
        noise = scipy.linalg.cho_solve(self._curvature(self._density(point), weight), shifts.T).T
        return point.reshape(self.shape), noise.reshape(-1, *self.shape)

    def _best(self, folds: Array, n_samples: int) -> tuple[Array, float]:
        """The coefficients and the penalty's weight, from the basis sums of each fold."""
        total = folds.sum(axis=0)
        weight = max(1.0 / np.prod(self.shape), 100 / n_samples)
        fits = [self.fit(total, weight, None)] * N_FOLDS
        best = -np.inf, weight, fits[0]
        while weight > 1e-4 / n_samples:
            fits = [self.fit(total - fold, weight, start) for fold, start in zip(folds, fits)]
            score = sum(map(self._likelihood, folds, fits)) / n_samples
            if score > best[0]:
                best = score, weight, fits[0]
            elif weight < best[1] / 10:
                break
            weight /= 5
        # The best density is smoother than the best force: a light touch keeps barriers high.
        weight = best[1] / 3
        return self.fit(total, weight, best[2]), weight

    def _likelihood(self, sums: Array, point: Array) -> float:
        return float(sums @ point)

    def _density(self, point: Array) -> Array:
        return np.exp(np.minimum(contract(point.reshape(self.shape), self._bases), 50))

    def _curvature(self, p: Array, weight: float) -> Any:
        """The Cholesky factor of the loss's Hessian."""
        hessian = self._hessian(p, weight)
        return scipy.linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)

    def _hessian(self, p: Array, weight: float) -> Array:
        d, n = len(self.axes), math.prod(self.shape)
        hessian = contract(p, self._pairs).reshape(np.repeat(self.shape, 2))
        hessian = hessian.transpose(*range(0, 2 * d, 2), *range(1, 2 * d, 2))
        hessian = hessian.reshape(n, -1) + weight * self._penalty
        hessian.flat[:: n + 1] += 1e-13
        return hessian

    def fit(self, sums: Array, weight: float, start: Array | None) -> Array:
        """Newton's method. The Poisson form of the likelihood normalises p by itself."""
        means = sums / sums.sum()
        n_nodes = np.prod([len(basis) for basis in self._bases])
        point = np.full(len(means), -np.log(n_nodes)) if start is None else start

        def loss(c: Array) -> tuple[float, Array]:
            p = self._density(c)
            return p.sum() - means @ c + weight / 2 * c @ self._penalty @ c, p

        value, p = loss(point)
        for _ in range(100):
            gradient = contract(p, [b.T for b in self._bases]).ravel() - means
            gradient += weight * self._penalty @ point
            factor = self._curvature(p, weight)
            step = scipy.linalg.cho_solve(factor, gradient, check_finite=False)
            decrement = gradient @ step
            while (trial := loss(point - step))[0] > value + 1e-14:
                step /= 2
            point, (value, p) = point - step, trial
            if decrement < 1e-6:
                break
        return point
