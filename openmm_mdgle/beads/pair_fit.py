"""`fit_pairs`: potentials under which beads have the structure of their all-atom run.

It starts from Boltzmann inversion. Each round then takes a Newton step with the covariance of the
counts, as inverse Monte Carlo does. That covariance is shrunk towards its diagonal, which alone
would be iterative Boltzmann inversion (IBI).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import openmm
import scipy
from threadpoolctl import threadpool_limits

from ..core.findings import caution, warn
from ..core.progress import progress_bar
from ..core.units import Array, Quantity, to_positive
from ..integrators.starts import to_seeds
from ..models.bead_run import BeadRun
from .intake import to_run
from .pairs import BeadTable, PairPotentials
from .running import TURN_PER_STEP, Runner, check_cutoff, langevin, last_frame, settled, steady_step
from .structure import PAIR, Grid, Structure, block_errors, spread_frames

FEWEST_COUNTS = 15.0
"""In all frames together. A node with fewer gives no energy, and lies in a wall."""
STEPS_PER_FRAME, FIRST_FRAMES, LONGEST_ROUND, ALL_FRAMES, MOST_ROUNDS = 12, 120, 1920, 5000, 24
"""Frames are about half a vibration apart. A round is doubled once its miss is mostly noise."""
PROGRESS = 0.8
"""A miss that is above this share of the last one is taken for noise, as a mixture's slow changes
of composition are, which one round cannot measure."""
FRICTION = 0.03
"""Of the sampling's thermostat, as a share of the beads' frequency: weak, so that they mix."""
LEAST_SHRINKAGE, ROUGHNESS, DAMPING, LARGEST_STEP = 0.15, 0.15, 0.9, 1.0
"""Of the covariance; the penalty on a step that zigzags; its factor; and its bound, in kT."""
POOLED_GAIN = 2.0
"""A step mends about half the miss of a first peak, which a plain average of rounds would keep."""
KINK, KINK_PER_BEND = 0.03, 0.7
"""The prior of a potential's third differences: in kT, and as a share of its second ones, as in a
Lennard-Jones core. Without it noise leaves ripples, which spoil all but short steps."""
SHARPEST = 1.0
"""In kT over a node squared. A grid resolves no sharper bend, which would only cost steps."""
WITHIN_NOISE, CLOSE, TOLERANCE = 1.5, 0.015, 0.1
"""In standard errors, rms; a miss in g(r) that is as good as none; and one that is warned of."""


def fit_pairs(
    run: BeadRun,
    *,
    cutoff: Quantity,
    seed: int | None = None,
    platform: Any = None,
    progress: bool | None = None,
) -> PairPotentials:
    """Pair potentials that give the radial distribution functions (RDFs), g(r), of a run's beads.

    If the run has bonds, the potentials of those and of their angles are fitted too. For 200 beads
    it takes a minute or two.

    Args:
        run: A `BeadRun`, or the file of one.
        cutoff: In nm, up to half the box. Three beads' diameters are usual.
        seed: Repeats the fit, if the platform is deterministic.
        platform: An OpenMM Platform or its name. By default a GPU's, or else the CPU's.
        progress: Show a progress bar. By default, on a terminal.

    Returns:
        `PairPotentials`, with `.energy(r, types)` and `.create_system(run)`.

    Examples:
        >>> pairs = mdgle.fit_pairs(liquid, cutoff=0.6, seed=0)  # doctest: +SKIP
        >>> system = pairs.create_system(liquid)  # doctest: +SKIP
    """
    run, cutoff = to_run(run), to_positive(cutoff, "cutoff", openmm.unit.nanometer)
    check_cutoff(cutoff, run.box)
    structure, rng = Structure(run, cutoff), np.random.default_rng(to_seeds(seed)[0])
    target = structure.counts(spread_frames(run))
    inversion, (wanted, noise) = _Inversion(structure, target, run.kt), structure.rdfs(target)
    energies, start, n_frames, misses = inversion.first_guess(), None, FIRST_FRAMES, list[float]()
    spent, pooled, last = 0, 0, np.inf
    with (
        threadpool_limits(1),
        progress_bar(None, "Fitting the structure", " rounds", progress) as bar,
    ):
        while len(misses) < MOST_ROUNDS and spent < ALL_FRAMES:
            system = inversion.potentials(energies).create_system(run)
            start, frequencies = settled(
                run, system, last_frame(run, system) if start is None else start, platform, rng
            )
            dt = steady_step(run, system, start, TURN_PER_STEP / frequencies.max(), platform, rng)
            integrator = langevin(run, FRICTION * frequencies.min(), dt, rng)
            runner = Runner(run, system, integrator, start, platform, rng)
            stride = round(STEPS_PER_FRAME * np.sqrt(frequencies.max() / frequencies.min()))
            runner.step(stride * FIRST_FRAMES // 6)
            counts, start = structure.counts(runner.frames(n_frames, stride)), runner.positions
            found, errors = structure.rdfs(counts)
            misses.append(float(np.abs(found - wanted).max()))
            bar.set_postfix_str(f"g(r) within {misses[-1]:.2f}", refresh=False)
            bar.update()
            miss, is_close = inversion.miss(counts)
            is_noise, last, spent = is_close or miss > PROGRESS * last, miss, spent + n_frames
            # Each round within the noise estimates the same answer, so those are averaged.
            pooled = n_frames + (pooled if is_noise else 0)
            energies = inversion.improved(
                energies, counts, DAMPING * min(POOLED_GAIN * n_frames / pooled, 1)
            )
            if is_close and errors.max() < CLOSE and misses[-1] < 3 * CLOSE:
                break
            n_frames = min(2 * n_frames, LONGEST_ROUND) if is_noise else n_frames
    notes = []
    if np.max(np.abs(found - wanted) - 2 * np.hypot(errors, noise)) > TOLERANCE:
        text = (
            "After {rounds} rounds the beads still miss g(r) by {miss:.2g}. The run may be too "
            "short or not a liquid in equilibrium, or the cutoff too short for its structure."
        )
        notes.append(caution("not-converged", text, rounds=len(misses), miss=misses[-1]))
    if noise.max() > TOLERANCE:
        text = (
            "The run gives g(r) to {error:.2g} only, and the potentials follow its noise. Run for "
            "longer."
        )
        notes.append(caution("too-short", text, error=noise.max()))
    fitted = inversion.potentials(energies)
    return PairPotentials(
        fitted.tables, fitted.lengths, misses, warn(*notes), inherited=run.findings
    )


class _Inversion:
    """Energies are in kT, on the nodes of all grids in turn."""

    def __init__(self, structure: Structure, counts: Array, kt: float) -> None:
        self._structure, self._target, self._kt = structure, counts.mean(axis=0), kt
        self._counts = counts
        self._least = FEWEST_COUNTS / len(counts)
        self._sampled = self._target >= self._least
        self._free = self._sampled.copy()
        for grid, sampled, free in zip(
            structure.grids, *map(structure.split, (self._sampled, self._free))
        ):
            if sampled.sum() < 4:
                raise ValueError(
                    f"The run has too few samples of the {grid.kind} {grid.types} for its "
                    "potential. Run for longer, with more such beads, or give a longer cutoff."
                )
            # A force does not feel a step at the cutoff, so the energy there stays zero.
            free[-1] &= grid.kind != PAIR
        guesses = zip(*map(structure.split, (self.first_guess(), self._sampled)))
        self._prior = scipy.linalg.block_diag(*(_smoothness(*x) for x in guesses)) / len(counts)

    def first_guess(self) -> Array:
        """The potential of mean force."""
        energies = -np.log(np.maximum(self._target, self._least / 2) / self._structure.ideal)
        for grid, own in zip(self._structure.grids, self._structure.split(energies)):
            own -= own[-1] if grid.kind == PAIR else own.min()
        return energies

    def potentials(self, energies: Array) -> PairPotentials:
        """With walls where the run has no samples."""
        parts = zip(self._structure.grids, *map(self._structure.split, (energies, self._sampled)))
        return PairPotentials(
            tuple(_walled(grid, own, sampled, self._kt) for grid, own, sampled in parts),
            self._structure.lengths,
        )

    def miss(self, counts: Array) -> tuple[float, bool]:
        """Its size, and whether it is within the noise of these frames on every grid."""
        floor = CLOSE / 3 * self._target + self._least / 10
        squares = (counts.mean(axis=0) - self._target) ** 2
        size = np.linalg.norm(np.sqrt(counts.mean(axis=0)) - np.sqrt(self._target))
        parts = zip(
            *map(
                self._structure.split,
                (squares / (block_errors(counts) ** 2 + floor**2), self._free),
            )
        )
        return float(size), all(own[free].mean() < WITHIN_NOISE**2 for own, free in parts)

    def improved(self, energies: Array, counts: Array, damping: float) -> Array:
        """After one step."""
        counts = counts[:, self._free]
        found, target = (
            counts.mean(axis=0) + self._least / 2,
            self._target[self._free] + self._least / 2,
        )
        # The run is the longer, and so shows the slow fluctuations, along which steps overshoot.
        both = counts, self._counts[:, self._free]
        scaled = np.vstack(
            [
                (x - x.mean(axis=0)) / np.sqrt(2 * len(x) * mean)
                for x, mean in zip(both, (found, target))
            ]
        )
        shrinkage = np.clip(counts.shape[1] / len(scaled) / 3, LEAST_SHRINKAGE, 0.6)
        curvature = (1 - shrinkage) * scaled.T @ scaled + shrinkage * np.eye(len(found))
        roots = (found * target) ** 0.25
        bends = np.diff(np.eye(len(found)), axis=0)[np.diff(np.flatnonzero(self._free)) == 1]
        curvature += ROUGHNESS * bends.T @ bends
        curvature += self._prior[np.ix_(self._free, self._free)] / np.outer(roots, roots)
        pull = roots * np.log(found / target) - (self._prior @ energies)[self._free] / roots
        step = np.linalg.solve(curvature, pull) / roots
        energies = energies.copy()
        energies[self._free] += np.clip(damping * step, -LARGEST_STEP, LARGEST_STEP)
        return energies


def _smoothness(energies: Array, sampled: Array) -> Array:
    """The inverse covariance of the prior, for a potential that bends about as this one does."""
    known, identity = np.flatnonzero(sampled), np.eye(len(energies))
    bends = np.abs(scipy.ndimage.uniform_filter1d(np.diff(energies[known], 2), 5))
    bends = np.interp(np.arange(len(energies) - 3) + 1.5, known[1:-1], bends)
    rows = np.diff(identity, 3, axis=0) / (KINK + KINK_PER_BEND * bends[:, None])
    rows = rows[~rows[:, ~sampled].any(axis=1)]
    return rows.T @ rows


def _walled(grid: Grid, energies: Array, sampled: Array, kt: float) -> BeadTable:
    """Beyond the samples the energy goes on rising, as a parabola."""
    nodes, known = np.arange(grid.size), np.flatnonzero(sampled)
    energies = np.interp(nodes, known, energies[known])
    for edge, inwards in [(known[0], 1), (known[-1], -1)]:
        if grid.kind == PAIR and inwards < 0:
            continue
        beyond = np.maximum(inwards * (edge - nodes), 0)
        slope = max((energies[edge] - energies[edge + 2 * inwards]) / 2, 0.3)
        energies += slope * beyond * (1 + beyond / 4)
    if grid.kind != PAIR:
        lowest = int(energies.argmin())
        for side in (energies[lowest:], energies[lowest::-1]):
            # The slope grows by no more than a bound from node to node.
            bounds = SHARPEST * np.arange(1, len(side))
            slopes = np.minimum.accumulate(np.diff(side) - bounds).clip(max=0) + bounds
            side[1:] = side[0] + np.cumsum(slopes)
    ends = float(known[0] * grid.spacing), float(known[-1] * grid.spacing)
    return BeadTable(grid.kind, grid.types, grid.spacing, kt * energies, ends)
