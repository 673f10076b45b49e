"""The compiled engine: blocks of walkers, shared out among threads."""

from __future__ import annotations

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy

from ..core.cores import available_cores
from ..core.units import Array
from ..models.coordinates import PROFILE_CELLS
from ..models.walkers import WalkerState
from ..potentials import splines
from ..potentials.base import Potential
from ..potentials.forms import Spline
from ..potentials.tabulated import TabulatedPotential
from .bath import NOWHERE
from .lanes import WIDTH
from .numba_kernel import STOCK, Room, advance
from .scheme import Frames, Scheme

FEW = 2
"""Up to this many walkers go faster `singly`. That is compiled apart, so only `simulate` asks."""
NOISE_BATCH = 512
"""About how many pairs of Gaussians are drawn at once: few enough to stay in the nearest cache."""
UNROLLED = 2
"""Up to this many CVs, each number has compiled code of its own."""


class NumbaEngine:
    """Lays the scheme and the walkers out as the kernel wants them.

    A block holds y, z, the channels of the bath, the work and a key to each walker's noise. With a
    bath, z is u alone. The last block is filled up with copies of a walker.

    `from_stock` takes the noise from a fixed stock of Gaussians, which halves the cost of a step.
    It is for averages over walkers. A walker's own noise then depends on its block, and lacks the
    furthest tails.
    """

    def __init__(
        self,
        scheme: Scheme,
        state: WalkerState,
        seed: np.random.SeedSequence,
        threads: int | None,
        *,
        singly: bool = False,
        from_stock: bool = False,
    ) -> None:
        self._scheme, self._step = scheme, state.step
        n_walkers, d = state.values.shape
        self._n_walkers = n_walkers
        self._stock = gaussian_stock() if from_stock else np.zeros(0, np.float32)
        self._width = 1 if singly else WIDTH
        n_blocks = -(-n_walkers // self._width)
        n_threads = min(threads or available_cores(), n_blocks)
        self._shares = list(itertools.pairwise(np.arange(n_threads + 1) * n_blocks // n_threads))
        self._rows = np.zeros(0, int) if scheme.bath is None else scheme.bath.rows
        y, z = scheme.coordinates.to_coordinates(state.values).T, state.momenta.T
        channels = np.where(self._rows[:, None] == NOWHERE, 0.0, z[d + self._rows])
        parts = (
            y,
            z if scheme.bath is None else z[:d],
            channels.astype(np.float32),
            state.work[None],
        )
        lanes = np.minimum(np.arange(n_blocks * self._width), n_walkers - 1).reshape(n_blocks, -1)
        chosen = lanes if self._width > 1 else lanes[:, 0]
        keys = seed.generate_state(n_walkers, np.uint64)[lanes]
        self._blocks = (*(_aligned(part[:, chosen].swapaxes(0, 1)) for part in parts), keys)
        self._matrices = tuple(m.copy() for m in (scheme.half_kick, scheme.half_drift, scheme.root))
        pack = _pack_again if type(scheme.landscape) is TabulatedPotential else _pack_potential
        self._potential, self._mixture = pack(scheme.landscape)
        self._bath, self._profiles = _pack_bath(scheme), _pack_profiles(scheme)

    def advance(self, time: float, n_frames: int, stride: int) -> Frames:
        y, rates, work = self.advance_coordinates(time, n_frames, stride)
        coordinates = self._scheme.coordinates
        if self._scheme.model.varies:
            rates *= coordinates.speeds(y)
        return Frames(coordinates.to_values(y), rates, work)

    def advance_coordinates(
        self, time: float, n_frames: int, stride: int, *, values_only: bool = False
    ) -> Frames:
        """`advance`, with y for A and L u for Ȧ."""
        scheme, n_steps = self._scheme, n_frames * stride
        frames = Frames.empty(0 if values_only else self._n_walkers, n_frames, scheme.d)
        if values_only:
            frames = frames._replace(values=np.empty((self._n_walkers, n_frames, scheme.d)))
        step = (*self._matrices, self._thermostats(time, n_steps), self._stock)
        drives = (scheme.driving(time, n_steps), scheme.driven_cvs, scheme.driven_periods)
        forces = self._potential, self._mixture, self._profiles, drives if scheme.drives else None
        cvs = (0,) * scheme.d if scheme.d <= UNROLLED else np.zeros(scheme.d)

        def run(share: tuple[int, int]) -> None:
            room = self._room()
            for k in range(*share):
                block = tuple(array[k] for array in self._blocks)
                own = tuple(array[k * self._width : (k + 1) * self._width] for array in frames)
                advance(cvs, block, step, self._bath, *forces, (self._step, stride), own, room)

        if len(self._shares) == 1:
            run(self._shares[0])
        else:
            with ThreadPoolExecutor(len(self._shares)) as pool:
                list(pool.map(run, self._shares))
        self._step += n_steps
        return frames

    def variables(self) -> tuple[Array, Array, Array]:
        scheme, real = self._scheme, self._rows != NOWHERE
        n_lanes = self._blocks[4].size
        y, z, channels, work = (
            array.swapaxes(0, 1).reshape(-1, n_lanes)[:, : self._n_walkers]
            for array in self._blocks[:4]
        )
        momenta = np.pad(z, [(0, scheme.n - len(z)), (0, 0)])
        momenta[scheme.d + self._rows[real]] = channels[real]
        return scheme.coordinates.to_values(y.T), momenta.T, work[0]

    def _room(self) -> Room:
        d, n, lane = self._scheme.d, self._scheme.n, self._blocks[0].shape[2:]

        def rows(*shape: int, dtype: type = np.float32) -> Array:
            return _aligned(np.ones((*shape, *lane), dtype))

        pairs = ((len(self._rows) or n) + 1) // 2
        pairs *= max(NOISE_BATCH // (pairs * self._width), 1)
        n_speeds, n_groups = 0, 1
        if self._profiles is not None:
            n_speeds, n_groups = (x.shape[1] // (2 * PROFILE_CELLS) for x in self._profiles[1:3])
        return Room(
            force=rows(d, dtype=float),
            offsets=rows(d + 1, dtype=float),
            singles=rows(2 * n + d * (d + 2) + 1),
            felt=rows(len(self._rows)),
            factors=rows(max(n_groups, len(self._bath[4]))),
            speeds=rows(d, n_speeds),
            of_drives=rows(2 * len(self._scheme.drives), dtype=float),
            noise=rows(2, pairs),
            bits=rows(2, pairs, dtype=np.int32).reshape(2, -1),
        )

    def _thermostats(self, time: float, n_steps: int) -> Array:
        """The *change* of z is computed in single precision, which costs z none of its digits."""
        if self._scheme.bath is not None:
            return np.zeros((0, 0, 0), np.float32)
        matrices = self._scheme.thermostats(time, n_steps)
        matrices = matrices - np.eye(*matrices.shape[1:])
        if self._scheme.model.schedule is not None:  # The kernel measures A from the centre.
            matrices[..., -1] += matrices[..., 2 * self._scheme.n : -1] @ self._potential[0]
        return np.array(matrices, np.float32, order="C")


@functools.cache
def gaussian_stock() -> Array:
    """Quantiles of unit variance in a random order, with the first ones again at the end."""
    quantiles = scipy.special.ndtri((np.arange(STOCK) + 0.5) / STOCK)
    shuffled = np.random.default_rng(0).permutation(quantiles / quantiles.std())
    return np.append(shuffled, shuffled[:WIDTH]).astype(np.float32)


def _pack_potential(potential: Potential) -> tuple[Any, ...]:
    """(centre, −spring, table, axes), with the unused ones empty, and a mixture or None."""
    center, spring = np.zeros(potential.n_cvs), np.zeros((0, 0))
    table: tuple[Array, Array] = np.zeros(0), np.zeros((0, 9))
    mixture = potential.mixture
    if (quadratic := potential.quadratic) is not None:
        center, spring = quadratic.center.copy(), -quadratic.spring
    elif (spline := potential.spline) is not None:
        center, table = spline.grid.lower.copy(), _pack_table(spline)
    elif mixture is None:
        raise ValueError(
            f'The "numba" backend cannot run a {type(potential).__name__}. Tabulate it as a '
            'TabulatedPotential, or simulate with backend="numpy".'
        )
    if mixture is None:
        return (center, spring, *table), None
    kt, levels, centers, roots, periods = mixture
    turns = np.column_stack([periods, 1 / np.where(periods, periods, np.inf)])
    levels, roots = (np.array(x, np.float32, order="C") for x in (levels, roots))
    return (center, spring, *table), (levels, np.array(centers, order="C"), roots, turns, kt)


_pack_again = functools.lru_cache(2)(_pack_potential)
"""For a table, which cannot change, and which all the models of a search share."""


def _pack_table(spline: Spline) -> tuple[Array, Array]:
    """The coefficients, and for each axis its span, its stride among them and its walls."""
    grid, walls = spline
    table, d = grid.coefficients, len(grid.lower)
    cells = np.array(table.shape) - 3
    if d < 3:
        # Each cell's own polynomial takes a third of the work. In 3-D it would swamp the cache.
        table = np.ascontiguousarray(splines.polynomials(table))
    span = grid.lower, 1 / grid.spacing, cells, np.where(grid.periodic, 1 / cells, 0.0)
    steps = np.array(table.strides[:d]) / table.itemsize
    axes = [*span, steps, *walls.slopes, *walls.springs * grid.spacing]
    return table.ravel().copy(), np.stack(axes, axis=1).astype(float)


def _pack_bath(scheme: Scheme) -> tuple[Array, ...]:
    """(relax, kick and gain of each channel; −pushᵀ; pull; its row of the factors; load; solved).

    Where the load W is the same everywhere, `solved` is −(1 + W)⁻¹ W, and (1 + W)⁻¹ is in `push`.
    """
    bath, d = scheme.bath, scheme.d
    own: Array
    load: Array
    own = push = pull = solved = np.zeros((0, 0))
    rows, load = np.zeros(0, np.int64), np.zeros((0, d, d))
    if bath is not None:
        own = np.column_stack([bath.relax, bath.kick, np.where(bath.rows == NOWHERE, 0.0, 2.0)])
        push, pull, load = -bath.push.T, bath.pull, bath.load
        rows = bath.groups.astype(np.int64)
        if not scheme.model.varies:
            inverse = np.linalg.inv(np.eye(d) + load.sum(axis=0))
            push, solved = inverse @ push, -inverse @ load.sum(axis=0)
    singles = [np.array(x, np.float32, order="C") for x in (own, push, pull, load, solved)]
    return *singles[:3], rows, *singles[3:]


def _pack_profiles(scheme: Scheme) -> tuple[Any, ...] | None:
    """(spans; tables of the speeds and of the couplings; the cubics of A(y)).

    A span ends with the CV's period and whether it is stretched. A table has each cell's level and
    slope of an even number of factors. The first is empty unless a speed depends on another CV.
    """
    if not scheme.model.varies:
        return None
    axes, d = scheme.coordinates.axes, scheme.d
    n_groups = next(iter(axes.values())).factors.shape[1] - d
    spans, curves = np.zeros((d, 6)), np.zeros((d, 4 * PROFILE_CELLS))
    spans[:, 2] = 1  # A CV without a profile stays in a first cell, whose factors are 1.
    parts, tables = [slice(d if scheme.coordinates.crossed else 0), slice(d, None)], []
    for part in parts:
        n = len(range(d + n_groups)[part])
        table = np.zeros((d, PROFILE_CELLS, n + n % 2, 2), np.float32)
        table[..., 0] = 1
        for i, axis in axes.items():
            levels = axis.factors[:, part]
            table[i, :, :n, 0], table[i, :, :n, 1] = levels[:-1], np.diff(levels, axis=0)
        tables.append(table)
    for i, axis in axes.items():
        cell, per_turn = axis.length / PROFILE_CELLS, 1 / PROFILE_CELLS if axis.period else 0.0
        spans[i] = axis.lower, 1 / cell, PROFILE_CELLS, per_turn, axis.period or 0.0, axis.stretched
        if axis.stretched:
            curves[i] = (axis.curve.c[::-1].T * cell ** np.arange(4)).ravel()
    return spans, *(table.reshape(d, -1) for table in tables), curves


def _aligned(array: Array) -> Array:
    """A copy that starts on a cache line."""
    room = np.empty(array.size + 16, array.dtype)
    copy = room[-room.ctypes.data % 64 // room.itemsize :][: array.size].reshape(array.shape)
    copy[...] = array
    return copy
