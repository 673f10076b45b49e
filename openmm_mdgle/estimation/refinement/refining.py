"""Simulating a constant fit, and refining it where it misses the data."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ...assessment.local_statistics import Estimate, bins_for, estimate, is_passage
from ...core import jackknife
from ...core.cores import available_cores
from ...core.progress import progress_bar
from ...core.units import Array
from ...correlation.stationary import MAX_BLOCKS
from ...data.rounding import dithered
from ...diagnostics.intake import Evidence, has_several_wells
from ...diagnostics.resolution import unresolved
from ...integrators.step_size import rough_step, safe_step
from ...models.fit_results import LocalKinetics
from ...models.gle_model import GLEModel
from ..kernel.constant import Choices, ConstantFit, fit_constant
from ..kernel.mass_profile import Stretching, speed_profiles
from .cost import PASSAGE_FLOOR, Cost, local_kinetics
from .family import Family, knots_for
from .optimiser import Solution, optimise
from .trials import Job, Trials

HELD_OUT = np.arange(MAX_BLOCKS) % 5 == 2
"""The blocks that the refinement never sees, and on which it is judged."""
CHECK_TRIALS = 12
"""For a verdict: together some twenty times the data, so that their own noise hardly counts."""
BUDGETS = {1: 6e10, 2: 2.1e11, 3: 3e11}
"""For `Trials.spent`, by the number of CVs. A core does about 10⁹ a second."""
NARROW_ROUNDS, WIDE_ROUNDS = 4, 24
CORRECTIONS = (1, 1, 2)
"""The trials of each plausible model, in each step that corrects it."""
ADDED_TIMES = (1 / 30, 1 / 4)
"""Where the added modes start, over a CV's slowest passage time."""
MIXTURE_BUDGET = 1.2e11
"""For four or more CVs, whose mass and friction stay constant."""
OTHER_SIZE = 0.75
"""A mixture of another size is taken if it lowers the passages' misfit to this share."""
CLEAR_GAIN = 1.0
"""The constant model is kept unless a varying one does better by this many errors of their gap."""


class Refinement(NamedTuple):
    """What the simulations found."""

    kinetics: tuple[LocalKinetics, ...]
    agrees: bool
    model: GLEModel | None = None
    """None where the constant model stays."""
    plausible: Sequence[GLEModel] = ()
    tried: bool = False
    has_added_modes: bool = False


def refine(
    evidence: Evidence,
    constant: ConstantFit,
    choices: Choices,
    *,
    always: bool,
    seed: int,
    progress: bool | None,
) -> Refinement:
    """Simulate the constant model and, if it misses the data or `always`, look for a better one."""
    with (
        ThreadPoolExecutor(available_cores()) as pool,
        progress_bar(None, "Simulating the fit", " runs", progress) as bar,
    ):
        try:
            return _Refiner(evidence, constant, choices, seed, pool, bar).result(always)
        except KeyboardInterrupt:
            pool.shutdown(cancel_futures=True)
            raise


class _Refiner:
    def __init__(
        self,
        evidence: Evidence,
        constant: ConstantFit,
        choices: Choices,
        seed: int,
        pool: Executor,
        bar: Any,
    ) -> None:
        self._evidence, self._constant, self._choices = evidence, constant, choices
        self._is_coarse = not evidence.c.has_velocities and bool(unresolved(evidence.c).any())
        self._least: Array | float = 0.0
        self._rng = np.random.default_rng([seed, 2])
        step = rough_step(constant.model)
        self._bins, self._blocks = bins_for(evidence.source, evidence.blur.quantum, step)
        self._trials_of = functools.partial(
            Trials, evidence, self._bins, seed=seed, pool=pool, bar=bar
        )

    def result(self, always: bool) -> Refinement:
        evidence, constant = self._evidence, self._constant
        trials = self._trials_of(Stretching([], evidence), constant.model)
        before = _checked(trials, constant.model)
        simulated = estimate(before)
        if not constant.mixing.is_enough:
            # A run's own blocks cannot show the noise of crossings that it happened not to make.
            self._least = simulated.error * np.sqrt(CHECK_TRIALS * trials.length)
        whole = Cost(self._estimate(self._blocks), trials.length)
        kinetics = self._kinetics(whole, before, before)
        kept = Refinement(kinetics, whole.agrees(simulated, closely=self._is_coarse))
        # Between coarse frames a walker may cross a barrier, which the constant fit cannot see.
        suspect = self._is_coarse and has_several_wells(evidence).any()
        if (kept.agrees and not (always or suspect)) or not whole.known.any():
            return kept

        stretching, base = Stretching([], evidence), constant
        if constant.model.potential.mixture is None:
            found = [] if self._choices.mass is not None else speed_profiles(evidence)
            if (stretching := Stretching(found, evidence)).axes:
                base = fit_constant(stretching.applied_to(evidence), self._choices)
        else:
            base, after = self._best_size(trials, before)
            # One kernel cannot mend a local miss, and in trying to it spoils the averages.
            if not (always or self._is_coarse):
                kinetics = self._kinetics(whole, after, before)
                agrees = whole.agrees(estimate(after))
                resized = Refinement(kinetics, agrees, base.model, base.plausible)
                return kept if base is constant else resized
        return self._refined(base, stretching, whole, before, kept, always)

    def _refined(
        self,
        base: ConstantFit,
        stretching: Stretching,
        whole: Cost,
        before: Array,
        kept: Refinement,
        always: bool,
    ) -> Refinement:
        """The first family that agrees with the data, or `kept` if it does no better than that."""
        trials = self._trials_of(stretching, base.model)
        goal = Cost(self._estimate(self._blocks[~HELD_OUT]), trials.length)
        vector = np.zeros(0)
        for family, rounds, budget in self._ladder(
            base.model, stretching, goal, always, kept.agrees
        ):
            start = np.pad(vector, (0, family.size - len(vector)))
            solution = optimise(
                family, start, goal, trials, self._rng, rounds=rounds, budget=budget
            )
            after = _checked(trials, model := family.model(vector := solution.vector))
            if goal.agrees(estimate(after), closely=True):
                break
        margin = CLEAR_GAIN if model.varies and not always else 0.0
        if not self._is_better(after, before, trials.length, margin):
            return kept._replace(tried=True)
        return Refinement(
            kinetics=self._kinetics(whole, after, before),
            agrees=whole.agrees(estimate(after)),
            model=stretching.restored(model),
            plausible=[
                stretching.restored(member, k)
                for k, member in enumerate(self._plausible(base, family, solution, trials, goal))
            ],
            tried=True,
            has_added_modes=model.n_auxiliary > base.model.n_auxiliary,
        )

    def _kinetics(self, whole: Cost, after: Array, before: Array) -> tuple[LocalKinetics, ...]:
        estimates = [whole.data, estimate(after), estimate(before)]
        return local_kinetics(self._evidence.c.names, self._bins, estimates)

    def _best_size(self, trials: Trials, before: Array) -> tuple[ConstantFit, Array]:
        """The fit on the mixture whose passages are clearly the best, and its sums."""
        goal = Cost(self._estimate(self._blocks), trials.length)
        fits = [self._constant, *self._constant.on_other_landscapes()]
        sums = [before, *(_checked(trials, other.model) for other in fits[1:])]
        passage = is_passage(goal.known.shape[1])
        costs = [np.sum(goal.misses(estimate(own), PASSAGE_FLOOR)[:, passage] ** 2) for own in sums]
        best = int(np.argmin(costs)) if min(costs) < OTHER_SIZE * costs[0] else 0
        return fits[best], sums[best]

    def _estimate(self, blocks: Array) -> Estimate:
        found = estimate(blocks)
        return found._replace(error=np.maximum(found.error, self._least))

    def _ladder(
        self, base: GLEModel, stretching: Stretching, goal: Cost, always: bool, agrees: bool
    ) -> list[tuple[Family, int, float]]:
        """Those of the constant, narrow and wide families to try, with rounds and budgets."""
        free_mass = self._is_coarse and self._constant.embedding.fit_mass
        family = functools.partial(Family, base, free_mass=free_mass)
        if base.potential.mixture is not None:
            return [(family([]), NARROW_ROUNDS, MIXTURE_BUDGET)]
        subsample, quantum = self._evidence.source.subsample, self._evidence.blur.quantum
        assert subsample is not None
        knots = knots_for(self._bins, dithered(subsample.flat.values, quantum), stretching)
        passages = np.where(goal.known & is_passage(goal.known.shape[1]), goal.data.value, 0.0)
        added = np.outer(np.exp(passages.max(axis=1)) * self._bins.dt, ADDED_TIMES).tolist()
        budget = BUDGETS[base.n_cvs]
        ladder = [
            (family([]), NARROW_ROUNDS, 0.1 * budget),
            (family(knots), NARROW_ROUNDS, 0.2 * budget),
            (family(knots, added=added), WIDE_ROUNDS, budget),
        ]
        if always or stretching.axes or not self._is_coarse:
            return ladder[1:]
        return ladder[:1] if agrees else ladder

    def _is_better(self, refined: Array, constant: Array, length: float, margin: float) -> bool:
        """Whether the blocks that the refinement did not see prefer it."""
        unseen, scale = self._blocks[HELD_OUT], np.sqrt(MAX_BLOCKS / HELD_OUT.sum())
        whole, own = self._estimate(self._blocks), estimate(unseen)
        # A few blocks give rough errors, so those of all are scaled up to them.
        goal = Cost(own._replace(error=whole.error * scale), length * scale**2)
        gaps = [
            np.sum(
                np.square(
                    [goal.residuals(sums.sum(axis=0)) - shift for sums in (constant, refined)]
                )
                * [[1], [-1]]
            )
            for shift in [0.0, *(own.deviations[:, goal.known] * goal.weights)]
        ]
        return bool(gaps[0] > margin * np.linalg.norm(np.subtract(gaps[1:], gaps[0])))

    def _plausible(
        self, base: ConstantFit, family: Family, solution: Solution, trials: Trials, goal: Cost
    ) -> list[GLEModel]:
        """Refit for each error that the data could have made, on that error's landscape."""
        members, best = base.plausible, family.model(solution.vector)
        noise = jackknife.balanced(estimate(self._blocks).deviations)[:, goal.known] * goal.weights
        noise *= np.sqrt(MAX_BLOCKS / np.count_nonzero(~HELD_OUT))
        trials.adapt_to(rough_step(best))
        seeds = 2**31 + np.arange(sum(CORRECTIONS) * len(members)).reshape(len(members), -1)
        wanted = goal.residuals(trials.measure([best], range(CHECK_TRIALS))[0].sum(axis=0)) + noise
        # What the data does not decide stays as open as the prior leaves it.
        vectors = solution.moved(noise, self._rng.standard_normal((len(members), family.size)))
        # That is of first order. Simulations lead each member back to the kinetics it should have.
        for own in np.split(seeds, np.cumsum(CORRECTIONS)[:-1], axis=1):
            models = map(family.model, vectors, members)
            sums = trials.run([Job(m, s) for m, row in zip(models, own.tolist()) for s in row])
            misses = goal.residuals(sums.reshape(*own.shape, *sums.shape[1:]).sum(axis=1)) - wanted
            vectors += [solution.correction(miss) for miss in misses]
        return list(map(family.model, vectors, members))


def _checked(trials: Trials, model: GLEModel) -> Array:
    """The flat sums of enough trials for a verdict, at the safe step."""
    trials.adapt_to(safe_step(model))
    return trials.measure([model], range(CHECK_TRIALS))[0]
