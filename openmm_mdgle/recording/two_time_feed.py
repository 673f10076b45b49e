"""Handing the replicas of a live run to a two-time correlator."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from ..io.run_files import RunLayout, Segment
from ..series import Series

SAME_SPACING = 1e-5
"""Frame spacings that agree to this share differ only in how they were typed."""


class ReplicaSink(Protocol):
    """What takes finished replicas, as a `TwoTimeCorrelator` does."""

    start: float
    dt: float
    n_frames: int

    def frame_at(self, time: float) -> int: ...
    def add(self, series: Series, /) -> None: ...


class ReplicaFeed:
    """Hands on each segment that starts with its drive and reaches the end of the time grid."""

    def __init__(self, target: ReplicaSink, layout: RunLayout) -> None:
        if not layout.has_work:
            raise ValueError("two_time needs a drive, which marks where replicas start. Give one.")
        if abs(layout.dt / target.dt - 1) > SAME_SPACING:
            raise ValueError(
                f"The reporter's frames are {layout.dt:g} ps apart, but the time grid of two_time "
                f"has {target.dt:g} ps. Make dt the step size times report_interval."
            )
        self._target, self._dt = target, layout.dt
        self._end = target.start + (target.n_frames - 1) * target.dt
        self._rows = np.empty((0, layout.n_columns))

    def ends_at(self, time: float) -> bool:
        """Whether a frame at this time is a replica's last."""
        return abs(time - self._end) < self._dt / 2

    def add(self, segment: Segment, frames: dict[str, Any], layout: RunLayout) -> None:
        """Take the frames with which `segment` now ends. `layout` has the findings so far."""
        count = len(frames["values"])
        before = segment.n_frames - count
        needed = self._target.n_frames - self._target.frame_at(segment.start)
        if before > len(self._rows) or before >= needed:
            return
        rows = layout.join(0, np.zeros(count), np.zeros(count), **frames)
        self._rows = np.concatenate([self._rows[:before], rows])[:needed]
        if len(self._rows) == needed:
            replica, self._rows = layout.split(self._rows), self._rows[:0]
            self._target.add(Series(**replica, **layout.conditions, start=segment.start))
