"""The steps that a fit looks at, with the bias that each felt and the splines that cover it."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy

from ...core import periodic
from ...core.periodic import Periods
from ...core.units import Array
from ...data.dataset import Dataset
from ...data.evening import evenly
from ...data.transients import MOST_STEPS, Transient
from ...potentials import splines
from ...potentials.splines import Axis
from ..landscape.spline_fit import onto_knots, to_axes

CELLS = {1: 32, 2: 14}
"""Of the landscape, along each axis. Steps tell less of its detail than a histogram does."""
TOGETHER, RUN_UP = 512, 16
"""Steps are kept in runs of the first length. The second tell the velocity and the memory before
one that counts."""
SMOOTH = 0.2, 0.8
"""Between these correlations of successive steps, a path goes from rough to smooth."""
DIFFERENCE = 0.05
"""In cells: for the slopes and curvatures of biases and splines."""


@dataclasses.dataclass(frozen=True, eq=False)
class Steps:
    """In the order of the runs and of time. Energies are in kT."""

    axes: list[Axis]
    starts: Array
    """(steps, d), on the turn of an angle that the knots are on."""
    moves: Array
    is_first: Array
    """Whether nothing is known of the steps before it."""
    counts: Array
    """Whether it enters the likelihood."""
    bias_force: Array
    """(steps, d): its mean over the step."""
    bias_curvature: Array
    """(steps, d, d), at its end."""
    forces: Any
    curvatures: Any
    """The same of each basis function, as sparse (steps · d) and (steps · d · d) rows."""

    @classmethod
    def of(cls, dataset: Dataset) -> Steps:
        """Of a dataset's transients. Where most of the time is spent, not all are needed."""
        runs, periods = dataset.transients, dataset.c.periods
        paths = [run.path(dataset.stride) for run in runs]
        values, ends = np.concatenate(paths), np.cumsum(list(map(len, paths)))
        axes = to_axes(values, periods, CELLS[len(periods)], dataset.blur.quantum)
        counts, kept = _chosen(values, ends, periods)
        is_first, needed = kept & ~np.roll(kept, 1), kept | np.roll(kept, 1)
        first, d = np.flatnonzero(kept[needed]), len(axes)
        sizes = np.array([DIFFERENCE * axis.spacing for axis in axes])
        own = zip(runs, paths, np.split(needed, ends[:-1]))
        parts = [
            _of_bias(run, path[at], run.times[run.every(dataset.stride)][at], sizes)
            for run, path, at in own
            if at.any()
        ]
        slopes, bends = (np.concatenate(part) / dataset.kt for part in zip(*parts))
        points = onto_knots(values[needed], axes, periods)
        of_basis = splines.derivatives(lambda x: splines.design_matrix(axes, x), points, sizes)
        moves = periodic.shortest(points[first + 1] - points[first], periods)
        over, at_end = _quadrature(moves, first, is_first[kept])
        return cls(
            axes=axes,
            starts=points[first],
            moves=moves,
            is_first=is_first[kept],
            counts=counts[kept],
            bias_force=-(over @ slopes),
            bias_curvature=(at_end @ bends.reshape(len(bends), -1)).reshape(-1, d, d),
            forces=_interleaved([-(over @ x) for x in of_basis[0]]),
            curvatures=_interleaved([at_end @ x for row in of_basis[1] for x in row]),
        )

    def felt(self, coefficients: Array) -> tuple[Array, Array]:
        """The force and the curvature of a landscape and the bias together."""
        return (
            self.bias_force + (self.forces @ coefficients).reshape(self.bias_force.shape),
            self.bias_curvature
            + (self.curvatures @ coefficients).reshape(self.bias_curvature.shape),
        )


def _chosen(values: Array, ends: Array, periods: Periods) -> tuple[Array, Array]:
    """The frames from which a step counts, and those from which one is filtered."""
    most = MOST_STEPS // len(periods)
    for share in 0.7 ** np.arange(8):
        counts = evenly(values, periods, int(share * most), together=TOGETHER)
        counts[ends - 1] = False
        kept = scipy.ndimage.maximum_filter1d(
            counts, RUN_UP + 1, origin=-RUN_UP // 2, mode="constant"
        )
        kept[ends - 1] = False
        if kept.sum() <= most:
            break
    return counts, kept


def _quadrature(moves: Array, first: Array, is_first: Array) -> tuple[Any, Any]:
    """From the frames to the steps: the force that each feels, and twice its share of its end's.

    A rough path calls for the mean of both ends. On a smooth one that misses a sixth of the second
    difference, as Numerov's rule shows, which would make a particle in a well seem lighter.
    """
    persistence = np.min(np.sum(moves[1:] * moves[:-1], axis=0) / np.sum(moves**2, axis=0))
    bend = np.interp(persistence, SMOOTH, [0, 1 / 6]) * ~is_first
    rows, shape = np.arange(len(first)), (len(first), first[-1] + 2)
    before, start, end = (
        scipy.sparse.csr_matrix((weights, (rows, np.maximum(first + k, 0))), shape)
        for k, weights in [(-1, -bend), (0, 0.5 + 2 * bend), (1, 0.5 - bend)]
    )
    return before + start + end, 2 * end


def _of_bias(run: Transient, points: Array, times: Array, sizes: Array) -> tuple[Array, Array]:
    slopes, bends = splines.derivatives(lambda x: run.bias_at(x, times), points, sizes)
    return np.transpose(slopes), np.transpose(bends)


def _interleaved(parts: list[Any]) -> Any:
    """Sparse matrices as one, in which the rows of each step lie together."""
    order = np.arange(len(parts) * parts[0].shape[0]).reshape(len(parts), -1).T.ravel()
    return scipy.sparse.vstack(parts, format="csr")[order]
