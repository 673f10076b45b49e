"""Setting up the search for modes: the range of its lags, and the whitening of the CVs."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import jackknife
from ...core.linalg import diagonal
from ...core.spelling import spelled
from ...core.units import BOLTZMANN, Array
from ...correlation.correlations import Correlations
from ...correlation.timescales import SMOOTH, lag_indices, persistence
from ...diagnostics.resolution import unresolved
from ...models.gle_model import GLEModel
from ...potentials.base import Potential
from .effort import effort_for
from .objective import Objective, Target
from .parameters import Embedding, Ranges

RANGES_PER_RUN = 20
"""A run holds at least this many of the longest lag, or its blocks' errors would mean little."""
FEWEST_LAGS, SHORTEST_RANGE = 8, 32
"""In frames: the least that tells a mass from a friction, and that leaves room for a mode."""
LEAST_BEND = 0.004
"""A curve that bends by less than this share counts as straight, however precise it is."""
FASTEST_RATE, HIGHEST_FREQUENCY = 3.0, 0.9 * np.pi
"""Per frame. A faster mode acts as γ, and a higher frequency is aliased."""


def choose_max_lag(c: Correlations, curves: Array, at_least: float) -> float:
    """Four times the last lag at which the curves are clearly not yet flat or straight."""
    longest = max(c.n_frames * c.dt / RANGES_PER_RUN, FEWEST_LAGS * c.dt)
    frames = np.round(c.lags[: lag_indices(c, longest, per_octave=1)[-1] + 1] / c.dt)
    known = set(frames.tolist())
    wanted = sorted({m * 2.0**e for m in (4, 5, 6, 7) for e in range(-2, 60)} & known)
    starts = np.array([k for k in wanted if {2 * k, 4 * k} <= known])
    one, two, four = (curves[:, np.searchsorted(frames, n * starts)] for n in (1, 2, 4))
    bend, size = four - 3 * two + 2 * one, np.sqrt(np.abs(diagonal(four[0])))
    threshold = jackknife.threshold(bend[0].size, len(c.block_weights), jackknife.LENIENT)
    floor = LEAST_BEND * size[:, :, None] * size[:, None, :]
    bent = np.any(np.abs(bend[0]) > np.maximum(threshold * c.error_of(bend), floor), axis=(1, 2))
    last = starts[bent][-1] if bent.any() else 0.0
    return float(min(max(4 * last * c.dt, SHORTEST_RANGE * c.dt, at_least), frames[-1] * c.dt))


class Scales:
    """The lags and the whitening of a fit, and the way back to the CVs' own units.

    Times are in frames, so that nothing depends on their scale. `gram` is the stack of G_Ȧ, or
    None where the mass is to be fitted.
    """

    def __init__(self, c: Correlations, gram: Array | None, max_lag: float) -> None:
        self._labels, self.dt, self.block_weights = c.labels, c.dt, c.block_weights
        gram = None if gram is None else gram * c.dt**2
        self.effort = effort = effort_for(d := c.n_cvs)
        self.picks = lag_indices(
            c, max_lag, per_octave=effort.lags_per_octave, first=effort.first_lags
        )
        self.max_lag = float(c.lags[self.picks[-1]])
        # A weak mode slower than the longest lag changes the fit by nothing and ∫Γ by anything.
        self.ranges = Ranges(
            slowest=2 * c.dt / self.max_lag, fastest=FASTEST_RATE, highest=HIGHEST_FREQUENCY
        )
        self.unwhiten = np.linalg.cholesky(c.msd[1] if gram is None else gram[0])
        self.whiten = np.linalg.inv(self.unwhiten)
        self.blank = Embedding(
            stiffness_root=np.zeros((0, d)),
            friction_root=np.eye(d),
            rotation=None,
            velocity_root=np.eye(d),
            fit_mass=gram is None,
        )
        # Recorded velocities and one-step displacements differ by a share of a step's damping.
        lost = 1 - persistence(c).min()
        self._step_error = lost / 4 * c.dt if lost < 1 - SMOOTH and gram is not None else 0.0
        self.measured = {}
        if gram is None and not unresolved(c).any():
            # The noise of the speed is common to all short lags, and must not blur their shape.
            gram = c.msd_stack[:, 1]
        if gram is not None:
            self.measured["velocity_root"] = np.linalg.cholesky(self.whitened(gram))

    def slack(self, lags: Array) -> Array:
        """For `Target.slack`."""
        return self._step_error / lags

    def whitened(self, matrices: Array) -> Array:
        """Covariances of the CVs as those of the whitened ones."""
        return self.whiten @ matrices @ self.whiten.T

    def to_model(self, embedding: Embedding, potential: Potential, temperature: float) -> GLEModel:
        """An embedding of the whitened CVs as a model of the CVs themselves."""
        first, d = embedding.velocities.start, embedding.d
        drift = -embedding.generator()[first:, first:] / self.dt
        root = self.unwhiten @ embedding.velocity_root / self.dt
        gram = root @ root.T
        # The model's velocities are whitened by the Cholesky factor, which may differ in signs.
        turn = np.eye(len(drift))
        turn[:d, :d] = np.linalg.solve(np.linalg.cholesky(gram), root)
        mass = BOLTZMANN * temperature * np.linalg.inv(gram)
        return GLEModel(mass, potential, temperature, turn @ drift @ turn.T, **self._labels)


class Setup(NamedTuple):
    """All that the search for modes needs."""

    scales: Scales
    target: Target
    start: Embedding
    """Has the measured parts, and says which are fitted."""

    def memoryless_start(self) -> Embedding:
        """The best of a range of uniform frictions."""
        ranges = self.scales.ranges
        rates = np.geomspace(ranges.slowest / 10, 3 * ranges.fastest, 12)
        trials = [
            replace(self.start, friction_root=np.sqrt(r) * np.eye(self.start.d)) for r in rates
        ]
        objective = Objective(self.target, trials[len(trials) // 2])
        return min(trials, key=objective.cost)


def check_max_lag(c: Correlations, max_lag: float | None) -> None:
    """Refuse a range of lags that the data cannot fill."""
    if max_lag is not None and not FEWEST_LAGS * c.dt <= max_lag * (1 + 1e-9) <= c.lags[-1] * 1.2:
        raise ValueError(
            f"{spelled('max_lag')} must be from {FEWEST_LAGS} frames ({FEWEST_LAGS * c.dt:g} ps) "
            f"to the longest lag in the data ({c.lags[-1]:g} ps), not {max_lag:g} ps."
        )
