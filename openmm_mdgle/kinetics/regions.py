"""Regions of CV space."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.results import Labelled
from ..core.units import Array, to_cv_values

RegionLike = Mapping[Any, Sequence[Any]] | Sequence[Any] | Callable[[Array], Array]
"""``{cv: (low, high)}``, ``(low, high)`` for one CV, or a function from values to a mask."""


class Region:
    """A box, open on the sides given as None. A periodic CV runs upwards from low to high."""

    def __init__(self, given: RegionLike, cvs: Labelled) -> None:
        self._function = given if callable(given) else None
        self._bounds: list[tuple[int, float, float, float | None]] = []
        if callable(given):
            self.text = getattr(given, "__name__", "a function")
            return
        if not isinstance(given, Mapping):
            if cvs.n_cvs > 1:
                raise ValueError(
                    f"Give a region as {{{cvs.names[0]!r}: (low, high)}} with any of the CVs, or "
                    "as a function of the values."
                )
            given = {0: given}
        for cv, interval in given.items():
            i = cvs.index(cv)
            if np.shape(np.array(interval, dtype=object))[:1] != (2,):
                raise ValueError(f"The interval of {cvs.names[i]!r} must be (low, high).")
            ends = [side * np.inf if x is None else x for side, x in zip((-1, 1), interval)]
            low, high = to_cv_values(ends, "An interval", [cvs.units[i]], finite=False)
            period = cvs.periods[i]
            if period and not abs(high - low) < period:
                raise ValueError(
                    f"{cvs.names[i]!r} is periodic, so its interval needs two ends less than a "
                    f"period ({period:g}) apart. Are they in the CV's unit?"
                )
            if not period and not low < high:
                raise ValueError(f"The interval of {cvs.names[i]!r} is empty: {low:g} to {high:g}.")
            self._bounds.append((i, low, high, period))
        sides = (f"{cvs.names[i]} in [{a:.3g}, {b:.3g}]" for i, a, b, _ in self._bounds)
        self.text = ", ".join(sides)

    def interval(self, cv: int) -> tuple[float, float]:
        """The ends along the CV of this index, which are infinite where it is open."""
        return next(((a, b) for i, a, b, _ in self._bounds if i == cv), (-np.inf, np.inf))

    def contains(self, values: Array) -> Array:
        """Which of (..., d) values lie inside."""
        if self._function is not None:
            mask = np.asarray(self._function(values), dtype=bool)
            if mask.size != values[..., 0].size:
                raise ValueError("A region's function must give one True or False for each frame.")
            return mask.reshape(values.shape[:-1])
        inside = np.ones(values.shape[:-1], dtype=bool)
        for i, low, high, period in self._bounds:
            x = values[..., i]
            if period:
                turns = (x - low) / period
                inside &= turns - np.floor(turns) <= (high - low) / period % 1
            else:
                inside &= (x >= low) & (x <= high)
        return inside


def overlapping_regions() -> ValueError:
    """The refusal of a passage that would take no time."""
    return ValueError("The source and the target overlap. Leave a gap between them.")
