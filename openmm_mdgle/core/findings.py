"""Findings: what the package has to say of data or of a result, as a code with values."""

from __future__ import annotations

import os
import string
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from .console import printable
from .results import Result, result
from .spelling import spelled
from .text import Display, duration, quoted

DOUBT, WARNING, NOTE = "doubt", "warning", "note"
_FORMATS: dict[str, Callable[[Any], str]] = {"names": quoted, "duration": duration}
MOST_NAMED = 3
"""Of the further sources for which a finding holds."""


@result("Finding")
class Finding(str, Result):
    """One thing that was found in data or of a result, with its cause and its remedy.

    It is also its own sentence, so it can stand wherever text is expected. Let a program go by
    `code` and `values`: the wording may change from one release to the next.

    Attributes:
        code: A stable word, such as "drift". The manual's page of warnings lists them all.
        severity: "doubt" if the data is not the equilibrium that the methods assume, so that no
            length of it is enough; "warning" if the result may mislead in another way; "note" for
            a remark. Doubts and warnings are also raised as a `MdgleWarning`.
        template: The sentence, with the names of `values` in braces.
        values: The numbers and names that it rests on. "source" is the file or window that it is
            about, and "also" lists the others for which it holds.

    Examples:
        >>> (finding,) = mdgle.Series([0.0, 1.0], 0.1, doubts=["The box shrank."]).findings
        >>> finding.code, finding.severity, str(finding)
        ('declared', 'doubt', 'The box shrank.')
    """

    code: str
    severity: str
    template: str
    values: Mapping[str, Any]

    def __new__(cls, code: str, severity: str, template: str, values: Mapping[str, Any]) -> Finding:
        return super().__new__(cls, _worded(template, values, str))

    def __getnewargs__(self) -> Any:
        return self.code, self.severity, self.template, self.values

    def __str__(self) -> str:
        return printable(_worded(self.template, self.values, spelled))

    def display(self) -> Display:
        return [self]

    def as_note(self) -> Finding:
        """The same, for a result that it does not put in doubt."""
        return Finding(self.code, NOTE, self.template, self.values)


def _worded(template: str, values: Mapping[str, Any], spell: Callable[[str], str]) -> str:
    """Fill in a template: {name:format} is a value, and {@argument=} is spelled for the caller.

    Templates come from files too, so a field is only ever looked up, never evaluated.
    """
    words = []
    for text, field, style, conversion in string.Formatter().parse(template):
        words.append(text)
        if field and field.startswith("@"):
            words.append(spell(field[1:]))
        elif field:
            value = repr(values[field]) if conversion else values[field]
            words.append(
                _FORMATS[style](value) if style in _FORMATS else format(value, style or "")
            )
    if also := values.get("also"):
        named = "; ".join(also[:MOST_NAMED]) + ("; …" if len(also) > MOST_NAMED else "")
        words.append(f" The same holds for {len(also)} more ({named}).")
    return "".join(words)


def doubt(code: str, template: str, /, **values: Any) -> Finding:
    """A sign that the data is not the equilibrium that the methods assume."""
    return Finding(code, DOUBT, template, _plain(values))


def caution(code: str, template: str, /, **values: Any) -> Finding:
    """Any other reason why a result may not mean what it seems to."""
    return Finding(code, WARNING, template, _plain(values))


def note(code: str, template: str, /, **values: Any) -> Finding:
    """A remark, which is printed and not warned of."""
    return Finding(code, NOTE, template, _plain(values))


def _plain(value: Any) -> Any:
    """Built-in numbers, texts and tuples, which every file can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def verbatim(code: str, severity: str, sentence: str) -> Finding:
    """A sentence that is already worded: a user's, or one from an earlier release's file."""
    return Finding(code, severity, sentence.replace("{", "{{").replace("}", "}}"), {})


def to_findings(given: str | Iterable[str], severity: str) -> tuple[Finding, ...]:
    """Check an argument such as `doubts=`, in which a user may put sentences of their own."""
    items = [given] if isinstance(given, str) else given
    return tuple(x if isinstance(x, Finding) else verbatim("declared", severity, x) for x in items)


def said_once(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Without repeats. Findings that differ only in their source and their numbers become one."""
    groups: dict[Any, list[Finding]] = {}
    for finding in findings:
        subjects = [
            (key, value)
            for key, value in sorted(finding.values.items())
            if key not in ("source", "also", "excerpt") and _is_text(value)
        ]
        key = (finding.code, finding.template, *subjects) if "source" in finding.values else finding
        groups.setdefault(key, []).append(finding)
    return tuple(map(_together, groups.values()))


def _is_text(value: Any) -> bool:
    return any(map(_is_text, value)) if isinstance(value, tuple) else isinstance(value, str)


def _together(alike: Sequence[Finding]) -> Finding:
    first = alike[0]
    if "source" not in first.values:
        return first
    sources = (x for f in alike for x in (f.values["source"], *f.values.get("also", ())))
    _, *others = dict.fromkeys(sources)
    values = {**first.values, "also": tuple(others)} if others else first.values
    return Finding(first.code, first.severity, first.template, values)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Traceable(Result):
    """A result that keeps the findings of what it was made from, beside its `doubts` or `notes`."""

    inherited: Sequence[Finding] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, severity in (("doubts", DOUBT), ("notes", NOTE)):
            if name in vars(self):
                self._assign(**{name: to_findings(vars(self)[name], severity)})

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Its own, and then those of what it was made from."""
        own = (x for name in ("doubts", "notes") for x in vars(self).get(name, ()))
        return said_once([*own, *self.inherited])


class MdgleWarning(UserWarning):
    """The result may not mean what it seems to. Its `.finding` has the code and the values."""

    @property
    def finding(self) -> Finding:
        """What is warned of."""
        return to_findings([self.args[0]], WARNING)[0]


_collected: ContextVar[list[Finding] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[Finding]]:
    """Gather this thread's warnings in a list, for whoever will keep or show them."""
    found: list[Finding] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(*findings: Finding) -> tuple[Finding, ...]:
    """Warn once of each that is no mere note, and return them all for a result to keep."""
    package = os.path.dirname(os.path.dirname(__file__))
    frame, level = sys._getframe(), 1
    # The warning points at the first caller outside the package.
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    findings, collected = said_once(findings), _collected.get()
    for finding in findings:
        if finding.severity == NOTE:
            continue
        if collected is None:
            warnings.warn(MdgleWarning(finding), stacklevel=level)
        else:
            collected.append(finding)
    return findings


class WarningOnce:
    """A context that lists its warnings, and raises them merged at its end, even after an error.

    So what holds for many files is said once. Those with the `unsaid` codes are not raised. It is
    a class so that no frame of contextlib stands between the user's line and the warning.
    """

    def __init__(self, *unsaid: str) -> None:
        self._unsaid, self._collecting = unsaid, collecting_warnings()

    def __enter__(self) -> list[Finding]:
        self._found = self._collecting.__enter__()
        return self._found

    def __exit__(self, *_: object) -> None:
        self._collecting.__exit__(None, None, None)
        warn(*(finding for finding in self._found if finding.code not in self._unsaid))


NOT_ENOUGH = (
    "too-short",
    "in-doubt",
    "no-errors",
    "kernel-not-level",
    "profile-undetermined",
    "hidden-cv",
)
"""The codes that, like any doubt, say that the data is not enough."""


def is_enough(findings: Iterable[Finding]) -> bool:
    """Whether the data was enough, by the findings of an assessment."""
    return not any(x.severity == DOUBT or x.code in NOT_ENOUGH for x in findings)


def is_followed(findings: Iterable[Finding]) -> bool | None:
    """Whether the model follows the data, by those findings. None means that it was not tested."""
    codes = {finding.code for finding in findings}
    return (
        False
        if codes & {"model-misses", "not-converged"}
        else True
        if "model-follows" in codes
        else None
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assessed(Traceable):
    """What is computed from a model, and repeats its fit's two answers among its `notes`."""

    @property
    def long_enough(self) -> bool:
        """Whether the data of the model was enough."""
        return is_enough(vars(self)["notes"])

    @property
    def follows(self) -> bool | None:
        """Whether the model follows its data, or None if that was not or could not be tested."""
        return is_followed(vars(self)["notes"])
