"""The change of variables y = ∫ dA / σ, in which a CV of the speed σ(A) has a constant mass."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core import jackknife
from ..core.periodic import Periods, period_array
from ..core.units import Array
from ..models.coordinates import Coordinates
from ..models.gle_model import GLEModel, stepping_form, with_mean_mass
from ..models.variation import Profile, Variation
from ..potentials.tabulated import TabulatedPotential
from .stretches import Stretch, Transformed

RESTORED_POINTS = 128
"""Of a profile that goes back to the CVs: what is smooth in y need not be in them."""


class SpeedProfile(NamedTuple):
    """ln σ at positions along one CV, and for each block of the data a deviation of it."""

    profile: Profile
    deviations: Array


class Stretching:
    """The way from the CVs to y and back. With no profiles, y is the CVs themselves.

    `centred` says which angles run from −π to π, and not from 0 to 2π.
    """

    def __init__(
        self, found: Sequence[SpeedProfile] = (), periods: Periods = (None,), centred: Any = False
    ) -> None:
        self._found, self._periods, d = found, periods, len(periods)
        profiles = tuple(speed.profile for speed in found)
        variation = Variation(np.zeros(0, int), np.zeros((1, d, d)), profiles)
        self._coordinates = Coordinates(variation, periods)
        self.axes = self._coordinates.stretched
        self.periods = tuple(
            self.axes[i].length if period and i in self.axes else period
            for i, period in enumerate(periods)
        )
        # The circle starts in y where it does in the data, so both tables cover the same turn.
        turns, lengths = np.where(centred, -0.5, 0.0), period_array(periods)
        start = self._coordinates.to_coordinates(turns * lengths)
        self._shift = np.where(lengths > 0, start - turns * period_array(self.periods), 0.0)

    def to_y(self, values: Array) -> Array:
        """y of (..., d) values."""
        return self._coordinates.to_coordinates(values) - self._shift

    def to_values(self, y: Array) -> Array:
        """The CVs at (..., d) points of y."""
        return self._coordinates.to_values(y + self._shift)

    def walker_values(self, y: Array) -> Array:
        """`to_values` of (walkers, frames, d). It is quick, and good to 10⁻⁵."""
        if not self.axes:
            return y
        from .stretching_kernel import interpolate_evenly

        columns = list(np.moveaxis(y, 2, 0))
        for i, axis in self.axes.items():
            columns[i] = interpolate_evenly(
                columns[i], axis.lower - self._shift[i], axis.length, axis.values, bool(axis.period)
            )
        return np.moveaxis(np.array(columns), 0, 2)

    def applied_to(self, stretch: Stretch) -> Stretch:
        """Frames in y."""

        def function(values: Array, rates: Array | None) -> tuple[Array, Array | None]:
            y = self._coordinates.to_coordinates(values)
            return y - self._shift, None if rates is None else rates / self._coordinates.slopes(y)

        conditions: Any = stretch.conditions | {"periods": self.periods}
        return Transformed(inner=stretch, function=function, **conditions)

    def restored(self, model: GLEModel, draw: int | None = None) -> GLEModel:
        """A model of y as one of the CVs. A plausible one gets the speeds of its `draw` too."""
        if not self.axes:
            return model
        assert model.potential.nodes is not None
        (nodes, energies), parts = model.potential.nodes, stepping_form(model)[0]
        y = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1) + self._shift
        energies = energies + model.kt * np.log(self._coordinates.slopes(y)).sum(axis=-1)
        axes = [self._along(i, x) for i, x in enumerate(nodes)]
        profiles = [self._restored(own, model.periods[own.cv]) for own in parts.profiles]
        for profile, deviations in self._found:
            speeds = profile.speeds.copy()
            if draw is not None:
                speeds[:, profile.cv] += jackknife.balanced(deviations)[draw]
            couplings = np.zeros((len(speeds), len(parts.frictions)))
            profiles.append(dataclasses.replace(profile, speeds=speeds, couplings=couplings))
        restored = dataclasses.replace(
            model,
            potential=TabulatedPotential(axes, energies - energies.min(), periods=self._periods),
            variation=dataclasses.replace(parts, profiles=tuple(profiles)),
        )
        return with_mean_mass(restored)

    def _along(self, i: int, y: Array) -> Array:
        return self.axes[i].to_value(y + self._shift[i]) if i in self.axes else y

    def _restored(self, profile: Profile, period: float | None) -> Profile:
        first, last = profile.positions[[0, -1]]
        end = first + period if period else last
        y = np.linspace(first, end, RESTORED_POINTS, endpoint=not period)
        speeds, couplings = np.hsplit(profile.at(y, period), [len(self._periods)])
        return Profile(profile.cv, self._along(profile.cv, y), speeds, couplings)
