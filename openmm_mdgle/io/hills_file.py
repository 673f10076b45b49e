"""`read_hills`: the HILLS file of PLUMED's METAD."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..biases.hill_sets import FEWEST_HILLS, arranged
from ..biases.hills import Hills
from ..core.findings import WarningOnce, note, said_once
from ..core.linalg import diagonal
from ..core.spelling import spelled
from ..core.text import quoted
from ..core.units import Array, energy_scale, length_scale
from ..potentials.tabulated import check_dimensions
from . import hdf5
from .foreign.biases import deposit_biases
from .foreign.conversion import for_each
from .foreign.decoding import pieces
from .foreign.table import Header
from .foreign.text import read_text
from .foreign.time_scale import given_in_ps
from .hdf5 import FileFormatError, PathLike

KERNELS = ("gaussian", "stretched-gaussian")
OTHER_COLUMNS = ("time", "height", "biasf", "clock")
INTERVAL = ("lower_int", "upper_int")
MOST_RESTARTS = 10
"""A clock that goes back more often, and after few hills each time, is that of several walkers."""


def read_hills(
    path: PathLike | Sequence[PathLike],
    *,
    energy_unit: Any = "kJ/mol",
    units: Any = None,
    time_unit: Any = "ps",
    as_acted: bool = False,
    fixed: bool = False,
) -> Hills:
    """The hills of a PLUMED metadynamics run, for `Series.with_bias`.

    In a well-tempered run PLUMED writes each height times γ / (γ − 1), with γ the bias factor.
    That is undone. Restarts, adaptive widths, an interval and both types of kernel are read.

    Args:
        path: A HILLS file, or a list with one for each walker or independent run. The fall of
            their heights tells which. For PBMETAD, read the files of each CV by themselves.
        energy_unit: Of the heights, if UNITS changed it: "kcal/mol", "eV" or "hartree".
        units: Of the CVs, to convert them to nm and rad, as for `read`.
        time_unit: Of the clock, if UNITS changed it, such as "fs".
        as_acted: True for a script's heights, which lack PLUMED's factor.
        fixed: True for frames that were made under all of these hills, with no more laid down.

    Returns:
        `Hills`.

    Examples:
        >>> _ = Path("HILLS").write_text(
        ...     "#! FIELDS time d sigma_d height biasf\\n1 0.5 0.1 1.25 5\\n2 0.6 0.1 1.0 5\\n"
        ... )
        >>> mdgle.read_hills("HILLS").heights
        array([1. , 0.8])
    """
    paths, per_tick, files = hdf5.to_paths(path), given_in_ps(time_unit), []
    with WarningOnce() as findings:
        for one in with_hills(paths):
            hills = _of_file(one, units, as_acted)
            heights = hills.heights * energy_scale(energy_unit)
            files.append(dataclasses.replace(hills, times=hills.times * per_tick, heights=heights))
    if len({hills.cvs for hills in files}) > 1:
        raise FileFormatError(
            "These HILLS files are on different CVs, as those of PBMETAD are. Read those on each "
            "CV by themselves, and give with_bias() the list."
        )
    if len({(hills.stretched, hills.interval) for hills in files}) > 1:
        raise FileFormatError("These HILLS files differ in their kernel type or their interval.")
    hills = arranged(list(map(_parts, files)))
    if fixed:
        times = hills.times - 2 * hills.times.max() + hills.times.min() - per_tick
        hills = dataclasses.replace(hills, times=times, restarts=())
    if len(files) > 1 and hills.bias_factor == np.inf:
        text = (
            "The {count} HILLS files are taken for walkers that share one bias, which hills of one "
            "height cannot show. If they are of independent runs, read each by itself."
        )
        if hills.runs is not None:
            text = (
                "The {count} HILLS files end at different times, and are taken for independent "
                "runs. If they are of walkers that share one bias, join them into one file."
            )
        findings.append(note("assumed-walkers", text, count=len(files)))
    if not hills.heights.any():
        text = "The hills of {source} have a bias factor of 1 and fall, so they did not act."
        findings.append(note("idle-hills", text, source=paths[0]))
    return dataclasses.replace(hills, inherited=said_once(findings))


def with_hills(paths: Sequence[PathLike]) -> list[PathLike]:
    """Without the files of runs that ended before their first hill, unless those are all."""

    def has_rows(path: PathLike) -> bool:
        return bool(re.search(r"^\s*[^#\s]", next(pieces(path, None), ""), re.MULTILINE))

    return list(filter(has_rows, paths)) or list(paths)


def hills_cvs(path: PathLike) -> tuple[str, ...]:
    """The names of the CVs in a HILLS file."""
    names = _fields(path, next(pieces(path, None), ""))
    return tuple(n for n in names[1:] if n not in OTHER_COLUMNS and not n.startswith("sigma_"))


def _parts(hills: Hills) -> list[Hills]:
    ends = [0, *np.flatnonzero(np.diff(hills.times) < 0) + 1, len(hills.times)]
    # Walkers that append to one file do so out of order, and again and again.
    if len(ends) > max(MOST_RESTARTS, len(hills.times) / FEWEST_HILLS):
        return [hills.taken(np.argsort(hills.times, kind="stable"))]
    return [hills.taken(slice(*pair)) for pair in itertools.pairwise(ends)]


def _fields(path: PathLike, start: str) -> list[str]:
    fields = re.search(r"^\s*#!\s*FIELDS\s+(.*)", start, re.IGNORECASE | re.MULTILINE)
    names = fields[1].split() if fields else []
    if not deposit_biases(names) or "logweight" in names:
        raise FileFormatError(
            f"{path} is not a HILLS file of METAD: it must start with '#! FIELDS time … sigma_… "
            "height'. For OPES or any other bias, print it, and use "
            f"{spelled('read(path, bias=...)')}."
        )
    return names


def _of_file(path: PathLike, units: Any, as_acted: bool) -> Hills:
    """Every row is kept, in its order: after a restart PLUMED reads them all back."""
    start, cvs = next(pieces(path, None), ""), hills_cvs(path)
    check_dimensions(len(cvs), "Hills")
    settings = dict(re.findall(r"#!\s*set\s+(\S+)\s+(\S+)", start.lower())[::-1])
    if (kind := settings.get("kerneltype", KERNELS[0])) not in KERNELS:
        raise FileFormatError(f"{path} has kernels of the type {kind!r}, not one of {KERNELS}.")
    names = _fields(path, start)[1:]
    blocks = read_text(path, names, None, None).blocks
    rows = np.concatenate([np.column_stack([block.clock, block.values]) for block in blocks])  # type: ignore[list-item]
    if not np.isfinite(rows).all():
        raise FileFormatError(f"{path} holds hills that are NaN or infinite. Did the run blow up?")
    table = dict(zip(["time", *names], rows.T))
    scales = np.array([length_scale(x) for x in for_each(units, Header([*cvs]), "units")])
    factors, heights = table.get("biasf", -np.ones(len(rows))), table["height"]
    tempered = np.where(factors > 1, factors, np.inf)
    # Plain metadynamics has a biasf of −1, or before PLUMED 2.4 of 1. Since then, hills of 1 fall
    # as they count the visits, and put no force on anything.
    falls = heights.max() == heights[0] and len(np.unique(heights)) > max(len(heights) / 2, 1)
    is_idle = bool(np.all(factors == 1) and falls)
    ends = [float(settings[key]) * scales[0] for key in INTERVAL if key in settings]
    periods = [blocks[0].header.periods.get(name) for name in cvs]
    return Hills(
        times=table["time"],
        centers=np.column_stack([table[name] for name in cvs]) * scales,
        widths=_widths(table, [*cvs], str(path)) * scales[:, None],
        heights=heights * (0.0 if is_idle else 1.0 if as_acted else 1 - 1 / tempered),
        bias_factor=1.0 if is_idle else float(tempered[-1]),
        stretched=kind == KERNELS[1],
        interval=(float(ends[0]), float(ends[1])) if len(ends) == 2 else None,
        cvs=cvs,
        periods=tuple(period and float(period * x) for period, x in zip(periods, scales)),
    )


def _widths(table: dict[str, Array], names: list[str], source: str) -> Array:
    """Adaptive hills have the Cholesky factor of their covariance, as sigma_row_column."""
    widths = np.zeros((len(table["time"]), len(names), len(names)))
    for i, j in zip(*np.tril_indices(len(names))):
        plain = table.get(f"sigma_{names[i]}", 0.0) if i == j else 0.0
        widths[:, i, j] = table.get(f"sigma_{names[i]}_{names[j]}", plain)
    if np.any(diagonal(widths) <= 0):
        raise FileFormatError(f"{source} does not give each of {quoted(names)} a positive sigma.")
    return widths
