"""Files of every release open whole: each stored array and setting comes back as it is."""

import json
import shutil
from collections.abc import Mapping

import h5py
import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.core.results import Result
from openmm_mdgle.io.hdf5 import FORMAT_VERSION
from tests.io.make_formats import FORMATS
from tests.recording.test_reporter import record
from tests.systems import chain, chain_cvs

RESULTS = [path for path in sorted(FORMATS.rglob("*.h5")) if path.stem not in ("run", "walkers")]


def assert_whole(group, loaded):
    """Compare with the file as plain h5py sees it, and return the kinds that it holds."""
    kinds = {group.attrs["@type"].decode()}
    if isinstance(loaded, Mapping):
        loaded = {"keys": list(loaded), "values": list(loaded.values())}
    elif isinstance(loaded, tuple | list):
        loaded = {str(i): item for i, item in enumerate(loaded)}
    else:
        loaded = vars(loaded)
    for name in set(group.attrs) - {"@type"}:
        assert json.dumps(loaded[name]) == group.attrs[name].decode()
    for name, node in group.items():
        if isinstance(node, h5py.Dataset):
            np.testing.assert_array_equal(loaded[name], node[...])
        else:
            kinds |= assert_whole(node, loaded[name])
    return kinds


def test_every_result_opens_whole_and_every_kind_has_a_file(tmp_path):
    kinds = set()
    for path in RESULTS:
        result = mdgle.load(path)
        mdgle.save(result, tmp_path / "again.h5", overwrite=True)
        assert str(mdgle.load(tmp_path / "again.h5")) == str(result)
        with h5py.File(path) as file:
            kinds |= assert_whole(file["result"], result)
    assert kinds >= set(Result.kinds)
    assert (FORMATS / str(FORMAT_VERSION)).is_dir()


@pytest.mark.parametrize("folder", sorted(FORMATS.iterdir()), ids=lambda path: path.name)
def test_old_runs_and_models_can_be_carried_on(folder, tmp_path):
    series = mdgle.load(folder / "run.h5")
    with h5py.File(folder / "run.h5") as file:
        rows = file["frames"][...]
    found = [
        series.times,
        *series.protocol.values(),
        series.values[0],
        series.velocities[0],
        series.work[0],
    ]
    np.testing.assert_allclose(np.column_stack(found), rows[:, 2:], atol=1e-15)

    drive = mdgle.Pull(chain_cvs()[0], np.cos)
    simulation, path = chain(drives=[drive]), shutil.copy(folder / "run.h5", tmp_path)
    simulation.step(20)
    record(simulation, 4, chain_cvs(), 2, path, drive=drive, append=True)
    assert [s.n_frames for s in mdgle.read(path)] == [6, 3]

    model = mdgle.load(folder / "model.h5")
    assert abs(model.total_friction[0, 0] - 6) < 4 * model.errors.total_friction[0, 0]
    more = mdgle.simulate(model, 2, 0.02, initial=folder / "walkers.h5")
    np.testing.assert_array_equal(
        more.values[:, 0], mdgle.load(folder / "walkers.h5").values[:, -1]
    )


def test_a_validation_of_version_1_keeps_its_verdict():
    old, new = (mdgle.load(FORMATS / version / "validation.h5") for version in "12")
    assert old.passed
    assert {c.name: c.kind for c in old.checks}.items() <= {
        c.name: c.kind for c in new.checks
    }.items()
