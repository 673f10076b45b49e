"""`run_ensemble`: driven replicas from equilibrium starts, on any executor."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import openmm

from ..core.findings import Finding, caution, warn
from ..core.units import PS, Quantity, to_array, to_count
from ..cvs.base import CV
from ..cvs.collection import to_cvs
from ..drives.forces import DriveLike
from ..io.hdf5 import PathLike
from ..series import Series
from . import run_conditions
from .digests import make_digests
from .doubts import unsaid
from .ensemble_store import EnsembleStore
from .replica import Task, run_replica
from .simulation_spec import make_spec, state_of
from .tasks import run_tasks

BURN_IN = 10
"""A chain runs for this many spacings before its first start, to leave the others behind."""
MIN_SPACING = 500
"""Steps between a chain's starts by default: about a picosecond, in which velocities forget."""
ON_A_FRAME = 1e-3
"""A start time within this share of a frame is on it, but for round-off."""


def run_ensemble(
    simulation: openmm.app.Simulation,
    cvs: Sequence[CV],
    drive: DriveLike,
    *,
    n_replicas: int,
    n_steps: int,
    report_interval: int = 1,
    start_times: Quantity = 0.0,
    spacing: int | None = None,
    n_chains: int = 8,
    temperature: Quantity = None,
    velocity_timing: str = "auto",
    folder: PathLike | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Series]:
    """Run driven replicas of an equilibrated Simulation, and return a Series for each start time.

    Starts are drawn from undriven copies of `simulation`, which is itself left as it is. A
    replica that fails is reported and left out.

    Args:
        simulation: An equilibrated ``openmm.app.Simulation``.
        cvs: A list of the d `CV`s to record.
        drive: A drive or a list of them. They need not be attached.
        n_replicas: For each start time.
        n_steps: From the first start time to the protocol's end.
        report_interval: Steps between frames.
        start_times: Where on the protocol's clock replicas start, in ps. Several, about 1 to 2 kT
            of work apart, keep the effective sample large under a strong drive.
        spacing: Undriven steps between a chain's starts. By default `n_steps`, and at least 500.
        n_chains: Independent undriven chains, and so the most tasks that run at once.
        temperature: In K, where the integrator does not tell it.
        velocity_timing: As for `CVReporter`.
        folder: Keeps each finished replica. Call again to resume, or to add replicas.
        seed: Gives the same replicas on any executor, if the platform is deterministic.
        executor: Any ``concurrent.futures.Executor``, such as a process pool or a Dask client's
            ``get_executor()``. It does not change the result.
        progress: Show a progress bar. By default, on a terminal once the work gets long.

    Returns:
        A `Series` of shape (replicas, frames, d) for each start time, with velocities and work.

    Examples:
        >>> (replicas,) = mdgle.run_ensemble(
        ...     alanine.simulation(seed=0), [phi], mdgle.Pull(phi, 5.0), n_replicas=2, n_steps=10
        ... )
        >>> replicas.work.shape
        (2, 11)
    """
    n_steps, interval = to_count(n_steps, "n_steps"), to_count(report_interval, "report_interval")
    spacing = max(n_steps, MIN_SPACING) if spacing is None else to_count(spacing, "spacing")
    starts = np.unique(to_array(start_times, "start_times", PS))
    dt = run_conditions.step_size(simulation.integrator)
    delays = (starts - starts[0]) / (dt * interval)
    between_frames = n_steps % interval or np.any(np.abs(delays - delays.round()) > ON_A_FRAME)
    if between_frames or delays[-1] > n_steps / interval - 2:
        raise ValueError(
            f"n_steps and start_times must fall on frames, which are {interval} steps "
            f"({dt * interval:g} ps) apart, and all starts must come before the end."
        )
    times = starts[0] + dt * np.arange(n_steps + 1)
    spec = make_spec(
        simulation,
        to_cvs(cvs),
        drive,
        times,
        interval=interval,
        spacing=spacing,
        temperature=temperature,
        timing=velocity_timing,
    )
    n_chains = to_count(n_chains, "n_chains")
    total = to_count(n_replicas, "n_replicas") * len(starts)
    names = "n_steps, report_interval, spacing, n_chains or start_times"
    layout = {names: [n_steps, interval, spacing, n_chains, starts.tolist()]}
    store = EnsembleStore(folder, make_digests(simulation, spec, times, layout), seed, "replica")
    origin = state_of(simulation)

    def task(index: int) -> Task:
        chain, group = index % n_chains, index % len(starts)
        return Task(
            state=store.states.get(chain, origin),
            spacing=spacing * (1 if chain in store.states else BURN_IN),
            start_time=float(starts[group]),
            n_steps=n_steps - interval * round(delays[group]),
            seed=(store.seed, index),
        )

    chains = [range(chain, total, n_chains) for chain in range(n_chains)]
    failures = run_tasks(run_replica, spec, task, chains, store, executor, progress)
    # Replicas of one chain stay together, so that error bars allow for their correlation.
    done = sorted((i for i in store.replicas if i < total), key=lambda i: (i % n_chains, i))
    groups = [[store.replicas[i] for i in done if i % len(starts) == g] for g in range(len(starts))]
    found = list(spec.findings)
    if failures:
        text = (
            "{n} of {total} replicas failed and are left out, which biases the ensemble if the "
            "drive broke them. The first error was {error}"
        )
        found += warn(caution("failed-runs", text, n=len(failures), total=total, error=failures[0]))
    return [_stacked(group, spec.temperature, found) for group in groups if group]


def _stacked(replicas: list[Series], temperature: float, found: list[Finding]) -> Series:
    first = replicas[0]
    names = "values", "velocities", "work"
    arrays: Any = {name: np.concatenate([getattr(r, name) for r in replicas]) for name in names}
    # Replicas of an earlier release may not know their thermostat.
    frictions = (replica.thermostat_friction for replica in replicas)
    friction = next(filter(None, frictions), first.thermostat_friction)
    conditions: Any = first.conditions | {
        "temperature": temperature,
        "thermostat_friction": friction,
        "doubts": unsaid((x for r in replicas for x in r.doubts), ()),
        "inherited": unsaid([*found, *(x for r in replicas for x in r.inherited)], ()),
    }
    return Series(**arrays, **conditions, start=first.start, protocol=first.protocol)
