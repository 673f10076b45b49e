"""Correlations with velocities, also for series that have none."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..core import periodic
from ..core.conditions import Sampled
from ..core.linalg import symmetric_part
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..potentials.base import Potential
from .source import accumulate
from .stretches import Chunk, Stretch


def with_velocities(chunk: Chunk, like: Sampled) -> tuple[Array, Array]:
    """A chunk's values and velocities. Without those, the mid-frame values and the differences."""
    if chunk.velocities is not None:
        return chunk.values, chunk.velocities
    steps = periodic.shortest(np.diff(chunk.values, axis=1), like.periods)
    return chunk.values[:, :-1] + steps / 2, steps / like.dt


def kinetic_correlations(
    stretches: Sequence[Stretch], n_lags: int, potential: Potential | None = None
) -> Correlations:
    """Correlations of (A, Ȧ), or of (∇U, Ȧ), with differences for velocities not recorded."""
    first, recorded = stretches[0], all(stretch.has_velocities for stretch in stretches)

    def pair(chunk: Chunk) -> tuple[Array, Array]:
        values, velocities = with_velocities(
            chunk if recorded else chunk._replace(velocities=None), first
        )
        return values if potential is None else potential.gradient(values), velocities

    periods = first.periods if potential is None else None
    c = accumulate(stretches, n_lags, pair, overlap=int(not recorded), periods=periods)
    if recorded:
        return c
    # Differencing rounds off the cusp that white noise puts in ⟨Ȧ(t) Ȧ(0)⟩, at lag 0 alone. The
    # odd powers of the MSD measure that cusp; left out, it would pass for a spike in the kernel.
    d = first.n_cvs
    vv = symmetric_part(c.matrix_stack[:, :5, d:, d:])
    lags = np.arange(5.0)[:, None]
    powers = np.arange(2, 7)
    design = (np.abs(lags + 1) ** powers - 2 * lags**powers + np.abs(lags - 1) ** powers) / 2
    weights = np.linalg.inv(design)[powers % 2 == 1].sum(axis=0)
    stack = c.matrix_stack.copy()
    stack[:, 0, d:, d:] -= np.einsum("k,bkij->bij", weights, vv)
    return dataclasses.replace(c, matrix_stack=stack)
