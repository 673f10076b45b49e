"""Reading a sampled function of time between its samples."""

from __future__ import annotations

import numpy as np
import scipy

from ..core.units import PS, Array, Quantity, to_array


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
    """Samples along the first axis, at other times. A line, unlike a cubic, stops at the ends."""
    times = times if cubic else np.clip(times, grid[0], grid[-1])
    order = min(3 if cubic else 1, len(grid) - 1)
    return scipy.interpolate.make_interp_spline(grid, samples, order, check_finite=False)(times)


def interpolate_2d(
    rows: Array, columns: Array, samples: Array, x: Array, y: Array, *, cubic: bool
) -> Array:
    """Samples on a grid over the first two axes, at the points (x, y)."""
    knots, orders = [], []
    if not cubic:
        x, y = np.clip(x, rows[0], rows[-1]), np.clip(y, columns[0], columns[-1])
    for axis, (grid, points) in enumerate([(rows, x), (columns, y)]):
        # Far samples have no influence, so a few points of a large grid cost little.
        first = max(int(np.searchsorted(grid, points.min(initial=grid[-1]))) - 24, 0)
        last = max(int(np.searchsorted(grid, points.max(initial=grid[0]))), first) + 24
        near = np.moveaxis(samples, axis, 0)[first:last]
        orders.append(min(3 if cubic else 1, len(near) - 1))
        spline = scipy.interpolate.make_interp_spline(grid[first:last], near, orders[-1])
        samples = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
    surface = scipy.interpolate.NdBSpline(tuple(knots), samples, tuple(orders))
    return surface(np.stack([x, y], axis=-1).reshape(-1, 2)).reshape(*x.shape, *samples.shape[2:])
