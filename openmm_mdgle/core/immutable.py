"""Arrays, sequences and mappings that cannot be changed in place."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from .units import Array


class FrozenDict(dict[Any, Any]):
    """A dict that refuses changes. Unlike a mapping proxy, it can be pickled."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A result cannot be changed. Make a new one, from dict(this).")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return unchangeable, (dict(self),)


def _with_bases(array: Any) -> Iterator[Array]:
    while isinstance(array, np.ndarray):
        yield array
        array = array.base


def frozen(array: Array) -> Array:
    """Make an array, and any that it is a view of, read-only. A result then needs no copy."""
    for each in _with_bases(array):
        each.flags.writeable = False
    return array


def unchangeable(value: Any) -> Any:
    """`value` with nothing in it that can be changed. Arrays that could be are copied."""
    if isinstance(value, np.ndarray):
        # A read-only view, as pandas gives, still changes with the array behind it.
        changeable = any(each.flags.writeable for each in _with_bases(value))
        return frozen(value.copy()) if changeable else value
    if isinstance(value, Mapping):
        return FrozenDict({key: unchangeable(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return getattr(value, "_make", tuple)(map(unchangeable, value))
    return value
