"""Arguments and functions in messages, as the caller spells them: in Python or in the command."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

IN_THE_COMMAND = {
    "rate()": "mdgle rate",
    "pull_profile()": "mdgle pull",
    "read_correlations()": "--table",
    "speed=0.9 * unit.degree / unit.picosecond": "--speed 0.9 --degrees",
    "read_windows()": "--windows",
    "load()": "mdgle inspect",
    "rescaled_time()": "mdgle rescale",
    "blocks=True": "--table",
    "max_lag": "--max-lag",
    "n_modes": "--modes",
    "n_steps": "--steps",
    "n_walkers": "--walkers",
    "select(begin=)": "--begin",
    "series.without_drive()": "--without-drive",
    "read_windows() or series.with_bias()": "--windows",
    "series.with_bias() or read(path, bias=...)": "--windows, --hills or --bias",
    "read(path, bias=...)": "--bias",
    "read(path, keep_bias=...)": "--keep-bias",
    "read(path, columns=...)": "--columns",
    "read(path, units=...)": "--units",
}
"""All that is not an argument with an option of the same name."""

_in_command: ContextVar[bool] = ContextVar("in_command", default=False)
_options: ContextVar[Collection[str] | None] = ContextVar("options", default=None)


@contextmanager
def speaking_as_the_command(options: Collection[str] | None = None) -> Iterator[None]:
    """Let messages name the command's options. What is none of these `options` stays Python."""
    speaking, known = _in_command.set(True), _options.set(options)
    try:
        yield
    finally:
        _in_command.reset(speaking)
        _options.reset(known)


def spelled(python: str) -> str:
    """``dt=`` or ``potential="pmf"`` as it is, or in the command ``--dt``, ``--potential pmf``."""
    if not _in_command.get():
        return python
    if python in IN_THE_COMMAND:
        return IN_THE_COMMAND[python]
    if python.startswith("fit("):
        return " ".join(["mdgle fit", *map(spelled, python[4:-1].replace(",", " ").split())])
    name, _, value = python.partition("=")
    prefix = "--no-" if value == "False" else "--"
    option, options = IN_THE_COMMAND.get(name, prefix + name.replace("_", "-")), _options.get()
    if options is not None and option not in options:
        return python
    if value in ("", "True", "False"):
        return option
    bare = value.strip("\"'")
    return f"{option} {value if bare in ('.', ',') else bare}"
