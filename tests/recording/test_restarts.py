import h5py
import numpy as np
import openmm
import pytest

import openmm_mdgle as mdgle
from tests.recording.test_reporter import record
from tests.systems import chain, chain_cvs

CVS = chain_cvs()


def start(driven):
    """Verlet, so that a saved State too brings back the same trajectory."""
    drives = [mdgle.Trap(CVS[1], np.sin, 300.0), mdgle.Pull(CVS[0], lambda t: 50 * t)] * driven
    return chain(drives=drives, integrator=openmm.VerletIntegrator(0.004)), drives


class Saver:
    def __init__(self, step, path, state):
        self.step, self.path, self.state = step, str(path), state

    def describeNextReport(self, simulation):
        return {
            "steps": max(self.step - simulation.currentStep, 0) or 10**9,
            "periodic": None,
            "include": [],
        }

    def report(self, simulation, state):
        (simulation.saveState if self.state else simulation.saveCheckpoint)(self.path)

    def restore(self, simulation):
        (simulation.loadState if self.state else simulation.loadCheckpoint)(self.path)


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("same_process", [False, True])
@pytest.mark.parametrize(
    ("step", "state", "saver_first"),
    [(120, False, True), (120, True, False), (121, False, False), (122, True, True)],
)
def test_a_restart_gives_the_unbroken_run(tmp_path, driven, same_process, step, state, saver_first):
    simulation, drives = start(driven)
    whole = record(simulation, 300, CVS, 4, tmp_path / "whole.h5", drive=drives)

    (simulation, drives), saver = start(driven), Saver(step, tmp_path / "checkpoint", state)
    reporter = mdgle.CVReporter(tmp_path / "run.h5", 4, CVS, drive=drives, flush_interval=7)
    simulation.reporters += [saver, reporter] if saver_first else [reporter, saver]
    simulation.step(203)
    simulation.reporters.remove(saver)
    if not same_process:
        reporter.close()
        simulation, drives = start(driven)
        reporter = mdgle.CVReporter(tmp_path / "run.h5", 4, CVS, drive=drives, append=True)
        simulation.reporters.append(reporter)
    saver.restore(simulation)
    simulation.step(300 - step)
    reporter.close()

    (found,), (expected,) = mdgle.read(tmp_path / "run.h5"), mdgle.read(tmp_path / "whole.h5")
    for name in ("values", "velocities", "times", *["work"] * driven):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
    np.testing.assert_allclose(
        reporter.correlations().matrix_stack, whole.correlations().matrix_stack, atol=1e-9
    )


@pytest.mark.parametrize("driven", [False, True])
def test_a_rewind_to_the_very_start_replaces_everything(tmp_path, driven):
    simulation, drives = start(driven)
    checkpoint = simulation.context.createCheckpoint()
    with mdgle.CVReporter(tmp_path / "run.h5", 4, CVS, drive=drives) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(100)
        simulation.context.loadCheckpoint(checkpoint)
        simulation.step(40)
    assert (
        mdgle.load(tmp_path / "run.h5").n_frames == reporter.correlations().n_frames == 10 + driven
    )


def test_a_gap_starts_a_new_segment_and_the_work_carries_on(tmp_path):
    simulation, drives = start(True)
    record(simulation, 200, CVS, 4, tmp_path / "whole.h5", drive=drives)
    simulation, drives = start(True)
    with mdgle.CVReporter(tmp_path / "run.h5", 4, CVS, drive=drives) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(40)
        reporter.flush()
        as_a_kill_leaves_it = (tmp_path / "run.h5").read_bytes()
        simulation.step(60)
        checkpoint = simulation.context.createCheckpoint()
    (tmp_path / "run.h5").write_bytes(as_a_kill_leaves_it)
    simulation, drives = start(True)
    simulation.context.loadCheckpoint(checkpoint)
    reporter = record(simulation, 100, CVS, 4, tmp_path / "run.h5", drive=drives, append=True)
    before, after = mdgle.read(tmp_path / "run.h5")
    assert (before.n_frames, after.n_frames, after.start) == (11, 25, pytest.approx(0.416))
    np.testing.assert_allclose(
        after.work, mdgle.load(tmp_path / "whole.h5").work[:, -25:], atol=1e-9
    )
    assert reporter.correlations().counts[1] == 36 - 2


@pytest.mark.parametrize("step", [0, 40])
def test_appending_without_the_checkpoint_loses_nothing(tmp_path, step):
    record(chain(), 100, CVS, 4, tmp_path / "run.h5")
    other = chain(seed=2)
    other.step(step)
    with pytest.warns(mdgle.MdgleWarning, match="frames so far are kept"):
        record(other, 20, CVS, 4, tmp_path / "run.h5", append=True)
    assert [s.n_frames for s in mdgle.read(tmp_path / "run.h5")] == [25, 5]


def test_appending_other_settings_is_refused_and_the_file_is_untouched(tmp_path):
    path = tmp_path / "run.h5"
    record(chain(), 100, CVS, 4, path, append=True)
    before = path.read_bytes()
    for simulation, cvs, interval, message in [
        (chain(), CVS[:1], 4, "CVs"),
        (chain(), [mdgle.Distance(0, 2, name="r"), CVS[1]], 4, "CVs"),
        (chain(), CVS, 2, "interval"),
        (chain(integrator=openmm.LangevinMiddleIntegrator(300, 1, 0.002)), CVS, 4, "frame spacing"),
        (chain(integrator=openmm.LangevinMiddleIntegrator(350, 1, 0.004)), CVS, 4, "temperature"),
    ]:
        with pytest.raises(ValueError, match=f"Cannot append.*{message}"):
            record(simulation, 8, cvs, interval, path, append=True)
    assert path.read_bytes() == before


def test_a_file_laid_out_by_another_hdf5_is_adopted_but_no_addition_is_lost(tmp_path):
    simulation, path = chain(), tmp_path / "run.h5"
    record(simulation, 100, CVS, 4, tmp_path / "first.h5")
    with h5py.File(tmp_path / "first.h5") as old, h5py.File(path, "w") as new:
        new.attrs.update(old.attrs)
        new["frames"] = old["frames"][...]
    record(simulation, 100, CVS, 4, path, append=True)
    np.testing.assert_array_equal(
        mdgle.load(path).values[:, :25], mdgle.load(tmp_path / "first.h5").values
    )
    with h5py.File(path, "r+") as file:
        file.attrs["remark"] = "looks fine"
    with pytest.raises(ValueError, match="added.*remark"):
        record(simulation, 100, CVS, 4, path, append=True)
    assert mdgle.load(path).n_frames == 50


def test_two_reporters_cannot_write_one_file(tmp_path):
    first, second = (mdgle.CVReporter(tmp_path / "run.h5", 1, CVS) for _ in range(2))
    simulation = chain()
    simulation.reporters += [first, second]
    with pytest.raises(FileExistsError, match="of its own"):
        simulation.step(1)


def test_an_unrelated_run_between_frames_is_not_spliced_on(tmp_path):
    record(chain(), 3000, CVS, 3, tmp_path / "run.h5")
    other = chain(seed=2)
    other.step(1000)
    with pytest.warns(mdgle.MdgleWarning, match="frames so far are kept"):
        record(other, 30, CVS, 3, tmp_path / "run.h5", append=True)
    assert [s.n_frames for s in mdgle.read(tmp_path / "run.h5")] == [1000, 10]


def test_with_frames_too_coarse_to_tell_the_old_file_is_kept(tmp_path):
    record(chain(), 30_000, CVS, 300, tmp_path / "run.h5")
    other = chain(seed=2)
    other.step(1000)
    with pytest.warns(mdgle.MdgleWarning, match="old file is kept"):
        record(other, 300, CVS, 300, tmp_path / "run.h5", append=True)
    assert mdgle.load(tmp_path / "run.h5.1.backup").n_frames == 100
