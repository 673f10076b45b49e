"""Gauss-Newton steps on a cost that only noisy simulations can give.

A few directions are stiff: they set the slow passages, and any long step upsets them. So each round
takes one long step, and settles those directions again before it is judged. In the others the
gradient is mostly noise, and the step goes only as far as it can be trusted.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...assessment.local_statistics import occupancy
from ...core.units import Array
from .budgets import LAST_TRIALS, PROBE_LENGTHS
from .cost import Cost
from .family import Family
from .slopes import Slopes
from .trials import Job, Trials

SHARES_RIDGE = 0.1
"""On the regression against the time spent in each place, whose shares add up to one."""
REPEATS = 2
"""Trials for each point that a round tries."""
RADIUS, SHORT = 0.4, 0.15
"""The most that a long step and a settling one may be, in prior widths, as an rms over the
parameters. A long step that fails halves the next."""
STIFF = 50.0
"""A direction is stiff if one prior width along it raises the cost by more than this. Settling
moves no others, since their effect on the stiff ones is known too poorly."""
USUAL_SIZE = 64
"""One CV's family has fewer parameters. With more, a long step keeps its total length, and a
direction must be stiffer in proportion, since the errors of their slopes add up."""
SETTLING_STEPS, SETTLED = 3, 0.15
"""A point is settled once a step would take off no more than this share of its cost."""
COOLING = 4
"""After so many rounds, the optimum is taken to be half as uncertain as the prior."""
WORSE = 0.1
"""A step that raises the cost by a smaller share may owe that to noise, and is taken."""
LEVEL = 0.15
"""The search ends on the mean of late rounds whose costs are within this share of the lowest."""
IDLE, PATIENCE = 0.05, 3
"""Within the data's noise, it ends once the cost falls by less than this in so many rounds."""


class Solution(NamedTuple):
    """A vector of a family, and there the Jacobian of the cost's misses."""

    family: Family
    cost: Cost
    vector: Array
    jacobian: Array
    sums: Array
    """Of the trials before the last short step."""

    def corrected(self, vector: Array, misses: Array) -> Array:
        """Another vector, after a short step against its weighted misses."""
        return self.family.moved(vector, _stiff_step(self.jacobian, misses, np.zeros_like(vector)))

    def absorbed(self, noise: Array) -> float:
        """How much of the data's noise it has fitted, given each block's weighted deviation."""
        pulls, curvature = noise @ self.jacobian, self.jacobian.T @ self.jacobian
        return float(np.sum(pulls.T * np.linalg.solve(curvature + np.eye(len(curvature)), pulls.T)))


class _Point(NamedTuple):
    """A vector, with the misses and the cost that are expected there."""

    vector: Array
    misses: Array
    cost: float
    is_settled: bool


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


class Search:
    """Lowers a cost, with the prior's, over a family."""

    def __init__(
        self, family: Family, cost: Cost, trials: Trials, rng: np.random.Generator
    ) -> None:
        self._family, self._cost, self._trials, self._rng = family, cost, trials, rng
        self._misses, self._slopes = _Misses(cost), Slopes(family.size, len(cost.weights))
        self._radius = self._longest = max(RADIUS / np.sqrt(_crowding(family.size)), SHORT)

    def rough(self, rounds: int, budget: float) -> Solution:
        """After so many rounds, or as many as keep what the trials have spent within `budget`."""
        path, vector, last = list[_Point](), np.zeros(self._family.size), 0.0
        for round_ in range(rounds):
            if (before := self._trials.spent) + last > budget and path:
                break
            path.append(self._round(vector, round_))
            vector, last = path[-1].vector, self._trials.spent - before
            if self._is_done([point.cost for point in path]):
                break
        vector = _mean_of_the_best(path)
        sums = self._trials.repeated(self._family.model(vector), self._keys(2 * REPEATS))
        vector = self._settling(vector, self._misses(sums.sum(axis=0))).vector
        return Solution(self._family, self._cost, vector, self._slopes.jacobian, sums)

    def finished(self, solution: Solution) -> Solution:
        """After short steps that are averaged, from long trials whose time step is safe."""
        vector = solution.vector
        self._trials.adapt_to(self._family.model(vector), safely=True)
        for done, count in zip(itertools.accumulate(LAST_TRIALS), LAST_TRIALS):
            sums = self._trials.repeated(self._family.model(vector), self._keys(count))
            here = self._misses(sums.sum(axis=0))
            step = _stiff_step(self._slopes.jacobian, here, vector)
            vector = self._family.moved(vector, step * count / done)
        return solution._replace(vector=vector, sums=sums)

    def _is_done(self, costs: list[float]) -> bool:
        """Whether it has stopped gaining, where no later gain is to be expected."""
        is_near = costs[-1] < len(self._cost.weights)
        if self._cost.is_effective and not is_near:
            return False  # Barriers may take several rounds to move, and gain nothing meanwhile.
        # A model that is far from the data needs its added modes, not more rounds without them.
        wait = PATIENCE if is_near else 1
        return min(costs[-wait:]) > (1 - IDLE) * min(costs[:-wait], default=np.inf)

    def _round(self, vector: Array, round_: int) -> _Point:
        keys, slopes = self._keys(REPEATS), self._slopes
        here = self._probed(vector, keys, PROBE_LENGTHS[min(round_, len(PROBE_LENGTHS) - 1)])
        stay = self._settling(vector, here)
        noise = slopes.noise_of(stay.misses) * (1 + round_ / COOLING)
        step = _step(slopes.jacobian, here, vector, self._radius, noise)
        tried = self._family.moved(vector, step)
        for _ in range(SETTLING_STEPS):
            sums = self._trials.repeated(self._family.model(tried), keys)
            tried = (found := self._settling(tried, self._misses(sums.sum(axis=0)))).vector
            if found.is_settled:
                break
        best = stay if found.cost > (1 + WORSE) * stay.cost else found
        self._radius = self._longest if best is found else max(self._radius / 2, SHORT)
        slopes.forget(best.vector - vector)
        return best

    def _probed(self, vector: Array, keys: list[int], length: float) -> Array:
        """The misses at a vector, after probes of this length around it have renewed the slopes."""
        family, moves = self._family, self._slopes.moves(self._rng)
        self._trials.adapt_to(now := family.model(vector))
        probing = (
            Job(family.model(family.moved(vector, sign * move)), key, length)
            for move, key in zip(moves, self._keys(len(moves)))
            for sign in (1, -1)
        )
        jobs = itertools.chain((Job(now, key) for key in keys), probing)
        sums, probes = np.split(self._trials.run(jobs), [len(keys)])
        self._misses.learn(probes[::2] + probes[1::2])
        self._slopes.learn(moves, (self._misses(probes[::2]) - self._misses(probes[1::2])) / 2)
        return self._misses(sums.sum(axis=0))

    def _settling(self, vector: Array, misses: Array) -> _Point:
        """After a step in the stiff directions. A tenth of what that promises is not counted."""
        step = _stiff_step(self._slopes.jacobian, misses, vector)
        vector, change = self._family.moved(vector, step), self._slopes.jacobian @ step
        left, gain = np.sum((misses + change) ** 2), change @ change
        is_settled = gain < SETTLED * (left + len(misses) / 4)
        return _Point(vector, misses + change, left + vector @ vector + gain / 10, is_settled)

    def _keys(self, count: int) -> list[int]:
        return self._rng.integers(2**31, size=count).tolist()


def _mean_of_the_best(path: list[_Point]) -> Array:
    """Each round has fitted the noise of its own trials too, which their mean has less of.

    The cost of an early point, or of one that did not settle, is only a hope, and often too low.
    """
    late = path[len(path) // 2 :]
    late = [point for point in late if point.is_settled] or late[-1:]
    lowest = min(point.cost for point in late)
    most = lowest + LEVEL * (lowest + len(late[0].misses))
    return np.mean([point.vector for point in late if point.cost < most], axis=0)


def _crowding(n_parameters: int) -> float:
    return max(n_parameters / USUAL_SIZE, 1.0)


def _stiff_step(jacobian: Array, residuals: Array, vector: Array) -> Array:
    """A short step, in the stiff directions alone."""
    return _step(jacobian, residuals, vector, SHORT, (STIFF * _crowding(len(vector))) ** 2)


def _step(jacobian: Array, residuals: Array, vector: Array, radius: float, noise: float) -> Array:
    """The Gauss-Newton step, damped until it is within `radius`.

    `noise` is the variance of the gradient. Each direction's step is shrunk as a Wiener filter
    would, for an optimum that is one prior width away.
    """
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    pull = vectors.T @ (jacobian.T @ residuals + vector)
    for damping in np.geomspace(1, 1e5, 60):
        step = pull / (values + damping + noise / (1 + values))
        if (size := np.sqrt(np.mean(step**2))) < radius:
            break
    return -vectors @ step * (radius / max(size, radius))
