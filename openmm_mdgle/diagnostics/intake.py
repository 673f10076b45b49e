"""The data as a fit sees it: checked, freed of its blur, and with the doubts that it raises."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.findings import warn
from ..core.linalg import diagonal
from ..core.results import names_where
from ..core.units import PS, Array, Quantity, to_cv_values, to_float
from ..correlation.correlations import Correlations, fingerprint
from ..data.blur import Blur
from ..data.source import Source
from ..data.stretches import Stretch, every_nth
from . import usability
from .blur import find_blur
from .equilibrium import warn_of_doubts
from .jumps import on_jumps
from .wells import CLEAR_WELL, crossings

FORGOTTEN = 0.02
"""A correlation that is below this after one frame, beyond its noise, has no shape to fit."""


class Evidence(NamedTuple):
    """What a fit starts from."""

    source: Source
    c: Correlations
    """Of the CVs themselves, without the blur."""
    blur: Blur
    doubts: list[str]
    fingerprint: tuple[float, ...] = ()


def gather(source: Source, exposure: Quantity, noise: Quantity, *, all_confined: bool) -> Evidence:
    """Refuse data that no fit could use, and warn of any that is not one equilibrium ensemble."""
    exposure, noise, c = _checked(source, exposure, noise)
    doubts, mark = warn_of_doubts(source, c, all_confined=all_confined), fingerprint(c)
    blur, thinning = find_blur(c, source.subsample, (exposure or 0.0) / c.dt, noise)
    if thinning > 1 and source.stretches:
        source = Source(every_nth(source.stretches, thinning))
        c, known = source.correlations(), blur.noise[0]
        blur = Blur(
            blur.quantum, np.broadcast_to(known, c.mean_stack.shape), blur.exposure / thinning
        )
    c = blur.removed_from(c)
    usability.check_velocities(c)
    _check_memory(c)
    return Evidence(source, c, blur, doubts, mark)


def gather_pooled(stretches: Sequence[Stretch], exposure: Quantity, noise: Quantity) -> Evidence:
    """`gather` for the frames of all windows together, which are not meant to be one ensemble."""
    source = Source(stretches)
    exposure, noise, c = _checked(source, exposure, noise)
    doubts = [] if source.subsample is None else on_jumps(c, source.subsample)
    for doubt in doubts:
        warn(doubt)
    blur = find_blur(c, source.subsample, (exposure or 0.0) / c.dt, noise)[0]
    sharp = blur.removed_from(c)
    usability.check_velocities(sharp)
    return Evidence(source, sharp, blur, doubts, fingerprint(c))


def _checked(source: Source, exposure: Quantity, noise: Quantity) -> tuple[Any, Any, Correlations]:
    cvs = source.described
    if exposure is not None:
        exposure = to_float(exposure, "exposure", PS)
        if not 0 <= exposure <= cvs.dt * (1 + 1e-6):
            raise ValueError(
                f"exposure must be from 0 to the time between frames ({cvs.dt:g} ps), not "
                f"{exposure:g} ps. Are both in ps?"
            )
    if noise is not None:
        noise = to_cv_values(noise, "noise", cvs.units)
        if noise.shape not in ((), (1,), (cvs.n_cvs,)) or np.any(noise < 0):
            raise ValueError("noise must be a standard deviation, or one for each CV; 0 for none.")
    c = source.correlations()
    usability.check_undriven(c)
    usability.check_values(c)
    if exposure and c.has_velocities:
        raise ValueError("exposure is for values alone. Leave the velocities out of the Series.")
    return exposure, noise, c


def _check_memory(c: Correlations) -> None:
    early = diagonal(c.aa[1:6]) / diagonal(c.aa[0])
    forgotten = np.all(np.abs(early) < FORGOTTEN + 4 / np.sqrt(c.n_frames), axis=0)
    if forgotten.any():
        raise ValueError(
            f"Frames are {c.dt:g} ps apart, and {names_where(c, forgotten)} has lost all "
            "memory by the next one, so they say nothing of its dynamics. Record more often."
        )


def has_several_wells(evidence: Evidence) -> Array:
    """For each CV. False where there are no frames to tell by."""
    subsample, quanta = evidence.source.subsample, enumerate(evidence.blur.quantum)
    return np.array(
        [
            subsample is not None and crossings(subsample, i, q, CLEAR_WELL) is not None
            for i, q in quanta
        ]
    )
