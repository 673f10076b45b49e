"""Whether a run was long enough, and what to change if it was not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core import periodic
from ..core.linalg import diagonal
from ..core.text import duration
from ..core.units import Array
from ..correlation.correlations import NO_ERRORS, Correlations
from ..correlation.stationary import Correlator
from ..correlation.timescales import relaxation_times
from ..data.subsample import Subsample
from .wells import CLEAR_WELL, crossings

TARGET_ERROR = 0.10
"""The relative error of the total friction below which a run counts as long enough."""
MIN_RELAXATIONS = 100
"""With fewer relaxation times than this in a run, its blocks are not independent."""
MIN_CROSSINGS = 30
"""Fewer leave the depth of one well against the other uncertain by over 0.35 kT."""


class Verdict(NamedTuple):
    """The answer, and a sentence or two with the reason and the remedy."""

    long_enough: bool
    text: str


def relative_error(matrix: Array, errors: Array) -> float:
    """The largest relative error on the diagonal."""
    return float(np.max(diagonal(errors) / np.maximum(np.abs(diagonal(matrix)), 1e-300)))


class Mixing(NamedTuple):
    """How well the data has sampled its slowest CV."""

    seen: float
    """Of relaxation times, or of crossings between two wells."""
    needed: float
    what: str

    @property
    def is_enough(self) -> bool:
        """Whether the blocks of the run are independent."""
        return self.seen >= self.needed


def find_mixing(
    c: Correlations, free: Array, subsample: Subsample | None, quantum: Array
) -> Mixing:
    """The scarcest of the relaxations and crossings of the CVs that are not `free`."""
    times, length = relaxation_times(c), c.n_frames * c.dt
    found = [Mixing(np.inf, 1.0, "")]
    for i in np.flatnonzero(~free).tolist():
        name, time = repr(c.names[i]), times[i]
        if subsample is not None and periodic.winding(c.span, c.periods)[i]:
            time = _time_to_go_round(subsample, i) * c.dt
        found.append(Mixing(length / time, MIN_RELAXATIONS, f"relaxation times of {name}"))
        if (
            subsample is not None
            and (n := crossings(subsample, i, quantum[i], CLEAR_WELL)) is not None
        ):
            found.append(Mixing(n, MIN_CROSSINGS, f"crossings between the wells of {name}"))
    return min(found, key=lambda mixing: mixing.seen / mixing.needed)


def _time_to_go_round(subsample: Subsample, i: int) -> float:
    """An angle's relaxation time in frames, from its point on the circle: it has no other mean."""
    correlator = Correlator(2, subsample.every, n_lags=16)
    for sample in subsample.samples:
        points = periodic.on_circle(sample.values[..., i], subsample.periods[i])
        correlator.end_segment()
        correlator.add_frames(np.stack([points.real, points.imag], axis=2), None)
    c = correlator.result()
    return float(relaxation_times(c)[diagonal(c.aa[0]).argmax()])


def on_length(
    c: Correlations, mixing: Mixing, error: float, doubts: list[str], of: str = "the total friction"
) -> Verdict:
    """Judge a run by the relative error `of` a result, and by how well it has mixed."""
    length = c.n_frames * c.dt
    if c.origin == "table":
        return Verdict(False, NO_ERRORS)
    if c.origin == "blocks":
        return Verdict(
            error <= TARGET_ERROR,
            f"The tables' blocks give {of} to {error:.1%} (the bar is {TARGET_ERROR:.0%}).",
        )
    if doubts:
        return Verdict(False, "No length of such a run is enough, while the doubts above stand.")
    if not mixing.is_enough:
        return Verdict(
            False,
            f"The run is too short: its {duration(length)} hold only {mixing.seen:.0f} "
            f"{mixing.what}, so the errors may be too small. Run for at least "
            f"{duration(length * mixing.needed / max(mixing.seen, 1))}, or declare it free if it "
            "diffuses freely.",
        )
    if error > 1:
        return Verdict(
            False,
            f"The run is too short to tell {of} from zero ({duration(length)}). Run "
            "for a hundred times as long, unless there really is none.",
        )
    if error > TARGET_ERROR:
        return Verdict(
            False,
            f"The run is too short: its {duration(length)} give {of} to "
            f"{np.ceil(100 * error):.0f}%. For {TARGET_ERROR:.0%}, run for about "
            f"{duration(length * (error / TARGET_ERROR) ** 2)}.",
        )
    return Verdict(
        True,
        f"The run is long enough: its {duration(length)} give {of} to "
        f"{error:.1%} (the bar is {TARGET_ERROR:.0%}).",
    )


def on_extraction(verdict: Verdict, memory_time: float | None, step_error: float) -> Verdict:
    """That of `on_length`, and whether the window and the frame spacing suit the kernel."""
    long_enough, text = verdict
    if memory_time is None:
        long_enough, text = False, "" if long_enough else f"{text} "
        text += (
            "∫Γ has not levelled off within max_lag, so the total friction is incomplete. Raise "
            "max_lag, with a longer run if need be, or use fit()."
        )
    if step_error > TARGET_ERROR:
        text += " The first lags of Γ are uncertain by over 10%; if they matter, record more often."
    return Verdict(long_enough, text)
