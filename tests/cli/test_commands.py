import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.cli import main
from tests.systems import harmonic_model


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main(line.split()) == status
        output = capsys.readouterr()
        return " ".join((output.out + output.err).split())

    return command


def write_colvar(name, seed, n_steps=300_000):
    run = mdgle.simulate(harmonic_model(2), n_steps, 0.01, stride=3, seed=seed)
    np.savetxt(
        name,
        np.column_stack([run.times, run.values[0]]),
        "%.6f",
        header="! FIELDS time a b",
        comments="#",
    )


def test_from_two_colvar_files_to_walkers(run):
    for seed in (1, 2):
        write_colvar(f"COLVAR.{seed}", seed)
    run("merge COLVAR.1 COLVAR.2 -o all.h5")
    text = run("inspect all.h5")
    assert "200,002 frames in 2 series" in text
    assert "Regime: correlated equilibrium" in text
    assert "Stiffness K" in text
    assert "The model passes" in run("fit all.h5 -T 300 --report report.html")
    model, truth = mdgle.load("all-model.h5"), harmonic_model(2)
    assert np.all(
        np.abs(model.total_friction - truth.total_friction) < 4 * model.errors.total_friction
    )
    assert "GLE model of 'a' and 'b'" in run("inspect all-model.h5")

    run("simulate all-model.h5 --time 2 --dt 0.01 --walkers 3 --stride 10 --seed 1")
    run("simulate all-model.h5 --steps 1e2 --dt 0.01 --stride 10 --initial walkers.h5 -o more.h5")
    first, second = mdgle.load("walkers.h5"), mdgle.load("more.h5")
    assert (first.values.shape, second.start) == ((3, 21, 2), 2)
    np.testing.assert_array_equal(first.values[:, -1], second.values[:, 0])
    assert "GLE model of 'b'" in run("fit COLVAR.1 -c 2 -T 300 --begin 10 --modes 1 -o one.h5")


def test_a_model_that_fails_is_said_to(run):
    mdgle.save(mdgle.simulate(mdgle.double_well(), 100_000, 0.01, stride=2, seed=0), "wells.h5")
    text = run("fit wells.h5 --modes 1 --report report.html")
    assert "The model fails: distribution of x" in text


def test_mistakes_get_a_sentence_in_the_commands_own_words(run):
    write_colvar("COLVAR", 0, 6000)
    mdgle.save(harmonic_model(2), "model.h5")
    np.savetxt("plain.txt", np.random.default_rng(0).normal(size=500))
    for line, expected in [
        ("inspect nowhere", "nowhere: No such file"),
        ("inspect .", "directory"),
        ("inspect plain.txt", "Give --dt"),
        ("fit COLVAR", "--temperature 300"),
        ("fit COLVAR -T -5", "temperature must be positive"),
        ("fit COLVAR -T 300 -c phi", "no column 'phi'"),
        ("fit COLVAR -T 300 --periods half", "--periods takes"),
        ("fit COLVAR -T 300 -o COLVAR --overwrite", "same name"),
        ("fit COLVAR -T 300 -o plain.txt", "--overwrite"),
        ("fit COLVAR -T 300 -o no/model.h5", "does not exist"),
        ("fit model.h5 -T 300", "holds a GLEModel"),
        ("simulate COLVAR --steps 5", "holds no model"),
        ("simulate model.h5 --steps 5 --dt 9", "safe step is --dt 0.0"),
        ("simulate model.h5 --steps 5 --walkers 0", "--walkers must be"),
        ("simulate model.h5 --steps 5 -o plain.txt", "already exists"),
    ]:
        text = run(line, status=1)
        assert "mdgle: error: " in text
        assert expected in text
    assert "too coarse" in run("inspect plain.txt --dt 1")
    assert "warning: The run is too short" in run("fit COLVAR -T 300")


@pytest.mark.parametrize("command", ["demo", "inspect", "fit", "simulate", "merge"])
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"example:\n  mdgle {command}" in capsys.readouterr().out


@pytest.mark.slow
def test_a_short_demo(run, tmp_path, capsys):
    assert main(["demo", "--time", "40"]) == 0
    text = capsys.readouterr().out
    assert mdgle.load("mdgle-demo/run.h5").values.shape == (2, 2500, 2)
    assert all(word in text for word in ["memory (ps)", "numba", "numpy", "openmm", "MSD of psi"])
    assert max(map(len, text.splitlines())) <= 100
    assert {path.name for path in (tmp_path / "mdgle-demo").iterdir()} == {
        "run.h5",
        "model.h5",
        "md-vs-gle.png",
        "report.html",
    }
    assert "already exists" in run("demo -o mdgle-demo", status=1)
