"""Advice is in the command's words, and what the user wrote is in theirs."""

from pathlib import Path

import numpy as np
import pytest

from openmm_mdgle.cli import main
from openmm_mdgle.cli.wording import in_flags
from tests.io.texts import lines

T, X = np.arange(300), np.random.default_rng(0).normal(size=300)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        main(words)
        return "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Give exposure=, or exposure=1e+09 ps.", "Give --exposure, or --exposure 1e+09 ps."),
        ("Lower n_modes, as n_modes=3.", "Lower --modes, as --modes 3."),
        ("Try refine=True, or refine=.", "Try --refine, or --refine."),
        ('Use fit(potential="pmf", refine=True).', "Use mdgle fit --potential pmf --refine."),
        ("The run's max_lag, or fit()'s n_steps.", "The run's --max-lag, or mdgle fit's --steps."),
        ('Give decimal="." or decimal=",".', 'Give --decimal "." or --decimal ",".'),
        ("So series.without_drive() helps.", "So --without-drive helps."),
        ("Convert with read(path, units=...).", "Convert with --units."),
        ("'dt=2 max_lag' in a/n_steps lacks dt=.", "'dt=2 max_lag' in a/n_steps lacks --dt."),
        ('"it\'s dt=2" of dt=2.csv', '"it\'s dt=2" of dt=2.csv'),
    ],
)
def test_rewording(message, expected):
    assert in_flags(message) == expected


@pytest.mark.parametrize(
    "path",
    [
        "temperature=300/COLVAR",
        "dt=0.5",
        "max_lag",
        "run  at dt=2 n_steps/a b",
        "fit()",
        "-".join(["a-long-name"] * 12),
    ],
)
def test_paths_are_kept(run, path):
    assert f"{path}:" in run("inspect", path)
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("x\n" + lines(X))
    text = run("inspect", path)
    assert path in text
    assert "--dt," in text


def test_folders_names_and_cells_are_kept(run):
    Path("t.csv").write_text("time (ps),max_lag,units=a\n0,1,2\n1,2,3\n2,dt=3  fit(),4\n")
    text = run("inspect", "t.csv")
    assert "'max_lag'" in text
    assert "'dt=3  fit()'" in text
    assert "'units=a'" in run("inspect", "t.csv", "-c", "n_steps")
    assert run("fit", "t.csv", "-o", "my dt=2 run/m.h5").count("my dt=2 run") == 2


def test_a_column_named_by_a_number(run):
    head = '@ xaxis label "Time (ps)"\n@ s0 legend "1"\n@ s1 legend "1 dZ"\n@ s2 legend "2"\n'
    Path("x.xvg").write_text(head + lines(T, X, X, X))
    assert "ambiguous" in run("inspect", "x.xvg", "-c", "2")
    assert "1 dZ" in run("inspect", "x.xvg", "-c", "index:2")
    for word in ("name:2", "1", "3"):
        text = run("inspect", "x.xvg", "-c", word)
        assert "300 frames" in text
        assert "1 dZ" not in text


def test_a_constant_bias_can_be_accepted(run):
    Path("COLVAR").write_text("#! FIELDS time x r.bias\n" + lines(T, X, X**2))
    assert "--without-drive" in run("inspect", "COLVAR")
    assert "bias" not in run("inspect", "COLVAR", "--without-drive")
