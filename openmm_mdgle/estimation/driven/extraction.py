"""`extract_driven`: every term of the non-equilibrium Mori equation, with its error."""

from __future__ import annotations

import numpy as np

from ...core.findings import caution, warn
from ...core.units import PS, Quantity, to_positive
from ...correlation.timescales import lags_to_reach
from ...correlation.two_time_correlations import centred
from ...data.replicas import to_two_time
from ...data.stretches import Data
from ...diagnostics import driven_ensembles
from ...diagnostics.regimes import check_form, ensemble_regime
from ...diagnostics.resolution import MIN_LAGS
from ...models.driven import DrivenGLE
from .two_time_terms import DrivenEquation


def extract_driven(
    data: Data,
    *,
    temperature: Quantity = None,
    max_lag: Quantity = None,
    projection: str = "equilibrium",
    form: str = "general",
) -> DrivenGLE:
    """Estimate D(t), K(t), γ(t), Γ_1(s, t), Γ_A(s, t) and Γ_Ȧ(s, t) from driven replicas.

    Args:
        data: Replicas with velocities and work, or a `TwoTimeCorrelator` or its result.
        temperature: Of the starting equilibrium, in K. It may be left out where it is recorded.
        max_lag: The longest t − s, in ps. By default as many lags as fit in about 1 GB, and at
            least 200.
        projection: "equilibrium" is the paper's equation, whose averages are over the Boltzmann
            distribution at every time; replicas are weighted by exp(−W/kT) to get them. "driven"
            leaves the weights out. That is the different equation of Meyer, Voigtmann and
            Schilling, which needs no work and holds at any strength of the drive.
        form: "general", or "uncorrelated" for the paper's reduced form.

    Returns:
        A `DrivenGLE`.

    Examples:
        >>> gle = mdgle.extract_driven(replicas)  # A force of 3 sin(3t) on a mass of 1.
        >>> print(f"D(0.5) = {gle.force(0.5)[0]:.0f}")
        D(0.5) = 3
    """
    check_form(form)
    if projection not in ("equilibrium", "driven"):
        raise ValueError(f'projection must be "equilibrium" or "driven", not {projection!r}.')
    weighted = projection == "equilibrium"
    if form == "uncorrelated" and not weighted:
        raise ValueError('The uncorrelated form is the paper\'s: use projection="equilibrium".')
    max_lag = None if max_lag is None else to_positive(max_lag, "max_lag", PS)
    c = to_two_time(data, temperature, max_lag, weighted)
    c.sums(weighted=weighted)  # Fails first if the work is missing.
    driven_ensembles.check_usable(c)
    d, n_lags = c.n_cvs, len(c.lags)
    if max_lag is not None:
        if max_lag > c.lags[-1] * (1 + 1e-9) and n_lags < len(c.times):
            held = c.lags[-1]
            raise ValueError(f"These correlations hold lags up to {held:g} ps. Lower max_lag.")
        n_lags = min(max(lags_to_reach(max_lag, c.dt), MIN_LAGS), n_lags)
    found = [*(driven_ensembles.on_weights(c) if weighted else ()), *c.doubts]
    if form == "uncorrelated" and ensemble_regime(c, None).correlated:
        text = 'The CVs are correlated (see classify()), so use form="general".'
        found.append(caution("correlated-cvs", text))

    equation = DrivenEquation(c, n_lags, weighted=weighted, uncorrelated=form == "uncorrelated")
    terms, errors, memory = equation.solve()
    whitening = equation.scale[-d:] / equation.scale[-d:, None]
    found += driven_ensembles.on_truncation(terms, errors, whitening)
    means = c.moments(weighted=False)[0, :, 1:, 0]
    return DrivenGLE(
        **vars(terms),
        **c.conditions,
        errors=errors,
        projection=projection,
        form=form,
        n_replicas=c.n_replicas,
        effective_samples=equation.effective,
        memory=memory,
        ensemble_mean=means - np.append(terms.mean - c.origin, np.zeros(d)),
        ensemble_covariance=centred(c.plain[:, :, :n_lags].sum(axis=0)),
        protocol=c.protocol,
        notes=warn(*found),
    )
