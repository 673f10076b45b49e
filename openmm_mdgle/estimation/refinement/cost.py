"""How far a simulation is from the data, as the cost that the search lowers."""

from __future__ import annotations

import numpy as np

from ...assessment.local_statistics import (
    FEWEST_ARRIVALS,
    Estimate,
    estimate,
    is_passage,
    logarithms,
)
from ...core.units import Array
from ..priors import CLOSE_FLOOR, LOCAL_FLOOR, PASSAGE_FLOOR

LOCAL_NOISE, PASSAGE_NOISE = 1.5, 3.5
"""The mean of (miss / error)² that noise can explain. Passages share their noise, so their mean
is close to one χ², which passes this in one run of twenty."""
PLAIN_MISS = 5.0
"""In errors. One miss of this size is no chance, among a few hundred."""
WILD = 4.0
"""A logarithm that is off by more, as when no walker arrives, says only that."""
OWN_NOISE = 0.6
"""The passages' noise is mostly shared, so their pattern is known to this share of their errors."""
SHORT_TRIAL = 0.25
"""Where a trial is shorter than this share of the data, the trials' noise sets the weights."""


class Cost:
    """The data's statistics, and the weight of a miss in each.

    `length` is the ratio of a trial's length to the data's.
    """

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

    def misses(self, sums: Array, floor: Array | float) -> Array:
        """Each miss of some trials over its error, and zero where the data says too little."""
        simulated = estimate(sums)
        error = np.sqrt(self.data.error**2 + simulated.error**2 + floor**2)
        return np.where(self.known, (simulated.value - self.data.value) / error, 0.0)

    def is_within_noise(self, sums: Array, *, closely: bool = False) -> bool:
        """Whether nothing is left to gain. That is stricter than the assessment's tolerances."""
        squares = self.misses(sums, CLOSE_FLOOR if closely else self._floors) ** 2
        for part, allowed in [(~self._passage, LOCAL_NOISE), (self._passage, PASSAGE_NOISE)]:
            count = np.maximum(self.known[:, part].sum(axis=1), 1)
            if np.any(squares[:, part].sum(axis=1) / count > allowed):
                return False
        return bool(squares.max() < PLAIN_MISS**2)
