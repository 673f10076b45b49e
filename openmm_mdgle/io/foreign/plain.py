"""CSV and plain tables as people save them, and LAMMPS fix print."""

from __future__ import annotations

import re
from collections import Counter

from ..hdf5 import FileFormatError
from .cells import Style, give_decimal
from .decoding import readable
from .dialects import Dialect
from .table import ASSUMED_PS, MOST_LABELS, Header

START_LINES = 400
"""Lines enough to get past any title, and to meet a number that shows its decimal mark."""
BODY_LINES = 60
"""The last so many of them are rows, and show the delimiter."""
TEXT_ROWS = 20
"""A column with no number in so many rows holds text. With fewer, it has flawed cells."""
_MAYBE_NUMBER = re.compile(
    r"(?!\d+[-/.]\d+[-/.]\d|\d+:\d\d)\W*(\d|$|(n/?a|null|none)\W*$)", re.IGNORECASE
)
"""A number with a sign or a unit, or a missing value. Dates and times of day are not."""
_BANNER = re.compile(r"^\s*#\s*Fix print output", re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(r"\s*(#|%|//)")
_UNITS = re.compile(r"[(\[]?([fpnuµμm]?s|nm|Å|rad|deg\w*|°)[)\]]?", re.IGNORECASE)


class PlainTable(Dialect):
    """Works out the delimiter, the decimal mark and the header from the start of the file."""

    def __init__(self, source: str, start: str, decimal: str | None) -> None:
        super().__init__(source)
        lines = start.split("\n")[:START_LINES]
        self.written_live = bool(_BANNER.search(start))
        rows = [
            (n, line)
            for n, line in enumerate(lines)
            if re.search(r"\w", line) and not _COMMENT.match(line)
        ]
        self.style, width = _delimiter([line for _, line in rows[-BODY_LINES:]], source)
        first = _first_row(self.style, rows, width)
        above = [
            line for line in lines[:first] if re.search(r"\w", line) and not _BANNER.match(line)
        ]
        rows = [(n, line) for n, line in rows if n >= first]
        self.style, width = _decimal_mark(self.style, width, rows, above, decimal, source)

        cells = self.style.split(lines[first])
        headings = _headings(self.style, above, width, len(cells))
        if headings is None:
            self.header = Header(self._numbered(lines[first]))
        else:
            self.header = Header.from_headings([readable(heading, source) for heading in headings])
            if self.header.clock is not None and not self.header.clock_unit:
                self.header.clock_unit = ASSUMED_PS
        self._judge_columns([self.style.split(line) for _, line in rows], headings or [])
        self.skip = first
        self._heading = above[-1] if headings and not _COMMENT.match(above[-1]) else ""

    def sift(self, piece: str) -> str:
        """Mark the heading where it stands again, as in files that were joined."""
        if not self._heading or self._heading not in piece:
            return piece
        return re.sub(rf"^(?={re.escape(self._heading)}$)", "#", piece, flags=re.MULTILINE)

    def _judge_columns(self, rows: list[list[str]], headings: list[str]) -> None:
        """Set aside the columns of text, and note those that may tell walkers apart."""
        header = self.header
        columns = [[r[i] if i < len(r) else "" for r in rows] for i in range(len(header.names))]
        stamps = columns[header.clock or 0][:TEXT_ROWS]
        for i, cells in enumerate(columns):
            numbers = [self.style.number(cell) for cell in cells[:TEXT_ROWS]]
            named = i < len(headings) and bool(headings[i])
            if all(number is None for number in numbers):
                header.ignored.add(i)
                header.text.add(i)
                if (named or any(cells)) and any(map(_MAYBE_NUMBER.match, cells)):
                    header.unread.add(i)
                could_label = any(cells)
            else:
                could_label = all(number is not None and number.is_integer() for number in numbers)
                if not named and not could_label:  # No data frame's index, then.
                    header.ignored.discard(i)
            # An id stays the same from row to row, or else the time does.
            steady = cells[:1] == cells[1:2] or len(set(stamps)) < len(stamps)
            if could_label and steady and i != header.clock and len(header.labels) < MOST_LABELS:
                header.labels.add(i)


def _is_numeric(cell: str) -> bool:
    return any(Style(None, mark, True).number(cell) is not None for mark in ".,")


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _first_row(style: Style, lines: list[tuple[int, str]], width: int) -> int:
    """The number of the first line of data. A title may hold numbers too, but not as many."""
    cells = [style.split(line) for _, line in lines]
    counts = [sum(map(_is_numeric, row)) for row in cells]
    usual = Counter(count for count in reversed(counts) if count).most_common(1)[0][0]
    k = next(
        (k for k, row in enumerate(cells) if counts[k] >= usual and _width(row) >= width),
        len(cells) - 1,
    )
    # A flawed first row is still a row, and must be refused as one, not taken for the header.
    while k and len(above := cells[k - 1]) >= width > 1:
        under_header = any(not n and _width(row) == width for n, row in zip(counts[: k - 1], cells))
        if not (_is_numeric(above[0]) or (counts[k - 1] and under_header)):
            break
        k -= 1
    return lines[k][0]


def _delimiter(lines: list[str], source: str) -> tuple[Style, int]:
    """The delimiter that leaves the fewest cells that are not numbers, and the usual width."""
    best = None
    for delimiter in ("\t", ";", "|", None, ","):
        style = Style(delimiter)
        rows = [[cell for cell in style.split(line) if cell] for line in lines]
        if not rows or (delimiter and not any(delimiter in line for line in lines)):
            continue
        shares = sorted(sum(map(_is_numeric, row)) / max(len(row), 1) for row in rows)
        numeric = shares[len(rows) // 2]
        width = Counter(_width(style.split(line)) for line in reversed(lines)).most_common(1)[0][0]
        # One column of "1,5" may as well be two, which the header or the user must decide.
        score = numeric, width > 1
        if numeric > 0 and (best is None or score > best[0]):
            best = score, style, width
    if best is None:
        raise FileFormatError(f"{source} holds no table of numbers that could be recognised.")
    return best[1], best[2]


def _decimal_mark(
    style: Style,
    width: int,
    rows: list[tuple[int, str]],
    above: list[str],
    given: str | None,
    source: str,
) -> tuple[Style, int]:
    if not rows:
        raise FileFormatError(f"{source} holds no table of numbers that could be recognised.")
    if style.delimiter == "," and all(
        re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for _, line in rows
    ):
        if given is None and not above:
            raise FileFormatError(
                f"{source}, line {rows[0][0] + 1}: {rows[0][1].strip()!r} could be one number with "
                f"a decimal comma, or two. {give_decimal(',', '.')}"
            )
        if given == "," or (given is None and "," not in above[-1]):
            return Style(";", ","), 1
    if given is not None:
        return Style(style.delimiter, given, grouped=True), width

    cells = [(n, cell) for n, line in rows for cell in style.split(line) if _is_numeric(cell)]
    # A cell speaks for a mark only if it cannot be read with the other.
    votes: dict[str, tuple[int, str]] = {}
    for n, cell in cells:
        fits = [mark for mark in ".," if Style(None, mark, True).number(cell) is not None]
        if len(fits) == 1:
            votes.setdefault(fits[0], (n, cell))
    with_comma = [(n, cell) for n, cell in cells if "," in cell]
    if not with_comma:
        return style, width
    if len(votes) == 1:
        (mark,) = votes
        both = any("." in cell and "," in cell for _, cell in cells)
        return Style(style.delimiter, mark, grouped=both), width
    if not votes and style.delimiter == ";" and not any("." in cell for _, cell in cells):
        return Style(";", ","), width
    n, cell = votes.get(",", with_comma[0])
    raise FileFormatError(
        f"{source}, line {n + 1}: it is unclear whether the comma in {cell!r} is a decimal mark. "
        + give_decimal(",", ".")
    )


def _headings(style: Style, above: list[str], width: int, n_cells: int) -> list[str] | None:
    """The nearest line above the rows that has a name for each column, with a row of units."""
    units: list[str] = []
    for line in reversed(above):
        line = _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line
        cells = style.split(line)
        # The last columns may have names and no values.
        over_empty = bool(style.delimiter) and width < _width(cells) <= n_cells
        if not over_empty and (style.delimiter is None or _width(cells) != width):
            cells = re.findall(r'(?:"[^"]*"|\S+)(?:\s+(?:\([^)]*\)|\[[^\]]*\]|/\s*\S+))?', line)
            cells = [cell.strip('"') for cell in cells]
            if style.delimiter and (len(cells) != width or line.strip().endswith(style.delimiter)):
                cells = style.split(line)
        if not over_empty and _width(cells) != width:
            continue
        cells = (cells + [""] * n_cells)[:n_cells]
        if not units and _UNITS.fullmatch(cells[0]) and line != above[0]:
            units = [cell.strip("()[]") for cell in cells]
            continue
        return [f"{c} ({u})" if u.strip("-") else c for c, u in zip(cells, units or [""] * n_cells)]
    return None
