"""The speed of each CV along it, and the change of variables that makes it uniform.

With σ² = ⟨Ȧ² | A⟩ and y = ∫ dA / σ, the mass in y is constant. A smooth count rests at whole
numbers, where its density has spikes that no spline follows. In y it has none.
"""

from __future__ import annotations

import numpy as np

from ...assessment.local_statistics import make_bins, spaced
from ...core import jackknife
from ...core.linalg import diagonal
from ...core.units import Array
from ...data.dataset import Dataset
from ...data.stretches import chunks, count_blocks
from ...data.stretching import SpeedProfile, Stretching
from ...data.velocities import with_velocities
from ...diagnostics.resolution import unresolved
from ...models.variation import Profile
from ..priors import CROSSED_SPEED
from .identity import FEWEST_FRAMES
from .places import PlaceSums

N_BINS, FEWEST_PER_BIN = 96, 200
LEAST_CHANGE = 0.06
"""In ln σ², rms. A mass that varies less changes the MSD by less than any model's misfit."""
SLOWEST = 0.08
"""The floor of σ, over its mean. A count that rests exactly would make y infinite."""
FRAMES_PER_SPEED = 10
"""About so many frames in a row give one independent speed."""


def find_stretching(dataset: Dataset) -> Stretching:
    """Of the CVs whose speed clearly depends on their position, where the frames resolve it."""
    c, blur, values = dataset.c, dataset.blur, dataset.subsample.flat.values
    usable = np.flatnonzero(~blur.harms_kernel(c) & (c.has_velocities | ~unresolved(c))).tolist()
    n_bins = int(np.clip(c.n_frames // (FRAMES_PER_SPEED * FEWEST_PER_BIN), 8, N_BINS))
    bins, shares = (
        make_bins(dataset.subsample, blur.quantum, c.dt, 1, 2),
        np.arange(1, n_bins) / n_bins,
    )
    edges = [spaced(bins.opened(x, i), shares) for i, x in enumerate(values.T)]
    stretches, overlap = dataset.source.stretches, 0 if c.has_velocities else 1
    sums = np.zeros((c.n_cvs, 3, count_blocks(stretches), n_bins))
    for chunk in chunks(stretches, overlap) if usable else ():
        pair = with_velocities(chunk if c.has_velocities else chunk._replace(velocities=None), c)
        positions, rates = (x.reshape(-1, c.n_cvs) for x in pair)
        for i in usable:
            x = bins.opened(positions[:, i], i)
            where = chunk.blocks(overlap).ravel() * n_bins + np.searchsorted(edges[i], x)
            for total, weights in zip(sums[i], (None, x, rates[:, i] ** 2)):
                total += np.bincount(where, weights, total.size).reshape(total.shape)
    found = [speed for i in usable if (speed := _profile(sums[i], i, c.n_cvs)) is not None]
    return Stretching(found, c.periods, values.min(axis=0) < 0)


def _profile(sums: Array, cv: int, d: int) -> SpeedProfile | None:
    sums = sums[..., sums[0].sum(axis=0) >= FEWEST_PER_BIN / 10]
    counts, places, squares = (jackknife.leave_one_out(x) for x in sums)
    if counts.shape[1] < 4:
        return None
    mean = squares.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    stack = np.log(np.maximum(squares / np.maximum(counts, 1) / mean, SLOWEST**2))
    deviations = jackknife.deviations(stack, jackknife.block_weights(np.ones(len(stack) - 1)))
    error = np.maximum(np.sqrt(np.sum(deviations**2, axis=0)), np.sqrt(2 / counts[0]))
    # The stiffest smoother that stays within the errors.
    bend = np.diff(np.eye(len(error)), 2, axis=0)
    for stiffness in np.geomspace(1e6, 1e-2, 25) / np.median(error) ** 2:
        smoother = np.linalg.solve(
            np.diag(error**-2) + stiffness * bend.T @ bend, np.diag(error**-2)
        )
        smooth = smoother @ stack[0]
        if np.mean(((smooth - stack[0]) / error) ** 2) < 0.8:
            break
    deviations, share = deviations @ smoother.T, counts[0] / counts[0].sum()
    noise = np.sqrt(share @ np.sum(deviations**2, axis=0))
    if np.sqrt(share @ (smooth - share @ smooth) ** 2) < max(LEAST_CHANGE, 3 * noise):
        return None
    speeds = np.outer(smooth / 2, np.eye(d)[cv])
    profile = Profile(
        cv=cv, positions=places[0] / counts[0], speeds=speeds, couplings=np.zeros((len(smooth), 1))
    )
    return SpeedProfile(profile, deviations / 2)


def crossed_speeds(dataset: Dataset, sums: PlaceSums) -> Array:
    """(knots, d): the logarithm of the factor that each CV puts on the others' speeds."""
    c, places, sizes = dataset.c, sums.places, sums.frames.sum(axis=0)
    speeds = np.zeros((places.count, c.n_cvs))
    if c.n_cvs == 1 or (unresolved(c).any() and not c.has_velocities):
        return speeds
    squares = diagonal(sums.stacks()[0][:, 0, 0]) / diagonal(c.msd[1])
    if c.has_velocities:
        squares = np.zeros_like(speeds)
        for chunk in chunks(dataset.source.stretches):
            values, rates = (x.reshape(-1, c.n_cvs) for x in with_velocities(chunk, c))
            squares += places.weights(values).T @ rates**2
        squares /= np.maximum(sizes[:, None], 1) * diagonal(c.vv[0])
    weights = np.sqrt(np.where(sizes >= FEWEST_FRAMES, sizes, 0) / FRAMES_PER_SPEED)
    # Neighbouring hats overlap, so a ridge in proportion to the data keeps them from seesawing.
    ridge = CROSSED_SPEED**-2 + np.median(weights) ** 2 / 20
    for i in range(c.n_cvs):
        design = weights[:, None] * places.overlaps[:, (others := places.axes != i)]
        measured = weights * np.log(np.maximum(squares[:, i], 1e-300)) / 2
        normal = design.T @ design + ridge * np.eye(design.shape[1])
        speeds[others, i] = np.linalg.solve(normal, design.T @ measured)
    return speeds
