"""The fit of a linear force, which needs nothing but the correlations."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core import jackknife
from ...core.findings import Finding, caution
from ...core.linalg import symmetric_power, thin_root
from ...core.results import picked_names
from ...core.units import Array
from ...correlation.correlations import Correlations
from ...correlation.timescales import lag_indices, relaxation_times
from ...data.dataset import Dataset
from ...diagnostics import usability
from ...diagnostics.confinement import confined_directions, free_mask, inverse_gram
from ...diagnostics.reversibility import circulating
from ...potentials.forms import Quadratic
from ...potentials.harmonic import HarmonicPotential
from ..modes.model_curves import Lags
from ..modes.objective import Target
from ..modes.scales import Scales, Setup, choose_max_lag
from ..modes.widening import search_lag_ranges
from .fitted import Choices, KernelFit

PLAUSIBLY_CONFINED = 2.6
"""A weak spring on a free CV does less harm than none on a bound one, so the bar is low here."""
SURELY_CONFINED = 6.0
"""To contradict the user takes more: no random walk reaches this."""
WIDER = 4.0
"""From one range of lags to the next."""


def fit_harmonic(dataset: Dataset, choices: Choices) -> KernelFit:
    """Search for the modes that give the mean squared displacements in the data's own spring."""
    c, kt, d = dataset.c, dataset.kt, dataset.c.n_cvs
    directions, notes = _confined(c, choices.quadratic)
    gram = directions @ c.matrix_stack[:, 0, :d, :d] @ directions.T
    roots = np.linalg.inv(np.linalg.cholesky(gram)) @ directions
    ranges = [choices.max_lag] if choices.max_lag else _lag_ranges(c, directions)
    circulation = circulating(c, dataset.source)
    # In data that is not one ensemble, what is slow is no memory.
    setups = (
        _setup(Scales(c, choices.gram(dataset), max_lag), c, roots, circulation)
        for max_lag in itertools.islice(ranges, 1 if dataset.doubts else None)
    )
    found = search_lag_ranges(setups, choices.n_modes)
    drawn = (
        stack[0] + jackknife.balanced(jackknife.deviations(stack, c.block_weights))
        for stack in (c.mean_stack, roots)
    )
    others = [HarmonicPotential(mean, kt * root.T @ root) for mean, root in zip(*drawn)]
    own = HarmonicPotential(c.mean, kt * inverse_gram(c.aa[0], directions))
    return KernelFit.of_one_place(dataset, found, own, others, notes=notes)


def _confined(c: Correlations, given: Quadratic | None) -> tuple[Array, list[Finding]]:
    """The directions that get a spring, and a finding if the user's lacks one that is needed."""
    if given is None:
        usability.check_no_winding(c)
        return confined_directions(c, threshold=PLAUSIBLY_CONFINED), []
    directions, held = thin_root(given.spring).T, np.diag(given.spring) > 0
    usability.check_no_winding(c, ~held)
    missed = ~held & ~free_mask(confined_directions(c, threshold=SURELY_CONFINED))
    text = (
        "The potential leaves {cvs:names} free, but in the data it is confined, so the friction "
        'will come out too large. Use {@potential="harmonic"}.'
    )
    notes = [caution("confined-cv", text, cvs=picked_names(c, missed))] if missed.any() else []
    return np.eye(c.n_cvs)[held] if len(directions) == held.sum() else directions, notes


def _lag_ranges(c: Correlations, directions: Array) -> Iterator[float]:
    """The longest lag that the MSD's bend calls for, then longer ones while the run allows."""
    relaxed = 2 * relaxation_times(c)[~free_mask(directions)].max(initial=0)
    yield (max_lag := choose_max_lag(c, c.msd_stack, relaxed))
    while (wider := choose_max_lag(c, c.msd_stack, WIDER * max_lag)) > max_lag:
        yield (max_lag := wider)


def _setup(
    scales: Scales,
    c: Correlations,
    stiffness_root: Array,
    circulation: Correlations | None,
) -> Setup:
    """Fit the MSD itself. `stiffness_root` is a stack of R, with RᵀR = spring / kT."""
    d, picks = c.n_cvs, scales.picks
    msd = scales.whitened(c.msd_stack[:, picks])
    roots = stiffness_root @ scales.unwhiten
    start = replace(scales.blank, stiffness_root=roots[0])
    velocity_lags, signed = np.zeros(0), np.zeros((len(msd), 0, d, d))
    if circulation is not None:
        shown = lag_indices(circulation, scales.max_lag, per_octave=4, first=12)
        velocity_lags = circulation.lags[shown] / c.dt
        signed = scales.whitened(circulation.matrix_stack[: len(msd), shown, d:, d:] * c.dt**2)
        start = replace(start, rotation=np.zeros((d, d)))
    target = Target(
        effort=scales.effort,
        lags=Lags(c.lags[picks] / c.dt, velocity_lags),
        msd=msd,
        times=c.lags[picks],
        scale=symmetric_power(msd[0], -0.5),
        circulation=signed,
        measured=scales.measured | {"stiffness_root": roots},
        block_weights=c.block_weights,
        slack=scales.slack(c.lags[picks]),
    )
    return Setup(scales, target, start)
