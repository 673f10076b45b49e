"""`embed_driven`: a time-dependent Markovian embedding of an estimated driven equation.

In the equilibrium model's whitened velocities u, with Y = (1, δA in standard deviations, u):

    du/dt = local(t) Y + B(t) s + noise,      ds/dt = −𝐀_ss s + C(t) Y + noise

so that the kernels are B(t) exp(−𝐀_ss (t − s)) C(s). No fluctuation-dissipation relation holds,
so the noise's amplitude is fitted as well.
"""

from __future__ import annotations

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from ...core.conditions import is_unnamed, on_other_temperature
from ...core.findings import caution, warn
from ...core.linalg import diagonal, exact_step, transposed
from ...core.units import Array, check_same_unit
from ...models.driven import DrivenGLE
from ...models.gle_model import GLEModel, Schedule, check_constant, derived
from ...potentials.harmonic import HarmonicPotential
from ..kernel.volterra import onto_whole_steps

RIDGES = (0.01, 0.1, 1.0, 10.0, 100.0)
"""How strongly B and C are held to their equilibrium values, against the fit's own curvature.

Noise in them pumps stiff CVs, so they are held harder until the variances come out right.
"""
GOOD_MISFIT, POOR_MISFIT = 0.05, 0.15
"""Of the variances: about the noise of a thousand replicas, and three times that."""
START_SLACK = 0.1
"""Beyond their noise, the replicas' first velocities may differ from the model's by this share."""


def embed_driven(driven_gle: DrivenGLE, equilibrium_model: GLEModel) -> GLEModel:
    """A model that `simulate` runs under the protocol that an equation was estimated for.

    Its walkers start in equilibrium at the protocol's start, and cannot run past its end.

    Args:
        driven_gle: A `DrivenGLE`.
        equilibrium_model: A harmonic `fit` of the same CVs without the drive, whose modes are kept.

    Returns:
        A `GLEModel` with a `schedule`.

    Examples:
        >>> driven = mdgle.embed_driven(mdgle.extract_driven(replicas), spring)
        >>> mdgle.simulate(driven, 100, 0.01, n_walkers=50, seed=0).values.shape
        (50, 101, 1)
    """
    gle, model = driven_gle, equilibrium_model
    _check(gle, model)
    found = on_other_temperature(gle, model.temperature)
    if gle.undriven_memory is not None and _stiffens(gle):
        text = (
            "This equation is from response(), and its stiffness changes. The embedding gives its "
            "mean, but keeps the equilibrium's variances. For those, use simulate_two_time()."
        )
        found.append(caution("equilibrium-variances", text))
    d, root = gle.n_cvs, model.velocity_root
    start = gle.ensemble_covariance[0, 0]
    spread = np.linalg.cholesky(start[:d, :d])
    columns = scipy.linalg.block_diag(1, spread, root)
    values, kernels = onto_whole_steps(np.linalg.solve(root, gle.memory) @ columns, gle.dt, axis=1)
    means = np.column_stack([np.ones(len(gle.times)), gle.ensemble_mean]) @ np.linalg.inv(columns).T

    trials = []
    with threadpool_limits(1):
        for strength in RIDGES:
            b, c, left_over = _alternate(kernels, model.drift, d, gle.dt, strength)
            rows = np.concatenate([values[:, 0], c], axis=1)
            rows[:, :d, 0] += _mean_field(left_over, (means[1:] + means[:-1]) / 2, gle.dt)
            drift = np.repeat(model.drift[None], len(rows), axis=0)
            drift[:, :, :d], drift[:, :d, d:] = -rows[..., -d:], -b
            coupling = rows[..., 1:-d] @ np.linalg.inv(spread)
            diffusion, misfit = _fit_noise(gle, model, drift, coupling)
            trials.append((misfit, rows, drift, coupling, diffusion))
            if misfit < GOOD_MISFIT:
                break
    misfit, rows, drift, coupling, diffusion = min(trials, key=lambda trial: trial[0])
    if misfit > POOR_MISFIT:
        text = (
            "The embedding misses the ensemble's variances by up to {misfit:.0%}. Use more "
            "replicas or an equilibrium model with more modes, or use simulate_two_time()."
        )
        found.append(caution("embedding-misfit", text, misfit=misfit))

    # The engines apply the starting equilibrium's force themselves, so it is taken out here.
    center = gle.mean + gle.ensemble_mean[0, :d]
    potential = HarmonicPotential(center, model.kt * np.linalg.inv(start[:d, :d]))
    push = rows[..., 0] + coupling @ (center - gle.mean)
    coupling[:, :d] += root.T @ potential.spring / model.kt
    times = np.concatenate([gle.times[:1], (gle.times[1:] + gle.times[:-1]) / 2, gle.times[-1:]])
    parts = (np.concatenate([x[:1], x, x[-1:]]) for x in (drift, coupling, push, diffusion))
    schedule = Schedule(times, center, *parts)
    return derived(model, *gle.findings, potential=potential, schedule=schedule, notes=warn(*found))


def _check(gle: DrivenGLE, model: GLEModel) -> None:
    if not isinstance(gle, DrivenGLE) or not isinstance(model, GLEModel):
        raise TypeError("embed_driven takes what extract_driven() gives, then what fit() gives.")
    check_constant(model, "embed_driven()")
    d = gle.n_cvs
    if model.n_cvs != d or not (model.names == gle.names or is_unnamed(model) or is_unnamed(gle)):
        raise ValueError(f"The model is of {list(model.names)}, the equation of {list(gle.names)}.")
    for name, *units in zip(gle.names, gle.units, model.units):
        check_same_unit(name, units)
    if model.potential.quadratic is None or model.schedule is not None:
        raise ValueError('The equation is linear, so it needs a fit with potential="harmonic".')
    variance = diagonal(gle.ensemble_covariance[0, 0])
    typical = diagonal(gle.ensemble_covariance[:, 0]).mean(axis=0)
    allowed = START_SLACK + 5 / np.sqrt(gle.effective_samples[0])
    moving = np.abs(gle.ensemble_mean[0, d:]) > allowed * np.sqrt(variance[d:])
    mismatch = np.abs(variance[d:] / diagonal(model.gram_velocity) - 1) > 2 * allowed
    if np.any(moving | mismatch) or np.any(variance < 1e-4 * typical):
        raise ValueError(
            "The replicas do not start in the model's equilibrium: their velocities or spread "
            "differ from it. Fit the model to the same CVs at the same temperature. For a folded "
            "run, use simulate_two_time()."
        )


def _alternate(
    kernels: Array, drift: Array, d: int, dt: float, strength: float
) -> tuple[Array, Array, Array]:
    """B, C and what they leave of kernels[s, k], by alternating least squares."""
    n, n_lags, _, width = kernels.shape
    m = len(drift) - d
    b0, c0 = -drift[:d, d:], np.hstack([np.zeros((m, width - d)), -drift[d:, :d]])
    b, c = np.repeat(b0[None], n, axis=0), np.repeat(c0[None], n, axis=0)
    if not m:
        return b, c, kernels
    decay = scipy.linalg.expm(-dt * np.arange(n_lags)[:, None, None] * drift[d:, d:])
    sources, lags = np.arange(n)[:, None], np.arange(n_lags)
    later, earlier = np.minimum(sources + lags, n - 1), np.maximum(sources - lags, 0)
    reached, begun = (mask[..., None, None] for mask in (sources + lags < n, sources >= lags))
    by_end = transposed(kernels[earlier, lags])

    def ridge(design: Array, target: Array, prior: Array, steady: Array) -> Array:
        design, target = design.reshape(n, -1, m), target.reshape(n, -1, target.shape[-1])
        penalty = strength * np.diag(np.sum(steady**2, axis=(0, 1)) + 1e-12 * np.sum(steady**2))
        normal = transposed(design) @ design + penalty
        return np.linalg.solve(normal, transposed(design) @ target + penalty @ prior)

    for _ in range(20):
        c = ridge(b[later] @ decay * reached, kernels, c0, b0 @ decay)
        design = transposed(decay @ c[earlier]) * begun
        b = transposed(ridge(design, by_end, b0.T, transposed(decay @ c0)))
    return b, c, kernels - b[later] @ decay @ c[:, None]


def _mean_field(kernels: Array, means: Array, dt: float) -> Array:
    """The force that the unfitted part of the kernels exerts on the ensemble's mean path."""
    force = np.zeros((len(means), kernels.shape[2]))
    for k in range(kernels.shape[1]):
        share = 1.0 if k else 0.5
        force[k:] += share * np.einsum("sij,sj->si", kernels[:, k], means)[: len(means) - k]
    return force * dt


def _fit_noise(
    gle: DrivenGLE, model: GLEModel, drift: Array, coupling: Array
) -> tuple[Array, float]:
    """The diffusion matrices that best give the ensemble's covariance, and the misfit left.

    Each variable's own noise is scaled by a non-negative, piecewise linear function of time.
    """
    d, n, n_steps = gle.n_cvs, len(model.drift), len(drift)
    steady = model.drift + model.drift.T
    rates = np.diag(steady)
    sources = [np.pad(steady[:d, :d], (0, n - d))]
    noisy = [k for k in range(d, n) if rates[k] > 1e-3 * rates.max()]
    sources += [np.diag(rates * (np.arange(n) == k)) for k in noisy]
    fixed, n_steady = steady - sum(sources), len(sources)
    # Extra white noise on the velocities, which equilibrium lacks, starts from zero.
    sources += [np.diag((np.arange(n) == k) / (n_steps * gle.dt)) for k in range(d)]
    n_knots = min(max(n_steps // 4, 2), 60)
    from_knots = np.linspace(0, n_knots - 1, n_steps)[:, None] - np.arange(n_knots)
    hats = np.maximum(1 - np.abs(from_knots), 0)

    whole = np.zeros((n_steps, d + n, d + n))
    whole[:, :d, d : 2 * d] = -model.velocity_root
    whole[:, d:, :d], whole[:, d:, d:] = -coupling, drift
    no_source = np.zeros((n_steps, d + n, 0))
    diffusions = (np.broadcast_to(np.pad(q, (d, 0)), whole.shape) for q in [fixed, *sources])
    steps = [exact_step(whole, no_source, diffusion, gle.dt) for diffusion in diffusions]
    decays, kicks = steps[0][0], np.stack([step[2] for step in steps], axis=1)
    observe = scipy.linalg.block_diag(np.eye(d), model.velocity_root) @ np.eye(2 * d, d + n)
    wanted = gle.ensemble_covariance[1:, 0]
    # Velocities count for less: it is the values that users ask about.
    scales = np.repeat([1.0, 0.5], d) / np.sqrt(diagonal(wanted))

    covariances = np.zeros((1 + len(sources) * n_knots, d + n, d + n))
    covariances[0] = scipy.linalg.block_diag(gle.ensemble_covariance[0, 0, :d, :d], np.eye(n))
    i, j = np.tril_indices(2 * d)
    design, target = [], []
    for decay, kick, hat, scale, covariance in zip(decays, kicks, hats, scales, wanted):
        covariances = decay @ covariances @ decay.T
        covariances[0] += kick[0]
        covariances[1:] += (kick[1:, None] * hat[:, None, None]).reshape(-1, d + n, d + n)
        seen = (observe @ covariances @ observe.T)[:, i, j] * scale[i] * scale[j]
        design.append(seen[1:].T)
        target.append(covariance[i, j] * scale[i] * scale[j] - seen[0])
    prior = np.repeat(np.arange(len(sources)) < n_steady, n_knots).astype(float)
    weight = 0.02 * np.sqrt(n_steps / len(prior))
    rows = np.vstack([*design, weight * np.eye(len(prior))])
    sides = np.concatenate([*target, weight * prior])
    amplitudes = scipy.optimize.nnls(rows, sides, maxiter=50 * len(prior))[0]
    misfit = (np.array(design) @ amplitudes - np.array(target))[:, (i == j) & (i < d)]
    amplitudes = hats @ amplitudes.reshape(len(sources), n_knots).T
    return fixed + np.tensordot(amplitudes, np.array(sources), axes=1), float(np.abs(misfit).max())


def _stiffens(gle: DrivenGLE) -> bool:
    """Whether the drive clearly changes a force that goes with δA."""
    assert gle.undriven_memory is not None
    columns = slice(1, gle.n_cvs + 1)
    change = (gle.memory - gle.undriven_memory)[..., columns]
    size = np.abs(diagonal(gle.undriven_memory[0, :, columns]))
    return bool(np.any(np.abs(diagonal(change)) > POOR_MISFIT * size))
