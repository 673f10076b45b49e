"""`simulate`: trajectories of a model, in memory or streamed to a file."""

from __future__ import annotations

from typing import Any

import numpy as np
import openmm

from .. import limits
from ..core.findings import collecting_warnings, warn
from ..core.immutable import frozen
from ..core.results import Result
from ..core.spelling import spelled
from ..core.units import Array, Quantity
from ..data.walker_files import pack_state
from ..drives.forces import DriveLike
from ..io.hdf5 import PathLike
from ..io.run_files import RunLayout, read_index
from ..io.run_writer import RunWriter, check_new
from ..models.driven import PROTOCOL_TIME
from ..models.gle_model import GLEModel
from ..models.walkers import Trajectory
from .starts import InitialLike
from .stepping import Run


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run.

    Args:
        result: What it had made by then, which is kept as `.result`.
    """

    def __init__(self, result: Result) -> None:
        super().__init__("The run was stopped. This exception's .result holds what was done.")
        self.result = result


def simulate(
    model: GLEModel,
    n_steps: int,
    dt: Quantity,
    *,
    n_walkers: int = 1,
    stride: int = 1,
    initial: InitialLike = None,
    drive: DriveLike = None,
    seed: int | None = None,
    backend: str = "numba",
    threads: int | None = None,
    platform: openmm.Platform | str | None = None,
    file: PathLike | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Trajectory:
    """Run independent walkers of a model. Frame 0 is the start, then one every `stride` steps.

    Args:
        model: A `GLEModel`.
        n_steps: Steps for each walker, rounded down to whole strides.
        dt: The step, in ps. `safe_step` gives a good one.
        n_walkers: The number of independent walkers.
        stride: Steps between frames.
        initial: By default walkers start in equilibrium. CV values of shape (d,) or (walkers, d)
            start them there with thermal velocities. An earlier result, its `final_state` or its
            file carries that run on, auxiliary variables and all.
        drive: A Pull or a Trap, or a list of them.
        seed: The same seed gives the same run on the same backend, with any number of threads.
        backend: "numba", "numpy" or "openmm". All take the same BAOAB step.
        threads: For "numba"; by default all available cores.
        platform: For "openmm"; by default Reference.
        file: Stream the frames to this file. The result is then mapped from it, not held.
        overwrite: Replace that file if it exists.
        progress: Show a progress bar. By default, on a terminal once the run gets long.

    Returns:
        A `Trajectory`, whose `.values` have the shape (walkers, frames, d).

    Examples:
        >>> mdgle.simulate(model, 1000, 0.01, n_walkers=8, stride=10, seed=0).values.shape
        (8, 101, 1)
    """
    with collecting_warnings() as found:
        run = Run(
            model,
            n_steps,
            dt,
            n_walkers=n_walkers,
            stride=stride,
            initial=initial,
            drive=drive,
            seed=seed,
            backend=backend,
            threads=threads,
            platform=platform,
            progress=progress,
        )
    layout = RunLayout(
        **model.labels,
        dt=run.scheme.dt * run.stride,
        temperature=model.temperature,
        # A doubt of the model's data is no doubt of its walkers, which are in equilibrium.
        inherited=(*warn(*found), *(finding.as_note() for finding in model.findings)),
        interval=run.stride,
        n_replicas=run.n_walkers,
        has_work=bool(run.scheme.drives),
        protocol_names=tuple(_protocol(run, np.zeros(0))),
        state_size=len(pack_state(run.start)),
    )
    if file is not None and not overwrite:
        check_new(file, f"Use another name, or pass {spelled('overwrite=True')}.")
    frames = _in_memory(run, layout) if file is None else _in_file(run, layout, file)
    frames |= {"start": run.start.time, "final_state": run.state()}
    result = Trajectory(**frames, **layout.conditions)
    if run.interrupted:
        raise Interrupted(result)
    return result


def _protocol(run: Run, times: Array) -> dict[str, Array]:
    applied = {name: protocol.sample(times) for name, protocol in run.scheme.protocols.items()}
    return applied if run.scheme.model.schedule is None else applied | {PROTOCOL_TIME: times}


def _in_memory(run: Run, layout: RunLayout) -> dict[str, Any]:
    what = f"{run.n_frames:,} frames of {run.n_walkers:,} walkers"
    remedy = "Raise stride, stream to disk with file="
    limits.check_floats(run.n_frames * layout.n_columns, what, remedy)
    shape, done = (run.n_walkers, run.n_frames), 0
    values, velocities = np.empty((*shape, layout.n_cvs)), np.empty((*shape, layout.n_cvs))
    work = np.empty(shape) if layout.has_work else None
    for piece in run:
        rows = slice(done, done := done + piece.values.shape[1])
        values[:, rows] = run.scheme.model.potential.wrap(piece.values)
        velocities[:, rows] = piece.velocities
        if work is not None:
            work[:, rows] = piece.work
    arrays = {"values": values, "velocities": velocities, "work": work}
    times = run.start.time + layout.dt * np.arange(done if layout.protocol_names else 0)
    frames = {name: None if a is None else frozen(a[:, :done]) for name, a in arrays.items()}
    return {**frames, "protocol": _protocol(run, times)}


def _in_file(run: Run, layout: RunLayout, path: PathLike) -> dict[str, Any]:
    writer = RunWriter(path, layout)
    for piece in run:
        count = writer.n_rows + np.arange(piece.values.shape[1])
        steps, times = run.start.step + count * run.stride, run.start.time + count * layout.dt
        frames = piece._replace(values=run.scheme.model.potential.wrap(piece.values))._asdict()
        writer.append(layout.join(0, steps, times, **frames, protocol=_protocol(run, times)))
    writer.set_state(pack_state(run.state()))
    shape = (writer.n_rows, layout.n_columns)
    return layout.split(np.asarray(np.memmap(path, "<f8", "r", read_index(path).offset, shape)))
