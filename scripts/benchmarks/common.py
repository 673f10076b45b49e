"""Timing, and the models that the benchmarks use."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import openmm_mdgle as mdgle

Rows = Iterator[tuple[str, str, str, str, str]]


def best_times(*jobs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The shortest time of each job. They take turns, so that a busy moment hits all alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, k in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[k]()
        times[repeat, k] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def python(code: str) -> str:
    """Run code in a new process, and return what it prints."""
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def model(d: int, n_times: int = 3, *, tabulated: bool = False) -> mdgle.GLEModel:
    """d coupled CVs, with d auxiliary variables for each memory time."""
    rng = np.random.default_rng(0)

    def matrix(size: float) -> np.ndarray:
        a = rng.normal(size=(d, d))
        return size * (0.6 * np.eye(d) + 0.4 * a @ a.T / d)

    potential: Any = mdgle.HarmonicPotential(np.zeros(d), matrix(40))
    if tabulated:
        axis = np.linspace(-np.pi, np.pi, 64, endpoint=False)
        x, y = np.meshgrid(axis, axis, indexing="ij")
        energies = 3 * np.cos(2 * x) + 2 * np.cos(3 * y) + np.sin(x + y)
        potential = mdgle.TabulatedPotential([axis, axis], energies, periods=[2 * np.pi] * 2)
    frictions, times = [matrix(5) for _ in range(n_times)], np.geomspace(0.08, 0.8, n_times)
    return mdgle.GLEModel.from_exponentials(matrix(2), potential, frictions, times, temperature=300)
