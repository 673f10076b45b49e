import multiprocessing
import shutil
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import openmm
import pytest
from openmm import app

import openmm_mdgle as mdgle
from openmm_mdgle.recording import replica
from tests.io.make_formats import FORMATS
from tests.networks import KT
from tests.recording.test_doubts import compound, with_force
from tests.systems import chain, chain_cvs, chain_system, simulation_of, z_scores

CVS = chain_cvs()


def run(simulation=None, force=20.0, **settings):
    drive = mdgle.Pull(CVS[1], lambda t: force * np.sin(8 * t))
    settings = {
        "n_replicas": 12,
        "n_steps": 40,
        "report_interval": 4,
        "n_chains": 3,
        "seed": 0,
    } | settings
    return mdgle.run_ensemble(simulation or chain(), CVS, drive, **settings)


class Watched(Executor):
    """Runs tasks in this process, and lets a test interfere with some."""

    def __init__(self, interfere=lambda count, task: task):
        self.count, self.interfere = 0, interfere

    def submit(self, function, spec, task):
        self.count += 1
        future = Future()
        try:
            future.set_result(function(spec, self.interfere(self.count, task)))
        except Exception as error:
            future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def expected():
    return run()[0].values


@pytest.mark.slow
def test_starts_are_in_equilibrium_and_the_work_identity_holds():
    simulation = chain(integrator=openmm.LangevinMiddleIntegrator(300, 3.0, 0.008))
    before = simulation.context.getState(positions=True).getPositions()
    early, late = run(simulation, n_replicas=250, start_times=[0, 0.16], spacing=400)
    assert (early.values.shape, late.values.shape) == ((250, 11, 2), (250, 6, 2))
    assert (late.start, late.temperature) == (0.16, 300)
    assert simulation.context.getState(positions=True).getPositions() == before
    for series in (early, late):
        assert len(np.unique(series.values[:, 0, 0])) == 250
        assert abs(z_scores(series.velocities[:, 0, 1] ** 2, KT / 14)) < 4
        assert abs(z_scores(np.exp(-series.work[:, -1] / KT), 1)) < 4
    assert early.work[:, -1].mean() > 0.1 * KT


def test_a_process_pool_gives_the_same_replicas(expected):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(run(executor=pool)[0].values, expected)


def test_threads_give_the_same_replicas(expected):
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(run(executor=pool)[0].values, expected)


def test_a_dask_cluster_gives_the_same_replicas(expected):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        np.testing.assert_array_equal(run(executor=client.get_executor())[0].values, expected)


def test_an_interrupted_ensemble_resumes_without_redoing_replicas(expected, tmp_path):
    def interrupt(count, task):
        if count == 7:
            raise KeyboardInterrupt
        return task

    with pytest.raises(KeyboardInterrupt):
        run(folder=tmp_path, executor=Watched(interrupt))
    second = Watched()
    np.testing.assert_array_equal(
        run(folder=tmp_path, executor=second, seed=None)[0].values, expected
    )
    assert second.count == 6
    with pytest.raises(ValueError, match="different protocol"):
        run(folder=tmp_path, force=21.0)
    assert run(folder=tmp_path, n_replicas=14, executor=second)[0].n_replicas == 14
    assert second.count == 8


def test_failed_replicas_do_not_lose_the_others_and_are_tried_again(tmp_path):
    def spoil(count, task):
        if count == 2:
            raise ConnectionError("the worker died")
        return task._replace(n_steps=10**6) if count == 5 else task

    with pytest.warns(mdgle.MdgleWarning, match="2 of 12 replicas failed.*worker died"):
        assert run(folder=tmp_path, executor=Watched(spoil))[0].n_replicas == 10
    again = Watched()
    assert (run(folder=tmp_path, executor=again)[0].n_replicas, again.count) == (12, 2)


def test_bad_settings_fail_at_once():
    with pytest.raises(ValueError, match="must fall on frames"):
        run(start_times=[0, 0.01])
    with pytest.raises(ValueError, match="ends at 0.1 ps"):
        mdgle.run_ensemble(
            chain(), CVS, mdgle.Pull(CVS[0], ([0, 0.1], [0, 1])), n_replicas=5, n_steps=100
        )
    with pytest.raises(ValueError, match="temperature"):
        run(chain(integrator=openmm.VerletIntegrator(0.004)))
    with pytest.raises(RuntimeError, match="Every run.*NaN"):
        run(force=1e300)


def test_an_umbrella_that_is_switched_on_stays_on():
    umbrella = mdgle.Trap(CVS[0], 0.6, 5000.0)
    simulation = chain(drives=[umbrella])
    simulation.reporters.append(mdgle.CVReporter(None, 1, CVS, drive=umbrella))
    simulation.step(1)
    assert run(simulation, spacing=2000)[0].values[..., 0].mean() == pytest.approx(0.51, abs=0.03)


def rescaling():
    """A deterministic thermostat of the user's own."""
    integrator = openmm.CustomIntegrator(0.004)
    integrator.addGlobalVariable("kT", KT)
    integrator.addGlobalVariable("twice", 0)
    integrator.addComputeSum("twice", "m*v*v")
    integrator.addComputePerDof("v", "v*(12*kT/twice)^0.01 + dt*f/m")
    integrator.addComputePerDof("x", "x + dt*v")
    return integrator


@pytest.mark.parametrize(
    "make",
    [
        lambda: openmm.NoseHooverIntegrator(300, 5, 0.004),
        lambda: compound(openmm.NoseHooverIntegrator(300, 5, 0.004)),
        lambda: openmm.LangevinMiddleIntegrator(300, 0, 0.004),
        lambda: openmm.LangevinMiddleIntegrator(300, 1e-6, 0.004),
        rescaling,
    ],
)
def test_replicas_are_independent_under_any_thermostat(make):
    settings = {"n_replicas": 24, "n_chains": 24, "n_steps": 8, "spacing": 20}
    (replicas,) = run(chain(integrator=make()), velocity_timing="half_step", **settings)
    assert 0.5 < replicas.velocities[:, 0, 1].std() / np.sqrt(KT / 14) < 1.5


def test_replicas_have_the_contexts_parameters(tmp_path):
    """One belongs to a thermostat, and one to a Force within a Force."""
    inner, outer = openmm.CustomExternalForce("500*(x-there)^2"), openmm.CustomCVForce("inner")
    inner.addGlobalParameter("there", 0.0)
    inner.addParticle(0)
    outer.addCollectiveVariable("inner", inner)
    system = openmm.System()
    system.addParticle(12.0)
    system.addForce(outer)
    system.addForce(openmm.AndersenThermostat(100, 20))
    simulation = simulation_of(system, openmm.VerletIntegrator(0.004), [[0, 0, 0]])
    simulation.context.setParameter("there", 0.5)
    simulation.context.setParameter("AndersenTemperature", 600)
    cvs = [mdgle.Position(0, axis) for axis in "xyz"]
    settings = {"n_replicas": 30, "n_steps": 2, "spacing": 100, "n_chains": 2, "folder": tmp_path}
    (replicas,) = mdgle.run_ensemble(simulation, cvs, mdgle.Pull(cvs[0], 0.1), seed=0, **settings)
    assert abs(z_scores(replicas.velocities[:, 0].ravel() ** 2, 2 * KT / 12)) < 4
    assert abs(z_scores(replicas.values[:, 0, 0], 0.5)) < 4
    simulation.context.setParameter("there", 0.0)
    with pytest.raises(ValueError, match="different value of a Context parameter"):
        mdgle.run_ensemble(simulation, cvs, mdgle.Pull(cvs[0], 0.1), **settings)


@pytest.mark.parametrize("wrap", [lambda integrator: integrator, compound])
def test_the_integrators_variables_go_from_the_simulation_through_the_chain(wrap):
    """Each step puts an atom at its mass times two variables that count all steps so far."""
    integrator = openmm.CustomIntegrator(0.004)
    integrator.addGlobalVariable("count", 0)
    integrator.addPerDofVariable("stride", 0)
    integrator.addComputeGlobal("count", "count + 1")
    integrator.addComputePerDof("stride", "stride + 1e-6")
    integrator.addComputePerDof("v", "0*f")
    integrator.addComputePerDof("x", "m*count*stride")
    simulation = chain(integrator=wrap(integrator))
    simulation.step(7)
    settings = {"n_replicas": 2, "n_chains": 1, "spacing": 3, "temperature": 300}
    (replicas,) = run(simulation, velocity_timing="on_step", **settings)
    steps = 7 + np.array([[30], [33]]) + 4 * np.arange(11)
    np.testing.assert_allclose(replicas.values[..., 1], 14e-6 * steps**2)


def test_nose_hoover_chains_and_platform_properties_are_carried():
    platform, tasks = openmm.Platform.getPlatformByName("CPU"), []
    properties = {"Threads": "1", "DeterministicForces": "true"}
    start, integrator = chain(), openmm.NoseHooverIntegrator(300, 5, 0.004)
    simulation = app.Simulation(start.topology, chain_system(), integrator, platform, properties)
    simulation.context.setState(start.context.getState(positions=True, velocities=True))
    simulation.step(20)

    class Rebuilding(Watched):
        def submit(self, function, spec, task):
            copy = replica.copy_of(spec, [], task.state, np.random.default_rng(0))
            found = {name: platform.getPropertyValue(copy.context, name) for name in properties}
            tasks.append((found, copy.integrator.computeHeatBathEnergy()))
            return super().submit(function, spec, task)

    run(simulation, n_replicas=1, spacing=2, executor=Rebuilding())
    assert tasks == [(properties, integrator.computeHeatBathEnergy())]


def test_a_drive_keeps_its_force_group_and_a_further_run_resumes(tmp_path):
    drive, system = mdgle.Pull(CVS[1], 20.0), chain_system()
    drive.attach(system, force_group=1)
    integrator = openmm.MTSLangevinIntegrator(300, 5, 0.004, [(1, 1), (0, 2)])
    simulation, settings = (
        chain(system=system, integrator=integrator),
        {"n_steps": 4, "spacing": 30},
    )
    for count in (1, 2):
        simulation.step(5)  # This changes the integrator's variables, but not its settings.
        (replicas,) = mdgle.run_ensemble(
            simulation, CVS, drive, n_replicas=count, folder=tmp_path, **settings
        )
    assert (replicas.n_replicas, replicas.temperature, replicas.thermostat_friction) == (2, 300, 5)


def test_an_unattached_drive_joins_the_groups_that_are_integrated():
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.004)
    integrator.setIntegrationForceGroups({0})
    masked = run(chain(integrator=integrator), n_replicas=1)[0]
    np.testing.assert_array_equal(masked.values, run(n_replicas=1)[0].values)


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_folder_of_an_earlier_format_resumes(version, tmp_path):
    folder, more = shutil.copytree(FORMATS / version / "ensemble", tmp_path / "old"), Watched()
    (replicas,) = mdgle.run_ensemble(
        chain(),
        CVS,
        mdgle.Pull(CVS[0], np.cos),
        n_replicas=2,
        n_steps=4,
        n_chains=8,
        folder=folder,
        executor=more,
    )
    assert more.count == 1
    np.testing.assert_array_equal(
        replicas.values[:1], mdgle.load(folder / "replica-000000.h5").values
    )


@pytest.mark.parametrize(
    "force",
    [
        lambda: openmm.AndersenThermostat(300, 1),
        lambda: openmm.MonteCarloBarostat(1, 300),
        lambda: openmm.MonteCarloAnisotropicBarostat([1, 2, 3], 300),
        lambda: openmm.MonteCarloMembraneBarostat(1, 5, 300, 0, 0),
    ],
)
def test_parameters_at_their_defaults_add_no_setting_that_earlier_folders_lack(force, tmp_path):
    system = with_force(force())
    system.getForce(0).setUsesPeriodicBoundaryConditions(True)
    with warnings.catch_warnings(action="ignore"):  # Of the barostat.
        run(chain(system=system), n_replicas=1, spacing=1, folder=tmp_path)
    new, old = (
        mdgle.load(folder / "ensemble.h5") for folder in (tmp_path, FORMATS / "1" / "ensemble")
    )
    assert dict(new.settings).keys() == dict(old.settings).keys()
