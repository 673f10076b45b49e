"""`free_energy`: U(A) = −kT ln p(A), as a table."""

from __future__ import annotations

import numpy as np
import scipy

from ... import periodic
from ...data.source import driven_data
from ...data.stretches import Data, conditions_of, thinned_values, to_stretches
from ...diagnostics import usability
from ...pooling import run_temperature
from ...potentials.tabulated import TabulatedPotential, check_dimensions
from ...units import BOLTZMANN, Array, Quantity
from .density import Axis, Density, axis_for, contract

CELLS = {1: 64, 2: 32, 3: 11}
MOST_POINTS = {1: 4000, 2: 600, 3: 120}
"""On a periodic axis of the table, however narrow its well."""
MOST_SAMPLES = 2 * 10**6
"""Longer runs are thinned to about this many frames."""
BEND = 0.06
"""Away from all samples, x times this share of the data's range adds (x − 1)² kT."""
REACH = 15.0
"""In kT. Unsampled points above it are left to the table's own steep fill."""


def free_energy(data: Data, *, temperature: Quantity = None) -> TabulatedPotential:
    """The free-energy landscape of one to three CVs, with its minimum at zero.

    It is periodic where the CVs are, and keeps rising where there are no samples.
    """
    stretches = to_stretches(data)
    first = conditions_of(stretches)
    check_dimensions(first.n_cvs)
    kt = BOLTZMANN * run_temperature(first, temperature)
    if any(stretch.driven for stretch in stretches):
        raise driven_data()
    samples = thinned_values(stretches, MOST_SAMPLES)
    if len(samples) < usability.MIN_FRAMES:
        raise ValueError(
            f"There are too few frames for a landscape: {len(samples)}. Run for longer."
        )
    if (constant := np.ptp(samples, axis=0) <= usability.ROUND_OFF * np.abs(samples[0])).any():
        raise usability.constant_cv(repr(first.names[constant.argmax()]))
    usability.check_independent(np.atleast_2d(np.cov(samples.T)), first.names)

    axes = [
        axis_for(column, period, CELLS[first.n_cvs])
        for column, period in zip(samples.T, first.periods)
    ]
    columns = zip(axes, samples.T, first.periods)
    coefficients = Density(axes).cross_validated(np.stack([_into(*c) for c in columns], axis=1))
    grids, energies = _tabulate(axes, coefficients, samples, first.periods)
    return TabulatedPotential(grids, kt * (energies - np.nanmin(energies)), periods=first.periods)


def _into(axis: Axis, values: Array, period: float | None) -> Array:
    return axis.lower + (values - axis.lower) % period if period else values


def _tabulate(
    axes: list[Axis], coefficients: Array, samples: Array, periods: periodic.Periods
) -> tuple[list[Array], Array]:
    """−ln p on a grid, bent upwards away from the samples, with NaN far out of reach.

    The bend is gentle, because the stiffest place that walkers reach sets the safe step.
    """
    grids, bases, homes, units = [], [], [], []
    for axis, period, values in zip(axes, periods, samples.T):
        step, margin = axis.spacing / 2, axis.n_cells // 4
        grid = axis.lower + step * np.arange(-margin, 2 * axis.n_cells + margin + 1)
        inside = grid
        if period:
            count = min(round(period / step), MOST_POINTS[len(axes)])
            # The table covers the range that the data uses: 0 to 2π, or −π to π.
            first = -period / 2 if values.min() < 0 else 0.0
            grid = first + period / count * np.arange(count)
            start = axis.lower + (axis.length - period) / 2
            inside = start + (grid - start) % period
        grids.append(grid)
        bases.append(axis.continued_basis(inside))
        nearest = np.round((values - grid[0]) / (grid[1] - grid[0])).astype(int)
        homes.append(nearest % len(grid))
        units.append((grid[1] - grid[0]) / (BEND * axis.length))
    energies = -contract(coefficients, bases)

    unsampled = np.ones(energies.shape, dtype=bool)
    unsampled[tuple(homes)] = False
    padded, middle = periodic.padded_table(unsampled, periods)
    distance = scipy.ndimage.distance_transform_edt(padded, sampling=units)
    # The distance has creases between lone samples.
    rise = scipy.ndimage.gaussian_filter(np.maximum(distance - 1, 0) ** 2, 0.4 / np.array(units))
    energies += rise[middle]
    reached = energies[~unsampled].min() + REACH
    return grids, np.where((distance[middle] > 1) & (energies > reached), np.nan, energies)
