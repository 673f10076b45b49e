"""Distances, angles, dihedrals and positions, of atoms or centres of mass."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import openmm

from ..core.units import Array
from .base import CV
from .bound import BoundCV, Molecules
from .boxes import made_whole, minimum_image
from .sites import SiteLike, check_group, find_atoms, mass_weights, site_label, to_site, with_mass


class _SiteCV(CV):
    """A function of a few sites."""

    kind: ClassVar[str]
    expression: str
    """The CV in the language of CustomCentroidBondForce."""

    def __init__(self, sites: list[SiteLike], name: str | None, periodic: bool) -> None:
        self.sites = [to_site(site) for site in sites]
        self.periodic = periodic
        self.name = name or f"{self.kind}_{'_'.join(map(site_label, self.sites))}"
        distinct = {site if isinstance(site, str) else frozenset(site) for site in self.sites}
        if len(distinct) < len(self.sites):
            raise ValueError(
                f"{self.name!r} uses the same site twice, so it is constant or undefined. "
                "Use different atoms."
            )

    def bind(self, molecules: Molecules) -> BoundCV:
        return _BoundSiteCV(self, molecules)

    @abstractmethod
    def of_centers(self, centers: Array, box: Array | None) -> tuple[Array, Array]:
        """The value and its gradient, from `centers` of shape (frames, sites, 3) in a `box`."""


class _BoundSiteCV(BoundCV):
    def __init__(self, cv: _SiteCV, molecules: Molecules) -> None:
        self.cv = cv
        self.periodic = cv.periodic and molecules.periodic
        sites = [find_atoms(site, molecules, cv.name) for site in cv.sites]
        self.groups = [with_mass(atoms, molecules) for atoms in sites]
        self.weights = [mass_weights(group, molecules, cv.name) for group in self.groups]
        self.atoms = np.concatenate(self.groups)
        self.sees_wrapping = len(self.groups) == 1  # OpenMM moves all sites of a CV together.
        self._sizes = [len(group) for group in self.groups]
        if molecules.system is not None and _is_rigid(self.atoms, len(self.groups), molecules):
            raise ValueError(
                f"{cv.name!r} is constant: its atoms are constrained to one another, or fixed in "
                "space. Choose another CV, or build the System without these constraints."
            )

    def _split(self, positions: Array) -> list[Array]:
        return np.split(positions, np.cumsum(self._sizes)[:-1], axis=1)

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        box = box if self.periodic else None
        if len(self.atoms) == len(self.groups):
            return self.cv.of_centers(positions, box)
        centers = [w @ made_whole(x, box) for w, x in zip(self.weights, self._split(positions))]
        value, gradient = self.cv.of_centers(np.stack(centers, axis=1), box)
        shares = np.concatenate(self.weights)[:, None]
        return value, np.repeat(gradient, self._sizes, axis=1) * shares

    def check(self, positions: Array, box: Array | None, *, driven: bool) -> None:
        for group in self._split(positions):
            check_group(group, box if self.periodic else None, self.cv.name, driven=driven)

    def create_force(self, energy: str) -> openmm.Force:
        n = len(self.groups)
        force = openmm.CustomCentroidBondForce(n, f"{energy}; cv={self.cv.expression}")
        for group, weights in zip(self.groups, self.weights):
            force.addGroup(group.tolist(), weights.tolist())
        force.addBond(list(range(n)))
        force.setUsesPeriodicBoundaryConditions(self.periodic and n > 1)
        return force


def _is_rigid(atoms: Array, n_sites: int, molecules: Molecules) -> bool:
    system, unique = molecules.system, set(atoms.tolist())
    if not molecules.masses[atoms].any():
        return not any(system.isVirtualSite(atom) for atom in unique)
    if n_sites == 1 or len(unique) not in (2, 3) or len(unique) < len(atoms):
        return False
    pairs = (system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints()))
    return sum(unique.issuperset(pair) for pair in pairs) == len(unique) * (len(unique) - 1) // 2


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...k,...k->...", a, b)[..., None]


def _links(centers: Array, box: Array | None) -> Array:
    """The vectors from each site to the next, of shape (sites − 1, frames, 3)."""
    return minimum_image(np.diff(centers, axis=1), box).transpose(1, 0, 2)


class Distance(_SiteCV):
    """The distance between two sites, in nm.

    Args:
        a: A site: an atom index, or a list or an mdtraj selection for its centre of mass.
        b: Another site.
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images. False takes the positions as they
            stand, which is right for the ends of a molecule that may be over half a box apart.

    Examples:
        >>> mdgle.Distance("resname ACE", [16, 18], name="ends")
        <Distance 'ends'>
    """

    kind, unit, expression = "distance", "nm", "distance(g1, g2)"

    def __init__(
        self, a: SiteLike, b: SiteLike, *, name: str | None = None, periodic: bool = True
    ) -> None:
        super().__init__([a, b], name, periodic)

    def of_centers(self, centers: Array, box: Array | None) -> tuple[Array, Array]:
        (link,) = _links(centers, box)
        length = np.sqrt(_dot(link, link))
        return length[:, 0], np.stack([-link / length, link / length], axis=1)


class Angle(_SiteCV):
    """The angle at site `b`, in radians from 0 to π.

    Args:
        a: A site: an atom index, or a list or an mdtraj selection for its centre of mass.
        b: The site at the vertex.
        c: A third site.
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images and make groups whole. False takes
            the positions as they stand.

    Examples:
        >>> mdgle.Angle(6, 8, 14, name="tau").unit
        'rad'
    """

    kind, unit, expression = "angle", "rad", "angle(g1, g2, g3)"

    def __init__(
        self,
        a: SiteLike,
        b: SiteLike,
        c: SiteLike,
        *,
        name: str | None = None,
        periodic: bool = True,
    ) -> None:
        super().__init__([a, b, c], name, periodic)

    def of_centers(self, centers: Array, box: Array | None) -> tuple[Array, Array]:
        ab, bc = _links(centers, box)
        normal = np.cross(bc, ab)
        area = np.sqrt(_dot(normal, normal))
        first = np.cross(normal, ab) / (area * _dot(ab, ab))
        last = np.cross(normal, bc) / (area * _dot(bc, bc))
        return np.arctan2(area, -_dot(ab, bc))[:, 0], np.stack([first, -first - last, last], axis=1)


class Dihedral(_SiteCV):
    """The torsion about the axis from `b` to `c`, in radians from −π to π, with IUPAC's sign.

    Args:
        a: A site: an atom index, or a list or an mdtraj selection for its centre of mass.
        b: Another site.
        c: A third site.
        d: A fourth site.
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images and make groups whole. False takes
            the positions as they stand.

    Examples:
        >>> print(f"{mdgle.Dihedral(4, 6, 8, 14).period:.3f}")
        6.283
    """

    kind, unit, expression = "dihedral", "rad", "dihedral(g1, g2, g3, g4)"
    period = 2 * np.pi

    def __init__(
        self,
        a: SiteLike,
        b: SiteLike,
        c: SiteLike,
        d: SiteLike,
        *,
        name: str | None = None,
        periodic: bool = True,
    ) -> None:
        super().__init__([a, b, c, d], name, periodic)

    def of_centers(self, centers: Array, box: Array | None) -> tuple[Array, Array]:
        ab, bc, cd = _links(centers, box)
        near, far = np.cross(ab, bc), np.cross(bc, cd)
        length = np.sqrt(_dot(bc, bc))
        first, last = -length * near / _dot(near, near), length * far / _dot(far, far)
        shared = (_dot(cd, bc) * last - _dot(ab, bc) * first) / length**2
        value = np.arctan2(length * _dot(ab, far), _dot(near, far))
        return value[:, 0], np.stack([first, shared - first, -shared - last, last], axis=1)


class Position(_SiteCV):
    """The "x", "y" or "z" coordinate of a site, in nm. It is not wrapped into the box.

    Args:
        a: A site: an atom index, or a list or an mdtraj selection for its centre of mass.
        axis: "x", "y" or "z".
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images and make groups whole. False takes
            the positions as they stand.

    Examples:
        >>> mdgle.Position("resname ALA", "z", name="height")
        <Position 'height'>
    """

    kind, unit = "position", "nm"

    def __init__(
        self, a: SiteLike, axis: str, *, name: str | None = None, periodic: bool = True
    ) -> None:
        if axis not in ("x", "y", "z"):
            raise ValueError(f'axis must be "x", "y" or "z", not {axis!r}.')
        super().__init__([a], name or f"{axis}_{site_label(to_site(a))}", periodic)
        self.axis, self.expression = "xyz".index(axis), f"{axis}1"

    def of_centers(self, centers: Array, box: Array | None) -> tuple[Array, Array]:
        gradient = np.zeros_like(centers)
        gradient[:, 0, self.axis] = 1
        return centers[:, 0, self.axis], gradient
