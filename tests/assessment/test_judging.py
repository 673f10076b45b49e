"""The rules that judge a model and a run, on made-up numbers."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import openmm_mdgle as mdgle
from openmm_mdgle.assessment.checks import TOLERANCES, Measured, compare
from openmm_mdgle.core.findings import doubt, is_enough
from openmm_mdgle.core.text import with_error
from openmm_mdgle.diagnostics.run_length import Mixing, Precision, on_length


def check(kind, md, errors, *models, **options):
    md = np.array(md, float)
    sides = [Measured(md, errors + 0 * md), *(Measured(np.array(x), 0 * md) for x in models)]
    return compare(kind, kind, [f"at {k}" for k in range(len(md))], sides, **options)


@pytest.mark.parametrize(
    ("miss", "error", "verdict", "figure"),
    [
        (0.069, 0.01, "pass", "0.069 ≤ 0.07"),
        (0.071, 0.01, "unclear", "0.071 > 0.07"),
        (0.079, 0.01, "unclear", "0.079 > 0.07"),
        (0.081, 0.01, "FAIL", "0.081 > 0.08"),
        (0.0, 0.06, "unclear", "error of 0.06"),
        (0.3, 0.06, "FAIL", "0.3 > 0.23"),
        (0.3, np.nan, "unclear", "error of inf"),
    ],
)
def test_a_miss_is_held_to_its_tolerance_and_its_error(miss, error, verdict, figure):
    found = check("correlation", [0.5], error, [0.5 + miss])
    assert (found.verdict, found.row()[4]) == (verdict, figure)


def test_a_share_is_judged_alike_both_ways():
    for factor in (1.2, 1 / 1.2):
        found = check("msd", [3.0], 0.03, [3 * factor])
        assert (found.verdict, found.row()[4]) == ("FAIL", "20% > 13%")


def test_each_model_shows_its_own_worst_point():
    found = check("msd", [1.0, 1.0], 0.01, [1.08, 1.0], [1.01, 2.0])
    assert (found.where, found.memoryless) == ("at 0", (1.01, 0.0))
    assert found.row()[4:] == ["8% ≤ 12%", "pass", "100% > 13%", "FAIL"]


def test_the_local_msd_shows_the_root_mean_square_that_decides_it():
    one_far = check("local msd", np.ones(25), 0.01, [1.5, *np.ones(24)])
    assert one_far.row()[1:6] == ["", "", "15%", "8.4% ≤ 15%", "pass"]
    assert (one_far.gle[0], np.log1p(one_far.miss[0])) == (1.5, pytest.approx(np.log(1.5) / 5))
    all_off = check("local msd", np.ones(25), 0.01, np.full(25, 1.2))
    assert (all_off.verdict, all_off.row()[4]) == ("FAIL", "20% > 19%")


def test_a_model_cannot_hide_behind_its_own_noise():
    sides = [Measured(np.ones(1), np.full(1, 0.01)), Measured(np.full(1, 1.2), np.full(1, 0.01))]
    assert compare("msd", "", [""], sides, longer=1e4).verdict == "FAIL"


@given(st.sampled_from(sorted(TOLERANCES)), st.integers(0, 10_000))
def test_every_row_bears_out_its_verdicts(kind, seed):
    rng = np.random.default_rng(seed)
    md, size = rng.uniform(1, 2, 12), TOLERANCES[kind]
    models = md * np.exp(size * rng.uniform(0, 2, (2, 1)) * rng.normal(size=(2, 12)))
    row = check(kind, md, size * rng.uniform(0, 1.5) * rng.uniform(0.5, 1.5, 12), *models).row()
    for figure, verdict in (row[4:6], row[6:]):
        if figure.startswith("error of"):
            assert verdict == "unclear"
            continue
        miss, sign, bound = re.fullmatch(r"(\S+?)%? (.) (\S+?)%?", figure).groups()
        assert (float(miss) <= float(bound), sign == "≤") == (verdict == "pass",) * 2


def test_the_two_questions_are_answered_apart():
    good, bad = (check("msd", [1.0], 0.01, [x]) for x in (1.0, 2.0))
    rough, drift = check("msd", [1.0], 0.5, [1.0]), doubt("drift", "It drifts.")
    for checks, doubts, answers in [
        ([good], [], (True, True)),
        ([good, bad], [], (True, False)),
        ([good, rough], [], (False, None)),
        ([bad, rough], [], (False, False)),
        ([good], [drift], (False, None)),
    ]:
        found = mdgle.Validation(checks, (), (), doubts)
        assert ((found.long_enough, found.follows), found.passed) == (answers, answers[1] is True)


MIXED = Mixing(500, 100, "relaxation times")
LANDSCAPE = Precision("the landscape", 1.4, 0.7, "kT")


@pytest.mark.parametrize(
    ("mixing", "precisions", "more", "code", "needed"),
    [
        (MIXED, [Precision("the total friction", 0.099)], {}, "long-enough", None),
        (MIXED, [Precision("the total friction", 0.3)], {}, "too-short", 900),
        (MIXED, [Precision("the total friction", 0.05), LANDSCAPE], {}, "too-short", 400),
        (
            Mixing(10, 30, "crossings"),
            [Precision("the total friction", 0.01)],
            {},
            "too-short",
            300,
        ),
        (MIXED, [], {"untested": ["MSD of x"]}, "too-short", 400),
    ],
)
def test_the_rule_of_length(mixing, precisions, more, code, needed):
    c = mdgle.correlate(mdgle.Series(np.sin(np.arange(1000)), 0.1))
    for n_windows in (1, 12):
        found = on_length(c, mixing, precisions, n_windows=n_windows, **more)
        assert (found.code, found.values.get("needed")) == (code, pytest.approx(needed))
        assert is_enough([found]) == (needed is None)


def test_an_unknown_error_never_prints_as_an_exact_value():
    assert [with_error(2.5, error) for error in (None, 0.0, 0.1)] == ["2.5", "2.5", "2.5 ± 0.1"]
    assert {with_error(2.5, error) for error in (np.inf, np.nan)} == {"2.5 (error unknown)"}
    t = 0.01 * np.arange(500)
    table = mdgle.Correlations.from_table(
        0.01, aa=0.9 * np.exp(-t) * (np.cos(3 * t) + np.sin(3 * t) / 3)
    )
    model = mdgle.fit(table, temperature=300)
    with pytest.warns(mdgle.MdgleWarning, match="no barrier"):
        rate = mdgle.rate(model, (None, -0.3), (0.3, None), seed=0, precision=0.1)
    assert all("error unknown" in str(x) for x in (model, rate, mdgle.permeability(model, -1, 1)))
