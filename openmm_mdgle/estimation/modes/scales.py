"""Setting up a fit: the window, the whitening, and the target for each kind of potential."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import jackknife
from ...core.linalg import diagonal, symmetric_part, symmetric_power
from ...core.units import BOLTZMANN, Array
from ...correlation.correlations import Correlations
from ...correlation.timescales import SMOOTH, lag_indices, persistence, relaxation_times
from ...data.source import accumulate
from ...data.stretches import Chunk
from ...diagnostics.confinement import free_mask
from ...diagnostics.intake import Evidence
from ...diagnostics.resolution import unresolved
from ...diagnostics.run_length import Mixing
from ...models.gle_model import GLEModel
from ...potentials.base import Potential
from ..kernel.stand_in import convolution_weights, stand_in_stiffness
from .effort import effort_for
from .model_curves import Lags
from .objective import Objective, Target
from .parameters import Embedding, Ranges

LANDSCAPE_LAGS = 4096
WINDOWS_PER_RUN = 20
"""With fewer windows in a run, a block is shorter than a window and its errors mean little."""
FEWEST_LAGS, SHORTEST_WINDOW = 8, 32
"""In frames: the least that tells a mass from a friction, and that leaves room for a mode."""
WIDER = 4.0
"""From one window to the next."""
LEAST_BEND = 0.004
"""A curve that bends by less than this share counts as straight, however precise it is."""
LONGEST_RELAXATION = 1000
"""In frames. Hopping between wells takes longer, and says nothing of the kernel."""
IN_WELL = 4.0
"""After this many relaxation times of the force, the motion within a well has died down."""
UNINFORMATIVE = 0.1
"""A lag with a larger relative error than this could hide any slow mode, or invent one."""


def choose_window(c: Correlations, curves: Array, at_least: float) -> float:
    """Four times the last lag at which the curves are clearly not yet flat or straight."""
    longest = max(c.n_frames * c.dt / WINDOWS_PER_RUN, FEWEST_LAGS * c.dt)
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
    return float(min(max(4 * last * c.dt, SHORTEST_WINDOW * c.dt, at_least), frames[-1] * c.dt))


class Scales:
    """The lags and the whitening of a fit, and the way back to the CVs' own units.

    Times are in frames, so that nothing depends on their scale. `gram` is the stack of G_Ȧ, or
    None where the mass is to be fitted.
    """

    def __init__(self, c: Correlations, gram: Array | None, window: float) -> None:
        self._labels, self._dt = c.labels, c.dt
        gram = None if gram is None else gram * c.dt**2
        self.effort = effort = effort_for(d := c.n_cvs)
        self.picks = lag_indices(
            c, window, per_octave=effort.lags_per_octave, first=effort.first_lags
        )
        self.window = float(c.lags[self.picks[-1]])
        # A weak mode slower than the window changes the fit by nothing and ∫Γ by anything.
        self.ranges = Ranges(slowest=2 * c.dt / self.window, fastest=3.0, highest=0.9 * np.pi)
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
        drift = -embedding.generator()[first:, first:] / self._dt
        root = self.unwhiten @ embedding.velocity_root / self._dt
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


def harmonic_windows(c: Correlations, directions: Array) -> Iterator[float]:
    """The window that the MSD's bend calls for, then ever wider ones, as far as the run allows."""
    relaxed = 2 * relaxation_times(c)[~free_mask(directions)].max(initial=0)
    yield (window := choose_window(c, c.msd_stack, relaxed))
    while (wider := choose_window(c, c.msd_stack, WIDER * window)) > window:
        yield (window := wider)


def harmonic_setup(
    c: Correlations,
    gram: Array | None,
    window: float,
    stiffness_root: Array,
    circulation: Correlations | None,
) -> Setup:
    """Fit the MSD itself. `stiffness_root` is a stack of R, with RᵀR = spring / kT."""
    scales = Scales(c, gram, window)
    d, picks = c.n_cvs, scales.picks
    msd = scales.whitened(c.msd_stack[:, picks])
    roots = stiffness_root @ scales.unwhiten
    start = replace(scales.blank, stiffness_root=roots[0])
    velocity_lags, signed = np.zeros(0), np.zeros((len(msd), 0, d, d))
    if circulation is not None:
        shown = lag_indices(circulation, scales.window, per_octave=4, first=12)
        velocity_lags = circulation.lags[shown] / c.dt
        signed = scales.whitened(circulation.matrix_stack[: len(msd), shown, d:, d:] * c.dt**2)
        start = replace(start, rotation=np.zeros((d, d)))
    target = Target(
        effort=scales.effort,
        lags=Lags(c.lags[picks] / c.dt, velocity_lags),
        msd=msd,
        times=c.lags[picks],
        scale=symmetric_power(msd[0], -0.5),
        circulation=signed,
        measured=scales.measured | {"stiffness_root": roots},
        block_weights=c.block_weights,
        slack=scales.slack(c.lags[picks]),
    )
    return Setup(scales, target, start)


def landscape_setup(
    evidence: Evidence,
    gram: Array | None,
    max_lag: float | None,
    potential: Potential,
    kt: float,
    mixing: Mixing,
) -> Setup:
    """Fit the MSD through a harmonic stand-in, after a second pass for the mean force."""
    source, c, blur = evidence.source, evidence.c, evidence.blur
    d = c.n_cvs

    def with_force(chunk: Chunk) -> tuple[Array, None]:
        gradient = potential.evaluate(chunk.values.reshape(-1, d))[1] / kt
        return np.concatenate([chunk.values, gradient.reshape(chunk.values.shape)], axis=2), None

    periods = [*c.periods, *[None] * d]
    joint = accumulate(
        source.stretches,
        LANDSCAPE_LAGS,
        with_force,
        names=range(2 * d),
        units=None,
        periods=periods,
    )
    seen, force_msd = joint.msd_stack[..., :d, :d], joint.msd_stack[..., d:, :d]
    msd = blur.true_msd(seen, joint.n_dense)
    # The blur enters the force through the mean curvature, as any small step does.
    force_msd = force_msd + force_msd[0, 1] @ np.linalg.inv(seen[0, 1]) @ (msd - seen)
    # A landscape made without a block would have its curvature matched to the other blocks,
    # with ⟨∇U ∇Uᵀ⟩ = ⟨∇∇U⟩. Rescaling the force does that, and cancels much of the noise.
    curvature = force_msd[:, 1] @ np.linalg.inv(msd[:, 1])
    match = curvature @ np.linalg.inv(joint.matrix_stack[:, 0, d:, d:])
    force_msd = (match @ np.linalg.inv(match[0]))[:, None] @ force_msd
    step = np.linalg.cholesky(c.msd[1])
    # A few crossings say nothing of the kernel, and their noise passes for a slow mode. The
    # force relaxes within a well.
    relaxed = (
        relaxation_times(c).max()
        if mixing.is_enough
        else IN_WELL * relaxation_times(joint)[d:].max()
    )
    relaxed = min(2 * relaxed, LONGEST_RELAXATION * c.dt)
    window = max_lag or choose_window(
        joint, symmetric_part(step.T @ force_msd @ np.linalg.inv(step).T), relaxed
    )
    of_crossings = np.zeros(len(joint.lags))
    if not mixing.is_enough:
        # What the MSD holds beyond one well rests on a barrier that a few crossings have shaped.
        extent = np.linalg.eigvals(curvature[0] @ msd[0] / 2).real.max(axis=1)
        beyond = extent - extent[joint.lags <= relaxed].max()
        of_crossings = np.maximum(beyond, 0) / np.sqrt(max(mixing.seen, 1))
        if max_lag is None:
            informative = joint.lags[of_crossings > UNINFORMATIVE].min(initial=window)
            window = min(window, max(informative, relaxed, SHORTEST_WINDOW * c.dt))
    scales = Scales(c, gram, window)
    picks = lag_indices(joint, scales.window, per_octave=12, first=32)
    samples = np.union1d(picks, lag_indices(joint, scales.window, per_octave=24, first=48))
    msd = scales.whitened(msd)
    force_msd = scales.unwhiten.T @ force_msd @ scales.whiten.T

    # Any stiffness would do, so one is kept from vanishing on a flat landscape.
    stiffness = symmetric_power(stand_in_stiffness(force_msd[0, 1], msd[0, 1]), 1)
    stiffness += 0.01 * np.linalg.inv(msd[0, picks[-1]])
    frames = joint.lags / c.dt
    times = np.concatenate([np.geomspace(1 / 64, 1, 13)[:-1], [1.5, 2.5], frames[samples]])
    times.sort()
    start = replace(scales.blank, stiffness_root=np.linalg.cholesky(stiffness).T)
    target = Target(
        effort=scales.effort,
        lags=Lags(times, np.zeros(0)),
        msd=msd[:, picks],
        times=joint.lags[picks],
        scale=symmetric_power(np.linalg.inv(msd[0, picks]) + stiffness / 2, 0.5),
        circulation=np.zeros((len(msd), 0, d, d)),
        measured=scales.measured,
        block_weights=joint.block_weights,
        slack=np.hypot(scales.slack(joint.lags[picks]), of_crossings[picks]),
        quadrature=convolution_weights(frames[picks], times, frames[samples]),
        remainder=(force_msd - stiffness @ msd)[:, samples],
    )
    return Setup(scales, target, start)


def check_max_lag(c: Correlations, max_lag: float | None) -> None:
    """Refuse a window that the data cannot fill."""
    if max_lag is not None and not FEWEST_LAGS * c.dt <= max_lag * (1 + 1e-9) <= c.lags[-1] * 1.2:
        raise ValueError(
            f"max_lag must be from {FEWEST_LAGS} frames ({FEWEST_LAGS * c.dt:g} ps) to the longest "
            f"lag in the data ({c.lags[-1]:g} ps), not {max_lag:g} ps."
        )
