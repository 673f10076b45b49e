"""What all readers share: blocks of rows, and what the file and the user say of its columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from ... import limits
from ...core.headings import ID, TIME_NAMES, counted, split_unit
from ...core.spelling import spelled
from ...core.units import PS, Array, to_positive
from ..hdf5 import FileFormatError
from .biases import BiasSign, Role, exported_biases

ColumnChoice = Sequence[str | int] | None
"""Names or indices. None stands for all columns that could be CVs."""
ASSUMED_PS = "ps?"
"""The unit of a time column that names none."""
UNKNOWN = "?"
"""The unit of a clock that depends on the settings of its program."""
EITHER = "either"
"""The unit of a clock that could be either of two columns."""
MOST_LABELS = 4
"""Each column that is watched as a possible id costs time, and no table needs more."""
MOST_LISTED = 60
"""An error lists so many columns, which shows what a file holds."""
_MORE_TIME = re.compile(r"((v_)?(?i:time)|t)(_?\d+|[.#]\d+)?")


def numbered_apart(names: Sequence[str]) -> list[str]:
    """Names, with its index after each that is not the only one of its kind."""
    return [f"{name}#{i}" if names.count(name) > 1 else name for i, name in enumerate(names)]


class ReadSettings(NamedTuple):
    """What the user says of a file."""

    dt: float | None = None
    timestep: float | None = None
    time_unit: Any = None
    units: Any = None
    periods: Any = None
    decimal: str | None = None
    encoding: str | None = None
    energy_unit: Any = None

    @classmethod
    def checked(cls, **given: Any) -> ReadSettings:
        """From a reader's arguments, whose times may have units."""
        if (decimal := given.get("decimal")) not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
        for name in ("dt", "timestep"):
            if given.get(name) is not None:
                given[name] = to_positive(given[name], name, PS)
        return cls(**given)


class NameOrIndex(int):
    """A number typed on the command line, where it could as well be a column's name."""


@dataclass
class Header:
    """The columns of some rows, in the file's order."""

    names: list[str]
    clock: int | None = None
    """The column that counts time, if there is one."""
    clock_unit: str = ""
    """A unit of time, STEPS, FRAMES, or nothing where the file does not say."""
    units: dict[str, str] = field(default_factory=dict)
    periods: dict[str, float] = field(default_factory=dict)
    ignored: set[int] = field(default_factory=set)
    """Bookkeeping and text, which are read only when asked for."""
    biases: dict[int, Role] = field(default_factory=dict)
    """Columns that may show a bias. They are looked at whether or not they are chosen."""
    timestep: float | None = None
    """The MD step in ps, where the file gives it."""
    name_length: int | None = None
    """The length to which the program cuts longer names."""
    labels: set[int] = field(default_factory=set)
    """Columns that could be ids, to judge by their cells."""
    text: set[int] = field(default_factory=set)
    """Columns that do not start with numbers."""
    unread: set[int] = field(default_factory=set)
    """Those `text` columns whose cells look like flawed numbers."""

    @property
    def numbered(self) -> bool:
        """Whether the file names no columns."""
        return self.names[0] == "column0"

    @property
    def ids(self) -> list[int]:
        """The columns whose names say that they tell walkers apart."""
        return [i for i, name in enumerate(self.names) if ID.fullmatch(name)]

    @property
    def other_clocks(self) -> dict[int, str]:
        """The units of the columns besides the clock that may tell the time too."""
        if self.clock is None:
            return {1: ""} if len(self.names) > 2 and 1 not in self.ignored else {}
        found = {}
        for i, name in enumerate(self.names):
            bare, unit = split_unit(re.sub(r"#\d+$", "", name))
            if i == self.clock or i in self.text:
                continue
            if counted(bare):
                found[i] = counted(bare)
            elif _MORE_TIME.fullmatch(bare) and unit[-1:].lower() in ("", "s"):
                found[i] = unit
        return found

    @property
    def clocks_and_ids(self) -> list[int]:
        """The columns that may say when a row is, or whose."""
        return sorted({*self.other_clocks, *self.ids, *self.labels})

    @property
    def watched(self) -> list[int]:
        """The columns that are read besides the chosen ones: clocks, ids and biases."""
        biases = {i for i, role in self.biases.items() if role.sign is not BiasSign.NEVER}
        return sorted({*biases, *self.clocks_and_ids})

    def mark_biases(self, biases: Mapping[int, Role]) -> Header:
        """Note columns that a bias wrote, which are no CVs."""
        self.biases |= biases
        self.ignored |= set(biases)
        return self

    @classmethod
    def from_headings(cls, headings: Sequence[str]) -> Header:
        """Find the units and the clock in plain headings."""
        names = [h or f"column{i}" for i, h in enumerate(headings)]
        names = [f"{n}#{i}" if n in names[:i] else n for i, n in enumerate(names)]
        parts = [split_unit(name) for name in names]
        header = cls(names, units={n: unit for n, (_, unit) in zip(names, parts) if unit})
        # A first column with no heading is the index that a data frame writes.
        header.ignored = set() if headings[0] else {0}
        steps = [i for i, (bare, _) in enumerate(parts) if counted(bare)]
        # "T (K)" is a temperature, and so is a "T" that is not the first column.
        times = [
            i
            for i, (bare, unit) in enumerate(parts)
            if bare.casefold() in TIME_NAMES
            and (len(bare) > 1 or unit[-1:].lower() == "s" or not (i or unit))
        ]
        header.ignored |= set(steps)
        if times and (parts[times[0]][1] or not steps or len(parts[times[0]][0]) > 1):
            header.clock, header.clock_unit = times[0], parts[times[0]][1]
            header.clock_unit = counted(header.clock_unit) or header.clock_unit
        elif steps:
            header.clock, header.clock_unit = steps[0], counted(parts[steps[0]][0])
            if parts[steps[0]][1][-1:].lower() == "s" and not counted(parts[steps[0]][1]):
                header.clock_unit = parts[steps[0]][1]
        return header.mark_biases(exported_biases(names))

    def find(self, wanted: str | int) -> list[int]:
        """The columns with that index or name. Case and unit may be left out, if that is clear."""
        if isinstance(wanted, NameOrIndex) and str(wanted) in self.names:
            named = self.names.index(str(wanted))
            if wanted in (named, self.clock) or not 0 <= wanted < len(self.names):
                return [named]
            raise FileFormatError(
                f"The column {wanted} is ambiguous: one has that name, and {self.names[wanted]!r} "
                f"has that index. Write name:{wanted} or index:{wanted}."
            )
        if not isinstance(wanted, str):
            return (
                [wanted % len(self.names)] if -len(self.names) <= wanted < len(self.names) else []
            )
        key = wanted.strip().casefold()
        for matches in (
            lambda name: name == wanted,
            lambda name: name.casefold() == key,
            lambda name: split_unit(name)[0].casefold() == key,
            lambda name: re.sub(r"#\d+$", "", name).casefold() == key[: self.name_length],
        ):
            found = [i for i, name in enumerate(self.names) if matches(name)]
            if len(found) > 1:
                options = [self.names[i] for i in found]
                raise FileFormatError(f"The column {wanted!r} could be any of {options}. Name one.")
            if found:
                return found
        return [
            i
            for i, name in enumerate(self.names)
            if re.fullmatch(rf"{re.escape(key)}\[\d+\]", name.casefold())
        ]

    def choose(self, columns: ColumnChoice) -> list[int] | None:
        """The columns to read as CVs; None if one that is wanted is missing."""
        if columns is None:
            return [i for i in range(len(self.names)) if i != self.clock and i not in self.ignored]
        found = [self.find(wanted) for wanted in columns]
        chosen = [i for group in found for i in group]
        if self.clock in chosen:
            raise FileFormatError(
                f"Column {self.clock} is the file's clock, not a CV. Indices count all of a file's "
                f"columns from 0: {dict(enumerate(self.names[:MOST_LISTED]))}."
            )
        return chosen if all(found) else None


class Block(NamedTuple):
    """Consecutive rows under one header."""

    header: Header
    names: list[str]
    """Of the columns of `values`."""
    values: Array
    clock: Array | None
    line: int
    """Of the first row."""
    printed: Mapping[str, tuple[Role, Array]] = MappingProxyType({})
    """The header's bias columns."""
    others: Mapping[str, Array] = MappingProxyType({})
    """The header's columns that may be clocks or ids."""
    after_header: bool = False
    """Whether a heading or a comment precedes these rows."""


def make_block(
    header: Header,
    chosen: Sequence[int],
    values: Array,
    clock: Array | None,
    watched: Mapping[int, Array],
    line: int,
) -> Block:
    """A block that keeps what it needs of the header's watched columns."""
    printed = {header.names[i]: (x, watched[i]) for i, x in header.biases.items() if i in watched}
    others = {header.names[i]: watched[i] for i in header.clocks_and_ids}
    return Block(header, [header.names[i] for i in chosen], values, clock, line, printed, others)


@dataclass
class FileTable:
    """The chosen columns of one file."""

    source: str
    blocks: list[Block]
    last_digits: dict[str, float] = field(default_factory=dict)
    """Of the columns that may be clocks, as they are printed."""
    restartable: bool = False
    """Whether a program wrote it, whose header between rows announces a restart."""
    keep_earlier: bool = False
    """Which of two rows with the same stamp to keep, at a restart."""


def check_size(n_floats: float, source: str) -> None:
    """Refuse columns that would not fit in memory."""
    remedy = f"Choose fewer with {spelled('columns=')}"
    limits.check_floats(n_floats, f"The columns of {source}", remedy)


def missing_columns(source: str, columns: ColumnChoice, header: Header) -> FileFormatError:
    """The refusal of columns that a file does not have."""
    missing = [wanted for wanted in columns or () if not header.find(wanted)]
    shown = ", ".join(f"{i}: {name!r}" for i, name in enumerate(header.names[:MOST_LISTED]))
    return FileFormatError(f"{source} has no column {missing[0]!r}. Its columns are {shown}.")
