"""The thermostat of one type of bead, from the trials so far.

The transform of a VACF is C(0) / (s + K(s)), where the kernel K holds both the forces between the
beads and their thermostat. A trial tells what the forces add. With that known, the VACF under any
similar thermostat follows without a simulation, and its modes are fitted to the all-atom run's.
At long times the forces add more as the thermostat does, which is the gain here (Klippenstein, Wolf
and van der Vegt, 2024).

Times are in frames. The parameters are γ, and for each mode k, a, b and ω: its auxiliary variables
have the drift [[a, ω], [−ω, b]], and the first is coupled to the velocity by √k.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from ..core import jackknife
from ..core.units import Array
from ..models.fit_results import UNMOVED, FitErrors
from ..models.gle_model import GLEModel
from ..potentials.harmonic import HarmonicPotential
from .motion import diffusion, normalised, running_diffusion

VACF_FLOOR, DIFFUSION_FLOOR = 0.004, 0.007
"""Misses that count as noise: of the normalised VACF, and as a share of D."""
DIFFUSION_WEIGHT = 10.0
"""D is one number among a hundred lags, and must count as much as all of them."""
SLOWEST, FASTEST = 6.0, 1.0
"""A mode decays so many times within the lags, which could not tell its friction otherwise, and by
no more than this in a frame."""
DAMPING = 2.5
"""In the transforms the last lag has a weight of exp(−this), so that the end does not ring."""
NEW_MODE, CLEAR_MODE = 0.7, 12.0
"""A further mode must leave this share of χ², and lower it by so much."""
EXTRAPOLATION = 0.25
"""A trial that misses D by some share predicts it with about this share of that as its error."""
LEAST_FRICTION = 0.005
"""As a share of the run's own. Beads that need none must still be held at their temperature."""


@dataclasses.dataclass(frozen=True)
class Seen:
    """The (estimates, lags) VACF of a trial, and the parameters that it was made with."""

    vacf: Array
    parameters: Array


def total_friction(parameters: Array) -> float:
    """γ + ∫Γ."""
    return float(_kernel(parameters, np.zeros(1))[0])


def _kernel(parameters: Array, s: Array) -> Array:
    k, a, b, omega = parameters[1:].reshape(-1, 4).T[:, :, None]
    return parameters[0] + np.sum(k * (s + b) / ((s + a) * (s + b) + omega**2), axis=0)


class Thermostat:
    """For a type whose run has the (estimates, lags) VACF `target`, in units of kT / m.

    `heavier` is the mass of its molecule over its own. `frequency` is that of its vibration among
    its neighbours, above which their forces cannot add to the thermostat's friction.
    """

    def __init__(
        self, target: Array, heavier: float, frequency: float, *, with_memory: bool
    ) -> None:
        n = target.shape[-1]
        self._target, self._heavier, self._frequency, self._n = target, heavier, frequency, n
        self._size = scipy.fft.next_fast_len(4 * n, real=True)
        self._weights = np.exp(-DAMPING * np.arange(n) / n) * np.where(np.arange(n), 1.0, 0.5)
        z = np.exp(-DAMPING / n - 2j * np.pi * np.arange(self._size // 2 + 1) / self._size)
        self._s = 2 * (1 - z) / (1 + z)
        spaced = np.unique(np.geomspace(1, n - 1, 14 * int(np.log2(n))).round().astype(int))
        self._lags = spaced if with_memory else spaced[:0]
        self._ranges = [slice(n // 3 ** (k + 1), n // 3**k) for k in range(2 if with_memory else 1)]
        self._floors = np.repeat(
            [VACF_FLOOR, DIFFUSION_FLOOR], [len(self._lags), len(self._ranges)]
        )
        self._scale = diffusion(target[0], 1.0)
        self._wanted = self._measures(target)

    def _measures(self, vacf: Array) -> Array:
        running = running_diffusion(vacf, 1.0) / self._scale
        means = np.stack([running[..., lags].mean(axis=-1) for lags in self._ranges], axis=-1)
        return np.concatenate([normalised(vacf)[..., self._lags], means], axis=-1)

    def _noise(self, stack: Array) -> Array:
        return jackknife.standard_error(stack, jackknife.block_weights(np.ones(len(stack) - 1)))

    def _gain(self, trials: Sequence[Seen]) -> float:
        """By how much the friction rises with the thermostat's, from no thermostat to the last."""
        bare, last = (
            1 / max(float(diffusion(x.vacf[0], 1.0)), 1e-9) for x in (trials[0], trials[-1])
        )
        own = total_friction(trials[-1].parameters)
        is_measured = last > 1.2 * bare and own > 0
        return (
            float(np.clip((last - bare) / own, 1, 3 * self._heavier))
            if is_measured
            else 1.4 * self._heavier
        )

    def _predictor(self, trials: Sequence[Seen], gain: float) -> Callable[..., Array]:
        """From parameters to the measures of each estimate, or of the `picked` one."""
        factor, parts, weights = 1 + (gain - 1) / (1 + 3 * self._s / self._frequency), [], []
        for trial in trials:
            transform = scipy.fft.rfft(trial.vacf * self._weights, self._size)
            parts.append(1 / transform - factor * _kernel(trial.parameters, self._s))
            stack = self._measures(trial.vacf)
            miss = np.abs(stack[0] - self._wanted[0]).max()
            weights.append(1 / (self._noise(stack)[-1] ** 2 + (EXTRAPOLATION * miss) ** 2 + 1e-12))
        forces = np.average(parts, axis=0, weights=weights)

        def predicted(parameters: Array, picked: int | slice = 0) -> Array:
            transform = 1 / (forces[picked] + factor * _kernel(parameters, self._s))
            return self._measures(
                scipy.fft.irfft(transform, self._size)[..., : self._n] / self._weights
            )

        return predicted

    def improve(self, trials: Sequence[Seen], most_modes: int) -> tuple[Array, float]:
        """The best parameters, and by how many errors their VACF differs from the last trial's."""
        predicted, last = self._predictor(trials, self._gain(trials)), trials[-1].parameters
        # The run is followed as closely as a trial can tell, however noisy it is itself.
        noise = self._noise(self._measures(trials[-1].vacf))
        noise = np.hypot(noise, np.minimum(self._noise(self._wanted), noise))
        errors = np.hypot(noise, self._floors)
        errors[len(self._lags)] /= DIFFUSION_WEIGHT

        def solved(start: Array) -> tuple[float, Array]:
            low, high = self._bounds(len(start) // 4)
            found = scipy.optimize.least_squares(
                lambda x: (predicted(x) - self._wanted[0]) / errors,
                np.clip(start, low + 1e-9, high - 1e-9),
                bounds=(low, high),
                x_scale=np.r_[1, [self._frequency, 1, 1, 1] * (len(start) // 4)] * self._frequency,
                ftol=1e-4,
                max_nfev=80,
            )
            return 2 * found.cost, found.x

        cost, best = solved(last)
        while len(best) // 4 < most_modes:
            better, grown = min(map(solved, self._with_a_mode(best)), key=lambda pair: pair[0])
            if better > min(NEW_MODE * cost, cost - CLEAR_MODE):
                break
            cost, best = better, grown
        change = (predicted(best) - predicted(last)) / np.hypot(noise, self._floors)
        return best, float(max(np.sqrt(np.mean(change**2)), abs(change[len(self._lags)])))

    def _bounds(self, n_modes: int) -> tuple[Array, Array]:
        slowest = SLOWEST / self._n
        low = np.r_[
            LEAST_FRICTION / self._scale / self._heavier, [0, slowest, slowest, 0] * n_modes
        ]
        return low, np.r_[2 * FASTEST, [FASTEST] * 4 * n_modes]

    def _with_a_mode(self, parameters: Array) -> list[Array]:
        """Starts with a weak one that decays or oscillates, at rates near the bead's own."""
        weaker = parameters * np.r_[0.5, np.ones(len(parameters) - 1)]
        friction = max(total_friction(parameters), 0.1 / self._scale / self._heavier)
        rates = self._frequency * np.array([[0.2, 0.05], [1, 0.3], [0.3, 0.6], [0.5, 1.5], [1, 3]])
        return [np.r_[weaker, friction * rate / 3, rate, rate, omega] for rate, omega in rates]

    def model(self, parameters: Array, dt: float, mass: float, temperature: float) -> GLEModel:
        """With frames dt ps apart."""
        drift = np.zeros((1 + len(parameters) // 2,) * 2)
        drift[0, 0] = abs(parameters[0])
        for i, (k, a, b, omega) in zip(
            range(1, len(drift), 2), np.abs(parameters[1:]).reshape(-1, 4)
        ):
            drift[i : i + 2, i : i + 2] = [[a, omega], [-omega, b]]
            drift[0, i], drift[i, 0] = np.sqrt(k), -np.sqrt(k)
        free = HarmonicPotential([0.0], 0.0)
        return GLEModel(
            np.array([[mass]]), free, temperature, drift / dt, names=["x"], units=["nm"]
        )

    def errors(
        self,
        trials: Sequence[Seen],
        parameters: Array,
        model_of: Callable[[Array], GLEModel],
        *,
        alone: bool,
    ) -> FitErrors:
        """From the noise of the run and of the trials, and from what the fit leaves of D.

        Among other types the gain is that of all thermostats together, and one's own may be 1.
        """
        predicted = self._predictor(trials, self._gain(trials) if alone else self._heavier)
        weights, here = (
            jackknife.block_weights(np.ones(len(self._wanted) - 1)),
            predicted(parameters),
        )
        noises = np.vstack(
            [
                jackknife.deviations(x, weights)
                for x in (self._wanted, predicted(parameters, slice(None)))
            ]
        )
        errors = np.hypot(np.linalg.norm(noises, axis=0), self._floors)
        errors[len(self._lags)] /= DIFFUSION_WEIGHT
        left = np.zeros_like(here)
        left[len(self._lags) :] = np.hypot(here - self._wanted[0], self._floors)[len(self._lags) :]
        steps = 1e-5 * np.diag(np.abs(parameters) + 0.01 * self._frequency)

        def terms(x: Array) -> Array:
            model = model_of(x)
            return np.r_[
                model.friction.ravel(),
                model.total_friction.ravel(),
                np.resize(model.memory_times, len(times)),
            ]

        times = model_of(parameters).memory_times
        slopes = np.array([(predicted(parameters + step) - here) / errors for step in steps]).T
        moves = np.linalg.lstsq(slopes, (np.vstack([noises, left]) / errors).T, rcond=1e-4)[0]
        changes = (
            np.array([terms(parameters + step) - terms(parameters) for step in steps]).T @ moves
        )
        (direct, total), of_times = np.split(np.linalg.norm(changes, axis=1), [2])
        mass, one = model_of(parameters).mass, np.ones((1, 1))
        # A time that is held at a bound does not move with the noise, but is not known for that.
        of_times = np.where(of_times < UNMOVED * times, np.inf, of_times)
        return FitErrors(0 * one, direct * one, total * one, total * mass, of_times)
