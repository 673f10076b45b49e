"""The Jacobian of a cost's misses, as a regression on pairs of opposite random moves.

The moves are short in the few directions that matter much, whose errors would otherwise drown all
others. Each round's pairs correct the last round's Jacobian.
"""

from __future__ import annotations

import numpy as np

from ...core.units import Array

FIRST_PROBE, PROBE = 0.12, 0.35
"""The size of a random move in each parameter, in prior widths: at first, and at most."""
EFFECT = 6.0
"""No direction is moved so far that it changes the weighted misses by more than this. It is about
the noise of one pair, which a smaller effect would be lost in."""
MEMORY = 0.2
"""The weight that earlier pairs keep after a step of one prior width per ten parameters. In no
direction do they count for more than one set of moves, or the Jacobian could not follow."""
RIDGE = 0.005
"""On the regression, as a share of one full set."""


class Slopes:
    """The Jacobian from the probes so far."""

    def __init__(self, n_parameters: int, n_misses: int) -> None:
        self.jacobian: Array = np.zeros((n_misses, n_parameters))
        self._gram, self._widths = np.zeros((n_parameters,) * 2), FIRST_PROBE * np.eye(n_parameters)
        self._errors: Array = np.zeros((1, n_misses))

    def moves(self, rng: np.random.Generator) -> Array:
        """One for each parameter. With fewer, the errors of the last Jacobian would stay in it."""
        n = len(self._gram)
        return np.sqrt(n) * np.linalg.qr(rng.standard_normal((n, n)))[0] @ self._widths

    def learn(self, moves: Array, effects: Array) -> None:
        """From half the difference between the misses of each move and of its opposite."""
        surprises = effects - moves @ self.jacobian.T
        # A pair that surprises by more than is usual has left the range in which misses are linear.
        sizes = np.linalg.norm(surprises, axis=1) + 1e-300
        usual = np.median(sizes) * (1 if self._gram.any() else 2)
        weights = np.minimum(usual / sizes, 1)[:, None]
        moves, surprises = weights * moves, weights * surprises
        # The first surprises are the effects themselves, of which about a third is error.
        self._errors = surprises * (1 if self._gram.any() else 0.3)
        self._errors /= np.sqrt(np.mean(np.sum(moves**2, axis=0)) * len(moves))
        self._gram = self._gram + moves.T @ moves
        ridge = RIDGE * len(self._gram) * self._widths.T @ self._widths
        self.jacobian = self.jacobian + np.linalg.solve(self._gram + ridge, moves.T @ surprises).T
        values, vectors = np.linalg.eigh(self.jacobian.T @ self.jacobian)
        self._widths = (vectors / np.sqrt(PROBE**-2 + values / EFFECT**2)).T

    def noise_of(self, misses: Array) -> float:
        """The variance of Jᵀ·misses along a direction that matters little."""
        return float(np.sum((self._errors @ misses) ** 2))

    def forget(self, step: Array) -> None:
        """The earlier probes count for less after this step."""
        inverse = np.linalg.inv(self._widths)
        values, vectors = np.linalg.eigh(inverse.T @ self._gram @ inverse)
        values = np.minimum(values, len(step)) * MEMORY ** np.sqrt(10 * np.mean(step**2))
        self._gram = (self._widths.T @ vectors * values) @ (vectors.T @ self._widths)
