"""The masses and frictions among which the steps choose, and what each does to one step.

Time is counted in steps, and the CVs are whitened by the steps' own scatter.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from ...core.linalg import symmetric_part, transposed
from ...core.periodic import Periods
from ...core.units import Array
from ...models.variation import Profile, Variation
from ...potentials.splines import Axis
from ..kernel.profiles import KEPT_SHARE, smooth_curves
from ..priors import ACROSS, OWN, SHARED, SMOOTHNESS, SPEED, STEP_SCALES
from .selection import Steps

KNOTS, CELLS = {1: 12, 2: 7}, {1: 128, 2: 24}
"""Along each CV: of the profiles, and within which the filter takes the motion as constant."""
FEW_STEPS = 5
"""The mean of fewer in a cell is more noise than drift."""
FASTEST, MOST_SWINGS = 3.0, 20.0
"""Per step, since a faster mode acts as γ; and the radians through which a mode may ring."""
OVERDAMPED = 30.0
"""γ per step. Beyond this a mass changes next to nothing, and only shortens a model's safe step."""
HARDLY_KNOWN = 1.2
"""The error of a logarithm from which its second order matters."""
ORDER, SHORT = 7, 0.1
"""A Taylor series of the first order is exact to round-off where the drift is below the second."""


class Motion(NamedTuple):
    """As the fields of a `GLEModel`, with `root` for its `velocity_root`."""

    root: Array
    drift: Array
    variation: Variation


class Mode(NamedTuple):
    """Where a term of the kernel starts from: rates are per step, and the frequency may be 0."""

    cv: int
    rate: float
    frequency: float


class Tables(NamedTuple):
    """For each cell, of the step and the hidden variables after it, one above the other.

    Their mean is carry · z + response · force + push. In equilibrium they have the `covariance`.
    """

    carry: Array
    covariance: Array
    response: Array
    push: Array


class Grid:
    """The cells of the `Tables` for some steps. A rim around them gives the slopes at the edges."""

    def __init__(self, steps: Steps, periods: Periods) -> None:
        axes, d = steps.axes, len(periods)
        self._periods, self._n, self._shape = periods, CELLS[d], [CELLS[d] + 2] * d
        self._closed = [bool(axis.period) for axis in axes]
        self._lower = np.array([axis.lower for axis in axes])
        self._sizes = np.array([axis.length for axis in axes]) / self._n
        self._centers = self._lower + self._sizes * (np.arange(-1, self._n + 1)[:, None] + 0.5)
        starts = self._located(steps.starts)
        counts, *sums = (
            scipy.ndimage.gaussian_filter(
                np.bincount(starts, x, (self._n + 2) ** d).reshape(self._shape), 1
            ).ravel()
            for x in (np.ones(len(starts)), *steps.moves.T)
        )
        self._usual = np.transpose(sums / (counts + FEW_STEPS))
        # A step's own middle would depend on its noise, and bias the force.
        self.cells = self._located(steps.starts + self._usual[starts] / 2)
        """Of each step: the one that is halfway along the usual step from its start."""

    def _located(self, points: Array) -> Array:
        places = np.floor((points - self._lower) / self._sizes).astype(int)
        places = np.where(self._closed, places % self._n, places) + 1
        return np.ravel_multi_index(places.T, self._shape, mode="clip")

    def tables(self, motion: Motion) -> Tables:
        """Exact for a constant motion and force, and of first order in how the motion varies."""
        (root, drift, variation), d = motion, len(self._sizes)
        along = [x.at(self._centers[:, x.cv], self._periods[x.cv]) for x in variation.profiles]
        factors = np.exp(along[0] if d == 1 else along[0][:, None] + along[1])
        factors = factors.reshape(-1, factors.shape[-1])
        local, speed = variation.drift_at(drift, factors[:, d:]), factors[:, :d, None] * root
        decay, once, twice = _integrals(local)
        carried, pushed = speed @ once[:, :d], once[..., :d] @ transposed(speed)
        moved = symmetric_part(speed @ twice[:, :d, :d] @ transposed(speed))
        ones = np.broadcast_to(np.eye(len(drift)), decay.shape)
        covariance = np.block([[2 * moved, transposed(pushed)], [pushed, ones]])
        carry, response = np.hstack([carried, decay]), np.hstack([moved, pushed])
        on_grid = response.reshape(*self._shape, -1, d)
        by_axis = [np.gradient(on_grid, size, axis=i) for i, size in enumerate(self._sizes)]
        slopes = np.reshape(by_axis, (d, *response.shape))
        # Where the response varies, only its divergence keeps exp(−U/kT) in equilibrium.
        push = np.einsum("jcij->ci", slopes)
        # A step that runs ahead of the usual one answers the force that drives both otherwise.
        diffusion = speed @ np.linalg.inv(local)[:, :d, :d] @ transposed(speed)
        driving = np.linalg.solve(diffusion, self._usual[..., None])[..., 0]
        ahead = np.zeros(covariance.shape)
        ahead[:, :d, :d] = np.einsum("jcik,ck->cij", slopes[:, :, :d], driving).clip(-1, 1) / 2
        push -= (ahead[..., :d] @ self._usual[..., None])[..., 0]
        wider = np.linalg.inv(np.eye(d + len(drift)) - ahead)
        return Tables(
            wider @ carry,
            wider @ covariance @ transposed(wider),
            wider @ response,
            (wider @ push[..., None])[..., 0],
        )


def _integrals(drift: Array) -> tuple[Array, Array, Array]:
    """exp(−𝐀), and its first and second integrals over one step, for a stack of drifts.

    SciPy's `expm` takes a stack one matrix at a time, which would cost more than the filter.
    """
    halvings = int(np.ceil(np.log2(max(np.abs(drift).sum(axis=-1).max() / SHORT, 1.0))))
    time, one = 0.5**halvings, np.eye(drift.shape[-1])
    twice = one + 0 * drift
    for k in range(ORDER + 2, 2, -1):
        twice = one - time / k * drift @ twice
    twice *= time**2 / 2
    once = time * one - drift @ twice
    decay = one - drift @ once
    for _ in range(halvings):
        twice, once = twice + time * once + decay @ twice, once + decay @ once
        decay, time = decay @ decay, 2 * time
    return decay, once, twice


@dataclasses.dataclass(frozen=True, eq=False)
class Motions:
    """A family, whose parameters all have the standard Gaussian as their prior.

    At its simplest it has one mass, and a friction that varies and has no memory.
    """

    axes: list[Axis]
    unwhiten: Array
    root: Array | None
    """Of the velocities' covariance, where the mass is given."""
    additions: tuple[Mode | None, ...] = ()
    """Each is a mode, or None for a mass that varies. Their parameters follow in this order."""

    @property
    def n_modes(self) -> int:
        """Among the `additions`."""
        return sum(x is not None for x in self.additions)

    @property
    def size(self) -> int:
        """The number of parameters. Those of a mode begin with its strength along each CV."""
        self._read(take := _Reader(np.zeros(1000), self.axes), np.inf)
        return take.used

    def adding(self, addition: Mode | None) -> Motions:
        """A wider family."""
        return dataclasses.replace(self, additions=(*self.additions, addition))

    def at(self, vector: Array, most_damping: float = np.inf) -> Motion:
        """A fitted mass is raised where γ would be above `most_damping`."""
        return self._read(_Reader(vector, self.axes), most_damping)

    def moved(self, vector: Array, shifts: Array) -> Array:
        """By each row of errors, which are of first order.

        A mass or a γ that is next to nothing has a logarithm with no bound, so it moves by itself.
        """
        d, powers = len(self.axes), np.zeros(len(vector))
        first = 0 if self.root is not None else d * (d + 1) // 2
        powers[:d], powers[first : first + d] = -2 * STEP_SCALES, 2 * STEP_SCALES
        is_open = np.abs(powers) * np.sqrt(np.mean(shifts**2, axis=0)) > HARDLY_KNOWN
        shifts, powers = shifts.copy(), powers[is_open]
        shifts[:, is_open] = np.log(np.maximum(1 + powers * shifts[:, is_open], 0.1)) / powers
        return vector + shifts

    def _read(self, take: _Reader, most_damping: float) -> Motion:
        d = len(self.axes)
        speed = take.root() if self.root is None else np.linalg.solve(self.unwhiten, self.root)
        friction, along = take.root(), np.where(np.eye(d), 1.0, ACROSS)
        if self.root is None and most_damping < np.inf:
            rates, turn = np.linalg.eigh(speed.T @ friction @ friction.T @ speed)
            slower = speed @ turn * np.sqrt(most_damping / np.maximum(rates, most_damping))
            speed = np.linalg.cholesky(slower @ slower.T)
        couplings = take.profiles(SHARED * along, least=0.0)
        speeds, columns = 0 * couplings, [np.zeros((d, 0))]
        blocks, groups = list[Array](), list[int]()
        for mode in self.additions:
            if mode is None:
                speeds = take.profiles(SPEED * along)
                continue
            strength, block = speed.T @ take(d) * STEP_SCALES, take.block(mode)
            # So scaled, the strength alone sets the mode's share of the total friction.
            coupling = strength / np.sqrt(np.linalg.inv(block)[0, 0])
            columns.append(np.outer(coupling, np.eye(len(block))[0]))
            blocks, groups = [*blocks, block], groups + [couplings.shape[2]] * len(block)
            own = couplings[..., [mode.cv]] + take.profiles(OWN * along[:, [mode.cv]])
            couplings = np.dstack([couplings, own])
        shares = np.einsum("ik,jk->kij", *[speed.T @ friction] * 2)
        drift = scipy.linalg.block_diag(shares.sum(axis=0), *blocks)
        drift[:d, d:] = np.hstack(columns)
        drift[d:, :d] = -drift[:d, d:].T
        knots = [x.lower + np.linspace(0, x.length, KNOTS[d], not x.period) for x in self.axes]
        shares = np.concatenate([shares, np.zeros((self.n_modes, d, d))])
        profiles = tuple(map(Profile, range(d), knots, speeds, couplings))
        variation = Variation(np.array(groups, int), shares, profiles)
        return Motion(self.unwhiten @ speed, drift, variation)


class _Reader:
    """Hands out the parameters of a vector in turn."""

    def __init__(self, vector: Array, axes: list[Axis]) -> None:
        self._vector, self._axes, self.used = vector, axes, 0

    def __call__(self, count: int) -> Array:
        self.used += count
        return self._vector[self.used - count : self.used]

    def root(self) -> Array:
        """A lower triangle with a positive diagonal, whose logarithms come first."""
        d = len(self._axes)
        lower, scales = np.eye(d), np.exp(STEP_SCALES * self(d))
        lower[np.tril_indices(d, -1)] = self(d * (d - 1) // 2)
        return lower * scales

    def block(self, mode: Mode) -> Array:
        """Of the drift."""
        rate = min(mode.rate * np.exp(self(1)[0]), FASTEST)
        if not mode.frequency:
            return np.array([[rate]])
        frequency = min(mode.frequency * np.exp(self(1)[0]), np.pi)
        rate += frequency / MOST_SWINGS
        return np.array([[rate, frequency], [-frequency, rate]])

    def profiles(self, widths: Array, least: float = KEPT_SHARE) -> Array:
        """(CVs, knots, columns) of smooth logarithms, whose priors have (CVs, columns) widths."""
        found = []
        for axis, own in zip(self._axes, widths):
            basis = smooth_curves(KNOTS[len(widths)], SMOOTHNESS, bool(axis.period), least)
            basis = basis - basis.mean(axis=0)  # The level is another parameter's.
            found.append(basis @ self(basis.shape[1] * len(own)).reshape(-1, len(own)) * own)
        return np.array(found)
