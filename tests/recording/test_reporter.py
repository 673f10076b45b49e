import gc

import numpy as np
import openmm
import pytest

import openmm_mdgle as mdgle
from tests.networks import KT, network, relative_error
from tests.systems import CHAIN, chain, chain_cvs, chain_system, simulation_of


def record(simulation, n_steps, cvs, interval=1, file=None, **settings):
    with mdgle.CVReporter(file, interval, cvs, **settings) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(n_steps)
    return reporter


def velocity_verlet(dt):
    integrator = openmm.CustomIntegrator(dt)
    integrator.addComputePerDof("v", "0.99*v + sqrt((1-0.99^2)*2.494/m)*gaussian + dt*f/(2*m)")
    integrator.addComputePerDof("x", "x + dt*v")
    integrator.addComputePerDof("v", "v + dt*f/(2*m)")
    return integrator


@pytest.mark.slow
def test_the_kernel_of_a_network_run_live(tmp_path):
    """Only the hidden particles are thermostatted, so the exact kernel is the network's."""
    net, dt = network(2, seed=3), 0.02
    system = openmm.System()
    for mass in net.masses:
        system.addParticle(mass)
    pairs = [f"({net.hessian[i, j]})*x{i + 1}*x{j + 1}" for i, j in np.ndindex(net.hessian.shape)]
    force = openmm.CustomCompoundBondForce(net.n, f"0.5*({'+'.join(pairs)})")
    force.addBond(range(net.n))
    system.addForce(force)
    integrator = openmm.CustomIntegrator(dt)
    integrator.addPerDofVariable("a", 0)
    integrator.setPerDofVariableByName("a", [[np.exp(-g * dt), 0, 0] for g in net.damping])
    integrator.addComputePerDof("v", "v + dt*f/m")
    integrator.addComputePerDof("x", "x + dt*v/2")
    integrator.addComputePerDof("v", f"a*v + sqrt((1-a^2)*{KT}/m)*gaussian")
    integrator.addComputePerDof("x", "x + dt*v/2")
    simulation = simulation_of(system, integrator, np.zeros((net.n, 3)))
    simulation.step(1000)
    cvs = [mdgle.Position(i, "x") for i in range(2)]
    record(simulation, 160_000, cvs, 1, tmp_path / "run.h5", velocity_timing="half_step")

    gle, t, back = (
        mdgle.extract(tmp_path / "run.h5"),
        np.linspace(0, 2, 26),
        np.linalg.inv(net.mixing),
    )
    assert relative_error(gle.kernel(t), back @ net.kernel(t) @ net.mixing) < 0.08
    assert np.all(
        np.abs(gle.stiffness - back @ net.stiffness @ net.mixing) < 4 * gle.errors.stiffness
    )


@pytest.mark.parametrize(
    ("make", "timing", "uncorrected"),
    [
        (lambda: openmm.LangevinMiddleIntegrator(300, 5, 0.002), "auto", False),
        (lambda: openmm.VerletIntegrator(0.002), "auto", False),
        (lambda: openmm.NoseHooverIntegrator(300, 5, 0.002), "auto", False),
        (lambda: openmm.MTSIntegrator(0.002, [(0, 1)]), "auto", False),
        (lambda: velocity_verlet(0.002), "on_step", False),
        (lambda: openmm.LangevinMiddleIntegrator(300, 5, 0.002), "on_step", True),
    ],
)
def test_a_stiff_bond_is_uncorrelated_with_its_own_velocity(make, timing, uncorrected):
    simulation = chain(integrator=make(), system=chain_system(spring=4e5))
    simulation.minimizeEnergy()
    c = record(simulation, 6000, [mdgle.Distance(0, 1)], velocity_timing=timing).correlations()
    coefficient = abs(c.va[0, 0, 0]) / np.sqrt(c.aa[0, 0, 0] * c.vv[0, 0, 0])
    assert coefficient > 0.2 if uncorrected else coefficient < 0.01


@pytest.mark.parametrize("make", [lambda: None, lambda: velocity_verlet(0.004)])
def test_the_trajectory_is_bit_for_bit_the_same(make):
    ends = []
    for recorded in (False, True):
        simulation = chain(integrator=make())
        if recorded:
            record(simulation, 500, chain_cvs(), 3, velocity_timing="on_step", flush_interval=7)
        else:
            simulation.step(500)
        state = simulation.context.getState(positions=True, velocities=True)
        ends.append([state.getPositions(asNumpy=True), state.getVelocities(asNumpy=True)])
    np.testing.assert_array_equal(*ends)


def test_the_file_and_the_live_correlations_agree_during_the_run(tmp_path):
    simulation, path = chain(), tmp_path / "run.h5"
    reporter = mdgle.CVReporter(path, 2, chain_cvs())
    simulation.reporters.append(reporter)
    for total in (150, 300):
        simulation.step(300)
        (series,) = mdgle.read(path)
        assert series.values.shape == (1, total, 2)
        np.testing.assert_allclose(
            reporter.correlations().va, mdgle.correlate(series).va, atol=1e-12
        )
    assert (series.names, series.units, series.temperature) == (("r", "x"), ("nm", "nm"), 300)
    np.testing.assert_allclose(series.times, 0.008 * np.arange(1, 301))
    state = simulation.context.getState(positions=True, velocities=True)
    x, v = state.getPositions(asNumpy=True)[2, 0], state.getVelocities(asNumpy=True)[2, 0]
    assert series.values[0, -1, 1] == pytest.approx(
        float(np.asarray(x / x.unit - 0.002 * v / v.unit))
    )
    reporter.close()
    simulation.step(10)
    assert mdgle.load(path).n_frames == 300


def test_forgetting_to_close_loses_nothing(tmp_path):
    simulation = chain()
    simulation.reporters.append(mdgle.CVReporter(tmp_path / "run.h5", 1, chain_cvs()))
    simulation.step(25)
    del simulation
    gc.collect()
    assert mdgle.load(tmp_path / "run.h5").n_frames == 25


def test_a_run_that_blows_up_keeps_the_frames_before(tmp_path):
    simulation = chain()
    with mdgle.CVReporter(tmp_path / "run.h5", 1, chain_cvs(), flush_interval=64) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(100)
        simulation.context.setVelocities(np.full((4, 3), np.nan))
        with pytest.raises(ValueError, match="NaN or infinite at step 101"):
            simulation.step(100)
    assert mdgle.load(tmp_path / "run.h5").n_frames == reporter.correlations().n_frames == 100


def test_an_existing_file_is_never_lost_by_accident(tmp_path):
    path = tmp_path / "run.h5"
    record(chain(), 10, chain_cvs(), file=path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="append=True.*overwrite=True"):
        mdgle.CVReporter(path, 1, chain_cvs())
    with pytest.raises(FileExistsError, match="holds a run"):
        mdgle.save(mdgle.load(path), path)
    with pytest.raises(ValueError, match="out of range"):
        record(chain(), 10, [mdgle.Distance(0, 99)], file=path, overwrite=True)
    assert path.read_bytes() == before
    record(chain(), 4, chain_cvs(), file=path, overwrite=True)
    assert mdgle.load(path).n_frames == 4


def test_what_cannot_be_recorded_is_refused_before_the_first_step(alanine):
    with pytest.raises(ValueError, match="'ch' is constant.*constrained"):
        record(alanine.simulation(seed=0), 1, [mdgle.Distance(6, 7, name="ch")])
    with pytest.raises(ValueError, match="velocity_timing"):
        record(chain(integrator=velocity_verlet(0.002)), 1, chain_cvs())
    with pytest.raises(ValueError, match="fixed step"):
        record(chain(integrator=openmm.VariableVerletIntegrator(1e-4)), 1, chain_cvs())
    with pytest.raises(ValueError, match="not all different"):
        mdgle.CVReporter(None, 1, [mdgle.Distance(0, 1)] * 2)
    with pytest.raises(FileNotFoundError, match="folder"):
        mdgle.CVReporter("no/such/run.h5", 1, chain_cvs())


def test_a_change_of_step_size_is_refused(tmp_path):
    simulation = chain()
    simulation.reporters.append(mdgle.CVReporter(tmp_path / "run.h5", 2, chain_cvs()))
    simulation.step(20)
    simulation.integrator.setStepSize(0.002)
    with pytest.raises(ValueError, match="step size changed"):
        simulation.step(20)
    assert mdgle.load(tmp_path / "run.h5").n_frames == 10


def test_brownian_dynamics_is_recorded_without_velocities(tmp_path):
    integrator = openmm.BrownianIntegrator(300, 50, 0.002)
    record(chain(integrator=integrator), 20, chain_cvs(), file=tmp_path / "run.h5")
    assert mdgle.load(tmp_path / "run.h5").velocities is None


def test_a_barostat_gets_one_warning():
    system = openmm.System()
    force = openmm.NonbondedForce()
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.5)
    for _ in CHAIN:
        system.addParticle(10)
        force.addParticle(0, 0.1, 0.1)
    system.addForce(force)
    system.addForce(openmm.MonteCarloBarostat(1, 300, 5))
    with pytest.warns(mdgle.MdgleWarning, match="barostat") as caught:
        record(chain(system=system), 50, chain_cvs())
    assert len(caught) == 1


@pytest.mark.parametrize("andersen", [False, True])
def test_a_change_of_temperature_is_refused(andersen):
    system = chain_system()
    if andersen:
        system.addForce(openmm.AndersenThermostat(100, 1))
    simulation = chain(
        system=system, integrator=openmm.VerletIntegrator(0.004) if andersen else None
    )

    def heat(to):
        if andersen:
            simulation.context.setParameter("AndersenTemperature", to)
        else:
            simulation.integrator.setTemperature(to)

    heat(200)
    simulation.reporters.append(reporter := mdgle.CVReporter(None, 1, chain_cvs()))
    simulation.step(5)
    assert reporter.correlations().temperature == 200
    heat(350)
    with pytest.raises(ValueError, match="temperature changed from 200 to 350"):
        simulation.step(5)


@pytest.mark.parametrize("flush_interval", [7, 50, 1000])
def test_a_lone_reporter_that_reads_its_states_later_records_each_as_it_was(
    tmp_path, flush_interval
):
    simulation, exact = chain(), []
    settings = {"flush_interval": flush_interval, "velocity_timing": "on_step"}
    record(simulation, 300, [mdgle.Position(2, "y")], 1, tmp_path / "run.h5", **settings)
    twin = chain()
    for _ in range(300):
        twin.step(1)
        state = twin.context.getState(positions=True, velocities=True)
        exact.append(
            [np.asarray(get(True))[2, 1] for get in (state.getPositions, state.getVelocities)]
        )
    run = mdgle.load(tmp_path / "run.h5")
    np.testing.assert_allclose(np.hstack([run.values[0], run.velocities[0]]), exact, atol=1e-12)
