"""The size and the shape of a group of atoms."""

from __future__ import annotations

import numpy as np
import openmm
from openmm import unit

from ..core.linalg import transposed
from ..core.units import Array, Quantity, to_array
from .base import CV
from .bound import BoundCV, Molecules, force_of
from .boxes import made_whole
from .sites import SiteLike, check_group, find_atoms, mass_weights, site_label, to_site, with_mass
from .wrapping import moved_together

PERFECT_FIT = 1e-12
"""In nm. At a smaller RMSD the gradient has no direction, and is left to vanish."""


class _GroupCV(CV):
    unit = "nm"

    def __init__(self, atoms: SiteLike, name: str | None, kind: str, periodic: bool) -> None:
        self.site, self.periodic = to_site(atoms), periodic
        self.name = name or f"{kind}_{site_label(self.site)}"


class _BoundGroup(BoundCV):
    sees_wrapping = False

    def __init__(self, cv: _GroupCV, molecules: Molecules, fewest: int) -> None:
        self.atoms, self._name = find_atoms(cv.site, molecules, cv.name), cv.name
        self._in_box, self._periodic = molecules.periodic, cv.periodic and molecules.periodic
        if len(self.atoms) < fewest:
            raise ValueError(f"{cv.name!r} needs at least {fewest} atoms, or it is constant.")

    def _centred(self, positions: Array, box: Array | None, weights: Array) -> Array:
        whole = made_whole(positions, box if self._periodic else None)
        return whole - (weights @ whole)[:, None]

    def check(self, positions: Array, box: Array | None, *, driven: bool) -> None:
        check_group(positions, box if self._periodic else None, self._name, driven=driven)


class RadiusOfGyration(_GroupCV):
    """The root mean square distance of atoms from their centre, in nm.

    Args:
        atoms: A list of atom indices, or an mdtraj selection.
        mass_weighted: Weight the atoms by mass. Otherwise they count alike, as in mdtraj and
            PLUMED.
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images and make groups whole. False takes
            the positions as they stand.

    Examples:
        >>> mdgle.RadiusOfGyration("name CA", name="size")
        <RadiusOfGyration 'size'>
    """

    def __init__(
        self,
        atoms: SiteLike,
        *,
        mass_weighted: bool = False,
        name: str | None = None,
        periodic: bool = True,
    ) -> None:
        super().__init__(atoms, name, "gyration", periodic)
        self.mass_weighted = mass_weighted

    def bind(self, molecules: Molecules) -> BoundCV:
        return _BoundGyration(self, molecules)


class _BoundGyration(_BoundGroup):
    def __init__(self, cv: RadiusOfGyration, molecules: Molecules) -> None:
        super().__init__(cv, molecules, 2)
        if cv.mass_weighted:
            self.atoms = with_mass(self.atoms, molecules)
        even = np.full(len(self.atoms), 1 / len(self.atoms))
        self._weights = mass_weights(self.atoms, molecules, cv.name) if cv.mass_weighted else even

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        offsets = self._centred(positions, box, self._weights)
        radius = np.sqrt(np.sum(offsets**2, axis=2) @ self._weights)
        return radius, offsets * self._weights[:, None] / radius[:, None, None]

    def create_force(self, energy: str) -> openmm.Force:
        squares = openmm.CustomCentroidBondForce(2, "weight*distance(g1, g2)^2")
        squares.addPerBondParameter("weight")
        center = squares.addGroup(self.atoms.tolist(), self._weights.tolist())
        for atom, weight in zip(self.atoms.tolist(), self._weights.tolist()):
            squares.addBond([squares.addGroup([atom], [1.0]), center], [weight])
        return force_of(energy, "sqrt(e0)", [squares])


class RMSD(_GroupCV):
    """The root mean square distance of atoms from a reference after the best fit, in nm.

    Args:
        reference: Positions in nm, of shape (atoms, 3), of all atoms or of just those chosen; or an
            mdtraj Trajectory, whose first frame is used.
        atoms: A list of atom indices, or an mdtraj selection.
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images and make groups whole. False takes
            the positions as they stand.

    Examples:
        >>> mdgle.RMSD(alanine.positions, "not element H", name="drift")
        <RMSD 'drift'>
    """

    def __init__(
        self,
        reference: Quantity,
        atoms: SiteLike,
        *,
        name: str | None = None,
        periodic: bool = True,
    ) -> None:
        positions = getattr(reference, "xyz", [reference])[0]  # An mdtraj Trajectory has xyz.
        self.reference = to_array(positions, "reference", unit.nanometer).copy()
        if self.reference.shape[1:] != (3,):
            raise ValueError("RMSD takes reference positions of shape (atoms, 3), then the atoms.")
        super().__init__(atoms, name, "rmsd", periodic)

    def bind(self, molecules: Molecules) -> BoundCV:
        return _BoundRMSD(self, molecules)


class _BoundRMSD(_BoundGroup):
    def __init__(self, cv: RMSD, molecules: Molecules) -> None:
        super().__init__(cv, molecules, 3)
        self._n_particles, n = len(molecules.masses), len(self.atoms)
        if len(cv.reference) not in (self._n_particles, n):
            raise ValueError(
                f"The reference of {cv.name!r} has {len(cv.reference)} atoms. Give all "
                f"{self._n_particles} of the system, or the {n} of the group."
            )
        of_all_atoms = len(cv.reference) == self._n_particles
        reference = cv.reference[self.atoms] if of_all_atoms else cv.reference
        self._reference = reference - reference.mean(axis=0)

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        n = len(self.atoms)
        offsets = self._centred(positions, box, np.full(n, 1 / n))
        left, _, right = np.linalg.svd(np.nan_to_num(transposed(self._reference) @ offsets))
        left[..., -1] *= np.sign(np.linalg.det(left @ right))[:, None]  # No mirror images.
        misfit = offsets - self._reference @ left @ right
        value = np.sqrt(np.sum(misfit**2, axis=(1, 2)) / n)
        # The fit is at a minimum, so the rotation's own change adds nothing to the gradient.
        return value, misfit / (n * np.maximum(value, PERFECT_FIT))[:, None, None]

    def create_force(self, energy: str) -> openmm.Force:
        reference = np.zeros((self._n_particles, 3))
        reference[self.atoms] = self._reference
        parts = [openmm.RMSDForce(reference, self.atoms.tolist())]
        if self._in_box:
            parts.append(moved_together(self.atoms))
        return force_of(energy, "e0", parts)
