"""Linear combinations of CVs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import openmm

from ..units import Array, to_array
from .base import CV, BoundCV, Molecules, force_of
from .from_force import to_cv


class LinearCombination(CV):
    """Σ weights[k] · cvs[k]; without weights, their mean. ``a - 2 * b`` makes one too."""

    def __init__(
        self, cvs: Sequence[CV], weights: Sequence[float] | None = None, *, name: str | None = None
    ) -> None:
        given = [to_cv(cv) for cv in cvs]
        factors = (
            np.full(len(given), 1 / max(len(given), 1))
            if weights is None
            else to_array(weights, "weights")
        )
        if not given or factors.shape != (len(given),):
            raise ValueError("A combination needs one or more CVs, and one weight for each.")
        self.cvs: list[CV] = []
        self.weights: list[float] = []
        for cv, factor in zip(given, factors.tolist()):
            nested = isinstance(cv, LinearCombination)
            self.cvs += cv.cvs if nested else [cv]  # type: ignore[attr-defined]
            self.weights += [factor * w for w in cv.weights] if nested else [factor]  # type: ignore[attr-defined]
        terms = [
            f"{w:+.3g}*{cv.name}".replace("1*", "", abs(w) == 1)
            for cv, w in zip(self.cvs, self.weights)
        ]
        self.name = name or "".join(terms[:3]).lstrip("+") + f"+{len(terms) - 3}more" * (
            len(terms) > 3
        )
        units = {cv.unit for cv in self.cvs}
        self.unit = units.pop() if len(units) == 1 else ""
        # Each angle jumps at its branch cut, so the sum has a period only if all jump alike.
        jumps = np.array(
            [abs(w) * cv.period for cv, w in zip(self.cvs, self.weights) if cv.period and w]
        )
        self.period = float(jumps.min()) if len(jumps) else None
        if self.period and not np.allclose(jumps / self.period, np.round(jumps / self.period)):
            raise ValueError(
                f"{self.name!r} would jump wherever one of its angles wraps. Weight periodic CVs "
                "by whole multiples of the smallest weight."
            )
        if self.period and not all(cv.period for cv in self.cvs):
            raise ValueError(f"{self.name!r} mixes periodic and other CVs. Record them apart.")

    def bind(self, molecules: Molecules) -> BoundCV:
        return _BoundCombination([cv.bind(molecules) for cv in self.cvs], self.weights, self.period)


class _BoundCombination(BoundCV):
    def __init__(self, parts: list[BoundCV], weights: list[float], period: float | None) -> None:
        self._parts, self._weights, self._period = parts, weights, period
        self.atoms = np.concatenate([part.atoms for part in parts])
        self._cuts = np.cumsum([len(part.atoms) for part in parts])[:-1]

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        pieces = zip(self._parts, np.split(positions, self._cuts, axis=1))
        values, gradients = zip(*(part.evaluate(x, box) for part, x in pieces))
        total = np.array(self._weights) @ np.array(values)
        if self._period:
            total -= self._period * np.round(total / self._period)
        return total, np.concatenate([w * g for w, g in zip(self._weights, gradients)], axis=1)

    def check(self, positions: Array, box: Array | None, *, driven: bool) -> None:
        for part, x in zip(self._parts, np.split(positions, self._cuts, axis=1)):
            part.check(x, box, driven=driven)

    def create_force(self, energy: str) -> openmm.Force:
        total = "+".join(f"({weight!r})*e{k}" for k, weight in enumerate(self._weights))
        return force_of(energy, total, [part.create_force("cv") for part in self._parts])
