"""`simulate_two_time`: the estimated driven equation itself, with no embedding."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .. import limits
from ..core.immutable import frozen
from ..core.linalg import diagonal, symmetric_power, transposed
from ..core.units import Array, to_count
from ..models.driven import PROTOCOL_TIME, DrivenGLE
from ..series import Series
from .starts import to_seeds


def simulate_two_time(driven_gle: DrivenGLE, *, n_walkers: int, seed: int | None = None) -> Series:
    """Integrate the two-time equation on the data's own time grid, by convolving its kernels.

    The orthogonal force is Gaussian, with zero mean and the covariance between all pairs of times
    that it has in the ensemble. Walkers start with the ensemble's first mean and covariance.

    Args:
        driven_gle: A `DrivenGLE`.
        n_walkers: The number of independent walkers.
        seed: An integer that fixes the random numbers.

    Returns:
        A `Series` of shape (walkers, frames, d).

    Examples:
        >>> mdgle.simulate_two_time(mdgle.extract_driven(replicas), n_walkers=9).values.shape
        (9, 51, 1)
    """
    gle = driven_gle
    if not isinstance(gle, DrivenGLE):
        raise TypeError("simulate_two_time takes what extract_driven() gives. Use simulate().")
    n_walkers, n, d, dt = to_count(n_walkers, "n_walkers"), len(gle.times), gle.n_cvs, gle.dt
    limits.check_floats(3 * (2 * d * n) ** 2, "The noise's covariance", "Use embed_driven()")
    limits.check_floats(6 * d * n * n_walkers, "The walkers", "Lower n_walkers")
    rng = np.random.default_rng(to_seeds(seed)[1])
    # All is done in units of each variable's spread.
    scale = np.sqrt(diagonal(gle.ensemble_covariance[:, 0]).mean(axis=0))
    rescale = np.append(1, scale) / scale[d:, None]
    push, force = _linear_force(gle.memory * rescale, dt)
    felt = force
    if gle.undriven_memory is not None:
        undriven = np.broadcast_to(gle.undriven_memory * rescale, gle.memory.shape)
        felt = _linear_force(undriven, dt)[1]
    covariance = _completed(gle.ensemble_covariance / np.outer(scale, scale))

    # The orthogonal force's impulse in each frame is what the rest leaves of the change in Ȧ.
    velocity = np.eye(2 * d * n).reshape(n, 2 * d, -1)[:, d:]
    residual = (np.diff(velocity, axis=0) - felt).reshape((n - 1) * d, -1)
    noise_root = symmetric_power(residual @ covariance @ residual.T, 0.5)
    noise = (noise_root @ rng.standard_normal((len(noise_root), n_walkers))).reshape(n - 1, d, -1)

    x = np.zeros((n, 2 * d, n_walkers))
    x[0] = symmetric_power(covariance[: 2 * d, : 2 * d], 0.5) @ rng.standard_normal(x[0].shape)
    x[0] += (gle.ensemble_mean[0] / scale)[:, None]
    move, one = np.diag(dt / 2 * scale[d:] / scale[:d]), np.eye(d)
    for t in range(1, n):
        first = max(t - gle.memory.shape[1], 0)
        past = force[t - 1, :, 2 * d * first : 2 * d * t] @ x[first:t].reshape(-1, n_walkers)
        moved = x[t - 1, :d] + move @ x[t - 1, d:]
        known = [moved, x[t - 1, d:] + push[t - 1] + past + noise[t - 1]]
        present = np.hstack([0 * one, one]) - force[t - 1, :, 2 * d * t : 2 * d * (t + 1)]
        x[t] = np.linalg.inv(np.vstack([np.hstack([one, -move]), present])) @ np.vstack(known)
    x = x.transpose(2, 0, 1) * scale
    values, velocities = frozen(x[..., :d] + gle.mean), frozen(x[..., d:].copy())
    protocol = gle.protocol or {PROTOCOL_TIME: gle.times}
    conditions: Any = gle.conditions | {
        "inherited": [finding.as_note() for finding in gle.findings]
    }
    return Series(
        values, velocities=velocities, start=gle.times[0], protocol=protocol, **conditions
    )


def _linear_force(memory: Array, dt: float) -> tuple[Array, Array]:
    """The change of Ȧ over each frame, as a constant plus a matrix times the whole path."""
    n_steps, n_lags, d, c = memory.shape
    gain = dt * np.diff(memory, axis=1, prepend=0)
    matrix = np.zeros((n_steps, n_steps + 1, d, c))
    for k in range(n_lags):
        sources = np.arange(n_steps - k)
        for side in (0, 1):
            matrix[sources + k, sources + side] += gain[sources, k] / 2
    return matrix[..., :1].sum(axis=1), matrix[..., 1:].swapaxes(1, 2).reshape(n_steps, d, -1)


def _completed(band: Array) -> Array:
    """The covariance of the whole path. Past the known lags it is that of greatest entropy."""
    n, n_lags, c, _ = band.shape
    blocks = np.zeros((n, c, n, c))
    for k in range(n_lags):
        s = np.arange(n - k)
        blocks[s + k, :, s], blocks[s, :, s + k] = band[s, k], transposed(band[s, k])
    full = blocks.reshape(n * c, n * c)
    for t in range(n_lags, n):
        now, edge = slice(t * c, (t + 1) * c), (t - n_lags + 1) * c
        recent = slice(edge, t * c)
        known = full[recent, recent] + 1e-9 * np.eye(t * c - edge)
        regression = scipy.linalg.cho_solve(scipy.linalg.cho_factor(known), full[recent, now])
        full[:edge, now] = full[:edge, recent] @ regression
        full[now, :edge] = full[:edge, now].T
    return full
