"""A bias as a function of the CVs, from the energy that a program printed for each frame."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy

from ...biases.base import UNSETTLED, Bias, BiasTable, restraint
from ...biases.hills import changing_shape
from ...core import periodic
from ...core.spelling import spelled
from ...core.text import quoted
from ...core.units import Array
from ...potentials import splines
from ...series import Series

CELLS = {1: 96, 2: 36, 3: 11}
"""The most spline cells along each axis, by the number of CVs, for a quick dense solve."""
MOST_FRAMES, FRAMES_PER_CELL = 60_000, 20
"""More frames add time and no precision. With fewer to a cell, the spline would follow noise."""
TIME_KNOTS = 8
"""The level of a growing bias rises smoothly, so that few straight pieces follow it."""
SMOOTHING_STATIC, SMOOTHING_GROWING = 1e-4, 1e-2
"""Visits are uneven in time, so a growing bias is smoothed more than an exact one."""
ROUNDING = 2e-3
"""A residual below this share of the energy's spread is the rounding of the printed digits."""
STATIC = 0.1
"""In kJ/mol: a table that is this close to all frames is of a bias that does not change."""
NEGLIGIBLE, UNEXPLAINED = 0.6, 0.5
"""A bias is of other CVs if it misses by these kJ/mol, and by this share of each frame's change."""
WORTH_A_CV = 0.8
"""The table takes a further CV if that shrinks the residual to this share."""


class _TableFit(NamedTuple):
    table: BiasTable
    residual: float
    unexplained: float
    """The share of the change from frame to frame that the table misses."""


def bias_from(series: Series, energies: Array, column: str, source: str) -> tuple[Bias, ...]:
    """What the (frames,) `energies` of one run show. Restraints are recognised as such."""
    if not np.ptp(energies):
        return ()
    if springs := _restraints(series, energies):
        return springs
    found = _best_table(series, energies, 0)
    if found.residual < STATIC:
        return (found.table,)
    first = int(UNSETTLED * series.n_frames)
    found = _best_table(series, energies, first)
    if found.residual > NEGLIGIBLE and found.unexplained > UNEXPLAINED:
        raise ValueError(
            f"The bias {column!r} of {source} is no function of {quoted(series.names)}: it "
            "acts on a CV that was not read, on more than three, or it moves. Add each biased CV "
            f"to {spelled('columns=')}. For a moving restraint, use pull_profile()."
        )
    begin = float(series.times[first])
    # A steady change over the frames leaves an rms of 1/√3 of the change between their halves.
    unsettled = changing_shape(np.sqrt(3) * found.residual)
    return (dataclasses.replace(found.table, settled_from=begin, unsettled=unsettled),)


def _restraints(series: Series, energies: Array) -> tuple[Bias, ...]:
    """Springs on single CVs, if the energy is their sum."""
    every = series.n_frames // MOST_FRAMES + 1
    values, energies, d = series.values[0, ::every], energies[::every], series.n_cvs
    origin = values[energies.argmin()]
    offsets = periodic.shortest(values - origin, series.periods)
    scales = np.maximum(offsets.std(axis=0), 1e-300)
    design = np.hstack([offsets / scales, (offsets / scales) ** 2, np.ones((len(values), 1))])
    factors = np.linalg.lstsq(design, energies, rcond=None)[0]
    least = ROUNDING * energies.std()
    slopes, bends = factors[:d], factors[d:-1]
    if np.std(design @ factors - energies) > least or np.any(bends < -least):
        return ()
    found = []
    for i in np.flatnonzero(np.hypot(slopes, bends) > least).tolist():
        if bends[i] > least:
            center = float(origin[i] - scales[i] * slopes[i] / (2 * bends[i]))
            spring = float(2 * bends[i] / scales[i] ** 2)
            found.append(restraint(series, i, center=center, spring=spring))
        else:
            found.append(restraint(series, i, force=float(-slopes[i] / scales[i])))
    return tuple(found)


def _best_table(series: Series, energies: Array, first: int) -> _TableFit:
    """On as few CVs as explain it, from the frame `first` on."""
    chosen: list[int] = []
    best = None
    while len(chosen) < min(series.n_cvs, max(CELLS)):
        options = {
            i: _table(series, energies, sorted([*chosen, i]), first)
            for i in range(series.n_cvs)
            if i not in chosen
        }
        i = min(options, key=lambda i: options[i].residual)
        if best is not None and options[i].residual > WORTH_A_CV * best.residual:
            break
        best, chosen = options[i], [*chosen, i]
        if best.residual < STATIC:
            break
    assert best is not None
    return best


def _table(series: Series, energies: Array, cvs: list[int], first: int) -> _TableFit:
    """A spline by least squares. For a growing bias, a level that rises with time is left out."""
    values, periods = series.values[0][:, cvs], tuple(series.periods[i] for i in cvs)
    picks = np.arange(first, series.n_frames - 1, series.n_frames // MOST_FRAMES + 1)
    n = int(np.clip((len(picks) / FRAMES_PER_CELL) ** (1 / len(cvs)), 4, CELLS[len(cvs)]))
    lower = values[first:].min(axis=0)
    spacing = np.array([p or max(np.ptp(x), 1e-300) for x, p in zip(values[first:].T, periods)]) / n
    axes = [splines.Axis(low, step, n, p) for low, step, p in zip(lower, spacing, periods)]
    design = splines.design_matrix(axes, values[picks])
    penalty = splines.roughness(axes, 2)
    if first:
        hats = np.eye(TIME_KNOTS)[1:]
        clock = np.linspace(0, TIME_KNOTS - 1, len(picks))
        levels = np.array([np.interp(clock, range(TIME_KNOTS), hat) for hat in hats]).T
        design = scipy.sparse.hstack([design, levels], format="csr")
        penalty = np.pad(penalty, (0, len(hats)))
    weight = (SMOOTHING_GROWING if first else SMOOTHING_STATIC) * len(picks) / design.shape[1]
    normal = (design.T @ design).toarray() + weight * penalty + 1e-9 * np.eye(design.shape[1])
    factors = scipy.linalg.solve(normal, design.T @ energies[picks], assume_a="pos")
    shape = [axis.size for axis in axes]
    nodes = [a.basis(a.lower + a.spacing / 2 * np.arange(2 * n + (not a.period))) for a in axes]
    table = BiasTable(
        lower=lower,
        spacing=spacing / 2,
        energies=splines.contract(factors[: math.prod(shape)].reshape(shape), nodes),
        cvs=tuple(series.names[i] for i in cvs),
        periods=periods,
    )
    change = energies[picks + 1] - energies[picks]
    missed = change - (table.energy(values[picks + 1]) - table.energy(values[picks]))
    residual = float(np.std(design @ factors - energies[picks]))
    return _TableFit(table, residual, float(missed.std() / max(change.std(), 1e-300)))
