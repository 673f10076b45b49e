"""The result of a validation: numbers, errors and plain verdicts."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..core.results import Result, result
from ..core.text import Table, paragraph, table, with_error
from ..core.units import Array

PASS, FAIL, UNCLEAR = "pass", "FAIL", "unclear"
DETAIL = "Fine detail, which does not decide the verdict:"
SIGMAS = 3
"""A check fails if it misses by its tolerance plus this many standard errors."""
MOST_WIDENING = 1.5
"""Of the data's error, so that a wrong model cannot hide behind its own noise."""
ROUGH_PASSAGE = 0.25
"""The error of a transition time from some 30 crossings, with which a fit is content too."""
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


class Measured(NamedTuple):
    """Values and their standard errors."""

    value: Array
    error: Array


@result("Check")
class Check(Result):
    """One quantity, at the point where the model is furthest from the data.

    `md`, `gle` and `memoryless` are each (value, standard error). For a check on the orthogonal
    force, `gle` is what the model requires and there is no `memoryless`.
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

    def row(self) -> list[str]:
        """The cells of its row in a table."""
        memoryless = "" if self.memoryless is None else with_error(*self.memoryless)
        numbers = [with_error(*self.md), with_error(*self.gle)]
        label = f"{self.name} {self.where}".strip()
        return [label, *numbers, self.tolerance, self.verdict, memoryless, self.memoryless_verdict]

    def brief_row(self) -> list[str]:
        """Those that fit a terminal."""
        label, md, gle, _, verdict, _, memoryless = self.row()
        return [label, md, gle, verdict, memoryless]

    def summary(self) -> str:
        return table([HEADINGS, self.row()])


HEADINGS = ["check", "MD", "GLE", "tolerance", "verdict", "memoryless", "its verdict"]
BRIEF_HEADINGS = ["check, at its worst", "MD", "GLE", "verdict", "no memory"]
VERDICT_COLUMNS = (4, 6)


@result("Curve")
class Curve(Result):
    """What a check was made from. `values` and `errors` have rows for MD, GLE and memoryless."""

    kind: str
    title: str
    x_label: str
    x: Array
    values: Array
    errors: Array


@result("Validation")
class Validation(Result):
    """What `validate` finds. It prints the deciding checks; `details` gives all.

    Attributes:
        checks: Each quantity that was compared, at its worst point.
        curves: What those were made from, for `plot_validation`.
        notes: Remarks, in sentences.
        doubts: Why this data can pass no model.
    """

    checks: tuple[Check, ...]
    curves: tuple[Curve, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()

    @property
    def failures(self) -> list[Check]:
        """The checks that count against the model."""
        return [check for check in self.checks if check.decisive and check.verdict == FAIL]

    @property
    def passed(self) -> bool:
        """Whether no check failed, and the data was good enough for each to have."""
        tested = any(c.verdict == PASS and c.kind == "msd" for c in self.checks)
        return tested and not (self.failures or self.doubts or self._too_rough())

    def _too_rough(self) -> list[str]:
        return [check.name for check in self.checks if check.decisive and not check.precise]

    def __bool__(self) -> bool:
        return self.passed

    @property
    def verdict(self) -> str:
        """A sentence or two."""
        if self.failures:
            failed = f"The model fails: {'; '.join(check.name for check in self.failures)}."
            return " ".join([failed, *self.doubts])
        if self.doubts:
            return " ".join(["This data cannot test the model.", *self.doubts])
        if not self.passed:
            names = f": {'; '.join(self._too_rough())}" if self._too_rough() else ""
            return f"The run is too short to test the model{names}."
        unclear = [c.name for c in self.checks if c.decisive and c.verdict == UNCLEAR]
        rest = f" It is unclear on: {'; '.join(unclear)}." if unclear else ""
        return f"The model passes.{rest}"

    def details(self) -> str:
        """Every check, with its tolerance and the memoryless model's value, in a wide table."""
        rows = [HEADINGS, *(check.row() for check in self.checks)]
        if (n := sum(check.decisive for check in self.checks)) < len(self.checks):
            rows.insert(1 + n, [DETAIL, *[""] * (len(HEADINGS) - 1)])
        return Table(rows).text(width=10**6)

    def summary(self) -> str:
        rows = [BRIEF_HEADINGS, *(check.brief_row() for check in self.checks if check.decisive)]
        fine = [check for check in self.checks if not check.decisive]
        more = f"{len(fine)} checks of fine detail do not decide the verdict. They are in "
        notes = [*self.notes, *([f"{more}details() and in the report."] if fine else [])]
        return "\n".join([paragraph(self.verdict), table(rows), *map(paragraph, notes)])


def judge(
    md: Measured, model: Measured, tolerance: float, *, relative: bool, precise: bool = False
) -> tuple[int, str, bool]:
    """The worst point, the verdict, and whether the errors are below the tolerance.

    `precise` says that they are small enough even if they are not.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if relative:
            miss = np.abs(np.log(model.value / md.value))
            error = np.hypot(md.error / md.value, model.error / model.value)
            tolerance = np.log1p(tolerance)
        else:
            miss, error = np.abs(model.value - md.value), np.hypot(md.error, model.error)
        score = np.nan_to_num(miss / (tolerance + SIGMAS * error), nan=0.0)
    worst, precise = int(score.argmax()), precise or bool(np.median(error) <= tolerance)
    if score[worst] > 1:
        return worst, FAIL, precise
    doubtful = np.any(miss > tolerance + (SIGMAS - 1) * error)
    return worst, PASS if precise and not doubtful else UNCLEAR, precise


def descriptive(check: Check, good: str, bad: str) -> Check:
    """A check that informs, in its own words, but does not decide the model's verdict."""
    words = {PASS: good, FAIL: bad, UNCLEAR: UNCLEAR, "": ""}
    return dataclasses.replace(
        check,
        verdict=words[check.verdict],
        memoryless_verdict=words[check.memoryless_verdict],
        decisive=False,
    )


def compare(
    kind: str, name: str, places: list[str], sides: list[Measured], longer: float = 0.0
) -> Check:
    """A check from the curves of MD, the GLE and, if given, the memoryless model.

    The GLE's run is `longer` times the data's.
    """
    md, gle, *memoryless = sides
    # The blocks of a short run may agree by chance. The model's tell what its error should be.
    expected = np.minimum(gle.error * np.sqrt(longer), MOST_WIDENING * md.error)
    md = Measured(md.value, np.fmax(md.error, expected))
    tolerance, relative = TOLERANCES[kind], kind in RELATIVE
    enough = kind == "passage" and bool(np.all(md.error < ROUGH_PASSAGE * md.value))
    worst, verdict, precise = judge(md, gle, tolerance, relative=relative, precise=enough)
    numbers = [(float(side.value[worst]), float(side.error[worst])) for side in (md, *sides[1:])]
    return Check(
        kind=kind,
        precise=precise,
        name=name,
        where=places[worst],
        md=numbers[0],
        gle=numbers[1],
        memoryless=numbers[2] if memoryless else None,
        tolerance=f"{tolerance:.0%}" if relative else f"{tolerance:g}",
        verdict=verdict,
        memoryless_verdict=judge(md, memoryless[0], tolerance, relative=relative)[1]
        if memoryless
        else "",
    )


def block_mean(samples: Array) -> Measured:
    """The mean over the first axis, with its error from up to 32 consecutive blocks."""
    means = np.array([b.mean(axis=0) for b in np.array_split(samples, min(len(samples), 32))])
    return Measured(samples.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means)))
