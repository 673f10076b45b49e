"""`fit`: a model that can be simulated, from an equilibrium run."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import limits
from ..correlation.correlations import Correlations
from ..data.source import Source
from ..data.stretches import Data
from ..diagnostics import usability
from ..diagnostics.confinement import confined_directions, free_mask, inverse_gram
from ..diagnostics.reversibility import circulating
from ..diagnostics.run_length import find_mixing
from ..feedback import warn
from ..linalg import thin_root
from ..models.gle_model import GLEModel, to_mass
from ..periodic import period_array
from ..pooling import run_temperature
from ..potentials.base import Potential
from ..potentials.forms import Quadratic
from ..potentials.harmonic import HarmonicPotential
from ..potentials.tabulated import check_dimensions
from ..results import names_where
from ..series import Sampled
from ..units import BOLTZMANN, PS, Array, Quantity, to_count, to_positive
from .fit import mode_search
from .fit.evidence import gather
from .fit.reporting import Outcome, with_report
from .fit.setup import FEWEST_LAGS, harmonic_setup, landscape_setup
from .fit.uncertainty import fit_errors
from .landscape.free_energy import estimate_landscape

POTENTIALS = ("harmonic", "free", "pmf")
PLAUSIBLY_CONFINED = 2.6
"""A weak spring on a free CV does less harm than none on a bound one, so the bar is low here."""
SURELY_CONFINED = 6.0
"""To contradict the user takes more: no random walk reaches this."""
OTHER_POTENTIAL = 0.7
"""In kT, rms. Two estimates of one landscape from a usable run differ by less."""


def fit(
    data: Data,
    *,
    temperature: Quantity = None,
    potential: str | Potential = "harmonic",
    max_lag: Quantity = None,
    n_modes: int | None = None,
    mass: Quantity = None,
    exposure: Quantity = None,
    noise: Quantity = None,
) -> GLEModel:
    """Fit a Markovian embedding to the matrix of mean squared displacements.

    The model is stable and obeys the fluctuation-dissipation theorem by construction. Frames may
    be coarse and need no velocities; `fit_report` then says what they leave undetermined.

    Args:
        data: A path, a Series, a list of either, or Correlations (not for a landscape).
        temperature: Of the run. It may be left out where the data records it.
        potential: "harmonic" for the Mori equation's linear force, "free" for none, "pmf" for
            the free-energy landscape of the data, or a potential of your own. The kernel is
            always fitted against the forces that the data itself shows, so the run may be an
            umbrella window; your potential then takes their place in the model.
        max_lag: The longest lag to fit, in ps. By default, until the correlations have decayed.
        n_modes: The number of decaying or oscillating modes. By default, as many as stand out
            from the noise.
        mass: The mass matrix, where it is known. By default kT ⟨Ȧ Ȧᵀ⟩⁻¹, or fitted where there
            are no velocities.
        exposure: The time over which each frame was averaged, as by a camera, in ps.
        noise: The standard deviation of white measurement noise, in each CV's unit; 0 for none.
            By default it is found from the data, as rounding is. The model leaves both out.
    """
    source = Source(data)
    described = source.described
    temperature = run_temperature(described, temperature)
    given = _given_potential(potential, described)
    on_landscape = potential == "pmf" if given is None else given.quadratic is None
    if on_landscape:
        check_dimensions(described.n_cvs)
        source.frames("A landscape needs the frames. Give fit() the file or the Series.")
    max_lag = None if max_lag is None else to_positive(max_lag, "max_lag", PS)
    n_modes = None if n_modes is None else to_count(n_modes, "n_modes", 0)
    kt, d = BOLTZMANN * temperature, described.n_cvs
    limits.check_modes(n_modes or 0, d)
    mass = None if mass is None else to_mass(mass, d)

    evidence = gather(source, exposure, noise, all_confined=on_landscape)
    source, c = evidence.source, evidence.c
    _check_lags(c, max_lag)
    gram = c.matrix_stack[:, 0, d:, d:] if c.has_velocities else None
    if mass is not None:
        gram = np.broadcast_to(kt * np.linalg.inv(mass), (len(c.mean_stack), d, d))

    # The matrices are small, so threads cost more than they give.
    with threadpool_limits(1):
        if on_landscape:
            own: Potential = estimate_landscape(source, kt, evidence.blur)
            mixing = find_mixing(c, np.zeros(d, bool), source.survey, evidence.blur.quantum)
            setup = landscape_setup(evidence, gram, max_lag, own, kt, mixing)
        else:
            own, root, directions = _linear_force(c, None if given is None else given.quadratic, kt)
            mixing = find_mixing(c, free_mask(directions), source.survey, evidence.blur.quantum)
            setup = harmonic_setup(c, gram, max_lag, root, directions, circulating(c, source))
        if given is not None and potential != "free":
            _compare(given, own, c, kt)
        scales, start = setup.scales, setup.memoryless_start()
        objective, (best, _, _) = mode_search.search(setup.target, start, scales.ranges, n_modes)
        chosen = own if given is None or potential == "free" else given
        to_model = functools.partial(scales.to_model, potential=chosen, temperature=temperature)
        errors = fit_errors(objective, best, scales.ranges, to_model)
        outcome = Outcome(scales, objective, best, own)
        return with_report(to_model(best), errors, evidence, mixing, outcome)


def _given_potential(potential: Any, data: Sampled) -> Potential | None:
    """The potential that the user supplies; None where it is to come from the data."""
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
            f"{list(data.periods)}. Declare the same periods= for both."
        )
    return potential


def _check_lags(c: Correlations, max_lag: float | None) -> None:
    if max_lag is not None and not FEWEST_LAGS * c.dt <= max_lag * (1 + 1e-9) <= c.lags[-1] * 1.2:
        raise ValueError(
            f"max_lag must be from {FEWEST_LAGS} frames ({FEWEST_LAGS * c.dt:g} ps) to the longest "
            f"lag in the data ({c.lags[-1]:g} ps), not {max_lag:g} ps."
        )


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


def _compare(given: Potential, own: Potential, c: Correlations, kt: float) -> None:
    """Warn if a user's potential is plainly not the one that the data sampled."""
    points = own.sample(2000, kt, np.random.default_rng(0))
    energies = own.evaluate(points)[0]
    points += given.nearest_image(c.mean, c.periods) - c.mean
    difference = np.std(given.evaluate(points)[0] - energies) / kt
    if difference > OTHER_POTENTIAL:
        warn(
            f"The given potential differs from the data's own by {difference:.1f} kT where the "
            "data lies. That is expected of a biased or short run; otherwise check its units."
        )
