"""How far a simulation is from the data, as a cost to lower and as a verdict."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...assessment.local_statistics import (
    DIRECTED,
    FEWEST_ARRIVALS,
    N_PLACES,
    Estimate,
    LocalBins,
    is_passage,
    logarithms,
)
from ...core.text import with_error
from ...core.units import Array
from ...models.fit_results import LocalKinetics

FLOOR = 0.04
"""No small model of a molecule, and no landscape from a finite run, does better than this."""
LOCAL_FLOOR, PASSAGE_FLOOR = 0.08, 0.05
"""Misses that count as noise. Ringing within a well, which no small model fits, must
not outvote the passages."""
LOCAL_AGREES, PASSAGES_AGREE = 1.5, 3.5
"""The mean of (miss / error)² up to which a model agrees. Passages share their noise, so their mean
is close to one χ², which passes this in one run of twenty."""
PLAIN_MISS = 5.0
"""In errors. One miss of this size is no chance, among a few hundred."""
WILD = 4.0
"""A logarithm that is off by more, as when no walker arrives, says only that."""
BRIEF = 0.03
"""A passage that takes a smaller share of a CV's slowest is a swing within a well."""
MATTERS = 0.2
"""A miss beyond two errors from which the summary warns: what `validate` tolerates."""
OWN_NOISE = 0.6
"""The passages' noise is mostly shared, so their pattern is known to this share of their errors."""
SHORT_TRIAL = 0.25
"""Where a trial is shorter than this share of the data, the trials' noise sets the weights."""


class Cost:
    """The data's statistics, and the weight of a miss in each. `length` is a trial's over its."""

    def __init__(self, data: Estimate, length: float) -> None:
        self.data, self._passage = data, is_passage(data.value.shape[-1])
        # A trial must see a passage a few times to say anything of it.
        self.known = data.known & (data.counts * length >= FEWEST_ARRIVALS / 2)
        self._floors = np.where(self._passage, PASSAGE_FLOOR, LOCAL_FLOOR)
        error = np.where(self._passage, OWN_NOISE, 1.0) * data.error
        error *= np.sqrt(max(1, SHORT_TRIAL / length))
        self.weights = (1 / np.hypot(error, self._floors))[self.known]

    def residuals(self, sums: Array) -> Array:
        """Weighted misses, from flat sums of shape (..., 2, d, quantities)."""
        misses = (logarithms(sums) - self.data.value)[..., self.known]
        return np.clip(misses, -WILD, WILD) * self.weights

    def misses(self, simulated: Estimate, floor: Array | float) -> Array:
        """Each miss over its error, and zero where the data has too little to say."""
        error = np.sqrt(self.data.error**2 + simulated.error**2 + floor**2)
        return np.where(self.known, (simulated.value - self.data.value) / error, 0.0)

    def agrees(self, simulated: Estimate, *, closely: bool = False) -> bool:
        """Whether every CV's local MSD and passages are the data's within the errors and floors."""
        squares = self.misses(simulated, FLOOR if closely else self._floors) ** 2
        for part, allowed in [(~self._passage, LOCAL_AGREES), (self._passage, PASSAGES_AGREE)]:
            count = np.maximum(self.known[:, part].sum(axis=1), 1)
            if np.any(squares[:, part].sum(axis=1) / count > allowed):
                return False
        return bool(squares.max() < PLAIN_MISS**2)


def local_kinetics(
    names: Sequence[str], bins: LocalBins, estimates: Sequence[Estimate]
) -> tuple[LocalKinetics, ...]:
    """The evidence for each CV, from the estimates of the data, the model and the constant one."""
    data, passage = estimates[0], is_passage(estimates[0].value.shape[-1])
    values = np.exp([estimate.value for estimate in estimates])
    errors, shape = np.where(data.known, data.error, np.inf), (N_PLACES, len(bins.lags))
    return tuple(
        LocalKinetics(
            name=name,
            edges=bins.edges[i],
            lags=bins.lags * bins.dt,
            msd=values[:, i, ~passage].reshape(3, *shape),
            msd_errors=errors[i, ~passage].reshape(shape),
            routes=bins.levels[i][DIRECTED],
            passage_times=values[:, i, passage] * bins.dt,
            passage_errors=errors[i, passage],
        )
        for i, name in enumerate(names)
    )


def what_is_off(kinetics: LocalKinetics, *, brief_too: bool = False) -> list[str]:
    """The worst passage and the worst local MSD, where they miss by enough to matter."""
    found, seen = [], np.where(np.isfinite(kinetics.passage_errors), kinetics.passage_times[0], 0)
    misses = np.log(kinetics.passage_times[1] / kinetics.passage_times[0])
    counted = brief_too | (seen >= BRIEF * seen.max())
    k = np.argmax(excess := np.where(counted, np.abs(misses) - 2 * kinetics.passage_errors, 0))
    if excess[k] > np.log1p(MATTERS):
        (start, end), times = kinetics.routes[k], kinetics.passage_times[:, k]
        found.append(
            f"it takes {times[1]:.3g} ps from {kinetics.name} = {start:.3g} to {end:.3g}, where "
            f"the data takes {with_error(times[0], times[0] * kinetics.passage_errors[k])}"
        )
    misses = np.log(kinetics.msd[1] / kinetics.msd[0])
    excess, known = (
        np.maximum(np.abs(misses) - 2 * kinetics.msd_errors, 0),
        np.isfinite(kinetics.msd_errors),
    )
    if known.any() and np.sqrt(np.mean(excess[known] ** 2)) > MATTERS:
        place, lag = np.unravel_index(excess.argmax(), excess.shape)
        near = kinetics.edges[max(place - 1, 0) : place + 1].mean()
        found.append(
            f"its mean squared displacement in {kinetics.lags[lag]:.3g} ps from {kinetics.name} ≈ "
            f"{near:.3g} is {np.exp(misses[place, lag]):.2g} times the data's"
        )
    return found
