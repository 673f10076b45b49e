"""The online accumulator over the replicas of a driven ensemble."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..core import periodic
from ..core.conditions import Sampled, differ, is_unnamed, on_other_temperature, pooled
from ..core.findings import warn
from ..core.results import make_labels
from ..core.units import (
    BOLTZMANN,
    PS,
    Array,
    Quantity,
    to_array,
    to_count,
    to_float,
    to_positive,
    to_temperature,
)
from ..series import Series
from .timescales import lags_to_reach
from .two_time_correlations import TwoTimeCorrelations, same_protocol

N_BLOCKS = 16
BUFFER = 16 * N_BLOCKS
"""Replicas wait until there are this many, which turns their sums into large matrix products."""
LARGEST_EXPONENT = 200
"""The square of a weight must not overflow."""


class TwoTimeCorrelator:
    """Accumulates the mean, the two-time covariance and the work-weighted correlations.

    Its memory does not depend on the number of replicas. It grows with the square of `n_frames`,
    or linearly with `max_lag` given.

    Args:
        n_cvs: The number of CVs, d.
        dt: The time between frames, in ps.
        n_frames: Frames in the whole protocol, the first included.
        temperature: Of the equilibrium that the replicas start from, in K. None means no weights.
        max_lag: The longest t − s, in ps. By default the whole protocol.
        start_times: When the replicas start in ps, by default at 0. With several, all replicas run
            to the same end, and the weights pass smoothly from each group to the next.
        names: One for each of the d CVs.
        periods: Of each CV, in its unit, or None for one that has none.
        units: Of each CV, as text for labels.

    Examples:
        >>> correlator = mdgle.TwoTimeCorrelator(1, replicas.dt, replicas.n_frames, temperature=300)
        >>> correlator.add(replicas)
        >>> correlator.result().n_replicas
        4000
    """

    def __init__(
        self,
        n_cvs: int,
        dt: Quantity,
        n_frames: int,
        *,
        temperature: Quantity,
        max_lag: Quantity = None,
        start_times: Quantity = 0.0,
        names: Sequence[str] | None = None,
        periods: Sequence[Quantity] | None = None,
        units: Sequence[str] | None = None,
    ) -> None:
        d, self.n_frames = to_count(n_cvs, "n_cvs"), to_count(n_frames, "n_frames", 2)
        self.dt, n_lags = to_positive(dt, "dt", PS), self.n_frames
        if max_lag is not None:
            n_lags = min(lags_to_reach(to_positive(max_lag, "max_lag", PS), self.dt), n_lags)
        shape = (N_BLOCKS, self.n_frames, n_lags, 2 * d + 1, 2 * d + 1)
        limits.check_floats(
            6 * np.prod(shape, dtype=float),  # Three sums, and their copies in a result.
            f"A two-time grid of {self.n_frames:,} frames and {n_lags:,} lags",
            "Lower max_lag, record less often",
        )
        starts = np.unique(to_array(start_times, "start_times", PS))
        self.start, self.n_replicas = float(starts[0]), 0
        self._template = TwoTimeCorrelations(
            **make_labels(d, names, units, periods),
            dt=self.dt,
            temperature=None if temperature is None else to_temperature(temperature),
            start=self.start,
            start_frames=tuple(sorted({self.frame_at(time) for time in starts})),
            n_replicas=0,
            origin=np.zeros(d),
            plain=np.zeros(0),
            weighted=None,
            tallies=np.zeros(0),
            protocol={},
        )
        self._blends = _blends(self._template.start_frames, self.n_frames)
        self._origin = np.zeros(d)
        self._plain, self._tallies = np.zeros(shape), np.zeros((*shape[:2], 3))
        self._weighted: Array | None = None
        self._protocol: Mapping[str, Array] = {}
        self._waiting: dict[int, list[tuple[Array, Array]]] = {}
        self._n_summed = 0
        self._run_temperature: float | None = None

    def frame_at(self, time: float) -> int:
        """The frame on which a time falls."""
        position = (time - self.start) / self.dt
        if abs(position - round(position)) > 0.01 or not 0 <= round(position) < self.n_frames - 1:
            raise ValueError(
                f"A replica that starts at {time:g} ps is not on the time grid of "
                f"{self.n_frames} frames, {self.dt:g} ps apart from {self.start:g} ps. Start all "
                "replicas on the protocol's clock, with context.setTime()."
            )
        return round(position)

    def add(
        self,
        values: Quantity | Series,
        velocities: Quantity = None,
        work: Quantity = None,
        *,
        start: Quantity = None,
    ) -> None:
        """Add whole replicas.

        Args:
            values: A `Series`, or A of shape (frames, d) or (replicas, frames, d).
            velocities: With an array: Ȧ in units per ps, of the same shape.
            work: With an array: the running work in kJ/mol, without the last axis.
            start: With an array: which of the start times these have, in ps.
        """
        if isinstance(values, Series):
            series = values
        else:
            start = self.start if start is None else to_float(start, "start", PS)
            series = Series(values, self.dt, velocities=velocities, work=work, start=start)
        first = self._check(series)
        if isinstance(values, Series):
            self._pool_with(series)
        self._protocol = same_protocol(self._protocol, series.protocol)
        if not self.n_replicas:
            self._origin = series.values[0, 0].copy()
            if series.work is not None and self._template.temperature is not None:
                self._weighted = self._two_bands()
        work = np.zeros(series.values.shape[:2]) if series.work is None else series.work
        frames = np.concatenate([series.values - self._origin, series.velocities], axis=2)  # type: ignore[arg-type]
        self._waiting.setdefault(first, []).append((frames, work - work[:, :1]))
        self.n_replicas += series.n_replicas
        if self.n_replicas - self._n_summed >= BUFFER:
            self._flush()

    def merge(self, other: TwoTimeCorrelator | TwoTimeCorrelations) -> TwoTimeCorrelator:
        """Add the replicas of another.

        Args:
            other: A correlator of the same protocol, or its result.

        Returns:
            This correlator.
        """
        if other is self:
            raise ValueError("A correlator merged with itself would count every replica twice.")
        if not other.n_replicas:
            return self
        theirs = other.result() if isinstance(other, TwoTimeCorrelator) else other
        if not self.n_replicas:
            self._origin = theirs.origin
            self._weighted = None if theirs.weighted is None else self._two_bands()
        both = self._snapshot().merge(theirs)
        self._template = dataclasses.replace(self._template, **both.conditions)
        self._plain, self._tallies = both.plain.copy(), both.tallies.copy()
        self._weighted = None if both.weighted is None else both.weighted.copy()
        self._protocol, self.n_replicas = both.protocol, both.n_replicas
        self._n_summed = both.n_replicas
        return self

    def result(self) -> TwoTimeCorrelations:
        """The correlations of all replicas so far. Adding may go on afterwards."""
        if not self.n_replicas:
            raise ValueError(f"No replica of {self.n_frames} frames has been completed yet.")
        return self._snapshot()

    def _two_bands(self) -> Array:
        return np.zeros((N_BLOCKS, 2, *self._plain.shape[1:]))

    def _pool_with(self, series: Series) -> None:
        """Take over what a replica knows of its run. Where no labels were given, its own hold."""
        mine = self._template.conditions
        if is_unnamed(self._template) and not self.n_replicas:
            mine |= {"names": series.names}
        theirs: Any = series.conditions | {"temperature": None}
        if is_unnamed(series):
            theirs |= {"names": mine["names"]}
        if not any(series.periods):
            theirs |= {"periods": mine["periods"]}
        elif not any(mine["periods"]) and not self.n_replicas:
            mine |= {"periods": series.periods}
        both = pooled(Sampled(**mine), Sampled(**theirs))
        if differ(self._run_temperature, series.temperature):
            raise ValueError(
                f"The replicas were run at different temperatures, {self._run_temperature:g} and "
                f"{series.temperature:g} K. Treat each on its own."
            )
        if self._run_temperature is None and both.temperature:
            findings = warn(*on_other_temperature(series, both.temperature))
            both = dataclasses.replace(both, inherited=[*both.inherited, *findings])
        self._run_temperature = self._run_temperature or series.temperature
        self._template = dataclasses.replace(self._template, **both.conditions)

    def _snapshot(self) -> TwoTimeCorrelations:
        self._flush()
        return dataclasses.replace(
            self._template,
            n_replicas=self.n_replicas,
            origin=self._origin,
            plain=self._plain,
            weighted=self._weighted,
            tallies=self._tallies,
            protocol=self._protocol,
        )

    def _check(self, series: Series) -> int:
        if series.velocities is None:
            raise ValueError("A driven ensemble needs the CVs' velocities. Record them too.")
        if series.n_cvs != self._template.n_cvs:
            raise ValueError(f"The replica has {series.n_cvs} CVs, not {self._template.n_cvs}.")
        first = self.frame_at(series.start)
        same_step = abs(series.dt / self.dt - 1) < 1e-5
        if first not in self._blends or first + series.n_frames != self.n_frames or not same_step:
            raise ValueError(
                f"The replicas are on different time grids: one has {series.n_frames} frames "
                f"{series.dt:g} ps apart from {series.start:g} ps, but all must be {self.dt:g} ps "
                f"apart, begin at one of the start times and end at "
                f"{self.start + (self.n_frames - 1) * self.dt:g} ps. Leave out unfinished ones."
            )
        weighted = series.work is not None and self._template.temperature is not None
        if self.n_replicas and weighted != (self._weighted is not None):
            raise ValueError("The work is missing for some replicas. Record it for all of them.")
        return first

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for first, pieces in waiting.items():
            frames, work = (np.concatenate(parts) for parts in zip(*pieces))
            # Neighbours may be correlated, as in a folded run, so they share a block.
            for k, block in enumerate(np.array_split(np.arange(len(frames)), N_BLOCKS)):
                for begin in range(0, len(block), 2048):
                    rows = block[begin : begin + 2048]
                    self._sum((self._n_summed + k) % N_BLOCKS, first, frames[rows], work[rows])
            self._n_summed += len(frames)

    def _sum(self, block: int, first: int, frames: Array, work: Array) -> None:
        d, blend = self._template.n_cvs, self._blends[first][first:]
        frames[..., :d] = periodic.unwrap(frames[..., :d], self._template.periods, np.zeros(d))
        x = np.concatenate([np.ones_like(frames[..., :1]), frames], axis=2)
        if first == 0:
            _add_band(self._plain[block], x, x)
            self._tallies[block, :, 2] += work.sum(axis=0)
        if self._weighted is not None:
            assert self._template.temperature is not None
            reduced = work / (BOLTZMANN * self._template.temperature)
            weights = blend * np.exp(np.minimum(-reduced, LARGEST_EXPONENT))
            for band, factor in zip(self._weighted[block], (1.0, _derivative(reduced, self.dt))):
                _add_band(band[first:], x, x * (weights * factor)[..., None])
            self._tallies[block, first:, 0] += blend * len(x)
            self._tallies[block, first:, 1] += np.sum(weights**2, axis=0)


def _blends(start_frames: Sequence[int], n_frames: int) -> dict[int, Array]:
    """Each group's share at each frame. The solver differentiates in s, so shares are smooth."""
    frames, rises = np.arange(n_frames), [np.ones(n_frames)]
    for first, following in zip(start_frames[1:], [*start_frames[2:], n_frames]):
        x = np.clip((frames - first) / (following - first), 0, 1)
        rises.append(x * x * (3 - 2 * x))
    return dict(zip(start_frames, -np.diff(rises, axis=0, append=0)))


def _derivative(work: Array, dt: float) -> Array:
    """The derivative along the second axis, to fourth order but for the ends."""
    rate = np.gradient(work, dt, axis=1, edge_order=min(work.shape[1] - 1, 2))
    rate[:, 2:-2] -= np.diff(rate, 2, axis=1)[:, 1:-1] / 6
    return rate


def _add_band(band: Array, later: Array, earlier: Array) -> None:
    """band[s, k] += Σ later(s + k) earlier(s)ᵀ, as one matrix product for each tile of s."""
    n_replicas, n, c = later.shape
    n_lags, tile = band.shape[1], 16
    for first in range(0, n, tile):
        right = earlier[:, first : first + tile].reshape(n_replicas, -1)
        if not right.any():
            continue
        left = later[:, first : first + tile + n_lags - 1].reshape(n_replicas, -1)
        product = (left.T @ right).reshape(-1, c, right.shape[1] // c, c)
        for s in range(product.shape[2]):
            rows = product[s : s + n_lags, :, s]
            band[first + s, : len(rows)] += rows
