"""Text files of a function of the lag: a column of times, then a matrix row by row."""

from __future__ import annotations

import math
import re

import numpy as np

from ..core.findings import caution, warn
from ..core.spelling import spelled
from ..core.units import Array
from .foreign.table import ColumnChoice, split_unit
from .foreign.text import read_text
from .foreign.time_scale import ASSUMED_TIME_UNIT, given_in_ps, in_ps
from .hdf5 import FileFormatError, PathLike


def read_lag_table(
    path: PathLike,
    *,
    per_time: bool = True,
    converted: bool = False,
    columns: ColumnChoice = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Array, float, Array]:
    """The times in ps, the ps in the values' own unit of time, and the (times, d, d) values.

    `per_time` says that the values have a unit of time, and `converted` that their lengths will be.
    """
    blocks = read_text(path, columns, decimal, encoding).blocks
    if len(blocks) != 1 or blocks[0].clock is None:
        raise FileFormatError(f"{path} must hold one table, with the lag in its first column.")
    header, times, values = blocks[0].header, blocks[0].clock, blocks[0].values
    if header.clock is None and columns is None:
        values = values[:, 1:]
    d = math.isqrt(values.shape[1])
    if not d or d * d != values.shape[1]:
        raise FileFormatError(
            f"{path} has {values.shape[1]} columns after the lag. Give one, or the d × d elements "
            f"of a matrix row by row, and choose them with {spelled('columns=')} if there are "
            "others."
        )
    unit = time_unit or header.clock_unit or split_unit(header.names[0])[1]
    scale = given_in_ps(time_unit) if time_unit else in_ps(unit) or 1.0
    headings = " ".join(f"{name} {header.units.get(name, '')}" for name in header.names[1:])
    named = re.search(r"(?<![A-Za-z])[fpnuµμm]s(?![A-Za-z])", headings)
    if not (named or time_unit) and scale != 1 and per_time:
        text = (
            "The lags of {source} are in {unit}, so its values are taken to be per {unit} too. If "
            "they are per ps, say so in their heading, as in 'kernel (ps^-2)'."
        )
        warn(caution(ASSUMED_TIME_UNIT, text, source=path, unit=unit))
    if not converted and (other := re.search(r"Å|Å|(?i:angstrom|deg)", headings)):
        text = "The values of {source} are in {unit}, and stay so. To convert them, give {@units=}."
        warn(caution("unconverted-unit", text, source=path, unit=other[0]))
    tick = in_ps(named[0]) if named else None
    return np.asarray(times) * scale, tick or scale, values.reshape(-1, d, d)
