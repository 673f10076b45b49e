"""Least squares over all places. One place with no profiles is the fit of a constant model."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np

from ...core.units import Array
from ..modes.least_squares import levenberg_marquardt
from ..modes.model_curves import ModelCurves
from ..modes.objective import Objective, Target
from ..modes.parameters import Embedding, Ranges
from ..priors import LEAST_FLOOR

INDEPENDENT_LAGS = 10
"""A place's lags share their noise, and count as about this many against the profiles' prior."""


def with_some_friction(embedding: Embedding, ranges: Ranges, share: float = 1e-3) -> Embedding:
    """At L = 0, γ = L Lᵀ has no gradient, so it would stay there and seem exact."""
    root, scale = embedding.friction_root, embedding.scales(ranges)[embedding.of_friction][0]
    root = np.linalg.cholesky(root @ root.T + share * scale**2 * np.eye(embedding.d))
    return dataclasses.replace(embedding, friction_root=root)


class Equations:
    """A vector holds an embedding's parameters, and then those of its profiles.

    `groups` is that of each auxiliary variable. `basis` takes the profiles' parameters to ln g in
    each place, and is (places, groups, parameters).
    """

    def __init__(
        self,
        targets: Sequence[Target],
        embedding: Embedding,
        ranges: Ranges,
        groups: Array | None = None,
        basis: Array | None = None,
        least_floor: float = LEAST_FLOOR,
    ) -> None:
        self.targets, self.embedding, self.ranges = targets, embedding, ranges
        self._basis = np.zeros((1, 0, 0)) if basis is None else basis
        self._least_floor, self.n_shared = least_floor, len(embedding.vector())
        self.start = np.append(embedding.vector(), np.zeros(self._basis.shape[2]))
        self._members: Array = np.zeros((self.n_shared, 0))
        self._weight = 1.0
        if groups is not None:
            self._members = _groups_of(embedding, groups)[:, None] == np.arange(
                self._basis.shape[1]
            )
            self._weight = np.sqrt(INDEPENDENT_LAGS / len(targets[0].times) / embedding.d)
        self.objectives: list[Objective] = []
        self._offsets: Sequence[Array | float] = [0.0] * len(targets)
        (low, high), free = embedding.bounds(ranges), np.full(self._basis.shape[2], np.inf)
        self.bounds = np.append(low, -free), np.append(high, free)

    def hold_the_mass(self) -> None:
        """Keep it at its start. A lighter one with a fast mode fits as well, at tiny steps."""
        of_mass = slice(self.embedding.of_friction.start)
        for bound in self.bounds:
            bound[of_mass] = self.start[of_mass]

    def split(self, vector: Array) -> tuple[Embedding, Array]:
        """The embedding that all places share, and the profiles' parameters."""
        return self.embedding.at(vector[: self.n_shared]), vector[self.n_shared :]

    def solve(self, vector: Array, rounds: int = 1) -> Array:
        """Each round weighs the residuals anew, by their noise and by what is left unexplained."""
        of_profiles = np.eye(len(vector))[self.n_shared :]

        def with_prior(point: Array) -> tuple[Array, Array]:
            residuals, jacobian = self.linearised(point)
            return np.append(residuals, of_profiles @ point), np.vstack([jacobian, of_profiles])

        for _ in range(rounds):
            self.objectives = [
                Objective(target, own, self._least_floor, offset)
                for target, own, offset in zip(self.targets, self._local(vector), self._offsets)
            ]
            vector = levenberg_marquardt(
                with_prior, self._cost, vector, self.bounds, self.scales, n_steps=20
            )[0]
        return vector

    def allowing_for(self, walkers: Sequence[Target], vector: Array) -> Equations:
        """What the identity misses on the model's own walkers, it may miss on the data."""
        corrected = copy.copy(self)
        corrected._offsets = [
            x.predict(ModelCurves(own, x.lags).curves[..., None], x.convolution(0))[:, 0]
            - x.observed(0)
            for x, own in zip(walkers, self._local(vector))
        ]
        return corrected

    @property
    def noise(self) -> Array:
        """(blocks, residuals): one sample of the weighted residuals' error for each block."""
        return self._weight * np.concatenate([objective.noise for objective in self.objectives]).T

    @property
    def floor(self) -> float:
        """The usual misfit beyond the noise."""
        return float(np.median([objective.floor for objective in self.objectives]))

    def misfit(self, vector: Array) -> float:
        """The root mean square of the relative errors of the MSD."""
        pairs = zip(self.objectives, self._local(vector))
        return float(np.sqrt(np.mean([(x.residuals(own) / x.weights) ** 2 for x, own in pairs])))

    def scales(self, vector: Array) -> Array:
        """The size of a large change in each parameter."""
        embedding, of_profiles = self.split(vector)
        return np.append(embedding.scales(self.ranges), np.ones(len(of_profiles)))

    def linearised(self, vector: Array) -> tuple[Array, Array]:
        """The residuals and then the modes' priors, with their derivatives by each parameter."""
        residuals, rows = [], []
        for objective, own, factors, basis in zip(
            self.objectives, self._local(vector), self._factors(vector), self._basis
        ):
            curves = objective.curves_of(own)
            residuals.append(self._weight * objective.residuals(own, curves))
            slopes = self._weight * objective.sensitivity(curves.jacobian())
            by_profile = (slopes * own.vector()) @ self._members @ basis
            rows.append(np.hstack([slopes * factors, by_profile]))
        values, slopes = self.objectives[0].priors(self.split(vector)[0])
        rows.append(np.pad(slopes, [(0, 0), (0, len(vector) - self.n_shared)]))
        return np.concatenate([*residuals, values]), np.vstack(rows)

    def _factors(self, vector: Array) -> Array:
        return np.exp(self._basis @ vector[self.n_shared :] @ self._members.T)

    def _local(self, vector: Array) -> list[Embedding]:
        return [self.embedding.at(vector[: self.n_shared] * row) for row in self._factors(vector)]

    def _cost(self, vector: Array) -> float:
        embedding, of_profiles = self.split(vector)
        misses = [x.residuals(own) for x, own in zip(self.objectives, self._local(vector))]
        priors = np.append(self.objectives[0].priors(embedding)[0], of_profiles)
        return float(self._weight**2 * np.sum(np.square(misses)) + priors @ priors)


def _groups_of(embedding: Embedding, of_variables: Array) -> Array:
    """The group whose factor multiplies each of an embedding's parameters, or −1."""
    groups, first = (
        [np.full(embedding.of_friction.start, -1), np.tril_indices(embedding.d)[1]],
        0,
    )
    for mode in embedding.modes:
        groups += [np.full(mode.coupling.size, of_variables[first]), np.full(len(mode.shape), -1)]
        first += mode.size
    return np.concatenate(groups)
