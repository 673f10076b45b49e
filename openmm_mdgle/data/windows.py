"""Biased data as windows: frames that are in equilibrium under one static bias."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..biases.base import UNDER_BIAS, Bias, BiasTable, Restraint, not_read, of_protocol
from ..biases.hills import Hills
from ..core.conditions import Sampled
from ..core.units import Array
from ..io.run_files import StoredSeries
from ..series import Series
from .source import driven_data
from .stretches import CHUNK, Settled, Stretch, conditions_of, total_frames

RELAXATIONS = 4
"""A run that starts far from its window is cut until this many times its first arrival."""

FAR_OFF = 5.0
"""In standard deviations of the bias's energy: no frame of an equilibrium lies so high."""

CALM = 2.0
"""A run has settled once its bias scatters, in variance, by less than this times its later self."""

MOST_PLAIN_RUNS = 16
"""Up to this many unbiased runs count apart, since each may keep to a well of its own."""


class Window(NamedTuple):
    """Unbiased frames are a window with no terms."""

    stretches: list[Stretch]
    terms: tuple[Bias, ...]
    cvs: Sampled
    dropped: int = 0
    """Frames left out at the starts."""
    hills: tuple[Hills, ...] = ()
    """Those that some of the `terms` are the mean of."""

    @property
    def label(self) -> str:
        """Such as "phi = 1.2"."""
        return ", ".join(map(str, self.terms)) or "no bias"

    @property
    def biased(self) -> list[int]:
        """The CVs that the bias acts on."""
        return sorted({self.cvs.index(name) for term in self.terms for name in term.cvs})

    @property
    def is_umbrella(self) -> bool:
        """Whether the bias is springs alone."""
        return bool(self.terms) and all(isinstance(t, Restraint) and t.spring for t in self.terms)

    def energy(self, points: Array) -> Array:
        """The bias in kJ/mol at (..., d) values of all CVs."""
        flat, total = points.reshape(-1, points.shape[-1]), np.zeros(points.shape[:-1])
        for term in self.terms:
            own = flat[:, [self.cvs.index(name) for name in term.cvs]]
            total += term.energy(own).reshape(total.shape)
        return total


def bias_of(stretch: Stretch) -> tuple[Bias, ...]:
    """What is known to have acted on it."""
    return stretch.bias if isinstance(stretch, Series | StoredSeries) else ()


def is_biased(stretches: Sequence[Stretch]) -> bool:
    """Whether some stretch has a known bias."""
    return any(map(bias_of, stretches))


def to_windows(stretches: Sequence[Stretch]) -> list[Window]:
    """Group stretches by their bias, and leave out the frames in which it or they settled."""
    described, groups = conditions_of(stretches), list[list[Stretch]]()
    apart = sum(not bias_of(stretch) for stretch in stretches) <= MOST_PLAIN_RUNS
    for stretch in stretches:
        _check_static(stretch)
        bias = bias_of(stretch)
        if missing := [n for term in bias for n in term.cvs if n not in described.names]:
            raise not_read(list(dict.fromkeys(missing)), described)
        same = (group for group in groups if _same(bias_of(group[0]), bias))
        if (group := next(same, None)) is None or (apart and not bias):
            groups.append(group := [])
        group.append(stretch)
    doubts = tuple(doubt for doubt in described.doubts if doubt != UNDER_BIAS)
    conditions: Any = described.conditions | {"doubts": doubts}
    return [_window(group, Sampled(**conditions)) for group in groups]


def _same(first: tuple[Bias, ...], second: tuple[Bias, ...]) -> bool:
    return len(first) == len(second) and all(a is b or a.same_as(b) for a, b in zip(first, second))


def _check_static(stretch: Stretch) -> None:
    protocol = stretch.protocol if isinstance(stretch, Series | StoredSeries) else {}
    if of_protocol(stretch, protocol) is None or (not protocol and stretch.driven):
        raise driven_data()


def _window(group: list[Stretch], described: Sampled) -> Window:
    start = min(stretch.start for stretch in group)
    end = max(stretch.start + (stretch.n_frames - 1) * stretch.dt for stretch in group)
    terms = tuple(t.settled(start, end) if isinstance(t, Hills) else t for t in bias_of(group[0]))
    hills = tuple(term for term in bias_of(group[0]) if isinstance(term, Hills))
    window = Window([], terms, described, hills=hills)
    begin = max((t.settled_from for t in terms if isinstance(t, BiasTable)), default=-np.inf)
    kept: list[Stretch] = []
    for stretch in group:
        first = _arrival(stretch, window) if window.is_umbrella else 0
        first = max(first, int(np.ceil(max(begin - stretch.start, 0.0) / stretch.dt)))
        if first < stretch.n_frames - 1:
            kept.append(Settled(inner=stretch, first=first, **described.conditions))
    if not kept:
        raise ValueError(
            f"The window with {window.label} ends before it has settled. Run it for longer."
        )
    return window._replace(stretches=kept, dropped=total_frames(group) - total_frames(kept))


def _arrival(stretch: Stretch, window: Window) -> int:
    """A trap that is switched on with the recording first has to pull its run in."""
    n, replicas = stretch.n_frames, slice(max(CHUNK // min(stretch.n_frames, CHUNK), 32))
    energy = window.energy(stretch.window(replicas, slice(min(n, CHUNK // 4)))[0])
    late = window.energy(stretch.window(replicas, slice(max(n // 2, n - CHUNK // 4), n))[0])
    low, usual, high = np.quantile(late, [0.01, 0.5, 0.99])
    margin = FAR_OFF * late.std()
    far = (energy[:, 0] > high + margin) | (energy[:, 0] < low - margin)
    if not far.any():
        return 0
    arrived = (energy[far] > usual) != (energy[far, :1] > usual)
    frames = np.where(arrived.any(axis=1), arrived.argmax(axis=1), n)
    # A run with little friction swings through its window many times before it stays there.
    squares = np.cumsum(np.mean((energy[far] - late.mean()) ** 2, axis=0))
    t = np.arange(1, len(squares) // 2)
    calm = t[squares[2 * t] - squares[t] < CALM * late.var() * t]
    first = max(int(np.quantile(frames, 0.9)), 1)
    return int(min(2 * calm[calm >= RELAXATIONS * first / 2].min(initial=n), n // 2))
