"""Where walkers start, and the seeds of a run."""

from __future__ import annotations

import numpy as np

from .. import limits
from ..core.conditions import Sampled, differ, is_unnamed
from ..core.findings import caution, warn
from ..core.spelling import spelled
from ..core.units import Array, Quantity, check_same_unit, to_count, to_cv_values
from ..data.walker_files import open_start
from ..io.hdf5 import PathLike
from ..models.gle_model import GLEModel, stepping_form
from ..models.walkers import WalkerState
from ..series import Series

InitialLike = Quantity | Series | WalkerState | PathLike


def to_seeds(seed: int | None, count: int = 2) -> list[np.random.SeedSequence]:
    """Independent seeds: by default, one for the start and one for the noise."""
    return np.random.SeedSequence(None if seed is None else to_count(seed, "seed", 0)).spawn(count)


def openmm_seed(rng: np.random.Generator) -> int:
    """Never zero, which to OpenMM means a random one."""
    return int(rng.integers(1, 2**31))


def initial_state(
    model: GLEModel, n_walkers: int, initial: InitialLike, seed: np.random.SeedSequence
) -> WalkerState:
    """Carry on a run, or draw from equilibrium whatever `initial` does not give."""
    if not isinstance(model, GLEModel):
        raise TypeError(
            f"A {type(model).__name__} cannot be simulated. Make a GLEModel with "
            f"{spelled('fit()')}, embed_driven() or load(path)."
        )
    d, n, n_walkers = model.n_cvs, len(model.drift), to_count(n_walkers, spelled("n_walkers"))
    limits.check_floats(4 * n_walkers * n, "The walkers", f"Lower {spelled('n_walkers')}")
    given, run = open_start(initial)
    given = given if run is None else _matched(model, given, run)
    if isinstance(given, WalkerState):
        if given.values.shape[1] != d or given.momenta.shape[1] != n:
            raise ValueError(
                "initial comes from a model with other numbers of CVs or auxiliary variables. "
                "To start from its CVs alone, pass its last values."
            )
        _check_count(len(given.values), n_walkers)
        return given

    rng = np.random.default_rng(seed)
    if given is None:
        _, coordinates, landscape = stepping_form(model)
        values = coordinates.to_values(landscape.sample(n_walkers, model.kt, rng))
    else:
        values = _given_values(model, given, n_walkers)
    start = 0.0 if model.schedule is None else float(model.schedule.times[0])
    momenta = rng.standard_normal((len(values), n))
    return WalkerState(values, momenta, np.zeros(len(values)), start, 0)


def _matched(model: GLEModel, initial: WalkerState | Array, run: Sampled) -> WalkerState | Array:
    """The end of another run, with its CVs in the model's order."""
    by_name = not (is_unnamed(model) or is_unnamed(run)) and run.names != model.names
    carried_on = isinstance(initial, WalkerState)
    if by_name and (carried_on or not set(model.names) <= set(run.names)):
        raise ValueError(
            f"initial is of the CVs {list(run.names)}, but the model of {list(model.names)}. To "
            "start from its values alone, pass initial.select(model.names), or an array."
        )
    order = [run.index(name) for name in model.names] if by_name else list(range(run.n_cvs))
    for name, unit, i in zip(model.names, model.units, order):
        check_same_unit(name, [unit, run.units[i]])
    if differ(model.temperature, run.temperature):
        text = (
            "initial comes from a run at {run:g} K, and the model's temperature is {model:g} K. "
            "Leave out the frames in which the walkers settle."
        )
        warn(caution("start-temperature", text, run=run.temperature, model=model.temperature))
    return initial if isinstance(initial, WalkerState) else initial[:, order]


def _check_count(given: int, n_walkers: int) -> None:
    if n_walkers not in (1, given):
        raise ValueError(
            f"initial holds {given} walkers, but {spelled('n_walkers')} is {n_walkers}."
        )


def _given_values(model: GLEModel, initial: Quantity, n_walkers: int) -> Array:
    d = model.n_cvs
    given = to_cv_values(initial, "initial", model.units)
    values = given.reshape(-1, 1) if d == 1 and given.ndim < 2 else np.atleast_2d(given)
    if values.shape[1:] != (d,):
        raise ValueError(
            f"initial must be {d} CV values, a (walkers, {d}) array of them, or an earlier run; "
            f"its shape is {given.shape}."
        )
    if len(values) == 1:
        values = np.repeat(values, n_walkers, axis=0)
    _check_count(len(values), n_walkers)
    return model.potential.nearest_image(values, model.periods)
