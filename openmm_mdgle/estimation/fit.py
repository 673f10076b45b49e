"""`fit`: a model that can be simulated, from an equilibrium run."""

from __future__ import annotations

import secrets
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import limits
from ..biases.base import UNDER_BIAS
from ..core.conditions import Sampled, run_temperature
from ..core.findings import warn
from ..core.periodic import period_array
from ..core.units import BOLTZMANN, PS, Quantity, to_count, to_positive
from ..correlation.correlations import Correlations
from ..data.source import Source
from ..data.stretches import Data
from ..data.windows import is_biased
from ..diagnostics.intake import gather
from ..models.gle_model import GLEModel, to_mass
from ..potentials.base import Potential
from ..potentials.harmonic import HarmonicPotential
from ..potentials.mixture import check_landscape_size
from ..potentials.tabulated import check_dimensions
from .biased.window_report import fit_windows
from .fit_report import with_report
from .kernel.constant import Choices, fit_constant
from .modes.scales import check_max_lag
from .refinement import refining

POTENTIALS = ("harmonic", "free", "pmf")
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
    refine: bool | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> GLEModel:
    """Fit a Markovian embedding to the matrix of mean squared displacements.

    The model is stable and obeys the fluctuation-dissipation theorem by construction. Frames may
    be coarse and need no velocities; `fit_report` then says what they leave undetermined.

    Args:
        data: A path, a `Series`, a list of either, or `Correlations` (not for a landscape). Biased
            runs are unbiased, with "pmf".
        temperature: Of the run, in K. It may be left out where the data records it.
        potential: "harmonic" for the Mori equation's linear force, "free" for none, "pmf" for the
            free-energy landscape of up to eight CVs, or a `Potential` of your own. The kernel is
            always fitted against the forces that the data itself shows, and your potential then
            takes their place in the model.
        max_lag: The longest lag to fit, in ps. By default, until the correlations have decayed.
        n_modes: The number of decaying or oscillating modes. By default, as many as stand out from
            the noise.
        mass: The mass matrix (d, d) in kJ/mol ps² per unit², where it is known. By default kT ⟨Ȧ
            Ȧᵀ⟩⁻¹, or fitted where there are no velocities.
        exposure: The time over which each frame was averaged, as by a camera, in ps.
        noise: The standard deviation of white measurement noise, in each CV's unit; 0 for none. By
            default it is found from the data, as rounding is. The model leaves both out.
        refine: On a landscape. By default the model is simulated, and if it misses the data, its
            mass and friction are made to vary with position, for up to three CVs. That takes a
            minute or two for each. False keeps the constant model unseen, and True always refines.
        seed: Of those simulations.
        progress: Show their progress. By default, on a terminal.

    Returns:
        A `GLEModel`, with `.errors` and a `.fit_report`.

    Examples:
        >>> fitted = mdgle.fit(run, potential="pmf")
        >>> print(f"{fitted.total_friction[0, 0]:.0f} per ps, {fitted.memory_times[-1]:.1f} ps")
        8 per ps, 0.2 ps
    """
    source = Source(data)
    described = source.described
    temperature = run_temperature(described, temperature)
    given = _given_potential(potential, described)
    on_landscape = potential == "pmf" if given is None else given.quadratic is None
    if on_landscape:
        check_landscape_size(described.n_cvs)
        source.frames("A landscape needs the frames. Give fit() the file or the Series.")
    max_lag = None if max_lag is None else to_positive(max_lag, "max_lag", PS)
    n_modes = None if n_modes is None else to_count(n_modes, "n_modes", 0)
    kt, d = BOLTZMANN * temperature, described.n_cvs
    limits.check_modes(n_modes or 0, d)
    mass = None if mass is None else to_mass(mass, d)

    if refine and not on_landscape:
        raise ValueError('refine=True needs a landscape. Give potential="pmf".')
    seed = secrets.randbits(32) if seed is None else to_count(seed, "seed", 0)
    choices = Choices(
        temperature=temperature,
        on_landscape=on_landscape,
        quadratic=None if given is None else given.quadratic,
        max_lag=max_lag,
        n_modes=n_modes,
        mass=mass,
    )

    supplied = None if potential == "free" else given
    if on_landscape and is_biased(source.stretches):
        check_dimensions(d, "A model from biased runs")
        settings: Any = {"refine": refine, "seed": seed, "progress": progress}
        with threadpool_limits(1):
            return fit_windows(
                source.stretches, choices, supplied, blurring=(exposure, noise), **settings
            )
    if UNDER_BIAS in described.doubts or is_biased(source.stretches):
        raise ValueError(
            'These frames were sampled under a bias, which only potential="pmf" undoes. Give '
            "that, or series.without_drive() for the biased system itself."
        )
    evidence = gather(source, exposure, noise, all_confined=on_landscape)
    check_max_lag(evidence.c, max_lag)
    # The matrices are small, so threads cost more than they give.
    with threadpool_limits(1):
        constant, refinement = fit_constant(evidence, choices), None
        if supplied is not None:
            _compare(supplied, constant.model.potential, evidence.c, kt)
        # Data that is not one ensemble has no kinetics to refine a model on.
        if refine or (refine is None and potential == "pmf" and not evidence.doubts):
            refinement = refining.refine(
                evidence, constant, choices, always=bool(refine), seed=seed, progress=progress
            )
        return with_report(constant, evidence, refinement, supplied)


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
