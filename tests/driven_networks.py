"""A linear network under a drive, with every term of the paper's equation known exactly."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from tests.networks import KT, Network, network, root


@dataclass
class DrivenNetwork:
    """H1 = f(t)·x − ½ xᵀ k(t) x, on observed and hidden coordinates alike."""

    net: Network
    push: np.ndarray
    squeeze: np.ndarray
    strength: float = 1.0

    def force(self, t):
        return self.strength * self.push * np.sin(2.5 * t)

    def spring(self, t):
        return self.strength * self.squeeze * np.sin(4.0 * t + 0.3) * (1 - np.exp(-5 * t))

    def generator(self, t):
        """Of w = (1, x, v)."""
        n = self.net.n
        generator = np.pad(self.net.generator, (1, 0))
        generator[1 + n :, : 1 + n] += (
            np.column_stack([self.force(t), -self.spring(t)]) / self.net.masses[:, None]
        )
        return generator

    def _projection(self):
        observe, lift = (np.pad(x, (1, 0)) for x in (self.net.observe, self.net.lift))
        observe[0, 0] = lift[0, 0] = 1
        return observe[-self.net.d :], lift, np.eye(len(lift)) - lift @ observe

    def local_terms(self, t):
        """[D, K, γ]."""
        rows, lift, _ = self._projection()
        return rows @ self.generator(t) @ lift * np.repeat([1, -1, -1], [1, self.net.d, self.net.d])

    def kernels(self, s, lags, step=0.01):
        """[Γ_1, Γ_A, Γ_Ȧ] at (s, s + lags), by the time-ordered propagator of Q M Q."""
        rows, lift, q = self._projection()
        carried, now, out = q @ self.generator(s) @ lift, s, []
        for t in s + lags:
            while now < t - step / 2:
                carried = expm(q @ self.generator(now + step / 2) @ q * step) @ carried
                now += step
            out.append(rows @ self.generator(t) @ carried)
        return np.array(out) * np.repeat([1, 1, -1], [1, self.net.d, self.net.d])

    def run(self, n_replicas, times, seed, substeps=2):
        """A, Ȧ and the work, with the power integrated by Simpson's rule."""
        rng, net, n = np.random.default_rng(seed), self.net, self.net.n
        h = (times[1] - times[0]) / substeps
        still = expm(net.generator * h)
        kick = root(net.covariance - still @ net.covariance @ still.T)
        w = root(net.covariance) @ rng.standard_normal((2 * n, n_replicas))

        def power(t):
            return np.sum((self.force(t)[:, None] - self.spring(t) @ w[:n]) * w[n:], axis=0)

        frames, work = [net.observe @ w], [np.zeros(n_replicas)]
        for start in times[:-1]:
            powers = [power(start)]
            for t in start + h * np.arange(substeps):
                step = expm(self.generator(t + h / 2) * h)
                w = step[1:, 1:] @ w + step[1:, :1] + kick @ rng.standard_normal(w.shape)
                powers.append(power(t + h))
            frames.append(net.observe @ w)
            work.append(work[-1] + h / 3 * (powers[0] + 4 * powers[1] + powers[2]))
        frames = np.array(frames).transpose(2, 0, 1)
        return frames[..., : net.d] + net.offset, frames[..., net.d :], np.array(work).T


def driven_network(strength=1.0):
    rng = np.random.default_rng(1)
    net = network(2, n_hidden=2, seed=4)
    push = np.sqrt(KT) * np.array([0.5, 0.8, 2.0, -1.6])
    couplings = rng.normal(size=(4, 4))
    squeeze = np.diag([9.0, 7.0, 8.0, -7.0]) + 2 * (couplings + couplings.T) * (1 - np.eye(4))
    return DrivenNetwork(net, push, squeeze, strength)
