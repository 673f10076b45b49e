"""What is known of a run, and whether two runs may be pooled, merged or follow one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .findings import Finding, Traceable, caution, said_once, warn
from .periodic import period_array
from .results import Labelled, make_labels
from .spelling import spelled
from .units import Quantity, check_same_unit, to_temperature

SAME = 1e-3
"""The share by which one period, temperature or friction, written in two ways, may differ."""
OTHER_TEMPERATURE = 0.02
"""A given temperature may differ from the recorded one by this share, as 298 K does from 300."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sampled(Labelled, Traceable):
    """Data from frames `dt` ps apart, with what is known of the run that made them."""

    dt: float
    temperature: float | None = None
    thermostat_friction: float | None = None
    doubts: Sequence[Finding] = ()
    """What the file or the System showed against these frames being one equilibrium ensemble."""

    @property
    def conditions(self) -> dict[str, Any]:
        """The labels and the run's settings, as keywords for another result."""
        return {
            **self.labels,
            "dt": self.dt,
            "temperature": self.temperature,
            "thermostat_friction": self.thermostat_friction,
            "doubts": self.doubts,
            "inherited": self.inherited,
        }


def is_unnamed(cvs: Labelled) -> bool:
    """Whether the CVs have the names that are given to those without one."""
    return tuple(cvs.names) == make_labels(cvs.n_cvs)["names"]


def differ(first: float | None, second: float | None) -> bool:
    """Whether two settings are both known, and not the same."""
    return first is not None and second is not None and abs(first - second) > SAME * abs(first)


def check_same_cvs(first: Labelled, other: Labelled) -> None:
    """Refuse to pool CVs whose names, periods or units differ."""
    periods = [period_array(cvs.periods) for cvs in (first, other)]
    if first.names != other.names or any(map(differ, *periods)):
        raise ValueError(
            f"The series hold different CVs: the names {list(first.names)} with the periods "
            f"{list(first.periods)}, and {list(other.names)} with {list(other.periods)}. "
            "Give them the same CVs, in the same order."
        )
    for name, *units in zip(first.names, first.units, other.units):
        check_same_unit(name, units)


def pooled(first: Sampled, other: Sampled) -> Sampled:
    """The conditions of two runs together, with what either knows. They must not contradict."""
    check_same_cvs(first, other)
    if not np.isclose(other.dt, first.dt, rtol=1e-5, atol=0):
        raise ValueError(
            f"The series are on different time grids, with different dt: {first.dt:g} and "
            f"{other.dt:g} ps. Use runs that were recorded at the same interval."
        )
    known: dict[str, Any] = {}
    for key, what, unit in [
        ("temperature", "at different temperatures", " K"),
        ("thermostat_friction", "with different thermostat frictions", "/ps"),
    ]:
        mine, theirs = getattr(first, key), getattr(other, key)
        if differ(mine, theirs):
            raise ValueError(
                f"The series were run {what}, {mine:g} and {theirs:g}{unit}, so their dynamics "
                "differ. Treat each on its own."
            )
        known[key] = theirs if mine is None else mine
    known["units"] = tuple(mine or theirs for mine, theirs in zip(first.units, other.units))
    known["doubts"] = said_once([*first.doubts, *other.doubts])
    known["inherited"] = said_once([*first.inherited, *other.inherited])
    return Sampled(**first.conditions | known)


def run_temperature(data: Sampled, given: Quantity) -> float:
    """The temperature that was given or recorded."""
    if given is None and data.temperature is None:
        raise ValueError(
            f"The data does not record its temperature. Give it, as {spelled('temperature=300')} "
            "(in kelvin)."
        )
    temperature = to_temperature(data.temperature if given is None else given)
    warn(*on_other_temperature(data, temperature))
    return temperature


def on_other_temperature(data: Sampled, temperature: float) -> list[Finding]:
    """A finding if a result is asked for at another temperature than the run's."""
    if data.temperature is None or abs(temperature / data.temperature - 1) <= OTHER_TEMPERATURE:
        return []
    text = (
        "The temperature is taken as {given:g} K, but the run's thermostat was set to "
        "{recorded:g} K. Leave {@temperature=} out to use the recorded one, and compare a model "
        "with runs at its own."
    )
    return [caution("other-temperature", text, given=temperature, recorded=data.temperature)]
