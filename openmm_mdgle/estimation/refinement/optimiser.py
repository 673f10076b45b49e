"""Gauss-Newton steps on a cost that only noisy simulations can give.

The Jacobian is a regression on pairs of opposite random moves that share their noise, with those
of earlier rounds at a falling weight. The moves are short in the few directions that matter much,
whose errors would otherwise drown all others. A step is taken only if simulations confirm it.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...assessment.local_statistics import occupancy
from ...core.jackknife import MEDIAN_DEVIATION
from ...core.units import Array
from .cost import Cost
from .family import Family
from .trials import Job, Trials

FIRST_PROBE, PROBE = 0.15, 0.4
"""The size of a random move in each parameter, in prior widths: at first, and at most."""
EFFECT = 3.0
"""No direction is moved so far that it changes the weighted misses by more than this."""
MEMORY = 0.6
"""The weight that a round's pairs keep after a step of one prior width per ten parameters."""
RIDGE = 0.005
"""On the regression, as a share of one full set of moves."""
SHARES_RIDGE = 0.1
"""On that against the time spent in each place, whose shares add up to one."""
REPEATS = 4
"""Trials for each candidate step."""
FIRST_RADIUS, RADII = 0.35, (0.15, 0.5)
"""Of a step, in prior widths, as an rms over the parameters."""
STEPS = 0.35 ** np.arange(3)
"""The steps of a round, over the radius. The valley bends, so a long step climbs its side, and
short ones lead back down."""
LAST_STEPS, LAST_RADIUS = 3, 0.05
"""The search ends with short steps that are averaged, to leave less of the trials' noise."""
LEVEL = 0.1
"""Costs that differ by less than this for each miss are as good as each other."""
OUTLIER = 3.0
"""A pair's effect counts up to this many times the usual one. More is no longer linear."""
IDLE, PATIENCE = 0.05, 6
"""It also ends once the cost has fallen by less than this share in so many rounds."""


class Solution(NamedTuple):
    """A vector of a family, and there the Jacobian of the cost's misses."""

    family: Family
    cost: Cost
    vector: Array
    jacobian: Array
    sums: Array
    """Of the trials before the last short step."""

    def correction(self, misses: Array) -> Array:
        """A short step against weighted misses."""
        return _step(self.jacobian, misses, np.zeros_like(self.vector), FIRST_RADIUS * STEPS[1])

    def absorbed(self, noise: Array) -> float:
        """How much of the data's noise it has fitted, given each block's weighted deviation."""
        pulls, curvature = noise @ self.jacobian, self.jacobian.T @ self.jacobian
        return float(np.sum(pulls.T * np.linalg.solve(curvature + np.eye(len(curvature)), pulls.T)))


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


class _Slopes:
    """The Jacobian of the misses, from the probes so far."""

    def __init__(self, n_parameters: int, n_misses: int) -> None:
        self.jacobian: Array = np.zeros((n_misses, n_parameters))
        self._gram, self._moments = np.zeros((n_parameters,) * 2), self.jacobian.T.copy()
        self._widths = FIRST_PROBE * np.eye(n_parameters)

    def moves(self, count: int, rng: np.random.Generator) -> Array:
        """Orthogonal ones, which tell more than independent ones."""
        n = len(self._gram)
        return np.sqrt(n) * np.linalg.qr(rng.standard_normal((n, count)))[0].T @ self._widths

    def learn(self, moves: Array, effects: Array) -> None:
        """From half the difference between the misses of each move and of its opposite."""
        most = OUTLIER * np.median(np.abs(effects), axis=0) / MEDIAN_DEVIATION
        self._gram += moves.T @ moves
        self._moments += moves.T @ effects.clip(-most, most)
        ridge = RIDGE * len(self._gram) * self._widths.T @ self._widths
        self.jacobian = np.linalg.solve(self._gram + ridge, self._moments).T
        values, vectors = np.linalg.eigh(self.jacobian.T @ self.jacobian)
        self._widths = (vectors / np.sqrt(PROBE**-2 + values / EFFECT**2)).T

    def forget(self, step: Array) -> None:
        """The earlier probes count for less after this step."""
        kept = MEMORY ** np.sqrt(10 * np.mean(step**2))
        self._gram, self._moments = kept * self._gram, kept * self._moments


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
    vector, n, radius, history = start, len(start), FIRST_RADIUS, list[float]()
    misses, slopes, path = _Misses(cost), _Slopes(n, len(cost.weights)), list[Array]()

    def keys(count: int) -> list[int]:
        return rng.integers(2**31, size=count).tolist()

    for round_ in range(rounds):
        trials.adapt_to(now := family.model(vector))
        moves = slopes.moves(n if round_ == 0 else (n + 1) // 2, rng)
        needed = 2 * len(moves) * trials.cost_of(now, is_probe=True)
        needed += (1 + len(STEPS)) * REPEATS * trials.cost_of(now)
        if round_ and trials.spent + needed > budget:
            break
        shared = keys(REPEATS)
        jobs = [Job(now, key) for key in shared]
        probing = (
            Job(family.model(vector + sign * move), key, is_probe=True)
            for move, key in zip(moves, keys(len(moves)))
            for sign in (1, -1)
        )
        sums, probes = np.split(trials.run(itertools.chain(jobs, probing)), [REPEATS])
        misses.learn(probes[::2] + probes[1::2])
        slopes.learn(moves, (misses(probes[::2]) - misses(probes[1::2])) / 2)

        here = misses(sums.sum(axis=0))
        options, costs = [vector], [here @ here + vector @ vector]
        for size in radius * STEPS:
            options.append(options[-1] + _step(slopes.jacobian, here, options[-1], size))
            here = misses(trials.repeated(family.model(options[-1]), shared).sum(axis=0))
            costs.append(here @ here + options[-1] @ options[-1])
        best = int(np.argmin(costs))
        slopes.forget(options[best] - vector)
        vector, radius = options[best], float(np.clip(radius * (1.3 if best else 0.5), *RADII))
        history.append(costs[best])
        path.append(vector)
        # A model that is far from the data needs its added modes, not more rounds without them.
        wait = PATIENCE if cost.is_effective or costs[best] < len(cost.weights) else 1
        if min(history[-wait:]) > (1 - IDLE) * min(history[:-wait], default=np.inf):
            break
    # Each round has fitted the noise of its own trials too, which the mean of the last has less of.
    is_level = np.array(history) < history[-1] + LEVEL * len(cost.weights)
    vector = np.mean(np.array(path)[is_level], axis=0)
    for k in range(1, LAST_STEPS + 1):
        sums = trials.repeated(family.model(vector), keys(2 * REPEATS))
        here = misses(sums.sum(axis=0))
        # The Jacobian's noise misleads a step in proportion to the misfit that is left.
        radius = min(LAST_RADIUS / np.mean(here**2), FIRST_RADIUS)
        vector = vector + _step(slopes.jacobian, here, vector, radius) / k
    return Solution(family, cost, vector, slopes.jacobian, sums)


def _step(jacobian: Array, residuals: Array, vector: Array, radius: float) -> Array:
    """The Gauss-Newton step, damped until it is within `radius`."""
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    pull = vectors.T @ (jacobian.T @ residuals + vector)
    for damping in np.geomspace(1, 1e5, 60):
        step = pull / (values + damping)
        if np.mean(step**2) < radius**2:
            break
    return -vectors @ step
