"""Whether the friction is the molecule's or the thermostat's."""

from __future__ import annotations

import numpy as np

from ..core.findings import warn
from ..core.linalg import diagonal
from ..core.results import names_where
from ..core.units import Array
from ..correlation.correlations import Correlations

LARGE_SHARE = 0.2
"""Twice the error at which a run counts as long enough."""


def warn_of_thermostat(c: Correlations, total_friction: Array, gram: Array) -> None:
    """Warn where much of the friction is the Langevin thermostat's own."""
    if not c.thermostat_friction:
        return
    mass = np.linalg.inv(gram)
    rates = np.abs(diagonal(mass @ total_friction) / diagonal(mass))
    large = c.thermostat_friction > LARGE_SHARE * rates
    if large.any():
        warn(
            f"The thermostat's friction of {c.thermostat_friction:g}/ps is a large share "
            f"({min(c.thermostat_friction / rates.min(), 1):.0%}) of the total friction on "
            f"{names_where(c, large)}. The result describes the thermostatted run; for the "
            "molecule's own friction, use a weaker thermostat or none."
        )
