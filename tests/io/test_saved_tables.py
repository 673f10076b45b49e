"""A table gives the same numbers however it was saved."""

import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import openmm_mdgle as mdgle

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
NEWLINES = ["\n", "\r\n", "\r"]


def read(folder, text, encoding="utf-8", newline="\n", zipped=False, **options):
    data = text.replace("\n", newline).encode(encoding)
    (folder / "table").write_bytes(gzip.compress(data) if zipped else data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mdgle.MdgleWarning)
        return mdgle.read(folder / "table", **options)


@settings(max_examples=300)
@given(
    seed=st.integers(0, 99),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    form=st.sampled_from(["{:.5f}", "{:.6e}", "{:.6E}", "{:+.4f}", "{:12.5f}"]),
    title=st.sampled_from(["", "Run 7, 300 K\n", "# by hand\n\n", "Länge; 2024\n\n", "sep=;\n"]),
    case=st.sampled_from([str, str.upper, str.title]),
    clock=st.sampled_from(["time (ps)", "time [ps]", "time_ps", "t/ps"]),
    flaws=st.sets(
        st.sampled_from(
            ["quoted", "blank", "empty cells", "trailing", "no end", "comment", "again"]
        )
    ),
    saved=st.tuples(st.sampled_from(ENCODINGS), st.sampled_from(NEWLINES), st.booleans()),
)
def test_plain_tables(tmp_path_factory, seed, marks, form, title, case, clock, flaws, saved):
    delimiter, decimal = marks
    numbers = np.column_stack(
        [np.arange(9) / 4, np.random.default_rng(seed).normal(size=(9, 2)) * [1, 500]]
    )
    cells = [[form.format(x) for x in row] for row in numbers]
    quote = '"' * ("quoted" in flaws or delimiter == decimal)
    lines = [
        delimiter.join(quote + (cell.strip() if quote else cell) + quote for cell in row)
        + delimiter * ("trailing" in flaws)
        for row in [
            [case(clock), case("phi"), case("Å")],
            *([c.replace(".", decimal) for c in row] for row in cells),
        ]
    ]
    lines[5:5] = (
        [""] * ("blank" in flaws)
        + [delimiter * 2] * ("empty cells" in flaws)
        + lines[:1] * ("again" in flaws)
    )
    text = (
        title
        + "# " * ("comment" in flaws and not quote)
        + "\n".join(lines)
        + "\n" * ("no end" not in flaws)
    )
    (series,) = read(tmp_path_factory.mktemp("table"), text, *saved)
    assert (series.dt, series.names) == (0.25, (case("phi"), "Å"))
    np.testing.assert_array_equal(series.values[0], np.array(cells, dtype=float)[:, 1:])


ENGINES = {
    "plumed": "#! FIELDS time a b\n#! SET min_a -pi\n#! SET max_a pi\n 0.0 1.5 2.5\n 0.5 1.0 "
    "2.0\n 1.0 0.5 3.5\n",
    "xvg": '# gmx\n@ xaxis label "Time (ps)"\n@ s0 legend "a"\n@ s1 legend "b"\n0.0\t1.5\t2.5\n0.5\t1.0\t2.0\n1.0\t0.5\t3.5\n',
    "colvars": "# step   a   b\n 0 1.5 2.5\n 5 1.0 2.0\n 10 0.5 3.5\n",
    "lammps": "# Time-averaged data for fix 1\n# TimeStep a b\n0 1.5 2.5\n5 1.0 2.0\n10 0.5 3.5\n",
    "cpptraj": "#Frame a b\n 1 1.5 2.5\n 2 1.0 2.0\n 3 0.5 3.5\n",
    "openmm": '#"Step","a","b"\n5,1.5,2.5\n10,1.0,2.0\n15,0.5,3.5\n',
}
CHANGES = {
    "none": lambda text: text,
    "upper": str.upper,
    "lower": str.lower,
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "padding": lambda text: text.replace("\n", "  \n"),
    "title": lambda text: "Résumé of run 7\n" + text,
    "remark": lambda text: "# a remark\n" + text,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("engine", ENGINES)
def test_engine_files(tmp_path, engine, change):
    for encoding in ENCODINGS:
        for newline in NEWLINES:
            (series,) = read(
                tmp_path,
                CHANGES[change](ENGINES[engine]),
                encoding,
                newline,
                dt=0.5,
                columns=["a", "b"],
            )
            assert series.values[0].tolist() == [[1.5, 2.5], [1.0, 2.0], [0.5, 3.5]]
            assert bool(series.periods[0]) == (engine == "plumed")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x\n1,5\n2,25\n", {"dt": 1}, [[1.5], [2.25]]),
        ("x,y\n1,5\n7,25\n", {"dt": 1}, [[1, 5], [7, 25]]),
        ("1,5\n7,25\n", {"dt": 1, "decimal": ","}, [[1.5], [7.25]]),
        ("time;x\nfs;nm\n0;1.234,5\n2;−2,5\n", {}, [[1234.5], [-2.5]]),
        ('time (ps),x\n0,"1,234.5"\n1,1D+01\n', {}, [[1234.5], [10]]),
        (",time (ps),label,x\n0,0.0,a,3\n1,0.5,b,4\n", {}, [[3], [4]]),
        ("0 3 1\n2 4 1\n4 9 2\n", {"time_unit": "fs"}, [[3, 1], [4, 1], [9, 2]]),
        ("0 3 1\n2 4 1\n4 9 2\n", {"dt": 1, "columns": [2]}, [[1], [1], [2]]),
        ("5 3\n2 4\n4 9\n", {"dt": 1}, [[5, 3], [2, 4], [4, 9]]),
        ("Step,T (K)\n1,300\n2,301\n", {"dt": 1}, [[300], [301]]),
        ("time (ps),x,y\n0,1,2\n1,3,4\n2,5", {}, [[1, 2], [3, 4]]),
    ],
)
def test_other_forms(tmp_path, text, options, expected):
    assert read(tmp_path, text, **options)[0].values[0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n7,25\n", "line 1.*decimal comma"),
        ("time (ps)\tx\n0\t1,234\n1\t2,345\n", "line 2.*decimal mark"),
        ("time (ps);x\n0;1,5\n1;2.5\n", "line 2.*decimal mark"),
        ("time (ps),x\n0,1\n1,\n2,3\n", "line 3.*'x' is empty"),
        ("time (ps),x\n0,1\n1,#N/A\n2,3\n", "line 3.*'#N/A'"),
        ("time (ps),x\n0,1\n1,2\nTotal,3\n", "line 4.*'Total'"),
        ("time (ps),x\n0,oops\n1,2\n2,3\n", "line 2.*'oops'"),
        ("time (ps),x\nN/A,1\n1,2\n2,3\n", "line 2.*'N/A'"),
        ("time (ps),x,y\n,1,1\n1,2,2\n2,3,3\n", "line 2.*is empty"),
        ("time (fortnights),x\n0,1\n1,2\n", "unknown unit.*time_unit="),
        ("x,y\n0.3,1\n0.1,2\n", "no time column.*dt="),
        ("0 1\n1 5\n2 3\n", "clock with no unit.*dt="),
    ],
)
def test_what_is_unclear_is_refused_by_line_and_cause(tmp_path, text, message):
    with pytest.raises(mdgle.FileFormatError, match=message):
        read(tmp_path, text)


@settings(max_examples=200)
@given(
    st.sampled_from(list(ENGINES.values())),
    st.integers(0, 200),
    st.text('0123456789 .,;#@&()\n"e-', max_size=6),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(
    tmp_path_factory, text, position, junk
):
    position %= len(text)
    try:
        series = read(
            tmp_path_factory.mktemp("damaged"),
            text[:position] + junk + text[position + 2 :],
            dt=0.5,
        )
    except mdgle.FileFormatError as error:
        assert "table" in str(error)
    else:
        assert all(np.isfinite(s.values).all() for s in series)
