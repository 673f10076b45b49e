"""Whether a driven ensemble can support an estimate, and what makes one doubtful."""

from __future__ import annotations

import numpy as np

from ..core import jackknife
from ..core.findings import Finding, caution, doubt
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
TESTED_TIMES = 12
"""Of those times. More would add little, since neighbouring frames are alike."""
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


def on_weights(c: TwoTimeCorrelations) -> list[Finding]:
    """What speaks against the weights exp(−W/kT): too few effective replicas, or a wrong start."""
    assert c.temperature is not None
    effective, available = c.effective_samples, c.tallies[..., 0].sum(axis=0)
    worst = int(effective.argmin())
    if not (np.any(effective < MIN_SHARE * available) or effective[worst] < MIN_EFFECTIVE):
        return _on_start(c, available)
    text = (
        "The effective sample falls to {effective:.0f} of {n:.0f} replicas at {time:g} ps (the "
        "mean work reaches {work:.1f} kT), so the terms there and their errors are unreliable. "
        "Run more replicas"
    )
    if effective[worst] < available[worst] / 2:
        text += ', weaken the drive, give several start_times, or use projection="driven"'
    values = {"effective": effective[worst], "n": available[worst], "time": c.times[worst]}
    work = c.mean_work.max() / (BOLTZMANN * c.temperature)
    return [
        caution("few-effective-replicas", text + ".", **values, work=work),
        *_on_start(c, available),
    ]


def _on_start(c: TwoTimeCorrelations, available: Array) -> list[Finding]:
    """Reweighted, an ensemble that began in equilibrium has the same moments at all times."""
    effective = c.effective_samples
    sound = np.flatnonzero((effective > SOUND_SHARE * available) & (effective > MIN_REPLICAS))
    if len(sound) < 2:
        return []
    picks = sound[np.unique(np.linspace(0, len(sound) - 1, TESTED_TIMES).astype(int))]
    moments = c.moments(weighted=True)[:, picks]
    covariance, d = centred(moments), c.n_cvs
    spread = np.sqrt(diagonal(covariance[0]).max(axis=0))
    covariance = covariance / np.outer(spread, spread)
    means = moments[..., 1:, 0] / spread
    changes = [x[:, 1:] - x[:, :1] for x in (means, covariance)]
    should_vanish = [*changes, means[:, 0, d:], diagonal(covariance[:, 0, d:, :d])]
    stack = np.concatenate([x.reshape(len(x), -1) for x in should_vanish], axis=1)
    threshold = jackknife.threshold(stack.shape[1] / 2, len(c.block_weights))
    errors = jackknife.standard_error(stack, c.block_weights)
    weight, weight_error = (x[picks] for x in c.mean_weight())
    if np.any(np.abs(stack[0]) > np.maximum(threshold * errors, MOMENT_SLACK)):
        text = (
            "The replicas do not seem to start in equilibrium: reweighted by their work, their "
            "means or variances still change with time. Draw the starts from an equilibrated run "
            "without the drive, as run_ensemble() does. (A freely diffusing CV shows this too.)"
        )
        return [doubt("unequilibrated-start", text)]
    if np.any(np.abs(weight - 1) > np.maximum(threshold * weight_error, WEIGHT_SLACK)):
        text = (
            "⟨exp(−W/kT)⟩ should be 1, but reaches {mean:.2f}. Check that the replicas start in "
            "equilibrium at this temperature, and that the work is ∫ force·dx in kJ/mol, not "
            "∫ ∂H/∂t dt."
        )
        return [doubt("inconsistent-work", text, mean=weight[np.abs(weight - 1).argmax()])]
    return []


def on_truncation(terms: DrivenTerms, errors: DrivenTerms, scale: Array) -> list[Finding]:
    """A warning if the kernel is cut off before it has decayed. `scale` whitens its elements."""
    n, n_lags, d, _ = terms.kernel_samples.shape
    if n_lags >= n:
        return []
    whole = np.s_[: n - n_lags, :, :, -d:]
    kernel, noise = (np.abs(x.kernel_samples[whole] * scale) for x in (terms, errors))
    tail = slice(-max(n_lags // 8, 1), None)
    if np.mean(kernel[:, tail]) < 2 * np.mean(noise[:, tail]) + DECAYED * np.mean(kernel[:, 0]):
        return []
    text = "The kernel has not decayed by max_lag = {max_lag:g} ps. Raise max_lag."
    return [caution("kernel-cut-off", text, max_lag=terms.max_lag)]
