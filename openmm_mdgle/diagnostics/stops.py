"""Runs whose histogram is not Boltzmann's: those that were stopped, and those that go one way."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from ..biases.base import Bias
from ..biases.hills import Hills
from ..core import periodic
from ..core.findings import Finding, doubt
from ..core.units import Array
from ..data.transients import Transient
from ..data.windows import same_bias
from ..models.sampling import Coverage

FEWEST_STOPPED, FEWEST_SHOTS = 3, 8
N_BINS, RARE = 40, (0.05, 0.005)
"""A run ends in a rare place if no more than either share of all frames lies in bins as empty."""
CHANCE, MANY = 1e-5, 0.2
"""So many runs must end there that it is this unlikely, and at least this share of them."""
MILESTONES, CLEAR, TILT = 16, 3.0, 1.5
"""Passages are counted between so many places along a CV. Those that are one-sided by the second
number of errors must together tilt the histogram by the third number of kT."""
BEYOND_CHANCE, FROM_ONE_PLACE, NO_WAY_BACK = 4.5, 2.0, 2.0
"""In errors, for the most one-sided place. Runs that share their start need only the second, where
the logarithm of their passages out over those back is above the third."""
MOST_RUNS, FRAMES_PER_RUN = 2000, 2000
"""That are looked at, and for a histogram."""
LAST_SHARE, SAME_LENGTH = 0.05, 0.25
"""A run was stopped if it broke new ground in this share of its frames, and if fewer than the
second share of the runs are as long as it is."""


def on_transients(runs: Sequence[Transient]) -> list[Finding]:
    """A doubt of their histogram. Umbrella windows have their own checks."""
    runs = [run for run in runs[:: len(runs) // MOST_RUNS + 1] if not run.is_umbrella]
    odd = [run for run, is_odd in zip(runs, _of_odd_length(runs)) if is_odd]
    if len(odd) < FEWEST_STOPPED and len(runs) < FEWEST_SHOTS:
        return []
    every = sum(run.n_frames for run in runs) // (FRAMES_PER_RUN * len(runs)) + 1
    samples = np.concatenate([run.values()[::every].copy() for run in runs])
    return _on_stops(odd, len(runs), samples) or _on_flux(runs, samples)


def _of_odd_length(runs: Sequence[Transient]) -> Array:
    """Which runs did not end at a time limit that many share."""
    lengths = np.array([run.n_frames for run in runs], int)
    _, kinds, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    return counts[kinds] <= max(SAME_LENGTH * len(runs), 1)


def _on_stops(runs: Sequence[Transient], n_runs: int, samples: Array) -> list[Finding]:
    """The last frame of a run in equilibrium is a frame like any other."""
    if len(runs) < FEWEST_STOPPED:
        return []
    ends = np.concatenate([run.values(slice(run.n_frames - 1, run.n_frames)) for run in runs])
    columns = zip(runs[0].stretch.names, ends.T, samples.T)
    for (name, last, column), share in itertools.product(columns, RARE):
        counts, edges = np.histogram(column, N_BINS)
        own = counts[np.searchsorted(edges[1:-1], last, side="right")]
        rare = (counts * (counts <= own[:, None])).sum(axis=1) <= share * len(column)
        if rare.mean() > MANY and scipy.stats.binom.sf(rare.sum() - 1, len(rare), share) < CHANCE:
            text = (
                "{count} of the {n_runs} runs end where {cv!r} hardly ever is, near {place:.3g}, "
                "as runs do that are stopped at their first crossing. No frame comes back from "
                "there, so their histogram is not that of an equilibrium."
            )
            place = np.quantile(last[rare], 0.5, method="nearest")
            values = {"count": rare.sum(), "n_runs": n_runs, "cv": name, "place": place}
            return [doubt("stopped-runs", text, **values)]
    return []


def _on_flux(runs: Sequence[Transient], samples: Array) -> list[Finding]:
    """In equilibrium, runs pass between two places as often one way as the other."""
    if len(runs) < FEWEST_SHOTS:
        return []
    cvs, lows = runs[0].stretch, samples.min(axis=0)
    lengths = periodic.period_array(cvs.periods)
    widths = np.where(lengths > 0, lengths, np.ptp(samples, axis=0) + 1e-300) / MILESTONES
    counts, starts = np.zeros((cvs.n_cvs, len(runs), 2, MILESTONES)), []
    for k, run in enumerate(runs):
        starts.append((values := run.values())[0].copy())
        places = np.floor((periodic.unwrap(values, cvs.periods) - lows) / widths)
        counts[:, k] = list(map(_passages, places.T.astype(int)))
    spreads = periodic.shortest(np.array(starts) - starts[0], cvs.periods).std(axis=0)
    for name, own, from_one_place in zip(cvs.names, counts, spreads < widths):
        net, (up, down) = own[:, 0] - own[:, 1], own.sum(axis=0) + 0.5
        sizes = np.abs(net.sum(axis=0)) / np.sqrt(np.sum(net**2, axis=0) + 1)
        # Runs from one place are known not to start in equilibrium, and need less proof.
        tilts = np.log(up / down)
        is_shot = from_one_place & (sizes > FROM_ONE_PLACE) & (np.abs(tilts) > NO_WAY_BACK)
        tilt = np.ptp(np.cumsum([0, *tilts * ((sizes > CLEAR) | is_shot)]))
        if tilt > TILT and (sizes.max() > BEYOND_CHANCE or is_shot.any()):
            text = (
                "The {n_runs} runs go one way along {cv!r} far more often than back, as shots from "
                "a barrier do. So their histogram is not that of an equilibrium."
            )
            return [doubt("one-way-runs", text, n_runs=len(runs), cv=name)]
    return []


def on_shared_hills(runs: Sequence[Transient]) -> list[Finding]:
    """A doubt if runs that end at different times are all given the same hills."""
    grown = [run for run in runs if any(_is_laid_in(run, term) for term in run.terms)]
    lengths = {run.n_frames for run in grown if same_bias(run.terms, grown[0].terms)}
    text = (
        "Runs that end at different times share the same hills, as only walkers do. If they are "
        "independent, give each its own, or read its printed energy with {@read(path, bias=...)}."
    )
    return [doubt("shared-hills", text)] if lengths and min(lengths) < 0.8 * max(lengths) else []


def _is_laid_in(run: Transient, term: Bias) -> bool:
    return isinstance(term, Hills) and term.times.max() > run.stretch.start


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
        self._periods, is_odd = runs[0].stretch.periods, _of_odd_length(runs)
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
