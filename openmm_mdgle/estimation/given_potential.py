"""A potential that the user supplies: it takes the place of the data's own, with its errors."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from ..core.conditions import Sampled
from ..core.findings import DOUBT, Finding, caution, note
from ..core.periodic import period_array
from ..core.spelling import spelled
from ..models.gle_model import GLEModel
from ..potentials.base import Potential
from ..potentials.harmonic import HarmonicPotential
from .fit_report import Outcome

POTENTIALS = ("harmonic", "free", "pmf")
OTHER_POTENTIAL = 0.7
"""In kT, rms. Two estimates of one landscape from a usable run differ by less."""


def to_given(potential: str | Potential, data: Sampled) -> Potential | None:
    """Check the argument of `fit`. None means that the potential is to come from the data."""
    if not isinstance(potential, Potential):
        if potential not in POTENTIALS:
            raise ValueError(
                f"potential must be one of {POTENTIALS} or a potential, not {potential!r}."
            )
        return HarmonicPotential(np.zeros(data.n_cvs), 0.0) if potential == "free" else None
    if potential.n_cvs != data.n_cvs:
        raise ValueError(f"The potential has {potential.n_cvs} CVs, but the data {data.n_cvs}.")
    lengths = period_array(potential.periods or data.periods)
    if not np.allclose(lengths, period_array(data.periods), rtol=1e-4, atol=0):
        raise ValueError(
            f"The potential has the periods {list(potential.periods)}, but the data "
            f"{list(data.periods)}. Declare the same {spelled('periods=')} for both."
        )
    return potential


def on_given(outcome: Outcome, given: Potential) -> Outcome:
    """Each plausible model gets one of the potential's plausible ones, if it has any."""

    def moved(model: GLEModel, potential: Potential) -> GLEModel:
        return dataclasses.replace(model, potential=potential)

    others = getattr(given, "plausible", ())
    notes = [*outcome.notes, *_on_difference(outcome, given)]
    # The landscape's doubts are the model's now, unless it is of the same data.
    known = outcome.dataset.doubts
    notes += [x for x in given.findings if x.severity == DOUBT and x not in known]
    if not others and given.quadratic is None:
        text = (
            "The given landscape has no errors, so it is taken as exact, and those of a rate are "
            "the friction's alone. One from free_energy() brings its own."
        )
        notes.append(note("exact-landscape", text))
    return dataclasses.replace(
        outcome,
        model=moved(outcome.model, given),
        plausible=list(map(moved, outcome.plausible, itertools.cycle(others or [given]))),
        constant=outcome.constant and moved(outcome.constant, given),
        notes=notes,
        inherited=given.findings,
        own_potential=False,
    )


def _on_difference(outcome: Outcome, given: Potential) -> list[Finding]:
    """A finding if the potential is plainly not the one that the data sampled."""
    own, c, kt = outcome.model.potential, outcome.dataset.c, outcome.dataset.kt
    points = own.sample(2000, kt, np.random.default_rng(0))
    energies = own.evaluate(points)[0]
    points += given.nearest_image(c.mean, c.periods) - c.mean
    difference = np.std(given.evaluate(points)[0] - energies) / kt
    text = (
        "The given potential differs from the data's own by {difference:.1f} kT where the data "
        "lies. That is expected of a biased or short run; otherwise check its units."
    )
    differs = difference > OTHER_POTENTIAL
    return [caution("other-potential", text, difference=difference)] if differs else []
