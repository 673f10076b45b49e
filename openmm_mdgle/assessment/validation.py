"""`validate`: a model against the data, beside the memoryless model of the same friction."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import periodic
from ..core.conditions import OTHER_TEMPERATURE, Sampled, is_unnamed
from ..core.findings import collecting_warnings, warn
from ..core.linalg import diagonal
from ..core.progress import progress_bar
from ..core.units import Array, check_same_unit
from ..correlation.correlations import Correlations, fingerprint
from ..correlation.timescales import lag_indices, relaxation_times
from ..data.blur import Blur
from ..data.source import Source
from ..data.stretches import Data, Stretch, to_stretches
from ..data.subsample import Subsample
from ..data.tilting import under_bias
from ..data.windows import is_biased, to_windows
from ..diagnostics import usability
from ..diagnostics.blur import find_blur
from ..diagnostics.confinement import confined_directions, free_mask
from ..diagnostics.equilibrium import warn_of_doubts
from ..diagnostics.resolution import unresolved
from ..diagnostics.run_length import find_mixing
from ..diagnostics.wells import LOWEST_BARRIER, cores, main_wells
from ..diagnostics.windows import checked, samples_of
from ..integrators.step_size import safe_step
from ..kinetics.passages import count_passages
from ..kinetics.regions import RegionLike
from ..models.gle_model import GLEModel
from ..potentials.base import held_cvs
from .checks import FAIL, TOLERANCES, Check, Curve, Measured, Validation, compare, descriptive
from .comparison import validate_windows
from .local_checks import local_checks
from .local_statistics import bins_for, estimate, tally
from .observables import Observables, Statistics
from .orthogonal import force_checks
from .walkers import MOST_FLOATS, walkers_like

TO_JUDGE = 1 / 3
"""With less than this share of the mixing that a fit wants, even the errors are guesses."""


def validate(
    model: GLEModel,
    data: Data,
    *,
    regions: Sequence[tuple[RegionLike, RegionLike]] | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> Validation:
    """Simulate the model, and compare it with an equilibrium run.

    Distributions, mean squared displacements (overall and by where they start), correlations and
    passage times (between wells and between quantiles) are compared for the data, the model, and
    the memoryless model with the same total friction. Where the frames resolve the velocities,
    the orthogonal force is reconstructed and checked too. A check fails if it misses by more than
    its tolerance plus three standard errors.

    Args:
        model: A `GLEModel`.
        data: A path, a `Series` or a list of either. Biased runs are compared window by window,
            under their own biases.
        regions: (source, target) pairs for transition times, as for `first_passage_times`. By
            default, the two main wells of each CV that has several. Not for umbrella windows.
        seed: An integer that fixes the random numbers.
        progress: Show a progress bar. By default, on a terminal once the work gets long.

    Returns:
        A `Validation`, with `.passed` and `.verdict`.

    Examples:
        >>> mdgle.validate(model, run).verdict
        'The model passes.'
    """
    if not isinstance(model, GLEModel) or model.schedule is not None:
        raise TypeError("validate(model, data) takes an equilibrium GLEModel first, as from fit().")
    source = Source(to_stretches(data))
    stretches, model = source.stretches, _matched(model, source.described)
    if is_biased(stretches):
        return _under_biases(model, stretches, regions, seed, progress)
    with progress_bar(4, "Validating", " parts", progress) as bar:
        c = source.correlations()
        usability.check_undriven(c)
        usability.check_values(c)
        subsample, blur = source.subsample, _blur(model, source)
        assert subsample is not None
        usability.check_velocities(blur.removed_from(c))
        free, observables = _free(model, c), Observables(stretches, blur.quantum)
        doubts = warn_of_doubts(source, c, all_confined=model.potential.quadratic is None)
        lags = _lags(c, model, free)
        statistics = [observables.measure(stretches, c)]
        if regions is None:
            regions = _between_wells(subsample, free, blur)
        passages = [[count_passages(stretches, *pair) for pair in regions]]
        bins, blocks = bins_for(source, blur.quantum, safe_step(model))
        local = [estimate(blocks)]
        bar.update()
        origin = subsample.flat.values[0]
        least = 6 * max(round(lags[-1] / c.dt), int(bins.lags[-1]) * bins.stride)
        for candidate in (model, model.memoryless()):
            run = [walkers_like(candidate, c, blur, origin, least=least, seed=seed)]
            statistics.append(observables.measure(run))
            passages.append([count_passages(run, *pair) for pair in regions])
            local.append(estimate(tally(bins, run)))
            bar.update()

        checks, curves = _compare(observables, statistics, lags, free, model)
        for found in zip(*passages):
            # No passage at all still bounds the time from below.
            bounds = [
                (p.mean, p.error) if p.n_passages else [p.unfinished.sum()] * 2 for p in found
            ]
            sides = [Measured(*np.array(bound)[:, None]) for bound in bounds]
            name = f"transition time (ps), {found[0].source} → {found[0].target}"
            checks.append(compare("passage", name, [""], sides))
        checks += local_checks(bins, local, model.names, np.flatnonzero(~free).tolist())
        notes = ["The frames are too coarse to reconstruct the orthogonal force."]
        if model.varies:
            notes = ["The orthogonal force is reconstructed for constant models only."]
        elif blur.harms_kernel(c).any():
            notes = ["The values are too blurred to reconstruct the orthogonal force."]
        elif not unresolved(c).any():
            with collecting_warnings() as notes:
                more = force_checks(model, stretches, free)
            for note in notes:
                warn(note)
            checks, curves = checks + more[0], curves + more[1]
        bar.update()
    if _was_fitted_to(model, c):
        notes.append(
            "The model is judged on the data that it was fitted to. Another run is a harder test."
        )
    misshapen = any(c.verdict == FAIL and c.kind == "distribution" for c in checks)
    if misshapen and model.potential.quadratic is not None:
        notes.append('A harmonic well does not give this distribution: try potential="pmf".')
    checks.sort(key=lambda check: not check.decisive)
    mixing = find_mixing(c, free, subsample, blur.quantum)
    if mixing.seen < TO_JUDGE * mixing.needed:
        doubts.append(f"The run holds only {mixing.seen:.0f} {mixing.what}. Run for longer.")
    return Validation(tuple(checks), tuple(curves), tuple(notes), tuple(doubts))


def _under_biases(
    model: GLEModel,
    stretches: Sequence[Stretch],
    regions: Any,
    seed: int | None,
    progress: bool | None,
) -> Validation:
    windows = to_windows(stretches)
    source = Source([stretch for window in windows for stretch in window.stretches])
    if len(windows) > 1:
        if regions:
            raise ValueError(
                "Windows keep to their places, so they have no transition times to compare. Leave "
                "regions= out, and ask rate(model, source, target) for the model's own."
            )
        return validate_windows(model, windows, _blur(model, source), seed, progress)
    doubts = checked(windows, samples_of(windows), model.kt)[1]
    found = validate(
        under_bias(model, windows[0]),
        source.stretches,
        regions=regions,
        seed=seed,
        progress=progress,
    )
    notes = ("The model ran under the data's bias, so these are the biased system's.",)
    doubts = list(dict.fromkeys([*doubts, *found.doubts]))
    return dataclasses.replace(found, notes=notes + found.notes, doubts=tuple(doubts))


def _was_fitted_to(model: GLEModel, c: Correlations) -> bool:
    own, mark = model.fit_report.fingerprint if model.fit_report else (), fingerprint(c)
    return len(own) == len(mark) and np.allclose(own, mark, rtol=1e-6, atol=0)


def _blur(model: GLEModel, source: Source) -> Blur:
    """The data's own rounding and noise, and the exposure that the fit was told of."""
    c, report = source.correlations(), model.fit_report
    if report is None:
        return find_blur(c, source.subsample)[0]
    blur = find_blur(c, source.subsample, min(report.exposure / c.dt, 1.0))[0]
    # What the fit took for motion is motion here too.
    allowed = np.square(report.noise or 0.0)
    return blur._replace(noise=np.where((allowed > 0) & (blur.noise > 0), blur.noise, allowed))


def _between_wells(
    subsample: Subsample, free: Array, blur: Blur
) -> list[tuple[RegionLike, RegionLike]]:
    """Both ways between the two main wells of each CV that has several."""
    pairs = []
    for i in np.flatnonzero(~free).tolist():
        if (wells := main_wells(subsample, i, blur.quantum[i], LOWEST_BARRIER)) is not None:
            first, second = cores(wells, subsample.periods[i])
            pairs.append(({i: first}, {i: second}))
    return pairs + [(target, source) for source, target in pairs]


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
    open_ended = periodic.period_array(c.periods) == 0
    return ~held_cvs(model.potential) & free_mask(confined_directions(c)) & open_ended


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


def _compare(
    observables: Observables,
    statistics: list[Statistics],
    lags: Array,
    free: Array,
    model: GLEModel,
) -> tuple[list[Check], list[Curve]]:
    checks, curves, names, c = [], [], model.names, statistics[0].motion
    longer = statistics[1].motion.n_frames / c.n_frames
    at_lags = [f"at {lag:.3g} ps" for lag in lags]

    def draw(kind: str, title: str, x_label: str, x: Array, sides: list[Measured]) -> None:
        curves.append(Curve(kind, title, x_label, x, *np.array(sides).swapaxes(0, 1)))

    def over_time(kind: str, title: str, sides: list[Measured]) -> None:
        checks.append(compare(kind, title, at_lags, sides, longer))
        draw(kind, title, "lag (ps)", lags, sides)

    held = np.flatnonzero(~free).tolist()
    for i in held:
        edges, title = observables.edges[i], f"distribution of {names[i]}"
        sides = [s.distribution(i, len(edges) - 1, cumulative=True) for s in statistics]
        checks.append(
            compare("distribution", title, [f"(share below {x:.4g})" for x in edges[1:]], sides)
        )
        width = edges[1] - edges[0]
        sides = [
            Measured(*np.array(s.distribution(i, len(edges) - 1, cumulative=False)) / width)
            for s in statistics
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
