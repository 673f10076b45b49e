"""Columns that a bias writes: which they are, and whether they show that it acted."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple

from ...biases.base import BIAS_REMEDY, UNDECLARED_BIAS
from ...core.findings import MOST_NAMED, doubt, warn

_ACTING = re.compile(r"(r|max|trans)?bias|rct|work|force2|.+_(bias|work)", re.IGNORECASE)
_ADAPTING = re.compile(r"acc|zed|neff|nker|.+_(cntr|kappa)", re.IGNORECASE)
# Any table that starts with "# step" is read as Colvars', and may hold the system's own energies.
_OWN_ENERGY = re.compile(
    r"E_(pot(ential)?|kin(etic)?|tot(al)?|vdwl?|elec|coul|pair|bond|angle|mol|long|lj|[pk])",
    re.IGNORECASE,
)


class BiasSign(Enum):
    """What a column must do to show that a bias acted."""

    NONZERO = "an energy, a force or a work"
    CHANGING = "a centre or a counter"
    NEVER = "the bias's other bookkeeping"


class BiasRange(NamedTuple):
    """The range of a bias column in some rows."""

    name: str
    sign: BiasSign
    low: float
    high: float


def plumed_biases(names: Sequence[str]) -> dict[int, BiasSign]:
    """All the `label.component` columns of each action that has a component of a bias."""
    parts = [name.rpartition(".") for name in names]
    signs = {}
    for i, (label, _, component) in enumerate(parts):
        if label and _ACTING.fullmatch(component):
            signs[i] = BiasSign.NONZERO
        elif label and _ADAPTING.fullmatch(component):
            signs[i] = BiasSign.CHANGING
    labels = {parts[i][0] for i in signs}
    return {i: BiasSign.NEVER for i, part in enumerate(parts) if part[0] in labels} | signs


def exported_biases(names: Sequence[str]) -> dict[int, BiasSign]:
    """PLUMED's columns in another table, where a name like `sensor.acc` alone means nothing."""
    is_plumed = any(name.lower().endswith((".bias", ".rbias", ".rct")) for name in names)
    return plumed_biases(names) if is_plumed else {}


def deposit_biases(names: Sequence[str]) -> dict[int, BiasSign]:
    """The columns that PLUMED's lists of hills and kernels add to their CVs."""
    if "height" not in names or not any(name.startswith("sigma_") for name in names):
        return {}
    return {
        i: BiasSign.NONZERO if name == "height" else BiasSign.NEVER
        for i, name in enumerate(names)
        if re.fullmatch(r"height|sigma_.+|biasf|logweight|clock", name)
    }


def colvars_biases(names: Sequence[str]) -> dict[int, BiasSign]:
    """Bias energies, applied forces, the centres of restraints and their work."""
    return {
        i: BiasSign.NONZERO
        for i, name in enumerate(names)
        if re.match(r"(E|fa|x0|W)_.", name) and not _OWN_ENERGY.fullmatch(name)
    }


def pull_biases(names: Sequence[str]) -> dict[int, BiasSign]:
    """The reference values of GROMACS, which also prints them for a coordinate without force."""
    return {i: BiasSign.CHANGING for i, name in enumerate(names) if re.fullmatch(r"\d+ ref", name)}


def warn_of_bias(ranges: Iterable[BiasRange], source: str) -> None:
    """Raise a doubt if these columns show that a bias acted."""
    first: dict[str, float] = {}
    acted: dict[str, None] = {}
    for name, sign, low, high in ranges:
        rest = 0.0 if sign is BiasSign.NONZERO else first.setdefault(name, low)
        if sign is not BiasSign.NEVER and not low == high == rest:
            acted[name] = None
    if acted:
        text = (
            "{source} comes from a run with a bias or a pull, as shown by {columns:names}, so its "
            "landscape and dynamics are not the system's own. " + BIAS_REMEDY
        )
        warn(doubt(UNDECLARED_BIAS, text, source=source, columns=list(acted)[:MOST_NAMED]))
