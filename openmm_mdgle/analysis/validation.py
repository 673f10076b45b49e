"""`validate`: a model against the data, beside the memoryless model of the same friction."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..correlation.correlations import Correlations
from ..correlation.timescales import lag_indices, relaxation_times
from ..data.source import correlate
from ..data.stretches import Data, conditions_of, to_stretches
from ..diagnostics import usability
from ..diagnostics.confinement import confined_directions, free_mask
from ..diagnostics.resolution import unresolved
from ..feedback import collecting_warnings, progress_bar, warn
from ..integrators.simulation import simulate
from ..integrators.step_size import safe_step
from ..integrators.stepping import fastest_backend
from ..kinetics.passages import count_passages
from ..kinetics.regions import RegionLike
from ..linalg import diagonal, unit_diagonal
from ..models.gle_model import GLEModel
from ..pooling import OTHER_TEMPERATURE, is_unnamed
from ..series import Sampled, Series
from ..units import Array, check_same_unit
from .observables import Gauge, Statistics
from .orthogonal import force_checks
from .verdicts import FAIL, TOLERANCES, Check, Curve, Measured, Validation, compare, descriptive

N_WALKERS = 32
MOST_FLOATS, MOST_STEPS = 2**23, 2**28
"""What one model's trajectories may hold and take."""


def validate(
    model: GLEModel,
    data: Data,
    *,
    regions: Sequence[tuple[RegionLike, RegionLike]] | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> Validation:
    """Simulate the model, and compare it with an equilibrium run.

    Distributions, mean squared displacements, correlations and transition times are compared
    for the data, the model, and the memoryless model with the same total friction. Where the
    frames resolve the velocities, the orthogonal force is reconstructed and checked too. A check
    fails if it misses by more than its tolerance plus three standard errors.

    Args:
        regions: (source, target) pairs for transition times, as for `first_passage_times`. By
            default, the two main wells of each CV that has several.
    """
    if not isinstance(model, GLEModel) or model.schedule is not None:
        raise TypeError("validate(model, data) takes an equilibrium GLEModel first, as from fit().")
    stretches = to_stretches(data)
    model = _matched(model, conditions_of(stretches))
    with progress_bar(4, "Validating", " parts", progress) as bar:
        c = correlate(stretches)
        usability.check_undriven(c)
        usability.check_usable(c)
        free, gauge = _free(model, c), Gauge(stretches)
        lags = _lags(c, model, free)
        statistics = [gauge.measure(stretches, c)]
        if regions is None:
            regions = [
                pair
                for i in np.flatnonzero(~free).tolist()
                if (pair := gauge.wells(statistics[0], i))
            ]
            regions += [pair[::-1] for pair in regions]
        passages = [[count_passages(stretches, *pair) for pair in regions]]
        bar.update()
        for candidate in (model, model.memoryless()):
            run = [_run(candidate, c, lags[-1], seed)]
            statistics.append(gauge.measure(run))
            passages.append([count_passages(run, *pair) for pair in regions])
            bar.update()

        checks, curves = _compare(gauge, statistics, lags, free, model)
        for found in zip(*passages):
            # No passage at all still bounds the time from below.
            bounds = [
                (p.mean, p.error) if p.n_passages else [p.unfinished.sum()] * 2 for p in found
            ]
            sides = [Measured(*np.array(bound)[:, None]) for bound in bounds]
            name = f"transition time (ps), {found[0].source} → {found[0].target}"
            checks.append(compare("passage", name, [""], sides))
        notes = ["The frames are too coarse to reconstruct the orthogonal force."]
        if not unresolved(c).any():
            with collecting_warnings() as notes:
                more = force_checks(model, stretches, free)
            for note in notes:
                warn(note)
            checks, curves = checks + more[0], curves + more[1]
        bar.update()
    misshapen = any(c.verdict == FAIL and c.kind == "distribution" for c in checks)
    if misshapen and model.potential.quadratic is not None:
        notes.append('A harmonic well does not give this distribution: try potential="pmf".')
    checks.sort(key=lambda check: not check.decisive)
    return Validation(tuple(checks), tuple(curves), tuple(notes))


def _matched(model: GLEModel, data: Sampled) -> GLEModel:
    """The model under the data's labels, if they can be the same CVs."""
    clash = model.names != data.names and not (is_unnamed(model) or is_unnamed(data))
    if model.n_cvs != data.n_cvs or clash:
        raise ValueError(
            f"The model is of {list(model.names)}, but the data of {list(data.names)}. Give the "
            "same CVs in the same order, with read(path, columns=...) if need be."
        )
    if any(mine and not theirs for mine, theirs in zip(model.periods, data.periods)):
        raise ValueError(
            "The model has a periodic CV that the data does not. Declare its periods=."
        )
    for name, *units in zip(data.names, model.units, data.units):
        check_same_unit(name, units)
    if data.temperature and abs(model.temperature / data.temperature - 1) > OTHER_TEMPERATURE:
        warn(
            f"The model's temperature is {model.temperature:g} K, and the run's "
            f"{data.temperature:g} K. Compare it with a run at its own."
        )
    return dataclasses.replace(model, **data.labels)


def _free(model: GLEModel, c: Correlations) -> Array:
    """The CVs that have no distribution to compare, in the model or in the data."""
    if model.potential.quadratic is None:
        return np.zeros(model.n_cvs, dtype=bool)
    stiffness = unit_diagonal(model.potential.quadratic.spring)[0]
    held = np.abs(diagonal(np.linalg.pinv(stiffness, 1e-12) @ stiffness) - 1) < 1e-6
    return ~held & free_mask(confined_directions(c)) & ~np.array([bool(p) for p in c.periods])


def _lags(c: Correlations, model: GLEModel, free: Array) -> Array:
    """Log-spaced lags, for as long as anything happens and the data knows it to 10%."""
    times = [10 * relaxation_times(c)[~free].max(initial=0), 20 * model.memory_times.max(initial=0)]
    if free.any():
        slowest = np.abs(np.linalg.eigvals(model.total_friction)).min()
        times.append(20 / slowest if slowest else np.inf)
    longest = min(
        max(*times, 100 * c.dt), c.n_frames * c.dt / 30, MOST_FLOATS * c.dt / (200 * c.n_cvs)
    )
    picks = lag_indices(c, longest, per_octave=6, first=8)
    known = np.all(
        diagonal(c.error_of(c.msd_stack[:, picks])) < TOLERANCES["msd"] * diagonal(c.msd[picks]),
        axis=1,
    )
    return c.lags[picks[: max(np.count_nonzero(np.cumprod(known)), 8)]]


def _run(model: GLEModel, c: Correlations, longest: float, seed: Any) -> Series:
    """Walkers with the data's frame spacing, and up to ten times as many frames."""
    stride = int(np.ceil(c.dt / (1.3 * safe_step(model))))
    total = min(max(10 * c.n_frames, 10**6), MOST_FLOATS // c.n_cvs, MOST_STEPS // stride)
    least = 6 * round(longest / c.dt)
    n_walkers = int(np.clip(total // least, 1, N_WALKERS))
    n_steps = max(total // n_walkers, least) * stride
    run = simulate(
        model,
        n_steps,
        c.dt / stride,
        n_walkers=n_walkers,
        stride=stride,
        seed=seed,
        backend=fastest_backend(model),
        progress=False,
    )
    return run if c.has_velocities else Series(run.values, **run.conditions)


def _compare(
    gauge: Gauge, statistics: list[Statistics], lags: Array, free: Array, model: GLEModel
) -> tuple[list[Check], list[Curve]]:
    checks, curves, names, c = [], [], model.names, statistics[0].motion
    at_lags = [f"at {lag:.3g} ps" for lag in lags]

    def draw(kind: str, title: str, x_label: str, x: Array, sides: list[Measured]) -> None:
        curves.append(Curve(kind, title, x_label, x, *np.array(sides).swapaxes(0, 1)))

    def over_time(kind: str, title: str, sides: list[Measured]) -> None:
        checks.append(compare(kind, title, at_lags, sides))
        draw(kind, title, "lag (ps)", lags, sides)

    held = np.flatnonzero(~free).tolist()
    for i in held:
        edges, title = gauge.edges[i], f"distribution of {names[i]}"
        sides = [s.distribution(i, cumulative=True) for s in statistics]
        checks.append(
            compare("distribution", title, [f"(share below {x:.4g})" for x in edges[1:]], sides)
        )
        width = edges[1] - edges[0]
        sides = [
            Measured(*np.array(s.distribution(i, cumulative=False)) / width) for s in statistics
        ]
        draw("distribution", title, model.label(i), edges[1:] - width / 2, sides)
    for i, name in enumerate(names):
        over_time("msd", f"MSD of {name}", [s.msd(lags, i) for s in statistics])
    for i, j in [(i, j) for i in held for j in held if j <= i]:
        title = (
            f"autocorrelation of {names[i]}"
            if i == j
            else f"correlation of {names[i]} with {names[j]}"
        )
        over_time("correlation", title, [s.correlation(lags, i, j) for s in statistics])
    for i, name in enumerate(names if c.has_velocities else ()):
        sides = [s.correlation(lags, i, i, of_velocities=True) for s in statistics]
        over_time("velocity", f"velocity autocorrelation of {name}", sides)
        checks[-1] = descriptive(checks[-1], "matches", "differs")
    return checks, curves
