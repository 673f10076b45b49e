"""NumPy's .npy and .npz files."""

from __future__ import annotations

import itertools
import zipfile
from typing import Any

import numpy as np

from ... import limits
from ...core.spelling import spelled
from ...core.units import Array
from ...series import Series
from ..hdf5 import FileFormatError, PathLike
from .clock_choice import is_whole
from .table import (
    ASSUMED_PS,
    MOST_LABELS,
    ColumnChoice,
    FileTable,
    Header,
    check_size,
    make_block,
    missing_columns,
)

SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")
SHORT_LIST = 100
"""A shorter array may be names or periods, which `Series` takes as lists."""
_SERIES_KEYS = {"values", "velocities", "work", "dt", "names", "periods", "temperature"}


def read_arrays(path: PathLike, columns: ColumnChoice) -> FileTable | dict[str, Any]:
    """A table, or the arguments of `Series` where the file has those or holds replicas."""
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        arrays = {"": stored}
        if not isinstance(stored, np.ndarray):
            with stored:
                size = sum(item.file_size for item in stored.zip.infolist())
                limits.check_floats(size / 8, f"The arrays of {path}", "Save fewer in one file")
                arrays = {key: stored[key] for key in stored.files}
    except (ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise FileFormatError(f"{path} cannot be read as plain NumPy arrays: {error}") from None
    if not arrays or not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise FileFormatError(
            f"{path} is a zip archive, but not NumPy's. Save a spreadsheet as CSV."
        )

    largest = max(arrays.values(), key=np.size)
    if ("values" in arrays and set(arrays) <= _SERIES_KEYS) or (
        len(arrays) == 1 and largest.ndim == 3
    ):
        limits.check_floats(largest.size, f"The arrays of {path}", "Save fewer in one file")
        named = arrays if "values" in arrays else {"values": largest}
        return {
            key: np.array(a) if a.ndim > 1 else a.tolist() if a.size < SHORT_LIST else np.array(a)
            for key, a in named.items()
        }

    step = arrays.pop("dt", None)
    found: dict[str, Array] = {}
    for key, array in arrays.items():
        if array.dtype.names:
            found |= {name: array[name] for name in array.dtype.names}
        elif array.ndim == 2:
            prefix = "column{}" if len(arrays) == 1 else f"{key}[{{}}]"
            limits.check_cvs(array.shape[1] - 1 if columns is None else 1)
            found |= {prefix.format(i): array[:, i] for i in range(array.shape[1])}
        elif array.ndim:
            found[key or "column0"] = array
    if len({a.shape for a in found.values()}) != 1 or any(
        a.ndim > 1 or a.dtype.kind not in "fiub" for a in found.values()
    ):
        shapes = {key: (array.shape, str(array.dtype)) for key, array in arrays.items()}
        raise FileFormatError(
            f"{path} must hold real arrays with one row for each frame, or arrays named as the "
            f"arguments of Series. It holds {shapes}."
        )
    header, data = Header.from_headings(list(found)), list(found.values())
    whole = (i for i, column in enumerate(data) if i != header.clock and is_whole(column))
    header.labels = set(itertools.islice(whole, MOST_LABELS))
    if header.clock is not None and not header.clock_unit:
        header.clock_unit = ASSUMED_PS
    if (chosen := header.choose(columns)) is None:
        raise missing_columns(str(path), columns, header)
    check_size(len(chosen) * len(data[0]), str(path))
    clock = np.array(data[header.clock or 0], dtype=float)
    # Where walkers share the rows, the time between rows is not that between frames.
    if step is not None and header.clock is None and not header.ids:
        header.clock, header.clock_unit, clock = -1, "ps", float(step) * np.arange(len(clock))
    values = np.stack([data[i] for i in chosen] or [clock], axis=1).astype(float)
    watched = {i: np.array(data[i], dtype=float) for i in header.watched}
    return FileTable(str(path), [make_block(header, chosen, values, clock, watched, 1)])


def series_from(arguments: dict[str, Any], dt: float | None, path: PathLike) -> Series:
    """A Series from what `read_arrays` found."""
    if dt is None and "dt" not in arguments:
        raise FileFormatError(
            f"{path} does not say how far apart its frames are. Give {spelled('dt=')}, in ps."
        )
    if dt is not None:
        arguments["dt"] = dt
    return Series(**arguments)
