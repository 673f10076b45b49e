import errno
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import openmm_mdgle as mdgle
from tests.systems import chain, chain_cvs, harmonic_model

FLUSH = 5
# Forking spares each of many short-lived children its imports.
FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def record_for_ever(path, done):
    simulation = chain()
    simulation.reporters.append(
        mdgle.CVReporter(path, 1, chain_cvs(), flush_interval=FLUSH, n_lags=4)
    )
    while True:
        simulation.step(1)
        done.value += 1


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    simulation, path = chain(), tmp_path_factory.mktemp("unbroken") / "run.h5"
    with mdgle.CVReporter(path, 1, chain_cvs()) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(20_000)
    return mdgle.load(path).values[0]


@pytest.mark.slow
def test_kills_at_random_times_lose_one_flush_at_most_and_readers_may_look_on(tmp_path, unbroken):
    """With so short a flush interval, most of the child's time is spent writing."""
    for k, delay in enumerate(np.random.default_rng(0).uniform(0, 0.05, 40)):
        path, done = tmp_path / f"{k}.h5", FORK.RawValue("i", 0)
        child = FORK.Process(target=record_for_ever, args=(path, done))
        child.start()
        try:
            while done.value < FLUSH and child.is_alive():
                time.sleep(0.001)
            deadline = time.monotonic() + delay
            while time.monotonic() < deadline:
                seen = mdgle.read(path)[0].values[0]
                np.testing.assert_allclose(seen, unbroken[: len(seen)], atol=1e-12)
        finally:
            child.kill()
            child.join()
        (series,) = mdgle.read(path)
        assert done.value - FLUSH <= series.n_frames <= done.value + 1
        np.testing.assert_allclose(series.values[0], unbroken[: series.n_frames], atol=1e-12)
        with h5py.File(path) as plain:
            np.testing.assert_array_equal(plain["frames"][:, 3:5], series.values[0])


def fill_the_disk(folder, results):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
    big = mdgle.Series(np.zeros(10**5), 1.0)
    for action in (
        lambda: record_for_ever(folder / "run.h5", FORK.RawValue("i", 0)),
        lambda: mdgle.save(big, folder / "series.h5"),
    ):
        try:
            action()
        except Exception as error:
            results.put((getattr(error, "errno", None), str(error)))


def test_a_full_disk_gives_a_clear_error_and_leaves_files_readable(tmp_path, unbroken):
    mdgle.save(mdgle.Series([1.0, 2.0], 1.0), tmp_path / "series.h5")
    results = FORK.Queue()
    child = FORK.Process(target=fill_the_disk, args=(tmp_path, results))
    child.start()
    (code, recording), (_, saving) = results.get(timeout=60), results.get(timeout=60)
    child.join()
    (series,) = mdgle.read(tmp_path / "run.h5")
    assert code == errno.EFBIG
    assert f"The {series.n_frames} frames already in it can still be read" in recording
    np.testing.assert_allclose(series.values[0], unbroken[: series.n_frames], atol=1e-12)
    assert "earlier file there is unchanged" in saving
    assert mdgle.load(tmp_path / "series.h5").n_frames == 2
    assert sorted(os.listdir(tmp_path)) == ["run.h5", "series.h5"]


def test_a_script_that_never_closes_loses_nothing_and_imports_little(tmp_path):
    script = f"""
import sys, openmm_mdgle as mdgle
assert not {{"matplotlib", "mdtraj", "numba"}} & set(sys.modules)
from tests.systems import chain, chain_cvs
simulation = chain()
simulation.reporters.append(mdgle.CVReporter({str(tmp_path / "run.h5")!r}, 1, chain_cvs()))
simulation.step(37)
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, cwd=os.path.dirname(__file__) + "/../.."
    )
    assert mdgle.load(tmp_path / "run.h5").n_frames == 37


def test_damage_and_newer_formats_are_refused(tmp_path):
    model, path = harmonic_model(2), tmp_path / "file.h5"
    for write in (
        lambda: mdgle.save(model, path, overwrite=True),
        lambda: mdgle.simulate(model, 500, 0.01, file=path, overwrite=True),
    ):
        write()
        good = path.read_bytes()
        for content in (good[: len(good) // 2], good[:60] + bytes(400) + good[460:], b"text"):
            path.write_bytes(content)
            with pytest.raises(mdgle.FileFormatError, match="damaged"):
                mdgle.load(path)
        path.write_bytes(good)
        with h5py.File(path, "r+") as file:
            assert {"package_version", "units"} <= set(file.attrs)
            file.attrs["format_version"] = 99
        with pytest.raises(mdgle.FileFormatError, match="version 99.*Upgrade"):
            mdgle.load(path)

    path.write_bytes(good[:-4000] + bytes(1000) + good[-3000:])
    with pytest.raises(mdgle.FileFormatError, match="damaged"):
        mdgle.load(path)
    mdgle.save(model, path, overwrite=True)
    path.write_bytes(path.read_bytes().replace(model.mass[0, 0].tobytes(), np.float64(7).tobytes()))
    with pytest.raises(mdgle.FileFormatError, match="damaged"):
        mdgle.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(mdgle.FileFormatError, match="did not write"):
        mdgle.read(path)


def test_runs_are_merged_and_lists_of_paths_mean_the_same(tmp_path):
    model, paths = harmonic_model(2), [tmp_path / f"{k}.h5" for k in range(3)]
    for k, path in enumerate(paths[:2]):
        mdgle.simulate(model, 500, 0.01, n_walkers=k + 1, seed=k, file=path)
    mdgle.save(mdgle.simulate(model, 300, 0.01, seed=2), paths[2])
    mdgle.merge(paths, tmp_path / "all.h5")
    assert [s.n_frames for s in mdgle.read(tmp_path / "all.h5")] == [501, 501, 501, 301]
    np.testing.assert_allclose(
        mdgle.correlate(tmp_path / "all.h5").va, mdgle.correlate(paths).va, atol=1e-10
    )
    with pytest.raises(FileExistsError):
        mdgle.merge(paths, tmp_path / "all.h5")
    with pytest.raises(ValueError, match="listed twice"):
        mdgle.correlate(paths + paths[:1])
    with pytest.raises(ValueError, match="differ in what they hold"):
        mdgle.merge([paths[0], mdgle.Series(np.ones((9, 2)), 0.01)], tmp_path / "other.h5")
