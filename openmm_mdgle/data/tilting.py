"""A model as it moves in a window."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ..core.units import Array
from ..models.coordinates import FAR_ABOVE, POINTS
from ..models.gle_model import GLEModel
from ..potentials.base import Potential
from ..potentials.tabulated import TabulatedPotential
from .windows import Window


def tilted(potential: Potential, bias: Callable[[Array], Array], kt: float) -> TabulatedPotential:
    """U + V as a table, on U's own nodes if it has any. `bias` takes (..., d) points."""
    periods = potential.periods or None
    if potential.nodes is not None:
        axes, energies = potential.nodes
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return TabulatedPotential(axes, energies + bias(points), periods=periods)
    return tilted(as_table(potential, kt), bias, kt)


def as_table(potential: Potential, kt: float) -> TabulatedPotential:
    """Any confining potential of up to three CVs, for the compiled engine."""
    d = potential.n_cvs
    ends = zip(*potential.bounds(FAR_ABOVE * kt), potential.periods or [None] * d)
    axes = [np.linspace(low, low + p if p else high, POINTS[d]) for low, high, p in ends]
    energies = potential.energy(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    return TabulatedPotential(axes, energies, periods=potential.periods or None)


def under_bias(model: GLEModel, window: Window) -> GLEModel:
    """The model with the window's bias in its potential."""
    if not window.terms:
        return model
    potential = tilted(model.potential, window.energy, model.kt)
    return dataclasses.replace(model, potential=potential)
