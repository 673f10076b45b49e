"""`fit_beads`: thermostats under which interacting beads move as their all-atom run does."""

from __future__ import annotations

import dataclasses
import functools
import secrets
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from threadpoolctl import threadpool_limits

from ..core.findings import note, warn
from ..core.progress import progress_bar
from ..core.results import Result, result
from ..core.spelling import spelled
from ..core.units import PS, Quantity, to_count, to_positive
from ..integrators.step_size import DOUBTFUL, largest_step
from ..io.hdf5 import PathLike
from ..io.saving import load, save
from ..models.bead_run import BeadRun, in_chunks, molecules_of, with_frames
from ..models.gle_model import GLEModel
from .comparison import BeadRound, compared, on_misses, on_structure
from .intake import measure_target, to_run
from .model import BeadModel
from .motion import Motion, diffusion, normalised
from .running import TURN_PER_STEP, checked_system, last_frame, settled, steady_step, with_bonds_of
from .structure import spread_frames
from .thermostat import Seen, Thermostat
from .trials import Trial, Trials

ROUGH, FINE = 0.035, 0.015
"""The relative error of D in the first rounds, and in those that are near the answer."""
NEAR, WITHIN_NOISE = 4.0, 1.0
"""In errors. A step that changes the VACF by less than the second ends the rounds."""
CLOSE, CLOSE_VACF, MOST_FINE = 0.06, 0.025, 3
"""The last round must itself have D and the VACF so close, unless so many fine ones have run."""
TOO_SLOW = 0.9
"""Beads without friction that have less than this share of the run's D are refused."""


@result("BeadCheckpoint")
class Checkpoint(Result):
    """One round in a folder. The `mark` is of all that led to it."""

    mark: int
    seed: int
    trial: Trial


def fit_beads(
    run: BeadRun,
    system: openmm.System,
    *,
    seed: int | None = None,
    dt: Quantity = None,
    max_lag: Quantity = None,
    max_modes: int = 4,
    max_rounds: int = 10,
    folder: PathLike | None = None,
    platform: Any = None,
    progress: bool | None = None,
) -> BeadModel:
    """For each type of bead, the thermostat with memory that gives the run's VACF and diffusion.

    The forces between beads bring some friction of their own, so the beads are simulated and their
    thermostats corrected in rounds, until a round changes nothing beyond its noise. For 200 beads
    that takes a few minutes.

    Args:
        run: A `BeadRun` of the all-atom liquid, or the file of one.
        system: An ``openmm.System`` whose particles are the run's beads, as from `fit_pairs`. Any
            other serves as well, with bonds and constraints. It is left as it is.
        seed: Repeats the fit, if the platform is deterministic.
        dt: The beads' largest time step, in ps. By default, one that resolves their vibrations.
        max_lag: The longest lag to fit, in ps. By default, until molecules have left their cages.
        max_modes: For each type. A mode has two auxiliary variables, and must exceed the noise.
        max_rounds: Of simulation with memory.
        folder: Keeps each round. The same call then carries on after a kill.
        platform: An OpenMM Platform or its name. By default a GPU's, or else the CPU's.
        progress: Show a progress bar. By default, on a terminal.

    Returns:
        A `BeadModel`. Its `.models` are for a `BeadIntegrator`.

    Examples:
        >>> fitted = mdgle.fit_beads(liquid, system, seed=0)  # doctest: +SKIP
        >>> simulation = fitted.create_simulation(box=8.0)  # doctest: +SKIP
    """
    run = to_run(run)
    system, max_modes = checked_system(system, run), to_count(max_modes, spelled("max_modes"), 0)
    max_rounds, step = to_count(max_rounds, "max_rounds"), dt and to_positive(dt, "dt", PS)
    run = with_bonds_of(system, run)
    target, findings = measure_target(run, max_lag)
    with (
        threadpool_limits(1),
        progress_bar(None, "Fitting the thermostats", " rounds", progress) as bar,
    ):
        rounds = _Rounds(run, system, target, step, seed, folder, platform, bar)
        bare = rounds.trial(None, ROUGH)
        structure = warn(*on_structure(rounds.history[0]))
        _check_fast_enough(rounds.history[0], run)
        models = rounds.search(bare, max_modes, max_rounds)
        history, end = tuple(rounds.history), rounds.positions
        memoryless = rounds.search(bare, 0, max_rounds, with_memory=False)
    slopes = diffusion(target.stack, target.dt)
    notes = [
        *warn(*on_misses(history[-1], run, len(history) - 1)),
        *findings,
        *structure,
        INDEPENDENT_NOISE,
    ]
    return BeadModel(
        models=models,
        memoryless=memoryless,
        dt=min(
            rounds.trials.dt,
            *(largest_step(x, DOUBTFUL) for x in [*models.values(), *memoryless.values()]),
        ),
        history=history,
        beads=with_frames(run, end[None], doubts=(), inherited=()),
        system_xml=np.frombuffer(openmm.XmlSerializer.serialize(system).encode(), np.uint8),
        run_mark=mark_of(run),
        diffusion_errors=target.errors(slopes) / slopes[0],
        notes=(*run.doubts, *notes),
        inherited=run.inherited,
    )


INDEPENDENT_NOISE = note(
    "independent-noise",
    "Each bead has its own noise, so momentum is not conserved. The model has the run's structure "
    "and self-diffusion, but neither its hydrodynamics nor its viscosity. Its D is that of the "
    "run's box, and does not grow with the box as the liquid's own does.",
)


def mark_of(run: BeadRun) -> int:
    """A number by which the same frames are known again."""
    ends = [next(in_chunks(frames)) for frames in (run.positions[:1], run.positions[-1:])]
    return zlib.crc32(np.array(ends).tobytes())


def _check_fast_enough(bare: BeadRound, run: BeadRun) -> None:
    k = int(np.argmin(bare.diffusion + 3 * bare.diffusion_errors))
    if bare.diffusion[k] + 3 * bare.diffusion_errors[k] < TOO_SLOW:
        raise ValueError(
            f"With no friction at all, the beads of the type {run.type_names[k]!r} are already too "
            f"slow: they have {bare.diffusion[k]:.2g} times the run's D, and a thermostat can only "
            "slow them further. Their forces are too rough, or not those of this run. Use softer "
            "potentials, as from fit_pairs(), or map more atoms to each bead."
        )


def _may_be_last(last: BeadRound, n_fine: int) -> bool:
    """No round that would be reported as a miss ends a fit while more rounds are allowed."""
    is_close = np.abs(last.diffusion - 1).max() < CLOSE and last.vacf_miss.max() < CLOSE_VACF
    return last.moves_alike and bool(is_close or n_fine >= MOST_FINE)


class _Rounds:
    """The trials of one fit. Each starts where the last one ended, with a seed of its own."""

    def __init__(
        self,
        run: BeadRun,
        system: openmm.System,
        target: Motion,
        step: Any,
        seed: int | None,
        folder: PathLike | None,
        platform: Any,
        bar: Any,
    ) -> None:
        self._run, self._target, self._bar = run, target, bar
        self._folder = None if folder is None else Path(folder)
        if seed is None and (first := self._kept(0)) is not None:
            seed = first.seed
        self._seed = secrets.randbits(32) if seed is None else to_count(seed, "seed", 0)
        rng = np.random.default_rng(self._seed)
        self.positions, frequencies = settled(run, system, last_frame(run, system), platform, rng)
        # The run's own VACF starts to fall at the frequency of all its forces, the hidden ones too.
        whole = np.sqrt(2 * np.maximum(1 - normalised(target.stack[0])[:, 1], 0)) / target.dt
        self._frequencies = np.maximum(frequencies, whole)
        if not step:
            per_frame = np.ceil(target.dt * self._frequencies.max() / (1.15 * TURN_PER_STEP))
            step = steady_step(run, system, self.positions, target.dt / per_frame, platform, rng)
        self.trials = Trials(run, system, target, step, platform)
        self._rdfs = self.trials.structure.rdfs(self.trials.structure.counts(spread_frames(run)))
        settings = repr((mark_of(run), self._seed, target.stack.shape, self.trials.dt))
        self._mark = zlib.crc32((settings + openmm.XmlSerializer.serialize(system)).encode())
        self.history: list[BeadRound] = []

    def _path(self, number: int) -> Path | None:
        return None if self._folder is None else self._folder / f"round-{number:03}.h5"

    def _kept(self, number: int) -> Checkpoint | None:
        path = self._path(number)
        return load(path) if path is not None and path.exists() else None

    def trial(self, models: dict[Any, GLEModel] | None, error: float) -> Trial:
        """The next round, from the folder if it is there."""
        number, n_frames = len(self.history), self.trials.frames_for(error)
        kept = self._kept(number)
        if kept is not None and kept.mark != self._mark:
            raise ValueError(
                f"{self._folder} holds the rounds of another run, System, seed or step, and is "
                f"left as it is. Give the same ones, or another {spelled('folder=')}."
            )
        if kept is not None and kept.trial.was_run_with(models):
            trial = kept.trial
        else:
            trial = self.trials.run(models, self.positions, n_frames, (self._seed, number))
            if (path := self._path(number)) is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                save(Checkpoint(self._mark, self._seed, trial), path)
        self.positions, stack = trial.end, self._target.stack
        # Rounds are judged against this very run, so its own noise excuses no miss.
        exact = Motion(self._target.dt, np.broadcast_to(stack[0], stack.shape))
        self.history.append(last := compared(trial, exact, *self._rdfs))
        self._bar.set_postfix_str(f"VACF within {last.vacf_miss.max():.3f}", refresh=False)
        self._bar.update()
        return trial

    def search(
        self, bare: Trial, max_modes: int, max_rounds: int, *, with_memory: bool = True
    ) -> dict[Any, GLEModel]:
        """The thermostats that the rounds lead to, with their errors."""
        run, dt, numbers = self._run, self._target.dt, self._run.type_indices
        molecules, members = molecules_of(run.bonds, run.n_beads), np.bincount(numbers)
        masses = 1 / (np.bincount(numbers, 1 / run.masses) / members)
        heavier = (
            np.bincount(numbers, np.bincount(molecules, run.masses)[molecules]) / members / masses
        )
        thermal = (run.kt / masses)[:, None]
        each = zip((self._target.stack / thermal).swapaxes(0, 1), heavier, self._frequencies * dt)
        thermostats = [Thermostat(*own, with_memory=with_memory) for own in each]
        makers = [
            functools.partial(x.model, dt=dt, mass=m, temperature=run.temperature)
            for x, m in zip(thermostats, masses)
        ]
        seen = [[Seen(vacf, np.zeros(1))] for vacf in (bare.motion.stack / thermal).swapaxes(0, 1)]
        n_fine = 0
        for number in range(max_rounds + 1):
            best, changes = zip(*(x.improve(own, max_modes) for x, own in zip(thermostats, seen)))
            models = {name: make(x) for name, make, x in zip(run.type_names, makers, best)}
            # The memoryless friction is for comparison, and one round near the answer is enough.
            is_done = n_fine and max(changes) < (WITHIN_NOISE if with_memory else NEAR)
            is_done = is_done and (not with_memory or _may_be_last(self.history[-1], n_fine))
            if number == max_rounds or is_done:
                break
            is_near = number > 0 and max(changes) < NEAR
            n_fine += is_near
            trial = self.trial(models, FINE if is_near else ROUGH)
            for own, vacf, parameters in zip(
                seen, (trial.motion.stack / thermal).swapaxes(0, 1), best
            ):
                own.append(Seen(vacf, parameters))
        errors = (
            x.errors(own, parameters, make, alone=len(seen) == 1)
            for x, own, parameters, make in zip(thermostats, seen, best, makers)
        )
        return {
            name: dataclasses.replace(x, errors=own)
            for (name, x), own in zip(models.items(), errors)
        }
