"""How hard the fit looks, which depends on what one evaluation costs."""

from __future__ import annotations

from typing import NamedTuple

FEW_CVS = 4
"""The cost of a Jacobian grows as d⁶. Up to this many CVs, the thorough search takes seconds."""


class Effort(NamedTuple):
    """The settings of the search for modes."""

    thorough: bool
    """Whether modes come one by one, with second tries, and are pruned at the end."""
    most_modes: int
    batch: int
    """Modes added at once."""
    first_lags: int
    lags_per_octave: int
    frequencies_per_octave: float
    dampings: tuple[float, ...]
    """Rate over frequency, of the oscillators that are tried."""
    round_steps: int
    growth_steps: int
    """Optimiser steps at the start of a round, and after adding modes."""


def effort_for(d: int) -> Effort:
    """The settings for d CVs."""
    if d <= FEW_CVS:
        return Effort(
            thorough=True,
            most_modes=6 + 2 * d,
            batch=1,
            first_lags=24,
            lags_per_octave=8,
            frequencies_per_octave=3,
            dampings=(0.1, 0.5),
            round_steps=40,
            growth_steps=60,
        )
    return Effort(
        thorough=False,
        most_modes=3 * d,
        batch=d // 2,
        first_lags=12,
        lags_per_octave=4,
        frequencies_per_octave=1.5,
        dampings=(0.3,),
        round_steps=8,
        growth_steps=20,
    )
