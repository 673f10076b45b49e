"""Correcting the identity in each place by what it misses on the model's own walkers."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...assessment.walkers import N_WALKERS, Walkers
from ...core.linalg import diagonal
from ...core.workers import Workers
from ...integrators.step_size import rough_step, safe_step
from ..kernel.fitted import KernelFit
from ..kernel.places import PlaceSums
from .budgets import (
    BEFORE_A_SEARCH,
    CORRECTION_LENGTH,
    CORRECTION_PARTS,
    CORRECTION_ROUNDS,
    CORRECTION_STEPS,
    CORRECTION_VALUES,
    SETTLED,
)


def corrected(fit: KernelFit, seed: int, workers: Workers, rounds: int | None = None) -> KernelFit:
    """A fit by place, solved again with the identity's own error taken off.

    It takes so many `rounds`, or by default a few, until the friction has settled.
    """
    assert fit.local is not None
    local, walkers, points = (
        fit.local,
        Walkers(fit.dataset, fit.model, seed),
        fit.dataset.points(500),
    )
    for key in range(1, (rounds or CORRECTION_ROUNDS) + 1):
        sums, before = PlaceSums(local.places, local.lags, 1), fit.model
        length = _add_walkers(sums, fit, walkers, key, workers)
        equations = fit.equations.allowing_for(local.targets_of(sums), fit.vector)
        vector, widening = equations.solve(fit.vector), np.sqrt(1 + 1 / length)
        fit = dataclasses.replace(fit, equations=equations, vector=vector, widening=widening)
        old, new = (diagonal(m.friction_coefficient_at(points)) for m in (before, fit.model))
        if rounds is None and np.sqrt(np.mean(np.log(new / old) ** 2)) < SETTLED:
            break
    return fit


def _add_walkers(
    sums: PlaceSums, fit: KernelFit, walkers: Walkers, key: int, workers: Workers
) -> float:
    """Each window's count as much as its frames do. Return their length over the data's."""
    dataset, c = fit.dataset, fit.dataset.c
    n_parts = -(-CORRECTION_PARTS // len(dataset.windows))
    values, step_of = CORRECTION_VALUES * 1.0, safe_step
    if dataset.has_passages:
        values, step_of = values * BEFORE_A_SEARCH, rough_step

    def part(job: tuple[int, ...]) -> tuple[PlaceSums, int]:
        (k, number), own = job, PlaceSums(sums.places, sums.lags, 1)
        step = step_of(biased := walkers.under_bias(fit.model, k))
        affordable = min(values / c.n_cvs, CORRECTION_STEPS / np.ceil(c.dt / step))
        share = dataset.shares[k] / n_parts
        total = share * min(CORRECTION_LENGTH * c.n_frames, affordable)
        shape = N_WALKERS, max(round(total / N_WALKERS), 2 * int(sums.lags[-1]))
        y = walkers.sharp(biased, k, key * n_parts + number, shape, interval=c.dt, step=step)[0]
        own.add(y, dataset.force(fit.potential, k, y), np.zeros(shape, int), share / shape[1])
        return own, y[..., 0].size

    parts = list(workers.map(part, np.ndindex(len(dataset.windows), n_parts)))
    for own, _ in parts:
        sums.merge(own)
    return sum(made for _, made in parts) / c.n_frames
