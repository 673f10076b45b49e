"""`read_hills`: the HILLS file of PLUMED's METAD."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..biases.hills import Hills
from ..core.findings import WarningOnce, said_once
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


def read_hills(
    path: PathLike | Sequence[PathLike],
    *,
    energy_unit: Any = "kJ/mol",
    units: Any = None,
    time_unit: Any = "ps",
) -> Hills:
    """The hills of a PLUMED metadynamics run, for `Series.with_bias`.

    In a well-tempered run PLUMED writes each height times γ / (γ − 1), with γ the bias factor.
    That is undone. Restarts, adaptive widths, and both types of kernel are read.

    Args:
        path: A HILLS file, or a list with one for each walker.
        energy_unit: Of the heights, if UNITS changed it: "kcal/mol", "eV" or "hartree".
        units: Of the CVs, to convert them to nm and rad, as for `read`.
        time_unit: Of the clock, if UNITS changed it, such as "fs".

    Returns:
        `Hills`.

    Examples:
        >>> _ = Path("HILLS").write_text(
        ...     "#! FIELDS time d sigma_d height biasf\\n1 0.5 0.1 1.25 5\\n2 0.6 0.1 1.0 5\\n"
        ... )
        >>> mdgle.read_hills("HILLS").heights
        array([1. , 0.8])
    """
    paths = hdf5.to_paths(path)
    per_tick = given_in_ps(time_unit)
    with WarningOnce() as findings:
        columns, headers, kernels = zip(*map(_columns, paths))
    names = [n for n in columns[0] if n not in OTHER_COLUMNS and not n.startswith("sigma_")]
    if any(list(other) != list(columns[0]) for other in columns) or len(set(kernels)) > 1:
        raise FileFormatError("These HILLS files differ in their columns or their kernel type.")
    check_dimensions(len(names), "Hills")
    order = np.argsort(np.concatenate([each["time"] for each in columns]), kind="stable")
    table = {name: np.concatenate([each[name] for each in columns])[order] for name in columns[0]}
    scales = np.array([length_scale(x) for x in for_each(units, Header(names), "units")])
    # Plain metadynamics has a biasf of −1, or of 1 in old versions, and its heights as they were.
    factors = table.get("biasf", np.ones(len(order)))
    tempered = np.where(factors > 1, factors, np.inf)
    periods = [headers[0].periods.get(name) for name in names]
    return Hills(
        times=table["time"] * per_tick,
        centers=np.column_stack([table[name] for name in names]) * scales,
        widths=_widths(table, names, str(paths[0])) * scales[:, None],
        heights=table["height"] * (1 - 1 / tempered) * energy_scale(energy_unit),
        bias_factor=float(tempered[-1]),
        stretched=kernels[0] == KERNELS[1],
        cvs=tuple(names),
        periods=tuple(period and float(period * x) for period, x in zip(periods, scales)),
        inherited=said_once(findings),
    )


def _columns(path: PathLike) -> tuple[dict[str, Array], Header, str]:
    """Every row is kept: after a restart PLUMED reads them all back, also those it repeats."""
    start = next(pieces(path, None), "")
    fields = re.search(r"^\s*#!\s*FIELDS\s+(.*)", start, re.IGNORECASE | re.MULTILINE)
    names = fields[1].split() if fields else []
    if not deposit_biases(names) or "logweight" in names:
        raise FileFormatError(
            f"{path} is not a HILLS file of METAD: it must start with '#! FIELDS time … sigma_… "
            "height'. For OPES or any other bias, print it, and use "
            f"{spelled('read(path, bias=...)')}."
        )
    kernel = re.search(r"#!\s*SET\s+kerneltype\s+(\S+)", start, re.IGNORECASE)
    if (kind := kernel[1].lower() if kernel else KERNELS[0]) not in KERNELS:
        raise FileFormatError(f"{path} has kernels of the type {kind!r}, not one of {KERNELS}.")
    blocks = read_text(path, names[1:], None, None).blocks
    rows = np.concatenate([np.column_stack([block.clock, block.values]) for block in blocks])  # type: ignore[list-item]
    if not np.isfinite(rows).all():
        raise FileFormatError(f"{path} holds hills that are NaN or infinite. Did the run blow up?")
    return dict(zip(["time", *names[1:]], rows.T)), blocks[0].header, kind


def _widths(table: dict[str, Array], names: list[str], source: str) -> Array:
    """Adaptive hills have the Cholesky factor of their covariance, as sigma_row_column."""
    widths = np.zeros((len(table["time"]), len(names), len(names)))
    for i, j in zip(*np.tril_indices(len(names))):
        plain = table.get(f"sigma_{names[i]}", 0.0) if i == j else 0.0
        widths[:, i, j] = table.get(f"sigma_{names[i]}_{names[j]}", plain)
    if np.any(diagonal(widths) <= 0):
        raise FileFormatError(f"{source} does not give each of {quoted(names)} a positive sigma.")
    return widths
