"""What a fit says of itself: what the data leaves open, and what makes the model doubtful."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..assessment.local_statistics import DIRECTED, QUANTILES
from ..core.findings import warn
from ..core.results import names_where
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..data.rounding import dithered
from ..data.stretches import thinned_values
from ..diagnostics.intake import Evidence, has_several_wells
from ..diagnostics.resolution import unresolved
from ..diagnostics.run_length import on_length, relative_error
from ..diagnostics.thermostat import warn_of_thermostat
from ..models.fit_results import FitErrors, FitReport, LocalKinetics
from ..models.gle_model import GLEModel
from ..models.sampling import Coverage
from ..models.variation import mode_blocks
from ..potentials.base import Potential, held_cvs
from ..potentials.tabulated import MAX_DIMENSIONS
from .kernel.constant import ConstantFit
from .kernel.cross_check import on_disagreement_with_extract
from .modes.parameters import AT_BOUND
from .refinement.cost import MATTERS, what_is_off
from .refinement.refining import Refinement

POOR_FIT = 0.05
"""A misfit beyond the noise that is half of what `validate` tolerates in the MSD."""


def with_report(
    constant: ConstantFit,
    evidence: Evidence,
    refinement: Refinement | None,
    given: Potential | None,
) -> GLEModel:
    """The model with its errors and its report. Each doubt is also a warning.

    A `given` potential takes the place of the data's own.
    """
    c, model, plausible, errors = evidence.c, constant.model, constant.plausible, constant.errors
    times = np.where(_at_bound(constant, c.dt), np.inf, errors["memory_times"])
    errors = errors | {"memory_times": times}
    refined = None if refinement is None else refinement.model
    if refinement is not None and refined is not None:
        model, plausible = refined, list(refinement.plausible)
        errors = scatter(refined, plausible)
    undetermined, doubts, notes = on_resolution(c, constant.embedding.fit_mass)
    errors = errors | {name: np.full_like(errors[name], np.inf) for name in undetermined}
    error = relative_error(model.friction_coefficient, errors["friction_coefficient"])
    verdict = on_length(c, constant.mixing, error, evidence.doubts)
    if refinement is not None and refinement.has_added_modes:
        # The added modes' friction is loosely held, where the passages that they give are not.
        error = min(max(map(_error_of_crossing, refinement.kinetics)), 1.0)
        verdict = on_length(c, constant.mixing, error, evidence.doubts, "the passage times")
    if c.origin == "table":
        plausible = []
    (notes if verdict.long_enough or evidence.doubts or not plausible else doubts).append(
        verdict.text
    )
    notes += on_blur(evidence, unresolved(c))
    if model.potential.quadratic is not None:
        if (free := ~held_cvs(given or model.potential)).any():
            notes.append(f"The model lets {names_where(c, free)} diffuse freely.")
        if not evidence.doubts:
            doubts += _on_wells(evidence, ~free)
    for more, found in zip((doubts, notes), _on_simulation(refinement) if refinement else ((), ())):
        more += found
    if refined is None:
        for more, found in zip((doubts, notes), _on_constant_fit(constant, evidence, errors)):
            more += found
    for doubt in doubts:
        warn(doubt)
    if "total_friction" not in undetermined:
        warn_of_thermostat(c, model.total_friction, model.gram_velocity)

    kinetics = () if refinement is None else refinement.kinetics
    misfits = [x for own in kinetics if np.isfinite(x := own.msd_misfit())]
    residuals = constant.objective.residuals(constant.embedding) / constant.objective.weights
    if given is not None:
        model, *plausible = (dataclasses.replace(m, potential=given) for m in (model, *plausible))
    report = FitReport(
        dt=c.dt,
        max_lag=constant.scales.window,
        n_modes=len(constant.embedding.modes)
        if refined is None
        else len(mode_blocks(refined.drift, c.n_cvs) or ()),
        misfit=float(np.sqrt(np.mean(np.square(misfits or residuals)))),
        undetermined=tuple(undetermined),
        long_enough=verdict.long_enough,
        notes=(*evidence.doubts, *doubts, *notes),
        noise=tuple(np.sqrt(evidence.blur.noise[0]).tolist()),
        exposure=evidence.blur.exposure * c.dt,
        curves=constant.curves,
        kinetics=kinetics,
        constant=None if refined is None else constant.model,
        plausible=tuple(plausible),
        fingerprint=evidence.fingerprint,
        coverage=_coverage(evidence) if given is None and model.potential.spline else None,
    )
    if not plausible:
        errors = {name: np.nan * error for name, error in errors.items()}
        assert report.curves is not None
        curves = dataclasses.replace(report.curves, errors=np.nan * report.curves.errors)
        report = dataclasses.replace(report, curves=curves)
    return dataclasses.replace(model, errors=FitErrors(**errors), fit_report=report)


def scatter(model: GLEModel, plausible: Sequence[GLEModel]) -> dict[str, Array]:
    """The fields of `FitErrors`, from a sample."""
    errors = {}
    for name in (field.name for field in dataclasses.fields(FitErrors)):
        best = getattr(model, name)
        # An oscillator that turns overdamped has one more memory time, and cannot be compared.
        others = [x for other in plausible if (x := getattr(other, name)).shape == best.shape]
        errors[name] = (
            np.sqrt(np.mean(np.square(others - best), axis=0))
            if others
            else np.inf * np.ones_like(best)
        )
    return errors


def _coverage(evidence: Evidence) -> Coverage:
    samples = thinned_values(evidence.source.stretches, 10**6)
    return Coverage.of(dithered(samples, evidence.blur.quantum), evidence.c.periods)


def _error_of_crossing(kinetics: LocalKinetics) -> float:
    """The relative error of the times between the outer tenths of a CV's distribution."""
    across = np.isin(np.take(QUANTILES, DIRECTED), (0.1, 0.9)).all(axis=1)
    return float(kinetics.passage_errors[across].mean())


def on_resolution(c: Correlations, fit_mass: bool) -> tuple[list[str], list[str], list[str]]:
    """What coarse frames leave undetermined, with the doubts and the notes that say so."""
    if not (coarse := unresolved(c)).any():
        return [], [], []
    if not fit_mass:
        return ["friction"], [], [f"Friction faster than one frame ({c.dt:g} ps) is lumped into γ."]
    doubt = (
        f"Frames {c.dt:g} ps apart do not resolve the velocity of {names_where(c, coarse)}, so the "
        "data cannot determine the mass, nor γ and the kernel at shorter times. The model holds "
        "from one frame on, and so does its friction_coefficient (mass × total friction). For the "
        "rest, record more often or give mass=."
    )
    return ["friction", "mass", "total_friction"], [doubt], []


def _on_simulation(refinement: Refinement) -> tuple[list[str], list[str]]:
    doubts, notes = [], []
    remedy = (
        "These CVs probably hide a slow motion. Add a CV that shows it, or choose one that does."
    )
    if len(refinement.kinetics) > MAX_DIMENSIONS:
        remedy = (
            f"With over {MAX_DIMENSIONS} CVs the mass and the friction cannot vary with position. "
            "Where this matters, fit fewer CVs."
        )
    if off := [text for own in refinement.kinetics for text in what_is_off(own)]:
        doubts.append(f"Simulated, the model misses the data: {'; '.join(off)}. {remedy}")
    elif off := [text for own in refinement.kinetics for text in what_is_off(own, brief_too=True)]:
        notes.append(
            f"Simulated, the model gives the slow passages, but not every quick swing: {off[0]}."
        )
    elif refinement.agrees:
        notes.append("Simulated, the model agrees with the data, within its errors or a tenth.")
    else:
        notes.append(
            f"Simulated, the model differs from the data, but by less than {MATTERS:.0%} "
            "beyond the errors."
        )
    if refinement.tried and refinement.model is None:
        notes.append(
            "A refined model did no better on frames that it had not seen, so the "
            "constant one is kept."
        )
    if refinement.has_added_modes:
        notes.append(
            "The slow part of the friction is effective, not physical: it stands for barriers that "
            "these CVs hide. A further CV may serve better."
        )
    return doubts, notes


def _on_constant_fit(
    constant: ConstantFit, evidence: Evidence, errors: dict[str, Array]
) -> tuple[list[str], list[str]]:
    model, c, floor = constant.model, evidence.c, constant.objective.floor
    doubts, notes = [], []
    if floor > POOR_FIT:
        doubts.append(
            f"The model misses the mean squared displacements by {floor:.0%} beyond their noise. "
            "Try another potential or more modes, and check it with validate()."
        )
    if not (unresolved(c).any() or evidence.doubts):
        doubts += on_disagreement_with_extract(model, errors, evidence, constant.scales.window)
    if _at_bound(constant, c.dt).any():
        remedy = (
            "Try a larger max_lag." if constant.mixing.is_enough else "Only a longer run can tell."
        )
        notes.append(
            "The slowest mode is as slow as the window allows, so there may be more memory beyond "
            f"it, and more friction than its error admits. {remedy}"
        )
    return doubts, notes


def _at_bound(constant: ConstantFit, dt: float) -> Array:
    """Whether each mode is as slow as the window allows."""
    rates = np.hypot(1 / constant.model.memory_times, constant.model.frequencies / 2)
    return rates < AT_BOUND * constant.scales.ranges.slowest / dt


def on_blur(evidence: Evidence, coarse: Array) -> list[str]:
    """A note on the rounding, noise and exposure that were allowed for."""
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
    several = held & has_several_wells(evidence)
    if not several.any():
        return []
    return [
        f"{names_where(evidence.c, several)} has several wells, and a harmonic model has one. It "
        "gives the correlations, but neither the distribution nor the passages between wells, and "
        'its friction also stands for the barriers. Use potential="pmf".'
    ]
