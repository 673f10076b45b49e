"""A model's walkers as OpenMM particles, and its potential and matrices as custom forces."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import openmm

from ..core.expressions import linear_form, number
from ..core.units import Array
from ..models.coordinates import Coordinates
from ..potentials.base import Potential
from ..potentials.forms import Grid, Spline

MARGIN = 8
"""Extra knots round a table, within which OpenMM's natural spline becomes the same as ours."""
SWITCH = "gle_stepping"
"""The parameter that is 1 while a step does its matrix products."""


class Layout(NamedTuple):
    """Where a walker's variables are: slot k is axis k % 3 of its particle k // 3.

    The n slots hold the CVs and then the auxiliary variables, with (Ȧ, s) as their velocities. A
    model that varies with position has slots for its CVs alone.
    """

    d: int
    n: int
    n_walkers: int

    @property
    def n_particles(self) -> int:
        """Particles to a walker."""
        return -(-self.n // 3)

    def spread(self, slots: Array) -> Array:
        """(particles, 3) from values for consecutive slots, of every walker or the same for all."""
        full = np.zeros((self.n_walkers, 3 * self.n_particles))
        full[:, : np.shape(slots)[-1]] = slots
        return full.reshape(-1, 3)

    def gather(self, particles: Any, count: int) -> Array:
        """The first `count` slots of every walker."""
        return np.asarray(particles).reshape(self.n_walkers, -1)[:, :count]

    def add_variable(self, integrator: openmm.CustomIntegrator, name: str, slots: Array) -> None:
        """Give an integrator a variable with these values in its first slots."""
        integrator.addPerDofVariable(name, 0)
        integrator.setPerDofVariableByName(name, self.spread(slots).tolist())

    def force(self, energy: str, n_slots: int) -> openmm.CustomCompoundBondForce:
        """The same energy for each walker, as an expression in the first `n_slots` slots."""
        used = -(-n_slots // 3)
        force = openmm.CustomCompoundBondForce(used, energy)
        for first in range(0, self.n_walkers * self.n_particles, self.n_particles):
            force.addBond(list(range(first, first + used)))
        return force


def slot(k: int) -> str:
    """The name of a slot's coordinate in an energy expression."""
    return f"{'xyz'[k % 3]}{k // 3 + 1}"


def product_force(layout: Layout, matrix: Array) -> openmm.Force:
    """A force on the first slots that is a symmetric `matrix` times their coordinates.

    A CustomIntegrator cannot mix the variables of different particles, but a force can. Its
    energy is switched off between steps. An entry may be the name of a parameter.
    """
    terms = [slot(j) for j in range(len(matrix))]
    rows = (
        f"{x}*(0.5*{linear_form(matrix[i, [i]], [x])}+{linear_form(matrix[i, :i], terms)})"
        for i, x in enumerate(terms)
    )
    force = layout.force(f"-{SWITCH}*({'+'.join(rows)})", len(matrix))
    for name in [SWITCH, *dict.fromkeys(x for x in matrix.flat if isinstance(x, str))]:
        force.addGlobalParameter(name, 0.0)
    return force


class Curve:
    """A function of one CV that is known on even points, as an OpenMM expression.

    Beyond them it repeats, `rise` higher each time, or else goes on with these `slopes`.
    """

    def __init__(
        self, name: str, span: Array, values: Array, *, rise: float | None, slopes: Any = (0, 0)
    ) -> None:
        self.name, self._values, self._rise, self._slopes = name, values, rise, slopes
        self._lower, self._length = span[0], span[1] - span[0]

    def of(self, x: str) -> str:
        """The expression of its value at `x`."""
        share, n = f"(({x})-{number(self._lower)})/{number(self._length)}", len(self._values) - 1
        if self._rise is not None:
            turns = f"floor({share})"
            return f"({self.name}({n}*({share}-{turns}))+{number(self._rise)}*{turns})"
        excesses = [f"min({share},0)", f"max({share}-1,0)"]
        beyond = linear_form(np.multiply(self._slopes, self._length), excesses)
        return f"({self.name}({n}*max(0,min(1,{share})))+{beyond})"

    def add_to(self, owner: Any) -> None:
        """Give a Force or an integrator the table. Its margins keep the slopes at its ends."""
        table = np.pad(self._values, MARGIN, mode="reflect", reflect_type="odd").tolist()
        function = openmm.Continuous1DFunction(table, -MARGIN, len(self._values) - 1 + MARGIN)
        owner.addTabulatedFunction(self.name, function)


def coordinate_curves(coordinates: Coordinates) -> dict[int, Curve]:
    """y(A) of each CV for which the two differ."""
    curves = {}
    for i, axis in coordinates.stretched.items():
        values = np.linspace(axis.values[0], axis.values[-1], 8 * len(axis.values))
        y, rise = axis.to_coordinate(values), axis.length if axis.period else None
        slopes = 1 / axis.slopes[[0, -1]]
        curves[i] = Curve(f"coordinate{i}", values[[0, -1]], y, rise=rise, slopes=slopes)
    return curves


def potential_force(layout: Layout, potential: Potential, coordinates: Coordinates) -> openmm.Force:
    """For every walker, a potential that is given in the coordinates y."""
    if potential.spline is not None:
        return _spline_force(layout, potential.spline, coordinate_curves(coordinates))
    if (energy := potential.expression([slot(i) for i in range(layout.d)])) is None:
        raise ValueError(
            f"OpenMM cannot run a {type(potential).__name__}. Give that class an expression(), "
            'tabulate it as a TabulatedPotential, or simulate with backend="numpy".'
        )
    return layout.force(energy, layout.d)


def _spline_force(layout: Layout, spline: Spline, curves: dict[int, Curve]) -> openmm.Force:
    grid, walls = spline
    energy, definitions = f"table({', '.join(f'p{i}' for i in range(layout.d))})", ""
    # OpenMM's tables are zero outside their range and periodic on all axes or none, so the
    # wrapping and the walls are written out.
    for i, (lower, length) in enumerate(zip(map(number, grid.lower), map(number, grid.length))):
        inside = f"q{i}-{length}*floor(q{i}/{length})"
        if not grid.periodic[i]:
            inside = f"max(0, min({length}, q{i}))"
            below, above = map(number, walls.slopes[:, i])
            under, over = map(number, walls.springs[:, i] / 2)
            energy += f"+e{i}*select(step(e{i}), {over}*e{i}+{above}, {under}*e{i}-{below})"
            definitions += f"; e{i}=q{i}-p{i}"
        coordinate = curves[i].of(slot(i)) if i in curves else slot(i)
        definitions += f"; p{i}={inside}; q{i}={coordinate}-{lower}"
    force = layout.force(energy + definitions, layout.d)
    force.addTabulatedFunction("table", _tabulated_function(grid))
    for curve in curves.values():
        curve.add_to(force)
    return force


def _tabulated_function(grid: Grid) -> Any:
    table = grid.coefficients
    for i, wraps in enumerate(grid.periodic):
        table = np.moveaxis(table, i, 0)
        others = [(0, 0)] * (table.ndim - 1)
        if wraps:
            table = np.pad(table[:-3], [(MARGIN, MARGIN + 3), *others], mode="wrap")
        else:
            table = np.pad(table, [(MARGIN, MARGIN), *others], mode="reflect", reflect_type="odd")
        table = np.moveaxis((table[:-2] + 4 * table[1:-1] + table[2:]) / 6, 0, i)
    ranges = np.stack([-MARGIN * grid.spacing, grid.length + MARGIN * grid.spacing], axis=1)
    sizes = table.shape if table.ndim > 1 else ()
    function = getattr(openmm, f"Continuous{table.ndim}DFunction")
    return function(*sizes, table.ravel(order="F").tolist(), *ranges.ravel().tolist())
