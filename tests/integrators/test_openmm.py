"""The GLE as a citizen of OpenMM: Simulations of a model, and beads in a user's System."""

import io

import numpy as np
import openmm
import pytest
from openmm import app

import openmm_mdgle as mdgle
from tests.networks import KT
from tests.recording.test_reporter import record
from tests.systems import (
    coupled,
    double_well,
    exact_correlation,
    harmonic_model,
    simulation_of,
    z_scores,
)


def values_of(simulation):
    return simulation.integrator.values(simulation.context.getState(positions=True))


def platform_or_skip(name):
    try:
        platform = openmm.Platform.getPlatformByName(name)
        system = openmm.System()
        system.addParticle(1)
        openmm.Context(system, openmm.VerletIntegrator(1), platform)
    except openmm.OpenMMException:
        pytest.skip(f"{name} is not available")


PLATFORMS = [
    ("Reference", None),
    ("CPU", None),
    ("OpenCL", {"Precision": "single"}),
    ("OpenCL", {"Precision": "mixed"}),
]


@pytest.mark.parametrize(("platform", "properties"), PLATFORMS)
def test_every_platform_gives_the_models_correlations(platform, properties):
    platform_or_skip(platform)
    model = harmonic_model(2)
    simulation = mdgle.create_simulation(
        model, 0.01, n_walkers=1500, platform=platform, properties=properties, seed=0
    )
    assert isinstance(simulation.integrator, mdgle.GLEIntegrator)
    frames = []
    for _ in range(2):
        simulation.step(30)
        values, rates = simulation.integrator.get_walkers(simulation.context)
        frames.append(np.hstack([values - model.potential.center, rates[:, :2]]))
    for lag, earlier in [(0.0, frames[1]), (0.3, frames[0])]:
        z = z_scores(frames[1][:, :, None] * earlier[:, None], exact_correlation(2, lag))
        assert np.abs(z).max() < 4


def test_a_users_own_forces_act_on_the_cvs():
    model, push = harmonic_model(2), openmm.CustomExternalForce("-150*y")
    n_particles = mdgle.GLEIntegrator(model, 0.01).layout.n_particles
    for walker in range(300):
        push.addParticle(walker * n_particles)
    simulation = mdgle.create_simulation(
        model, 0.01, n_walkers=300, seed=0, forces=[push, "-2*cv0"]
    )
    simulation.step(600)
    expected = model.potential.center + np.linalg.solve(coupled(2)[1], [2, 150])
    assert np.abs(z_scores(values_of(simulation), expected)).max() < 4
    assert np.abs(z_scores(values_of(simulation), model.potential.center)).min() > 8


def test_checkpoints_states_and_xml_carry_the_auxiliary_variables(tmp_path):
    simulation = mdgle.create_simulation(double_well(), 0.01, n_walkers=50, seed=0)
    simulation.step(20)
    simulation.saveCheckpoint(str(tmp_path / "checkpoint"))
    simulation.saveState(str(tmp_path / "state.xml"))
    simulation.step(20)
    expected = values_of(simulation)
    simulation.loadCheckpoint(str(tmp_path / "checkpoint"))
    simulation.step(20)
    np.testing.assert_array_equal(values_of(simulation), expected)

    ends = []
    for parts in (
        [simulation.system, mdgle.GLEIntegrator(double_well(), 0.01, n_walkers=50)],
        [openmm.XmlSerializer.clone(x) for x in (simulation.system, simulation.integrator)],
    ):
        parts[1].setRandomNumberSeed(7)
        other = app.Simulation(
            simulation.topology,
            *parts,
            simulation.context.getPlatform(),
            state=str(tmp_path / "state.xml"),
        )
        record(other, 20, simulation.integrator.cvs(3), 20, tmp_path / "run.h5", overwrite=True)
        ends.append(mdgle.load(tmp_path / "run.h5").values)
    np.testing.assert_allclose(*ends)
    auxiliary = simulation.integrator.get_walkers(other.context)[1][:, 2:]
    assert auxiliary.std() == pytest.approx(1, abs=4 / np.sqrt(2 * auxiliary.size))


def test_openmms_reporters_and_ours_work(tmp_path):
    model, log = harmonic_model(2), io.StringIO()
    simulation = mdgle.create_simulation(model, 0.01, seed=0)
    simulation.reporters += [
        app.StateDataReporter(log, 100, potentialEnergy=True, temperature=True),
        app.DCDReporter(str(tmp_path / "run.dcd"), 10_000),
        app.PDBReporter(str(tmp_path / "run.pdb"), 50_000),
    ]
    record(simulation, 100_000, simulation.integrator.cvs(), 2, tmp_path / "run.h5")
    logged = np.loadtxt(log.getvalue().splitlines(), delimiter=",")
    assert np.abs(z_scores(logged, [KT, 300])).max() < 4
    offset = values_of(simulation)[0] - model.potential.center
    energy = simulation.context.getState(energy=True).getPotentialEnergy()
    assert energy / energy.unit == pytest.approx(offset @ model.potential.spring @ offset / 2)
    gle, t = mdgle.extract(tmp_path / "run.h5"), np.linspace(0.05, 1, 20)
    assert np.all(np.abs(gle.kernel(t) - model.kernel(t)) < 4.5 * gle.errors.kernel(t))
    with pytest.raises(ValueError, match="cannot be changed"):
        simulation.integrator.setStepSize(0.02)


def bead_model(mass, frictions, times):
    return mdgle.GLEModel.from_exponentials(mass, "free", frictions, times, temperature=300)


def gas(masses):
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    return system


def frames_of(simulation, n_frames, stride):
    states = []
    for _ in range(n_frames):
        simulation.step(stride)
        state = simulation.context.getState(positions=True, velocities=True)
        states.append([state.getPositions(asNumpy=True), state.getVelocities(asNumpy=True)])
    return np.array(states).transpose(1, 2, 0, 3)


@pytest.mark.parametrize("platform", ["Reference", "CPU", "OpenCL"])
def test_free_beads_have_their_models_velocity_correlation_and_diffusion(platform):
    platform_or_skip(platform)
    models = {
        "light": bead_model(18.0, [360.0], [0.1]),
        "heavy": bead_model(40.0, [300.0, 500.0], [0.03, 0.1]),
    }
    types = ["light", "heavy"] * 150 + [None]
    system = gas([18.0, 40.0] * 150 + [5.0])
    integrator = mdgle.BeadIntegrator(system, models, 0.005, types=types, seed=0)
    x, v = frames_of(
        simulation_of(system, integrator, np.zeros((301, 3)), platform=platform), 150, 10
    )
    np.testing.assert_allclose(v[-1], v[-1, [0] * 150], rtol=1e-5)

    t, rate, omega = 0.05 * np.arange(8), 5.0, np.sqrt(200 - 25.0)
    exact = KT / 18 * np.exp(-rate * t) * (np.cos(omega * t) + rate / omega * np.sin(omega * t))
    found = np.stack(
        [np.mean(v[:-1:2, k:] * v[:-1:2, : 150 - k], axis=(1, 2)) for k in range(8)], axis=1
    )
    assert np.abs(z_scores(found, exact)).max() < 4
    for beads, friction in [(x[:-1:2], 360), (x[1::2], 800)]:
        near, far = (np.mean((beads[:, k:] - beads[:, :-k]) ** 2, axis=(1, 2)) for k in (20, 30))
        assert abs(z_scores((far - near) / (2 * 0.5), KT / friction)) < 4


def fluid(make_integrator):
    """Rigid Lennard-Jones dumbbells in a periodic box: the histogram of distances, and T."""
    system, pairs, side = gas([20.0] * 128), openmm.NonbondedForce(), 1.8
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.7)
    for i in range(128):
        pairs.addParticle(0, 0.3, 0.4)
        if i % 2:
            pairs.addException(i - 1, i, 0, 1, 0)
            system.addConstraint(i - 1, i, 0.15)
    system.addForce(pairs)
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * side)
    sites = np.indices((4, 4, 4)).reshape(3, -1).T * side / 4
    simulation = simulation_of(
        system, make_integrator(system), (sites[:, None] + [[0, 0, 0], [0.15, 0, 0]]).reshape(-1, 3)
    )
    simulation.step(500)
    x, v = frames_of(simulation, 160, 25)
    i, j = np.triu_indices(128, 1)
    distances = np.linalg.norm((x[i] - x[j] + side / 2) % side - side / 2, axis=2).T.reshape(16, -1)
    assert np.allclose(np.linalg.norm(x[::2] - x[1::2], axis=2), 0.15, atol=1e-4)
    temperatures = 300 * 20 * np.sum(v**2, axis=(0, 2)) / (KT * 5 * 64)
    return np.array(
        [np.histogram(block, np.linspace(0.27, 0.9, 15))[0] for block in distances]
    ), temperatures.reshape(16, -1).mean(axis=1)


@pytest.mark.slow
def test_an_interacting_fluid_has_the_right_temperature_and_structure():
    model = bead_model(20.0, [60.0, 60.0], [0.05, 0.2])
    found, temperatures = fluid(lambda system: mdgle.BeadIntegrator(system, model, 0.008, seed=0))
    expected, _ = fluid(lambda system: openmm.LangevinMiddleIntegrator(300, 3, 0.008))
    assert abs(z_scores(temperatures, 300)) < 4
    assert np.abs(z_scores(found - expected, 0)).max() < 4.5


def test_beads_refuse_models_that_do_not_fit_them():
    model = bead_model(18.0, [360.0], [0.1])
    for arguments, settings, message in [
        ((gas([16.0, 18.0]), model, 0.002), {}, "Particle 0 has the mass 16"),
        ((gas([18.0]), harmonic_model(2), 0.002), {}, "isotropic"),
        ((gas([18.0]), {"a": model}, 0.002), {"types": ["b"]}, "no model for the type 'b'"),
        ((gas([18.0]), {"a": model}, 0.002), {}, "types must give"),
        ((gas([18.0]), model, 0.3), {}, "too large"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdgle.BeadIntegrator(*arguments, **settings)


def test_a_name_in_an_expression_is_the_cv_whatever_it_holds():
    def energy(names, expression):
        model = mdgle.GLEModel.from_exponentials(
            np.ones(3), "free", [], [], temperature=300, names=names
        )
        context = mdgle.create_simulation(
            model, 0.01, initial=[2, 3, 7], forces=[expression]
        ).context
        return context.getState(energy=True).getPotentialEnergy().real

    assert energy(["a-b", "d(1,2)", "step"], "2*a-b^2 + d(1,2)*step(step)") == pytest.approx(11)
    assert energy(["a", "b", "a-b"], "{a-b} + 10*(a - b)") == pytest.approx(-3)
    with pytest.raises(ValueError, match="or arithmetic"):
        energy(["a", "b", "a-b"], "a-b")
