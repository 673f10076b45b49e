import dataclasses
import os
import re
import signal

import numba
import numpy as np
import pytest
from openmm import unit
from scipy import stats

import openmm_mdgle as mdgle
from openmm_mdgle.compiled import compiled
from openmm_mdgle.integrators.numba_kernel import gaussians
from tests.systems import double_well, harmonic_model

MODEL = harmonic_model(2)


@numba.njit
def call_gaussians(keys, counter, bits, first, second):
    gaussians(keys, counter, bits, first, second)


def draw(n_walkers, n_pairs, counter=0):
    keys = np.random.SeedSequence(5).generate_state(n_walkers, np.uint64)
    out = np.empty((2, n_pairs * n_walkers), np.float32)
    call_gaussians(keys, counter, np.empty(out.shape, np.int32), *out)
    return out.reshape(2, n_pairs, n_walkers).astype(float)


def test_the_generator_has_gaussian_moments_and_tails():
    x = draw(100, 100_000).ravel()
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(np.prod([x] * power, axis=0)) - mean) < 4 * np.sqrt(variance / len(x))
    for cut in (2, 3, 4, 4.7):
        expected = len(x) * stats.norm.sf(cut)
        assert abs(np.sum(x > cut) - expected) < 4 * np.sqrt(expected)
        assert abs(np.sum(x < -cut) - expected) < 4 * np.sqrt(expected)
    assert stats.kstest(x[::10], "norm").pvalue > 1e-3


@pytest.mark.parametrize("transform", [lambda x: x, lambda x: (x * x - 1) / np.sqrt(2)])
def test_the_generator_is_independent_between_walkers_steps_and_pairs(transform):
    x = transform(draw(32, 40_000))
    n = x.shape[1]
    columns = np.hstack([x[0], x[1]])
    for lag in (0, 1, 2, 4, 64):
        z = (columns[lag:].T @ columns[: n - lag] - np.eye(64) * (lag == 0) * n) / np.sqrt(n)
        z = z[np.triu_indices(64, 1)] if lag == 0 else z
        assert np.abs(z).max() < 5
        assert z.std() == pytest.approx(1, abs=4 / np.sqrt(2 * z.size))


def test_the_generator_does_not_depend_on_how_it_is_called():
    np.testing.assert_allclose(draw(1, 50, counter=30)[..., 0], draw(9, 80)[:, 30:, 0], atol=1e-6)


def test_threads_do_not_change_the_trajectory():
    a, b = (
        mdgle.simulate(double_well(), 200, 0.01, n_walkers=300, seed=1, threads=t) for t in (1, 3)
    )
    np.testing.assert_array_equal(a.values, b.values)


@pytest.mark.parametrize("n_walkers", [1, 130])
def test_a_continued_run_is_the_unbroken_one(n_walkers, tmp_path):
    drive = mdgle.Trap(0, np.cos, 2.0)
    settings = {"stride": 10, "seed": 4, "drive": drive, "n_walkers": n_walkers}
    whole = mdgle.simulate(MODEL, 300, 0.01, **settings)
    first = mdgle.simulate(MODEL, 100, 0.01, file=tmp_path / "first.h5", **settings)
    mdgle.save(first, tmp_path / "saved.h5")
    for initial in (first, first.final_state, tmp_path / "first.h5", tmp_path / "saved.h5"):
        rest = mdgle.simulate(MODEL, 200, 0.01, initial=initial, **settings)
        np.testing.assert_allclose(rest.values, whole.values[:, 10:], atol=1e-12)
        np.testing.assert_allclose(rest.work, whole.work[:, 10:], atol=1e-12)
        np.testing.assert_allclose(rest.times, whole.times[10:])
    (stored,) = mdgle.read(tmp_path / "first.h5")
    np.testing.assert_allclose(stored.velocities, whole.velocities[:, :11], atol=1e-12)
    np.testing.assert_allclose(stored.protocol["Trap on 0: center"], np.cos(stored.times))
    with pytest.raises(FileExistsError, match="overwrite"):
        mdgle.simulate(MODEL, 10, 0.01, file=tmp_path / "first.h5")


@pytest.mark.parametrize("backend", ["numpy", "openmm"])
def test_other_backends_carry_on_the_auxiliary_variables_with_fresh_noise(backend):
    first = mdgle.simulate(MODEL, 1, 0.002, n_walkers=200, seed=0, backend=backend)
    start = mdgle.simulate(MODEL, 0, 0.002, n_walkers=200, seed=0).final_state
    second = mdgle.simulate(MODEL, 1, 0.002, initial=first, seed=0, backend=backend)
    np.testing.assert_array_equal(second.values[:, 0], first.values[:, -1])
    states = [s.momenta[:, 2:].ravel() for s in (start, first.final_state, second.final_state)]
    assert np.corrcoef(states)[1, 2] > 0.95
    assert abs(np.corrcoef(np.diff(states, axis=0))[0, 1]) < 5 / np.sqrt(800)


def test_ctrl_c_stops_a_run_and_keeps_what_it_made(tmp_path):
    # A job started in the background inherits an ignored Ctrl-C, and this run would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pressed = []

    def force(t):
        if t == 30 and not pressed:
            pressed.append(t)
            os.kill(os.getpid(), signal.SIGINT)
        return 0.1

    with pytest.raises(KeyboardInterrupt) as caught:
        mdgle.simulate(
            MODEL, 10**10, 0.0078125, stride=128, drive=mdgle.Pull(0, force), file=tmp_path / "a.h5"
        )
    partial = caught.value.result
    assert 30 <= partial.n_frames < 10**5
    np.testing.assert_array_equal(mdgle.read(tmp_path / "a.h5")[0].values, partial.values)
    assert mdgle.simulate(MODEL, 1, 0.01, initial=tmp_path / "a.h5").start >= partial.times[-1]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("backend", ["numpy", "numba", "openmm"])
def test_a_step_too_large_is_refused_with_one_that_works(backend):
    with pytest.raises(ValueError, match="too large") as caught:
        mdgle.simulate(MODEL, 10, 0.5, backend=backend)
    dt = float(re.search(r"safe step is dt=(\S+)", str(caught.value))[1])
    assert dt == mdgle.safe_step(MODEL) > 0.01
    assert np.isfinite(mdgle.simulate(MODEL, 10, dt, backend=backend).values).all()
    with pytest.raises(ValueError, match="too large"):
        mdgle.simulate(MODEL, 10, dt, backend=backend, drive=mdgle.Trap(0, 0.0, 1e5))


def test_a_step_that_would_spoil_diffusion_is_refused_though_it_is_stable():
    model = mdgle.GLEModel.from_exponentials(
        1.0, "free", [], [], instantaneous=100.0, temperature=300
    )
    with pytest.raises(ValueError, match="too large"):
        mdgle.simulate(model, 10, 0.1)
    with pytest.warns(mdgle.MdgleWarning, match="errors of up to 8%"):  # (γ dt / 2) coth(γ dt / 2)
        mdgle.simulate(model, 10, 0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dt": 1 * unit.nanometer}, "dt has the unit"),
        ({"backend": "cuda"}, "backend must be"),
        ({"n_walkers": 0}, "n_walkers"),
        ({"stride": 1000}, "stride"),
        ({"initial": [1, 2, 3]}, "initial must be"),
        ({"initial": np.zeros((3, 2)), "n_walkers": 5}, "3 walkers"),
        ({"drive": mdgle.Pull("phi", 1.0)}, "no CV 'phi'"),
        ({"drive": mdgle.Pull(0, ([0, 0.5], [0, 1]))}, "ends at 0.5 ps"),
        ({"n_steps": 10**9, "n_walkers": 1000}, "GiB.*stride"),
        ({"n_steps": 10**5, "drive": mdgle.Trap(0, 0.0, -50.0)}, "blew up"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        mdgle.simulate(MODEL, **{"n_steps": 100, "dt": 0.01, **settings})


def test_a_start_from_another_run_goes_by_name_and_unit():
    model = dataclasses.replace(harmonic_model(2), names=["a", "b"], units=["nm", "nm"])

    def start(model=model, **labels):
        initial = mdgle.Series([[0.0, 0.0], [2.0, 1.0]], 0.1, **labels)
        return mdgle.simulate(model, 0, 0.01, initial=initial).values[0, 0].tolist()

    assert [start(names=["b", "a"]), start()] == [[1, 2], [2, 1]]
    with pytest.raises(ValueError, match="initial is of the CVs"):
        start(names=["a", "c"])
    with pytest.raises(ValueError, match="different units"):
        start(units=["nm", "Å"])
    with pytest.warns(mdgle.MdgleWarning, match="400 K"):
        start(temperature=400)
    swapped = mdgle.simulate(dataclasses.replace(model, names=["b", "a"]), 1, 0.01)
    with pytest.raises(ValueError, match="initial.select"):
        mdgle.simulate(model, 1, 0.01, initial=swapped)


def test_the_compiled_engine_loads_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert compiled(lambda x: 2 * x)(3) == 6
