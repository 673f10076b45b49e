"""The one family of profiles: how the couplings of the modes may vary along each CV.

Each CV has a group of fast modes, with its share of γ, and a group of slow ones. All groups share
one smooth profile, and each has its own on top. A mode that the refinement adds is a group alone.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from ...core.units import Array
from ...models.gle_model import GLEModel
from ...models.variation import Profile, Variation, mode_blocks
from ..priors import ACROSS, ADDED, FAST, NARROW, SHARED, SLOW, SMOOTHNESS
from .places import Places

KEPT_SHARE = 0.03
"""A prior's curves with less than this share of the smoothest one's variance are left out."""


@dataclasses.dataclass(frozen=True, eq=False)
class Profiles:
    """Its parameters have a standard Gaussian prior. Those of the added modes come last."""

    places: Places
    speeds: Array
    """(knots, d): the logarithms of the factors on each CV's speed. They are measured."""
    groups: Array
    """Of each fitted auxiliary variable: 2 i in a fast mode of CV i, and 2 i + 1 in a slow one."""
    added: Sequence[int] = ()
    """The CV of each added mode."""

    @classmethod
    def for_modes(cls, model: GLEModel, places: Places, speeds: Array) -> Profiles:
        """Sort a constant model's modes into groups."""
        d, root, groups = model.n_cvs, model.velocity_root, np.zeros(model.n_auxiliary, int)
        thermal = np.linalg.norm(root, axis=1)
        for block in mode_blocks(model.drift, d) or ():
            own = (np.abs(root @ model.drift[:d, d + block]).sum(axis=1) / thermal).argmax()
            rate = np.abs(np.linalg.eigvals(model.drift[np.ix_(d + block, d + block)])).min()
            # Slow is what outlasts a free flight across the room that the CV has.
            groups[block] = 2 * own + (1 if rate < thermal[own] / places.spreads[own] else 0)
        return cls(places, speeds, groups)

    @cached_property
    def basis(self) -> Array:
        """From the parameters to ln g at each knot: (knots, groups, parameters)."""
        d = len(self.places.knots)
        n_groups, used = 2 * d + len(self.added), np.union1d(2 * np.arange(d), self.groups)
        parts = []
        for i in range(d):
            own = np.where(used % 2, SLOW, FAST) * np.where(used // 2 == i, 1, ACROSS)
            widths = np.zeros((n_groups, len(used)))
            widths[used] = np.linalg.cholesky(SHARED**2 + np.diag(own**2))
            parts.append(self._along(i, SMOOTHNESS, widths))
        for group, cv in enumerate(self.added, 2 * d):
            for i in range(d):
                length, width = (NARROW, ADDED) if i == cv else (SMOOTHNESS, ACROSS * ADDED)
                parts.append(self._along(i, length, width * np.eye(n_groups)[:, [group]]))
        return np.concatenate(parts, axis=2)

    def _along(self, i: int, length: float, widths: Array) -> Array:
        smooth = _smooth_curves(len(self.places.knots[i]), length, bool(self.places.periods[i]))
        curves = np.zeros((self.places.count, smooth.shape[1]))
        curves[self.places.axes == i] = smooth
        return np.einsum("jc,gk->jgkc", curves, widths).reshape(len(curves), len(widths), -1)

    def variation(self, parameters: Array, frictions: Array) -> Variation:
        """`frictions` are (d, d, d): each CV's share of γ."""
        logarithms, d = self.basis @ parameters, len(frictions)
        shares = np.zeros((logarithms.shape[1], d, d))
        shares[: 2 * d : 2] = frictions
        profiles = tuple(
            Profile(i, knots, self.speeds[self.places.axes == i], logarithms[self.places.axes == i])
            for i, knots in enumerate(self.places.knots)
        )
        groups = np.append(self.groups, 2 * d + np.arange(len(self.added)))
        return Variation(groups.astype(int), shares, profiles)


def _smooth_curves(n_knots: int, length: float, periodic: bool) -> Array:
    """Columns whose standard Gaussian mixtures are Matérn curves of unit width."""
    gaps = scipy.linalg.toeplitz(np.arange(n_knots))
    gaps = n_knots / np.pi * np.sin(np.pi * gaps / n_knots) if periodic else gaps
    scaled = np.sqrt(3) * gaps / length
    values, vectors = np.linalg.eigh((1 + scaled) * np.exp(-scaled))
    kept = values > KEPT_SHARE * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])
