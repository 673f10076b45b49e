"""The `data` argument: paths, Series or lists of them, as stretches that are read in chunks."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Union

import numpy as np

from ..core.conditions import Sampled, pooled
from ..core.results import Labelled, make_labels
from ..core.spelling import spelled
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.stationary import MAX_BLOCKS, Correlator
from ..correlation.two_time import TwoTimeCorrelator
from ..correlation.two_time_correlations import TwoTimeCorrelations
from ..io.reading import open_stretches
from ..io.run_files import StoredSeries
from ..series import Series

CHUNK = 2**17
WINDOW_BLOCKS = 16
"""The number of blocks where there are several windows, since each of those is short."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Transformed(Sampled):
    """A stretch in other variables, worked out a window at a time."""

    inner: Stretch
    function: Callable[[Array, Array | None], tuple[Array, Array | None]]
    """From values and velocities to the new ones."""

    def window(self, replicas: slice, frames: slice) -> tuple[Array, Array | None]:
        """As for `Series`."""
        return self.function(*self.inner.window(replicas, frames))

    def __getattr__(self, name: str) -> Any:
        if name not in ("n_replicas", "n_frames", "start", "has_velocities", "driven", "owner"):
            raise AttributeError(name)
        return getattr(self.inner, name)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chosen(Transformed):
    """Some CVs of a stretch, among them all that its bias acts on."""

    def __getattr__(self, name: str) -> Any:
        if name == "bias":
            return getattr(self.inner, name, ())
        return getattr(self.inner, name, {}) if name == "protocol" else super().__getattr__(name)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Settled(Sampled):
    """A stretch from the frame `first` on, as an equilibrium under its window's bias."""

    inner: Stretch
    first: int
    owner: int
    """The index of its window."""
    driven = False

    def window(self, replicas: slice, frames: slice) -> tuple[Array, Array | None]:
        """As for `Series`."""
        start, stop, _ = frames.indices(self.n_frames)
        return self.inner.window(replicas, slice(self.first + start, self.first + stop))

    @property
    def n_frames(self) -> int:
        """As for `Series`."""
        return self.inner.n_frames - self.first

    @property
    def start(self) -> float:
        """As for `Series`."""
        return self.inner.start + self.first * self.dt

    def __getattr__(self, name: str) -> Any:
        if name not in ("n_replicas", "has_velocities"):
            raise AttributeError(name)
        return getattr(self.inner, name)


Stretch = Series | StoredSeries | Transformed | Settled
Sums = Correlations | TwoTimeCorrelations | Correlator | TwoTimeCorrelator
Data = Union[str, "os.PathLike[str]", Stretch, Sums, Sequence["Data"]]
"""A path, a Series, a list of either, or accumulated correlations where those are enough."""


class Chunk(NamedTuple):
    """Several whole replicas, or a piece of one. Arrays are (replicas, frames, d)."""

    values: Array
    velocities: Array | None
    start: int
    """Where these frames begin in their replica."""
    owner: int | None
    """The index of their window, if they are of a dataset."""
    before: int
    total: int
    """The frames of that window that came before these, and all that it has."""
    n_blocks: int

    @property
    def is_first(self) -> bool:
        """Whether they start it."""
        return self.start == 0

    def blocks(self, overlap: int = 0) -> Array:
        """The block of each of its (replicas, frames), without the `overlap` of `chunks`.

        This is the one partition of the data: each block holds the same share of every window.
        """
        n_runs, n = len(self.values), self.values.shape[1] - overlap
        return (
            (self.before + np.arange(n_runs * n).reshape(n_runs, n)) * self.n_blocks // self.total
        )


def to_stretches(data: Data) -> list[Stretch]:
    """The unbroken stretches of frames in `data`, which must agree in their CVs and conditions."""
    stretches = list(_flatten(data))
    if not stretches:
        raise ValueError("There are too few frames: the data holds none. Record a run first.")
    conditions_of(stretches)
    recorded = [s for s in stretches if isinstance(s, StoredSeries) and s.layout.definitions]
    for other in recorded[1:]:
        if other.layout.definitions != recorded[0].layout.definitions:
            raise ValueError(
                f"{recorded[0].path} and {other.path} hold different CVs under the same names. If "
                "they are equivalent, pass what read() gives for each in place of the paths."
            )
    return stretches


def conditions_of(stretches: Sequence[Sampled]) -> Sampled:
    """The labels and settings of stretches together, with what any of them knows."""
    return functools.reduce(pooled, stretches)


def _flatten(data: Data) -> Iterator[Stretch]:
    if isinstance(data, Stretch):
        yield data
    elif isinstance(data, str | os.PathLike):
        yield from open_stretches([data])
    elif isinstance(data, list | tuple):
        for are_paths, items in itertools.groupby(data, lambda x: isinstance(x, str | os.PathLike)):
            if are_paths:
                yield from open_stretches(list(items))
            else:
                yield from itertools.chain.from_iterable(map(_flatten, items))
    else:
        raise TypeError(
            f"This needs the frames themselves, not a {type(data).__name__}. Give a path, a "
            "Series(values, dt), or a list of these."
        )


def in_memory(stretch: Stretch) -> Series:
    """All frames of a stretch."""
    return stretch if isinstance(stretch, Series) else stretch.read()


def selected(stretches: Sequence[Stretch], columns: Sequence[int], **labels: Any) -> list[Stretch]:
    """Some of the CVs, which stay on disk if they are there. `labels` replace their own."""
    known, picks = conditions_of(stretches), list(columns)
    own = {key: [items[i] for i in picks] for key, items in known.labels.items()}
    conditions = known.conditions | make_labels(len(picks), **own | labels)

    def pick(values: Array, velocities: Array | None) -> tuple[Array, Array | None]:
        return values[..., picks], None if velocities is None else velocities[..., picks]

    return [Transformed(inner=stretch, function=pick, **conditions) for stretch in stretches]


def indices_of(cvs: Any, data: Labelled) -> list[int]:
    """Of the argument `cvs`: a name, an index or a CV, or a list of them."""
    found = list(
        map(data.index, cvs if isinstance(cvs, list | tuple | range | np.ndarray) else [cvs])
    )
    if not found or len(set(found)) < len(found):
        raise ValueError(
            f"{spelled('cvs=')} must name one or more of {list(data.names)}, each once."
        )
    return found


def chosen(stretches: Sequence[Stretch], cvs: Any) -> list[Stretch]:
    """As `Series.select`, for frames that may stay on disk. Each keeps its bias and its doubts."""
    found: list[Stretch] = []
    for stretch in stretches:
        (part,) = selected([stretch], indices_of(cvs, stretch))
        biased = (name for term in getattr(stretch, "bias", ()) for name in term.cvs)
        if left := [name for name in biased if name in stretch.names and name not in part.names]:
            raise ValueError(
                f"A bias acts on {left[0]!r}, and can be undone only in a model of that CV. Add it "
                f"to {spelled('cvs=')}."
            )
        found.append(Chosen(**vars(part)))
    return found


def as_modelled(data: Data, model: Labelled) -> list[Stretch]:
    """The stretches in `data`, without any further CVs that it has beside the model's."""
    stretches = to_stretches(data)
    has_more = set(model.names) < set(stretches[0].names)
    return chosen(stretches, model.names) if has_more else stretches


def total_frames(stretches: Sequence[Stretch]) -> int:
    """Frames in all replicas of all stretches."""
    return sum(stretch.n_replicas * stretch.n_frames for stretch in stretches)


def _owner(stretch: Stretch) -> int | None:
    return getattr(stretch, "owner", None)


def count_blocks(stretches: Sequence[Stretch]) -> int:
    """How many blocks the errors of these frames come from."""
    return WINDOW_BLOCKS if len(set(map(_owner, stretches))) > 1 else MAX_BLOCKS


def chunks(stretches: Sequence[Stretch], overlap: int = 0) -> Iterator[Chunk]:
    """All frames in order. A piece starts with the last `overlap` frames of the one before."""
    n_blocks = count_blocks(stretches)
    for owner, group in itertools.groupby(stretches, _owner):
        usable, before = [stretch for stretch in group if stretch.n_frames > overlap], 0
        total = sum(stretch.n_replicas * (stretch.n_frames - overlap) for stretch in usable)
        for stretch in usable:
            together = max(CHUNK // stretch.n_frames, 1)
            for replica, start in itertools.product(
                range(0, stretch.n_replicas, together), range(0, stretch.n_frames - overlap, CHUNK)
            ):
                frames = slice(start, start + CHUNK + overlap)
                values, velocities = stretch.window(slice(replica, replica + together), frames)
                yield Chunk(values, velocities, start, owner, before, total, n_blocks)
                before += len(values) * (values.shape[1] - overlap)


def thinned_values(stretches: Sequence[Stretch], most: int) -> Array:
    """No more than about `most` frames of values, (frames, d), from all over the data."""
    every, d = -(-total_frames(stretches) // most), stretches[0].n_cvs
    pieces, seen = [], 0
    for chunk in chunks(stretches):
        values = chunk.values.reshape(-1, d)
        pieces.append(values[-seen % every :: every].copy())
        seen += len(values)
    return np.concatenate(pieces)


def every_nth(stretch: Stretch, n: int) -> Stretch:
    """The values of every n-th frame, in the same window."""
    size = max(CHUNK // (n * stretch.n_replicas), 1) * n
    pieces = [
        stretch.window(slice(None), slice(start, start + size))[0][:, ::n].copy()
        for start in range(0, stretch.n_frames, size)
    ]
    conditions: Any = stretch.conditions | {"dt": n * stretch.dt}
    thinned = Series(np.concatenate(pieces, axis=1), start=stretch.start, **conditions)
    owner = _owner(stretch)
    return thinned if owner is None else Settled(inner=thinned, first=0, owner=owner, **conditions)
