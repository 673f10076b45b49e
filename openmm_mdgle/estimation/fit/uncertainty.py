"""From a fitted embedding to a `GLEModel`, with its errors and a report of what is in doubt."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ...correlation.correlations import Correlations
from ...diagnostics import run_length
from ...diagnostics.resolution import unresolved
from ...diagnostics.thermostat import warn_of_thermostat
from ...feedback import warn
from ...models.gle_model import FitErrors, FitReport, GLEModel
from ...potentials.base import Potential
from ...results import names_where
from ...units import BOLTZMANN, Array
from .objective import Objective
from .parameters import Embedding
from .setup import Problem

SMALL = 1e-5
"""The share of the noise by which parameters are moved, to see its effect to first order."""


class Solution(NamedTuple):
    """The outcome of the mode search."""

    problem: Problem
    objective: Objective
    embedding: Embedding
    c: Correlations

    def model(self, potential: Potential, temperature: float, free: Array) -> GLEModel:
        """The finished model. `free` marks the CVs that need not relax within the run."""
        model = self._converted(self.embedding, potential, temperature)
        return self._with_report(model, self._errors(potential, temperature), free)

    def _converted(
        self, embedding: Embedding, potential: Potential, temperature: float
    ) -> GLEModel:
        first, d = embedding.velocities.start, embedding.d
        drift = -embedding.generator()[first:, first:]
        root = self.problem.unwhiten @ embedding.velocity_root
        gram = root @ root.T
        # The model's velocities are whitened by the Cholesky factor, which may differ in signs.
        turn = np.eye(len(drift))
        turn[:d, :d] = np.linalg.solve(np.linalg.cholesky(gram), root)
        mass = BOLTZMANN * temperature * np.linalg.inv(gram)
        return GLEModel(mass, potential, temperature, turn @ drift @ turn.T, **self.c.labels)

    def _errors(self, potential: Potential, temperature: float) -> dict[str, Array]:
        """Carry each block's share of the noise through the fit."""
        objective, ranges, d = self.objective, self.problem.ranges, self.embedding.d
        # At L = 0, γ = L Lᵀ would seem exact. So L is moved off zero, and given room to match.
        scales, root = self.embedding.scales(ranges), self.embedding.friction_root
        size = d * (d + 1) // 2
        of_friction = slice(size, 2 * size) if self.embedding.fit_mass else slice(size)
        root = np.linalg.cholesky(root @ root.T + 1e-4 * scales[of_friction][0] ** 2 * np.eye(d))
        embedding = dataclasses.replace(self.embedding, friction_root=root)
        scales[of_friction] *= 10

        point, (low, high) = embedding.vector(), embedding.bounds(ranges)
        scales[(point <= low) | (point >= high)] = 0
        jacobian = objective.linearised(embedding, objective.respond(embedding))[1] * scales
        # The ridge keeps a parameter that the data does not see within its own scale.
        curvature = jacobian.T @ jacobian + np.eye(len(scales))
        pulls = jacobian[: len(objective.noise)].T @ objective.noise
        center = self._converted(embedding, potential, temperature)
        squares = {field.name: np.zeros(()) for field in dataclasses.fields(FitErrors)}
        for k, shift in enumerate(-np.linalg.solve(curvature, pulls).T * scales):
            moved = embedding.at(np.clip(point + SMALL * shift, low, high))
            moved = objective.target.variant(
                moved, k + 1, SMALL * objective.target.block_weights[k]
            )
            other = self._converted(moved, potential, temperature)
            for name, square in squares.items():
                squares[name] = square + (getattr(other, name) - getattr(center, name)) ** 2
        errors = {name: np.sqrt(square) / SMALL for name, square in squares.items()}
        # A rate held at its bound does not move with the noise, but is not known for that.
        held = errors["memory_times"] < 1e-6 * center.memory_times
        return errors | {"memory_times": np.where(held, np.inf, errors["memory_times"])}

    def _with_report(self, model: GLEModel, errors: dict[str, Array], free: Array) -> GLEModel:
        """Say what the data leaves open, and warn of whatever makes the model doubtful."""
        problem, objective, embedding, c = self
        doubts, undetermined, coarse = [], [], unresolved(c)
        if coarse.any():
            undetermined = (
                ["friction", "mass", "total_friction"] if embedding.fit_mass else ["friction"]
            )
            errors |= {name: np.full_like(errors[name], np.inf) for name in undetermined}
        if coarse.any() and embedding.fit_mass:
            doubts.append(
                f"Frames {c.dt:g} ps apart do not resolve the velocity of "
                f"{names_where(c, coarse)}, so the data cannot determine the mass, nor γ "
                "and the kernel at shorter times. The model holds from one frame on, and so does "
                "its friction_coefficient (mass × total friction). For the rest, record more "
                "often or give mass=."
            )
        error = run_length.relative_error(
            model.friction_coefficient, errors["friction_coefficient"]
        )
        verdict = run_length.on_length(c, free, error)
        notes = [verdict.text] if verdict.long_enough else []
        doubts += [] if verdict.long_enough else [verdict.text]
        if coarse.any() and not embedding.fit_mass:
            notes.append(f"Friction faster than one frame ({c.dt:g} ps) is lumped into γ.")
        if model.potential.quadratic is not None and free.any():
            notes.append(f"The model lets {names_where(c, free)} diffuse freely.")

        residuals = objective.residuals(embedding) / objective.weights
        if objective.floor > 0.05:
            doubts.append(
                f"The model misses the mean squared displacements by {objective.floor:.0%} beyond "
                "their noise. Try another potential or more modes, and check it with validate()."
            )
        rates = np.hypot(1 / model.memory_times, model.frequencies / 2)
        if np.any(rates < 1.2 * problem.ranges.slowest):
            notes.append(
                "The slowest mode is as slow as the window allows, so there may be more memory "
                "beyond it. Try a larger max_lag."
            )
        for doubt in doubts:
            warn(doubt)
        if "total_friction" not in undetermined:
            warn_of_thermostat(c, model.total_friction, model.gram_velocity)
        report = FitReport(
            dt=c.dt,
            max_lag=problem.window,
            n_modes=len(embedding.modes),
            misfit=float(np.sqrt(np.mean(residuals**2))),
            undetermined=tuple(undetermined),
            long_enough=verdict.long_enough,
            notes=(*doubts, *notes),
        )
        return dataclasses.replace(model, errors=FitErrors(**errors), fit_report=report)
