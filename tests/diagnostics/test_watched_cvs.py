"""`fit(cvs=)` and `suggest_cvs`: a CV that matters is named, and a bystander is not."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import openmm_mdgle as mdgle
from openmm_mdgle.data.windows import to_windows
from openmm_mdgle.diagnostics.prediction import Forecast, Gain, frames_of
from openmm_mdgle.diagnostics.watching import on_watched
from tests.hidden_motion import REGIONS, TIME, ladder
from tests.processes import overdamped

pytestmark = [
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore::openmm_mdgle.MdgleWarning"),
]
NAMES = ["x", "cause", "noise", "function", "copy"]


def driven_by_a_slow_cause(n, time, seed=0, strength=1.0):
    """x is a fast noise about a hidden cause, which relaxes in `time` frames."""
    cause, fast = overdamped(n, time, seed), overdamped(n, 2, seed + 1)
    x = 0.01 * (fast + strength * cause)
    others = [
        50 * overdamped(n, 3000, seed + 2),
        np.cos(700 * x),
        x + overdamped(n, 1, seed + 3) / 300,
    ]
    return mdgle.Series(np.column_stack([x, cause, *others]), 0.1, names=NAMES, temperature=300)


def named(findings):
    own = [x.values for x in findings if x.code in ("hidden-cv", "needed-cv")]
    return {name for values in own for name in values.get("cvs", [values.get("cv")])}


def test_the_gain_against_a_closed_form():
    """With white noise about the cause, the best forecast from the past is a Kalman filter's."""
    n, keep, rng = 200_000, np.exp(-1 / 3), np.random.default_rng(1)
    cause = overdamped(n, 3, 0)
    run = mdgle.Series(np.column_stack([cause + 3 * rng.normal(size=n), cause]), 1.0)
    (frames,), _ = frames_of(to_windows([run]))
    gain = Forecast(frames._replace(held=[0]), [0], [0], 1).gain(1)
    unknown = 1.0
    for _ in range(100):
        unknown = keep**2 * unknown * 9 / (unknown + 9) + 1 - keep**2
    exact = (unknown - (1 - keep**2)) / 10
    # Means over the past do a little worse than the filter, and the ridge takes as much back.
    assert abs(gain.value - exact) < 3 * np.sqrt(gain.variance) < 0.2 * exact


def test_a_bystanders_gain_has_the_error_and_the_chance_that_it_says():
    columns = [overdamped(20_000, time, k) for k, time in enumerate(np.geomspace(5, 5000, 61))]
    (frames,), _ = frames_of(to_windows([mdgle.Series(np.transpose(columns), 1.0)]))
    gains = list(map(Forecast(frames, [0], [0], 5).gain, range(1, 61)))
    # Three standard errors of the rms of 60 numbers, and of their mean.
    assert np.std(z := [x.value / np.sqrt(x.second) for x in gains]) == pytest.approx(1, abs=0.28)
    assert abs(np.mean(z)) < 0.39
    assert min(x.chance for x in gains) > 1e-3
    assert Gain.mean(gains, np.full(60, 1 / 60)).chance > 1e-3


def test_the_cause_is_suggested_and_nothing_else():
    run = driven_by_a_slow_cause(100_000, 100)
    found = mdgle.suggest_cvs(run, ["x"])
    assert found.names == found.candidates[:1] == ("cause",)
    assert np.all(np.abs(found.scores[1:]) < 3.5 * found.errors[1:])
    assert mdgle.suggest_cvs(run, ["x", "cause"]).names == ()
    assert mdgle.suggest_cvs(driven_by_a_slow_cause(100_000, 100, strength=0), "x").names == ()


@given(st.integers(0, 1000), st.sampled_from([1e-3, 1.0, 1e4]), st.booleans())
@pytest.mark.slow
def test_units_and_an_angles_origin_do_not_matter(seed, scale, is_angle):
    x, cause = driven_by_a_slow_cause(8000, 30, seed).values[0, :, :2].T
    other = (cause / 2 + seed + np.pi) % (2 * np.pi) if is_angle else scale * cause + seed
    periods = [None, 2 * np.pi if is_angle else None]
    assert mdgle.suggest_cvs(mdgle.Series(np.c_[scale * x, other], 1, periods=periods), 0).names


def test_a_cause_spoils_a_plain_run_only_if_it_is_too_slow_for_it():
    mixed = mdgle.fit(driven_by_a_slow_cause(100_000, 30), cvs=["x"], n_modes=1)
    assert mixed.names == ("x",)
    assert [x.values["cvs"] for x in mixed.findings if x.code == "needed-cv"] == [("cause",)]
    assert "hidden-cv" not in [x.code for x in mixed.findings]
    slow = mdgle.fit(driven_by_a_slow_cause(20_000, 5000, strength=0.7), cvs="x", n_modes=1)
    assert [x.values["cv"] for x in slow.findings if x.code == "hidden-cv"] == ["cause"]
    assert not slow.fit_report.long_enough


@pytest.mark.parametrize(("apart", "stuck"), [(0, ()), (20, ("y",))])
def test_a_cv_that_is_stuck_in_each_run_gets_no_all_clear(apart, stuck):
    columns = [(overdamped(9000, 5, k), overdamped(9000, 5, k + 2) + apart * k) for k in (0, 1)]
    (found,) = on_watched([mdgle.Series(np.c_[x], 1, names=["x", "y"]) for x in columns], ["x"])
    assert (tuple(found.values["stuck"]), "cannot be told" in found) == (stuck, bool(stuck))


def test_a_hidden_channel_reaches_the_rate_and_the_validation():
    windows = ladder(0)
    with pytest.warns(mdgle.MdgleWarning, match="'y' acts on 'x', and changes too seldom"):
        model = mdgle.fit(windows, cvs=["x"], potential="pmf", refine=False)
    alone = mdgle.fit([x.select("x") for x in windows], potential="pmf", refine=False)
    np.testing.assert_array_equal(model.drift, alone.drift)
    watched, blind = (mdgle.rate(x, *REGIONS, seed=0, precision=0.1) for x in (model, alone))
    assert (named(watched.notes), watched.long_enough, blind.long_enough) == ({"y"}, False, True)
    assert watched.model_error > blind.model_error
    assert mdgle.permeability(model, -1, 1).error > mdgle.permeability(alone, -1, 1).error
    assert ["one-cv" in [x.code for x in own.notes] for own in (watched, blind)] == [False, True]
    assert not mdgle.validate(model, windows).long_enough
    with pytest.raises(ValueError, match="A bias acts on 'x'.* Add it to cvs="):
        mdgle.fit(windows, cvs=["y"], potential="pmf")


@pytest.mark.slow
def test_twenty_ladders_of_two_channels():
    factors, names, enough = [], [], []
    for seed in range(20):
        model = mdgle.fit(ladder(seed), cvs=["x"], potential="pmf", refine=False)
        found = mdgle.rate(model, *REGIONS, seed=0, precision=0.05)
        factors.append(found.mean_time / TIME)
        names.append(named(found.findings))
        enough.append(found.long_enough)
    off = [k for k, factor in enumerate(factors) if not 0.5 < factor < 2]
    assert len(off) >= 5
    assert all("y" in names[k] and not enough[k] for k in off)
    assert sum(bool(own - {"y"}) for own in names) <= 1


@pytest.mark.slow
@pytest.mark.long
def test_a_channel_that_mixes_seldom_raises_an_alarm():
    codes = [x.code for seed in range(20) for x in on_watched(ladder(seed, ridge=0.0), ["x"])]
    assert codes.count("hidden-cv") <= 2


def test_what_cannot_be_ranked():
    run = driven_by_a_slow_cause(5000, 30)
    for data, cvs, words in [
        (run, NAMES, "no other CV"),
        (run, ["x", "x"], "each once"),
        (run, "y", "no CV 'y'"),
        (run.select(begin=490), "x", "too few relaxation times"),
    ]:
        with pytest.raises(ValueError, match=words):
            mdgle.suggest_cvs(data, cvs)
    with pytest.raises(ValueError, match="cvs= needs the frames"):
        mdgle.fit(mdgle.correlate(run), cvs="x")


def test_in_the_command(command):
    mdgle.save(driven_by_a_slow_cause(30_000, 30), "run.h5")
    assert "A model of 'x' needs 'cause'" in command("suggest run.h5 --cvs x --plot scores.png")
    assert Path("scores.png").stat().st_size > 5000
    assert "exists" in command("suggest run.h5 --cvs x --plot scores.png", 1)
    text = command("fit run.h5 --cvs 0 --modes 1 --report report.html")
    assert "Where 'x' will be also depends on 'cause', which" in text
    assert "add it to --cvs" in text


@pytest.mark.slow
def test_the_distance_of_alanines_ends_needs_psi(alanine):
    atoms = {(x.residue.name, x.name): x.index for x in alanine.topology.atoms()}
    cvs = [mdgle.Distance(atoms["ACE", "CH3"], atoms["NME", "C"], name="ends")]
    cvs += [mdgle.Dihedral(*getattr(alanine, name), name=name) for name in ("phi", "psi")]
    simulation = alanine.simulation(seed=0, friction=5)
    with mdgle.CVReporter("run.h5", 50, cvs) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(1_500_000)
    run = mdgle.load("run.h5")
    more = [overdamped(run.n_frames, 300, 0), np.cos(9 * run.values[0, :, 0])]
    labels = {"names": [*run.names, "noise", "function"], "periods": [*run.periods, None, None]}
    found = mdgle.suggest_cvs(mdgle.Series(np.c_[run.values[0], *more], run.dt, **labels), "ends")
    assert "psi" in found.names
    assert not {"noise", "function"} & set(found.names)
