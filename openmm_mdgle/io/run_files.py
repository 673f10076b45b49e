"""The layout of a run file, and reading it a window at a time."""

from __future__ import annotations

import bisect
import json
import weakref
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..biases.base import Bias, of_protocol
from ..core.conditions import Sampled
from ..core.immutable import frozen
from ..core.units import Array
from ..series import Series
from . import hdf5
from .hdf5 import FileFormatError, PathLike
from .trees import read_tree
from .upgrades import upgraded

RUN = "run"
SEGMENT, STEP, TIME = range(3)

live_runs: weakref.WeakValueDictionary[Path, Any] = weakref.WeakValueDictionary()
"""Recorders of this process, by file. Each is flushed before its file is read."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunLayout(Sampled):
    """What the columns of a run file hold.

    A row is one frame: segment, step, time, the protocol's values, and then for each replica
    its values, its velocities and its work.
    """

    interval: int
    n_replicas: int = 1
    has_velocities: bool = True
    has_work: bool = False
    protocol_names: tuple[str, ...] = ()
    definitions: tuple[str, ...] = ()
    state_size: int = 0
    biases: tuple[tuple[Bias, ...], ...] = ()
    """Of each segment, in a merged file. They are a tree of their own, outside the JSON."""

    @property
    def n_columns(self) -> int:
        """The length of a row."""
        each = self.n_cvs * (2 if self.has_velocities else 1) + (1 if self.has_work else 0)
        return 3 + len(self.protocol_names) + self.n_replicas * each

    def to_json(self) -> str:
        """The form in which the file holds it."""
        return json.dumps({k: v for k, v in vars(self).items() if k != "biases"}, sort_keys=True)

    def split(self, rows: Array) -> dict[str, Any]:
        """Views of the rows, under the names that `Series` has for them."""
        d, first = self.n_cvs, 3 + len(self.protocol_names)
        width = (self.n_columns - first) // self.n_replicas
        each = rows[:, first:].reshape(len(rows), self.n_replicas, width).transpose(1, 0, 2)
        return {
            "values": each[..., :d],
            "velocities": each[..., d : 2 * d] if self.has_velocities else None,
            "work": each[..., -1] if self.has_work else None,
            "protocol": dict(zip(self.protocol_names, rows[:, 3:first].T)),
        }

    def join(self, segment: int, steps: Array, times: Array, **frames: Any) -> Array:
        """Rows from arrays with the names and shapes that `split` gives."""
        rows = np.empty((len(steps), self.n_columns))
        rows[:, SEGMENT], rows[:, STEP], rows[:, TIME] = segment, steps, times
        for name, view in self.split(rows).items():
            if name == "protocol":
                for key, column in view.items():
                    column[:] = frames[name][key]
            elif view is not None:
                view[...] = frames[name]
        return rows


class Segment(NamedTuple):
    """Consecutive rows with no gap between them."""

    number: int
    first_row: int
    n_frames: int
    first_step: int
    start: float


class RunIndex(NamedTuple):
    """All that is needed to find a frame in a run file."""

    layout: RunLayout
    segments: list[Segment]
    offset: int
    """Where the rows start, in bytes."""
    state: Array | None


def read_index(path: PathLike) -> RunIndex:
    """Read a run file's layout, and find its segments by bisection."""
    with hdf5.open_ours(path) as file:
        kind = hdf5.get_text(file, "kind")
        if kind != RUN:
            raise FileFormatError(f"{path} holds a {kind}, not a recorded run. Use load().")
        stored = json.loads(hdf5.get_text(file, "layout"))
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        if "biases" in file:
            fields["biases"] = read_tree(file["biases"], path)
        layout, frames = upgraded(file, RUN, fields, RunLayout, path), file["frames"]
        if frames.shape[1:] != (layout.n_columns,) or frames.dtype != "<f8" or frames.chunks:
            raise hdf5.damaged(path, "its table of frames does not match its layout")
        segments, row = [], 0
        while row < len(frames):
            number, step, time = frames[row, :3]
            end = bisect.bisect(range(len(frames)), number, row, key=lambda i: frames[i, SEGMENT])
            if frames[end - 1, STEP] != step + layout.interval * (end - row - 1):
                raise hdf5.damaged(path, f"the steps from row {row} on are out of order")
            segments.append(Segment(int(number), row, end - row, int(step), float(time)))
            row = end
        state = file["state"][...] if layout.state_size else None
        return RunIndex(layout, segments, frames.id.get_offset() or 0, state)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoredSeries(Sampled):
    """One segment of a run file. It stands in for a `Series` that need not fit in memory."""

    path: Path
    layout: RunLayout
    offset: int
    segment: Segment

    @property
    def n_replicas(self) -> int:
        """As for `Series`."""
        return self.layout.n_replicas

    @property
    def n_frames(self) -> int:
        """As for `Series`."""
        return self.segment.n_frames

    @property
    def start(self) -> float:
        """As for `Series`."""
        return self.segment.start

    @property
    def has_velocities(self) -> bool:
        """As for `Series`."""
        return self.layout.has_velocities

    @property
    def driven(self) -> bool:
        """As for `Series`."""
        if not self.layout.has_work:
            return bool(self.layout.protocol_names)
        step = max(2**20 // self.layout.n_columns, 1)
        return any(
            self.layout.split(self.rows(slice(start, start + step)))["work"].any()
            for start in range(0, self.n_frames, step)
        )

    @cached_property
    def protocol(self) -> dict[str, Array]:
        """The lowest and the highest value of each driving parameter."""
        names, step = self.layout.protocol_names, max(2**20 // self.layout.n_columns, 1)
        ranges = []
        for start in range(0, self.n_frames if names else 0, step):
            columns = self.rows(slice(start, start + step))[:, 3 : 3 + len(names)]
            ranges += [columns.min(axis=0), columns.max(axis=0)]
        return {name: np.array([min(row), max(row)]) for name, row in zip(names, zip(*ranges))}

    @property
    def bias(self) -> tuple[Bias, ...]:
        """As for `Series`."""
        if self.layout.biases:
            return self.layout.biases[self.segment.number]
        return of_protocol(self, self.protocol) or ()

    def rows(self, frames: slice) -> Array:
        """Some rows of the file. They are checked, since a growing table has no checksum."""
        start, stop, _ = frames.indices(self.n_frames)
        width, count = self.layout.n_columns, stop - start
        position = self.offset + 8 * width * (self.segment.first_row + start)
        numbers = np.fromfile(self.path, "<f8", count * width, offset=position)
        if len(numbers) < count * width:
            raise hdf5.damaged(self.path, "it became shorter while it was being read")
        rows = numbers.reshape(count, width)
        steps = self.segment.first_step + self.layout.interval * np.arange(start, stop)
        if not (np.array_equal(rows[:, STEP], steps) and np.isfinite(numbers).all()):
            raise hdf5.damaged(self.path, f"frames {start} to {stop} are not as they were written")
        return frozen(rows)

    def window(self, replicas: slice, frames: slice) -> tuple[Array, Array | None]:
        """As for `Series`."""
        start, stop, _ = frames.indices(self.n_frames)
        step = max(2**20 // self.layout.n_columns, 1)
        names = ["values", "velocities"] if self.has_velocities else ["values"]
        # Rows hold all replicas, so a long window of one is gathered piece by piece.
        pieces = []
        for first in range(start, stop, step):
            parts = self.layout.split(self.rows(slice(first, min(first + step, stop))))
            pieces.append([parts[name][replicas].copy() for name in names])
        values, *velocities = (np.concatenate(arrays, axis=1) for arrays in zip(*pieces))
        return values, velocities[0] if velocities else None

    def read(self) -> Series:
        """All frames, in memory."""
        limits.check_floats(
            self.n_frames * self.layout.n_columns,
            f"The frames of {self.path}",
            "Pass the path itself to extract(), fit() or validate(), which read it in pieces",
        )
        frames = self.layout.split(self.rows(slice(None)))
        bias = self.bias if self.layout.biases else None
        return Series(**frames, **self.conditions, start=self.segment.start, bias=bias)


def open_run(path: PathLike) -> list[StoredSeries]:
    """The segments of a run file, which another process may still be writing."""
    resolved = Path(path).resolve()
    if (recorder := live_runs.get(resolved)) is not None:
        recorder.flush()
    return stored_segments(resolved)


def stored_segments(path: Path) -> list[StoredSeries]:
    """The segments that are on disk."""
    layout, segments, offset, _ = read_index(path)
    return [
        StoredSeries(**layout.conditions, path=path, layout=layout, offset=offset, segment=segment)
        for segment in segments
    ]
