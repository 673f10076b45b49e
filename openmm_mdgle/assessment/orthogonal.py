"""The orthogonal force, reconstructed from a trajectory, and the paper's relations on it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ..core import periodic
from ..core.findings import Finding, caution
from ..core.linalg import diagonal, symmetric_part
from ..core.units import PS, Array, Quantity, to_positive
from ..data.source import correlate
from ..data.stretches import Data, Stretch, as_modelled, chunks, conditions_of, total_frames
from ..data.velocities import with_velocities
from ..diagnostics.resolution import check_resolved
from ..models.gle_model import GLEModel, constant_for
from ..models.mori import MoriGLE
from ..series import Series
from .checks import FAIL, Check, Curve, Measured, block_mean, compare, descriptive

MOST_FLOATS = 2**21


def orthogonal_force(model: GLEModel | MoriGLE, data: Data, *, max_lag: Quantity = None) -> Series:
    """F(t0, t) = Ä − (all other terms of the equation, with memory from t0), per unit mass.

    It is what the model treats as noise. Long runs are sampled.

    Args:
        model: A constant `GLEModel`, or a `MoriGLE`.
        data: A path, a `Series`, or a list of either.
        max_lag: The length of the segments that the run is cut into, in ps. By default, from the
            memory.

    Returns:
        A `Series` in units per ps², with a replica for each segment's t0. A frame holds the mean of
        F between two frames of the data.

    Examples:
        >>> mdgle.orthogonal_force(model, run, max_lag=1.0).n_frames
        50
    """
    if isinstance(model, GLEModel):
        model = constant_for(model, "orthogonal_force()")
    stretches = as_modelled(data, model)
    check_resolved(correlate(stretches, n_lags=8))
    length = (
        None if max_lag is None else round(to_positive(max_lag, "max_lag", PS) / stretches[0].dt)
    )
    values, velocities = _segments(stretches, length or _segment_length(model, stretches))
    dt = stretches[0].dt
    force, findings = (
        _force(model, values, velocities, dt),
        [*model.findings, *conditions_of(stretches).findings],
    )
    inherited = [finding.as_note() for finding in findings]
    return Series(force, dt, names=stretches[0].names, start=dt / 2, inherited=inherited)


def _segment_length(model: GLEModel | MoriGLE, stretches: Sequence[Stretch]) -> int:
    if isinstance(model, MoriGLE):
        span = min(model.memory_time or np.inf, model.max_lag)
    else:
        span = 4 * model.memory_times.max(initial=0.0)
    longest = min(max(s.n_frames for s in stretches) - 2, total_frames(stretches) // 200, 2048)
    return max(min(max(int(span / stretches[0].dt), 16), longest), 8)


def _segments(stretches: Sequence[Stretch], length: int) -> tuple[Array, Array]:
    """Values and velocities of shape (segments, length + 1, d), from all over the run."""
    first, recorded = stretches[0], all(stretch.has_velocities for stretch in stretches)
    every = -(-total_frames(stretches) * first.n_cvs // MOST_FLOATS)
    pieces, seen = [], 0
    for chunk in chunks(stretches, overlap=int(not recorded)):
        pair = with_velocities(chunk if recorded else chunk._replace(velocities=None), first)
        count = pair[0].shape[1] // (length + 1)
        cut = [x[:, : count * (length + 1)].reshape(-1, length + 1, first.n_cvs) for x in pair]
        pieces.append([x[-seen % every :: every].copy() for x in cut])
        seen += len(cut[0])
    if seen < 2:
        raise ValueError("The run holds fewer than two segments of max_lag. Lower it.")
    values, velocities = map(np.concatenate, zip(*pieces))
    return values, velocities


def _acceleration(model: GLEModel | MoriGLE, values: Array) -> Array:
    """What the potential alone would give."""
    if isinstance(model, MoriGLE):
        if model.form == "landscape":
            raise ValueError("This result does not hold its landscape. Pass the fitted model.")
        return -periodic.shortest(values - model.mean, model.periods) @ model.stiffness.T
    values = model.potential.nearest_image(values, model.periods)
    return -model.potential.gradient(values) @ np.linalg.inv(model.mass)


def _running_friction(model: GLEModel | MoriGLE, n: int, dt: float) -> Array:
    """γ + ∫Γ at the half steps."""
    return model.friction + model.kernel_integral(dt * (np.arange(n) + 0.5))


def _force(model: GLEModel | MoriGLE, values: Array, velocities: Array, dt: float) -> Array:
    n, pulled = values.shape[1] - 1, _acceleration(model, values)
    weights = np.diff(_running_friction(model, n, dt), axis=0, prepend=0)
    spectrum = scipy.fft.rfft((velocities[:, 1:] + velocities[:, :-1]) / 2, 2 * n, axis=1)
    product = np.einsum("fij,wfj->wfi", scipy.fft.rfft(weights, 2 * n, axis=0), spectrum)
    friction = scipy.fft.irfft(product, 2 * n, axis=1)[:, :n]
    return np.diff(velocities, axis=1) / dt - (pulled[:, 1:] + pulled[:, :-1]) / 2 + friction


def force_checks(
    model: GLEModel, stretches: Sequence[Stretch], free: Array
) -> tuple[list[Check], list[Curve], list[Finding]]:
    """Orthogonality, ⟨F Fᵀ⟩ = Γ G_Ȧ, how Gaussian F is, and whether the mass is constant."""
    dt, d, names = stretches[0].dt, model.n_cvs, stretches[0].names
    values, velocities = _segments(stretches, _segment_length(model, stretches))
    force = _force(model, values, velocities, dt)
    n = force.shape[1]
    lags = np.unique(np.geomspace(3, max(n // 2, 3), 24).astype(int))
    times, zero = dt * (lags + 0.5), np.zeros(1)
    pairs = [(i, j) for i in range(d) for j in range(d)]

    # The integral of F is used: F itself is mostly the fastest motion, which no model resolves.
    impulse = np.cumsum(force, axis=1)[:, lags]
    offsets = periodic.shortest(values[:, 0] - _typical(values[:, 0], model), model.periods)
    start = np.hstack([np.where(free, 0.0, offsets - offsets.mean(axis=0)), velocities[:, 0]])
    impulse, start = (
        x / np.maximum(np.sqrt(np.mean(x**2, axis=0)), 1e-300) for x in (impulse, start)
    )
    overlap = block_mean((impulse[..., None] * start[:, None, None]).reshape(len(start), -1))
    what = [*names, *(f"d{name}/dt" for name in names)]
    places = [f"(on {a}, to {b}, {t:.3g} ps)" for t in times for a in names for b in what]
    nothing = Measured(0 * overlap.value, 0 * overlap.value)
    checks = [compare("orthogonality", "F orthogonal to the start", places, [overlap, nothing])]

    spectrum = scipy.fft.rfft(force, 2 * n, axis=1)
    blocks = np.array_split(spectrum.transpose(1, 2, 0), min(len(force), 32), axis=2)
    products = np.array([b @ b.conj().swapaxes(1, 2) / b.shape[2] for b in blocks])
    products = scipy.fft.irfft(products, 2 * n, axis=1)[:, :n] / (n - np.arange(n))[:, None, None]
    found = block_mean(dt * (np.cumsum(products, axis=1) - products[:, :1] / 2)[:, lags])
    wanted = _running_friction(model, n, dt)[lags] @ model.gram_velocity
    # At zero lag only the symmetric part of γ shows in F.
    wanted -= (gamma := model.friction @ model.gram_velocity) - symmetric_part(gamma)
    size = np.sqrt(np.abs(diagonal(wanted)).max(axis=0)) + 1e-300
    sides = [
        Measured(*((x / np.outer(size, size)).ravel() for x in side))
        for side in (found, (wanted, 0 * wanted))
    ]
    places = [f"({names[i]}, {names[j]}, {t:.3g} ps)" for t in times for i, j in pairs]
    checks.append(compare("force", "∫⟨F Fᵀ⟩ = (γ + ∫Γ) G_Ȧ, scaled", places, sides))
    checks = [descriptive(check, "holds", "does not hold") for check in checks]
    curves = [
        Curve(
            "force",
            f"∫⟨F F⟩ of {name}",
            "time (ps)",
            times,
            np.array([found.value[:, i, i], wanted[:, i, i]]),
            np.array([found.error[:, i, i], 0 * times]),
        )
        for i, name in enumerate(names)
    ]

    standard = (force - force.mean(axis=(0, 1))) / force.std(axis=(0, 1))
    squares = standard * standard
    moments = block_mean(
        np.hstack([(squares * standard).mean(axis=1), (squares * squares).mean(axis=1) - 3])
    )
    places = [
        f"({moment} on {name})" for moment in ("skewness", "excess kurtosis") for name in names
    ]
    shape = compare(
        "gaussian", "F Gaussian", places, [moments, Measured(*[zero.repeat(2 * d)] * 2)]
    )
    checks.append(descriptive(shape, "Gaussian", "not Gaussian"))
    mass = _mass_check(values, velocities, stretches[0])
    return [*checks, descriptive(mass, "constant", "varies")], curves, _on_mass(mass)


def _typical(values: Array, model: GLEModel) -> Array:
    """The mean, which for a periodic CV is the circular one."""
    lengths = np.array([period or np.inf for period in model.periods])
    angle = np.angle(np.exp(2j * np.pi * values / lengths).mean(axis=0))
    return np.where(
        np.isfinite(lengths),
        angle * periodic.period_array(model.periods) / (2 * np.pi),
        values.mean(axis=0),
    )


def _mass_check(values: Array, velocities: Array, data: Stretch) -> Check:
    """Compare ⟨Ȧ²⟩ in each fifth of each CV's values with that over all of them."""
    energy, ratios, places = velocities**2 / np.mean(velocities**2, axis=(0, 1)), [], []
    for j, name in enumerate(data.names):
        edges = np.quantile(values[..., j], np.linspace(0, 1, 6))
        fifth = np.searchsorted(edges[1:-1], values[..., j])
        for k in range(5):
            inside = fifth == k
            excess = np.einsum("wf,wfi->wi", inside, energy - 1) / max(
                inside.sum() / len(inside), 1e-300
            )
            ratios.append(1 + excess)
            places += [
                f"({cv} at {name} = {edges[k]:.3g} to {edges[k + 1]:.3g})" for cv in data.names
            ]
    found = block_mean(np.hstack(ratios))
    constant = Measured(np.ones(len(places)), np.zeros(len(places)))
    return compare("mass", "1/mass over its mean", places, [found, constant])


def _on_mass(check: Check) -> list[Finding]:
    text = (
        "The mass depends strongly on position: its inverse is {factor:.2f} times its mean "
        "{where}. The model has one constant mass, so its rates in that region may be off. A fit "
        'with {@potential="pmf"} and {@refine=True} lets the mass vary.'
    )
    found = caution("mass-varies", text, factor=check.md[0], where=check.where)
    return [found] if check.verdict == FAIL else []
