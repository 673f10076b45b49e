"""Time series with known dynamics, made without the package's engines."""

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from tests.networks import KT


def overdamped(n, time, seed, n_runs=None):
    """Unit variance, and a relaxation time in frames. Its friction coefficient is kT × time."""
    kicks = np.random.default_rng(seed).normal(size=(n_runs or 1, n))
    keep = np.exp(-1 / time)
    kicks[:, 1:] *= np.sqrt(1 - keep**2)
    runs = lfilter([1], [1, -keep], kicks)
    return runs[..., None] if n_runs else runs[0]


def damped(n, dt, seed, mass=20.0, spring=800.0, friction=15.0):
    """The values and velocities of a Langevin oscillator, sampled exactly."""
    scale = np.sqrt(KT / np.array([spring, mass]))
    omega = np.sqrt(spring / mass)
    step = expm(dt * np.array([[0, omega], [-omega, -friction]]))
    kicks = np.random.default_rng(seed).normal(size=(2, n))
    kicks[:, 1:] = np.linalg.cholesky(np.eye(2) - step @ step.T) @ kicks[:, 1:]
    poles, vectors = np.linalg.eig(step)
    modes = [lfilter([1], [1, -p], row) for p, row in zip(poles, np.linalg.solve(vectors, kicks))]
    return (vectors @ modes).real * scale[:, None]


def bonds(n, seed, n_bonds=5, time=25):
    """A smooth count of bonds, which rests at whole numbers."""
    formed = np.clip(overdamped(n, time, seed, n_bonds)[..., 0] - 0.8, 0, 1)
    return np.sum(np.sin(np.pi / 2 * formed) ** 2, axis=0)
