"""A fitted friction against the one that needs no fit."""

from __future__ import annotations

import numpy as np

from ...core import jackknife
from ...core.findings import Finding, caution
from ...core.linalg import diagonal, thin_root
from ...correlation.timescales import well_sampled_lags
from ...data.velocities import kinetic_correlations
from ...diagnostics.resolution import MIN_LAGS
from ...models.gle_model import GLEModel
from .fitted import KernelFit
from .terms import solve_terms

LARGE_GAP = 0.15
"""Two frictions closer than this share lead to the same conclusions, however precise they are."""


def on_disagreement_with_extract(model: GLEModel, fit: KernelFit) -> list[Finding]:
    """A finding if `extract` gives a constant model another friction within the fitted lags."""
    assert model.errors is not None
    source, c, blur = fit.dataset.source, fit.dataset.c, fit.dataset.blur
    own = fit.dataset.windows[0].felt(fit.potential, model.kt)
    if blur.harms_kernel(c).any() or not (c.has_velocities or source.stretches):
        return []
    n_lags = min(round(fit.scales.max_lag / c.dt), well_sampled_lags(c))
    if n_lags < MIN_LAGS:
        return []
    if own.quadratic is None:
        c = kinetic_correlations(source.stretches, n_lags, own)
        directions = np.eye(c.n_cvs)
    else:
        c = c if c.has_velocities else kinetic_correlations(source.stretches, n_lags)
        directions = thin_root(own.quadratic.spring).T
    gle = solve_terms(c, c, directions, n_lags, "general")
    reach = gle.memory_time or gle.max_lag
    fitted = diagonal(model.friction + model.kernel_integral(reach))
    found, error = diagonal(gle.total_friction), diagonal(gle.errors.total_friction)
    error = np.hypot(error, diagonal(model.errors.total_friction))
    allowed = jackknife.threshold(c.n_cvs, len(c.block_weights)) * error
    # The midpoint rule's own error shows in γ.
    allowed += 3 * diagonal(gle.errors.friction)
    apart = np.abs(fitted - found) > np.maximum(allowed, LARGE_GAP * np.abs(found))
    text = (
        "extract() and the fit disagree on the friction of {cv!r} up to {lag:.3g} ps: "
        "{extracted:.4g} ± {error:.2g} against {fitted:.4g} per ps. Compare them with "
        "plot_kernel(), and try another {@n_modes} or {@max_lag}."
    )
    return [
        caution("extract-disagrees", text, cv=cv, lag=reach, extracted=x, error=e, fitted=own)
        for cv, x, e, own, differs in zip(c.names, found, error, fitted, apart)
        if differs
    ]
