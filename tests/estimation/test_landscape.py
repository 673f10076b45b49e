import numpy as np
import pytest

import openmm_mdgle as mdgle
from tests.networks import KT, relative_error
from tests.systems import double_well

REGIONS = {"x": (None, -0.8)}, {"x": (0.8, None)}


def landscape_of(samples, **labels):
    return mdgle.free_energy(mdgle.Series(samples, 1.0, **labels), temperature=300)


@pytest.mark.parametrize("d", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_well_is_not_widened_and_keeps_rising(d):
    rng = np.random.default_rng(d)
    mixing = (np.eye(d) + 0.5 * np.tri(d, k=-1)) * np.geomspace(0.01, 10, d)[:, None]
    samples = rng.normal(size=(20_000, d)) @ mixing.T + 3
    potential = landscape_of(samples)
    # Equipartition: a well widened by 1% would give 0.98.
    virial = (potential.gradient(samples) @ mixing).T @ ((samples - 3) @ np.linalg.inv(mixing).T)
    np.testing.assert_allclose(virial / len(samples) / KT, np.eye(d), atol=0.01)
    rays = rng.normal(size=(50, d))
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ mixing.T
    energies = potential.energy(3 + np.array([2, 4, 6, 10, 50])[:, None, None] * rays)
    assert np.all(np.diff(energies, axis=0) > 0)


@pytest.mark.parametrize(("kappa", "shift"), [(1.0, 0.0), (60.0, 0.0), (1.0, np.pi)])
def test_a_periodic_axis_beside_an_open_one(kappa, shift):
    rng = np.random.default_rng(0)
    angle = rng.vonmises(np.pi, kappa, 100_000)
    samples = np.column_stack(
        [rng.normal(size=len(angle)) + np.sin(angle), (angle + shift) % (2 * np.pi) - shift]
    )
    potential = landscape_of(samples, periods=[None, 2 * np.pi])
    x, y = samples[:2000].T
    exact = kappa * np.cos(y) + (x - np.sin(y)) ** 2 / 2
    assert np.std(potential.energy(samples[:2000]) / KT - exact) < 0.03
    np.testing.assert_allclose(potential.wrap(samples), samples)
    if kappa > 10:
        assert potential.energy([0, 0]) > 30 * KT


@pytest.mark.parametrize(
    ("stride", "velocities"),
    [(2, True), *(pytest.param(stride, False, marks=pytest.mark.slow) for stride in (2, 20))],
)
@pytest.mark.filterwarnings("ignore:Frames 0.2 ps apart", "ignore:The run is too short")
def test_a_coupled_double_well_is_recovered(stride, velocities):
    truth = double_well()
    run = mdgle.simulate(truth, 1_500_000, 0.01, stride=stride, seed=0)
    data = run if velocities else mdgle.Series(run.values, **run.conditions)
    model = mdgle.fit(data, potential="pmf")
    top, *wells = model.potential.energy([[0, 0], [1, 4], [-1, -4]]) / KT
    substeps = int(np.ceil(run.dt / min(mdgle.safe_step(model), 0.01)))
    found, exact = (
        mdgle.simulate_passages(
            m, 1500 * 30 // stride * n, run.dt / n, *REGIONS, n_walkers=256, stride=n, seed=1
        )
        for m, n in [(model, substeps), (truth, stride)]
    )
    print("barrier", top - np.mean(wells), "passage", found.mean / exact.mean)
    assert top - np.mean(wells) == pytest.approx(3.0, abs=0.2)
    assert found.mean == pytest.approx(exact.mean, rel=0.15)
    error = np.abs(model.friction_coefficient - truth.friction_coefficient)
    assert np.all(error < 4.5 * model.errors.friction_coefficient)
    if velocities:
        gle, t = mdgle.extract(data, potential=model.potential), np.linspace(0.05, 2, 40)
        assert np.all(np.abs(gle.kernel(t) - truth.kernel(t)) < 5 * gle.errors.kernel(t))


def test_a_rotor_keeps_its_kernel_and_hops_as_often():
    axis = np.linspace(-np.pi, np.pi, 48, endpoint=False)
    potential = mdgle.TabulatedPotential([axis], KT * np.cos(3 * axis), periods=[2 * np.pi])
    truth = mdgle.GLEModel.from_exponentials(0.2, potential, [2.0], [0.1], temperature=300)
    run = mdgle.simulate(truth, 1_000_000, 0.005, stride=2, seed=0)
    assert np.abs(run.values).max() <= np.pi
    model, t = (
        mdgle.fit(mdgle.Series(run.values, **run.conditions), potential="pmf"),
        np.linspace(0, 0.5, 26),
    )
    assert relative_error(model.kernel(t), truth.kernel(t)) < 0.08
    assert (
        abs(model.friction_coefficient[0, 0] - 2)
        < 4 * model.errors.friction_coefficient[0, 0]
        < 0.4
    )


def test_an_umbrella_window_gives_the_kernel_for_a_landscape_of_ones_own():
    truth = double_well()
    run = mdgle.simulate(truth, 1_000_000, 0.01, stride=2, drive=mdgle.Trap("x", 0.2, 80.0), seed=0)
    window = run.without_drive()
    with pytest.warns(mdgle.MdgleWarning, match="differs from the data's own.*biased"):
        model = mdgle.fit(window, potential=truth.potential)
    assert model.potential is truth.potential
    assert np.all(
        np.abs(model.total_friction - truth.total_friction) < 4.5 * model.errors.total_friction
    )


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_the_rim_of_a_short_run_does_not_shrink_the_safe_step(period):
    rng = np.random.default_rng(0)
    mixing = np.array([[0.4, 0.0], [0.02, 0.05]])
    potential = landscape_of(rng.normal(size=(1000, 2)) @ mixing.T, periods=[period, None])
    # In units of the well's own curvature. The safe step goes as the inverse square root.
    assert np.abs(np.linalg.eigvalsh(mixing.T @ potential.curvatures(KT) @ mixing)).max() < 16 * KT


@pytest.mark.filterwarnings("ignore:The run is too short")
@pytest.mark.parametrize("seed", [100, 103])
def test_modes_that_can_stand_in_for_each_other_do_not_inflate_the_error_of_a_rate(seed):
    """These runs are fitted with a critically damped mode. Over many, the rate scatters by 10%."""
    run = mdgle.simulate(mdgle.double_well(), 400_000, 0.01, stride=2, seed=seed)
    model = mdgle.fit(run, potential="pmf", refine=False)
    found = mdgle.rate(model, (None, -1), (1, None), seed=0)
    assert 0.05 < found.model_error / found.mean_time < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run is too short")
def test_the_errors_of_a_default_fit_and_its_rate_over_twenty_seeds():
    truth, wells = mdgle.double_well(), ((None, -1), (1, None))
    exact, scores = mdgle.rate(truth, *wells, seed=0, precision=0.01), []

    def barrier(model):
        return model.potential.energy(0.0) - model.potential.energy([-1.0, 1.0]).mean()

    for seed in range(100, 120):
        model = mdgle.fit(
            mdgle.simulate(truth, 400_000, 0.01, stride=2, seed=seed), potential="pmf"
        )
        found = mdgle.rate(model, *wells, seed=0)
        assert model.fit_report.follows is not False
        scores.append(
            [
                (barrier(model) - barrier(truth)) / model.error_of(barrier),
                (model.friction_coefficient[0, 0] - 8) / model.errors.friction_coefficient[0, 0],
                (found.mean_time - exact.mean_time) / np.hypot(found.model_error, found.error),
            ]
        )
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    print(spread)
    assert np.all((spread > 0.7) & (spread < 1.5)), spread
