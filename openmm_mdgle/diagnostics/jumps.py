"""Jumps that the dynamics cannot make: wrapped coordinates, exchanged or spliced runs."""

from __future__ import annotations

import numpy as np

from ..core import periodic
from ..core.findings import Finding, doubt
from ..correlation.correlations import Correlations
from ..data.subsample import LARGE, Leaps, Subsample, usual_step

AT_THE_EDGE = 3.0
"""In usual steps. A wrapped coordinate leaves and returns within this of its range's ends."""
BOX_IN_STEPS = 12.0
"""In a smaller box, a wrap cannot be told from a large step."""
HALFWAY = 0.05
"""A count that crosses its range in one frame also takes steps halfway, at least this often."""
RESOLVED_WELL, STILL_SPREADING = -0.15, 2.0
"""Once frames outlast a well's relaxation, successive steps anticorrelate by more than the first,
or eight take the CV less than the second times as far as one. A hop then fits in one frame."""
HARMFUL_SHARE, HARMFUL_SIZE = 0.05, 2.0
"""Jumps matter from this share of the one-frame MSD, or from this many standard deviations."""


def resolves_wells(subsample: Subsample, i: int) -> bool:
    """Whether CV i, but for its leaps, takes many frames to cross the well that it is in."""
    pair = np.array([subsample.flat.steps[:, i], subsample.flat.next_steps[:, i]])
    usual, lag = usual_step(np.abs(pair)), -(-8 // subsample.every)
    first, second = pair[:, np.abs(pair).max(axis=0) < LARGE * usual]
    values = subsample.flat.values[:, [i]]
    far = usual_step(
        np.abs(periodic.shortest(values[lag:] - values[:-lag], [subsample.periods[i]]))
    )
    return bool(first @ second > RESOLVED_WELL * (first @ first) and far > STILL_SPREADING * usual)


def on_jumps(c: Correlations, subsample: Subsample) -> list[Finding]:
    """A doubt for each CV that jumps."""
    doubts = []
    for i, name in enumerate(c.names):
        leaps = subsample.leaps(i)
        if not len(leaps.sizes):
            continue
        if _wraps(c, subsample, i, leaps):
            text = (
                "{cv!r} jumps between the two ends of its range, {length:.4g} apart, as a "
                "coordinate does that was wrapped into a box. Unwrap it, or declare that length "
                "with {@periods=}."
            )
            doubts.append(doubt("wrapped", text, cv=name, length=c.span[i]))
        elif _is_torn(c, subsample, i, leaps):
            text = (
                "{cv!r} jumps {count:.0f} times, by up to {size:.3g}, far more than it moves in "
                "the frames around. Exchanged replicas, runs joined end to end and wrapped "
                "coordinates do that. Give each continuous trajectory as a series of its own, "
                "unwrapped."
            )
            count, size = leaps.weights[leaps.isolated].sum(), leaps.sizes[leaps.isolated].max()
            doubts.append(doubt("jumps", text, cv=name, count=count, size=size))
    return doubts


def _wraps(c: Correlations, subsample: Subsample, i: int, leaps: Leaps) -> bool:
    shares, usual = leaps.sizes / c.span[i], usual_step(np.abs(subsample.flat.steps[:, i]))
    across = shares > 2 / 3
    if c.periods[i] or not across.any() or c.span[i] < BOX_IN_STEPS * usual:
        return False
    halfway = np.count_nonzero(~across & (shares > 1 / 3)) > HALFWAY * across.sum()
    short_by = np.median(c.span[i] - leaps.sizes[across])
    # A count that rests at both ends falls short by nothing.
    return not halfway and usual / 20 < short_by < AT_THE_EDGE * usual


def _is_torn(c: Correlations, subsample: Subsample, i: int, leaps: Leaps) -> bool:
    if not leaps.isolated.any():
        return False
    sizes, weights = leaps.sizes[leaps.isolated], leaps.weights[leaps.isolated]
    share = weights @ sizes**2 / (c.counts[1] * c.msd[1, i, i])
    harmful = share > HARMFUL_SHARE or sizes.max() > HARMFUL_SIZE * np.sqrt(c.aa[0, i, i])
    return bool(harmful) and resolves_wells(subsample, i)
