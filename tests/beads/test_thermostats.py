"""`fit_beads` on a liquid whose thermostats are known, and what its model can do."""

import dataclasses
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from matplotlib.figure import Figure

import openmm_mdgle as mdgle
from openmm_mdgle.beads import trials
from openmm_mdgle.beads.motion import diffusion, measure_motion, normalised
from tests.foreign_runs import codes, heard
from tests.liquids import DT, MASSES, THERMOSTATS, changed, known_run, lennard_jones, simulation_of

pytestmark = pytest.mark.usefixtures("in_tmp_path")
TRUE = np.array([x.total_friction.item() for x in THERMOSTATS.values()])


@pytest.fixture(scope="module")
def liquid():
    return known_run(9000)


@pytest.fixture(scope="module")
def fitted(liquid, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rounds")
    return mdgle.fit_beads(*liquid, seed=0, max_modes=1, folder=folder), folder


def frictions(model):
    each = model.models.values()
    return np.array([(x.total_friction.item(), x.errors.total_friction.item()) for x in each]).T


@pytest.mark.slow
def test_known_thermostats_are_found(fitted):
    model, (found, errors) = fitted[0], frictions(fitted[0])
    assert np.all(np.abs(found - TRUE) < 3 * errors)
    assert np.all(errors < 0.3 * TRUE)
    assert (model.long_enough, model.follows) == (True, True)
    assert np.all(model.history[0].diffusion > 2)
    assert all(x.n_auxiliary == 0 for x in model.memoryless.values())
    assert "viscosity" in str(model)


@pytest.mark.slow
def test_each_friction_within_a_fifth_with_errors_that_cover():
    scores = []
    for seed in range(4):
        found, errors = frictions(mdgle.fit_beads(*known_run(7500, 6, seed), seed=seed))
        assert found == pytest.approx(TRUE, rel=0.2)
        scores += list((found - TRUE) / errors)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.slow
def test_a_folder_resumes_and_knows_its_run(liquid, fitted, monkeypatch):
    model, folder = fitted
    shutil.copytree(folder, "kept")
    max(Path("kept").iterdir()).unlink()
    calls, run = [], trials.Trials.run
    monkeypatch.setattr(trials.Trials, "run", lambda *x: calls.append(1) or run(*x))
    again = mdgle.fit_beads(*liquid, max_modes=1, folder="kept")
    assert (len(calls), frictions(again)) == (1, pytest.approx(frictions(model)))
    with pytest.raises(ValueError, match="rounds of another run"):
        mdgle.fit_beads(liquid[0].select(end=90), liquid[1], folder="kept")


@pytest.mark.slow
def test_validation_and_report_on_another_run(fitted):
    model, second = fitted[0], known_run(12_000, seed=1)[0]
    found = mdgle.write_report("report.html", model, second)
    assert (found.passed, "own-data" in codes(found.findings)) == (True, False)
    assert list(found.curves) == ["all-atom", "GLE", "memoryless", "no thermostat"]
    misses = [found.misses[name].vacf_miss.max() for name in ("GLE", "memoryless")]
    assert misses[0] < 0.03 < misses[1]
    assert "hydrodynamics" in Path("report.html").read_text("utf-8")
    assert mdgle.plot_beads(found, axes=Figure()).shape == (2, 3)
    with pytest.raises(ValueError, match="run of the same beads"):
        mdgle.validate_beads(model, changed(second, temperature=350))


@pytest.mark.slow
def test_a_larger_box_has_the_same_density_and_composition(liquid, fitted):
    mdgle.save(fitted[0], "model.h5")
    simulation = mdgle.load("model.h5").create_simulation(box=[2.5, 3.0, 3.5], seed=0)
    names = [residue.name for residue in simulation.topology.residues()]
    box = np.asarray(simulation.context.getState().getPeriodicBoxVectors(asNumpy=True))
    assert np.diag(box) == pytest.approx([2.5, 3.0, 3.5], rel=0.01)
    assert names.count("A") == names.count("B")
    assert len(names) / np.linalg.det(box) == pytest.approx(64 / np.linalg.det(liquid[0].box))
    simulation.step(300)
    with mdgle.BeadReporter("large.h5", 2, mdgle.BeadMap.by_residue(simulation.topology)) as own:
        simulation.reporters.append(own)
        simulation.step(200)
    large = mdgle.load("large.h5")
    kinetic = np.mean(large.masses[:, None] * large.velocities**2)
    assert kinetic == pytest.approx(large.kt, rel=0.06)


@pytest.mark.slow
def test_lammps_runs_the_same_liquid(liquid, fitted):
    pytest.importorskip("lammps")
    r = np.linspace(0.2, 0.75, 276)
    for name, sigma in [("A-A", 0.33), ("A-B", 0.35), ("B-B", 0.37)]:
        energies = 6.4 * ((sigma / r) ** 12 - (sigma / r) ** 6)
        np.savetxt(f"{name}.pot", np.column_stack([r, energies]), "%.8g %.8g i")
    pairs = mdgle.PairPotentials.from_votca({(a, b): f"{a}-{b}.pot" for a, b in ["AA", "AB", "BB"]})
    model = dataclasses.replace(fitted[0], models=THERMOSTATS, dt=DT)
    lines = model.write_lammps("out", pairs).read_text()
    lines += "run 1000\ndump d all custom 2 x.dump xu yu zu\ndump_modify d sort id\nrun 40000\n"
    Path("out/in.test").write_text(lines)
    program = Path(sys.executable).with_name("lmp")
    subprocess.run([program, "-in", "in.test"], cwd="out", check=True, capture_output=True)
    rows = np.array(Path("out/x.dump").read_text().splitlines()).reshape(-1, 73)[:, 9:]
    frames = np.loadtxt(rows.ravel()).reshape(-1, 64, 3) / 10
    ours = known_run(27_000)[0].positions
    both = [measure_motion(liquid[0], [x], 2 * DT, 150) for x in (frames, ours)]
    assert np.abs(normalised(both[0].stack[0]) - normalised(both[1].stack[0])).max() < 0.02
    slopes = [diffusion(x.stack, x.dt) for x in both]
    errors = np.hypot(*(x.errors(own) for x, own in zip(both, slopes)))
    assert np.all(np.abs(slopes[0][0] - slopes[1][0]) < 3 * errors)
    assert np.all(errors < 0.06 * slopes[1][0])


def test_motion_against_the_direct_sum(liquid):
    run = liquid[0].select(end=6)
    steps = np.diff(run.positions, axis=0)
    steps -= run.box[0, 0] * np.round(steps / run.box[0, 0])
    steps -= np.average(steps, axis=1, weights=run.masses)[:, None]
    direct = [
        [np.mean(steps[lag:, k::2] * steps[: len(steps) - lag, k::2]) for lag in range(40)]
        for k in (0, 1)
    ]
    found = measure_motion(run, np.array_split(run.positions, 11), run.dt, 40).stack[0]
    assert found * run.dt**2 == pytest.approx(np.array(direct), abs=1e-9)


def test_an_iteration_that_does_not_converge(liquid):
    model, found = heard(mdgle.fit_beads, *liquid, seed=0, max_modes=0, max_rounds=1)
    assert (codes(found), model.follows) == (["not-converged"], False)


def test_beads_that_are_too_slow_without_friction(liquid):
    with pytest.raises(ValueError, match="already too slow.*softer"):
        heard(mdgle.fit_beads, liquid[0], lennard_jones(scale=1.17)[0], seed=0)


def with_masses(masses):
    system = lennard_jones()[0]
    for k, mass in enumerate(masses):
        system.setParticleMass(k, mass)
    return system


def with_barostat():
    (system := lennard_jones()[0]).addForce(openmm.MonteCarloBarostat(1, 300))
    return system


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (with_masses([MASSES["B"], MASSES["A"]]), "in the run's order"),
        (with_masses([72.0]), "its bead's mass"),
        (lennard_jones(6)[0], "216 particles"),
        (with_barostat(), "barostat"),
    ],
)
def test_systems_of_other_beads(liquid, system, words):
    with pytest.raises(ValueError, match=words):
        mdgle.fit_beads(liquid[0], system)


def test_runs_that_cannot_give_the_dynamics(liquid):
    run, system = liquid
    split = run.positions.copy()
    split[100:, 7, 0] += run.box[0, 0] / 3
    for bad, words in [
        (changed(run, run.positions[::12], dt=12 * run.dt), "too coarse.*Record more often"),
        (changed(run, split), "Bead 7 jumps.*split across the box"),
        (changed(run, dt=2 * run.dt), "move as at 7"),
        (run.select(end=1), "too few frames"),
    ]:
        with pytest.raises(ValueError, match=words):
            mdgle.fit_beads(bad, system)
    with pytest.raises(mdgle.MdgleWarning, match="thermostat has a friction of 5"):
        mdgle.fit_beads(changed(run, thermostat_friction=5), system)


@pytest.mark.slow
def test_a_system_with_constraints_of_which_the_run_knows_nothing():
    system, start, types = lennard_jones()
    start[1::2] = start[::2] + [0.2, 0, 0]
    for k in range(0, 64, 2):
        system.addConstraint(k, k + 1, 0.2)
        system.getForce(0).addException(k, k + 1, 0, 1, 0)
    integrator = mdgle.BeadIntegrator(system, THERMOSTATS, DT, types=types, seed=0)
    simulation = simulation_of(system, start, types, integrator)
    simulation.minimizeEnergy()
    simulation.step(1000)
    with mdgle.BeadReporter("run.h5", 2, mdgle.BeadMap.by_residue(simulation.topology)) as own:
        simulation.reporters.append(own)
        simulation.step(20_000)
    model = mdgle.fit_beads(changed(mdgle.load("run.h5"), bonds=()), system, seed=0)
    found, errors = frictions(model)
    assert model.follows
    assert np.all(np.abs(found - TRUE) < 3 * errors)
    assert model.create_simulation(2.5).system.getNumConstraints() == 128
