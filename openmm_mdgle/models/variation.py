"""How a model's mass and friction vary with position."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
from openmm import unit

from ..core.immutable import frozen
from ..core.interpolation import monotone_cubics
from ..core.periodic import Periods
from ..core.results import Result, result
from ..core.units import Array, Quantity, to_array

STEEPER = 2.5
"""A periodic profile closes if it changes over its last gap by no more than this many times its
largest change elsewhere."""


@result("Profile")
class Profile(Result):
    """Factors along one CV, as logarithms. They are smooth between `positions`, and level beyond.

    Where a model has several profiles, their factors multiply.
    """

    cv: int
    positions: Array
    speeds: Array
    """(positions, d): on the thermal speed of each CV."""
    couplings: Array
    """(positions, groups): on each group's couplings. Its friction goes as their square."""

    def at(self, values: Array, period: float | None) -> Array:
        """The logarithms at values of the CV, speeds first: (..., d + groups)."""
        x, table = self.positions, np.hstack([self.speeds, self.couplings])
        if period:
            values = x[0] + (values - x[0]) % period
            x, table = np.concatenate([x - period, x, x + period]), np.tile(table, (3, 1))
        return monotone_cubics(x, table)(np.clip(values, x[0], x[-1]))


@result("Variation")
class Variation(Result):
    """The groups of a model's modes, and the profiles that scale them and the CVs' speeds.

    With speed factors S(A) and a coupling factor g(A) for each group, Ȧ = S L u. In the drift,
    each mode's coupling to u is multiplied by its group's g, and each group's share of γ by g².
    The drift keeps a positive symmetric part everywhere, so exp(−U/kT) and the
    fluctuation-dissipation theorem hold for any profiles.
    """

    groups: Array
    """The group of each auxiliary variable."""
    frictions: Array
    """(groups, d, d): the shares of γ, whitened. They add up to the drift's."""
    profiles: tuple[Profile, ...] = ()

    def factors(self, points: Array, periods: Periods) -> tuple[Array, Array]:
        """S and g at (..., d) points: (..., d) and (..., groups)."""
        d = points.shape[-1]
        logarithms = np.zeros((*points.shape[:-1], d + len(self.frictions)))
        for profile in self.profiles:
            logarithms += profile.at(points[..., profile.cv], periods[profile.cv])
        return np.exp(logarithms[..., :d]), np.exp(logarithms[..., d:])

    def drift_at(self, drift: Array, couplings: Array) -> Array:
        """The drift where the groups have these factors, (..., groups)."""
        d = self.frictions.shape[1]
        local = np.broadcast_to(drift, (*couplings.shape[:-1], *drift.shape)).copy()
        local[..., :d, :d] = np.tensordot(couplings**2, self.frictions, axes=1)
        local[..., :d, d:] *= couplings[..., None, self.groups]
        local[..., d:, :d] *= couplings[..., self.groups, None]
        return local


def uniform(drift: Array, d: int) -> Variation:
    """One group, and no profile: a constant model."""
    return Variation(np.zeros(len(drift) - d, int), drift[None, :d, :d])


def mode_blocks(drift: Array, d: int) -> list[Array] | None:
    """The auxiliary variables of each mode; None unless the drift is made of separate modes.

    A mode is one or two variables, which exchange with u without loss.
    """
    blocks = _blocks_of((drift[d:, d:] != 0).tobytes(), len(drift) - d)
    loss = np.abs(drift[:d, d:] + drift[d:, :d].T).max(initial=0)
    return list(blocks) if blocks is not None and loss <= 1e-12 * np.abs(drift).max() else None


@functools.lru_cache(16)
def _blocks_of(pattern: bytes, n: int) -> tuple[Array, ...] | None:
    """From where 𝐀_ss is not zero, which is the same for all the models of a search."""
    joined = np.frombuffer(pattern, bool).reshape(n, n)
    joined = joined | joined.T | np.eye(n, dtype=bool)
    if joined.sum(axis=1).max(initial=0) > 2:
        return None
    return tuple(frozen(np.flatnonzero(row)) for i, row in enumerate(joined) if not row[:i].any())


def check_variation(variation: Variation, drift: Array, d: int) -> None:
    """Refuse a drift that the groups do not divide up."""
    blocks = mode_blocks(drift, d)
    if blocks is None:
        raise ValueError(
            "Only a model of separate modes can vary with position, as fit() and "
            "from_exponentials() make them. This drift joins more than two auxiliary variables."
        )
    groups, shares = variation.groups, variation.frictions
    whole = len(groups) == len(drift) - d and all(np.ptp(groups[b]) == 0 for b in blocks)
    if not whole or np.abs(shares.sum(axis=0) - drift[:d, :d]).max() > 1e-9 * np.abs(drift).max():
        raise ValueError("The drift is not the one that this variation was made for.")


def to_profile(
    positions: Array, factors: Mapping[str, Quantity], period: float | None
) -> tuple[Array, list[Array]]:
    """Check factors at positions along a CV. Return the positions, and each one's logarithm."""
    if positions.ndim != 1 or len(positions) < 2 or np.any(np.diff(positions) <= 0):
        raise ValueError("positions must be two or more values of the CV, in increasing order.")
    logarithms = []
    for name, given in factors.items():
        values = to_array(given, name, unit.dimensionless, finite=False)
        if values.shape not in ((), positions.shape):
            raise ValueError(
                f"{name} must be one factor, or one for each of the {len(positions)} positions."
            )
        if not np.all(np.isfinite(values) & (values > 0)):
            raise ValueError(f"The factors of {name} must all be positive and finite.")
        logarithms.append(np.broadcast_to(np.log(values), positions.shape))
    if not period:
        return positions, logarithms
    gap, widest = positions[0] + period - positions[-1], np.diff(positions).max()
    repeats = abs(gap) < 1e-3 * widest
    if gap < 0 and not repeats:
        raise ValueError(f"The positions cover more than the CV's period of {period:g}.")
    for name, row in zip(factors, logarithms):
        # Where the positions cover part of the circle, the ends must meet at the same level.
        neighbours = not repeats and gap < 2 * widest
        allowed = STEEPER * np.abs(np.diff(row)).max() if neighbours else 0.0
        if abs(row[-1] - row[0]) > allowed + 1e-3:
            raise ValueError(
                f"The profile of {name} does not close on this periodic CV: it is "
                f"{np.exp(row[0]):.4g} at {positions[0]:g} and {np.exp(row[-1]):.4g} at "
                f"{positions[-1]:g}. Cover one period of {period:g}, and end where it began."
            )
    kept = slice(-1 if repeats else None)
    return positions[kept], [row[kept] for row in logarithms]
