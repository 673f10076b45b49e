"""Runs that need not be in equilibrium: each with its own start, its own bias and its own end."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..biases.base import Bias, BiasTable
from ..core.linalg import diagonal
from ..core.spelling import spelled
from ..core.units import Array
from ..correlation.correlations import Correlations
from .blur import Blur
from .history import History
from .stretches import Stretch
from .windows import are_springs, bias_of, check_static

MOST_CVS, MOST_STEPS = 2, 100_000
"""More steps than these add time, and little to what a few dozen crossings tell."""
FINE, COARSE = 1 / 90, 1 / 45
"""As shares of a CV's range. Frames are skipped until a step is as long as the first, since
vibrations that are shorter say nothing of a barrier; and up to the second, if they are many."""
FEWEST_IN_A_RUN, CLEAR_OF_NOISE = 16, 300.0
"""A usual run keeps so many steps. Their changes are the second times the noise, in variance."""


@dataclasses.dataclass(frozen=True, eq=False)
class Transient:
    """One replica of a stretch. Its frames are read whenever they are needed."""

    stretch: Stretch
    replica: int
    terms: tuple[Bias, ...]

    @property
    def n_frames(self) -> int:
        """As for `Series`."""
        return self.stretch.n_frames

    @property
    def times(self) -> Array:
        """As for `Series`."""
        return self.stretch.start + self.stretch.dt * np.arange(self.n_frames)

    def values(self, frames: slice = slice(None)) -> Array:
        """(frames, d)."""
        return self.stretch.window(slice(self.replica, self.replica + 1), frames)[0][0]

    def every(self, stride: int) -> slice:
        """Frames that end with its last, since that one may be the step that crosses."""
        return slice((self.n_frames - 1) % stride, None, stride)

    def path(self, stride: int) -> Array:
        """The values at `every` such frame, as a copy, which lets the others be freed."""
        return self.values()[self.every(stride)].copy()

    @property
    def is_umbrella(self) -> bool:
        """Whether its bias is springs alone."""
        return are_springs(self.terms)

    @property
    def grows(self) -> bool:
        """Whether its bias changes with time."""
        return any(term.grows for term in self.terms)

    def bias_along(self, values: Array) -> Array:
        """The bias in kJ/mol that each of its first frames felt, given their `values`."""
        times, total = self.times[: len(values)], np.zeros(len(values))
        for term in self.terms:
            if (printed := _printed(term)) is None:
                total += term.felt(self._own(term, values), times)
            else:
                total += np.interp(times, *printed.T)
        return total

    def bias_at(self, points: Array, times: Array) -> Array:
        """The same anywhere near its path, up to a level that changes with time."""
        parts = (x.felt(self._own(term, points), times) for term, x in self._shapes)
        return sum(parts, np.zeros(len(points)))

    def _own(self, term: Bias, values: Array) -> Array:
        return values[:, list(map(self.stretch.index, term.cvs))]

    @cached_property
    def _shapes(self) -> list[tuple[Bias, Bias | History]]:
        def shape(term: Bias) -> Bias | History:
            if (printed := _printed(term)) is None:
                return term
            energies = np.interp(self.times, *printed.T)
            return History(self._own(term, self.values()), self.times, energies, term.periods)

        return [(term, shape(term)) for term in self.terms]


def _printed(term: Bias) -> Array | None:
    """What a table that is only the mean of a growing bias has kept of its course."""
    if not (isinstance(term, BiasTable) and term.grows and term.energies.any()):
        return None
    if term.printed is None:
        raise ValueError(
            f"Only the mean of the bias ({term}) is known, and runs that are not in equilibrium "
            "need it at each moment. Declare its hills, or read its printed energy with "
            f"{spelled('read(path, bias=...)')}. Of an openmm.app.Metadynamics, record the whole "
            "run, on a grid that holds all frames."
        )
    return term.printed


def choose_stride(runs: Sequence[Transient], c: Correlations, blur: Blur) -> int:
    """The frames to a step, from the correlations of all `runs` as they were measured."""
    msd, lengths = diagonal(c.msd[: c.n_dense]), [run.n_frames for run in runs]
    strides = np.arange(1, max(min(len(msd) // 2, int(np.median(lengths)) // FEWEST_IN_A_RUN), 2))
    ranges = np.minimum(c.span, [period or np.inf for period in c.periods])
    shares = np.maximum.accumulate(np.max(np.sqrt(msd[strides]) / ranges, axis=1))
    fine, coarse = (max(int(np.sum(shares < bound)), 1) for bound in (FINE, COARSE))
    noise = blur.noise[0] + blur.quantum**2 / 12
    is_clear = np.all(4 * msd[strides] - msd[2 * strides] >= CLEAR_OF_NOISE * noise, axis=1)
    least = strides[is_clear].min(initial=strides[-1])
    return int(max(np.clip(-(-sum(lengths) // MOST_STEPS), fine, coarse), least))


def to_transients(stretches: Sequence[Stretch]) -> list[Transient]:
    """Each replica that takes a step."""
    found = []
    for stretch in (stretch for stretch in stretches if stretch.n_frames > 1):
        check_static(stretch)
        terms = bias_of(stretch)
        found += [Transient(stretch, k, terms) for k in range(stretch.n_replicas)]
    return found
