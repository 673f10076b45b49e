"""`run_ensemble`: driven replicas from equilibrium starts, on any executor."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

import numpy as np
import openmm

from ..cvs.base import CV
from ..cvs.bound import Molecules
from ..cvs.collection import CVSet, to_cvs
from ..data.source import run_temperature
from ..drives.forces import LEDGER_NAME, global_parameters, named_protocols, to_drives
from ..feedback import progress_bar, warn
from ..io.hdf5 import PathLike
from ..series import Sampled, Series
from ..units import PS, Quantity, to_array, to_count
from . import run_conditions
from .ensemble_store import EnsembleRecord, Store
from .replica import Outcome, Recipe, Task, run_replica
from .thermostats import find_thermostat

BURN_IN = 10
"""A chain runs for this many spacings before its first start, to leave the others behind."""
MIN_SPACING = 500
"""Steps between a chain's starts by default: about a picosecond, in which velocities forget."""
ON_A_FRAME = 1e-3
"""A start time within this share of a frame is on it, but for round-off."""
HOPELESS = 8
"""After this many failures and no success, the fault is in the settings and not in chance."""


def run_ensemble(
    simulation: Any,
    cvs: Sequence[CV],
    drive: Any,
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
        drive: A drive or a list of them. They need not be attached.
        n_replicas: For each start time.
        n_steps: From the first start time to the protocol's end.
        start_times: Where on the protocol's clock replicas start. Several, about 1 to 2 kT of
            work apart, keep the effective sample large under a strong drive.
        spacing: Undriven steps between a chain's starts. By default `n_steps`, and at least 500.
        n_chains: Independent undriven chains, and so the most tasks that run at once.
        folder: Keeps each finished replica. Call again to resume, or to add replicas.
        executor: Any ``concurrent.futures.Executor``, such as a process pool or a Dask client's
            ``get_executor()``. It does not change the result.
    """
    n_steps, interval = to_count(n_steps, "n_steps"), to_count(report_interval, "report_interval")
    spacing = max(n_steps, MIN_SPACING) if spacing is None else to_count(spacing, "spacing")
    starts = np.unique(to_array(start_times, "start_times", PS))
    dt = run_conditions.active_integrator(simulation).getStepSize().value_in_unit(PS)
    delays = (starts - starts[0]) / (dt * interval)
    if (
        n_steps % interval
        or np.any(np.abs(delays - delays.round()) > ON_A_FRAME)
        or delays[-1] > n_steps / interval - 2
    ):
        raise ValueError(
            f"n_steps and start_times must fall on frames, which are {interval} steps "
            f"({dt * interval:g} ps) apart, and all starts must come before the end."
        )
    times = starts[0] + dt * np.arange(n_steps + 1)
    recipe = _recipe(simulation, to_cvs(cvs), drive, times, interval, temperature, velocity_timing)
    n_chains, total = (
        to_count(n_chains, "n_chains"),
        to_count(n_replicas, "n_replicas") * len(starts),
    )
    entropy = np.random.SeedSequence(None if seed is None else to_count(seed, "seed", 0)).entropy
    layout = [n_steps, interval, spacing, n_chains, starts.tolist()]
    store = Store(
        folder, EnsembleRecord(str(entropy), _digests(recipe, times, layout)), seed is not None
    )
    state = simulation.context.getState(positions=True, velocities=True)
    origin = openmm.XmlSerializer.serialize(state)

    def task(index: int) -> Task:
        chain, group = index % n_chains, index % len(starts)
        return Task(
            state=store.states.get(chain, origin),
            spacing=spacing * (1 if chain in store.states else BURN_IN),
            start_time=float(starts[group]),
            n_steps=n_steps - interval * round(delays[group]),
            seed=(store.seed, index),
        )

    queues = [
        [i for i in range(c, total, n_chains) if i not in store.replicas] for c in range(n_chains)
    ]
    with progress_bar(total, "Replicas", " replicas", progress) as bar:
        bar.update(total - sum(map(len, queues)))
        failures = _run(recipe, task, queues, store, executor, bar.update)
    # Replicas of one chain stay together, so that error bars allow for their correlation.
    done = sorted((i for i in store.replicas if i < total), key=lambda i: (i % n_chains, i))
    groups = [[store.replicas[i] for i in done if i % len(starts) == g] for g in range(len(starts))]
    if failures:
        warn(
            f"{len(failures)} of {total} replicas failed and are left out, which biases the "
            f"ensemble if the drive broke them. The first error was {failures[0]}"
        )
    return [_stacked(group, recipe.temperature) for group in groups if group]


def _recipe(
    simulation: Any,
    cvs: list[CV],
    drive: Any,
    times: Any,
    interval: int,
    temperature: Quantity,
    timing: str,
) -> Recipe:
    drives = [item.tabulated(times) for item in to_drives(drive)]
    if not drives:
        raise ValueError("run_ensemble needs a drive: a Pull, a Trap, a Drive or a list of them.")
    integrator, context = run_conditions.active_integrator(simulation), simulation.context
    system = openmm.XmlSerializer.clone(simulation.system)
    # Other drives stay as they are now, as an umbrella should.
    given = {LEDGER_NAME} | {
        f.getName() for item in to_drives(drive) if (f := item.find_in(system))
    }
    for i in reversed(range(system.getNumForces())):
        force = system.getForce(i)
        if force.getName() in given:
            system.removeForce(i)
            continue
        # Parameters that the user has set in the Context become the copies' defaults.
        for k, name in enumerate(global_parameters(force)):
            force.setGlobalParameterDefaultValue(k, context.getParameter(name))
    CVSet(cvs, Molecules.from_system(system, simulation.topology))  # Fails now if a CV is unusable.
    run, timing = (
        find_thermostat(integrator, context).conditions,
        run_conditions.velocity_timing(integrator, timing),
    )
    if timing == "none":
        raise ValueError("A driven ensemble needs velocities. Use an integrator that has them.")
    platform = context.getPlatform()
    wanted = set(platform.getPropertyNames()) & {"Precision", "Threads"}
    return Recipe(
        system=openmm.XmlSerializer.serialize(system),
        integrator=openmm.XmlSerializer.serialize(integrator),
        topology=simulation.topology,
        platform=platform.getName(),
        properties={name: platform.getPropertyValue(context, name) for name in wanted},
        cvs=cvs,
        drives=drives,
        interval=interval,
        timing=timing,
        temperature=run_temperature(Sampled(dt=1.0, **run), temperature),
        thermostatted=run["temperature"] is not None,
    )


def _digests(recipe: Recipe, times: Any, layout: list[Any]) -> tuple[tuple[str, str], ...]:
    protocols = {
        n: [f"{x:.6g}" for x in p.sample(times)] for n, p in named_protocols(recipe.drives).items()
    }
    settings = {
        "system": _without_noise(recipe.system),
        "integrator": _without_noise(recipe.integrator),
        "set of CVs": [(cv.name, cv.definition()) for cv in recipe.cvs],
        "protocol": [protocols, [drive.definition() for drive in recipe.drives]],
        "temperature": recipe.temperature,
        "n_steps, report_interval, spacing, n_chains or start_times": layout,
    }
    return tuple((k, hashlib.sha256(repr(v).encode()).hexdigest()) for k, v in settings.items())


def _without_noise(xml: str) -> str:
    """The XML without what may differ between two runs of the same script."""
    return re.sub(r'(randomSeed|openmmVersion)="[^"]*"', "", xml)


class _InProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def _run(
    recipe: Recipe,
    task: Callable[[int], Task],
    queues: list[list[int]],
    store: Store,
    executor: Executor | None,
    tick: Callable[[], Any],
) -> list[str]:
    """Keep one task of each chain going. Return the errors of those that failed."""
    running: dict[Future[Outcome], tuple[int, int]] = {}
    idle, failures = list(range(len(queues))), []
    said: set[str] = set()
    try:
        while running or any(queues):
            while idle and (executor is not None or not running):
                if queues[chain := idle.pop(0)]:
                    index = queues[chain].pop(0)
                    future = (executor or _InProcess()).submit(run_replica, recipe, task(index))
                    running[future] = index, chain
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, chain = running.pop(future)
                idle.append(chain)
                if (error := future.exception()) is not None:
                    failures.append(f"{type(error).__name__}: {error}")
                else:
                    outcome = future.result()
                    store.keep(index, chain, outcome.state, outcome.series)
                    if outcome.series is None:
                        failures.append(outcome.error)
                    for message in set(outcome.warnings) - said:
                        said.add(message)
                        warn(message)
                tick()
            if not store.replicas and (len(failures) >= HOPELESS or not (running or any(queues))):
                raise RuntimeError(f"Every replica so far has failed, the first with {failures[0]}")
    except BrokenExecutor as error:
        if not store.replicas:
            raise
        failures += [f"a broken executor: {error}"] * (1 + len(running) + sum(map(len, queues)))
    finally:
        for future in running:
            future.cancel()
    return failures


def _stacked(replicas: list[Series], temperature: float) -> Series:
    first = replicas[0]
    arrays: Any = {
        name: np.concatenate([getattr(r, name) for r in replicas])
        for name in ("values", "velocities", "work")
    }
    conditions: Any = first.conditions | {"temperature": temperature}
    return Series(**arrays, **conditions, start=first.start, protocol=first.protocol)
