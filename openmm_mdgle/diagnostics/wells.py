"""The wells of a CV, and how often a run moves between them."""

from __future__ import annotations

import numpy as np
import scipy

from ..core import periodic
from ..core.units import Array
from ..data.dataset import Dataset
from ..data.rounding import dithered
from ..data.subsample import Subsample

HIGHEST_WELL, LOWEST_BARRIER = 4.0, 1.0
"""In kT. A higher well holds under 2% of the frames, and a lower barrier holds nothing back."""
BINS = 60
CLEAR_WELL = 2.0
"""In kT. A barrier this high between two sampled wells is no accident of a short run."""
Interval = tuple[float | None, float | None]


def emptiest_angle(values: Array, period: float) -> float:
    """Where to open the circle, so that no well is cut in two."""
    counts = np.bincount((values % period / period * 24).astype(int) % 24, minlength=24)
    smooth = scipy.ndimage.gaussian_filter1d(counts.astype(float), 1.5, mode="wrap")
    cut = (smooth.argmin() + 0.5) / 24 * period
    return cut - period * np.round((cut + period / 2 - np.median(values)) / period)


def opened(values: Array, period: float | None) -> Array:
    """One CV's values, with an angle brought onto the turn that starts where it is emptiest."""
    if not period:
        return values
    cut = emptiest_angle(values, period)
    return cut + (values - cut) % period


def prominences(height: Array) -> Array:
    """How far a curve falls from each peak on the way to a higher one, or to an end; else zero.

    `scipy.signal` has this, but takes most of a second to import.
    """

    def fall(ahead: Array, higher: Array) -> float:
        return ahead[0] - ahead[: np.append(higher[1:], True).argmax() + 1].min()

    sides = ((height[k::-1], height[k:]) for k in range(len(height)))
    return np.array([min(fall(a, a >= a[0]), fall(b, b > b[0])) for a, b in sides])


def main_wells(
    subsample: Subsample, i: int, quantum: float, barrier: float
) -> tuple[float, float] | None:
    """Where the two main wells of CV i lie, if a barrier of so many kT parts them."""
    values = opened(dithered(subsample.flat.values[:, i], quantum), subsample.periods[i])
    low, high = np.quantile(values, [1e-4, 1 - 1e-4])
    counts, edges = np.histogram(values, BINS, (low, high))
    density = scipy.ndimage.gaussian_filter1d(counts.astype(float), 1.0)
    # The ends are closed off, since a well may lie at the very end, as a count's does at zero.
    height = np.log(np.pad(density, 1) + 1e-4 * density.max())
    peaks = np.flatnonzero(
        (height >= height.max() - HIGHEST_WELL) & (prominences(height) >= barrier)
    )
    if len(peaks) < 2:
        return None
    first, second = np.sort(peaks[np.argsort(height[peaks])[-2:]])
    return (edges[first - 1] + edges[first]) / 2, (edges[second - 1] + edges[second]) / 2


def cores(wells: tuple[float, float], period: float | None) -> tuple[Interval, Interval]:
    """The intervals that count as being in each of two wells."""
    low, high = wells
    margin = (high - low) / 8
    if not period:
        return (None, low + margin), (high - margin, None)
    beyond = 2 * margin if high - low + 4 * margin < period else 0.0
    return (low - beyond, low + margin), (high - margin, high + beyond)


def crossings(subsample: Subsample, i: int, quantum: float, barrier: float) -> int | None:
    """How often the samples of CV i pass between its two main wells; None if it has one well."""
    if (wells := main_wells(subsample, i, quantum, barrier)) is None:
        return None
    period, count = subsample.periods[i], 0
    for sample in subsample.samples:
        near = [
            np.abs(periodic.shortest(sample.values[..., [i]] - well, [period])[..., 0])
            < max((wells[1] - wells[0]) / 8, quantum / 2)
            for well in wells
        ]
        side = np.select(near, [-1, 1])
        run, _ = np.nonzero(side)
        count += int(np.count_nonzero((np.diff(side[side != 0]) != 0) & (np.diff(run) == 0)))
    return count


def has_several_wells(dataset: Dataset) -> Array:
    """For each CV. False where there are no frames to tell by."""
    if (subsample := dataset.source.subsample) is None:
        return np.zeros(dataset.c.n_cvs, bool)
    quanta = enumerate(dataset.blur.quantum)
    return np.array([main_wells(subsample, i, q, CLEAR_WELL) is not None for i, q in quanta])
