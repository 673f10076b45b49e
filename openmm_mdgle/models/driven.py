"""The terms of the non-equilibrium Mori equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from ..core.conditions import Sampled
from ..core.findings import Finding, Traceable
from ..core.jackknife import significance
from ..core.results import Result, result
from ..core.text import Display, Table, quoted, with_error
from ..core.units import Array, Quantity
from .interpolation import interpolate, interpolate_2d, to_times

_OUTSIDE = "Ask within the protocol."
PROTOCOL_TIME = "time in the protocol"
"""The protocol of frames that a driven equation made, which marks them as driven."""


def column_signs(d: int) -> Array:
    """The signs with which the columns of [D, K, γ], then of [Γ_1, Γ_A, Γ_Ȧ], enter Ä."""
    return np.repeat([[1, -1, -1], [1, 1, -1]], [1, d, d], axis=1)


@result("DrivenTerms")
class DrivenTerms(Result):
    """The terms of a `DrivenGLE`, which describes these fields, or their standard errors."""

    mean: Array
    times: Array
    local_samples: Array
    kernel_samples: Array

    _cubic: ClassVar[bool] = False

    @property
    def max_lag(self) -> float:
        """The longest t − s at which the kernels are known."""
        step, n = self.times[1] - self.times[0], self.kernel_samples.shape[1]
        return float(step * (n if n == len(self.times) - 1 else n - 1))

    def force(self, t: Quantity) -> Array:
        """D(t), of shape (..., d), in units per ps²."""
        return self.local_terms(t)[..., 0]

    def stiffness(self, t: Quantity) -> Array:
        """K(t), of shape (..., d, d), in ps⁻²."""
        return self.local_terms(t)[..., 1 : len(self.mean) + 1]

    def friction(self, t: Quantity) -> Array:
        """γ(t), in ps⁻¹."""
        return self.local_terms(t)[..., len(self.mean) + 1 :]

    def constant_kernel(self, s: Quantity, t: Quantity) -> Array:
        """Γ_1(s, t), of shape (..., d), in units per ps³."""
        return self.kernels(s, t)[..., 0]

    def position_kernel(self, s: Quantity, t: Quantity) -> Array:
        """Γ_A(s, t), of shape (..., d, d), in ps⁻³."""
        return self.kernels(s, t)[..., 1 : len(self.mean) + 1]

    def velocity_kernel(self, s: Quantity, t: Quantity) -> Array:
        """Γ_Ȧ(s, t), in ps⁻²."""
        return self.kernels(s, t)[..., len(self.mean) + 1 :]

    def local_terms(self, t: Quantity) -> Array:
        """[D, K, γ] side by side."""
        return interpolate(self._middles(), self.local_samples, self._within(t), cubic=self._cubic)

    def kernels(self, s: Quantity, t: Quantity) -> Array:
        """[Γ_1, Γ_A, Γ_Ȧ] side by side."""
        s, t = np.broadcast_arrays(self._within(s), self._within(t))
        remedy = "Give s ≤ t, and for longer lags give extract_driven() a larger max_lag."
        lag = to_times(t - s, 0.0, self.max_lag, "The kernel at t − s", remedy)
        lags = (self.times - self.times[0])[: self.kernel_samples.shape[1]]
        return interpolate_2d(self._middles(), lags, self.kernel_samples, s, lag, cubic=self._cubic)

    def _middles(self) -> Array:
        return (self.times[1:] + self.times[:-1]) / 2

    def _within(self, t: Quantity) -> Array:
        return to_times(t, self.times[0], self.times[-1], "The equation", _OUTSIDE)

    def display(self) -> Display:
        return [f"Terms of a driven GLE from {self.times[0]:g} to {self.times[-1]:g} ps"]


@result("DrivenGLE")
class DrivenGLE(DrivenTerms, Sampled):
    """The terms of the paper's equation, from `extract_driven` or `Response.equation`.

        Ä(t) = D(t) − K(t) δA(t) − γ(t) Ȧ(t)
               + ∫ds [Γ_1(s, t) + Γ_A(s, t) δA(s) − Γ_Ȧ(s, t) Ȧ(s)] + F

    Read them from `force`, `stiffness`, `friction`, `constant_kernel`, `position_kernel` and
    `velocity_kernel`. Their times are in ps on the protocol's clock, with s ≤ t, and broadcast.

    Attributes:
        mean: The point from which δA is measured, of shape (d,).
        times: Of the frames, in ps. The terms were solved for halfway between them.
        local_samples: [D, K, γ] side by side, of shape (frames − 1, d, 2d + 1).
        kernel_samples: [Γ_1, Γ_A, Γ_Ȧ] at (s, s + k dt), of shape (frames − 1, lags, d, 2d + 1).
        errors: The same terms, as standard errors.
        projection: "equilibrium" for the paper's equation, or "driven".
        form: "general" or "uncorrelated".
        n_replicas: That it was estimated from; 0 from a `Response`.
        effective_samples: How many equilibrium replicas the estimate is worth, at each of `times`.
            From a `Response`, its frames.
        memory: 𝒢(u, t), the local terms at u plus the kernels' integral from u to t, with their
            signs. Here u is at half steps, and t = u + (k + ½) dt. It is the plain solution of the
            Volterra equation, whose noise matches the ensemble's own, so simulations use it. The
            terms above also draw on the paper's closed forms.
        ensemble_mean: ⟨(δA, Ȧ)⟩ at each time, of shape (frames, 2d).
        ensemble_covariance: ``[s, k]`` is their covariance between the frames s + k and s.
        protocol: The value of each driving parameter at each frame, by name.
        notes: Its doubts and advice, each a `Finding`.
        undriven_memory: From `response`, the 𝒢 of equilibrium, which `ensemble_covariance` and the
            noise go with.
        names: One for each of the d CVs.
        units: Of each CV, as text for labels.
        periods: Of each CV, in its unit, or None for one that has none.
        dt: The time between frames, in ps.
        temperature: In K, or None if it is not known.
        thermostat_friction: Of the run's Langevin thermostat in ps⁻¹, or None if it is not known.
        doubts: Each `Finding` that speaks against the data being one equilibrium ensemble.
        inherited: The other findings of what it was made from. `.findings` gives all.
    """

    errors: DrivenTerms
    projection: str
    form: str
    n_replicas: int
    effective_samples: Array
    memory: Array
    ensemble_mean: Array
    ensemble_covariance: Array
    protocol: Mapping[str, Array]
    notes: Sequence[Finding]
    undriven_memory: Array | None = None

    _cubic: ClassVar[bool] = True

    def display(self) -> Display:
        other = "Non-stationary GLE, projected on the driven ensemble (not the paper's equation),"
        title = other if self.projection == "driven" else "Non-equilibrium Mori GLE"
        d, picks = self.n_cvs, np.linspace(self.times[0], self.times[-1], 9)[1::2]
        rows = [["clearest element", *(f"t = {t:.3g} ps" for t in picks)]]
        lag = min(self.max_lag, self.dt)
        local = self.local_terms(picks), self.errors.local_terms(picks)
        kernels = self.kernels(picks - lag, picks), self.errors.kernels(picks - lag, picks)
        for labels, (values, errors) in [("DKγ", local), (("Γ_1", "Γ_A", "Γ_Ȧ"), kernels)]:
            for label, part in zip(labels, (slice(1), slice(1, d + 1), slice(d + 1, None))):
                v, e = (x[..., part].reshape(len(picks), -1) for x in (values, errors))
                k = significance(v, e).mean(axis=0).argmax()
                rows.append([label, *map(with_error, v[:, k], e[:, k])])
        origin = "It is from an undriven run."
        if self.undriven_memory is None:
            fewest = f"the smallest effective sample is {self.effective_samples.min():,.0f}"
            origin = f"{self.n_replicas:,} replicas; {fewest}."
        head = (
            f"{title} of {quoted(self.names)}, {self.form} form, from {self.times[0]:g} to "
            f"{self.times[-1]:g} ps with lags up to {self.max_lag:g} ps. {origin}"
        )
        return [head, Table(rows), *self.notes]


@result("LocalTerms")
class LocalTerms(Traceable):
    """D(t) and K(t) from the paper's closed forms, or their standard errors.

    Attributes:
        times: Of the protocol, in ps, of shape (times,).
        force_samples: D in units per ps², of shape (times, d).
        stiffness_samples: K in ps⁻², of shape (times, d, d).
        errors: The same, as standard errors.
        inherited: The findings of the run, which `.findings` gives too.
    """

    times: Array
    force_samples: Array
    stiffness_samples: Array
    errors: LocalTerms | None = None

    def force(self, t: Quantity) -> Array:
        """D(t) = β⟨P Ȧ⟩, linear between `times`."""
        return self._at(self.force_samples, t)

    def stiffness(self, t: Quantity) -> Array:
        """K(t) = (G_Ȧ − β⟨Ȧ P δAᵀ⟩) G_A⁻¹, linear between `times`."""
        return self._at(self.stiffness_samples, t)

    def _at(self, samples: Array, t: Quantity) -> Array:
        times = to_times(t, self.times[0], self.times[-1], "The term", "Probe at more times.")
        return interpolate(self.times, samples, times, cubic=False)

    def display(self) -> Display:
        span = f"{len(self.times)} times from {self.times[0]:g} to " if self.times[1:].size else ""
        return [f"D(t) and K(t) from an undriven run, at {span}{self.times[-1]:g} ps"]
