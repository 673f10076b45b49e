"""A sample of the frames, and their largest steps: what correlations cannot show."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import periodic
from ..core.jackknife import MEDIAN_DEVIATION
from ..core.units import Array
from .stretches import Chunk, Stretch, total_frames

SAMPLES = 2**16
"""Enough to know a variance in each sixteenth of the data to 2%, and cheap beside the FFTs."""
FEWEST_PER_RUN = 64
LARGE = 8.0
"""In standard deviations of the usual step. No Gaussian step is so large."""
NEIGHBOURS, ISOLATED = 8, 6.0
"""A leap is isolated if it is this many times all but one of this many steps on either side."""
MOST_LEAPS = 500
"""Kept of each CV from each chunk."""


class Leaps(NamedTuple):
    """The steps of one CV that are far larger than its usual ones."""

    sizes: Array
    weights: Array
    """How many leaps each stands for."""
    isolated: Array
    """Whether the CV moved at an ordinary pace just before and after."""


class Sample(NamedTuple):
    """Evenly spaced frames of runs of one length. Arrays are (runs, samples, d)."""

    values: Array
    steps: Array
    """From each to the frame after it."""
    next_steps: Array
    rates: Array
    """The velocities, or the steps where those were not recorded."""


class Subsample:
    """Takes note of chunks as they pass to the correlator, so that no file is read twice."""

    def __init__(self, stretches: Sequence[Stretch]) -> None:
        self.periods, total = stretches[0].periods, total_frames(stretches)
        longest = max(stretch.n_frames for stretch in stretches)
        self.every = max(min(total // SAMPLES, longest // FEWEST_PER_RUN), 1)
        """Frames from one sample to the next."""
        self._runs_per_sample, self._n_runs = -(-total // (4 * self.every * SAMPLES)), 0
        self._kept = slice(None)
        self._pieces: list[list[Sample]] = []
        self._leaps: list[list[Leaps]] = [[] for _ in self.periods]

    def add(self, chunk: Chunk) -> None:
        """Take the next chunk."""
        n_runs, n, _ = chunk.values.shape
        if chunk.is_first:
            self._kept = slice(-self._n_runs % self._runs_per_sample, None, self._runs_per_sample)
            self._n_runs += n_runs
            self._pieces.append([])
        if n < 3:
            return
        rows = [slice(-chunk.start % self.every + k, n - 2 + k, self.every) for k in range(3)]
        now, soon, later = (chunk.values[self._kept, row].copy() for row in rows)
        steps = periodic.shortest(soon - now, self.periods)
        rates = steps if chunk.velocities is None else chunk.velocities[self._kept, rows[0]].copy()
        self._pieces[-1].append(
            Sample(now, steps, periodic.shortest(later - soon, self.periods), rates)
        )
        for i, period in enumerate(self.periods):
            self._leaps[i].append(_leaps(chunk.values[..., i], period))

    @cached_property
    def samples(self) -> list[Sample]:
        """In the order of the data."""
        joined = (Sample(*(np.concatenate(x, axis=1) for x in zip(*p))) for p in self._pieces if p)
        return [sample for sample in joined if sample.values.size]

    @cached_property
    def flat(self) -> Sample:
        """All samples in order, as arrays of (samples, d)."""
        d = len(self.periods)
        return Sample(
            *(np.concatenate([x.reshape(-1, d) for x in xs]) for xs in zip(*self.samples))
        )

    def leaps(self, i: int) -> Leaps:
        """Of CV i."""
        return Leaps(*map(np.concatenate, zip(*self._leaps[i])))


def usual_step(sizes: Array) -> float:
    """The standard deviation of steps of these sizes, if they are Gaussian but for a few."""
    return float(np.median(sizes.ravel()[:: sizes.size // 512 | 1]) / MEDIAN_DEVIATION)


def _leaps(values: Array, period: float | None) -> Leaps:
    sizes = np.diff(values, axis=1)
    np.abs(sizes, out=sizes)
    if period:
        np.abs(sizes - period * np.round(sizes / period), out=sizes)
    usual = usual_step(sizes)
    if not 0 < LARGE * usual < sizes.max():
        return Leaps(np.zeros(0), np.zeros(0), np.zeros(0, bool))
    run, frame = np.nonzero(sizes > LARGE * usual)
    skip = -(-len(run) // MOST_LEAPS)
    run, frame = run[::skip], frame[::skip]
    offsets = np.r_[-NEIGHBOURS:0, 1 : NEIGHBOURS + 1]
    places = (frame[:, None] + offsets) % sizes.shape[1]
    around = np.sort(sizes[run[:, None], places], axis=1)
    # A count that rests at a whole number has no pace to compare with.
    moving = around[:, NEIGHBOURS // 2] > usual / 50
    isolated = moving & (sizes[run, frame] > ISOLATED * around[:, -2])
    return Leaps(sizes[run, frame], np.full(len(run), float(skip)), isolated)
