"""A result as a tree of HDF5 groups, arrays and JSON attributes."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

from .. import limits
from ..core.immutable import frozen
from ..core.results import Result
from . import hdf5
from .hdf5 import FileFormatError, PathLike
from .upgrades import newer, upgraded


def tag_of(value: Any) -> str:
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
    if isinstance(value, Result):  # A finding is a text too.
        return False
    return value is None or isinstance(value, str | int | float | np.generic)


def write_tree(parent: h5py.Group, name: str, value: Any) -> None:
    """Store a value under `name`: an array, plain data, or a result, mapping or sequence."""
    if isinstance(value, np.ndarray):
        parent.create_dataset(name, data=value, fletcher32=value.size > 0 and value.ndim > 0)
        return
    if _is_plain(value):
        hdf5.set_text(parent, name, json.dumps(value, default=lambda number: number.item()))
        return
    group = parent.create_group(name)
    if isinstance(value, Result):
        kind, items = tag_of(value), {f.name: getattr(value, f.name) for f in fields(value)}  # type: ignore[arg-type]
    elif isinstance(value, Mapping):
        # Keys are the user's words, which need not be valid HDF5 names.
        kind, items = "mapping", {"keys": tuple(value), "values": tuple(value.values())}
    else:
        kind, items = "sequence", {str(i): item for i, item in enumerate(value)}
    hdf5.set_text(group, "@type", kind)
    for key, item in items.items():
        write_tree(group, key, item)


def with_tuples(value: Any) -> Any:
    """What JSON gave, with tuples for its lists."""
    if isinstance(value, dict):
        return {key: with_tuples(item) for key, item in value.items()}
    return tuple(map(with_tuples, value)) if isinstance(value, list) else value


def read_tree(node: Any, path: PathLike) -> Any:
    """What `write_tree` stored, in today's format."""
    if isinstance(node, h5py.Dataset):
        try:
            limits.check_floats(node.size, f"Loading {path}", "Use a machine with more memory")
        except ValueError as error:
            raise FileFormatError(str(error)) from None
        return frozen(node[...])
    kind = hdf5.get_text(node, "@type")
    items = with_tuples({k: json.loads(hdf5.get_text(node, k)) for k in node.attrs if k != "@type"})
    items |= {key: read_tree(node[key], path) for key in node}
    if kind == "mapping":
        return dict(zip(items["keys"], items["values"]))
    if kind == "sequence":
        return tuple(items[str(i)] for i in range(len(items)))
    if kind not in Result.kinds:
        raise newer(node.file, f"a {kind}", path)
    return upgraded(node.file, kind, items, Result.kinds[kind], path)
