"""Levenberg-Marquardt within bounds.

It solves the normal equations and stops on an absolute gain in χ². SciPy's bounded solver takes an
SVD of the Jacobian at each step, which dominates the time for many CVs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.units import Array

IDLE_SHARE, IDLE_GAIN = 2e-3, 2e-5
"""A step that gains less than this share of χ², or this much for each residual, moves nothing."""


def levenberg_marquardt(
    linearised: Callable[[Array], tuple[Array, Array]],
    cost_at: Callable[[Array], float],
    start: Array,
    bounds: tuple[Array, Array],
    scales: Callable[[Array], Array],
    *,
    n_steps: int,
) -> tuple[Array, float, Array]:
    """The best point, its χ² and its Jacobian. `scales` are the sizes of large changes."""
    low, high = bounds
    point = np.clip(start, low, high)
    residuals, jacobian = linearised(point)
    cost = residuals @ residuals
    damping, idle = 10 * cost, 0
    for _ in range(n_steps):
        gradient, curvature = jacobian.T @ residuals, jacobian.T @ jacobian
        # Damping by the curvature itself would let weak modes run off to where they are stuck.
        scale = scales(point) ** -2
        free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
        while damping < 1e12:
            step, damped = np.zeros(len(point)), curvature + np.diag(damping * scale)
            step[free] = -np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
            trial = np.clip(point + step, low, high)
            with np.errstate(all="ignore"):
                gain = cost - cost_at(trial)
            if gain > 0:
                break
            damping *= 4
        else:
            break
        expected = -step @ (2 * gradient + curvature @ step)
        damping = max(damping * max(1 / 5, 1 - (2 * gain / expected - 1) ** 3), 1e-4 * cost)
        point, cost = trial, cost - gain
        residuals, jacobian = linearised(point)
        idle = idle + 1 if gain < max(IDLE_SHARE * cost, IDLE_GAIN * len(residuals)) else 0
        if idle == 3:
            break
    return point, float(cost), jacobian
