"""Plots of windows and of pulls."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..diagnostics.overlap import NO_OVERLAP, POOR_OVERLAP
from ..kinetics.rates import Rate, main_shares
from ..models.gle_model import GLEModel
from ..models.pull_profiles import PullProfile
from .drawing import (
    DATA,
    GUIDE,
    MEMORYLESS,
    MODEL,
    SHADE,
    add_legend,
    draw_band,
    label_axes,
    make_grid,
)


def plot_windows(model: GLEModel, rate: Rate | None = None, *, axes: Any = None) -> Any:
    """The windows of a fit to biased runs: their histograms, overlap and share of a rate's error.

    Args:
        model: A `GLEModel` that was fitted to biased runs.
        rate: A `Rate` of it. By default, the passage into its deepest well over its main barrier.
        axes: Three matplotlib axes, or an empty Figure. By default, a new figure.

    Returns:
        The three axes.

    Examples:
        >>> traps = [mdgle.Trap("x", center, 30) for center in np.linspace(-1.2, 1.2, 5)]
        >>> windows = [mdgle.simulate(model, 50_000, 0.01, drive=trap, seed=0) for trap in traps]
        >>> mdgle.plot_windows(mdgle.fit(windows, potential="pmf", refine=False)).shape
        (3,)
    """
    if model.fit_report is None or (sampling := model.fit_report.sampling) is None:
        raise ValueError("This model was not fitted to biased runs, so it has no windows.")
    (left, middle, right), label = make_grid(axes, 1, 3)[0], model.label(sampling.cv)
    x = sampling.means[:, sampling.cv]
    if period := model.periods[sampling.cv]:
        x = sampling.edges[0] + (x - sampling.edges[0]) % period
    order, centers = np.argsort(x), (sampling.edges[1:] + sampling.edges[:-1]) / 2
    for rank, k in enumerate(order):
        color = (MODEL, MEMORYLESS)[rank % 2]
        left.fill_between(centers, sampling.histograms[k], color=color, alpha=0.3, linewidth=0)
    left.set_ylim(bottom=0)
    label_axes(left, "each window's frames", label, "density")
    # Across each gap, the best overlap of the two windows on its left with the two on its right.
    shares = sampling.overlap[np.ix_(order, order)]
    across = [shares[max(k - 2, 0) : k, k : k + 2].max() for k in range(1, len(x))]
    gaps = (x[order][1:] + x[order][:-1]) / 2
    middle.plot(gaps, np.maximum(across, NO_OVERLAP), "o", color=DATA, markersize=4)
    middle.axhspan(NO_OVERLAP / 2, POOR_OVERLAP, color=MEMORYLESS, alpha=0.15, linewidth=0)
    middle.set(yscale="log", ylim=(NO_OVERLAP / 2, 1.2), xlim=left.get_xlim())
    label_axes(middle, "overlap (poor where shaded)", label, "share of frames in common")
    found = main_shares(model)[0] if rate is None else rate.shares
    if len(found):
        right.bar(x, 100 * found, np.ptp(sampling.edges) / max(2 * len(x), 20), color=MODEL)
    right.set_xlim(left.get_xlim())
    label_axes(right, "where the rate's error comes from", label, "% of the variance")
    return np.array([left, middle, right])


def plot_pulls(profile: PullProfile, *, axes: Any = None) -> Any:
    """The free energy (PMF) and the friction from pulls, with two standard errors.

    Args:
        profile: What `pull_profile` gave. Where it is not determined, the plots are shaded.
        axes: Two matplotlib axes, or an empty Figure. By default, a new figure.

    Returns:
        The two axes.

    Examples:
        >>> trap = mdgle.Trap("x", center={0: -1.0, 2: -1.0, 22: 1.0}, spring=1000)
        >>> pulls = mdgle.simulate(
        ...     model, 4400, 0.005, n_walkers=200, drive=trap, initial=[-1], seed=0
        ... )
        >>> mdgle.plot_pulls(mdgle.pull_profile(pulls)).shape
        (2,)
    """
    (left, right), x, errors = make_grid(axes, 1, 2)[0], profile.positions, profile.errors
    friction, unknown = profile.friction_coefficient, x[~profile.determined]
    left.plot(x, profile.mean_work, ":", color=DATA, label="mean work")
    draw_band(left, x, profile.free_energy, errors.free_energy, MODEL, "free energy")
    draw_band(right, x, friction, errors.friction_coefficient, MODEL, "friction")
    right.axhline(0, color=GUIDE, linewidth=0.6)
    per_unit = f"friction (kJ/mol ps/{profile.units[0] or 'unit'}²)"
    for ax, unit in [(left, "kJ/mol"), (right, per_unit)]:
        if len(unknown):
            ax.axvspan(min(unknown), max(unknown), color=SHADE, zorder=0, label="not determined")
        label_axes(ax, "", profile.label(0), unit)
    add_legend(left)
    return np.array([left, right])
