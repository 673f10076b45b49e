"""`save` and `load`: any result as a tree of HDF5 groups, arrays and JSON attributes."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

from .. import limits
from ..correlation.stationary import Correlator
from ..correlation.two_time import TwoTimeCorrelator
from ..immutable import frozen
from ..results import Result
from ..series import Series
from . import hdf5
from .hdf5 import FileFormatError, PathLike
from .run_files import RUN, open_run
from .upgrades import newer, upgraded


def save(result: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result to an HDF5 file, atomically: a failure leaves the old file as it was.

    An earlier result of the same kind is replaced. Any other file, a recorded run above all,
    is replaced only with ``overwrite=True``.
    """
    if isinstance(result, list) and result and all(isinstance(item, Series) for item in result):
        if len(result) > 1:
            raise TypeError(
                "save() takes one result. Write several Series with merge(series, path)."
            )
        result = result[0]
    if isinstance(result, Correlator | TwoTimeCorrelator):
        result = result.result()
    if not isinstance(result, Result):
        raise TypeError(
            f"save(result, path) takes a result such as a GLEModel or a Series first, not a "
            f"{type(result).__name__}."
        )
    kind = _tag_of(result)
    if not overwrite:
        check_replaceable(path, kind)
    try:
        # Through a Python file, a full disk is an ordinary error and HDF5 stays sound.
        with (
            hdf5.replacing(path) as temporary,
            open(temporary, "w+b") as raw,
            h5py.File(raw, "w", libver=("v110", "v110")) as file,
        ):
            hdf5.stamp(file, kind)
            _write(file, "result", result)
    except OSError as error:
        if error.errno is None:
            raise
        reason = f"Could not save {path}: {error.strerror}. Any earlier file there is unchanged."
        raise OSError(error.errno, reason) from error


def check_replaceable(path: PathLike, kind: str) -> None:
    """Refuse a path that holds anything but a saved result of this kind."""
    hdf5.check_folder(path)
    if not os.path.exists(path) or os.path.getsize(path) == 0:
        return
    try:
        found = f"a {hdf5.kind_of(path)}"
    except FileFormatError:
        found = "something else"
    if found != f"a {kind}":
        raise FileExistsError(
            f"{path} exists and holds {found}, which saving a {kind} would destroy. Choose "
            "another name, or pass overwrite=True."
        )


def load(path: PathLike) -> Any:
    """Read what `save` wrote. A recorded run gives a Series, or a list where it has gaps."""
    with hdf5.open_ours(path) as file:
        if hdf5.get_text(file, "kind") != RUN:
            return _read(file["result"], path)
    series = [stretch.read() for stretch in open_run(path)]
    return series[0] if len(series) == 1 else series


def _tag_of(value: Any) -> str:
    """A subclass may go under its parent's tag only if nothing of it would be lost."""
    kind: Any = Result.kinds.get(value.tag)
    if kind is None or len(fields(kind)) != len(fields(value)):
        raise TypeError(
            f"A {type(value).__name__} cannot be saved, because its class has no tag. Declare it "
            'with @openmm_mdgle.results.result("a tag").'
        )
    return value.tag


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.generic)


def _write(parent: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, np.ndarray):
        parent.create_dataset(name, data=value, fletcher32=value.size > 0 and value.ndim > 0)
        return
    if _is_plain(value):
        hdf5.set_text(parent, name, json.dumps(value, default=lambda number: number.item()))
        return
    group = parent.create_group(name)
    if isinstance(value, Result):
        kind, items = _tag_of(value), {f.name: getattr(value, f.name) for f in fields(value)}  # type: ignore[arg-type]
    elif isinstance(value, Mapping):
        # Keys are the user's words, which need not be valid HDF5 names.
        kind, items = "mapping", {"keys": tuple(value), "values": tuple(value.values())}
    else:
        kind, items = "sequence", {str(i): item for i, item in enumerate(value)}
    hdf5.set_text(group, "@type", kind)
    for key, item in items.items():
        _write(group, key, item)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _read(node: Any, path: PathLike) -> Any:
    if isinstance(node, h5py.Dataset):
        try:
            limits.check_floats(node.size, f"Loading {path}", "Use a machine with more memory")
        except ValueError as error:
            raise FileFormatError(str(error)) from None
        return frozen(node[...])
    kind = hdf5.get_text(node, "@type")
    items = {k: _tuples(json.loads(hdf5.get_text(node, k))) for k in node.attrs if k != "@type"}
    items |= {key: _read(node[key], path) for key in node}
    if kind == "mapping":
        return dict(zip(items["keys"], items["values"]))
    if kind == "sequence":
        return tuple(items[str(i)] for i in range(len(items)))
    if kind not in Result.kinds:
        raise newer(node.file, f"a {kind}", path)
    return upgraded(node.file, kind, items, Result.kinds[kind], path)
