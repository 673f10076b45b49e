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
    def _differences(self) -> Array:
        gaps = self._poles[:, None] - self._poles
        close = np.abs(gaps) <= 1e-6 * np.abs(self._poles) + 1e-12
        quotient = (self._values[:, :, None] - self._values[:, None]) / np.where(close, 1.0, gaps)
        return np.where(close, self._lags.slopes(self._poles, self._values)[:, None], quotient)

    def jacobian(self) -> Array:
        """The derivative of the curves by each parameter, of shape (times, d, d, parameters)."""
        embedding, d, n = self._embedding, self._embedding.d, len(self._poles)
        changes = embedding.derivatives()
        used: Array = np.asarray(changes.any(axis=0))
        # halves[m][t, i, b] = Σ_a left[i, a] V⁻¹[a, m] Φ[t, a, b]; only a few entries of 𝐌 vary.
        rows = np.flatnonzero(used.any(axis=1))
        front = (self._inverse.T[rows, None] * self._left).reshape(-1, n)
        halves = (front @ self._differences).reshape(-1, len(rows), d, n)
        back = np.conj(self._vectors[:, None] * self._right.T)
        out: Array = np.zeros((len(halves) * d, d, len(changes)))
        for k, m in enumerate(rows):
            columns, which = np.flatnonzero(used[m]), np.flatnonzero(changes[:, m].any(axis=1))
            # The real part of a product is a real product of twice the length.
            ends = np.tensordot(changes[which, m][:, columns], back[columns], axes=1)
            ends = np.ascontiguousarray(ends.transpose(1, 0, 2)).view(float).reshape(-1, 2 * n)
            part = np.ascontiguousarray(halves[:, k]).view(float).reshape(-1, 2 * n) @ ends.T
            out[:, :, which] += part.reshape(len(out), d, -1)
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
