"""Rows of text into numbers: NumPy's parser for the bulk, a careful one for whatever it rejects."""

from __future__ import annotations

import csv
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...core.spelling import spelled
from ...core.units import Array
from ..hdf5 import FileFormatError

FIRST_CODE = 2**40
"""Labels are numbered from here, beyond any id that is a number itself."""
LONGEST_LABEL = 200
"""Characters enough for a path as a label."""
_NUMBER = re.compile(
    r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\x1a": ""}
)


@dataclass(frozen=True)
class Style:
    """How cells and numbers are written."""

    delimiter: str | None = None
    """None for white space."""
    decimal: str = "."
    grouped: bool = False
    """Whether the other of "." and "," may separate thousands."""

    def split(self, line: str) -> list[str]:
        """The cells of a line, without quotes or padding."""
        line = line.translate(_TYPOGRAPHY)
        if self.delimiter is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The value of a cell, or None if it is no number in this style."""
        marks = " '’"
        if self.grouped:
            marks += "," if self.decimal == "." else "."
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{marks}]\d{{3}})+([{self.decimal}]\d*)?", cell):
            cell = re.sub(f"[{marks}]", "", cell)
        if self.decimal == ",":
            cell = "" if "." in cell else cell.replace(",", ".")
        return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


class Columns(NamedTuple):
    """Which of a table's columns to convert."""

    names: Sequence[str]
    wanted: Sequence[int]
    """These must hold numbers."""
    watched: Sequence[int] = ()
    """These were not asked for, so a cell that is no number becomes NaN."""
    labels: Mapping[int, dict[str, int]] = MappingProxyType({})
    """For watched columns that may be ids: the number that stands for each text, so far."""
    text: Collection[int] = ()
    """Columns that are expected to hold text."""

    def code(self, column: int, cell: str) -> int:
        """The number that stands for a label."""
        codes = self.labels[column]
        return codes.setdefault(cell.strip().strip('"'), FIRST_CODE + len(codes))


def parse_rows(lines: list[str], style: Style, columns: Columns, where: tuple[str, int]) -> Array:
    """The wanted, then the watched columns. `where` is the file and the first line's number."""
    read = [*columns.wanted, *columns.watched]
    # Other columns are not converted, but they are counted, which finds broken rows.
    coded = [i for i in columns.labels if i in columns.text]
    types = dict.fromkeys(read, "f8") | dict.fromkeys(coded, f"U{LONGEST_LABEL}")
    kinds = [(f"c{i}", types.get(i, "U1")) for i in range(len(columns.names))]
    plain: list[str] | None = lines
    if style.decimal == ",":
        text = "\n".join(lines)
        unsafe = "." in text or style.delimiter == "," or coded
        plain = None if unsafe else text.replace(",", ".").split("\n")
    if plain is not None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # That there were only blank lines.
                quote = None if style.delimiter is None else '"'
                rows = np.loadtxt(plain, kinds, None, style.delimiter, ndmin=1, quotechar=quote)
            found = {i: rows[f"c{i}"] for i in read}
            for i in coded:
                found[i] = np.array([columns.code(i, cell) for cell in found[i].tolist()], float)
            return np.stack([found[i] for i in read], axis=1)
        except ValueError:
            pass
    return _parse_slowly(lines, style, columns, where)


def _parse_slowly(
    lines: list[str], style: Style, columns: Columns, where: tuple[str, int]
) -> Array:
    names, wanted, rows = columns.names, columns.wanted, []
    for number, line in enumerate(lines, where[1]):
        place = f"{where[0]}, line {number}"
        if "\0" in line:
            raise FileFormatError(
                f"{place}, holds zero bytes, as a crash leaves. Delete that line."
            )
        cells = style.split(line)
        text = "".join(cells).replace(" ", "")
        if not text or (
            text.startswith(names[0].replace(" ", "")) and not any(map(style.number, cells))
        ):
            continue
        too_few = len(cells) < len(names) if style.delimiter is None else len(cells) <= max(wanted)
        if too_few or any(cells[len(names) :]):
            raise FileFormatError(
                f"{place}, has {len(cells)} columns where the rest have {len(names)}: "
                f"{line.strip()[:60]!r}. Mend or delete that line."
            )
        rows.append([style.number(cells[i]) for i in wanted])
        if None in rows[-1]:
            i = wanted[rows[-1].index(None)]
            found = f"holds {cells[i]!r}, which is not a number" if cells[i] else "is empty"
            marks = bool(re.fullmatch(r"[-+\d.,]+", cells[i]))
            remedy = give_decimal(".", ",") if marks else "Mend it, or choose other columns."
            raise FileFormatError(f"{place}: the column {names[i]!r} {found}. {remedy}")
        for i in columns.watched:
            cell = cells[i] if i < len(cells) else ""
            value = None if i in columns.text else style.number(cell)
            rows[-1].append(
                columns.code(i, cell) if value is None and i in columns.labels else value
            )
    return np.array(rows, dtype=float).reshape(-1, len(wanted) + len(columns.watched))


def give_decimal(*marks: str) -> str:
    """The remedy for a number that can be read in two ways."""
    return "Give " + " or ".join(spelled(f'decimal="{mark}"') for mark in marks) + "."


def last_digit(cell: str) -> float:
    """The place of the last digit that a number is printed with."""
    mantissa, _, exponent = cell.lower().replace(",", ".").partition("e")
    power = int(exponent) if re.fullmatch(r"[-+]?\d{1,2}", exponent) else 0
    return 10.0 ** (power - len(mantissa.partition(".")[2]))
