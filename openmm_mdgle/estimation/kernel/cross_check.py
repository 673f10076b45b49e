"""A fitted friction against the one that needs no fit."""

from __future__ import annotations

import numpy as np

from ...core import jackknife
from ...core.linalg import diagonal, thin_root
from ...core.text import with_error
from ...core.units import Array
from ...correlation.timescales import well_sampled_lags
from ...data.velocities import kinetic_correlations
from ...diagnostics.intake import Evidence
from ...diagnostics.resolution import MIN_LAGS
from ...diagnostics.run_length import Verdict
from ...models.gle_model import GLEModel
from .terms import solve_terms

LARGE_GAP = 0.15
"""Two frictions closer than this share lead to the same conclusions, however precise they are."""


def on_disagreement_with_extract(
    model: GLEModel, errors: dict[str, Array], evidence: Evidence, window: float
) -> list[str]:
    """A doubt if `extract` finds another friction within the fit's window."""
    source, c, blur, own = evidence.source, evidence.c, evidence.blur, model.potential
    if blur.harms_kernel(c).any() or not (c.has_velocities or source.stretches):
        return []
    n_lags = min(round(window / c.dt), well_sampled_lags(c))
    if n_lags < MIN_LAGS:
        return []
    if own.quadratic is None:
        c = kinetic_correlations(source.stretches, n_lags, own)
        directions = np.eye(c.n_cvs)
    else:
        c = c if c.has_velocities else kinetic_correlations(source.stretches, n_lags)
        directions = thin_root(own.quadratic.spring).T
    gle = solve_terms(c, c, directions, n_lags, "general", lambda _: Verdict(True, ""))
    reach = gle.memory_time or gle.max_lag
    fitted = diagonal(model.friction + model.kernel_integral(reach))
    found, error = diagonal(gle.total_friction), diagonal(gle.errors.total_friction)
    error = np.hypot(error, diagonal(errors["total_friction"]))
    allowed = jackknife.threshold(c.n_cvs, len(c.block_weights)) * error
    # The midpoint rule's own error shows in γ.
    allowed += 3 * diagonal(gle.errors.friction)
    apart = np.abs(fitted - found) > np.maximum(allowed, LARGE_GAP * np.abs(found))
    return [
        f"extract() and the fit disagree on the friction of {c.names[i]!r} up to {reach:.3g} ps: "
        f"{with_error(found[i], error[i])} against {fitted[i]:.4g} per ps. Compare them with "
        "plot_kernel(), and try another n_modes or max_lag."
        for i in np.flatnonzero(apart).tolist()
    ]
