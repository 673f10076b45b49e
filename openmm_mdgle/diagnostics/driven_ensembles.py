"""Whether a driven ensemble can support an estimate, and what makes one doubtful."""

from __future__ import annotations

import numpy as np

from ..core import jackknife
from ..core.linalg import diagonal
from ..core.text import quoted
from ..core.units import BOLTZMANN, Array
from ..correlation.two_time_correlations import TwoTimeCorrelations, centred
from ..data.replicas import MIN_REPLICAS, too_few_replicas
from ..models.driven import DrivenTerms
from . import usability
from .resolution import MIN_LAGS, RESOLVED_VELOCITY, too_coarse

MIN_EFFECTIVE = 200
"""Fewer effective replicas leave each of 16 blocks a dozen, too few for a covariance."""
MIN_SHARE = 0.02
"""Below this share of the replicas, a few weights dominate and the errors are not to be trusted."""
SOUND_SHARE = 0.2
"""Only times that keep this share of the replicas are precise enough to test the start."""
MOMENT_SLACK, WEIGHT_SLACK = 0.08, 0.05
"""What the MD's finite step may leave in the scaled moments and in ⟨exp(−W/kT)⟩."""
DECAYED = 0.02
"""A kernel below this share of its start, beyond its noise, has ended."""


def check_usable(c: TwoTimeCorrelations) -> None:
    """Refuse too few replicas or frames, unusable CVs, and coarse frames."""
    d, counts = c.n_cvs, c.plain[:, 0, 0, 0, 0]
    if counts.sum() < max(MIN_REPLICAS, 6 * d):
        raise too_few_replicas(int(counts.sum()))
    if len(c.lags) < MIN_LAGS:
        raise ValueError(
            f"There are too few frames: the kernels would have {len(c.lags)} lags, and need "
            f"{MIN_LAGS}. Record more often, run for longer, or raise max_lag."
        )
    now, soon = centred(c.plain[:, :-1, :2].sum(axis=0)).mean(axis=0)
    for i in np.flatnonzero(diagonal(now)[:d] <= (usability.ROUND_OFF * c.mean[0]) ** 2).tolist():
        raise usability.constant_cv(repr(c.names[i]))
    usability.check_independent(now[:d, :d], c.names)
    if (coarse := diagonal(soon)[d:] < RESOLVED_VELOCITY * diagonal(now)[d:]).any():
        names = quoted(name for name, is_coarse in zip(c.names, coarse) if is_coarse)
        raise too_coarse(c.dt, names, "Record more often.")


def on_weights(c: TwoTimeCorrelations) -> list[str]:
    """Doubts about the reweighting: too few effective replicas, or no equilibrium at the start."""
    assert c.temperature is not None
    effective, doubts = c.effective_samples, []
    available = c.tallies[..., 0].sum(axis=0)
    starved = effective < MIN_SHARE * available
    worst = int(effective.argmin())
    if starved.any() or effective[worst] < MIN_EFFECTIVE:
        others = ""
        if effective[worst] < available[worst] / 2:
            others = ', weaken the drive, give several start_times, or use projection="driven"'
        doubts.append(
            f"The effective sample falls to {effective[worst]:.0f} of {available[worst]:.0f} "
            f"replicas at {c.times[worst]:g} ps (the mean work reaches "
            f"{c.mean_work.max() / (BOLTZMANN * c.temperature):.1f} kT), so the terms there and "
            f"their errors are unreliable. Run more replicas{others}."
        )

    # Reweighted, an ensemble that began in equilibrium has the same moments at all times.
    sound = np.flatnonzero((effective > SOUND_SHARE * available) & (effective > MIN_REPLICAS))
    picks = (
        sound[np.unique(np.linspace(0, len(sound) - 1, 12).astype(int))] if len(sound) else sound
    )
    if len(picks) < 2:
        return doubts
    moments = c.moments(weighted=True)[:, picks]
    covariance, d = centred(moments), c.n_cvs
    spread = np.sqrt(diagonal(covariance[0]).max(axis=0))
    covariance = covariance / np.outer(spread, spread)
    means = moments[..., 1:, 0] / spread
    should_vanish = [
        (means[:, 1:] - means[:, :1]),
        (covariance[:, 1:] - covariance[:, :1]),
        means[:, 0, d:],
        diagonal(covariance[:, 0, d:, :d]),
    ]
    stack = np.concatenate([x.reshape(len(x), -1) for x in should_vanish], axis=1)
    threshold = jackknife.threshold(stack.shape[1] / 2, len(c.block_weights))
    errors = jackknife.standard_error(stack, c.block_weights)
    weight, weight_error = (x[picks] for x in c.mean_weight())
    if np.any(np.abs(stack[0]) > np.maximum(threshold * errors, MOMENT_SLACK)):
        doubts.append(
            "The replicas do not seem to start in equilibrium: reweighted by their work, their "
            "means or variances still change with time. Draw the starts from an equilibrated run "
            "without the drive, as run_ensemble() does. (A freely diffusing CV shows this too.)"
        )
    elif np.any(np.abs(weight - 1) > np.maximum(threshold * weight_error, WEIGHT_SLACK)):
        doubts.append(
            f"⟨exp(−W/kT)⟩ should be 1, but reaches {weight[np.abs(weight - 1).argmax()]:.2f}. "
            "Check that the replicas start in equilibrium at this temperature, and that the work "
            "is ∫ force·dx in kJ/mol, not ∫ ∂H/∂t dt."
        )
    return doubts


def on_truncation(terms: DrivenTerms, errors: DrivenTerms, scale: Array) -> list[str]:
    """A doubt if the kernel is cut off before it has decayed. `scale` whitens its elements."""
    n, n_lags, d, _ = terms.kernel_samples.shape
    if n_lags >= n:
        return []
    kernel, noise = (
        np.abs(x.kernel_samples[: n - n_lags, :, :, -d:] * scale) for x in (terms, errors)
    )
    tail = slice(-max(n_lags // 8, 1), None)
    if np.mean(kernel[:, tail]) < 2 * np.mean(noise[:, tail]) + DECAYED * np.mean(kernel[:, 0]):
        return []
    return [f"The kernel has not decayed by max_lag = {terms.max_lag:g} ps. Raise max_lag."]
