"""A model's walkers as OpenMM particles, and its potential and matrices as custom forces."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import openmm

from ..expressions import linear_form, number
from ..potentials.base import Potential
from ..potentials.forms import Grid, Spline
from ..units import Array

MARGIN = 8
"""Extra knots round a table, within which OpenMM's natural spline becomes the same as ours."""


class Layout(NamedTuple):
    """Where a walker's variables are: slot k is axis k % 3 of its particle k // 3.

    The first n slots hold the CVs and then the auxiliary variables, with (Ȧ, s) as their
    velocities. The next n are scratch space for matrix products.
    """

    d: int
    n: int
    n_walkers: int

    @property
    def n_particles(self) -> int:
        """Particles to a walker."""
        return -(-2 * self.n // 3)

    def spread(self, slots: Array, first: int = 0) -> Array:
        """(particles, 3) from values for consecutive slots, of every walker or the same for all."""
        full = np.zeros((self.n_walkers, 3 * self.n_particles))
        full[:, first : first + np.shape(slots)[-1]] = slots
        return full.reshape(-1, 3)

    def gather(self, particles: Any, count: int) -> Array:
        """The first `count` slots of every walker."""
        return np.asarray(particles).reshape(self.n_walkers, -1)[:, :count]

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


def product_force(layout: Layout, matrix: Array, inputs: int, outputs: int) -> openmm.Force:
    """A force on the slots from `outputs` on that is `matrix` times those from `inputs` on.

    A CustomIntegrator cannot mix the variables of different particles, but a force can. Between
    steps the scratch slots are zero, and so are these energies: a product in place, which must
    be symmetric, is switched on by a 1 in the first scratch slot.
    """
    terms = [slot(inputs + j) for j in range(matrix.shape[1])]
    factor = f"0.5*{slot(layout.n)}" if inputs == outputs else "1"
    rows = (f"{slot(outputs + i)}*({linear_form(row, terms)})" for i, row in enumerate(matrix))
    n_slots = max(inputs + matrix.shape[1], outputs + matrix.shape[0], layout.n + 1)
    force = layout.force(f"-{factor}*({'+'.join(rows)})", n_slots)
    for name in matrix.flat:
        if isinstance(name, str):
            force.addGlobalParameter(name, 0.0)
    return force


def potential_force(layout: Layout, potential: Potential) -> openmm.Force:
    """U(A) for every walker."""
    if potential.spline is not None:
        return _spline_force(layout, potential.spline)
    if (energy := potential.expression([slot(i) for i in range(layout.d)])) is None:
        raise ValueError(
            f"OpenMM cannot run a {type(potential).__name__}. Give that class an expression(), "
            'tabulate it as a TabulatedPotential, or simulate with backend="numpy".'
        )
    return layout.force(energy, layout.d)


def _spline_force(layout: Layout, spline: Spline) -> openmm.Force:
    grid, walls = spline
    energy, definitions = f"table({', '.join(f'p{i}' for i in range(layout.d))})", ""
    # OpenMM's tables are zero outside their range and periodic on all axes or none, so the
    # wrapping and the walls are written out.
    for i, (lower, length) in enumerate(zip(map(number, grid.lower), map(number, grid.length))):
        inside = f"q{i}-{length}*floor(q{i}/{length})"
        if not grid.periodic[i]:
            inside = f"max(0, min({length}, q{i}))"
            below, above = map(number, walls.slopes[:, i])
            energy += (
                f"+e{i}*({number(walls.springs[i] / 2)}*e{i}+select(step(e{i}), {above}, -{below}))"
            )
            definitions += f"; e{i}=q{i}-p{i}"
        definitions += f"; p{i}={inside}; q{i}={slot(i)}-{lower}"
    force = layout.force(energy + definitions, layout.d)
    force.addTabulatedFunction("table", _tabulated_function(grid))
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
