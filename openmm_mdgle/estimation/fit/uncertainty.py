"""A fit's errors: each block's share of the noise, carried through it to first order."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ...models.fit_results import FitErrors
from ...models.gle_model import GLEModel
from ...units import Array
from .objective import Objective
from .parameters import Embedding, Ranges

SMALL = 1e-5
"""The share of the noise by which parameters are moved, to see its effect to first order."""
UNMOVED = 1e-6
"""A memory time whose relative error is below this is held at a bound of the fit."""


def fit_errors(
    objective: Objective, best: Embedding, ranges: Ranges, to_model: Callable[[Embedding], GLEModel]
) -> dict[str, Array]:
    """The fields of `FitErrors`."""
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
    jacobian = objective.linearised(embedding, objective.respond(embedding))[1] * scales
    # The ridge keeps a parameter that the data does not see within its own scale.
    curvature = jacobian.T @ jacobian + np.eye(len(scales))
    pulls = jacobian[: len(objective.noise)].T @ objective.noise
    center = to_model(embedding)
    squares = {field.name: np.zeros(()) for field in dataclasses.fields(FitErrors)}
    for k, shift in enumerate(-np.linalg.solve(curvature, pulls).T * scales):
        moved = embedding.at(np.clip(point + SMALL * shift, low, high))
        moved = objective.target.variant(moved, k + 1, SMALL * objective.target.block_weights[k])
        other = to_model(moved)
        for name, square in squares.items():
            squares[name] = square + (getattr(other, name) - getattr(center, name)) ** 2
    errors = {name: np.sqrt(square) / SMALL for name, square in squares.items()}
    # A rate held at its bound does not move with the noise, but is not known for that.
    held = errors["memory_times"] < UNMOVED * center.memory_times
    return errors | {"memory_times": np.where(held, np.inf, errors["memory_times"])}
