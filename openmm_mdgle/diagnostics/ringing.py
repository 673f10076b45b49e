"""Whether umbrella windows swing in their springs with little damping."""

from __future__ import annotations

import numpy as np

from ..core.findings import Finding, doubt
from ..data.dataset import WINDOW_LAGS, Dataset

RINGS = 0.6
"""A window rings if its CV's autocorrelation is back above this after one swing."""


def ringing_period(dataset: Dataset) -> float | None:
    """The usual period in ps, if at least half of the windows ring in springs that matter."""
    periods = []
    for window in (x for x in dataset.windows if x.is_umbrella and dataset.is_reweighted):
        aa, i = dataset.measured(window)[1].aa[:WINDOW_LAGS], window.biased[0]
        curve = aa[:, i, i] / aa[0, i, i]
        peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
        if len(peaks) and curve[peaks[0]] > RINGS and curve[: peaks[0]].min() < 0:
            periods.append(peaks[0] * window.cvs.dt)
    return float(np.median(periods)) if 2 * len(periods) >= len(dataset.windows) else None


def on_ringing(dataset: Dataset) -> list[Finding]:
    """A doubt, from `ringing_period`."""
    text = (
        "The windows ring in their springs, with a period of {period:.2g} ps. So they show mostly "
        "the friction at that frequency, and the long-time friction, the diffusion and a "
        "permeability may be off by more than their errors. Use softer springs."
    )
    period = ringing_period(dataset)
    return [] if period is None else [doubt("ringing", text, period=period)]
