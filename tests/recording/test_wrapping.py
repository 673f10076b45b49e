"""Drives on OpenCL, whose forces see molecules wrapped into the box, against Reference."""

import numpy as np
import openmm
import pytest
from openmm import app

import openmm_mdgle as mdgle
from openmm_mdgle.cvs.wrapping import may_see_wrapping
from tests.recording.test_reporter import record

PLATFORMS = [
    openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())
]
on_opencl = pytest.mark.skipif("OpenCL" not in PLATFORMS, reason="needs OpenCL")

BOX = np.array([[3.0, 0.0, 0.0], [0.9, 2.8, 0.0], [-0.7, 1.1, 2.9]])
# Three molecules, O–H each, that drift through the corner where all three box vectors end.
X = BOX.sum(axis=0) + np.array(
    [
        [-0.30, -0.20, -0.25],
        [-0.20, -0.20, -0.25],
        [-0.05, -0.15, -0.20],
        [-0.05, -0.05, -0.20],
        [0.10, 0.10, 0.05],
        [0.10, 0.10, 0.15],
    ]
)
DRIFT = np.array([0.7, 0.6, 0.8])
EVERY = list(range(6))


def molecules():
    system, topology = openmm.System(), app.Topology()
    pairs, bonds = openmm.NonbondedForce(), openmm.HarmonicBondForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    system.setDefaultPeriodicBoxVectors(*BOX)
    for k in (0, 2, 4):
        residue = topology.addResidue("OH", topology.addChain())
        elements = (app.element.oxygen, app.element.hydrogen)
        topology.addBond(*(topology.addAtom(e.symbol, e, residue) for e in elements))
        for mass in (40.0, 20.0):
            system.addParticle(mass)
            pairs.addParticle(0, 0.1, 1e-9)
        bonds.addBond(k, k + 1, 0.1, 5000)
    system.addForce(pairs)
    system.addForce(bonds)
    return system, topology


def started(drives, platform, integrator=None, properties=None):
    system, topology = molecules()
    for drive in drives:
        drive.attach(system, topology)
    integrator = integrator or openmm.VerletIntegrator(0.002)
    platform = openmm.Platform.getPlatformByName(platform)
    simulation = app.Simulation(topology, system, integrator, platform, properties)
    simulation.context.setPositions(X)
    simulation.context.setVelocities(np.tile(DRIFT, (6, 1)))
    return simulation


def external(energy, *atoms):
    force = openmm.CustomExternalForce(energy)
    for atom in atoms:
        force.addParticle(atom)
    return force


def driven(energy, *atoms):
    force = external(energy, *atoms)
    force.addGlobalParameter("k", 0.0)
    return mdgle.Drive(force, {"k": lambda t: 2 + np.sin(5 * t)})


def on_positions():
    cvs = [
        mdgle.Position(0, "x"),
        mdgle.Position(EVERY[2:], "y"),
        mdgle.Position(0, "z") - 0.3 * mdgle.Position(4, "x") + mdgle.Distance(0, 4),
        mdgle.ForceCV(external("z", 2), name="height"),
    ]
    return cvs, [
        mdgle.Trap(cvs[0], lambda t: 2.9 + 0.8 * t, 200.0),
        mdgle.Pull(cvs[1], lambda t: 9 * np.cos(4 * t)),
        mdgle.Trap(cvs[2], lambda t: 2.3 + 0.5 * t, 100.0),
        mdgle.Pull(cvs[3], 5.0),
        driven("-k*x", 2, 5),
    ]


def on_shapes():
    cvs = [
        mdgle.RMSD(1.3 * X[::-1], EVERY),
        mdgle.Contacts([0, 1], EVERY[2:], 0.5, periodic=False),
    ]
    return cvs, [mdgle.Trap(2 * cvs[0], 0.4, 75.0), mdgle.Pull(cvs[1], 0.3)]


def on_the_rest():
    cvs = [
        mdgle.RadiusOfGyration(EVERY),
        mdgle.Distance([0, 2], 4, periodic=False),
        mdgle.Angle(0, 2, 4),
        mdgle.Dihedral(0, 1, 2, 4),
        mdgle.Contacts([0, 1], EVERY[2:], 0.5),
        mdgle.HydrogenBonds("all"),
    ]
    total = mdgle.LinearCombination(cvs[:3] + cvs[4:], [3, 2, 0.2, 0.1, 0.3])
    return cvs, [mdgle.Trap(total, 2.0, 5.0), mdgle.Pull(cvs[3], 0.05)]


@on_opencl
@pytest.mark.parametrize("make", [on_positions, on_shapes, on_the_rest])
def test_drives_across_the_edge_of_a_triclinic_box(make, tmp_path):
    """Molecules are wrapped at the first step, and again after 250 more."""
    runs = []
    for platform in ("Reference", "OpenCL"):
        cvs, drives = make()
        record(started(drives, platform), 300, cvs, 10, tmp_path / platform, drive=drives)
        runs.append(mdgle.load(tmp_path / platform))
    expected, found = runs
    assert np.abs(expected.work).max() > 0.3
    np.testing.assert_allclose(found.values, expected.values, atol=2e-3)
    np.testing.assert_allclose(found.work, expected.work, atol=3e-3 * np.abs(expected.work).max())


@on_opencl
def test_a_force_that_wrapping_changes_is_stopped_when_it_does(tmp_path):
    drive, x = driven("k*(z-3)^2", 0), mdgle.Position(0, "x")
    with pytest.raises(ValueError, match="wrapped.*Drive of k.*periodicdistance"):
        record(started([drive], "OpenCL"), 600, [x], 10, tmp_path / "run.h5", drive=drive)
    assert mdgle.load(tmp_path / "run.h5").n_frames > 20


def test_which_forces_may_see_wrapping():
    assert may_see_wrapping(external("periodicdistance(x, y, z, 0, 0, 0)^2 - z"))
    assert not may_see_wrapping(external("periodicdistance(x, y, z, x0, 0, 0)^2"))
    assert may_see_wrapping(openmm.CustomCentroidBondForce(2, "z2"))
    assert not may_see_wrapping(openmm.CustomCentroidBondForce(2, "distance(g1, g2)"))
    assert may_see_wrapping(openmm.RMSDForce(X))


def test_only_drives_between_sites_join_molecules_in_wrapped_output():
    for cv, count in [
        (mdgle.Distance([0, 1], [2, 3]), 2),
        (mdgle.Position(EVERY, "x"), 3),
        (mdgle.RMSD(X, EVERY), 3),
    ]:
        assert len(started([mdgle.Trap(cv, 0.0, 1.0)], "Reference").context.getMolecules()) == count


@on_opencl
def test_an_umbrella_on_a_position_holds_in_replicas():
    x = mdgle.Position(0, "x")
    umbrella = mdgle.Trap(x, 2.9, 2000.0)
    simulation = started([umbrella], "OpenCL", openmm.LangevinMiddleIntegrator(300, 20, 0.002))
    simulation.reporters.append(mdgle.CVReporter(None, 1, [x], drive=umbrella))
    simulation.step(2)
    settings = {"n_replicas": 1, "n_steps": 20, "spacing": 13, "seed": 0}
    (replicas,) = mdgle.run_ensemble(simulation, [x], mdgle.Pull(x, 1.0), **settings)
    assert np.abs(replicas.values - 2.9).max() < 4 * np.sqrt(2.494 / 2000)
