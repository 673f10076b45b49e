"""A model against biased runs, window by window."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import periodic
from ..core.linalg import diagonal
from ..core.progress import progress_bar
from ..core.units import Array
from ..data.blur import Blur
from ..data.source import Source, correlate
from ..data.tilting import under_bias
from ..data.windows import Window
from ..diagnostics.overlap import window_mean
from ..diagnostics.windows import biased_cvs, checked, samples_of
from ..models.gle_model import GLEModel
from ..series import Series
from .checks import Check, Curve, Measured, Validation, block_mean, compare
from .walkers import walkers_like

FLOATS = 2**23
"""That the walkers of all windows together may hold."""

LONGEST_LAG, LAGS_PER_RUN = 1000, 30
SHARES = np.linspace(0.1, 0.9, 9)
"""The distributions are compared at these quantiles of the data."""


def validate_windows(
    model: GLEModel, windows: Sequence[Window], blur: Blur, seed: Any, progress: bool | None
) -> Validation:
    """Each window's distribution and MSD, beside those of walkers under its bias."""
    samples = samples_of(windows)
    doubts, checks, summaries = checked(windows, samples, model.kt)[1], [], []
    sources = [Source(window.stretches) for window in windows]
    shortest = min(source.most_dense_lags for source in sources)
    last = int(np.clip(shortest // LAGS_PER_RUN, 2, LONGEST_LAG))
    frames = np.unique(np.geomspace(1, last, 16).round().astype(int))
    lags = frames * windows[0].cvs.dt
    with progress_bar(len(windows), "Validating", " windows", progress) as bar:
        for window, source, own in zip(windows, sources, samples):
            c, biased = source.correlations(last + 1), under_bias(model, window)
            least, most = min(source.most_dense_lags, 20 * last), FLOATS // len(windows)
            runs = [
                walkers_like(m, c, blur, own[0], least=least, seed=seed, starts=own, most=most)
                for m in (biased, biased.memoryless())
            ]
            motions = [c, *(correlate(_values_alone(run), n_lags=last + 1) for run in runs)]
            points = [own, *(run.values.reshape(-1, c.n_cvs) for run in runs)]
            center = window_mean(own, c.periods)
            offsets = [periodic.shortest(x - center, c.periods) for x in points]
            levels = np.quantile(offsets[0], SHARES, axis=0)
            shares = [block_mean(x[:: len(x) // 50_000 + 1, None] < levels) for x in offsets]
            msd = [
                Measured(diagonal(m.msd[frames]), diagonal(m.errors.msd[frames])) for m in motions
            ]
            longer = motions[1].n_frames / c.n_frames
            places = [
                f"({n} below {x:.3g})" for row in center + levels for n, x in zip(c.names, row)
            ]
            checks.append(_check("distribution", window, places, shares, longer))
            places = [f"({name} at {lag:.3g} ps)" for lag in lags for name in c.names]
            checks.append(_check("msd", window, places, msd, longer))
            summaries.append((center, msd))
            bar.update()
    # A few windows may be too short to tell anything, where the ladder as a whole is not.
    if np.mean([check.precise for check in checks]) >= 0.5:
        checks = [dataclasses.replace(check, precise=True) for check in checks]
    notes = ("Each row is of one window, with the model under the same bias.",)
    curves = _curves(model, biased_cvs(windows)[0], lags, summaries)
    return Validation(tuple(checks), curves, notes, tuple(doubts))


def _values_alone(run: Series) -> Series:
    return Series(run.values, **run.conditions)


def _check(
    kind: str, window: Window, places: list[str], sides: list[Measured], longer: float
) -> Check:
    data, *models = (Measured(side.value.ravel(), side.error.ravel()) for side in sides)
    # A window may stay in one state of a slow CV, which only the walkers' scatter shows.
    data = Measured(data.value, np.fmax(data.error, models[0].error * np.sqrt(longer)))
    name = f"{'MSD' if kind == 'msd' else kind}, {window.label}"
    return compare(kind, name, places, [data, *models])


def _curves(
    model: GLEModel, along: int, lags: Array, summaries: list[tuple[Array, list[Measured]]]
) -> tuple[Curve, ...]:
    """Each CV's MSD at a short, a middle and a long lag, against where the windows lie."""
    x = np.array([center[along] for center, _ in summaries])
    order = np.argsort(x)
    values, errors = np.array([sides for _, sides in summaries])[order].transpose(2, 3, 4, 1, 0)
    shown = np.unique(np.linspace(0, len(lags) - 1, 7).round().astype(int)[1::2])
    return tuple(
        Curve(
            "windows",
            f"MSD of {name} after {lags[k]:.3g} ps",
            f"window's mean {model.label(along)}",
            x[order],
            values[k, i],
            errors[k, i],
        )
        for i, name in enumerate(model.names)
        for k in shown
    )
