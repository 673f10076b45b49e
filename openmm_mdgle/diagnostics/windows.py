"""Whether the frames bear out their biases, and whether those join the windows into one."""

from __future__ import annotations

import numpy as np

from ..biases.base import BiasTable
from ..core.findings import Finding, doubt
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
    overlap = find_overlap(windows, samples)
    doubts = on_springs(windows, samples, overlap, kt)
    doubts += on_plain_runs(windows, samples, overlap, kt) + on_overlap(windows, samples, overlap)
    for window, own in zip(windows, samples):
        doubts += on_tempering(window.hills, kt) + _on_growth(window, own)
    return doubts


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
        "metadynamics for longer, or carry on with the bias held fixed."
    )
    return [doubt("bias-grows", text, signs="; ".join(signs))] if signs else []
