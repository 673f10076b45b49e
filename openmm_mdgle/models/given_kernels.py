"""The drift matrix of a model whose kernel the user gives, as exponentials or as a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from openmm import unit
from threadpoolctl import threadpool_limits

from ..core.linalg import thin_root, to_symmetric
from ..core.units import KJ_MOL, PS, Array, Quantity, per_cv_units, to_array, to_positive
from ..potentials.base import Potential
from ..potentials.harmonic import HarmonicPotential
from . import kernel_modes

_MASS_UNITS = [unit.dalton, *per_cv_units(KJ_MOL * PS**2, -2)]


def to_potential(potential: Potential | str | None, mass: Quantity, d: int = 1) -> Potential:
    """A "free" one has as many CVs as the mass, or `d` if that is one number."""
    if potential is None or potential == "free":
        shape = to_array(mass, "mass").shape
        return HarmonicPotential(np.zeros(shape[0] if shape else d), 0.0)
    if not isinstance(potential, Potential):
        raise TypeError('potential must be a Potential, such as a HarmonicPotential, or "free".')
    return potential


def to_mass(mass: Quantity, d: int) -> Array:
    """Check a mass matrix."""
    return to_symmetric(to_array(mass, "mass", _MASS_UNITS), d, "mass", definite=True)


def drift_of_exponentials(
    mass: Array, frictions: Sequence[Quantity], times: Sequence[Quantity], instantaneous: Quantity
) -> Array:
    """For `GLEModel.from_exponentials`."""
    if to_array(times, "times", PS).ndim != 1 or len(frictions) != len(times):
        raise ValueError("frictions and times must be lists of the same length.")
    couplings, rates = [np.zeros((len(mass), 0))], []
    for k, (friction, time) in enumerate(zip(frictions, times)):
        rate = 1 / to_positive(time, f"times[{k}]", PS)
        couplings.append(thin_root(rate * _whitened(friction, mass, f"frictions[{k}]")))
        rates += [rate] * couplings[-1].shape[1]
    coupling, direct = np.hstack(couplings), _whitened(instantaneous, mass, "instantaneous")
    return np.block([[direct, coupling], [-coupling.T, np.diag(rates)]])


def drift_of_table(mass: Array, times: Array, kernel: Array, instantaneous: Quantity) -> Array:
    """For `GLEModel.from_kernel`."""
    if times.ndim == 0 and kernel.ndim:
        times = times * np.arange(len(kernel))
    n, d = times.size, len(mass)
    if times.ndim != 1 or kernel.shape not in [(n, d, d), *([(n,), (n, 1)] if d == 1 else [])]:
        raise ValueError(
            f"For {d} CVs and {n} times, kernel must have the shape ({n}, {d}, {d}), not "
            f"{kernel.shape}."
        )
    root = np.linalg.cholesky(np.linalg.inv(mass))
    direct = _whitened(instantaneous, mass, "instantaneous")
    table = kernel_modes.to_table(times, np.linalg.solve(root, kernel.reshape(n, d, d)) @ root)
    kernel_modes.check_thermal(table, direct)
    with threadpool_limits(1):
        coupling, modes = kernel_modes.embed(table)
    return np.block([[direct, coupling], [-coupling.T, modes]])


def _whitened(friction: Quantity, mass: Array, name: str) -> Array:
    """A friction coefficient as a rate of the whitened velocities."""
    whiten = np.linalg.cholesky(np.linalg.inv(mass))
    array = to_array(friction, name, per_cv_units(KJ_MOL * PS, -2))
    return whiten.T @ to_symmetric(array, len(mass), name) @ whiten
