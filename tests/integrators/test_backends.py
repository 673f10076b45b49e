import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.models.walkers import WalkerState
from tests.networks import KT
from tests.systems import (
    double_well,
    double_well_energy,
    exact_correlation,
    harmonic_model,
    z_scores,
)

BACKENDS = ["numpy", "numba", "openmm"]
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def state_of(run):
    return np.concatenate([run.values, run.velocities], axis=2)


@every_backend
@pytest.mark.parametrize("d", [1, 2, 5])
def test_covariances_and_time_correlations_are_the_exact_ones(backend, d):
    model = harmonic_model(d)
    n_walkers = 4000 if backend != "openmm" else 150
    run = mdgle.simulate(model, 800, 0.01, n_walkers=n_walkers, stride=10, seed=d, backend=backend)
    assert run.values.shape == (n_walkers, 81, d)
    x = state_of(run) - np.append(model.potential.center, np.zeros(d))
    assert np.abs(z_scores(x.mean(axis=1), 0)).max() < 4.5
    for lag in (0, 2, 7):
        products = x[:, lag:].transpose(0, 2, 1) @ x[:, : 81 - lag] / (81 - lag)
        z = z_scores(products, exact_correlation(d, lag * run.dt))
        # The step's own bias, (ω dt)² / 4, is one standard error at most.
        assert np.abs(z).max() < 4.5


def mean_path(model, start, dt, n_steps, backend):
    """The noise-free part of a linear model's motion: the difference of two runs with one seed."""
    runs = [
        mdgle.simulate(model, n_steps, dt, initial=state, seed=3, stride=n_steps, backend=backend)
        for state in (
            WalkerState(
                model.potential.center + a * start[:, :2], a * start[:, 2:], np.zeros(1), 0.0, 0
            )
            for a in (1.0, 0.0)
        )
    ]
    return (state_of(runs[0]) - state_of(runs[1]))[0]


@every_backend
def test_convergence_is_of_second_order(backend):
    model, errors = harmonic_model(2), []
    start = np.array([[1.0, -0.05, 0.7, -1.2, 0, 0, 0, 0]])
    gram = exact_correlation(2, 0.0)
    for n_steps in (20, 40, 80):
        first, last = mean_path(model, start, 0.8 / n_steps, n_steps, backend)
        exact = exact_correlation(2, 0.8) @ np.linalg.solve(gram, first)
        errors.append(np.linalg.norm((last - exact) / np.sqrt(np.diag(gram))))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


@every_backend
@pytest.mark.parametrize("n_walkers", [1, 7])
def test_a_seed_reproduces_a_run(backend, n_walkers):
    model = harmonic_model(3)
    a, b, c = (
        mdgle.simulate(model, 50, 0.01, n_walkers=n_walkers, seed=s, backend=backend).values
        for s in (0, 0, 1)
    )
    np.testing.assert_array_equal(a, b)
    assert np.all(a != c)
    thinned = mdgle.simulate(
        model, 53, 0.01, n_walkers=n_walkers, seed=0, backend=backend, stride=5
    )
    np.testing.assert_array_equal(thinned.values, a[:, ::5])


def landscape(d):
    rng = np.random.default_rng(d)
    axes = [
        np.linspace(-1, 1, 12),
        np.linspace(0, 6, 10, endpoint=False),
        np.linspace(2, 3, 7) ** 2,
    ][:d]
    periods = [None, 6.0, None][:d]
    energies = rng.normal(size=[len(axis) for axis in axes])
    return mdgle.TabulatedPotential(axes, energies, periods=periods)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("n_walkers", [3, 131])
def test_without_noise_all_backends_follow_one_path(d, n_walkers):
    """Landscape, walls, periodic axis, drives and work, to round-off."""
    mass = np.eye(d) + 0.2
    model = mdgle.GLEModel.from_exponentials(mass, landscape(d), [], [], temperature=300)
    initial = np.random.default_rng(0).uniform(
        [-1.1, -9, 3.8][:d], [1.1, 9, 9.2][:d], (n_walkers, d)
    )
    drive = [mdgle.Pull(0, np.sin), mdgle.Trap(min(d - 1, 1), lambda t: 5.5 + t, ([0, 1], [1, 3]))]
    runs = [
        mdgle.simulate(model, 60, 0.002, initial=initial, drive=drive, stride=20, seed=0, backend=b)
        for b in BACKENDS
    ]
    for other, tolerance in zip(runs[1:], (1e-10, 2e-3)):
        np.testing.assert_allclose(state_of(other), state_of(runs[0]), atol=tolerance)
        np.testing.assert_allclose(other.work, runs[0].work, atol=tolerance)


@every_backend
def test_a_landscape_is_sampled_by_its_boltzmann_weight(backend):
    n_walkers = 3000 if backend != "openmm" else 300
    run = mdgle.simulate(
        double_well(), 400, 0.01, n_walkers=n_walkers, stride=40, seed=0, backend=backend
    )
    x, y = np.meshgrid(np.linspace(-2, 2, 201), np.linspace(-35, 35, 201))
    weight = np.exp(-double_well_energy(x, y) / KT)

    def moments(x, y):
        return np.stack([x, x**2, x**4, x * y, y**2], axis=-1)

    exact = np.tensordot(weight / weight.sum(), moments(x, y))
    found = moments(*run.values.transpose(2, 0, 1))
    assert np.abs(z_scores(found[:, 0], exact)).max() < 4
    assert np.abs(z_scores(found[:, 1:].mean(axis=1), exact)).max() < 4


@every_backend
def test_a_pull_gives_the_linear_response_and_the_work_identity(backend):
    model, force = harmonic_model(2), 1.2
    n_walkers = 20_000 if backend != "openmm" else 600
    run = mdgle.simulate(
        model,
        100,
        0.01,
        n_walkers=n_walkers,
        stride=20,
        drive=mdgle.Pull("cv0", force),
        seed=0,
        backend=backend,
    )
    aa = exact_correlation(2, run.times)[:, :2, 0]
    assert (
        np.abs(z_scores(run.values - model.potential.center, force * (aa[0] - aa) / KT)).max() < 4
    )
    np.testing.assert_allclose(
        run.work, force * (run.values[..., 0] - run.values[:, :1, 0]), atol=1e-9
    )
    assert run.work[:, -1].mean() > 0.2 * KT
    assert np.abs(z_scores(np.exp(-run.work[:, 1:] / KT), 1)).max() < 4
