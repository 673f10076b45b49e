"""Formats can grow: tags outlive class names, old files are upgraded and newer ones refused."""

import json

import h5py
import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.core.results import Result, result
from openmm_mdgle.io import hdf5, upgrades
from tests.potentials.test_protocol import Quartic, Stiffened, model_on
from tests.systems import harmonic_model


@pytest.fixture(autouse=True)
def own_tags(monkeypatch):
    monkeypatch.setattr(Result, "kinds", dict(Result.kinds))


def test_a_file_holds_the_tag_and_not_the_name_of_the_class(tmp_path):
    @result("note")
    class Remark(Result):
        text: str

    mdgle.save(Remark("kept"), tmp_path / "a.h5")
    assert b"Remark" not in (tmp_path / "a.h5").read_bytes()
    assert mdgle.load(tmp_path / "a.h5").text == "kept"


def test_a_tag_is_used_once():
    with pytest.raises(ValueError, match="'Series' is that of Series"):
        result("Series")(type("Other", (Result,), {}))
    assert Result.kinds["Series"] is mdgle.Series


@pytest.mark.parametrize("potential", [Quartic(), Stiffened([0.0], 1.0)], ids=["new", "derived"])
def test_a_class_without_a_tag_is_not_saved_as_another(potential, tmp_path):
    with pytest.raises(TypeError, match="no tag"):
        mdgle.save(model_on(potential), tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


def test_each_earlier_version_has_its_step():
    assert sorted(upgrades.STEPS) == list(range(1, hdf5.FORMAT_VERSION))


def test_loading_passes_through_every_step_in_order(tmp_path, monkeypatch):
    model, now = harmonic_model(2), hdf5.FORMAT_VERSION
    mdgle.save(model, tmp_path / "model.h5")
    mdgle.simulate(model, 2, 0.01, file=tmp_path / "run.h5")

    def step(change):
        return lambda tag, old: (
            old | {"temperature": change(old["temperature"])} if tag in ("GLEModel", "run") else old
        )

    monkeypatch.setattr(hdf5, "FORMAT_VERSION", now + 2)
    monkeypatch.setattr(
        upgrades, "STEPS", {now: step(lambda t: t + 1), now + 1: step(lambda t: 2 * t)}
    )
    assert [mdgle.load(tmp_path / name).temperature for name in ("model.h5", "run.h5")] == [
        602,
        602,
    ]


@pytest.mark.parametrize(
    "change",
    [
        lambda file: hdf5.set_text(file["result"], "colour", '"red"'),
        lambda file: file["result/potential"].create_dataset("colour", data=np.ones(3)),
        lambda file: hdf5.set_text(file["result/potential"], "@type", "colour"),
    ],
    ids=["field", "nested array", "class"],
)
def test_what_a_later_release_added_is_refused_as_newer(change, tmp_path):
    mdgle.save(harmonic_model(2), tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        change(file)
    with pytest.raises(mdgle.FileFormatError, match="colour.*newer.*Upgrade"):
        mdgle.load(tmp_path / "a.h5")


def test_so_is_a_run(tmp_path):
    mdgle.simulate(harmonic_model(2), 2, 0.01, file=tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        layout = json.loads(hdf5.get_text(file, "layout"))
        hdf5.set_text(file, "layout", json.dumps(layout | {"colour": "red"}))
    with pytest.raises(mdgle.FileFormatError, match="colour.*newer.*Upgrade"):
        mdgle.read(tmp_path / "a.h5")
