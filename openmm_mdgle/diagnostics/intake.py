"""The one way in: data is refused, or becomes a `Dataset` with the doubts that it raises."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..core.findings import NOTE, Finding, note, warn
from ..core.spelling import spelled
from ..core.units import PS, Array, Quantity, to_cv_values, to_float
from ..correlation.correlations import fingerprint
from ..data.blur import Blur
from ..data.dataset import Dataset, pooled_source
from ..data.source import FIT_ON_LANDSCAPE, Source
from ..data.stretches import every_nth, total_frames
from ..data.transients import MOST_CVS, Transient, choose_stride, to_transients
from ..data.windows import Window, as_one_window, to_windows
from ..potentials.tabulated import check_dimensions
from . import usability
from .blur import find_blur
from .equilibrium import on_equilibrium
from .exchanges import between_exchanges
from .jumps import on_jumps
from .sparse_frames import check_memory, on_sparse_windows, sparse_windows
from .stops import on_shared_hills, on_transients
from .windows import on_biases

FEWEST_IN_A_WINDOW = 48
"""Frames: three for each block."""


def take_in(
    source: Source,
    temperature: float,
    *,
    all_confined: bool,
    kinetic: bool = True,
    to_fit: bool = False,
    exposure: Quantity = None,
    noise: Quantity = None,
    fitted_noise: Array | None = None,
    equilibrium: bool | None = None,
) -> Dataset:
    """Refuse data that nothing could be made of, and warn of each doubt.

    A landscape takes all CVs to be confined. Unless the use is `kinetic`, it needs no motion.
    Frames `to_fit` are refused if most hold none.
    `fitted_noise` is what a fit to other frames allowed for: no other CV is searched for noise.
    Runs on a landscape become transients if they are not in `equilibrium`, or do not seem to be.
    """
    shutter, known_noise = _checked_blur(source, exposure, noise)
    windows = [Window([], (), source.described)]
    runs = to_transients(source.stretches) if all_confined else []
    signs = on_transients(runs)
    if not _takes_steps(source, runs, signs, equilibrium, shutter):
        runs = []
    if source.stretches:
        windows = [as_one_window(source.stretches)] if runs else to_windows(source.stretches)
        source = pooled_source(windows)
        _check_windows(windows)
    c = source.correlations()
    usability.check_undriven(c)
    if kinetic and not runs:
        usability.check_values(c)
    elif c.n_frames < usability.MIN_FRAMES:
        raise ValueError(f"There are too few frames for a landscape: {c.n_frames}. Run for longer.")
    usability.check_varied(c)
    if shutter and c.has_velocities:
        raise ValueError("exposure is for values alone. Leave the velocities out of the Series.")
    if runs and known_noise is None:  # The search for it takes the MSD to be an equilibrium's.
        known_noise = np.zeros(())
    blur, thinning = find_blur(c, source.subsample, shutter, known_noise)
    if fitted_noise is not None:
        seen = (fitted_noise > 0) & (blur.noise[0] > 0)
        blur = blur._replace(noise=np.where(seen, blur.noise, fitted_noise**2))
        thinning = thinning if seen.any() else 1
    dataset = Dataset(
        source=source,
        windows=windows,
        temperature=temperature,
        blur=blur,
        fingerprint=fingerprint(c),
    )
    if runs:
        return _with_transients(dataset, runs, signs)
    found = on_biases(dataset) + [_with_remedy(sign) for sign in signs]
    if kinetic:
        dataset, of_exchanges = between_exchanges(dataset)
        found += of_exchanges
    found += on_equilibrium(dataset, all_confined=all_confined, kinetic=kinetic)
    if kinetic:
        dataset = _thinned(dataset, thinning) if thinning > 1 and source.stretches else dataset
        dataset.sparse = sparse_windows(dataset)
    dataset.notes = tuple(finding for finding in found if finding.severity == NOTE)
    dataset.doubts = warn(*(finding for finding in found if finding.severity != NOTE))
    if kinetic:
        usability.check_velocities(dataset.c)
        if to_fit:
            check_memory(dataset)
        dataset.doubts += warn(*on_sparse_windows(dataset))
    return dataset


def _takes_steps(
    source: Source, runs: list[Transient], signs: list[Finding], equilibrium: Any, shutter: float
) -> bool:
    if equilibrium not in (None, True, False):
        raise TypeError(f"equilibrium must be True, False or None, not {equilibrium!r}.")
    is_possible = bool(runs) and source.described.n_cvs <= MOST_CVS and not shutter
    if equilibrium is not None and not equilibrium and not is_possible:
        raise ValueError(
            f"{spelled('equilibrium=False')} takes a landscape of one or two CVs from frames that "
            f"have no exposure. Give {spelled(FIT_ON_LANDSCAPE)} such frames, or leave it out."
        )
    return is_possible and (bool(signs) if equilibrium is None else not equilibrium)


def _with_remedy(sign: Finding) -> Finding:
    remedy = " Of one or two CVs, {@equilibrium=False} takes the landscape from the steps."
    return Finding(sign.code, sign.severity, sign.template + remedy, sign.values)


def _with_transients(dataset: Dataset, runs: list[Transient], signs: list[Finding]) -> Dataset:
    c = dataset.source.correlations()
    dataset.transients, dataset.stride = runs, choose_stride(runs, c, dataset.blur)
    text = (
        "The landscape and the friction are taken from the steps, {interval:g} ps each, and not "
        "from the histogram. To overrule that, give {@equilibrium=True}."
    )
    values = {"interval": dataset.stride * c.dt}
    for sign in signs:
        text, values = f"{sign.template} {text}", {**values, **sign.values}
    dataset.notes = (note("from-steps", text, **values),)
    jumps = [] if dataset.source.subsample is None else on_jumps(c, dataset.subsample)
    dataset.doubts = warn(*c.doubts, *jumps, *on_shared_hills(runs))
    return dataset


def _checked_blur(
    source: Source, exposure: Quantity, noise: Quantity | None
) -> tuple[float, Array | None]:
    """The exposure as a share of a frame, and the noise of each CV."""
    cvs, time = source.described, 0.0 if exposure is None else to_float(exposure, "exposure", PS)
    if not 0 <= time <= cvs.dt * (1 + 1e-6):
        raise ValueError(
            f"exposure must be from 0 to the time between frames ({cvs.dt:g} ps), not "
            f"{time:g} ps. Are both in ps?"
        )
    if noise is None:
        return time / cvs.dt, None
    spread = to_cv_values(noise, "noise", cvs.units)
    if spread.shape not in ((), (1,), (cvs.n_cvs,)) or np.any(spread < 0):
        raise ValueError("noise must be a standard deviation, or one for each CV; 0 for none.")
    return time / cvs.dt, spread


def _check_windows(windows: list[Window]) -> None:
    if any(window.terms for window in windows):
        check_dimensions(windows[0].cvs.n_cvs, "A landscape or a model from biased runs")
    shortest = min(windows, key=lambda window: total_frames(window.stretches))
    if len(windows) > 1 and (n := total_frames(shortest.stretches)) < FEWEST_IN_A_WINDOW:
        raise ValueError(
            f"The window with {shortest.label} has too few frames: {n}. Run it for longer, or "
            "leave it out."
        )


def _thinned(dataset: Dataset, n: int) -> Dataset:
    """Every n-th frame, between which the motion stands out from the noise."""
    thinned, (quantum, noise, exposure) = dataset.mapped(lambda x: every_nth(x, n)), dataset.blur
    noise = np.broadcast_to(noise[0], thinned.source.correlations().mean_stack.shape)
    return dataclasses.replace(thinned, blur=Blur(quantum, noise, exposure / n))
