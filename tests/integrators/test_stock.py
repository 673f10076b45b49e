"""Walkers whose noise comes from the stock have the statistics of those with fresh noise."""

import numpy as np
from scipy import stats

from openmm_mdgle.assessment.walkers import advanced
from openmm_mdgle.integrators.numba_engine import gaussian_stock
from openmm_mdgle.integrators.numba_kernel import STOCK
from tests.networks import KT
from tests.systems import exact_correlation, harmonic_model, z_scores


def test_the_stock_is_gaussian():
    stock = gaussian_stock()[:STOCK].astype(float)
    np.testing.assert_allclose([stock.mean(), stock.var()], [0, 1], atol=1e-6)
    assert abs(stats.kurtosis(stock)) < 0.005
    assert stats.kstest(stock, "norm").statistic < 1e-4


def test_walkers_on_the_stock_have_the_exact_correlations_and_are_independent():
    model, sequence, rng = harmonic_model(2), np.random.SeedSequence(0), np.random.default_rng(0)
    starts, lags = model.potential.sample(128, KT, rng), np.array([0, 2, 10, 40])
    values, rates = advanced(
        model, starts, (sequence, rng), 20_000, 0.02, 0.004, velocities=True, from_stock=True
    )
    x = np.concatenate([values - model.potential.center, rates], axis=2)
    found = np.stack(
        [x[:, k:].swapaxes(1, 2) @ x[:, : x.shape[1] - k] / (x.shape[1] - k) for k in lags], axis=1
    )
    assert np.abs(z_scores(found, exact_correlation(2, 0.02 * lags))).max() < 4
    # Neighbours in a block read neighbouring entries of the stock, which correlate by 1 / √STOCK.
    speeds = rates[..., 0] / rates[..., 0].std()
    assert abs(np.mean(speeds[1:] * speeds[:-1])) < 4 / np.sqrt(STOCK)
