"""The models that the search may choose from, as vectors with a standard Gaussian prior.

At zero they are the kernel stage's model. Each of its modes may change its strength and its rates,
and its profiles may change. Each CV may also gain slow modes. Those stand for what the CV hides:
peaked on a barrier, they hold back a walker that has not waited there.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...core.units import Array
from ...models.gle_model import GLEModel, stepping_form
from ...models.variation import mode_blocks
from ..kernel.fitted import KernelFit
from ..kernel.profiles import AddedMode
from ..priors import MOVE


class Family:
    """The parameters of the mass, γ and the modes come first, then those of the profiles.

    The rates of the `added` modes come last.
    """

    def __init__(self, fit: KernelFit, free_mass: bool, added: Sequence[AddedMode] = ()) -> None:
        self._base, self._profiles, d = fit.model, fit.profiles, fit.model.n_cvs
        self._blocks = [d + block for block in mode_blocks(fit.model.drift, d) or ()]
        self._drift = np.pad(fit.model.drift, (0, len(added)))
        self._added = np.arange(len(fit.model.drift), len(self._drift))
        n_profiles = 0
        if fit.profiles is not None:
            self._profiles = fit.profiles.around(fit.equations.split(fit.vector)[1], added)
            n_profiles = self._profiles.basis.shape[2]
            for row, (i, time, couplings) in zip(self._added, added):
                coupling = couplings.mean() * fit.model.velocity_root[i]
                self._drift[row, row] = 1 / time
                self._drift[:d, row], self._drift[row, :d] = coupling, -coupling
        sizes = [
            1 if free_mass else 0,
            d,
            *(2 * len(x) for x in self._blocks),
            n_profiles,
            len(added),
        ]
        self._ends = np.cumsum(sizes)
        self.size = int(self._ends[-1])

    def moved(self, vector: Array, step: Array) -> Array:
        """Where a step leads, along a path on which the couplings change linearly.

        A slow mode's barrier goes with ∫g dA. A straight step in ln g would raise it, to second
        order, by far more than the data allows.
        """
        moved, own = vector + step, slice(*self._ends[-3:-1])
        if self._profiles is not None:
            moved[own] += self._profiles.bend(step[own])
        return moved

    def model(self, vector: Array, like: GLEModel | None = None) -> GLEModel:
        """The model at a vector. With `like`, on that one's potential and with its mass."""
        like, d, drift = like or self._base, self._base.n_cvs, self._drift.copy()
        of_mass, of_friction, *of_modes, of_profiles, of_added = np.split(vector, self._ends[:-1])
        for rows, parameters in zip(self._blocks, of_modes):
            _vary_mode(drift, rows, parameters, d)
        drift[self._added, self._added] *= np.exp(2 * MOVE * of_added)
        # A change of the mass leaves the friction coefficients as they are.
        heavier, stronger = np.exp(MOVE * of_mass.sum()), 1 + MOVE * of_friction
        drift[:d, d:] /= np.sqrt(heavier)
        drift[d:, :d] /= np.sqrt(heavier)
        drift[:d, :d] *= (factors := np.outer(stronger, stronger) / heavier)
        variation = None
        if self._profiles is not None:
            shares = stepping_form(self._base)[0].frictions[:d]
            variation = self._profiles.variation(of_profiles, shares * factors)
        return dataclasses.replace(like, mass=like.mass * heavier, drift=drift, variation=variation)


def _vary_mode(drift: Array, rows: Array, p: Array, d: int) -> None:
    """Its strength, its rates, and an oscillator's frequency. A decay keeps its friction."""
    faster = np.exp(MOVE * p[1 : 1 + len(rows)])
    drift[rows, rows] *= faster
    strength = 1 + MOVE * p[0]
    if len(rows) == 2:
        drift[rows, rows[::-1]] *= np.exp(MOVE / 2 * p[3])
    else:
        strength *= np.sqrt(faster[0])
    drift[:d, rows] *= strength
    drift[rows, :d] *= strength
