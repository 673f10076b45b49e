"""Compiling with numba. Only the kernels import this, so that the package loads without it."""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import numba

FAST_MATH = {"contract", "nsz", "arcp", "reassoc"}


class _Entries:
    """A function's machine code on disk, with one file for each signature and processor.

    numba's own store numbers its files through a shared index. Two jobs that write at once can
    take the same number, and leave one's code under the other's signature for good.
    """

    def __init__(self, stem: Path, stamp: object) -> None:
        self._stem, self._stamp = stem, (numba.__version__, stamp)

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def load(self, key: object) -> Any:
        try:
            with open(self._path(key), "rb") as file:
                is_current = pickle.load(file) == self._stamp and pickle.load(file) == key
                return pickle.load(file) if is_current else None
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: object, code: object) -> None:
        temporary = Path(f"{self._stem}.{uuid.uuid4().hex[:16]}.tmp")
        try:
            temporary.write_bytes(
                b"".join(map(numba.core.serialize.dumps, (self._stamp, key, code)))
            )
            os.replace(temporary, self._path(key))
        except OSError:  # Over a quota, the next job compiles again.
            with contextlib.suppress(OSError):
                temporary.unlink()

    def flush(self) -> None:
        """A changed source has another stamp, so nothing needs to be removed."""


def compiled(function: Any) -> Any:
    """A function that releases the GIL, and is cached where that is possible."""
    options: Any = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # Only Python and compiled code call these.
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
        cache = dispatcher._cache
        stem = Path(cache.cache_path, cache._impl.filename_base)
        cache._cache_file = _Entries(stem, cache._impl.locator.get_source_stamp())
    except (RuntimeError, OSError, AttributeError):
        # There is no folder to write to, as in a read-only container, or numba's store has changed.
        return numba.njit(**options)(function)
    return dispatcher
