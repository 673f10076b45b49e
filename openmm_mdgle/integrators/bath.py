"""The O part of a step, mode by mode, at a cost that is linear in their number.

It is the implicit midpoint rule, z′ = z − 𝐀 (z + z′) dt / 2 + noise. That keeps the equilibrium
and the total friction exactly, at any step and for any couplings, so the couplings may depend on
position. Modes meet only in u, so one d × d solve gives its mean over the step, ū:

    δ = relax·s + kick·ξ                          half the change of each mode left to itself
    (1 + Σ g² load) ū = u − Σ g push·(s + δ)      with g the factor of each mode's group
    u′ = 2 ū − u,      s′ = s + 2 δ + g pull·ū

A decaying mode gets the rate and the coupling that make its decay exact too, so one that is faster
than the step acts as white noise. γ itself is such noise, with no variable behind it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..core.linalg import symmetric_part, symmetric_power, thin_root
from ..core.units import Array
from ..models.variation import Variation, mode_blocks

NOWHERE = -1
"""The row of a channel that has no auxiliary variable."""


class Bath(NamedTuple):
    """The coefficients, for channels in pairs: an oscillator, or two other channels."""

    rows: Array
    """(channels,): the auxiliary variable of each."""
    groups: Array
    relax: Array
    kick: Array
    """Both (channels, 2): on the two channels of the same pair."""
    push: Array
    pull: Array
    """Both (channels, d)."""
    load: Array
    """(groups, d, d)."""

    def step(self, z: Array, couplings: Array, noise: Array) -> Array:
        """z′ from (n, walkers) z, the groups' (groups, walkers) g and (channels, walkers) ξ."""
        d, real = self.push.shape[1], self.rows != NOWHERE
        u, g = z[:d], couplings[self.groups]
        s = np.zeros_like(noise)
        s[real] = z[d + self.rows[real]]
        half = _by_pair(self.relax, s) + _by_pair(self.kick, noise)
        matrix = np.eye(d) + np.tensordot(couplings.T**2, self.load, axes=1)
        force = u - self.push.T @ (g * (s + half))
        mean = (
            force / matrix[:, 0, 0] if d == 1 else np.linalg.solve(matrix, force.T[..., None]).T[0]
        )
        new = np.empty_like(z)
        new[:d] = 2 * mean - u
        new[d + self.rows[real]] = (s + 2 * half + g * (self.pull @ mean))[real]
        return new

    def matrices(self, couplings: Array) -> tuple[Array, Array]:
        """T and S of z′ = T z + S ξ, where the groups have these factors."""
        n = self.push.shape[1] + np.count_nonzero(self.rows != NOWHERE)
        unit = np.eye(n + len(self.rows))
        both = self.step(unit[:n], np.outer(couplings, np.ones(len(unit))), unit[n:])
        return both[:, :n], both[:, n:]


def _by_pair(matrices: Array, channels: Array) -> Array:
    pairs = channels.reshape(-1, 2, channels.shape[1])
    return (matrices.reshape(-1, 2, 2) @ pairs).reshape(channels.shape)


def make_bath(drift: Array, variation: Variation, dt: float) -> Bath | None:
    """The bath of a drift that is made of separate modes; otherwise None."""
    d, h = variation.frictions.shape[1], dt / 2
    if (blocks := mode_blocks(drift, d)) is None:
        return None
    blocks, load = sorted(blocks, key=len, reverse=True), h * variation.frictions
    real = np.concatenate([np.zeros(0, int), *blocks])
    white = [
        (group, direction)
        for group in np.flatnonzero(load.any(axis=(1, 2)))
        for direction in thin_root(symmetric_part(load[group])).T
    ]
    m, n = len(real), max(len(real) + len(white), 1)
    n += n % 2
    rows, groups = np.full(n, NOWHERE), np.zeros(n, int)
    rates, push = np.zeros((n, n)), np.zeros((n, d))
    rows[:m], groups[:m] = real, variation.groups[real]
    rates[:m, :m], push[:m] = h * drift[np.ix_(d + real, d + real)], h * drift[:d, d + real].T
    for k in range(2 * (m - len(blocks)), m):  # The decaying modes follow the oscillators.
        if (rate := rates[k, k]) > 0:
            rates[k, k] = np.tanh(rate)
            push[k] *= np.sqrt(rates[k, k] / rate)
    rates = rates.reshape(n // 2, 2, n // 2, 2).diagonal(0, 0, 2).transpose(2, 0, 1)
    inverse = np.linalg.inv(np.eye(2) + rates)
    kick = (inverse @ symmetric_power(rates, 0.5)).reshape(n, 2)
    pull = 2 * _by_pair(inverse, push)
    np.add.at(load, groups, push[:, :, None] * pull[:, None] / 2)
    for k, (group, direction) in enumerate(white, m):
        groups[k], kick[k, k % 2], push[k] = group, 1.0, direction
    return Bath(rows, groups, -(inverse @ rates).reshape(n, 2), kick, push, pull, load)


def distortion(bath: Bath, drift: Array, couplings: Array, dt: float) -> float:
    """The largest error that the rule puts in ⟨u(t) u(0)ᵀ⟩. `drift` is that at these couplings."""
    d, worst = bath.push.shape[1], 0.0
    ours, exact = bath.matrices(couplings)[0], scipy.linalg.expm(-drift * dt)
    for _ in range(8):
        worst = max(worst, np.abs(ours - exact)[:d, :d].max())
        ours, exact = ours @ ours, exact @ exact
    return worst
