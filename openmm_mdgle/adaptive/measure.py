"""`measure_rate`: from a Simulation to a rate of the precision that is asked for."""

from __future__ import annotations

import contextlib
import dataclasses
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import openmm

from ..core.findings import Finding, caution, collecting_warnings, note, warn
from ..core.progress import progress_bar
from ..core.results import Labelled, result
from ..core.text import duration
from ..core.units import BOLTZMANN, PS, Quantity, to_list, to_positive
from ..cvs.base import CV
from ..cvs.collection import labels_of, to_cvs
from ..drives.forces import Trap
from ..io.hdf5 import PathLike
from ..kinetics.rates import Rate, on_one_cv
from ..kinetics.regions import RegionLike
from ..models.gle_model import GLEModel
from ..recording.simulation_spec import make_spec
from ..series import Series
from .estimate import Estimate
from .ladder import Ladder, OutOfTime
from .layout import lay_out, scouted, stiffest_spring
from .rounds import GUESSED, sampled
from .route import Route


@result("MeasuredRate")
class MeasuredRate(Rate):
    """What `measure_rate` finds: a `Rate`, with what it was made from.

    Attributes:
        model: The `GLEModel` of the biased CV, for other regions or a permeability.
        windows: The runs that it was fitted to, two for each window, with the watched CVs.
        md_time: All the MD that was run, in ps, with the settling and with earlier calls'.
    """

    model: GLEModel
    windows: tuple[Series, ...]
    md_time: float

    def rows(self) -> list[list[str]]:
        return [*super().rows(), ["MD", f"{duration(self.md_time)} in {len(self.shares)} windows"]]


def measure_rate(
    simulation: openmm.app.Simulation,
    cv: CV,
    source: RegionLike,
    target: RegionLike,
    *,
    precision: float = 0.2,
    watch: Sequence[CV] = (),
    max_time: Quantity = None,
    folder: PathLike | None = None,
    executor: Executor | None = None,
    seed: int | None = None,
    temperature: Quantity = None,
    velocity_timing: str = "auto",
    refine: bool | None = None,
    progress: bool | None = None,
) -> MeasuredRate:
    """The mean first-passage time (MFPT) between two regions, from umbrella windows that it runs.

    It chooses the frame interval, the springs and the centres, and then adds MD where the error
    is. Each window is run from both regions, and their disagreement is part of the error.

    Args:
        simulation: An equilibrated ``openmm.app.Simulation``. It is left as it is.
        cv: The `CV` that leads from one region to the other.
        source: The region that is left, as ``(low, high)`` with None for an open end.
        target: The region that is reached. An angle goes there both ways round.
        precision: The relative standard error to reach.
        watch: Other CVs that might hide a slow motion. One that matters is named, and the windows
            in which it is slow are run until it mixes.
        max_time: The most MD to run, in ps. The result then has the precision that was reached.
        folder: Keeps all MD. The same call carries on after a kill, or to a finer precision.
        executor: Any ``concurrent.futures.Executor``, such as a process pool or Dask's.
        seed: Gives the same result on any executor, if the platform is deterministic.
        temperature: In K, where the integrator does not tell it.
        velocity_timing: As for `CVReporter`.
        refine: As for `fit`, of the last model.
        progress: Show the MD and the answer so far. By default, on a terminal.

    Returns:
        A `MeasuredRate`: a `Rate` with `.model`, `.windows` and `.md_time`.

    Examples:
        >>> simulation = alanine.simulation(seed=0)
        >>> mdgle.measure_rate(simulation, phi, (0.6, 1.4), (-2.8, -1.0))  # doctest: +SKIP
    """
    (cv,), precision = to_cvs([cv]), to_positive(precision, "precision")
    # A list of all dihedrals, say, holds the biased one too.
    others = (
        x for x in to_list(watch) if not isinstance(x, CV) or x.definition() != cv.definition()
    )
    cvs = to_cvs([cv, *others])
    if precision >= 1:
        raise ValueError(f"precision is a share, such as 0.2 for 20%, not {precision:g}.")
    budget = np.inf if max_time is None else to_positive(max_time, "max_time", PS)
    route = Route.between(source, target, Labelled(**labels_of(cvs[:1])))
    settings: Any = {
        "temperature": temperature,
        "timing": velocity_timing,
        "needs_velocities": False,
    }
    trap, times = Trap(cvs[0], 0.0, 1.0), np.array([0.0, 1.0])
    spec = make_spec(simulation, cvs, trap, times, interval=1, spacing=0, **settings)
    stiffest, here = stiffest_spring(simulation, cvs[0])
    with _kept_on_failure(folder) as path, progress_bar(None, "MD", " ps", progress) as bar:

        def on_piece(md_time: float) -> None:
            bar.update(round(md_time) - bar.n)

        ladder = Ladder(simulation, spec, route, path, seed, executor, budget, on_piece)
        try:
            layout = scouted(ladder, BOLTZMANN * spec.temperature, stiffest, here)
            # The scout has warned of the System, and only the last fit's findings hold.
            with collecting_warnings():
                lay_out(ladder, layout)
                found, reason = sampled(ladder, layout, (source, target), precision, refine, bar)
        except OutOfTime:
            raise ValueError(
                f"max_time ({duration(budget)}) ends before the windows cover the way between the "
                "regions. Give several times as much, or leave it out, to stop at the precision."
            ) from None
    notes = warn(*_concluded(found, precision, reason, ladder.md_time), *spec.findings)
    fields: Any = {x.name: getattr(found.rate, x.name) for x in dataclasses.fields(Rate)}
    if any(x.code == "slow-cv-sampled" for x in notes):  # The model keeps its own warning.
        fields["inherited"] = [x for x in found.rate.inherited if x.code != "hidden-cv"]
    return MeasuredRate(
        **fields | {"notes": notes},
        model=found.model,
        windows=tuple(found.runs),
        md_time=ladder.md_time,
    )


@contextlib.contextmanager
def _kept_on_failure(folder: PathLike | None) -> Iterator[Path]:
    """The user's folder, or a temporary one that stays if anything stops the work."""
    path = Path(tempfile.mkdtemp(prefix="mdgle-rate-") if folder is None else folder)
    is_kept = folder is not None
    try:
        yield path
    except BaseException as error:
        if any(path.glob("piece-*.h5")) and not is_kept:
            error.add_note(
                f"The MD so far is kept. To carry on with it, give folder={str(path)!r}."
            )
            is_kept = True
        raise
    finally:
        if not is_kept:
            shutil.rmtree(path, ignore_errors=True)


def _concluded(found: Estimate, precision: float, reason: str, spent: float) -> list[Finding]:
    """The rate's findings, with what the sampling has made of them."""
    notes: Any = found.rate.notes
    assumed = on_one_cv(found.model.names[0], "watch=")
    text = (
        "The windows end before the source does, so the time is only for the part that they cover. "
        "A permeability does not depend on that. For a rate, give the source both its ends, or "
        "move its edge from the barrier into its well."
    )
    reworded = {"one-cv": assumed, "source-cut-off": caution("source-not-covered", text)}
    notes = [reworded.get(x.code, x) for x in notes if x.code != "where-to-sample"]
    slow = [x.values["cv"] for x in notes if x.code == "hidden-cv"]
    if slow and found.hidden <= (GUESSED * precision) ** 2:
        text = (
            "A slow motion in {cvs:names} acts on the biased CV. It was sampled where this passage "
            "depends on it, and the error includes it. Elsewhere the model may be off."
        )
        notes = [
            note("slow-cv-sampled", text, cvs=slow),
            *(x for x in notes if x.code != "hidden-cv"),
        ]
    elif slow:
        text = (
            "{cvs:names} could not be sampled well enough, so the error may still be too small. "
            "{reason}."
        )
        notes.insert(0, caution("slow-cv-unsampled", text, cvs=slow, reason=reason))
    if found.error > precision:
        text = (
            "The error is {error:.0%}, not {precision:.0%}. {reason}. That precision would take "
            "about {needed:duration} of MD in all."
        )
        needed = spent * min(found.error / precision, 100) ** 2
        values = {"error": found.error, "precision": precision, "needed": needed, "reason": reason}
        notes.insert(0, caution("precision-missed", text, **values))
    return notes
