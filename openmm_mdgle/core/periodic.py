"""Arithmetic on CVs of which some are periodic. The CVs run along the last axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .units import Array

Periods = Sequence[float | None]
WHOLE_TURN = 0.9
"""An angle that covers this share of its period is not in one well."""


def period_array(periods: Periods) -> Array:
    """The periods as floats, with 0 for none."""
    return np.array([period or 0.0 for period in periods])


def whole_periods(difference: Array, periods: Periods) -> Array:
    """The multiple of each period that is nearest to `difference`; 0 for other CVs."""
    lengths = period_array(periods)
    return lengths * np.round(difference / np.where(lengths > 0, lengths, 1.0))


def shortest(difference: Array, periods: Periods) -> Array:
    """A difference taken the short way round."""
    return difference - whole_periods(difference, periods) if any(periods) else difference


def unwrap(values: Array, periods: Periods, previous: Array | None = None) -> Array:
    """Remove jumps of a period from (..., frames, d), carrying on from the frame `previous`."""
    if not any(periods):
        return values
    before = values[..., :1, :] if previous is None else previous[..., None, :]
    before = np.broadcast_to(before, values[..., :1, :].shape)
    jumps = whole_periods(np.diff(values, axis=-2, prepend=before), periods)
    return values - np.cumsum(jumps, axis=-2)


def padded_table(table: Array, periods: Periods) -> tuple[Array, tuple[slice, ...]]:
    """A table with half a turn added to each end of its periodic axes, and where the old one is."""
    margins = [n // 2 if period else 0 for n, period in zip(table.shape, periods)]
    middle = tuple(slice(m, m + n) for m, n in zip(margins, table.shape))
    return np.pad(table, [(m, m) for m in margins], mode="wrap"), middle


def winding(span: Array, periods: Periods) -> Array:
    """Which CVs go all the way round, given the range that each covers when unwrapped."""
    lengths = period_array(periods)
    return (lengths > 0) & (span > WHOLE_TURN * lengths)


def on_circle(values: Array, period: float | None) -> Array:
    """An angle as a complex point whose small moves are the angle's. Other values stay."""
    return period / (2 * np.pi) * np.exp(2j * np.pi * values / period) if period else values


def spread(values: Array, period: float | None) -> float:
    """The standard deviation of one CV's values; of an angle, the circular one."""
    if not period:
        return float(np.std(values))
    radius = period / (2 * np.pi)
    return float(radius * np.sqrt(abs(2 * np.log(abs(on_circle(values, period).mean()) / radius))))
