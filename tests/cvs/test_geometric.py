import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import openmm_mdgle as mdgle
from openmm_mdgle.cvs.bound import Molecules
from openmm_mdgle.cvs.boxes import minimum_image
from openmm_mdgle.cvs.collection import CVSet

BOX = np.array([[3.0, 0.0, 0.0], [1.4, 2.8, 0.0], [-1.3, 1.3, 2.5]])


def value_of(cv, positions, masses):
    cvs = CVSet([cv], Molecules(masses, True))
    return cvs.evaluate(positions[None, cvs.atoms], BOX[None])[0][0, 0]


@given(st.integers(0, 1000))
def test_the_minimum_image_is_the_shortest_of_all(seed):
    vectors = np.random.default_rng(seed).uniform(-6, 6, (1, 30, 3))
    shifts = np.array(list(itertools.product(range(-5, 6), repeat=3))) @ BOX
    brute = np.linalg.norm(vectors[0, :, None] + shifts, axis=-1).min(axis=1)
    np.testing.assert_allclose(np.linalg.norm(minimum_image(vectors, BOX[None])[0], axis=-1), brute)


def test_a_group_longer_than_half_the_box_is_made_whole():
    rod = np.outer(np.arange(13) * 0.2, [1.0, 0, 0]) + [2.0, 1.0, 1.0]
    masses = np.linspace(1, 3, 13)
    wrapped = rod % 3.0
    found = value_of(mdgle.Position(range(13), "x"), wrapped, masses)
    assert found == pytest.approx(masses @ rod[:, 0] / masses.sum())
    assert value_of(mdgle.Distance(0, 12), rod, masses) == pytest.approx(0.6)
    assert value_of(mdgle.Distance(0, 12, periodic=False), rod, masses) == pytest.approx(2.4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mdgle.Distance(0, -1), "out of range"),
        (lambda: mdgle.Distance(1, 1), "same site twice"),
        (lambda: mdgle.Distance([], 1), "non-empty"),
        (lambda: mdgle.Distance(0.5, 1), "atom index"),
        (lambda: mdgle.Angle([0, 0], 1, 2), "twice"),
        (lambda: mdgle.Position(0, "w"), "axis"),
        (
            lambda: mdgle.Distance(0, 9).bind(Molecules(np.ones(4), False)),
            "9 .*out of range.*4 atoms",
        ),
    ],
)
def test_bad_sites_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
