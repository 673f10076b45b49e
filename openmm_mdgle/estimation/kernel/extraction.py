"""`extract`: every term of the equilibrium Mori equation, with its error."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import jackknife, limits
from ...correlation.correlations import Correlations
from ...correlation.timescales import WELL_SAMPLED
from ...data.source import DENSE_LAGS, Source
from ...data.stretches import Data, total_frames
from ...data.velocities import kinetic_correlations
from ...diagnostics import run_length, usability
from ...diagnostics.confinement import confined_directions, free_mask, inverse_gram
from ...diagnostics.regimes import check_form, stationary_regime
from ...diagnostics.resolution import MIN_LAGS, check_resolved
from ...diagnostics.stationarity import warn_of_drift
from ...diagnostics.thermostat import warn_of_thermostat
from ...feedback import warn
from ...linalg import diagonal, symmetric_part
from ...models.interpolation import interpolate
from ...models.mori import MoriGLE, MoriTerms
from ...potentials.base import Potential
from ...units import PS, Array, Quantity, to_positive
from ..landscape.free_energy import free_energy
from . import volterra

GROWTH = 8
"""By how much the window grows while the kernel has not decayed. Each try reads all frames."""
MOST_ELEMENTS = 2**17
"""The window grows to no more lags × d² than this, which take a few seconds to solve for."""
FRAMES_PER_LAG = 25
"""A run shorter than this many windows gives only noise at the window's end."""
CURVES = ("kernel_samples", "integral_samples", "position_samples")
LEVEL = 0.01
"""A running friction that changes by less than this share is level, however precise it is."""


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
        data: A path, a Series, a list of either, or Correlations. Frames must be close enough
            to resolve the velocities; where those were not recorded, differences stand in.
        max_lag: How far to solve for the kernel, in ps. By default 1,024 frames, and further
            while the kernel has not decayed and the run is long enough.
        form: "general", or "uncorrelated" for the paper's reduced form, with K diagonal, γ = 0
            and a full kernel matrix. `classify` says whether that applies.
        free: The CVs that diffuse freely, by name or index. By default they are found by a test.
        potential: "pmf" or a landscape, to get the kernel that goes with the force −M⁻¹∇U, as
            in a fit on that landscape. ∇U then takes the place of δA in the projection.
    """
    check_form(form)
    source = Source(data)
    if max_lag is not None:
        max_lag = to_positive(max_lag, "max_lag", PS)
    n_lags = DENSE_LAGS if max_lag is None else _lags_for(max_lag, source)
    c = _checked_correlations(source, n_lags)
    directions = confined_directions(c, free)
    landscape = None if potential is None else _landscape(potential, source, form)
    if landscape is None:
        usability.check_no_winding(c, None if free is None else free_mask(directions))
    else:
        form = "landscape"
    warn_of_drift(c, ~free_mask(directions))
    if form == "uncorrelated" and stationary_regime(c, directions).correlated:
        warn(
            "The uncorrelated form was asked for, but the CVs are correlated (see classify()). "
            'It drops couplings that are really there: use form="general".'
        )
    while True:
        projected = c
        if landscape is not None:
            projected = kinetic_correlations(source.stretches, c.n_dense, landscape)
        gle = _solve(c, projected, directions, _window(projected, n_lags, max_lag), form)
        if max_lag or gle.memory_time or not _can_extend(source, n_lags, c.n_cvs):
            break
        n_lags *= GROWTH
        c = _checked_correlations(source, n_lags)
    warn_of_thermostat(c, gle.total_friction, gle.gram_velocity)
    return gle


def _landscape(potential: str | Potential, source: Source, form: str) -> Potential:
    refusal = 'A landscape needs the frames themselves, and form="general".'
    stretches, cvs = source.frames(refusal), source.described
    if form != "general":
        raise ValueError(refusal)
    if potential == "pmf":
        # The kernel does not depend on the force's scale, so any temperature will do.
        return free_energy(stretches, temperature=cvs.temperature or 300.0)
    if not isinstance(potential, Potential) or potential.quadratic or potential.n_cvs != cvs.n_cvs:
        raise ValueError(
            'potential must be "pmf", or a landscape, such as a TabulatedPotential, of the same '
            " CVs."
        )
    return potential


def _lags_for(max_lag: float, source: Source) -> int:
    n_lags = max(int(np.ceil(max_lag / source.described.dt - 1e-6)) + 2, MIN_LAGS)
    limits.check_lags(n_lags, "max_lag")
    return n_lags


def _checked_correlations(source: Source, n_lags: int) -> Correlations:
    c = source.correlations(max(n_lags, usability.MIN_SEGMENT))
    usability.check_undriven(c)
    usability.check_usable(c)
    check_resolved(c)
    if c.has_velocities:
        return c
    stretches = source.frames("These correlations have no velocities. Give extract() the frames.")
    return kinetic_correlations(stretches, max(n_lags, usability.MIN_SEGMENT))


def _window(c: Correlations, n_lags: int, max_lag: float | None) -> int:
    """The number of lags to solve on."""
    known = int(np.isfinite(c.msd_stack[:, : c.n_dense, 0, 0]).all(axis=0).sum())
    if max_lag is None:
        well_sampled = np.count_nonzero(c.counts[: c.n_dense] >= WELL_SAMPLED * c.n_frames)
        n_lags = max(min(n_lags, int(well_sampled), c.n_frames // 10), MIN_LAGS)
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


def _terms(matrix: Array, d: int, dt: float, form: str) -> dict[str, Array]:
    """Stacks of the terms that come from the Volterra solve."""
    values, slopes = volterra.onto_whole_steps(volterra.solve(matrix, d, dt), dt, axis=1)
    friction, gram = values[:, 0, :, -d:], matrix[:, 0, -d:, -d:]
    kernel, integral = slopes[..., -d:], values[..., -d:] - friction[:, None]
    if form == "uncorrelated":
        rescale = (gram / diagonal(gram)[:, None, :])[:, None]
        friction, kernel, integral = 0 * friction, kernel @ rescale, integral @ rescale
    symmetric = symmetric_part(friction @ gram) @ np.linalg.inv(gram)
    return {
        "friction": friction,
        "symmetric_friction": symmetric,
        "antisymmetric_friction": friction - symmetric if d > 1 else np.zeros_like(friction),
        "kernel_samples": kernel,
        "integral_samples": integral,
        "position_samples": -slopes[..., :-d],
    }


def _static_terms(c: Correlations, directions: Array, form: str) -> dict[str, Array]:
    d, free = c.n_cvs, free_mask(directions)
    gram_position, gram_velocity = c.matrix_stack[:, 0, :d, :d], c.matrix_stack[:, 0, d:, d:]
    if form == "uncorrelated":
        ratio = np.where(free, 0.0, diagonal(gram_velocity) / diagonal(gram_position))
        stiffness = ratio[:, None, :] * np.eye(d)
    else:
        stiffness = gram_velocity @ inverse_gram(gram_position, directions)
        # A free CV feels the others' springs only through the mass; without that, show no noise.
        size = jackknife.significance(stiffness[0], c.error_of(stiffness)).max(axis=1)
        stiffness[:, free & (size < jackknife.threshold(d * d, len(c.block_weights)))] = 0
    return {
        "mean": c.mean_stack,
        "gram_position": np.where(np.outer(~free, ~free), gram_position, 0.0),
        "gram_velocity": gram_velocity,
        "stiffness": stiffness,
    }


def _solve(
    c: Correlations, projected: Correlations, directions: Array, n_lags: int, form: str
) -> MoriGLE:
    d, n_blocks = c.n_cvs, len(c.block_weights)
    matrix, rows = projected.matrix_stack[:, :n_lags], directions if projected is c else np.eye(d)
    if len(rows) < d:
        select = np.block([[rows, 0 * rows], [np.zeros((d, d)), np.eye(d)]])
        matrix = select @ matrix @ select.T
    stacks = _terms(matrix, d, c.dt, form)
    lags = c.lags[: n_lags - 1]

    # The rule is of second order, so doubling the step shows three times its error.
    bias = {}
    for name, coarse in _terms(matrix[:1, ::2], d, 2 * c.dt, form).items():
        if name in CURVES:
            n = coarse.shape[1]
            change = np.abs(coarse[0] - stacks[name][0, : 2 * n : 2])
            bias[name] = (
                interpolate(lags[::2][:n], change, lags.clip(0, lags[2 * n - 2]), cubic=False) / 3
            )
        else:
            bias[name] = np.abs(coarse[0] - stacks[name][0]) / 3
    stacks["position_samples"] = stacks["position_samples"] @ rows
    bias["position_samples"] = bias["position_samples"] @ np.abs(rows)

    running = stacks["friction"][:, None] + stacks["integral_samples"]
    plateau = _plateau(running, c)
    end = len(lags) - 1 if plateau is None else plateau
    stacks["total_friction"] = running[:, end]
    stacks |= _static_terms(c, directions, form)

    values: dict[str, Any] = {name: stack[0] for name, stack in stacks.items()}
    errors: dict[str, Any] = {
        name: np.hypot(c.error_of(stack), bias.get(name, 0.0)) for name, stack in stacks.items()
    }
    free = free_mask(directions)
    for terms in (values, errors):
        terms["gram_position"] = np.where(np.diag(free), np.inf, terms["gram_position"])
    memory_time = None if plateau is None else float(lags[plateau])
    coefficient = np.linalg.solve(stacks["gram_velocity"], stacks["total_friction"])
    verdict = run_length.on_extraction(
        c,
        free,
        memory_time,
        friction_error=run_length.relative_error(coefficient[0], c.error_of(coefficient)),
        step_error=run_length.relative_error(
            stacks["kernel_samples"][0, 0], bias["kernel_samples"][0]
        ),
    )
    return MoriGLE(
        **values,
        **c.labels,
        lags=lags,
        errors=MoriTerms(**errors, lags=lags),
        free=tuple(name for name, is_free in zip(c.names, free) if is_free),
        form=form,
        memory_time=memory_time,
        noise_threshold=jackknife.threshold(d * d, n_blocks),
        long_enough=verdict.long_enough,
        advice=verdict.text,
    )


def _plateau(running: Array, c: Correlations) -> int | None:
    """The lag from which γ + ∫Γ stays level, within its noise, for twice as long again."""
    n = running.shape[1]
    grid = np.unique(np.geomspace(2, n - 1, 8 * int(np.log2(n))).round().astype(int))
    scale = np.sqrt(diagonal(c.vv[0]))
    samples = running[:, grid] * scale / scale[:, None]
    threshold = jackknife.threshold(c.n_cvs**2 * 4, len(c.block_weights), jackknife.LENIENT)
    for i, lag in enumerate(grid[grid <= (n - 1) // 3]):
        change = samples[:, i : np.searchsorted(grid, 3 * lag) + 1] - samples[:, i, None]
        level = np.sqrt(np.abs(diagonal(samples[0, i])))
        slack = LEVEL * np.outer(level, level)
        if np.all(np.abs(change[0]) < np.maximum(threshold * c.error_of(change), slack)):
            # What is left of the decay there may match the noise; by twice that it is well below.
            return int(2 * lag)
    return None
