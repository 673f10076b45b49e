"""`Dataset`: what every stage of a fit or a validation knows of the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from ..core.findings import Finding
from ..core.units import BOLTZMANN, Array
from ..correlation.correlations import Correlations
from ..potentials.base import Potential
from .blur import Blur
from .rounding import dithered
from .source import DENSE_LAGS, Source
from .stretches import Stretch, thinned_values, total_frames
from .stretching import Stretching
from .subsample import Subsample
from .transients import Transient
from .windows import Window

MOST_SAMPLES, FEWEST_SAMPLES = 2 * 10**6, 4000
"""The frames that are held in memory: of all windows together, and at least of each."""
WINDOW_LAGS = 256
"""The dense lags of each of several windows. Springs keep their motion short."""
REWEIGHTED = 0.25
"""In kT. A bias whose energy scatters by less hardly changes where the frames lie."""


@dataclasses.dataclass(eq=False, kw_only=True)
class Dataset:
    """Runs as windows, with their blur and one partition into blocks. A plain run is one window."""

    source: Source
    """The frames of all windows together, or only their correlations."""
    windows: Sequence[Window]
    temperature: float
    blur: Blur
    fingerprint: tuple[float, ...] = ()
    doubts: tuple[Finding, ...] = ()
    notes: tuple[Finding, ...] = ()
    sparse: Mapping[int, float] = dataclasses.field(default_factory=dict)
    """The windows whose frames are too far apart for kinetics, each with what it remembers."""
    stretching: Stretching = dataclasses.field(default_factory=Stretching)
    """From the CVs to the coordinates that these frames are in."""
    original: Dataset | None = None
    """The same in the CVs themselves, where they are stretched."""
    transients: Sequence[Transient] = ()
    """The runs, if they are not in equilibrium. All their frames are then one plain window."""
    stride: int = 1
    """The frames to one of their steps."""

    @property
    def kt(self) -> float:
        """In kJ/mol."""
        return BOLTZMANN * self.temperature

    @cached_property
    def c(self) -> Correlations:
        """Of all frames, without the blur."""
        return self.blur.removed_from(self.source.correlations())

    @property
    def subsample(self) -> Subsample:
        """Of all frames, for a use that needs them."""
        assert self.source.subsample is not None
        return self.source.subsample

    def measured(self, window: Window) -> tuple[Source, Correlations]:
        """A window's own frames and correlations, with the blur."""
        if len(self.windows) == 1:
            return self.source, self.source.correlations(DENSE_LAGS)
        return window.source, window.source.correlations(WINDOW_LAGS)

    @cached_property
    def samples(self) -> list[Array]:
        """Each window's (frames, d) values in the order of time, thinned and not rounded."""
        if self.original is not None:
            return list(map(self.stretching.to_y, self.original.samples))
        # Each is thinned alone, so that a long plain run does not thin the windows on the barrier.
        most = max(MOST_SAMPLES // len(self.windows), FEWEST_SAMPLES)
        values = (thinned_values(window.stretches, most) for window in self.windows)
        return [dithered(x, self.blur.quantum) for x in values]

    def points(self, count: int) -> Array:
        """About so many of the samples, equally many from each window."""
        return np.concatenate([x[:: len(x) * len(self.windows) // count + 1] for x in self.samples])

    @cached_property
    def shares(self) -> Array:
        """Each window's share of the frames."""
        sizes = np.array([total_frames(window.stretches) for window in self.windows])
        return sizes / sizes.sum()

    @property
    def biased(self) -> list[int]:
        """The CVs that some bias acts on."""
        return sorted({i for window in self.windows for i in window.biased})

    @cached_property
    def is_reweighted(self) -> bool:
        """Whether the frames lie otherwise than the system's own equilibrium would.

        An average over them is then not the system's, so the friction is taken place by place.
        """
        if len(self.windows) > 1 or not self.biased:
            return len(self.windows) > 1
        return bool(self.windows[0].energy(self.points(2000)).std() > REWEIGHTED * self.kt)

    @property
    def has_passages(self) -> bool:
        """Whether runs cross the whole range of the data at their own pace.

        Windows keep to their places, a bias that grows pushes its run along, and transients end.
        """
        is_pushed = any(term.grows for term in self.windows[0].terms)
        return len(self.windows) == 1 and not (is_pushed or self.transients)

    def force(self, potential: Potential, window: int | None, points: Array) -> Array:
        """∇(U + V) / kT at (..., d) points of the window of this index."""
        felt = self.windows[window or 0].felt(potential, self.kt)
        flat = points.reshape(-1, points.shape[-1])
        parts = np.array_split(flat, len(flat) // 2**15 + 1)
        return np.concatenate([felt.evaluate(x)[1] for x in parts]).reshape(points.shape) / self.kt

    def mapped(self, function: Callable[[Stretch], Stretch], **of_windows: object) -> Dataset:
        """The dataset of a function of each stretch, and with other fields of each window."""
        windows = []
        for window in self.windows:
            stretches = list(map(function, window.stretches))
            changes: dict = {"stretches": stretches, "cvs": stretches[0], **of_windows}
            windows.append(dataclasses.replace(window, **changes))
        return dataclasses.replace(self, source=pooled_source(windows), windows=windows)

    def stretched(self, stretching: Stretching) -> Dataset:
        """The same frames in the coordinates y of a `Stretching`."""
        if not stretching.axes:
            return self
        mapped = self.mapped(stretching.applied_to, to_values=stretching.to_values)
        in_y = np.isin(range(self.c.n_cvs), list(stretching.axes))
        blur = self.blur._replace(quantum=np.where(in_y, 0.0, self.blur.quantum))
        return dataclasses.replace(mapped, blur=blur, stretching=stretching, original=self)


def pooled_source(windows: Sequence[Window]) -> Source:
    """The frames of all windows."""
    return Source([stretch for window in windows for stretch in window.stretches])
