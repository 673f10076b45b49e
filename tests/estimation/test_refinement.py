"""A fit on a landscape runs its own model, and refines it only where it misses the data."""

import dataclasses
import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure

import openmm_mdgle as mdgle
from openmm_mdgle.assessment.local_statistics import spaced
from openmm_mdgle.cli import main
from openmm_mdgle.estimation.refinement import budgets, refining
from tests.assessment.test_validation import Page
from tests.estimation.test_landscape import REGIONS
from tests.networks import KT
from tests.processes import damped, overdamped
from tests.systems import double_well

pytestmark = pytest.mark.filterwarnings("ignore:Frames .* ps apart", "ignore:The run is too short")

SHOWN = np.linspace(-1.6, 1.6, 9)[:, None]


def diffusion(x):
    return 2 ** np.tanh(1.5 * x)  # Four-fold.


def uneven_diffusion(n_runs, n_frames, dt, seed):
    """In the well x²/2, by Euler's rule in small steps: none of the package's engines."""
    rng, step = np.random.default_rng(seed), dt / 20
    frames = [rng.normal(size=n_runs)]
    for _ in range(n_frames - 1):
        x = frames[-1]
        for kick in rng.normal(size=(20, n_runs)):
            d, slope = diffusion(x), 1.5 * np.log(2) / np.cosh(1.5 * x) ** 2
            x = x + d * (slope - x) * step + np.sqrt(2 * d * step) * kick
        frames.append(x)
    return mdgle.Series(np.transpose(frames)[..., None], dt, temperature=300, names=["x"])


@pytest.fixture(scope="module")
def coarse():
    return uneven_diffusion(64, 2500, 0.05, 0)


@pytest.fixture(scope="module")
def refined(coarse):
    with pytest.warns(mdgle.MdgleWarning, match="do not resolve the velocity"):
        return mdgle.fit(coarse, potential="pmf")


@pytest.mark.slow
def test_a_fourfold_friction_comes_from_coarse_frames_with_errors_that_cover(refined):
    found, exact = refined.diffusion_at(SHOWN).ravel(), diffusion(SHOWN.ravel())
    error = refined.error_of(lambda m: m.diffusion_at(SHOWN).ravel())
    print(found / exact, error / exact)
    assert refined.varies
    np.testing.assert_allclose(found, exact, rtol=0.15)
    assert np.all(np.abs(found - exact) < 3 * error)
    assert np.all(error < 0.15 * exact)


@pytest.mark.slow
def test_the_summary_and_validate_judge_the_simulated_model(refined, coarse):
    (own,) = refined.fit_report.kinetics
    assert refined.fit_report.misfit == own.msd_misfit() < 0.05 < 0.2 < own.msd_misfit(2)
    assert "refined by simulation" in str(refined)
    seen = mdgle.validate(refined, coarse)
    assert seen.passed
    assert any("fitted to" in note for note in seen.notes)
    other = mdgle.validate(refined.fit_report.constant, uneven_diffusion(64, 800, 0.05, 1))
    assert {"local msd", "quantiles"} <= {check.kind for check in other.failures}
    assert not any("fitted to" in note for note in other.notes)


@pytest.mark.slow
def test_a_refined_model_is_saved_plotted_and_reported_with_its_evidence(refined, coarse, tmp_path):
    mdgle.save(refined, tmp_path / "model.h5")
    loaded = mdgle.load(tmp_path / "model.h5")
    assert str(loaded) == str(refined)
    np.testing.assert_array_equal(
        *(m.error_of(lambda m: m.diffusion_at(SHOWN)) for m in (loaded, refined))
    )
    panel = mdgle.plot_profiles(loaded, axes=Figure())[0, 2]
    x, y = panel.lines[0].get_data()
    np.testing.assert_allclose(y, refined.diffusion_at(x[:, None]).ravel())
    assert len(panel.collections) == 1
    validation = mdgle.Validation((), (mdgle.validate(loaded, coarse).curves[0],), ())
    mdgle.write_report(tmp_path / "report.html", loaded, coarse, validation=validation)
    assert "refined model and the constant one" in Page((tmp_path / "report.html").read_text()).text
    pyplot.close("all")


@pytest.mark.slow
def test_a_double_well_seen_every_third_of_its_period_is_crossed_as_often():
    truth = double_well()
    run = mdgle.simulate(truth, 1_500_000, 0.01, stride=30, seed=0)
    model = mdgle.fit(mdgle.Series(run.values, **run.conditions), potential="pmf")
    substeps = int(np.ceil(run.dt / mdgle.safe_step(model)))
    found, exact = (
        mdgle.simulate_passages(m, 2000 * n, run.dt / n, *REGIONS, n_walkers=512, stride=n, seed=1)
        for m, n in [(model, substeps), (truth, 30)]
    )
    print(found.mean / exact.mean)
    assert not model.varies
    assert found.mean == pytest.approx(exact.mean, rel=0.08)


@pytest.mark.slow
def test_a_constant_friction_is_found_constant():
    varies = []
    for seed in range(20):
        values, velocities = damped(40_000, 0.02, seed)
        data = mdgle.Series(values, 0.02, velocities=velocities, temperature=300)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mdgle.MdgleWarning)
            varies.append(mdgle.fit(data, potential="pmf", n_modes=0).varies)
    print(sum(varies))
    assert sum(varies) <= 2


def test_the_landscapes_errors_match_its_misses():
    x, scores = np.linspace(-2, 2, 9), []
    for seed in range(8):
        data = mdgle.Series(overdamped(20_000, 8, seed), 0.1, temperature=300)
        model = mdgle.fit(data, potential="pmf", n_modes=0, refine=False)
        assert not model.fit_report.kinetics

        def heights(m):
            return np.diff(m.potential.energy(x))

        scores.append((heights(model) - KT * np.diff(x**2) / 2) / model.error_of(heights))
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.fixture(scope="module")
def rotor():
    """Its mass varies four-fold and its friction three-fold, round the circle."""
    turn = np.linspace(-np.pi, np.pi, 49)
    potential = mdgle.TabulatedPotential([turn], KT * np.cos(2 * turn), periods=[2 * np.pi])
    model = mdgle.GLEModel.from_exponentials(0.2, potential, [1.5], [0.1], temperature=300)
    truth = model.scaled_along(0, turn, mass=2 ** np.cos(turn), friction=2 + np.sin(turn))
    return truth, mdgle.simulate(truth, 300_000, 0.005, n_walkers=4, stride=4, seed=0)


@pytest.mark.slow
def test_a_periodic_cv_in_a_file_of_several_runs_gets_its_mass_and_friction(rotor, tmp_path):
    truth, data = rotor
    mdgle.save(data, tmp_path / "run.h5")
    model, x = mdgle.fit(tmp_path / "run.h5", potential="pmf"), np.linspace(-3, 3, 13)[:, None]
    np.testing.assert_allclose(model.mass_at(x), truth.mass_at(x), rtol=0.1)
    misses = np.log(model.diffusion_at(x) / truth.diffusion_at(x))
    errors = model.error_of(lambda m: np.log(m.diffusion_at(x)))
    print(misses.ravel(), errors.ravel())
    assert np.all(np.abs(misses) < 3.5 * errors)
    assert np.sqrt(np.mean(misses**2)) < 0.15
    # Programs written for constant fits keep working.
    with pytest.warns(mdgle.MdgleWarning, match="takes this fit's constant model"):
        forces = mdgle.orthogonal_force(model, data)
    expected = mdgle.orthogonal_force(model.fit_report.constant, data)
    np.testing.assert_array_equal(forces.values, expected.values)


def test_the_start_of_a_search_does_not_trade_the_mass_for_a_fast_mode(rotor, monkeypatch):
    truth, data = rotor
    starts = []

    def only_the_start(first, choices, always, seed, workers):
        starts.append(refining.fit_by_place(first.dataset, choices))
        raise KeyboardInterrupt

    monkeypatch.setattr(refining, "refine", only_the_start)
    with pytest.raises(KeyboardInterrupt):
        mdgle.fit(mdgle.Series(data.values, **data.conditions), potential="pmf")
    (fit,) = starts
    solved, x = fit.equations.split(fit.vector)[0], np.linspace(-3, 3, 13)[:, None]
    assert solved.fit_mass
    np.testing.assert_array_equal(solved.velocity_root, fit.equations.embedding.velocity_root)
    model = fit.dataset.stretching.restored(fit.model)
    np.testing.assert_allclose(model.mass_at(x), truth.mass_at(x), rtol=0.1)


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(budgets, "FIRST_ROUNDS", 1)
    monkeypatch.setattr(budgets, "LAST_ROUNDS", 1)
    return uneven_diffusion(32, 600, 0.05, 2)


@pytest.mark.filterwarnings("ignore:Simulated, the model misses")
@pytest.mark.slow
def test_a_seed_gives_one_model_on_any_number_of_cores(short, monkeypatch, tmp_path):
    mdgle.save(short, tmp_path / "run.h5")
    monkeypatch.chdir(tmp_path)
    assert (
        main(["fit", "run.h5", "--potential", "pmf", "--refine", "--seed", "3", "--threads", "3"])
        == 0
    )
    models = (
        mdgle.load("run-model.h5"),
        mdgle.fit("run.h5", potential="pmf", refine=True, seed=3, threads=1),
    )
    assert models[0].varies
    np.testing.assert_array_equal(*(model.diffusion_at(SHOWN) for model in models))


@pytest.mark.slow
def test_a_refinement_that_goes_wrong_is_not_returned(short, monkeypatch):
    finished = refining.Search.finished

    def spoilt(search, solution):
        solution = finished(search, solution)
        return solution._replace(vector=solution.vector + 2)

    monkeypatch.setattr(refining.Search, "finished", spoilt)
    with pytest.warns(mdgle.MdgleWarning, match="misses the data.*local MSD"):
        model = mdgle.fit(short, potential="pmf", refine=True)
    assert not model.varies
    assert "did no better" in " ".join(model.fit_report.notes)
    assert model.fit_report.follows is False


@pytest.mark.parametrize("stage", ["fit_by_place", "Search", "Trials"])
def test_a_refinement_that_raises_leaves_the_model_from_before_it(short, monkeypatch, stage):
    def broken(*_):
        raise FloatingPointError("no luck")

    before = mdgle.fit(short, potential="pmf", refine=False, n_modes=0)
    monkeypatch.setattr(refining, stage, broken)
    with pytest.warns(mdgle.MdgleWarning, match="refinement failed.*no luck") as caught:
        model = mdgle.fit(short, potential="pmf", refine=True, n_modes=0)
    assert "refinement-failed" in [warning.message.finding.code for warning in caught]
    np.testing.assert_array_equal(model.drift, before.drift)
    np.testing.assert_array_equal(*(m.errors.friction_coefficient for m in (model, before)))
    assert model.fit_report.follows is None


@given(st.integers(0, 1000), st.floats(0, 0.9995), st.sampled_from([0.3, 0.65]))
@example(0, 0.998046875, 0.3)
def test_knots_differ_however_many_values_are_the_same(seed, share, even):
    values = np.random.default_rng(seed).normal(size=5000)
    values = np.minimum(values, np.quantile(values, 1 - share))
    assert np.diff(spaced(values, np.linspace(0.015, 0.985, 21), even)).min() > 1e-4 * np.ptp(
        values
    )


@pytest.fixture(scope="module")
def at_its_ceiling():
    broken = np.clip(overdamped(30_000, 16, 3, 5)[..., 0] - 1, 0, 1)
    count = 8 - np.sum(broken**2 * (3 - 2 * broken), axis=0)
    assert np.mean(count == 8) > 0.3
    with warnings.catch_warnings(action="ignore", category=mdgle.MdgleWarning):
        return mdgle.fit(mdgle.Series(count, 1.0, temperature=300), potential="pmf")


@pytest.mark.slow
def test_a_count_that_rests_at_its_ceiling_gets_a_model_and_a_true_verdict(at_its_ceiling):
    codes, report = [x.code for x in at_its_ceiling.findings], at_its_ceiling.fit_report
    assert "refinement-failed" not in codes
    assert ("model-misses" in codes) == (report.kinetics[0].msd_misfit() > 0.3)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="The identity needs a smooth density, and this has a spike.")
def test_a_count_that_rests_at_its_ceiling_is_followed(at_its_ceiling):
    assert at_its_ceiling.fit_report.kinetics[0].msd_misfit() < 0.3


@pytest.mark.slow
def test_added_slow_modes_stand_for_a_barrier_that_the_cv_hides():
    """x follows y loosely, so it shows a third of the 4 kT that y has to cross."""
    axes = np.linspace(-3.5, 3.5, 57), np.linspace(-2, 2, 41)
    x, y = np.meshgrid(*axes, indexing="ij")
    hidden = mdgle.TabulatedPotential(axes, KT * (4 * (y**2 - 1) ** 2 + 2 * (x - y) ** 2))
    truth = mdgle.GLEModel.from_exponentials(
        [1.0, 1.0], hidden, [[4.0, 8.0]], [0.1], temperature=300, names=["x", "y"]
    )
    data = mdgle.simulate(truth, 500_000, 0.01, n_walkers=4, stride=4, seed=0).select("x")
    with warnings.catch_warnings(action="ignore", category=mdgle.MdgleWarning):
        model = mdgle.fit(data, potential="pmf")
    assert "effective-friction" in [finding.code for finding in model.findings]
    constant, ends = model.fit_report.constant, [(None, -1.6), (1.6, None)]
    assert model.memory_times[-1] > 1.0
    n = int(np.ceil(data.dt / min(map(mdgle.safe_step, (model, constant)))))
    seen = mdgle.first_passage_times(data, *ends)
    found, before = (
        mdgle.simulate_passages(m, 50_000 * n, data.dt / n, *ends, n_walkers=64, stride=n, seed=1)
        for m in (model, constant)
    )
    print(seen.mean, seen.error, found.mean, before.mean)
    assert abs(found.mean - seen.mean) < min(3 * np.hypot(seen.error, found.error), 0.2 * seen.mean)
    assert abs(before.mean - seen.mean) > 3 * np.hypot(seen.error, before.error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_short_run_whose_friction_only_varies_gains_no_effective_modes(seed):
    truth = mdgle.double_well().scaled_along(0, [-1, 0, 1], friction=[1, 5, 1], mass=[1, 2, 0.7])
    with warnings.catch_warnings(action="ignore", category=mdgle.MdgleWarning):
        run = mdgle.simulate(truth, 150_000, 0.008, seed=10 + seed)
        model = mdgle.fit(run, potential="pmf", refine=True)
    assert model.varies
    assert not {"effective-friction", "refinement-failed"} & {x.code for x in model.findings}


@pytest.mark.slow
def test_a_friction_that_differs_tenfold_between_wells_is_not_kept_constant():
    """In this run the rms of the local MSD is within its tolerance, and D was off threefold."""
    truth, wells = mdgle.double_well().scaled_along(0, [-1, 1], friction=[0.3, 3]), [[-1], [1]]
    model = mdgle.fit(mdgle.simulate(truth, 400_000, 0.008, seed=4), potential="pmf")
    misses = np.log(model.diffusion_at(wells) / truth.diffusion_at(wells))
    print(misses.ravel())
    assert np.all(np.abs(misses) < 3 * model.error_of(lambda m: np.log(m.diffusion_at(wells))))
    assert np.ptp(misses) < np.log(3)  # A constant model has ln 10.


@pytest.mark.slow
def test_the_errors_of_searched_fits_match_their_misses():
    truth = mdgle.double_well().scaled_along(0, [-1, 0, 1], friction=[1, 4, 2], mass=[1, 2, 0.7])

    def measured(model):
        return np.log(model.diffusion_at([[-1], [0], [1]])).ravel()

    scores = []
    for seed in range(8):
        with warnings.catch_warnings(action="ignore", category=mdgle.MdgleWarning):
            run = mdgle.simulate(truth, 300_000, 0.008, seed=20 + seed)
            model = mdgle.fit(run, potential="pmf", refine=True, seed=seed)
        scores.append((measured(model) - measured(truth)) / model.error_of(measured))
    print(np.round(scores, 1))
    # Some 16 of these are independent, so their rms is known to 18%. This allows 2.5 times that.
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.45


def test_what_cannot_be_refined_or_drawn_is_refused(short):
    with pytest.raises(ValueError, match="needs a landscape"):
        mdgle.fit(short, refine=True)
    model = mdgle.fit(short, n_modes=0)
    with pytest.raises(ValueError, match="not simulated"):
        mdgle.plot_refinement(model)
    with pytest.raises(ValueError, match="no sample"):
        dataclasses.replace(model, fit_report=None).error_of(np.sum)
