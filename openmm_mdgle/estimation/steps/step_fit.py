"""A fit to the steps, in the form in which the other stages take a landscape and a kernel."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...core import jackknife
from ...core.findings import Finding, caution
from ...core.spelling import spelled
from ...core.units import Array
from ...data.dataset import Dataset
from ...models.gle_model import GLEModel
from ...potentials.base import Potential
from ..kernel.fitted import Figures
from ..landscape.spline_fit import SplineLandscape, tabulated
from .likelihood import Likelihood
from .motions import OVERDAMPED, Motions
from .search import COARSE, Search
from .selection import Steps

FINE, TOO_COARSE = 0.25, 1.4
"""Of `Search.relaxation`: what is advised, and what is refused. Independent frames give 2."""


@dataclasses.dataclass(frozen=True, eq=False)
class StepFit:
    """The best model, and one for each error that the blocks of steps could have made."""

    dataset: Dataset
    landscape: SplineLandscape
    model: GLEModel
    plausible: Sequence[GLEModel]
    figures: Figures
    notes: Sequence[Finding] = ()
    curves: None = None

    @property
    def potential(self) -> Potential:
        """As for `KernelFit`."""
        return self.landscape.potential


def fit_steps(dataset: Dataset, mass: Array | None = None, n_modes: int | None = None) -> StepFit:
    """Of a dataset's transients."""
    steps, kt, c = Steps.of(dataset), dataset.kt, dataset.c
    interval, search = dataset.stride * c.dt, Search(Likelihood(steps, c.periods))
    unwhiten = np.linalg.cholesky(steps.moves.T @ steps.moves / len(steps.moves))
    root = None if mass is None else np.linalg.cholesky(kt * np.linalg.inv(mass)) * interval
    best, deviations = search.best(Motions(steps.axes, unwhiten, root), n_modes)
    notes = _on_interval(search.relaxation(best), interval)

    of_spline, of_motion = np.split(deviations, [len(best.coefficients)], axis=1)
    samples = np.concatenate([steps.starts, steps.starts + steps.moves])
    table = tabulated(steps.axes, -best.coefficients, -of_spline, samples, dataset)
    landscape = SplineLandscape(*table, np.zeros((0, 0, jackknife.N_PLAUSIBLE)), notes)

    def model_at(vector: Array, potential: Potential) -> GLEModel:
        root, drift, variation = best.family.at(vector, OVERDAMPED)
        return GLEModel(
            kt * interval**2 * np.linalg.inv(root @ root.T),
            potential,
            dataset.temperature,
            drift / interval,
            variation=dataclasses.replace(variation, frictions=variation.frictions / interval),
            **c.labels,
        )

    vectors = best.family.moved(best.vector, jackknife.balanced(of_motion))
    plausible = list(map(model_at, vectors, landscape.with_errors().plausible))
    model = model_at(best.vector, landscape.potential)
    return StepFit(dataset, landscape, model, plausible, Figures(mass is None, best.family.n_modes))


def _on_interval(relaxed: float, interval: float) -> list[Finding]:
    """A finding or a refusal, if the force changes too much within a step to be told by it."""
    if relaxed < COARSE:
        return []
    # The fit sees 2 tanh(a / 2) of a relaxation by a.
    wanted = interval * FINE / (2 * np.arctanh(min(relaxed, 1.9) / 2))
    advice = f"Save a frame every {float(f'{wanted:.1g}'):g} ps or more often."
    if relaxed > TOO_COARSE:
        raise ValueError(
            f"Frames {interval:g} ps apart are too far apart to tell the force on a step: the "
            f"runs relax within one. {advice} {spelled('rescaled_time()')} takes any interval."
        )
    text = (
        "Frames {dt:g} ps apart hardly tell the force on a step, since it changes much within one. "
        "The barrier and the friction may be off by more than their errors. " + advice
    )
    return [caution("coarse-steps", text, dt=interval, relaxation=relaxed)]
