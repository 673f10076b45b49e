"""What a fit says of itself: what the data leaves open, and what makes the model doubtful."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ...diagnostics.resolution import unresolved
from ...diagnostics.run_length import Mixing, on_length, relative_error
from ...diagnostics.thermostat import warn_of_thermostat
from ...diagnostics.wells import CLEAR_WELL, crossings
from ...feedback import warn
from ...models.fit_results import FitErrors, FitReport
from ...models.gle_model import GLEModel
from ...potentials.base import Potential, held_cvs
from ...results import names_where
from ...units import Array
from .cross_check import on_disagreement_with_extract
from .evidence import Evidence
from .objective import Objective
from .parameters import Embedding
from .setup import Scales

POOR_FIT = 0.05
"""A misfit beyond the noise that is half of what `validate` tolerates in the MSD."""
AT_BOUND = 1.2
"""A rate within this factor of the slowest allowed would have gone lower if it could."""


class Outcome(NamedTuple):
    """What the search for modes found, and against which potential."""

    scales: Scales
    objective: Objective
    embedding: Embedding
    potential: Potential


def with_report(
    model: GLEModel, errors: dict[str, Array], evidence: Evidence, mixing: Mixing, outcome: Outcome
) -> GLEModel:
    """The model with its errors and its report. Each doubt is also a warning."""
    c, (scales, objective, embedding, _) = evidence.c, outcome
    notes: list[str] = []
    doubts, undetermined, coarse = [], [], unresolved(c)
    if coarse.any():
        undetermined = (
            ["friction", "mass", "total_friction"] if embedding.fit_mass else ["friction"]
        )
        errors |= {name: np.full_like(errors[name], np.inf) for name in undetermined}
    if coarse.any() and embedding.fit_mass:
        doubts.append(
            f"Frames {c.dt:g} ps apart do not resolve the velocity of {names_where(c, coarse)}, so "
            "the data cannot determine the mass, nor γ and the kernel at shorter times. The model "
            "holds from one frame on, and so does its friction_coefficient (mass × total "
            "friction). For the rest, record more often or give mass=."
        )
    error = relative_error(model.friction_coefficient, errors["friction_coefficient"])
    verdict = on_length(c, mixing, error, evidence.doubts)
    (notes if verdict.long_enough or evidence.doubts else doubts).append(verdict.text)
    if coarse.any() and not embedding.fit_mass:
        notes.append(f"Friction faster than one frame ({c.dt:g} ps) is lumped into γ.")
    notes += _on_blur(evidence, coarse)
    if model.potential.quadratic is not None:
        if (free := ~held_cvs(model.potential)).any():
            notes.append(f"The model lets {names_where(c, free)} diffuse freely.")
        if not evidence.doubts:
            doubts += _on_wells(evidence, ~free)

    if objective.floor > POOR_FIT:
        doubts.append(
            f"The model misses the mean squared displacements by {objective.floor:.0%} beyond "
            "their noise. Try another potential or more modes, and check it with validate()."
        )
    if not (coarse.any() or evidence.doubts):
        doubts += on_disagreement_with_extract(
            model, errors, evidence, outcome.potential, scales.window
        )
    rates = np.hypot(1 / model.memory_times, model.frequencies / 2)
    if np.any(rates < AT_BOUND * scales.ranges.slowest / c.dt):
        remedy = "Try a larger max_lag." if mixing.is_enough else "Only a longer run can tell."
        notes.append(
            "The slowest mode is as slow as the window allows, so there may be more memory "
            f"beyond it. {remedy}"
        )
    for doubt in doubts:
        warn(doubt)
    if "total_friction" not in undetermined:
        warn_of_thermostat(c, model.total_friction, model.gram_velocity)
    residuals = objective.residuals(embedding) / objective.weights
    report = FitReport(
        dt=c.dt,
        max_lag=scales.window,
        n_modes=len(embedding.modes),
        misfit=float(np.sqrt(np.mean(residuals**2))),
        undetermined=tuple(undetermined),
        long_enough=verdict.long_enough,
        notes=(*evidence.doubts, *doubts, *notes),
        noise=tuple(np.sqrt(evidence.blur.noise[0]).tolist()),
        exposure=evidence.blur.exposure * c.dt,
    )
    return dataclasses.replace(model, errors=FitErrors(**errors), fit_report=report)


def _on_blur(evidence: Evidence, coarse: Array) -> list[str]:
    c, blur = evidence.c, evidence.blur
    causes = blur.describe(c, blur.harms_kernel(c))
    if blur.exposure:
        causes.append(f"Each frame is an average over {blur.exposure * c.dt:g} ps")
    if not causes:
        return []
    text = f"{'; '.join(causes)}. The fit allows for that, and the model is of the CVs without it."
    if blur.noise[0, coarse].any():
        text += " Motion much faster than a frame looks like noise; to keep it, give noise=0."
    return [text]


def _on_wells(evidence: Evidence, held: Array) -> list[str]:
    """A doubt if a spring holds a CV that has several wells."""
    survey, quantum = evidence.source.survey, evidence.blur.quantum
    if survey is None:
        return []
    several = np.array(
        [
            is_held and crossings(survey, i, quantum[i], CLEAR_WELL) is not None
            for i, is_held in enumerate(held)
        ]
    )
    if not several.any():
        return []
    return [
        f"{names_where(evidence.c, several)} has several wells, and a harmonic model has one. It "
        "gives the correlations, but neither the distribution nor the passages between wells, and "
        'its friction also stands for the barriers. Use potential="pmf".'
    ]
