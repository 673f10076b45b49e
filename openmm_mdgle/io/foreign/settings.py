"""The settings of `read` that add to what a file says."""

from __future__ import annotations

from typing import Any, NamedTuple


class ReadSettings(NamedTuple):
    """What the user says of a file."""

    dt: float | None = None
    timestep: float | None = None
    time_unit: Any = None
    units: Any = None
    periods: Any = None
    decimal: str | None = None
    encoding: str | None = None
