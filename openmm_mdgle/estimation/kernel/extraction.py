"""`extract`: every term of the equilibrium Mori equation, with its error."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ... import limits
from ...core.findings import Finding, caution, doubt, warn
from ...core.units import PS, Quantity, to_positive
from ...correlation.correlations import Correlations
from ...correlation.tables import with_derivatives
from ...correlation.timescales import lags_to_reach, well_sampled_lags
from ...data.blur import Blur
from ...data.dataset import Dataset
from ...data.source import DENSE_LAGS, Source
from ...data.stretches import Data, total_frames
from ...data.velocities import kinetic_correlations
from ...data.windows import Window
from ...diagnostics import usability
from ...diagnostics.blur import find_blur
from ...diagnostics.confinement import confined_directions, free_mask
from ...diagnostics.equilibrium import find_doubts
from ...diagnostics.regimes import check_form, stationary_regime
from ...diagnostics.resolution import MIN_LAGS, check_resolved
from ...diagnostics.run_length import Precision, find_mixing, on_length
from ...diagnostics.thermostat import on_thermostat
from ...models.mori import MoriGLE
from ...potentials.base import Potential
from ...potentials.mixture import check_landscape_size
from ..landscape.free_energy import estimate_landscape
from .terms import solve_terms

GROWTH = 8
"""By how much the lags grow while the kernel has not decayed. Each try reads all frames."""
MOST_ELEMENTS = 2**17
"""It grows to no more lags × d² than this, which take a few seconds to solve for."""
FRAMES_PER_LAG = 25
"""A run shorter than this many of the longest lag gives only noise there."""


def extract(
    data: Data,
    *,
    max_lag: Quantity = None,
    form: str = "general",
    free: Any = None,
    potential: str | Potential | None = None,
) -> MoriGLE:
    """Estimate Ä = −K δA − γ Ȧ − ∫Γ(t − s) Ȧ(s) ds + F from an equilibrium run, with no fit.

    Args:
        data: A path, a Series, a list of either, or Correlations. Frames must be close enough to
            resolve the velocities; where those were not recorded, differences stand in.
        max_lag: How far to solve for the kernel, in ps. By default 1,024 frames, and further while
            the kernel has not decayed and the run is long enough.
        form: "general", or "uncorrelated" for the paper's reduced form, with K diagonal, γ = 0 and
            a full kernel matrix. `classify` says whether that applies.
        free: The CVs that diffuse freely, by name or index. By default they are found by a test.
        potential: "pmf" or a landscape, to get the kernel that goes with the force −M⁻¹∇U, as in a
            fit on that landscape. ∇U then takes the place of δA in the projection.

    Returns:
        A `MoriGLE`, with `.kernel(t)`, `.total_friction` and `.errors`.

    Examples:
        >>> gle = mdgle.extract(run, potential="pmf")
        >>> print(f"Γ(0.2 ps) = {gle.kernel(0.2)[0, 0]:.0f} per ps²")
        Γ(0.2 ps) = 15 per ps²
    """
    check_form(form)
    source = Source(data)
    if max_lag is not None:
        max_lag = to_positive(max_lag, "max_lag", PS)
    n_lags = DENSE_LAGS if max_lag is None else lags_for(max_lag, source)
    blur, blurred = _blur(source, n_lags)
    c = _checked_correlations(source, n_lags, blurred)
    directions = confined_directions(c, free)
    landscape = None if potential is None else _landscape(potential, source, form, blur)
    if landscape is None:
        usability.check_no_winding(c, None if free is None else free_mask(directions))
    else:
        form = "landscape"
    doubts = warn(*find_doubts(source, c, all_confined=landscape is not None), *blurred)
    unbounded = free_mask(directions) & (landscape is None)
    mixing = find_mixing(c, unbounded, source.subsample, blur.quantum)
    notes: list[Finding] = []
    if form == "uncorrelated" and stationary_regime(c, directions).correlated:
        text = (
            "The uncorrelated form was asked for, but the CVs are correlated (see classify()). "
            'It drops couplings that are really there: use form="general".'
        )
        notes += warn(caution("correlated-cvs", text))

    def judge(precision: Precision) -> list[Finding]:
        return [*doubts, on_length(c, mixing, [precision], doubts)]

    while True:
        projected = c
        if landscape is not None:
            projected = kinetic_correlations(source.stretches, c.n_dense, landscape)
        gle = solve_terms(
            c, projected, directions, _lags_to_solve(projected, n_lags, max_lag), form, judge
        )
        if max_lag or gle.memory_time or not _can_extend(source, n_lags, c.n_cvs):
            break
        n_lags *= GROWTH
        c = _checked_correlations(source, n_lags, blurred)
    notes += warn(*on_thermostat(c, gle.total_friction, gle.gram_velocity))
    return dataclasses.replace(gle, notes=(*gle.notes, *notes))


def _landscape(potential: str | Potential, source: Source, form: str, blur: Blur) -> Potential:
    refusal = 'A landscape needs the frames themselves, and form="general".'
    source.frames(refusal)
    cvs = source.described
    if form != "general":
        raise ValueError(refusal)
    if potential == "pmf":
        check_landscape_size(cvs.n_cvs)
        # The kernel does not depend on the force's scale, so any temperature will do.
        windows, kelvin = [Window(source.stretches, (), cvs)], cvs.temperature or 300.0
        as_it_is = Dataset(source=source, windows=windows, temperature=kelvin, blur=blur)
        return estimate_landscape(as_it_is).potential
    if not isinstance(potential, Potential) or potential.quadratic or potential.n_cvs != cvs.n_cvs:
        raise ValueError(
            'potential must be "pmf", or a landscape, such as a TabulatedPotential, of the same '
            "CVs."
        )
    return potential


def lags_for(max_lag: float, source: Source) -> int:
    """The number of dense lags that a kernel up to `max_lag` takes."""
    n_lags = max(lags_to_reach(max_lag, source.described.dt), MIN_LAGS)
    limits.check_lags(n_lags, "max_lag")
    return n_lags


def _blur(source: Source, n_lags: int) -> tuple[Blur, list[Finding]]:
    """How the values were measured, and a doubt if that distorts the kernel."""
    c = source.correlations(max(n_lags, usability.MIN_SEGMENT))
    usability.check_undriven(c)
    usability.check_values(c)
    blur, _ = find_blur(c, source.subsample)
    causes = "; ".join(blur.describe(c, blur.harms_kernel(c)))
    text = (
        "{causes}. That adds a constant to the mean squared displacement, which distorts the "
        "kernel and its integral. Use {@fit()}, which allows for it."
    )
    return blur, [doubt("blurred", text, causes=causes)] if causes else []


def _checked_correlations(source: Source, n_lags: int, blurred: list[Finding]) -> Correlations:
    c = source.correlations(max(n_lags, usability.MIN_SEGMENT))
    try:
        usability.check_velocities(c)
        check_resolved(c)
    except ValueError as refusal:
        raise ValueError(" ".join(map(str, [*find_doubts(source, c), *blurred, refusal]))) from None
    if c.has_velocities:
        return c
    if c.origin != "frames":
        return dataclasses.replace(c, matrix_stack=with_derivatives(c.lags, c.matrix_stack))
    stretches = source.frames("These correlations have no velocities. Give extract() the frames.")
    return kinetic_correlations(stretches, max(n_lags, usability.MIN_SEGMENT))


def _lags_to_solve(c: Correlations, n_lags: int, max_lag: float | None) -> int:
    """The number of lags to solve on."""
    known = int(np.isfinite(c.msd_stack[:, : c.n_dense, 0, 0]).all(axis=0).sum())
    if max_lag is None:
        n_lags = max(min(n_lags, well_sampled_lags(c), c.n_frames // 10), MIN_LAGS)
    elif n_lags - 2 <= known:
        n_lags = max(min(n_lags, known), MIN_LAGS)
    if n_lags > known:
        remedy = "give the frames or a Correlator with a larger n_lags"
        raise ValueError(
            f"max_lag needs {n_lags} lags, but the data has only {known}, up to "
            f"{(known - 1) * c.dt:g} ps. Lower max_lag, or "
            + (remedy if len(c.lags) > c.n_dense == known else "run for longer")
            + "."
        )
    return n_lags


def _can_extend(source: Source, n_lags: int, d: int) -> bool:
    if not source.stretches:
        return n_lags < source.most_dense_lags
    affordable = GROWTH * n_lags * d**2 <= MOST_ELEMENTS
    sampled = total_frames(source.stretches) > FRAMES_PER_LAG * GROWTH * n_lags
    return affordable and sampled and source.most_dense_lags > 2 * n_lags
