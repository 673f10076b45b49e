"""How the package talks to its user: warnings, progress bars and printed summaries."""

from __future__ import annotations

import html
import itertools
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .units import Array

WIDTH = 96
"""Of a summary in a terminal."""
GAP, NARROWEST_LABEL = "   ", 30
_width: ContextVar[int] = ContextVar("width", default=WIDTH)


class MdgleWarning(UserWarning):
    """The result may not mean what it seems to. The text gives the cause and the remedy."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, for whoever will show them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(os.path.dirname(__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MdgleWarning, stacklevel=level)


def progress_bar(total: int | None, description: str, unit: str, show: bool | None) -> Any:
    """A bar on stderr. With `show` None it appears on a terminal, once work gets long."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=total is not None and total > 9999,
        disable=None if show is None else not show,
        delay=2 if show is None else 0,
        mininterval=0.2 if getattr(sys.stderr, "isatty", bool)() else 5,
    )


def quoted(names: Iterable[str]) -> str:
    """``'a', 'b' and 'c'``."""
    *first, last = (repr(name) for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def with_error(value: float, error: float | None) -> str:
    """A number with two digits of its error, or with four digits of its own."""
    if error is None or not np.isfinite(error) or error == 0:
        return f"{value + 0.0:.4g}"
    rounded = round(value, 1 - int(np.floor(np.log10(error))))
    return f"{rounded + 0.0:.7g} ± {float(f'{error:.2g}'):g}"


def table(rows: Sequence[Sequence[str]], indent: str = "  ") -> str:
    """Align cells in columns. To fit a terminal, long labels wrap and late columns go below."""
    widths = [max(map(len, column)) + len(GAP) for column in zip(*rows)]
    room = _width.get() - len(indent) + len(GAP)
    if sum(widths) > room:
        widths[0] = min(widths[0], max(room - sum(widths[1:]), NARROWEST_LABEL))
    n = max(int(np.searchsorted(np.cumsum(widths), room, side="right")), 2)
    lines = []
    for label, *cells in rows:
        first, *more = textwrap.wrap(label, widths[0] - len(GAP), subsequent_indent="  ") or [""]
        lines += ["".join(map(str.ljust, [first, *cells][:n], widths)), *more]
    rest = [table([[row[0], *row[n:]] for row in rows], indent)] if n < len(widths) else []
    return "\n".join(
        [*((indent + line).rstrip() for line in lines), *(f"{indent}…\n{x}" for x in rest)]
    )


def matrix_text(
    title: str, names: Sequence[str], values: Array, errors: Array | None = None
) -> str:
    """A titled vector or matrix with one row for each CV."""
    cells = np.reshape(values, (len(names), -1))
    spread = np.zeros_like(cells) if errors is None else np.reshape(errors, cells.shape)
    rows = [[name, *map(with_error, *pair)] for name, *pair in zip(names, cells, spread)]
    return f"{title}\n{table(rows)}"


def paragraph(text: str) -> str:
    """Wrap a sentence or two for a terminal."""
    return textwrap.fill(text, _width.get(), subsequent_indent="  ")


@contextmanager
def unwrapped() -> Iterator[None]:
    """Let tables and paragraphs be as wide as they are."""
    token = _width.set(10**6)
    try:
        yield
    finally:
        _width.reset(token)


def time_unit(ps: float) -> tuple[float, str]:
    """A unit that suits a time: its size in ps, and its symbol."""
    power = int(np.clip(np.log10(ps) // 3, 0, 4))
    return 1000.0**power, ("ps", "ns", "µs", "ms", "s")[power]


def duration(ps: float) -> str:
    """A time to two digits, in a unit that suits it."""
    size, unit = time_unit(ps)
    return f"{float(f'{ps / size:.2g}'):g} {unit}"


def html_table(rows: Sequence[Sequence[str]], *, heading: bool = True) -> str:
    """Cells as a table for a browser or a notebook."""
    tags = ["th" if heading and not k else "td" for k in range(len(rows))]
    lines = (
        "".join(
            f'<{tag} style="text-align: left">{html.escape(cell.strip())}</{tag}>' for cell in row
        )
        for tag, row in zip(tags, rows)
    )
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def as_html(summary: Callable[[], str]) -> str:
    """A summary for a notebook: its aligned rows as tables, and its other lines as paragraphs."""
    with unwrapped():
        lines = summary().split("\n")
    parts = []
    for is_table, group in itertools.groupby(lines, lambda line: line.startswith(" ")):
        block = list(group)
        if not is_table:
            parts += [f"<p>{html.escape(line)}</p>" for line in block]
            continue
        used = "".join(
            " x"[any(c != " " for c in column)]
            for column in itertools.zip_longest(*block, fillvalue=" ")
        )
        spans = [cell.span() for cell in re.finditer(r"x+(?: {1,2}x+)*", used)]
        parts.append(html_table([[line[a:b] for a, b in spans] for line in block], heading=False))
    return "\n".join(parts)
