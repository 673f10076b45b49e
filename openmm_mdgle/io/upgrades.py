"""Bringing what an earlier release saved up to today's format, and refusing a later one's."""

from __future__ import annotations

import dataclasses
import re
import string
from collections.abc import Callable
from typing import Any

import h5py

from ..core.findings import DOUBT, NOTE, WARNING, Finding
from ..core.text import quoted
from ..version import __version__
from . import hdf5
from .hdf5 import FileFormatError, PathLike
from .old_sentences import split_advice, to_finding

Fields = dict[str, Any]

_CHECKS_OF_VERSION_1 = {
    "distribution": "distribution",
    "MSD": "msd",
    "autocorrelation": "correlation",
    "correlation": "correlation",
    "transition": "passage",
    "velocity": "velocity",
    "F orthogonal": "orthogonality",
    "∫": "force",
    "F Gaussian": "gaussian",
    "1/mass": "mass",
}


def _from_version_1(tag: str, stored: Fields) -> Fields:
    """A check's kind showed only in how its name began, and its precision in its verdict."""
    if tag != "Check":
        return stored
    kinds = (k for start, k in _CHECKS_OF_VERSION_1.items() if stored["name"].startswith(start))
    return stored | {"kind": next(kinds, ""), "precise": stored["verdict"] != "unclear"}


def _from_version_2(tag: str, stored: Fields) -> Fields:
    """Findings were plain sentences."""
    found: Fields = {"notes": split_advice(stored["advice"])} if tag == "MoriGLE" else {}
    for name, severity in (("doubts", DOUBT), ("notes", NOTE)):
        # A user's own class may keep anything under these names.
        if isinstance(texts := stored.get(name), tuple) and all(type(x) is str for x in texts):
            found[name] = tuple(to_finding(text, severity) for text in texts)
    return stored | found


STEPS: dict[int, Callable[[str, Fields], Fields]] = {1: _from_version_1, 2: _from_version_2}
"""For each earlier format version: from a tag and its fields, the fields in the next version."""


def upgraded(file: h5py.File, tag: str, stored: Fields, kind: Any, path: PathLike) -> Any:
    """The dataclass `kind`, from the fields that `file` holds of it."""
    for version in range(int(file.attrs["format_version"]), hdf5.FORMAT_VERSION):
        stored = STEPS[version](tag, stored)
    if unknown := stored.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise newer(file, f"a {tag} with {quoted(sorted(unknown))}", path)
    if kind is Finding and not _is_sound(**stored):
        raise hdf5.damaged(path, "a finding cannot be worded")
    if not all(isinstance(finding, Finding) for finding in stored.get("inherited", ())):
        raise hdf5.damaged(path, f"the findings of a {tag} are something else")
    return kind(**stored)


def _is_sound(code: object, severity: object, template: str, values: object) -> bool:
    """Whether these make a finding. A field that is 1,000 characters wide only fills the memory."""
    if not isinstance(values, dict) or severity not in (DOUBT, WARNING, NOTE):
        return False
    styles = " ".join(style or "" for _, _, style, _ in string.Formatter().parse(template))
    texts = (code, values.get("source", ""), *values.get("also", ()))
    return all(isinstance(text, str) for text in texts) and not re.search(r"\d{4}", styles)


def newer(file: h5py.File, what: str, path: PathLike) -> FileFormatError:
    """The refusal of something that this release does not know."""
    return FileFormatError(
        f"{path} holds {what}, which is newer than this release ({__version__}); it was written "
        f"by {hdf5.get_text(file, 'package_version')}. Upgrade {hdf5.FORMAT} to open it."
    )
