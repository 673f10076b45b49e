"""Simulating candidate models, many at once, and measuring them as the data was measured."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...assessment.comparison import LAGS_PER_WALKER
from ...assessment.local_statistics import LocalBins, tally_walkers
from ...assessment.walkers import N_WALKERS, BlownUp, Walkers
from ...core.units import Array
from ...core.workers import Workers
from ...integrators.step_size import rough_step, safe_step, step_cost
from ...models.gle_model import GLEModel
from ..kernel.fitted import KernelFit
from .budgets import (
    CHECK_TRIALS,
    FEWEST_TRIAL_STEPS,
    MOST_TRIAL_STEPS,
    PROBE_STEP,
    TRIAL_LENGTH,
)

TALLY_COST, START_COST = 10, 3e6
"""Of one value, and of making a model and its engine, as `step_cost` counts."""


class Job(NamedTuple):
    """A model, and the key of its walkers. Trials of one key share their noise."""

    model: GLEModel
    key: int
    length: float = 1.0
    """Over a trial's."""

    @property
    def is_probe(self) -> bool:
        """Short jobs are only compared with each other, so they may take long steps."""
        return self.length < 1


class Trials:
    """Runs jobs like a fit of one window."""

    def __init__(self, fit: KernelFit, bins: LocalBins, seed: int, workers: Workers) -> None:
        self._bins, self._workers = bins, workers
        self._walkers = Walkers(fit.dataset, fit.model, seed, from_stock=True)
        self.adapt_to(fit.model)
        n_data = fit.dataset.c.n_frames / bins.stride
        steps = TRIAL_LENGTH * n_data * self._steps_per_frame()
        total = np.clip(steps, FEWEST_TRIAL_STEPS, MOST_TRIAL_STEPS) / self._steps_per_frame()
        self._per_walker = total / N_WALKERS
        self.length = self._n_frames(1.0) * N_WALKERS / n_data
        """The ratio of a trial's length to the data's."""
        self.spent = 0.0
        """The cost so far."""

    def adapt_to(self, model: GLEModel, *, safely: bool = False) -> None:
        """Take steps that keep this model's positions right, or `safely` four times as right."""
        biased = self._walkers.under_bias(model, 0)
        step = rough_step(biased)
        self._steps = max(step / 2, safe_step(biased)) if safely else step, PROBE_STEP * step

    def _steps_per_frame(self, is_probe: bool = False) -> float:
        instants = self._walkers.instants
        return instants * np.ceil(self._bins.dt / instants / self._steps[is_probe])

    def _n_frames(self, length: float) -> int:
        return max(int(length * self._per_walker), LAGS_PER_WALKER * int(self._bins.lags[-1]))

    def run(self, jobs: Iterable[Job]) -> Array:
        """The flat sums of each job. The first ones run while the later ones are made."""
        sums, costs = zip(*self._workers.map(self._one, jobs))
        self.spent += sum(costs)
        return np.array(sums)

    def repeated(self, model: GLEModel, keys: Sequence[int]) -> Array:
        """The flat sums of one model, with each key."""
        return self.run([Job(model, key) for key in keys])

    def checked(self, model: GLEModel) -> Array:
        """The flat sums of enough trials to compare it with another, at a safer step."""
        self.adapt_to(model, safely=True)
        return self.repeated(model, range(1, CHECK_TRIALS + 1))

    def _one(self, job: Job) -> tuple[Array, float]:
        walkers, shape = self._walkers, (N_WALKERS, self._n_frames(job.length))
        biased, stride = walkers.under_bias(job.model, 0), self._bins.stride
        step = self._steps[job.is_probe]
        try:
            values = walkers.recorded(biased, 0, job.key, shape, step=step, stride=stride)[0]
        except BlownUp:  # At a wall that is too steep for this step.
            values = walkers.recorded(biased, 0, job.key, shape, step=step / 4, stride=stride)[0]
        per_frame = self._steps_per_frame(job.is_probe) * step_cost(job.model)
        cost = START_COST + values[..., 0].size * per_frame + TALLY_COST * values.size
        return tally_walkers(self._bins, values), cost
