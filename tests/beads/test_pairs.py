"""The structure of beads: its counts, the potentials that give it, and VOTCA's tables."""

from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.beads.structure import Structure
from tests.liquids import EPSILON, changed, known_run, simulation_of
from tests.networks import KT

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture(scope="module")
def run():
    return known_run(4000)[0]


def test_rdfs_against_mdtraj(run):
    structure, frames = Structure(run, 0.75), run.positions[::10]
    trajectory = mdtraj.Trajectory(frames, None)
    trajectory.unitcell_vectors = np.repeat(run.box[None], len(frames), axis=0)
    unlike = [(i, j) for i in range(0, 64, 2) for j in range(1, 64, 2)]
    distances, grid = mdtraj.compute_distances(trajectory, unlike), structure.grids[1]
    tents = [np.clip(1 - np.abs(distances - r) / grid.spacing, 0, 1).sum() for r in grid.nodes]
    shells = 4 * np.pi * grid.spacing * (grid.nodes**2 + grid.spacing**2 / 6)
    exact = tents / shells / distances.size * np.linalg.det(run.box)
    assert structure.rdfs(structure.counts([frames]))[0][1, :-1] == pytest.approx(
        exact[:-1], abs=2e-3
    )


@pytest.mark.slow
def test_the_true_potentials_are_found(run):
    pairs = mdgle.fit_pairs(run, cutoff=0.75, seed=0)
    for types, sigma in [("AA", 0.33), ("BA", 0.35), ("BB", 0.37)]:
        r = np.linspace(sigma, 0.75, 30)
        exact = 4 * EPSILON * ((sigma / r) ** 12 - (sigma / r) ** 6)
        # The structure of a dense liquid hardly fixes the slow part of a potential.
        assert np.abs(pairs.energy(r, types) - exact + exact[-1]).max() < 0.3 * KT
        assert np.all(np.diff(pairs.energy(np.linspace(0, sigma, 50), types)) < 0)
    assert pairs.misses[-1] < 0.1


def springs(r):
    return 40 * np.maximum(0.7 - r, 0) ** 2


@pytest.fixture
def tables():
    r, angles = np.linspace(0.05, 0.7, 131), np.linspace(0, np.pi, 91)
    curves = {"AA": (r, springs(r)), "AB": (r, 2 * springs(r)), "BB": (r, 3 * springs(r))}
    curves |= {"bond": (r, 900 * (r - 0.3) ** 2), "angle": (angles, 5 * np.cos(angles))}
    for name, columns in curves.items():
        np.savetxt(name, np.transpose(columns), "%.9g %.9g i", header="r U flag")
    bonded = {("A", "B"): "bond", ("A", "B", "A"): "angle"}
    return mdgle.PairPotentials.from_votca({(*x,): x for x in ("AA", "AB", "BB")}, bonded=bonded)


def test_the_systems_energy_is_the_sum_of_the_tables(run, tables):
    x = run.positions[0].copy()
    x[:3] = [[0.1, 0.1, 0.1], [0.42, 0.1, 0.1], [0.5, 0.38, 0.1]]
    system = tables.create_system(changed(run, bonds=[(0, 1), (1, 2)]))
    context = simulation_of(system, x, run.types, openmm.VerletIntegrator(0.001)).context
    links = x[:, None] - x
    r = np.linalg.norm(links - run.box[0, 0] * np.round(links / run.box[0, 0]), axis=2)
    energies = np.triu((1 + np.add.outer(*[np.arange(64) % 2] * 2)) * springs(r), 1)
    energies[:3, :3] = 0
    bonded = (
        900 * np.sum((r[1, [0, 2]] - 0.3) ** 2) + 5 * links[0, 1] @ links[2, 1] / r[0, 1] / r[1, 2]
    )
    found = context.getState(energy=True).getPotentialEnergy()._value
    assert found == pytest.approx(energies.sum() + bonded, rel=1e-4)


def test_votcas_tables_there_and_back(tables):
    paths = tables.write_votca("out")
    assert [path.name for path in paths[2:]] == ["B-B.pot", "bond-A-B.pot", "angle-A-B-A.pot"]
    again = mdgle.PairPotentials.from_votca({("A", "B"): "out/A-B.pot"}, energy_unit="kcal/mol")
    r = np.linspace(0.1, 0.8, 15)
    assert again.energy(r, "BA") == pytest.approx(4.184 * 2 * springs(r), abs=0.01)
    assert np.isfinite(again.energy(0.0, "AB"))
    Path("empty.pot").write_text("# nothing\n")
    with pytest.raises(mdgle.FileFormatError, match="not a table of VOTCA"):
        mdgle.PairPotentials.from_votca({("A", "A"): "empty.pot"})


def test_a_cutoff_beyond_half_the_box(run):
    with pytest.raises(ValueError, match="beyond half the box, which is 0.788"):
        mdgle.fit_pairs(run, cutoff=0.9)


@pytest.mark.slow
def test_bonded_beads_from_a_trajectory_to_a_report_in_one_command(run, tables, command):
    chains = changed(run, run.positions[:1], bonds=np.arange(64).reshape(-1, 2))
    system, start = tables.create_system(chains), run.positions[0].copy()
    start[1::2] = start[::2] + [0.3, 0, 0]
    bead = mdgle.GLEModel.from_exponentials
    models = {
        x: bead(m, "free", [150.0], [0.08], temperature=300) for x, m in [("A", 30), ("B", 55)]
    }
    integrator = mdgle.BeadIntegrator(system, models, 0.01, types=run.types, seed=0)
    simulation = simulation_of(system, start, run.types, integrator)
    simulation.step(1000)
    beads = mdgle.BeadMap([[k] for k in range(64)], run.types, bonds=chains.bonds)
    with mdgle.BeadReporter("run.h5", 2, beads) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(40_000)
    text = command("beads run.h5 --cutoff 0.7 -o out")
    assert "the beads follow the run" in text
    assert {"model.h5", "report.html", "votca", "lammps"} <= {x.name for x in Path("out").iterdir()}
    larger = mdgle.load("out/model.h5").create_simulation(2.5, seed=0)
    assert 2 * larger.topology.getNumBonds() == larger.system.getNumParticles() > 200
    frames = []
    for _ in range(60):
        larger.step(30)
        frames.append(larger.context.getState(positions=True).getPositions(asNumpy=True)._value)
    found, wanted = (
        np.linalg.norm(x[:, ::2] - x[:, 1::2], axis=2)
        for x in (np.array(frames[10:]), mdgle.load("run.h5").positions[::10])
    )
    # Three standard errors of 6,000 bonds. Ripples in their potential would narrow them by 5%.
    assert found.mean() == pytest.approx(wanted.mean(), abs=0.0015)
    assert found.std() == pytest.approx(wanted.std(), abs=0.001)
