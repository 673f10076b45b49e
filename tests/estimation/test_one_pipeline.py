"""A plain run is a run with no bias: every check and option holds for every kind of data."""

import dataclasses
import warnings

import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.integrators.scheme import Scheme
from tests.assessment.test_validation import Page
from tests.diagnostics.test_one_ensemble import wells
from tests.networks import KT
from tests.processes import overdamped

WELLS = (None, -1), (1, None)


def frames(model, n_frames, stride, seed=0, **options):
    run = mdgle.simulate(model, n_frames * stride, 0.01, stride=stride, seed=seed, **options)
    return mdgle.Series(run.values, run.dt, names=["x"], periods=run.periods, temperature=300)


def changed(run, values):
    return mdgle.Series(values, bias=run.bias, **run.conditions)


def noisy(run, size):
    return changed(run, run.values + size * np.random.default_rng(0).normal(size=run.values.shape))


def heated(**options):
    first = frames(wells(3), 25_000, 2, **options)
    hot = dataclasses.replace(wells(3), temperature=600.0)
    second = frames(hot, 25_000, 2, seed=1, initial=first.values[:, -1], **options)
    return changed(first, np.concatenate([first.values, second.values], axis=1))


def count():
    values = np.round(9 + 1.2 * overdamped(30_000, 6, 3))
    return mdgle.Series(values, 0.1, names=["x"], temperature=300)


KINDS = {
    "fine": lambda: frames(wells(3), 30_000, 2),
    "coarse": lambda: frames(wells(1), 20_000, 30),
    "periodic": lambda: frames(wells(2, 2 * np.pi), 50_000, 2),
    "count": count,
    "noisy": lambda: noisy(frames(wells(2), 50_000, 2), 0.02),
    "heated": heated,
    "several runs": lambda: frames(wells(2), 10_000, 2, n_walkers=4),
}


def fitted(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = mdgle.fit(data, **{"potential": "pmf", "n_modes": 1} | options)
    return model, [warning.message.finding.code for warning in caught]


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize("refine", [False, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_zero_bias_changes_no_finding_and_no_number(kind, refine):
    run = KINDS[kind]()
    (plain, said), (biased, also) = (
        fitted(data, refine=refine) for data in (run, run.with_bias(mdgle.Trap("x", 0.3, 1e-9)))
    )
    assert (said, plain.findings, str(plain)) == (also, biased.findings, str(biased))
    np.testing.assert_array_equal(plain.potential.energies, biased.potential.energies)
    np.testing.assert_array_equal(plain.drift, biased.drift)


@pytest.mark.parametrize("refine", [False, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_nor_does_a_weak_one_that_is_carried_through_every_stage(kind, refine):
    run = KINDS[kind]()
    points = np.quantile(run.values, np.linspace(0.02, 0.98, 25))
    trap = mdgle.Trap("x", points[12], 1e-3 * KT / run.values.var())
    (plain, said), (biased, also) = (fitted(x, refine=refine) for x in (run, run.with_bias(trap)))
    assert (said, codes(plain)) == (also, codes(biased))
    change = plain.potential.energy(points) - biased.potential.energy(points)
    assert np.ptp(change - trap.as_bias(run, None)[0].energy(points[:, None])) < 2e-3 * KT
    # A search by simulation has a noise of its own, of up to the data's.
    share = 0.05 if plain.fit_report.constant is None else 1.0
    error = plain.errors.friction_coefficient
    assert abs(biased.friction_coefficient - plain.friction_coefficient) < share * error
    assert biased.errors.friction_coefficient == pytest.approx(error, rel=share / 2)


CENTERS = np.linspace(-1.2, 1.2, 9)


@pytest.fixture(scope="module")
def windows():
    truth = mdgle.double_well(6, friction=40, memory=0.05)
    traps = [mdgle.Trap("x", center, 120) for center in CENTERS]
    return [
        frames(truth, 12_000, 2, seed=k, initial=[center], drive=trap).with_bias(trap)
        for k, (center, trap) in enumerate(zip(CENTERS, traps))
    ]


@pytest.fixture(scope="module")
def model(windows):
    return mdgle.fit(windows, potential="pmf")


def test_windows_that_heat_up_are_named_in_one_finding(windows):
    hot = mdgle.double_well(6, friction=40, memory=0.05)
    hot, runs = dataclasses.replace(hot, temperature=600.0), list(windows)
    for k in (1, 6, 7):
        trap = mdgle.Trap("x", CENTERS[k], 120)
        more = frames(hot, 12_000, 2, seed=20 + k, initial=runs[k].values[:, -1], drive=trap)
        runs[k] = changed(runs[k], np.concatenate([runs[k].values, more.values], axis=1))
    found, said = fitted(runs, refine=False)
    (heating,) = [finding for finding in found.findings if finding.code == "heating"]
    assert (heating.values["source"], heating.values["also"]) == (
        "x = -0.9",
        ("x = 0.6", "x = 0.9"),
    )
    assert heating.values["factor"] == pytest.approx(2, rel=0.3)
    assert said.count("heating") == 1
    assert not found.fit_report.long_enough


def test_noise_is_taken_out_of_the_landscape_of_windows():
    well = mdgle.HarmonicPotential([0.0], [20.0])
    truth = mdgle.GLEModel.from_exponentials(
        1.0, well, [12.0], [0.05], temperature=300, names=["x"]
    )
    traps = [mdgle.Trap("x", center, 20) for center in (-0.1, 0.1)]
    runs = [
        noisy(frames(truth, 100_000, 2, seed=k, drive=trap), 0.1).with_bias(trap)
        for k, trap in enumerate(traps)
    ]

    def spring(model):
        return model.potential.energy([-0.4, 0, 0.4]) @ [1, -2, 1] / 0.4**2

    clean, kept = (fitted(runs, refine=False, noise=noise)[0] for noise in (0.1, 0))
    assert abs(spring(clean) - 20) < 3 * clean.error_of(spring) < 3
    assert spring(kept) < 20 - 3 * kept.error_of(spring)
    assert "blur-allowed" in codes(clean)


def test_a_given_landscape_brings_its_errors(windows, model):
    landscape = mdgle.free_energy(windows)
    exact = mdgle.TabulatedPotential(*landscape.nodes)
    own, given, bare = (
        mdgle.rate(m, *WELLS, seed=0, precision=0.05)
        for m in (
            model,
            *(fitted(windows, potential=u, refine=False)[0] for u in (landscape, exact)),
        )
    )
    assert given.model_error == pytest.approx(own.model_error, rel=0.2)
    assert bare.model_error < 0.5 * own.model_error
    assert ("exact-landscape" in codes(given), "exact-landscape" in codes(bare)) == (False, True)


def test_refine_false_simulates_nothing(windows, monkeypatch):
    run = KINDS["fine"]()
    monkeypatch.setattr(Scheme, "__init__", lambda *_, **__: pytest.fail("It was simulated."))
    for data, varies in [(run, False), (windows, True)]:
        found = fitted(data, refine=False)[0]
        assert (found.varies, found.fit_report.follows) == (varies, None)


def test_the_fit_the_validation_the_rate_and_the_report_give_the_same_answers(
    windows, model, tmp_path
):
    short = frames(mdgle.double_well(), 30_000, 2)
    for data, found, enough in [(windows, model, True), (short, fitted(short)[0], False)]:
        validation, rate = mdgle.validate(found, data), mdgle.rate(found, *WELLS, seed=0)
        answers = {(x.long_enough, x.follows) for x in (found.fit_report, validation, rate)}
        assert len(answers) == 1
        assert validation.long_enough == enough
        assert set(validation.answers) <= set(found.findings) <= set(rate.findings)
        mdgle.write_report(tmp_path / "report.html", found, rate=rate)
        text = Page((tmp_path / "report.html").read_text("utf-8")).text
        assert f"Is the data enough? {'Yes' if enough else 'No'}." in text


@pytest.mark.filterwarnings("ignore::openmm_mdgle.MdgleWarning")
def test_a_finding_travels_from_the_file_to_the_report(tmp_path):
    run = frames(mdgle.double_well(), 30_000, 2)
    rows = np.column_stack([run.times, run.values[0], run.values[0] ** 2])
    np.savetxt(tmp_path / "COLVAR", rows, header="FIELDS time x wall.bias", comments="#! ")
    with open(tmp_path / "COLVAR", "a") as file:
        file.write("600.02 0.3")
    (series,) = mdgle.read(tmp_path / "COLVAR", columns="x")
    model = mdgle.fit(series, potential="pmf", temperature=300, n_modes=1)
    results = [
        series,
        mdgle.free_energy(series, temperature=300),
        mdgle.extract(series),
        mdgle.classify(series),
        mdgle.first_passage_times(series, *WELLS),
        model,
        mdgle.validate(model, series),
        mdgle.permeability(model, -1, 1),
        rate := mdgle.rate(model, *WELLS, seed=0, precision=0.1),
    ]
    for result in results:
        mdgle.save(result, tmp_path / "result.h5", overwrite=True)
        loaded = mdgle.load(tmp_path / "result.h5")
        assert {"undeclared-bias", "cut-off-line"} <= set(codes(loaded))
        assert [vars(x) for x in loaded.findings] == [vars(x) for x in result.findings]
    assert not rate.long_enough
    mdgle.write_report(tmp_path / "report.html", model, rate=rate)
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    assert (text.count("undeclared-bias"), text.count("cut-off-line")) == (1, 1)


def test_windows_whose_frames_are_independent_are_refused(windows):
    sparse = [
        mdgle.Series(run.values[:, ::100], 2.0, names=["x"], temperature=300, bias=run.bias)
        for run in windows
    ]
    with pytest.raises(ValueError, match="lost all memory.*free_energy"):
        mdgle.fit(sparse, potential="pmf")


def test_the_bar_is_the_same_on_both_sides_of_a_bias_that_matters():
    truth, verdicts = mdgle.double_well(), []
    for spring in (1.0, 6.0):
        trap = mdgle.Trap("x", 0.0, spring)
        model = fitted(frames(truth, 30_000, 2, drive=trap).with_bias(trap), refine=False)[0]
        verdicts.append((model.varies, "too-short" in codes(model)))
    assert verdicts == [(False, True), (True, True)]


def test_a_model_is_assessed_on_the_landscape_that_it_is_given():
    run, x = frames(mdgle.double_well(), 10_000, 2, n_walkers=32), np.linspace(-2, 2, 81)
    higher = mdgle.TabulatedPotential([x], 4.5 * KT * (x**2 - 1) ** 2)
    model, said = fitted(run, potential=higher)
    assert ("model-misses" in said, model.fit_report.follows) == (True, False)
    assert mdgle.rate(model, *WELLS, seed=0, precision=0.1).follows is False


def test_frames_that_have_lost_their_bias_are_not_taken_for_plain(windows):
    lost = mdgle.Series(windows[3].values, **windows[3].conditions)
    with pytest.raises(ValueError, match="sampled under a bias"):
        mdgle.fit(lost, potential="pmf")
    with pytest.warns(mdgle.MdgleWarning, match="sampled under a bias"):
        mdgle.free_energy(lost)


def test_a_derived_model_and_its_walkers_keep_the_findings_in_their_place():
    run = KINDS["fine"]()
    model = fitted(mdgle.Series(run.values, **run.conditions | {"doubts": ["It heats."]}))[0]
    assert not mdgle.rate(model.memoryless(), *WELLS, seed=0, precision=0.1).long_enough
    again = fitted(mdgle.simulate(model, 20_000, 0.01, n_walkers=64, seed=0), refine=False)[0]
    assert ("declared" in codes(again), again.fit_report.long_enough) == (True, True)


def test_a_plain_run_that_hops_beside_windows_does_not_drift(windows):
    for seed in range(2):
        plain = frames(mdgle.double_well(6, friction=40, memory=0.05), 2000, 10, seed)
        hop = np.sign(np.arange(2001) - 1000.5)[:, None] * np.abs(plain.values)
        found = mdgle.free_energy(
            [*windows, mdgle.Series(hop, **windows[0].without_drive().conditions)]
        )
        assert "drift" not in codes(found)


def test_windows_that_ring_can_test_a_model_of_any_potential():
    @dataclasses.dataclass
    class Quartic(mdgle.Potential):
        n_cvs = 1

        def evaluate(self, points):
            x = points[:, 0]
            return 3 * KT * (x**2 - 1) ** 2, 12 * KT * points * (points**2 - 1)

        def sample(self, n, kt, rng):
            return rng.uniform(-2, 2, (n, 1))

        def curvatures(self, kt):
            return np.array([[[60 * KT]]])

    truth = mdgle.double_well()
    traps = [mdgle.Trap("x", center, 600) for center in (0.9, 1.0)]
    runs = [
        mdgle.simulate(
            truth, 60_000, 0.0025, stride=4, n_walkers=16, drive=x, initial=[1], seed=0
        ).select(begin=5)
        for x in traps
    ]
    assert mdgle.validate(dataclasses.replace(truth, potential=Quartic()), runs).passed
