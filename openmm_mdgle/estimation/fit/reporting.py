"""What a fit says of itself: what the data leaves open, and what makes the model doubtful."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...correlation.correlations import Correlations
from ...diagnostics.resolution import unresolved
from ...diagnostics.run_length import on_length, relative_error
from ...diagnostics.thermostat import warn_of_thermostat
from ...feedback import warn
from ...models.gle_model import FitErrors, FitReport, GLEModel
from ...results import names_where
from ...units import Array
from .objective import Objective
from .parameters import Embedding
from .setup import Scales

POOR_FIT = 0.05
"""A misfit beyond the noise that is half of what `validate` tolerates in the MSD."""
AT_BOUND = 1.2
"""A rate within this factor of the slowest allowed would have gone lower if it could."""


def with_report(
    model: GLEModel,
    errors: dict[str, Array],
    *,
    c: Correlations,
    scales: Scales,
    objective: Objective,
    embedding: Embedding,
    exempt: Array,
) -> GLEModel:
    """The model with its errors and report. `exempt` marks the CVs that need not relax."""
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
    error = relative_error(model.friction_coefficient, errors["friction_coefficient"])
    verdict = on_length(c, exempt, error)
    notes = [verdict.text] if verdict.long_enough else []
    doubts += [] if verdict.long_enough else [verdict.text]
    if coarse.any() and not embedding.fit_mass:
        notes.append(f"Friction faster than one frame ({c.dt:g} ps) is lumped into γ.")
    if model.potential.quadratic is not None and exempt.any():
        notes.append(f"The model lets {names_where(c, exempt)} diffuse freely.")

    residuals = objective.residuals(embedding) / objective.weights
    if objective.floor > POOR_FIT:
        doubts.append(
            f"The model misses the mean squared displacements by {objective.floor:.0%} beyond "
            "their noise. Try another potential or more modes, and check it with validate()."
        )
    rates = np.hypot(1 / model.memory_times, model.frequencies / 2)
    if np.any(rates < AT_BOUND * scales.ranges.slowest / c.dt):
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
        max_lag=scales.window,
        n_modes=len(embedding.modes),
        misfit=float(np.sqrt(np.mean(residuals**2))),
        undetermined=tuple(undetermined),
        long_enough=verdict.long_enough,
        notes=(*doubts, *notes),
    )
    return dataclasses.replace(model, errors=FitErrors(**errors), fit_report=report)
