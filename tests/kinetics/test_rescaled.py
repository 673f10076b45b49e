"""The rescaled time, and the biases of the moment that it rests on."""

from pathlib import Path

import numpy as np
import pytest
import scipy

import openmm_mdgle as mdgle
from tests.networks import KT
from tests.transients import TARGET, Particle, from_the_well, metadynamics, write_colvars

pytestmark = [
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore::openmm_mdgle.MdgleWarning"),
]
PARTICLE, RECORDED = Particle(barrier=8, step=1e-3), {"stride": 50, "pace": 200}


def test_it_is_the_plain_sum_and_the_usual_test():
    found = mdgle.rescaled_time(metadynamics(PARTICLE, 0, **RECORDED), TARGET)
    times = [0.05 * np.exp(x[:-1, 1]).sum() for x, _ in from_the_well(PARTICLE, 0, **RECORDED)]
    assert found.times == pytest.approx(times, rel=0.01)
    test = scipy.stats.kstest(found.times, "expon", (0, found.times.mean()))
    assert found.p_value == pytest.approx(test.pvalue)
    assert abs(found.mean_time - PARTICLE.time()) < 3 * found.error


def waits(lengths, limit=np.inf):
    paths = (np.arange(min(n, limit) + 1) >= n for n in np.ceil(lengths))
    return [mdgle.Series(1.0 * path, 1.0, temperature=300) for path in paths]


def test_runs_that_never_crossed_count_and_the_error_is_right():
    rng = np.random.default_rng(0)
    found = [mdgle.rescaled_time(waits(rng.exponential(100, 40), 100), TARGET) for _ in range(40)]
    misses = [(x.mean_time - 100) / x.error for x in found]
    assert 0.7 < np.sqrt(np.mean(np.square(misses))) < 1.3
    assert sum(x.p_value < 0.05 for x in found) <= 2


def test_two_kinds_of_wait_are_not_exponential():
    lengths = np.random.default_rng(0).exponential(np.repeat([20, 2000], 25))
    with pytest.warns(mdgle.MdgleWarning, match="not exponential"):
        assert mdgle.rescaled_time(waits(lengths), TARGET).p_value < 0.01


def test_a_bias_below_zero_counts_from_its_lowest():
    """As that of OPES, which is minus its BARRIER where it has laid nothing."""
    x = np.linspace(-1, 2, 61)
    table = mdgle.TabulatedPotential([x], KT * (3 * np.exp(-20 * x**2) - 5))
    runs = [run.with_bias(table) for run in waits([10, 30, 20])]
    assert mdgle.rescaled_time(runs, TARGET).mean_time == pytest.approx(20 * np.exp(3), rel=1e-3)


def test_a_run_that_starts_in_the_target():
    with pytest.raises(ValueError, match="starts in the target"):
        mdgle.rescaled_time(waits([10, 20]), (None, 0.5))


def test_many_frames_feel_from_a_table_what_the_hills_give():
    rng = np.random.default_rng(0)
    widths = np.tile([[0.3, 0], [2, 5]], (200, 1, 1))
    centers, labels = rng.normal(0, [1, 10], (200, 2)), {"cvs": ("a", "b"), "periods": (6.0, None)}
    hills = mdgle.Hills(np.arange(200.0), centers, widths, np.ones(200), np.inf, True, **labels)
    points, times = rng.normal(0, [1, 10], (8000, 2)), rng.uniform(0, 210, 8000)
    exact = [hills.energy(point, time)[0] for point, time in zip(points[:100], times)]
    assert hills.felt(points, times)[:100] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(("pace", "height"), [(1, 0.1), (1, 1.0), (5, 0.5), (20, 2.0)])
def test_a_printed_bias_is_read_however_fast_it_grows(pace, height):
    write_colvars(
        Path("runs"),
        PARTICLE._replace(barrier=14),
        0,
        n_runs=15,
        stride=100,
        pace=pace,
        height=height,
    )
    paths = sorted(Path("runs").glob("*/COLVAR"))
    found = mdgle.rescaled_time(mdgle.read(paths, bias="metad.bias"), TARGET, temperature=300)
    printed = [np.loadtxt(path)[:-1, 2] for path in paths]
    assert found.times == pytest.approx([0.1 * np.exp(x / KT).sum() for x in printed], rel=1e-3)


def test_a_growing_bias_on_a_cv_that_was_not_read_is_still_refused():
    ((frames, _),) = from_the_well(PARTICLE._replace(barrier=30), 0, n_runs=1, pace=5, most=3000)
    other = np.random.default_rng(0).standard_normal(len(frames))
    columns = np.column_stack([np.arange(len(frames)), other, KT * frames[:, 1]])
    np.savetxt("COLVAR", columns, header="#! FIELDS time y metad.bias", comments="")
    with pytest.raises(ValueError, match="no function of 'y'"):
        mdgle.read("COLVAR", bias="metad.bias")


@pytest.mark.parametrize("tempered", [True, False])
def test_each_run_in_a_folder_gets_its_own_hills(command, tempered):
    """Some have few hills, one has none, and backups lie beside them."""
    write_colvars(Path("runs"), PARTICLE, 2, n_runs=12, stride=40, pace=100)
    expected = []
    for k in range(12):
        colvar, hills = (Path("runs", f"run{k}", name) for name in ("COLVAR", "HILLS"))
        heads = [path.read_text().partition("\n")[0] for path in (colvar, hills)]
        frames, laid = np.loadtxt(colvar)[: None if k else 50, :2], np.loadtxt(hills)[: 999 * k]
        laid[:, 3:] = laid[:, 3:] if tempered else (0.5, -1)
        np.savetxt(colvar, frames, header="#! FIELDS time x", comments="")
        np.savetxt(hills, laid, header=heads[1], comments="")
        shapes = np.exp(-(((frames[:-1, 1:] - laid[:, 1]) / laid[:, 2]) ** 2) / 2)
        bias = (shapes * (laid[:, 0] < frames[:-1, :1])) @ laid[:, 3] * (0.9 if tempered else 1)
        expected.append(0.04 * np.exp(bias / KT).sum())
    Path("runs/run1/COLVAR.bak").write_text(Path("runs/run1/COLVAR").read_text())
    Path("runs/plot_colvar.py").write_text("import this")
    command("rescale runs --hills runs -T 300 --target 0.7 none -o time.h5")
    assert sorted(mdgle.load("time.h5").times) == pytest.approx(sorted(expected), rel=0.02)


def test_hills_of_one_run_for_all_and_a_bias_without_its_level():
    runs = metadynamics(PARTICLE, 0, n_runs=8, **RECORDED)
    longest = max(runs, key=lambda run: run.n_frames)
    shared = [run.without_drive().with_bias(longest.bias) for run in runs]
    assert "shared-hills" in [x.code for x in mdgle.rescaled_time(shared, TARGET).findings]
    write_colvars(Path("runs"), PARTICLE, 0, n_runs=1, **RECORDED)
    Path("COLVAR").write_text(Path("runs/run0/COLVAR").read_text().replace(".bias", ".rbias"))
    with pytest.raises(ValueError, match="lacks the level"):
        mdgle.rescaled_time(mdgle.read("COLVAR", bias="metad.rbias"), TARGET, temperature=300)
