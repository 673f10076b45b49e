"""The state of walkers in a file."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.conditions import Sampled
from ..core.units import Array
from ..io import hdf5
from ..io.run_files import RUN, read_index
from ..io.saving import load
from ..models.walkers import Trajectory, WalkerState
from ..series import Series


def pack_state(state: WalkerState) -> Array:
    """A state as the flat array that a run file holds."""
    table = np.hstack([state.values, state.momenta, state.work[:, None]])
    return np.concatenate([[state.time, state.step], table.ravel()])


def _stored_state(path: hdf5.PathLike) -> WalkerState:
    layout, _, _, packed = read_index(path)
    if packed is None or not np.isfinite(packed).all():
        raise ValueError(
            f"{path} holds no final state: simulate() did not write it, or was killed. To start "
            "from its last CV values, pass initial=read(path)[-1]."
        )
    table, d = packed[2:].reshape(layout.n_replicas, -1), layout.n_cvs
    return WalkerState(table[:, :d], table[:, d:-1], table[:, -1], packed[0], int(packed[1]))


def open_start(initial: Any) -> tuple[Any, Sampled | None]:
    """A `WalkerState` or CV values to start from, and the conditions of the run that they end."""
    if isinstance(initial, hdf5.PATH_TYPES):
        if hdf5.kind_of(initial) == RUN:
            return _stored_state(initial), read_index(initial).layout
        initial = load(initial)
    if isinstance(initial, Trajectory):
        return initial.final_state, initial
    return (initial.values[:, -1], initial) if isinstance(initial, Series) else (initial, None)
