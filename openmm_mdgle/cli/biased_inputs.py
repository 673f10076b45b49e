"""The options that declare biases. They may be mixed, as the calls in Python may."""

from __future__ import annotations

import argparse
import os
import re
from pathlib import Path
from typing import Any

from ..biases.base import UNDER_BIAS
from ..biases.hills import Hills
from ..core.findings import warn
from ..core.units import energy_scale
from ..drives.forces import Trap
from ..io import hdf5
from ..io.foreign.conversion import for_each
from ..io.foreign.table import Header
from ..io.hills_file import hills_cvs, read_hills, with_hills
from ..io.reading import read, read_declared
from ..io.window_files import read_windows
from ..io.window_lists import is_list, is_table
from ..series import Series

DECLARING = ("windows", "hills", "bias", "trap")
NO_RUN = re.compile(
    r"^(bck\.|[.#])|(~|\.(bak|old|orig|py|ipynb|sh|png|pdf|svg|log|h5|html))$", re.I
)
"""The names of backups, scripts and results that lie beside a run's files."""


def add_bias_options(parser: argparse.ArgumentParser) -> None:
    """For the commands that take frames."""
    add = parser.add_argument_group("biased runs; any of these may be given together").add_argument
    add(
        "--windows",
        action="store_true",
        help="FILE lists umbrella windows (path, centre, spring), or each is one and tells its own",
    )
    add("--biased", nargs="+", metavar="NAME", help="the windows' CVs (default: the first)")
    add("--spring", type=float, nargs="+", metavar="K", help="of windows that tell only a centre")
    add(
        "--spring-per",
        metavar="UNIT",
        help="radian, for springs per rad² on files in degrees; or Colvars' widths, as 0.1,5",
    )
    add("--no-half", action="store_true", help="the bias is k (x − c)², as in Amber and CHARMM")
    add(
        "--hills",
        nargs="+",
        metavar="HILLS",
        help="PLUMED's, of all walkers, runs and CVs, or their folder",
    )
    add("--as-acted", action="store_true", help="their heights lack PLUMED's factor γ/(γ − 1)")
    add("--fixed", action="store_true", help="the run was made under all of them, and laid no more")
    add("--bias", nargs="+", metavar="NAME", help="the columns that hold a bias's energy or force")
    add(
        "--trap",
        nargs=3,
        action="append",
        metavar=("NAME", "CENTER", "K"),
        help="a spring ½ K (A − CENTER)² that the files do not print, in the CV's unit as read",
    )


def is_declared(options: argparse.Namespace) -> bool:
    """Whether the options, or a list or folder of windows, declare any bias."""
    has_windows = options.windows or any(map(_lists, options.files))
    for names, needed, is_there in [
        (("biased", "spring", "spring_per", "no_half"), "--windows", has_windows),
        (("as_acted", "fixed"), "--hills", options.hills),
    ]:
        if not is_there and (idle := [name for name in names if getattr(options, name)]):
            raise ValueError(
                f"--{idle[0].replace('_', '-')} applies only with {needed}. Give that too, or "
                "leave it out. A --trap is always ½ K (A − CENTER)², in the CV's unit as read."
            )
    return has_windows or any(getattr(options, name) for name in DECLARING)


def with_folders_opened(options: argparse.Namespace) -> argparse.Namespace:
    """With PLUMED's files in place of a folder that holds them, itself or in one for each run."""

    def opened(paths: list[str], word: str) -> list[str]:
        return [file for path in paths for file in _files_in(Path(path), word) or [path]]

    files = options.files if options.windows else opened(options.files, "colvar")
    hills = options.hills and opened(options.hills, "hills")
    return argparse.Namespace(**vars(options) | {"files": files, "hills": hills})


def _files_in(folder: Path, word: str) -> list[str]:
    """None if it has a list of windows, or one run. Backups are left out."""
    own = [path for path in folder.glob("*") if path.is_file()]
    if any(map(is_list, own)):
        return []
    found = (x for x in [*own, *folder.glob("*/*")] if x.is_file() and word in x.name.casefold())
    runs = sorted(str(path) for path in found if not NO_RUN.search(path.name))
    return runs if len(runs) > 1 else []


def _lists(path: str) -> bool:
    return is_list(path) if os.path.isfile(path) else os.path.isdir(path)


def open_biased(options: argparse.Namespace, settings: dict[str, Any]) -> list[Series]:
    """The runs with all their biases. `settings` are those of `read`."""
    found: list[Series] = []
    plain, bare = [], []
    for path in options.files:
        if recorded := sorted(Path(path).glob("window-*.h5")):
            found += read(recorded, **settings)
        elif _lists(path):
            found += _windows(path, options, settings)
        elif not options.windows or hdf5.is_hdf5(path):
            plain.append(path)
        elif is_table(path):
            bare.append(path)
        else:
            found += _windows(path, options, settings)
    found += _windows(bare, options, settings) if bare else []
    found += read_declared(plain, **settings) if plain else []
    scale = energy_scale(options.energy_unit or "kJ/mol")
    traps = [_trap(*words, scale=scale) for words in options.trap or ()]
    biases = [*_hills(options, settings.get("units"), found[0]), *traps]
    found = [series.with_bias(biases) for series in found] if biases else found
    warn(*(x for series in found for x in series.doubts if x.code != UNDER_BIAS.code))
    return found


def _trap(name: str, center: str, spring: str, *, scale: float) -> Trap:
    try:
        numbers = float(center), float(spring) * scale
    except ValueError:
        raise ValueError(
            f"--trap takes a CV's name and two numbers, not {name} {center} {spring}."
        ) from None
    return Trap(name, *numbers)


def _hills(options: argparse.Namespace, units: Any, series: Series) -> list[Hills]:
    groups: dict[tuple[str, ...], list[str]] = {}
    for path in map(str, with_hills(options.hills or ())):
        groups.setdefault(hills_cvs(path), []).append(path)
    # A list of units is in the order of the columns, and not of the hills.
    by_name = dict(zip(series.names, for_each(units, Header([*series.names]), "--units")))
    return [
        read_hills(
            paths,
            energy_unit=options.energy_unit or "kJ/mol",
            units=[by_name.get(name) for name in cvs] if isinstance(units, list) else units,
            time_unit=options.time_unit or "ps",
            as_acted=options.as_acted,
            fixed=options.fixed,
        )
        for cvs, paths in groups.items()
    ]


def _windows(path: Any, options: argparse.Namespace, settings: dict[str, Any]) -> list[Series]:
    words = options.spring_per.split(",") if options.spring_per else [None]
    per = [float(word) if word and re.fullmatch(r"[\d.]+", word) else word for word in words]
    springs = options.spring or [None]
    return read_windows(
        path,
        biased=options.biased,
        spring=springs[0] if len(springs) == 1 else springs,
        spring_per=per[0] if len(per) == 1 else per,
        half=not options.no_half,
        **settings,
    )
