"""Sites: an atom, or a group of atoms that stands for its centre of mass."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core.findings import caution, warn
from ..core.linalg import diagonal
from ..core.units import Array
from .bound import Molecules
from .boxes import made_whole

SiteLike = int | Iterable[int] | str
"""An atom index, a list of them, or an mdtraj selection such as "resid 3 and backbone"."""
Site = tuple[int, ...] | str

LISTED_ATOMS = 3
"""A default name lists a group of up to this many atoms, and gives a larger one's range."""
MOVED = 1e-6
"""In nm. Making a group whole moves an atom by round-off, or else by a box vector."""
NEARLY_HALF = 0.45
"""Atoms this share of the box apart can pass half of it by thermal motion, and change images."""


def to_site(site: Any) -> Site:
    """Check the form of a site, before any system is known."""
    if isinstance(site, str):
        return site
    items = list(site) if isinstance(site, Iterable) else [site]
    if not items or not all(isinstance(i, int | np.integer) and i is not True for i in items):
        raise ValueError(
            f"A site must be an atom index, a non-empty list of them or a selection, not {site!r}."
        )
    if min(items) < 0:
        raise ValueError(f"Atom index {min(items)} is out of range: indices count from 0.")
    if len(set(items)) < len(items):
        raise ValueError(f"The group {items} lists an atom twice. List each atom once.")
    return tuple(map(int, items))


def site_label(site: Site) -> str:
    """A short text for default names."""
    if isinstance(site, str):
        return re.sub(r"\W+", "-", site).strip("-")
    return "+".join(map(str, site)) if len(site) <= LISTED_ATOMS else f"{site[0]}..{site[-1]}"


def find_atoms(site: Site, molecules: Molecules, cv_name: str) -> Array:
    """The indices of a site's atoms in a system."""
    if isinstance(site, str):
        structure = molecules.structure
        try:
            atoms = structure.select(site)
        except Exception as error:  # mdtraj evaluates the text, so any kind may come.
            raise ValueError(
                f"{site!r}, of {cv_name!r}, is not an mdtraj selection: {error}"
            ) from None
        if not len(atoms):
            raise ValueError(f"The selection {site!r} of {cv_name!r} matches no atom.")
        return atoms
    n = len(molecules.masses)
    if max(site) >= n:
        raise ValueError(
            f"Atom index {max(site)} of {cv_name!r} is out of range: the system has {n} atoms, "
            f"with indices from 0 to {n - 1}."
        )
    return np.array(site)


def with_mass(atoms: Array, molecules: Molecules) -> Array:
    """A group without its virtual sites and fixed atoms, which add nothing to its centre."""
    heavy = atoms[molecules.masses[atoms] > 0]
    return heavy if len(heavy) else atoms


def mass_weights(atoms: Array, molecules: Molecules, cv_name: str) -> Array:
    """Each atom's share of a centre of mass."""
    if len(atoms) == 1:
        return np.ones(1)
    masses = molecules.masses[atoms]
    if not masses.any():
        raise ValueError(f"A group of {cv_name!r} has no mass, and so no centre. Add real atoms.")
    return masses / masses.sum()


def check_group(positions: Array, box: Array | None, cv_name: str, *, driven: bool) -> None:
    """Object to a group that periodic boundaries make ambiguous."""
    if box is None or positions.shape[1] == 1:
        return
    whole = made_whole(positions, box)
    if driven and not np.allclose(whole, positions, atol=MOVED):
        raise ValueError(
            f"A group of {cv_name!r} is split across the periodic box, and OpenMM would drive "
            "the centre of the pieces as they stand. Make the group whole before the run."
        )
    if np.any(np.abs(np.diff(whole, axis=1)) > NEARLY_HALF * diagonal(box)[:, None]):
        text = (
            "Successive atoms in a group of {cv!r} are almost half the box apart, so its centre "
            "may jump between images. Use a compact group, or periodic=False."
        )
        warn(caution("wide-group", text, cv=cv_name))
