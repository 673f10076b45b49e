"""Smooth counts of contacts and hydrogen bonds. An integer count would have no velocity."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import unit

from ..core.units import Array, Quantity, to_positive
from .base import CV
from .bound import BoundCV, Molecules, force_of
from .boxes import minimum_image
from .sites import SiteLike, find_atoms, site_label, to_site
from .wrapping import moved_together

SKIN = 0.2
"""How much further than they reach, in nm, pairs are listed, so that a list lasts many frames."""
PAIRS_AT_ONCE = 2**18
TERMS_AT_ONCE = 2**19
FRAMES_AT_ONCE = 256
"""Limits on what is searched, summed and looked ahead at, which keep arrays to tens of MB."""


class Switch(NamedTuple):
    """Falls from 1 at middle − width to 0 at middle + width, with two continuous derivatives."""

    middle: float
    width: float

    def __call__(self, x: Array) -> tuple[Array, Array]:
        u = np.clip((self.middle + self.width - x) / (2 * self.width), 0, 1)
        return u**3 * (10 + u * (6 * u - 15)), -15 * (u * (1 - u)) ** 2 / self.width

    def expression(self, x: str) -> str:
        """The same in OpenMM's language."""
        u = f"max(0, min(1, ({self.middle + self.width!r}-{x})/{2 * self.width!r}))"
        return f"({u}^3*(10+{u}*(6*{u}-15)))"


def _distance_switch(cutoff: Quantity, width: Quantity) -> Switch:
    middle = to_positive(cutoff, "cutoff", unit.nanometer)
    half = middle / 4 if width is None else to_positive(width, "width", unit.nanometer)
    if half >= middle:
        raise ValueError(f"width ({half:g} nm) must be below the cutoff ({middle:g} nm).")
    return Switch(middle, half)


class _BoundCount(BoundCV):
    """A sum over pairs of an atom from `first` and one from `second`, which index `atoms`."""

    sees_wrapping = False

    def __init__(
        self, cv: Contacts | HydrogenBonds, molecules: Molecules, first: Array, second: Array
    ) -> None:
        self._switch, self._reach = cv.switch, cv.switch.middle + cv.switch.width
        self._in_box, self._periodic = molecules.periodic, cv.periodic and molecules.periodic
        self._first, self._second = first, second

    @abstractmethod
    def _allowed(self, i: Array, j: Array) -> Array:
        """Which pairs of positions in `first` and `second` count."""

    @abstractmethod
    def _terms(self, positions: Array, box: Array | None, i: Array, j: Array) -> tuple[Array, Any]:
        """Each pair's share, (frames, pairs), and (atoms, gradient) for each atom of a pair."""

    def evaluate(self, positions: Array, box: Array | None) -> tuple[Array, Array]:
        box = box if self._periodic else None
        values, gradient = np.full(len(positions), np.nan), np.zeros_like(positions)
        for frames, i, j in self._neighbours(positions, box):
            boxes = None if box is None else box[frames]
            shares, pulls = self._terms(positions[frames], boxes, i, j)
            values[frames] = shares.sum(axis=1)
            for atoms, pull in pulls:
                np.add.at(gradient[frames].swapaxes(0, 1), atoms, pull.swapaxes(0, 1))
        return values, gradient

    def _neighbours(
        self, positions: Array, box: Array | None
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Runs of frames, each with all pairs that come within reach during it."""
        start = 0
        while start < len(positions) and np.isfinite(positions[start]).all():
            x, cell = positions[start], None if box is None else box[start : start + 1]
            found, rows = [], max(PAIRS_AT_ONCE // len(self._second), 1)
            for row in range(0, len(self._first), rows):
                links = x[self._second] - x[self._first[row : row + rows], None]
                squares = np.sum(minimum_image(links.reshape(1, -1, 3), cell) ** 2, axis=2)
                i, j = np.nonzero(squares.reshape(len(links), -1) < (self._reach + SKIN) ** 2)
                found.append(np.stack([i + row, j])[:, self._allowed(i + row, j)])
            i, j = np.concatenate(found, axis=1)
            n_frames = int(np.clip(TERMS_AT_ONCE // max(len(i), len(x)), 1, FRAMES_AT_ONCE))
            ahead = slice(start, start + n_frames)
            moved = 2 * np.sqrt(np.sum((positions[ahead] - x) ** 2, axis=2).max(axis=1))
            if box is not None:
                moved += 3 * np.abs(box[ahead] - box[start]).sum(axis=(1, 2))
            end = start + int(np.count_nonzero(np.cumprod(moved < SKIN)))
            yield slice(start, end), i, j
            start = end

    def _force_of(self, energy: str, count: Any) -> openmm.Force:
        method = count.CutoffPeriodic if self._periodic else count.CutoffNonPeriodic
        count.setNonbondedMethod(method)
        count.setCutoffDistance(self._reach)
        parts = [count]
        if self._in_box and not self._periodic:
            parts.append(moved_together(self.atoms))
        return force_of(energy, "e0", parts)


def _length(vectors: Array) -> tuple[Array, Array]:
    length = np.sqrt(np.sum(vectors**2, axis=-1))
    return length, vectors / length[..., None]


class Contacts(CV):
    """The number of atom pairs, one from each group, that are closer than a cutoff.

    The count is smooth, so that it has a velocity. Groups may overlap: no pair counts twice.

    Args:
        group_a: A list of atom indices, or an mdtraj selection.
        group_b: Another.
        cutoff: In nm.
        width: In nm. A pair's share falls from 1 at cutoff − width to 0 at cutoff + width. By
            default a quarter of the cutoff.
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images and make groups whole. False takes
            the positions as they stand.

    Examples:
        >>> mdgle.Contacts("resname ACE", "resname NME", 0.45, name="touching")
        <Contacts 'touching'>
    """

    def __init__(
        self,
        group_a: SiteLike,
        group_b: SiteLike,
        cutoff: Quantity,
        *,
        width: Quantity = None,
        name: str | None = None,
        periodic: bool = True,
    ) -> None:
        self.sites, self.periodic = [to_site(group_a), to_site(group_b)], periodic
        self.switch = _distance_switch(cutoff, width)
        self.name = name or f"contacts_{'_'.join(map(site_label, self.sites))}"

    def bind(self, molecules: Molecules) -> BoundCV:
        return _BoundContacts(self, molecules)


class _BoundContacts(_BoundCount):
    def __init__(self, cv: Contacts, molecules: Molecules) -> None:
        self._groups = a, b = [find_atoms(site, molecules, cv.name) for site in cv.sites]
        self.atoms, self._n_particles = np.union1d(a, b), len(molecules.masses)
        first, second = np.searchsorted(self.atoms, a), np.searchsorted(self.atoms, b)
        super().__init__(cv, molecules, first, second)
        self._shared = np.isin(a, b), np.isin(b, a)

    def _allowed(self, i: Array, j: Array) -> Array:
        return ~(self._shared[0][i] & self._shared[1][j]) | (self._first[i] < self._second[j])

    def _terms(self, positions: Array, box: Array | None, i: Array, j: Array) -> tuple[Array, Any]:
        a, b = self._first[i], self._second[j]
        distance, direction = _length(minimum_image(positions[:, b] - positions[:, a], box))
        share, slope = self._switch(distance)
        return share, [(b, slope[..., None] * direction), (a, -slope[..., None] * direction)]

    def create_force(self, energy: str) -> openmm.Force:
        count = openmm.CustomNonbondedForce(self._switch.expression("r"))
        for _ in range(self._n_particles):
            count.addParticle()
        count.addInteractionGroup(*(group.tolist() for group in self._groups))
        return self._force_of(energy, count)


class HydrogenBonds(CV):
    """The number of hydrogen bonds D–H···A within a group, or between two groups either way.

    Donors are N–H and O–H bonds in the topology. Acceptors are oxygens, and nitrogens with fewer
    than three bonds. A bond's share is the product of two smooth steps, in a distance and in an
    angle. The defaults are Baker and Hubbard's criterion, made smooth.

    Args:
        group_a: A list of atom indices, or an mdtraj selection.
        group_b: Another, or None for the bonds within the first.
        cutoff: The middle of the step in the distance H···A, in nm.
        width: Half the width of that step, in nm. By default a quarter of the cutoff.
        angle: The middle of the step in the angle D–H···A, in rad.
        cosine_width: Half the width of that step, in the angle's cosine.
        name: The CV's name in results and files.
        periodic: In a periodic system, take the nearest images and make groups whole. False takes
            the positions as they stand.

    Examples:
        >>> mdgle.HydrogenBonds("protein", "water", name="wet")
        <HydrogenBonds 'wet'>
    """

    def __init__(
        self,
        group_a: SiteLike = "not water",
        group_b: SiteLike | None = None,
        *,
        cutoff: Quantity = 0.25,
        width: Quantity = None,
        angle: Quantity = 2 * np.pi / 3,
        cosine_width: float = 0.3,
        name: str = "hydrogen_bonds",
        periodic: bool = True,
    ) -> None:
        self.sites = [to_site(group_a), to_site(group_a if group_b is None else group_b)]
        self.switch, self.name, self.periodic = _distance_switch(cutoff, width), name, periodic
        if (angle := to_positive(angle, "angle", unit.radian)) > np.pi:
            raise ValueError(f"angle is in radians, so it cannot be {angle:g}. Use unit.degree.")
        self.bend = Switch(float(np.cos(angle)), to_positive(cosine_width, "cosine_width"))

    def bind(self, molecules: Molecules) -> BoundCV:
        return _BoundHydrogenBonds(self, molecules)


class _BoundHydrogenBonds(_BoundCount):
    def __init__(self, cv: HydrogenBonds, molecules: Molecules) -> None:
        structure = molecules.structure
        groups = [find_atoms(site, molecules, cv.name) for site in cv.sites]
        symbols = np.array([atom.element.symbol for atom in structure.atoms])
        bonds = np.array([(a.index, b.index) for a, b in structure.bonds], dtype=int).reshape(-1, 2)
        bonds = np.unique(np.vstack([bonds, bonds[:, ::-1]]), axis=0)
        # Bit 0 marks the atoms of the first group, and bit 1 those of the second.
        member = sum(np.isin(np.arange(len(symbols)), group) << k for k, group in enumerate(groups))
        member = np.asarray(member)
        polar = np.isin(symbols, ["N", "O"]) & (member > 0)
        donors, hydrogens = bonds[polar[bonds[:, 0]] & (symbols[bonds[:, 1]] == "H")].T
        lone_pair = (symbols == "O") | (np.bincount(bonds[:, 0], minlength=len(symbols)) < 3)
        acceptors = np.flatnonzero(polar & lone_pair)
        if not len(donors) or not len(acceptors):
            raise ValueError(
                f"{cv.name!r} has {len(donors)} donors and {len(acceptors)} acceptors. The "
                "topology needs hydrogens, elements and bonds, and the groups need N or O atoms."
            )
        self.atoms = np.unique(np.concatenate([donors, hydrogens, acceptors]))
        self._donors, first, second = map(self.atoms.searchsorted, (donors, hydrogens, acceptors))
        super().__init__(cv, molecules, first, second)
        self._bend, self._sides = cv.bend, (member[donors], member[acceptors])

    def _allowed(self, i: Array, j: Array) -> Array:
        across = (self._sides[0][i] | self._sides[1][j]) == 3
        return across & (self._donors[i] != self._second[j])

    def _terms(self, positions: Array, box: Array | None, i: Array, j: Array) -> tuple[Array, Any]:
        d, h, a = self._donors[i], self._first[i], self._second[j]
        bond, to_donor = _length(minimum_image(positions[:, d] - positions[:, h], box))
        gap, to_acceptor = _length(minimum_image(positions[:, a] - positions[:, h], box))
        cosine = np.sum(to_donor * to_acceptor, axis=-1, keepdims=True)
        (near, nearer), (straight, straighter) = self._switch(gap[..., None]), self._bend(cosine)
        on_donor = near * straighter * (to_acceptor - cosine * to_donor) / bond[..., None]
        on_acceptor = near * straighter * (to_donor - cosine * to_acceptor) / gap[..., None]
        on_acceptor += nearer * straight * to_acceptor
        gradients = [(d, on_donor), (a, on_acceptor), (h, -on_donor - on_acceptor)]
        return (near * straight)[..., 0], gradients

    def create_force(self, energy: str) -> openmm.Force:
        near, straight = self._switch.expression("gap"), self._bend.expression("cosine")
        count = openmm.CustomHbondForce(
            f"max(delta(side-3), 1-delta(side-other))*{near}*{straight}; "
            "gap=distance(d1, a1); cosine=cos(angle(d2, d1, a1))"
        )
        count.addPerDonorParameter("side")
        count.addPerAcceptorParameter("other")
        atoms, order = self.atoms.tolist(), {}
        for a, side in zip(self._second, self._sides[1]):
            order[a] = count.addAcceptor(atoms[a], -1, -1, [float(side)])
        for h, d, side in zip(self._first, self._donors, self._sides[0]):
            donor = count.addDonor(atoms[h], atoms[d], -1, [float(side)])
            if d in order:
                count.addExclusion(donor, order[d])
        return self._force_of(energy, count)
