"""Sums over all pairs of frames a given lag apart, for one chunk of a series.

Each function takes `frames` of shape (replicas, n_old + new, c), of which the first d columns
are values. It counts the pairs whose *later* frame is new, and returns, for each lag,

- the sum of (1, X(t + lag)) (1, X(t))ᵀ, so that [0, 0] is the number of pairs, and
- the sum of ΔA ΔAᵀ, where ΔA = A(t + lag) − A(t), and beside it that of A(t) A(t)ᵀ.
"""

from __future__ import annotations

import numpy as np
import scipy

from ..core.linalg import transposed
from ..core.units import Array


def dense_sums(frames: Array, n_old: int, n_lags: int, d: int) -> tuple[Array, Array]:
    """Lags 0 to n_lags − 1, or as many as the frames reach, by block FFT."""
    n_replicas, n, c = frames.shape
    n_lags = min(n_lags, n)
    # Centring on the chunk keeps the digits of a CV that is far from zero, or drifts away.
    columns = np.moveaxis(frames, 2, 0).copy()
    center = columns.mean(axis=(1, 2))
    columns -= center[:, None, None]

    lags = np.arange(n_lags)
    not_later, not_earlier = np.maximum(lags, n_old), np.maximum(n_old - lags, 0)
    total = _moments(columns.reshape(c, -1, 1), d)[0]
    head = _running(_moments(columns[:, :, :n_lags], d))
    tail = _running(_moments(columns[:, :, ::-1][:, :, :n_lags], d))
    later = total - head[not_later]
    earlier = total - head[not_earlier] - tail[lags]

    sums = np.empty((n_lags, c + 1, c + 1))
    sums[:, 0, 0] = n_replicas * (n - not_later)
    sums[:, 1:, 0], sums[:, 0, 1:] = later[:, :c], earlier[:, :c]
    sums[:, 1:, 1:] = _products(columns, n_old, n_lags)
    cross = sums[:, 1 : d + 1, 1 : d + 1]
    displacements = (later + earlier)[:, c:].reshape(-1, d, d) - cross - transposed(cross)
    displacements[0] = 0
    squares = shifted_squares(earlier[:, c:].reshape(-1, d, d), sums, center)
    return shifted(sums, center), np.stack([displacements, squares], axis=1)


def _moments(columns: Array, d: int) -> Array:
    """Σ X and Σ A Aᵀ over the middle axis of (c, replicas, frames), side by side."""
    values = np.moveaxis(columns[:d], 2, 0)
    squares = values @ transposed(values)
    return np.concatenate([columns.sum(axis=1).T, squares.reshape(len(values), -1)], axis=1)


def _running(rows: Array) -> Array:
    return np.concatenate([np.zeros_like(rows[:1]), np.cumsum(rows, axis=0)])


def _products(columns: Array, n_old: int, n_lags: int) -> Array:
    """Σ X(t + lag) X(t)ᵀ, from cross-spectra that are summed before the one inverse FFT."""
    c, n_replicas, n = columns.shape
    size = scipy.fft.next_fast_len(n_lags, real=True)
    n_blocks = -(-(n - n_old) // size)
    # Filled in place: at this size, copies cost as much as the transform.
    blocks, whole = np.zeros((c, n_replicas, n_blocks + 1, 2 * size)), (n - n_old) // size
    end = n_old + whole * size
    blocks[:, :, 0, size - n_old : size] = columns[:, :, :n_old]
    blocks[:, :, 1 : whole + 1, :size] = columns[:, :, n_old:end].reshape(
        c, n_replicas, whole, size
    )
    blocks[:, :, -1, : n - end] = columns[:, :, end:]
    spectra = scipy.fft.rfft(blocks)
    del blocks
    # A block pairs with itself and with the one before, which lies half a transform away.
    earlier = spectra[:, :, :-1] * (1.0 - 2.0 * (np.arange(size + 1) % 2))
    earlier += spectra[:, :, 1:]
    np.conjugate(earlier, out=earlier)
    later = spectra[:, :, 1:].reshape(c, -1, size + 1).transpose(2, 0, 1)
    cross = later @ earlier.reshape(c, -1, size + 1).transpose(2, 1, 0)
    return scipy.fft.irfft(cross, 2 * size, axis=0)[:n_lags]


def sparse_sums(frames: Array, n_old: int, lags: Array, d: int) -> tuple[Array, Array]:
    """A few lags, summed directly."""
    n_replicas, n, c = frames.shape
    # Frames before the start are rows of zeros, which add nothing to any sum.
    padded = np.zeros((n + 1, n_replicas, c + 1))
    padded[1:, :, 0], padded[1:, :, 1:] = 1.0, frames.transpose(1, 0, 2)
    later = padded[n_old + 1 :].reshape(-1, c + 1)
    rows = np.maximum(np.arange(n_old + 1, n + 1) - lags[:, None], 0)
    earlier = padded.take(rows, axis=0).reshape(len(lags), -1, c + 1)
    starts = earlier[:, :, 1 : d + 1]
    steps = (later[:, 1 : d + 1] - starts) * earlier[:, :, :1]
    return later.T @ earlier, np.stack([transposed(x) @ x for x in (steps, starts)], axis=1)


def shifted(sums: Array, offset: Array) -> Array:
    """The sums that X + offset would have given."""
    c = sums.shape[-1]
    move = np.eye(c)
    move[1:, 0] = offset
    if c < 10:  # One large product is far faster than many tiny ones.
        both = (move[:, None, :, None] * move[None, :, None, :]).reshape(c * c, -1)
        return (sums.reshape(-1, c * c) @ both.T).reshape(sums.shape)
    return move @ sums @ move.T


def shifted_squares(squares: Array, sums: Array, offset: Array) -> Array:
    """The sum of A(t) A(t)ᵀ that X + offset would have given."""
    d = squares.shape[-1]
    mixed = (sums[..., :1, 1 : d + 1] + sums[..., :1, :1] * offset[:d] / 2) * offset[:d, None]
    return squares + mixed + transposed(mixed)
