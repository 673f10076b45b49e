"""Values as programs and instruments give them: rounded, noisy, averaged, and on any scale."""

import itertools

import numpy as np
import pytest

import openmm_mdgle as mdgle
from tests.diagnostics.test_one_ensemble import said_by, series, wells
from tests.networks import KT
from tests.processes import bonds, damped, overdamped
from tests.systems import harmonic_model

pytestmark = pytest.mark.filterwarnings("ignore:Frames .* apart", "ignore:The run is too short")
X, V = damped(200_000, 0.005, 1)  # Steps of 0.0018, a mass of 20 and a friction coefficient of 300.
KICKS = np.random.default_rng(99).normal(size=len(X))
BLURRED = {
    "three decimals": ((X + 1).round(3), "rounded"),
    "two decimals": ((X + 1).round(2), "rounded"),
    "rounded, then converted": ((X * 57.3).round(1) / 57.3, "rounded"),
    "a little noise": (X + 0.0005 * KICKS, "noise"),
    "much noise": (X + 0.01 * KICKS, "noise"),
}


@pytest.mark.parametrize(("values", "cause"), BLURRED.values(), ids=BLURRED)
def test_fit_allows_for_the_blur_and_extract_reports_it(values, cause):
    data = series(values, 0.005)
    model = mdgle.fit(data)
    assert model.mass[0, 0] == pytest.approx(20, rel=0.1)
    assert model.friction_coefficient[0, 0] == pytest.approx(300, rel=0.08)
    assert model.potential.spring[0, 0] == pytest.approx(KT / X.var(), rel=0.01)
    assert cause in str(model)
    try:
        gle, said = said_by(mdgle.extract, data)
        assert not gle.long_enough
    except ValueError as refusal:
        said = str(refusal)
    assert cause in said


def test_noisy_values_beside_exact_velocities():
    model = mdgle.fit(series(BLURRED["much noise"][0], 0.005, velocities=V))
    assert model.mass[0, 0] == pytest.approx(20, rel=0.1)
    assert model.friction_coefficient[0, 0] == pytest.approx(300, rel=0.08)


@pytest.mark.parametrize("potential", ["harmonic", "pmf"])
@pytest.mark.parametrize(("shutter", "noise"), [(20, 0.0), (10, 0.0), (0, 0.4), (20, 0.3)])
def test_a_camera(shutter, noise, potential):
    frames = overdamped(2_000_000, 160, 2).reshape(-1, 20)[:, : shutter or 1].mean(axis=1)
    data = series(frames + noise * KICKS[: len(frames)], 2e9)
    model = mdgle.fit(data, exposure=shutter * 1e8, potential=potential)
    assert model.friction_coefficient[0, 0] == pytest.approx(KT * 160e8, rel=0.07)
    assert model.fit_report.noise[0] == pytest.approx(noise, abs=0.02)
    if potential == "harmonic":
        assert mdgle.validate(model, data).passed


def test_noise_may_be_given_and_bad_settings_are_refused():
    data = series(overdamped(50_000, 10, 0) + 0.5 * KICKS[:50_000])
    kept, known = (mdgle.fit(data, noise=noise).potential.spring[0, 0] for noise in (0, 0.5))
    assert known / kept == pytest.approx(1.25, rel=0.03)
    for settings, message in [
        ({"exposure": 0.2}, "exposure must be"),
        ({"noise": -1}, "noise must be"),
        ({"noise": 2}, "less than their noise"),
        ({"n_modes": 5000}, "limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdgle.fit(data, **settings)


@pytest.mark.parametrize("unit", [1, 1 / 6])
def test_a_count_gets_the_landscape_of_what_it_counts(unit):
    counts = np.round(9 + 1.2 * overdamped(60_000, 6, 3))
    data = series((counts * unit).round(3))
    model = mdgle.fit(data, potential="pmf")
    x = np.linspace(6.5, 11.5, 51)
    assert np.ptp(model.potential.energy(x * unit) / KT - (x - 9) ** 2 / (2 * 1.44)) < 0.25
    assert model.friction_coefficient[0, 0] * unit**2 == pytest.approx(KT * 0.6 / 1.44, rel=0.1)
    assert mdgle.validate(model, data).passed


@pytest.mark.parametrize(
    ("shape", "seed"),
    [
        *itertools.product(["count", "edge"], range(4)),
        pytest.param("two counts", 0, marks=pytest.mark.slow),
    ],
)
def test_no_landscape_dips_outside_its_data(shape, seed):
    values = {
        "count": bonds(20_000, seed, 3 + seed)[:, None],
        "edge": np.abs(overdamped(20_000, 5, seed))[:, None] ** 2,
        "two counts": np.column_stack([bonds(20_000, seed + k, 3) for k in (0, 9)]),
    }[shape]
    landscape, span = mdgle.free_energy(series(values)), np.ptp(values, axis=0)
    low, high = values.min(axis=0), values.max(axis=0)
    points = np.random.default_rng(0).uniform(low - span, high + span, (200_000, len(span)))
    weights = np.exp(-landscape.energy(points) / KT)
    outside = np.any((points < low - 0.05 * span) | (points > high + 0.05 * span), axis=1)
    assert weights[outside].sum() < 0.002 * weights.sum()


@pytest.mark.parametrize(("time", "size"), [(1e-3, [1e-9, 1.0]), (1e14, [1e4, 1e-7])])
def test_nothing_depends_on_the_scale_of_time_or_of_a_cv(time, size):
    run, size = mdgle.simulate(harmonic_model(2), 200_000, 0.01, stride=2, seed=0), np.array(size)
    scaled = series(run.values * size, run.dt * time, velocities=run.velocities * size / time)
    for estimate in (mdgle.extract, mdgle.fit):
        usual, found = estimate(run), estimate(scaled)
        np.testing.assert_allclose(
            found.total_friction * time * size / size[:, None], usual.total_friction, rtol=0.01
        )
    assert mdgle.safe_step(found) / time == pytest.approx(mdgle.safe_step(usual), rel=0.1)
    assert mdgle.validate(found, scaled).passed
    for backend in ("numpy", "openmm"):
        walkers = mdgle.simulate(
            found, 100, mdgle.safe_step(found), n_walkers=100, stride=20, seed=0, backend=backend
        )
        np.testing.assert_allclose(
            walkers.values.std(axis=(0, 1)), scaled.values.std(axis=(0, 1)), rtol=0.2
        )


def test_nor_does_a_landscape():
    run = mdgle.simulate(wells(2), 300_000, 0.01, stride=3, seed=0)
    usual = mdgle.fit(series(run.values, run.dt), potential="pmf")
    found = mdgle.fit(series(run.values * 1e-8, run.dt * 1e12), potential="pmf")
    assert found.total_friction[0, 0] * 1e12 == pytest.approx(usual.total_friction[0, 0], rel=0.01)
    assert mdgle.safe_step(found) == pytest.approx(1e12 * mdgle.safe_step(usual), rel=0.1)
