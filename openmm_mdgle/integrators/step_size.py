"""How large a step a model can take."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from ..feedback import warn
from ..linalg import symmetric_part
from ..models.gle_model import GLEModel, total_friction
from ..units import Array

SAFE, DOUBTFUL, REFUSED = 0.01, 0.07, 0.5
"""Relative errors of the velocity variance or of the diffusion constant."""
UNLIMITED = 1e15
"""Where neither a force nor a friction limits the step, the search ends at this factor."""


def _error_of_step(model: GLEModel, extra_spring: Array | float) -> Callable[[float], float]:
    d, root = model.n_cvs, model.velocity_root
    hessians = model.potential.curvatures(model.kt) + extra_spring
    squared_frequency = np.abs(np.linalg.eigvalsh(root.T @ hessians @ root)).max() / model.kt
    friction = total_friction(model.drift, d)
    rates = np.linalg.eigvalsh(symmetric_part(friction))
    damped = rates[0] > 1e-9 * rates[-1] > 0

    def error(dt: float) -> float:
        # BAOAB loses (ω dt / 2)² of the velocity variance, and is unstable once that is all.
        of_forces = squared_frequency * dt**2 / 4
        if not damped:
            return of_forces
        # The O part is exact, but the moves on either side sample the velocity only twice.
        identity = np.eye(len(model.drift))
        summed = np.linalg.inv(identity - scipy.linalg.expm(-model.drift * dt)) - identity / 2
        ratio = np.linalg.eigvals(dt * summed[:d, :d] @ friction)
        return max(of_forces, np.abs(ratio - 1).max())

    return error


def _largest_step(error: Callable[[float], float], model: GLEModel) -> float:
    # From well below the model's own fastest time, whatever the scale of that is.
    fastest = np.abs(np.linalg.eigvals(model.drift)).max()
    dt = 0.01 / fastest if fastest else 1.0
    while error(dt) >= SAFE:
        dt /= 2
    longest = UNLIMITED * dt
    for factor in (2.0, 1.05):
        while dt < longest and error(dt * factor) < SAFE:
            dt *= factor
    digit = 10 ** np.floor(np.log10(dt) - 1)
    return float(f"{np.floor(dt / digit) * digit:.2g}")


def safe_step(model: GLEModel) -> float:
    """The largest dt, in ps, that keeps velocity variances and diffusion within 1%."""
    return _largest_step(_error_of_step(model, 0.0), model)


def check_step(model: GLEModel, dt: float, extra_spring: Array | float = 0.0) -> None:
    """Refuse a step that would give nonsense, and warn of one that would be inaccurate."""
    error = _error_of_step(model, extra_spring)
    size = error(dt)
    if size <= DOUBTFUL:
        return
    remedy = (
        f"A safe step is dt={_largest_step(error, model):g} ps; raise stride to thin the output."
    )
    if size > REFUSED:
        raise ValueError(f"The step dt={dt:g} ps is too large for this model. {remedy}")
    warn(f"The step dt={dt:g} ps puts errors of up to {size:.0%} in this model's motion. {remedy}")
