"""Gauss-Newton steps on a cost that only noisy simulations can give.

The Jacobian is a regression on pairs of opposite random moves that share their noise, with those
of earlier rounds at a falling weight. A step is taken only if longer simulations confirm it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...assessment.local_statistics import occupancy
from ...core.jackknife import MEDIAN_DEVIATION
from ...core.units import Array
from .cost import Cost
from .family import Family
from .trials import Job, Trials

PROBE = 0.18
"""The size of a random move in each parameter, in prior widths."""
MEMORY = 0.6
"""The weight that a round's pairs keep after a step of one prior width per ten parameters."""
RIDGE = 0.05
"""On the regression, as a share of one full set of moves."""
SHARES_RIDGE = 0.1
"""On that against the time spent in each place, whose shares add up to one."""
REPEATS = 8
"""Trials for each candidate step."""
FIRST_RADIUS, RADII = 0.35, (0.08, 0.5)
"""Of a step, in prior widths, as an rms over the parameters."""
CORRECTION = 0.35
"""The second step of a round, over the first."""
OUTLIER = 3.0
"""A pair's effect counts up to this many times the usual one. More is no longer linear."""
IDLE, PATIENCE = 0.01, 4
"""The search ends after this many rounds in a row that gain less than this share of the cost."""


class Solution(NamedTuple):
    """A vector of a family, and the weighted Jacobian there."""

    family: Family
    vector: Array
    jacobian: Array

    def correction(self, misses: Array) -> Array:
        """A short step against weighted misses."""
        return _step(self.jacobian, misses, np.zeros_like(self.vector), FIRST_RADIUS * CORRECTION)


class _Misses:
    """A cost's residuals, as they would be had the walkers shared their time as the data did.

    Most of a run's noise is in how long it stayed in each well. No friction changes that.
    """

    def __init__(self, cost: Cost) -> None:
        self._cost, self._data = cost, occupancy(cost.data.counts)
        self._gram = np.zeros((len(self._data),) * 2)
        self._moments = np.zeros((len(self._data), len(cost.weights)))

    def learn(self, sums: Array) -> None:
        """From the flat sums of trials of one model."""
        shares = occupancy(sums[:, 1])
        shares -= shares.mean(axis=0)
        self._gram += shares.T @ shares
        self._moments += shares.T @ self._cost.residuals(sums)

    def __call__(self, sums: Array) -> Array:
        ridge = SHARES_RIDGE * np.diag(np.diag(self._gram)) + 1e-12 * np.eye(len(self._gram))
        slopes = np.linalg.solve(self._gram + ridge, self._moments)
        return self._cost.residuals(sums) - (occupancy(sums[..., 1, :, :]) - self._data) @ slopes


def optimise(
    family: Family,
    start: Array,
    cost: Cost,
    trials: Trials,
    rng: np.random.Generator,
    rounds: int,
    budget: float,
) -> Solution:
    """Lower the cost, with the prior's, in so many rounds or until `trials` has spent `budget`."""
    vector, n, idle, radius = start, len(start), 0, FIRST_RADIUS
    misses = _Misses(cost)
    gram, moments = np.zeros((n, n)), np.zeros((n, len(cost.weights)))
    for round_ in range(rounds):
        trials.adapt_to(now := family.model(vector))
        fresh = n if round_ == 0 else (n + 1) // 2
        if round_ and trials.spent + (2 * fresh + 3 * REPEATS) * trials.cost_of(now) > budget:
            break
        moves = _directions(n, fresh, rng) * PROBE * np.sqrt(n)
        seeds = rng.integers(2**31, size=fresh + REPEATS).tolist()
        jobs = [
            Job(family.model(vector + sign * move), seed)
            for move, seed in zip(moves, seeds)
            for sign in (1, -1)
        ]
        misses.learn(repeats := trials.repeated(now, seeds[fresh:]))
        residuals = misses(trials.run(jobs))
        gram += moves.T @ moves
        effects = (residuals[::2] - residuals[1::2]) / 2
        most = OUTLIER * np.median(np.abs(effects), axis=0) / MEDIAN_DEVIATION
        moments += moves.T @ effects.clip(-most, most)
        jacobian = np.linalg.solve(gram + RIDGE * PROBE**2 * n * np.eye(n), moments).T

        here = misses(repeats.sum(axis=0))
        options, costs = [vector], [here @ here + vector @ vector]
        # The valley bends, so a long step climbs its side. A short one leads back down.
        for size in (radius, radius * CORRECTION):
            options.append(options[-1] + _step(jacobian, here, options[-1], size))
            here = misses(trials.repeated(family.model(options[-1]), seeds[fresh:]).sum(axis=0))
            costs.append(here @ here + options[-1] @ options[-1])
        best = options[np.argmin(costs)]
        gain, kept = costs[0] - min(costs), MEMORY ** np.sqrt(10 * np.mean((best - vector) ** 2))
        vector, gram, moments = best, kept * gram, kept * moments
        radius = float(np.clip(radius * (1.3 if gain > 0 else 0.5), *RADII))
        idle = idle + 1 if gain < IDLE * min(costs) else 0
        if idle == PATIENCE:
            break
    return Solution(family, vector, jacobian)


def _directions(n: int, count: int, rng: np.random.Generator) -> Array:
    """Orthogonal unit vectors, which tell more than independent ones."""
    return np.linalg.qr(rng.standard_normal((n, count)))[0].T


def _step(jacobian: Array, residuals: Array, vector: Array, radius: float) -> Array:
    """The Gauss-Newton step, damped until it is within `radius`."""
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    pull = vectors.T @ (jacobian.T @ residuals + vector)
    for damping in np.geomspace(1, 1e5, 60):
        step = pull / (values + damping)
        if np.mean(step**2) < radius**2:
            break
    return -vectors @ step
