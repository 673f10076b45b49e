"""The scheme in plain NumPy. The other engines do what this one does."""

from __future__ import annotations

import numpy as np

from ..models.walkers import WalkerState
from ..units import Array
from .scheme import Frames, Scheme


class NumpyEngine:
    """All walkers at once, one step at a time."""

    def __init__(self, scheme: Scheme, state: WalkerState, seed: np.random.SeedSequence) -> None:
        self._scheme = scheme
        self._rng = np.random.default_rng([*seed.generate_state(4), state.step])
        self._x, self._z, self._work = state.values.copy(), state.momenta.copy(), state.work.copy()

    def advance(self, time: float, n_frames: int, stride: int) -> Frames:
        scheme, d, x, z = self._scheme, self._scheme.d, self._x, self._z
        frames = Frames.empty(len(x), n_frames, d)
        driving = scheme.driving(time, n_frames * stride)
        thermostats = scheme.thermostats(time, n_frames * stride)

        def forces(step: int) -> tuple[Array, Array]:
            external = scheme.drive_force(x, driving[step % len(driving)])
            return external - scheme.model.potential.evaluate(x)[1], external

        force, external = forces(0)
        for step in range(n_frames * stride):
            start, external_before = x, external
            z[:, :d] += force @ scheme.half_kick.T  # B
            x = x + z[:, :d] @ scheme.half_drift.T  # A
            inputs = [z, self._rng.standard_normal(z.shape)]
            if scheme.model.schedule is not None:
                inputs += [x, np.ones((len(x), 1))]
            z = np.hstack(inputs) @ thermostats[step % len(thermostats)].T  # O
            x = x + z[:, :d] @ scheme.half_drift.T  # A
            force, external = forces(step + 1)
            z[:, :d] += force @ scheme.half_kick.T  # B

            if scheme.drives:
                self._work += np.sum((external_before + external) / 2 * (x - start), axis=1)
            frame, between = divmod(step + 1, stride)
            if not between:
                for out, now in zip(frames, (x, scheme.velocities(z), self._work)):
                    out[:, frame - 1] = now
        self._x, self._z = x, z
        return frames

    def variables(self) -> tuple[Array, Array, Array]:
        return self._x, self._z, self._work
