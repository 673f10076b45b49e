"""The harmonic well, which also stands for free diffusion."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.expressions import linear_form, number
from ..core.linalg import thin_root, to_symmetric, unit_diagonal
from ..core.results import result
from ..core.text import Display
from ..core.units import KJ_MOL, Array, Quantity, per_cv_units, to_array
from .base import Potential
from .forms import Quadratic


@result("HarmonicPotential")
class HarmonicPotential(Potential):
    """U = ½ (A − center)ᵀ spring (A − center).

    Args:
        center: The minimum, of shape (d,).
        spring: A symmetric (d, d) matrix in kJ/mol per unit², or its diagonal. It may be singular:
            the CVs diffuse freely in the directions that it leaves out.

    Examples:
        >>> float(mdgle.HarmonicPotential([1.0], 50.0).energy(3.0))
        100.0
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

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.center, self.spring)

    def expression(self, variables: Sequence[str]) -> str:
        offsets = [f"({x}-{number(center)})" for x, center in zip(variables, self.center)]
        rows = (f"{x}*({linear_form(row, offsets)})" for x, row in zip(offsets, self.spring))
        return f"0.5*({'+'.join(rows)})"

    def profile(self, shown: Sequence[int], highest: float) -> tuple[list[Array], Array]:
        scaled, scale = unit_diagonal(self.spring)
        compliance = np.linalg.inv(scaled + 1e-12 * np.eye(self.n_cvs))[np.ix_(shown, shown)]
        held = np.diag(compliance) < 1e9  # The others are held by the 1e-12 alone.
        compliance /= np.outer(scale[list(shown)], scale[list(shown)])
        reach = np.where(held, np.sqrt(2.2 * highest * np.diag(compliance)), 1.0)
        offsets = list(np.linspace(-reach, reach, 160).T)
        points = np.stack(np.meshgrid(*offsets, indexing="ij"), axis=-1)
        energy = np.sum(points @ np.linalg.inv(compliance) * points, axis=-1) / 2
        return [offset + self.center[i] for offset, i in zip(offsets, shown)], energy

    def display(self) -> Display:
        if self.is_flat:
            return ["No potential: free diffusion"]
        return [f"Harmonic potential about ({', '.join(f'{x:.5g}' for x in self.center)})"]
