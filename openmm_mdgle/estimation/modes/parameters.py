"""The parameters of a Markovian embedding, and its exact correlations with their derivatives.

The CVs are whitened. The state z = (R q, u, s), with RᵀR the stiffness, has unit covariance and
obeys dz = 𝐌 z dt + noise, with 𝐌 = Dᵀ 𝐌₀ D and D = diag(1, T, 1):

    𝐌₀ = [[0, R, 0], [−Rᵀ, −(L Lᵀ + W), −c], [0, cᵀ, −𝐀_ss]]

The velocity is T u, so T sets the mass and leaves the friction coefficients alone. W is
antisymmetric. 𝐀_ss has a rate for each decaying mode, and [[a, ω], [−ω, b]] with a, b ≥ 0 for each
oscillating one. So 𝐌 + 𝐌ᵀ is negative semi-definite for all parameter values: every fit is stable
and obeys the fluctuation-dissipation theorem.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.linalg import lower_triangle, symmetric_part
from ...core.units import Array

AT_BOUND = 1.2
"""A rate within this factor of the slowest allowed would have gone lower if it could."""


class Mode(NamedTuple):
    """One term of the kernel: a decay, or a damped oscillator that may be overdamped."""

    coupling: Array
    """(1, d), or (2, d) for an oscillator that breaks time reversal."""
    shape: Array
    """(log rate,), or (log rate, log frequency, skew) with a, b = rate·(1 ± skew)."""
    slowest: float
    """With ω² = frequency² + 2·rate·slowest, no pole of an oscillator is slower than this."""

    @property
    def size(self) -> int:
        """Its number of auxiliary variables."""
        return 1 if len(self.shape) == 1 else 2

    def block(self) -> tuple[Array, Array]:
        """Its block of 𝐀_ss, and that block's derivative by each number in `shape`."""
        rate = np.exp(self.shape[0])
        if self.size == 1:
            return np.array([[rate]]), np.array([[[rate]]])
        frequency, skew = np.exp(self.shape[1]), self.shape[2]
        omega = np.sqrt(frequency**2 + 2 * rate * self.slowest)
        a, b = rate * (1 + skew), rate * (1 - skew)
        by_rate, by_frequency = rate * self.slowest / omega, frequency**2 / omega
        return np.array([[a, omega], [-omega, b]]), np.array(
            [
                [[a, by_rate], [-by_rate, b]],
                [[0, by_frequency], [-by_frequency, 0]],
                [[rate, 0], [0, -rate]],
            ]
        )


class Ranges(NamedTuple):
    """The rates and frequencies that the lags can resolve."""

    slowest: float
    fastest: float
    highest: float


@dataclass(frozen=True)
class Embedding:
    """One point in parameter space. Parts that are None are not fitted."""

    stiffness_root: Array
    friction_root: Array
    rotation: Array | None
    velocity_root: Array
    modes: tuple[Mode, ...] = ()
    fit_mass: bool = False

    @property
    def d(self) -> int:
        """The number of CVs."""
        return len(self.friction_root)

    @property
    def velocities(self) -> slice:
        """Where u lies in z."""
        return slice(len(self.stiffness_root), len(self.stiffness_root) + self.d)

    @property
    def of_friction(self) -> slice:
        """Where L lies in the `vector`."""
        size = self.d * (self.d + 1) // 2
        return slice(size, 2 * size) if self.fit_mass else slice(0, size)

    def _free_parts(self) -> list[tuple[str, tuple[Array, Array]]]:
        lower = lower_triangle(self.d)
        parts = [("velocity_root", lower)] if self.fit_mass else []
        parts.append(("friction_root", lower))
        if self.rotation is not None:
            parts.append(("rotation", lower_triangle(self.d, -1)))
        return parts

    def vector(self) -> Array:
        """All free parameters. Those of T come first."""
        parts = [getattr(self, name)[where] for name, where in self._free_parts()]
        return np.concatenate(parts + [np.append(*mode[:2]) for mode in self.modes])

    def bounds(self, ranges: Ranges) -> tuple[Array, Array]:
        """The lowest and highest value of each parameter."""
        low = np.log([ranges.slowest, ranges.slowest / 4, np.exp(-1)])
        high = np.log([ranges.fastest, ranges.highest, np.e])
        unbounded = np.full(sum(len(where[0]) for _, where in self._free_parts()), np.inf)
        lows, highs = [-unbounded], [unbounded]
        for coupling, shape, _ in self.modes:
            lows += [np.full(coupling.size, -np.inf), low[: len(shape)]]
            highs += [np.full(coupling.size, np.inf), high[: len(shape)]]
        return np.concatenate(lows), np.concatenate(highs)

    def ringing(self) -> tuple[Array, Array]:
        """For each oscillator, ln(1 + frequency / rate), and its gradient in the parameters."""
        n, values, rows = len(self.vector()), [], []
        end = n
        for mode in reversed(self.modes):
            if mode.size == 2:
                ratio = np.exp(mode.shape[1] - mode.shape[0])
                values.append(np.log1p(ratio))
                rows.append(np.zeros(n))
                rows[-1][end - 3 : end - 1] = np.array([-1, 1]) * ratio / (1 + ratio)
            end -= mode.coupling.size + len(mode.shape)
        return np.array(values), np.reshape(rows, (-1, n))

    def share_at_bound(self) -> float:
        """Of the total friction, in any direction, in modes that are as slow as is allowed."""
        total, held = self.friction_root @ self.friction_root.T, np.zeros((self.d, self.d))
        for mode in self.modes:
            block, rows = mode.block()[0], len(mode.coupling)
            own = mode.coupling.T @ np.linalg.inv(block)[:rows, :rows] @ mode.coupling
            total = total + symmetric_part(own)
            if np.abs(np.linalg.eigvals(block)).min() < AT_BOUND * mode.slowest:
                held += symmetric_part(own)
        return float(np.linalg.eigvals(np.linalg.pinv(total) @ held).real.max())

    def scales(self, ranges: Ranges) -> Array:
        """The size of a large change in each parameter."""
        speeds = [np.exp(mode.shape[:2]).max() for mode in self.modes]
        friction = np.sum(self.friction_root**2) + ranges.slowest
        friction += sum(np.sum(m.coupling**2) / speed for m, speed in zip(self.modes, speeds))
        friction /= self.d
        sizes = {"velocity_root": 1.0, "friction_root": np.sqrt(friction), "rotation": friction}
        parts = [np.full(len(where[0]), sizes[name]) for name, where in self._free_parts()]
        for mode, speed in zip(self.modes, speeds):
            strength = np.linalg.norm(mode.coupling) + 0.1 * np.sqrt(friction * speed)
            parts += [np.full(mode.coupling.size, strength), np.ones(len(mode.shape))]
        return np.concatenate(parts)

    def at(self, vector: Array) -> Embedding:
        """The same structure with other parameters."""
        changes: dict[str, Any] = {}
        modes, used = [], 0
        for name, where in self._free_parts():
            changes[name] = np.zeros((self.d, self.d))
            changes[name][where] = vector[used : (used := used + len(where[0]))]
        for coupling, shape, slowest in self.modes:
            flat = vector[used : (used := used + coupling.size)]
            own = vector[used : (used := used + len(shape))]
            modes.append(Mode(flat.reshape(coupling.shape), own, slowest))
        return replace(self, modes=tuple(modes), **changes)

    def generator(self) -> Array:
        """𝐌."""
        scaling = self._scaling()
        return scaling.T @ self._bare() @ scaling

    def derivatives(self) -> Array:
        """The derivative of 𝐌 by each parameter, of shape (parameters, n, n)."""
        bare, scaling, u = self._bare(), self._scaling(), self.velocities
        out = np.zeros((len(self.vector()), *bare.shape))
        k = 0
        for name, where in self._free_parts():
            for i, j in zip(*where):
                if name == "friction_root":
                    out[k, u.start + i, u] -= self.friction_root[:, j]
                    out[k, u, u.start + i] -= self.friction_root[:, j]
                elif name == "rotation":
                    out[k, u.start + i, u.start + j], out[k, u.start + j, u.start + i] = -1, 1
                k += 1
        start = u.stop
        for mode in self.modes:
            for row, j in np.ndindex(mode.coupling.shape):
                out[k, start + row, u.start + j], out[k, u.start + j, start + row] = 1, -1
                k += 1
            own = slice(start, start := start + mode.size)
            out[k : (k := k + len(mode.shape)), own, own] = -mode.block()[1]
        if self.fit_mass:
            out[:, u] = self.velocity_root.T @ out[:, u]
            out[:, :, u] = out[:, :, u] @ self.velocity_root
            right, left = bare @ scaling, scaling.T @ bare
            for k, (i, j) in enumerate(zip(*lower_triangle(self.d))):
                out[k, u.start + j] += right[u.start + i]
                out[k, :, u.start + j] += left[:, u.start + i]
        return out

    def _scaling(self) -> Array:
        scaling = np.eye(self.velocities.stop + sum(mode.size for mode in self.modes))
        scaling[self.velocities, self.velocities] = self.velocity_root
        return scaling

    def _bare(self) -> Array:
        u = self.velocities
        bare = np.zeros((u.stop + sum(mode.size for mode in self.modes),) * 2)
        bare[: u.start, u], bare[u, : u.start] = self.stiffness_root, -self.stiffness_root.T
        bare[u, u] = -self.friction_root @ self.friction_root.T
        if self.rotation is not None:
            bare[u, u] -= self.rotation - self.rotation.T
        start = u.stop
        for mode in self.modes:
            rows, own = slice(start, start + len(mode.coupling)), slice(start, start + mode.size)
            bare[rows, u], bare[u, rows] = mode.coupling, -mode.coupling.T
            bare[own, own] = -mode.block()[0]
            start = own.stop
        return bare


def with_measured(embedding: Embedding, parts: dict[str, Any]) -> Embedding:
    """The embedding with parts that come from the data. That of T is a factor on it."""
    if "velocity_root" in parts:
        parts = parts | {"velocity_root": parts["velocity_root"] @ embedding.velocity_root}
    return replace(embedding, **parts)
