"""From time stamps to unbroken, evenly spaced stretches: restarts are joined and gaps split."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...feedback import warn
from ...units import Array
from ..hdf5 import FileFormatError

SAMPLE = 10_000
"""Rows enough to tell a clock from a CV."""
EVEN, MOSTLY = 0.02, 0.8
"""A column with no name is a clock if most of its steps are this alike. The rest are restarts."""
SLACK = 0.25
"""A stamp within this share of a step is on time: far from both a repeat and a missing frame."""
SAME_STEP = 0.05
"""Intervals that differ by less than this share are one interval, rounded in two ways."""
COARSE = 4.5
"""Rounding cannot move a stamp by `SLACK` where a step spans more last digits than this."""
STEP_ERROR, SUM_ERROR = 1.5, 2.5
"""Rounding moves a step by one last digit, and a range of stamps by two. Half a digit is spare."""
DRIFT_ROWS = 2000
"""Rows enough for missing frames to add up, and too few for the last digit to change."""
MANY, NOTABLE_SHARE = 8, 0.01
"""Restarts explain fewer odd steps than this, or a smaller share of them."""
FEW, LARGE_SHARE = 3, 0.3
"""In a short file, this many repeats are no restarts if they are such a share of it."""
LASTING = 10
"""So many equal steps in a row are a new interval, not gaps."""
MOST_BREAKS, BROKEN_SHARE = 10, 0.2
"""With more breaks than both of these, the frames have no interval to speak of."""
SINGLE_PRECISION = 2e-7
"""The relative error of times that a program kept as 32-bit floats."""
TIDYING = 1e-3
"""The largest share by which a step is moved to make it a short decimal."""


class Piece(NamedTuple):
    """The rows of one stretch, as ranges, with its first stamp and the step between stamps."""

    ranges: list[tuple[int, int]]
    start: float
    step: float


def looks_like_clock(stamps: Array) -> bool:
    """Whether a column with no name rises in even steps."""
    steps = np.diff(stamps[:SAMPLE])
    usual = np.median(steps) if len(steps) > 1 else 0.0
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < EVEN * usual) > MOSTLY)


def cut(
    stamps: Array, resolution: float, source: str, *, keep_earlier: bool = False
) -> list[Piece]:
    """The stretches of a file. `resolution` is the stamps' last digit, or 0 if they are exact."""
    if not np.isfinite(stamps).all():
        raise FileFormatError(
            f"{source}: the time of row {np.isfinite(stamps).argmin() + 1} is NaN."
        )
    steps = np.diff(stamps)
    sample = steps[:: max(len(steps) // (10 * SAMPLE), 1) | 1]
    forward = sample[sample > 0] if (sample > 0).any() else steps[steps > 0]
    if not len(forward):
        raise FileFormatError(
            f"{source} has too few frames, or a clock that never advances. Sort it by time, or "
            "print the time with more digits."
        )
    usual = float(np.quantile(forward, 0.5, method="lower"))
    odd = np.flatnonzero((steps > (1 + SLACK) * usual) | (steps < (1 - SLACK) * usual))
    rounded = _rounded_step(stamps, steps, odd, usual, resolution)
    if rounded:
        warn(
            f"The time stamps of {source} are too rounded to tell its frames apart. They are "
            f"taken as evenly spaced, {rounded:.4g} apart in its unit of time; give dt= to be "
            "exact."
        )
        breaks = odd[(steps[odd] < 0) | (steps[odd] > rounded + STEP_ERROR * resolution)] + 1
    else:
        breaks = _breaks(stamps, steps, odd, source)

    bounds = [0, *breaks.tolist(), len(stamps)]
    runs: list[list[tuple[int, int]]] = []
    dropped = 0
    for first, last in itertools.pairwise(bounds):
        # A clock that goes back to its very start begins a new run, and both are kept.
        if not runs or stamps[first] <= stamps[runs[-1][0][0]] + SLACK * usual:
            runs.append([(first, last)])
            continue
        run, overlap = runs[-1], stamps[first] + SLACK * (usual if keep_earlier else -usual)
        while stamps[run[-1][1] - 1] > overlap:
            begin, end = run.pop()
            kept = begin + int(np.searchsorted(stamps[begin:end], overlap))
            dropped += end - kept
            if kept > begin:
                run.append((begin, kept))
        if keep_earlier and stamps[run[-1][1] - 1] == stamps[first]:
            first, dropped = first + 1, dropped + 1
        if last > first:
            run.append((first, last))
    if dropped:
        warn(f"{source} was restarted from earlier times: {dropped} repeated rows are dropped.")

    pieces = _joined(runs, stamps, usual, rounded)
    if len(pieces) > 1:
        warn(
            f"{source} has gaps, or a clock that starts again, so it is read as {len(pieces)} "
            "series."
        )
    return _with_common_step(pieces, stamps, resolution)


def _rounded_step(
    stamps: Array, steps: Array, odd: Array, usual: float, resolution: float
) -> float:
    """The true step if the odd ones come from printing too few digits, else 0."""
    odd = odd[(steps[odd] >= 0) & (steps[odd] < usual + STEP_ERROR * resolution)]
    repeats, share = np.count_nonzero(steps[odd] == 0), len(odd) / len(steps)
    common = (
        repeats >= MANY
        or (len(odd) >= MANY and share > NOTABLE_SHARE)
        or (repeats >= FEW and share > LARGE_SHARE)
    )
    if not common or resolution < usual / COARSE:
        return 0.0
    small = steps[(steps >= 0) & (steps < usual + STEP_ERROR * resolution)]
    step = float(small.mean())
    # Rounding errors do not add up, but those of missing frames do.
    drift = np.ptp(np.cumsum(small[:DRIFT_ROWS] - small[:DRIFT_ROWS].mean()))
    return step if drift < SUM_ERROR * resolution else 0.0


def _breaks(stamps: Array, steps: Array, odd: Array, source: str) -> Array:
    """The rows that do not follow on. A lasting change of the interval is one break."""
    if not len(odd):
        return odd
    like_before = (np.diff(odd) == 1) & np.isclose(
        steps[odd[1:]], steps[odd[:-1]], rtol=SAME_STEP, atol=0
    )
    starts = np.flatnonzero(np.append(True, ~like_before))
    lengths = np.diff(starts, append=len(odd))
    lasting = (lengths >= LASTING) & (steps[odd[starts]] > 0)
    single = odd[~np.repeat(lasting, lengths)]
    if len(single) > max(MOST_BREAKS, BROKEN_SHARE * len(steps)):
        row = single[0] + 1
        raise FileFormatError(
            f"The frames of {source} are not evenly spaced, first at row {row + 1} (time "
            f"{stamps[row]:g} after {stamps[row - 1]:g}). Record at a fixed interval, in order."
        )
    edges = np.concatenate([odd[starts[lasting]], odd[starts[lasting] + lengths[lasting] - 1] + 1])
    return np.union1d(single, edges[(edges > 0) & (edges < len(steps))]) + 1


def _joined(
    runs: list[list[tuple[int, int]]], stamps: Array, usual: float, rounded: float
) -> list[Piece]:
    pieces: list[Piece] = []
    for run in runs:
        for k, (first, last) in enumerate(run):
            step = (
                (stamps[last - 1] - stamps[first]) / (last - first - 1)
                if last > first + 1
                else usual
            )
            if k and not rounded:
                gap, before = stamps[first] - stamps[run[k - 1][1] - 1], pieces[-1]
                if max(abs(gap - step), abs(before.step - step)) < SLACK * step:
                    before.ranges.append((first, last))
                    continue
            pieces.append(Piece([(first, last)], float(stamps[first]), rounded or step))
    return pieces


def _with_common_step(pieces: list[Piece], stamps: Array, resolution: float) -> list[Piece]:
    """Give like stretches one step: the shortest decimal that the longest of them allows."""

    def length(piece: Piece) -> int:
        return sum(last - first for first, last in piece.ranges)

    steps: list[float] = []
    for piece in sorted(pieces, key=length, reverse=True):
        if all(abs(piece.step / step - 1) > SAME_STEP for step in steps):
            n, end = max(length(piece) - 1, 1), stamps[piece.ranges[-1][1] - 1]
            step = (end - piece.start) / n or piece.step
            slack = min((resolution + SINGLE_PRECISION * abs(end)) / n, TIDYING * step)
            candidates = (float(f"{step:.{digits}g}") for digits in range(1, 18))
            steps.append(next(x for x in candidates if abs(x - step) <= slack))
    return [p._replace(step=min(steps, key=lambda step: abs(p.step / step - 1))) for p in pieces]
