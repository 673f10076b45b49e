"""MD with CVs as people choose them: frames 8 fs apart, with velocities, at 300 K."""

import random
from pathlib import Path
from typing import Any

import openmm
from openmm import app

import openmm_mdgle as mdgle
from openmm_mdgle.molecules import capped_alanine

VOLUME = 3.85
"""In nm³: the ion pair's box is squeezed to water's density, the same in every run."""


def _record(simulation: Any, cvs: list[mdgle.CV], path: Path, picoseconds: float) -> None:
    step = simulation.integrator.getStepSize().value_in_unit(openmm.unit.picosecond)
    # Under its own name only when whole, so that an interrupted run is never taken for one.
    partial = path.with_suffix(".part")
    partial.unlink(missing_ok=True)
    with mdgle.CVReporter(partial, round(0.008 / step), cvs) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(round(picoseconds / step))
    partial.replace(path)


def alanine(path: Path, seed: int) -> None:
    """6 ns: φ, ψ, the distance between the caps' methyl carbons, and a count of contacts."""
    molecule = capped_alanine()
    atom = {(a.residue.index, a.name): a.index for a in molecule.topology.atoms()}
    acetyl, others = [atom[0, "C"], atom[0, "O"]], [atom[1, "O"], atom[2, "N"], atom[2, "C"]]
    cvs = [
        mdgle.Dihedral(*molecule.phi, name="phi"),
        mdgle.Dihedral(*molecule.psi, name="psi"),
        mdgle.Distance(atom[0, "CH3"], atom[2, "C"], name="ends"),
        mdgle.Contacts(acetyl, others, 0.42, width=0.3, name="count"),
    ]
    _record(molecule.simulation(seed=seed, friction=5), cvs, path, 6000)


def ion_pair(path: Path, seed: int) -> None:
    """1.5 ns of Na⁺ and Cl⁻ in 124 waters, within 0.62 nm: their distance, and Na⁺'s waters."""
    field, box = app.ForceField("amber14/tip3p.xml"), app.Modeller(app.Topology(), [])
    random.seed(seed)  # Modeller chooses the ions' places with it.
    box.addSolvent(field, numAdded=126, ionicStrength=0.44 * openmm.unit.molar)
    system = field.createSystem(box.topology, app.CutoffPeriodic, 0.75)
    sodium, chloride, *oxygens = (
        atom.index
        for symbol in ("Na", "Cl", "O")
        for atom in box.topology.atoms()
        if atom.element.symbol == symbol
    )
    # Rising in a straight line at first, so that ions that start far apart close in gently.
    wall = openmm.CustomBondForce("2000*e^2/(1 + 20*e); e = max(r - 0.62, 0)")
    wall.setUsesPeriodicBoundaryConditions(True)
    wall.addBond(sodium, chloride)
    barostat = openmm.MonteCarloBarostat(1, 300, 10)
    barostat.setRandomNumberSeed(seed)
    for force in (wall, barostat):
        system.addForce(force)
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.004)
    integrator.setRandomNumberSeed(seed)
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(box.topology, system, integrator, platform)
    simulation.context.setPositions(box.positions)
    simulation.minimizeEnergy(maxIterations=100)
    while _volume(simulation) > VOLUME:
        simulation.step(10)
    barostat.setFrequency(0)
    simulation.context.reinitialize(preserveState=True)
    simulation.step(5000)
    integrator.setFriction(0.2)
    cvs = [
        mdgle.Distance(sodium, chloride, name="r"),
        mdgle.Contacts(sodium, oxygens, 0.32, name="cn"),
    ]
    _record(simulation, cvs, path, 1500)


def _volume(simulation: Any) -> float:
    volume = simulation.context.getState().getPeriodicBoxVolume()
    return volume.value_in_unit(openmm.unit.nanometer**3)
