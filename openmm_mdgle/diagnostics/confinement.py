"""Which CVs, or combinations of them, are confined, and which diffuse freely."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..core.units import Array, to_list
from ..correlation.correlations import Correlations
from ..correlation.timescales import lag_indices

CONFINED = 3.5
"""The Dickey-Fuller statistic that a random walk passes about once in a hundred runs."""


def confinement(c: Correlations, direction: Array) -> float:
    """The evidence, in standard errors, that direction·A is pulled back to its mean.

    It is the Dickey-Fuller statistic of the slope of ΔA against δA, at the lag by which the
    coordinate has moved as far as its own spread.
    """
    lags = lag_indices(c, c.lags[-1], per_octave=8)
    msd = direction @ c.msd[lags] @ direction
    variance = direction @ c.aa[0] @ direction
    k = int(np.argmax(msd >= variance)) if msd.max() >= variance else len(lags) - 1
    lag = lags[k]
    n_steps = c.counts[lag] * c.dt / c.lags[lag]
    # ⟨ΔA δA⟩ is −MSD/2 in equilibrium, and zero for replicas that are still spreading.
    pull = direction @ (c.start_gram[lag] - c.aa[lag]) @ direction
    return float(pull * np.sqrt(n_steps / (direction @ c.start_gram[lag] @ direction * msd[k])))


def confined_directions(c: Correlations, free: Any = None, threshold: float = CONFINED) -> Array:
    """Rows B such that B·A is confined. `free` lists the free CVs, or None to find them."""
    identity = np.eye(c.n_cvs)
    if free is not None:
        return np.delete(identity, [c.index(cv) for cv in to_list(free)], axis=0)
    held = np.array([confinement(c, row) > threshold for row in identity])
    rows = list(identity[held])
    if np.count_nonzero(~held) > 1:
        # Two free positions may still be tied together. Searching for that raises the bar.
        block = np.ix_(~held, ~held)
        for vector in scipy.linalg.eigh(c.aa[0][block], c.msd[1][block])[1].T[:-1]:
            row = vector @ identity[~held]
            if confinement(c, row) > CONFINED + np.count_nonzero(~held) / 2 + 1:
                rows.append(row)
    return np.reshape(rows, (-1, c.n_cvs))


def free_mask(directions: Array) -> Array:
    """Which CVs are not themselves among the confined directions."""
    single = np.count_nonzero(directions, axis=1) == 1
    return ~directions[single].any(axis=0)


def inverse_gram(gram: Array, directions: Array) -> Array:
    """G_A⁻¹, which is zero along the directions that are free."""
    return directions.T @ np.linalg.inv(directions @ gram @ directions.T) @ directions
