"""Simulating candidate models, many at once, and measuring them as the data was measured."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from ...assessment.local_statistics import LocalBins, tally_walkers
from ...assessment.walkers import INSTANTS, exposed
from ...core.units import Array
from ...diagnostics.intake import Evidence
from ...integrators.scheme import Scheme
from ...integrators.step_size import rough_step, step_cost
from ...models.gle_model import GLEModel
from ...models.walkers import WalkerState
from ..kernel.mass_profile import Stretching

FEWEST_STEPS, MOST_STEPS = 400_000, 2_500_000
"""Of one trial. Between these it is somewhat longer than the data."""
LONGER = 1.5
N_WALKERS = 32
"""One block of the compiled engine. Few and long runs see slow passages best."""


class Job(NamedTuple):
    """A model of y, and the seed of its walkers. Trials of one seed share their noise."""

    model: GLEModel
    seed: int


class Trials:
    """Runs jobs on all cores. What they give does not depend on how many there are."""

    def __init__(
        self,
        evidence: Evidence,
        bins: LocalBins,
        stretching: Stretching,
        base: GLEModel,
        *,
        seed: int,
        pool: Executor,
        bar: Any,
    ) -> None:
        self._bins, self._stretching, self._blur = bins, stretching, evidence.blur
        self._seed, self._pool, self._bar = seed, pool, bar
        assert evidence.source.subsample is not None
        self._origin = evidence.source.subsample.flat.values[0]
        self._starts = base.potential.sample(2048, base.kt, np.random.default_rng([seed, 0]))
        self._starts = self._starts[np.argsort(self._starts[:, 0])]
        self._instants = INSTANTS if evidence.blur.exposure else 1
        self.adapt_to(rough_step(base))
        data_looks = evidence.c.n_frames / bins.stride
        steps = np.clip(LONGER * data_looks * self._steps_per_look, FEWEST_STEPS, MOST_STEPS)
        self._n_looks = max(int(steps / self._steps_per_look / N_WALKERS), 6 * int(bins.lags[-1]))
        self.length = self._n_looks * N_WALKERS / data_looks
        """Of one trial, over the data's."""
        self.spent = 0.0
        """The cost so far, counted in steps of one channel so that no clock decides anything."""

    def adapt_to(self, step: float) -> None:
        """Take steps no longer than this."""
        self._substeps = int(np.ceil(self._bins.dt / self._instants / step))

    @property
    def _steps_per_look(self) -> int:
        return self._substeps * self._instants

    def cost_of(self, model: GLEModel) -> float:
        """Of one trial."""
        per_step = step_cost(model)
        return self._n_looks * N_WALKERS * (self._steps_per_look * per_step + 20 * model.n_cvs)

    def run(self, jobs: Sequence[Job]) -> Array:
        """The flat sums of each job."""
        self.spent += sum(self.cost_of(job.model) for job in jobs)
        sums = []
        for result in self._pool.map(self._one, jobs):
            sums.append(result)
            self._bar.update()
        return np.array(sums)

    def measure(self, models: Sequence[GLEModel], seeds: Sequence[int]) -> Array:
        """(models, seeds, ...) flat sums."""
        sums = self.run([Job(model, seed) for model in models for seed in seeds])
        return sums.reshape(len(models), len(seeds), *sums.shape[1:])

    def _one(self, job: Job) -> Array:
        from ...integrators.numba_engine import NumbaEngine

        model, sequence = job.model, np.random.SeedSequence([self._seed, 1, job.seed])
        rng, every = np.random.default_rng(sequence), len(self._starts) // N_WALKERS
        # One walker from each slice of the equilibrium, so that each well has its share.
        starts = self._starts[rng.integers(every) :: every]
        momenta = rng.standard_normal((len(model.drift), N_WALKERS)).T
        scheme = Scheme(model, self._bins.dt / self._steps_per_look)
        engine = NumbaEngine(
            scheme, WalkerState(starts, momenta, np.zeros(N_WALKERS), 0.0, 0), sequence, 1
        )
        y = engine.advance_coordinates(0.0, self._n_looks * self._instants, self._substeps).values
        columns = self._stretching.columns(y)
        if self._blur:
            values = np.stack(columns, axis=2)
            if self._blur.exposure:
                values = exposed(
                    values, list(self._bins.periods), self._blur.exposure / self._bins.stride
                )
            columns = list(np.moveaxis(self._blur.added_to(values, self._origin, rng), 2, 0))
        return tally_walkers(self._bins, columns)
