"""The fit of one mass and one kernel."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core import jackknife
from ...core.findings import warn
from ...core.linalg import symmetric_part, thin_root
from ...core.results import names_where
from ...core.units import BOLTZMANN, Array
from ...correlation.correlations import Correlations
from ...diagnostics import usability
from ...diagnostics.confinement import confined_directions, free_mask, inverse_gram
from ...diagnostics.intake import Evidence
from ...diagnostics.reversibility import circulating
from ...diagnostics.run_length import Mixing, find_mixing
from ...models.fit_results import FittedCurves
from ...models.gle_model import GLEModel
from ...potentials.base import Potential
from ...potentials.forms import Quadratic
from ...potentials.harmonic import HarmonicPotential
from ..landscape.free_energy import estimate_landscape
from ..landscape.mixture_fit import MixtureLandscape
from ..landscape.tabulation import Landscape
from ..modes.objective import Objective
from ..modes.parameters import Embedding
from ..modes.scales import Scales, harmonic_setup, harmonic_windows, landscape_setup
from ..modes.widening import search_windows
from ..uncertainty import plausible_models

PLAUSIBLY_CONFINED = 2.6
"""A weak spring on a free CV does less harm than none on a bound one, so the bar is low here."""


SURELY_CONFINED = 6.0
"""To contradict the user takes more: no random walk reaches this."""


class Choices(NamedTuple):
    """The checked arguments of `fit`."""

    temperature: float
    on_landscape: bool
    quadratic: Quadratic | None
    """The user's spring, which says which CVs are free."""
    max_lag: float | None
    n_modes: int | None
    mass: Array | None


class ConstantFit(NamedTuple):
    """A model on the data's own potential, and all that is known of its quality."""

    model: GLEModel
    plausible: list[GLEModel]
    errors: dict[str, Array]
    mixing: Mixing
    scales: Scales
    objective: Objective
    embedding: Embedding
    landscape: Landscape | MixtureLandscape | None

    @property
    def curves(self) -> FittedCurves:
        """The MSD as measured and as fitted."""
        target, unwhiten = self.objective.target, self.scales.unwhiten
        fitted = target.msd_of(
            self.objective.curves_of(self.embedding).curves[..., None], target.convolution(0)
        )
        stack = unwhiten @ target.msd @ unwhiten.T
        return FittedCurves(
            lags=target.times,
            measured=stack[0],
            errors=jackknife.standard_error(stack, target.block_weights),
            fitted=symmetric_part(unwhiten @ fitted[..., 0] @ unwhiten.T),
        )

    def on_other_landscapes(self) -> list[ConstantFit]:
        """The same kernel on the mixtures of other sizes that the frames do not rule out."""
        found = []
        for other in (
            self.landscape.others() if isinstance(self.landscape, MixtureLandscape) else ()
        ):
            model, *plausible = (
                dataclasses.replace(m, potential=u)
                for m, u in zip(
                    [self.model, *self.plausible], [other.potential, *other.plausible()]
                )
            )
            found.append(self._replace(model=model, plausible=plausible, landscape=other))
        return found


def fit_constant(evidence: Evidence, choices: Choices) -> ConstantFit:
    """Search for the modes that give the data's mean squared displacements."""
    source, c, blur = evidence.source, evidence.c, evidence.blur
    kt, d = BOLTZMANN * choices.temperature, c.n_cvs
    gram = c.matrix_stack[:, 0, d:, d:] if c.has_velocities else None
    if choices.mass is not None:
        gram = np.broadcast_to(kt * np.linalg.inv(choices.mass), (len(c.mean_stack), d, d))
    others: Sequence[Potential]
    landscape = None
    if choices.on_landscape:
        landscape = estimate_landscape(source, kt, blur)
        own: Potential = landscape.potential
        others, mixing = (
            landscape.plausible(),
            find_mixing(c, np.zeros(d, bool), source.subsample, blur.quantum),
        )
        # The refinement, which simulates the model, adds slow modes where passages need them.
        setups = iter([landscape_setup(evidence, gram, choices.max_lag, own, kt, mixing)])
    else:
        own, root, directions = _linear_force(c, choices.quadratic, kt)
        others = _plausible_springs(c, root, kt)
        mixing = find_mixing(c, free_mask(directions), source.subsample, blur.quantum)
        windows = [choices.max_lag] if choices.max_lag else harmonic_windows(c, directions)
        circulation = circulating(c, source)
        # In data that is not one ensemble, what is slow is no memory.
        setups = (
            harmonic_setup(c, gram, window, root, circulation)
            for window in itertools.islice(windows, 1 if evidence.doubts else None)
        )
    scales, objective, best = search_windows(setups, choices.n_modes)
    to_model = functools.partial(scales.to_model, potential=own, temperature=choices.temperature)
    sample, errors = plausible_models(objective, best, scales.ranges, to_model)
    return ConstantFit(
        model=to_model(best),
        plausible=[dataclasses.replace(m, potential=p) for m, p in zip(sample, others)],
        errors=errors,
        mixing=mixing,
        scales=scales,
        objective=objective,
        embedding=best,
        landscape=landscape,
    )


def _plausible_springs(c: Correlations, roots: Array, kt: float) -> list[HarmonicPotential]:
    means, roots = (
        stack[0] + jackknife.balanced(jackknife.deviations(stack, c.block_weights))
        for stack in (c.mean_stack, roots)
    )
    return [HarmonicPotential(mean, kt * root.T @ root) for mean, root in zip(means, roots)]


def _linear_force(
    c: Correlations, given: Quadratic | None, kt: float
) -> tuple[Potential, Array, Array]:
    """The data's own potential, the stack of roots of spring / kT, and its confined directions."""
    d = c.n_cvs
    if given is None:
        usability.check_no_winding(c)
        directions = confined_directions(c, threshold=PLAUSIBLY_CONFINED)
    else:
        spring = given.spring
        directions, held = thin_root(spring).T, np.diag(spring) > 0
        directions = np.eye(d)[held] if len(directions) == held.sum() else directions
        usability.check_no_winding(c, ~held)
        if (
            confined := ~held & ~free_mask(confined_directions(c, threshold=SURELY_CONFINED))
        ).any():
            warn(
                f"The potential leaves {names_where(c, confined)} free, but in the data "
                'it is confined, so the friction will come out too large. Use potential="harmonic".'
            )
    gram = directions @ c.matrix_stack[:, 0, :d, :d] @ directions.T
    root = np.linalg.inv(np.linalg.cholesky(gram)) @ directions
    return HarmonicPotential(c.mean, kt * inverse_gram(c.aa[0], directions)), root, directions
