"""A bias as a function of the CVs, from the energy or the force that a program printed."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...biases.base import UNSETTLED, Bias, BiasTable, Restraint, restraint
from ...biases.hills import changing_shape
from ...biases.printed import ENERGY, EXACT, FORCE, MOST_FRAMES, BiasColumn, spring_behind
from ...core import periodic
from ...core.spelling import spelled
from ...core.text import quoted
from ...core.units import ENERGY_WORDS, UNIT_WORDS, Array, energy_scale, force_scale, length_scale
from ...potentials import splines
from ...potentials.tabulated import check_dimensions
from ...series import Series

CELLS = {1: 96, 2: 36, 3: 11}
"""The most spline cells along each axis, by the number of CVs, for a quick dense solve."""
FRAMES_PER_CELL = 20
"""With fewer, the spline would follow noise."""
TIME_KNOTS = 8
"""The level of a growing bias rises smoothly, so that few straight pieces follow it."""
SMOOTHING_STATIC, SMOOTHING_GROWING = 1e-4, 1e-2
"""Visits are uneven in time, so a growing bias is smoothed more than an exact one."""
STATIC = 0.1
"""In kJ/mol: a table that is this close to all frames is of a bias that does not change."""
NEGLIGIBLE, UNEXPLAINED = 0.6, 0.5
"""A bias is of other CVs if it misses by these kJ/mol, and by this share of each frame's change."""
RETURNS, CLOSE, FALLS = 4000, 0.25, 0.01
"""Of so many frames, this share comes nearest to another. Beyond what its slope explains, a bias
may have fallen between those by the last share of its usual change."""
WORTH_A_CV = 0.8
"""The table takes a further CV if that shrinks the residual to this share."""


class _TableFit(NamedTuple):
    table: BiasTable
    residual: float
    unexplained: float
    """The share of the change from frame to frame that the table misses."""


def named_columns(series: Series, raw: Series, energy_unit: Any, source: str) -> list[BiasColumn]:
    """The columns that `bias=` names, from their `raw` values. Each is an energy or a force."""
    known, columns = {column.name: column for column in series.printed}, []
    for name, label, values in zip(raw.names, raw.units, raw.values[0].T):
        column = known.get(name) or _unmarked(series, name, label, values, energy_unit, source)
        if column.meaning not in (ENERGY, FORCE):
            usable = [x.name for x in series.printed if x.meaning in (ENERGY, FORCE)]
            raise ValueError(
                f"{name!r} of {source} is {column.meaning}, and {spelled('bias=')} takes the "
                "energy of a bias, or the force that it applies. "
                + (f"Give {quoted(usable)}." if usable else "Print one of those, or declare it.")
            )
        if column.meaning == FORCE and column.values.any() and column.cv not in series.names:
            raise ValueError(
                f"{name!r} of {source} is the force on {column.cv or 'a CV'!r}, which is not among "
                f"{quoted(series.names)}. Add it to {spelled('columns=')}. For a pull, use "
                f"{spelled('pull_profile()')}."
            )
        columns.append(column)
    for first, second in itertools.combinations(columns, 2):
        is_part = first.name.endswith("_bias") and second.name.endswith("_bias")
        if first.owner and first.owner == second.owner and not (is_part or first.cv != second.cv):
            raise ValueError(
                f"{quoted([first.name, second.name])} of {source} tell the same bias, which would "
                "count twice. Give one of them."
            )
    return columns


def _unmarked(
    series: Series, name: str, label: str, values: Array, energy_unit: Any, source: str
) -> BiasColumn:
    """A column that no program marks as a bias's is an energy, unless it says otherwise."""
    meaning, cv, unit = ENERGY, "", energy_unit or "kJ/mol"
    if label.casefold() in ENERGY_WORDS and energy_unit is None:
        unit = label
    scale, own = energy_scale(unit), force_scale(label)
    if own or re.search("force", name, re.IGNORECASE):
        meaning, cv = FORCE, series.names[0] if series.n_cvs == 1 else ""
        if own and series.units[0].casefold() not in UNIT_WORDS:
            raise ValueError(
                f"{name!r} of {source} is a force, in {label}, and the unit of its CV is not "
                f"known. Give {spelled('units=')}."
            )
        scale = own[0] * length_scale(series.units[0]) if own else scale
    elif label.casefold() in UNIT_WORDS:
        meaning = f"a position, in {label}"
    elif re.match(r"f[ts]_", name):
        meaning = "the system's own force"
    return BiasColumn(name, meaning, "", cv, True, values, scale, source)


def bias_from(series: Series, columns: Sequence[BiasColumn]) -> list[Bias]:
    """What the energies and forces of one run show. Restraints are recognised as such."""
    forces = [column for column in columns if column.meaning == FORCE and column.values.any()]
    terms = [x for c in columns if c.meaning == ENERGY for x in _from_energy(series, c)]
    if twice := [x for x in forces if not x.owner and any(x.cv in term.cvs for term in terms)]:
        raise ValueError(
            f"{twice[0].name!r} of {twice[0].source} is the force of all biases on that CV, so an "
            "energy beside it would count twice. Give the force alone."
        )
    return [*terms, *_from_forces(series, forces)]


def _no_function(series: Series, column: BiasColumn) -> ValueError:
    return ValueError(
        f"The bias {column.name!r} of {column.source} is no function of {quoted(series.names)}: it "
        "acts on a CV that was not read, on more than three, or it moves. Add each biased CV "
        f"to {spelled('columns=')}. For a moving restraint, use {spelled('pull_profile()')}."
    )


def _from_energy(series: Series, column: BiasColumn) -> tuple[Bias, ...]:
    if not np.ptp(energies := column.in_kj_mol):
        return ()
    if springs := restraints_behind(series, energies):
        return springs
    found = _best_table(series, energies, 0)
    if found.residual < STATIC:
        return (found.table,)
    first = int(UNSETTLED * series.n_frames)
    found = _best_table(series, energies, first)
    is_missed = found.residual > NEGLIGIBLE and found.unexplained > UNEXPLAINED
    if is_missed and not _never_falls(series, energies, found.table.cvs):
        raise _no_function(series, column)
    begin = float(series.times[first])
    # A steady change over the frames leaves an rms of 1/√3 of the change between their halves.
    unsettled = changing_shape(np.sqrt(3) * found.residual)
    changes: Any = {"unsettled": unsettled, "printed": np.column_stack([series.times, energies])}
    return (dataclasses.replace(found.table, settled_from=begin, **changes),)


def _never_falls(series: Series, energies: Array, cvs: Sequence[str]) -> bool:
    """Whether it is no lower when the run comes back to a place, as hills on these CVs make it.

    That holds however fast they are laid, where no one table follows them.
    """
    every, columns = series.n_frames // RETURNS + 1, list(map(series.index, cvs))
    values, energies = series.values[0, ::every][:, columns], energies[::every]
    places = values / np.maximum(values.std(axis=0), 1e-300)
    distances, nearest = scipy.spatial.KDTree(places).query(places, 2)
    close = distances[:, 1] <= np.quantile(distances[:, 1], CLOSE)
    earlier, later = np.sort(nearest[close], axis=1).T
    changes = np.abs(np.diff(energies))
    slope = np.quantile(changes / (np.linalg.norm(np.diff(places, axis=0), axis=1) + 1e-9), 0.9)
    falls = np.maximum(energies[earlier] - energies[later] - slope * distances[close, 1], 0)
    return bool(falls.mean() < FALLS * changes.mean())


def _from_forces(series: Series, columns: Sequence[BiasColumn]) -> list[Bias]:
    """A spring for each force that is one, and one table for the others together."""
    terms: list[Bias] = []
    others = {}
    for column in columns:
        i, forces = series.index(column.cv), np.broadcast_to(column.in_kj_mol, series.n_frames)
        found = spring_behind(series.times, series.values[0, :, i], forces, series.periods[i])
        if found is not None and found.speed:
            raise _no_function(series, column)
        if found is not None:
            terms.append(restraint(series, i, center=found.center, spring=found.spring))
        elif not np.ptp(forces):
            terms.append(restraint(series, i, force=float(forces[0])))
        else:
            others[i] = forces
    if not others:
        return terms
    check_dimensions(len(others), "A bias")
    cvs, forces, n = list(others), np.column_stack(list(others.values())), series.n_frames
    values = series.values[0][:, cvs]

    def change(first: int) -> float:
        """In kJ/mol, rms: from the first half of the later frames to the second, where both are."""
        halves = slice(first, (first + n) // 2), slice((first + n) // 2, n)
        points = values[first :: n // 2000 + 1]
        for half in halves:
            points = points.clip(values[half].min(axis=0), values[half].max(axis=0))
        early, late = (_integrated(series, forces, cvs, half).table for half in halves)
        return float(np.std(late.energy(points) - early.energy(points)))

    first = 0 if change(0) < STATIC else int(UNSETTLED * n)
    table, residual, unexplained = _integrated(series, forces, cvs, slice(first, n))
    if residual > NEGLIGIBLE and unexplained > UNEXPLAINED:
        raise _no_function(series, columns[0])
    if first:
        begin, unsettled = float(series.times[first]), changing_shape(change(first))
        table = dataclasses.replace(table, settled_from=begin, unsettled=unsettled)
    return [*terms, table]


def _integrated(series: Series, forces: Array, cvs: list[int], frames: slice) -> _TableFit:
    """The spline whose slope is nearest to (frames, cvs) forces."""
    picks = np.arange(series.n_frames)[frames][:: series.n_frames // MOST_FRAMES + 1]
    values = series.values[0][picks][:, cvs]
    axes = _axes(values, [series.periods[i] for i in cvs], len(picks))
    cells = np.diag([axis.spacing for axis in axes])
    # In kJ/mol over one cell.
    slopes = [
        (
            splines.design_matrix(axes, values - cell / 100)
            - splines.design_matrix(axes, values + cell / 100)
        )
        * 50
        for cell in cells
    ]
    design, target = scipy.sparse.vstack(slopes, format="csr"), (forces[picks] @ cells).T.ravel()
    factors = _smooth_solution(design, target, SMOOTHING_STATIC * splines.roughness(axes, 2))
    missed = float(np.std(design @ factors - target))
    over_all = missed * axes[0].n_cells
    return _TableFit(_as_table(series, cvs, axes, factors), over_all, missed / target.std())


def restraints_behind(series: Series, energies: Array) -> tuple[Restraint, ...]:
    """Springs on single CVs, if the energy is their sum."""
    if not np.isfinite(energies).all():
        return ()
    every = series.n_frames // MOST_FRAMES + 1
    values, energies, d = series.values[0, ::every], energies[::every], series.n_cvs
    origin = values[energies.argmin()]
    offsets = periodic.shortest(values - origin, series.periods)
    scales = np.maximum(offsets.std(axis=0), 1e-300)
    design = np.hstack([offsets / scales, (offsets / scales) ** 2, np.ones((len(values), 1))])
    factors = np.linalg.lstsq(design, energies, rcond=None)[0]
    least = EXACT * energies.std()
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
    axes = _axes(values[first:], periods, len(picks))
    design = splines.design_matrix(axes, values[picks])
    penalty = splines.roughness(axes, 2)
    if first:
        hats = np.eye(TIME_KNOTS)[1:]
        clock = np.linspace(0, TIME_KNOTS - 1, len(picks))
        levels = np.array([np.interp(clock, range(TIME_KNOTS), hat) for hat in hats]).T
        design = scipy.sparse.hstack([design, levels], format="csr")
        penalty = np.pad(penalty, (0, len(hats)))
    smoothing = SMOOTHING_GROWING if first else SMOOTHING_STATIC
    factors = _smooth_solution(design, energies[picks], smoothing * penalty)
    table = _as_table(series, cvs, axes, factors)
    change = energies[picks + 1] - energies[picks]
    missed = change - (table.energy(values[picks + 1]) - table.energy(values[picks]))
    residual = float(np.std(design @ factors - energies[picks]))
    return _TableFit(table, residual, float(missed.std() / max(change.std(), 1e-300)))


def _axes(values: Array, periods: periodic.Periods, n_frames: int) -> list[splines.Axis]:
    n = int(np.clip((n_frames / FRAMES_PER_CELL) ** (1 / len(periods)), 4, CELLS[len(periods)]))
    return [
        splines.Axis(x.min(), (period or max(np.ptp(x), 1e-300)) / n, n, period)
        for x, period in zip(values.T, periods)
    ]


def _smooth_solution(design: Any, target: Array, penalty: Array) -> Array:
    rows, size = design.shape
    normal = (
        (design.T @ design).toarray() + rows / size * penalty + 1e-9 * rows / size * np.eye(size)
    )
    return scipy.linalg.solve(normal, design.T @ target, assume_a="pos")


def _as_table(
    series: Series, cvs: list[int], axes: list[splines.Axis], factors: Array
) -> BiasTable:
    shape = [axis.size for axis in axes]
    halves = (np.arange(2 * axis.n_cells + (0 if axis.period else 1)) / 2 for axis in axes)
    nodes = [axis.basis(axis.lower + axis.spacing * x) for axis, x in zip(axes, halves)]
    return BiasTable(
        lower=np.array([axis.lower for axis in axes]),
        spacing=np.array([axis.spacing for axis in axes]) / 2,
        energies=splines.contract(factors[: math.prod(shape)].reshape(shape), nodes),
        cvs=tuple(series.names[i] for i in cvs),
        periods=tuple(axis.period for axis in axes),
    )
