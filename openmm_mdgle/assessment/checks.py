"""One check of a model against the data: the rule that judges it, and its row in a table."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.results import Result, result
from ..core.text import Display, Table, with_error
from ..core.units import Array
from ..correlation.stationary import MAX_BLOCKS

PASS, FAIL, UNCLEAR = "pass", "FAIL", "unclear"

TOLERANCES = {
    "distribution": 0.05,
    "msd": 0.1,
    "correlation": 0.05,
    "passage": 0.2,
    "quantiles": 0.2,
    "local msd": 0.15,
    "velocity": 0.1,
    "orthogonality": 0.1,
    "force": 0.25,
    "gaussian": 0.3,
    "mass": 0.2,
}
"""For each kind of check, a miss that would change a rate by less than a run usually knows it."""
RELATIVE = ("msd", "passage", "quantiles", "local msd", "mass")
"""The kinds whose tolerance is a share of the value."""
OVERALL = ("local msd",)
"""The kinds that go by the root mean square of their misses, and not by the worst. A CV rings
within a well in ways that no small model follows, and that change no rate."""
TO_FAIL, TO_PASS = 3, 2
"""A check fails beyond its tolerance plus so many standard errors, and passes within so many."""
LARGEST_ERRORS = {"passage": 0.25, "local msd": np.inf}
"""A check with an error above its tolerance cannot pass. But a transition time from 30 crossings
will do, as for a fit, and an rms over many points is known better than any of them."""
MOST_WIDENING = 1.5
"""Of the data's error, so that a wrong model cannot hide behind its own noise."""

HEADINGS = ["check", "MD", "GLE", "tolerance", "miss", "verdict", "no memory: miss", "its verdict"]
BRIEF_HEADINGS = ["check", "tolerance", "GLE, and its miss", "no memory, and its miss"]
RULE = (
    "Each miss stands beside the bound that decided it. A check passes within its tolerance plus "
    "two standard errors, fails beyond that plus three, and is unclear in between, or if its error "
    "is above its tolerance. The model with no memory is judged at its own worst point."
)


class Measured(NamedTuple):
    """Values and their standard errors."""

    value: Array
    error: Array


class Judgement(NamedTuple):
    """A verdict, with the point and the figures that decided it."""

    verdict: str
    point: int
    miss: float
    bound: float
    error: float
    """The usual one over the points."""
    precise: bool


@result("Check")
class Check(Result):
    """One quantity, at the point that decided the model's verdict.

    `md`, `gle` and `memoryless` are each (value, standard error) there. For a check on the
    orthogonal force, `gle` is what the model requires and there is no `memoryless`. The local MSD
    is decided by the root mean square of all its misses, which is in `miss`.
    """

    name: str
    where: str
    md: tuple[float, float]
    gle: tuple[float, float]
    memoryless: tuple[float, float] | None
    tolerance: str
    verdict: str
    memoryless_verdict: str
    """Judged at the memoryless model's own worst point, which may be another."""
    decisive: bool = True
    """False for fine detail, which a few modes may miss and still give the kinetics."""
    kind: str = ""
    """What is compared, such as "distribution", "msd", "correlation" or "passage"."""
    precise: bool = True
    """Whether the errors are small enough for a miss of the tolerance to show."""
    miss: tuple[float, ...] = ()
    """The miss that decided `verdict`, the bound that it was held to, and the usual error."""
    memoryless_miss: tuple[float, ...] = ()

    def figure(self, miss: Sequence[float], verdict: str) -> str:
        """What decided a verdict, such as "31% > 19%". Files of earlier releases lack it."""
        if not miss:
            return "not kept" if verdict else ""
        size, bound, error = miss
        scale, unit = (100, "%") if self.kind in RELATIVE else (1, "")
        if verdict == UNCLEAR and size <= bound:
            return f"error of {_rounded(scale * error, 2)}{unit}"
        # With as many digits as it takes to tell the two apart.
        pairs = [[_rounded(scale * x, digits) for x in (size, bound)] for digits in (2, 3, 4)]
        first, second = next((pair for pair in pairs if pair[0] != pair[1]), pairs[-1])
        return f"{first}{unit} {'≤' if size <= bound else '>'} {second}{unit}"

    def row(self) -> list[str]:
        """Its cells under `HEADINGS`."""
        point = [f"{self.name} {self.where}".strip(), with_error(*self.md), with_error(*self.gle)]
        return [
            *([f"{self.name}, rms", "", ""] if self.kind in OVERALL else point),
            self.tolerance,
            self.figure(self.miss, self.verdict),
            self.verdict,
            self.figure(self.memoryless_miss, self.memoryless_verdict),
            self.memoryless_verdict,
        ]

    def brief_row(self) -> list[str]:
        """Those that fit a terminal: all but where the point is, and the values there."""
        *_, tolerance, miss, verdict, other_miss, other_verdict = self.row()
        cells = f"{verdict:<7} {miss}", f"{other_verdict:<7} {other_miss}"
        return [self.name, tolerance, *(cell.rstrip() for cell in cells)]

    def display(self) -> Display:
        return [Table([HEADINGS, self.row()])]


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


@result("Curve")
class Curve(Result):
    """What a check was made from. `values` and `errors` have rows for MD, GLE and memoryless."""

    kind: str
    title: str
    x_label: str
    x: Array
    values: Array
    errors: Array


def judge(kind: str, md: Measured, model: Measured, share: float = 1.0) -> Judgement:
    """The one rule by which a model follows the data, within a `share` of its kind's tolerance."""
    relative, tolerance = kind in RELATIVE, share * TOLERANCES[kind]
    with np.errstate(divide="ignore", invalid="ignore"):
        if relative:
            misses, tolerance = np.abs(np.log(model.value / md.value)), np.log1p(tolerance)
            errors = np.hypot(md.error / md.value, model.error / model.value)
        else:
            misses, errors = np.abs(model.value - md.value), np.hypot(md.error, model.error)
    # A point whose error is not known can decide nothing.
    unknown = np.isnan(misses) | ~np.isfinite(errors)
    misses, errors = np.where(unknown, 0.0, misses), np.where(unknown, np.inf, errors)
    usual = float(np.median(errors))
    precise = usual <= max(tolerance, LARGEST_ERRORS.get(kind, 0.0))

    def worst(n_errors: int) -> tuple[int, float, float]:
        if kind in OVERALL:
            beyond = np.maximum(misses - n_errors * errors, 0)
            size, excess = (np.sqrt(np.mean(x**2)) for x in (misses, beyond))
            return int(beyond.argmax()), size, tolerance + size - excess
        bounds = tolerance + n_errors * errors
        point = int(np.argmax(misses / bounds))
        return point, misses[point], bounds[point]

    verdict, (point, miss, bound) = FAIL, worst(TO_FAIL)
    if miss <= bound:
        point, miss, bound = worst(TO_PASS)
        verdict = PASS if precise and miss <= bound else UNCLEAR
    miss, bound = np.expm1(np.minimum([miss, bound], 100)) if relative else (miss, bound)
    return Judgement(verdict, point, float(miss), float(bound), usual, precise)


def compare(
    kind: str,
    name: str,
    places: Sequence[str],
    sides: Sequence[Measured],
    longer: float = 0.0,
    most_widening: float = MOST_WIDENING,
) -> Check:
    """A check from the curves of MD, the GLE and, if given, the memoryless model.

    The GLE's run is `longer` times the data's.
    """
    md, *models = sides
    # The blocks of a short run may agree by chance. The model's tell what its error should be.
    expected = np.minimum(models[0].error * np.sqrt(longer), most_widening * (md.error + 1e-300))
    md = Measured(md.value, np.fmax(md.error, expected))
    own, *others = (judge(kind, md, model) for model in models)
    tolerance = TOLERANCES[kind]
    numbers = [(float(x.value[own.point]), float(x.error[own.point])) for x in (md, *models)]
    return Check(
        name=name,
        where=places[own.point],
        md=numbers[0],
        gle=numbers[1],
        memoryless=numbers[2] if others else None,
        tolerance=f"{tolerance:.0%}" if kind in RELATIVE else f"{tolerance:g}",
        verdict=own.verdict,
        memoryless_verdict=others[0].verdict if others else "",
        kind=kind,
        precise=own.precise,
        miss=own[2:5],
        memoryless_miss=others[0][2:5] if others else (),
    )


def descriptive(check: Check, good: str, bad: str) -> Check:
    """A check that informs, in its own words, but does not decide the model's verdict."""
    words = {PASS: good, FAIL: bad, UNCLEAR: UNCLEAR, "": ""}
    return dataclasses.replace(
        check,
        verdict=words[check.verdict],
        memoryless_verdict=words[check.memoryless_verdict],
        decisive=False,
    )


def block_mean(samples: Array) -> Measured:
    """The mean over the first axis, with its error from consecutive blocks."""
    blocks = np.array_split(samples, min(len(samples), MAX_BLOCKS))
    means = np.array([block.mean(axis=0) for block in blocks])
    return Measured(samples.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means)))
