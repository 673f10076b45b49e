"""Each number ends up under its own name, whatever the program did to the header."""

import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.io.foreign import decoding
from tests.io.texts import lines, read, walk

T, A, B = np.arange(1, 31), walk(30), walk(30, 1, 5)


@pytest.mark.parametrize("end", ["", "&\n"])
def test_grace_targets_are_columns(tmp_path, end):
    def text(*sets):
        return '@with g0\n@  xaxis label "Frame"\n' + "".join(
            f'@  s{2 * k} legend "{name}"\n@target G0.S{2 * k}\n@type xy\n{lines(T, x)}{end}'
            for k, (name, x) in enumerate(sets)
        )

    (series,), said = read(tmp_path, text(("a", A), ("b", B)), dt=1)
    assert (series.names, said) == (("a", "b"), "")
    np.testing.assert_array_equal(series.values[0].T, [A, B])
    assert read(tmp_path, text(("a", A), ("a", B)), dt=1)[0][0].names == ("a#1", "a#2")
    with pytest.raises(mdgle.FileFormatError, match="other times.*columns="):
        read(tmp_path, text(("a", A), ("b", B[:9])), dt=1)
    assert read(tmp_path, text(("a", A), ("b", B[:9])), dt=1, columns="b")[0][0].n_frames == 9


def test_joined_xvg_files_of_other_variables_are_not_one_variable(tmp_path):
    head = '@ xaxis label "Time (ps)"\n@ s0 legend "{}"\n'
    text = head.format("a") + lines(T, A) + head.format("b") + lines(T, B)
    with pytest.raises(mdgle.FileFormatError, match="columns="):
        read(tmp_path, text)
    assert read(tmp_path, text, columns="b")[0][0].values.ravel().tolist() == B.tolist()


@pytest.mark.parametrize("width", [3, 6, 9])
def test_cpptraj_vectors(tmp_path, width):
    head = f"#Frame  {'d':>9}{'v':>{9 * width}}{'e':>9}\n"
    rows = "".join(
        f"{i:8}" + "".join(f"{k + i / 8:9.3f}" for k in range(width + 2)) + "\n" for i in T
    )
    (series,), _ = read(tmp_path, head + rows, dt=1)
    assert series.names == ("d", *(f"v[{k}]" for k in range(width)), "e")
    assert read(tmp_path, head + rows, dt=1, columns="e")[0][0].values[0, 7, 0] == width + 2
    assert (
        read(tmp_path, "#Frame v v[Mag]\n" + lines(T, *[A] * width, B), dt=1)[0][0].n_cvs
        == width + 1
    )
    with pytest.raises(mdgle.FileFormatError, match="which are vectors"):
        read(tmp_path, "#Frame d v e\n" + rows, dt=1)


def test_colvars_names_that_were_cut(tmp_path):
    cut = "distance_from_the_pocket"[:21]
    text = f"# step {cut} {cut} angle_of_the_side_cha\n" + lines(T, A, B, -A)
    (series,), _ = read(tmp_path, text, dt=1)
    assert series.names[:2] == (f"{cut}#1", f"{cut}#2")
    np.testing.assert_array_equal(series.values[0].T, [A, B, -A])
    (series,), _ = read(tmp_path, text, dt=1, columns=[2, "angle_of_the_side_chain"])
    np.testing.assert_array_equal(series.values[0].T, [B, -A])
    for name in (cut, "distance_from_the_pocket_2"):
        with pytest.raises(mdgle.FileFormatError, match="could be any of"):
            read(tmp_path, text, dt=1, columns=name)


def test_a_fix_print_banner_names_no_columns(tmp_path):
    text = "# Fix print output for fix out\n" + lines(10 * T, A, B, A, B, A)
    (series,), said = read(tmp_path, text, timestep=0.002)
    assert (series.names, series.dt, said) == (tuple(f"column{i}" for i in range(1, 6)), 0.02, "")


def test_smd_lines_in_a_namd_log(tmp_path, monkeypatch):
    def log(frames, timestep=2):
        text = f"Charm++> Running\nInfo: NAMD 2.14 for Linux\nInfo: TIMESTEP     {timestep}\n"
        text += "Info: SMD ACTIVE\nInfo: 12 ATOMS # 3\n\nETITLE:  TS BOND ANGLE\n"
        for i in frames:
            text += "" if i % 8 else "SMDTITLE: TS   CURRENT_POSITION         FORCE\n"
            text += f"SMD  {10 * i} {A[i]} 2 3 {B[i]} 0 0\nENERGY: {10 * i} 1.5 2.5\n\n"
        return text + "WallClock: 9.1  CPUTime: 9.0\n"

    monkeypatch.setattr(decoding, "PIECE", 300)
    (series,), said = read(tmp_path, log(range(20)) + log(range(15, 30)))
    assert (series.names, series.units[0], series.dt) == (("x", "y", "z"), "Å", 0.02)
    assert series.values[0, :, 0].tolist() == A.tolist()
    assert "bias" in series.doubts[0]
    assert "5 repeated rows" in said
    picked = lines(["SMD"] * 30, T, A, A, A, B, B, B)
    assert read(tmp_path, picked, timestep=0.002, columns="fz")[0][0].values[0, 3, 0] == B[3]
    for text, message in [
        (picked, "timestep="),
        (log(range(20)) + log(range(20, 30), 1), "timestep="),
        (log([]), "without SMD lines"),
    ]:
        with pytest.raises(mdgle.FileFormatError, match=message):
            read(tmp_path, text)
