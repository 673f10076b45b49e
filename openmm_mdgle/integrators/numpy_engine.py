"""The scheme in plain NumPy. The other engines do what this one does."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core.units import Array
from ..models.walkers import WalkerState
from .scheme import Frames, Scheme


class NumpyEngine:
    """All walkers at once, one step at a time. They run along the last axis of every array."""

    def __init__(self, scheme: Scheme, state: WalkerState, seed: np.random.SeedSequence) -> None:
        self._scheme, self._coordinates = scheme, scheme.coordinates
        self._rng = np.random.Generator(np.random.SFC64([*seed.generate_state(4), state.step]))
        self._y = scheme.coordinates.to_coordinates(state.values).T.copy()
        self._z, self._work = state.momenta.T.copy(), state.work.copy()

    def advance(self, time: float, n_frames: int, stride: int) -> Frames:
        scheme, d, y = self._scheme, self._scheme.d, self._y
        frames = Frames.empty(len(self._work), n_frames, d)
        driving = scheme.driving(time, n_frames * stride)
        thermostats = scheme.thermostats(time, n_frames * stride)

        kick, values, external = self._kick(driving[0])
        for step in range(n_frames * stride):
            start, external_before = values, external
            self._z[:d] += kick  # B
            self._move(range(d))  # A
            self._z = self._thermalised(thermostats[step % len(thermostats)])  # O
            self._move(reversed(range(d)))  # A
            kick, values, external = self._kick(driving[(step + 1) % len(driving)])
            self._z[:d] += kick  # B

            if scheme.drives:
                self._work += np.sum((external_before + external) / 2 * (values - start), axis=1)
            frame, between = divmod(step + 1, stride)
            if not between:
                velocities = scheme.velocities(y.T, self._z.T)
                now = self._coordinates.to_values(y.T), velocities, self._work
                for out, array in zip(frames, now):
                    out[:, frame - 1] = array
        return frames

    def variables(self) -> tuple[Array, Array, Array]:
        return self._coordinates.to_values(self._y.T), self._z.T, self._work

    def _kick(self, driving: Array) -> tuple[Array, Any, Any]:
        """Half a step's change of u and, where there are drives, A and their force on it."""
        scheme, coordinates, y = self._scheme, self._coordinates, self._y.T
        force, values, external = -scheme.landscape.evaluate(y)[1], None, None
        if scheme.drives:
            values = coordinates.to_values(y).copy()
            external = scheme.drive_force(values, driving)
            force += external * coordinates.slopes(y)
        if coordinates.crossed:
            force *= coordinates.factors(y)[0]
        return scheme.half_kick @ force.T, values, external

    def _move(self, order: Iterable[int]) -> None:
        moves = self._scheme.half_drift @ self._z[: self._scheme.d]
        if not self._coordinates.crossed:
            self._y += moves
            return
        for i in order:
            self._y[i] += moves[i] * self._coordinates.factors(self._y.T)[0][:, i]

    def _thermalised(self, thermostat: Array) -> Array:
        scheme, z, n = self._scheme, self._z, self._scheme.n
        if scheme.model.varies and scheme.bath is not None:
            noise = self._rng.standard_normal((len(scheme.bath.rows), z.shape[1]))
            return scheme.bath.step(z, self._coordinates.factors(self._y.T)[1].T, noise)
        # With couplings that are the same everywhere, that step is one matrix for all walkers.
        new = thermostat[:, :n] @ z + self._noise(thermostat[:, n : 2 * n])
        if scheme.model.schedule is not None:
            new += thermostat[:, 2 * n : -1] @ self._y + thermostat[:, -1:]
        return new

    def _noise(self, root: Array) -> Array:
        """Box and Muller's Gaussians. In single precision they cost a third of NumPy's own."""
        shape = (-(-len(root) // 2), len(self._work))
        uniform = self._rng.random(shape).astype(np.float32)
        radius = np.sqrt(-2 * np.log(uniform + np.float32(1e-20)))
        angle = np.float32(2 * np.pi) * self._rng.random(shape, np.float32)
        return root @ np.vstack([radius * np.cos(angle), radius * np.sin(angle)])[: len(root)]
