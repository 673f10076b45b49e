"""The GLE as a Markovian system of CVs and auxiliary variables."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from openmm import unit

from ..feedback import matrix_text, paragraph, quoted, table, with_error
from ..linalg import symmetric_part, thin_root, to_symmetric
from ..potentials.base import Potential
from ..potentials.harmonic import HarmonicPotential
from ..results import Labelled, Result, make_labels, result
from ..units import (
    BOLTZMANN,
    KJ_MOL,
    PS,
    Array,
    Quantity,
    per_cv_units,
    to_array,
    to_positive,
    to_temperature,
)
from .interpolation import to_times


@result("FitErrors")
class FitErrors(Result):
    """Standard errors of a fitted model's terms of the same name."""

    mass: Array
    friction: Array
    total_friction: Array
    friction_coefficient: Array
    memory_times: Array


@result("FitReport")
class FitReport(Result):
    """What `fit` chose, how well it did, and what the data left open."""

    dt: float
    max_lag: float
    n_modes: int
    misfit: float
    """The root mean square relative error of the mean squared displacements."""
    undetermined: tuple[str, ...]
    long_enough: bool
    notes: tuple[str, ...]
    noise: tuple[float, ...] = ()
    """The standard deviation of the white noise that was allowed for, in each CV."""
    exposure: float = 0.0

    def summary(self) -> str:
        modes = "1 mode" if self.n_modes == 1 else f"{self.n_modes} modes"
        head = (
            f"Fitted with {modes} to lags from {self.dt:g} to {self.max_lag:g} ps, "
            f"with a misfit of {self.misfit:.1%} in the mean squared displacements."
        )
        return "\n".join(map(paragraph, [head, *self.notes]))


@result("Schedule")
class Schedule(Result):
    """How a driven model differs from its equilibrium one, at each of `times`.

    With z = (u, s) as in `GLEModel`, the thermostat's part of the motion becomes
    dz = [coupling·(A − center) + push − drift·z] dt + noise, where the noise has the covariance
    ``diffusion``·dt. All four are linear between the times.
    """

    times: Array
    center: Array
    drift: Array
    coupling: Array
    push: Array
    diffusion: Array


@result("GLEModel")
class GLEModel(Labelled):
    """M Ä = −∇U(A) − M γ Ȧ − M ∫Γ(t − s) Ȧ(s) ds + noise, by a Markovian embedding.

    Let Ȧ = L u, with L the Cholesky factor of kT M⁻¹, and let s be the auxiliary variables. Then

        d(u, s) = (−Lᵀ∇U / kT, 0) dt − 𝐀 (u, s) dt + 𝐁 dW,     𝐁𝐁ᵀ = 𝐀 + 𝐀ᵀ,

    where 𝐀 is `drift`. In equilibrium u and s are independent standard Gaussians. Make a model
    with `fit`, `from_exponentials` or `embed_driven`.
    """

    mass: Array
    """M, of shape (d, d), in kJ/mol ps² per unit², which is amu for a length."""
    potential: Potential
    temperature: float
    drift: Array
    errors: FitErrors | None = None
    fit_report: FitReport | None = None
    schedule: Schedule | None = None

    def __post_init__(self) -> None:
        d = self.potential.n_cvs
        drift = to_array(self.drift, "drift")
        if drift.ndim != 2 or not d <= drift.shape[0] == drift.shape[1]:
            raise ValueError(f"drift must be a square matrix of at least {d} rows.")
        if np.linalg.eigvalsh(symmetric_part(drift))[0] < -1e-9 * np.abs(drift).max():
            raise ValueError(
                "drift + driftᵀ must be positive semi-definite: otherwise no noise obeys the "
                "fluctuation-dissipation theorem."
            )
        self._assign(
            **make_labels(d, self.names, self.units, self.potential.periods or self.periods),
            mass=to_mass(self.mass, d),
            temperature=to_temperature(self.temperature),
            drift=drift,
        )

    @classmethod
    def from_exponentials(
        cls,
        mass: Quantity,
        potential: Potential | str | None,
        frictions: Sequence[Quantity],
        times: Sequence[Quantity],
        *,
        temperature: Quantity,
        instantaneous: Quantity = 0.0,
        names: Sequence[str] = (),
    ) -> GLEModel:
        """The model with M Γ(t) = Σ frictions[k] / times[k] · exp(−t / times[k]).

        Each of `frictions`, and `instantaneous` = M γ, is a symmetric positive semi-definite
        matrix in units of mass per ps. A number or a vector stands for a diagonal matrix.
        `potential` may be "free".
        """
        if potential is None or potential == "free":
            size = len(np.atleast_1d(to_array(mass, "mass")))
            potential = HarmonicPotential(np.zeros(size), 0.0)
        if not isinstance(potential, Potential):
            raise TypeError(
                'potential must be a Potential, such as a HarmonicPotential, or "free".'
            )
        if np.ndim(times) != 1 or len(frictions) != len(times):
            raise ValueError("frictions and times must be lists of the same length.")
        d = potential.n_cvs
        mass = to_mass(mass, d)
        whiten = np.linalg.cholesky(np.linalg.inv(mass))

        def whitened(friction: Quantity, name: str) -> Array:
            array = to_array(friction, name, per_cv_units(KJ_MOL * PS, -2))
            return whiten.T @ to_symmetric(array, d, name) @ whiten

        couplings, rates = [np.zeros((d, 0))], []
        for k, (friction, time) in enumerate(zip(frictions, times)):
            rate = 1 / to_positive(time, f"times[{k}]", PS)
            couplings.append(thin_root(rate * whitened(friction, f"frictions[{k}]")))
            rates += [rate] * couplings[-1].shape[1]
        coupling = np.hstack(couplings)
        direct = whitened(instantaneous, "instantaneous")
        drift = np.block([[direct, coupling], [-coupling.T, np.diag(rates)]])
        return cls(mass, potential, temperature, drift, names=names)

    @property
    def kt(self) -> float:
        """kT, in kJ/mol."""
        return BOLTZMANN * self.temperature

    @property
    def n_auxiliary(self) -> int:
        """The number of auxiliary variables."""
        return len(self.drift) - self.n_cvs

    @property
    def gram_velocity(self) -> Array:
        """G_Ȧ = kT M⁻¹."""
        return self.kt * np.linalg.inv(self.mass)

    @property
    def velocity_root(self) -> Array:
        """L, with Ȧ = L u."""
        return np.linalg.cholesky(self.gram_velocity)

    @property
    def stiffness(self) -> Array:
        """K = M⁻¹ spring of a harmonic model, in ps⁻²."""
        if (quadratic := self.potential.quadratic) is None:
            raise AttributeError("A model on a landscape has no one stiffness. Use .potential.")
        return np.linalg.solve(self.mass, quadratic.spring)

    @property
    def friction(self) -> Array:
        """γ, in ps⁻¹."""
        return self._unwhitened(self.drift[: self.n_cvs, : self.n_cvs])

    @property
    def total_friction(self) -> Array:
        """γ + ∫Γ, in ps⁻¹."""
        return self._unwhitened(total_friction(self.drift, self.n_cvs))

    @property
    def friction_coefficient(self) -> Array:
        """M (γ + ∫Γ), in mass per ps. Coarse frames determine it even where M is unknown."""
        return self.mass @ self.total_friction

    @property
    def memory_times(self) -> Array:
        """The decay time of each mode of the kernel in ps, fastest first."""
        return 1 / self._poles().real

    @property
    def frequencies(self) -> Array:
        """The angular frequency of each mode in rad/ps, in the order of `memory_times`."""
        return self._poles().imag

    def kernel(self, t: Quantity) -> Array:
        """Γ(t), in ps⁻², of shape (..., d, d)."""
        d = self.n_cvs
        return self._unwhitened(-self.drift[:d, d:] @ self._decay(t) @ self.drift[d:, :d])

    def kernel_integral(self, t: Quantity) -> Array:
        """∫₀ᵗ Γ, in ps⁻¹, without γ."""
        d = self.n_cvs
        settled = np.linalg.solve(self.drift[d:, d:], self.drift[d:, :d])
        return self._unwhitened(self.drift[:d, d:] @ (self._decay(t) @ settled - settled))

    def memoryless(self) -> GLEModel:
        """The Langevin model with the same mass, potential and total friction."""
        drift = total_friction(self.drift, self.n_cvs)
        return dataclasses.replace(self, drift=drift, errors=None, fit_report=None, schedule=None)

    def _poles(self) -> Array:
        poles = np.linalg.eigvals(self.drift[self.n_cvs :, self.n_cvs :])
        poles = poles[poles.imag >= 0]
        return poles[np.argsort(-poles.real)]

    def _decay(self, t: Quantity) -> Array:
        times = to_times(t, 0.0, np.inf, "The kernel", "It acts on the past only.")
        exponent = -times[..., None, None] * self.drift[self.n_cvs :, self.n_cvs :]
        return scipy.linalg.expm(exponent) if exponent.size else exponent

    def _unwhitened(self, matrix: Array) -> Array:
        root = self.velocity_root
        return root @ matrix @ np.linalg.inv(root)

    def summary(self) -> str:
        def show(title: str, term: str) -> str:
            errors = getattr(self.errors, term, None)
            if self.fit_report is not None and term in self.fit_report.undetermined:
                title += ", not determined by the data"
            return matrix_text(title, self.names, getattr(self, term), errors)

        lines = [
            f"GLE model of {quoted(self.names)} at {self.temperature:g} K, with "
            f"{self.n_auxiliary} auxiliary variables",
            self.potential.summary(),
            show("Mass M (kJ/mol ps² per unit²)", "mass"),
            show("Instantaneous friction γ (ps⁻¹)", "friction"),
            show("Total friction γ + ∫Γ (ps⁻¹)", "total_friction"),
            show("Friction coefficient M (γ + ∫Γ) (kJ/mol ps per unit²)", "friction_coefficient"),
        ]
        if self.n_auxiliary:
            times = self.memory_times
            errors: Any = 0 * times if self.errors is None else self.errors.memory_times
            rows = [
                [with_error(time, error), f"{frequency:.4g}" if frequency else "none"]
                for time, error, frequency in zip(times, errors, self.frequencies)
            ]
            lines.append("Modes\n" + table([["memory time (ps)", "frequency (rad/ps)"], *rows]))
        if self.schedule is not None:
            start, end = self.schedule.times[[0, -1]]
            lines.append(f"Driven from {start:g} to {end:g} ps; the above is its equilibrium.")
        if self.fit_report is not None:
            lines.append(self.fit_report.summary())
        return "\n".join(lines)


def to_mass(mass: Quantity, d: int) -> Array:
    """Check a mass matrix."""
    expected = [unit.dalton, *per_cv_units(KJ_MOL * PS**2, -2)]
    return to_symmetric(to_array(mass, "mass", expected), d, "mass", definite=True)


def total_friction(drift: Array, d: int) -> Array:
    """γ + ∫Γ in the whitened velocities."""
    return drift[:d, :d] - drift[:d, d:] @ np.linalg.solve(drift[d:, d:], drift[d:, :d])
