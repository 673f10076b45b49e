"""Fritsch and Butland's monotone cubics, for the thousands of models that a search makes.

They are those of SciPy's `PchipInterpolator`, whose checks take a quarter of a probe's set-up.
"""

from __future__ import annotations

import numpy as np
import scipy

from .units import Array


def monotone_cubics(x: Array, table: Array) -> scipy.interpolate.PPoly:
    """Through a (points, columns) table, at increasing points."""
    widths = np.diff(x)[:, None]
    secants = np.diff(table, axis=0) / widths
    slopes = np.repeat(secants, 2, axis=0) if len(x) == 2 else _slopes(widths, secants)
    bends = (slopes[:-1] + slopes[1:] - 2 * secants) / widths
    powers = [bends / widths, (secants - slopes[:-1]) / widths - bends, slopes[:-1], table[:-1]]
    return scipy.interpolate.PPoly.construct_fast(np.array(powers), np.array(x, dtype=float))


def _slopes(widths: Array, secants: Array) -> Array:
    """A weighted harmonic mean of the secants on either side, or zero where the table turns."""
    before, after = secants[:-1], secants[1:]
    first, second = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    goes_on = before * after > 0
    inner = (
        (first + second) * before * after / np.where(goes_on, first * after + second * before, 1)
    )
    # At an end: that of the parabola through three points, unless it would turn or overshoot.
    (near, far), (own, other) = widths[[[0, -1], [1, -2]]], secants[[[0, -1], [1, -2]]]
    ends = ((2 * near + far) * own - near * other) / (near + far)
    ends = np.clip(ends, np.minimum(3 * own, 0), np.maximum(3 * own, 0))
    return np.vstack([ends[0], np.where(goes_on, inner, 0.0), ends[1]])
