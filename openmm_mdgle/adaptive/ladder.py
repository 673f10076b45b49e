"""The windows of one rate, each with a run from either side that can be carried on.

All that is known is in the folder, so a kill loses only the pieces that were running.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import openmm

from ..biases.base import Restraint
from ..core.findings import said_once
from ..core.units import Array
from ..drives.forces import Trap
from ..io.hdf5 import PathLike
from ..recording.digests import make_digests
from ..recording.ensemble_store import EnsembleStore
from ..recording.run_conditions import active_integrator, step_size
from ..recording.simulation_spec import SimulationSpec, state_of
from ..recording.tasks import run_tasks
from ..recording.umbrella import WindowTask, run_window
from ..series import Series, replaced
from .route import SOURCE, TARGET, Route

SCOUT, MOST_PIECES = 0, 1000
"""Run 0 finds the time scales, and runs 2w and 2w + 1 are those of window w. A file's number is
that of its run times the second, plus that of its piece."""
SETTLING, PER_SPACING = 0.2, 0.1
"""In first pieces: how long a new run settles, and how much more for each spacing it moves."""


class Spring(NamedTuple):
    """A window's bias."""

    center: float
    stiffness: float


class OutOfTime(Exception):
    """The pieces would take the MD beyond `max_time`."""


class Ladder:
    """`on_piece` is told whenever MD has been added."""

    def __init__(
        self,
        simulation: openmm.app.Simulation,
        spec: SimulationSpec,
        route: Route,
        folder: PathLike,
        seed: int | None,
        executor: Executor | None,
        max_time: float,
        on_piece: Callable[[float], None],
    ) -> None:
        (self._force_group,), spec = spec.force_groups, spec._replace(drives=[], force_groups=[])
        regions = {"source or target": [region.text for region in route.regions]}
        digests = make_digests(simulation, spec, np.zeros(1), regions)
        self._store = EnsembleStore(folder, digests, seed, "piece")
        self._spec, self._executor, self._origin = spec, executor, state_of(simulation)
        self.route, self.max_time, self._on_piece = route, max_time, on_piece
        self.step = step_size(active_integrator(simulation.integrator))

    @property
    def seed(self) -> int:
        """The given one, or the one that the folder began with."""
        return self._store.seed

    def pieces(self, run: int) -> list[Series]:
        """In the order of time."""
        return [x for k, x in sorted(self._store.replicas.items()) if k // MOST_PIECES == run]

    def _last_pieces(self) -> dict[int, Series]:
        return {k // MOST_PIECES: x for k, x in sorted(self._store.replicas.items())}

    @property
    def md_time(self) -> float:
        """In ps. A run's clock starts before it settles."""
        return sum(float(x.times[-1]) for x in self._last_pieces().values())

    @property
    def springs(self) -> dict[int, Spring]:
        """Of each window that has both its runs."""
        started = self._last_pieces()
        return self._latest(run for run in started if run ^ 1 in started)

    @property
    def begun(self) -> dict[int, Spring]:
        """Also of those that a kill or `max_time` has left with one run."""
        return self._latest(run for run in self._last_pieces() if run != SCOUT)

    def _latest(self, runs: Iterable[int]) -> dict[int, Spring]:
        """A window whose centre has got a stiffer spring is left out."""
        pieces = self._last_pieces()
        found = {run // 2: spring_of(pieces[run]) for run in runs}
        latest = {spring.center: window for window, spring in found.items()}
        return {window: found[window] for window in latest.values()}

    @property
    def has_rounds(self) -> bool:
        """Whether any window has been carried on, so that the route was covered before."""
        return any(k % MOST_PIECES for k in self._store.replicas if k // MOST_PIECES != SCOUT)

    def joined(self, run: int) -> list[Series]:
        """A run's pieces as one Series, or as several if a kill has left a hole."""
        groups: list[list[Series]] = []
        for piece in self.pieces(run):
            follows = (
                groups and abs(piece.start - groups[-1][-1].times[-1] - piece.dt) < piece.dt / 2
            )
            groups += [] if follows else [[]]
            groups[-1].append(piece)
        return [_joined(group) for group in groups]

    def offsets(self, run: int, center: float) -> Array:
        """A run's values of the biased CV, from a centre."""
        values = np.concatenate([piece.values[0, :, 0] for piece in self.pieces(run)])
        return self.route.shortest(values - center)

    def scout(self, spring: Spring, n_steps: int) -> None:
        """Record every step, near where the Simulation is."""
        start = SCOUT if self.pieces(SCOUT) else None
        self._run({SCOUT: self._task(SCOUT, spring, n_steps, start, n_steps // 2)}, 1)

    def add(self, springs: Sequence[Spring], n_steps: int, interval: int) -> None:
        """Start both runs of these windows, and any that a kill has left out.

        Each starts where the nearest run of its side has ended, so the two sides spread out from
        their regions, and never learn of each other.
        """
        first = max(self._last_pieces()) // 2 + 1
        wanted = self.begun | dict(enumerate(springs, first))
        while True:
            tasks: dict[int, WindowTask] = {}
            for side in (SOURCE, TARGET):
                tasks |= self._next_wave(side, wanted, n_steps)
            if not tasks:
                return
            self._run(tasks, interval)

    def _next_wave(
        self, side: int, wanted: Mapping[int, Spring], n_steps: int
    ) -> dict[int, WindowTask]:
        route, started = self.route, self._last_pieces()
        places = {2 * w + side: route.seen_from(side, x.center) for w, x in wanted.items()}
        starts = {run: place for run, place in places.items() if run in started}
        starts = starts or {SCOUT: route.seen_from(side, route.anchors[side])}
        nearest = {
            run: min((abs((place - x) / route.spacing), start) for start, x in starts.items())
            for run, place in places.items()
            if run not in started
        }
        closest, tasks = min(nearest.values(), default=(0.0, 0))[0], {}
        for run, (way, start) in nearest.items():
            if way > (closest if start == SCOUT else max(closest, 1.5)):
                continue
            spring = wanted[run // 2]
            if start == SCOUT:
                way = abs(self.offsets(SCOUT, spring.center)[-1] / route.spacing)
            settling = round((SETTLING + PER_SPACING * float(way)) * n_steps)
            tasks[run] = self._task(run, spring, n_steps, start, settling)
        return tasks

    def extend(self, steps: Mapping[int, int], interval: int) -> None:
        """Carry on both runs of each window, by so many steps."""
        springs, runs = self.springs, [2 * w + side for w in steps for side in (SOURCE, TARGET)]
        self._run({k: self._task(k, springs[k // 2], steps[k // 2], k, 0) for k in runs}, interval)

    def _task(
        self, run: int, spring: Spring, n_steps: int, start: int | None, settling: int
    ) -> WindowTask:
        state = self._origin if start is None else self._store.states[start]
        seed, trap = (self.seed, run, len(self.pieces(run))), Trap(self._spec.cvs[0], *spring)
        settling = 0 if start == run else settling
        return WindowTask(
            state, [trap], [self._force_group], settling, n_steps, seed, True, start == run
        )

    def _run(self, tasks: Mapping[int, WindowTask], interval: int) -> None:
        total = self.md_time + self.step * sum(x.settling + x.n_steps for x in tasks.values())
        if total > self.max_time * (1 + 1e-9):
            raise OutOfTime
        numbers = {MOST_PIECES * run + len(self.pieces(run)): task for run, task in tasks.items()}
        chains = [[k for k in numbers if k // MOST_PIECES == run] for run in range(max(tasks) + 1)]
        spec = self._spec._replace(interval=interval)
        try:
            failures = run_tasks(
                run_window, spec, numbers.__getitem__, chains, self._store, self._executor, False
            )
        except RuntimeError as error:
            failures = [str(error)]
        self._on_piece(self.md_time)
        if failures:
            (trap,) = next(x for k, x in numbers.items() if k not in self._store.replicas).traps
            raise _failure(trap, failures[0])


def spring_of(piece: Series) -> Spring:
    """The one that it ran under."""
    (term,) = piece.bias
    assert isinstance(term, Restraint)
    return Spring(term.center, term.spring)


def _joined(pieces: Sequence[Series]) -> Series:
    first, velocities = pieces[0], [x.velocities for x in pieces if x.velocities is not None]
    return replaced(
        first,
        values=np.concatenate([x.values for x in pieces], axis=1),
        velocities=None if first.velocities is None else np.hstack(velocities),
        doubts=said_once(x for piece in pieces for x in piece.doubts),
    )


def _failure(trap: Trap, reason: str) -> Exception:
    _, stiffness, center = trap.table(np.zeros(1))[0]
    where = f"the window at {center:.3g}, with a spring of {stiffness:.3g}"
    if "NaN" not in reason:
        return RuntimeError(f"The MD failed in {where}: {reason}")
    return ValueError(
        f"The System blew up in {where}. Check that it is minimised, and that the regions are "
        "within its reach and in the CV's unit. If so, shorten the integrator's step, and begin "
        "again in a new folder."
    )
