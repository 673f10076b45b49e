"""Whether the box in a trajectory file is one that the run was periodic in."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.units import Array

DEFAULT_EDGE = 2.0
"""Every OpenMM System has a cube of so many nm until told otherwise, and reporters write it."""
SAME_EDGE = 1e-4
"""Edges in nm pass through single precision, ångströms and angles."""
FILLED = 50
"""So many separate molecules are a liquid, which needs its box. A real one of 2 nm holds more."""
DENSEST = 300
"""No matter has so many atoms to the nm³: water has 100, diamond 176."""


def why_placeholder(box: Array, topology: Any) -> str:
    """Why (frames, 3, 3) boxes may be placeholders, or nothing."""
    if np.abs(np.linalg.det(box)).max() * DENSEST < topology.n_atoms:
        return "is too small for its atoms"
    if not np.allclose(box, DEFAULT_EDGE * np.eye(3), rtol=0, atol=SAME_EDGE):
        return ""
    waters = sum(residue.is_water for residue in topology.residues)
    # Without bonds, each atom of a protein would count as a molecule.
    molecules = min(topology.n_atoms - topology.n_bonds, topology.n_residues)
    if max(waters, molecules) >= FILLED:
        return ""
    return "is the cube of 2 nm that OpenMM gives a System without periodic boundaries"
