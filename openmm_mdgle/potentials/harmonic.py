"""The harmonic well, which also stands for free diffusion."""

from __future__ import annotations

import numpy as np

from ..linalg import thin_root, to_symmetric
from ..results import result
from ..units import KJ_MOL, Array, Quantity, per_cv_units, to_array
from .base import Potential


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
