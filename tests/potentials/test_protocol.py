"""A potential of a new kind is one class, and each engine runs it or says why not."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import openmm_mdgle as mdgle
from tests.networks import KT
from tests.systems import z_scores


class Quartic(mdgle.Potential):
    """U = 5 x⁴, so that ⟨U⟩ = kT / 4."""

    n_cvs = 1

    def evaluate(self, points):
        return 5 * points[:, 0] ** 4, 20 * points**3

    def sample(self, n, kt, rng):
        return rng.choice([-1, 1], (n, 1)) * (rng.gamma(0.25, kt / 5, (n, 1))) ** 0.25

    def curvatures(self, kt):
        return np.array([[[60 * np.sqrt(6 * kt / 5)]]])


class WrittenOut(Quartic):
    def expression(self, variables):
        return f"5*{variables[0]}^4"


class Stiffened(mdgle.HarmonicPotential):
    def evaluate(self, points):
        return tuple(2 * part for part in super().evaluate(points))


def model_on(potential):
    return mdgle.GLEModel.from_exponentials(1.0, potential, [4.0], [0.1], temperature=300)


@pytest.mark.parametrize(("potential", "backend"), [(Quartic(), "numpy"), (WrittenOut(), "openmm")])
def test_a_new_potential_is_sampled(potential, backend):
    run = mdgle.simulate(
        model_on(potential),
        1000,
        0.01,
        n_walkers=200,
        stride=20,
        initial=[0.0],
        backend=backend,
        seed=0,
    )
    assert abs(z_scores(potential.energy(run.values[:, 20:]).mean(axis=1), KT / 4)) < 3.5


@pytest.mark.parametrize("backend", ["numba", "openmm"])
@pytest.mark.parametrize("potential", [Quartic(), Stiffened([0.0], 3.0)], ids=["new", "derived"])
def test_an_engine_that_cannot_run_it_says_so_and_writes_nothing(potential, backend, tmp_path):
    with pytest.raises(
        ValueError, match=f'cannot run a {type(potential).__name__}.*backend="numpy"'
    ):
        mdgle.simulate(model_on(potential), 10, 0.01, backend=backend, file=tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())


def test_it_is_fitted_on_and_plotted():
    run = mdgle.simulate(model_on(Quartic()), 8000, 0.02, n_walkers=50, backend="numpy", seed=1)
    model = mdgle.fit(run, potential=Quartic())
    assert abs(model.total_friction[0, 0] - 4) < 4 * model.errors.total_friction[0, 0]
    x, energy = mdgle.plot_landscape(model, axes=Figure()).lines[0].get_data()
    np.testing.assert_allclose(energy[abs(x) < 1], 5 * x[abs(x) < 1] ** 4, atol=1e-4)
