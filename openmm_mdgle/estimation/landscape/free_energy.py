"""`free_energy`: U(A) = −kT ln p(A), as a table, or for many CVs as a mixture of Gaussians."""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from ...core import periodic
from ...core.conditions import run_temperature
from ...core.units import BOLTZMANN, Array, Quantity
from ...data.blur import Blur
from ...data.rounding import dithered
from ...data.source import Source, correlate
from ...data.stretches import Data, thinned_values, to_stretches
from ...data.windows import Window, is_biased, to_windows
from ...diagnostics import usability
from ...diagnostics.blur import find_blur
from ...diagnostics.equilibrium import warn_of_doubts
from ...diagnostics.windows import biased_cvs, checked, samples_of, unbiased_landscape
from ...potentials.free_energy import FreeEnergy
from ...potentials.mixture import MixturePotential, check_landscape_size
from ...potentials.splines import contract
from ...potentials.tabulated import MAX_DIMENSIONS, TabulatedPotential, check_dimensions
from .density import CELLS, Density, axis_for
from .mixture_fit import MixtureFitter, MixtureLandscape
from .tabulation import REACH, Landscape, onto_axis, tabulate

MOST_SAMPLES = 2 * 10**6
"""Longer runs are thinned to about this many frames."""
NEGLIGIBLE = 1e-3
"""In standard deviations: a blur that widens the wells by less than any run could tell."""


def free_energy(data: Data, *, temperature: Quantity = None) -> FreeEnergy | MixturePotential:
    """The free-energy landscape U = −kT ln p of the CVs, with its minimum at zero.

    It is periodic where the CVs are, and keeps rising where there are no samples. Whole numbers
    are taken as a continuous CV that was rounded. A known bias is undone.

    Args:
        data: A path, a `Series` or a list of either: plain runs, biased ones, or both.
        temperature: Of the runs, in K. It may be left out where the data records it.

    Returns:
        A `FreeEnergy`, or for four to eight CVs a `MixturePotential`. Both have `.energy(points)`
        and `.error(points)`, in kJ/mol.

    Examples:
        >>> run = mdgle.simulate(mdgle.double_well(), 20_000, 0.01, n_walkers=32, seed=0)
        >>> barrier = mdgle.free_energy(run).energy(0.0)
        >>> print(f"{barrier / 2.494:.0f} kT")
        3 kT
    """
    source = Source(to_stretches(data))
    check_landscape_size(source.described.n_cvs)
    kt = BOLTZMANN * run_temperature(source.described, temperature)
    if is_biased(source.stretches):
        return _of_windows(to_windows(source.stretches), kt)
    c = source.correlations()
    usability.check_undriven(c)
    if c.n_frames < usability.MIN_FRAMES:
        raise ValueError(f"There are too few frames for a landscape: {c.n_frames}. Run for longer.")
    usability.check_varied(c)
    if len(c.lags) > 2:  # Independent snapshots have no lags.
        warn_of_doubts(source, c, all_confined=True, kinetic=False)
    return estimate_landscape(source, kt, find_blur(c, source.subsample)[0]).with_errors()


def _of_windows(windows: list[Window], kt: float) -> FreeEnergy:
    check_dimensions(windows[0].cvs.n_cvs, "A landscape from biased runs")
    samples, biases = samples_of(windows), [window.energy for window in windows]
    usability.check_varied(correlate([s for w in windows for s in w.stretches], n_lags=1))
    with threadpool_limits(1):
        checked(windows, samples, kt)
        found = unbiased_landscape(samples, biases, windows[0].cvs.periods, biased_cvs(windows), kt)
    return found.landscape.with_errors()


def estimate_landscape(source: Source, kt: float, blur: Blur) -> Landscape | MixtureLandscape:
    """`free_energy` of data that has been checked, as it would be without the blur."""
    samples, periods = thinned_values(source.stretches, MOST_SAMPLES), source.described.periods

    def landscape_of(samples: Array) -> Landscape | MixtureLandscape:
        if len(periods) <= MAX_DIMENSIONS:
            return _table_of(samples, periods, kt, blur.quantum)
        msd = source.correlations().msd
        with threadpool_limits(1):
            return MixtureFitter(samples, periods, msd[1] if len(msd) > 1 else None, kt).landscape()

    if not blur:
        return landscape_of(samples)
    seen = landscape_of(samples := dithered(samples, blur.quantum))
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
    return landscape_of(samples - move.clip(-reach, reach))


def _table_of(samples: Array, periods: periodic.Periods, kt: float, quantum: Array) -> Landscape:
    axes = [
        axis_for(column, period, CELLS[len(periods)], finest)
        for column, period, finest in zip(samples.T, periods, quantum)
    ]
    columns = zip(axes, samples.T, periods)
    coefficients, noise = Density(axes).cross_validated(
        np.stack([onto_axis(*c) for c in columns], axis=1)
    )
    grids, energies, bases = tabulate(axes, coefficients, samples, periods)
    potential = TabulatedPotential(grids, kt * (energies - np.nanmin(energies)), periods=periods)
    # Where no sample holds it, the spline's noise has no bound, and the table's own rise decides.
    held = np.exp(-np.maximum(potential.energies / kt - REACH / 2, 0) / 2)
    deviations = [np.clip(-contract(shift, bases) * held, -1, 1) for shift in noise]
    return Landscape(potential, kt * np.array(deviations))
