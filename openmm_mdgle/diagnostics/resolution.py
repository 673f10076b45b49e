"""Whether frames resolve the velocities."""

from __future__ import annotations

import numpy as np

from ..core.linalg import diagonal
from ..core.results import names_where
from ..core.spelling import spelled
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.timescales import persistence

RESOLVED = 0.6
"""The least correlation between successive displacements at which a kernel can be solved for."""
RESOLVED_VELOCITY = 0.5
"""The same for successive velocities: six frames to the period of a vibration."""
VERY_SMOOTH = 0.9
"""Velocities that correlate by this much cannot give unresolved displacements without jumps."""
MIN_LAGS = 9
"""A kernel is extrapolated to zero from four lags, also at twice the step for its error."""


def unresolved(c: Correlations) -> Array:
    """Which CVs change their velocity too much between frames for a derivative to mean anything."""
    coarse = persistence(c) < RESOLVED
    if c.has_velocities:
        # A fast vibration hardly shows in the displacements, but it fills the velocities.
        coarse |= diagonal(c.vv[1]) < RESOLVED_VELOCITY * diagonal(c.vv[0])
    return coarse


def check_resolved(c: Correlations) -> None:
    """Refuse frames that are too far apart for a Volterra solve."""
    if (coarse := unresolved(c)).any():
        remedy = f"Record more often, or use {spelled('fit()')}, which works on coarse frames."
        if c.has_velocities and np.all(diagonal(c.vv[1]) > VERY_SMOOTH * diagonal(c.vv[0])):
            remedy = (
                "Its recorded velocity is smooth, though, so its value may jump: after "
                "setPositions or a minimisation, call the reporter's end_segment()."
            )
        raise too_coarse(c.dt, names_where(c, coarse), remedy)


def too_coarse(dt: float, names: str, remedy: str) -> ValueError:
    """The refusal of frames that do not resolve a velocity."""
    return ValueError(
        f"Frames are {dt:g} ps apart, but the velocity of {names} decorrelates within a frame or "
        f"two: they are too coarse to resolve the kernel. {remedy}"
    )
