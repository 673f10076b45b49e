"""Potentials on the CVs: what they provide, and the harmonic one."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..results import Result
from ..units import Array, Quantity, to_array


class Potential(Result, ABC):
    """U(A) in kJ/mol. Points have the shape (..., d); for d = 1 the last axis may be left out."""

    @property
    @abstractmethod
    def n_cvs(self) -> int:
        """d."""

    @abstractmethod
    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """U and ∇U at an (n, d) array of floats."""

    @abstractmethod
    def sample(self, n: int, kt: float, rng: np.random.Generator) -> Array:
        """Points from the Boltzmann distribution, of shape (n, d)."""

    @abstractmethod
    def curvatures(self, kt: float) -> Array:
        """Hessians (n, d, d) from all over the region that thermal motion visits."""

    def wrap(self, points: Array) -> Array:
        """Bring periodic CVs into the range on which the potential is defined."""
        return points

    def energy(self, points: Quantity) -> Array:
        """U at each point."""
        array = self._as_points(points)
        return self.evaluate(array.reshape(-1, self.n_cvs))[0].reshape(array.shape[:-1])

    def gradient(self, points: Quantity) -> Array:
        """∇U at each point, in the shape of `points`."""
        flat = self._as_points(points).reshape(-1, self.n_cvs)
        return self.evaluate(flat)[1].reshape(np.shape(points))

    def _as_points(self, points: Quantity) -> Array:
        array = to_array(points, "points")
        if array.shape[-1:] == (self.n_cvs,):
            return array
        if self.n_cvs > 1:
            raise ValueError(f"points must have the shape (..., {self.n_cvs}), not {array.shape}.")
        return array[..., None]
