"""`measure_rate`, on particles whose rates are known."""

import multiprocessing
import re
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openmm
import pytest
from scipy.integrate import cumulative_trapezoid, quad

import openmm_mdgle as mdgle
from openmm_mdgle.adaptive.estimate import Estimate
from openmm_mdgle.adaptive.rounds import lengthened
from tests.hidden_motion import REGIONS, TIME, in_openmm
from tests.networks import KT
from tests.systems import simulation_of

pytestmark = [
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore::openmm_mdgle.MdgleWarning"),
]
X, MASS, FRICTION, BARRIER = mdgle.Position(0, "x", name="x"), 2.0, 20.0, 25.0
QUICK = {"seed": 0, "refine": False}


def particle(energy=f"{BARRIER}*(x^2-1)^2", mass=MASS, step=0.02):
    system, well = openmm.System(), openmm.CustomExternalForce(f"{energy} + 50*(y^2+z^2)")
    well.addParticle(system.addParticle(mass))
    system.addForce(well)
    return simulation_of(system, openmm.LangevinMiddleIntegrator(300, FRICTION, step), [[-1, 0, 0]])


def kramers_time():
    """With the well's own partition function. At 10 kT it is good to 2%."""
    top = np.sqrt(4 * BARRIER / MASS)
    transmission = np.hypot(1, FRICTION / 2 / top) - FRICTION / 2 / top
    room = quad(lambda x: np.exp(BARRIER * (1 - (x**2 - 1) ** 2) / KT), -3, 0)[0]
    return room * np.sqrt(2 * np.pi * MASS / KT) / transmission


def errors_off(found, truth):
    return (found.mean_time - truth) / np.hypot(found.error, found.model_error)


def codes(found):
    return [finding.code for finding in found.notes]


class Killed(ThreadPoolExecutor):
    """Stops the work as Ctrl-C does, after some pieces."""

    def __init__(self, pieces):
        super().__init__(1)
        self.left = pieces

    def submit(self, *job):
        if (left := self.left) == 0:
            raise KeyboardInterrupt
        self.left = left - 1
        return super().submit(*job)


def test_a_rate_after_a_kill_then_within_a_time_then_to_a_precision(capsys, command):
    simulation = particle()
    before = openmm.XmlSerializer.serialize(simulation.context.getState(positions=True))
    with pytest.raises(KeyboardInterrupt) as caught:
        mdgle.measure_rate(simulation, X, *REGIONS, executor=Killed(8), **QUICK)
    shutil.move(re.search("folder='(.*)'", caught.value.__notes__[0])[1], "kept")
    kept = {path: path.stat().st_mtime_ns for path in Path("kept").glob("piece-*")}

    with pytest.warns(mdgle.MdgleWarning, match=r"not 5%. max_time is used up"):
        rough = mdgle.measure_rate(
            simulation, X, *REGIONS, precision=0.05, max_time=900, folder="kept", **QUICK
        )
    assert 700 < rough.md_time <= 900
    # In spite of the kill, the runs from the target reached the source last.
    of_target = sorted(
        Path("kept").glob("piece-*[13579]000.h5"), key=lambda x: x.stat().st_mtime_ns
    )
    assert np.all(np.diff([mdgle.load(x).bias[0].center for x in of_target[:11]]) < 0)
    fine = mdgle.measure_rate(simulation, X, *REGIONS, folder="kept", progress=True, refine=False)
    assert re.search(r"MD: \d+ ps.* ± .* ns", capsys.readouterr().err)
    assert np.hypot(fine.error, fine.model_error) < 0.2 * fine.mean_time
    assert abs(errors_off(fine, kramers_time())) < 3
    assert fine.long_enough
    assert "precision-missed" not in codes(fine)
    assert {path: path.stat().st_mtime_ns for path in kept} == kept

    # The time goes to the way up, since the way down does not change the rate.
    times = np.array([(x.bias[0].center, x.n_frames * x.dt) for x in fine.windows])
    assert times[(times[:, 0] > -1) & (times[:, 0] < 0.1), 1].sum() > 0.7 * times[:, 1].sum()
    assert times[:, 1].sum() < fine.md_time < 1.2 * times[:, 1].sum()
    assert openmm.XmlSerializer.serialize(simulation.context.getState(positions=True)) == before
    assert simulation.system.getNumForces() == 1

    mdgle.save(fine, "rate.h5")
    assert str(mdgle.load("rate.h5")) == str(fine)
    assert "mean time" in command(
        "rate rate.h5 --source x none -1 --target x 1 none --precision 0.1"
    )
    with pytest.raises(ValueError, match="different system"):
        mdgle.measure_rate(particle("20*(x^2-1)^2"), X, *REGIONS, folder="kept")


@pytest.mark.slow
@pytest.mark.long
def test_a_small_gap_on_the_barriers_top_is_no_bulk():
    """The source's well lies some twenty windows beyond its edge."""
    found = mdgle.measure_rate(particle(), X, (None, -0.2), (0.2, None), precision=0.5, **QUICK)
    assert min(x.values.mean() for x in found.windows) < -1
    assert "source-not-covered" not in codes(found)


def of_seed(seed):
    warnings.simplefilter("ignore", mdgle.MdgleWarning)
    found = mdgle.measure_rate(particle(), X, *REGIONS, precision=0.25, seed=seed, refine=False)
    return errors_off(found, kramers_time())


@pytest.mark.slow
def test_the_whole_loop_has_the_error_that_it_says():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        misses = np.array(list(pool.map(of_seed, range(20))))
    assert 0.7 < np.sqrt(np.mean(misses**2)) < 1.5


@pytest.mark.slow
def test_dask_gives_what_one_process_does():
    distributed = pytest.importorskip("distributed")
    settings = {"max_time": 700, **QUICK}
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        found = mdgle.measure_rate(
            particle(), X, *REGIONS, executor=client.get_executor(), **settings
        )
    assert found.mean_time == mdgle.measure_rate(particle(), X, *REGIONS, **settings).mean_time


@pytest.mark.slow
@pytest.mark.long
def test_both_ways_round_an_angle_over_a_sharp_barrier():
    """Three atoms are fixed, and a Brownian fourth keeps 0.3 nm from their axis."""
    system, ring = openmm.System(), openmm.CustomExternalForce("3000*((sqrt(x^2+y^2)-0.3)^2+z^2)")
    turn = openmm.CustomTorsionForce(
        f"{KT}*(7*exp(-30*(1-sin(theta))) + 5.5*exp(-2*(1+sin(theta))))"
    )
    turn.addTorsion(*[system.addParticle(mass) for mass in (0, 0, 0, 200)])
    ring.addParticle(3)
    system.addForce(ring)
    system.addForce(turn)
    start = [[0.3, 0, -1], [0, 0, -1], [0, 0, -0.5], [0.3, 0, 0]]
    simulation = simulation_of(system, openmm.BrownianIntegrator(300, 1, 0.003), start)
    angle = mdgle.Dihedral(0, 1, 2, 3, name="angle")
    regions, settings = ((-0.2, 0.2), (2.94, -2.94)), {"precision": 0.15, "folder": "a", **QUICK}
    found = mdgle.measure_rate(simulation, angle, *regions, **settings)
    # From the other side of the circle, and with no time left, the folder gives the same.
    simulation.context.setPositions([*start[:3], [-0.3, 0, 0]])
    again = mdgle.measure_rate(simulation, angle, *regions, watch=[angle], max_time=1, **settings)
    assert again.mean_time == found.mean_time

    x = np.linspace(-2.94, 2.94, 4001)
    u = 7 * np.exp(-30 * (1 - np.sin(x))) + 5.5 * np.exp(-2 * (1 + np.sin(x)))
    resistance = cumulative_trapezoid(np.exp(u) * (np.abs(x) > 0.2), x, initial=0)
    down, up = resistance[2000], resistance[-1] - resistance[2000]
    staying = np.minimum(resistance / down, (resistance[-1] - resistance) / up)
    truth = np.sum(np.exp(-u) * staying) * (x[1] - x[0]) / (1 / down + 1 / up) / (KT / 200 / 0.09)
    assert 0.5 < down / up < 2  # So that one way alone would be far off.
    assert abs(errors_off(found, truth)) < 3
    assert len({x.bias[0].spring for x in found.windows}) > 1


@pytest.mark.slow
@pytest.mark.long
def test_a_permeability():
    found = mdgle.measure_rate(particle("15*exp(-4*x^2)", 3.0), X, (None, -1), (1, None), **QUICK)
    exact = KT / 3 / FRICTION / quad(lambda x: np.exp(15 * np.exp(-4 * x**2) / KT), -1, 1)[0]
    assert "source-not-covered" in codes(found)
    permeability = mdgle.permeability(found.model, -1, 1)
    assert abs(permeability.value - exact) < 3 * permeability.error < exact


@pytest.mark.slow
def test_a_channel_that_cannot_be_sampled_in_time_is_named():
    simulation, x, y = in_openmm()
    found = mdgle.measure_rate(simulation, x, *REGIONS, watch=[y], max_time=4000, **QUICK)
    assert {"hidden-cv", "slow-cv-unsampled"} <= set(codes(found))
    assert not found.long_enough
    assert abs(np.log(found.mean_time / TIME)) < 3 * np.log1p(found.model_error / found.mean_time)


def test_the_time_is_shared_as_the_root_of_the_cost():
    costs = np.repeat([1.0, 9.0, 1e-9], 3)
    found = Estimate(None, None, [], [], np.full(9, 10.0), costs / 10, 0.0)
    total = 10 + lengthened(found, 0.1, 0, np.inf)
    assert (total[4] / total[1], total[8]) == pytest.approx((3, 10))
    assert lengthened(found, 0.1, 0, 50).sum() == pytest.approx(50)


@pytest.mark.parametrize(
    ("simulation", "regions", "settings", "words"),
    [
        (particle, ((None, 0.1), (0, 1)), {}, "overlap"),
        (particle, ((-2, 2), (0, 1)), {}, "overlap"),
        (particle, REGIONS, {"precision": 20}, "such as 0.2"),
        (particle, REGIONS, {"max_time": 10}, "max_time .* ends before the windows cover"),
        (lambda: particle(mass=0.0), REGIONS, {}, "'x' is constant.* Choose another CV"),
        (lambda: particle("3000*max(x,0)^2 + 9*x^2"), REGIONS, {}, "cannot reach the target"),
        (lambda: particle("10*sqrt(0.2-x) + 9*x^2"), REGIONS, {}, "blew up in the window at"),
    ],
)
def test_bad_input(simulation, regions, settings, words):
    with pytest.raises(ValueError, match=words):
        mdgle.measure_rate(simulation(), X, *regions, folder="runs", **settings, **QUICK)
