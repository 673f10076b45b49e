"""Potentials on the CVs: what they provide, and the harmonic one."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..linalg import thin_root, to_symmetric
from ..results import Result, result
from ..units import KJ_MOL, Array, Quantity, per_cv_units, to_array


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


@result
class HarmonicPotential(Potential):
    """U = ½ (A − center)ᵀ spring (A − center).

    `spring` is a symmetric matrix in kJ/mol per unit², or its diagonal. It may be singular:
    the CVs diffuse freely in the directions that it leaves out.
    """

    center: Array
    spring: Array

    def __init__(self, center: Quantity, spring: Quantity) -> None:
        center = np.atleast_1d(to_array(center, "center", per_cv_units(KJ_MOL**0, 1)))
        if center.ndim > 1:
            raise ValueError(f"center must hold one number for each CV, not {center.tolist()}.")
        spring = to_array(spring, "spring", per_cv_units(KJ_MOL, -2))
        self._assign(center=center, spring=to_symmetric(spring, len(center), "spring"))

    @property
    def n_cvs(self) -> int:
        return len(self.center)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        offset = points - self.center
        gradient = offset @ self.spring
        return 0.5 * np.einsum("ni,ni->n", offset, gradient), gradient

    def sample(self, n: int, kt: float, rng: np.random.Generator) -> Array:
        root = thin_root(self.spring / kt)
        return self.center + rng.standard_normal((n, root.shape[1])) @ np.linalg.pinv(root)

    def curvatures(self, kt: float) -> Array:
        return self.spring[None]

    def summary(self) -> str:
        if not self.spring.any():
            return "No potential: free diffusion"
        return f"Harmonic potential about ({', '.join(f'{x:.5g}' for x in self.center)})"
