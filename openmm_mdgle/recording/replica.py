"""One driven replica, as a task that any process can run."""

from __future__ import annotations

import contextlib
import copy
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import openmm

from ..core.findings import Finding, collecting_warnings
from ..drives.forces import BaseDrive
from ..integrators.starts import openmm_seed
from ..series import Series
from .reporter import CVReporter
from .run_conditions import active_integrator, step_size
from .simulation_spec import SimulationSpec
from .unwrapping import HOST_PLATFORMS, ShiftReporter, is_shifted, wraps_molecules

ALL_GROUPS = -1
_SHARED_GENERATOR = threading.Lock()
"""Reference and CPU draw from one generator in each process, so threads must take turns."""


class Task(NamedTuple):
    """Carry an undriven chain on from `state`, then drive a replica from where it ends."""

    state: str
    spacing: int
    start_time: float
    n_steps: int
    seed: tuple[int, ...]


class Outcome(NamedTuple):
    """The chain's new state, and the replica or the reason why there is none."""

    state: str
    series: Series | None
    error: str
    warnings: list[Finding]


def run_replica(spec: SimulationSpec, task: Task) -> Outcome:
    """Run one task. A failure of the driven part is returned, so that the chain goes on."""
    rng = np.random.default_rng(task.seed)
    with own_generator(spec):
        chain = copy_of(spec, [], task.state, rng)
        if spec.redraw_at is not None:
            chain.context.setVelocitiesToTemperature(spec.redraw_at, openmm_seed(rng))
        chain.step(task.spacing)
        start = chain.context.getState(
            positions=True, velocities=True, parameters=True, integratorParameters=True
        )
        if not np.isfinite(np.asarray(start.getPositions(asNumpy=True))).all():
            raise ValueError("The undriven run became NaN. Minimise and equilibrate it first.")
        state = openmm.XmlSerializer.serialize(start)
        del chain
        try:
            with collecting_warnings() as found:
                return Outcome(state, _driven(spec, task, state, rng), "", found)
        except Exception as error:
            return Outcome(state, None, f"{type(error).__name__}: {error}", [])


def own_generator(spec: SimulationSpec) -> contextlib.AbstractContextManager[object]:
    """A context in which no other thread draws from the platform's random numbers."""
    return _SHARED_GENERATOR if spec.platform in HOST_PLATFORMS else contextlib.nullcontext()


def copy_of(
    spec: SimulationSpec,
    drives: list[BaseDrive],
    state: str,
    rng: np.random.Generator,
    n_own: int = -1,
) -> openmm.app.Simulation:
    """A Simulation in this `state`, with `drives`. Forces from `n_own` on are new too."""
    from openmm import app

    system, integrator = map(openmm.XmlSerializer.deserialize, (spec.system, spec.integrator))
    active = active_integrator(integrator)
    n_held = system.getNumForces()
    # Drives that had a force group go first, so that no other takes it.
    for drive, group in sorted(zip(drives, spec.force_groups), key=lambda pair: pair[1] is None):
        drive.attach(system, spec.topology, force_group=group)
    forces = system.getForces()
    if (applied := active.getIntegrationForceGroups()) != ALL_GROUPS:
        for force in forces[n_held if n_own < 0 else n_own :]:
            applied |= int(np.int32(1) << np.int32(force.getForceGroup()))  # A signed mask.
        integrator.setIntegrationForceGroups(applied)
    for source in [active, *forces]:
        if hasattr(source, "setRandomNumberSeed"):
            source.setRandomNumberSeed(openmm_seed(rng))
    platform = openmm.Platform.getPlatformByName(spec.platform)
    simulation = app.Simulation(spec.topology, system, integrator, platform, spec.properties)
    context = simulation.context
    for name in spec.parameters.keys() & set(context.getParameters()):
        context.setParameter(name, spec.parameters[name])
    context.setState(openmm.XmlSerializer.deserialize(state))
    held = [force for force in forces[:n_held] if is_shifted(force, context)]
    if held and wraps_molecules(simulation):
        simulation.reporters.append(ShiftReporter(held, simulation))
    return simulation


def _driven(spec: SimulationSpec, task: Task, state: str, rng: np.random.Generator) -> Series:
    drives = [copy.copy(drive) for drive in spec.drives]
    simulation = copy_of(spec, drives, state, rng)
    simulation.context.setTime(task.start_time)
    dt = spec.interval * step_size(simulation.integrator)
    kept = _Kept(start=task.start_time, dt=dt, n_frames=task.n_steps // spec.interval + 1)
    settings: Any = {"drive": drives, "n_lags": 1, "velocity_timing": spec.timing}
    with CVReporter(None, spec.interval, spec.cvs, two_time=kept, **settings) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(task.n_steps)
    if kept.series is None:
        raise ValueError("The replica's frames are not evenly spaced. Use a fixed step size.")
    return kept.series


@dataclass(kw_only=True)
class _Kept:
    """Takes a replica as a two-time correlator would. A file would cost more than a short run."""

    start: float
    dt: float
    n_frames: int
    series: Series | None = None

    def frame_at(self, time: float) -> int:
        return round((time - self.start) / self.dt)

    def add(self, series: Series) -> None:
        self.series = series
