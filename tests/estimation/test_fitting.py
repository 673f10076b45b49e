import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.linalg import expm

import openmm_mdgle as mdgle
from openmm_mdgle.estimation.modes.model_curves import Lags, ModelCurves
from openmm_mdgle.estimation.modes.parameters import Embedding, Mode
from tests.networks import network, relative_error
from tests.systems import coupled, harmonic_model

LAGS = Lags(np.array([0.01, 0.3, 2.0]), np.array([0.2, 1.0]))


def random_embedding(seed):
    rng = np.random.default_rng(seed)
    modes = (
        Mode(rng.normal(size=(1, 3)), rng.normal(size=1), 0.1),
        Mode(rng.normal(size=(2, 3)), rng.uniform(-1, 1, 3), 0.1),
    )
    lower = np.tril(rng.normal(size=(3, 3, 3)))
    root = np.eye(3) + 0.2 * lower[2]
    return Embedding(rng.normal(size=(2, 3)), lower[0], np.tril(lower[1], -1), root, modes, True)


@given(st.integers(0, 10_000))
def test_every_embedding_is_dissipative_and_no_slower_than_allowed(seed):
    generator = random_embedding(seed).generator()
    assert np.linalg.eigvalsh(generator + generator.T).max() < 1e-12
    assert np.linalg.eigvals(generator[-2:, -2:]).real.max() <= -0.1


@pytest.mark.parametrize("seed", range(3))
def test_curves_and_their_derivatives_against_brute_force(seed):
    embedding = random_embedding(seed)
    response, root, u = ModelCurves(embedding, LAGS), embedding.velocity_root, embedding.velocities
    t = np.linspace(0, 0.3, 601)
    vv = root @ expm(t[:, None, None] * embedding.generator())[:, u, u] @ root.T
    twice_integrated = trapezoid((0.3 - t)[:, None, None] * vv, t, axis=0)
    np.testing.assert_allclose(response.curves[[1, 3]], [twice_integrated, vv[400]], atol=1e-6)

    point = embedding.vector()
    for k, step in enumerate(1e-6 * np.eye(len(point))):
        up, down = (ModelCurves(embedding.at(point + s), LAGS).curves for s in (step, -step))
        np.testing.assert_allclose(response.jacobian()[..., k], (up - down) / 2e-6, atol=1e-6)

    c = np.array([[1.0, -2.0, 0.5]]) * 1e-3
    for shape in ([0.3], [0.0, 1.0, -0.5]):
        mode = Mode(c, np.array(shape), 0.1)
        grown = Embedding(**{**vars(embedding), "modes": (*embedding.modes, mode)})
        change = ModelCurves(grown, LAGS).curves - response.curves
        assert relative_error(response.to_new_mode(mode) @ c[0] @ c[0], change) < 1e-3


def test_derivatives_where_eigenvalues_coincide():
    """Two CVs that are alike and not coupled have every eigenvalue twice."""
    modes = tuple(Mode(row[None], np.array([0.3]), 0.1) for row in np.eye(2))
    embedding = Embedding(2 * np.eye(2), 0.7 * np.eye(2), None, np.eye(2), modes)
    point, jacobian = embedding.vector(), ModelCurves(embedding, LAGS).jacobian()
    for k, step in enumerate(1e-4 * np.eye(len(point))):
        up, down = (ModelCurves(embedding.at(point + s), LAGS).curves for s in (step, -step))
        np.testing.assert_allclose(jacobian[..., k], (up - down) / 2e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The run is too short")
@pytest.mark.slow
def test_errors_match_the_scatter_of_thirty_runs():
    potential = mdgle.HarmonicPotential([0.0], [10.0])
    model = mdgle.GLEModel.from_exponentials(1.0, potential, [8.0], [0.4], temperature=300)
    scores = []
    for seed in range(30):
        found = mdgle.fit(mdgle.simulate(model, 400_000, 0.005, stride=4, seed=seed))
        k = np.argmin(np.abs(np.log(found.memory_times / 0.4)))
        scores.append(
            [
                (found.total_friction[0, 0] - 8) / found.errors.total_friction[0, 0],
                (found.memory_times[k] - 0.4) / found.errors.memory_times[k],
                (found.mass[0, 0] - 1) / found.errors.mass[0, 0],
            ]
        )
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    print(spread)
    assert np.all((spread > 0.67) & (spread < 1.5)), spread


def test_coarse_values_give_the_friction_coefficient_and_admit_the_mass_is_unknown():
    mass, spring, frictions, _ = coupled(2)
    potential = mdgle.HarmonicPotential([1, 2], spring / 10)
    model = mdgle.GLEModel.from_exponentials(
        mass / 10, potential, frictions, [0.005, 0.01], temperature=300
    )
    assert 1 / np.linalg.eigvals(model.total_friction).real.min() < 0.03
    run = mdgle.simulate(model, 300_000, 0.002, n_walkers=32, stride=150, seed=0)
    with pytest.warns(mdgle.MdgleWarning, match="cannot determine the mass"):
        found = mdgle.fit(mdgle.Series(run.values, run.dt), temperature=300)
    scale = np.outer(*[np.diag(mass) ** -0.5] * 2)
    print(relative_error(found.mass @ found.total_friction * scale, sum(frictions) * scale))
    assert relative_error(found.mass @ found.total_friction * scale, sum(frictions) * scale) < 0.1
    assert "mass" in found.fit_report.undetermined
    assert np.isinf(found.errors.mass).all()
    assert mdgle.safe_step(found) > run.dt / 1000

    known = mdgle.fit(mdgle.Series(run.values, run.dt), temperature=300, mass=mass / 10)
    assert "mass" not in known.fit_report.undetermined
    assert relative_error(known.friction_coefficient * scale, sum(frictions) * scale) < 0.1


def test_fine_values_give_the_mass():
    net = network(2, seed=4)
    model = mdgle.fit(mdgle.Series(net.run(300_000, 0.02, 0)[0], 0.02), temperature=300)
    assert np.all(np.abs(model.mass - net.mass) < 4 * model.errors.mass)
    assert np.all(np.diag(model.errors.mass / model.mass) < 0.03)
    assert model.fit_report.undetermined == ()


def test_a_memoryless_system_gets_no_modes():
    model = mdgle.GLEModel.from_exponentials(
        2.0, "free", [], [], instantaneous=6.0, temperature=300
    )
    fits = [
        mdgle.fit(mdgle.simulate(model, 400_000, 0.02, seed=seed), potential="free")
        for seed in range(10)
    ]
    # Noise passes the test for a new mode about once in twenty runs.
    assert sum(found.fit_report.n_modes for found in fits) <= 2
    assert not mdgle.fit(mdgle.simulate(model, 100_000, 0.02, seed=0)).potential.spring.any()
    found = fits[0]
    assert abs(found.friction[0, 0] - 3) < 4 * found.errors.friction[0, 0] < 0.2


@pytest.mark.filterwarnings("ignore:The run is too short")
def test_the_user_may_set_the_modes_the_window_and_the_potential():
    model = harmonic_model(2)
    run = mdgle.simulate(model, 400_000, 0.01, stride=2, seed=0)
    found = mdgle.fit(run, n_modes=5, max_lag=5.0, potential=model.potential)
    assert (found.fit_report.n_modes, found.fit_report.max_lag) == (5, pytest.approx(5.0))
    assert np.all(
        np.abs(found.total_friction - model.total_friction) < 5 * found.errors.total_friction
    )
    with pytest.warns(mdgle.MdgleWarning) as caught:
        mdgle.fit(run, potential="free", n_modes=0)
    assert "confined" in str(caught[0].message)


def test_five_cvs():
    model = harmonic_model(5)
    found = mdgle.fit(mdgle.simulate(model, 800_000, 0.01, stride=2, seed=0))
    scale, t = np.sqrt(np.diag(model.gram_velocity)), np.linspace(0, 2, 41)
    scale = scale / scale[:, None]
    assert relative_error(found.kernel(t) * scale, model.kernel(t) * scale) < 0.12
    assert relative_error(found.total_friction * scale, model.total_friction * scale) < 0.12


def test_a_gamma_that_the_fit_puts_at_zero_still_has_an_error():
    net = network(1, seed=3)
    model = mdgle.fit(mdgle.Series(net.run(300_000, 0.02, 0)[0], 0.02), temperature=300)
    assert model.friction[0, 0] < 4 * model.errors.friction[0, 0]
    assert model.errors.friction[0, 0] > 1e-4 * model.total_friction[0, 0]


@pytest.mark.filterwarnings("ignore:The run is too short")
@pytest.mark.parametrize(("spring", "slow", "time"), [(0, 15, 5), (20, 150, 30)])
def test_a_slow_memory_that_hardly_bends_the_msd_is_followed_to_its_end(spring, slow, time):
    potential = mdgle.HarmonicPotential([0.0], [spring])
    model = mdgle.GLEModel.from_exponentials(1, potential, [4, slow], [0.1, time], temperature=300)
    run = mdgle.simulate(model, 100_000, 0.01, n_walkers=4, stride=2, seed=0)
    found = mdgle.fit(run)
    error = found.errors.total_friction[0, 0]
    assert abs(found.total_friction[0, 0] - 4 - slow) < 2 * error < 0.5 * (4 + slow)
    assert abs(found.memory_times[-1] - time) < 3 * found.errors.memory_times[-1] < time

    cut_short = mdgle.fit(run, max_lag=5)
    assert "more friction than its error admits" in cut_short.fit_report.notes[-1]
    assert np.isinf(cut_short.errors.memory_times[-1])
