"""Several CVs, evaluated together on one system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.results import make_labels
from ..core.units import Array, to_list
from .base import CV, to_cv
from .bound import BoundCV, Molecules
from .shadow import ShadowCV
from .virtual_sites import OnVirtualSites, sites_among


def to_cvs(cvs: Any) -> list[CV]:
    """Accept one CV or several, ours or cvpack's."""
    items = to_list(cvs)
    if not items:
        raise ValueError("cvs is empty. Give a list of CVs, such as [Distance(0, 1)].")
    return [to_cv(item) for item in items]


def _bind(cv: CV, molecules: Molecules) -> BoundCV:
    bound = cv.bind(molecules)
    if isinstance(bound, ShadowCV) or not sites_among(bound.atoms, molecules):
        return bound
    return OnVirtualSites(bound, molecules)


def labels_of(cvs: Sequence[CV]) -> dict[str, Any]:
    """The names, units and periods of CVs."""
    return make_labels(len(cvs), *zip(*((cv.name, cv.unit, cv.period) for cv in cvs)))


class CVSet:
    """CVs on one system, evaluated on blocks of frames that hold only `atoms`."""

    def __init__(self, cvs: Sequence[CV], molecules: Molecules) -> None:
        self.labels = labels_of(cvs)
        self.bound = [_bind(cv, molecules) for cv in cvs]
        self.atoms = np.unique(np.concatenate([cv.atoms for cv in self.bound]))
        self._columns = [np.searchsorted(self.atoms, cv.atoms) for cv in self.bound]

    def evaluate(
        self, positions: Array, box: Array | None, velocities: Array | None = None
    ) -> tuple[Array, Array]:
        """A and Ȧ = ∇A·v, each of shape (frames, d). Ȧ is zero where no velocities are given."""
        values, rates = np.zeros((2, len(positions), len(self.bound)))
        for i, (cv, columns) in enumerate(zip(self.bound, self._columns)):
            # Callers look for NaN in the result, and can say which step it came from.
            with np.errstate(all="ignore"):
                values[:, i], gradient = cv.evaluate(positions[:, columns], box)
                if velocities is not None:
                    rates[:, i] = np.einsum("fak,fak->f", gradient, velocities[:, columns])
        return values, rates

    def check(self, positions: Array, box: Array | None) -> None:
        """Let each CV object to the first frame of a run."""
        for cv, columns in zip(self.bound, self._columns):
            cv.check(positions[:, columns], box, driven=False)
