"""What a fit says of itself: its errors, what the data leaves open, and its findings."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..assessment.comparison import Comparison
from ..assessment.verdict import assess
from ..biases.base import Restraint
from ..core.findings import Finding, caution, is_enough, note, warn
from ..core.linalg import diagonal
from ..core.results import picked_names
from ..core.units import Array
from ..data.dataset import Dataset
from ..data.stretches import total_frames
from ..diagnostics.overlap import find_overlap, window_mean
from ..diagnostics.resolution import unresolved
from ..diagnostics.ringing import on_ringing
from ..diagnostics.run_length import mixing_of
from ..diagnostics.thermostat import on_thermostat
from ..diagnostics.watching import naming_the_needed
from ..diagnostics.wells import has_several_wells
from ..models.fit_results import UNMOVED, FitErrors, FitReport
from ..models.gle_model import GLEModel
from ..models.sampling import Coverage, FirstVisits, Sampling
from ..models.variation import mode_blocks
from ..potentials.base import held_cvs
from .kernel.cross_check import on_disagreement_with_extract
from .kernel.fitted import KernelFit
from .landscape.spline_fit import SplineLandscape
from .modes.parameters import AT_BOUND
from .steps.step_fit import StepFit
from .uncertainty import scatter

POOR_FIT = 0.05
"""A misfit beyond the noise that is half of what `validate` tolerates in the MSD."""
HISTOGRAM_BINS = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome:
    """What the stages have made, with the models in the CVs themselves."""

    dataset: Dataset
    first: KernelFit | StepFit
    last: KernelFit | StepFit
    """The kernel stage's fit, and the one that `model` comes from."""
    model: GLEModel
    plausible: Sequence[GLEModel]
    constant: GLEModel | None = None
    """The one that a refined model has replaced."""
    is_searched: bool = False
    comparison: Comparison | None = None
    """None where the model was not simulated."""
    notes: Sequence[Finding]
    inherited: Sequence[Finding] = ()
    own_potential: bool = True
    visits: FirstVisits | None = None


def with_report(outcome: Outcome) -> GLEModel:
    """The model with its errors and its report. Each finding that is no mere note is warned of."""
    dataset, fit, model, c = outcome.dataset, outcome.last, outcome.model, outcome.dataset.c
    plausible = () if c.origin == "table" else tuple(outcome.plausible)
    undetermined, findings = _on_resolution(dataset, fit.figures.fits_mass)
    errors, at_bound = scatter(model, plausible), _at_bound(outcome)
    if plausible:
        # A time that is held at a bound does not move with the noise, but is not known for that.
        held = at_bound | (errors["memory_times"] < UNMOVED * model.memory_times)
        errors["memory_times"] = np.where(held, np.inf, errors["memory_times"])
        errors |= {name: np.full_like(errors[name], np.inf) for name in undetermined}
    checks, _, kinetics = outcome.comparison or ([], [], ())
    misfits = [x for own in kinetics if np.isfinite(x := own.msd_misfit())]
    on_table = outcome.own_potential and model.potential.spline is not None
    report = FitReport(
        dt=c.dt,
        max_lag=fit.figures.max_lag,
        n_modes=len(mode_blocks(model.drift, c.n_cvs) or ()) or fit.figures.n_modes,
        misfit=float(np.sqrt(np.mean(np.square(misfits or fit.figures.misfit)))),
        undetermined=undetermined,
        long_enough=False,
        notes=(*on_ringing(dataset), *outcome.notes),
        noise=tuple(np.sqrt(dataset.blur.noise[0]).tolist()),
        exposure=dataset.blur.exposure * c.dt,
        curves=outcome.first.curves,
        kinetics=kinetics,
        constant=outcome.constant,
        plausible=plausible,
        fingerprint=dataset.fingerprint,
        coverage=Coverage.of(np.concatenate(dataset.samples), c.periods) if on_table else None,
        sampling=_sampling(outcome) if dataset.biased else None,
        visits=outcome.visits,
        inherited=(*c.inherited, *outcome.inherited),
    )
    model = dataclasses.replace(model, errors=FitErrors(**errors), fit_report=report)
    mixing = mixing_of(dataset, ~held_cvs(fit.potential))
    findings += [
        *fit.notes,
        *assess(dataset, mixing, model, checks).answers,
    ]
    if not checks:
        findings += _on_misfit(fit.figures.floor)
    findings += [*report.notes, *_on_wells(dataset, model), *_on_blur(dataset)]
    if "total_friction" not in undetermined:
        findings += on_thermostat(c, model.total_friction, model.gram_velocity)
    is_plain = not (model.varies or outcome.is_searched or unresolved(c).any() or dataset.doubts)
    if is_plain and isinstance(fit, KernelFit):
        findings += on_disagreement_with_extract(model, fit)
    findings += [*(fit.landscape.notes if fit.landscape else ()), *_on_windows(dataset, model)]
    findings += _on_slowest_mode(mixing.is_enough) if at_bound.any() else []
    notes = (*dataset.doubts, *warn(*naming_the_needed(findings)))
    report = dataclasses.replace(report, notes=notes, long_enough=is_enough(notes))
    return dataclasses.replace(model, fit_report=report)


def _at_bound(outcome: Outcome) -> Array:
    """Whether each mode is as slow as the lags allow. Those of a search have no bound."""
    model, slowest = outcome.model, 0.0 if outcome.is_searched else outcome.last.figures.slowest
    return np.hypot(1 / model.memory_times, model.frequencies / 2) < AT_BOUND * slowest


def _on_slowest_mode(has_mixed: bool) -> list[Finding]:
    text = (
        "The slowest mode is as slow as the fitted lags allow, so there may be more memory beyond "
        "them, and more friction than its error admits. "
    )
    remedy = "Try a larger {@max_lag}." if has_mixed else "Only a longer run can tell."
    return [note("slowest-mode", text + remedy)]


def _on_resolution(dataset: Dataset, fit_mass: bool) -> tuple[tuple[str, ...], list[Finding]]:
    """What coarse frames leave undetermined, and the finding that says so."""
    if not (coarse := unresolved(c := dataset.c)).any():
        return (), []
    if not fit_mass:
        text = "Friction faster than one frame ({dt:g} ps) is lumped into γ."
        return ("friction",), [note("fast-friction-lumped", text, dt=c.dt)]
    text = (
        "Frames {dt:g} ps apart do not resolve the velocity of {cvs:names}, so the data cannot "
        "determine the mass, nor γ and the kernel at shorter times. The model holds from one frame "
        "on, and so does its friction_coefficient (mass × total friction). For the rest, record "
        "more often or give {@mass=}."
    )
    found = caution("unknown-mass", text, dt=c.dt, cvs=picked_names(c, coarse))
    return ("friction", "mass", "total_friction"), [found]


def _on_misfit(floor: float) -> list[Finding]:
    """All that can be said of a model that was not simulated."""
    text = (
        "The model misses the mean squared displacements by {misfit:.0%} beyond their noise. Try "
        "another potential or more modes, and check it with validate()."
    )
    return [caution("model-misses", text, misfit=floor)] if floor > POOR_FIT else []


def _on_blur(dataset: Dataset) -> list[Finding]:
    """The rounding, noise and exposure that were allowed for."""
    c, blur = dataset.c, dataset.blur
    causes = blur.describe(c, blur.harms_kernel(c))
    if blur.exposure:
        causes.append(f"Each frame is an average over {blur.exposure * c.dt:g} ps")
    text = "{causes}. The fit allows for that, and the model is of the CVs without it."
    if blur.noise[0, unresolved(c)].any():
        text += " Motion much faster than a frame looks like noise; to keep it, give {@noise=0}."
    return [note("blur-allowed", text, causes="; ".join(causes))] if causes else []


def _on_wells(dataset: Dataset, model: GLEModel) -> list[Finding]:
    """Of a harmonic model: the CVs that have no well in it, and those that have several."""
    if model.potential.quadratic is None:
        return []
    found, held = [], held_cvs(model.potential)
    if not held.all():
        text = "The model lets {cvs:names} diffuse freely."
        found.append(note("free-cv", text, cvs=picked_names(model, ~held)))
    if not dataset.doubts and (several := held & has_several_wells(dataset)).any():
        text = (
            "{cvs:names} has several wells, and a harmonic model has one. It gives the "
            "correlations, but neither the distribution nor the passages between wells, and its "
            'friction also stands for the barriers. Use {@potential="pmf"}.'
        )
        found.append(caution("several-wells", text, cvs=picked_names(model, several)))
    return found


def _on_windows(dataset: Dataset, model: GLEModel) -> list[Finding]:
    found, windows = list(dataset.notes), dataset.windows
    if dropped := sum(window.dropped for window in windows):
        text = "{time:duration} are left out, in which the runs or their bias settled."
        found.append(note("frames-dropped", text, time=dropped))
    springs = [t for w in windows for t in w.terms if isinstance(t, Restraint) and t.spring]
    if not springs:
        return found
    wells = diagonal(model.potential.curvatures(model.kt / 6)[:-1]).mean(axis=0)
    factor = max(t.spring / max(wells[model.index(t.cvs[0])], 1e-300) for t in springs)
    text = (
        "The springs are stiffer than the landscape's own wells ("
        + ("{factor:.2g}-fold" if factor < 99 else "by far")
        + "). A stiff spring can change the friction on a small solute, by 60% for methane in "
        "water. The errors do not hold that: to see it, repeat a few windows with a softer one."
    )
    return found + ([note("stiff-springs", text, factor=factor)] if factor > 1 else [])


def _sampling(outcome: Outcome) -> Sampling:
    """What a model keeps of its windows."""
    dataset, landscape = outcome.dataset, outcome.last.landscape
    assert isinstance(landscape, SplineLandscape)
    windows, samples, c, i = dataset.windows, dataset.samples, dataset.c, dataset.biased[0]
    edges = np.histogram_bin_edges(np.concatenate(samples)[:, i], HISTOGRAM_BINS)
    return Sampling(
        labels=tuple(window.label for window in windows),
        durations=np.array([total_frames(window.stretches) * c.dt for window in windows]),
        means=np.array([window_mean(x, c.periods) for x in samples]),
        overlap=find_overlap(windows, samples).shares,
        cv=i,
        edges=edges,
        histograms=np.array([np.histogram(x[:, i], edges, density=True)[0] for x in samples]),
        # The errors of a given landscape do not come from these windows.
        loadings=landscape.loadings if outcome.own_potential else 0 * landscape.loadings,
    )
