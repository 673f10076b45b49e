"""Runs that are not in equilibrium, from an integrator that shares nothing with the package.

U = barrier (x² − 1)² kT, and the friction triples on the barrier's near side. Lengths are in nm.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy.integrate import cumulative_trapezoid

import openmm_mdgle as mdgle
from tests.networks import KT

STOP, GRID = 0.7, np.linspace(-2, 2, 801)
SOURCE, TARGET = (None, -1.0), (STOP, None)
WIDTH, TEMPERING = 0.12, 9.0


class Particle(NamedTuple):
    """Far from the barrier it has this `friction`, per kT. No `mass` means no inertia."""

    barrier: float = 12.0
    friction: float = 10.0
    mass: float = 0.0
    memory: float = 0.0
    step: float = 2e-4

    def diffusion(self, x):
        return 1 / (self.friction * factor(x))

    def model(self):
        """The same as a GLE, for the time of a particle with inertia."""
        table = mdgle.TabulatedPotential([GRID], KT * self.barrier * (GRID**2 - 1) ** 2)
        terms = ([KT * self.friction], [self.memory]) if self.memory else ([], [])
        plain = mdgle.GLEModel.from_exponentials(
            KT * self.mass,
            table,
            *terms,
            temperature=300,
            instantaneous=0 if self.memory else KT * self.friction,
            names=["x"],
        )
        return plain.scaled_along("x", GRID[::10], friction=factor(GRID[::10]))

    def time(self):
        """From −1 to the stop, without inertia."""
        x = np.linspace(-2, STOP, 5000)
        energy = self.barrier * (x**2 - 1) ** 2
        behind = cumulative_trapezoid(np.exp(-energy), x, initial=0)
        return cumulative_trapezoid(behind * np.exp(energy) / self.diffusion(x) * (x > -1), x)[-1]


@numba.njit(cache=True)
def factor(x):
    return 1 + 2 * np.exp(-((x + 0.1) ** 2) / 0.3)


@numba.njit(cache=True)
def _run(particle, x, stride, n_frames, ends, bias, pace, height, seed):
    """Heun's scheme, or BAOAB. Energies are in kT, and `bias` grows on the GRID."""
    barrier, friction, mass, memory, dt = particle
    np.random.seed(seed)
    frames, hills, cell = np.zeros((n_frames, 2)), [(0.0, 0.0, 0.0)], GRID[1] - GRID[0]
    u, s, speed = np.random.randn(), np.random.randn(), 1 / np.sqrt(max(mass, 1e-9))
    slopes = np.zeros(len(GRID))
    slopes[1:-1] = (bias[2:] - bias[:-2]) / (2 * cell)

    def read(table, x):
        k = int((x - GRID[0]) / cell)
        return table[k] + (table[k + 1] - table[k]) * (x - GRID[k]) / cell

    def force(x):
        return -4 * barrier * x * (x * x - 1) - read(slopes, x)

    def drift(x):  # Stratonovich's, which has half of Itô's D′.
        return (force(x) + (factor(x) - 1) * (x + 0.1) / 0.3 / factor(x)) / (friction * factor(x))

    for frame in range(n_frames):
        frames[frame] = x, read(bias, x)
        if not ends[0] < x < ends[1]:
            return frames[: frame + 1], hills[1:]
        if pace and frame and frame % pace == 0:
            hills.append((frame * stride * dt, x, height * np.exp(-read(bias, x) / TEMPERING)))
            hill = hills[-1][2] * np.exp(-(((GRID - x) / WIDTH) ** 2) / 2)
            bias += hill
            slopes -= hill * (GRID - x) / WIDTH**2
        for _ in range(stride):
            noise = np.random.randn()
            if not mass:
                noise *= np.sqrt(2 * dt / friction)
                first = drift(x) * dt + noise / np.sqrt(factor(x))
                x += (first + drift(x + first) * dt + noise / np.sqrt(factor(x + first))) / 2
                continue
            u += force(x) * speed * dt / 2
            x += u * speed * dt / 2
            rate = friction * factor(x) / mass
            if memory:
                cos, sin = (
                    np.cos(np.sqrt(rate / memory) * dt / 2),
                    np.sin(np.sqrt(rate / memory) * dt / 2),
                )
                u, s = cos * u - sin * s, sin * u + cos * s
                s = s * np.exp(-dt / memory) + np.sqrt(-np.expm1(-2 * dt / memory)) * noise
                u, s = cos * u - sin * s, sin * u + cos * s
            else:
                u = u * np.exp(-rate * dt) + np.sqrt(-np.expm1(-2 * rate * dt)) * noise
            x += u * speed * dt / 2
            u += force(x) * speed * dt / 2
    return frames, hills[1:]


def _series(frames, dt):
    return mdgle.Series(frames[:, 0], dt, names=["x"], temperature=300)


def shots(particle, seed, *, n_runs=400, stride=10, n_frames=100, stop=np.inf):
    """From the barrier's top. They end at ±`stop`, or after `n_frames`."""
    settings = stride, n_frames, (-stop, stop), 0 * GRID, 0, 0.0
    runs = (_run(tuple(particle), 0.0, *settings, 10_000 * seed + k)[0] for k in range(n_runs))
    return [_series(frames, stride * particle.step) for frames in runs]


def from_the_well(
    particle, seed, *, n_runs=30, stride=50, pace=50, height=0.5, bias=0.0, most=10**6
):
    """Each run's (frames, 2) of x and its bias in kT, and its (hills, 3) of time, x and height."""
    for k in range(n_runs):
        settings = stride, most, (-np.inf, STOP), bias + 0 * GRID, pace, height, 10_000 * seed + k
        frames, hills = _run(tuple(particle), -1.0, *settings)
        yield frames, np.reshape(hills, (-1, 3))


def metadynamics(particle, seed, *, stride=50, **settings):
    """Infrequent, with each run's own hills."""
    runs = []
    for frames, hills in from_the_well(particle, seed, stride=stride, **settings):
        times, centers, heights = hills.T
        shapes = centers[:, None], np.full((len(hills), 1, 1), WIDTH), KT * heights
        # They act from just after their frame.
        laid = mdgle.Hills(times + 1e-9, *shapes, 1 + TEMPERING, False, cvs=("x",), periods=(None,))
        runs.append(_series(frames, stride * particle.step).with_bias(laid))
    return runs


def flooding(particle, seed, depth, *, stride=50, **settings):
    """Under a fixed Gaussian of this `depth` in kT."""
    bias = depth * np.exp(-(((GRID + 1) / 0.3) ** 2) / 2)
    potential = mdgle.TabulatedPotential([GRID], KT * bias)
    runs = from_the_well(particle, seed, stride=stride, pace=0, bias=bias, **settings)
    return [_series(x, stride * particle.step).with_bias(potential) for x, _ in runs]


def write_colvars(folder, particle, seed, *, stride, **settings):
    """A folder for each run, with its COLVAR and its HILLS as PLUMED writes them."""
    for k, (frames, hills) in enumerate(from_the_well(particle, seed, stride=stride, **settings)):
        (own := folder / f"run{k}").mkdir(parents=True)
        times, ones = stride * particle.step * np.arange(len(frames)), np.ones(len(hills))
        heights = KT * hills[:, 2] * (1 + TEMPERING) / TEMPERING
        for name, fields, columns in [
            ("COLVAR", "metad.bias", [times, frames[:, 0], KT * frames[:, 1]]),
            ("HILLS", "sigma_x height biasf", [*hills.T[:2], WIDTH * ones, heights, 10 * ones]),
        ]:
            header = f"#! FIELDS time x {fields}"
            np.savetxt(own / name, np.column_stack(columns), "%.6f", header=header, comments="")
