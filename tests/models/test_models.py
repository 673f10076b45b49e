import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit

import openmm_mdgle as mdgle
from tests.systems import coupled, harmonic_model


@given(st.integers(1, 5), st.integers(0, 100))
def test_exponentials_give_their_closed_form(d, seed):
    mass, spring, frictions, times = coupled(d, seed)
    model, t = harmonic_model(d, seed), np.array([0.0, 0.05, 1.0])
    decays = [np.exp(-t / time)[:, None, None] for time in times]
    kernel = sum(z / time * decay for z, time, decay in zip(frictions, times, decays))
    integral = sum(z * (1 - decay) for z, decay in zip(frictions, decays))
    np.testing.assert_allclose(mass @ model.kernel(t), kernel, atol=1e-9)
    np.testing.assert_allclose(mass @ model.kernel_integral(t), integral, atol=1e-9)
    np.testing.assert_allclose(mass @ model.total_friction, sum(frictions), atol=1e-9)
    np.testing.assert_allclose(model.memoryless().friction, model.total_friction, atol=1e-9)
    np.testing.assert_allclose(mass @ model.stiffness, spring, atol=1e-9)
    np.testing.assert_allclose(model.memory_times, np.repeat(times, d))
    assert model.kernel(0.05).shape == (d, d)


def test_quantities_are_converted_and_a_singular_friction_needs_fewer_variables():
    potential = mdgle.HarmonicPotential(
        [1, 2] * unit.angstrom, 1 * unit.kilocalorie_per_mole / unit.angstrom**2
    )
    np.testing.assert_allclose(potential.energy([0.1, 0.3]), 0.5 * 418.4 * 0.01)
    model = mdgle.GLEModel.from_exponentials(
        12 * unit.amu,
        potential,
        [np.ones((2, 2)) * unit.amu / unit.femtosecond],
        [500 * unit.femtosecond],
        temperature=300 * unit.kelvin,
    )
    assert model.n_auxiliary == 1
    np.testing.assert_allclose(model.kernel(0), 1000 / 12 / 0.5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.mass = 1
    with pytest.raises(ValueError, match="read-only"):
        model.mass[0, 0] = 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass": [[1, 2], [2, 1]]}, "mass must be positive definite"),
        ({"mass": 1 * unit.nanometer}, "mass has the unit"),
        ({"frictions": [[[1, 1], [0, 1]]]}, "symmetric"),
        ({"frictions": [-1.0]}, "semi-definite"),
        ({"frictions": [np.eye(3)]}, "2 × 2"),
        ({"times": [0.0]}, "positive"),
        ({"times": [1, 2]}, "same length"),
    ],
)
def test_bad_models_are_refused(change, message):
    good = {
        "mass": 1.0,
        "potential": mdgle.HarmonicPotential([0, 0], 1),
        "frictions": [1],
        "times": [1],
    }
    with pytest.raises(ValueError, match=message):
        mdgle.GLEModel.from_exponentials(**good | change, temperature=300)
