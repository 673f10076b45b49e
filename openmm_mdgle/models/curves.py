"""Reading a sampled function of time between its samples."""

from __future__ import annotations

import numpy as np
import scipy

from ..units import PS, Array, Quantity, to_array


def to_times(given: Quantity, low: float, high: float, what: str, remedy: str) -> Array:
    """Convert times to ps, and refuse those outside what is known."""
    times = to_array(given, "The time", PS)
    slack = 1e-9 * max(abs(low), abs(high)) if np.isfinite(high) else 0.0
    outside = (times < low - slack) | (times > high + slack)
    if outside.any():
        span = f"from {low:g} to {high:g} ps" if np.isfinite(high) else f"from {low:g} ps on"
        raise ValueError(f"{what} is known {span}, not at {times[outside].flat[0]:g} ps. {remedy}")
    return np.clip(times, low, high)


def interpolate(grid: Array, samples: Array, times: Array, *, cubic: bool) -> Array:
    """Samples along the first axis, at other times."""
    order = min(3 if cubic else 1, len(grid) - 1)
    return scipy.interpolate.make_interp_spline(grid, samples, order, check_finite=False)(times)
