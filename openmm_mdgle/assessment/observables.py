"""What `validate` measures, in the same way on the data and on the models' trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import jackknife
from ..core.linalg import diagonal
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.stationary import MAX_BLOCKS
from ..data.source import accumulate, correlate
from ..data.stretches import Chunk, Stretch, chunks, thinned_values, total_frames
from ..diagnostics.wells import emptiest_angle
from .checks import Measured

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
                cut = emptiest_angle(values, period)
                low, high = np.quantile(cut + (values - cut) % period, [0, 1])
                x, y = np.linalg.eigh(np.cov(np.cos(angles), np.sin(angles)))[1][:, -1]
                phase = np.arctan2(y, x)
            edges = np.linspace(low, high, N_BINS + 1)
            if step:  # Every bin holds as many of the values that the rounding allows.
                low = values[0] + step * (np.round((low - values[0]) / step) - 0.5)
                width = step * np.ceil((high - low) / (N_BINS * step))
                edges = low + width * np.arange(np.ceil((high - low) / width) + 1)
            self.edges.append(edges)
            self._phases.append(phase)

    def measure(
        self, stretches: Sequence[Stretch], motion: Correlations | None = None
    ) -> Statistics:
        """The statistics of trajectories. `motion` saves work where it is already known."""
        motion = motion or correlate(stretches)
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
        counts = np.zeros((MAX_BLOCKS, len(periods), N_BINS + 2))
        total, done = total_frames(stretches), 0
        for chunk in chunks(stretches):
            values = chunk.values.reshape(-1, len(periods))
            blocks = (done + np.arange(len(values))) * MAX_BLOCKS // total
            done += len(values)
            for i, (edges, period) in enumerate(zip(self.edges, periods)):
                offsets = (values[:, i] - edges[0]) % period if period else values[:, i] - edges[0]
                bins = np.clip(offsets / (edges[1] - edges[0]) + 1, 0, N_BINS + 1).astype(int)
                flat = np.bincount(blocks * (N_BINS + 2) + bins, minlength=counts[:, i].size)
                counts[:, i] += flat.reshape(MAX_BLOCKS, -1)
        weights = jackknife.block_weights(counts[:, 0].sum(axis=1))
        return Statistics(jackknife.leave_one_out(counts), weights, motion, shape)
