"""Standard errors by the block jackknife.

A *stack* holds an estimate at index 0 of its first axis, and after it the same estimate with
each block of the data left out in turn. Any calculation that is vectorised over that axis
carries its errors along.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .units import Array

STRICT, USUAL, LENIENT = 1e-4, 1e-3, 0.02
"""Rates of false alarms: for a warning, for a finding, and for a choice that does little harm."""
MEDIAN_DEVIATION = 0.6745
"""The median size of a Gaussian number, over its standard deviation."""
N_PLAUSIBLE = 32
"""As many as there can be blocks."""


def leave_one_out(block_sums: Array) -> Array:
    """The stack of a sum, from the part that each block contributes."""
    total = block_sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - block_sums])


def block_weights(sizes: Array) -> Array:
    """Factors that turn leave-one-out shifts into errors, for blocks of unequal size."""
    share = sizes / sizes.sum()
    if len(share) < 2:
        return np.full(len(share), np.nan)
    return (1 - share) / np.sqrt(1 - np.sum(share**2))


def deviations(stack: Array, weights: Array) -> Array:
    """One sample of the error for each block. Their squares add up to the variance."""
    return (stack[1:] - stack[0]) * weights.reshape(-1, *[1] * (stack.ndim - 1))


def standard_error(stack: Array, weights: Array) -> Array:
    """The standard error of ``stack[0]``."""
    return np.sqrt(np.sum(deviations(stack, weights) ** 2, axis=0))


def threshold(n_tests: Any, n_blocks: int, false_alarms: float = USUAL) -> float:
    """The number of standard errors that noise passes, in any of `n_tests`, only rarely."""
    from scipy.special import stdtrit

    return float(-stdtrit(max(n_blocks - 1, 1), false_alarms / (2 * max(n_tests, 1))))


def significance(values: Array, errors: Array) -> Array:
    """|value| / error, and 0 where there is no error to compare with."""
    return np.divide(np.abs(values), errors, out=np.zeros(np.shape(values)), where=errors > 0)


def balanced(samples: Array) -> Array:
    """N_PLAUSIBLE errors that the data could have made, from one deviation for each block.

    Each is a sum of all deviations, with the signs of a Hadamard matrix. Their mean square is the
    jackknife's variance exactly, which random signs would miss by a quarter.
    """
    signs = scipy.linalg.hadamard(N_PLAUSIBLE)[:, ::-1][:, : len(samples)]
    return np.tensordot(signs, samples, axes=1)


def relative_spread(of_logarithm: float) -> float:
    """The rms of truth / estimate − 1, where its logarithm has this Gaussian error.

    Where a few large ratios would make up that rms, it is the distance to one error above.
    """
    if np.isnan(of_logarithm):
        return np.nan
    variance = min(of_logarithm, 10.0) ** 2
    rms = np.sqrt(max(np.expm1(2 * variance) - 2 * np.expm1(variance / 2), 0.0))
    return float(min(rms, np.expm1(of_logarithm)))
