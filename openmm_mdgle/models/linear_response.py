"""How the CVs' mean answers a weak drive, from their response to a step."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import openmm
import scipy

from .. import limits
from ..core import jackknife
from ..core.results import Result, result
from ..core.units import KJ_MOL, PS, Array, Quantity, per_cv_units, to_array, to_float
from ..drives.forces import Pull
from ..drives.protocols import Protocol
from .interpolation import to_times

FEWEST_POINTS = 512
"""On which a protocol is followed, also where the frames are further apart."""


class Course(NamedTuple):
    """A protocol's values at evenly spaced times, from the one at which it is switched on."""

    times: Array
    values: Array


@result("StepResponse")
class StepResponse(Result):
    """The shift of d CVs after a unit step in the protocol, as a stack for the jackknife.

    Attributes:
        lags: The times after the step, in ps, of shape (lags,).
        stack: The shifts, of shape (1 + blocks, lags, d).
        slopes: How fast they go on growing after the last lag, of shape (1 + blocks, d).
        block_weights: Of the jackknife, of shape (blocks,).
    """

    lags: Array
    stack: Array
    slopes: Array
    block_weights: Array

    def at(self, t: Quantity) -> Array:
        """The stack at the times `t`."""
        times = to_times(t, 0.0, np.inf, "The step response", "Nothing precedes the step.")
        beyond = np.maximum(times - self.lags[-1], 0)
        line = scipy.interpolate.make_interp_spline(self.lags, self.stack, 1, axis=1)
        return line(times - beyond) + np.einsum("bi,...->b...i", self.slopes, beyond)

    def under(self, course: Course) -> Array:
        """The stack of the shifts at the times of a `course`, which is linear between them."""
        n = len(course.times)
        limits.check_floats(6 * n * self.slopes.size, "The response", "Ask for a shorter time")
        steps = self.at(course.times - course.times[0])
        means, changes = (steps[:, 1:] + steps[:, :-1]) / 2, np.diff(course.values)
        shifts = course.values[0] * steps
        shifts[:, 1:] += scipy.signal.fftconvolve(means, changes[None, :, None], axes=1)[:, : n - 1]
        return shifts

    def transform(self, frequency: Quantity) -> Array:
        """The stack of ∫ exp(iωt) d(shift), which is exact for the lines between the lags."""
        omega = to_array(frequency, "frequency", [PS**-1, openmm.unit.radian / PS])
        if np.abs(omega).max(initial=0) > (highest := np.pi / self.lags[1]):
            raise ValueError(
                f"Frames {self.lags[1]:g} ps apart say nothing of frequencies above {highest:.3g} "
                "rad/ps. Record more often."
            )
        widths, middles = np.diff(self.lags), (self.lags[1:] + self.lags[:-1]) / 2
        turns = omega[..., None]
        phases = np.exp(1j * turns * middles) * np.sinc(turns * widths / (2 * np.pi))
        found = np.einsum("...k,bki->b...i", phases, np.diff(self.stack, axis=1))
        if not self.slopes.any():
            return found
        if not omega.all():
            raise ValueError(
                "Under a constant force a free CV moves without end, so its susceptibility at the "
                "frequency 0 is infinite. Ask above zero."
            )
        tail = 1j * np.exp(1j * omega * self.lags[-1]) / omega
        return found + np.einsum("bi,...->b...i", self.slopes, tail)

    def error_of(self, stack: Array) -> Array:
        """The standard error; of a complex stack, those of its two parts."""
        if np.iscomplexobj(stack):
            return self.error_of(stack.real) + 1j * self.error_of(stack.imag)
        return jackknife.standard_error(stack, self.block_weights)


def to_course(
    protocol: Any,
    times: Quantity,
    start: Quantity,
    dt: float,
    cv_unit: str,
    *,
    on_frames: bool = False,
) -> tuple[Array, Course]:
    """The times in ps, and the protocol from its start to the last of them, every `dt` or less."""
    times = to_array(times, "times", PS)
    if not times.size:
        raise ValueError("times is empty. Give the times, in ps, at which you want the response.")
    if isinstance(protocol, Pull):
        protocol = protocol.protocols["force"].given
    if not isinstance(protocol, dict | tuple) and np.ndim(protocol) == 1:
        protocol = (times, protocol)
    given = Protocol(protocol, "the protocol", per_cv_units(KJ_MOL, -1, cv_unit))
    first = given.start if np.isfinite(given.start) else min(float(times.min()), 0.0)
    first = first if start is None else to_float(start, "start", PS)
    given.check_covers(first, last := max(float(times.max()), first))
    limits.check_floats(100 * (last - first) / dt, "The protocol", "Ask for a shorter time")
    n = max(int(np.ceil((last - first) / dt - 1e-6)), 1)
    grid = first + dt * np.arange(n + 1)
    if not on_frames:
        grid = np.linspace(first, grid[-1], n * -(-FEWEST_POINTS // n) + 1)
    return times, Course(grid, given.sample(grid))
