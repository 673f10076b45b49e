"""`read`: CV files of any program, recognised by their content."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..biases.base import UNDECLARED_BIAS, UNDER_BIAS
from ..core.findings import Finding, WarningOnce, collecting_warnings, warn
from ..core.spelling import spelled
from ..core.text import quoted
from ..core.units import Quantity, to_list
from ..correlation.correlations import Correlations
from ..models.walkers import Trajectory
from ..series import Series, accounted, replaced, with_findings
from . import hdf5
from .foreign.arrays import SIGNATURES, read_arrays, series_from
from .foreign.assembly import to_series
from .foreign.conversion import convert
from .foreign.printed_bias import bias_from, named_columns
from .foreign.table import ColumnChoice, FileTable, Header, NameOrIndex, ReadSettings
from .foreign.text import read_text
from .hdf5 import FileFormatError, PathLike
from .run_files import RUN, StoredSeries, open_run
from .saving import load

FRAME_KINDS = (RUN, Series.tag, Trajectory.tag)
"""Our files that hold frames."""
ROUND_OFF = 1e-6
"""A stored time step is exact, so a given one may differ by this share at most."""


def read(
    path: PathLike | Sequence[PathLike],
    *,
    columns: Any = None,
    dt: Quantity = None,
    timestep: Quantity = None,
    time_unit: Any = None,
    units: Any = None,
    periods: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    bias: Any = None,
    energy_unit: Any = None,
    keep_bias: Any = None,
) -> list[Series]:
    """One Series for each unbroken stretch of a file, or of a list of files.

    Reads our own files, PLUMED COLVAR, GROMACS .xvg, Colvars .traj, LAMMPS fix ave/time and
    fix print, cpptraj, OpenMM logs, CSV and plain tables, .npy and .npz, and gzipped text.
    Restarts are joined, and a warning says whenever rows are dropped. Walkers that share a
    table are separated. Signs of a bias, in any column, are warned of and kept as `doubts`.
    Each Series keeps its file's other warnings in `findings`.

    Args:
        path: A file, or a list of the parts of one run or of several runs.
        columns: Names or indices. Indices count all of a table's columns from 0, its clock
            included; in our own files they count the CVs. By default, all but clocks, ids and the
            columns of a bias.
        dt: The time between rows in ps, for a file that does not say.
        timestep: Or the MD step in ps, for a file that counts steps.
        time_unit: Or the unit of its time column, such as "fs".
        units: What the columns are in, such as "degree" or "angstrom", to convert them to rad and
            nm. One for all, a list, or ``{name: unit}``. Otherwise they stay as they are.
        periods: In the same forms, and in the file's own units: 360 for degrees.
        decimal: "." or ",", where a table is ambiguous.
        encoding: Of the headings, where they are neither Unicode nor Windows-1252.
        bias: The column that holds the energy of a bias or its force on a CV, as of ABF, or a list
            of them. The bias must act on CVs that are read. Of one that grows, estimates leave out
            the first quarter. Any other bias that the file shows stays a doubt.
        energy_unit: Of the file's biases: "kJ/mol", the default, "kcal/mol", "eV" or "hartree".
        keep_bias: A column of a bias that is part of the system, such as a wall on another CV, or a
            list of them. It is neither undone nor doubted.

    Returns:
        A list of `Series`.

    Examples:
        >>> _ = Path("COLVAR").write_text("#! FIELDS time d\\n0.0 1.0\\n0.2 1.1\\n0.4 1.3\\n")
        >>> mdgle.read("COLVAR", columns="d")
        [Series of 'd': 1 × 3 frames, 0.2 ps apart from 0 ps, with values]
    """
    columns, bias = _column_list(columns), _column_list(bias)
    given = ReadSettings.checked(
        dt=dt,
        timestep=timestep,
        time_unit=time_unit,
        units=units,
        periods=periods,
        decimal=decimal,
        encoding=encoding,
        energy_unit=energy_unit,
    )
    series: list[Series] = []
    with WarningOnce(*([UNDECLARED_BIAS] if bias or keep_bias else [])):
        for parts in group_parts(hdf5.to_paths(path)):
            with WarningOnce() as findings:
                found = _read_run(parts, columns, given)
            found = [with_findings(one, findings) for one in found]
            if keep_bias is not None:
                found = [_keeping(one, to_list(keep_bias)) for one in found]
            series += _with_printed_bias(found, parts, bias, given) if bias else found
    return series


def read_declared(path: PathLike | Sequence[PathLike], **settings: Any) -> list[Series]:
    """`read`, for a caller who will declare the bias: its signs raise no warning."""
    with WarningOnce(UNDECLARED_BIAS):
        return read(path, **settings)


def _column_list(columns: Any) -> ColumnChoice:
    if columns is not None:
        columns = [columns] if isinstance(columns, str | int | np.integer) else list(columns)
        if not columns or len(set(columns)) < len(columns):
            raise ValueError(f"columns must name one or more different columns, not {columns}.")
    return columns


def _read_run(parts: list[PathLike], columns: ColumnChoice, given: ReadSettings) -> list[Series]:
    """The stretches of one file, or of the parts of one run."""
    path = parts[0]
    with open(path, "rb") as file:
        start = file.read(len(hdf5.SIGNATURE))
    if start == hdf5.SIGNATURE:
        stored = [s if isinstance(s, Series) else s.read() for s in _open_ours(path)]
        return [adjusted(series, columns, given, path) for series in stored]
    if start.startswith(SIGNATURES):
        table = read_arrays(path, columns)
        if not isinstance(table, FileTable):
            return [adjusted(series_from(table, given.dt, path), columns, given, path)]
    else:
        table, *later = (read_text(one, columns, given.decimal, given.encoding) for one in parts)
        for part in later:
            table.blocks += [part.blocks[0]._replace(after_header=True), *part.blocks[1:]]
    return to_series(table, given, all_columns=columns is None)


def _with_printed_bias(
    found: list[Series], parts: list[PathLike], bias: ColumnChoice, given: ReadSettings
) -> Iterator[Series]:
    source = str(parts[0])
    with collecting_warnings():  # The first reading has said them.
        chosen = _read_run(parts, bias, given._replace(units=None, periods=None))
    if [(s.start, s.n_frames) for s in found] != [(s.start, s.n_frames) for s in chosen]:
        raise FileFormatError(
            f"{source} does not have the bias {quoted(chosen[0].names)} in all rows that have the "
            "CVs. Put the biased run in a file of its own."
        )
    for series, raw in zip(found, chosen):
        if not (kept := [name for name in series.names if name not in raw.names]):
            raise ValueError(
                f"{source} has no CV besides its bias. Name them in {spelled('columns=')}."
            )
        series = series.select(kept)
        columns = named_columns(series, raw, given.energy_unit, source)
        terms = bias_from(series, columns)
        assumed = warn(*(finding for column in columns for finding in column.on_unit()))
        assumed += tuple(finding for column in columns for finding in column.on_level())
        series = with_findings(replaced(series, bias=[*series.bias, *terms]), assumed)
        yield accounted(series, by_name=columns, made=terms)


def _keeping(series: Series, names: Sequence[Any]) -> Series:
    """With the biases of these columns or labels taken as part of the system."""
    wanted = {str(name).casefold() for name in names}
    kept = [x for x in series.printed if wanted & {x.name.casefold(), x.owner.casefold()}]
    return accounted(series, by_name=kept)


def group_parts(paths: list[PathLike]) -> list[list[PathLike]]:
    """Put the .partNNNN.xvg files of each GROMACS run together, in order."""
    groups: dict[str, list[PathLike]] = {}
    for path in paths:
        run = re.sub(r"\.part\d{4}(?=(_\w+)?\.xvg)", "", os.fspath(path))
        groups.setdefault(run, []).append(path)
    return [sorted(parts, key=lambda p: (len(str(p)), str(p))) for parts in groups.values()]


def open_stretches(paths: list[PathLike]) -> list[Series | StoredSeries]:
    """The unbroken stretches of files. Those of our own runs stay on disk."""
    groups = group_parts(hdf5.to_paths(paths))
    with WarningOnce():
        return [
            s for g in groups for s in (_open_ours(g[0]) if hdf5.is_hdf5(g[0]) else _as_it_is(g))
        ]


def _as_it_is(parts: list[PathLike]) -> list[Series]:
    """For a function that takes a path, but none of the arguments that the reader may advise."""
    try:
        with collecting_warnings() as said:
            return read(parts)
    except FileFormatError as error:
        error.args = (f"{error}{_whose_advice(str(error))}",)
        raise
    finally:
        warn(
            *(
                Finding(x.code, x.severity, x.template + _whose_advice(str(x)), x.values)
                for x in said
            )
        )


def _whose_advice(text: str) -> str:
    names_one = re.search(rf"\b({'|'.join(['columns', *ReadSettings._fields])})=", text)
    return (
        " Give that to read(), and pass its result on." if names_one and "read(" not in text else ""
    )


def _open_ours(path: PathLike) -> Sequence[Series | StoredSeries]:
    kind = hdf5.kind_of(path)
    if kind == RUN:
        return open_run(path)
    if kind == Correlations.tag:
        raise FileFormatError(
            f"{path} holds Correlations, not frames, and those can be used only alone and as they "
            "are. To pool or trim runs, record each to a file, or merge their live Correlators."
        )
    if kind not in FRAME_KINDS:
        raise FileFormatError(
            f"{path} holds a {kind}, not frames. Open it with {spelled('load()')}."
        )
    return [load(path)]


def adjusted(series: Series, columns: ColumnChoice, given: ReadSettings, path: PathLike) -> Series:
    """Apply `read`'s settings to frames that came with their own time step."""
    if given.dt is not None and abs(given.dt / series.dt - 1) > ROUND_OFF:
        raise ValueError(
            f"{path} records frames {series.dt:g} ps apart. Leave {spelled('dt')} out."
        )
    if columns is not None:
        header = Header(list(series.names))
        series = series.select(
            [(header.find(c) or [c])[0] if isinstance(c, NameOrIndex) else c for c in columns]
        )
    if given.units is None and given.periods is None:
        return series
    if any(doubt.code == UNDER_BIAS.code for doubt in series.doubts):
        raise ValueError(
            f"{path} holds a bias in the present units and periods of its CVs. Leave out "
            f"{spelled('units=')} and {spelled('periods=')}, or give them where the frames are "
            "first read."
        )
    names, values = list(series.names), series.values.copy()
    periods = {name: period for name, period in zip(names, series.periods) if period}
    declared = Header(names, units=dict(zip(names, series.units)), periods=periods)
    labels = convert(values, declared, given, str(path))
    velocities = None if series.velocities is None else series.velocities.copy()
    if velocities is not None:
        convert(velocities, declared, given._replace(periods=1.0), str(path))
    return replaced(series, values=values, velocities=velocities, bias=None, printed=(), **labels)
