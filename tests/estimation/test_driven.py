import pickle

import numpy as np
import pytest

import openmm_mdgle as mdgle
from tests.driven_networks import DrivenNetwork, driven_network
from tests.networks import KT, network, relative_error
from tests.systems import z_scores

DT = 0.03
TIMES = np.arange(101) * DT
DRIVEN = driven_network()
NET = DRIVEN.net
SCALE = np.append(1, np.sqrt(np.diag(NET.gram)))
WHITEN = SCALE / SCALE[3:, None]
COLUMNS = [slice(1), slice(1, 3), slice(3, 5)]
STARTS, LAGS = np.linspace(0, 1.5, 7), np.linspace(0, 1.5, 16)


def ensemble(driven, n_replicas, seed, times=TIMES):
    values, velocities, work = driven.run(n_replicas, times, seed)
    return mdgle.Series(
        values, DT, velocities=velocities, work=work, start=times[0], temperature=300
    )


def first(series, n, **changes):
    arrays = {name: getattr(series, name)[:n] for name in ("values", "velocities", "work")}
    return mdgle.Series(**{**arrays, "dt": DT, "temperature": 300, **changes})


@pytest.fixture(scope="module")
def replicas():
    return ensemble(DRIVEN, 100_000, 0)


@pytest.fixture(scope="module")
def gle(replicas):
    return mdgle.extract_driven(replicas, temperature=300)


@pytest.fixture(scope="module")
def equilibrium():
    values, velocities = NET.run(1_000_000, DT, 1)
    return mdgle.Series(values, DT, velocities=velocities, temperature=300)


def misses(gle, driven=DRIVEN):
    """The relative errors of D, K, Γ_1, Γ_A and Γ_Ȧ, and the rms of all errors over the stated."""
    t, s, later = TIMES[::4], STARTS[:, None], STARTS[:, None] + LAGS
    local = np.array([driven.local_terms(time) for time in t])
    kernels = np.array([driven.kernels(start, LAGS) for start in STARTS])
    pairs = [
        (gle.force(t)[..., None], local, 0),
        (gle.stiffness(t), local, 1),
        (gle.constant_kernel(s, later)[..., None], kernels, 0),
        (gle.position_kernel(s, later), kernels, 1),
        (gle.velocity_kernel(s, later), kernels, 2),
    ]
    errors = [
        relative_error(x * WHITEN[:, COLUMNS[k]], (y * WHITEN)[..., COLUMNS[k]])
        for x, y, k in pairs
    ]
    z = [
        (gle.local_terms(t) - local) / gle.errors.local_terms(t),
        (gle.kernels(s, later) - kernels) / gle.errors.kernels(s, later),
    ]
    return np.array(errors), np.array([np.sqrt(np.mean(x**2)) for x in z])


def test_every_term_is_recovered_and_the_errors_shrink_with_more_replicas(replicas, gle):
    assert 0.8 < replicas.work[:, -1].mean() / KT < 1.3
    errors, spread = misses(gle)
    print("D, K, Γ_1, Γ_A, Γ_Ȧ:", errors, "z:", spread)
    assert np.all(errors < [0.05, 0.03, 0.10, 0.20, 0.10])
    assert np.all((spread > 0.67) & (spread < 1.5))
    fewer = mdgle.extract_driven(first(replicas, 10_000))
    assert np.all(misses(fewer)[0] > 1.5 * errors)
    assert np.median(fewer.errors.force(TIMES) / gle.errors.force(TIMES)) > 2
    assert gle.effective_samples[0] == pytest.approx(100_000)
    assert "Non-equilibrium Mori GLE" in str(gle)


def assert_reproduces(run, replicas, mean, variance):
    swing = np.ptp(replicas.values.mean(axis=0), axis=0)
    missed_mean = np.abs(run.values.mean(axis=0) - replicas.values.mean(axis=0)) / swing
    missed_variance = np.abs(run.values.var(axis=0) / replicas.values.var(axis=0) - 1)
    print("mean, variance:", missed_mean.max(), missed_variance.max())
    assert missed_mean.max() < mean
    assert missed_variance.max() < variance


def test_the_two_time_equation_gives_the_ensemble(replicas, gle):
    run = mdgle.simulate_two_time(gle, n_walkers=100_000, seed=0)
    np.testing.assert_allclose(run.times, TIMES)
    assert_reproduces(run, replicas, 0.06, 0.05)
    a, b = (mdgle.simulate_two_time(gle, n_walkers=2, seed=1).values for _ in range(2))
    np.testing.assert_array_equal(a, b)


@pytest.mark.slow
def test_the_driven_projection_is_another_equation_for_the_same_ensemble(replicas):
    other = mdgle.extract_driven(
        first(replicas, 50_000, work=None), projection="driven", max_lag=1.6
    )
    assert "not the paper's equation" in str(other).replace("\n ", "")
    assert misses(other)[0][1] > 0.1
    assert_reproduces(
        mdgle.simulate_two_time(other, n_walkers=100_000, seed=0), replicas, 0.06, 0.05
    )


def test_the_embedding_gives_the_ensemble_on_every_backend(replicas, gle, equilibrium, tmp_path):
    mdgle.save(mdgle.embed_driven(gle, mdgle.fit(equilibrium)), tmp_path / "driven.h5")
    model = mdgle.load(tmp_path / "driven.h5")
    run = mdgle.simulate(model, 300, 0.01, stride=3, n_walkers=100_000, seed=0)
    assert_reproduces(run, replicas, 0.06, 0.10)
    assert run.driven
    mean, variance = run.values.mean(axis=0)[::10], run.values.var(axis=0)[::10]
    for backend, n_walkers in [("numpy", 5000), ("openmm", 600)]:
        other = mdgle.simulate(
            model, 300, 0.01, stride=30, n_walkers=n_walkers, seed=0, backend=backend
        )
        assert np.abs(z_scores(other.values, mean)).max() < 4
        assert np.abs(z_scores((other.values - mean) ** 2, variance)).max() < 4
    with pytest.raises(ValueError, match="from 0 to 3 ps, not at 3.01"):
        mdgle.simulate(model, 301, 0.01)
    with pytest.raises(ValueError, match="from 0 to 3 ps"):
        mdgle.create_simulation(model, 0.01).step(310)


@pytest.mark.filterwarnings("ignore:The effective sample", "ignore:The kernel has not decayed")
def test_noisy_kernels_do_not_pump_the_embedding_of_a_stiff_cv():
    truth = mdgle.GLEModel.from_exponentials(
        [[0.035, -0.018], [-0.018, 0.07]],
        mdgle.HarmonicPotential([0, 0], [9.0, 900.0]),
        [np.diag([2.0, 5.0]), np.diag([3.0, 60.0])],
        [0.01, 0.3],
        temperature=300,
    )
    pull = mdgle.Pull(0, lambda t: 4 * np.sin(10 * t))
    few = mdgle.simulate(truth, 600, 0.001, stride=4, n_walkers=500, drive=pull, seed=0)
    model = mdgle.embed_driven(mdgle.extract_driven(few), truth)
    run = mdgle.simulate(model, 600, 0.001, stride=4, n_walkers=20_000, seed=0)
    # Three standard errors of a variance from 500 replicas.
    assert np.abs(run.values.var(axis=0) / few.values.var(axis=0) - 1).max() < 3 * np.sqrt(2 / 500)


def test_with_no_drive_the_result_is_that_of_extract(equilibrium):
    driven = mdgle.extract_driven(ensemble(driven_network(1e-6), 20_000, 2, TIMES[:61]))
    steady, t = mdgle.extract(equilibrium), TIMES[:30]
    for found, error, exact, exact_error in [
        (
            driven.stiffness(0.9),
            driven.errors.stiffness(0.9),
            steady.stiffness,
            steady.errors.stiffness,
        ),
        (
            driven.friction(0.9),
            driven.errors.friction(0.9),
            steady.friction,
            steady.errors.friction,
        ),
        (
            driven.velocity_kernel(0.6, 0.6 + t),
            driven.errors.velocity_kernel(0.6, 0.6 + t),
            steady.kernel(t),
            steady.errors.kernel(t),
        ),
    ]:
        assert np.all(np.abs(found - exact) < 4.5 * np.hypot(error, exact_error))
    assert np.abs(driven.local_terms(t) * WHITEN)[..., 0].max() < 1e-4
    assert np.abs(driven.kernels(0.3, 0.3 + t) * WHITEN)[..., 0].max() < 1e-4
    assert np.abs(driven.kernels(0.3, 0.3 + t) * WHITEN)[..., 1:3].max() < 0.05


def test_the_closed_forms_from_an_undriven_run():
    rng, n = np.random.default_rng(0), NET.n
    w = rng.multivariate_normal(np.zeros(2 * n), NET.covariance, 200_000)
    observed, times = w @ NET.observe.T, TIMES[::10]
    power = [
        np.sum((DRIVEN.force(t) - w[:, :n] @ DRIVEN.spring(t)) * w[:, n:], axis=1) for t in times
    ]
    series = mdgle.Series(observed[:, :2] + NET.offset, 1.0, velocities=observed[:, 2:])
    terms = mdgle.local_terms(series, times, np.transpose(power), temperature=300)
    exact = np.array([DRIVEN.local_terms(t) for t in times])
    assert np.all(np.abs(terms.force(times) - exact[..., 0]) <= 4 * terms.errors.force(times))
    assert np.all(
        np.abs(terms.stiffness(times) - exact[..., 1:3]) < 4 * terms.errors.stiffness(times)
    )
    assert relative_error(terms.force(times), exact[..., 0]) < 0.03


@pytest.mark.slow
def test_staggered_starts_rescue_a_drive_too_strong_for_one_ensemble():
    strong = DrivenNetwork(NET, 3.6 * DRIVEN.push, DRIVEN.squeeze / 2)
    with pytest.warns(mdgle.MdgleWarning, match="effective sample falls.*start_times"):
        alone = mdgle.extract_driven(ensemble(strong, 20_000, 0))
    groups = [ensemble(strong, 4000, k, TIMES[k:]) for k in range(0, 90, 8)]
    blended = mdgle.extract_driven(groups)
    assert blended.effective_samples.min() > 5 * alone.effective_samples.min()
    errors, spread = misses(blended, strong)
    assert np.all(errors[:2] < 0.5 * misses(alone, strong)[0][:2])
    assert np.all(spread < 1.5)


def test_a_periodic_run_is_folded_into_replicas():
    """Under a force alone a linear system keeps its equilibrium kernel, in either projection."""
    mass, friction, time = 1.0, 6.0, 0.2
    potential = mdgle.HarmonicPotential([0.0], [20.0])
    model = mdgle.GLEModel.from_exponentials(mass, potential, [friction], [time], temperature=300)
    run = mdgle.simulate(
        model,
        1_600_000,
        0.01,
        stride=2,
        drive=mdgle.Pull(0, lambda t: 30 * np.sin(2 * np.pi * t)),
        seed=0,
    )
    folded = mdgle.fold(run, 1.0)
    assert folded.values.shape == (15_997, 101, 1)
    gle, lags = mdgle.extract_driven(folded, projection="driven"), LAGS / 2
    assert relative_error(gle.velocity_kernel(0.5, 0.5 + lags), model.kernel(lags)) < 0.1
    assert_reproduces(mdgle.simulate_two_time(gle, n_walkers=50_000, seed=0), folded, 0.06, 0.05)
    with pytest.raises(ValueError, match='projection="driven"'):
        mdgle.extract_driven(folded)
    with pytest.raises(ValueError, match="do not start in the model's equilibrium"):
        mdgle.embed_driven(gle, model)
    with pytest.raises(ValueError, match="does not repeat"):
        mdgle.fold(run, 0.9)
    with pytest.raises(ValueError, match="whole number of frames"):
        mdgle.fold(run, 1.01)


def test_the_four_regimes_and_the_uncorrelated_driven_form(replicas):
    assert mdgle.classify(first(replicas, 3000)).name == "correlated non-equilibrium"
    parts = [
        DrivenNetwork(network(1, seed=s), np.array([3.0, 0, 2.0]), np.diag([5.0, 3.0, 0]))
        for s in (1, 3)
    ]
    runs = [part.run(10_000, TIMES[:61], seed) for seed, part in enumerate(parts)]
    values, velocities = (np.concatenate([run[k] for run in runs], axis=2) for k in (0, 1))
    series = mdgle.Series(values, DT, velocities=velocities, work=runs[0][2] + runs[1][2])
    assert mdgle.classify(series).name == "uncorrelated non-equilibrium"
    assert mdgle.classify(mdgle.Series(values, DT)).name == "uncorrelated non-equilibrium"
    gle = mdgle.extract_driven(series, temperature=300, form="uncorrelated")
    exact = np.diag([part.local_terms(0.6)[0, 1] for part in parts])
    assert np.all(np.abs(gle.stiffness(0.6) - exact) < 4 * gle.errors.stiffness(0.6))
    assert not gle.friction(TIMES[:61]).any()
    assert (
        relative_error(
            gle.velocity_kernel(0.3, 0.3 + LAGS)[:, 1, 1], parts[1].kernels(0.3, LAGS)[:, 0, 2]
        )
        < 0.1
    )


def test_the_correlator_equals_the_direct_sums_however_it_is_fed(replicas, tmp_path):
    some = first(replicas, 700)
    parts = [mdgle.TwoTimeCorrelator(2, DT, 101, temperature=300, max_lag=0.3) for _ in range(2)]
    for r in range(300):
        parts[0].add(some.values[r], some.velocities[r], some.work[r])
    size = len(pickle.dumps(parts[0].result()))
    parts[1].add(some.values[300:], some.velocities[300:], some.work[300:])
    mdgle.save(parts[1], tmp_path / "part.h5")
    c = parts[0].merge(mdgle.load(tmp_path / "part.h5")).result()
    assert (c.n_replicas, len(pickle.dumps(c))) == (700, size)

    offsets, weights = some.values - some.values.mean(axis=0), np.exp(-some.work / KT)
    np.testing.assert_allclose(c.mean, some.values.mean(axis=0))
    np.testing.assert_allclose(c.covariance[40, 7], offsets[:, 47].T @ offsets[:, 40] / 700)
    assert np.isnan(c.covariance[95, 7]).all()
    np.testing.assert_allclose(c.mean_weight()[0], weights.mean(axis=0))
    np.testing.assert_allclose(
        c.effective_samples, weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)
    )
    direct = some.velocities[:, 47].T * weights[:, 40] @ (some.values[:, 40] - c.origin)
    np.testing.assert_allclose(c.sums(weighted=True).sum(axis=0)[40, 7, 3:, 1:3], direct)
    longer = mdgle.TwoTimeCorrelator(2, DT, 1010, temperature=300, max_lag=0.3)
    assert len(pickle.dumps(longer)) < 10 * size


@pytest.mark.filterwarnings("ignore:The effective sample")
def test_doubtful_ensembles_get_a_warning(replicas):
    late = {name: getattr(replicas, name)[:5000, 25:] for name in ("values", "velocities", "work")}
    with pytest.warns(mdgle.MdgleWarning, match="do not seem to start in equilibrium"):
        mdgle.extract_driven(first(replicas, 1, **late))
    with pytest.warns(mdgle.MdgleWarning, match="has not decayed"):
        mdgle.extract_driven(first(replicas, 5000), max_lag=0.25)
    with pytest.warns(mdgle.MdgleWarning, match="should be 1"):
        mdgle.extract_driven(first(replicas, 5000, work=replicas.work[:5000] + TIMES / 2))


def test_unusable_ensembles_are_refused(replicas, gle):
    some = first(replicas, 100)
    short = first(
        replicas,
        1,
        values=some.values[:, :50],
        velocities=some.velocities[:, :50],
        work=some.work[:, :50],
    )
    protocols = [first(replicas, 100, protocol={"force": k * TIMES}) for k in (1, 2)]
    for data, message in [
        ([some, short], "different time grids"),
        ([some, first(replicas, 100, dt=0.02)], "different time grids"),
        (protocols, "different protocols"),
        (first(replicas, 100, work=None), "work of the driving force is missing"),
        ([some, first(replicas, 100, work=None)], "work is missing for some"),
        (first(replicas, 100, velocities=None), "velocities"),
        (first(replicas, 3), "too few replicas.*fold"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdgle.extract_driven(data)
    with pytest.raises(ValueError, match="GiB.*max_lag"):
        mdgle.TwoTimeCorrelator(2, DT, 10**5, temperature=300)
    with pytest.raises(ValueError, match="s ≤ t"):
        gle.velocity_kernel(1.0, 0.5)
    with pytest.raises(ValueError, match="from 0 to 3 ps"):
        gle.force(4.0)
