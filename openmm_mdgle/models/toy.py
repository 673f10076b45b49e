"""A model to try things on."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..core.units import BOLTZMANN, to_positive
from ..potentials.tabulated import TabulatedPotential
from .gle_model import GLEModel


def double_well(barrier: float = 3.0, *, friction: float = 8.0, memory: float = 0.2) -> GLEModel:
    """A particle of 1 amu at 300 K, in two wells at x = ±1 nm, with an exponential kernel.

    Args:
        barrier: Between the wells, in kT.
        friction: The friction coefficient, in amu/ps.
        memory: The kernel's decay time, in ps.

    Returns:
        A `GLEModel` of one CV, "x", with U = barrier · kT · (x² − 1)².

    Examples:
        >>> mdgle.double_well(friction=5).total_friction
        array([[5.]])
    """
    x, temperature = np.linspace(-2, 2, 81), 300.0
    height = to_positive(barrier, "barrier") * BOLTZMANN * temperature
    wells = TabulatedPotential([x], height * (x**2 - 1) ** 2)
    model = GLEModel.from_exponentials(1.0, wells, [friction], [memory], temperature=temperature)
    return dataclasses.replace(model, names=["x"], units=["nm"])
