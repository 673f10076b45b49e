"""What is found of a live run has a code, is said once, and stays with its frames."""

import dataclasses
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import openmm
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.core.findings import DOUBT, verbatim
from openmm_mdgle.io.run_files import read_index
from openmm_mdgle.io.run_writer import RunWriter
from tests.recording.test_doubts import (
    CVS,
    changing,
    metadynamics,
    move_charge,
    plain,
    recording,
    two_chains,
    with_force,
)
from tests.recording.test_ensemble import Watched, run
from tests.recording.test_reporter import record
from tests.systems import chain

PUSH = mdgle.Pull(mdgle.Position(0, "x"), 1.0)


def codes(result):
    return [finding.code for finding in result.findings]


def warned(caught):
    return [warning.message.finding.code for warning in caught]


@pytest.mark.parametrize(
    ("make", "code", "values"),
    [
        (metadynamics, "undeclared-bias", {"forces": ("CustomCVForce",)}),
        (lambda: plain(openmm.AMDIntegrator(0.002, 10, 50)), "accelerated-md", {}),
        (lambda: plain(two_chains(400)), "unequal-thermostats", {"lowest": 300, "highest": 400}),
        (lambda: changing(move_charge), "changed-force", {"force": "CustomExternalForce"}),
        (
            lambda: changing(lambda s, _: s.context.setParameter("E", 2)),
            "changed-parameter",
            {"parameter": "E"},
        ),
    ],
)
def test_a_doubt_has_its_code_in_the_warning_and_in_the_file(make, code, values, tmp_path):
    simulation, step = make()
    reporter = recording(simulation, tmp_path / "run.h5", 2)
    with pytest.warns(mdgle.MdgleWarning) as caught:
        step()
    (live,), (stored,) = reporter.correlations().findings, mdgle.load(tmp_path / "run.h5").findings
    for finding in (caught[0].message.finding, live, stored):
        assert (finding.code, finding.severity, finding.values) == (code, "doubt", values)


def test_a_warning_that_is_no_doubt_is_kept_once_through_a_restart(tmp_path):
    path = tmp_path / "run.h5"
    simulation = chain(system=with_force(openmm.CMMotionRemover()), drives=[PUSH])
    for append in (False, True):
        with pytest.warns(mdgle.MdgleWarning, match="CMMotionRemover"):
            record(simulation, 4, CVS, 2, path, drive=PUSH, append=append)
    series = mdgle.load(path)
    assert (codes(series), series.doubts) == (["cancelled-drive"], ())


def test_a_doubt_of_an_earlier_release_is_not_stored_again(tmp_path):
    path, (simulation, _) = tmp_path / "run.h5", plain(two_chains(400))
    with warnings.catch_warnings(action="ignore"):
        record(simulation, 4, CVS, 2, path)
        old = verbatim("unequal-thermostats", DOUBT, "In the words of that release.")
        RunWriter(path, dataclasses.replace(read_index(path).layout, doubts=(old,)), resume=True)
        record(simulation, 4, CVS, 2, path, append=True)
    assert mdgle.load(path).doubts == (old,)


def test_going_back_is_kept_once():
    simulation = chain()
    reporter = recording(simulation, None, 2)
    with pytest.warns(mdgle.MdgleWarning, match="went back"):
        for step in (0, 2, 4):
            simulation.currentStep = step
            simulation.step(20)
    assert codes(reporter.correlations()) == ["run-went-back"]


def test_workers_warn_once_with_their_code():
    simulation = chain(integrator=two_chains(400))
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(mdgle.MdgleWarning) as caught,
    ):
        (replicas,) = run(simulation, n_replicas=3, spacing=5, executor=pool)
    assert warned(caught) == codes(replicas) == ["unequal-thermostats"]


def test_an_ensemble_keeps_its_failures_and_its_other_temperature():
    executor = Watched(lambda count, task: task._replace(state="") if count == 2 else task)
    with pytest.warns(mdgle.MdgleWarning) as caught:
        (replicas,) = run(n_replicas=3, spacing=5, executor=executor, temperature=350)
    assert warned(caught) == codes(replicas) == ["other-temperature", "failed-runs"]
    assert (replicas.findings[1].values["n"], replicas.doubts) == (1, ())


def test_a_trap_does_not_declare_another_bias_in_its_window():
    traps = [mdgle.Trap(CVS[0], center, 50) for center in (0.3, 0.4)]
    with pytest.warns(mdgle.MdgleWarning) as caught:
        windows = mdgle.run_windows(metadynamics()[0], CVS, traps, n_steps=10, seed=0)
    assert warned(caught) == ["undeclared-bias"]
    assert [codes(window) for window in windows] == [["undeclared-bias", "under-bias"]] * 2


def test_probing_keeps_the_doubts():
    with pytest.warns(mdgle.MdgleWarning):
        terms = mdgle.probe_drive(metadynamics()[0], CVS, PUSH, [0.0], n_samples=200, interval=5)
    assert codes(terms) == ["undeclared-bias"]
