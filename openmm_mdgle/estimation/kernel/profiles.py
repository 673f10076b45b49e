"""The one family of profiles: how the couplings of the modes may vary along each CV.

Each mode is a group, and so is each CV's share of γ. A group's profile is a sum of smooth curves:
one that all share, one for its kind (the fast or the slow modes of one CV), and one of its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ...core.linalg import thin_root
from ...core.units import Array
from ...models.gle_model import GLEModel
from ...models.variation import Profile, Variation, mode_blocks
from ..priors import ACROSS, ADDED, FAST, NARROW, OWN, SHARED, SLOW, SMOOTHNESS
from .places import Places

KEPT_SHARE = 0.03
"""A prior's curves with less than this share of the smoothest one's variance are left out."""
RIDGE = 0.01
"""Keeps a `bend` out of curves that change ln g by under a tenth."""


class AddedMode(NamedTuple):
    """A decaying mode that a search adds to one CV, as it starts."""

    cv: int
    time: float
    couplings: Array
    """At the CV's knots: the root of its spring over kT."""


@dataclasses.dataclass(frozen=True, eq=False)
class Profiles:
    """Its parameters have a standard Gaussian prior. Those of any added modes come last."""

    places: Places
    speeds: Array
    """(knots, d): the logarithms of the factors on each CV's speed. They are measured."""
    groups: Array
    """Of each fitted auxiliary variable. The first d groups are those of γ."""
    kinds: Array
    """Of each group: 2 i for a fast one of CV i, and 2 i + 1 for a slow one."""
    held: Array | None = None
    """(knots, groups): a solution to start from, in which each group's own curve then stays."""
    added: Sequence[int] = ()
    """The CV of each added mode."""

    @classmethod
    def for_modes(
        cls, model: GLEModel, places: Places, speeds: Array, *, by_kind: bool
    ) -> Profiles:
        """For the modes of a constant model. `by_kind` makes one group of each kind."""
        d, root, groups = model.n_cvs, model.velocity_root, np.zeros(model.n_auxiliary, int)
        thermal, kinds = np.linalg.norm(root, axis=1), list(range(0, 2 * d, 2))
        for block in mode_blocks(model.drift, d) or ():
            own = int((np.abs(root @ model.drift[:d, d + block]).sum(axis=1) / thermal).argmax())
            rate = np.abs(np.linalg.eigvals(model.drift[np.ix_(d + block, d + block)])).min()
            # Slow is what outlasts a free flight across the room that the CV has.
            kind = 2 * own + (1 if rate < thermal[own] / places.spreads[own] else 0)
            if not (by_kind and kind in kinds):
                kinds.append(kind)
            groups[block] = kinds.index(kind) if by_kind else len(kinds) - 1
        return cls(places, speeds, groups, np.array(kinds))

    def around(self, parameters: Array, added: Sequence[AddedMode]) -> Profiles:
        """For a search, which can afford to move whole kinds only, and may add modes."""
        held = np.pad(self.basis @ parameters, [(0, 0), (0, len(added))])
        for column, mode in zip(held.T[len(self.kinds) :], added):
            column[self.places.axes == mode.cv] = np.log(mode.couplings / mode.couplings.mean())
        return dataclasses.replace(self, held=held, added=[mode.cv for mode in added])

    @cached_property
    def basis(self) -> Array:
        """From the parameters to ln g at each knot: (knots, groups, parameters)."""
        d, kinds, parts = len(self.places.knots), self.kinds, []
        for i in range(d):
            of_kind = np.where(kinds % 2, SLOW, FAST) * np.where(kinds // 2 == i, 1, ACROSS)
            covariance = SHARED**2 + (kinds[:, None] == kinds) * of_kind**2
            covariance += OWN**2 * np.eye(len(kinds)) if self.held is None else 0
            widths = np.pad(thin_root(covariance), [(0, len(self.added)), (0, 0)])
            parts.append(self._along(i, SMOOTHNESS, widths))
        for cv, alone in zip(self.added, np.eye(len(widths))[len(kinds) :, :, None]):
            for i in range(d):
                length, width = (NARROW, ADDED) if i == cv else (SMOOTHNESS, ACROSS * ADDED)
                parts.append(self._along(i, length, width * alone))
        return np.concatenate(parts, axis=2)

    def bend(self, step: Array) -> Array:
        """What to add to a step that changes ln g by x, so that it takes g to g (1 + x) instead."""
        change = self.basis.reshape(-1, len(step)) @ step
        return self._inverse @ (-np.minimum(change**2, 1) / 2)

    @cached_property
    def _inverse(self) -> Array:
        basis = self.basis.reshape(-1, self.basis.shape[2])
        return np.linalg.solve(basis.T @ basis + RIDGE * np.eye(basis.shape[1]), basis.T)

    def _along(self, i: int, length: float, widths: Array) -> Array:
        smooth = smooth_curves(len(self.places.knots[i]), length, bool(self.places.periods[i]))
        curves = np.zeros((self.places.count, smooth.shape[1]))
        curves[self.places.axes == i] = smooth
        return np.einsum("jc,gk->jgkc", curves, widths).reshape(len(curves), len(widths), -1)

    def variation(self, parameters: Array, frictions: Array) -> Variation:
        """`frictions` are (d, d, d): each CV's share of γ."""
        logarithms = self.basis @ parameters + (0 if self.held is None else self.held)
        shares = np.pad(frictions, [(0, logarithms.shape[1] - len(frictions)), (0, 0), (0, 0)])
        profiles = tuple(
            Profile(i, knots, self.speeds[self.places.axes == i], logarithms[self.places.axes == i])
            for i, knots in enumerate(self.places.knots)
        )
        groups = np.append(self.groups, len(self.kinds) + np.arange(len(self.added)))
        return Variation(groups.astype(int), shares, profiles)


@cache
def smooth_curves(n_knots: int, length: float, periodic: bool, least: float = KEPT_SHARE) -> Array:
    """Columns whose standard Gaussian mixtures are Matérn curves of unit width."""
    gaps = scipy.linalg.toeplitz(np.arange(n_knots))
    gaps = n_knots / np.pi * np.sin(np.pi * gaps / n_knots) if periodic else gaps
    scaled = np.sqrt(3) * gaps / length
    values, vectors = np.linalg.eigh((1 + scaled) * np.exp(-scaled))
    kept = values > least * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])
