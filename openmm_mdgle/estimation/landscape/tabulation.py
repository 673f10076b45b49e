"""From a spline of ln p to a table of U that rises where there are no samples."""

from __future__ import annotations

import numpy as np
import scipy

from ...core import periodic
from ...core.units import Array
from ...potentials.splines import Axis, contract

MOST_POINTS = {1: 4000, 2: 600, 3: 120}
"""On a periodic axis of the table, however narrow its well."""
BEND = 0.06
"""Away from all samples, x times this share of the data's range adds (x − 1)² kT."""
REACH = 15.0
"""In kT. Unsampled points above it are left to the table's own steep fill."""
HELD = 0.5
"""Within this many BENDs of a sample, the likelihood keeps the spline from falling."""
SLACK = 2.0
"""In kT. The way from a lone sample on a well's rim may rightly lead this far downhill."""


def tabulate(
    axes: list[Axis], coefficients: Array, samples: Array, periods: periodic.Periods, slack: float
) -> tuple[list[Array], Array, list[Array]]:
    """−ln p on a grid, bent upwards away from the samples, with NaN far out of reach.

    It falls there by no more than `slack`. The bend is gentle, because the stiffest place that
    walkers reach sets the safe step. Last come the matrices that take coefficients onto that grid.
    """
    grids, bases, units = [], [], []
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
        units.append((grid[1] - grid[0]) / (BEND * axis.length))
    energies = -contract(coefficients, bases)

    unsampled = nearest_counts(grids, samples) == 0
    padded, middle = periodic.padded_table(unsampled, periods)
    distance, nearest = scipy.ndimage.distance_transform_edt(padded, units, return_indices=True)
    padded = periodic.padded_table(energies, periods)[0]
    energies = np.maximum(padded, _highest_on_the_way(padded, distance, nearest) - slack)[middle]
    # The distance has creases between lone samples.
    rise = scipy.ndimage.gaussian_filter(np.maximum(distance - 1, 0) ** 2, 0.4 / np.array(units))
    energies += rise[middle]
    reached = energies[~unsampled].min() + REACH
    return grids, np.where((distance[middle] > 1) & (energies > reached), np.nan, energies), bases


def nearest_counts(grids: list[Array], samples: Array) -> Array:
    """For each point of the grid, the number of samples to which it is the nearest."""
    shape = [len(grid) for grid in grids]
    homes = [np.round((x - g[0]) / (g[1] - g[0])).astype(int) for x, g in zip(samples.T, grids)]
    flat = np.ravel_multi_index(homes, shape, mode="wrap")
    return np.bincount(flat, minlength=np.prod(shape)).reshape(shape)


def within_reach(
    deviations: list[Array], grids: list[Array], samples: Array, periods: periodic.Periods
) -> Array:
    """Away from the samples the spline's noise has no bound. There it is that of the nearest."""
    padded, middle = periodic.padded_table(nearest_counts(grids, samples) == 0, periods)
    distance, nearest = scipy.ndimage.distance_transform_edt(padded, return_indices=True)
    held = []
    for shift in deviations:
        table = periodic.padded_table(shift, periods)[0][tuple(nearest)]
        smooth = scipy.ndimage.gaussian_filter(table, 1.0)
        held.append(np.where(distance > 0, smooth, table)[middle])
    return np.array(held)


def _highest_on_the_way(energies: Array, distance: Array, nearest: Array) -> Array:
    """From the samples to each point out of their reach.

    No sample holds the spline there, and it may fall for ever behind a peak at the data's edge.
    """
    here = np.indices(energies.shape)
    way = np.where(distance > HELD, nearest - here, 0)
    inwards = here + np.round(way / np.maximum(np.abs(way).max(axis=0), 1)).astype(int)
    parent, highest = np.ravel_multi_index(tuple(inwards), energies.shape).ravel(), energies.ravel()
    for _ in range(max(energies.shape).bit_length()):
        highest, parent = np.maximum(highest, highest[parent]), parent[parent]
    return highest.reshape(energies.shape)
