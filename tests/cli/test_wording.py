"""Advice is in the command's words, and what the user wrote is in theirs."""

from pathlib import Path

import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.cli import main
from openmm_mdgle.cli.rate_command import without_infinities
from openmm_mdgle.core.findings import caution
from openmm_mdgle.core.spelling import speaking_as_the_command, spelled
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
    ("template", "expected"),
    [
        ("Give {@exposure=}, or {@exposure=1e+09} ps.", "Give --exposure, or --exposure 1e+09 ps."),
        ("Lower {@n_modes}, as {@n_modes=3}.", "Lower --modes, as --modes 3."),
        ("Try {@refine=True}, or {@refine=}.", "Try --refine, or --refine."),
        ("Give {@refine=False} and {@half=False}.", "Give --no-refine and --no-half."),
        ('Use {@fit(potential="pmf", refine=True)}.', "Use mdgle fit --potential pmf --refine."),
        ("Its {@max_lag}, or {@fit()}'s {@n_steps}.", "Its --max-lag, or mdgle fit's --steps."),
        ('Give {@decimal="."} or {@decimal=","}.', 'Give --decimal "." or --decimal ",".'),
        ("So {@series.without_drive()} helps.", "So --without-drive helps."),
        ("Convert with {@read(path, units=...)}.", "Convert with --units."),
        ("{cell!r} in {source} lacks {@dt=}.", "'dt=2 {@max_lag}' in a/n_steps lacks --dt."),
    ],
)
def test_spelling(template, expected):
    finding = caution("any", template, cell="dt=2 {@max_lag}", source="a/n_steps")
    with speaking_as_the_command():
        assert str(finding) == expected
    assert "--" not in str(finding)


def test_only_options_that_exist_are_named():
    with speaking_as_the_command(["--dt"]):
        assert [*map(spelled, ["dt=", "unwrap=True", "extract()"])] == [
            "--dt",
            "unwrap=True",
            "extract()",
        ]


@pytest.mark.parametrize(
    ("text", "words", "expected"),
    [
        ("time x\n" + lines(T, X), [], "If not, give --time-unit."),
        ("time(ps) x\n" + lines(T, X), ["--dt", "0.5"], "--dt 0.5 ps is used"),
        ("time(ps) x\n" + lines(T, (7 * T) % 360), [], "Give --periods 360."),
        (
            "step x\n" + lines(T, X),
            [],
            "Give --dt, the time between its rows in ps, or --timestep,",
        ),
        ("1,5\n2,5\n", [], 'Give --decimal "," or --decimal ".".'),
        ("#! FIELDS time x r.bias\n" + lines(T, X, X**2), [], "with --windows, --hills or --bias,"),
    ],
    ids=range(6),
)
def test_the_readers_name_options(run, text, words, expected):
    Path("data").write_text(text)
    assert expected in " ".join(run("inspect", "data", *words).split())


def test_twenty_files_give_one_warning(run):
    for k in range(20):
        Path(f"{k}.dat").write_text("time x\n" + lines(T, X + k))
    text = run("merge", *(f"{k}.dat" for k in range(20)), "-o", "all.h5")
    assert text.count("warning:") == 1
    assert "19 more" in " ".join(text.split())


def test_the_warnings_of_tables_are_said_once_and_kept(run):
    for k in (1, 2, 3):
        Path(f"{k}.dat").write_text("t(ps) aa(Å²)\n" + lines(T, (2 + k / 9) * np.exp(-T / 30)))
    assert run("inspect", "1.dat", "2.dat", "3.dat", "--table", "aa").count("stay so") == 1
    Path("k.dat").write_text("t(fs) kernel\n" + lines(10 * T, 1e-5 * np.exp(-T / 30)))
    run("embed", "k.dat", "--mass", "1", "-T", "300", "-o", "m.h5")
    assert [x.code for x in mdgle.load("m.h5").findings] == ["assumed-time-unit"]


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


def test_only_a_region_has_its_infinities_replaced():
    assert without_infinities(["--debug", "rate", "m", "--source", "-inf", "0"])[-2] == "none"
    assert without_infinities(["inspect", "f", "-c", "rate", "inf"])[-1] == "inf"
