"""Whether the frames bear out their biases, and whether those join the windows into one."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..biases.base import BiasTable, Restraint
from ..core import periodic
from ..core.findings import Finding, doubt
from ..core.results import names_where
from ..core.spelling import spelled
from ..core.units import Array
from ..data.dataset import Dataset
from ..data.windows import Window
from ..models.sampling import Coverage
from .overlap import find_overlap, on_overlap, on_plain_runs, on_springs
from .tempering import on_tempering

NEW_GROUND = 0.15
"""A bias still grows if this share of the last quarter's frames lies where no earlier one did."""
FRAMES_PER_CELL = 10
"""With fewer, chance alone leaves cells of the ground empty."""


def on_biases(dataset: Dataset) -> list[Finding]:
    """Refuse windows that give no landscape, and return the doubts of the others."""
    if not dataset.biased:
        return []
    windows, samples, kt = dataset.windows, dataset.samples, dataset.kt
    _check_cvs(windows, samples)
    overlap = find_overlap(windows, samples)
    doubts = on_springs(windows, samples, overlap, kt)
    doubts += on_plain_runs(windows, samples, overlap, kt) + on_overlap(windows, samples, overlap)
    for window, own in zip(windows, samples):
        doubts += on_tempering(window.declared, kt) + _on_growth(window, own)
    return doubts


def _check_cvs(windows: Sequence[Window], samples: Sequence[Array]) -> None:
    """Refuse a column that only labels the windows, and an angle that lacks its period."""
    cvs = windows[0].cvs
    constant = np.all([np.ptp(own, axis=0) == 0 for own in samples], axis=0)
    if constant.any():
        raise ValueError(
            f"{names_where(cvs, constant)} is constant in each window, as a printed centre is, so "
            f"it is no CV. Leave it out, with {spelled('columns=')}."
        )
    offsets = [
        (window, term.cvs[0], own[:, [cvs.index(term.cvs[0])]] - term.center)
        for window, own in zip(windows, samples)
        for term in window.terms
        if isinstance(term, Restraint) and term.spring and not term.periods[0]
    ]
    for name, turn in itertools.product(cvs.names, (2 * np.pi, 360.0)):
        own = [(window, x) for window, cv, x in offsets if cv == name]
        beyond = [window for window, x in own if np.abs(x).max() > turn / 2]
        if beyond and all(np.abs(periodic.shortest(x, [turn])).max() < turn / 4 for _, x in own):
            raise ValueError(
                f"Frames of the window with {beyond[0].label} lie a whole turn from its centre, so "
                f"{name!r} is an angle without its period. Give {spelled('periods=')}, in the "
                "file's own unit: 360 for degrees."
            )


def _on_growth(window: Window, samples: Array) -> list[Finding]:
    tables = [t for t in window.terms if isinstance(t, BiasTable) and t.grows]
    if not tables:
        return []
    signs = [table.unsettled for table in tables if table.unsettled]
    columns, late = samples[:, window.biased], 3 * len(samples) // 4
    earlier = Coverage.of(columns[:late], [window.cvs.periods[i] for i in window.biased])
    share = np.mean(earlier.frames_at(columns[late:]) == 0)
    one_run = sum(stretch.n_replicas for stretch in window.stretches) == 1
    if one_run and len(columns) > FRAMES_PER_CELL * earlier.counts.size and share > NEW_GROUND:
        signs.append(f"{share:.0%} of its last frames are on new ground")
    text = (
        "The bias still grows: {signs}. The frames are then in equilibrium with no one bias, and "
        "the landscape and friction may be off by more than their errors. Run well-tempered "
        "metadynamics for longer, or carry on with the bias held fixed. If it is infrequent "
        "metadynamics, give {@equilibrium=False}."
    )
    return [doubt("bias-grows", text, signs="; ".join(signs))] if signs else []
