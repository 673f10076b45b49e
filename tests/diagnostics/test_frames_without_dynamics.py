"""Frames that give a landscape and no kinetics, and runs that give neither."""

import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.diagnostics.exchanges import _beat
from tests.foreign_runs import (
    BEND,
    CENTERS,
    SLOPE,
    SPRING,
    assert_is_the_hillside,
    codes,
    heard,
    ladder,
)
from tests.networks import KT

QUICK = {"potential": "pmf", "temperature": 300, "refine": False, "n_modes": 0}


def as_windows(frames, dt):
    return [
        mdgle.Series(x, dt, names=["x"]).with_bias(mdgle.Trap("x", center, SPRING))
        for x, center in zip(frames, CENTERS)
    ]


def assert_diffuses(model, diffusion, at):
    def logarithm(member):
        return np.log(member.diffusion_at(at).item())

    assert abs(logarithm(model) - np.log(diffusion)) < 3 * model.error_of(logarithm) < 0.3


@pytest.mark.parametrize(("dt", "interval"), [(4.5, "0.[56]"), (30, "2")])
def test_windows_that_relax_within_a_frame(dt, interval):
    windows = as_windows(ladder(dt=dt)[1], dt)
    with pytest.raises(ValueError, match=f"say nothing of its dynamics.*every {interval} ps"):
        mdgle.fit(windows, **QUICK)
    assert_is_the_hillside(windows)


def test_only_some_windows_are_too_sparse(tmp_path):
    diffusion = np.where(np.abs(CENTERS - 0.5) < 0.15, 0.03, 0.002)
    model, found = heard(
        mdgle.fit, as_windows(ladder(dt=1.0, diffusion=diffusion)[1], 1.0), **QUICK
    )
    assert (found[0].code, found[0].values["indices"]) == ("sparse-frames", (4, 5, 6))
    assert_diffuses(model, 0.002, 0.0)
    result, _ = heard(mdgle.permeability, model, 0.1, 0.9)
    assert ("sparse-frames" in codes(result.notes), result.long_enough) == (True, False)


def test_independent_angles_are_no_random_walk():
    angles = np.random.default_rng(0).vonmises(0, 0.5, 5000)
    with pytest.raises(ValueError, match="say nothing of its dynamics"):
        mdgle.fit(mdgle.Series(angles, 1.0, periods=[2 * np.pi]), **QUICK)


def test_nothing_is_printed_that_rests_on_an_unknown_mass(tmp_path):
    run = mdgle.simulate(
        mdgle.double_well(3, friction=60, memory=0.01),
        80_000,
        0.002,
        stride=100,
        n_walkers=32,
        seed=0,
    )
    model, found = heard(mdgle.fit, mdgle.Series(run.values, run.dt), **QUICK)
    assert "unknown-mass" in codes(found)
    assert str(model).count("not determined by the data\n") == 3
    result = mdgle.rate(model, (None, -1), (1, None), seed=0, precision=0.2)
    assert np.isnan([result.transmission, result.transition_state_time]).all()
    assert (str(result).count("unknown, as the mass is"), "nan" in str(result).split()) == (
        2,
        False,
    )
    mdgle.write_report(tmp_path / "report.html", model, rate=result)
    assert "running friction" not in (tmp_path / "report.html").read_text("utf-8")


def exchanging(n, period, stride):
    """Steps are 0.5 ps long, with D = 0.0005 nm²/ps."""
    rng, stiffness = np.random.default_rng(0), SPRING + BEND
    rest, kept = (SPRING * CENTERS - SLOPE) / stiffness, np.exp(-0.0005 * stiffness / KT * 0.5)
    kicks = rng.normal(0, np.sqrt(KT / stiffness * (1 - kept**2)), (n, len(CENTERS)))
    x, frames = rest, np.empty_like(kicks)
    for k in range(n):
        frames[k] = x = rest + kept * (x - rest) + kicks[k]
        if k % period == 0:
            low = np.arange(k // period % 2, len(x) - 1, 2)
            low = low[np.log(rng.random(len(low))) < -SPRING * 0.1 * (x[low + 1] - x[low]) / KT]
            x[low], x[low + 1] = x[low + 1], x[low]
    return as_windows(frames[::stride].T, 0.5 * stride)


def test_the_stretches_between_exchanges_are_used():
    model, found = heard(mdgle.fit, exchanging(12_000, 100, 1), **QUICK)
    (cut,) = (x for x in model.findings if x.code == "between-exchanges")
    assert (cut.values["interval"], codes(found)) == (50, ["unknown-mass"])
    assert_diffuses(model, 0.0005, 0.5)


@pytest.mark.parametrize(("period", "stride"), [(2, 4), (10, 1)])
def test_exchanges_that_cannot_be_cut_out(period, stride):
    windows = exchanging(8000, period, stride)
    model, found = heard(mdgle.fit, windows, **QUICK)
    assert (found[0].code, model.fit_report.long_enough) == ("exchanges", False)
    assert_is_the_hillside(windows)


@pytest.mark.parametrize(("strong", "beat"), [(2, (1, 0)), (5, (11_000, 7))])
def test_two_opposed_steps_are_no_beat_however_far_apart(strong, beat):
    products = np.random.default_rng(0).normal(size=(2, 50_000)).prod(axis=0).clip(-8, 8)
    products[7 + 11_000 * np.arange(strong)] = 15
    assert _beat(np.arange(len(products)), products) == beat


def test_runs_that_stop_at_their_first_crossing():
    run = mdgle.simulate(
        mdgle.double_well(4), 40_000, 0.01, stride=5, n_walkers=20, initial=[-1], seed=0
    )
    ends = (run.values[..., 0] > 0.5).argmax(axis=1)

    def cut(lengths):
        return [
            mdgle.Series(x[:n], run.dt, temperature=300) for x, n in zip(run.values, lengths) if n
        ]

    assert "stopped-runs" in codes(heard(mdgle.free_energy, cut(ends), equilibrium=True)[1])
    landscape, warned = heard(mdgle.free_energy, cut(np.roll(ends, 1)))
    assert "stopped-runs" not in codes(warned)
    assert "from-steps" not in codes(landscape.findings)
