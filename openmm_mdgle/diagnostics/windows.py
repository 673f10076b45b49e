"""The landscape of biased windows, and the checks that they must pass first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..biases.base import BiasTable
from ..core import jackknife, periodic
from ..core.findings import warn
from ..core.periodic import Periods
from ..core.units import Array
from ..data.source import Source
from ..data.stretches import thinned_values, total_frames
from ..data.windows import Window
from ..estimation.landscape.biased_density import BLOCKS, BiasedDensity
from ..estimation.landscape.density import CELLS, axis_for
from ..estimation.landscape.tabulation import Landscape, onto_axis, tabulate
from ..models.sampling import Coverage, Sampling
from ..potentials.splines import contract
from ..potentials.tabulated import TabulatedPotential
from .overlap import Overlap, find_overlap, on_overlap, on_plain_runs, on_springs, window_mean
from .runs import on_relaxation
from .stationarity import CLEAR_TREND
from .tempering import on_tempering

MOST_FRAMES = 600_000
"""Of all windows together. Successive frames are alike, so more would add nothing."""

FEWEST_FRAMES = 4 * BLOCKS

NEW_GROUND = 0.15
"""A bias still grows if this share of the last quarter's frames lies where no earlier one did."""


class Unbiased(NamedTuple):
    """A landscape, with what `Sampling` needs to know of its errors."""

    landscape: Landscape
    loadings: Array
    """As in `Sampling`."""
    widening: float


def samples_of(windows: Sequence[Window]) -> list[Array]:
    """(frames, d) values of each window, in the order of time."""
    sizes = [total_frames(window.stretches) for window in windows]
    if min(sizes) < FEWEST_FRAMES:
        raise ValueError(
            f"The window with {windows[int(np.argmin(sizes))].label} has too few frames: "
            f"{min(sizes)}. Run it for longer, or leave it out."
        )
    # A long plain run must not thin the short windows on the barrier.
    most = max(MOST_FRAMES // len(windows), 4000)
    return [thinned_values(window.stretches, most) for window in windows]


def checked(
    windows: Sequence[Window], samples: Sequence[Array], kt: float
) -> tuple[Overlap, list[str]]:
    """Refuse windows that give no landscape, and warn of each doubt."""
    overlap, cvs = find_overlap(windows, samples), windows[0].cvs
    doubts = [*cvs.doubts, *on_springs(windows, samples, overlap, kt)]
    doubts += on_plain_runs(windows, samples, overlap, kt) + on_overlap(windows, samples, overlap)
    for window, own in zip(windows, samples):
        doubts += on_tempering(window.hills, kt) + _on_growth(window, own)
    doubts += _on_settling(windows, samples)
    for doubt in (doubts := list(dict.fromkeys(doubts))):
        warn(doubt)
    return overlap, doubts


def _on_growth(window: Window, samples: Array) -> list[str]:
    tables = [t for t in window.terms if isinstance(t, BiasTable) and t.grows]
    if not tables:
        return []
    signs = [table.unsettled for table in tables if table.unsettled]
    columns, late = samples[:, window.biased], 3 * len(samples) // 4
    earlier = Coverage.of(columns[:late], [window.cvs.periods[i] for i in window.biased])
    share = np.mean(earlier.frames_at(columns[late:]) == 0)
    one_run = sum(stretch.n_replicas for stretch in window.stretches) == 1
    if one_run and len(columns) > 10 * earlier.counts.size and share > NEW_GROUND:
        signs.append(f"{share:.0%} of its last frames are on new ground")
    if not signs:
        return []
    return [
        f"The bias still grows: {'; '.join(signs)}. The frames are then in equilibrium with no one "
        "bias, and the landscape and friction may be off by more than their errors. Run "
        "well-tempered metadynamics for longer, or carry on with the bias held fixed."
    ]


def _on_settling(windows: Sequence[Window], samples: Sequence[Array]) -> list[str]:
    """Replicas that relax or disagree, and single windows that drift."""
    unsettled = []
    for window, own in zip(windows, samples):
        if window.terms and not window.is_umbrella:
            continue
        if sum(stretch.n_replicas for stretch in window.stretches) > 1:
            source = Source(window.stretches)
            c, subsample = source.correlations(8), source.subsample
            held = np.isin(range(c.n_cvs), window.biased or range(c.n_cvs))
            if subsample is not None and on_relaxation(c, subsample, held):
                unsettled.append(window.label)
        elif any(_drifts(own[:, i], window.cvs.periods[i]) for i in window.biased):
            unsettled.append(window.label)
    if not unsettled:
        return []
    more = f" and {len(unsettled) - 3} more" if len(unsettled) > 3 else ""
    return [
        f"The windows with {'; '.join(unsettled[:3])}{more} are still relaxing, so they are not in "
        "equilibrium. Discard their starts with select(begin=), or run them for longer."
    ]


def _drifts(values: Array, period: float | None) -> bool:
    offsets = periodic.shortest(values[:, None] - values[-1], [period])[:, 0]
    means = np.array([block.mean() for block in np.array_split(offsets, 32)])
    ramp = np.linspace(-0.5, 0.5, len(means))
    trend = abs(ramp @ means) / (ramp @ ramp)
    scatter = np.sqrt(np.mean(np.diff(means) ** 2) / (2 * ramp @ ramp))
    return bool(trend > CLEAR_TREND * scatter and trend > 2 * offsets.std())


def unbiased_landscape(
    samples: Sequence[Array],
    biases: Sequence[Callable[[Array], Array]],
    periods: Periods,
    biased: Sequence[int],
    kt: float,
) -> Unbiased:
    """From each window's samples, and its bias in kJ/mol as a function of (..., d) points."""
    pooled = np.concatenate(samples)
    axes = [axis_for(x, period, CELLS[len(periods)], 0.0) for x, period in zip(pooled.T, periods)]
    placed = [np.stack([onto_axis(*c) for c in zip(axes, x.T, periods)], axis=1) for x in samples]
    reduced = [lambda points, bias=bias: bias(points) / kt for bias in biases]
    solved = BiasedDensity(axes, placed, reduced).solve(biased)
    grids, energies, bases = tabulate(axes, solved.coefficients, pooled, periods)
    potential = TabulatedPotential(grids, kt * (energies - np.nanmin(energies)), periods=periods)
    deviations = -kt * np.array([contract(shift, bases) for shift in solved.deviations])
    deviations = _within_reach(deviations, grids, pooled, periods)
    weights = scipy.special.softmax(-potential.energies / kt)
    deviations -= np.tensordot(deviations, weights, len(axes)).reshape(-1, *[1] * len(axes))
    signs = jackknife.balanced(np.eye(jackknife.N_PLAUSIBLE)) / jackknife.N_PLAUSIBLE
    return Unbiased(Landscape(potential, deviations), solved.loadings @ signs.T, solved.widening)


def _within_reach(deviations: Array, grids: list[Array], samples: Array, periods: Periods) -> Array:
    """Away from the samples the spline's noise has no bound. There it is that of the nearest."""
    homes = [
        np.round((x - g[0]) / (g[1] - g[0])).astype(int) % len(g) for x, g in zip(samples.T, grids)
    ]
    unsampled = np.ones(deviations.shape[1:], bool)
    unsampled[tuple(homes)] = False
    padded, middle = periodic.padded_table(unsampled, periods)
    distance, nearest = scipy.ndimage.distance_transform_edt(padded, return_indices=True)
    held = []
    for shift in deviations:
        table = periodic.padded_table(shift, periods)[0][tuple(nearest)]
        held.append(
            np.where(distance > 0, scipy.ndimage.gaussian_filter(table, 1.0), table)[middle]
        )
    return np.array(held)


def biased_cvs(windows: Sequence[Window]) -> list[int]:
    """The CVs that some bias acts on."""
    return sorted({i for window in windows for i in window.biased})


def sampling_of(
    windows: Sequence[Window], samples: Sequence[Array], overlap: Overlap, loadings: Array
) -> Sampling:
    """What a model keeps of its windows."""
    cvs, i = windows[0].cvs, biased_cvs(windows)[0]
    edges = np.histogram_bin_edges(np.concatenate(samples)[:, i], 200)
    return Sampling(
        labels=tuple(window.label for window in windows),
        durations=np.array([total_frames(w.stretches) * w.stretches[0].dt for w in windows]),
        means=np.array([window_mean(x, cvs.periods) for x in samples]),
        overlap=overlap.shares,
        cv=i,
        edges=edges,
        histograms=np.array([np.histogram(x[:, i], edges, density=True)[0] for x in samples]),
        loadings=loadings,
    )
