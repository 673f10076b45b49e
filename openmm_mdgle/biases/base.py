"""Biases that are known: energies V(A) under which frames were sampled."""

from __future__ import annotations

import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..core import periodic
from ..core.findings import doubt
from ..core.results import Labelled, Result, result
from ..core.text import Display, quoted
from ..core.units import Array, force_scale, to_list

UNDECLARED_BIAS = "undeclared-bias"
"""The code of each doubt that a declared bias answers."""

BIAS_REMEDY = (
    "Declare the bias with {@series.with_bias() or read(path, bias=...)}, and free_energy() and "
    '{@fit(potential="pmf")} undo it. For a constant one, {@series.without_drive()} gives the '
    "biased system's own dynamics."
)
"""How the templates of those doubts end."""

UNDER_BIAS = doubt(
    "under-bias",
    "These frames were sampled under a bias, which only free_energy(), validate() and "
    '{@fit(potential="pmf")} allow for. For the biased system itself, pass '
    "{@series.without_drive()}.",
)
"""The doubt that such frames carry into every other estimate."""

UNSETTLED = 0.25
"""The share of a growing bias's time in which it fills the wells. Those frames are left out."""

DRIVE_PARAMETER = re.compile(r"(?:Trap|Pull) on (.+): (center|spring|force)('*)")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bias(Result, ABC):
    """An energy in kJ/mol that was added to the system. Periods are those of its own CVs."""

    cvs: tuple[str, ...]
    periods: tuple[float | None, ...]

    @abstractmethod
    def energy(self, points: Array) -> Array:
        """V at (n, len(cvs)) points."""

    def felt(self, points: Array, times: Array) -> Array:
        """V at each of the points, as it was at its own of the `times` in ps."""
        return self.energy(points)

    def settled(self, start: float, end: float) -> Bias:
        """The static bias that stands for it over the frames from `start` to `end` ps."""
        return self

    def as_bias(self, series: Labelled, cvs: Any) -> tuple[Bias, ...]:
        """For `Series.with_bias`: itself as the bias on these `cvs` of a `series`."""
        names = chosen_names(series, self.cvs if cvs is None else cvs, len(self.cvs))
        return (dataclasses.replace(self, cvs=names),)

    def same_as(self, other: Bias) -> bool:
        """Whether the two hold the same numbers."""
        return _equal(self, other)

    @property
    def grows(self) -> bool:
        """Whether it was built up during the run."""
        return False

    def repeats(self, other: Bias) -> bool:
        """Whether these seem to be the hills and the printed energy of one bias."""
        both = self.grows and other.grows and bool(set(self.cvs) & set(other.cvs))
        return both and type(self) is not type(other)


@result("Restraint")
class Restraint(Bias):
    """½ spring (A − center)² − force·A on one CV, the short way round for an angle."""

    center: float
    spring: float
    force: float = 0.0

    def energy(self, points: Array) -> Array:
        offset = periodic.shortest(points - self.center, self.periods)[:, 0]
        return offset * (self.spring / 2 * offset - self.force)

    def display(self) -> Display:
        if not self.spring:
            return [f"force of {self.force:.4g} on {self.cvs[0]}"]
        return [f"{self.cvs[0]} = {self.center:.4g}"]


@result("PotentialBias")
class PotentialBias(Bias):
    """Any `Potential`, of the CVs `cvs`."""

    potential: Any

    def energy(self, points: Array) -> Array:
        return self.potential.evaluate(self.potential.nearest_image(points, self.periods))[0]

    def display(self) -> Display:
        return [f"potential on {', '.join(self.cvs)}"]


@result("BiasTable")
class BiasTable(Bias):
    """V on an even grid, and level beyond it. A periodic axis does not repeat its first point."""

    lower: Array
    spacing: Array
    energies: Array
    settled_from: float = -np.inf
    """Of a bias that grew: the time in ps from which it had this shape."""
    unsettled: str = ""
    """The sign that it was still changing its shape after that time, or nothing."""
    printed: Array | None = None
    """Of a bias that grew, as (frames, 2): each frame's time, and the energy that it printed."""

    def energy(self, points: Array) -> Array:
        margin, table = 8, self.energies
        places = (points - self.lower) / self.spacing
        for i, (period, n) in enumerate(zip(self.periods, self.energies.shape)):
            places[:, i] = margin + (places[:, i] % n if period else places[:, i].clip(0, n - 1))
            widths = [(margin, margin) if k == i else (0, 0) for k in range(table.ndim)]
            if period:
                table = np.pad(table, widths, mode="wrap")
            else:
                table = np.pad(table, widths, mode="reflect", reflect_type="odd")
        return scipy.ndimage.map_coordinates(table, places.T, order=3, mode="nearest")

    @property
    def grows(self) -> bool:
        return self.settled_from > -np.inf

    def display(self) -> Display:
        kind = "metadynamics" if self.grows else "table"
        return [f"{kind} on {', '.join(self.cvs)}"]


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Result):
        return type(first) is type(second) and all(
            _equal(getattr(first, field.name), getattr(second, field.name))
            for field in dataclasses.fields(first)  # type: ignore[arg-type]
            if field.name != "inherited"
        )
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    return bool(np.array_equal(first, second))


def chosen_names(series: Labelled, cvs: Any, count: int) -> tuple[str, ...]:
    """The names of the `count` CVs on which a bias acts; by default all of the series'."""
    if cvs is None and count != series.n_cvs:
        raise ValueError(
            f"The bias has {count} CVs, and the series has {list(series.names)}. Say which it "
            "acts on, with cvs=; all of them must have been read."
        )
    given = series.names if cvs is None else to_list(cvs)
    names = [getattr(cv, "name", cv) for cv in given]
    if missing := [name for name in names if isinstance(name, str) and name not in series.names]:
        raise not_read(missing, series)
    if len(set(names)) != count:
        raise ValueError(f"cvs must name the bias's {count} different CVs, not {names}.")
    indices = [series.index(name) for name in names]
    if forces := [i for i in indices if force_scale(series.units[i].partition(",")[0])]:
        raise ValueError(
            f"{series.names[forces[0]]!r} is a force, in {series.units[forces[0]]}, and a bias "
            "acts on a position. Read the positions, or give the windows to read_windows()."
        )
    return tuple(series.names[i] for i in indices)


def periods_of(series: Labelled, names: Sequence[str]) -> tuple[float | None, ...]:
    """The periods of the CVs with these names."""
    return tuple(series.periods[series.index(name)] for name in names)


def not_read(missing: Sequence[str], cvs: Labelled) -> ValueError:
    """The refusal of a bias on something that the data does not hold."""
    return ValueError(
        f"The bias acts on {quoted(missing)}, which is not among the CVs {list(cvs.names)}, so it "
        "cannot be undone. Read or record that CV too, and keep it."
    )


def restraint(
    series: Labelled, cv: Any, *, center: float = 0.0, spring: float = 0.0, force: float = 0.0
) -> Restraint:
    """A constant Trap or Pull on one of the series' CVs."""
    names = chosen_names(series, [cv], 1)
    periods = periods_of(series, names)
    if force and periods[0]:
        raise ValueError(
            f"A constant force on the periodic CV {names[0]!r} is a torque, under which there is "
            "no equilibrium. Use a Trap."
        )
    return Restraint(center, spring, force, cvs=names, periods=periods)


def of_protocol(cvs: Labelled, protocol: Mapping[str, Array]) -> tuple[Bias, ...] | None:
    """Recorded Traps and Pulls as restraints. None if they moved, or if other drives acted."""
    drives: dict[tuple[str, str, bool], dict[str, float]] = {}
    for name, row in protocol.items():
        if not (match := DRIVE_PARAMETER.fullmatch(name)) or np.ptp(row):
            return None
        drives.setdefault((match[1], match[3], match[2] == "force"), {})[match[2]] = float(row[0])
    found = []
    for (name, _, _), numbers in drives.items():
        if name not in cvs.names and name in map(str, range(-cvs.n_cvs, cvs.n_cvs)):
            name = cvs.names[int(name)]
        periods = periods_of(cvs, [name]) if name in cvs.names else (None,)
        if numbers.get("force") and periods[0]:
            return None
        if numbers.get("force") or numbers.get("spring"):
            numbers = {"center": 0.0, "spring": 0.0} | numbers
            found.append(Restraint(**numbers, cvs=(name,), periods=periods))
    return tuple(found)
