"""`run_windows`: the windows of umbrella sampling, on any executor."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import openmm

from ..core import periodic
from ..core.findings import caution, collecting_warnings, said_once, warn
from ..core.units import Quantity, to_count
from ..cvs.base import CV
from ..cvs.bound import Molecules
from ..cvs.collection import labels_of, to_cvs
from ..drives.forces import Trap, global_parameters, to_drives
from ..integrators.starts import openmm_seed
from ..io.hdf5 import PathLike
from ..io.saving import load
from ..series import Series
from .digests import make_digests
from .driver import check_applied
from .ensemble_store import EnsembleStore
from .replica import Outcome, copy_of, own_generator
from .reporter import CVReporter
from .sampler import current_frame
from .simulation_spec import SimulationSpec, make_spec, state_of
from .tasks import run_tasks

STAGES = 50
"""The trap is moved to its window in this many stages, over the first half of the settling."""


class WindowTask(NamedTuple):
    """Steer the `state` into the window of these Traps, let it settle, and record it."""

    state: str
    traps: list[Trap]
    force_groups: list[int | None]
    """Of each trap that was attached."""
    settling: int
    n_steps: int
    seed: tuple[int, ...]
    in_pieces: bool = False
    """Whether its end is wanted for a further piece. Its clock then counts the settling too."""
    carries_on: bool = False
    """Whether the `state` is such an end, which needs neither steering nor new velocities."""


def run_windows(
    simulation: openmm.app.Simulation,
    cvs: Sequence[CV],
    traps: Sequence[Trap | Sequence[Trap]],
    *,
    n_steps: int,
    report_interval: int = 1,
    settling: int | None = None,
    temperature: Quantity = None,
    velocity_timing: str = "auto",
    folder: PathLike | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Series]:
    """Run an umbrella window for each Trap, and return them with their biases, for `fit`.

    Each starts from a copy of `simulation`, which is itself left as it is. Its trap is moved from
    there to its centre, and the run settles before it is recorded.

    Args:
        simulation: An equilibrated ``openmm.app.Simulation``.
        cvs: The CVs to record. They must include those that the traps act on.
        traps: For each window a constant `Trap`, or a list of them. They need not be attached;
            if one is, all on its CV take its force group.
        n_steps: Recorded in each window.
        report_interval: Steps between frames.
        settling: Steps before that. By default a fifth of `n_steps`.
        temperature: In K, where the integrator does not tell it.
        velocity_timing: As for `CVReporter`.
        folder: Keeps each finished window. Call again to resume, or with more traps at the end of
            the list to add windows.
        seed: Gives the same windows on any executor, if the platform is deterministic.
        executor: Any ``concurrent.futures.Executor``, such as a process pool.
        progress: Show a progress bar. By default, on a terminal once the run gets long.

    Returns:
        A `Series` for each window that did not fail, in the order of `traps`.

    Examples:
        >>> alanine = mdgle.molecules.capped_alanine()
        >>> phi = mdgle.Dihedral(*alanine.phi, name="phi")
        >>> traps = [mdgle.Trap(phi, center, spring=100) for center in (-1.3, -1.0)]
        >>> windows = mdgle.run_windows(alanine.simulation(seed=0), [phi], traps, n_steps=100)
        >>> [window.bias for window in windows]
        [(phi = -1.3,), (phi = -1,)]
    """
    n_steps, interval = to_count(n_steps, "n_steps"), to_count(report_interval, "report_interval")
    settling = n_steps // 5 if settling is None else to_count(settling, "settling", 0)
    cvs, times = to_cvs(cvs), np.array([0.0, 1.0])
    if n_steps < interval:
        raise ValueError(f"n_steps ({n_steps}) is below report_interval ({interval}). Raise it.")
    windows = _checked(traps, cvs)
    spec = make_spec(
        simulation,
        cvs,
        [trap for window in windows for trap in window],
        times,
        interval=interval,
        spacing=0,
        temperature=temperature,
        timing=velocity_timing,
        needs_velocities=False,
    )
    known = iter(spec.force_groups)
    groups = [[next(known) for _ in window] for window in windows]
    spec = spec._replace(drives=[], force_groups=[])
    layout = {"n_steps, report_interval or settling": [n_steps, interval, settling]}
    store = EnsembleStore(folder, make_digests(simulation, spec, times, layout), seed, "window")
    for index, kept in store.replicas.items():
        if index < len(windows) and len(kept.with_bias(windows[index]).bias) != len(kept.bias):
            raise ValueError(
                f"{folder} holds another window {index}, with {'; '.join(map(str, kept.bias))}. It "
                "is left as it is. Add new traps at the end of the list, or use another folder."
            )
    origin, indices = state_of(simulation), range(len(windows))

    def task(index: int) -> WindowTask:
        return WindowTask(
            origin, windows[index], groups[index], settling, n_steps, (store.seed, index)
        )

    failures = run_tasks(run_window, spec, task, [[i] for i in indices], store, executor, progress)
    found = list(spec.findings)
    if failures:
        missing = [index for index in indices if index not in store.replicas]
        text = (
            f"The windows {missing} failed and are left out, the first with {{error}} With "
            "folder=, the same call tries them again; more settling may help."
        )
        found += warn(caution("failed-runs", text, windows=missing, error=failures[0]))
    done = [store.replicas[index] for index in indices if index in store.replicas]
    return [dataclasses.replace(run, inherited=(*run.inherited, *found)) for run in done]


def _checked(traps: Sequence[Trap | Sequence[Trap]], cvs: Sequence[CV]) -> list[list[Trap]]:
    """Unattached copies, on the recorded CVs themselves."""
    windows, recorded = [], {cv.name: cv for cv in cvs}
    blank = Series(np.zeros((2, len(cvs))), 1e6, **labels_of(cvs))
    for window in [traps] if isinstance(traps, Trap) else traps:
        drives = to_drives(window)
        own = [trap for trap in drives if isinstance(trap, Trap)]
        if not own or len(own) < len(drives):
            raise TypeError(f"Each window must be a Trap or a list of Traps, not {window!r}.")
        terms: Any = [trap.as_bias(blank, None)[0] for trap in own]
        windows.append([Trap(recorded[t.cvs[0]], t.center, t.spring) for t in terms])
    if not windows:
        raise ValueError("traps is empty. Give a Trap for each window.")
    return windows


def run_window(spec: SimulationSpec, task: WindowTask) -> Outcome:
    """One task, in any process."""
    with own_generator(spec), collecting_warnings() as found, TemporaryDirectory() as folder:
        simulation = _held(spec, task, np.random.default_rng(task.seed))
        path = Path(folder) / "window.h5"
        reporter = CVReporter(path, spec.interval, spec.cvs, n_lags=1, velocity_timing=spec.timing)
        with reporter:
            simulation.reporters.append(reporter)
            simulation.step(task.n_steps)
        run = load(path)
    window = run.with_bias(task.traps)
    # The traps are declared now, but any other bias that the reporter found is not.
    doubts = said_once([*run.doubts, *window.doubts])
    window = dataclasses.replace(window, temperature=spec.temperature, doubts=doubts)
    return Outcome(state_of(simulation) if task.in_pieces else "", window, "", found)


def _held(
    spec: SimulationSpec, task: WindowTask, rng: np.random.Generator
) -> openmm.app.Simulation:
    """A Simulation that has settled in the window. Its traps are part of its System."""
    system = openmm.XmlSerializer.deserialize(spec.system)
    traps = [copy.copy(trap) for trap in task.traps]
    n_forces, centers, values = system.getNumForces(), [], dict(spec.parameters)
    # Traps that had a force group go first, so that no other takes it.
    for trap, group in sorted(zip(traps, task.force_groups), key=lambda pair: pair[1] is None):
        taken = {force.getForceGroup() for force in system.getForces()}
        trap.attach(system, spec.topology, force_group=None if group in taken else group)
    for trap in traps:
        force: Any = trap.find_in(system)
        own = {name: p(0.0) for name, p in trap.parameters(force.getName()).items()}
        # As defaults, these values do not count as a drive that someone forgot to record.
        for k, name in enumerate(global_parameters(force)):
            force.setGlobalParameterDefaultValue(k, own.get(name, 0.0))
        centers.append(next(iter(own)))
        values |= own
    held = spec._replace(system=openmm.XmlSerializer.serialize(system), parameters=values)
    simulation = copy_of(held, [], task.state, rng, n_forces)
    context, molecules = simulation.context, Molecules.from_system(system, spec.topology)
    check_applied(traps, simulation)
    if not task.carries_on:
        context.setTime(0.0)
        context.setVelocitiesToTemperature(spec.temperature, openmm_seed(rng))
    positions, box = current_frame(context, molecules.periodic)
    ways = []
    for trap, name in zip(traps, centers):
        bound = trap.bind(molecules)
        here = bound.evaluate(positions[:, bound.atoms], box)[0][:1]
        period = getattr(trap.cv, "period", None)
        ways.append(float(periodic.shortest(here - values[name], [period])[0]))
    for stage in range(STAGES - 1, -1, -1):
        for name, way in zip(centers, ways):
            context.setParameter(name, values[name] + way * stage / STAGES)
        simulation.step(task.settling // (2 * STAGES))
    simulation.step(task.settling - STAGES * (task.settling // (2 * STAGES)))
    if not task.in_pieces:
        context.setTime(0.0)
    simulation.currentStep = 0
    return simulation
