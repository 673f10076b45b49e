"""What fit and validate say of runs that cannot give the answer."""

import dataclasses

import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.cli import main
from tests.diagnostics.test_one_ensemble import said_by, series, wells
from tests.processes import damped


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_rare_crossings_make_a_run_short_and_invent_no_memory(period):
    for seed in range(4):
        run = mdgle.simulate(wells(6, period), 100_000, 0.01, stride=2, seed=seed)
        model, said = said_by(mdgle.fit, run, potential="pmf")
        if np.ptp(run.values) > 2.5:  # Nothing can tell of a well that the run never saw.
            assert not model.fit_report.long_enough
            assert "too short" in said
        assert "larger max_lag" not in str(model)
        assert model.total_friction[0, 0] == pytest.approx(6, rel=0.25)


def test_a_harmonic_fit_of_two_wells_says_so():
    run = mdgle.simulate(wells(3), 300_000, 0.01, stride=4, seed=0)
    assert "several wells" in said_by(mdgle.fit, run, n_modes=1)[1]


def test_a_fit_that_contradicts_extract_says_so():
    fast, slow = [4.0, 8.0], [0.05, 0.6]
    truth = mdgle.GLEModel.from_exponentials(1.0, "free", fast, slow, temperature=300)
    run = mdgle.simulate(truth, 1_000_000, 0.005, stride=2, seed=0)
    assert "disagree" in said_by(mdgle.fit, run, potential="free", n_modes=0, max_lag=5)[1]
    assert not said_by(mdgle.fit, run, potential="free")[1]


def test_validate_does_not_pass_on_poor_or_drifting_data():
    truth = wells(4)
    short = mdgle.simulate(truth, 30_000, 0.01, stride=2, seed=0)
    validation = mdgle.validate(truth, short)
    assert not (validation.passed or validation.failures)
    assert "passes" not in validation.verdict

    x, v = damped(100_000, 0.01, 0)
    drifting = series(x + np.linspace(0, 0.05, len(x)), 0.01, velocities=v)
    model = said_by(mdgle.fit, drifting)[0]
    validation = said_by(mdgle.validate, model, drifting)[0]
    assert not validation.passed
    assert "drifts" in validation.verdict
    with pytest.warns(mdgle.MdgleWarning, match="temperature"):
        mdgle.validate(dataclasses.replace(model, temperature=400), series(x[:5000], 0.01))


def test_the_statistics_of_an_angle_are_circular(tmp_path, capsys):
    run = mdgle.simulate(
        wells(1, 2 * np.pi), 100_000, 0.01, stride=5, drive=mdgle.Trap(0, 3.0, 1.0), seed=0
    ).without_drive()
    phasor = np.exp(1j * run.values).mean()
    assert np.ptp(np.unwrap(run.values.ravel())) > 4 * np.pi
    c = mdgle.correlate(run)
    assert c.mean[0] == pytest.approx(np.angle(phasor), abs=1e-4)
    assert c.errors.mean[0] < 0.3
    mdgle.save(run, tmp_path / "run.h5")
    main(["inspect", str(tmp_path / "run.h5")])
    assert f"{np.sqrt(-2 * np.log(abs(phasor))):.4g}" in capsys.readouterr().out
