"""Data that is not one equilibrium ensemble is named as such, and clean data never is."""

import warnings

import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.data.source import Source
from openmm_mdgle.diagnostics.blur import find_blur
from openmm_mdgle.diagnostics.equilibrium import find_doubts
from tests.networks import KT
from tests.processes import bonds, damped, overdamped
from tests.systems import double_well, harmonic_model


def series(values, dt=0.1, **more):
    return mdgle.Series(values, dt, temperature=300, **more)


def windows(count, spacing, **labels):
    runs = overdamped(8000, 10, 0, count) * 0.1 + spacing * np.arange(count)[:, None, None]
    return [
        series(run % labels.get("periods", np.inf) if labels else run, **labels) for run in runs
    ]


def released_from(start, n_frames):
    runs = overdamped(n_frames, 40, 1, 200)
    return series(runs + (start - runs[:, :1]) * np.exp(-np.arange(n_frames) / 40)[:, None])


def exchanged(every):
    runs = np.array([damped(40_000, 0.01, seed) for seed in range(4)])
    which = np.repeat(np.random.default_rng(0).integers(4, size=40_000 // every), every)
    return series(runs[which, 0, np.arange(40_000)], 0.01)


def heated(factor, velocities):
    x, v = damped(200_000, 0.01, 0) * np.interp(
        np.arange(200_000), [1e5, 1.01e5, 1.4e5, 1.41e5], np.sqrt([1, factor, factor, 1])
    )
    return series(x, 0.01, velocities=v if velocities else None)


def wandering(n, seed):
    return np.random.default_rng(seed).normal(0, 0.05, n).cumsum()


SPOILT = {
    "two windows": (lambda: windows(2, 0.15), "umbrella windows"),
    "thirty windows": (lambda: windows(30, 0.2), "umbrella windows"),
    "windows round a circle": (lambda: windows(20, 0.3, periods=6.0), "windows"),
    "released off centre": (lambda: released_from(3.0, 150), "relaxing|drifts"),
    "released at the centre": (lambda: released_from(0.0, 100), "relaxing"),
    "wrapped diffusion": (lambda: series(wandering(30_000, 0) % 2.5), "wrapped"),
    "a well on the box's edge": (lambda: series(0.05 * overdamped(30_000, 8, 0) % 4), "wrapped"),
    "a breathing box": (
        lambda: series(wandering(30_000, 1) % (4 + 0.1 * overdamped(30_000, 500, 2))),
        "wrapped",
    ),
    "frequent exchanges": (lambda: exchanged(50), "Exchanged replicas"),
    "rare exchanges": (lambda: exchanged(5000), "Exchanged replicas"),
    "heated for a while": (lambda: heated(1.4, True), "temperature"),
    "heated, values alone": (lambda: heated(1.6, False), "temperature"),
    "marked by its reader": (
        lambda: series(overdamped(50_000, 5, 0), doubts=["A bias acted."]),
        "bias",
    ),
}


def said_by(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(("make", "cause"), SPOILT.values(), ids=SPOILT)
def test_the_cause_is_named_and_the_run_is_never_long_enough(make, cause):
    data = make()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.warns(mdgle.MdgleWarning, match=cause):
            model = mdgle.fit(
                data, n_modes=0, potential="pmf" if cause == "windows" else "harmonic"
            )
    assert not model.fit_report.long_enough
    assert "is long enough" not in str(model)


def test_every_estimate_repeats_a_doubt_and_files_keep_it(tmp_path):
    x, v = damped(100_000, 0.01, 0)
    clean, marked = (series(x, 0.01, velocities=v, doubts=d) for d in ([], ["A bias acted."]))
    model = mdgle.fit(clean)
    mdgle.merge([clean, marked.select(begin=1)], tmp_path / "both.h5")
    mdgle.save(mdgle.correlate(marked), tmp_path / "sums.h5")
    for data in (tmp_path / "both.h5", tmp_path / "sums.h5"):
        gle, said = said_by(mdgle.extract, data)
        assert ("bias" in said, "bias" in gle.advice, gle.long_enough) == (True, True, False)
    assert "bias" in said_by(mdgle.free_energy, marked)[1]
    assert "bias" in said_by(mdgle.first_passage_times, marked, (None, -0.05), (0.05, None))[1]
    assert not mdgle.classify(marked).equilibrium
    assert "cannot test the model. A bias" in said_by(mdgle.validate, model, marked)[0].verdict
    assert mdgle.extract(marked.without_drive()).long_enough


def wells(barrier, period=None):
    x = np.linspace(-np.pi, np.pi, 90, endpoint=False) if period else np.linspace(-2, 2, 81)
    shape = np.cos(3 * x) / 2 if period else (x**2 - 1) ** 2
    potential = mdgle.TabulatedPotential([x], barrier * KT * shape, periods=[period])
    return mdgle.GLEModel.from_exponentials(1.0, potential, [6.0], [0.15], temperature=300)


def clean_runs(seed):
    """Fine and coarse frames, one well and several, long runs and many short ones."""

    def run(model, n_frames, stride, n_walkers=1):
        made = mdgle.simulate(
            model, n_frames * stride, 0.01, stride=stride, n_walkers=n_walkers, seed=seed
        )
        return made if seed % 2 else mdgle.Series(made.values, **made.conditions)

    free = mdgle.GLEModel.from_exponentials(1.0, "free", [6.0], [0.15], temperature=300)
    yield from (run(harmonic_model(2), 20_000, stride) for stride in (2, 30))
    yield from (run(wells(4), min(20_000, 10**6 // stride), stride) for stride in (2, 20, 200))
    yield from (
        run(wells(5, 2 * np.pi), min(20_000, 10**6 // stride), stride) for stride in (2, 100)
    )
    yield run(double_well(), 10_000, 4, 3)
    yield run(wells(4), 500, 4, 100)
    yield run(harmonic_model(1), 40, 2, 500)
    yield run(free, 5000, 10, 2 + seed)
    yield from (series(bonds(30_000, seed, time=time)) for time in (2, 25))
    yield [series(overdamped(n, 20, 10 * seed + k)) for k, n in enumerate([20_000, 6000, 30])]


@pytest.mark.slow
def test_no_alarm_on_140_clean_runs():
    alarms = []
    for seed in range(10):
        for k, data in enumerate(clean_runs(seed)):
            source = Source(data)
            c = source.correlations()
            said = find_doubts(source, c) + find_blur(c, source.subsample)[0].describe(c)
            alarms += [(seed, k, text) for text in said]
    assert not alarms, "\n".join(str(alarm)[:90] for alarm in alarms)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"temperature": 350}, "temperatures"),
        ({"thermostat_friction": 20}, "thermostat"),
        ({"units": ["Å"]}, "units"),
        ({"names": ["y"]}, "different CVs"),
        ({"periods": [1e-6]}, "periods"),
    ],
)
def test_unlike_runs_are_neither_pooled_nor_merged(other, cause, tmp_path):
    first = {"temperature": 300, "thermostat_friction": 1, "units": ["nm"], "names": ["x"]}
    x = overdamped(20, 3, 0, 40)
    pair = [mdgle.Series(x, 0.1, velocities=x, **c) for c in (first, first | other)]

    def two_time(*runs):
        correlator = mdgle.TwoTimeCorrelator(1, 0.1, 20, temperature=None)
        for one in runs:
            correlator.add(one)
        return correlator

    for combine in [
        lambda: mdgle.correlate(pair),
        lambda: mdgle.merge(pair, tmp_path / "both.h5"),
        lambda: mdgle.Correlator(1, **pair[0].conditions).merge(
            mdgle.Correlator(1, **pair[1].conditions)
        ),
        lambda: two_time(*pair),
    ]:
        with pytest.raises(ValueError, match=cause):
            combine()


def test_what_one_run_knows_holds_for_the_pool():
    x = overdamped(200, 3, 0)
    c = mdgle.correlate([mdgle.Series(x, 0.1, units=["nm"]), series(x, thermostat_friction=2)])
    assert (c.units, c.temperature, c.thermostat_friction) == (("nm",), 300, 2)


def test_a_protocol_without_work_is_still_a_drive_in_a_file(tmp_path):
    mdgle.merge([series(overdamped(50, 3, 0), protocol={"f": np.arange(50)})], tmp_path / "a.h5")
    assert mdgle.correlate(tmp_path / "a.h5").driven
