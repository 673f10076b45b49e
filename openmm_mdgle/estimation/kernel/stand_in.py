"""The harmonic stand-in through which a model on a landscape is fitted."""

from __future__ import annotations

import numpy as np
import scipy

from ...core.linalg import symmetric_part, transposed
from ...core.units import Array


def convolution_weights(lags: Array, model_times: Array, data_times: Array) -> Array:
    """Q with m(t) = Σ Q[t, g, 0] m(τ_g) and ∫₀ᵗ m′(τ) R(t − τ) dτ = Σ Q[t, g, 1 + l] m(τ_g) R(t_l).

    Multiplying M Ä = −∇U − ∫ζ Ȧ + F by Ȧ(0) and integrating shows that the MSD on a landscape is
    m − ½ m′ ∗ R. Here m is the MSD of a harmonic stand-in with the same mass and kernel, and
    R = ⟨Δ∇U ΔAᵀ⟩ − stiffness·MSD is measured. So no simulation, and no velocity, is needed.
    Both curves are cubic splines that start at zero, and Gauss's rule integrates their product.
    """
    model, data = (
        scipy.interpolate.CubicSpline(np.append(0, times), np.eye(len(times) + 1)[:, 1:])
        for times in (model_times, data_times)
    )
    nodes, factors = np.polynomial.legendre.leggauss(3)
    weights = np.empty((len(lags), len(model_times), 1 + len(data_times)))
    weights[..., 0] = model(lags)
    for k, t in enumerate(lags):
        edges = np.unique(np.clip(np.concatenate([[0, t], model_times, t - data_times]), 0, t))
        halves = np.diff(edges)[:, None] / 2
        tau = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        weights[k, :, 1:] = transposed(model(tau, 1)) * (halves * factors).ravel() @ data(t - tau)
    return weights


def stand_in_stiffness(force_msd: Array, msd: Array) -> Array:
    """The stiffness that makes the remainder vanish at one frame, and so keeps it small below."""
    return scipy.linalg.solve_continuous_lyapunov(msd, 2 * symmetric_part(force_msd))
