"""A bias is noticed in any column, and is never a CV by default."""

import numpy as np
import pytest

import openmm_mdgle as mdgle
from tests.io.texts import lines, read, walk

T, X, ZERO, ONE = np.arange(30), walk(30), np.zeros(30), np.ones(30)
LATE = np.where(T == 29, 0.5, 0)
PULL = '@ title "Pull {}"\n@ xaxis label "Time (ps)"\n'
REFERENCE = PULL.format("COM") + '@ s0 legend "x"\n@ s1 legend "1 ref"\n'
HEADS = [
    *(f"#! FIELDS time x m.{c}\n" for c in ("bias", "rbias", "rct", "work", "force2", "x_cntr")),
    "#! FIELDS time x opes.nker\n",
    "#! FIELDS time x bias\n",
    *(f"# step x {name}\n" for name in ("E_metadynamics1", "fa_x", "x0_x", "W_harmonic1")),
    "time_ps x metad.bias\n",
    REFERENCE,
]


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("columns", [None, ["x"]])
def test_a_bias_raises_a_doubt_only_where_it_acted(tmp_path, head, columns):
    (series,), said = read(tmp_path, head + lines(T, X, LATE), columns=columns, dt=1)
    assert (series.names, len(series.doubts)) == (("x",), 1)
    assert "bias" in said
    assert "without_drive()" in series.doubts[0]
    assert series.without_drive().doubts == ()
    (series,), said = read(tmp_path, head + lines(T, X, ZERO), columns=columns, dt=1)
    assert (series.names, series.doubts, said) == (("x",), (), "")


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("#! FIELDS time x d.z cn.mean\n", ("x", "d.z", "cn.mean")),
        ("# step x E_pot ft_x\n", ("x", "E_pot", "ft_x")),
        ("time_ps x E_field imu.acc\n", ("x", "E_field", "imu.acc")),
    ],
)
def test_other_columns_are_no_bias(tmp_path, head, names):
    (series,), said = read(tmp_path, head + lines(T, X, X, X), dt=1)
    assert (series.names, series.doubts, said) == (names, (), "")


def test_bookkeeping_alone_shows_nothing(tmp_path):
    for text in (
        "#! FIELDS time x m.bias m.acc m.pace\n" + lines(T, X, ZERO, ONE, 500 * ONE),
        REFERENCE + lines(T, X, ONE),
    ):
        (series,), said = read(tmp_path, text)
        assert (series.names, said) == (("x",), "")


def test_files_that_only_a_bias_writes(tmp_path):
    for name, text in {
        "f.xvg": PULL.format("force") + lines(T, X),
        "run_pullf.xvg": lines(T, X),
        "HILLS": "#! FIELDS time x sigma_x height biasf\n" + lines(T, X, ONE, ONE, ONE),
        "sets.xvg": REFERENCE + lines(T, X) + "&\n" + lines(T, T / 100),
    }.items():
        (series,), _ = read(tmp_path, text, name)
        assert series.values.ravel().tolist() == X.tolist()
        assert "bias" in series.doubts[0]


def test_a_bias_that_starts_at_a_restart_and_flawed_cells(tmp_path):
    text = "#! FIELDS time x\n" + lines(T, X) + "#! FIELDS time r.bias x\n"
    (series,), _ = read(tmp_path, text + lines(T + 30, ["***", *ONE[1:]], X))
    assert (series.n_frames, len(series.doubts)) == (60, 1)


def test_doubts_outlast_conversions_and_files(tmp_path):
    (series,), _ = read(tmp_path, HEADS[0] + lines(T, X, ONE), units="angstrom")
    mdgle.save(series, tmp_path / "s.h5")
    (again,) = mdgle.read(tmp_path / "s.h5", columns="x", periods=9.0)
    assert tuple(again.doubts) == series.doubts != ()
    assert read(tmp_path, HEADS[0] + lines(T, X, ONE), columns="m.bias")[0][0].names == ("m.bias",)
