"""`fit` of biased runs: what they are checked for, and what the model says of itself."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...biases.base import Restraint
from ...core.findings import warn
from ...core.linalg import diagonal
from ...core.progress import progress_bar
from ...core.text import duration
from ...core.units import BOLTZMANN, Array, Quantity
from ...data.stretches import Stretch, total_frames
from ...data.windows import Window, to_windows
from ...diagnostics.intake import gather_pooled
from ...diagnostics.resolution import unresolved
from ...diagnostics.ringing import on_ringing
from ...diagnostics.run_length import Verdict
from ...diagnostics.thermostat import warn_of_thermostat
from ...diagnostics.windows import checked, samples_of, sampling_of
from ...models.fit_results import FitErrors, FitReport
from ...models.gle_model import GLEModel
from ...models.sampling import Coverage
from ...potentials.base import Potential
from ..fit_report import on_blur, on_resolution, scatter
from ..kernel.constant import Choices
from ..modes.scales import check_max_lag
from ..refinement.cost import MATTERS
from .window_fit import WindowFit, WindowFitter

KNOWN_LANDSCAPE, KNOWN_FRICTION = 0.7, 0.4
"""In kT, and as a share: errors with which a rate is known to about a factor of two."""

BULK = 0.85
"""Those errors are the largest over this share of the frames: the data's rim is always rough."""


def fit_windows(
    stretches: Sequence[Stretch],
    choices: Choices,
    given: Potential | None,
    *,
    blurring: tuple[Quantity, Quantity],
    refine: bool | None,
    seed: int,
    progress: bool | None,
) -> GLEModel:
    """`blurring` is `fit`'s exposure and noise. A `given` potential takes the landscape's place."""
    windows, kt = to_windows(stretches), BOLTZMANN * choices.temperature
    evidence = gather_pooled([s for window in windows for s in window.stretches], *blurring)
    check_max_lag(evidence.c, choices.max_lag)
    samples = samples_of(windows)
    overlap, doubts = checked(windows, samples, kt)
    with progress_bar(None, "Fitting the windows", " stages", progress) as bar:
        found = WindowFitter(evidence, windows, samples, choices).result(refine, seed, bar)
    model, plausible, c = found.model, found.plausible, evidence.c
    undetermined, more, notes = on_resolution(c, choices.mass is None and not c.has_velocities)
    errors = scatter(model, plausible)
    errors |= {name: np.full_like(errors[name], np.inf) for name in undetermined}
    points = np.concatenate([x[:: len(x) * len(samples) // 2000 + 1] for x in samples])
    more += (ringing := on_ringing(found.ringing))
    verdict = _on_length(
        found, points, doubts + evidence.doubts + ringing, total_frames(stretches) * c.dt
    )
    (notes if verdict.long_enough or doubts or ringing else more).append(verdict.text)
    more += _on_misfit(found)
    notes += _on_windows(windows, found) + on_blur(evidence, unresolved(c))
    for doubt in more:
        warn(doubt)
    if "total_friction" not in undetermined:
        warn_of_thermostat(c, model.total_friction, model.gram_velocity)
    if given is not None:
        model, *plausible = (dataclasses.replace(m, potential=given) for m in (model, *plausible))
    report = FitReport(
        dt=c.dt,
        max_lag=found.scales.window,
        n_modes=found.n_modes,
        misfit=found.floor if found.simulated is None else found.simulated.misfit,
        undetermined=tuple(undetermined),
        long_enough=verdict.long_enough,
        notes=(*doubts, *evidence.doubts, *more, *notes),
        noise=tuple(np.sqrt(evidence.blur.noise[0]).tolist()),
        exposure=evidence.blur.exposure * c.dt,
        plausible=tuple(plausible),
        fingerprint=evidence.fingerprint,
        coverage=None if given else Coverage.of(np.concatenate(samples), c.periods),
        sampling=sampling_of(windows, samples, overlap, found.unbiased.loadings),
    )
    return dataclasses.replace(model, errors=FitErrors(**errors), fit_report=report)


def _on_length(found: WindowFit, points: Array, doubts: Sequence[str], length: float) -> Verdict:
    if doubts:
        return Verdict(False, "The errors may be too small, while the doubts above stand.")

    def measures(model: GLEModel) -> Array:
        frictions = np.log(diagonal(model.friction_coefficient_at(points)))
        return np.column_stack([model.potential.evaluate(points)[0] / model.kt, frictions])

    changes = np.array([measures(member) for member in found.plausible]) - measures(found.model)
    errors = np.quantile(np.sqrt(np.mean(changes**2, axis=0)), BULK, axis=0)
    energy, friction = errors[0], errors[1:].max()
    given = (
        f"their {duration(length)} give the landscape to {energy:.2f} kT and the local friction "
        f"to {friction:.0%}"
    )
    if (excess := max(energy / KNOWN_LANDSCAPE, friction / KNOWN_FRICTION)) <= 1:
        return Verdict(True, f"The runs are long enough: {given}.")
    return Verdict(
        False,
        f"The runs are too short: {given}. For {KNOWN_LANDSCAPE:g} kT and {KNOWN_FRICTION:.0%}, "
        f"run for about {duration(length * excess**2)} in all. rate() says where that helps most.",
    )


def _on_misfit(found: WindowFit) -> list[str]:
    if found.simulated is None or found.simulated.excess < MATTERS:
        return []
    return [
        "Simulated under the same biases, the model misses the local mean squared displacements by "
        f"{found.simulated.excess:.0%} beyond their errors. These CVs probably hide a slow motion. "
        "Add a CV that shows it; the bias need not act on that."
    ]


def _on_windows(windows: Sequence[Window], found: WindowFit) -> list[str]:
    notes, dt = [], windows[0].cvs.dt
    if found.simulated is not None:
        notes.append("The model was simulated under the same biases, and refined on its walkers.")
    if dropped := sum(window.dropped for window in windows):
        notes.append(
            f"{duration(dropped * dt)} are left out, in which the runs or their bias settled."
        )
    if found.unbiased.widening > 1.2:
        notes.append(
            "Neighbouring windows disagree, as they do when a slow motion hides in them. The "
            f"landscape's errors are widened {found.unbiased.widening:.1f}-fold for that."
        )
    model = found.model
    wells = diagonal(model.potential.curvatures(model.kt / 6)[:-1]).mean(axis=0)
    springs = [t for w in windows for t in w.terms if isinstance(t, Restraint) and t.spring]
    ratios = [t.spring / max(wells[model.index(t.cvs[0])], 1e-300) for t in springs]
    if ratios and max(ratios) > 1:
        times = f"{max(ratios):.2g}-fold" if max(ratios) < 99 else "by far"
        notes.append(
            f"The springs are stiffer than the landscape's own wells ({times}). A stiff spring can "
            "change the friction on a small solute, by 60% for methane in water. The errors do not "
            "hold that: to see it, repeat a few windows with a softer one."
        )
    return notes
