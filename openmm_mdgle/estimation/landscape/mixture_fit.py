"""Landscapes of many CVs: mixtures of ever more Gaussians, by expectation maximisation.

Each size starts from the one before, with some Gaussians split along their slowest direction.
Frames that the growth never sees say when to stop.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from ...core import jackknife, periodic
from ...core.findings import Finding
from ...core.linalg import transposed
from ...core.units import BOLTZMANN, Array
from ...correlation.stationary import MAX_BLOCKS
from ...diagnostics.wells import opened
from ...potentials.mixture import WIDEST, MixturePotential, mixture_of

SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
GROWTH_SAMPLES, FINAL_SAMPLES = 60_000, 400_000
GROWTH_ROUNDS, FINAL_ROUNDS = 30, 12
UNSEEN = np.arange(MAX_BLOCKS) % 4 == 1
"""The blocks on which sizes are compared."""
LEAST_GAIN = 5e-4
"""In ln p per frame. A barrier holds a frame in a hundred, so this is a few tenths of kT there."""
NARROWEST = 0.1
"""No Gaussian is narrower than a frame's step, or else than this share of the data's width."""
PRIOR = 1e-4
"""The share of the frames that each Gaussian gets at its present width, so that none collapses."""


class Gaussians(NamedTuple):
    """As the arguments of `MixturePotential`."""

    weights: Array
    centers: Array
    covariances: Array


class MixtureLandscape(NamedTuple):
    """As `SplineLandscape`, with the other sizes that the frames do not rule out."""

    potential: MixturePotential
    fitter: MixtureFitter
    rivals: list[Gaussians]
    notes: tuple[Finding, ...] = ()

    def with_errors(self) -> MixturePotential:
        """As `free_energy` returns it."""
        return dataclasses.replace(self.potential, plausible=self.fitter.plausible(self.potential))

    def others(self) -> list[MixtureLandscape]:
        """The landscapes of the rival sizes."""
        return [self._replace(potential=self.fitter.finished(x), rivals=[]) for x in self.rivals]


class MixtureFitter:
    """Of (frames, d) samples in their order. `step` is the covariance of a frame's displacement."""

    def __init__(
        self, samples: Array, periods: periodic.Periods, step: Array | None, kt: float
    ) -> None:
        self._periods, self._lengths, self._kt = periods, periodic.period_array(periods), kt
        self._middle = np.where(samples.min(axis=0) < 0, 0.0, self._lengths / 2)
        columns = samples[:: -(-len(samples) // FINAL_SAMPLES)].T
        samples = np.column_stack(list(map(opened, columns, periods)))
        self._samples, self._blocks = samples, np.arange(len(samples)) * MAX_BLOCKS // len(samples)
        self._spread = np.atleast_2d(np.cov(samples.T))
        # In these axes the data has unit variance, and a step's components are independent.
        steps, axes = scipy.linalg.eigh(self._spread if step is None else step, self._spread)
        steps = np.maximum(steps, 1e-10)
        self._kinetic = (axes / np.sqrt(steps)).T
        self._floor = (axes / np.sqrt(np.minimum(steps, NARROWEST**2))).T

    def landscape(self) -> MixtureLandscape:
        """The smallest mixture that no larger one clearly beats on the unseen frames."""
        every = -(-len(self._samples) // GROWTH_SAMPLES)
        unseen = UNSEEN[self._blocks]
        seen, held_out = np.flatnonzero(~unseen)[::every], np.flatnonzero(unseen)[:: -(-every // 3)]
        mixture = self._bounded(
            Gaussians(np.ones(1), self._samples.mean(axis=0)[None], self._spread[None])
        )
        found, scores, best, rng = [], [], 0, np.random.default_rng(0)
        for size in SIZES:
            mixture = self._relaxed(
                self._split(mixture, size, rng), seen, GROWTH_ROUNDS if size > 1 else 2
            )
            found.append(mixture)
            scores.append(self._by_block(mixture, held_out)[UNSEEN])
            gains = scores[best] - scores[-1]
            if gains.mean() > max(gains.std(ddof=1) / np.sqrt(len(gains)), LEAST_GAIN):
                best = len(found) - 1
            if len(found) > best + 2:
                break
        sizes = {min(best + 2, len(found) - 1), max(best - 2, 1)} - {best} if best else set()
        return MixtureLandscape(self.finished(found[best]), self, [found[k] for k in sorted(sizes)])

    def _by_block(self, mixture: Gaussians, rows: Array) -> Array:
        """The mean of −ln p over these rows, in each block."""
        energies, blocks = self._sums(mixture, rows)[0], self._blocks[rows]
        counts = np.bincount(blocks, None, MAX_BLOCKS)
        return np.bincount(blocks, energies, MAX_BLOCKS) / np.maximum(counts, 1)

    def finished(self, mixture: Gaussians) -> MixturePotential:
        """Fitted to all frames."""
        return self._potential(self._relaxed(mixture, slice(None), FINAL_ROUNDS))

    def plausible(self, potential: MixturePotential) -> tuple[MixturePotential, ...]:
        """The mixture, moved by one round's answer to each error that the blocks could make."""
        own = Gaussians(potential.weights, potential.centers, potential.covariances)
        sums = self._sums(own, slice(None))[1]
        total = sums.sum(axis=0)
        usual = self._updated(own, total)
        whiten, members = np.linalg.inv(np.linalg.cholesky(usual.covariances)), []
        for change in jackknife.balanced(sums - sums.mean(axis=0)):
            # A Gaussian that few blocks visit could be emptied. So half the change is made, twice.
            room = np.minimum(total[:, :1, :1] / np.maximum(np.abs(change[:, :1, :1]), 1e-300), 1)
            moved = self._updated(own, total + room * change / 2)
            stretch = whiten @ np.linalg.cholesky(moved.covariances)
            root = np.linalg.cholesky(own.covariances) @ stretch @ stretch
            member = Gaussians(
                weights=own.weights * (moved.weights / usual.weights) ** 2,
                centers=own.centers + 2 * (moved.centers - usual.centers),
                covariances=root @ transposed(root),
            )
            members.append(self._potential(self._bounded(member)))
        return tuple(members)

    def _potential(self, mixture: Gaussians) -> MixturePotential:
        centers = self._middle + periodic.shortest(mixture.centers - self._middle, self._periods)
        return MixturePotential(
            *mixture._replace(centers=centers),
            temperature=self._kt / BOLTZMANN,
            periods=self._periods,
        )

    def _sums(self, mixture: Gaussians, rows: Array | slice) -> tuple[Array, Array]:
        from .mixture_kernel import mixture_sums

        n, d = mixture.centers.shape
        sums, form = np.zeros((MAX_BLOCKS, n, d + 1, d + 1)), mixture_of(*mixture, self._lengths)
        arrays = (
            np.array(x, order="C") for x in (self._samples[rows], self._blocks[rows], *form[1:])
        )
        energies = mixture_sums(*arrays, sums)
        return energies, sums + transposed(np.tril(sums, -1))

    def _updated(self, mixture: Gaussians, sums: Array) -> Gaussians:
        prior = max(PRIOR * sums[:, 0, 0].sum(), len(self._lengths))
        counts = sums[:, 0, 0] + prior
        shifts = sums[:, 1:, 0] / counts[:, None]
        moments = (sums[:, 1:, 1:] + prior * mixture.covariances) / counts[:, None, None]
        covariances = moments - shifts[:, :, None] * shifts[:, None]
        weights = np.maximum(sums[:, 0, 0], 1e-3)
        return self._bounded(
            Gaussians(weights / weights.sum(), mixture.centers + shifts, covariances)
        )

    def _bounded(self, mixture: Gaussians) -> Gaussians:
        values, axes = np.linalg.eigh(self._floor @ mixture.covariances @ self._floor.T)
        root = np.linalg.solve(self._floor, axes * np.sqrt(np.maximum(values, 1))[:, None])
        widths = np.linalg.norm(root, axis=2)
        narrowing = np.where(self._lengths > 0, WIDEST * self._lengths / widths, 1.0)
        root *= np.minimum(narrowing, 1.0)[..., None]
        return mixture._replace(covariances=root @ transposed(root))

    def _relaxed(self, mixture: Gaussians, rows: Array | slice, rounds: int) -> Gaussians:
        before = np.inf
        for k in range(rounds):
            energies, sums = self._sums(mixture, rows)
            mixture = self._updated(mixture, sums.sum(axis=0))
            if k > rounds / 3 and before - energies.mean() < LEAST_GAIN / 20:
                break
            before = energies.mean()
        return mixture

    def _split(self, mixture: Gaussians, size: int, rng: np.random.Generator) -> Gaussians:
        """Halve those that take longest to cross. A rare one counts for more than its share."""
        weights, centers, covariances = (x.copy() for x in mixture)
        values, axes = np.linalg.eigh(self._kinetic @ covariances @ self._kinetic.T)
        for k in np.argsort(-np.sqrt(weights) * values[:, -1])[: size - len(weights)]:
            direction = np.eye(len(axes[k]))[-1] + 0.2 * rng.standard_normal(len(axes[k]))
            along = axes[k] @ (np.sqrt(values[k]) * direction / np.linalg.norm(direction))
            shift = 0.75 * np.linalg.solve(self._kinetic, along)
            weights[k], covariances[k] = weights[k] / 2, covariances[k] - np.outer(shift, shift)
            weights, covariances = (
                np.append(weights, weights[k]),
                np.vstack([covariances, covariances[[k]]]),
            )
            centers = np.vstack([centers, centers[k] + shift])
            centers[k] -= shift
        return Gaussians(weights, centers, covariances)
