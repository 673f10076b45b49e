"""Text files of a function of the lag: a column of lags, then a matrix row by row."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..core.findings import WarningOnce, caution, said_once, warn
from ..core.headings import FRAMES, STEPS, in_ps, split_unit
from ..core.linalg import symmetric_part, transposed
from ..core.spelling import spelled
from ..core.units import Array, Quantity, length_scale, to_count
from ..correlation.correlations import Correlations
from . import hdf5
from .foreign.correlators import correlator_table, is_correlator, summed_axes
from .foreign.decoding import pieces
from .foreign.table import UNKNOWN, ColumnChoice, Header, ReadSettings, missing_columns
from .foreign.text import read_text
from .foreign.time_scale import ASSUMED_TIME_UNIT, given_in_ps
from .hdf5 import FileFormatError, PathLike

KINDS = ("aa", "vv", "msd")
MOST_EVEN_LAGS = 4096
"""The lags of a multiple-tau correlator are interpolated onto so many even ones, at the most."""
IS_SUM = 1e-3
"""A column that misses the sum of the others by less than this share is that sum, rounded."""


class LagTable(NamedTuple):
    """What one file holds."""

    times: Array
    """In ps."""
    tick: float
    """The ps in the values' own unit of time."""
    values: Array
    """(blocks, lags, d, d)."""
    keeps_mean: bool = False
    """Whether they are products from which no mean was taken."""


def read_correlations(
    path: PathLike | Sequence[PathLike],
    kind: str,
    *,
    columns: Any = None,
    axes: int | None = None,
    units: Any = None,
    dt: Quantity = None,
    timestep: Quantity = None,
    time_unit: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    temperature: Quantity = None,
) -> Correlations:
    """A VACF, an MSD or an autocorrelation from another program's file, for `extract` and `fit`.

    Reads plain tables, those of gmx msd and gmx velacc, and LAMMPS's fix ave/time, ave/correlate
    and ave/correlate/long. The lag comes first, and then one column or a matrix row by row.

    Args:
        path: A file, or a list of those of independent runs, whose scatter gives errors.
        kind: "vv", "msd" or "aa", as for `Correlations.from_table`.
        columns: Names or indices, if the file has others too.
        axes: Over how many equivalent axes the table is summed. By default that is taken from
            the header or from a column that is the sum of the others, and is otherwise 1.
        units: Of the CVs, such as "angstrom", to convert them to nm or rad.
        dt: The time between rows in ps, for a file that does not say.
        timestep: Or the MD step in ps, for lags that count steps.
        time_unit: Of the lags and of the velocities, such as "fs" in LAMMPS's real units.
        decimal: "." or ",", where a table is ambiguous.
        encoding: Of the headings, where they are neither Unicode nor Windows-1252.
        temperature: In K, so that `fit` need not ask for it.

    Returns:
        `Correlations`.

    Examples:
        >>> t = 0.01 * np.arange(100)
        >>> np.savetxt("vacf.dat", np.column_stack([t, 0.42 * np.exp(-9 * t)]), header="t(ps) vv")
        >>> mdgle.read_correlations("vacf.dat", "vv", axes=3).vv[0].round(2)
        array([[0.14]])
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    given = ReadSettings.checked(
        dt=dt,
        timestep=timestep,
        time_unit=time_unit,
        units=units,
        decimal=decimal,
        encoding=encoding,
    )
    columns = [columns] if isinstance(columns, str | int) else columns
    axes = None if axes is None else to_count(axes, spelled("axes"))
    with WarningOnce() as findings:
        found = [read_lag_table(one, columns, given, kind, axes) for one in hdf5.to_paths(path)]
    times, tick, first, keeps_mean = found[0]
    if any(x.values.shape[1:] != first.shape[1:] or not np.allclose(x.times, times) for x in found):
        raise ValueError("The tables differ in their lags or their columns. Cut them to the same.")
    if len(words := np.atleast_1d(units)) not in (1, first.shape[-1]):
        raise ValueError(f"{spelled('units')} has {len(words)} entries for {first.shape[-1]} CVs.")
    scales = np.array(list(map(length_scale, words))) / (tick if kind == "vv" else 1)
    tables = np.concatenate([table.values for table in found]) * np.outer(scales, scales)
    if keeps_mean and kind == "aa":  # The mean drops out of the MSD.
        kind, tables = "msd", 2 * symmetric_part(tables[:, :1] - tables)
    chosen: Any = {kind: tables if len(tables) > 1 else tables[0]}
    c = Correlations.from_table(times, **chosen, blocks=len(tables) > 1, temperature=temperature)
    return dataclasses.replace(c, inherited=said_once([*findings, *c.inherited]))


def read_lag_table(
    path: PathLike, columns: ColumnChoice, given: ReadSettings, kind: str, axes: int | None = None
) -> LagTable:
    """`kind` is one of `KINDS`, or "kernel"."""
    start, source = next(pieces(path, given.encoding), ""), str(path)
    if from_lammps := is_correlator(start):
        header, lags, table = correlator_table(source, "".join(pieces(path, given.encoding)))
    else:
        header, lags, table = _plain_table(path, given)
    if len(lags) < 2:
        raise FileFormatError(f"{path} holds one lag only, and a table needs many.")
    chosen = header.choose(columns)
    if chosen is None:
        raise missing_columns(source, columns, header)
    chosen = [i for i in chosen if i != (header.clock or 0)]
    if kind != "kernel":
        count = summed_axes(start, lags, table, [header.names[i] for i in chosen])
        chosen, count = _axes_of(table, chosen, count, axes, source)
        table = table / count
    d = math.isqrt(len(chosen))
    if not d or d * d != len(chosen):
        raise FileFormatError(
            f"{path} has {len(chosen)} columns after the lag. Give one, or the d × d elements of a "
            f"matrix row by row, and choose them with {spelled('columns=')} if there are others."
        )
    values = table[..., chosen].reshape(len(table), -1, d, d)
    if columns is None and kind != "kernel" and not _is_matrix(values[0]):
        raise FileFormatError(
            f"The {d * d} columns of {path} are no matrix of {d} CVs, row by row. If they are "
            f"separate functions, choose one with {spelled('columns=')}."
        )
    is_computed = start.startswith("# Time-averaged") and kind == "vv"
    if header.clock_unit in (STEPS, FRAMES) and (is_computed or not values[:, 0].any()):
        lags = lags - lags[0]  # LAMMPS's computes count from the step at which they were defined.
    scale, tick = _time_scales(header, chosen, lags, given, kind, source)
    if kind != "kernel" and given.units is None:
        _warn_of_units(header, chosen, start, source)
    if from_lammps:  # Its later value is the second of a pair, and ours the first.
        lags, values = _on_even_lags(lags, transposed(values))
    return LagTable(lags * scale, tick, values, from_lammps)


def _is_matrix(values: Array) -> bool:
    """Whether the first of (lags, d, d) that is not zero could be a covariance."""
    first = next((x for x in values if x.any()), values[0])
    sizes = np.sqrt(np.abs(np.diag(first)))
    if len(first) == 1 or not (sizes.all() and np.isfinite(first).all()):
        return True
    return bool(np.linalg.eigvalsh(symmetric_part(first) / np.outer(sizes, sizes))[0] > 1e-9)


def _plain_table(path: PathLike, given: ReadSettings) -> tuple[Header, Array, Array]:
    """The header, the lags, and (1, lags, columns) with NaN for what is no number."""
    blocks = read_text(path, None, given.decimal, given.encoding, of_lags=True).blocks
    if len(blocks) != 1 or blocks[0].clock is None:
        raise FileFormatError(f"{path} must hold one table, with the lag in its first column.")
    (block,) = blocks
    table = np.full((1, len(block.values), len(block.header.names)), np.nan)
    table[0][:, [block.header.names.index(name) for name in block.names]] = block.values
    return block.header, np.asarray(block.clock), table


def _axes_of(
    table: Array, chosen: list[int], count: int, given: int | None, source: str
) -> tuple[list[int], int]:
    """The columns to keep, and the number of axes that they are summed over, if not `count`."""
    *parts, last = [i for i in range(1, table.shape[2]) if np.isfinite(table[..., i]).all()] or [0]
    missed = np.abs(table[..., parts].sum(axis=2) - table[..., last]).max()
    is_sum = len(parts) in (2, 3) and missed < IS_SUM * np.abs(table[..., last]).max()
    if is_sum and chosen in ([last], [*parts, last]):
        chosen, count = [last], int(table[..., parts].any(axis=(0, 1)).sum())
    if np.all(table[:, 0, chosen] == 1):  # It is normalised, which gets its own warning.
        return chosen, 1
    if given is None and count > 1:
        text = (
            "The table of {source} is a sum over {count} axes, and is divided by that, so the "
            "model is of one axis. To confirm that they are equivalent, or to say otherwise, give "
            "{@axes=}."
        )
        warn(caution("summed-axes", text, source=source, count=count))
    return chosen, given or count


def _time_scales(
    header: Header, chosen: list[int], lags: Array, given: ReadSettings, kind: str, source: str
) -> tuple[float, float]:
    """The ps in the unit of the lags, and in that of the values."""
    unit = header.clock_unit or split_unit(header.names[0])[1]
    said = None if given.time_unit is None else given_in_ps(given.time_unit)
    headings = " ".join(f"{(name := header.names[i])} {header.units.get(name, '')}" for i in chosen)
    named = re.search(r"(?<![A-Za-z])[fpnuµμm]s(?![A-Za-z])", headings)
    own, per_time = in_ps(named[0]) if named else said, kind in ("vv", "kernel")
    counts = unit in (STEPS, FRAMES)
    if counts and given.dt is None and (given.timestep is None or unit == FRAMES):
        step = f", or {spelled('timestep=')}, the MD step" if unit == STEPS else ""
        raise FileFormatError(
            f"{source} counts {unit}s, not time. Give {spelled('dt=')}, the time between its rows "
            f"in ps{step}."
        )
    if (counts and per_time and own is None) or (unit == UNKNOWN and said is None):
        fs, ps = (spelled(f'time_unit="{name}"') for name in ("fs", "ps"))
        raise FileFormatError(
            f"{source} does not give its unit of time. Give it: in LAMMPS, {fs} for real units, or "
            f"{ps} for metal."
        )
    scale = (given.timestep if counts else said or in_ps(unit)) or 1.0
    if given.dt is None and not (counts or said or in_ps(unit)) and lags[1] - lags[0] >= 1:
        text = (
            "The lags of {source} have no unit, so they are read as ps. If not, give {@time_unit=}."
        )
        warn(caution(ASSUMED_TIME_UNIT, text, source=source))
    if own is None and scale != 1 and per_time:
        text = (
            "The lags of {source} are in {unit}, so its values are taken to be per {unit} too. If "
            "they are per ps, say so in their heading, as in 'kernel (ps^-2)'."
        )
        warn(caution(ASSUMED_TIME_UNIT, text, source=source, unit=unit))
    return scale if given.dt is None else given.dt / (lags[1] - lags[0]), own or scale


def _warn_of_units(header: Header, chosen: list[int], start: str, source: str) -> None:
    headings = " ".join(f"{(name := header.names[i])} {header.units.get(name, '')}" for i in chosen)
    other = re.search(r"Å|Å|(?i:angstrom|deg)", headings)
    if other or re.match(r"# Time-\w+ data for fix", start):
        text = "The values of {source} are in {unit}, and stay so. To convert them, give {@units=}."
        unit = other[0] if other else "LAMMPS's own length, usually Å"
        warn(caution("unconverted-unit", text, source=source, unit=unit))


def _on_even_lags(lags: Array, values: Array) -> tuple[Array, Array]:
    step = lags[1] - lags[0]
    if np.allclose(np.diff(lags), step, rtol=1e-3):
        return lags, values
    even = step * np.arange(min(round(lags[-1] / step), MOST_EVEN_LAGS))
    return even, scipy.interpolate.CubicSpline(lags, values, axis=1)(even)
