"""Small files with the traps of each program's output."""

import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app, unit

import openmm_mdgle as mdgle
from openmm_mdgle.io.foreign import decoding
from tests.systems import chain

COLVAR = "#! FIELDS time phi d\n#! SET min_phi -pi\n#! SET max_phi pi\n"


def rows(times, form="{t:.6f} {a} {b}\n", offset=0):
    return "".join(form.format(t=t, a=round(t / 100 + offset, 6), b=2) for t in times)


@pytest.fixture
def read(tmp_path):
    def run(text, name="data", warns=None, **settings):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        if warns is None:
            return mdgle.read(path, **settings)
        with pytest.warns(mdgle.MdgleWarning) as caught:
            series = mdgle.read(path, **settings)
        assert any(warns in str(warning.message) for warning in caught)
        return series

    return run


def shapes(series):
    return [(s.start, s.n_frames, s.dt) for s in series]


def test_plumed_names_periods_and_columns(read):
    text = COLVAR + rows([0, 0.2, 0.4])
    (series,) = read(text)
    assert (series.names, series.periods, series.dt) == (("phi", "d"), (2 * np.pi, None), 0.2)
    assert read(text, columns=["D", 1])[0].names == ("d", "phi")
    assert read(gzip.compress(text.encode()), columns="phi")[0].values[0, 2, 0] == 0.004
    assert read(text, time_unit="fs")[0].dt == 0.0002
    with pytest.raises(mdgle.FileFormatError, match="no column 'psi'.*1: 'phi'"):
        read(text, columns=["psi"])
    with pytest.raises(mdgle.FileFormatError, match="clock"):
        read(text, columns=[0])
    with pytest.raises(mdgle.FileFormatError, match="not a time series"):
        read("#! FIELDS phi file.free\n0 1\n1 2\n")


def test_plumed_restarts_match_by_name_and_the_later_stretch_wins(read):
    moved = "#! FIELDS time extra d phi\n" + rows(range(5, 12), "{t} 9 {b} {a}\n", offset=1)
    (series,) = read(COLVAR + rows(range(8)) + moved, warns="3 repeated rows", columns=["phi"])
    np.testing.assert_allclose(series.values[0, :, 0], np.arange(12) / 100 + (np.arange(12) >= 5))
    assert series.periods == (2 * np.pi,)
    assert read(COLVAR + rows(range(5)) + moved, warns="'extra'")[0].names == ("phi", "d")
    assert shapes(read(COLVAR + rows(range(5)) + moved, warns="lack", columns="extra")) == [
        (5, 7, 1)
    ]


def test_a_clock_that_restarts_skips_or_changes_pace_splits_the_series(read):
    for times, expected in [
        ([*range(4), *range(6)], [(0, 4, 1), (0, 6, 1)]),
        ([*range(4), *range(5, 9)], [(0, 4, 1), (5, 4, 1)]),
        ([*range(30), *range(30, 60, 2)], [(0, 31, 1), (32, 14, 2)]),
    ]:
        assert shapes(read(COLVAR + rows(times), warns="2 series")) == expected
    with pytest.raises(mdgle.FileFormatError, match="not evenly spaced"):
        read(COLVAR + rows(np.cumsum(np.random.default_rng(0).exponential(size=100))))


@pytest.mark.parametrize("dt", [2.6e-7, 7e-7, 1.5e-6])
def test_rounded_stamps_are_no_duplicates(read, dt):
    (series,) = read(COLVAR + rows(dt * np.arange(2000)), warns="too rounded")
    assert (series.n_frames, series.dt) == (2000, pytest.approx(dt, rel=2e-3))


def test_stamps_with_six_digits_in_all_are_no_duplicates(read):
    (series,) = read(
        COLVAR + rows(99_000 + 0.2 * np.arange(9000), "{t:g} 1 2\n"), warns="too rounded"
    )
    assert (series.n_frames, series.dt) == (9000, pytest.approx(0.2, rel=1e-3))


def test_what_a_killed_run_leaves(read):
    text = COLVAR + rows(range(5))
    assert read(text + "5.000000 0.05 2", warns="last line")[0].n_frames == 5
    assert read(text + "5.0000" + COLVAR + rows(range(5, 8)), warns="cut off")[0].n_frames == 8
    assert read(text + "5.0 0.0 " + COLVAR + rows(range(5, 8)), warns="cut off")[0].n_frames == 8
    assert shapes(read(text + "5 nan 2\n6 -nan 2\n", warns="NaN")) == [(0, 5, 1)]
    for broken, message in [
        ("5 1\n6 1 2\n", "line 9, has 2 columns"),
        ("5 1 2 6 1 2\n", "6 columns"),
        ("\0\0\n", "zero bytes"),
    ]:
        with pytest.raises(mdgle.FileFormatError, match=message):
            read(text + broken if "\0" not in broken else text * 9 + broken, columns="phi")
    with pytest.raises(mdgle.FileFormatError, match="gzip"):
        read(gzip.compress((text * 99).encode())[:-20])


@given(
    st.lists(st.tuples(st.integers(1, 40), st.integers(0, 12)), min_size=1, max_size=5),
    st.integers(40, 400),
)
def test_any_chain_of_restarts_gives_the_last_version_of_each_frame(
    tmp_path_factory, restarts, piece
):
    truth, text = [0] * 3, COLVAR + rows(range(3))
    for k, (length, back) in enumerate(restarts, 1):
        first = max(len(truth) - back, 1)
        truth[first:] = [k] * (length + 2)
        text += COLVAR + rows(range(first, len(truth)), offset=k)
    path = tmp_path_factory.mktemp("restarts") / "COLVAR"
    path.write_text(text)
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore")
        patch.setattr(decoding, "PIECE", piece)
        (series,) = mdgle.read(path)
    np.testing.assert_allclose(series.values[0, :, 0], np.arange(len(truth)) / 100 + truth)


XVG = '# by gmx\n@    title "{}"\n@    xaxis  label "Time ({})"\n@    yaxis  label "Angle (degrees)"\n'


@pytest.mark.parametrize(
    ("label", "dt"), [("fs", 0.002), ("ns", 2000), (r"\mus", 2e6), (r"\xm\f{}s", 2e6), ("s", 2e12)]
)
def test_xvg_time_units(read, label, dt):
    assert read(XVG.format("A", label) + rows([0, 2, 4]))[0].dt == dt


def test_xvg_legends_sets_degrees_and_parts(read, tmp_path):
    head = XVG.format("Angle", "ps") + '@ s0 legend "1"\n@ s1 legend "1 ref"\n'
    text = head + "0 170\n0.2 190\n0.40000001 -170\n&\n0 1\n0.2 2\n0.40000001 3\n&\n"
    (series,) = read(text)
    assert (series.names, series.units, series.periods, series.dt) == (
        ("1", "1 ref"),
        ("degrees",) * 2,
        (None,) * 2,
        0.2,
    )
    assert read(text, columns=[2])[0].values.ravel().tolist() == [1, 2, 3]
    for period in (360, 2 * np.pi * unit.radian):
        (angle,) = read(text, columns="1", units="degree", periods=period)
        np.testing.assert_allclose(angle.values.ravel(), np.radians([170, 190, -170]))
        assert (angle.units, angle.periods) == (("rad",), (pytest.approx(2 * np.pi),))
    read(XVG.format("Pull Average COM", "ps") + rows(range(3)), warns="averages")
    read(head + rows(range(60), "{t} 1 1\n") + "60 179 1\n61 -179 1\n", warns="wrapped angle")
    assert read(rows([0, 0.1, 0.2]), "bare.xvg", warns="read as ps")[0].values.shape == (1, 3, 2)
    with pytest.raises(mdgle.FileFormatError, match="not a time series"):
        read('@ xaxis label "r (nm)"\n0 1\n1 2\n')

    parts = [tmp_path / "x.part0002.xvg", tmp_path / "x.xvg"]
    for path, times in zip(parts, [range(3, 9), range(5)]):
        path.write_text(head + rows(times))
    with pytest.warns(mdgle.MdgleWarning, match="2 repeated rows"):
        assert shapes(mdgle.read(parts)) == [(0, 9, 1)]


def test_colvars_vectors_repeated_headers_and_run_boundaries(read):
    head = "# step   r   axis   v_r\n"

    def run(steps, first_velocity=0.5):
        return head + "".join(
            f"  {s}  {s / 10}  ( 1 , 2 , {s} )  {0.5 if s != steps[0] else first_velocity}\n"
            for s in steps
        )

    text = run([0, 10, 20]) + run([30, 40]) + run([40, 50, 60], 0)
    with pytest.raises(mdgle.FileFormatError, match="dt=.*timestep="), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read(text)
    (series,) = read(text, warns="1 repeated", timestep=2 * unit.femtosecond)
    assert (series.names, series.dt) == (("r", "axis[0]", "axis[1]", "axis[2]", "v_r"), 0.02)
    np.testing.assert_array_equal(series.values[0, :, 3:], [[10 * k, 0.5] for k in range(7)])
    assert read(run([0, 1, 2]), columns="axis", dt=1)[0].n_cvs == 3
    read(run([0, 1, 2], 0), warns="spurious 0", dt=1)


def test_lammps_and_cpptraj(read):
    head = "# Time-averaged data for fix 1\n# TimeStep v_x c_y[1]\n"
    (series,) = read(head + "100 1 2\n200 3 4\n", warns="may be averages", timestep=0.002)
    assert (series.names, series.dt, series.start, series.velocities) == (
        ("v_x", "c_y[1]"),
        0.2,
        0.2,
        None,
    )
    with pytest.raises(mdgle.FileFormatError, match="not a time series"):
        read(
            "# Time-averaged data for fix 1\n# TimeStep Number-of-rows\n# Row c[1]\n100 1\n1 0.5\n",
            dt=1,
        )
    printed = (
        "# Fix print output for fix out\n" + rows([10, 20, 30, 40], "{t} {a} {b}\n") + "50 0.5 2"
    )
    assert read(printed, warns="last line", timestep=0.001)[0].values.shape == (1, 4, 2)

    frames = "#Frame   RoG   RoG[Max]\n 1 25.7 41.4\n 2 25.6 40.8\n"
    (series,) = read(frames, columns="RoG", dt=2, units="angstrom")
    assert (series.values.ravel().tolist(), series.units) == (pytest.approx([2.57, 2.56]), ("nm",))
    with pytest.raises(mdgle.FileFormatError, match="Give dt="):
        read(frames)


@pytest.mark.parametrize("separator", [",", "\t", " ", " | "])
def test_a_real_openmm_log(tmp_path, separator):
    simulation, path = chain(), str(tmp_path / "log")
    columns = [
        "step",
        "time",
        "potentialEnergy",
        "temperature",
        "progress",
        "remainingTime",
        "speed",
    ]
    reporter = app.StateDataReporter(
        path, 5, separator=separator, totalSteps=10**7, **dict.fromkeys(columns, True)
    )
    simulation.reporters.append(reporter)
    simulation.step(50)
    (series,) = mdgle.read(path)
    assert (series.names, series.dt) == (("Potential Energy (kJ/mole)", "Temperature (K)"), 0.02)
    energy = simulation.context.getState(energy=True).getPotentialEnergy()
    assert mdgle.read(path, columns="potential energy")[0].values[0, -1, 0] == energy / energy.unit


def test_numpy_files(tmp_path):
    values, path = np.random.default_rng(0).normal(size=(3, 20, 2)), tmp_path / "data.npz"
    for array in (values, values[0], values[0, :, 0]):
        np.save(tmp_path / "a.npy", array)
        np.testing.assert_array_equal(
            mdgle.read(tmp_path / "a.npy", dt=0.1)[0].values.ravel(), array.ravel()
        )
        with pytest.raises(mdgle.FileFormatError, match="Give dt="):
            mdgle.read(tmp_path / "a.npy")
    np.savez(path, values=values, velocities=2 * values, dt=0.5, names=["a", "b"])
    (series,) = mdgle.read(path, columns="b")
    np.testing.assert_array_equal(series.velocities, 2 * values[..., 1:])
    for clock in ({"time_ns": np.arange(20) / 2000}, {"dt": 0.5}):
        np.savez(path, **clock, phi=values[0, :, 0], psi=values[0, :, 1])
        (series,) = mdgle.read(path)
        assert (series.names, series.dt) == (("phi", "psi"), 0.5)
    np.save(tmp_path / "a.npy", np.array([{}, 1], dtype=object))
    with pytest.raises(mdgle.FileFormatError, match="plain NumPy"):
        mdgle.read(tmp_path / "a.npy", dt=1)


def test_files_that_are_no_tables_and_limits(read, monkeypatch):
    for content, message in [
        (b"", "empty"),
        (b"just words\nand more\n", "no table"),
        (b"T\0\0\0CORD\0\1\2" * 9, "read_trajectory"),
        (COLVAR, "no rows"),
    ]:
        with pytest.raises(mdgle.FileFormatError, match=message):
            read(content)
    with pytest.raises(mdgle.FileFormatError, match="MAX_LINE"):
        read("1 " * 10**6)
    monkeypatch.setattr(mdgle.limits, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="columns=.*MAX_BYTES"):
        read(COLVAR + rows(range(100)))
