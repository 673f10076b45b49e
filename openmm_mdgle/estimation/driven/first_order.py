"""The paper's terms to first order in H1 = λ(t) B, as averages over an undriven run.

With the equilibrium orthogonal force F and R(t) = Ȧ(0) + ∫₀ᵗ F = Ȧ(t) + ∫₀ᵗ 𝒢(t − s) X(s) ds,

    D + ∫Γ_1 = β λ(s) ⟨R(t − s) Ḃ(0)⟩,      (−K + ∫Γ_A) G_A = β λ(s) ⟨R(t − s) Ḃ(0) δA(0)ᵀ⟩ − G_Ȧ
"""

from __future__ import annotations

import numpy as np

from ...core import jackknife
from ...core.units import Array
from ...diagnostics.confinement import inverse_gram
from ...models.driven import column_signs
from ...models.response import FirstOrderTerms
from ..kernel import volterra


def first_order_terms(
    own: Array, mixed: Array, directions: Array, dt: float, weights: Array
) -> FirstOrderTerms:
    """From stacks of ⟨X(t) X(0)ᵀ⟩ and of β⟨X(t) Y(0)ᵀ⟩, with X = (δA, Ȧ) and Y = Ḃ (1, δA).

    Only the confined `directions` of δA enter the projection.
    """
    memory, local, kernels = _solve(own, mixed, directions, dt)
    # The midpoint rule is of second order, so doubling the step shows three times its error.
    _, coarse_local, coarse = _solve(own[:1, ::2], mixed[:1, ::2], directions, 2 * dt)
    bias = np.abs(coarse[0] - kernels[0, :, : 2 * coarse.shape[2] : 2]) / 3
    nearest = np.minimum(np.arange(kernels.shape[2]) // 2, coarse.shape[2] - 1)
    return FirstOrderTerms(
        local=local[0],
        local_errors=np.hypot(
            jackknife.standard_error(local, weights), (coarse_local[0] - local[0]) / 3
        ),
        kernels=kernels[0],
        kernel_errors=np.hypot(jackknife.standard_error(kernels, weights), bias[:, nearest]),
        memory=memory[0],
        covariance=own[0],
    )


def _solve(own: Array, mixed: Array, directions: Array, dt: float) -> tuple[Array, Array, Array]:
    """Stacks of the `memory`, `local` and `kernels` of `FirstOrderTerms`."""
    d, n = directions.shape[1], own.shape[1] - 1
    select = np.block([[directions, 0 * directions], [np.zeros((d, d)), np.eye(d)]])
    solution = volterra.solve(select @ own @ select.T, d, dt) @ select
    middles = (mixed[:, 1:] + mixed[:, :-1]) / 2
    impulse = mixed[:, :, d:].copy()
    impulse[:, 1:] += dt * np.array([volterra.product(*pair, n) for pair in zip(solution, middles)])
    inverse = np.array([inverse_gram(gram, directions) for gram in own[:, 0, :d, :d]])
    impulse[..., 1:] = impulse[..., 1:] @ inverse[:, None]

    memory = np.zeros((len(own), 2, n, d, 2 * d + 1))
    memory[:, 0, ..., 1:] = -solution
    memory[:, 1, ..., : d + 1] = (impulse[:, 1:] + impulse[:, :-1]) / 2
    values, kernels = volterra.onto_whole_steps(memory, dt, axis=2)
    local = values[:, :, 0]
    # These have closed forms, which need no extrapolation. In equilibrium Γ_A is zero.
    local[:, 1, :, : d + 1] = impulse[:, 0]
    local[:, 0, :, 1 : d + 1] = -own[:, 0, d:, d:] @ inverse
    kernels[:, 0, ..., 1 : d + 1] = 0
    local_signs, kernel_signs = column_signs(d)
    return memory, local * local_signs, kernels * kernel_signs
