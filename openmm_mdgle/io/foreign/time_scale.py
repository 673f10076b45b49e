"""How long a tick of a file's clock is."""

from __future__ import annotations

from typing import Any

from openmm import unit

from ...core.findings import warn
from ...core.units import to_positive
from ..hdf5 import FileFormatError
from .clock_choice import Clock, is_whole
from .given import Given
from .table import ASSUMED_PS, EITHER, FRAMES, STEPS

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


def in_ps(name: Any) -> float | None:
    if unit.is_unit(name) or unit.is_quantity(name):
        return to_positive(1.0 * name, "time_unit", unit.picosecond)
    text = str(name).strip().casefold()
    for word, letter in _TIME_WORDS.items():
        text = text.replace(word, letter)
    return _TIME_UNITS.get(text.replace("seconds", "s").replace("second", "s").replace("sec", "s"))


def time_scale(
    clock: Clock | None, timestep: float | None, step: float, given: Given, source: str
) -> float:
    """Picoseconds to one tick of a clock with `step` ticks to a row. `timestep` is the file's."""
    declared = None if clock is None else timestep or in_ps(clock.unit)
    if given.dt is not None:
        if declared is not None and abs(step * declared / given.dt - 1) > SAME_DT:
            warn(
                f"dt={given.dt:g} ps is used, though {source} has frames {step * declared:g} ps "
                "apart."
            )
        return given.dt / step
    if clock is None:
        raise _unknown(source, "has no time column")
    counts = clock.unit in (STEPS, FRAMES, "") and is_whole(clock.stamps)
    if given.timestep is not None and counts and clock.unit != FRAMES:
        return given.timestep
    # cpptraj, for one, keeps the heading "Frame" when it is told to write times.
    is_counter = counts and (clock.unit == STEPS or (clock.unit == FRAMES and step == 1))
    if given.time_unit is not None and not is_counter and clock.unit != EITHER:
        if (scale := in_ps(given.time_unit)) is None:
            raise ValueError(
                f"time_unit must be one of {list(_TIME_UNITS)}, not {given.time_unit!r}."
            )
        return scale
    if clock.unit == ASSUMED_PS:
        warn(
            f"{source} does not give its unit of time, so it is read as ps. If not, give "
            "time_unit=."
        )
        return 1.0
    if declared is not None:
        return declared
    if clock.unit == EITHER:
        raise _unknown(source, "has two columns that rise evenly, and either could be the time")
    if is_counter and clock.unit == FRAMES:
        raise _unknown(source, "counts saved frames, not time")
    if is_counter:
        reason = f"counts steps ({step:g} to a row), not time"
        raise _unknown(source, reason, ", or timestep=, the MD step")
    if clock.unit in (STEPS, FRAMES):
        reason = f"has {clock.unit}s {step:g} apart, which may be times"
        raise _unknown(source, reason, ", or, if they are, time_unit=")
    unknown = f"the unknown unit {clock.unit!r}" if clock.unit else "no unit"
    raise _unknown(source, f"has a clock with {unknown}", ", or time_unit=")


def _unknown(source: str, reason: str, other: str = "") -> FileFormatError:
    return FileFormatError(f"{source} {reason}. Give dt=, the time between its rows in ps{other}.")
