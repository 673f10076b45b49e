import numpy as np
import pytest
import scipy
from openmm import unit

import openmm_mdgle as mdgle
from openmm_mdgle.diagnostics.wells import prominences
from tests.networks import network

NET = network(2, seed=3)
VALUES, RATES = NET.run(60_000, 0.02, 0)


def fit(data, **settings):
    return mdgle.fit(data, temperature=300, **settings)


def fit_landscape(data):
    return fit(data, potential="pmf")


ESTIMATORS = [mdgle.extract, fit, fit_landscape]


def with_column(values, rates, names):
    return mdgle.Series(
        np.column_stack([VALUES, values]),
        0.02,
        velocities=np.column_stack([RATES, rates]),
        names=names,
    )


@pytest.mark.parametrize("estimate", [*ESTIMATORS, mdgle.classify])
def test_unusable_cvs_are_named(estimate):
    with pytest.raises(ValueError, match="'bond' is constant"):
        estimate(with_column(np.full(len(VALUES), 0.1), 0 * RATES[:, 0], ["a", "b", "bond"]))
    with pytest.raises(ValueError, match="CVs 'a' and 'twice' are linearly dependent"):
        estimate(with_column(2 * VALUES[:, 0] + 1, 2 * RATES[:, 0], ["a", "b", "twice"]))
    jitter = np.random.default_rng(0).normal(size=(2, len(VALUES)))
    with pytest.raises(ValueError, match="'bond'.*constrained"):
        estimate(with_column(0.1 + 1e-5 * jitter[0], 1e-6 * jitter[1], ["a", "b", "bond"]))
    with pytest.raises(ValueError, match="too few frames"):
        estimate(mdgle.Series(VALUES[:30], 0.02, velocities=RATES[:30]))


@pytest.mark.parametrize("estimate", ESTIMATORS)
def test_driven_data_is_refused(estimate):
    series = mdgle.Series(VALUES, 0.02, velocities=RATES, work=np.linspace(0, 1, len(VALUES)))
    with pytest.raises(ValueError, match="under a drive.*extract_driven"):
        estimate(series)


@pytest.mark.filterwarnings("ignore:The run is too short", "ignore:The model misses")
@pytest.mark.parametrize("estimate", [mdgle.extract, fit])
@pytest.mark.parametrize("change", ["slope", "steep", "step"])
def test_plain_drift_gets_a_warning(estimate, change):
    t, spread = np.linspace(0, 1, len(VALUES)), VALUES[:, 1].std()
    shift = spread * {"slope": 2 * t, "steep": 30 * t, "step": 1 + np.tanh((t - 0.4) * 200)}[change]
    rates = RATES + np.outer(np.gradient(shift, 0.02), [0, 1])
    series = mdgle.Series(VALUES + np.outer(shift, [0, 1]), 0.02, velocities=rates)
    with pytest.warns(mdgle.MdgleWarning, match="'cv1' drifts"):
        estimate(series)


@pytest.mark.parametrize("velocities", [RATES[::15], None])
def test_extract_refuses_coarse_frames(velocities):
    with pytest.raises(ValueError, match="too coarse.*fit()"):
        mdgle.extract(mdgle.Series(VALUES[::15], 0.3, velocities=velocities))


def test_fit_refuses_frames_with_no_dynamics_left():
    with pytest.raises(ValueError, match="lost all memory"):
        fit(mdgle.Series(np.random.default_rng(0).normal(size=5000), 1.0))


@pytest.mark.parametrize("estimate", [mdgle.extract, fit])
@pytest.mark.parametrize("dt", [0.002, 0.2])
def test_a_time_step_that_contradicts_the_velocities_is_refused(estimate, dt):
    with pytest.raises(ValueError, match="dt"):
        estimate(mdgle.Series(VALUES, dt, velocities=RATES))


def test_an_angle_in_one_well_does_not_mind_the_branch_cut():
    scale = [1.0, 0.3 / VALUES[:, 1].std()]
    plain = (VALUES - NET.offset) * scale + [0, np.pi]
    wrapped = np.column_stack([plain[:, 0], (plain[:, 1] + np.pi) % (2 * np.pi) - np.pi])
    for rates in (RATES * scale, None):
        expected = mdgle.Series(plain, 0.02, velocities=rates)
        series = mdgle.Series(wrapped, 0.02, velocities=rates, periods=[None, 2 * np.pi])
        np.testing.assert_allclose(
            mdgle.extract(series).kernel(0.3), mdgle.extract(expected).kernel(0.3)
        )
    np.testing.assert_allclose(fit(series).total_friction, fit(expected).total_friction, rtol=1e-3)


@pytest.mark.parametrize("estimate", [mdgle.extract, fit])
def test_an_angle_that_goes_round_points_to_the_landscape(estimate):
    angle = (VALUES[:, 1] / VALUES[:, 1].std()) % (2 * np.pi)
    with pytest.raises(ValueError, match="'psi' goes all the way round.*pmf"):
        estimate(mdgle.Series(angle, 0.02, names=["psi"], periods=[2 * np.pi]))


def test_a_short_run_is_called_short():
    series = mdgle.Series(VALUES[:3000], 0.02, velocities=RATES[:3000])
    gle = mdgle.extract(series)
    assert not gle.long_enough
    assert "too short" in gle.advice
    with pytest.warns(mdgle.MdgleWarning, match="too short"):
        assert not fit(series).fit_report.long_enough


def test_a_strong_thermostat_gets_a_warning():
    net = network(1, seed=3, direct=10.0)
    values, rates = net.run(200_000, 0.02, 0)
    series = mdgle.Series(values, 0.02, velocities=rates, thermostat_friction=10.0)
    for estimate in (mdgle.extract, fit):
        with pytest.warns(mdgle.MdgleWarning, match="thermostat's friction") as caught:
            estimate(series)
        assert len(caught) == 1


def test_bad_arguments_are_named():
    series = mdgle.Series(VALUES, 0.02, velocities=RATES)
    for call, message in [
        (lambda: mdgle.fit(series), "temperature"),
        (lambda: mdgle.fit(series, temperature=300 * unit.picosecond), "picosecond.*kelvin"),
        (lambda: mdgle.extract(series, max_lag=1 * unit.nanometer), "max_lag has the unit"),
        (lambda: mdgle.extract(series, max_lag=3000), "max_lag"),
        (lambda: mdgle.extract(series, max_lag=1e9), "limit"),
        (lambda: mdgle.extract(mdgle.correlate(series), max_lag=50), "n_lags"),
        (lambda: fit(series, potential="landscape"), "potential must be"),
        (lambda: fit(mdgle.correlate(series), potential="pmf"), "needs the frames"),
        (lambda: fit([series, mdgle.Series(VALUES, 0.04)]), "different time grids"),
        (lambda: fit([series, mdgle.Series(VALUES, 0.02, names=["u", "v"])]), "different CVs"),
        (lambda: fit_landscape(mdgle.Series(np.ones((9, 9)), 1.0)), 'at most 8.*"harmonic"'),
        (lambda: mdgle.Series(VALUES.T, 0.02), "transpose"),
        (lambda: mdgle.Series([1, 2, np.nan], 0.02), "NaN.*frame 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("seed", range(5))
def test_prominences_are_those_of_scipy(seed):
    height = np.random.default_rng(seed).standard_normal(60).cumsum()
    peaks, found = scipy.signal.find_peaks(height, prominence=0)
    expected = np.zeros(60)
    expected[peaks] = found["prominences"]
    np.testing.assert_array_equal(prominences(height), expected)
