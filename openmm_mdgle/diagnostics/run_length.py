"""Whether a run was long enough, and what to change if it was not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core import periodic
from ..core.findings import Finding, caution, note
from ..core.linalg import diagonal
from ..core.units import Array
from ..correlation.correlations import NO_ERRORS, Correlations
from ..correlation.stationary import MAX_BLOCKS, Correlator
from ..correlation.timescales import relaxation_times
from ..data.dataset import Dataset
from ..data.stretches import count_blocks
from ..data.subsample import Subsample
from .wells import CLEAR_WELL, crossings

FRICTION_BAR = 0.10
"""The relative error of the total friction below which a run counts as long enough."""
LANDSCAPE_BAR, LOCAL_FRICTION_BAR = 0.7, 0.4
"""In kT, and as a share: errors with which a rate is known to about a factor of two."""
MIN_RELAXATIONS = 100
"""With fewer relaxation times than this in a run, its 32 blocks are not independent."""
MIN_CROSSINGS = 30
"""Fewer leave the depth of one well against the other uncertain by over 0.35 kT."""
HOPELESS = 10.0
"""An error of this many bars is as large as the value, and cannot say how long to run."""


class Precision(NamedTuple):
    """The error of something that a run should give, and the bar that it must stay below."""

    of: str
    error: float
    bar: float = FRICTION_BAR
    unit: str = "%"

    def __str__(self) -> str:
        scale, space = (100, "") if self.unit == "%" else (1, " ")
        # Rounded up, so that an error above its bar never prints as the bar itself.
        digit = 10 ** np.floor(np.log10(max(scale * self.error, 1e-9)) - 1)
        error, unit = np.ceil(scale * self.error / digit) * digit, space + self.unit
        return f"{self.of} to {error:.3g}{unit} (the bar is {scale * self.bar:g}{unit})"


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


def mixing_of(dataset: Dataset, free: Array) -> Mixing:
    """`find_mixing` of a dataset. Of several windows, that of the usual one where it is held."""
    if dataset.transients:  # Each step is a test of its own, so they need not mix.
        return Mixing(np.inf, 1.0, "")
    if len(dataset.windows) == 1:
        return find_mixing(dataset.c, free, dataset.source.subsample, dataset.blur.quantum)
    found = []
    for window in (window for window in dataset.windows if window.terms):
        (source, c), unheld = dataset.measured(window), np.ones(len(free), bool)
        unheld[window.biased] = False
        found.append(find_mixing(c, unheld, source.subsample, dataset.blur.quantum))
    seen, needed, what = sorted(found, key=lambda x: x.seen / x.needed)[len(found) // 2]
    needed *= count_blocks(dataset.source.stretches) / MAX_BLOCKS
    return Mixing(seen, needed, f"{what} in a usual window")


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
    c: Correlations,
    mixing: Mixing,
    precisions: Sequence[Precision] = (),
    doubts: Sequence[Finding] = (),
    *,
    n_windows: int = 1,
    untested: Sequence[str] = (),
) -> Finding:
    """The one answer to whether data is enough.

    It is if nothing puts it in doubt, it has mixed, each error is below its bar, and no check of
    a model is left `untested` for its noise.
    """
    length = c.n_frames * c.dt
    subject, whose = ("The run is", "its") if n_windows == 1 else ("The runs are", "their")
    if c.origin == "blocks":
        subject, whose, doubts, mixing = "The tables are", "their", (), Mixing(np.inf, 1.0, "")
    held = whose + (" blocks" if c.origin == "blocks" else " {length:duration}")

    def too_short(reason: str, factor: float, remedy: str = "", **values: object) -> Finding:
        remedy = remedy or "Run for about {needed:duration} in all."
        if c.origin == "blocks":
            remedy = "Give the tables of more runs."
        text = f"{subject} too short: {held} {reason}. {remedy}"
        return caution("too-short", text, length=length, needed=length * factor, **values)

    if c.origin == "table":
        return note("no-errors", NO_ERRORS)
    if doubts:
        return note("in-doubt", "No length of such a run is enough, while the doubts above stand.")
    if not mixing.is_enough:
        return too_short(
            "hold only {seen:.0f} {what}, so the errors may be too small",
            mixing.needed / max(mixing.seen, 1),
            "Run for at least {needed:duration}, or declare it free if it diffuses freely.",
            seen=mixing.seen,
            what=mixing.what,
        )
    given = [str(x) for x in sorted(precisions, key=lambda x: -x.error / x.bar)]
    values: dict[str, Any] = {
        x.of.removeprefix("the ").replace(" ", "_"): x.error for x in precisions
    }
    if (excess := max((x.error / x.bar for x in precisions), default=0.0)) > 1:
        reason = f"give {given[0]}" + ("" if excess < HOPELESS else ", if there is any friction")
        return too_short(reason, min(excess, HOPELESS) ** 2, **values)
    if untested:
        reason = "are too noisy to test a model on {checks}"
        return too_short(reason, 4.0, "Run for longer.", checks="; ".join(untested), **values)
    reason = f": {held} give {', and '.join(given)}." if given else " to test a model."
    return note("long-enough", f"{subject} long enough{reason}", length=length, **values)
