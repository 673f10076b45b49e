"""The work that people wait for, as a script that any release can run: JOB [ARGUMENT ...].

It prints the seconds, or for the reporter its ratio, and then the peak memory in MB.
"""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

import openmm_mdgle as mdgle

KT, SPRING = 2.494339, 100.0


def _seconds(job: Any) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def refined(path: str, *names: str) -> float:
    """A default fit of some CVs of the arrays that `waits` has saved."""
    with np.load(path) as file:
        own = [file["names"].tolist().index(name) for name in names]
        values, velocities = (file[key][..., own] for key in ("values", "velocities"))
        run = mdgle.Series(values, float(file["dt"]), velocities=velocities, temperature=300)
    models: list[Any] = []
    seconds = _seconds(lambda: models.append(mdgle.fit(run, potential="pmf")))
    assert models[0].varies, "The fit was not refined, so its time says nothing."
    return seconds


def landscape(x: np.ndarray) -> np.ndarray:
    """Of (..., 2) angles, in kJ/mol."""
    return 6 * np.cos(2 * x[..., 0]) + 3 * np.cos(3 * x[..., 1]) + 4 * np.sin(x.sum(axis=-1))


def bias(x: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """In kJ/mol."""
    return SPRING / 2 * np.sum(((x - centers + np.pi) % (2 * np.pi) - np.pi) ** 2, axis=-1)


def window_frames(n_frames: int, side: int = 25) -> tuple[np.ndarray, np.ndarray]:
    """The centres of windows on a square grid, and their (windows, frames, 2) Monte Carlo moves."""
    rng, axis = np.random.default_rng(0), np.linspace(-np.pi, np.pi, side, endpoint=False)
    centers = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    x, frames = centers.copy(), []
    energy = landscape(x)
    for move in range(-200, 3 * n_frames):
        tried = x + 0.2 * rng.standard_normal(x.shape)
        other = landscape(tried) + bias(tried, centers)
        taken = other - energy < KT * rng.exponential(size=len(x))
        x[taken], energy[taken] = tried[taken], other[taken]
        if move >= 0 and move % 3 == 0:
            frames.append((x + np.pi) % (2 * np.pi) - np.pi)
    return centers, np.stack(frames, axis=1)


def as_windows(centers: np.ndarray, frames: np.ndarray) -> list[mdgle.Series]:
    """Each with its two springs."""
    names, periods = ["phi", "psi"], [2 * np.pi] * 2
    return [
        mdgle.Series(own, 0.1, names=names, periods=periods, temperature=300).with_bias(
            [mdgle.Trap(name, center=x, spring=SPRING) for name, x in zip(names, center)]
        )
        for own, center in zip(frames, centers)
    ]


def windows(n_frames: str) -> float:
    """`free_energy` of 625 windows."""
    runs = as_windows(*window_frames(int(n_frames)))
    return _seconds(lambda: mdgle.free_energy(runs))


def first() -> float:
    """A first `simulate`, `fit` and `rate`. The caller gives numba an empty folder."""

    def job() -> None:
        run = mdgle.simulate(mdgle.double_well(), 20_000, 0.01, n_walkers=32, seed=0)
        mdgle.rate(mdgle.fit(run, potential="pmf"), (-np.inf, -0.8), (0.8, np.inf))

    return _seconds(job)


def compiled() -> float:
    """Compile all that a refined fit needs, so that no later job counts that time."""
    for d in (1, 2):
        x = np.linspace(-3, 3, 31)
        energies = 5 * np.sum(np.square(np.meshgrid(*[x] * d)), axis=0)
        table = mdgle.TabulatedPotential([x] * d, energies)
        model = mdgle.GLEModel.from_exponentials(np.ones(d), table, [5], [0.1], temperature=300)
        varying = model.scaled_along(0, [-1, 1], mass=[1, 2], friction=[1, 2])
        run = mdgle.simulate(varying, 2000, 0.01, n_walkers=32, seed=0)
        mdgle.validate(varying, run)
        pushed = run.with_bias(mdgle.Trap(0, center=0, spring=3))
        mdgle.fit(pushed, potential="pmf", refine=False, n_modes=0)
    return 0.0


class Fetcher:
    """A reporter that only fetches positions and velocities."""

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        """At every step."""
        return {"steps": 1, "periodic": False, "include": ["positions", "velocities"]}

    def report(self, simulation: Any, state: Any) -> None:
        """As arrays, the cheapest way."""
        state.getPositions(asNumpy=True)
        state.getVelocities(asNumpy=True)


def reporter_ratio(
    simulation: Any, baseline: list[Any], cvs: list[Any], interval: int, n_steps: int, repeats: int
) -> tuple[float, float]:
    """The baseline's time for a step, and ours over it: the median of many alternating runs."""
    times = np.empty((repeats, 2))
    with (
        tempfile.TemporaryDirectory() as folder,
        mdgle.CVReporter(Path(folder) / "run.h5", interval, cvs) as ours,
    ):
        for repeat, k in np.ndindex(times.shape):
            simulation.reporters, step = (baseline, [ours])[k], simulation.currentStep
            times[repeat, k] = _seconds(lambda: simulation.step(n_steps))
            if k == 0:  # So that our frames follow on, as they would in a real run.
                simulation.currentStep = step
                simulation.context.setTime(step * 0.002)
    return np.median(times[:, 0]) / n_steps, np.median(times[:, 1] / times[:, 0])


def two_particles() -> float:
    """The reporter at every step of two particles on a spring, over a `Fetcher`."""
    system, topology, bond = openmm.System(), app.Topology(), openmm.HarmonicBondForce()
    residue = topology.addResidue("TWO", topology.addChain())
    for name in "AB":
        system.addParticle(12)
        topology.addAtom(name, app.element.carbon, residue)
    bond.addBond(0, 1, 0.3, 1000)
    system.addForce(bond)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(topology, system, integrator, platform)
    simulation.context.setPositions([(0, 0, 0), (0.3, 0, 0)])
    return reporter_ratio(simulation, [Fetcher()], [mdgle.Distance(0, 1)], 1, 10_000, 15)[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mdgle.MdgleWarning)
    result = globals()[sys.argv[1]](*sys.argv[2:])
    print(result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
