"""How far a simulation is from the data, as the cost that the search lowers."""

from __future__ import annotations

import numpy as np

from ...assessment.checks import PASS, judge
from ...assessment.local_checks import measured
from ...assessment.local_statistics import (
    DIRECTED,
    FEWEST_ARRIVALS,
    Estimate,
    estimate,
    is_passage,
    logarithms,
)
from ...core.units import Array
from ..priors import BY_SPAN, LOCAL_FLOOR, PASSAGE_FLOOR

LOCAL_NOISE, PASSAGE_NOISE = 1.5, 3.5
"""The mean of (miss / error)² that noise can explain. Passages share their noise, so their mean
is close to one χ², which passes this in one run of twenty."""
LOCAL_EXCESS = 0.5
"""By how much the first may pass what the noise alone gives, after a search. Systems that the
modes can describe stay below 0.1, in short runs too, and CVs that hide rotamers pass 0.6."""
PLAIN_MISS = 5.0
"""In errors. One miss of this size is no chance, among a few hundred."""
GROSS_MISS = 7.0
"""In errors, and so over a third. The rms of the local MSD, whose long lags are noisy, can hide a
friction that is off threefold in one well. Ringing gives misses of up to five or so."""
WILD = 4.0
"""A logarithm that is off by more, as when no walker arrives, says only that."""
NEAR = 2 / 3
"""A local MSD is refined from this share of its tolerance, which is a tenth."""
BRIEF = 0.1
"""A passage that takes a smaller share of the slowest, in any CV, is not worth a refinement."""
OWN_NOISE = 0.6
"""The passages' noise is mostly shared, so their pattern is known to this share of their errors."""
EFFECTIVE_NOISE = 0.25
"""The same for a model that needs added modes. It misses much by more than noise, and the slow
passages, which it is made for, would lose against all that."""
SHORT_TRIAL = 0.25
"""Where a trial is shorter than this share of the data, the trials' noise sets the weights."""


class Cost:
    """The data's statistics, and the weight of a miss in each.

    `length` is the ratio of a trial's length to the data's.
    """

    def __init__(self, data: Estimate, length: float, is_effective: bool = False) -> None:
        self.data, self._passage = data, is_passage(data.value.shape[-1])
        self.is_effective = is_effective
        # A trial must see a passage a few times to say anything of it.
        self.known = data.known & (data.counts * length >= FEWEST_ARRIVALS / 2)
        floors = np.where(self._passage, PASSAGE_FLOOR, LOCAL_FLOOR)
        error = (
            np.where(self._passage, EFFECTIVE_NOISE if is_effective else OWN_NOISE, 1.0)
            * data.error
        )
        error *= np.sqrt(max(1, SHORT_TRIAL / length))
        weights = 1 / np.hypot(error, floors)
        if is_effective:
            spans = np.abs(DIRECTED[:, 0] - DIRECTED[:, 1])
            weights[:, self._passage] *= np.take(BY_SPAN, spans - 1, mode="clip")
        self.weights = weights[self.known]

    def residuals(self, sums: Array) -> Array:
        """Weighted misses, from flat sums of shape (..., 2, d, quantities)."""
        misses = (logarithms(sums) - self.data.value)[..., self.known]
        return np.clip(misses, -WILD, WILD) * self.weights

    def misses(self, sums: Array, floor: Array | float) -> Array:
        """Each miss of some trials over its error, and zero where the data says too little."""
        simulated = estimate(sums)
        error = np.sqrt(self.data.error**2 + simulated.error**2 + floor**2)
        return np.where(self.known, (simulated.value - self.data.value) / error, 0.0)

    def is_within_noise(self, sums: Array) -> bool:
        """Whether nothing is left to gain, in any CV's local MSD or passages."""
        squares = self.misses(sums, PASSAGE_FLOOR) ** 2
        local = _is_noise(squares, self.known & ~self._passage, LOCAL_NOISE)
        return local and _is_noise(squares, self.known & self._passage, PASSAGE_NOISE)

    def is_close(self, sums: Array) -> bool:
        """Whether a model that was fitted to these statistics needs no added modes.

        The fit has taken up a part of their noise, so its local MSD is held to the noise itself.
        """
        local, noise = self.known & ~self._passage, self.data.error**2 + estimate(sums).error ** 2
        expected = noise / (noise + PASSAGE_FLOOR**2)
        excess = np.where(local, self.misses(sums, PASSAGE_FLOOR) ** 2 - expected, 0.0)
        is_small = np.all(excess.sum(axis=1) <= LOCAL_EXCESS * local.sum(axis=1))
        return bool(is_small) and self.is_within_noise(sums)

    @property
    def slowest_passages(self) -> Array:
        """Of each CV, in strides."""
        return np.exp(np.where(self.known & self._passage, self.data.value, 0.0).max(axis=1))

    def is_worth_refining(self, sums: Array) -> bool:
        """Whether a local MSD nears its tolerance or is far off somewhere, or slow passages are."""
        data, simulated = self.data, estimate(sums)
        for i, chosen in enumerate(self.known & ~self._passage):
            seen, made = (measured(x, i, chosen) for x in (data, simulated))
            if chosen.any() and judge("local msd", seen, made, share=NEAR).verdict != PASS:
                return True
        times = np.where(self.known & self._passage, np.exp(data.value), 0.0)
        squares = self.misses(sums, PASSAGE_FLOOR) ** 2
        if squares[:, ~self._passage].max() > GROSS_MISS**2:
            return True
        return not _is_noise(squares, times > BRIEF * times.max(), PASSAGE_NOISE)


def _is_noise(squares: Array, counted: Array, allowed: float) -> bool:
    squares = np.where(counted, squares, 0.0)
    means = squares.sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
    return bool(means.max() <= allowed and squares.max() < PLAIN_MISS**2)
