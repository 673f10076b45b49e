"""From windows to a model: the landscape, the modes, their profiles, and the refinement."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core import jackknife
from ...core.linalg import diagonal, symmetric_part
from ...core.results import make_labels
from ...core.units import BOLTZMANN, Array
from ...correlation.timescales import relaxation_times
from ...data.rounding import dithered
from ...data.source import accumulate
from ...data.stretches import Transformed, chunks, total_frames
from ...data.tilting import tilted
from ...data.velocities import with_velocities
from ...data.windows import Window
from ...diagnostics.intake import Evidence
from ...diagnostics.resolution import unresolved
from ...diagnostics.ringing import ringing_period
from ...diagnostics.windows import Unbiased, biased_cvs, unbiased_landscape
from ...integrators.scheme import Scheme
from ...integrators.step_size import safe_step, step_for_positions
from ...models.fit_results import ROUGH
from ...models.gle_model import GLEModel
from ...models.variation import Profile, Variation
from ...models.walkers import WalkerState
from ...potentials.base import Potential
from ..kernel.constant import Choices
from ..kernel.identity import BLOCK_WEIGHTS, FEWEST_FRAMES, FitLags, Identity, PlaceFit, Profiles
from ..kernel.mass_profile import Stretching, speed_profiles
from ..kernel.places import N_BLOCKS, Places, PlaceSums, blocked
from ..modes import mode_search
from ..modes.objective import Target
from ..modes.parameters import Embedding, Ranges
from ..modes.scales import FEWEST_LAGS, Scales, choose_window
from ..uncertainty import SMALL

SMALLEST_WINDOW_SHARE = 8
"""A run holds at least this many of the longest lag."""

LONGEST_LAG, IN_WINDOW = 3000, 8.0
"""In frames; and in relaxation times of the force, the least to which the lags reach."""

LONGER, MOST_FRAMES, MOST_STEPS = 4.0, 3 * 10**6, 4 * 10**8
"""A simulation is this many times the data, within these limits."""

MOST_SWINGS = 6
"""Of windows that ring. The spaced lags would skip later ones."""

ROUNDS, SETTLED = 3, 0.04
"""The refinement ends once a round changes the friction by less than this share, rms."""


class WindowFit(NamedTuple):
    """A model of biased runs, and all that is known of its quality."""

    model: GLEModel
    plausible: list[GLEModel]
    unbiased: Unbiased
    scales: Scales
    n_modes: int
    floor: float
    """The misfit of the identity, beyond its noise."""
    simulated: Simulated | None
    ringing: float | None
    """The period of windows that ring."""


class Simulated(NamedTuple):
    """How the walkers' local MSDs compare with the data's."""

    misfit: float
    excess: float
    """The rms of ln(model / data), and of what lies beyond two errors of it."""


class WindowFitter:
    """Works in y, where each CV's mass is constant along that CV."""

    def __init__(
        self,
        evidence: Evidence,
        windows: Sequence[Window],
        samples: Sequence[Array],
        choices: Choices,
    ) -> None:
        self._ringing = ringing_period(windows)
        self._choices, self._kt = choices, BOLTZMANN * choices.temperature
        found = [] if choices.mass is not None else speed_profiles(evidence)
        self._stretching = stretching = Stretching(found, evidence)
        self._evidence = stretching.applied_to(evidence) if found else evidence
        ends = np.cumsum([0, *(len(window.stretches) for window in windows)])
        self._groups = [self._evidence.source.stretches[a:b] for a, b in itertools.pairwise(ends)]
        self._samples = [stretching.to_y(dithered(x, evidence.blur.quantum)) for x in samples]
        biases = [lambda y, w=window: w.energy(stretching.to_values(y)) for window in windows]
        biased, periods = biased_cvs(windows), stretching.periods
        self._unbiased = unbiased_landscape(self._samples, biases, periods, biased, self._kt)
        self._potential = self._unbiased.landscape.potential
        self._felt = [tilted(self._potential, bias, self._kt) for bias in biases]
        self._places = Places(np.concatenate(self._samples), periods, biased)

    def result(self, refine: bool | None, seed: int, bar: Any) -> WindowFit:
        """Unless `refine` is False, walkers under the same biases correct the identity."""
        c, choices, rng = self._evidence.c, self._choices, np.random.default_rng([seed, 3])
        self._gram = c.matrix_stack[:, 0, c.n_cvs :, c.n_cvs :] if c.has_velocities else None
        if choices.mass is not None:
            self._gram = self._kt * np.linalg.inv(choices.mass)[None]
        self._scales = scales = Scales(c, self._gram, choices.max_lag or self._longest_lag())
        self._lags = FitLags.up_to(scales.window, c.dt)
        sums, mixing = self._measured(), self._mixing()
        self._speeds = self._crossed_speeds(sums, mixing)
        identity = Identity(scales, self._lags, sums, np.exp(mixing @ self._speeds), self._blur())
        bar.update()
        setup = identity.pooled
        _, best = mode_search.search(
            setup.target, setup.memoryless_start(), scales.ranges, choices.n_modes
        )
        self._profiles = Profiles(_with_some_friction(best.embedding, scales.ranges), self._places)
        equations = PlaceFit(identity, self._profiles, mixing, scales.ranges)
        vector, simulated, widening = equations.solve(self._profiles.start, rounds=2), None, 1.0
        bar.update()
        for _ in range(0 if refine is False else ROUNDS):
            before = self._frictions(vector)
            walkers, length = self._walkers(self._model(vector), identity, rng)
            targets = identity.targets_of(walkers)
            simulated, widening = _compared(identity.targets, targets), np.sqrt(1 + 1 / length)
            equations.allow_for(targets, vector)
            vector = equations.solve(vector)
            bar.update()
            if np.sqrt(np.mean((self._frictions(vector) - before) ** 2)) < SETTLED:
                break
        return WindowFit(
            model=self._stretching.restored(self._model(vector)),
            plausible=self._plausible(vector, equations, equations.shifts(vector, rng, widening)),
            unbiased=self._unbiased,
            scales=scales,
            n_modes=len(best.embedding.modes),
            floor=equations.floor,
            simulated=simulated,
            ringing=self._ringing,
        )

    def _forces(self, k: int, values: Array) -> Array:
        return (
            self._felt[k].evaluate(values.reshape(-1, values.shape[-1]))[1].reshape(values.shape)
            / self._kt
        )

    def _longest_lag(self) -> float:
        """As far as the force on a displacement still changes its course, and the runs allow."""
        c, d = self._evidence.c, self._evidence.c.n_cvs
        labels: Any = make_labels(2 * d, periods=[*c.periods, *[None] * d]) | {"dt": c.dt}

        def with_force(k: int, y: Array, _: Array | None) -> tuple[Array, None]:
            return np.concatenate([y, self._forces(k, y)], axis=2), None

        stretches = [
            Transformed(
                inner=stretch,
                function=functools.partial(with_force, k),
                **labels,
            )
            for k, group in enumerate(self._groups)
            for stretch in group
        ]
        joint = accumulate(stretches, 64, lambda chunk: (chunk.values, None))
        step = np.linalg.cholesky(c.msd[1])
        curves = symmetric_part(step.T @ joint.msd_stack[..., d:, :d] @ np.linalg.inv(step).T)
        window = choose_window(joint, curves, IN_WINDOW * relaxation_times(joint)[d:].max())
        usual = np.median([max(stretch.n_frames for stretch in group) for group in self._groups])
        most = max(min(usual / SMALLEST_WINDOW_SHARE, LONGEST_LAG), FEWEST_LAGS)
        return min(window, most * c.dt, MOST_SWINGS * (self._ringing or np.inf))

    def _measured(self) -> PlaceSums:
        sums = PlaceSums(self._places, self._lags.samples)
        for k, group in enumerate(self._groups):
            for chunk, blocks in blocked(group):
                sums.add(chunk.values, self._forces(k, chunk.values), blocks)
        return sums

    def _mixing(self) -> Array:
        """(places, knots): the mean of each hat, over the frames of each place."""
        total = np.zeros((self._places.count,) * 2)
        for samples, group in zip(self._samples, self._groups):
            weights = self._places.weights(samples)
            total += (weights.T @ weights).toarray() * total_frames(group) / len(samples)
        return total / np.maximum(
            total.sum(axis=1, keepdims=True) / len(self._places.knots), 1e-300
        )

    def _crossed_speeds(self, sums: PlaceSums, mixing: Array) -> Array:
        """(knots, d): the logarithm of the factor that each CV puts on the others' speeds."""
        c, places = self._evidence.c, self._places
        speeds = np.zeros((places.count, c.n_cvs))
        if (
            c.n_cvs == 1
            or self._choices.mass is not None
            or (unresolved(c).any() and not c.has_velocities)
        ):
            return speeds
        sizes = sums.frames.sum(axis=0)
        squares = diagonal(sums.stacks()[0][:, 0, 0]) / diagonal(c.msd[1])
        if c.has_velocities:
            squares = np.zeros_like(speeds)
            for chunk in chunks(self._evidence.source.stretches):
                values, rates = (x.reshape(-1, c.n_cvs) for x in with_velocities(chunk, c))
                squares += places.weights(values).T @ rates**2
            squares /= np.maximum(sizes[:, None], 1) * diagonal(c.vv[0])
        # A place tells its speed to about √(10 / frames), where the prior allows a half.
        weights = np.sqrt(np.where(sizes >= FEWEST_FRAMES, sizes, 0) / 10)
        for i in range(c.n_cvs):
            design = weights[:, None] * mixing[:, (others := places.axes != i)]
            measured = weights * np.log(np.maximum(squares[:, i], 1e-300)) / 2
            normal = design.T @ design + (4 + np.median(weights) ** 2 / 20) * np.eye(
                design.shape[1]
            )
            speeds[others, i] = np.linalg.solve(normal, design.T @ measured)
        return speeds

    def _blur(self) -> Array:
        """What must be added to the MSD at each lag, to free it of noise and rounding."""
        seen, true = self._evidence.source.correlations(), self._evidence.c
        frames = np.searchsorted(seen.lags, (self._lags.samples - 0.5) * seen.dt)
        return (true.msd - seen.msd)[frames.clip(0, len(seen.lags) - 1)]

    def _model(self, vector: Array, potential: Potential | None = None) -> GLEModel:
        embedding, logarithms = self._profiles.split(vector)
        d, places = embedding.d, self._places

        def constant(columns: Array) -> GLEModel:
            own = dataclasses.replace(embedding, friction_root=embedding.friction_root * columns)
            return self._scales.to_model(
                own, potential or self._potential, self._choices.temperature
            )

        frictions = np.zeros((self._profiles.n_groups, d, d))
        frictions[:d] = [constant(columns).drift[:d, :d] for columns in np.eye(d)]
        profiles = tuple(
            Profile(i, knots, self._speeds[places.axes == i], logarithms[places.axes == i])
            for i, knots in enumerate(places.knots)
        )
        groups = d + np.repeat(range(len(embedding.modes)), [m.size for m in embedding.modes])
        variation = Variation(groups.astype(int), frictions, profiles)
        return dataclasses.replace(constant(np.ones(d)), variation=variation)

    def _frictions(self, vector: Array) -> Array:
        """The logarithm of each CV's friction coefficient, all over the data."""
        points = np.concatenate([x[:: len(x) // 20 + 1] for x in self._samples])
        return np.log(diagonal(self._model(vector).friction_coefficient_at(points)))

    def _walkers(
        self, model: GLEModel, identity: Identity, rng: np.random.Generator
    ) -> tuple[PlaceSums, float]:
        """Their sums, and their length over the data's. They start from the data's own frames."""
        from ...integrators.lanes import WIDTH
        from ...integrators.numba_engine import NumbaEngine

        c, sums = self._evidence.c, PlaceSums(self._places, self._lags.samples)
        velocity_root = self._scales.whiten @ model.velocity_root
        stiffest = identity.squared_frequency * np.linalg.norm(velocity_root, 2) ** 2
        step = step_for_positions(model, stiffest)
        substeps = int(
            np.ceil(c.dt / (step if unresolved(c).all() else min(step, safe_step(model))))
        )
        total = min(LONGER * c.n_frames, MOST_FRAMES / c.n_cvs, MOST_STEPS / substeps)
        made = 0.0
        for k, (samples, group) in enumerate(zip(self._samples, self._groups)):
            share = total_frames(group) / c.n_frames
            n = max(round(total * share / WIDTH), 2 * int(self._lags.samples[-1]))
            starts = samples[rng.integers(len(samples), size=WIDTH)]
            state = WalkerState(
                starts, rng.standard_normal((WIDTH, len(model.drift))), np.zeros(WIDTH), 0.0, 0
            )
            own = dataclasses.replace(model, potential=self._felt[k])
            scheme = Scheme(own, c.dt / substeps, positions_only=True)
            engine = NumbaEngine(scheme, state, np.random.SeedSequence(rng.integers(2**63)), 1)
            y = engine.advance_coordinates(0.0, n, substeps).values
            blocks = np.repeat(np.arange(WIDTH) % N_BLOCKS, n).reshape(WIDTH, n)
            sums.add(y, self._forces(k, y), blocks, share / n)
            made += n * WIDTH
        return sums, made / c.n_frames

    def _plausible(self, vector: Array, equations: PlaceFit, shifts: Array) -> list[GLEModel]:
        best, members = self._model(vector), []
        points = np.concatenate([x[:: len(x) // 20 + 1] for x in self._samples])
        for k, (shift, potential) in enumerate(zip(shifts, self._unbiased.landscape.plausible())):
            near = self._model(np.clip(vector + SMALL * shift, *equations.bounds))
            wanted = (
                np.log(
                    diagonal(near.friction_coefficient_at(points))
                    / diagonal(best.friction_coefficient_at(points))
                )
                / SMALL
            )
            member = self._model(np.clip(vector + shift, *equations.bounds), potential)
            members.append(
                self._stretching.restored(self._led_back(member, best, wanted, points), k)
            )
        return members

    def _led_back(self, member: GLEModel, best: GLEModel, wanted: Array, points: Array) -> GLEModel:
        """Give the friction at each place its change of first order.

        The modes trade friction along a curved valley, which a straight step leaves.
        """
        assert member.variation is not None
        now = diagonal(member.friction_coefficient_at(points)) / diagonal(
            best.friction_coefficient_at(points)
        )
        excess = np.mean(np.log(now) - wanted.clip(-2, 2), axis=1) / 2
        weights = self._places.weights(points).toarray()
        fixes = np.linalg.solve(
            weights.T @ weights + 0.3 * np.eye(self._places.count), weights.T @ excess
        )
        profiles = tuple(
            dataclasses.replace(p, couplings=p.couplings - fixes[self._places.axes == p.cv, None])
            for p in member.variation.profiles
        )
        return dataclasses.replace(
            member, variation=dataclasses.replace(member.variation, profiles=profiles)
        )


def _with_some_friction(embedding: Embedding, ranges: Ranges) -> Embedding:
    """At L = 0, γ = L Lᵀ has no gradient, and would stay there in every place."""
    d, root = embedding.d, embedding.friction_root
    scale = embedding.scales(ranges)[d * (d + 1) // 2 * embedding.fit_mass]
    root = np.linalg.cholesky(root @ root.T + 1e-3 * scale**2 * np.eye(d))
    return dataclasses.replace(embedding, friction_root=root)


def _compared(data: Sequence[Target], walkers: Sequence[Target]) -> Simulated:
    stacks = [diagonal(np.array([t.msd for t in each])).swapaxes(0, 1) for each in (data, walkers)]
    seen, made = (np.log(np.maximum(stack, 1e-300)) for stack in stacks)
    error = np.hypot(*(jackknife.standard_error(x, BLOCK_WEIGHTS) for x in (seen, made)))
    misses, known = np.abs(made[0] - seen[0]), error < ROUGH
    beyond = np.maximum(misses - 2 * error, 0)
    return Simulated(
        *(float(np.sqrt(np.sum(x[known] ** 2) / max(known.sum(), 1))) for x in (misses, beyond))
    )
