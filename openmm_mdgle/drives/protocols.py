"""A parameter as a function of time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core.units import PS, Array, Quantity, to_array, to_float

ProtocolLike = Quantity | Callable[[float], Quantity] | Mapping[Any, Quantity]
"""A constant, a function of the time in ps, or a table."""
CLOCK_SLACK = 1e-9
"""By this share of its time a run may pass a table's end, since a clock gathers round-off."""


class Protocol:
    """A constant, a function of the time in ps, or a table that is linear between its entries.

    A table is ``(times, values)``, ``{time: value}``, or a list of (time, value) rows.
    """

    def __init__(self, given: Any, name: str, unit: Any = None) -> None:
        self.given, self.name, self.unit = given, name, unit
        self.start, self.end = -np.inf, np.inf
        self._function = given if callable(given) else None
        self._times = self._values = np.zeros(1)
        if isinstance(given, dict):
            self._set_table(list(given), list(given.values()))
        elif isinstance(given, list | tuple) or np.ndim(given):
            self._set_table(*self._columns(given))
        elif self._function is None:
            self._values = np.array([to_float(given, name, unit)])

    def _columns(self, table: Any) -> tuple[Any, Any]:
        if all(np.ndim(row) == 1 or isinstance(row, list | tuple) for row in table):
            as_rows, as_columns = all(len(row) == 2 for row in table), len(table) == 2
            if as_rows and as_columns:
                # Two by two could be either, unless the brackets tell.
                tuples = [isinstance(part, tuple) for part in (table, table[0])]
                as_rows, as_columns = tuples == [False, True], tuples == [True, False]
            if as_columns:
                return table[0], table[1]
            if as_rows:
                return [row[0] for row in table], [row[1] for row in table]
        raise ValueError(
            f"The table of {self.name} is not clear. Write it as {{time: value}}, such as "
            "{0: 0.0, 10: 5.0}, or as a tuple of two lists, ([0, 10], [0.0, 5.0])."
        )

    def _set_table(self, times: Any, values: Any) -> None:
        self._times = to_array(times, f"The times of {self.name}", PS).copy()
        self._values = to_array(values, self.name, self.unit).copy()
        same = self._times.shape == self._values.shape
        if not same or len(self._times) < 2 or np.any(np.diff(self._times) <= 0):
            raise ValueError(
                f"The table of {self.name} must be (times, values): two or more increasing "
                "times, and one value for each."
            )
        self.start, self.end = float(self._times[0]), float(self._times[-1])

    def check_covers(self, first: float, last: float) -> None:
        """Refuse a run from `first` to `last` ps that a table does not cover."""
        slack = CLOCK_SLACK * max(abs(last), 1.0)
        if last > self.end + slack:
            raise ValueError(
                f"The protocol of {self.name} ends at {self.end:g} ps, before the run does (it "
                f"reaches {last:g} ps). Extend the table, or shorten the run. Protocols follow "
                "the run's own clock: in OpenMM, call context.setTime(0) after equilibrating."
            )
        if first < self.start - slack:
            raise ValueError(
                f"The protocol of {self.name} starts at {self.start:g} ps, after the run does "
                f"({first:g} ps). Extend the table."
            )

    def __call__(self, time: float) -> float:
        if self._function is None:
            return float(np.interp(time, self._times, self._values))
        value = self._function(time)
        if isinstance(value, float) and abs(value) < np.inf:
            return value
        return to_float(value, f"{self.name} at {time:g} ps", self.unit)

    def sample(self, times: Array) -> Array:
        """The value at each of `times`."""
        if self._function is None:
            return np.interp(times, self._times, self._values)
        return np.array([self(time) for time in times.tolist()])

    def tabulated(self, times: Array) -> Protocol:
        """A table with the same values at `times`. Unlike a function, it can always be pickled."""
        self.check_covers(times[0], times[-1])
        return Protocol((times, self.sample(times)), self.name)
