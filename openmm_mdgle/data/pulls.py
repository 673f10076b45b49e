"""The work along constant-speed pulls, from force files or from runs under a moving Trap."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import scipy

from ..biases.base import DRIVE_PARAMETER, chosen_names
from ..core import periodic
from ..core.conditions import Sampled
from ..core.findings import WarningOnce, caution, warn
from ..core.results import make_labels
from ..core.units import UNIT_WORDS, Array, to_list
from ..io import hdf5
from ..io.foreign.time_scale import ASSUMED_TIME_UNIT
from ..io.reading import read_declared
from ..series import Series, replaced, with_findings
from .stretches import Data, conditions_of, in_memory, to_stretches

SAME_SPEED = 0.01
"""Speeds that differ by less than this share are one speed, rounded."""
FAR_START = 3.0
"""Pulls whose starts scatter by this many of the trap's widths did not start in its equilibrium."""


class Pulls(NamedTuple):
    """∫ (force) d(centre) of each pull, (pulls, frames), and where the centre was."""

    work: Array
    positions: Array
    speed: float
    spring: float | None
    described: Sampled
    """Of the one CV that was pulled."""


def open_pulls(data: Data, speed: float | None, spring: float | None, start: float) -> Pulls:
    """`data` is paths or Series: of forces, or of CVs with the protocol of a Trap."""
    items = to_list(data)
    hdf5.check_distinct([item for item in items if isinstance(item, hdf5.PATH_TYPES)])
    with WarningOnce():
        opened = [_read(item) if isinstance(item, hdf5.PATH_TYPES) else item for item in items]
    series = list(map(in_memory, to_stretches(opened)))
    if len({(s.n_frames, round(s.start / s.dt)) for s in series}) > 1:
        series = _shared_part(series)
    if series[0].protocol:
        return _of_trap(series, speed)
    return _of_forces(series, speed, spring, start)


def _read(path: hdf5.PathLike) -> list[Series]:
    # A bare .xvg does not say its unit of time, but GROMACS's own is ps.
    settled = [ASSUMED_TIME_UNIT] if ".xvg" in str(path).casefold() else []
    with WarningOnce(*settled):
        found = read_declared(path)
    if len(found) > 1 and not hdf5.is_hdf5(path):
        raise ValueError(
            f"{path} has a gap or a restart, over which the work is not known. Leave it out."
        )
    return [replaced(s, inherited=[x for x in s.inherited if x.code not in settled]) for s in found]


def _shared_part(series: list[Series]) -> list[Series]:
    if len({round(s.start / s.dt) for s in series}) > 1:
        raise ValueError("The pulls start at different times. Give those of one protocol, whole.")
    n, longest = min(s.n_frames for s in series), max(s.n_frames for s in series)
    if longest - n > 1:
        text = (
            "The pulls differ in length, and all are cut to the shortest: {shortest:,} of "
            "{longest:,} frames. To keep more, leave that one out."
        )
        findings = warn(caution("unequal-pulls", text, shortest=n, longest=longest))
        series = [with_findings(one, findings) for one in series]
    return [
        Series(
            s.values[:, :n],
            work=None if s.work is None else s.work[:, :n],
            protocol={name: row[:n] for name, row in s.protocol.items()},
            start=s.start,
            **s.conditions,
        )
        for s in series
    ]


def _of_forces(
    series: list[Series], speed: float | None, spring: float | None, start: float
) -> Pulls:
    described = conditions_of(series)
    if described.n_cvs > 1:
        raise ValueError(
            f"The files hold {list(described.names)}, and one force is needed. Choose it with "
            "read(path, columns=...)."
        )
    if described.units[0].casefold() in UNIT_WORDS:
        raise ValueError(
            f"The files hold positions, in {described.units[0]}. Give the forces: pullf.xvg, not "
            "pullx.xvg."
        )
    if not speed:
        raise ValueError("A force file does not say how fast it was pulled. Give speed=, in nm/ps.")
    forces = np.concatenate([s.values[..., 0] for s in series])
    work = scipy.integrate.cumulative_trapezoid(forces, dx=speed * described.dt, initial=0)
    positions = start + speed * described.dt * np.arange(forces.shape[1])
    unit = "rad" if "rad" in described.units[0] else "nm"
    conditions = described.conditions | make_labels(1, ["s"], [unit])
    conditions["doubts"] = ()  # The force is a bias, but here it is what is measured.
    return Pulls(work, positions, speed, spring, Sampled(**conditions))


def _of_trap(series: list[Series], speed: float | None) -> Pulls:
    first, described = series[0], conditions_of(series)
    moving = [name for name, row in first.protocol.items() if np.ptp(row)]
    match = DRIVE_PARAMETER.fullmatch(moving[0]) if len(moving) == 1 else None
    if not match or match[2] != "center":
        raise ValueError(
            f"Pulls need one Trap whose centre moves and nothing else that changes, but these runs "
            f"vary {moving or 'nothing'}. For a constant Trap use fit(), and for other drives "
            "extract_driven()."
        )
    centers = first.protocol[moving[0]]
    spring = float(first.protocol[f"Trap on {match[1]}: spring{match[3]}"][0])
    if any(not np.allclose(s.protocol.get(moving[0], np.nan), centers) for s in series):
        raise ValueError("The pulls follow different protocols. Give those of one speed and start.")
    ramp, own = _ramp(centers, first.dt)
    if speed is not None and abs(speed / own - 1) > SAME_SPEED:
        raise ValueError(
            f"speed={speed:g} was given, but the Trap moved at {own:g} per ps. Leave it out."
        )
    named = match[1] in first.names or not re.fullmatch(r"-?\d+", match[1])
    (name,) = chosen_names(first, [match[1] if named else int(match[1])], 1)
    i = first.index(name)
    values = np.concatenate([s.values[:, ramp, [i]] for s in series])
    offsets = periodic.shortest(values - centers[ramp, None], [first.periods[i]])[..., 0]
    if len(first.protocol) == 2 and all(s.work is not None for s in series):
        # That is ∫ force dA, at every step. The two kinds of work differ by the trap's energy.
        work = np.concatenate([s.work[:, ramp] for s in series]) + spring / 2 * offsets**2  # type: ignore[index]
    else:
        work = scipy.integrate.cumulative_trapezoid(-spring * offsets, centers[ramp], initial=0)
    conditions = described.conditions | make_labels(1, [name], [first.units[i]])
    if len(offsets) > 1 and offsets[:, 0].std() > FAR_START * offsets.std(axis=0)[1:].mean():
        text = (
            "The pulls do not start in the trap's equilibrium, so the start of the profile is off. "
            "Hold the centre still at first, until the runs have settled in it."
        )
        conditions["inherited"] = [*described.inherited, *warn(caution("unsettled-pulls", text))]
    return Pulls(work - work[:, :1], centers[ramp], own, spring, Sampled(**conditions))


def _ramp(centers: Array, dt: float) -> tuple[slice, float]:
    """The frames in which the centre moves, and its speed. It may rest before and after."""
    speeds = np.diff(centers) / dt
    moves = np.flatnonzero(speeds)
    speed, inner = float(np.median(speeds[moves])), speeds[moves[0] + 1 : moves[-1]]
    if np.any(np.abs(inner / speed - 1) > SAME_SPEED):
        raise ValueError(
            "The Trap's centre does not move at a constant speed. Give it a straight protocol, "
            "such as {0: 1.0, 500: 2.0}; for any other, use extract_driven()."
        )
    return slice(moves[0], moves[-1] + 2), speed
