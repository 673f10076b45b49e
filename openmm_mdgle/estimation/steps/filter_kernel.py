"""The Kalman filter of `likelihood`, compiled."""

from __future__ import annotations

import numpy as np

from ...compiled import compiled
from ...core.units import Array

LEAST_VOLUME = 0.1
"""A step across a barrier that is too sharp for it would otherwise fold space over."""


@compiled
def add_innovations(
    tables: tuple[Array, Array, Array, Array],
    cells: Array,
    is_first: Array,
    moves: Array,
    forces: Array,
    curvatures: Array,
    mean: Array,
    known: Array,
    out: Array,
    logs: Array,
) -> None:
    """Write each step's whitened surprise to `out`, and ln of the volume that it had to `logs`.

    Each column of the (steps, d, columns) `forces` is filtered by itself, and only the first has
    the `moves`. The hidden variables have the `mean` and the covariance 1 + `known`, and both are
    left as they are after the last step.
    """
    carry, covariance, response, push = tables
    (n_steps, d, m), n = forces.shape, len(known)
    ahead, spread, half = np.zeros((d + n, m)), np.zeros((d + n, d + n)), np.zeros((d + n, n))
    for t in range(n_steps):
        c = cells[t]
        if is_first[t]:
            mean[:], known[:] = 0.0, 0.0
        for i in range(d + n):
            for k in range(m):
                total = 0.0
                for j in range(n):
                    total += carry[c, i, j] * mean[j, k]
                for j in range(d):
                    total += response[c, i, j] * forces[t, j, k]
                ahead[i, k] = total
            ahead[i, 0] += push[c, i]
            for j in range(n):
                total = 0.0
                for k in range(n):
                    total += carry[c, i, k] * known[k, j]
                half[i, j] = total
            for j in range(i + 1):
                total = covariance[c, i, j]
                for k in range(n):
                    total += half[i, k] * carry[c, j, k]
                spread[i, j] = total
        volume = 1.0
        for j in range(d):
            width = np.sqrt(spread[j, j])
            volume *= width
            for k in range(m):
                out[t, j, k] = ((moves[t, j] if k == 0 else 0.0) - ahead[j, k]) / width
            for i in range(j + 1, d + n):
                spread[i, j] /= width
                for k in range(m):
                    ahead[i, k] += spread[i, j] * out[t, j, k]
                for k in range(j + 1, i + 1):
                    spread[i, k] -= spread[i, j] * spread[k, j]
        for i in range(n):
            for k in range(m):
                mean[i, k] = ahead[d + i, k]
            for j in range(i + 1):
                known[i, j] = known[j, i] = spread[d + i, d + j] - (i == j)
        # The force at the step's end depends on the step: this is det(1 + G ∇∇U / 2).
        g, h, jacobian = response[c], curvatures[t], 1.0
        for i in range(d):
            for j in range(d):
                jacobian += g[i, j] * h[j, i] / 2
        if d == 2:
            jacobian += (
                (g[0, 0] * g[1, 1] - g[0, 1] * g[1, 0]) * (h[0, 0] * h[1, 1] - h[0, 1] ** 2) / 4
            )
        logs[t] = np.log(volume / max(jacobian, LEAST_VOLUME))
