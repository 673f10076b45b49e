"""Linear oscillator networks, whose Mori terms are known exactly. Nothing here uses the package."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

TEMPERATURE = 300.0
KT = 0.008314462618 * TEMPERATURE


def relative_error(estimate, exact):
    return np.linalg.norm(np.asarray(estimate) - exact) / np.linalg.norm(exact)


def root(covariance):
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0))


@dataclass
class Network:
    """m ẍ = −hessian·x − m·damping·ẋ − field·ẋ + noise, observed as A = mixing·x[:d] + offset."""

    masses: np.ndarray
    hessian: np.ndarray
    damping: np.ndarray
    mixing: np.ndarray
    field: np.ndarray | float = 0.0
    offset: np.ndarray | float = 0.0

    def __post_init__(self):
        n, d = len(self.masses), len(self.mixing)
        self.n, self.d = n, d
        inverse = np.diag(1 / self.masses)
        drag = np.diag(self.damping) + inverse @ (self.field * np.ones((n, n)))
        zero = np.zeros((n, n))
        self.generator = np.block([[zero, np.eye(n)], [-inverse @ self.hessian, -drag]])
        self.covariance = KT * np.block([[np.linalg.inv(self.hessian), zero], [zero, inverse]])
        self.observe = np.kron(np.eye(2), self.mixing @ np.eye(n)[:d])
        self.gram = self.observe @ self.covariance @ self.observe.T
        self.lift = self.covariance @ self.observe.T @ np.linalg.inv(self.gram)
        self.orthogonal = np.eye(2 * n) - self.lift @ self.observe
        local = (self.observe @ self.generator @ self.lift)[d:]
        self.stiffness, self.friction = -local[:, :d], -local[:, d:]
        self.mass = KT * np.linalg.inv(self.gram[d:, d:])

    def _memory(self, middle):
        g, q = self.generator, self.orthogonal
        return -(self.observe @ g @ middle @ q @ g @ self.lift)[..., self.d :, self.d :]

    def kernel(self, times):
        projected = self.orthogonal @ self.generator @ self.orthogonal
        return self._memory(expm(np.multiply.outer(times, projected)))

    def kernel_integral(self, time):
        n, projected = 2 * self.n, self.orthogonal @ self.generator @ self.orthogonal
        block = np.block([[projected, np.eye(n)], [np.zeros((n, 2 * n))]])
        return self._memory(expm(block * time)[:n, n:])

    @property
    def total_friction(self):
        return self.friction + self.kernel_integral(300.0)

    def correlation(self, times):
        """⟨X(t) X(0)ᵀ⟩ with X = (δA, Ȧ)."""
        decay = expm(np.multiply.outer(times, self.generator))
        return self.observe @ decay @ self.covariance @ self.observe.T

    def run(self, n_frames, dt, seed):
        """Exact frames of A and Ȧ, from a recursive filter on each normal mode."""
        rng = np.random.default_rng(seed)
        step = expm(self.generator * dt)
        kick = root(self.covariance - step @ self.covariance @ step.T)
        poles, vectors = np.linalg.eig(step)
        noise = kick @ rng.standard_normal((2 * self.n, n_frames))
        noise[:, 0] = root(self.covariance) @ rng.standard_normal(2 * self.n)
        frames = np.zeros((n_frames, 2 * self.d))
        for pole, row, column in zip(poles, np.linalg.inv(vectors), (self.observe @ vectors).T):
            if pole.imag >= 0:
                mode = lfilter([1.0], [1.0, -pole], row.real @ noise + 1j * (row.imag @ noise))
                parts = mode.view(float).reshape(-1, 2)
                frames += parts @ np.array([column.real, -column.imag]) * (1 + (pole.imag > 0))
        return frames[:, : self.d] + self.offset, frames[:, self.d :]


def network(d, n_hidden=None, seed=0, field=0.0, direct=0.0):
    """Observed oscillators of unequal scale, tied by springs to damped hidden ones."""
    rng = np.random.default_rng(seed)
    n_hidden = n_hidden or d + 1
    n = d + n_hidden
    masses = rng.uniform(1.0, 3.0, n)
    ties = rng.normal(size=(n_hidden, d)) / np.sqrt(d)
    ties[:d] += np.eye(d)[:n_hidden]
    stretch = np.hstack([-ties, np.eye(n_hidden)])
    springs = rng.uniform(15.0, 60.0, n_hidden)
    wells = rng.normal(size=(d, d)) / np.sqrt(d)
    hessian = stretch.T * springs @ stretch
    hessian[:d, :d] += 8 * wells @ wells.T + 12 * np.eye(d)
    damping = np.concatenate([np.full(d, direct), rng.uniform(3.0, 9.0, n_hidden)])
    scales = np.geomspace(0.05, 20.0, d) if d > 1 else np.ones(1)
    mixing = scales[:, None] * (np.eye(d) + 0.4 * rng.normal(size=(d, d)) / np.sqrt(d))
    lorentz = np.zeros((n, n))
    lorentz[0, 1], lorentz[1, 0] = -field, field
    return Network(masses, hessian, damping, mixing, lorentz, offset=5 * scales)
