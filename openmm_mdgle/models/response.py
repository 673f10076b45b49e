"""What one undriven run says of every weak drive on one of its CVs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from .. import limits
from ..core.conditions import Sampled
from ..core.findings import Finding, caution, note, warn
from ..core.results import Result, result
from ..core.text import Display, Table, quoted, with_error
from ..core.units import BOLTZMANN, PS, Array, Quantity, to_positive
from ..correlation.timescales import lags_to_reach
from ..drives.forces import Pull
from ..drives.protocols import ProtocolLike
from .driven import DrivenGLE, DrivenTerms
from .linear_response import Course, StepResponse, to_course

Forcing = ProtocolLike | Pull

FARTHEST = 2.5
"""In standard deviations. The run has hardly seen a CV, or its velocity, beyond this."""
MOST_BENT = 0.25
"""The share of the conjugate CV's shift that its higher orders may make up."""
FEWEST_LAGS, USUAL_FLOATS = 200, 2**24
"""A long equation keeps as many lags as fit in that many numbers, but no fewer than these."""

NO_EQUATION = "The mean and the susceptibility are known, but no equation."
KEPT = note(
    "first-order",
    "D, K, Γ_1, Γ_A and the mean are of first order in the drive. γ, Γ_Ȧ and the covariance of the "
    "noise are kept at their equilibrium values.",
)


@result("FirstOrderTerms")
class FirstOrderTerms(Result):
    """The paper's terms as (equilibrium part) + protocol(s) × (part per unit of the protocol).

    Attributes:
        local: [D, K, γ] side by side, of shape (2, d, 2d + 1), with the two parts first.
        local_errors: Their standard errors.
        kernels: [Γ_1, Γ_A, Γ_Ȧ] at lags one frame apart, of shape (2, lags, d, 2d + 1).
        kernel_errors: Their standard errors.
        memory: 𝒢 of `DrivenGLE.memory`, of shape (2, lags, d, 2d + 1).
        covariance: ⟨X(t) X(0)ᵀ⟩ with X = (δA, Ȧ), of shape (lags + 1, 2d, 2d).
    """

    local: Array
    local_errors: Array
    kernels: Array
    kernel_errors: Array
    memory: Array
    covariance: Array


class ResponseErrors:
    """The standard errors of a `Response`, under the same names and with the same arguments."""

    def __init__(self, steps: StepResponse, dt: float, cv_unit: str) -> None:
        self._steps, self._dt, self._unit = steps, dt, cv_unit

    def mean(self, protocol: Forcing, times: Quantity, *, start: Quantity = None) -> Array:
        """Of `Response.mean` for this `protocol`, these `times` and this `start`."""
        times, course = to_course(protocol, times, start, self._dt, self._unit)
        return _sampled(self._steps.error_of(self._steps.under(course)[..., :-1]), course, times)

    def step(self, t: Quantity) -> Array:
        """Of `Response.step` at `t`."""
        return self._steps.error_of(self._steps.at(t))[..., :-1]

    def susceptibility(self, frequency: Quantity) -> Array:
        """Those of the real and the imaginary part at `frequency`, as one complex number."""
        return self._steps.error_of(self._steps.transform(frequency))[..., :-1]


@result("Response")
class Response(Sampled):
    """What `response` finds: the effect of H1 = protocol(t)·B on d CVs, to first order.

    The drive's energy is −H1, so a positive protocol raises B. It is in kJ/mol per unit of B, or a
    quantity. It is a constant, a function of the time in ps, a table as for `Pull`, a `Pull` on B,
    or an array with one value for each of the times asked for.

    Attributes:
        conjugate: The name of B.
        equilibrium_mean: ⟨A⟩, from which shifts are measured, of shape (d,).
        mean_error: Its standard error.
        n_frames: Of the run.
        steps: The response to a step, of the d CVs and then of B.
        spreads: The standard deviations of those CVs and of their velocities, of shape (2, d + 1).
            That of a CV which diffuses freely is infinite.
        shape: The standard deviation, the skewness and the excess kurtosis of B.
        terms: What `equation` is made from. None if the frames are too coarse for kernels.
        notes: Its doubts and advice, each a `Finding`.
        conjugate_unit: Of B, which a protocol with units must suit.
        names: One for each of the d CVs.
        units: Of each CV, as text for labels.
        periods: Of each CV, in its unit, or None for one that has none.
        dt: The time between frames, in ps.
        temperature: In K.
        thermostat_friction: Of the run's Langevin thermostat in ps⁻¹, or None if it is not known.
        doubts: Each `Finding` that speaks against the data being one equilibrium ensemble.
        inherited: The other findings of what it was made from. `.findings` gives all.
    """

    conjugate: str
    equilibrium_mean: Array
    mean_error: Array
    n_frames: int
    steps: StepResponse
    spreads: Array
    shape: tuple[float, ...]
    terms: FirstOrderTerms | None
    notes: Sequence[Finding]
    conjugate_unit: str = ""

    @property
    def errors(self) -> ResponseErrors:
        """The standard errors of `mean`, `step` and `susceptibility`."""
        return ResponseErrors(self.steps, self.dt, self.conjugate_unit)

    def mean(self, protocol: Forcing, times: Quantity, *, start: Quantity = None) -> Array:
        """The CVs' shift from equilibrium. It warns if the protocol leaves the linear range.

        Args:
            protocol: In kJ/mol per unit of B.
            times: In ps, of shape (times,).
            start: When the protocol is switched on, in ps. By default 0, or where its table begins.

        Returns:
            ⟨A(t)⟩ − ⟨A⟩, of shape (times, d).
        """
        times, course = to_course(protocol, times, start, self.dt, self.conjugate_unit)
        return _sampled(self._shifts(course)[0], course, times)

    def step(self, t: Quantity) -> Array:
        """The shift `t` ps after the protocol steps from 0 to 1, of shape (..., d)."""
        return self.steps.at(t)[0, ..., :-1]

    def susceptibility(self, frequency: Quantity) -> Array:
        """χ(ω): the protocol cos ωt comes to give the shift Re χ cos ωt + Im χ sin ωt.

        Args:
            frequency: The angular frequency ω = 2π / period, in rad/ps, of any shape.

        Returns:
            A complex array of shape (..., d), in the CV's unit per unit of the protocol.
        """
        return self.steps.transform(frequency)[0, ..., :-1]

    def equation(
        self,
        protocol: Forcing,
        times: Quantity,
        *,
        start: Quantity = None,
        max_lag: Quantity = None,
    ) -> DrivenGLE:
        """The paper's equation under this protocol, with γ and Γ_Ȧ at their equilibrium values.

        Args:
            protocol: In kJ/mol per unit of B.
            times: In ps. The equation reaches to the last of them, in the run's own frames.
            start: As for `mean`.
            max_lag: The longest t − s, in ps. By default, all that are known and fit in 1 GB.

        Returns:
            A `DrivenGLE` with its `.errors`, as from `extract_driven`.
        """
        if (terms := self.terms) is None:
            raise ValueError(next((x for x in self.notes if x.code == "no-equation"), NO_EQUATION))
        course = to_course(protocol, times, start, self.dt, self.conjugate_unit, on_frames=True)[1]
        if (n := len(course.times) - 1) < 2:
            raise ValueError(f"times must reach at least two frames ({2 * self.dt:g} ps) ahead.")
        size = n * terms.local[0].size
        n_lags = max(USUAL_FLOATS // size, FEWEST_LAGS)
        if max_lag is not None:
            n_lags = lags_to_reach(to_positive(max_lag, "max_lag", PS), self.dt)
        n_lags = min(n_lags, n, terms.kernels.shape[1])
        limits.check_floats(7 * size * n_lags, "The equation", "Ask for a shorter time or max_lag")
        strengths = (course.values[1:] + course.values[:-1]) / 2

        def value(parts: Array) -> Array:
            return parts[0] + np.multiply.outer(strengths, parts[1])

        def error(parts: Array) -> Array:
            both = np.hypot(parts[0], np.multiply.outer(strengths, parts[1]))
            return np.maximum(both, 1e-150)  # As in extract_driven, none is exactly zero.

        shifts, found = self._shifts(course)
        velocities = scipy.interpolate.CubicSpline(course.times, shifts)(course.times, 1)
        velocities[0] = 0
        covariance = terms.covariance[: n_lags + 1]
        return DrivenGLE(
            **self.conditions,
            mean=self.equilibrium_mean,
            times=course.times,
            local_samples=value(terms.local),
            kernel_samples=value(terms.kernels[:, :n_lags]),
            errors=DrivenTerms(
                self.mean_error,
                course.times,
                error(terms.local_errors),
                error(terms.kernel_errors[:, :n_lags]),
            ),
            projection="equilibrium",
            form="general",
            n_replicas=0,
            effective_samples=np.full(n + 1, float(self.n_frames)),
            memory=value(terms.memory[:, :n_lags]),
            ensemble_mean=np.hstack([shifts, velocities]),
            ensemble_covariance=np.broadcast_to(covariance, (n + 1, *covariance.shape)),
            protocol={self.conjugate: course.values},
            notes=(*found, *self.notes, KEPT),
            undriven_memory=terms.memory[0, :n_lags],
        )

    def _shifts(self, course: Course) -> tuple[Array, tuple[Finding, ...]]:
        """The mean's course, and a warning if the protocol leaves the linear range."""
        stack = self.steps.under(course)
        # Noise alone must not raise the alarm.
        clear = np.maximum(np.abs(stack[0]) - 2 * self.steps.error_of(stack), 0).max(axis=0)
        speeds = np.abs(np.gradient(stack[0], course.times, axis=0)).max(axis=0)
        far = np.array([clear, speeds]) / self.spreads
        is_velocity, i = np.unravel_index(far.argmax(), far.shape)
        excess, cv, size = far.max() / FARTHEST, (*self.names, self.conjugate)[i], far.max()
        moved = "the velocity of {cv!r}" if is_velocity else "{cv!r}"
        cause = "it moves " + moved + " by {size:.1f} standard deviations"
        spread, skewness, kurtosis = self.shape
        assert self.temperature is not None
        static = (np.abs(course.values).max() or 1.0) * spread / (BOLTZMANN * self.temperature)
        x = min(clear[-1] / spread, static)  # A fast protocol gets less far than a constant one.
        second, third = abs(skewness) * x / 2, abs(kurtosis) * x**2 / 6
        too_bent = (second + np.sqrt(second**2 + 4 * MOST_BENT * third)) / (2 * MOST_BENT)
        if too_bent > max(excess, 1):
            excess, cv, size = too_bent, self.conjugate, second + third
            cause = "higher orders change the shift of {cv!r} by {size:.0%}"
        text = (
            "This protocol leaves the linear range: " + cause + ". Make it {excess:.2g} times "
            "weaker, or drive replicas with run_ensemble() and use extract_driven()."
        )
        finding = caution("nonlinear-protocol", text, cv=cv, size=size, excess=excess)
        return stack[0, :, :-1], warn(finding) if excess > 1 else ()

    def rows(self) -> list[list[str]]:
        """The cells of the table in its summary: the step response at a few times."""
        times = self.steps.lags[-1] / np.array([64, 8, 1])
        shifts, errors = self.step(times).T, self.errors.step(times).T
        rows = ([name, *map(with_error, *pair)] for name, *pair in zip(self.names, shifts, errors))
        return [["shift after a unit step", *(f"{t:.3g} ps" for t in times)], *rows]

    def display(self) -> Display:
        head = (
            f"Response of {quoted(self.names)} to H1 = protocol(t) × {self.conjugate!r}, from "
            f"{self.n_frames:,} undriven frames"
        )
        return [head, Table(self.rows()), *self.notes, KEPT]


def _sampled(curves: Array, course: Course, times: Array) -> Array:
    """(course, d) curves at other times. Before the start, nothing has moved."""
    return np.stack([np.interp(times, course.times, curve, 0.0) for curve in curves.T], axis=-1)
