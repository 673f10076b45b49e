"""Displacements and forces, by the place that they are measured from.

A place is a hat function w of one CV, and Φ = ∫ w dA follows a run only while it is there. In
equilibrium, ⟨ΔA ΔΦᵀ⟩ and ⟨Δ∇U ΔΦᵀ⟩ obey the identity that ties the MSD to the kernel, with that
place's kernel. So windows, metadynamics and plain runs all add to the same sums.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from ...assessment.local_statistics import spaced
from ...core import jackknife, periodic
from ...core.periodic import Periods
from ...core.units import Array
from ...data.stretches import Chunk, Stretch, chunks, total_frames
from ...diagnostics.wells import emptiest_angle

N_BLOCKS = 16
"""Each holds the same share of every window."""

KNOTS = {1: 21, 2: 17, 3: 11}
PLAIN_KNOTS = 7
"""Along a biased CV, by the number of CVs, and along any other."""

FRAMES_PER_KNOT = 1500


class Places:
    """The knots along each CV. Places are numbered through all CVs in turn."""

    def __init__(self, samples: Array, periods: Periods, biased: Sequence[int]) -> None:
        self.periods, self.knots = periods, []
        for i, (x, period) in enumerate(zip(samples.T, periods)):
            most = KNOTS[len(periods)] if i in biased else PLAIN_KNOTS
            count = int(np.clip(len(x) // FRAMES_PER_KNOT, 3, most))
            if period:
                cut = emptiest_angle(x, period)
                x = cut + (x - cut) % period
            self.knots.append(spaced(x, np.linspace(0.01, 0.99, count), even=0.7))
        self.firsts = np.cumsum([0, *map(len, self.knots)])
        self.count = int(self.firsts[-1])
        self.following = np.arange(1, self.count + 1)
        self.following[self.firsts[1:] - 1] = self.firsts[:-1]
        self.axes = np.repeat(range(len(periods)), np.diff(self.firsts))

    def locate(self, values: Array) -> Array:
        """The fractional place of (..., d) values along each CV."""
        columns = []
        for i, (knots, period) in enumerate(zip(self.knots, self.periods)):
            x = values[..., i]
            if period:
                x, knots = knots[0] + (x - knots[0]) % period, np.append(knots, knots[0] + period)
            place = np.interp(x, knots, np.arange(len(knots)))
            columns.append(self.firsts[i] + np.minimum(place, len(self.knots[i]) - 1e-9))
        return np.stack(columns, axis=-1)

    def weights(self, values: Array) -> Any:
        """w of each place at (n, d) values, as a sparse matrix."""
        located = self.locate(values)
        lower, rows = located.astype(int), np.indices(located.shape)[0]
        parts = [(1 + lower - located, lower), (located - lower, self.following[lower])]
        shape = (len(values), self.count)
        first, second = (
            scipy.sparse.coo_matrix((w.ravel(), (rows.ravel(), at.ravel())), shape)
            for w, at in parts
        )
        return (first + second).tocsr()


class PlaceSums:
    """Accumulates runs. `lags` are in frames."""

    def __init__(self, places: Places, lags: Array) -> None:
        self._places, self._lags, d = places, lags.astype(np.int64), len(places.knots)
        self._sums = np.zeros((N_BLOCKS, places.count, d + 1, 2 * d, len(lags)))

    def add(self, values: Array, forces: Array, blocks: Array, weight: float = 1.0) -> None:
        """(runs, frames, d) values and ∇U / kT, with the block of each frame."""
        from .place_kernel import add_products

        places, sums = self._places, np.zeros_like(self._sums)
        steps = periodic.shortest(np.diff(values, axis=1), places.periods)
        located = places.locate(values[:, :-1] + steps / 2)
        for own, force, where, block in zip(steps, forces, located, blocks):
            path = np.vstack([np.zeros(own.shape[1]), np.cumsum(own, axis=0)])
            totals = np.zeros((2 * own.shape[1], len(path) + 1))
            np.cumsum(np.hstack([path - path.mean(axis=0), force]).T, axis=1, out=totals[:, 1:])
            add_products(totals, own, where, block, self._lags, places.following, sums)
        self._sums += weight * sums

    @property
    def frames(self) -> Array:
        """(blocks, places): how many each holds."""
        return self._sums[:, :, -1, 0, 0]

    def stacks(self) -> tuple[Array, Array]:
        """⟨ΔA ΔΦᵀ⟩ and ⟨Δ∇U ΔΦᵀ⟩ / kT, each over ⟨w⟩: (places, estimates, lags, d, d)."""
        stack = jackknife.leave_one_out(self._sums).transpose(1, 0, 4, 3, 2)
        means = stack[..., :-1] / np.maximum(stack[..., :1, -1:], 1e-300)
        msd, force_msd = np.split(means, 2, axis=3)
        return msd, force_msd


def blocked(stretches: Sequence[Stretch]) -> Iterator[tuple[Chunk, Array]]:
    """The chunks of one window, each with the block of its (runs, frames)."""
    total, done = total_frames(stretches), 0
    for chunk in chunks(stretches):
        shape = chunk.values.shape[:2]
        yield chunk, (done + np.arange(math.prod(shape)).reshape(shape)) * N_BLOCKS // total
        done += math.prod(shape)
