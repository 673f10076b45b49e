"""What `validate` measures, in the same way on the data and on the models' trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import jackknife
from ..core.linalg import diagonal
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..data.source import accumulate, correlate
from ..data.stretches import Chunk, Stretch, chunks, count_blocks, thinned_values
from ..diagnostics.wells import opened
from .checks import Curve, Measured

N_BINS = 60


class Statistics(NamedTuple):
    """Of one set of trajectories."""

    counts: Array
    """The jackknife stack of histograms, (estimates, d, bins + 2), with outliers at the ends."""
    block_weights: Array
    motion: Correlations
    """Of the CVs, unwrapped."""
    shape: Correlations
    """Of the CVs, with a bounded stand-in for each periodic one."""

    def distribution(self, i: int, n_bins: int, *, cumulative: bool) -> Measured:
        """The share of frames in, or up to, each bin of CV i."""
        shares = self.counts[:, i] / self.counts[:, i].sum(axis=1, keepdims=True)
        stack = (np.cumsum(shares, axis=1) if cumulative else shares)[:, 1 : n_bins + 1]
        return Measured(stack[0], jackknife.standard_error(stack, self.block_weights))

    def msd(self, lags: Array, i: int) -> Measured:
        """At lags in ps."""
        return _at(self.motion, self.motion.msd_stack[..., i, i], lags)

    def correlation(self, lags: Array, i: int, j: int, *, of_velocities: bool = False) -> Measured:
        """The correlation coefficient of CV i, after each lag, with CV j."""
        c, shift = (self.motion, self.motion.n_cvs) if of_velocities else (self.shape, 0)
        variance = diagonal(c.matrix_stack[:, :1])
        scale = np.sqrt(variance[..., i + shift] * variance[..., j + shift])
        return _at(c, c.matrix_stack[..., i + shift, j + shift] / scale, lags)


def _at(c: Correlations, stack: Array, lags: Array) -> Measured:
    picked = stack[:, np.searchsorted(c.lags, lags - c.dt / 4)]
    return Measured(picked[0], c.error_of(picked))


class Observed(NamedTuple):
    """One quantity of one window, in the data and in each model."""

    cv: str
    places: list[str]
    sides: list[Measured]
    """What is checked, at each of the `places`."""
    curve: Curve
    """What is plotted."""
    longer: float
    """The length of the first model's run over the data's, or 0 where its noise tells nothing."""

    @classmethod
    def over_lags(cls, cv: str, curve: Curve, longer: float) -> Observed:
        """Of a curve that is checked as it is plotted."""
        sides = list(map(Measured, curve.values, curve.errors))
        return cls(cv, [f"at {lag:.3g} ps" for lag in curve.x], sides, curve, longer)

    @property
    def kind(self) -> str:
        """As for a `Check`."""
        return self.curve.kind

    def at(self, x: Array) -> Array:
        """The curve's values and errors at other points, (2, sides, points). NaN beyond its end."""
        curve, x = self.curve, x * (1 - 1e-9)
        parts = curve.values, curve.errors
        return np.array([[np.interp(x, curve.x, y, right=np.nan) for y in rows] for rows in parts])


class Observables:
    """Bins and stand-ins, chosen from the data and then held fixed."""

    def __init__(self, stretches: Sequence[Stretch], quantum: Array) -> None:
        self._cvs, samples = stretches[0], thinned_values(stretches, 200_000)
        self.edges, self._phases = [], []
        for values, period, step in zip(samples.T, self._cvs.periods, quantum):
            low, high = np.quantile(values, [1e-4, 1 - 1e-4])
            low, high, phase = low - 0.05 * (high - low), high + 0.05 * (high - low), 0.0
            if period:
                angles = 2 * np.pi * values / period
                low, high = np.quantile(opened(values, period), [0, 1])
                x, y = np.linalg.eigh(np.cov(np.cos(angles), np.sin(angles)))[1][:, -1]
                phase = np.arctan2(y, x)
            edges = np.linspace(low, high, N_BINS + 1)
            if step:  # Every bin holds as many of the values that the rounding allows.
                low = values[0] + step * (np.round((low - values[0]) / step) - 0.5)
                width = step * np.ceil((high - low) / (N_BINS * step))
                edges = low + width * np.arange(np.ceil((high - low) / width) + 1)
            self.edges.append(edges)
            self._phases.append(phase)

    def of_runs(
        self, runs: Sequence[Sequence[Stretch]], c: Correlations, lags: Array, free: Array
    ) -> list[Observed]:
        """All quantities of the data, whose correlations are `c`, and of each model's run."""
        motions = [c, *(correlate(run, n_lags=c.n_dense) for run in runs[1:])]
        statistics, names = list(map(self._measure, runs, motions)), c.names
        held, longer, found = np.flatnonzero(~free).tolist(), motions[1].n_frames / c.n_frames, []

        def over_lags(kind: str, title: str, i: int, sides: list[Measured]) -> None:
            curve = Curve(kind, title, "lag (ps)", lags, *np.array(sides).swapaxes(0, 1))
            found.append(Observed.over_lags(names[i], curve, longer))

        for i in held:
            upper, width = self.edges[i][1:], self.edges[i][1] - self.edges[i][0]
            below, within = (
                [s.distribution(i, len(upper), cumulative=cumulative) for s in statistics]
                for cumulative in (True, False)
            )
            title, density = f"distribution of {names[i]}", np.array(within).swapaxes(0, 1) / width
            curve = Curve("distribution", title, c.label(i), upper - width / 2, *density)
            places = [f"(share below {x:.4g})" for x in upper]
            found.append(Observed(names[i], places, below, curve, 0.0))
        for i, name in enumerate(names):
            over_lags("msd", f"MSD of {name}", i, [s.msd(lags, i) for s in statistics])
        for i, j in [(i, j) for i in held for j in held if j <= i]:
            pair = f"correlation of {names[i]} with {names[j]}"
            title = f"autocorrelation of {names[i]}" if i == j else pair
            over_lags("correlation", title, i, [s.correlation(lags, i, j) for s in statistics])
        for i, name in enumerate(names if motions[1].has_velocities else ()):
            sides = [s.correlation(lags, i, i, of_velocities=True) for s in statistics]
            over_lags("velocity", f"velocity autocorrelation of {name}", i, sides)
        return found

    def _measure(self, stretches: Sequence[Stretch], motion: Correlations) -> Statistics:
        periods = self._cvs.periods

        def bounded(chunk: Chunk) -> tuple[Array, None]:
            values = chunk.values.copy()
            for i, period in enumerate(periods):
                if period:
                    values[..., i] = np.cos(2 * np.pi * values[..., i] / period - self._phases[i])
            return values, None

        shape = (
            accumulate(stretches, motion.n_dense, bounded, periods=None) if any(periods) else motion
        )
        counts = np.zeros((count_blocks(stretches), len(periods), N_BINS + 2))
        for chunk in chunks(stretches):
            values, blocks = chunk.values.reshape(-1, len(periods)), chunk.blocks().ravel()
            for i, (edges, period) in enumerate(zip(self.edges, periods)):
                offsets = (values[:, i] - edges[0]) % period if period else values[:, i] - edges[0]
                bins = np.clip(offsets / (edges[1] - edges[0]) + 1, 0, N_BINS + 1).astype(int)
                flat = np.bincount(blocks * (N_BINS + 2) + bins, minlength=counts[:, i].size)
                counts[:, i] += flat.reshape(len(counts), -1)
        weights = jackknife.block_weights(counts[:, 0].sum(axis=1))
        return Statistics(jackknife.leave_one_out(counts), weights, motion, shape)
