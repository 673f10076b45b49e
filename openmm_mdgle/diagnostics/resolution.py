"""Whether frames resolve the velocities, and velocities for series that have none."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .. import jackknife, periodic
from ..correlation.correlations import Correlations
from ..data.source import Source, accumulate
from ..data.stretches import Chunk, Stretch
from ..linalg import diagonal, symmetric_part
from ..potentials.base import Potential
from ..series import Sampled
from ..units import Array
from .usability import lag_indices, names_where, persistence

RESOLVED = 0.6
"""The least correlation between successive displacements at which a kernel can be solved for."""


def unresolved(c: Correlations) -> Array:
    """Which CVs change their velocity too much between frames for a derivative to mean anything."""
    coarse = persistence(c) < RESOLVED
    if c.has_velocities:
        # A fast vibration hardly shows in the displacements, but it fills the velocities.
        coarse |= diagonal(c.vv[1]) < 0.5 * diagonal(c.vv[0])
    return coarse


def check_resolved(c: Correlations) -> None:
    """Refuse frames that are too far apart for a Volterra solve."""
    if (coarse := unresolved(c)).any():
        remedy = "Record more often, or use fit(), which works on coarse frames."
        if c.has_velocities and np.all(diagonal(c.vv[1]) > 0.9 * diagonal(c.vv[0])):
            remedy = (
                "Its recorded velocity is smooth, though, so its value may jump: after "
                "setPositions or a minimisation, call the reporter's end_segment()."
            )
        raise too_coarse(c.dt, names_where(c, coarse), remedy)


def too_coarse(dt: float, names: str, remedy: str) -> ValueError:
    """The refusal of frames that do not resolve a velocity."""
    return ValueError(
        f"Frames are {dt:g} ps apart, but the velocity of {names} decorrelates within a frame or "
        f"two: they are too coarse to resolve the kernel. {remedy}"
    )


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
    c, d = (
        accumulate(stretches, n_lags, pair, overlap=int(not recorded), periods=periods),
        first.n_cvs,
    )
    if recorded:
        return c
    # Differencing rounds off the cusp that white noise puts in ⟨Ȧ(t) Ȧ(0)⟩, at lag 0 alone. The
    # odd powers of the MSD measure that cusp; left out, it would pass for a spike in the kernel.
    vv = symmetric_part(c.matrix_stack[:, :5, d:, d:])
    lags = np.arange(5.0)[:, None]
    powers = np.arange(2, 7)
    design = (np.abs(lags + 1) ** powers - 2 * lags**powers + np.abs(lags - 1) ** powers) / 2
    weights = np.linalg.inv(design)[powers % 2 == 1].sum(axis=0)
    stack = c.matrix_stack.copy()
    stack[:, 0, d:, d:] -= np.einsum("k,bkij->bij", weights, vv)
    return dataclasses.replace(c, matrix_stack=stack)


def circulating(c: Correlations, source: Source) -> Correlations | None:
    """Velocity correlations, if they are clearly not symmetric, as in a magnetic field."""
    if c.n_cvs == 1:
        return None
    if not c.has_velocities:
        if isinstance(source, Correlations) or unresolved(c).any():
            return None
        # A rough look at the values first, to spare most runs a second pass.
        steps = np.diff(c.matrix_stack[:, :66], 2, axis=1)
        if not _is_asymmetric(steps, c):
            return None
        c = kinetic_correlations(source, c.n_dense)
    lags = lag_indices(c, c.n_frames * c.dt / 1000, per_octave=2, first=4)
    return c if _is_asymmetric(c.matrix_stack[:, lags, c.n_cvs :, c.n_cvs :], c) else None


def _is_asymmetric(stack: Array, c: Correlations) -> bool:
    odd = stack - symmetric_part(stack)
    size = jackknife.significance(odd[0], c.error_of(odd))
    return bool(size.max() > jackknife.threshold(size.size / 2, len(c.block_weights)))
