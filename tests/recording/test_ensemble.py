import multiprocessing
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import openmm
import pytest

import openmm_mdgle as mdgle
from tests.networks import KT
from tests.systems import chain, chain_cvs, z_scores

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

    def submit(self, function, recipe, task):
        self.count += 1
        future = Future()
        try:
            future.set_result(function(recipe, self.interfere(self.count, task)))
        except Exception as error:
            future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def expected():
    return run()[0].values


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
    with pytest.raises(RuntimeError, match="Every replica.*NaN"):
        run(force=1e300)


def test_an_umbrella_that_is_switched_on_stays_on():
    umbrella = mdgle.Trap(CVS[0], 0.6, 5000.0)
    simulation = chain(drives=[umbrella])
    simulation.reporters.append(mdgle.CVReporter(None, 1, CVS, drive=umbrella))
    simulation.step(1)
    assert run(simulation, spacing=2000)[0].values[..., 0].mean() == pytest.approx(0.51, abs=0.03)
