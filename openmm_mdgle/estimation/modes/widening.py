"""The search for modes, repeated over ever longer lags while memory presses on their end."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...models.gle_model import total_friction
from . import mode_search
from .objective import Objective
from .parameters import Embedding
from .scales import Scales, Setup

CRAMPED = 0.25
"""With this share of the friction in modes as slow as the lags allow, longer ones are tried."""
COLLAPSE = 0.5
"""A wider fit that keeps less of the friction has taken a slow decay for part of an oscillation."""


class Found(NamedTuple):
    """The best embedding in one range of lags."""

    scales: Scales
    objective: Objective
    embedding: Embedding


def search_lag_ranges(setups: Iterator[Setup], n_modes: int | None) -> Found:
    """Fit in the first of these ranges, and in each next one that the last fit calls for."""
    found = search_in(next(setups), n_modes)
    while found.embedding.share_at_bound() >= CRAMPED and (wider := next(setups, None)):
        other = search_in(wider, n_modes)
        if _friction(other.embedding) < COLLAPSE * _friction(found.embedding):
            break
        found = other
    return found


def search_in(setup: Setup, n_modes: int | None) -> Found:
    """Fit in one range of lags."""
    start, ranges = setup.memoryless_start(), setup.scales.ranges
    objective, best = mode_search.search(setup.target, start, ranges, n_modes)
    return Found(setup.scales, objective, best.embedding)


def _friction(embedding: Embedding) -> float:
    first = embedding.velocities.start
    return float(np.trace(total_friction(-embedding.generator()[first:, first:], embedding.d)))
