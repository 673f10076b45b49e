"""A fit's plausible models and errors: each block's share of the noise, carried through it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ..core import jackknife
from ..core.linalg import symmetric_part, symmetric_power
from ..core.units import Array
from ..models.fit_results import FitErrors
from ..models.gle_model import GLEModel, total_friction
from .modes.objective import Objective
from .modes.parameters import Embedding, Ranges, with_measured

SMALL = 1e-5
"""The share of the noise by which parameters are moved, to see its effect to first order."""
UNMOVED = 1e-6
"""A memory time whose relative error is below this is held at a bound of the fit."""


def plausible_models(
    objective: Objective, best: Embedding, ranges: Ranges, to_model: Callable[[Embedding], GLEModel]
) -> tuple[list[GLEModel], dict[str, Array]]:
    """Models that the data could as well have given, and the fields of `FitErrors`.

    The errors are the sample's own scatter, taken to first order.
    """
    d = best.d
    # At L = 0, γ = L Lᵀ would seem exact. So L is moved off zero, and given room to match.
    scales, root = best.scales(ranges), best.friction_root
    size = d * (d + 1) // 2
    of_friction = slice(size, 2 * size) if best.fit_mass else slice(size)
    root = np.linalg.cholesky(root @ root.T + 1e-4 * scales[of_friction][0] ** 2 * np.eye(d))
    embedding = dataclasses.replace(best, friction_root=root)
    scales[of_friction] *= 10

    point, (low, high) = embedding.vector(), embedding.bounds(ranges)
    scales[(point <= low) | (point >= high)] = 0
    jacobian = objective.linearised(embedding, objective.curves_of(embedding))[1] * scales
    # The ridge keeps a parameter that the data does not see within its own scale.
    curvature = jacobian.T @ jacobian + np.eye(len(scales))
    pulls = jacobian[: len(objective.noise)].T @ objective.noise
    center = to_model(embedding)
    shifts = jackknife.balanced(-np.linalg.solve(curvature, pulls).T * scales)
    measured = {
        name: jackknife.balanced(jackknife.deviations(stack, objective.target.block_weights))
        for name, stack in objective.target.measured.items()
    }

    def moved(k: int, share: float) -> GLEModel:
        there = embedding.at(np.clip(point + share * shifts[k], low, high))
        parts = {n: objective.target.measured[n][0] + share * x[k] for n, x in measured.items()}
        return to_model(with_measured(there, parts))

    near = [moved(k, SMALL) for k in range(len(shifts))]
    changes = {
        name: np.array([getattr(other, name) - getattr(center, name) for other in near]) / SMALL
        for name in (field.name for field in dataclasses.fields(FitErrors))
    }
    errors = {name: np.sqrt(np.mean(change**2, axis=0)) for name, change in changes.items()}
    # A rate held at its bound does not move with the noise, but is not known for that.
    held = errors["memory_times"] < UNMOVED * center.memory_times
    errors["memory_times"] = np.where(held, np.inf, errors["memory_times"])
    coefficient = to_model(best).friction_coefficient
    sample = [
        with_friction(moved(k, 1.0), coefficient, change)
        for k, change in enumerate(changes["friction_coefficient"])
    ]
    return sample, errors


def with_friction(model: GLEModel, coefficient: Array, change: Array) -> GLEModel:
    """Scale the couplings so that the friction coefficient has changed by this much.

    The modes trade friction among themselves along a curved valley, which a straight step leaves.
    """
    d, root = model.n_cvs, model.velocity_root / np.sqrt(model.kt)
    best, shift = (symmetric_part(root.T @ x @ root) for x in (coefficient, change))
    now = symmetric_part(total_friction(model.drift, d))
    if min(np.linalg.eigvalsh(best)[0], np.linalg.eigvalsh(now)[0]) <= 0:
        return model
    # As a logarithm, so that a friction that is hardly known stays positive.
    half, inverse = symmetric_power(best, 0.5), symmetric_power(best, -0.5)
    values, vectors = np.linalg.eigh(inverse @ shift @ inverse)
    wanted = half @ (vectors * np.exp(values.clip(-2, 2))) @ vectors.T @ half
    scale = np.eye(len(model.drift))
    scale[:d, :d] = symmetric_power(wanted, 0.5) @ symmetric_power(now, -0.5)
    return dataclasses.replace(model, drift=scale @ model.drift @ scale.T)
