"""How several lists of hills belong together, and which of them a run has felt.

Files do not say whether they are of walkers, of repeats or of the parts of one run. But each
well-tempered hill has the height h₀ exp(−V / kT (γ − 1)), with V the bias that its run felt there,
and that law holds for one arrangement only. And each hill lies where its run was at that time.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..core import periodic
from ..core.findings import Finding, caution, doubt
from ..core.results import result
from ..core.text import Display, quoted
from ..core.units import Array
from .base import UNSETTLED, Bias, BiasTable
from .hills import MOST_POINTS, Hills

MOST_HILLS, N_PICKS = 20_000, 64
"""The first hills fall the most, and so many of those are compared."""
FEWEST_HILLS, LEAST_FALL = 20, 0.02
"""With fewer hills, or a smaller scatter of their logarithms, the fall is not measured."""
EXACT, CLEARLY = 0.02, 4.0
"""An arrangement is taken if the law leaves less than this share, and so many times less."""
FEWEST_RAGGED, RAGGED = 4, 0.6
"""Where the fall cannot tell, so many files are of independent runs if one ends by this share of
another's time. Walkers end together."""
ON_THE_PATH = 1.0
"""In widths. A run's own hills lie on its path but for rounding, and others lie anywhere."""
OTHER_HILLS = "other-hills"


class Fall(NamedTuple):
    """−d ln(height) / dV in mol/kJ, and the share of the variance that this leaves."""

    rate: float = np.nan
    unexplained: float = 1.0


def _line(energies: Array, logarithms: Array) -> Fall:
    if len(energies) < FEWEST_HILLS or logarithms.std() < LEAST_FALL or not energies.std():
        return Fall()
    line = scipy.stats.linregress(energies, logarithms)
    return Fall(float(-line.slope), float(1 - line.rvalue**2))


def _laid_on(hills: Hills, felt: Sequence[Hills]) -> tuple[Array, Array]:
    """Of some hills: the bias that each was laid on, and the logarithm of its height."""
    picks = np.unique(np.linspace(0, min(len(hills.times), MOST_HILLS) - 1, N_PICKS).astype(int))
    energies = np.sum([h.before(hills.centers[picks], hills.times[picks]) for h in felt], axis=0)
    return energies, np.log(np.maximum(hills.heights[picks], 1e-300))


def fall_of(hills: Hills, felt: Sequence[Hills] | None = None) -> Fall:
    """On the bias of all hills in `felt`, or by default of their own run."""
    falls = [_line(*_laid_on(run, felt or [run])) for run in hills.each_run()]
    measured = [fall for fall in falls if not np.isnan(fall.rate)]  # A short run has too few hills.
    return Fall(*map(float, np.mean(measured or falls, axis=0)))


def lacks_earlier(hills: Hills, felt: Sequence[Hills]) -> bool:
    """Whether some hills were laid on a bias that is not given. Those on none are the highest."""
    first = hills.taken(slice(FEWEST_HILLS))
    energies, logarithms = _laid_on(first, felt)
    bare = logarithms[energies < EXACT * first.heights.max()]
    return bool(len(bare) and np.log(hills.heights.max()) - bare.min() > 2 * LEAST_FALL)


def arranged(files: Sequence[Sequence[Hills]]) -> Hills:
    """The hills of files, each of which comes in parts that end where its clock goes back."""
    parts, restarted = [*itertools.chain(*files)], list(map(_in_turn, files))
    options = [_side_by_side(restarted)]
    if len(files) > 1:
        options += [_side_by_side(restarted, apart=True), _in_turn(parts)]
    if len(parts) > len(files):
        options += [_side_by_side(parts), _side_by_side(parts, apart=True)]
    if len(options) == 1:
        return options[0]
    misses = np.array([fall_of(option).unexplained for option in options])
    if misses.min() < min(EXACT, misses[0] / CLEARLY - 1e-6):
        return options[misses.argmin()]
    ends = [hills.times[-1] for hills in restarted]
    is_ragged = len(ends) >= FEWEST_RAGGED and min(ends) < RAGGED * max(ends)
    return options[int(is_ragged and misses[0] > EXACT and misses[1] >= 1)]


def _side_by_side(lists: Sequence[Hills], *, apart: bool = False) -> Hills:
    """On one clock: as walkers that share a bias, or `apart` as independent runs."""
    order = np.argsort(np.concatenate([hills.times for hills in lists]), kind="stable")
    arrays: Any = {
        name: np.concatenate([getattr(hills, name) for hills in lists])[order]
        for name in ("times", "centers", "widths", "heights")
    }
    runs = np.repeat(range(len(lists)), [len(hills.times) for hills in lists])[order]
    restarts = tuple(sorted({time for hills in lists for time in hills.restarts}))
    if apart:
        arrays |= {"runs": runs, "run_factors": tuple(hills.bias_factor for hills in lists)}
    return dataclasses.replace(lists[-1], **arrays, restarts=restarts)


def _in_turn(parts: Sequence[Hills]) -> Hills:
    """As one run. At a restart PLUMED reads all earlier hills, whatever its clock says."""
    done, start, shift, restarts = parts[0], parts[0].times[0], 0.0, []
    for part in parts[1:]:
        if part.times[0] <= start:  # The clock was reset, so the part is put after the others.
            restarts.append(shift := float(done.times[-1]))
            start = part.times[0]
        # Hills from beyond the checkpoint act from the restart on, and keep their order.
        just_before = part.times[0] + shift - np.linspace(2e-6, 1e-6, len(done.times))
        done = dataclasses.replace(done, times=np.minimum(done.times, just_before))
        done = _side_by_side([done, dataclasses.replace(part, times=part.times + shift)])
    return dataclasses.replace(done, restarts=tuple(restarts))


def _distance(hills: Hills, series: Any, shift: float, *, exact: bool = False) -> float:
    """In widths: how far hills usually lie from the frames of their time. Infinite if none has."""
    places = (hills.times - series.start - shift) / series.dt
    during = (places > -0.5) & (places < series.n_frames - 0.5)
    at_frames = during & (np.abs(places - places.round()) < 1e-3)
    used = np.flatnonzero(at_frames if exact or at_frames.sum() >= FEWEST_HILLS else during)
    if len(used) < (FEWEST_HILLS if exact else 1):
        return np.inf
    frames = places[used].round().astype(int)
    values = series.values[:, frames][..., [series.index(name) for name in hills.cvs]]
    offsets = periodic.shortest(values - hills.centers[used], hills.periods)
    distances = np.linalg.norm(offsets / np.linalg.norm(hills.widths[used], axis=2), axis=2)
    # Of the hills that several walkers lay at one time, one is this run's.
    firsts = np.unique(frames, return_index=True)[1]
    return float(np.median(np.minimum.reduceat(distances.min(axis=0), firsts)))


def aligned(hills: Hills, series: Any) -> tuple[Hills, float]:
    """The hills of a `Series`' own run, and the ps by which its clock is behind theirs."""
    options = [(run, shift) for run in hills.each_run() for shift in (0.0, *hills.restarts)]
    if len(options) == 1:
        return options[0]
    distances = np.array([_distance(run, series, shift) for run, shift in options])
    best, second = np.sort(distances)[:2]
    if series.times[-1] <= hills.times.min():  # It ended before any run had laid a hill.
        return options[0]
    if not best < second / 2:
        raise ValueError(
            "The hills are of several independent runs, or their clock was reset at a restart, and "
            f"the frames from {series.start:g} ps lie on the path of none or of several. Give each "
            "run's own hills, and the frames of each part on that part's own clock."
        )
    return options[distances.argmin()]


def on_other_runs(series: Any) -> list[Finding]:
    """A doubt if none of the hills on some CVs were laid where the frames then were."""
    for cvs in {term.cvs for term in series.bias if set(term.cvs) <= set(series.names)}:
        lists = [term for term in series.bias if isinstance(term, Hills) and term.cvs == cvs]
        distance = min((_distance(hills, series, 0.0, exact=True) for hills in lists), default=0.0)
        if ON_THE_PATH < distance < np.inf:
            text = (
                "The hills on {cvs:names} do not lie where these frames were at their times, so "
                "another run laid them. Give each independent run its own hills, with both clocks "
                "in one unit. If this run was made under hills that were held fixed, read those "
                "with {@fixed=True}."
            )
            return [doubt(OTHER_HILLS, text, cvs=cvs)]
    return []


def on_early_end(hills: Hills, series: Any) -> list[Finding]:
    """A warning if the frames start under growing hills, and go on long after the last one."""
    last, end = hills.times.max(), series.times[-1]
    if not series.start < last < end - UNSETTLED * (end - series.start):
        return []
    text = (
        "The hills end at {last:g} ps and the frames go on to {end:g} ps, so the bias is taken as "
        "fixed from there on. If the run laid more hills, give them all."
    )
    return [caution("hills-end-early", text, last=last, end=end)]


@result("ParallelHills")
class ParallelHills(Bias):
    """PLUMED's PBMETAD: −kT ln Σ exp(−Vᵢ / kT), of hills on one CV each."""

    members: tuple[Hills, ...]
    kt: float
    """In the unit of the hills, as their heights show it."""

    def _joined(self, energies: Sequence[Array]) -> Array:
        return -self.kt * scipy.special.logsumexp(-np.array(energies) / self.kt, axis=0)

    def energy(self, points: Array) -> Array:
        return self.felt(points, np.full(len(points), np.inf))

    def felt(self, points: Array, times: Array) -> Array:
        return self._joined([h.felt(x[:, None], times) for h, x in zip(self.members, points.T)])

    @property
    def grows(self) -> bool:
        return True

    @property
    def is_complete(self) -> bool:
        """Whether the members' shares of each hill add up to the whole."""
        laid = [(hills.bias_factor, *_laid_on(hills, [hills])) for hills in self.members]
        whole = np.sum([np.exp(h + v / self.kt / (factor - 1)) for factor, v, h in laid], axis=0)
        return bool(whole.std() < 2 * EXACT * whole.mean())

    def settled(self, start: float, end: float) -> BiasTable:
        tables = [hills.settled(start, end) for hills in self.members]
        axes = []
        for table in tables:
            n, closed = min(len(table.energies), MOST_POINTS[len(tables)]), not table.periods[0]
            length = table.spacing[0] * (len(table.energies) - closed)
            axes.append(table.lower[0] + np.linspace(0, length, n, endpoint=closed))
        own = [table.energy(axis[:, None]) for table, axis in zip(tables, axes)]
        lower, second = np.array([axis[:2] for axis in axes]).T
        return BiasTable(
            lower=lower,
            spacing=second - lower,
            energies=self._joined(np.meshgrid(*own, indexing="ij")),
            settled_from=tables[0].settled_from,
            unsettled=max(table.unsettled for table in tables),
            cvs=self.cvs,
            periods=self.periods,
        )

    def display(self) -> Display:
        return [f"parallel-bias metadynamics on {quoted(self.cvs)}"]


def combined(terms: Sequence[Bias]) -> list[Bias]:
    """The terms, with hills on single CVs as one bias where their heights show that of PBMETAD.

    That shares each hill among the CVs, as exp(−Vᵢ / kT). So the law of the fall fails for each
    list, and holds for the ratio of two.
    """
    flat = [x for term in terms for x in getattr(term, "members", [term])]
    lists = [term for term in flat if isinstance(term, Hills) and len(term.cvs) == 1]
    # A run that was killed may have written its last hills to some files only.
    n = min((len(hills.times) for hills in lists), default=0)
    whole = [x for x in lists if np.array_equal(x.times[:n], lists[0].times[:n])]
    lists = [x.taken(slice(n)) if len(x.times) > n else x for x in whole]
    if len(lists) < 2 or len({hills.cvs for hills in lists}) < len(lists):
        return list(terms)
    first, second = (np.array(_laid_on(hills, [hills])) for hills in lists[:2])
    pair = _line(*(first - second))
    if not pair.rate > 0 or pair.unexplained > min(
        EXACT, _line(*first).unexplained / CLEARLY - 1e-4
    ):
        return list(terms)
    parallel = ParallelHills(
        members=tuple(lists),
        kt=(1 + 1 / (lists[0].bias_factor - 1)) / pair.rate,
        cvs=tuple(hills.cvs[0] for hills in lists),
        periods=tuple(hills.periods[0] for hills in lists),
    )
    return [parallel, *(term for term in flat if term not in whole)]
