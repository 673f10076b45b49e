"""From time stamps to unbroken, evenly spaced stretches: restarts are joined and gaps split."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.findings import caution, warn
from ...core.spelling import spelled
from ...core.units import Array
from ..hdf5 import FileFormatError
from .clock_choice import Clock

SAMPLE = 100_000
"""Steps enough to find the usual one."""
SLACK = 0.25
"""A stamp within this share of a step is on time: far from both a repeat and a missing frame."""
SAME_STEP = 0.05
"""Intervals that differ by less than this share are one interval, rounded in two ways."""
JITTER = 0.75
"""A step that strays by less than this share is nearer to one frame than to none or two."""
PAUSE = 10
"""Even an erratic clock does not wait so many mean steps between one frame and the next."""
RECENT, LEAP = 200, 1.5
"""A restart lands no further from the old run than this many times its largest recent step."""
STEP_ERROR, SUM_ERROR = 1.5, 2.5
"""Rounding moves a step by one last digit, and a range of stamps by two. Half a digit is spare."""
DRIFT_ROWS = 2000
"""Rows enough for missing frames to add up, and too few for the last digit to change."""
MANY_ODD, NOTABLE_SHARE = 8, 0.01
"""Restarts explain fewer odd steps than this, or a smaller share of them."""
FEW_REPEATS, LARGE_SHARE = 3, 0.3
"""In a short file, this many repeats are no restarts if they are such a share of it."""
LASTING = 10
"""So many equal steps in a row are a new interval, not gaps."""
MOST_BREAKS, BROKEN_SHARE = 10, 0.2
"""With more breaks than both of these, the frames have no interval to speak of."""
SINGLE_PRECISION = 2e-7
"""The relative error of times that a program kept as 32-bit floats."""
TIDYING = 1e-3
"""The largest share by which a step is moved to make it a short decimal."""


class StretchRows(NamedTuple):
    """The rows of one stretch, as ranges, with its first stamp and the step between stamps."""

    ranges: list[tuple[int, int]]
    start: float
    step: float

    @property
    def n_rows(self) -> int:
        """In all its ranges."""
        return sum(last - first for first, last in self.ranges)


class Rows(NamedTuple):
    """A table's rows, one walker after another."""

    clock: Clock
    values: Array
    firsts: Sequence[int]
    """Where each walker but the first begins."""
    restarts: Array
    """Rows that follow a program's header."""
    keep_earlier: bool
    """Which of two rows with the same stamp to keep."""


class _UselessClock(FileFormatError):
    """The stamps give no interval, but nothing in them speaks against the rows' order."""


def cut(rows: Rows, source: str, *, dt_given: bool) -> tuple[list[StretchRows], bool]:
    """The stretches of a table, and whether its clock was of use in finding them."""
    try:
        return _by_clock(rows, source, dt_given), True
    except _UselessClock:
        if not dt_given:
            raise
    text = "The times in {source} give no interval. Its rows are taken as they stand, {@dt=} apart."
    warn(caution("uneven-times", text, source=source))
    stamps = np.nan_to_num(rows.clock.stamps, posinf=0, neginf=0)
    steps = np.diff(stamps)
    step, breaks = 1.0, rows.restarts
    if (steps > 0).any():
        step = float(steps[steps >= 0].mean())
        breaks = np.flatnonzero((steps < 0) | (steps > PAUSE * steps[steps > 0].mean())) + 1
    bounds = sorted({0, *breaks.tolist(), *rows.firsts, len(stamps)})
    pieces = [
        StretchRows([ends], float(stamps[ends[0]]), step) for ends in itertools.pairwise(bounds)
    ]
    _warn_of_splits(pieces, rows, source)
    return pieces, False


def _by_clock(rows: Rows, source: str, dt_given: bool) -> list[StretchRows]:
    stamps, resolution = rows.clock.stamps, rows.clock.resolution
    if not (finite := np.isfinite(stamps)).all():
        raise (FileFormatError if finite.any() else _UselessClock)(
            f"{source}: the time of row {finite.argmin() + 1} is NaN."
        )
    steps, ends = np.diff(stamps), np.array(rows.firsts, dtype=int) - 1
    steps[ends] = 0
    sample = steps[:: max(len(steps) // SAMPLE, 1) | 1]
    forward = sample[sample > 0] if (sample > 0).any() else steps[steps > 0]
    if steps.any() and not len(forward):
        raise FileFormatError(f"{source} has a clock that never advances. Sort it by time.")
    if not len(forward):
        raise (_UselessClock if len(steps) > len(ends) else FileFormatError)(
            f"{source} has too few frames, or a clock that never advances. Print the time with "
            f"more digits, or give {spelled('dt=')}, the time between its rows in ps."
        )
    steps[ends] = usual = float(np.quantile(forward, 0.5, method="lower"))
    odd = np.flatnonzero((steps > (1 + SLACK) * usual) | (steps < (1 - SLACK) * usual))
    rounded = _rounded_step(steps, odd, usual, resolution) if rows.clock.blurs(usual) else 0.0
    if rounded:
        if not dt_given:
            text = (
                "The time stamps of {source} are too rounded to tell its frames apart. They are "
                "taken as evenly spaced, {step:.4g} apart in its unit of time; give {@dt=} to be "
                "exact."
            )
            warn(caution("rounded-times", text, source=source, step=rounded))
        breaks = odd[(steps[odd] < 0) | (steps[odd] > rounded + STEP_ERROR * resolution)] + 1
    else:
        breaks = _breaks(rows.clock, steps, odd, usual, source, dt_given)

    bounds = sorted({0, *breaks.tolist(), *rows.firsts, len(stamps)})
    pieces = _joined(_runs(rows, bounds, usual, source), stamps, usual, rounded)
    _warn_of_splits(pieces, rows, source)
    return _with_common_step(pieces, stamps, resolution)


def _warn_of_splits(pieces: list[StretchRows], rows: Rows, source: str) -> None:
    if len(pieces) > len(rows.firsts) + 1:
        text = (
            "{source} has gaps, or a clock that starts again, so it is read as {n_series} series."
        )
        warn(caution("split-series", text, source=source, n_series=len(pieces)))


def _runs(rows: Rows, bounds: list[int], usual: float, source: str) -> list[list[tuple[int, int]]]:
    """The ranges of each run, less the rows that its restarts repeat."""
    stamps, firsts, restarts = rows.clock.stamps, set(rows.firsts), set(rows.restarts.tolist())
    runs: list[list[tuple[int, int]]] = []
    dropped, leapt = 0, False
    for first, last in itertools.pairwise(bounds):
        # A clock that goes back to its very start begins a new run, and both are kept.
        if not runs or first in firsts or stamps[first] <= stamps[runs[-1][0][0]] + SLACK * usual:
            runs.append([(first, last)])
            continue
        run = runs[-1]
        if stamps[first] < stamps[first - 1] + SLACK * usual and _leaps(rows, run, first):
            # With no header to say that it is a restart, it is another walker.
            if first not in restarts:
                runs.append([(first, last)])
                continue
            leapt |= stamps[first] < stamps[first - 1]
        overlap = stamps[first] + SLACK * (usual if rows.keep_earlier else -usual)
        while stamps[run[-1][1] - 1] > overlap:
            begin, end = run.pop()
            kept = begin + int(np.searchsorted(stamps[begin:end], overlap))
            dropped += end - kept
            if kept > begin:
                run.append((begin, kept))
        if rows.keep_earlier and stamps[run[-1][1] - 1] == stamps[first]:
            first, dropped = first + 1, dropped + 1
        if last > first:
            run.append((first, last))
    if dropped:
        text = "{source} was restarted from earlier times: {n_rows} repeated rows are dropped."
        if leapt:
            text += " Its values leap there. If that is another walker, give it its own file."
        warn(caution("repeated-rows", text, source=source, n_rows=dropped))
    return runs


def _leaps(rows: Rows, run: list[tuple[int, int]], row: int) -> bool:
    """Whether a row is far from where the run was at that time."""
    stamps = rows.clock.stamps
    begin, end = next((ends for ends in reversed(run) if stamps[ends[0]] <= stamps[row]), run[0])
    then = begin + max(int(np.searchsorted(stamps[begin:end], stamps[row], "right")) - 1, 0)
    recent = rows.values[max(begin, then - RECENT) : min(end, then + RECENT)]
    if len(recent) < 2:
        return False
    with np.errstate(invalid="ignore"):
        largest = np.abs(np.diff(recent, axis=0)).max(axis=0)
        return bool(np.any(np.abs(rows.values[row] - rows.values[then]) > LEAP * largest))


def _rounded_step(steps: Array, odd: Array, usual: float, resolution: float) -> float:
    """The true step if the odd ones come from printing too few digits, else 0."""
    odd = odd[(steps[odd] >= 0) & (steps[odd] < usual + STEP_ERROR * resolution)]
    repeats, share = np.count_nonzero(steps[odd] == 0), len(odd) / len(steps)
    common = (
        repeats >= MANY_ODD
        or (len(odd) >= MANY_ODD and share > NOTABLE_SHARE)
        or (repeats >= FEW_REPEATS and share > LARGE_SHARE)
    )
    if not common:
        return 0.0
    small = steps[(steps >= 0) & (steps < usual + STEP_ERROR * resolution)]
    step = float(small.mean())
    # Rounding errors do not add up, but those of missing frames do.
    drift = np.ptp(np.cumsum(small[:DRIFT_ROWS] - small[:DRIFT_ROWS].mean()))
    return step if drift < SUM_ERROR * resolution else 0.0


def _breaks(
    clock: Clock, steps: Array, odd: Array, usual: float, source: str, dt_given: bool
) -> Array:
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
    # Steps of several whole intervals are missing frames, which no dt= makes up for.
    ratios = steps[single] / usual
    shortest = steps[steps > 0].min()
    frames = steps[single] / (shortest if shortest > SLACK * usual else usual)
    gaps = np.count_nonzero(
        (frames > 0) & (np.abs(frames - np.maximum(frames.round(), 1)) < SAME_STEP)
    )
    in_order = np.count_nonzero(ratios < 0) <= MOST_BREAKS
    erratic = in_order and not clock.exact and gaps <= len(single) / 2
    jitters = np.count_nonzero(np.abs(ratios - 1) < JITTER) >= MANY_ODD
    if dt_given and erratic and jitters and ratios.max() < 1 + JITTER:
        raise _UselessClock
    if len(single) > max(MOST_BREAKS, BROKEN_SHARE * len(steps)):
        row, stamps = single[0] + 1, clock.stamps
        remedy = f", or give {spelled('dt=')} if only the times are wrong" if erratic else ""
        raise (_UselessClock if erratic else FileFormatError)(
            f"The frames of {source} are not evenly spaced, first at row {row + 1} (time "
            f"{stamps[row]:g} after {stamps[row - 1]:g}). Record at a fixed interval, in "
            f"order{remedy}."
        )
    edges = np.concatenate([odd[starts[lasting]], odd[starts[lasting] + lengths[lasting] - 1] + 1])
    return np.union1d(single, edges[(edges > 0) & (edges < len(steps))]) + 1


def _joined(
    runs: list[list[tuple[int, int]]], stamps: Array, usual: float, rounded: float
) -> list[StretchRows]:
    pieces: list[StretchRows] = []
    for run in runs:
        for k, (first, last) in enumerate(run):
            n_steps = last - first - 1
            step = (stamps[last - 1] - stamps[first]) / n_steps if n_steps > 0 else usual
            if k and not rounded:
                gap, before = stamps[first] - stamps[run[k - 1][1] - 1], pieces[-1]
                if max(abs(gap - step), abs(before.step - step)) < SLACK * step:
                    before.ranges.append((first, last))
                    continue
            pieces.append(StretchRows([(first, last)], float(stamps[first]), rounded or step))
    return pieces


def _with_common_step(
    pieces: list[StretchRows], stamps: Array, resolution: float
) -> list[StretchRows]:
    """Give like stretches one step: the shortest decimal that the longest of them allows."""
    steps: list[float] = []
    for piece in sorted(pieces, key=lambda piece: piece.n_rows, reverse=True):
        if all(abs(piece.step / step - 1) > SAME_STEP for step in steps):
            n, end = max(piece.n_rows - 1, 1), stamps[piece.ranges[-1][1] - 1]
            step = (end - piece.start) / n or piece.step
            slack = min((resolution + SINGLE_PRECISION * abs(end)) / n, TIDYING * step)
            candidates = (float(f"{step:.{digits}g}") for digits in range(1, 18))
            steps.append(next(x for x in candidates if abs(x - step) <= slack))
    return [p._replace(step=min(steps, key=lambda step: abs(p.step / step - 1))) for p in pieces]
