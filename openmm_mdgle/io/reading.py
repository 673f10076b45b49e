"""`read`: CV files of any program, recognised by their content."""

from __future__ import annotations

from typing import Any

from ..series import Series
from .hdf5 import PathLike
from .runs import StoredSeries, open_run


def open_stretches(path: PathLike) -> list[Any]:
    """The unbroken stretches of a file. Those of our own runs stay on disk."""
    return open_run(path)


def read(path: PathLike) -> list[Series]:
    """One Series for each unbroken stretch of a file."""
    return [s.read() if isinstance(s, StoredSeries) else s for s in open_stretches(path)]
