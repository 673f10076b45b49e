"""The work behind a reporter: following a Simulation's clock and taking frames from it."""

from __future__ import annotations

import sys
import time as clock
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm

from ..core.findings import collecting_warnings, warn
from ..core.text import quoted
from ..core.units import PS, Array
from ..correlation.correlations import Correlations
from ..cvs.bound import Molecules
from ..drives.forces import BaseDrive
from ..io.run_files import RunLayout, live_runs
from ..io.run_writer import check_new
from . import run_conditions
from .doubts import find_doubts
from .driver import Driver
from .frame_store import FrameStore
from .sampler import Sampler, current_frame
from .settings_monitor import SettingsMonitor
from .thermostats import find_thermostat
from .turns import NEEDED, Turns
from .two_time_feed import ReplicaFeed, ReplicaSink

FLUSH_SECONDS = 60
"""A killed run loses no more than this, however slow it is."""
OFF_TIME = 1e-3
"""A clock that is off by this share of a step was set, or the step size was: it is no round-off."""
BLOWN_UP = 1e100
"""Values past this are as good as NaN, and their squares would overflow."""


class Subject(NamedTuple):
    """What a reporter records: CVs, or the three coordinates of many beads."""

    labels: dict[str, Any]
    definitions: tuple[str, ...]
    bind: Callable[[openmm.app.Simulation, Molecules], tuple[Any, dict[str, Any]]]
    """Gives what evaluates them, as a `CVSet` does, and further fields of the file's layout."""


class Settings(NamedTuple):
    """The checked arguments of a reporter."""

    path: Path | None
    interval: int
    subject: Subject
    drives: list[BaseDrive]
    append: bool
    overwrite: bool
    flush_interval: int
    n_lags: int
    """Of the live correlations. With 0 there are none."""
    timing: str
    two_time: ReplicaSink | None


class Recorder:
    """OpenMM does not tell a reporter of a checkpoint, so the step count is checked instead."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._interval = settings, settings.interval
        self._context: Any = None
        self._driver: Driver | None = None
        self._store: FrameStore | None = None
        self._feed: ReplicaFeed | None = None
        self._closed = self._asked = self._follows = False
        self._step, self._time, self._phase = sys.maxsize, 0.0, 0
        self._block_step, self._block_time = 0, 0.0
        self._driving: list[list[float]] = []
        self._origin: tuple[int, Array] | None = None
        self._deadline, self._turns = clock.monotonic() + FLUSH_SECONDS, Turns()

    def describe(self, simulation: openmm.app.Simulation, is_alone: bool) -> dict[str, Any]:
        """When the next report is due, and what it needs."""
        if self._closed:
            return {"steps": sys.maxsize, "periodic": None, "include": []}
        self._follows = self._turns.is_undisturbed(simulation, is_alone)
        if self._follows:
            return self._turns.request(self._interval)
        if simulation.context is not self._context:
            self._asked = True
            self._attach(simulation)
        if doubts := self._monitor.check(self._turns.since_check()):
            assert self._store is not None
            self._store.keep(doubts)
            warn(*doubts)
        step = self._context.getStepCount()
        if self._driver is None:
            if step < self._step:
                self._restart(step)
            self._step = step
            return self._turns.request(self._interval - step % self._interval)
        time = self._context.getTime().value_in_unit(PS)
        if step != self._step or time != self._time:
            self._restart(step)
        self._driver.check_next_step(time)
        due = (step + 1 - self._phase) % self._interval == 0
        return {"steps": 1, "periodic": False, "include": NEEDED if due else []}

    def report(self, state: openmm.State) -> None:
        """Take note of a step, and keep it if it is a frame."""
        sampler = self._sampler if self._follows and self._feed is None else None
        if (
            sampler
            and 0 < sampler.count < sampler.capacity - 1
            and clock.monotonic() < self._deadline
        ):
            # Nothing can have set the clock, and every few frames it is read all the same.
            sampler.hold(state)
            self._step += self._interval
            self._turns.reported()
            return
        # A State's time is in ps, and a Quantity hands on its number's attributes at little cost.
        step, time = state.getStepCount(), state.getTime().real
        if self._driver is not None:
            if abs(time - self._time - self._dt) > OFF_TIME * self._dt:
                self.flush()
                self._monitor.check_step_size()
            self._driver.advance(step, time)
        self._step, self._time = step, time
        if (step - self._phase) % self._interval == 0:
            self._take(state, step, time)
            self._turns.reported()

    def flush(self) -> None:
        """Hand the buffered frames to the store, as far as they are finite."""
        if self._store is None or not self._sampler.count:
            return
        self._deadline = clock.monotonic() + FLUSH_SECONDS
        values, velocities = self._sampler.drain()
        driving, self._driving = np.array(self._driving or [[0.0]] * len(values)), []
        sound = (np.abs(values) < BLOWN_UP) & (np.abs(velocities) < BLOWN_UP)
        good = sound.all(axis=1) & np.isfinite(driving).all(axis=1)
        n = len(good) if good.all() else int(good.argmin())
        if n:
            protocol = dict(zip(self._store.layout.protocol_names, driving[:n, 1:].T))
            frames: dict[str, Any] = {"values": values[:n], "velocities": velocities[:n]}
            frames |= {"work": driving[:n, 0], "protocol": protocol}
            segment = self._store.add(self._block_step, self._block_time, **frames)
            if self._feed is not None:
                self._feed.add(segment, frames, self._store.layout)
        if n < len(good):
            each = sound[n].reshape(self._store.layout.n_replicas, -1).all(axis=0)
            names = [name for name, ok in zip(self._store.layout.names, each) if not ok]
            raise ValueError(
                f"{quoted(names) if names else 'The work'} became NaN or infinite at step "
                f"{self._block_step + n * self._interval}: the run has blown up, or the CV is "
                "undefined there. The frames before that are kept. Minimise the energy first, or "
                "use a smaller time step."
            )

    def correlations(self) -> Correlations:
        """As `CVReporter.correlations`."""
        if self._store is None:
            raise ValueError(
                "There are no frames yet. Append the reporter to simulation.reporters, and call "
                "simulation.step()."
            )
        self.flush()
        return self._store.correlations()

    @property
    def overlooked(self) -> bool:
        """Whether a new recording is still waiting for a Simulation to call on it."""
        return not (self._asked or self._closed or self._settings.append)

    def end_segment(self) -> None:
        """As `CVReporter.end_segment`."""
        self.flush()
        if self._store is not None:
            self._store.end_segment()
            self._fresh, self._step = True, sys.maxsize

    def close(self) -> None:
        """As `CVReporter.close`."""
        if self._driver is not None and not self._closed:
            self._driver.stop()
        self._closed = True
        self.flush()

    def _take(self, state: openmm.State, step: int, time: float) -> None:
        sampler = self._sampler
        elapsed = sampler.count * self._interval
        off_time = abs(time - self._block_time - elapsed * self._dt) > OFF_TIME * self._dt
        if not elapsed or off_time or step != self._block_step + elapsed:
            self.flush()
            self._monitor.check_step_size()
            self._block_step, self._block_time = step, time
        sampler.add(state)
        if self._driver is not None:
            self._driving.append(self._driver.record(time))
        due = sampler.count == sampler.capacity or clock.monotonic() > self._deadline
        if due or (self._feed is not None and self._feed.ends_at(time)):
            self.flush()

    def _attach(self, simulation: openmm.app.Simulation) -> None:
        if self._context is not None:
            raise ValueError(
                "This reporter already records another Simulation. Make a new one for each, with "
                "append=True to carry on the same file."
            )
        settings = self._settings
        integrator = run_conditions.active_integrator(simulation.integrator)
        timing = run_conditions.velocity_timing(integrator, settings.timing)
        thermostat = find_thermostat(integrator, simulation.context)
        self._dt = run_conditions.step_size(integrator)
        molecules = Molecules.from_simulation(simulation)
        cvs, more = settings.subject.bind(simulation, molecules)
        positions, box = current_frame(simulation.context, molecules.periodic)
        delay = self._dt / 2 if timing == "half_step" else 0.0
        self._sampler = Sampler(
            cvs, molecules.periodic, delay, settings.flush_interval, positions.shape[1]
        )
        driver = None
        with collecting_warnings() as cautions:
            cvs.check(positions[:, cvs.atoms], box)
            run_conditions.warn_of_barostat(simulation.system)
            if settings.drives:
                driver = Driver(settings.drives, simulation, self._dt, delay > 0)
        doubts = find_doubts(simulation, thermostat, cvs, molecules)
        self._monitor = SettingsMonitor(simulation, settings.drives, doubts)
        doubts = (*doubts, *self._monitor.check())
        layout = RunLayout(
            **settings.subject.labels,
            **more,
            **thermostat.conditions,
            doubts=doubts,
            inherited=warn(*cautions),
            dt=self._dt * self._interval,
            interval=self._interval,
            has_velocities=timing != "none",
            has_work=driver is not None,
            protocol_names=() if driver is None else driver.names,
            definitions=settings.subject.definitions,
        )
        if settings.two_time is not None:
            self._feed = ReplicaFeed(settings.two_time, layout)
        if (path := settings.path) is not None and not (settings.append or settings.overwrite):
            check_new(path, "Give each reporter a file of its own.")
        append, inferred = settings.append, thermostat.inferred
        self._store = FrameStore(path, layout, settings.n_lags, append=append, inferred=inferred)
        self._context, self._driver, self._fresh = simulation.context, driver, not settings.append
        if path is not None:
            live_runs[path] = self
        warn(*doubts)

    def _restart(self, step: int) -> None:
        """Take up the run at a step that does not follow from the last one seen."""
        assert self._store is not None
        self.flush()
        state, fresh = self._sampler.measure(self._context), self._fresh
        if not fresh:
            self._store.rewind(step, state, self._origin)
        if fresh or self._origin is None:
            self._origin = step, state
        time = self._context.getTime().value_in_unit(PS)
        first_step = self._store.first_step
        if self._driver is not None:
            resumes = not fresh and first_step is not None and first_step < step
            if self._driver.start(step, time, may_resume=resumes) and first_step is not None:
                self._phase = first_step
            else:
                # A new replica, whose first frame is the equilibrium that it starts from.
                self._store.end_segment()
                self._phase = step
                self._take(self._context.getState(positions=True, velocities=True), step, time)
        self._step, self._time, self._fresh = step, time, False
