"""Arguments and functions in messages, as the caller spells them: in Python or in the command."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

IN_THE_COMMAND = {
    "fit()": "mdgle fit",
    'fit(potential="pmf")': "mdgle fit --potential pmf",
    "rate()": "mdgle rate",
    "half=False": "--no-half",
    "refine=False": "--no-refine",
    "max_lag": "--max-lag",
    "n_modes": "--modes",
    "n_steps": "--steps",
    "n_walkers": "--walkers",
    "select(begin=)": "--begin",
    "series.without_drive()": "--without-drive",
    "read_windows() or series.with_bias()": "--windows",
    "series.with_bias() or read(path, bias=...)": "--windows, --hills or --bias",
    "read(path, columns=...)": "--columns",
    "read(path, units=...)": "--units",
}
"""All that is not an argument with an option of the same name."""

_in_command: ContextVar[bool] = ContextVar("in_command", default=False)


@contextmanager
def speaking_as_the_command() -> Iterator[None]:
    """Let messages name the command's options."""
    token = _in_command.set(True)
    try:
        yield
    finally:
        _in_command.reset(token)


def spelled(python: str) -> str:
    """``dt=`` or ``potential="pmf"`` as it is, or in the command ``--dt``, ``--potential pmf``."""
    if not _in_command.get():
        return python
    if python in IN_THE_COMMAND:
        return IN_THE_COMMAND[python]
    name, _, value = python.partition("=")
    option = IN_THE_COMMAND.get(name, "--" + name.replace("_", "-"))
    if value in ("", "True"):
        return option
    bare = value.strip('"')
    return f"{option} {value if bare in ('.', ',') else bare}"
