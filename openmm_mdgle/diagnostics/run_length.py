"""Whether a run was long enough, and what to change if it was not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..correlation.correlations import Correlations
from ..correlation.timescales import relaxation_times
from ..feedback import duration
from ..linalg import diagonal
from ..results import names_where
from ..units import Array

TARGET_ERROR = 0.10
"""The relative error of the total friction below which a run counts as long enough."""
MIN_RELAXATIONS = 100
"""With fewer relaxation times than this in a run, its blocks are not independent."""


class Verdict(NamedTuple):
    """The answer, and a sentence or two with the reason and the remedy."""

    long_enough: bool
    text: str


def relative_error(matrix: Array, errors: Array) -> float:
    """The largest relative error on the diagonal."""
    return float(np.max(diagonal(errors) / np.maximum(np.abs(diagonal(matrix)), 1e-300)))


def on_length(c: Correlations, exempt: Array, friction_error: float) -> Verdict:
    """Judge a run by the error of the total friction, and by how often its CVs relax.

    `exempt` marks the CVs that need not.
    """
    length = c.n_frames * c.dt
    times = np.where(exempt, 0.0, relaxation_times(c))
    if MIN_RELAXATIONS * times.max() > length:
        return Verdict(
            False,
            f"The run is too short: its {duration(length)} hold only {length / times.max():.0f} "
            f"relaxation times of {names_where(c, times == times.max())}, so the errors may be "
            f"too small. Run for at least {duration(MIN_RELAXATIONS * times.max())}, or "
            "declare it free if it diffuses freely.",
        )
    if friction_error > 1:
        return Verdict(
            False,
            f"The run is too short to tell the total friction from zero ({duration(length)}). Run "
            "for a hundred times as long, unless there really is none.",
        )
    if friction_error > TARGET_ERROR:
        return Verdict(
            False,
            f"The run is too short: its {duration(length)} give the total friction to "
            f"{friction_error:.0%}. For {TARGET_ERROR:.0%}, run for about "
            f"{duration(length * (friction_error / TARGET_ERROR) ** 2)}.",
        )
    return Verdict(
        True,
        f"The run is long enough: its {duration(length)} give the total friction to "
        f"{friction_error:.1%} (the bar is {TARGET_ERROR:.0%}).",
    )


def on_extraction(
    c: Correlations,
    free: Array,
    memory_time: float | None,
    friction_error: float,
    step_error: float,
) -> Verdict:
    """`on_length`, and whether the window and the frame spacing suit the kernel."""
    long_enough, text = on_length(c, free, friction_error)
    if memory_time is None:
        long_enough, text = False, "" if long_enough else f"{text} "
        text += (
            "∫Γ has not levelled off within max_lag, so the total friction is incomplete. Raise "
            "max_lag, with a longer run if need be, or use fit()."
        )
    if step_error > TARGET_ERROR:
        text += " The first lags of Γ are uncertain by over 10%; if they matter, record more often."
    return Verdict(long_enough, text)
