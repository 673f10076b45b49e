import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import openmm_mdgle as mdgle
from openmm_mdgle.kinetics.passages import PassageCounter
from tests.networks import KT
from tests.systems import double_well

LEFT, RIGHT = (None, -0.8), (0.8, None)


@given(st.integers(0, 1000), st.lists(st.integers(1, 199), max_size=4, unique=True))
def test_any_chunking_gives_the_passages_of_a_plain_loop(seed, cuts):
    values = np.random.default_rng(seed).normal(scale=0.6, size=(3, 200, 1))
    done, unfinished = [], []
    for row in values[..., 0]:
        entered = None
        for frame, x in enumerate(row):
            if x <= -0.8 and entered is None:
                entered = frame
            elif x >= 0.8 and entered is not None:
                done.append(frame - entered)
                entered = None
        unfinished += [] if entered is None else [199 - entered]
    counter = PassageCounter(LEFT, RIGHT, mdgle.Series(values, 1.0), 0.5)
    for k, piece in enumerate(np.split(values, sorted(cuts), axis=1)):
        counter.add(piece, k == 0)
    found = counter.result()
    assert (list(2 * found.times), list(2 * found.unfinished)) == (done, unfinished)


def test_runs_much_shorter_than_a_passage_give_no_bias_and_honest_errors():
    scores = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        flips = rng.random((1500, 40)) < 0.01
        flips[:, 0] = rng.random(1500) < 0.5
        found = mdgle.first_passage_times(
            mdgle.Series((np.cumsum(flips, axis=1) % 2 * 2 - 1.0)[..., None], 1.0), LEFT, RIGHT
        )
        scores.append((found.mean - 100) / found.error)
    assert found.times.mean() < 25
    assert abs(np.mean(scores)) < 3 / np.sqrt(30)
    assert 0.67 < np.std(scores) < 1.5


def test_diffusion_in_a_well_against_the_smoluchowski_integral():
    model = mdgle.GLEModel.from_exponentials(
        1e-4, mdgle.HarmonicPotential([0], KT), [], [], instantaneous=KT, temperature=300
    )
    x = np.linspace(-8, 1, 9001)
    inner = np.cumsum(np.exp(-(x**2) / 2)) * 1e-3
    exact = np.sum((np.exp(x**2 / 2) * inner)[x > -1]) * 1e-3
    found = mdgle.simulate_passages(
        model, 800_000, 1e-5, (None, -1), (1, None), n_walkers=128, stride=10, seed=0
    )
    assert abs(found.mean - exact) < 4 * found.error < 0.4 * exact


def test_counting_in_the_loop_equals_counting_on_the_trajectory():
    model, regions = double_well(), ({"x": LEFT}, lambda values: values[..., 0] > 0.8)
    settings = {"n_walkers": 40, "stride": 5, "seed": 1}
    stored = mdgle.first_passage_times(mdgle.simulate(model, 20_000, 0.01, **settings), *regions)
    live = mdgle.simulate_passages(model, 20_000, 0.01, *regions, **settings)
    np.testing.assert_allclose(live.times, stored.times)
    assert live.n_passages > 50
    assert "Mean first-passage time from (x in [-inf, -0.8])" in str(live)


def test_periodic_regions_and_bad_ones():
    angle = mdgle.Series(np.tile([3.0, -3.0, -1.5, 0.0, 1.5], 20), 1.0, periods=[2 * np.pi])
    assert mdgle.first_passage_times(angle, (2.5, -2.5), (-0.5, 0.5)).mean == 3
    assert mdgle.first_passage_times(angle, (2.5, 3.8), (6.0, 6.5)).mean == 3
    for source, message in [
        ((-1, 1), "overlap"),
        ((90, 180), "period"),
        ((2.0, 2.1), "No frame"),
        ({"psi": (0, 1)}, "no CV"),
    ]:
        with pytest.raises(ValueError, match=message):
            mdgle.first_passage_times(angle, source, (-0.5, 0.5))
    with pytest.warns(mdgle.MdgleWarning, match="Only 0 passages"):
        assert mdgle.first_passage_times(angle, (2.5, -2.5), (0.5, 1.0)).mean == np.inf
