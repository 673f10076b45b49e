"""Runs whose histogram is not Boltzmann's: those that were stopped, and those that go one way."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ..core import periodic
from ..core.findings import Finding, doubt
from ..core.units import Array
from ..data.transients import Transient
from ..models.sampling import Coverage

N_BINS, RARE = 40, 0.05
"""A run ends in a rare place if no more than this share of all frames lies in bins as empty."""
CHANCE, MANY = 1e-5, 0.2
"""So many runs must end there that it is this unlikely, and at least this share of them."""
MILESTONES, CLEAR, TILT = 16, 3.0, 1.5
"""Passages are counted between so many places along a CV. Those that are one-sided by the second
number of errors must together tilt the histogram by the third number of kT."""
MOST_RUNS, FRAMES_PER_RUN = 2000, 2000
"""That are looked at, and for a histogram."""
LAST_SHARE, SAME_LENGTH = 0.05, 0.25
"""A run was stopped if it broke new ground in this share of its frames, and if fewer than the
second share of the runs are as long as it is."""


def on_transients(runs: Sequence[Transient]) -> list[Finding]:
    """A doubt of their histogram. Umbrella windows have their own checks."""
    runs = [run for run in runs[:: len(runs) // MOST_RUNS + 1] if not run.is_umbrella]
    is_ragged, are_many = len({run.n_frames for run in runs}) > 2, 0.5 ** len(runs) < CHANCE
    if not (is_ragged or are_many):
        return []
    every = sum(run.n_frames for run in runs) // (FRAMES_PER_RUN * len(runs)) + 1
    samples = np.concatenate([run.values()[::every].copy() for run in runs])
    return (_on_stops(runs, samples) if is_ragged else []) or _on_flux(runs, samples)


def _on_stops(runs: Sequence[Transient], samples: Array) -> list[Finding]:
    """The last frame of a run in equilibrium is a frame like any other."""
    ends = np.concatenate([run.values(slice(run.n_frames - 1, run.n_frames)) for run in runs])
    for name, last, column in zip(runs[0].stretch.names, ends.T, samples.T):
        counts, edges = np.histogram(column, N_BINS)
        own = counts[np.searchsorted(edges[1:-1], last, side="right")]
        rare = (counts * (counts <= own[:, None])).sum(axis=1) <= RARE * len(column)
        if rare.mean() > MANY and scipy.stats.binom.sf(rare.sum() - 1, len(rare), RARE) < CHANCE:
            text = (
                "{count} of the {n_runs} runs end where {cv!r} hardly ever is, near {place:.3g}, "
                "as runs do that are stopped at their first crossing. No frame comes back from "
                "there, so their histogram is not that of an equilibrium."
            )
            place = np.quantile(last[rare], 0.5, method="nearest")
            values = {"count": rare.sum(), "n_runs": len(rare), "cv": name, "place": place}
            return [doubt("stopped-runs", text, **values)]
    return []


def _on_flux(runs: Sequence[Transient], samples: Array) -> list[Finding]:
    """In equilibrium, runs pass between two places as often one way as the other."""
    cvs, lows = runs[0].stretch, samples.min(axis=0)
    lengths = periodic.period_array(cvs.periods)
    widths = np.where(lengths > 0, lengths, np.ptp(samples, axis=0) + 1e-300) / MILESTONES
    counts = np.zeros((cvs.n_cvs, len(runs), 2, MILESTONES))
    for k, run in enumerate(runs):
        places = np.floor((periodic.unwrap(run.values(), cvs.periods) - lows) / widths)
        counts[:, k] = list(map(_passages, places.T.astype(int)))
    for name, own in zip(cvs.names, counts):
        net, (up, down) = own[:, 0] - own[:, 1], own.sum(axis=0) + 0.5
        sizes = np.abs(net.sum(axis=0)) / np.sqrt(np.sum(net**2, axis=0) + 1)
        tilt = np.ptp(np.cumsum([0, *np.log(up / down) * (sizes > CLEAR)]))
        if tilt > TILT and 2 * MILESTONES * scipy.stats.norm.sf(sizes.max()) < 10 * CHANCE:
            text = (
                "The {n_runs} runs go one way along {cv!r} far more often than back, as shots from "
                "a barrier do. So their histogram is not that of an equilibrium."
            )
            return [doubt("one-way-runs", text, n_runs=len(runs), cv=name)]
    return []


def _passages(places: Array) -> Array:
    """(2, MILESTONES): how often a run goes right through each bin, upwards and downwards."""
    moves = np.flatnonzero(np.diff(places))
    touched = places[moves + 1] + (places[moves + 1] < places[moves])
    found, sizes = np.zeros((2, MILESTONES)), np.diff(touched)
    lower = np.minimum(touched[:-1], touched[1:])
    for k in range(np.abs(sizes).max(initial=0)):
        for row, picks in zip(found, (sizes > k, sizes < -k)):
            row += np.bincount((lower[picks] + k) % MILESTONES, minlength=MILESTONES)
    return found


class Stops:
    """Which runs were stopped on getting somewhere, and where that is.

    It is the ground that none of them had been on before its end, and that lies nearest an end.
    """

    def __init__(self, runs: Sequence[Transient]) -> None:
        self._periods, lengths = runs[0].stretch.periods, np.array([x.n_frames for x in runs])
        is_odd = np.bincount(lengths)[lengths] <= max(SAME_LENGTH * len(runs), 1)
        self.stopped = np.array([odd and self._breaks_off(x) for x, odd in zip(runs, is_odd)])
        self.ends = np.zeros((0, len(self._periods)))
        if paths := [run.values() for run, stopped in zip(runs, self.stopped) if stopped]:
            self.ends = np.array([path[-1] for path in paths])
            self._before = Coverage.of(np.concatenate([x[:-1] for x in paths]), self._periods)
            known = np.concatenate([self.ends, self._before.centers()])
            self._nearest = scipy.spatial.KDTree(self._placed(known))

    @property
    def share_an_end(self) -> bool:
        """Whether all runs were stopped, and all on one side of where they had been."""
        if not self.stopped.all():
            return False
        away = self._placed(self.ends) - self._placed(self._before.centers()).mean(axis=0)
        return bool(np.all(away @ away.mean(axis=0) > 0))

    def _breaks_off(self, run: Transient) -> bool:
        path = periodic.unwrap(run.values(), self._periods)
        before = path[: -max(int(LAST_SHARE * len(path)), 1)]
        is_beyond = (path[-1] > before.max(axis=0)) | (path[-1] < before.min(axis=0))
        return bool(is_beyond.any()) and not run.is_umbrella

    def _placed(self, points: Array) -> Array:
        circles = np.column_stack(list(map(periodic.on_circle, points.T, self._periods)))
        return np.hstack([part / self._before.lengths for part in (circles.real, circles.imag)])

    def lengths(self, values: Array) -> Array:
        """The frames that each of (walkers, frames, d) has up to its stop; one too many if none."""
        n_walkers, n_frames, d = values.shape
        is_new = self._before.frames_at(values.reshape(-1, d)).reshape(n_walkers, -1) == 0
        # Once on new ground, a walker is not looked at in every frame.
        is_new[:, 1:] &= ~is_new[:, :-1] | (np.arange(1, n_frames) % 8 == 0)
        is_new[is_new] = self._nearest.query(self._placed(values[is_new]))[1] < len(self.ends)
        return np.where(is_new[:, 1:].any(axis=1), is_new[:, 1:].argmax(axis=1) + 2, n_frames + 1)
