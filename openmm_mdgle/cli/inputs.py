"""The options that say how to read data files, which several commands share."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..adaptive.measure import MeasuredRate
from ..core.findings import WarningOnce
from ..core.spelling import spelled
from ..correlation.correlations import Correlations
from ..data.stretches import Stretch, in_memory, to_stretches
from ..io import hdf5
from ..io.foreign.table import NameOrIndex, ReadSettings
from ..io.lag_tables import KINDS, read_correlations
from ..io.reading import FRAME_KINDS, read, read_declared
from ..io.saving import load
from ..models.gle_model import GLEModel
from .biased_inputs import (
    DECLARING,
    add_bias_options,
    is_declared,
    open_biased,
    with_folders_opened,
)

_FOR_FRAMES = ("periods", "begin", "without_drive", "keep_bias", "energy_unit", *DECLARING)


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


_PARSERS: dict[str, Callable[[str], object]] = {
    "columns": _column,
    "units": lambda word: None if word == "none" else word,
    "periods": _period,
}


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """The files, and what they may not say for themselves."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="our .h5, COLVAR, .xvg, CSV, or a folder of runs"
    )
    add = add_reading_options(parser)
    add("--begin", type=float, metavar="PS", help="leave out the frames before this time")
    add(
        "--without-drive",
        action="store_true",
        help="take a run under a constant bias as the biased system's equilibrium",
    )
    add_bias_options(parser)


def add_reading_options(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Those that are arguments of `read`. It returns the way to add more beside them."""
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
    add("--energy-unit", metavar="UNIT", help="of springs, hills or bias: kJ/mol or kcal/mol")
    add("--keep-bias", nargs="+", metavar="NAME", help="columns of biases that are of the system")
    return add


def read_settings(options: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as arguments of `read`."""
    keys = ("columns", "keep_bias", *ReadSettings._fields)
    settings = {key: value for key in keys if (value := getattr(options, key, None)) is not None}
    for key, parse in _PARSERS.items():
        if key in settings:
            items = [parse(word.strip()) for text in settings[key] for word in text.split(",")]
            settings[key] = items[0] if len(items) == 1 and key != "columns" else items
    return settings


def open_data(options: argparse.Namespace) -> list[Stretch]:
    """The stretches that the options describe. Our own files stay on disk where they can."""
    settings, options = read_settings(options), with_folders_opened(options)
    if is_declared(options):
        if options.without_drive:
            raise ValueError("--without-drive keeps every bias, so none can be declared beside it.")
        if options.bias:
            settings["bias"] = list(map(_column, options.bias))
        with WarningOnce():
            stretches = to_stretches(open_biased(options, settings))
    elif options.without_drive:
        found = read_declared(options.files, **settings)
        stretches = to_stretches([series.without_drive() for series in found])
    else:
        stretches = to_stretches(read(options.files, **settings) if settings else options.files)
    if options.begin is None:
        return stretches
    late = [s for s in stretches if s.start + (s.n_frames - 1) * s.dt >= options.begin]
    if not late:
        raise ValueError(f"--begin {options.begin:g} ps is after the last frame.")
    return [in_memory(stretch).select(begin=options.begin) for stretch in late]


def named_cvs(options: argparse.Namespace, data: list[Stretch]) -> list[str | int]:
    """Those of --cvs. A number that is no name counts among the CVs that were read."""
    words = [word for text in options.cvs for word in text.split(",")]
    return [int(x) if x.isdigit() and x not in data[0].names else x for x in words]


def add_table_option(parser: argparse.ArgumentParser) -> None:
    """For the commands that take correlations."""
    parser.add_argument(
        "--table",
        choices=KINDS,
        help="FILE is a table of lag and correlation: of the values, of the velocities, or an "
        "MSD. Several files are independent runs, and give error bars",
    )
    help = "the number of axes that a table is summed over (default: as its file shows, or 1)"
    parser.add_argument("--axes", type=int, metavar="N", help=help)


def open_correlations(options: argparse.Namespace) -> Correlations:
    """The tables that the options describe. Velocities are per the file's own unit of time."""
    if given := [name for name in _FOR_FRAMES if getattr(options, name) not in (None, False)]:
        raise ValueError(f"{spelled(given[0])} is for frames. Leave it out with --table.")
    return read_correlations(
        options.files, options.table, axes=options.axes, **read_settings(options)
    )


def holds_result(path: str) -> bool:
    """Whether a file is one of ours with something other than frames."""
    return not os.path.isdir(path) and hdf5.is_hdf5(path) and hdf5.kind_of(path) not in FRAME_KINDS


def open_model(path: str) -> GLEModel:
    """The model that a file holds, by itself or within a measured rate."""
    held = load(path) if holds_result(path) else None
    if not isinstance(model := held.model if isinstance(held, MeasuredRate) else held, GLEModel):
        raise ValueError(f"{path} holds no model. Make one with mdgle fit.")
    return model
