"""The columns that a file prints of its biases, each with its meaning."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..core import periodic
from ..core.findings import Finding, caution, note
from ..core.results import Result, result
from ..core.text import Display
from ..core.units import Array

ENERGY, FORCE, CENTER, SPRING, WORK = "an energy", "a force", "a centre", "a spring", "a work"
BOOKKEEPING = "bookkeeping"

EXACT = 2e-3
"""A residual below this share of a column's spread is the rounding of the printed digits."""
MOST_FRAMES = 60_000
"""More frames add time and no precision to a fit of a printed column."""


@result("BiasColumn")
class BiasColumn(Result):
    """One of them, for the frames of a `Series`. Lengths are in the unit of its CV as read."""

    name: str
    meaning: str
    owner: str
    """The label of its bias. It is empty where the file does not say which that is."""
    cv: str
    """Of a force, a centre or a spring."""
    shows_bias: bool
    values: Array
    """(frames,), or (1,) if it is constant or mere bookkeeping."""
    energy_scale: float
    """kJ/mol in its unit of energy. It is zero where that depends on the program, as in Colvars."""
    source: str

    def at(self, frames: Any, n_frames: int) -> Array:
        """Its values at some of the frames."""
        return np.broadcast_to(self.values, n_frames)[frames]

    def sliced(self, frames: slice) -> BiasColumn:
        """For some of the frames."""
        values = self.values[frames] if len(self.values) > 1 else self.values
        return dataclasses.replace(self, values=values if np.ptp(values) else values[:1])

    @property
    def in_kj_mol(self) -> Array:
        """Of an energy, a force, a spring or a work."""
        return self.values * (self.energy_scale or 1.0)

    def on_unit(self) -> list[Finding]:
        """A finding for whoever uses `in_kj_mol`, if that is an assumption."""
        text = (
            "The bias of {source} is read as kJ/mol, as Colvars writes it in GROMACS. In NAMD it "
            'is in kcal/mol. Say which, as {@energy_unit="kcal/mol"}.'
        )
        return (
            [] if self.energy_scale else [caution("assumed-energy-unit", text, source=self.source)]
        )

    def on_level(self) -> list[Finding]:
        """A note if the column is a bias less a level that changes with time."""
        text = "The bias is read from an rbias, which gives its shape, and no rescaled time."
        return [note("reweighting-bias", text)] if self.name.lower().endswith("rbias") else []

    def display(self) -> Display:
        return [f"{self.name}: {self.meaning}"]


def printed_of(series: Any, meaning: str, cv: str | None = None) -> list[BiasColumn]:
    """The columns of a `Series` with this meaning, and if one is named, of this CV."""
    return [x for x in series.printed if x.meaning == meaning and cv in (None, x.cv)]


class Spring(NamedTuple):
    """The force spring × (center + speed × t − A), with t from the first frame."""

    spring: float
    center: float
    speed: float


def spring_behind(
    times: Array, values: Array, forces: Array, period: float | None
) -> Spring | None:
    """The spring that gives these (frames,) forces at these values, if one does."""
    path = periodic.unwrap(values[:, None], [period])[:, 0]
    picks = slice(None, None, len(times) // MOST_FRAMES + 1)
    times, path, forces = times[picks] - times[0], path[picks], forces[picks]
    if len(times) < 5 or not np.isfinite(forces).all() or not np.ptp(forces):
        return None
    # The path is the better known of the two: it is the centre, less the force over the spring.
    design = np.column_stack([np.ones(len(times)), times / times[-1], -forces / forces.std()])
    (center, way, give), *_ = np.linalg.lstsq(design, path, rcond=None)
    if give <= 0 or np.std(design @ (center, way, give) - path) > 10 * EXACT * give:
        return None
    speed = way / times[-1] if abs(way) > 10 * EXACT * give else 0.0
    return Spring(float(forces.std() / give), float(center), float(speed))
