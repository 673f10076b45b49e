"""Tables on the command line as data, for mdgle fit and mdgle inspect."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

import numpy as np

from ..core.findings import said_once
from ..core.spelling import spelled
from ..core.units import Array, length_scale
from ..correlation.correlations import Correlations
from ..io.lag_tables import read_lag_table
from ..io.warning_once import WarningOnce
from .inputs import read_settings

KINDS = ("aa", "vv", "msd")
_FOR_FRAMES = ("dt", "timestep", "periods", "begin", "windows", "hills", "bias", "without_drive")


def add_table_option(parser: argparse.ArgumentParser) -> None:
    """For the commands that take correlations."""
    parser.add_argument(
        "--table",
        choices=KINDS,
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
