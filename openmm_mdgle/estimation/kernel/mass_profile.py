"""The speed of each CV along it, and the change of variables that makes it uniform.

With σ² = ⟨Ȧ² | A⟩ and y = ∫ dA / σ, the mass in y is constant. A smooth count rests at whole
numbers, where its density has spikes that no spline follows. In y it has none.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...assessment.local_statistics import make_bins, spaced
from ...core import jackknife
from ...core.periodic import period_array
from ...core.units import Array
from ...correlation.stationary import MAX_BLOCKS
from ...data.source import Source
from ...data.stretches import Transformed, chunks
from ...data.velocities import with_velocities
from ...diagnostics.intake import Evidence
from ...diagnostics.resolution import unresolved
from ...models.coordinates import Coordinates
from ...models.gle_model import GLEModel, stepping_form, with_mean_mass
from ...models.variation import Profile, Variation
from ...potentials.tabulated import TabulatedPotential

N_BINS, FEWEST_PER_BIN = 96, 200
LEAST_CHANGE = 0.06
"""In ln σ², rms. A mass that varies less changes the MSD by less than any model's misfit."""
SLOWEST = 0.08
"""The floor of σ, over its mean. A count that rests exactly would make y infinite."""


class SpeedProfile(NamedTuple):
    """ln σ at positions along one CV, and for each block of the data a deviation of it."""

    profile: Profile
    deviations: Array


def speed_profiles(evidence: Evidence) -> list[SpeedProfile]:
    """Of the CVs whose speed clearly depends on their position, where the frames resolve it."""
    source, c, blur = evidence.source, evidence.c, evidence.blur
    subsample, usable = (
        source.subsample,
        ~blur.harms_kernel(c) & (c.has_velocities | ~unresolved(c)),
    )
    assert subsample is not None
    n_bins = int(np.clip(c.n_frames // (10 * FEWEST_PER_BIN), 8, N_BINS))
    bins = make_bins(subsample, blur.quantum, c.dt, 1, 2)
    edges = [
        np.unique(spaced(bins.opened(x, i), np.arange(1, n_bins) / n_bins))
        for i, x in enumerate(subsample.flat.values.T)
    ]
    sums, done = np.zeros((c.n_cvs, 3, MAX_BLOCKS, n_bins)), 0
    for chunk in chunks(source.stretches, overlap=0 if c.has_velocities else 1):
        pair = with_velocities(chunk if c.has_velocities else chunk._replace(velocities=None), c)
        values, rates = (x.reshape(-1, c.n_cvs) for x in pair)
        blocks = (done + np.arange(len(values))) * MAX_BLOCKS // c.n_frames
        done += len(values)
        for i in np.flatnonzero(usable).tolist():
            x = bins.opened(values[:, i], i)
            where = blocks * n_bins + np.searchsorted(edges[i], x)
            for total, weights in zip(sums[i], (None, x, rates[:, i] ** 2)):
                total += np.bincount(where, weights, total.size).reshape(total.shape)
    found = (_profile(sums[i], i, c.n_cvs) for i in np.flatnonzero(usable).tolist())
    return [profile for profile in found if profile is not None]


def _profile(sums: Array, cv: int, d: int) -> SpeedProfile | None:
    sums = sums[..., sums[0].sum(axis=0) >= FEWEST_PER_BIN / 10]
    counts, places, squares = (jackknife.leave_one_out(x) for x in sums)
    if counts.shape[1] < 4:
        return None
    mean = squares.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    stack = np.log(np.maximum(squares / np.maximum(counts, 1) / mean, SLOWEST**2))
    deviations = jackknife.deviations(stack, jackknife.block_weights(np.ones(MAX_BLOCKS)))
    error = np.maximum(np.sqrt(np.sum(deviations**2, axis=0)), np.sqrt(2 / counts[0]))
    # The stiffest smoother that stays within the errors.
    bend = np.diff(np.eye(len(error)), 2, axis=0)
    for stiffness in np.geomspace(1e6, 1e-2, 25) / np.median(error) ** 2:
        smoother = np.linalg.solve(
            np.diag(error**-2) + stiffness * bend.T @ bend, np.diag(error**-2)
        )
        smooth = smoother @ stack[0]
        if np.mean(((smooth - stack[0]) / error) ** 2) < 0.8:
            break
    deviations, share = deviations @ smoother.T, counts[0] / counts[0].sum()
    noise = np.sqrt(share @ np.sum(deviations**2, axis=0))
    if np.sqrt(share @ (smooth - share @ smooth) ** 2) < max(LEAST_CHANGE, 3 * noise):
        return None
    speeds = np.outer(smooth / 2, np.eye(d)[cv])
    profile = Profile(
        cv=cv, positions=places[0] / counts[0], speeds=speeds, couplings=np.zeros((len(smooth), 1))
    )
    return SpeedProfile(profile, deviations / 2)


class Stretching:
    """The way from the CVs to y and back. With no profiles, y is the CVs themselves."""

    def __init__(self, found: Sequence[SpeedProfile], evidence: Evidence) -> None:
        self._found, self._periods, d = found, evidence.c.periods, evidence.c.n_cvs
        variation = Variation(
            np.zeros(0, int), np.zeros((1, d, d)), tuple(f.profile for f in found)
        )
        self._coordinates = Coordinates(variation, self._periods)
        self.axes = self._coordinates.stretched
        self.periods = [
            self.axes[i].length if period and i in self.axes else period
            for i, period in enumerate(self._periods)
        ]
        # The circle starts in y where it does in the data, so both tables cover the same turn.
        assert evidence.source.subsample is not None
        centred = np.where(evidence.source.subsample.flat.values.min(axis=0) < 0, -0.5, 0.0)
        start = self._coordinates.to_coordinates(centred * period_array(self._periods))
        self.shift = np.where(
            period_array(self._periods) > 0, start - centred * period_array(self.periods), 0.0
        )

    def to_y(self, values: Array) -> Array:
        """y of (..., d) values."""
        return self._coordinates.to_coordinates(values) - self.shift

    def to_values(self, y: Array) -> Array:
        """The CVs at (..., d) points of y."""
        return self._coordinates.to_values(y + self.shift)

    def applied_to(self, evidence: Evidence) -> Evidence:
        """The data in y."""

        def function(values: Array, rates: Array | None) -> tuple[Array, Array | None]:
            y = self._coordinates.to_coordinates(values)
            return y - self.shift, None if rates is None else rates / self._coordinates.slopes(y)

        conditions: Any = evidence.source.described.conditions | {"periods": tuple(self.periods)}
        source = Source(
            [
                Transformed(inner=s, function=function, **conditions)
                for s in evidence.source.stretches
            ]
        )
        blur = evidence.blur._replace(
            quantum=np.where(
                [i in self.axes for i in range(len(self.shift))], 0.0, evidence.blur.quantum
            )
        )
        return Evidence(source, blur.removed_from(source.correlations()), blur, evidence.doubts)

    def columns(self, y: Array) -> list[Array]:
        """Each CV's values, from (walkers, frames, d) of y. Quick, and good to 10⁻⁵."""
        from ...assessment.tally_kernel import interpolate_evenly

        columns = list(np.moveaxis(y, 2, 0))
        for i, axis in self.axes.items():
            columns[i] = interpolate_evenly(
                columns[i], axis.lower - self.shift[i], axis.length, axis.values, bool(axis.period)
            )
        return columns

    def restored(self, model: GLEModel, member: int | None = None) -> GLEModel:
        """A model of y as one of the CVs. A `member` of the sample gets its own speeds too."""
        if not self.axes:
            return model
        assert model.potential.nodes is not None
        (nodes, energies), parts = model.potential.nodes, stepping_form(model)[0]
        y = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1) + self.shift
        energies = energies + model.kt * np.log(self._coordinates.slopes(y)).sum(axis=-1)
        axes = [self._along(i, x) for i, x in enumerate(nodes)]
        profiles = [
            self._restored(profile, model.periods[profile.cv]) for profile in parts.profiles
        ]
        for profile, deviations in self._found:
            speeds = profile.speeds.copy()
            if member is not None:
                speeds[:, profile.cv] += jackknife.balanced(deviations)[member]
            couplings = np.zeros((len(speeds), len(parts.frictions)))
            profiles.append(dataclasses.replace(profile, speeds=speeds, couplings=couplings))
        restored = dataclasses.replace(
            model,
            potential=TabulatedPotential(axes, energies - energies.min(), periods=self._periods),
            variation=dataclasses.replace(parts, profiles=tuple(profiles)),
        )
        return with_mean_mass(restored)

    def _along(self, i: int, y: Array) -> Array:
        return self.axes[i].to_value(y + self.shift[i]) if i in self.axes else y

    def _restored(self, profile: Profile, period: float | None) -> Profile:
        """Smooth in y is not smooth in A, so the profile gets more points."""
        first, last = profile.positions[[0, -1]]
        y = np.linspace(first, first + period if period else last, 128, endpoint=not period)
        logarithms, d = profile.at(y, period), len(self.shift)
        return Profile(
            cv=profile.cv,
            positions=self._along(profile.cv, y),
            speeds=logarithms[:, :d],
            couplings=logarithms[:, d:],
        )
