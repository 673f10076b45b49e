"""The Volterra equations for the memory. In equilibrium, on the whole block X = (δA, Ȧ):

    C_v(t) − C_v(0) = −∫₀ᵗ 𝒢(t − s) C(s) ds,      𝒢(t) = [K − ∫₀ᵗΓ_A, γ + ∫₀ᵗΓ_Ȧ]

By the midpoint rule this is a product of matrix power series, with 𝒢 on the half steps. It is
divided out with FFTs, in time n log n. Using the velocity block alone would let the noise in
⟨δA Ȧᵀ⟩ grow with the lag.
"""

from __future__ import annotations

import numpy as np
import scipy

from ...core.units import Array


def product(a: Array, b: Array, n: int) -> Array:
    """The first n terms of a product of series whose terms run along axis 0."""
    size = scipy.fft.next_fast_len(len(a) + len(b) - 1, real=True)
    spectrum = scipy.fft.rfft(a, size, axis=0) @ scipy.fft.rfft(b, size, axis=0)
    return scipy.fft.irfft(spectrum, size, axis=0)[:n]


def _inverse(series: Array) -> Array:
    """Newton's iteration, which doubles the number of known terms each time."""
    inverse = np.linalg.inv(series[:1])
    while (known := len(inverse)) < len(series):
        n = min(2 * known, len(series))
        excess = product(series[:n], inverse, n)[known:]
        inverse = np.concatenate([inverse, -product(inverse, excess, n - known)])
    return inverse


def solve(stack: Array, d: int, dt: float) -> Array:
    """𝒢 at the half steps from a stack of C, of shape (estimates, lags, c, c).

    The last d rows of C are the velocities'. The estimates after the first differ from it by
    little, so they are solved to first order.
    """
    n, c = stack.shape[1] - 1, stack.shape[-1]
    scale = np.sqrt(np.diagonal(stack[0, 0]))
    matrix = stack[0] / np.outer(scale, scale)
    inverse = _inverse((matrix[1:] + matrix[:-1]) / 2)
    memory = product(matrix[0, -d:] - matrix[1:, -d:], inverse, n)
    solutions = np.repeat(memory[None], len(stack), axis=0)

    size = scipy.fft.next_fast_len(3 * n, real=True)
    memory_spectrum, inverse_spectrum = (scipy.fft.rfft(x, size, axis=0) for x in (memory, inverse))
    together = max(2**21 // (size * c * c), 1)
    for first in range(1, len(stack), together):
        change = (stack[first : first + together] - stack[0]) / np.outer(scale, scale)
        change = change.transpose(1, 2, 0, 3)  # (lags, rows, estimates, columns)
        middle = scipy.fft.rfft((change[1:] + change[:-1]) / 2, size, axis=0)
        spectrum = scipy.fft.rfft(change[0, -d:] - change[1:, -d:], size, axis=0)
        spectrum -= (memory_spectrum @ middle.reshape(len(middle), c, -1)).reshape(spectrum.shape)
        spectrum = spectrum.reshape(len(middle), -1, c) @ inverse_spectrum
        shift = scipy.fft.irfft(spectrum, size, axis=0)[:n].reshape(n, d, -1, c)
        solutions[first : first + together] += shift.transpose(2, 0, 1, 3)
    return solutions * (scale[-d:, None] / scale / dt)


def onto_whole_steps(half_steps: Array, dt: float, axis: int) -> tuple[Array, Array]:
    """Values and slopes at 0, dt, 2 dt, … from samples at dt/2, 3 dt/2, … along an axis.

    There are as many as samples. The first is extrapolated, by a cubic where there are four.
    """
    samples = np.moveaxis(half_steps, axis, 0)
    order = min(len(samples), 4)
    fit = np.linalg.inv(np.vander(np.arange(order) + 0.5, increasing=True))
    start = np.tensordot(fit, samples[:order], axes=1)
    values = np.concatenate([start[:1], (samples[1:] + samples[:-1]) / 2])
    slopes = np.concatenate([start[1:2] if order > 1 else 0 * start, np.diff(samples, axis=0)])
    return np.moveaxis(values, 0, axis), np.moveaxis(slopes / dt, 0, axis)


def solve_two_time(band: Array, d: int, dt: float) -> tuple[Array, Array]:
    """𝒢(u, t) of a driven ensemble, from band[s, k] = C(s, s + k dt).

        C_v(s, t) − C_v(s, s) = ∫ₛᵗ 𝒢(u, t) C(s, u) du

    The midpoint rule makes this triangular, and it is solved backwards in s. Each s has its own
    ensemble, whose normalisation cancels. The first result is 𝒢(s + dt/2, s + dt + k dt).

    `band` may have more columns than rows: correlations with other quantities Y(s). The second
    result is then ⟨[Ȧ(s) + ∫ₛᵗ F(s, t′) dt′] Y(s)ᵀ⟩ at t = s + k dt, with F the orthogonal force.
    """
    n, n_lags, c, n_columns = band.shape
    width = n_lags - 1
    # Kept by t, with u running up to t − 1 and zeros after, so that each s needs one product.
    by_end = np.zeros((d, n + width, 2 * width + 1, c))
    steps = by_end.strides
    memory = np.zeros((n - 1, width, d, c))
    others = np.repeat(band[:, :1, -d:, c:], n_lags, axis=1)
    for s in range(n - 2, -1, -1):
        m = min(width, n - 1 - s)
        middle = (band[s, 1 : m + 1] + band[s, :m]) / 2
        later = np.lib.stride_tricks.as_strided(
            by_end[:, s + 1 :, width:],
            (d, m, (m - 1) * c),
            (steps[0], steps[1] - steps[2], steps[3]),
        )
        change = (band[s, 1 : m + 1, -d:] - band[s, :1, -d:]).swapaxes(0, 1) / dt
        change -= later @ middle[1:].reshape(-1, n_columns)
        row = change[..., :c] @ np.linalg.pinv(middle[0, :, :c], rcond=1e-10)
        lags = np.arange(m)
        by_end[:, s + 1 + lags, width - 1 - lags] = row
        memory[s, :m] = row.swapaxes(0, 1)
        others[s, 1 : m + 1] += dt * (change[..., c:] - row @ middle[0, :, c:]).swapaxes(0, 1)
    return _carried_on(memory), _carried_on(others)


def _carried_on(band: Array) -> Array:
    """Fill each row past the last frame with the shape of the row before, for interpolation."""
    n, width = band.shape[:2]
    for s in range(max(n - width + 1, 1), n):
        last = n - 1 - s
        band[s, last:] = band[s, last] + band[s - 1, last:] - band[s - 1, last]
    return band
