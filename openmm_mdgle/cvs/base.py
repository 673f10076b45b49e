"""`CV`, and the two kinds that its arithmetic makes: combinations, and Forces as CVs."""

from __future__ import annotations

import copy
import hashlib
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import openmm

from ..core.units import Quantity, to_array, to_positive
from .bound import BoundCombination, BoundCV, Molecules
from .shadow import ShadowCV

READABLE = 200
"""A longer definition is no use in a message, so a digest stands for it."""
NAMED_TERMS = 3
"""A combination's default name spells out this many terms, to fit in a table."""


class CV(ABC):
    """A function of the positions, with a `name`, a `unit` and a `period` (or None).

    CVs can be added, subtracted and scaled, which gives a `LinearCombination`.
    """

    name: str
    unit: str = ""
    period: float | None = None

    @abstractmethod
    def bind(self, molecules: Molecules) -> BoundCV:
        """Look up the atoms and their masses in a system.

        Args:
            molecules: The system's masses, topology and System.

        Returns:
            The `BoundCV` that gives the value and its gradient.
        """

    def definition(self) -> str:
        """A text that is the same for two CVs only if they measure the same thing."""
        settings = {key: value for key, value in vars(self).items() if key != "name"}
        return digest_of(type(self), json.dumps(settings, sort_keys=True, default=_plain))

    def renamed(self, name: str) -> Self:
        """The same CV under another name."""
        other = copy.copy(self)
        other.name = name
        return other

    def __add__(self, other: Any) -> CV:
        if isinstance(other, int) and other == 0:  # Where sum() starts.
            return self
        return LinearCombination([self, other], [1, 1])

    __radd__ = __add__

    def __sub__(self, other: Any) -> CV:
        return LinearCombination([self, other], [1, -1])

    def __mul__(self, factor: float) -> CV:
        return LinearCombination([self], [factor])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> CV:
        return self * (1 / divisor)

    def __neg__(self) -> CV:
        return self * -1

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


def digest_of(kind: type, text: str) -> str:
    """A CV's definition, kept readable where it is short."""
    short = text if len(text) < READABLE else hashlib.sha256(text.encode()).hexdigest()[:16]
    return f"{kind.__name__} {short}"


def _plain(value: Any) -> Any:
    return value.definition() if isinstance(value, CV) else np.asarray(value).tolist()


class LinearCombination(CV):
    """A weighted sum of CVs. ``a - 2 * b`` makes one too.

    Args:
        cvs: A list of `CV`s. Angles combine with whole-number weights only.
        weights: One for each. By default the result is their mean.
        name: The CV's name in results and files.

    Examples:
        >>> mdgle.LinearCombination([mdgle.Distance(0, 1), mdgle.Distance(1, 2)]).weights
        [0.5, 0.5]
    """

    def __init__(
        self, cvs: Sequence[CV], weights: Sequence[float] | None = None, *, name: str | None = None
    ) -> None:
        given = [to_cv(cv) for cv in cvs]
        equal = np.ones(len(given)) / max(len(given), 1)
        factors = equal if weights is None else to_array(weights, "weights")
        if not given or factors.shape != (len(given),):
            raise ValueError("A combination needs one or more CVs, and one weight for each.")
        self.cvs: list[CV] = []
        self.weights: list[float] = []
        for cv, factor in zip(given, factors.tolist()):
            nested = isinstance(cv, LinearCombination)
            self.cvs += cv.cvs if nested else [cv]  # type: ignore[attr-defined]
            self.weights += [factor * w for w in cv.weights] if nested else [factor]  # type: ignore[attr-defined]
        terms = [
            f"{w:+.3g}*{cv.name}".replace("1*", "", 1 if abs(w) == 1 else 0)
            for cv, w in zip(self.cvs, self.weights)
        ]
        if len(terms) > NAMED_TERMS:
            terms[NAMED_TERMS:] = [f"+{len(terms) - NAMED_TERMS}more"]
        self.name = name or "".join(terms).lstrip("+")
        units = {cv.unit for cv in self.cvs}
        self.unit = units.pop() if len(units) == 1 else ""
        # Each angle jumps at its branch cut, so the sum has a period only if all jump alike.
        angles = [(w, cv.period) for cv, w in zip(self.cvs, self.weights) if cv.period and w]
        jumps = np.array([abs(w) * period for w, period in angles])
        self.period = float(jumps.min()) if len(jumps) else None
        if self.period and not np.allclose(jumps / self.period, np.round(jumps / self.period)):
            raise ValueError(
                f"{self.name!r} would jump wherever one of its angles wraps. Weight periodic CVs "
                "by whole multiples of the smallest weight."
            )
        if self.period and not all(cv.period for cv in self.cvs):
            raise ValueError(f"{self.name!r} mixes periodic and other CVs. Record them apart.")

    def bind(self, molecules: Molecules) -> BoundCV:
        return BoundCombination([cv.bind(molecules) for cv in self.cvs], self.weights, self.period)


class ForceCV(CV):
    """The energy of a Force, in kJ/mol, with its global parameters at their defaults.

    The Force is copied and evaluated in a Context of its own, so it need not be in the System, and
    the run is not disturbed. A cvpack CV brings its own name, unit and period.

    Args:
        force: Any ``openmm.Force``, or a cvpack CV.
        name: The CV's name in results and files.
        unit: Of the value, as text for labels.
        period: In that unit, if the value is periodic.

    Examples:
        >>> force = openmm.CustomBondForce("-r^2 / 2")
        >>> _ = force.addBond(1, 18)
        >>> mdgle.ForceCV(force, name="stiffening", unit="nm²")
        <ForceCV 'stiffening'>
    """

    def __init__(
        self,
        force: openmm.Force,
        *,
        name: str | None = None,
        unit: str | None = None,
        period: Quantity = None,
    ) -> None:
        if not isinstance(force, openmm.Force):
            raise TypeError(f"ForceCV takes an OpenMM Force, not {force!r}.")
        copy = openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(force))
        copy.setForceGroup(0)
        copy.setName("")
        self._xml = openmm.XmlSerializer.serialize(copy)
        self.name = name or force.getName()
        if unit is None:
            own = force.getUnit() if hasattr(force, "getUnit") else openmm.unit.kilojoule_per_mole
            unit = "" if own == openmm.unit.dimensionless else own.get_symbol()
        if period is None and (bounds := getattr(force, "getPeriodicBounds", lambda: None)()):
            period = bounds[1] - bounds[0]
        self.unit, self.period = unit, None if period is None else to_positive(period, "period")

    def definition(self) -> str:
        # The version of OpenMM that wrote the XML is no part of the CV.
        return digest_of(type(self), re.sub(r'openmmVersion="[^"]*"', "", self._xml))

    def bind(self, molecules: Molecules) -> BoundCV:
        try:
            return ShadowCV(lambda: openmm.XmlSerializer.deserialize(self._xml), molecules)
        except openmm.OpenMMException as error:
            raise ValueError(
                f"The Force of {self.name!r} does not fit this system of {len(molecules.masses)} "
                f"atoms (is an atom index out of range?): {error}"
            ) from None


def to_cv(item: Any) -> CV:
    """Accept one of our CVs, or one of cvpack's."""
    if isinstance(item, CV):
        return item
    if isinstance(item, openmm.Force) and hasattr(item, "getUnit"):
        return ForceCV(item)
    raise TypeError(f"{item!r} is not a CV. Use Distance and the like, or ForceCV(force).")
