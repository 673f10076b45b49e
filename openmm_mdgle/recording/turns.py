"""Telling whether any Python but the Simulation's own has run since the last report."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from time import monotonic
from typing import Any

import openmm

NEEDED = ["positions", "velocities"]
MOST_SKIPPED = 64
"""Checks in a row. A plugin's Force might change a parameter by itself."""
AT_ONCE = 1e-3
"""In seconds. After Ctrl-C a traceback may keep the request, while its user changes anything."""
_USUAL = {"periodic": False, "include": NEEDED}
_PROGRAMMED = openmm.CustomIntegrator, openmm.CompoundIntegrator


class _Request(dict[str, Any]):
    """A dict that can be referred to weakly."""


class Turns:
    """If none has, no setting has changed. For a few atoms, asking costs as much as the step.

    A Simulation keeps a reporter's last request until it has the next, and drops it when `step`
    returns. One that dropped it sooner would only have its settings checked every time.
    """

    def __init__(self) -> None:
        self._count = 0
        self._last: Callable[[], Any] = lambda: None
        self._until = 0.0

    def request(self, steps: int) -> dict[str, Any]:
        """For a frame after so many steps."""
        request = _Request(_USUAL)
        request["steps"] = steps
        self._last = weakref.ref(request)
        return request

    def reported(self) -> None:
        """The last request has led to its frame, with no error on the way."""
        self._until = monotonic() + AT_ONCE

    def is_undisturbed(self, simulation: Any, is_alone: bool) -> bool:
        """Whether the same call of `step` goes on. The reporter tells if it `is_alone`."""
        is_soon, self._until = monotonic() < self._until, 0.0
        self._count += 1
        is_held = self._last() is not None
        # A CustomIntegrator can set its own temperature or step.
        is_plain = not isinstance(simulation.integrator, _PROGRAMMED)
        return is_soon and is_held and is_alone and is_plain and self._count <= MOST_SKIPPED

    def since_check(self) -> int:
        """The times that the Simulation has asked since this was last called."""
        count, self._count = self._count, 0
        return count
