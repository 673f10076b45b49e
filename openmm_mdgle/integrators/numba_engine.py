"""The compiled engine: blocks of walkers, shared out among threads."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..models.walkers import WalkerState
from ..potentials import splines
from ..potentials.base import Potential
from ..potentials.forms import Spline
from ..units import Array
from .numba_kernel import advance
from .scheme import Frames, Scheme

LANES = 128
"""Walkers to a block. Fixed, so that the number of threads cannot change a trajectory."""
FEW = 4
"""Up to this many walkers go faster one by one."""


class NumbaEngine:
    """Pads all arrays with zeros to the even sizes that the kernel's unrolled loops need."""

    def __init__(
        self, scheme: Scheme, state: WalkerState, seed: np.random.SeedSequence, threads: int | None
    ) -> None:
        self._scheme, self._step = scheme, state.step
        n_walkers, d = state.values.shape
        self._single = n_walkers <= FEW
        size = 1 if self._single else LANES
        self._slices = [slice(i, i + size) for i in range(0, n_walkers, size)]
        self._threads = min(threads or _available_cores(), len(self._slices))
        even, self._n = d + d % 2, scheme.n + scheme.n % 2
        keys = seed.generate_state(n_walkers, np.uint64)
        self._blocks = [
            (
                _padded(state.values[s].T, even),
                _padded(state.momenta[s].T, self._n),
                state.work[s].copy(),
                keys[s],
            )
            for s in self._slices
        ]
        matrices = (scheme.half_kick, scheme.half_drift, scheme.root)
        self._matrices = tuple(_padded(matrix, d, even) for matrix in matrices)
        self._potential = _pack_potential(scheme.model.potential, even)

    def advance(self, time: float, n_frames: int, stride: int) -> Frames:
        scheme, n_steps = self._scheme, n_frames * stride
        frames = Frames.empty(sum(len(block[2]) for block in self._blocks), n_frames, scheme.d)
        step = (*self._matrices, self._pad_thermostats(scheme.thermostats(time, n_steps)))
        drives = (scheme.driving(time, n_steps), scheme.driven_cvs, scheme.driven_periods)

        def run(block: tuple[Array, ...], walkers: slice) -> None:
            lanes = None if self._single else len(block[2])
            out = tuple(array[walkers] for array in frames)
            advance(block, lanes, step, self._potential, drives, (self._step, stride), out)

        if self._threads == 1:
            list(map(run, self._blocks, self._slices))
        else:
            with ThreadPoolExecutor(self._threads) as pool:
                list(pool.map(run, self._blocks, self._slices))
        self._step += n_steps
        return frames

    def variables(self) -> tuple[Array, Array, Array]:
        x, z, work, _ = (np.concatenate(parts, axis=-1) for parts in zip(*self._blocks))
        return x[: self._scheme.d].T, z[: self._scheme.n].T, work

    def _pad_thermostats(self, matrices: Array) -> Array:
        """The *change* of z is computed in single precision, which costs z none of its digits."""
        n, padded = self._scheme.n, self._n
        extra = matrices.shape[2] - 2 * n
        matrices = matrices - np.eye(*matrices.shape[1:])
        if extra:  # The kernel measures A from the potential's centre.
            matrices[..., -1] += matrices[..., 2 * n : -1] @ self._potential[0]
        out = np.zeros((len(matrices), padded, 2 * padded + extra + -extra % 4), np.float32)
        out[:, :n, np.r_[:n, padded : padded + n, 2 * padded : 2 * padded + extra]] = matrices
        return out


def _available_cores() -> int:
    # On a cluster the job may own only some of the machine's cores.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _padded(matrix: Array, rows: int, columns: int | None = None) -> Array:
    out = np.zeros((rows, columns or matrix.shape[1]))
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out


def _pack_potential(potential: Potential, even: int) -> tuple[Array, ...]:
    """(centre, −spring, table, axes), with the unused ones empty."""
    if (quadratic := potential.quadratic) is not None:
        spring = _padded(-quadratic.spring, potential.n_cvs, even)
        return quadratic.center.copy(), spring, np.zeros(0), np.zeros((0, 8))
    if (spline := potential.spline) is not None:
        return spline.grid.lower.copy(), np.zeros((0, 0)), *_pack_table(spline)
    raise ValueError(
        f'The "numba" backend cannot run a {type(potential).__name__}. Tabulate it as a '
        'TabulatedPotential, or simulate with backend="numpy".'
    )


def _pack_table(spline: Spline) -> tuple[Array, Array]:
    grid, walls = spline
    table, d = grid.coefficients, len(grid.lower)
    cells = np.array(table.shape) - 3
    if d < 3:
        # Each cell's own polynomial takes a third of the work. In 3-D it would swamp the cache.
        table = np.ascontiguousarray(splines.polynomials(table))
    steps = np.array(table.strides[:d]) / table.itemsize
    axes = [grid.lower, 1 / grid.spacing, cells, grid.periodic, steps, *walls.slopes, walls.springs]
    return table.ravel().copy(), np.stack(axes, axis=1).astype(float)
