"""The terms of the equilibrium equation and their errors, from correlations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core import jackknife
from ...core.findings import Finding, caution, is_enough, note
from ...core.linalg import diagonal, symmetric_part
from ...core.units import Array
from ...correlation.correlations import Correlations
from ...diagnostics import run_length
from ...diagnostics.confinement import free_mask, inverse_gram
from ...models.interpolation import interpolate
from ...models.mori import MoriGLE, MoriTerms
from . import volterra

CURVES = ("kernel_samples", "integral_samples", "position_samples")


LEVEL = 0.01
"""A running friction that changes by less than this share is level, however precise it is."""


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


def solve_terms(
    c: Correlations,
    projected: Correlations,
    directions: Array,
    n_lags: int,
    form: str,
    judge: Callable[[run_length.Precision], Sequence[Finding]] = lambda _: (),
) -> MoriGLE:
    """The terms from `projected`: `c` itself, or with ∇U for δA.

    `judge` gives the findings on the run, from the precision of the total friction.
    """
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
    if c.origin == "table":
        errors = {name: np.nan * error for name, error in errors.items()}
    free = free_mask(directions)
    for terms in (values, errors):
        terms["gram_position"] = np.where(np.diag(free), np.inf, terms["gram_position"])
    memory_time = None if plateau is None else float(lags[plateau])
    coefficient = np.linalg.solve(stacks["gram_velocity"], stacks["total_friction"])
    error = run_length.relative_error(coefficient[0], c.error_of(coefficient))
    step_error = run_length.relative_error(
        stacks["kernel_samples"][0, 0], bias["kernel_samples"][0]
    )
    notes = [*judge(run_length.Precision("the total friction", error))]
    notes = [x for x in notes if plateau is not None or x.code != "long-enough"]
    notes += _on_kernel(plateau is not None, step_error)
    return MoriGLE(
        **values,
        **c.labels,
        lags=lags,
        errors=MoriTerms(**errors, lags=lags),
        free=tuple(name for name, is_free in zip(c.names, free) if is_free),
        form=form,
        memory_time=memory_time,
        noise_threshold=jackknife.threshold(d * d, n_blocks),
        long_enough=is_enough(notes),
        advice=" ".join(notes),
        notes=notes,
        inherited=c.inherited,
    )


def _on_kernel(is_level: bool, step_error: float) -> list[Finding]:
    """Whether the range of lags and the frame spacing suit the kernel."""
    found = []
    if not is_level:
        text = (
            "∫Γ has not levelled off within {@max_lag}, so the total friction is incomplete. Raise "
            "{@max_lag}, with a longer run if need be, or use {@fit()}."
        )
        found.append(caution("kernel-not-level", text))
    if step_error > run_length.FRICTION_BAR:
        text = (
            "The first lags of Γ are uncertain by {error:.0%}; if they matter, record more often."
        )
        found.append(note("rough-first-lags", text, error=step_error))
    return found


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
