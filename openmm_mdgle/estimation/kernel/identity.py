"""The MSD identity at each place, as a function of the modes and of their profiles.

Everything is in whitened CVs, frames and units of kT, as in `fit.objective`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...core import jackknife
from ...core.linalg import symmetric_part, symmetric_power
from ...core.units import Array
from ..modes.least_squares import levenberg_marquardt
from ..modes.model_curves import Lags, ModelCurves
from ..modes.objective import Objective, Target
from ..modes.parameters import Embedding, Ranges
from ..modes.scales import Scales, Setup
from ..refinement.family import prior_basis
from .places import N_BLOCKS, Places, PlaceSums
from .stand_in import convolution_weights, stand_in_stiffness

SHARED, OWN, SMOOTHNESS = 0.45, 0.4, 2.0
"""Prior widths of ln g, of all modes together and of each on top; their length, in knots."""

INDEPENDENT_LAGS = 10
"""A place's lags share their noise, and count as about this many against the priors."""

FEWEST_FRAMES, LARGEST_BLOCK = 300, 0.6
"""A place with fewer, or with a larger share of them in one block, gives no equations."""

POOLED_FLOOR, PLACE_FLOOR = 0.007, 0.005
"""Places differ, so that no one kernel gives their mean better than this. And for one of them."""

LOOSE_FORCE = 0.1
"""By about this share the curvature of a smooth landscape misses that of one place's own frames."""

BLOCK_WEIGHTS = jackknife.block_weights(np.ones(N_BLOCKS))


class Identity:
    """The equations of the data. Walkers' sums can be put in the same form.

    `speeds` are (places, d): each place's thermal speeds over the model's own.
    """

    def __init__(
        self, scales: Scales, lags: FitLags, sums: PlaceSums, speeds: Array, blur: Array
    ) -> None:
        self._scales, self._lags, self._speeds = scales, lags, speeds
        frames = sums.frames
        self.sizes = frames.sum(axis=0)
        self.rows = np.flatnonzero(
            (self.sizes >= FEWEST_FRAMES) & (frames.max(axis=0) < LARGEST_BLOCK * self.sizes)
        )
        if not len(self.rows):
            raise ValueError(
                f"There are too few frames for a kernel: no place holds {FEWEST_FRAMES}. Run for "
                "longer."
            )
        self._picks = np.searchsorted(lags.samples, lags.picks)
        msd, force_msd = self._whitened(sums, blur)
        shares = self.sizes[self.rows] / self.sizes[self.rows].sum()
        mean, mean_force = (np.tensordot(shares, x, 1) for x in (msd, force_msd))
        usual = symmetric_part(mean[0])
        # Any stiffness would do, so one is kept from vanishing on a flat landscape.
        stiffness = symmetric_power(stand_in_stiffness(mean_force[0, 0], usual[0]), 1)
        self._stiffness = stiffness + 0.01 * np.linalg.inv(usual[-1])
        self._scale = symmetric_power(np.linalg.inv(usual[self._picks]) + self._stiffness / 2, 0.5)
        self._times = np.sort(np.r_[np.geomspace(1 / 64, 1, 13)[:-1], 1.5, 2.5, lags.samples])
        self._quadrature = convolution_weights(lags.picks, self._times, lags.samples)
        self.targets = list(map(self._target, msd, force_msd))
        pooled = self._target(mean, mean_force)
        pooled = dataclasses.replace(pooled, slack=np.hypot(pooled.slack, POOLED_FLOOR))
        start = dataclasses.replace(
            scales.blank, stiffness_root=np.linalg.cholesky(self._stiffness).T
        )
        self.pooled = Setup(scales, pooled, start)
        """Of all places together, for the choice of the modes."""
        self.squared_frequency = max(
            np.abs(np.linalg.eigvals(f[0, 0] @ np.linalg.inv(x[0, 0]))).max()
            for x, f in zip(msd, force_msd)
        )
        """Of the stiffest place, in whitened CVs."""

    def targets_of(self, sums: PlaceSums) -> list[Target]:
        """Of walkers, which have no blur."""
        return list(map(self._target, *self._whitened(sums, 0.0)))

    def _whitened(self, sums: PlaceSums, blur: Array | float) -> tuple[Array, Array]:
        msd, force_msd = (x[self.rows] for x in sums.stacks())
        # The blur enters the force through the mean curvature, as any small step does.
        force_msd = force_msd + force_msd[:, :1, :1] @ np.linalg.inv(msd[:, :1, :1]) @ (
            blur + 0 * msd
        )
        speeds, scales = self._speeds[self.rows, None, None], self._scales
        msd = (msd + blur) / (speeds[..., :, None] * speeds[..., None, :])
        force_msd = force_msd * speeds[..., :, None] / speeds[..., None, :]
        return scales.whitened(msd), scales.unwhiten.T @ force_msd @ scales.whiten.T

    def _target(self, msd: Array, force_msd: Array) -> Target:
        times, d = self._lags.picks * self._lags.dt, msd.shape[-1]
        return Target(
            effort=self._scales.effort._replace(most_modes=3 + 2 * d),
            lags=Lags(self._times, np.zeros(0)),
            msd=msd[:, self._picks],
            times=times,
            scale=self._scale,
            circulation=np.zeros((len(msd), 0, d, d)),
            measured={},
            block_weights=BLOCK_WEIGHTS,
            slack=self._scales.slack(times),
            quadrature=self._quadrature,
            remainder=force_msd - self._stiffness @ msd,
            loose_force=LOOSE_FORCE * force_msd[0],
        )


class FitLags(NamedTuple):
    """In frames `dt` ps apart: where the curves are measured, and those that are compared."""

    samples: Array
    picks: Array
    dt: float

    @classmethod
    def up_to(cls, window: float, dt: float) -> FitLags:
        """`window` is in ps."""
        last = round(window / dt)

        def lags(first: int, per_octave: int) -> Array:
            spread = np.round(2 ** np.arange(0, np.log2(last), 1 / per_octave))
            return np.unique(np.r_[1 : min(first, last) + 1, spread, last])

        return cls(lags(32, 12), lags(10, 4), dt)


class Profiles:
    """A vector holds an embedding's parameters, then its profiles' under a standard Gaussian prior.

    Each mode is a group, and so is each column of the root of γ.
    """

    def __init__(self, embedding: Embedding, places: Places) -> None:
        self.embedding, self.places, d = embedding, places, embedding.d
        groups = [np.full(d * (d + 1) // 2 * embedding.fit_mass, -1), np.tril_indices(d)[1]]
        for k, mode in enumerate(embedding.modes):
            groups += [np.full(mode.coupling.size, d + k), np.full(len(mode.shape), -1)]
        self.n_groups = d + len(embedding.modes)
        self.members = np.concatenate(groups)[:, None] == np.arange(self.n_groups)
        """(the embedding's parameters, groups)."""
        curves = scipy.linalg.block_diag(
            *(
                prior_basis(SMOOTHNESS, bool(p), len(x))
                for x, p in zip(places.knots, places.periods)
            )
        )
        widths = np.column_stack([np.full(self.n_groups, SHARED), OWN * np.eye(self.n_groups)])
        self.basis = np.einsum("jc,gk->jgkc", curves, widths).reshape(
            places.count, self.n_groups, -1
        )
        """From the profiles' parameters to ln g at each knot: (knots, groups, parameters)."""
        self.n_shared = len(self.members)
        self.start = np.append(embedding.vector(), np.zeros(self.basis.shape[2]))

    def split(self, vector: Array) -> tuple[Embedding, Array]:
        """The shared embedding, and ln g of shape (knots, groups)."""
        return self.embedding.at(vector[: self.n_shared]), self.basis @ vector[self.n_shared :]


class PlaceFit:
    """Least squares over all places. `mixing` holds the mean of each knot's hat in each place."""

    def __init__(
        self, identity: Identity, profiles: Profiles, mixing: Array, ranges: Ranges
    ) -> None:
        self._profiles, self._ranges, self._targets = profiles, ranges, identity.targets
        self._basis = np.tensordot(mixing[identity.rows], profiles.basis, 1)
        self._objectives: list[Objective] = []
        self._share = np.sqrt(INDEPENDENT_LAGS / len(self._targets[0].times) / profiles.embedding.d)
        self._offsets = np.zeros((len(self._targets), len(self._targets[0].observed(0))))
        low, high = profiles.embedding.bounds(ranges)
        free = np.full(len(profiles.start) - len(low), np.inf)
        self.bounds = np.append(low, -free), np.append(high, free)

    def solve(self, vector: Array, rounds: int = 1) -> Array:
        """Each round weighs the residuals anew, by their noise and by what is left unexplained."""
        for _ in range(rounds):
            self._objectives = [
                Objective(target, embedding, PLACE_FLOOR, offset)
                for target, embedding, offset in zip(
                    self._targets, self._local(vector), self._offsets
                )
            ]
            vector = levenberg_marquardt(
                self._linearised, self._cost, vector, self.bounds, self._scales, n_steps=20
            )[0]
        return vector

    def allow_for(self, walkers: Sequence[Target], vector: Array) -> None:
        """What the identity misses on the model's own walkers, it may miss on the data."""
        self._offsets = np.array(
            [
                target.predict(
                    ModelCurves(own, target.lags).curves[..., None], target.convolution(0)
                )[:, 0]
                - target.observed(0)
                for target, own in zip(walkers, self._local(vector))
            ]
        )

    @property
    def floor(self) -> float:
        """The usual misfit beyond the noise."""
        return float(np.median([objective.floor for objective in self._objectives]))

    def shifts(self, vector: Array, rng: np.random.Generator, widening: float) -> Array:
        """N_PLAUSIBLE changes of the vector: from the blocks' noise, and from the open prior."""
        scales, n = self._scales(vector), self._profiles.n_shared
        scales[(vector <= self.bounds[0]) | (vector >= self.bounds[1])] = 0
        jacobian = self._linearised(vector)[1] * scales
        noise = self._share * np.concatenate([objective.noise for objective in self._objectives])
        # The ridge keeps a parameter that the data does not see within its own scale.
        curvature = jacobian.T @ jacobian + np.diag(np.arange(len(scales)) < n)
        pulls = widening * jackknife.balanced(noise.T @ jacobian[: len(noise)])
        pulls[:, n:] += rng.standard_normal((len(pulls), len(scales) - n))
        # The landscape's errors have the same signs, in order, and are independent of these.
        return rng.permutation(np.linalg.solve(curvature, pulls.T).T * scales)

    def _scales(self, vector: Array) -> Array:
        shared = self._profiles.split(vector)[0].scales(self._ranges)
        return np.append(shared, np.ones(len(vector) - len(shared)))

    def _factors(self, vector: Array) -> Array:
        profiles = self._profiles
        return np.exp(self._basis @ vector[profiles.n_shared :] @ profiles.members.T)

    def _local(self, vector: Array) -> list[Embedding]:
        shared = vector[: self._profiles.n_shared]
        return [self._profiles.embedding.at(shared * row) for row in self._factors(vector)]

    def _priors(self, vector: Array) -> tuple[Array, Array]:
        n = self._profiles.n_shared
        values, rows = self._objectives[0].priors(self._profiles.split(vector)[0])
        return np.append(values, vector[n:]), scipy.linalg.block_diag(rows, np.eye(len(vector) - n))

    def _cost(self, vector: Array) -> float:
        misses = [o.residuals(own) for o, own in zip(self._objectives, self._local(vector))]
        return float(
            self._share**2 * np.sum(np.square(misses)) + np.sum(self._priors(vector)[0] ** 2)
        )

    def _linearised(self, vector: Array) -> tuple[Array, Array]:
        residuals, rows, members = [], [], self._profiles.members
        for objective, own, factors, basis in zip(
            self._objectives, self._local(vector), self._factors(vector), self._basis
        ):
            response = objective.curves_of(own)
            residuals.append(self._share * objective.residuals(own, response))
            slopes = self._share * objective.sensitivity(response.jacobian())
            rows.append(np.hstack([slopes * factors, (slopes * own.vector()) @ members @ basis]))
        values, prior_rows = self._priors(vector)
        return np.concatenate([*residuals, values]), np.vstack([*rows, prior_rows])
