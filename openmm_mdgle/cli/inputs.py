"""The options that say how to read data files, which several commands share."""

from __future__ import annotations

import argparse
import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..core.findings import WarningOnce, said_once
from ..core.spelling import spelled
from ..core.units import Array, length_scale
from ..correlation.correlations import Correlations
from ..data.stretches import Stretch, in_memory, to_stretches
from ..io import hdf5
from ..io.foreign.table import NameOrIndex, ReadSettings
from ..io.hills_file import read_hills
from ..io.lag_tables import read_lag_table
from ..io.reading import FRAME_KINDS, read, read_declared
from ..io.saving import load
from ..io.window_files import metadata_file, read_windows
from ..models.gle_model import GLEModel
from ..series import Series

TABLE_KINDS = ("aa", "vv", "msd")
_FOR_FRAMES = ("dt", "timestep", "periods", "begin", "windows", "hills", "bias", "without_drive")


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
        "files", nargs="+", metavar="FILE", help="our .h5, COLVAR, .xvg, CSV, a folder of windows"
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
    add = parser.add_argument_group("biased runs").add_argument
    add("--windows", action="store_true", help="FILE lists umbrella windows: path, centre, spring")
    add("--hills", nargs="+", metavar="HILLS", help="PLUMED's hills of the run")
    add("--bias", nargs="+", metavar="NAME", help="or the columns that hold the bias's energy")
    add("--energy-unit", metavar="UNIT", help="of springs, hills or bias: kJ/mol or kcal/mol")
    add("--biased", nargs="+", metavar="NAME", help="the windows' CVs (default: the first)")
    add("--spring-per", metavar="UNIT", help="radian, for springs per rad² on files in degrees")
    add("--no-half", action="store_true", help="the bias is k (x − c)², as in Amber and CHARMM")


def read_settings(options: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as arguments of `read`."""
    keys = ("columns", *ReadSettings._fields)
    settings = {key: value for key in keys if (value := getattr(options, key, None)) is not None}
    for key, parse in _PARSERS.items():
        if key in settings:
            items = [parse(word.strip()) for text in settings[key] for word in text.split(",")]
            settings[key] = items[0] if len(items) == 1 and key != "columns" else items
    return settings


def open_data(options: argparse.Namespace) -> list[Stretch]:
    """The stretches that the options describe. Our own files stay on disk where they can."""
    settings = read_settings(options)
    listed = options.windows or any(map(_holds_windows, options.files))
    if listed or options.hills or options.bias:
        if sum(map(bool, (listed, options.hills, options.bias, options.without_drive))) > 1:
            raise ValueError("Give one of --windows, --hills, --bias and --without-drive.")
        with WarningOnce():
            stretches = to_stretches(_biased(options, settings))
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


def _holds_windows(path: str) -> bool:
    """Whether it is a folder, or a text whose first row starts with the name of a file."""
    if not os.path.isfile(path):
        return os.path.isdir(path)
    with open(path, "rb") as file:
        row = re.search(rb"^[ \t]*([^\s#\0]+)[ \t]+[-+.\d]", file.read(4096), re.MULTILINE)
    word = row[1].decode(errors="replace") if row else ""
    beside = os.path.join(os.path.dirname(path), word)
    return bool(re.search("[A-DF-Za-df-z]", word)) and os.path.isfile(beside)


def _biased(options: argparse.Namespace, settings: dict[str, Any]) -> list[Series]:
    if options.bias:
        names = [_column(word) for word in options.bias]
        return read(options.files, bias=names, energy_unit=options.energy_unit, **settings)
    if options.hills:
        found = read_declared(options.files, **settings)
        units = settings.get("units")
        if isinstance(units, list):  # They are in the order of the columns, and not of the hills.
            biased = read_hills(options.hills).cvs
            units = {name: unit for name, unit in zip(found[0].names, units) if name in biased}
        hills = read_hills(
            options.hills,
            energy_unit=options.energy_unit or "kJ/mol",
            units=units,
            time_unit=options.time_unit or "ps",
        )
        return [series.with_bias(hills) for series in found]
    return [series for path in options.files for series in _windows(path, options, settings)]


def _windows(path: str, options: argparse.Namespace, settings: dict[str, Any]) -> list[Series]:
    if recorded := sorted(Path(path).glob("window-*.h5")):
        return read(recorded, **settings)
    if os.path.isfile(path) and (
        hdf5.is_hdf5(path) or not (options.windows or _holds_windows(path))
    ):
        return read(path, **settings)
    listed = metadata_file(Path(path))
    if options.energy_unit is None:
        raise ValueError(
            f"The springs of {listed} have no unit. Give --energy-unit kJ/mol for GROMACS and "
            "PLUMED, or kcal/mol for NAMD, Amber and CHARMM."
        )
    per = options.spring_per
    return read_windows(
        path,
        energy_unit=options.energy_unit,
        biased=options.biased,
        spring_per=float(per) if per and re.fullmatch(r"[\d.]+", per) else per,
        half=not options.no_half,
        **settings,
    )


def add_table_option(parser: argparse.ArgumentParser) -> None:
    """For the commands that take correlations."""
    parser.add_argument(
        "--table",
        choices=TABLE_KINDS,
        help="FILE is a table of lag and correlation: of the values, of the velocities, or an "
        "MSD. Several files are independent runs, and give error bars",
    )


def open_correlations(options: argparse.Namespace) -> Correlations:
    """The tables that the options describe. Velocities are per the file's own unit of time."""
    if given := [name for name in _FOR_FRAMES if getattr(options, name) not in (None, False)]:
        raise ValueError(f"{spelled(given[0])} is for frames. Leave it out with --table.")
    settings = read_settings(options)
    units = np.atleast_1d(settings.pop("units", None))
    settings |= {"per_time": options.table == "vv", "converted": options.units is not None}
    with WarningOnce() as findings:
        found = [read_lag_table(path, **settings) for path in options.files]
    times, tick, first = found[0]
    if any(x.shape != first.shape or not np.allclose(t, times) for t, _, x in found):
        raise ValueError("The tables differ in their lags or their columns. Cut them to the same.")
    if len(units) not in (1, first.shape[1]):
        raise ValueError(f"--units has {len(units)} entries for {first.shape[1]} CVs.")
    scales = np.array(list(map(length_scale, units))) / (tick if options.table == "vv" else 1)
    tables: Array = np.array([values for _, _, values in found]) * np.outer(scales, scales)
    several = len(tables) > 1
    chosen: Any = {options.table: tables if several else tables[0]}
    c = Correlations.from_table(times, **chosen, blocks=several)
    return dataclasses.replace(c, inherited=said_once([*findings, *c.inherited]))


def holds_result(path: str) -> bool:
    """Whether a file is one of ours with something other than frames."""
    return not os.path.isdir(path) and hdf5.is_hdf5(path) and hdf5.kind_of(path) not in FRAME_KINDS


def open_model(path: str) -> GLEModel:
    """The model that a file holds."""
    if not holds_result(path) or not isinstance(model := load(path), GLEModel):
        raise ValueError(f"{path} holds no model. Make one with mdgle fit.")
    return model
