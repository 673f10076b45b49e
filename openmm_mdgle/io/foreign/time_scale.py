"""How long a tick of a file's clock is."""

from __future__ import annotations

from typing import Any

from openmm import unit

from ...feedback import warn
from ...units import to_positive
from ..hdf5 import FileFormatError
from .given import Given
from .table import ASSUMED_PS, FRAMES, STEPS

SAME_DT = 0.01
"""A given dt within this share of the file's own differs by the rounding of its stamps."""
_TIME_UNITS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6, "ms": 1e9, "s": 1e12}
_TIME_WORDS = {
    "femto": "f",
    "pico": "p",
    "nano": "n",
    "micro": "u",
    "milli": "m",
    "\\mu": "u",
    "μ": "u",
    "\\xm\\f{}": "u",
}


def _in_ps(name: Any) -> float | None:
    if unit.is_unit(name) or unit.is_quantity(name):
        return to_positive(1.0 * name, "time_unit", unit.picosecond)
    text = str(name).strip().casefold()
    for word, letter in _TIME_WORDS.items():
        text = text.replace(word, letter)
    return _TIME_UNITS.get(text.replace("seconds", "s").replace("second", "s").replace("sec", "s"))


def time_scale(
    clock_unit: str | None, timestep: float | None, step: float, given: Given, source: str
) -> float:
    """Picoseconds to one unit of the file's clock. `clock_unit` is None where there is no clock."""
    declared = None if clock_unit is None else timestep or _in_ps(clock_unit)
    if given.dt is not None:
        if declared is not None and abs(step * declared / given.dt - 1) > SAME_DT:
            warn(
                f"dt={given.dt:g} ps is used, though {source} has frames {step * declared:g} ps "
                "apart."
            )
        return given.dt / step
    if given.timestep is not None and clock_unit in (STEPS, ""):
        return given.timestep
    if given.time_unit is not None and clock_unit not in (None, STEPS, FRAMES):
        if (scale := _in_ps(given.time_unit)) is None:
            raise ValueError(
                f"time_unit must be one of {list(_TIME_UNITS)}, not {given.time_unit!r}."
            )
        return scale
    if clock_unit == ASSUMED_PS:
        warn(
            f"{source} does not give its unit of time, so it is read as ps. If not, give "
            "time_unit=."
        )
        return 1.0
    if declared is not None:
        return declared
    reason, other = "has no time column", ""
    if clock_unit == FRAMES:
        reason = "counts saved frames, not time"
    elif clock_unit == STEPS:
        reason, other = (
            f"counts steps ({step:g} to a row), not time",
            ", or timestep=, the MD step",
        )
    elif clock_unit is not None:
        unknown = f"the unknown unit {clock_unit!r}" if clock_unit else "no unit"
        reason, other = f"has a clock with {unknown}", ", or time_unit="
    raise FileFormatError(f"{source} {reason}. Give dt=, the time between its rows in ps{other}.")
