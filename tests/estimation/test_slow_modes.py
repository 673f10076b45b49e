"""Where a search starts its added modes, and the path on which it moves their couplings."""

import numpy as np
import pytest
from scipy.signal import lfilter

from openmm_mdgle.estimation.refinement.optimiser import _mean_of_the_best, _Point, _step
from openmm_mdgle.estimation.refinement.slopes import Slopes
from openmm_mdgle.estimation.refinement.slow_modes import relaxation, slow_processes


def test_two_mixed_processes_get_their_functions_shares_and_times():
    rng, times, n = np.random.default_rng(0), np.array([40.0, 3.0]), 400_000
    hidden = np.array(
        [lfilter([np.sqrt(1 - a * a)], [1, -a], rng.normal(size=n)) for a in np.exp(-1 / times)]
    )
    shares, mixing = np.array([0.8, 0.5]), np.array([[1.0, 0.6], [-30.0, 50.0]])
    seen = np.sqrt(shares) * hidden.T + np.sqrt(1 - shares) * rng.normal(size=(n, 2))
    features = (seen @ mixing.T).reshape(4, -1, 2)
    found = list(slow_processes([features], 0.5, [10.0, 1.0], np.zeros((2, 2))))
    # The slower has 5,000 independent samples, so its time is known to about 4%.
    np.testing.assert_allclose([x.time for x in found], 0.5 * times, rtol=0.15)
    np.testing.assert_allclose([x.share for x in found], shares * np.exp(-1 / times), atol=0.05)
    np.testing.assert_allclose(np.abs([x.function @ mixing for x in found]), np.eye(2), atol=0.1)


def test_a_hidden_coordinate_on_a_linear_spring_relaxes_in_its_variance():
    x = np.linspace(-5, 5, 101)
    shares = np.exp(-(x**2) / 2)
    assert relaxation(1.5 * x, shares / shares.sum()) == pytest.approx(1 + 1.5**2, rel=0.01)


def test_a_hidden_barrier_relaxes_as_the_slowest_eigenvalue_of_its_diffusion():
    z, dz = np.linspace(-8, 8, 401, retstep=True)
    root = np.sqrt(0.3 * np.exp(-((z + 3.5) ** 2) / 2) + 0.7 * np.exp(-((z - 3.5) ** 2) / 2))
    outflow = np.append(root[1:] / root[:-1], 0) + np.append(0, root[:-1] / root[1:])
    generator = (np.diag(outflow) - np.eye(len(z), k=1) - np.eye(len(z), k=-1)) / dz**2
    jumps = 0.3 * 0.7 * 7**2  # The part of the variance that decays so slowly.
    expected = jumps / (1 + jumps) / np.linalg.eigvalsh(generator)[1]
    found = relaxation(np.array([-3.5, 3.5]), np.array([0.3, 0.7]))
    assert found == pytest.approx(expected, rel=0.05)


def test_the_slopes_follow_a_jacobian_and_know_the_noise_of_its_gradient():
    rng, n = np.random.default_rng(0), 30
    exact = rng.normal(size=(80, n)) / 9 * np.append([200, 60], np.ones(n - 2))
    slopes, misses, scores = Slopes(n, 80), rng.normal(size=80), []
    for round_ in range(30):
        moves = slopes.moves(rng)
        slopes.learn(moves, moves @ exact.T + 0.5 * rng.normal(size=(n, 80)))
        slopes.forget(np.ones(n))
        if round_ > 2:
            error = misses @ (slopes.jacobian - exact)[:, 2:]
            scores.append(np.mean(error**2) / slopes.noise_of(misses))
    np.testing.assert_allclose(np.linalg.norm(slopes.jacobian - exact, axis=0)[0], 0, atol=40)
    # It counts the last Jacobian's error too, and so errs on the safe side by up to a factor of two.
    assert 0.35 < np.mean(scores) < 1.2


def test_a_step_that_settles_leaves_the_weak_directions_alone_and_keeps_within_its_radius():
    jacobian, misses = np.diag([200.0, 2.0]), np.array([20.0, 20.0])
    np.testing.assert_allclose(_step(jacobian, misses, np.zeros(2), 1, 1e4), [-0.1, 0], atol=0.025)
    step = _step(jacobian, 1e9 * misses, np.zeros(2), 0.3, 0)
    assert np.sqrt(np.mean(step**2)) == pytest.approx(0.3)


def test_a_search_does_not_end_on_a_point_whose_low_cost_was_only_hoped_for():
    rounds = [
        (600, True),
        (990, True),
        (930, True),
        (500, False),
        (880, True),
        (1400, True),
        (900, True),
    ]
    path = [_Point(np.array([k]), np.zeros(100), *x) for k, x in enumerate(rounds)]
    assert _mean_of_the_best(path) == [5]
