"""What it means for a Force that GPU platforms move whole molecules into the periodic box.

They do so every few hundred steps, and undo it in a State, so only the forces ever see it.
"""

from __future__ import annotations

import re

import openmm

from ..core.units import Array

_INTERNAL = (
    openmm.CustomBondForce,
    openmm.CustomAngleForce,
    openmm.CustomTorsionForce,
    openmm.HarmonicBondForce,
    openmm.HarmonicAngleForce,
    openmm.PeriodicTorsionForce,
    openmm.RBTorsionForce,
    openmm.CMAPTorsionForce,
)
"""The atoms of each of their terms count as one molecule, and so are moved together."""


def may_see_wrapping(force: openmm.Force) -> bool:
    """False where the energy is certain to be the same in whichever image each molecule is."""
    if isinstance(force, openmm.CustomCVForce):
        parts = map(force.getCollectiveVariable, range(force.getNumCollectiveVariables()))
        return any(map(may_see_wrapping, parts))
    if isinstance(force, openmm.CustomExternalForce):
        rest = re.sub(r"periodicdistance\(x,y,z,", "(", "".join(force.getEnergyFunction().split()))
        return bool(re.search(r"\b[xyz]\b", rest))
    if isinstance(force, openmm.CustomCentroidBondForce | openmm.CustomCompoundBondForce):
        return bool(re.search(r"\b[xyz][1-9]\d*\b", force.getEnergyFunction()))
    return not (isinstance(force, _INTERNAL) or force.usesPeriodicBoundaryConditions())


def moved_together(atoms: Array) -> openmm.Force:
    """A Force of no energy that has a GPU move these atoms as one molecule.

    Unlike bonds, one group joins nothing for a barostat or in wrapped output.
    """
    force = openmm.CustomCentroidBondForce(1, "0")
    force.addBond([force.addGroup(atoms.tolist(), [1.0] * len(atoms))])
    return force
