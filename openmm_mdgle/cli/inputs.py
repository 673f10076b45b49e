"""The options that say how to read data files, which several commands share."""

from __future__ import annotations

import argparse
import re
from typing import Any

import numpy as np

from ..data.stretches import Stretch, in_memory, to_stretches
from ..feedback import collecting_warnings, warn
from ..io import hdf5
from ..io.foreign.table import NameOrIndex
from ..io.reading import FRAME_KINDS, read
from ..series import Series

_READ_OPTIONS = (
    "columns",
    "dt",
    "timestep",
    "time_unit",
    "units",
    "periods",
    "decimal",
    "encoding",
)


def _period(text: str) -> float | None:
    if text.lower() == "none":
        return None
    if match := re.fullmatch(r"([\d.]*)\*?pi", text.lower()):
        return float(match[1] or 1) * np.pi
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--periods takes numbers, 2pi or none, not {text!r}.") from None


def _column(word: str) -> int | str:
    if not (match := re.fullmatch(r"(name:|index:)?(-?\d+)", word)):
        return word
    return {"name:": str, "index:": int, None: NameOrIndex}[match[1]](match[2])


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """The files, and what they may not say for themselves."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="our .h5, COLVAR, .xvg, CSV and more"
    )
    add = parser.add_argument_group("reading the files").add_argument
    add(
        "-c",
        "--columns",
        nargs="+",
        metavar="NAME",
        help="names, or indices from 0 (the clock counts); name:2 or index:2 if unclear",
    )
    add("--dt", type=float, metavar="PS", help="the time between rows, if the file does not say")
    add("--timestep", type=float, metavar="PS", help="or the MD step, if the file counts steps")
    add("--time-unit", metavar="UNIT", help="or the unit of its time column, such as fs")
    add("--units", nargs="+", metavar="UNIT", help="convert from these, such as degree or angstrom")
    add("--periods", nargs="+", metavar="P", help="in the file's units, such as 360, 2pi or none")
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ',', if a table is ambiguous")
    add("--encoding", help="of the headings, if neither Unicode nor Windows-1252")
    add("--begin", type=float, metavar="PS", help="leave out the frames before this time")
    add(
        "--without-drive",
        action="store_true",
        help="take a run under a constant bias as the biased system's equilibrium",
    )


def read_settings(options: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as arguments of `read`."""
    settings: dict[str, Any] = {
        key: getattr(options, key) for key in _READ_OPTIONS if getattr(options, key) is not None
    }
    for key, parse in {
        "columns": str,
        "units": lambda x: None if x == "none" else x,
        "periods": _period,
    }.items():
        if key in settings:
            items = [parse(word.strip()) for text in settings[key] for word in text.split(",")]  # type: ignore[operator]
            settings[key] = items[0] if len(items) == 1 and key != "columns" else items
    if "columns" in settings:
        settings["columns"] = [_column(word) for word in settings["columns"]]
    return settings


def open_data(options: argparse.Namespace) -> list[Stretch]:
    """The stretches that the options describe. Our own files stay on disk where they can."""
    settings = read_settings(options)
    if options.without_drive:
        stretches = to_stretches(_without_drive(options.files, settings))
    else:
        stretches = to_stretches(read(options.files, **settings) if settings else options.files)
    if options.begin is None:
        return stretches
    late = [s for s in stretches if s.start + (s.n_frames - 1) * s.dt >= options.begin]
    if not late:
        raise ValueError(f"--begin {options.begin:g} ps is after the last frame.")
    return [in_memory(stretch).select(begin=options.begin) for stretch in late]


def _without_drive(files: list[str], settings: dict[str, Any]) -> list[Series]:
    with collecting_warnings() as messages:
        found = read(files, **settings)
    answered = {doubt for series in found for doubt in series.doubts}
    for message in messages:
        if message not in answered:
            warn(message)
    return [series.without_drive() for series in found]


def holds_result(path: str) -> bool:
    """Whether a file is one of ours with something other than frames."""
    return hdf5.is_hdf5(path) and hdf5.kind_of(path) not in FRAME_KINDS
