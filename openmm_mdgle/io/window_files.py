"""`read_windows`: the umbrella windows that a WHAM metadata file lists."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..biases.base import chosen_names, restraint
from ..core import periodic
from ..core.conditions import on_other_temperature
from ..core.findings import WarningOnce, warn
from ..core.spelling import spelled
from ..core.units import (
    UNIT_WORDS,
    Quantity,
    energy_scale,
    length_scale,
    to_list,
    to_positive,
    to_temperature,
)
from ..series import Series, replaced, with_findings
from . import hdf5
from .foreign.conversion import for_each
from .foreign.decoding import pieces
from .foreign.table import Header
from .hdf5 import FileFormatError, PathLike
from .reading import read_declared

FOLLOWS = 0.5
"""A CV follows the centres if it misses them by less than this share of their spread."""
KELVINS = (100, 1000)
"""A fourth number in this range is a temperature, and no second spring."""


class _Row(NamedTuple):
    path: Path
    numbers: list[float]


def read_windows(
    path: PathLike,
    *,
    energy_unit: Any,
    biased: Any = None,
    spring_per: Any = None,
    half: bool = True,
    temperature: Quantity = None,
    **settings: Any,
) -> list[Series]:
    """The windows that a WHAM metadata file lists, each with its bias, for `fit`.

    A line is ``path centre spring``, or ``path centre centre spring spring`` for two CVs. A
    correlation time and a temperature may follow. The bias is ½ spring (A − centre)², with the
    centre in the unit of the window's own file. Paths are relative to the metadata file.

    Args:
        path: The metadata file, or a folder that holds one with "meta" in its name.
        energy_unit: Of the springs: "kJ/mol" (GROMACS, PLUMED) or "kcal/mol" (NAMD, Amber).
        biased: The name or index of the restrained CV, or a list of two. By default, the first.
        spring_per: The unit whose square the springs are per, where that is not the files' own:
            "radian" for the angles of GROMACS and Amber, whose files and centres are in degrees.
            For Colvars, the colvar's `width` as a number.
        half: False for a bias of spring (A − centre)² with no ½, as in Amber and CHARMM.
        temperature: Of the windows, in K, so that `fit` need not ask for it.
        **settings: As for `read`, such as `columns`, `units`, `periods` and `timestep`.

    Returns:
        A list of `Series`, in the order of the file.

    Examples:
        >>> np.savetxt("w0.dat", [[0, 4.9], [1, 5.1], [2, 5.0]], header="time(ps) r")
        >>> _ = Path("meta.txt").write_text("w0.dat 5.0 2.5\\n")
        >>> (window,) = mdgle.read_windows("meta.txt", energy_unit="kcal/mol", units="angstrom")
        >>> print(window.bias[0].center, round(window.bias[0].spring))
        0.5 1046
    """
    scale, path = energy_scale(energy_unit) * (1 if half else 2), metadata_file(Path(path))
    rows = _rows(path)
    hdf5.check_distinct([row.path for row in rows])
    with WarningOnce():
        found = [read_declared(row.path, **settings) for row in rows]
    first = found[0][0]
    units = for_each(settings.get("units"), Header([*first.names]), "units")
    factors = list(map(length_scale, units))
    cvs = _biased_cvs(biased, rows, found, factors, path)
    n, windows, contradictions = len(cvs), [], []
    for row, stretches in zip(rows, found):
        if not 2 * n <= len(row.numbers) <= 2 * n + 2 or min(row.numbers[n : 2 * n]) < 0:
            raise FileFormatError(
                f"{path}: the line of {row.path.name} must have {n} centre and {n} spring, which "
                f"is not negative, but it has {row.numbers}."
            )
        listed = row.numbers[2 * n + 1 :]
        for series in stretches:
            terms = [
                restraint(
                    series,
                    i,
                    center=center * factors[i],
                    spring=spring * scale / _spring_length(spring_per, factors[i], series, i) ** 2,
                )
                for i, center, spring in zip(cvs, row.numbers, row.numbers[n:])
                if spring
            ]
            kelvin = listed[0] if listed and temperature is None else temperature
            if kelvin is not None:
                kelvin = to_temperature(kelvin)
                contradictions += (new := on_other_temperature(series, kelvin))
                series = with_findings(replaced(series, temperature=kelvin), new)
            windows.append(series.with_bias(terms))
    warn(*contradictions)
    return windows


def metadata_file(path: Path) -> Path:
    """The list of windows: `path` itself, or the one file in that folder that is named so."""
    if not path.is_dir():
        return path
    found = [p for p in sorted(path.iterdir()) if p.is_file() and "meta" in p.name.casefold()]
    if len(found) != 1:
        raise ValueError(
            f"{path} is a directory, and holds {len(found)} files with 'meta' in their names. Name "
            "the data files, or for umbrella windows the file that lists path, centre and spring."
        )
    return found[0]


def _rows(path: Path) -> list[_Row]:
    rows: list[_Row] = []
    for number, line in enumerate("".join(pieces(path, None)).split("\n"), 1):
        if not (text := re.sub(r"(^|\s)#.*", "", line).strip(" \t\r,;")):
            continue
        match = re.fullmatch(r"(.+?)((?:[\s,;]+[-+]?[\d.]+(?:[eE][-+]?\d+)?){2,6})", text)
        if not match and not rows and not re.search(r"\d", text):
            continue  # A heading.
        if not match:
            raise FileFormatError(
                f"{path}, line {number}: {text[:60]!r} is not a path, a centre and a spring."
            )
        name = match[1].strip("\"'")
        # WHAM itself takes paths from where it is run, and a folder may have been moved.
        places = [path.parent / name, Path(name), path.parent / re.split(r"[/\\]", name)[-1]]
        if not (existing := [place for place in places if place.is_file()]):
            raise FileNotFoundError(
                f"{path}, line {number}: there is no window {name}. Paths are relative to the "
                "metadata file."
            )
        rows.append(_Row(existing[0], [float(x) for x in re.split(r"[\s,;]+", match[2])[1:]]))
    if not rows:
        raise FileFormatError(f"{path} lists no windows.")
    return rows


def _biased_cvs(
    biased: Any, rows: list[_Row], found: list[list[Series]], factors: list[float], path: Path
) -> list[int]:
    """Four or five numbers may be for one CV or for two. The frames tell which."""
    first = found[0][0]
    if biased is not None:
        given = to_list(biased)
        return [first.index(name) for name in chosen_names(first, given, len(given))]

    def misfit(cv: int, column: int) -> float:
        centers = np.array([row.numbers[column] * factors[cv] for row in rows])
        offsets = (each[0].values[..., [cv]] - center for each, center in zip(found, centers))
        misses = [np.abs(periodic.shortest(x, [first.periods[cv]])).mean() for x in offsets]
        return float(np.mean(misses) / max(centers.std(), 1e-300))

    count = min(len(row.numbers) for row in rows)
    if count >= 4 and first.n_cvs > 1 and misfit(1, 1) < FOLLOWS:
        return [0, 1]
    if count > 4 or (count == 4 and not all(KELVINS[0] < x.numbers[3] < KELVINS[1] for x in rows)):
        raise ValueError(
            f"The lines of {path} seem to be for two CVs, but the windows' {list(first.names)} do "
            f"not follow both centres. Read both CVs with {spelled('columns=')}, and name them "
            f"with {spelled('biased=')}."
        )
    best = min(range(first.n_cvs), key=lambda cv: misfit(cv, 0))
    return [best if misfit(best, 0) < FOLLOWS < misfit(0, 0) else 0]


def _spring_length(spring_per: Any, factor: float, series: Series, i: int) -> float:
    """A spring is an energy over the square of this length, in the unit of the CV as read."""
    if spring_per is None or isinstance(spring_per, int | float):
        return factor * to_positive(1.0 if spring_per is None else spring_per, "spring_per")
    own = series.units[i] or ("degree" if series.periods[i] == 360 else "")
    if own.casefold() not in UNIT_WORDS:
        given, example = spelled(f"spring_per={spring_per!r}"), spelled('units="degree"')
        raise ValueError(f"{given} needs the unit of {series.names[i]!r}. Give it, as {example}.")
    return length_scale(spring_per) / length_scale(own)
