"""What our files share: the format stamp, safe opening and atomic replacement."""

from __future__ import annotations

import io
import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..version import __version__

PathLike = str | os.PathLike[str]
PATH_TYPES = (str, os.PathLike)
FORMAT = "openmm-mdgle"
FORMAT_VERSION = 3
PAGE = 4096
SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FAULTS = OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, ArithmeticError
"""What damaged contents can raise, in HDF5 or in the result that is built from them."""


class FileFormatError(ValueError):
    """A file cannot be read as what it was taken for. The text says why."""


def set_text(node: Any, name: str, text: str) -> None:
    """Store a string in the object's own header, which a checksum covers."""
    data = text.encode()
    node.attrs.create(name, np.array(data, dtype=h5py.string_dtype("utf-8", max(len(data), 1))))


def get_text(node: Any, name: str) -> str:
    """Read a string attribute."""
    value = node.attrs[name]
    return value.decode() if isinstance(value, bytes) else str(value)


def stamp(file: h5py.File, kind: str) -> None:
    """Mark a file as ours."""
    set_text(file, "format", FORMAT)
    file.attrs["format_version"] = FORMAT_VERSION
    set_text(file, "kind", kind)
    set_text(file, "package_version", __version__)
    set_text(file, "units", "nm, ps, amu, kJ/mol, K, rad")


def is_hdf5(path: PathLike) -> bool:
    """Whether a file starts as HDF5 files do."""
    with open(path, "rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


class _Snapshot(io.FileIO):
    """A file whose first page stays as it was on opening, however a live run goes on.

    That page is read before the file's size is, so the rows that it counts are all there.
    """

    def __init__(self, path: PathLike) -> None:
        super().__init__(path, "r")
        self._page, again = None, self.read(PAGE)
        while again != self._page:
            self.seek(0)
            self._page, again = again, self.read(PAGE)

    def readinto(self, buffer: Any) -> int:
        start, view, count = self.tell(), memoryview(buffer).cast("B"), 0
        while count < len(view) and (more := super().readinto(view[count:])):
            count += more
        old = (self._page or b"")[start : start + count]
        view[: len(old)] = old
        return count


@contextmanager
def open_ours(path: PathLike) -> Iterator[h5py.File]:
    """Open one of our files to read. Any fault in it becomes a `FileFormatError`."""
    if not is_hdf5(path):
        raise FileFormatError(f"{path} is not an HDF5 file: it is damaged, or of another format.")
    try:
        with _Snapshot(path) as raw, h5py.File(raw, "r") as file:
            if "format" not in file.attrs or get_text(file, "format") != FORMAT:
                raise FileFormatError(
                    f"{path} is an HDF5 file that {FORMAT} did not write. Read its arrays "
                    "yourself and pass them to Series, or use read_trajectory for coordinates."
                )
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise FileFormatError(
                    f"{path} has format version {version}, which is newer than this release "
                    f"reads ({FORMAT_VERSION}). Upgrade {FORMAT} to open it."
                )
            yield file
    except FileFormatError:
        raise
    except _FAULTS as error:
        raise damaged(path, str(error)) from error


def damaged(path: PathLike, detail: str) -> FileFormatError:
    """The refusal of a file that does not hold together."""
    return FileFormatError(
        f"{path} is damaged or incomplete ({detail}). If it is a copy, copy it again."
    )


def kind_of(path: PathLike) -> str:
    """The kind of result in one of our files, or "run"."""
    with open_ours(path) as file:
        return get_text(file, "kind")


def to_paths(given: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """One path or several as a list, in which no file stands twice."""
    paths = [given] if isinstance(given, PATH_TYPES) else list(given)
    check_distinct(paths)
    return paths


def check_distinct(paths: Sequence[PathLike]) -> None:
    """Refuse a list that names one file twice."""
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise ValueError("A file is listed twice, which would count its frames twice.")


def check_folder(path: PathLike) -> None:
    """Fail now, not after the work, where a file cannot be made."""
    folder = Path(path).absolute().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {folder} does not exist.")
    if Path(path).is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is whole and on disk."""
    check_folder(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
