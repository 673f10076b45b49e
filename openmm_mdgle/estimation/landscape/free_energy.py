"""`free_energy`: U(A) = −kT ln p(A), as a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ... import jackknife, periodic
from ...data.source import Source
from ...data.stretches import Data, thinned_values, to_stretches
from ...diagnostics import usability
from ...diagnostics.blur import Blur, find_blur
from ...diagnostics.equilibrium import warn_of_doubts
from ...diagnostics.rounding import dithered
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
NEGLIGIBLE = 1e-3
"""In standard deviations: a blur that widens the wells by less than any run could tell."""
HELD = 0.5
"""Within this many BENDs of a sample, the likelihood keeps the spline from falling."""
SLACK = 2.0
"""In kT. The way from a lone sample on a well's rim may rightly lead this far downhill."""


class Landscape(NamedTuple):
    """A table, and for each block of the data a deviation of its energies."""

    potential: TabulatedPotential
    deviations: Array

    def plausible(self) -> list[TabulatedPotential]:
        """Landscapes that the data could as well have given."""
        axes, energies = self.potential.nodes
        return [
            TabulatedPotential(axes, energies + shift, periods=self.potential.periods)
            for shift in jackknife.balanced(self.deviations)
        ]


def free_energy(data: Data, *, temperature: Quantity = None) -> TabulatedPotential:
    """The free-energy landscape of one to three CVs, with its minimum at zero.

    It is periodic where the CVs are, and keeps rising where there are no samples. Whole numbers
    are taken as a continuous CV that was rounded.
    """
    source = Source(to_stretches(data))
    check_dimensions(source.described.n_cvs)
    kt = BOLTZMANN * run_temperature(source.described, temperature)
    c = source.correlations()
    usability.check_undriven(c)
    if c.n_frames < usability.MIN_FRAMES:
        raise ValueError(f"There are too few frames for a landscape: {c.n_frames}. Run for longer.")
    usability.check_varied(c)
    if len(c.lags) > 2:  # Independent snapshots have no lags.
        warn_of_doubts(source, c, all_confined=True, kinetic=False)
    return estimate_landscape(source, kt, find_blur(c, source.survey)[0]).potential


def estimate_landscape(source: Source, kt: float, blur: Blur) -> Landscape:
    """`free_energy` of data that has been checked, as it would be without the blur."""
    samples, periods = thinned_values(source.stretches, MOST_SAMPLES), source.described.periods
    if not blur:
        return _landscape_of(samples, periods, kt, blur.quantum)
    samples = dithered(samples, blur.quantum)
    seen = _landscape_of(samples, periods, kt, blur.quantum)
    added = blur.added_variance(source.correlations())[0] + np.diag(blur.quantum**2) / 12
    # Noise of covariance N spreads the density as this flow downhill gathers it again.
    gradient = (
        np.concatenate([seen.potential.gradient(part) for part in np.array_split(samples, 64)]) / kt
    )
    move = gradient @ added / 2
    if np.all(move.std(axis=0) < NEGLIGIBLE * samples.std(axis=0)):
        return seen
    # Where the density ends abruptly, no smooth one is behind it, and the flow must not overshoot.
    reach = np.sqrt(np.abs(np.diag(added)))
    return _landscape_of(samples - move.clip(-reach, reach), periods, kt, blur.quantum)


def _landscape_of(
    samples: Array, periods: periodic.Periods, kt: float, quantum: Array
) -> Landscape:
    axes = [
        axis_for(column, period, CELLS[len(periods)], finest)
        for column, period, finest in zip(samples.T, periods, quantum)
    ]
    columns = zip(axes, samples.T, periods)
    coefficients, noise = Density(axes).cross_validated(
        np.stack([_into(*c) for c in columns], axis=1)
    )
    grids, energies, bases = _tabulate(axes, coefficients, samples, periods)
    potential = TabulatedPotential(grids, kt * (energies - np.nanmin(energies)), periods=periods)
    # Where no sample holds it, the spline's noise has no bound, and the table's own rise decides.
    held = np.exp(-np.maximum(potential.energies / kt - REACH / 2, 0) / 2)
    deviations = [np.clip(-contract(shift, bases) * held, -1, 1) for shift in noise]
    return Landscape(potential, kt * np.array(deviations))


def _into(axis: Axis, values: Array, period: float | None) -> Array:
    return axis.lower + (values - axis.lower) % period if period else values


def _tabulate(
    axes: list[Axis], coefficients: Array, samples: Array, periods: periodic.Periods
) -> tuple[list[Array], Array, list[Array]]:
    """−ln p on a grid, bent upwards away from the samples, with NaN far out of reach.

    Last come the matrices that take coefficients onto that grid.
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
    distance, nearest = scipy.ndimage.distance_transform_edt(padded, units, return_indices=True)
    energies = _never_falling(periodic.padded_table(energies, periods)[0], distance, nearest)[
        middle
    ]
    # The distance has creases between lone samples.
    rise = scipy.ndimage.gaussian_filter(np.maximum(distance - 1, 0) ** 2, 0.4 / np.array(units))
    energies += rise[middle]
    reached = energies[~unsampled].min() + REACH
    return grids, np.where((distance[middle] > 1) & (energies > reached), np.nan, energies), bases


def _never_falling(energies: Array, distance: Array, nearest: Array) -> Array:
    """Raise each point out of the samples' reach to near the highest on its way from them.

    No sample holds the spline there, and it may fall for ever behind a peak at the data's edge.
    """
    here = np.indices(energies.shape)
    way = np.where(distance > HELD, nearest - here, 0)
    inwards = here + np.round(way / np.maximum(np.abs(way).max(axis=0), 1)).astype(int)
    parent, highest = np.ravel_multi_index(tuple(inwards), energies.shape).ravel(), energies.ravel()
    for _ in range(max(energies.shape).bit_length()):
        highest, parent = np.maximum(highest, highest[parent]), parent[parent]
    return np.maximum(energies, highest.reshape(energies.shape) - SLACK)
