"""The most likely landscape and motion, with as many modes as stand out from the noise."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from ...core.jackknife import N_PLAUSIBLE
from ...core.units import Array
from ...potentials import splines
from ..priors import LIGHTER_PENALTY, STEP_SCALES
from .likelihood import Expansion, Likelihood
from .motions import Mode, Motions

MOST_MODES, WORTHWHILE = 2, 6.0
"""A mode, or a mass that varies, must raise ln L by the second. Noise seldom lifts one so far."""
LEAST_SHARE, LEAST_GAIN = 0.1, 1e-3
"""It must also add this share to the friction, or gain so much for each step. Many steps show even
the small errors of taking them as short, which no rate depends on."""
COARSE = 0.6
"""Of `Search.relaxation`. Beyond it, the barrier is off by more than a few tenths of a kT."""
TRIAL_MODES = [(1 / 2, 0), (1 / 8, 0), (1 / 32, 0), (0.1, 0.4), (0.2, 0.8), (0.4, 1.5), (0.6, 2.4)]
"""Rates and frequencies, per step."""
FAINT = 1e-4
"""A mode is tried with this share of the friction, and a profile with this share of its prior."""
CONVERGED, MOST_ROUNDS, LONGEST_MOVE = 0.1, 40, 0.5
"""The gain in ln L at which the search ends; and the most by which it moves a parameter at once."""
FIRST_PENALTY, PENALTIES = 10.0, (1e-2, 1e6)
"""The weight on the landscape's third differences in kT: at first, and at least and at most."""


class Solution(NamedTuple):
    """`loss` is −ln L, with the motion's prior."""

    family: Motions
    coefficients: Array
    vector: Array
    penalty: float
    loss: float


class Search:
    """The landscape's penalty goes by the one that makes the steps most likely (MacKay's rule)."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._roughness = likelihood, splines.roughness(likelihood.steps.axes, 3)
        self._size, self._rank = len(self._roughness), np.linalg.matrix_rank(self._roughness)
        self._n_steps = np.count_nonzero(likelihood.steps.counts)

    def best(self, family: Motions, n_modes: int | None) -> tuple[Solution, Array]:
        """With its deviations: one for each block, whose squares add up to the variance."""
        found = self._solved(self._start(family))
        # On coarse steps, any addition would only fit the error of taking them as short.
        is_fine = self.relaxation(found) < COARSE
        most = MOST_MODES * is_fine if n_modes is None else n_modes
        while True:
            family = found.family
            modes = self._with_faint_modes(found) if (has_room := family.n_modes < most) else []
            may_vary = is_fine and family.root is None and None not in family.additions
            masses = _tilted(found) if may_vary else []
            others = [x.family.at(x.vector) for x in (*modes, *masses)]
            near = self._likelihood.expanded(found.coefficients, family, found.vector, others)
            slopes, bends, n = *self._scores(found, near), len(modes)
            options = [self._best_mode(found, modes, slopes[:n], np.diag(bends)[:n])] if n else []
            must_grow = has_room and n_modes is not None
            if masses and not must_grow:
                gain = _evidence(slopes[n:], bends[n:, n:])
                options.append((gain * (gain > LEAST_GAIN * self._n_steps), _widened(found, None)))
            gain, start = max(options, key=lambda option: option[0], default=(0.0, found))
            if gain < WORTHWHILE / 2 and not must_grow:
                break
            wider = self._solved(start)
            if wider.loss > found.loss - WORTHWHILE and not must_grow:
                break
            found = wider
        return found, self._deviations(found, near)

    def relaxation(self, found: Solution) -> float:
        """The share of the way to a well's bottom that a usual step would go."""
        motion = found.family.at(found.vector)
        return float(np.mean(self._likelihood.relaxations(found.coefficients, motion)))

    def _start(self, family: Motions) -> Solution:
        """On a level landscape, the best damping that gives steps of the right size."""
        d, starts = len(family.axes), []
        n_mass = 0 if family.root is not None else d * (d + 1) // 2
        for damping in np.geomspace(0.01, 30, 8):
            squared_speed = damping**2 / (2 * (damping + np.expm1(-damping)))
            vector = np.zeros(family.size)
            vector[:d] = np.log(squared_speed) / 2 / STEP_SCALES
            vector[n_mass : n_mass + d] = np.log(damping / squared_speed) / 2 / STEP_SCALES
            starts.append(self._at(family, np.append(np.zeros(self._size), vector), FIRST_PENALTY))
        return min(starts, key=lambda start: start.loss)

    def _at(self, family: Motions, point: Array, penalty: float) -> Solution:
        coefficients, vector = np.split(point, [self._size])
        loss = self._likelihood.loss(coefficients, family.at(vector)) + vector @ vector / 2
        return Solution(family, coefficients, vector, penalty, np.nan_to_num(loss, nan=np.inf))

    def _total(self, found: Solution) -> float:
        roughness = found.coefficients @ self._roughness @ found.coefficients
        return float(found.loss + found.penalty / 2 * roughness)

    def _prior(self, found: Solution, penalty: float) -> Array:
        """Its curvature. The landscape's level is free, and the ridge holds it."""
        of_spline = penalty * self._roughness + 1e-6 * np.eye(self._size)
        return scipy.linalg.block_diag(of_spline, np.eye(len(found.vector)))

    def _solved(self, found: Solution) -> Solution:
        for _ in range(MOST_ROUNDS):
            near = self._likelihood.expanded(found.coefficients, found.family, found.vector)
            point, penalty = np.append(found.coefficients, found.vector), self._penalty(found, near)
            prior = self._prior(found, penalty)
            gradient, curvature = near.gradients.sum(axis=0) + prior @ point, near.curvature + prior

            found = found._replace(penalty=penalty)
            before, of_motion = self._total(found), np.arange(len(point)) >= self._size
            for damping in (0, *np.geomspace(0.3, 1e7, 16)):
                move = -np.linalg.solve(curvature + damping * np.diag(of_motion), gradient)
                if np.abs(move[of_motion]).max() > LONGEST_MOVE:
                    continue
                trials = (self._at(found.family, point + x * move, penalty) for x in (1, 0.3))
                if better := next((x for x in trials if self._total(x) < before), None):
                    found = better
                    break
            if before - self._total(found) < max(CONVERGED, LEAST_GAIN * self._n_steps / 100):
                break
        return found

    def _penalty(self, found: Solution, near: Expansion) -> float:
        point, penalty, n = np.append(found.coefficients, found.vector), found.penalty, self._size
        wanted = near.curvature @ point - near.gradients.sum(axis=0)
        for _ in range(3):
            covariance = np.linalg.inv(near.curvature + self._prior(found, penalty))
            best = (covariance @ wanted)[:n]
            seen = self._rank - penalty * np.sum(covariance[:n, :n] * self._roughness)
            likeliest = seen / (best @ self._roughness @ best + 1e-12)
            penalty = float(np.clip(likeliest / LIGHTER_PENALTY, *PENALTIES))
        return penalty

    def _with_faint_modes(self, found: Solution) -> list[Solution]:
        """Each with a further mode, which is too weak to act but to first order."""
        family, d, trials = found.family, len(found.family.axes), []
        root, drift, _ = family.at(found.vector)
        speed = np.linalg.solve(family.unwhiten, root)
        frictions = 1 / np.diag(speed @ np.linalg.inv(drift)[:d, :d] @ speed.T)
        for cv, shape in itertools.product(range(d), TRIAL_MODES):
            trials.append(trial := _widened(found, Mode(cv, *shape)))
            trial.vector[len(found.vector) + cv] = np.sqrt(FAINT * frictions[cv]) / STEP_SCALES
        return trials

    def _scores(self, found: Solution, near: Expansion) -> tuple[Array, Array]:
        """The gradient and the curvature in the trials' parameters, once all else has adapted."""
        point, prior = (
            np.append(found.coefficients, found.vector),
            self._prior(found, found.penalty),
        )
        n, gradient = len(point), near.gradients.sum(axis=0)
        adapted = np.linalg.solve(near.curvature[:n, :n] + prior, near.curvature[:n, n:])
        slopes = gradient[n:] - (gradient[:n] + prior @ point) @ adapted
        return slopes / FAINT, (
            near.curvature[n:, n:] - near.curvature[n:, :n] @ adapted
        ) / FAINT**2

    def _best_mode(
        self, found: Solution, trials: list[Solution], slopes: Array, bends: Array
    ) -> tuple[float, Solution]:
        """Its gain by the score test, and a start with the share of the friction that it wants."""
        shares = np.maximum(-slopes, 0) / (bends + 1)
        gains = -shares * slopes / 2
        gains *= (shares > LEAST_SHARE) | (gains > LEAST_GAIN * self._n_steps)
        best = trials[k := int(gains.argmax())]
        best.vector[len(found.vector) :] *= np.sqrt(np.clip(shares[k], 0.01, 1) / FAINT)
        start = self._at(best.family, np.append(best.coefficients, best.vector), best.penalty)
        return float(gains[k]), start

    def _deviations(self, found: Solution, near: Expansion) -> Array:
        """Each block's pull, and a draw of what the data leaves as open as the priors do."""
        prior = self._prior(found, found.penalty)
        n, values, vectors = len(prior), *np.linalg.eigh(prior)
        pulls = near.gradients[:, :n] - near.gradients[:, :n].mean(axis=0)
        draws = np.random.default_rng(0).standard_normal(pulls.shape) * np.sqrt(np.abs(values))
        pulls = pulls / np.sqrt(1 - 1 / N_PLAUSIBLE) + draws @ vectors.T / np.sqrt(N_PLAUSIBLE)
        return np.linalg.solve(near.curvature[:n, :n] + prior, pulls.T).T


def _widened(found: Solution, addition: Mode | None) -> Solution:
    """The same motion, in a wider family."""
    wider = found.family.adding(addition)
    return found._replace(
        family=wider, vector=np.pad(found.vector, (0, wider.size - len(found.vector)))
    )


def _tilted(found: Solution) -> list[Solution]:
    """With each of the profiles by which a mass may vary, faintly."""
    level = _widened(found, None)
    units = np.eye(len(level.vector))[len(found.vector) :]
    return [level._replace(vector=level.vector + FAINT * unit) for unit in units]


def _evidence(slopes: Array, bends: Array) -> float:
    """The logarithm of the Bayes factor of further parameters."""
    curvature = bends + np.eye(len(bends))
    gain = slopes @ np.linalg.solve(curvature, slopes) - np.linalg.slogdet(curvature)[1]
    return float(gain / 2)
