"""Opening text however it was saved: gzipped, with a byte-order mark, in UTF-16 or a code page."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from typing import Any

from ... import limits
from ...core.findings import caution, warn
from ..hdf5 import FileFormatError, PathLike

PIECE = 2**18
MANY_ZEROS, FEW_ZEROS = 0.4, 0.01
"""In UTF-16, nearly half the bytes of a table are zero, and hardly any at the other parity."""
BINARY_START = 256
"""A binary file has a zero this early. Later ones are what a crash leaves in text."""
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _encoding_of(start: bytes, path: PathLike) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > MANY_ZEROS * len(start) and min(even, odd) < FEW_ZEROS * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in start[:BINARY_START]:
        raise FileFormatError(
            f"{path} is not a text file, nor one of ours or NumPy's. For coordinates (DCD, XTC and "
            "the like) use read_trajectory(); save a spreadsheet as CSV."
        )
    return "utf-8-sig"


def pieces(path: PathLike, encoding: str | None) -> Iterator[str]:
    """The text in pieces of whole lines that end in "\\n". The last line may lack its own."""
    try:
        with open(path, "rb") as raw:
            source: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            encoding = encoding or _encoding_of(source.peek(1024)[:1024], path)
            errors = "replace" if "16" in encoding or "32" in encoding else "surrogateescape"
            text = io.TextIOWrapper(source, encoding, errors)
            while piece := text.read(PIECE):
                rest = text.readline(limits.MAX_LINE)
                if len(rest) == limits.MAX_LINE:
                    raise FileFormatError(
                        f"{path} has a line of over {limits.MAX_LINE:,} characters. A table needs "
                        "one row for each frame: transpose it, or raise "
                        "openmm_mdgle.limits.MAX_LINE."
                    )
                yield (piece + rest).replace("\ufeff", "")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FileFormatError(
            f"{path} is a damaged or unfinished gzip file ({error}). zcat can recover its start."
        ) from None
    except LookupError:
        raise FileFormatError(f"Python knows no encoding {encoding!r}.") from None


def readable(heading: str, path: PathLike) -> str:
    """A heading with bytes that were not UTF-8 read as Windows-1252. Numbers never need this."""
    if not any("\udc80" <= letter <= "\udcff" for letter in heading):
        return heading
    mended = heading.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    text = (
        "{source} is not UTF-8, so a heading was read as {heading!r}. If that is wrong, give "
        "{@encoding=}."
    )
    warn(caution("assumed-encoding", text, source=path, heading=mended))
    return mended
