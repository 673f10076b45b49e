"""Rates that need no simulation: transition-state theory, and Kramers–Grote–Hynes theory."""

from __future__ import annotations

import itertools

import numpy as np
import scipy

from ..core.units import Array
from ..models.gle_model import GLEModel, resistance
from ..potentials.base import Potential
from .committors import Network, eliminated

N_POINTS = 512
LEVELS = np.linspace(-3, 3, 61)
"""The dividing surfaces that are tried, as normal quantiles of the committor."""


class Barrier:
    """Where the passage is decided, as points of equal flux, and where walkers wait for it."""

    def __init__(self, model: GLEModel, network: Network) -> None:
        self._model, self.network, cells = model, network, network.cells
        committors, count = network.committors, network.n_basins
        fluxes = np.zeros((count, count))
        for i, j in itertools.combinations(range(count), 2):
            fluxes[i, j] = fluxes[j, i] = network.flux(committors[i], committors[j]).sum()
        self.fluxes = fluxes
        """Between the basins, of overdamped motion."""
        chances = eliminated(fluxes, committors @ network.weights)[1]
        self.committor, staying = chances @ committors, (1 - chances) @ committors
        self.flux = network.flux(self.committor, -self.committor)
        self.waiting = network.weights * staying
        self.picks, self._wells = map(_evenly, (self.flux, self.waiting))
        self._values = cells.values[self.picks]
        self._slopes = cells.gradient(self.committor)[self.picks]
        self._slopes /= cells.coordinates.slopes(cells.points[self.picks])
        self._shares = (network.weights / np.maximum(self.flux, 1e-300))[self.picks]
        self._shares *= self.flux.sum() / N_POINTS
        inertia = self._flux_density(model.mass_at(self._values))
        self.squared_frequency = float(2 * np.pi * np.sqrt(3) * inertia.mean())
        """Of the parabola on which the committor would be as steep."""

    def growth(self, model: GLEModel) -> tuple[float, float]:
        """The rate λ at which a walker leaves the top, and the flux that it gives."""
        energies = self._energy_change(model.potential, self._values)
        resist = resistance(model, self._values)
        shares = self._shares * np.exp(-energies)
        inertia = shares @ self._flux_density(model.mass_at(self._values))

        def excess(logarithm: float) -> float:
            flux = shares @ self._flux_density(resist(np.exp(logarithm)))
            return float(logarithm + np.log(inertia / flux / self.squared_frequency))

        top = np.log(self.squared_frequency) / 2
        growth = float(np.exp(scipy.optimize.brentq(excess, top - 40, top + 1, xtol=1e-4)))
        return growth, float(shares @ self._flux_density(resist(growth)))

    def grote_hynes_time(self, model: GLEModel) -> float:
        """Kramers' MFPT with memory, of a model near this one. Exact if parabolic or overdamped."""
        change = self._energy_change(model.potential, self.network.cells.values[self._wells])
        return float(self.waiting.sum() * np.exp(-change).mean() / self.growth(model)[1])

    def change_on(self, potential: Potential) -> float:
        """The change of ln MFPT, to first order, if the model had this potential."""
        wells = self.network.cells.values[self._wells]
        top, bottom = (self._energy_change(potential, x).mean() for x in (self._values, wells))
        return float(top - bottom)

    def transition_state_time(self) -> float:
        """The MFPT through the surface of constant committor that has the least flux."""
        cells, model = self.network.cells, self._model
        height = scipy.special.ndtri(self.committor.clip(1e-9, 1 - 1e-9))
        live = np.flatnonzero(self.network.weights[cells.edges].all(axis=0))
        (low, high), axes, slopes = cells.edges[:, live], cells.axes[live], cells.gradient(height)
        lengths, fluxes = cells.spacing[axes], []
        for level in LEVELS:
            cut = np.flatnonzero((height[low] < level) != (height[high] < level))
            rise, rows = (height[high] - height[low])[cut], np.arange(len(cut))
            share, points = (level - height[low[cut]]) / rise, cells.points[low[cut]]
            points[rows, axes[cut]] += share * lengths[cut]
            normal = slopes[low[cut]] + share[:, None] * (slopes[high[cut]] - slopes[low[cut]])
            normal[rows, axes[cut]] = rise / lengths[cut]
            speeds = (normal * cells.coordinates.factors(points)[0]) @ model.velocity_root
            # Each crossed edge stands for the face of its cell, and has its share of the normal.
            area = np.abs(rise) / np.sum((normal * cells.spacing) ** 2, axis=1)
            density = np.exp(-cells.energy(points))
            fluxes.append(np.sum(density * np.linalg.norm(speeds, axis=1) * area))
        return float(self.waiting.sum() * np.sqrt(2 * np.pi) / min(x for x in fluxes if x > 0))

    def _flux_density(self, matrices: Array) -> Array:
        """kT ∇qᵀ matrix⁻¹ ∇q at each point."""
        solved = np.linalg.solve(matrices, self._slopes[..., None])[..., 0]
        return self._model.kt * np.sum(self._slopes * solved, axis=1)

    def _energy_change(self, potential: Potential, values: Array) -> Array:
        own = self._model.potential
        return (potential.evaluate(values)[0] - own.evaluate(values)[0]) / self._model.kt


def _evenly(weights: Array) -> Array:
    """Indices that stand for these weights, each for the same share."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(N_POINTS) + 0.5) / N_POINTS * total[-1])
