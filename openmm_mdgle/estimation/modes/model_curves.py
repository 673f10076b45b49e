"""Exact correlations of an embedding, and their derivatives, from one eigendecomposition.

With 𝐌 = V Λ V⁻¹, a function of 𝐌 has the derivative V [(V⁻¹ δ𝐌 V) ∘ Φ] V⁻¹, where Φ holds
the divided differences of the function between the eigenvalues.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.linalg import lower_triangle, transposed
from ...core.units import Array
from .parameters import Embedding, Mode

NEAR_ZERO = 0.05
"""Below this product of a time and an eigenvalue differences cancel, and a series is exact."""


class Lags(NamedTuple):
    """Where a model is evaluated: ∫∫⟨Ȧ Ȧᵀ⟩, half the MSD, at some times, then ⟨Ȧ Ȧᵀ⟩ at others."""

    displacement: Array
    velocity: Array

    def values(self, poles: Array) -> Array:
        """The function of each eigenvalue at each time."""
        t = self.displacement[:, None]
        small = np.abs(x := t * poles) < NEAR_ZERO
        safe, x = np.where(small, 1.0, x), x[small]
        value = (np.exp(safe) - 1 - safe) / safe**2
        value[small] = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))
        return np.concatenate([t**2 * value, np.exp(self.velocity[:, None] * poles)])

    def slopes(self, poles: Array, values: Array) -> Array:
        """The derivatives of those `values` by the eigenvalue."""
        t, n = self.displacement[:, None], len(self.displacement)
        small = np.abs(x := t * poles) < NEAR_ZERO
        safe, x = np.where(small, 1.0, x), x[small]
        slope = (1 + (safe - 2) * values[:n] / t**2) / safe
        slope[small] = 1 / 6 + x * (1 / 12 + x * (1 / 40 + x * (1 / 180 + x / 1008)))
        return np.concatenate([t**3 * slope, self.velocity[:, None] * values[n:]])


class ModelCurves:
    """The curves of one embedding, of shape (times, d, d)."""

    def __init__(self, embedding: Embedding, lags: Lags) -> None:
        self._embedding, self._lags = embedding, lags
        poles, vectors = np.linalg.eig(embedding.generator())
        self._poles = np.minimum(poles.real, 0) + 1j * poles.imag
        self._vectors = vectors.astype(complex)
        self._inverse = np.linalg.inv(vectors).astype(complex)
        u, root = embedding.velocities, embedding.velocity_root
        self._left, self._right = root @ self._vectors[u], self._inverse[:, u] @ root.T
        self._values = lags.values(self._poles)
        self.curves: Array = ((self._left * self._values[:, None]) @ self._right).real

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """1 / (λ_a − λ_b), which is zero for the pairs that are too close; and those pairs."""
        gaps = self._poles[:, None] - self._poles
        close = np.abs(gaps) <= 1e-6 * np.abs(self._poles) + 1e-12
        close |= close.T
        return np.where(close, 0.0, 1 / np.where(close, 1.0, gaps)), close

    @cached_property
    def _slopes(self) -> Array:
        return self._lags.slopes(self._poles, self._values)

    @cached_property
    def _differences(self) -> Array:
        """Φ, as (times, n, n)."""
        inverse, close = self._gaps
        quotient = (self._values[:, :, None] - self._values[:, None]) * inverse
        return np.where(close, self._slopes[:, None], quotient)

    def jacobian(self) -> Array:
        """The derivative of the curves by each parameter, of shape (times, d, d, parameters).

        Φ is linear in each eigenvalue's function and its slope, so their factors are summed first,
        for all times at once. Of two conjugate eigenvalues, one and the real part will do.
        """
        embedding, d, (inverse, close) = self._embedding, self._embedding.d, self._gaps
        own = self._poles.imag >= 0
        twice, changes = np.where(self._poles.imag > 0, 2, 1)[own], embedding.derivatives()
        # The rows and the columns of V⁻¹ δ𝐌 V that belong to those, both as (parameters, own, n).
        rows = _times_real(self._inverse[own], changes) @ self._vectors
        columns = _times_real(self._vectors.T[own], transposed(changes)) @ self._inverse.T
        left, right = self._left.T[own, :, None, None], self._right[own, None, :, None]
        onward, coinciding, backward = (
            np.moveaxis((part * weights[own]) @ end, 0, -1)
            for part, weights, end in [
                (rows, inverse, self._right),
                (rows, close, self._right),
                (columns, inverse, self._left.T),
            ]
        )
        factors = np.concatenate(
            [left * onward[:, None] + backward[:, :, None] * right, left * coinciding[:, None]]
        ).reshape(2 * len(twice), -1)
        functions = np.hstack([self._values[:, own] * twice, self._slopes[:, own] * twice])
        out = np.hstack([functions.real, -functions.imag]) @ np.vstack([factors.real, factors.imag])
        out = out.reshape(-1, d, d, len(changes))
        if embedding.fit_mass:
            inverse = np.linalg.inv(embedding.velocity_root)
            right, left = inverse @ self.curves, self.curves @ inverse.T
            for k, (i, j) in enumerate(zip(*lower_triangle(d))):
                out[:, i, :, k] += right[:, j]
                out[:, :, i, k] += left[:, :, j]
        return out

    def to_new_mode(self, mode: Mode) -> Array:
        """The change of the curves per unit c_m c_n of a weak new mode: (times, d, d, m, n)."""
        d, n = self._embedding.d, len(self._poles)
        poles, vectors = np.linalg.eig(-mode.block()[0])
        residues = vectors[0] * np.linalg.inv(vectors)[:, 0]
        # The mode's poles come in conjugate pairs, so one of each and the real part will do.
        pole = poles[0] * (1 + 1e-5)
        gaps = self._poles - pole
        to_pole = (self._values - self._lags.values(np.array([pole]))) / gaps
        second = (self._differences - to_pole[:, :, None]) / gaps
        front = (self._left[:, None] * transposed(self._right)).reshape(d * d, n)
        back = (self._left.T[:, :, None] * self._right[:, None]).reshape(n, d * d)
        change = -len(poles) * residues[0] * (front @ second @ back)
        return change.real.reshape(-1, d, d, d, d).transpose(0, 1, 4, 2, 3)


def _times_real(matrix: Array, stack: Array) -> Array:
    """A complex matrix times each of some real ones, at half the cost of a complex product."""
    return matrix.real @ stack + 1j * (matrix.imag @ stack)
