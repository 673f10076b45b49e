"""Tensor products of cubic B-splines on evenly spaced knots."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..core.immutable import frozen
from ..core.units import Array

# Row p holds the factors of t**p in the four basis functions that cover a cell.
_POLYNOMIALS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
MOST_CELLS = 2**18
"""Above this, their polynomials would take over 32 MB."""


class Interpolant:
    """The value and gradient of a spline, for many points at once.

    Points run along the last axis of every array, which keeps NumPy's loops long.
    """

    def __init__(self, coefficients: Array) -> None:
        d = coefficients.ndim
        self.cells = tuple(n - 3 for n in coefficients.shape)
        # Each cell's own polynomial takes a third of the work. In 3-D it would swamp the memory.
        self._by_cell = d < 3 and coefficients.size < MOST_CELLS
        self._table = coefficients
        if self._by_cell:
            self._table = frozen(polynomials(coefficients).reshape(-1, 4**d).T.copy())

    def __call__(self, positions: Sequence[Array]) -> tuple[Array, Array]:
        """(n,) and (d, n), from the positions on each axis in knot spacings from its first knot."""
        cells = [np.clip(x.astype(np.intp), 0, n - 1) for x, n in zip(positions, self.cells)]
        d = len(cells)
        if self._by_cell:
            flat = cells[0] if d == 1 else cells[0] * self.cells[1] + cells[1]
            patches = self._table.take(flat, axis=1).reshape(*[4] * d, -1)
        else:
            stencils = np.lib.stride_tricks.sliding_window_view(self._table, (4,) * d)
            patches = np.ascontiguousarray(np.moveaxis(stencils[tuple(cells)], 0, -1))
        # Reduce one axis at a time. The first entry is the value, the others are derivatives.
        parts = [patches]
        for position, cell in zip(positions, cells):
            t = position - cell
            if not self._by_cell:
                parts = [np.tensordot(_POLYNOMIALS, part, axes=1) for part in parts]
            value, slope = _value_and_slope(parts[0], t)
            parts = [value, *(((p[3] * t + p[2]) * t + p[1]) * t + p[0] for p in parts[1:]), slope]
        return parts[0], np.array(parts[1:])


def _value_and_slope(factors: Array, t: Array) -> tuple[Array, Array]:
    """Of the cubics along the first axis, by Horner's rule."""
    top = factors[3] * t
    second = top + factors[2]
    first = second * t + factors[1]
    return first * t + factors[0], (top + second) * t + first


def polynomials(coefficients: Array) -> Array:
    """For each cell, the factors of the powers of the position within it: (cells…, 4, …, 4)."""
    d = coefficients.ndim
    patches = np.lib.stride_tricks.sliding_window_view(coefficients, (4,) * d)
    for _ in range(d):
        patches = np.tensordot(patches, _POLYNOMIALS, axes=(d, 1))
    return patches


class Axis(NamedTuple):
    """The knots along one CV. It has a period only if they go all the way round."""

    lower: float
    spacing: float
    n_cells: int
    period: float | None

    @property
    def size(self) -> int:
        return self.n_cells + (0 if self.period else 3)

    @property
    def length(self) -> float:
        return self.n_cells * self.spacing

    def locate(self, values: Array) -> tuple[Array, Array]:
        """The four basis functions that are not zero at each value, and their values."""
        position = (values - self.lower) / self.spacing
        position = position % self.n_cells if self.period else position
        cell = np.clip(position.astype(int), 0, self.n_cells - 1)
        t = position - cell
        powers = np.stack([np.ones_like(t), t, t * t, t * t * t], axis=1)
        return (cell[:, None] + np.arange(4)) % self.size, powers @ _POLYNOMIALS

    def basis(self, values: Array) -> Array:
        matrix = np.zeros((len(values), self.size))
        np.put_along_axis(matrix, *self.locate(values), axis=1)
        return matrix

    def continued_basis(self, values: Array) -> Array:
        """The basis, carried on in a straight line past the ends."""
        ends = np.clip(values, self.lower, self.lower + self.length)
        basis, shrink = self.basis(ends), 1e-6
        return basis + (basis - self.basis(ends - shrink * (values - ends))) / shrink

    def differences(self, order: int) -> Array:
        """DᵀD of the differences of that order."""
        identity = np.eye(self.size)
        closed = np.vstack([identity, identity[:order]]) if self.period else identity
        rows = np.diff(closed, order, axis=0)
        return rows.T @ rows


def contract(array: Array, matrices: Sequence[Array]) -> Array:
    """Apply one matrix to each axis."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, axes=(0, 1))
    return array


def covering(axes: Sequence[Axis], points: Array) -> tuple[Array, Array]:
    """The flat indices of the basis functions that cover (n, d) points, and their values."""
    index, weight = np.zeros((len(points), 1), dtype=int), np.ones((len(points), 1))
    for axis, values in zip(axes, points.T):
        where, factor = axis.locate(values)
        size = (len(points), 4 * index.shape[1])
        index = (index[:, :, None] * axis.size + where[:, None]).reshape(size)
        weight = (weight[:, :, None] * factor[:, None]).reshape(size)
    return index, weight


def design_matrix(axes: Sequence[Axis], points: Array) -> Any:
    """Each basis function at each point, as a sparse matrix."""
    index, weight = covering(axes, points)
    starts = np.arange(0, index.size + 1, index.shape[1])
    shape = (len(points), math.prod(axis.size for axis in axes))
    return scipy.sparse.csr_matrix((weight.ravel(), index.ravel(), starts), shape)


def derivatives(
    function: Callable[[Array], Any], points: Array, steps: Array
) -> tuple[list[Any], list[list[Any]]]:
    """The first and second, by central differences, of anything with a row for each point."""
    d, middle = len(steps), function(points)
    moves = np.diag(steps)
    ahead, behind = ([function(points + sign * move) for move in moves] for sign in (1, -1))
    bends = [ahead[i] + behind[i] - 2 * middle for i in range(d)]
    second = [[bend / step**2] * d for bend, step in zip(bends, steps)]
    for i, j in itertools.combinations(range(d), 2):
        both = function(points + moves[i] + moves[j]) + function(points - moves[i] - moves[j])
        mixed = (both - 2 * middle - bends[i] - bends[j]) / (2 * steps[i] * steps[j])
        second[i][j] = second[j][i] = mixed
    return [(ahead[i] - behind[i]) / (2 * steps[i]) for i in range(d)], second


def roughness(axes: Sequence[Axis], order: int) -> Array:
    """The quadratic form of all differences of that order, mixed ones too."""
    return sum(  # type: ignore[return-value]
        math.factorial(order)
        / np.prod(scipy.special.factorial(orders))
        * functools.reduce(np.kron, [a.differences(k) for a, k in zip(axes, orders)])
        for orders in np.ndindex((order + 1,) * len(axes))
        if sum(orders) == order
    )
