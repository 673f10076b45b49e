"""A potential with a bias added, as a table that the compiled engine can run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.units import Array
from ..models.coordinates import FAR_ABOVE, POINTS
from ..potentials.base import Potential
from ..potentials.tabulated import TabulatedPotential


def tilted(potential: Potential, bias: Callable[[Array], Array], kt: float) -> TabulatedPotential:
    """U + V, on U's own nodes if it has any. `bias` takes (..., d) points."""
    axes, energies = potential.nodes or as_table(potential, kt).nodes
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return TabulatedPotential(axes, energies + bias(points), periods=potential.periods or None)


def as_table(potential: Potential, kt: float) -> TabulatedPotential:
    """Any confining potential of up to three CVs."""
    d = potential.n_cvs
    ends = zip(*potential.bounds(FAR_ABOVE * kt), potential.periods or [None] * d)
    axes = [np.linspace(low, low + p if p else high, POINTS[d]) for low, high, p in ends]
    energies = potential.energy(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    return TabulatedPotential(axes, energies, periods=potential.periods or None)
