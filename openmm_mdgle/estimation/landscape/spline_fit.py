"""Landscapes of up to three CVs: a table from the spline of ln p, with its errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...core import jackknife, periodic
from ...core.findings import Finding, note
from ...core.periodic import Periods
from ...core.units import Array
from ...data.dataset import Dataset
from ...data.stretches import count_blocks
from ...potentials.free_energy import FreeEnergy
from ...potentials.splines import Axis, contract
from ...potentials.tabulated import TabulatedPotential
from .density import Density
from .density_errors import find_noise
from .tabulation import SLACK, nearest_counts, tabulate, within_reach

CELLS = {1: 64, 2: 32, 3: 11}
"""Along each axis, by the number of CVs."""
FEWEST_CELLS = 6
"""Enough for two wells, as of a CV that takes two values."""
OPEN_GAP = 0.35
"""An angle that avoids this share of the circle is better served by knots where it does go."""
MARGIN = 0.06
"""The share of the samples' range by which the knots reach beyond it on each side."""
WORTH_SAYING = 1.2
"""A smaller widening of the errors gets no note."""


class SplineLandscape(NamedTuple):
    """A table with its deviations, and how those come from the windows."""

    potential: TabulatedPotential
    deviations: Array
    loadings: Array
    """As in `Sampling`."""
    notes: Sequence[Finding]

    def with_errors(self) -> FreeEnergy:
        """As `free_energy` returns it."""
        table = self.potential
        return FreeEnergy(*table.nodes, periods=table.periods, deviations=self.deviations)


def fit_spline(dataset: Dataset, samples: Sequence[Array]) -> SplineLandscape:
    """From (frames, d) samples of each of the dataset's windows."""
    periods, kt, pooled = dataset.source.described.periods, dataset.kt, np.concatenate(samples)
    axes = to_axes(pooled, periods, CELLS[len(periods)], dataset.blur.quantum)
    placed = [onto_knots(x, axes, periods) for x in samples]
    biases = [lambda points, own=window: own.energy(points) / kt for window in dataset.windows]
    density = Density(axes, placed, biases)
    sums = density.block_sums(count_blocks(dataset.source.stretches))
    point, weight = density.cross_validated(sums)
    noise = find_noise(density, sums, point, weight, dataset.biased)
    potential, deviations = tabulated(axes, point, noise.deviations, pooled, dataset)
    signs = jackknife.balanced(np.eye(jackknife.N_PLAUSIBLE)) / jackknife.N_PLAUSIBLE
    text = (
        "Neighbouring windows disagree, as they do when a slow motion hides in them. The "
        "landscape's errors are widened {factor:.1f}-fold for that."
    )
    widened = noise.widening > WORTH_SAYING
    notes = [note("windows-disagree", text, factor=noise.widening)] if widened else []
    return SplineLandscape(potential, deviations, noise.loadings @ signs.T, notes)


def tabulated(
    axes: list[Axis], point: Array, noise: Array, samples: Array, dataset: Dataset
) -> tuple[TabulatedPotential, Array]:
    """The table and its deviations, from the flat coefficients of ln p and theirs."""
    shape, periods, kt = [axis.size for axis in axes], dataset.source.described.periods, dataset.kt
    # Transients may end on a slope, and the well below it is not theirs to tell.
    slack = 0.0 if dataset.transients else SLACK
    grids, energies, bases = tabulate(axes, point.reshape(shape), samples, periods, slack)
    potential = TabulatedPotential(grids, kt * (energies - np.nanmin(energies)), periods=periods)
    shifts = [-kt * contract(shift.reshape(shape), bases) for shift in noise]
    deviations = within_reach(shifts, grids, samples, periods)
    weights = scipy.special.softmax(-potential.energies / kt)
    if dataset.transients:
        weights = nearest_counts(grids, samples) / len(samples)
    deviations -= np.tensordot(deviations, weights, len(axes)).reshape(-1, *[1] * len(axes))
    return potential, deviations


def to_axes(samples: Array, periods: Periods, most: int, quantum: Array) -> list[Axis]:
    """Knots for (frames, d) samples that were rounded to this `quantum`."""
    return [
        _axis(x, period, most, finest) for x, period, finest in zip(samples.T, periods, quantum)
    ]


def onto_knots(points: Array, axes: list[Axis], periods: Periods) -> Array:
    """With each angle on the turn that its knots are on."""
    middle = np.array([axis.lower + axis.length / 2 for axis in axes])
    return points - periodic.whole_periods(points - middle, periods)


def _axis(values: Array, period: float | None, most: int, finest: float) -> Axis:
    """Knots for values: `most` cells, or fewer if they would be narrower than `finest`."""

    def n_cells(length: float) -> int:
        return int(np.clip(length / finest, min(FEWEST_CELLS, most), most)) if finest else most

    low, high = values.min(), values.max()
    if period:
        # An angle that keeps to part of the circle gets its knots there, as if it were open.
        turns = np.sort(values % period)
        gaps = np.diff(turns, append=turns[0] + period)
        if gaps.max() < OPEN_GAP * period:
            return Axis(0.0, period / n_cells(period), n_cells(period), period)
        low = turns[(gaps.argmax() + 1) % len(turns)]
        high = low + period - gaps.max()
    length = (high - low) * (1 + 2 * MARGIN)
    return Axis(low - MARGIN * (high - low), length / n_cells(length), n_cells(length), None)
