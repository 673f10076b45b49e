"""Global variables by which our own integrators are known, also after an XML round trip."""

from __future__ import annotations

HALF_STEP_MARK = "mdgle_half_step"
TEMPERATURE_MARK = "mdgle_temperature"
