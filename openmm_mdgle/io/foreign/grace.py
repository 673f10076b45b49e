"""Grace files: the .xvg of GROMACS and the .agr of cpptraj."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...feedback import warn
from ..hdf5 import FileFormatError
from .biases import Sign, pull_biases
from .dialects import ASSUMED_PS, Dialect
from .table import Block, Header, missing_columns, split_unit


class Xvg(Dialect):
    """GROMACS. A line with & separates variables over the same times."""

    signature = r"^\s*(@|&\s*$|#.*(GROMACS|G R O M A C S))"
    markers = "#@&"

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._labels: dict[str, str] = {}
        self._n_before = 0
        self._stale = True

    def marked(self, line: str) -> None:
        if line.startswith("&") and not self._stale:
            self.n_sets, self._stale = self.n_sets + 1, True
            self._n_before += len(self.header.names) - 1
        pattern = r'@\s*(title|[xy]axis|s\d+)\s+(?:label\s+|legend\s+)?"(.*)"'
        if match := re.match(pattern, line, re.IGNORECASE):
            self._labels[match[1].lower()] = match[2]

    def describe(self, first_row: str) -> Header:
        if not self._stale:
            return self.header
        self._stale, labels, count = False, self._labels, len(first_row.split()) - 1
        axis, unit = split_unit(labels.get("xaxis", "Time"))
        if axis.casefold() not in ("time", "t", "frame", "step"):
            raise FileFormatError(f"{self.source} is not a time series: its x axis is {axis!r}.")
        if not self.n_sets and re.search("pull average", labels.get("title", ""), re.IGNORECASE):
            warn(
                f"{self.source} holds averages over each output interval, which distort a kernel. "
                "Run with pull-xout-average = no."
            )
        numbers = range(self._n_before, self._n_before + count)
        headings = [labels.get(f"s{k}") or f"column{k + 1}" for k in numbers]
        self.header = Header.from_headings(["time", *headings])
        self.header.clock, self.header.ignored = 0, set(self.header.biases)
        self._mark_pull(labels.get("title", "").casefold())
        self.header.clock_unit = unit if axis.casefold() in ("time", "t") else "step"
        if not self.header.clock_unit and not self.n_sets:
            self.header.clock_unit = ASSUMED_PS
        shared = split_unit(labels.get("yaxis", ""))[1]
        self.header.units = dict.fromkeys(self.header.names, shared) | self.header.units
        return self.header

    def _mark_pull(self, title: str) -> None:
        names = self.header.names
        by_name = not title and "pullf" in Path(self.source).name.casefold()
        if by_name or re.match(r"pull (average )?force", title):
            # The forces are all that such a file holds, so they stay its default columns.
            self.header.biases |= dict.fromkeys(range(1, len(names)), Sign.NONZERO)
        elif not title or "pull" in title:
            self.header.mark_biases(pull_biases(names))


def side_by_side(
    source: str, blocks: list[Block], sets: list[int], columns: Sequence[Any] | None
) -> Block:
    """The sets of an .xvg file as columns of one table."""
    groups = [[b for b, s in zip(blocks, sets) if s == k] for k in sorted(set(sets))]
    clocks = [np.concatenate([block.clock for block in group]) for group in groups]  # type: ignore[misc]
    for group, clock in zip(groups, clocks):
        if not np.array_equal(clock, clocks[0]):
            raise FileFormatError(
                f"{source}, line {group[0].line}: the set after the & has other times than "
                "the first. Put each set in a file of its own."
            )
    first = groups[0][0]
    header = Header(
        ["time", *(name for group in groups for name in group[0].names)], 0, first.header.clock_unit
    )
    header.units = {name: unit for group in groups for name, unit in group[0].header.units.items()}
    unchosen = [i in g[0].header.ignored for g in groups for i in range(1, len(g[0].header.names))]
    header.ignored = {i for i, is_ignored in enumerate(unchosen, 1) if is_ignored}
    if (chosen := header.choose(columns)) is None:
        raise missing_columns(source, columns, header)
    values = np.hstack([np.concatenate([block.values for block in group]) for group in groups])
    return Block(
        header,
        [header.names[i] for i in chosen],
        values[:, np.array(chosen, dtype=int) - 1],
        clocks[0],
        first.line,
        [span for block in blocks for span in block.spans],
    )
