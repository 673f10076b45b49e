"""`merge`: the files of a job array as one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.spelling import spelled
from ..core.units import Array, to_list
from ..correlation.two_time_correlations import TwoTimeCorrelations
from ..io import hdf5
from ..io.run_files import RunLayout, StoredSeries
from ..io.run_writer import RunWriter, check_new
from ..io.saving import save
from .source import unpack
from .stretches import CHUNK, Data, Stretch, conditions_of, to_stretches


def merge(data: Data, output: hdf5.PathLike, *, overwrite: bool = False) -> None:
    """Write runs of the same CVs to one run file, with each stretch and replica a segment.

    Files of two-time correlations are added up instead. `output` appears only once it is whole.

    Args:
        data: A path, a `Series`, or a list of either.
        output: The file to write.
        overwrite: Replace a file that exists.

    Examples:
        >>> mdgle.merge([run.select(begin=999), run.select(begin=998)], "both.h5")
        >>> len(mdgle.read("both.h5"))
        8
    """
    if not overwrite:
        check_new(output, f"Use another name, or pass {spelled('overwrite=True')}.")
    items = to_list(data)
    if items and all(_holds_sums(item) for item in items):
        save(unpack(items), output, overwrite=True)
        return

    stretches = to_stretches(items)
    first, kinds = stretches[0], {_contents(stretch) for stretch in stretches}
    if len(kinds) > 1:
        raise ValueError(
            "The runs differ in what they hold (velocities, work or protocols), and merging would "
            "lose some of it. Pass them as a list wherever data is taken."
        )
    ((has_velocities, has_work, protocol_names),) = kinds
    biases = tuple(stretch.bias for stretch in stretches for _ in range(stretch.n_replicas))
    layout = RunLayout(
        **conditions_of(stretches).conditions,
        interval=first.layout.interval if isinstance(first, StoredSeries) else 1,
        definitions=first.layout.definitions if isinstance(first, StoredSeries) else (),
        has_velocities=has_velocities,
        has_work=has_work,
        protocol_names=protocol_names,
        biases=biases if any(biases) else (),
    )
    with hdf5.replacing(output) as temporary:
        writer, segment = RunWriter(temporary, layout), 0
        for stretch in stretches:
            first_step = stretch.segment.first_step if isinstance(stretch, StoredSeries) else 0
            for replica in range(stretch.n_replicas):
                for count, frames in _pieces(stretch, replica):
                    steps = first_step + layout.interval * count
                    times = stretch.start + layout.dt * count
                    writer.append(layout.join(segment, steps, times, **frames))
                segment += 1


def _holds_sums(item: Any) -> bool:
    return (
        isinstance(item, hdf5.PATH_TYPES)
        and hdf5.is_hdf5(item)
        and hdf5.kind_of(item) == TwoTimeCorrelations.tag
    )


def _contents(stretch: Stretch) -> tuple[bool, bool, tuple[str, ...]]:
    if isinstance(stretch, StoredSeries):
        return stretch.has_velocities, stretch.layout.has_work, stretch.layout.protocol_names
    return stretch.has_velocities, stretch.work is not None, tuple(stretch.protocol)


def _pieces(stretch: Stretch, replica: int) -> Iterator[tuple[Array, dict[str, Any]]]:
    size = max(CHUNK // stretch.n_replicas, 1) if isinstance(stretch, StoredSeries) else CHUNK
    for start in range(0, stretch.n_frames, size):
        rows = slice(start, min(start + size, stretch.n_frames))
        if isinstance(stretch, StoredSeries):
            parts, within = stretch.layout.split(stretch.rows(rows)), slice(None)
        else:
            parts, within = vars(stretch), rows
        frames = {
            k: parts[k][replica, within]
            for k in ("values", "velocities", "work")
            if parts[k] is not None
        }
        protocol = {name: row[within] for name, row in parts["protocol"].items()}
        yield np.arange(rows.start, rows.stop), frames | {"protocol": protocol}
