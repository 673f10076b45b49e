"""Plausible models: one draw of the data's blocks, carried through every stage of the fit.

Draw k is one error that the data could have made, the same sum of its blocks' deviations in the
landscape, the mass and the kernel. All errors of a fit are the scatter of these models.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..core import jackknife
from ..core.linalg import diagonal, symmetric_part, symmetric_power
from ..core.units import Array
from ..models.fit_results import FitErrors
from ..models.gle_model import GLEModel, total_friction
from .kernel.equations import with_some_friction
from .kernel.fitted import KernelFit

SMALL = 1e-5
"""The share of the noise by which parameters are moved, to see its effect to first order."""
LARGEST_CHANGE = 2.0
"""Of the logarithm of a friction that is hardly known."""
STEP_SHARES, FURTHEST = (1.0, 0.5, 0.25, 0.1), 2.0
"""Of a step, the first share is taken whose friction is off by no more than this factor."""
ROOM_FOR_FRICTION = 10.0
"""γ starts from a hundredth of its scale, so it needs this much more room than the others."""
LOCAL_RIDGE = 0.3
"""On the correction of a profile, in points of the data for each knot."""


def answered(jacobian: Array, changes: Array, priors: Array | float) -> Array:
    """How parameters of unit prior width move, to first order.

    Each row of `changes` is of the weighted data, and each of `priors` of the prior's centre.
    """
    curvature = jacobian.T @ jacobian + np.eye(jacobian.shape[1])
    return np.linalg.solve(curvature, (changes @ jacobian[: changes.shape[1]] + priors).T).T


def plausible_models(fit: KernelFit, seed: int) -> list[GLEModel]:
    """The model of each draw, in the fit's own coordinates."""
    equations, target, n = fit.equations, fit.equations.targets[0], fit.equations.n_shared
    embedding, of_profiles = equations.split(fit.vector)
    embedding = with_some_friction(embedding, equations.ranges, 1e-4)
    center, (low, high) = np.append(embedding.vector(), of_profiles), equations.bounds
    # The ridge of `answered` keeps a parameter that the data does not see within its own scale.
    scales = np.where((center <= low) | (center >= high), 0.0, equations.scales(center))
    scales[embedding.of_friction] *= ROOM_FOR_FRICTION
    # What the data leaves open of the profiles stays as open as their prior leaves it.
    priors = np.zeros((jackknife.N_PLAUSIBLE, len(center)))
    priors[:, n:] = np.random.default_rng([seed, 3]).standard_normal(priors[:, n:].shape)
    changes = -fit.widening * jackknife.balanced(equations.noise)
    shifts = scales * answered(equations.linearised(center)[1] * scales, changes, priors)
    measured = {
        name: jackknife.balanced(jackknife.deviations(stack, target.block_weights))
        for name, stack in target.measured.items()
    }

    def moved(k: int, share: float, of_kernel: float = 1.0) -> GLEModel:
        parts = {name: target.measured[name][0] + share * x[k] for name, x in measured.items()}
        vector = np.clip(center + share * of_kernel * shifts[k], low, high)
        root = _first_order_root(embedding.friction_root, equations.split(vector)[0].friction_root)
        vector[embedding.of_friction] = root[np.tril_indices(embedding.d)]
        return fit.model_at(vector, parts)

    # The modes trade friction among themselves along a curved valley, which a straight step
    # leaves. So each model is led back to the friction that it has to first order.
    led_back = _with_friction if fit.profiles is None else _with_local_friction
    unmoved = moved(0, 0.0)

    def member(k: int) -> GLEModel:
        near = moved(k, SMALL)
        # A step that has to be led back far has also spoilt the kernel's shape, so it is shortened.
        for share in STEP_SHARES:
            found = led_back(fit, straight := moved(k, 1.0, share), unmoved, near)
            before, after = (np.diag(m.friction_coefficient) for m in (straight, found))
            if not np.any(np.maximum(before, after) > FURTHEST * np.minimum(before, after)):
                break
        return found

    return [
        dataclasses.replace(member(k), potential=u) for k, u in enumerate(fit.plausible_potentials)
    ]


def _first_order_root(root: Array, moved: Array) -> Array:
    """The L of a γ = L Lᵀ that has changed to first order, which near zero is far less."""
    values, vectors = np.linalg.eigh(moved @ moved.T - (moved - root) @ (moved - root).T)
    # A γ that would be negative is mirrored, which keeps the size of its change.
    factor = np.linalg.qr((vectors * np.sqrt(np.abs(values))).T)[1].T
    return factor * np.where(np.diag(factor) < 0, -1, 1)


def _with_friction(fit: KernelFit, member: GLEModel, unmoved: GLEModel, near: GLEModel) -> GLEModel:
    d, root = member.n_cvs, member.velocity_root / np.sqrt(member.kt)
    change = (near.friction_coefficient - unmoved.friction_coefficient) / SMALL
    best, shift = (
        symmetric_part(root.T @ x @ root) for x in (fit.model.friction_coefficient, change)
    )
    now = symmetric_part(total_friction(member.drift, d))
    if min(np.linalg.eigvalsh(best)[0], np.linalg.eigvalsh(now)[0]) <= 0:
        return member
    # As a logarithm, so that a friction that is hardly known stays positive.
    half, inverse = symmetric_power(best, 0.5), symmetric_power(best, -0.5)
    values, vectors = np.linalg.eigh(inverse @ shift @ inverse)
    factors = np.exp(values.clip(-LARGEST_CHANGE, LARGEST_CHANGE))
    wanted, scale = half @ (vectors * factors) @ vectors.T @ half, np.eye(len(member.drift))
    scale[:d, :d] = symmetric_power(wanted, 0.5) @ symmetric_power(now, -0.5)
    return dataclasses.replace(member, drift=scale @ member.drift @ scale.T)


def _with_local_friction(
    fit: KernelFit, member: GLEModel, unmoved: GLEModel, near: GLEModel
) -> GLEModel:
    assert fit.profiles is not None and member.variation is not None
    places, points = fit.profiles.places, fit.dataset.points(500)
    best, now, before, after = (
        np.log(diagonal(model.friction_coefficient_at(points)))
        for model in (fit.model, member, unmoved, near)
    )
    wanted = best + np.clip((after - before) / SMALL, -LARGEST_CHANGE, LARGEST_CHANGE)
    weights = places.weights(points).toarray()
    normal = weights.T @ weights + LOCAL_RIDGE * np.eye(places.count)
    excess = np.linalg.solve(normal, weights.T @ np.mean(now - wanted, axis=1) / 2)
    profiles = tuple(
        dataclasses.replace(x, couplings=x.couplings - excess[places.axes == x.cv, None])
        for x in member.variation.profiles
    )
    variation = dataclasses.replace(member.variation, profiles=profiles)
    return dataclasses.replace(member, variation=variation)


def scatter(model: GLEModel, plausible: Sequence[GLEModel]) -> dict[str, Array]:
    """The fields of `FitErrors`. Without plausible models they are not known."""
    errors = {}
    for name in (field.name for field in dataclasses.fields(FitErrors)):
        best = getattr(model, name)
        # An oscillator that turns overdamped has one more memory time, and cannot be compared.
        others = [x for other in plausible if (x := getattr(other, name)).shape == best.shape]
        unknown = np.full_like(best, np.inf if plausible else np.nan)
        errors[name] = np.sqrt(np.mean(np.square(others - best), axis=0)) if others else unknown
    return errors
