"""Refining a kernel by simulation, in steps of growing cost, for as long as it misses the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...assessment.local_statistics import bins_for, estimate, is_passage
from ...core import jackknife
from ...core.findings import Finding, note
from ...core.units import Array
from ...core.workers import Workers
from ...diagnostics.resolution import unresolved
from ...diagnostics.run_length import mixing_of
from ...diagnostics.wells import has_several_wells
from ...integrators.step_size import rough_step
from ...models.gle_model import GLEModel
from ..kernel.fitted import Choices, KernelFit
from ..kernel.on_landscape import fit_by_place
from ..kernel.profiles import AddedMode
from ..landscape.mixture_fit import MixtureLandscape
from ..priors import PASSAGE_FLOOR
from ..uncertainty import answered, plausible_models
from . import budgets
from .correction import corrected
from .cost import Cost
from .family import Family
from .optimiser import Search, Solution
from .slow_modes import slow_modes
from .trials import Job, Trials

OTHER_SIZE = 0.75
"""A mixture of another size is taken if it lowers the passages' misfit to this share."""
CLEAR_GAIN = 1.0
"""In errors of the gap between two models. Variation that nobody asked for
must do better by this much. So must a first model that misses the data, if it is to be kept."""


class Candidate(NamedTuple):
    """A model and its plausible ones, in the coordinates of the `fit` that they come from."""

    fit: KernelFit
    model: GLEModel
    plausible: Sequence[GLEModel]
    notes: Sequence[Finding] = ()

    @classmethod
    def of(cls, fit: KernelFit, seed: int, notes: Sequence[Finding] = ()) -> Candidate:
        """The kernel stage's own."""
        return cls(fit, fit.model, plausible_models(fit, seed), notes)


@dataclasses.dataclass(frozen=True, eq=False)
class _Tried:
    """A model, and the search that found it, if one did."""

    fit: KernelFit
    trials: Trials
    model: GLEModel
    solution: Solution | None = None

    @cached_property
    def sums(self) -> Array:
        """The flat sums of its walkers. A model that only starts a search needs none."""
        return self.trials.checked(self.model)


def refine(
    start: KernelFit, choices: Choices, always: bool, seed: int, workers: Workers
) -> Candidate:
    """The best model that simulations lead to. Unless `always`, one that agrees is kept."""
    if start.profiles is not None:
        start = corrected(start, seed, workers)
        # All that the search can add to that comes from the passage times.
        if not start.dataset.has_passages:
            return Candidate.of(start, seed)
    return _Refiner(start, choices, seed, workers).result(always)


class _Refiner:
    def __init__(self, start: KernelFit, choices: Choices, seed: int, workers: Workers) -> None:
        self._dataset = dataset = start.dataset.original or start.dataset
        self._choices, self._seed, self._workers = choices, seed, workers
        self._is_coarse = not dataset.c.has_velocities and bool(unresolved(dataset.c).any())
        self._rng = np.random.default_rng([seed, 2])
        self._bins, self._blocks = bins_for(dataset, rough_step(start.model))
        self._first = first = self._tried(start)
        self._least_error: Array | float = 0.0
        if not mixing_of(dataset, np.zeros(dataset.c.n_cvs, bool)).is_enough:
            # A run's own blocks cannot show the noise of crossings that it happened not to make.
            longer = budgets.CHECK_TRIALS * first.trials.length
            self._least_error = estimate(first.sums).error * np.sqrt(longer)

    def result(self, always: bool) -> Candidate:
        first, cost = self._first, self._cost(self._first.trials)
        # Coarse frames show the friction directly, so that a smaller miss is worth mending.
        agrees = not cost.is_worth_refining(first.sums)
        if self._is_coarse:
            agrees = cost.is_within_noise(first.sums)
        is_constant = first.fit.profiles is None
        # Between coarse frames a walker may cross a barrier, which a constant fit cannot see.
        suspect = is_constant and self._is_coarse and has_several_wells(self._dataset).any()
        if (agrees and not (always or suspect)) or not cost.known.any():
            return Candidate.of(first.fit, self._seed)
        if isinstance(first.fit.landscape, MixtureLandscape):
            best = self._best_size(first.fit.landscape, cost)
            # One kernel cannot mend a local miss, and in trying to it spoils the averages.
            if not (always or self._is_coarse):
                return Candidate.of(best.fit, self._seed)
            best = self._searched(best, budgets.FIRST_ROUNDS, budgets.MIXTURE_BUDGET)
        elif is_constant and self._is_coarse and not always:
            budget = budgets.CONSTANT_SHARE * budgets.BUDGETS[first.model.n_cvs]
            best = self._searched(first, budgets.FIRST_ROUNDS, budget)
            best = best if agrees or cost.is_within_noise(best.sums) else self._varying()
        else:
            best = self._varying()
        margin = 0.0 if agrees else -CLEAR_GAIN
        if is_constant and best.model.varies and not always:
            margin = CLEAR_GAIN
        if best is not first and not self._is_better(best, margin):
            text = "A refined model did no better than fitting noise would, so it is not used."
            return Candidate.of(first.fit, self._seed, [note("refinement-no-better", text)])
        return self._candidate(best)

    def _varying(self) -> _Tried:
        """By the identity in each place, then by a search from there, then with added modes."""
        best, budget = self._first, budgets.BUDGETS[self._dataset.c.n_cvs]
        if best.fit.profiles is None:
            by_place = fit_by_place(self._dataset, self._choices)
            # For a model that needs added modes, further rounds would not converge.
            rounds = 1 if self._dataset.has_passages else None
            best = self._tried(corrected(by_place, self._seed, self._workers, rounds))
        # With no spring to hold it, a walker leaves its place, and the identity is only a start.
        if not self._dataset.has_passages:
            return best
        start = self._search(best).rough(budgets.FIRST_ROUNDS, budgets.FIRST_SHARE * budget)
        if start.cost.is_close(start.sums):
            # Then the identity holds, and can remove a false slow mode that the search cannot see.
            fit = corrected(best.fit, self._seed, self._workers, budgets.CLOSE_ROUNDS)
            return self._searched(
                self._tried(fit), budgets.CLOSE_ROUNDS, budgets.CLOSE_SHARE * budget
            )
        times = enumerate(start.cost.slowest_passages * self._bins.dt)
        added = [mode for i, time in times for mode in slow_modes(best.fit, i, time)]
        return self._searched(best, budgets.LAST_ROUNDS, budget, added)

    def _tried(self, fit: KernelFit) -> _Tried:
        trials = Trials(fit, self._bins, self._seed, self._workers)
        return _Tried(fit, trials, fit.model)

    def _search(self, start: _Tried, added: Sequence[AddedMode] = ()) -> Search:
        fit, trials = start.fit, start.trials
        family = Family(fit, self._is_coarse and fit.equations.embedding.fit_mass, added)
        return Search(family, self._cost(trials, bool(added)), trials, self._rng)

    def _searched(
        self, start: _Tried, rounds: int, budget: float, added: Sequence[AddedMode] = ()
    ) -> _Tried:
        search = self._search(start, added)
        found = search.finished(search.rough(rounds, budget))
        return _Tried(start.fit, start.trials, found.family.model(found.vector), found)

    def _cost(self, trials: Trials, is_effective: bool = False) -> Cost:
        found = estimate(self._blocks, self._dataset.has_passages)
        found = found._replace(error=np.maximum(found.error, self._least_error))
        return Cost(found, trials.length, is_effective)

    def _best_size(self, landscape: MixtureLandscape, cost: Cost) -> _Tried:
        """The same kernel on the mixture whose passages are clearly the best."""
        tried = [self._first]
        for other in landscape.others():
            potentials = other.with_errors().plausible
            changes: Any = {"potential": other.potential, "plausible_potentials": potentials}
            tried.append(self._tried(dataclasses.replace(self._first.fit, **changes)))
        passage = is_passage(cost.known.shape[1])
        costs = [np.sum(cost.misses(x.sums, PASSAGE_FLOOR)[:, passage] ** 2) for x in tried]
        return tried[int(np.argmin(costs)) if min(costs) < OTHER_SIZE * costs[0] else 0]

    def _is_better(self, tried: _Tried, margin: float) -> bool:
        """Whether it would do better than the first model on other frames, by Takeuchi's rule."""
        cost = self._cost(tried.trials) if tried.solution is None else tried.solution.cost
        before, after = (cost.residuals(x.sums.sum(axis=0)) for x in (self._first, tried))
        noise, gain = (
            cost.data.deviations[:, cost.known] * cost.weights,
            before @ before - after @ after,
        )
        if tried.solution is not None:
            gain -= 2 * tried.solution.absorbed(noise)
        # The gain is linear in the data, so each block's deviation gives a share of its error.
        return bool(gain > margin * np.linalg.norm(2 * noise @ (after - before)))

    def _candidate(self, tried: _Tried) -> Candidate:
        """With a refit for each error that the data could have made, on that error's landscape."""
        own, solution, trials = Candidate.of(tried.fit, self._seed), tried.solution, tried.trials
        if solution is None:
            return own
        cost, family, n = solution.cost, solution.family, len(own.plausible)
        changes = (
            jackknife.balanced(estimate(self._blocks).deviations)[:, cost.known] * cost.weights
        )
        trials.adapt_to(tried.model)
        keys = 2**31 + np.arange(sum(budgets.PLAUSIBLE_TRIALS) * n).reshape(n, -1)
        own_keys, length = range(1, 3 * budgets.CHECK_TRIALS + 1), budgets.PROBE_LENGTHS[-1]
        sums = trials.run([Job(tried.model, key, length) for key in own_keys])
        wanted = cost.residuals(sums.sum(axis=0)) + changes
        priors = self._rng.standard_normal((n, len(solution.vector)))
        steps = answered(solution.jacobian, changes, priors)
        vectors = [family.moved(solution.vector, step) for step in steps]
        # That is of first order. Simulations lead each model back to the kinetics it should have.
        for step in np.split(keys, np.cumsum(budgets.PLAUSIBLE_TRIALS)[:-1], axis=1):
            models = map(family.model, vectors, own.plausible)
            sums = trials.run(
                [Job(m, key, length) for m, row in zip(models, step.tolist()) for key in row]
            )
            misses = cost.residuals(sums.reshape(*step.shape, *sums.shape[1:]).sum(axis=1)) - wanted
            vectors = list(map(solution.corrected, vectors, misses))
        text = (
            "The slow part of the friction is effective, not physical: it stands for barriers that "
            "these CVs hide. A further CV may serve better."
        )
        gained = tried.model.n_auxiliary > own.model.n_auxiliary
        notes = [note("effective-friction", text)] if gained else []
        return Candidate(
            tried.fit, tried.model, list(map(family.model, vectors, own.plausible)), notes
        )
