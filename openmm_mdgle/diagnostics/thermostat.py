"""Whether the friction is the molecule's or the thermostat's."""

from __future__ import annotations

import numpy as np

from ..core.findings import Finding, caution
from ..core.linalg import diagonal
from ..core.results import picked_names
from ..core.units import Array
from ..correlation.correlations import Correlations

LARGE_SHARE = 0.2
"""Twice the error at which a run counts as long enough."""


def on_thermostat(c: Correlations, total_friction: Array, gram: Array) -> list[Finding]:
    """A finding if much of the friction is the Langevin thermostat's own."""
    mass, own = np.linalg.inv(gram), c.thermostat_friction
    rates = np.abs(diagonal(mass @ total_friction) / diagonal(mass))
    if not own or not (large := own > LARGE_SHARE * rates).any():
        return []
    text = (
        "The thermostat's friction of {friction:g}/ps is a large share ({share:.0%}) of the total "
        "friction on {cvs:names}. The result describes the thermostatted run; for the molecule's "
        "own friction, use a weaker thermostat or none."
    )
    values = {"friction": own, "share": min(own / rates.min(), 1), "cvs": picked_names(c, large)}
    return [caution("thermostat-friction", text, **values)]
