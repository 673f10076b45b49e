"""The BAOAB step that all engines take, as plain matrices.

With Ȧ = L u and z = (u, s) as in `GLEModel`, and h = dt / 2:

    B:  u += h Lᵀ force / kT
    A:  A += h L u
    O:  z ← T z + S ξ          exactly, with T = exp(−𝐀 dt) and S Sᵀ = 1 − T Tᵀ
    A, B again

A driven embedding has one T and S for each step, and adds E A + b in the O part.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from ..drives.forces import CVDrive, named_protocols, to_drives
from ..linalg import exact_step, symmetric_power
from ..models.gle_model import GLEModel
from ..models.interpolation import interpolate, to_times
from ..models.walkers import WalkerState
from ..periodic import period_array
from ..units import Array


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
    """The step of one model, with its drives, at one dt."""

    def __init__(self, model: GLEModel, dt: float, drive: Any = None) -> None:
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
        decay = scipy.linalg.expm(-model.drift * dt)
        # This covariance is often singular, so its root comes from an eigendecomposition.
        self._steady = np.hstack([decay, symmetric_power(np.eye(self.n) - decay @ decay.T, 0.5)])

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

    def velocities(self, momenta: Array) -> Array:
        """Ȧ from (walkers, n) momenta."""
        return momenta[:, : self.d] @ self.root.T

    def frame_of(self, state: WalkerState) -> Frames:
        """A state as one frame."""
        arrays = (state.values, self.velocities(state.momenta), state.work)
        return Frames(*(array[:, None].copy() for array in arrays))
