"""Small matrix helpers. All act on the last two axes."""

from __future__ import annotations

import functools

import numpy as np
import scipy

from .units import Array


def transposed(matrix: Array) -> Array:
    """Mᵀ."""
    return np.swapaxes(matrix, -1, -2)


def symmetric_part(matrix: Array) -> Array:
    """(M + Mᵀ) / 2."""
    return (matrix + transposed(matrix)) / 2


def diagonal(matrix: Array) -> Array:
    """The diagonal elements."""
    return np.diagonal(matrix, axis1=-2, axis2=-1)


@functools.cache
def lower_triangle(d: int, offset: int = 0) -> tuple[Array, Array]:
    """`np.tril_indices`, which takes longer than the sums on a small matrix do."""
    rows, columns = np.tril_indices(d, offset)
    return rows, columns


def symmetric_power(matrix: Array, power: float) -> Array:
    """A power of a positive semi-definite matrix. Eigenvalues below zero are round-off."""
    values, vectors = np.linalg.eigh(symmetric_part(matrix))
    return (vectors * np.maximum(values, 0.0)[..., None, :] ** power) @ transposed(vectors)


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled to a unit diagonal, which removes the CVs' units, and the scales."""
    scale = np.sqrt(np.abs(diagonal(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    return matrix / (scale[..., :, None] * scale[..., None, :]), scale


def thin_root(matrix: Array) -> Array:
    """R of shape (d, rank) with R Rᵀ = M, for one positive semi-definite M."""
    scaled, scale = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    keep = values > 1e-12
    return scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def to_symmetric(matrix: Array, d: int, name: str, *, definite: bool = False) -> Array:
    """Check a d × d positive (semi-)definite matrix. A number or a vector means a diagonal."""
    if matrix.shape in ((), (d,)):
        matrix = matrix * np.eye(d)
    if matrix.shape != (d, d):
        raise ValueError(f"{name} must be a {d} × {d} matrix, not one of shape {matrix.shape}.")
    scaled, _ = unit_diagonal(matrix)
    if not np.all(np.abs(scaled - scaled.T) <= 1e-8):
        raise ValueError(f"{name} must be a symmetric matrix, but it is {matrix.tolist()}.")
    if np.linalg.eigvalsh(scaled)[0] < (1e-12 if definite else -1e-10):
        kind = "positive definite" if definite else "positive semi-definite"
        raise ValueError(f"{name} must be {kind}, but it is {matrix.tolist()}.")
    return symmetric_part(matrix)


def exact_step(drift: Array, source: Array, diffusion: Array, dt: float) -> tuple[Array, ...]:
    """T, R and Cov(noise) of z ← T z + R y + noise, for dz = (source·y − drift·z) dt + noise.

    The arguments are stacks of matrices. This is Van Loan's method, on a step that is halved
    until exp(+drift dt) is harmless, and then doubled back.
    """
    n, m = drift.shape[-1], source.shape[-1]
    halvings = int(np.ceil(np.log2(max(np.abs(drift).sum(axis=-1).max() * dt, 1.0))))
    generator = np.zeros((len(drift), 2 * n + m, 2 * n + m))
    generator[:, :n] = np.concatenate([-drift, diffusion, source], axis=2)
    generator[:, n : 2 * n, n : 2 * n] = transposed(drift)
    top = scipy.linalg.expm(generator * dt / 2**halvings)[:, :n]
    decay, response = top[..., :n], top[..., 2 * n :]
    covariance = top[..., n : 2 * n] @ transposed(decay)
    for _ in range(halvings):
        covariance = covariance + decay @ covariance @ transposed(decay)
        decay, response = decay @ decay, response + decay @ response
    return decay, response, covariance
