"""The terms of a model that varies with position."""

import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

import openmm_mdgle as mdgle
from openmm_mdgle.core.interpolation import monotone_cubics
from openmm_mdgle.integrators.bath import make_bath
from openmm_mdgle.models.gle_model import total_friction
from openmm_mdgle.models.variation import Variation
from tests.estimation.test_fitting import random_embedding
from tests.integrators.test_varying import TURN, X, energy, heavier, one_cv, stickier, two_cvs
from tests.networks import KT
from tests.systems import harmonic_model


def test_local_terms_are_the_factors_times_the_models():
    plain, places = harmonic_model(2), np.linspace(1.8, 2.2, 5)
    mass, friction = np.array([1, 2, 4, 3, 1.5]), np.array([3, 1, 1, 2, 0.5])
    model = plain.scaled_along(1, places, mass=mass, friction=friction)
    points, t = np.column_stack([np.ones(5), places]), np.array([0.0, 0.3])
    np.testing.assert_allclose(model.mass_at(points), np.multiply.outer(mass, plain.mass))
    coefficients = np.multiply.outer(friction, plain.friction_coefficient)
    np.testing.assert_allclose(model.friction_coefficient_at(points), coefficients)
    np.testing.assert_allclose(model.diffusion_at(points), KT * np.linalg.inv(coefficients))
    np.testing.assert_allclose(model.memoryless().diffusion_at(points), model.diffusion_at(points))
    np.testing.assert_allclose(model.memoryless().mass_at(points), model.mass_at(points))
    for point, factor in zip(points, friction):
        local = model.mass_at(point) @ model.kernel(t, at=point)
        np.testing.assert_allclose(local, factor * plain.mass @ plain.kernel(t))
    np.testing.assert_allclose(model.mass_at([0, 9]), 1.5 * plain.mass)
    np.testing.assert_allclose(
        plain.diffusion_at(points)[3], KT * np.linalg.inv(plain.friction_coefficient)
    )
    np.testing.assert_allclose(plain.kernel(t, at=points[0]), plain.kernel(t))


def test_the_plain_terms_are_equilibrium_averages():
    model, x = one_cv(), np.linspace(-2, 2, 2001)

    def mean(values):
        return np.average(values, weights=np.exp(-energy(x) / KT))

    rate = mean(stickier(x) / heavier(x))
    found = [
        model.mass,
        model.gram_velocity,
        model.friction_coefficient,
        model.friction,
        model.total_friction,
        model.kernel(0.2),
    ]
    exact = [
        mean(heavier(x)),
        KT * mean(1 / heavier(x)),
        5 * mean(stickier(x)),
        rate,
        5 * rate,
        20 * rate / np.e,
    ]
    np.testing.assert_allclose(np.ravel(found), exact, rtol=2e-3)
    assert "equilibrium averages" in str(model)


@given(st.integers(0, 10_000), st.floats(0.001, 3.0))
def test_the_bath_keeps_the_equilibrium_and_the_friction_at_any_step(seed, dt):
    drift, rng = -random_embedding(seed).generator()[2:, 2:], np.random.default_rng(seed)
    variation = Variation(np.array([0, 1, 1]), np.multiply.outer([0.3, 0.7], drift[:3, :3]))
    couplings = np.exp(rng.normal(size=2))
    decay, noise = make_bath(drift, variation, dt).matrices(couplings)
    np.testing.assert_allclose(decay @ decay.T + noise @ noise.T, np.eye(6), atol=1e-9)
    mobility = dt * (np.linalg.inv(np.eye(6) - decay) - np.eye(6) / 2)[:3, :3]
    exact = total_friction(variation.drift_at(drift, couplings), 3)
    np.testing.assert_allclose(mobility @ exact, np.eye(3), atol=1e-6)


@pytest.mark.parametrize(
    ("cv", "positions", "factors", "message"),
    [
        ("x", X, {"mass": 0 * X}, "positive and finite"),
        ("x", [0, 1], {"friction": [1, np.inf]}, "positive and finite"),
        ("x", [0, 1], {"friction": [1, np.nan]}, "positive and finite"),
        ("x", [0, 1], {"mass": [1, 2, 3]}, "one for each"),
        ("x", X[::-1], {"mass": 2}, "increasing"),
        ("z", X, {"mass": 2}, "no CV 'z'"),
        ("angle", TURN, {"mass": 4 + TURN}, "does not close"),
        ("angle", TURN[:-1], {"friction": 4 + TURN[:-1]}, "does not close"),
        ("angle", [0, 1], {"friction": [1, 2]}, "does not close"),
        ("angle", 2 * TURN, {"mass": 2}, "more than the CV's period"),
    ],
)
def test_bad_profiles_are_refused(cv, positions, factors, message):
    with pytest.raises(ValueError, match=message):
        two_cvs().scaled_along(cv, positions, **factors)


def test_what_cannot_vary_or_take_a_varying_model_says_so():
    free = mdgle.GLEModel.from_exponentials(1.0, "free", [], [], temperature=300)
    for model in (free, harmonic_model(4)):
        with pytest.raises(ValueError, match="up to 3 CVs, all confined"):
            model.scaled_along(0, X, mass=2)
    system = openmm.System()
    system.addParticle(1.0)
    for call in (
        lambda: mdgle.BeadIntegrator(system, one_cv(), 0.01),
        lambda: mdgle.orthogonal_force(one_cv(), mdgle.Series(X, 0.1)),
    ):
        with pytest.raises(ValueError, match="one mass and one kernel"):
            call()


@given(st.integers(0, 10**6), st.integers(2, 9))
def test_the_monotone_cubics_are_scipys(seed, n):
    rng = np.random.default_rng(seed)
    x, table = np.cumsum(rng.exponential(size=n) + 0.01), rng.normal(size=(n, 4))
    table[:, 0], table[:, 1], table[:, 2] = 0.0, np.sort(table[:, 1]), table[:, 2].round()
    points = np.linspace(x[0], x[-1], 50)
    expected = PchipInterpolator(x, table)(points)
    np.testing.assert_allclose(monotone_cubics(x, table)(points), expected, atol=1e-12)
