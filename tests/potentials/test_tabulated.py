import numpy as np
import pytest

import openmm_mdgle as mdgle


@pytest.mark.parametrize("endpoint", [True, False])
def test_a_table_interpolates_wraps_and_confines(endpoint):
    def energy(x, y):
        return 3 * x**2 + np.cos(y) * (1 + x)

    axes = [np.linspace(-2, 2, 15), np.linspace(-np.pi, np.pi, 40, endpoint=endpoint)]
    table = mdgle.TabulatedPotential(
        axes, energy(*np.meshgrid(*axes, indexing="ij")), periods=[None, 2 * np.pi]
    )
    points = np.random.default_rng(0).uniform([-2, -20], [2, 20], (200, 2))
    np.testing.assert_allclose(table.energy(points), energy(*points.T), atol=1e-4)
    points[:, 0] *= 2
    for axis, step in enumerate(1e-6 * np.eye(2)):
        slope = (table.energy(points + step) - table.energy(points - step)) / 2e-6
        np.testing.assert_allclose(table.gradient(points)[:, axis], slope, atol=1e-5)
    outside = points[np.abs(points[:, 0]) > 2]
    assert np.all(table.gradient(outside)[:, 0] * outside[:, 0] > 0)
    assert np.abs(table.wrap(points)[:, 1]).max() <= np.pi


def test_points_without_data_are_filled_with_a_rise():
    axis = np.linspace(-3, 3, 31)
    table = mdgle.TabulatedPotential([axis], np.where(np.abs(axis) < 1.1, axis**2, np.inf))
    x = np.linspace(1.1, 5, 100)
    assert np.all(table.gradient(x) > 0)
    assert np.all(table.gradient(-x) < 0)
    assert table.energy(0.4) == pytest.approx(0.16)


@pytest.mark.parametrize(
    ("arguments", "periods", "message"),
    [
        (([np.arange(5), np.arange(6)], np.zeros((6, 5))), None, "indexing='ij'"),
        (([[0, 2, 1, 3]], np.zeros(4)), None, "increasing"),
        (([np.arange(-180, 180, 10)], np.zeros(36)), [2 * np.pi], "same unit"),
        (([np.arange(4)] * 4, np.zeros((4,) * 4)), None, "at most 3"),
        (([np.arange(4)], np.full(4, np.nan)), None, "finite"),
    ],
)
def test_bad_tables_are_refused(arguments, periods, message):
    with pytest.raises(ValueError, match=message):
        mdgle.TabulatedPotential(*arguments, periods=periods)
