"""CVs on virtual sites, which have no velocity of their own."""

from __future__ import annotations

import numpy as np
import openmm

from ..core.units import Array
from .bound import BoundCV, Molecules
from .shadow import Shadow, without_forces


class OnVirtualSites(BoundCV):
    """A CV as a function of the real atoms alone.

    OpenMM places the sites, and passes the gradient on them to their atoms as it would a force.
    The CV itself is evaluated as any other, so its groups are made whole.
    """

    def __init__(self, inner: BoundCV, molecules: Molecules) -> None:
        self._inner, self.atoms = inner, np.arange(len(molecules.masses))
        self._sites = sites_among(inner.atoms, molecules)
        self._slope = openmm.CustomExternalForce("gx*x + gy*y + gz*z")
        for name in ("gx", "gy", "gz"):
            self._slope.addPerParticleParameter(name)
        for site in self._sites:
            self._slope.addParticle(site, [0.0, 0.0, 0.0])
        self._shadow = Shadow(without_forces(molecules.system), [self._slope])

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        finite = np.flatnonzero(np.isfinite(positions).all(axis=(1, 2)))
        placed = np.full((len(positions), len(self._inner.atoms), 3), np.nan)
        for frame in finite:
            self._shadow.place(positions[frame], None if box is None else box[frame])
            placed[frame] = self._shadow.positions()[self._inner.atoms]
        values, partial = self._inner.evaluate(placed, box)
        gradient = np.zeros_like(positions)
        np.add.at(gradient.swapaxes(0, 1), self._inner.atoms, partial.swapaxes(0, 1))
        for frame in finite:
            for k, site in enumerate(self._sites):
                self._slope.setParticleParameters(k, site, gradient[frame, site].tolist())
            self._slope.updateParametersInContext(self._shadow.context)
            self._shadow.place(positions[frame], None if box is None else box[frame])
            gradient[frame] -= self._shadow.evaluate()[1]
        gradient[:, self._sites] = 0
        return values, gradient

    def check(self, positions: Array, box: Array | None, *, driven: bool) -> None:
        self._shadow.place(positions[0], None if box is None else box[0])
        self._inner.check(self._shadow.positions()[None, self._inner.atoms], box, driven=driven)

    def create_force(self, energy: str) -> openmm.Force:
        return self._inner.create_force(energy)


def sites_among(atoms: Array, molecules: Molecules) -> list[int]:
    """Those of `atoms` that are virtual sites."""
    if molecules.system is None:
        return []
    massless = np.unique(atoms[molecules.masses[atoms] == 0]).tolist()
    return [atom for atom in massless if molecules.system.isVirtualSite(atom)]
