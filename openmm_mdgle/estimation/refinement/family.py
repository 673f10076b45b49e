"""The models that a refinement may choose from, as vectors with a standard Gaussian prior.

They start from a constant model in y. Each of its modes may change its strength and its rates,
and the friction may vary along each CV. In the *wide* family, each CV's fast and slow modes vary
apart, and it gains slow modes of its own. Those stand for what the CV hides: peaked on a barrier,
they hold back a walker that has not waited there.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...assessment.local_statistics import LocalBins, spaced
from ...core.units import Array
from ...models.gle_model import GLEModel
from ...models.variation import Profile, Variation, mode_blocks
from ..kernel.mass_profile import Stretching

N_KNOTS = 11
SHARED, FAST, SLOW, ADDED = 0.35, 0.25, 0.5, 1.1
"""The prior widths of ln g: of all modes together, and on top of that of each kind."""
ACROSS = 0.5
"""The share of those widths along a CV that is not the group's own."""
SMOOTHNESS, NARROW = 2.0, 1.0
"""The priors' correlation lengths in knots: of the fitted modes, and of the added ones."""
STRENGTH, RATE, MASS = 0.4, 0.5, 0.6
"""Prior widths: of the factor on a mode's coupling, and of the logarithms of a rate and a mass."""
ADDED_STIFFNESS = 0.3
"""An added mode starts as a spring of this share of the CV's own."""


class Family:
    """`model(vector)` is the constant model at zero, but for the added modes.

    A vector of the narrow family, padded with zeros, is the same model in the wide one.
    """

    def __init__(
        self,
        base: GLEModel,
        knots: Sequence[Array],
        *,
        free_mass: bool,
        added: Sequence[Sequence[float]] = (),
    ) -> None:
        """`added` holds the memory times of each CV's new modes. It makes the family wide.

        Without `knots`, the models stay constant.
        """
        self._base, self._knots, d = base, knots, base.n_cvs
        root = base.velocity_root
        directions = root / np.linalg.norm(root, axis=1, keepdims=True)
        blocks = mode_blocks(base.drift, d)
        assert blocks is not None
        owners = [(i, time) for i, times in enumerate(added) for time in times]
        n_fitted, self._n_groups = base.n_auxiliary, 2 * d + len(owners) if added else 1
        self._drift = np.pad(base.drift, (0, len(owners)))
        self._groups = np.zeros(n_fitted + len(owners), int)
        spreads = [np.ptp(x) / 4 for x in knots]
        for k, (i, time) in enumerate(owners):
            row, coupling = d + n_fitted + k, np.sqrt(ADDED_STIFFNESS) * root[i] / spreads[i]
            self._drift[row, row], self._drift[:d, row], self._drift[row, :d] = (
                1 / time,
                coupling,
                -coupling,
            )
            self._groups[n_fitted + k] = 2 * d + k
        for block in blocks if added else ():
            own = np.abs(directions @ base.drift[:d, d + block]).sum(axis=1).argmax()
            slowest = np.abs(np.linalg.eigvals(base.drift[np.ix_(d + block, d + block)])).min()
            # Slow is what outlasts a free flight across the CV's range.
            self._groups[block] = 2 * own + (
                1 if slowest < np.linalg.norm(root[own]) / spreads[own] else 0
            )
        self._blocks = [d + b for b in blocks] + [
            np.array([d + n_fitted + k]) for k in range(len(owners))
        ]

        # Each part of the vector, in order: the narrow family's first.
        self._parts: list[tuple[str, Any, int]] = [
            ("mass", None, 1 if free_mass else 0),
            ("friction", None, d),
        ]
        self._parts += [("mode", b, 2 * len(b)) for b in self._blocks[: len(blocks)]]
        if knots:
            self._add_profiles(list(range(2 * d if added else 1)), SHARED, None, SMOOTHNESS)
        if added:
            self._parts += [("added", b, 1) for b in self._blocks[len(blocks) :]]
            for group in np.unique([0, *self._groups[:n_fitted]]).tolist():
                self._add_profiles([group], SLOW if group % 2 else FAST, group // 2, SMOOTHNESS)
            for k, (i, _) in enumerate(owners):
                self._add_profiles([2 * d + k], ADDED, i, NARROW)
        self.size = sum(size for _, _, size in self._parts)

    def _add_profiles(
        self, groups: list[int], width: float, own: int | None, length: float
    ) -> None:
        for i, period in enumerate(self._base.periods):
            foreign = own not in (None, i)
            basis = prior_basis(SMOOTHNESS if foreign else length, bool(period))
            self._parts.append(
                ("profile", (groups, i, basis * width * (ACROSS if foreign else 1)), basis.shape[1])
            )

    def model(self, vector: Array, like: GLEModel | None = None) -> GLEModel:
        """The model at a vector. With `like`, on that one's potential and with its mass."""
        like, d = like or self._base, self._base.n_cvs
        drift, scale, mass = self._drift.copy(), np.ones(len(self._drift)), like.mass
        logarithms, used = np.zeros((d, N_KNOTS, self._n_groups)), 0
        for kind, where, size in self._parts:
            p = vector[used : (used := used + size)]
            if kind == "profile":
                groups, i, basis = where
                logarithms[i][:, groups] += (basis @ p)[:, None]
            elif kind == "friction":
                drift[:d, :d] *= np.outer(*[1 + STRENGTH * p] * 2)
            elif kind == "mass" and size:
                # The friction coefficients stay as they are.
                scale[:d] = np.exp(-MASS * p[0] / 2)
                mass = mass * np.exp(MASS * p[0])
            elif kind == "added":
                drift[where, where] *= np.exp(2 * RATE * p)
            elif kind == "mode":
                _vary_mode(drift, where, p, d)
        drift *= np.outer(scale, scale)
        frictions = np.zeros((self._n_groups, d, d))
        frictions[0] = drift[:d, :d]
        profiles = tuple(
            Profile(cv=i, positions=x, speeds=np.zeros((N_KNOTS, d)), couplings=logarithms[i])
            for i, x in enumerate(self._knots)
        )
        variation = Variation(self._groups, frictions, profiles) if profiles else None
        return dataclasses.replace(like, mass=mass, drift=drift, variation=variation)


def _vary_mode(drift: Array, rows: Array, p: Array, d: int) -> None:
    """Its strength, its rates, and an oscillator's frequency. A decay keeps its friction."""
    faster = np.exp(RATE * p[1 : 1 + len(rows)])
    drift[rows, rows] *= faster
    strength = 1 + STRENGTH * p[0]
    if len(rows) == 2:
        drift[rows, rows[::-1]] *= np.exp(RATE / 2 * p[3])
    else:
        strength *= np.sqrt(faster[0])
    drift[:d, rows] *= strength
    drift[rows, :d] *= strength


def prior_basis(length: float, periodic: bool, n_knots: int = N_KNOTS) -> Array:
    """Columns whose standard Gaussian mixtures are smooth curves of unit width on the knots."""
    gaps = np.abs(np.subtract.outer(*[np.arange(n_knots)] * 2))
    gaps = n_knots / np.pi * np.sin(np.pi * gaps / n_knots) if periodic else gaps
    scaled = np.sqrt(3) * gaps / length
    values, vectors = np.linalg.eigh((1 + scaled) * np.exp(-scaled))
    kept = values > 0.03 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def knots_for(bins: LocalBins, samples: Array, stretching: Stretching) -> list[Array]:
    """Where the profiles are given, in y: close together where the data is dense."""
    opened = np.column_stack([bins.opened(x, i) for i, x in enumerate(samples.T)])
    knots = []
    for y, period in zip(stretching.to_y(opened).T, stretching.periods):
        shares = (
            (np.arange(N_KNOTS) + 0.5) / N_KNOTS if period else np.linspace(0.02, 0.98, N_KNOTS)
        )
        knots.append(spaced(y, shares, even=0.6))
    return knots
