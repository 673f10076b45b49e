"""How large a step a model can take."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from ..core.findings import caution, warn
from ..core.linalg import symmetric_part
from ..core.units import Array
from ..models.coordinates import PROFILE_CELLS, Coordinates
from ..models.gle_model import GLEModel, stepping_form, total_friction
from ..models.variation import Variation, mode_blocks
from .bath import distortion, make_bath

SAFE, DOUBTFUL, REFUSED = 0.01, 0.07, 0.5
"""Relative errors of the velocity's variance or correlation, or of the diffusion constant."""
FOR_POSITIONS, FOR_POSITIONS_IN_BATH = 0.04, 0.25
"""Errors of the velocity that move a displacement or a passage time by a few percent."""
UNLIMITED = 1e15
"""Where neither a force nor a friction limits the step, the search ends at this factor."""


def _error_of_step(
    model: GLEModel, extra_spring: Array | float, bath_weight: float = 1.0
) -> Callable[[float], float]:
    variation, coordinates, landscape = stepping_form(model)
    hessians, root = landscape.curvatures(model.kt), model.velocity_root
    if model.varies:
        y = landscape.representatives(model.kt)[::16]
        (crossed, couplings), slopes = coordinates.factors(y), coordinates.slopes(y).max(axis=0)
        hessians = hessians + extra_spring * np.outer(slopes, slopes)
        root = root * crossed.max(axis=0)[:, None]
        of_bath = _error_of_modes(model, variation, couplings.max(axis=0))
        steepness = _steepness(coordinates, y, root)
    else:
        hessians, of_bath, steepness = hessians + extra_spring, _error_of_sampling(model), 0.0
    squared_frequency = np.abs(np.linalg.eigvalsh(root.T @ hessians @ root)).max() / model.kt
    # BAOAB loses (ω dt / 2)² of the velocity variance, and is unstable once that is all.
    return lambda dt: max(max(squared_frequency, steepness) * dt**2 / 4, bath_weight * of_bath(dt))


def _error_of_sampling(model: GLEModel) -> Callable[[float], float]:
    """Even an exact O part leaves an error: the moves around it sample the velocity only twice."""
    d, friction = model.n_cvs, total_friction(model.drift, model.n_cvs)
    rates, identity = np.linalg.eigvalsh(symmetric_part(friction)), np.eye(len(model.drift))
    if not rates[0] > 1e-9 * rates[-1] > 0:
        return lambda dt: 0.0

    def error(dt: float) -> float:
        summed = np.linalg.inv(identity - scipy.linalg.expm(-model.drift * dt)) - identity / 2
        return np.abs(np.linalg.eigvals(dt * summed[:d, :d] @ friction) - 1).max()

    return error


def _error_of_modes(
    model: GLEModel, variation: Variation, strongest: Array
) -> Callable[[float], float]:
    """The rule of `Bath` keeps the diffusion, and errs in the velocity's correlation."""
    drift = variation.drift_at(model.drift, strongest)

    def error(dt: float) -> float:
        bath = make_bath(model.drift, variation, dt)
        assert bath is not None
        return distortion(bath, drift, strongest, dt)

    return error


def _steepness(coordinates: Coordinates, y: Array, root: Array) -> float:
    """The mean squared rate at which a walker's factors change. A step must resolve that too."""
    total = 0.0
    for i, axis in coordinates.axes.items():
        shift = axis.length / PROFILE_CELLS
        change = np.log(axis.factors_at(y[:, i] + shift) / axis.factors_at(y[:, i])) / shift
        total += np.mean(change**2, axis=0).max() * (root[i] @ root[i])
    return total


def _largest_step(error: Callable[[float], float], model: GLEModel, allowed: float = SAFE) -> float:
    # From well below the model's own fastest time, whatever the scale of that is.
    fastest = np.abs(np.linalg.eigvals(model.drift)).max()
    dt = 0.01 / fastest if fastest else 1.0
    while error(dt) >= allowed:
        dt /= 2
    longest = UNLIMITED * dt
    for factor in (2.0, 1.05):
        while dt < longest and error(dt * factor) < allowed:
            dt *= factor
    digit = 10 ** np.floor(np.log10(dt) - 1)
    return float(f"{np.floor(dt / digit) * digit:.2g}")


def safe_step(model: GLEModel) -> float:
    """The largest time step that keeps velocity variances and diffusion within 1%.

    Args:
        model: A `GLEModel`.

    Returns:
        The step, in ps.

    Examples:
        >>> mdgle.safe_step(model)
        0.014
    """
    return _largest_step(_error_of_step(model, 0.0), model)


def largest_step(model: GLEModel, allowed: float) -> float:
    """The same for another relative error."""
    return _largest_step(_error_of_step(model, 0.0), model, allowed)


def rough_step(model: GLEModel) -> float:
    """The largest dt that keeps the positions' motion, though not the velocities'."""
    # A varying model's bath keeps the diffusion at any step.
    weight = FOR_POSITIONS / FOR_POSITIONS_IN_BATH if model.varies else 1.0
    return _largest_step(_error_of_step(model, 0.0, weight), model, FOR_POSITIONS)


def step_for_positions(model: GLEModel, squared_frequency: float) -> float:
    """The largest dt for a `Scheme` of positions only, where walkers also meet this curvature."""
    weight = 0.0 if mode_blocks(model.drift, model.n_cvs) is not None else 1.0
    error = _error_of_step(model, 0.0, weight)
    return _largest_step(lambda dt: max(error(dt), squared_frequency * dt**2 / 4), model)


def check_step(model: GLEModel, dt: float, extra_spring: Array | float = 0.0) -> None:
    """Refuse a step that would give nonsense, and warn of one that would be inaccurate."""
    error = _error_of_step(model, extra_spring)
    size = error(dt)
    if size <= DOUBTFUL:
        return
    safe = _largest_step(error, model)
    given, better = f"{{@dt={dt:g}}}", f"{{@dt={safe:g}}}"
    harm = "puts errors of up to {error:.0%} in this model's motion"
    text = (
        f"The step {given} ps {'is too large for this model' if size > REFUSED else harm}. A safe "
        f"step is {better} ps; raise stride to thin the output."
    )
    finding = caution("large-step", text, dt=dt, error=size, safe=safe)
    if size > REFUSED:
        raise ValueError(str(finding))
    warn(finding)


def step_cost(model: GLEModel) -> float:
    """Of one walker's step on a landscape, in units of which a core does some 10⁹ a second."""
    d, mixture = model.n_cvs, model.potential.mixture
    force = {1: 5, 2: 14, 3: 70}[d] if mixture is None else len(mixture.levels) * (2 + d * d / 8)
    return force + (1 + d) / 2 * len(model.drift)
