"""Models whose mass and friction depend on position, on every backend."""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp, trapezoid

import openmm_mdgle as mdgle
from openmm_mdgle.models.walkers import WalkerState
from tests.integrators.test_backends import BACKENDS, every_backend, state_of
from tests.integrators.test_openmm import PLATFORMS, platform_or_skip, values_of
from tests.networks import KT
from tests.recording.test_reporter import record
from tests.systems import z_scores

X, TURN = np.linspace(-2, 2, 81), np.linspace(-np.pi, np.pi, 49)


def heavier(x):
    return 2 ** np.sin(1.5 * x)  # Four-fold.


def stickier(x):
    return 1 + 2 * np.exp(-2 * x**2)  # Three-fold.


def energy(x, angle=None):
    wells = 1.5 * KT * (x**2 - 1) ** 2
    return wells if angle is None else wells + KT * np.cos(angle - x)


def one_cv(frictions=(4.0,), times=(0.2,), instantaneous=1.0):
    potential = mdgle.TabulatedPotential([X], energy(X))
    model = mdgle.GLEModel.from_exponentials(
        1.0, potential, frictions, times, instantaneous=instantaneous, temperature=300, names=["x"]
    )
    return model.scaled_along("x", X, mass=heavier(X), friction=stickier(X))


def two_cvs():
    """Coupled through the potential, the mass and the kernel. Each scales the other's terms too."""
    table = energy(*np.meshgrid(X, TURN, indexing="ij"))
    model = mdgle.GLEModel.from_exponentials(
        [[1.0, 0.15], [0.15, 0.2]],
        mdgle.TabulatedPotential([X, TURN], table, periods=[None, 2 * np.pi]),
        [[[4.0, -0.5], [-0.5, 1.0]]],
        [0.2],
        instantaneous=[[1.0, 0.1], [0.1, 0.1]],
        temperature=300,
        names=["x", "angle"],
    )
    model = model.scaled_along("x", X, mass=heavier(X), friction=stickier(X))
    return model.scaled_along("angle", TURN, mass=1.5 ** np.cos(TURN), friction=2 + np.sin(TURN))


def assert_equilibrium(values, rates, model):
    """Of (walkers, frames, d) arrays: the distribution, and ⟨Ȧ Ȧᵀ | A⟩ in three parts of x."""
    grid = np.meshgrid(*[np.linspace(-2, 2, 400), TURN[:-1]][: model.n_cvs], indexing="ij")
    weight = np.exp(-energy(*grid) / KT)

    def moments(x, angle=0.0):
        return np.stack([x, x**2, x**3, np.cos(angle - x), np.sin(angle + x)], axis=-1)

    exact = np.tensordot(weight / weight.sum(), moments(*grid), model.n_cvs)
    assert np.abs(z_scores(moments(*np.moveaxis(values, 2, 0)).mean(axis=1), exact)).max() < 4
    factor = heavier(values[..., 0]) * (1.5 ** np.cos(values[..., 1]) if model.n_cvs > 1 else 1)
    mass = np.array([[1.0, 0.15], [0.15, 0.2]])[: model.n_cvs, : model.n_cvs]
    excess = rates[..., None] * rates[..., None, :] * factor[..., None, None] - KT * np.linalg.inv(
        mass
    )
    part = np.digitize(values[..., 0], [-0.6, 0.6])
    for k in range(3):
        assert np.abs(z_scores(np.mean(excess * (part == k)[..., None, None], axis=1), 0)).max() < 4


@every_backend
@pytest.mark.parametrize("make", [one_cv, two_cvs])
def test_the_distribution_and_the_local_speed(backend, make):
    model, n_walkers = make(), {"numba": 4000, "numpy": 600, "openmm": 120}[backend]
    run = mdgle.simulate(model, 400, 0.008, n_walkers=n_walkers, stride=20, seed=0, backend=backend)
    assert_equilibrium(run.values[:, 4:], run.velocities[:, 4:], model)


@pytest.mark.parametrize(
    ("backend", "n_walkers"),
    [("numba", 8000), ("numpy", 2000), pytest.param("openmm", 500, marks=pytest.mark.slow)],
)
def test_the_overdamped_passage_time(backend, n_walkers):
    """Down a slope of 14 kT, so that a few hundred walkers give the mean to 2%."""
    x = np.linspace(-0.2, 1.2, 1401)
    slope = mdgle.TabulatedPotential([x[::20]], -14 * KT * x[::20])
    friction = 120 * (2 + np.sin(5 * x))
    model = mdgle.GLEModel.from_exponentials(1.0, slope, [], [], instantaneous=1.0, temperature=300)
    model = model.scaled_along(0, x, mass=4**x, friction=friction)
    behind = cumulative_trapezoid(np.exp(14 * x), x, initial=0)
    exact = trapezoid((friction / KT * np.exp(-14 * x) * behind)[200:1201], x[200:1201])

    # The diffusion is exact at any step, which the warning about the velocities does not know.
    with pytest.warns(mdgle.MdgleWarning, match="The step"):
        run = mdgle.simulate(
            model,
            1800,
            0.012,
            n_walkers=n_walkers,
            initial=[0.0],
            stride=2,
            seed=0,
            backend=backend,
        )
    arrived = run.values[..., 0] > 1
    assert arrived.any(axis=1).mean() > 0.99
    arrived[:, -1] = True
    assert run.times[arrived.argmax(axis=1)].mean() == pytest.approx(exact, rel=0.05)


@every_backend
def test_convergence_is_of_second_order(backend):
    """Near zero kelvin, against Lagrange's equation with a memory force c(x)·s."""
    model = mdgle.GLEModel.from_exponentials(
        1.0,
        mdgle.TabulatedPotential([X], energy(X)),
        [4.0],
        [0.2],
        instantaneous=1.0,
        temperature=1e-10,
    )
    fine = np.linspace(-2, 2, 801)
    model = model.scaled_along(0, fine, mass=heavier(fine), friction=stickier(fine))

    def motion(_, state):
        x, v, s = state
        coupling, rise = np.sqrt(20 * stickier(x)), 1.5 * np.log(2) * np.cos(1.5 * x) * heavier(x)
        force = -6 * KT * x * (x * x - 1) - rise * v * v / 2 - stickier(x) * v - coupling * s
        return [v, force / heavier(x), coupling * v - 5 * s]

    exact = solve_ivp(motion, [0, 0.64], [1.7, 0, 0], rtol=1e-11, atol=1e-11).y[0, -1]
    errors = [
        mdgle.simulate(model, n, 0.64 / n, initial=[1.7], stride=n, seed=0, backend=backend).values[
            0, -1, 0
        ]
        - exact
        for n in (16, 32, 64)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


def test_without_noise_all_backends_follow_one_path():
    """Two CVs with large momenta, past the walls and round the circle, under drives."""
    rng, model = np.random.default_rng(0), dataclasses.replace(two_cvs(), temperature=1e-8)
    start = WalkerState(
        rng.uniform([-2.05, -9], [2.05, 9], (5, 2)),
        1e5 * rng.normal(size=(5, 4)),
        np.zeros(5),
        0.0,
        0,
    )
    drive = [mdgle.Pull("x", np.sin), mdgle.Trap("angle", lambda t: 3 + t, 2.0)]
    first, *others = (
        mdgle.simulate(model, 60, 0.002, initial=start, drive=drive, stride=20, backend=b, seed=0)
        for b in BACKENDS
    )
    for other in others:
        np.testing.assert_allclose(state_of(other), state_of(first), atol=3e-3)
        np.testing.assert_allclose(other.work, first.work, atol=3e-3)
        np.testing.assert_allclose(other.final_state.momenta, first.final_state.momenta, atol=500)


@every_backend
def test_the_work_identity(backend):
    n_walkers = {"numba": 20_000, "numpy": 3000, "openmm": 300}[backend]
    drive = [mdgle.Pull("x", 2.0), mdgle.Trap("angle", lambda t: 3 * t, 0.5)]
    run = mdgle.simulate(
        two_cvs(), 100, 0.008, n_walkers=n_walkers, stride=25, drive=drive, seed=0, backend=backend
    )
    assert run.work[:, -1].mean() > 0.1 * KT
    assert np.abs(z_scores(np.exp(-run.work[:, 1:] / KT), 1)).max() < 4


def test_a_saved_model_carries_a_run_on(tmp_path):
    whole = mdgle.simulate(two_cvs(), 60, 0.008, n_walkers=5, seed=0)
    mdgle.save(two_cvs(), tmp_path / "model.h5")
    model = mdgle.load(tmp_path / "model.h5")
    mdgle.simulate(model, 25, 0.008, n_walkers=5, seed=0, file=tmp_path / "run.h5")
    rest = mdgle.simulate(model, 35, 0.008, initial=tmp_path / "run.h5", seed=0)
    np.testing.assert_allclose(state_of(rest), state_of(whole)[:, 25:], atol=1e-5)


@pytest.mark.parametrize(("platform", "properties"), PLATFORMS[1:3])
def test_other_platforms(platform, properties):
    platform_or_skip(platform)
    simulation = mdgle.create_simulation(
        one_cv(), 0.008, n_walkers=400, platform=platform, properties=properties, seed=0
    )
    simulation.step(100)
    values, rates = simulation.integrator.get_walkers(simulation.context)
    assert_equilibrium(values[:, None], rates[:, None, :1], one_cv())


def test_expressions_and_reported_cvs_keep_their_meaning(tmp_path):
    simulation = mdgle.create_simulation(
        one_cv(), 0.004, n_walkers=60, initial=[0.7], forces=["200*(x-0.7)^2"], seed=0
    )
    simulation.step(300)
    assert values_of(simulation).mean() == pytest.approx(0.72, abs=0.04)
    single = mdgle.create_simulation(one_cv(instantaneous=0.0), 0.004, seed=0)
    record(single, 3000, single.integrator.cvs(), 1, tmp_path / "run.h5")
    x, v = state_of(mdgle.load(tmp_path / "run.h5"))[0].T
    assert np.ptp(x) > 1
    np.testing.assert_allclose(np.diff(x) / 0.004, (v[1:] + v[:-1]) / 2, atol=0.05)


def test_the_safe_step_follows_the_lightest_and_stickiest_place():
    model = one_cv(instantaneous=100.0)
    step = mdgle.safe_step(model)
    run = mdgle.simulate(model, 4000, step, n_walkers=2000, stride=100, seed=0)
    kinetic = model.mass_at(run.values)[..., 0] * run.velocities**2
    assert kinetic.mean() == pytest.approx(KT, rel=0.015)
    assert mdgle.safe_step(model.scaled_along("x", [0, 1], friction=4)) == pytest.approx(
        step / 4, rel=0.15
    )
