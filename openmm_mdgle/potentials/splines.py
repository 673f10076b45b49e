"""Tensor products of cubic B-splines on evenly spaced knots."""

from __future__ import annotations

import numpy as np

from ..units import Array

# Row p holds the factors of t**p in the four basis functions that cover a cell.
_POLYNOMIALS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def locate(position: Array, n_cells: int) -> tuple[Array, Array, Array]:
    """The cell of each position (in knot spacings), and its four weights and their slopes."""
    cell = np.clip(position.astype(int), 0, n_cells - 1)
    t = position - cell
    powers = np.stack([np.ones_like(t), t, t * t, t * t * t], axis=1)
    return cell, powers @ _POLYNOMIALS, powers[:, :3] @ (_POLYNOMIALS[1:] * [[1], [2], [3]])


def evaluate(coefficients: Array, position: Array) -> tuple[Array, Array]:
    """The value and gradient at (n, d) positions, counted in knot spacings from the first knot."""
    n, d = position.shape
    cells, weights, slopes = zip(*map(locate, position.T, np.array(coefficients.shape) - 3))
    patches = np.lib.stride_tricks.sliding_window_view(coefficients, (4,) * d)[cells]
    # Reduce one axis at a time. The first entry is the value, the others are derivatives.
    parts = [patches]
    for weight, slope in zip(weights, slopes):
        factors = [weight] * len(parts) + [slope]
        parts = [np.einsum("nk...,nk->n...", p, f) for p, f in zip([*parts, parts[0]], factors)]
    return parts[0].reshape(n), np.stack(parts[1:], axis=1)


def polynomials(coefficients: Array) -> Array:
    """For each cell, the factors of the powers of the position within it: (cells…, 4, …, 4)."""
    d = coefficients.ndim
    patches = np.lib.stride_tricks.sliding_window_view(coefficients, (4,) * d)
    for _ in range(d):
        patches = np.tensordot(patches, _POLYNOMIALS, axes=(d, 1))
    return patches
