"""The BAOAB step that all engines take.

With z = (u, s) as in `GLEModel`, h = dt / 2, and the coordinates y of `Coordinates`:

    B:  u += h Lᵀ w force / kT
    A:  y += h w L u
    O:  z ← T z + S ξ          with S Sᵀ = 1 − T Tᵀ
    A, B again

For a constant model y is A. The factors w are 1 unless one CV's speed depends on another; the CVs
then move one by one, and in the reverse order after O. The O part goes mode by mode (see `Bath`).
Where a constant model has no separate modes, or some too fast for that rule, T = exp(−𝐀 dt). A
driven embedding has one T and S for each step, and adds E A + b.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from ..core.linalg import exact_step, symmetric_power
from ..core.periodic import period_array
from ..core.units import Array
from ..drives.forces import CVDrive, DriveLike, named_protocols, to_drives
from ..models.gle_model import GLEModel, stepping_form
from ..models.interpolation import interpolate, to_times
from ..models.walkers import WalkerState
from .bath import distortion, make_bath
from .step_size import SAFE


class Frames(NamedTuple):
    """A and Ȧ of shape (walkers, frames, d), and the work of shape (walkers, frames)."""

    values: Array
    velocities: Array
    work: Array

    @classmethod
    def empty(cls, n_walkers: int, n_frames: int, d: int) -> Frames:
        """Room for frames."""
        values, velocities = np.empty((2, n_walkers, n_frames, d))
        return cls(values, velocities, np.zeros((n_walkers, n_frames)))


class Engine(Protocol):
    """Walkers that can be stepped."""

    def advance(self, time: float, n_frames: int, stride: int) -> Frames:
        """Take n_frames × stride steps from `time`, and return the frame after each stride."""

    def variables(self) -> tuple[Array, Array, Array]:
        """The values, momenta and work of a `WalkerState`."""


class Scheme:
    """The step of one model, with its drives, at one dt.

    With `positions_only` it always goes mode by mode, which keeps the diffusion at any step.
    """

    def __init__(
        self, model: GLEModel, dt: float, drive: DriveLike = None, *, positions_only: bool = False
    ) -> None:
        self.model, self.dt = model, dt
        self.d, self.n = model.n_cvs, len(model.drift)
        self.root = model.velocity_root
        self.half_drift = dt / 2 * self.root
        self.half_kick = dt / 2 * self.root.T / model.kt
        self.drives: list[CVDrive] = []
        for item in to_drives(drive):
            if not isinstance(item, CVDrive):
                raise TypeError(
                    "A model has no atoms for a Drive to act on. Use a Pull or a Trap, or "
                    "estimate that drive's equation with extract_driven()."
                )
            self.drives.append(item.in_unit(model.units[model.index(item.cv)]))
        self.protocols = named_protocols([*self.drives])
        self.driven_cvs = np.array([model.index(item.cv) for item in self.drives], dtype=np.int64)
        self.driven_periods = period_array(model.periods)[self.driven_cvs]
        variation, self.coordinates, self.landscape = stepping_form(model)
        self.bath = None if model.schedule is not None else make_bath(model.drift, variation, dt)
        """None where the O part is a dense matrix."""
        self._unscaled = np.ones(len(variation.frictions))
        if self.bath is not None and not (model.varies or positions_only):
            error = distortion(self.bath, model.drift, self._unscaled, dt)
            self.bath = None if error > SAFE else self.bath

    @cached_property
    def _steady(self) -> Array:
        if self.bath is None:
            decay = scipy.linalg.expm(-self.model.drift * self.dt)
        else:
            decay = self.bath.matrices(self._unscaled)[0]
        # This covariance is often singular, so its root comes from an eigendecomposition.
        return np.hstack([decay, symmetric_power(np.eye(self.n) - decay @ decay.T, 0.5)])

    @property
    def is_steady(self) -> bool:
        """Whether every step is the same."""
        return not self.drives and self.model.schedule is None

    def check_covers(self, start: float, end: float) -> None:
        """Refuse a run that outlasts a protocol or the model's schedule."""
        for protocol in self.protocols.values():
            protocol.check_covers(start, end)
        if (schedule := self.model.schedule) is not None:
            first, last = schedule.times[[0, -1]]
            to_times([start, end], first, last, "The driven model's protocol", "Take fewer steps.")

    def driving(self, time: float, n_steps: int) -> Array:
        """(force, spring, centre) of each drive at each step's start and at the last one's end."""
        if not self.drives:
            return np.zeros((1, 0, 3))
        times = time + self.dt * np.arange(n_steps + 1)
        return np.stack([item.table(times) for item in self.drives], axis=1)

    def drive_force(self, values: Array, driving: Array) -> Array:
        """The drives' force on (walkers, d) values, given one row of `driving`."""
        total = np.zeros_like(values)
        for cv, period, (force, spring, center) in zip(
            self.driven_cvs, self.driven_periods, driving
        ):
            offset = values[:, cv] - center
            if period:
                offset -= period * np.round(offset / period)
            total[:, cv] += force - spring * offset
        return total

    def thermostats(self, time: float, n_steps: int) -> Array:
        """[T, S] once, or [T, S, E, b] for each step. They act on (z, ξ) or (z, ξ, A, 1)."""
        schedule = self.model.schedule
        if schedule is None:
            return self._steady[None]
        middles = np.minimum(time + self.dt * (np.arange(n_steps) + 0.5), schedule.times[-1])
        drift, coupling, push, diffusion = (
            interpolate(schedule.times, samples, middles, cubic=False)
            for samples in (schedule.drift, schedule.coupling, schedule.push, schedule.diffusion)
        )
        source = np.concatenate([coupling, (push - coupling @ schedule.center)[..., None]], axis=2)
        decay, response, covariance = exact_step(drift, source, diffusion, self.dt)
        return np.concatenate([decay, symmetric_power(covariance, 0.5), response], axis=2)

    def velocities(self, y: Array, momenta: Array) -> Array:
        """Ȧ from (..., d) coordinates and (..., n) momenta."""
        rates = momenta[..., : self.d] @ self.root.T
        return rates * self.coordinates.speeds(y) if self.model.varies else rates

    def momenta(self, values: Array, rates: Array) -> Array:
        """z from (walkers, d) values, and Ȧ and s side by side."""
        speeds = self.coordinates.speeds(self.coordinates.to_coordinates(values))
        whitened = np.linalg.solve(self.root, (rates[:, : self.d] / speeds).T).T
        return np.hstack([whitened, rates[:, self.d :]])

    def frame_of(self, state: WalkerState) -> Frames:
        """A state as one frame."""
        y = self.coordinates.to_coordinates(state.values)
        arrays = (state.values, self.velocities(y, state.momenta), state.work)
        return Frames(*(array[:, None].copy() for array in arrays))
