"""Running replicas or windows on an executor, and keeping each as it finishes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from ..core.findings import Finding, warn
from ..core.progress import progress_bar
from .doubts import unsaid
from .ensemble_store import EnsembleStore
from .replica import Outcome
from .simulation_spec import SimulationSpec

HOPELESS = 8
"""After this many failures and no success, the fault is in the settings and not in chance."""


class _InProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def run_tasks(
    work: Callable[[SimulationSpec, Any], Outcome],
    spec: SimulationSpec,
    task: Callable[[int], Any],
    chains: Sequence[Sequence[int]],
    store: EnsembleStore,
    executor: Executor | None,
    progress: bool | None,
) -> list[str]:
    """Run the tasks that the store lacks, one of each chain at a time. Return the errors."""
    queues = [[index for index in chain if index not in store.replicas] for chain in chains]
    total, name = sum(map(len, chains)), f"{store.stem}s"
    running: dict[Future[Outcome], tuple[int, int]] = {}
    idle, failures = list(range(len(queues))), []
    said: list[Finding] = []
    bar = progress_bar(total, name.title(), f" {name}", progress)
    try:
        bar.update(total - sum(map(len, queues)))
        while running or any(queues):
            while idle and (executor is not None or not running):
                if queues[chain := idle.pop(0)]:
                    index = queues[chain].pop(0)
                    future = (executor or _InProcess()).submit(work, spec, task(index))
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
                    said += warn(*unsaid(outcome.warnings, said))
                bar.update()
            if not store.replicas and (len(failures) >= HOPELESS or not (running or any(queues))):
                raise RuntimeError(f"Every run so far has failed, the first with {failures[0]}")
    except BrokenExecutor as error:
        if not store.replicas:
            raise
        failures += [f"a broken executor: {error}"] * (1 + len(running) + sum(map(len, queues)))
    finally:
        bar.close()
        for future in running:
            future.cancel()
    return failures
