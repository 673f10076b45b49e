"""The terms of the driven equation from two-time correlations, and their errors.

The Volterra solve gives all of 𝒢, but its noise is that of the whole force on the CVs, however
weak the drive. The paper's closed forms for D, K, Γ_1 and Γ_A are averages of the drive's power
P, so their noise shrinks with the drive. With R(s, t) = Ȧ(s) + ∫ₛᵗ F(s, t′) dt′ they read

    𝒢_1(s, t) = β⟨P(s) R⟩,      𝒢_A(s, t) G_A = β⟨P(s) R δA(s)ᵀ⟩ − G_Ȧ

Each element of each term is the mix of the two estimates that has the least variance.
"""

from __future__ import annotations

import numpy as np

from ...core import jackknife
from ...core.linalg import diagonal
from ...core.units import Array
from ...correlation.lagged_sums import shifted
from ...correlation.two_time_correlations import TwoTimeCorrelations, centred
from ...models.driven import DrivenTerms, column_signs
from ...models.interpolation import interpolate
from ..kernel import volterra


class DrivenEquation:
    """One projection of one ensemble. Inside, all variables are in units of their spread."""

    def __init__(
        self, c: TwoTimeCorrelations, n_lags: int, *, weighted: bool, uncorrelated: bool
    ) -> None:
        self._c, self._uncorrelated, d = c, uncorrelated, c.n_cvs
        self._weighted = weighted
        sums = c.weighted if weighted and c.weighted is not None else c.plain[:, None]
        self._sums = sums[:, :, :, :n_lags]
        self._total = self._sums.sum(axis=0)
        spread = np.sqrt(diagonal(centred(c.plain[:, :, 0].sum(axis=0))).mean(axis=0))
        self.scale = np.append(1, spread)
        self.effective = np.full(len(c.times), c.plain[:, 0, 0, 0, 0].sum())
        shares = np.eye(1, len(c.times))[0]
        if weighted:
            # Every time has its shares on the equilibrium, by the number of replicas it is worth.
            self.effective = c.effective_samples
            shares = self.effective / self.effective.sum()
        moments = np.tensordot(shares, c.moments(weighted=weighted), axes=(0, 1))
        self._means = moments[:, 1 : d + 1, 0]
        self._grams = centred(moments) / np.outer(spread, spread)

    def solve(self) -> tuple[DrivenTerms, DrivenTerms, Array]:
        """The terms, their errors, and the plain Volterra solution 𝒢."""
        c, weights = self._c, self._c.block_weights
        plain, closed = map(np.array, zip(*(self._memory(k, 1) for k in range(len(self._means)))))
        # The midpoint rule is of second order, so doubling the step shows three times its error.
        doubled = [self._terms(memory[None], 2) for memory in self._memory(0, 2)]
        best, coarse = [], []
        for k, (first, second) in enumerate(zip(self._terms(plain, 1), self._terms(closed, 1))):
            share = self._share(first, second)
            best.append(first + share * (second - first))
            coarse.append(doubled[0][k] + share * (doubled[1][k] - doubled[0][k]))
        local, kernels = best
        n, n_lags = coarse[1].shape[1:3]

        def error(stack: Array, fine: Array, doubled: Array) -> tuple[Array, Array]:
            change = np.abs(doubled - (fine[: 2 * n : 2] + fine[1 : 2 * n : 2]) / 2) / 3
            rows = np.minimum(np.arange(len(fine)) // 2, n - 1)
            # With no drive some terms are exactly zero, and an error of zero would divide badly.
            return np.maximum(jackknife.standard_error(stack, weights), 1e-150), change[rows]

        local_error = np.hypot(*error(local, local[0], coarse[0][0]))
        statistical, bias = error(kernels, kernels[0, :, : 2 * n_lags : 2], coarse[1][0])
        nearest = np.minimum(np.arange(kernels.shape[2]) // 2, n_lags - 1)
        kernel_error = np.hypot(statistical, bias[:, nearest])
        mean_error = jackknife.standard_error(self._means, weights)
        terms = DrivenTerms(self._means[0] + c.origin, c.times, local[0], kernels[0])
        errors = DrivenTerms(mean_error, c.times, local_error, kernel_error)
        return terms, errors, self._unscaled(plain[0])

    def _share(self, first: Array, second: Array) -> Array:
        """How much of the second estimate gives each element the least variance."""
        noise = jackknife.deviations(first, self._c.block_weights)
        gap = jackknife.deviations(first - second, self._c.block_weights)
        axes = tuple(range(noise.ndim - 2))
        return np.clip(np.sum(noise * gap, axes) / np.maximum(np.sum(gap**2, axes), 1e-300), 0, 1)

    def _memory(self, k: int, every: int) -> tuple[Array, Array]:
        """𝒢 by both routes, with block k − 1 left out, from every `every`-th frame."""
        d, dt = self._c.n_cvs, self._c.dt * every
        sums = (self._total - self._sums[k - 1] if k else self._total)[:, ::every, ::every]
        sums = shifted(sums, np.append(-self._means[k], np.zeros(d)))
        sums /= np.outer(self.scale, self.scale) * np.maximum(sums[:1, :, :1, :1, :1], 1e-300)
        columns = np.concatenate([sums[0], *sums[1:, ..., :-d]], axis=-1)
        plain, powered = volterra.solve_two_time(columns, d, dt)
        closed, gram = plain.copy(), self._grams[k]
        if self._weighted:
            # In these units the derivative of δA is Ȧ times the ratio of their spreads.
            steady = gram[d:, d:] * self.scale[-d:] / self.scale[1:-d]
            powered[..., 1:] = (powered[..., 1:] - steady) @ np.linalg.inv(gram[:d, :d])
            closed[..., :-d] = _halfway(_halfway(powered).swapaxes(0, 1)).swapaxes(0, 1)
        if self._uncorrelated:
            return self._reduced(plain, gram, dt), self._reduced(closed, gram, dt)
        return plain, closed

    def _reduced(self, memory: Array, gram: Array, dt: float) -> Array:
        """The paper's uncorrelated form: diagonal Gram matrices, and no γ."""
        d = self._c.n_cvs
        position, velocity = gram[:d, :d], gram[d:, d:]
        friction = volterra.onto_whole_steps(memory[:, :4, :, -d:], dt, axis=1)[0][:, :1]
        # K G_A holds G_Ȧ, of which only the diagonal stays.
        crossed = velocity * (1 - np.eye(d)) * self.scale[-d:] / self.scale[1:-d]
        of_position = (memory[..., 1:-d] @ position + crossed) / np.diag(position)
        of_velocity = (memory[..., -d:] - friction) @ velocity / np.diag(velocity)
        return np.concatenate([memory[..., :1], of_position, of_velocity], axis=-1)

    def _terms(self, memory: Array, every: int) -> tuple[Array, Array]:
        """Stacks of [D, K, γ] and of [Γ_1, Γ_A, Γ_Ȧ]."""
        dt = self._c.dt * every
        values, slopes = volterra.onto_whole_steps(self._unscaled(memory), dt, axis=2)
        local_signs, kernel_signs = column_signs(self._c.n_cvs)
        if self._uncorrelated:
            local_signs[-self._c.n_cvs :] = 0
        return values[:, :, 0] * local_signs, slopes * kernel_signs

    def _unscaled(self, memory: Array) -> Array:
        return memory * self.scale[-self._c.n_cvs :, None] / self.scale


def _halfway(samples: Array) -> Array:
    grid = np.arange(len(samples), dtype=float)
    return interpolate(grid, samples, grid[1:] - 0.5, cubic=True)
