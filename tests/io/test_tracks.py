"""Walkers in one table come out whole, and apart."""

import numpy as np
import pytest

import openmm_mdgle as mdgle
from tests.io.texts import first_cvs, lines, read, walk

EQUAL, STAGGERED = [(0, 90)] * 3, [(0, 60), (20, 80), (45, 90)]
END_TO_END = [(0, 30), (30, 60), (60, 90)]


def table(spans, interleaved, gap=5):
    """The id, frame and value of each row, and each walker's values."""
    walkers = [walk(b - a, w, gap * w).tolist() for w, (a, b) in enumerate(spans)]
    rows = [(w, spans[w][0] + k, x) for w, xs in enumerate(walkers) for k, x in enumerate(xs)]
    if interleaved:
        rows.sort(key=lambda row: row[1])
    return *map(np.array, zip(*rows)), walkers


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("spans", [EQUAL, STAGGERED, END_TO_END])
@pytest.mark.parametrize("columns", [None, ["x"]])
def test_a_named_id(tmp_path, interleaved, spans, columns):
    ids, frames, x, walkers = table(spans, interleaved)
    for text in [
        "x,frame,particle\n" + lines(x, frames, ids, separator=","),
        "TRACK_ID;time (ps);x\n" + lines([f"cell {i}" for i in ids], frames, x, separator=";"),
        "#! FIELDS time walker x\n" + lines(frames, ids, x),
        "replica x\n" + lines(ids, x),
    ]:
        series, said = read(tmp_path, text, columns=columns, dt=1)
        assert (first_cvs(series), series[0].names) == (walkers, ("x",))
        assert "3 walkers" in said


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("spans", [EQUAL, STAGGERED])
def test_an_id_by_any_name_or_none(tmp_path, interleaved, spans):
    ids, frames, x, walkers = table(spans, interleaved)
    ids, frames, x = (column.tolist() for column in (ids, frames, x))
    for text in [
        "frame x probe\n" + lines(frames, x, ids),
        "frame x kind\n" + lines(frames, x, ["abc"[i] for i in ids]),
        lines(ids, frames, x),
        lines(frames, ids, x),
    ]:
        series, _ = read(tmp_path, text, dt=1)
        assert (first_cvs(series), series[0].n_cvs) == (walkers, 1)
    np.save(tmp_path / "a.npy", np.column_stack([ids, frames, x]))
    with pytest.warns(mdgle.MdgleWarning, match="3 walkers"):
        assert first_cvs(mdgle.read(tmp_path / "a.npy", dt=1)) == walkers


def test_two_ids_and_unsorted_rows(tmp_path):
    ids, frames, x, walkers = table([(0, 40)] * 4, False)
    rows = np.random.default_rng(0).permutation(len(x))
    text = "run particle frame x\n" + lines(ids[rows] // 2, ids[rows] % 2, frames[rows], x[rows])
    assert first_cvs(read(tmp_path, text, dt=1)[0]) == walkers


@pytest.mark.parametrize("head", ["#! FIELDS time x\n", '@ xaxis label "Time (ps)"\n', "t x\n", ""])
@pytest.mark.parametrize("form", ["{:.1f}", "{:.6f}"])
@pytest.mark.parametrize(
    ("spans", "interleaved"), [(EQUAL, True), (EQUAL, False), (STAGGERED, False)]
)
def test_no_id(tmp_path, head, form, spans, interleaved):
    _, frames, x, walkers = table(spans, interleaved, gap=0 if interleaved else 5)
    series, _ = read(
        tmp_path, head + lines([form.format(f / 10) for f in frames], x), time_unit="ps"
    )
    assert (first_cvs(series), series[0].dt) == (walkers, 0.1)


def test_walkers_from_one_point_with_a_doubled_row_and_a_cut_end(tmp_path):
    _, frames, x, _ = table(EQUAL, True, gap=0)
    x[:3] = 0
    rows = np.sort([*range(len(x) - 1), 100])
    series, _ = read(tmp_path, "frame x\n" + lines(frames[rows], x[rows]), dt=1)
    assert first_cvs(series) == [x[:-1][k::3].tolist() for k in range(3)]


def test_walkers_that_write_in_batches(tmp_path):
    ids, frames, x, walkers = table(EQUAL, False)
    rows = np.lexsort([ids, frames // 20])
    assert (
        first_cvs(read(tmp_path, "#! FIELDS time x\n" + lines(frames[rows], x[rows]))[0]) == walkers
    )


def test_walkers_that_cannot_be_told_apart_are_refused(tmp_path):
    _, frames, x, _ = table(STAGGERED, True)
    with pytest.raises(mdgle.FileFormatError, match="told apart.*walker"):
        read(tmp_path, "time x\n" + lines(frames, x), dt=1)
    _, frames, x, _ = table(EQUAL, True)
    x = np.random.default_rng(0).permuted(x.reshape(-1, 3), axis=1).ravel()
    with pytest.raises(mdgle.FileFormatError, match="one order"):
        read(tmp_path, "time x\n" + lines(frames, x), dt=1)


def test_what_is_one_walker_stays_one(tmp_path):
    x, k = walk(400), np.arange(400)
    restarted = np.r_[0:300, 200:400]
    text = "frame x state\n" + lines(k[restarted], x[restarted], restarted // 150)
    (series,), _ = read(tmp_path, text, dt=1)
    assert (series.values[0, :, 0].tolist(), series.n_cvs) == (x.tolist(), 2)
    (series,), said = read(tmp_path, "#! FIELDS time x\n" + lines(k // 4, x))
    assert (series.n_frames, "too rounded" in said) == (400, True)
    (series,), said = read(tmp_path, "frame id mol\n" + lines(k, k, x), dt=1)
    assert (series.names, said) == (("id", "mol"), "")
    assert len(read(tmp_path, "frame mol\n" + lines(k, k // 7 % 3), dt=1, columns="mol")[0]) == 1


@pytest.mark.parametrize("head", ["x\n", "# x\n"])
def test_joined_tables_without_a_clock(tmp_path, head):
    walkers = table(EQUAL, False)[-1]
    series, said = read(tmp_path, "".join(head + lines(x) for x in walkers), dt=1)
    assert first_cvs(series) == walkers
    assert "3 series" in said
