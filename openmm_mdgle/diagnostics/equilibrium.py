"""All that speaks against data being one equilibrium ensemble."""

from __future__ import annotations

from ..core.findings import warn
from ..correlation.correlations import Correlations
from ..data.source import Source
from .confinement import confined_directions, free_mask
from .jumps import on_jumps
from .runs import on_disagreement, on_relaxation
from .stationarity import on_drift, on_temperature


def find_doubts(
    source: Source, c: Correlations, *, all_confined: bool = False, kinetic: bool = True
) -> list[str]:
    """Each doubt with its cause and remedy.

    A landscape takes all CVs to be confined. Unless the use is `kinetic`, jumps do no harm.
    """
    confined = ~free_mask(confined_directions(c))
    doubts, subsample = list(c.doubts), source.subsample
    if subsample is None:
        return doubts + on_drift(c, confined)
    if kinetic:
        doubts += on_jumps(c, subsample)
    # Runs that disagree or relax also look like drift, which would be the wrong cause to name.
    shifts = on_disagreement(c, subsample)
    shifts = shifts or on_relaxation(c, subsample, confined | all_confined) or on_drift(c, confined)
    return doubts + (shifts or on_temperature(c, subsample, confined | all_confined))


def warn_of_doubts(
    source: Source, c: Correlations, *, all_confined: bool = False, kinetic: bool = True
) -> list[str]:
    """`find_doubts`, with a warning for each."""
    doubts = find_doubts(source, c, all_confined=all_confined, kinetic=kinetic)
    for doubt in doubts:
        warn(doubt)
    return doubts
