"""Whether a CV that is watched, and not fitted, spoils a fit.

It does if it acts on the fitted CVs, and also changes too seldom for the blocks of a run to show
its noise. One that acts and mixes well is part of the friction, and one that is only slow is
harmless.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core import periodic
from ..core.findings import Finding, caution, note
from ..core.units import Array
from ..data.stretches import Stretch
from ..data.windows import as_one_window, to_windows
from .overlap import window_mean
from .prediction import KNOTS, Frames, frames_of, whitened
from .suggestion import CANNOT_TELL, rank

OF_WATCHING = ("hidden-cv", "needed-cv", "watched")
ASK_FOR_A_CV = ("model-misses", "effective-friction", "windows-disagree")
"""The codes whose remedy is a further CV."""
PIECES, SEEN, MOST_ALIKE = 64, 8.0, 36.0
"""A window is cut into so many pieces. Its blocks show an effect that lasts for up to the second
number of them, and one that changes only once counts as lasting for the third."""
REACH = 2.0
"""In standard deviations. A shift of one tilts the landscape by this many kT within a window."""
HARMLESS = 0.2
"""In kT. A smaller unseen error spoils nothing."""
BINS, UNVISITED, FEWEST_SHARED = 24, 1e-3, 0.05
"""Of a watched CV; the share of a window's frames below which it lacks a bin; and the share of a
neighbour's frames that must lie in its range."""
WITHIN_RUNS = 0.1
"""A CV that has less than this share of its variance within the runs is stuck in each."""
MOST_NAMED = 3


def on_watched(
    stretches: Sequence[Stretch], fitted: Sequence[str], *, as_one: bool = False
) -> list[Finding]:
    """The findings on the CVs of the `stretches` that are not `fitted`, if there are any.

    Runs that are not in equilibrium with their biases are taken `as_one` window.
    """
    if not stretches or len(fitted) == stretches[0].n_cvs:
        return []
    windows = [as_one_window(stretches)] if as_one else to_windows(stretches)
    (frames, _), cvs = frames_of(windows), windows[0].cvs
    wanted = list(map(cvs.index, fitted))
    if (ranking := rank(frames, wanted)) is None:
        return [note("watched", f"{CANNOT_TELL} So the watched CVs were not tested.")]
    found, mixed = [], []
    for i in ranking.needed:
        unseen, seen = np.transpose([_variances(own, wanted, i) for own in frames])
        unseen = np.maximum(unseen, _never_visited(frames, i))
        if unseen.sum() < HARMLESS**2:
            mixed.append(cvs.names[i])
            continue
        worst = [k for k in np.argsort(-unseen)[:MOST_NAMED] if unseen[k] > unseen.max() / 10]
        text = (
            "{cv!r} acts on {fitted:names}, and changes too seldom"
            + (" in the windows with {windows}" if len(windows) > 1 else "")
            + ". So the landscape may be off by {error:.1g} kT or more beyond its errors, and the "
            "data is not enough. Run for longer, from other values of {cv!r}, or bias it too and "
            "add it to {@cvs=}."
        )
        found.append(
            caution(
                "hidden-cv",
                text,
                cv=cvs.names[i],
                fitted=fitted,
                windows="; ".join(windows[k].label for k in worst),
                error=np.sqrt(unseen.sum()),
                factors=unseen / seen,
            )
        )
    if mixed:
        text = (
            "Where {fitted:names} will be also depends on {cvs:names}, which the runs seem to "
            "sample well. The model holds that as memory. To resolve it, add it to {@cvs=}."
        )
        found.append(note("needed-cv", text, cvs=mixed, fitted=fitted))
    text = "No watched CV is seen to act on {fitted:names}."
    others = (i for i in range(cvs.n_cvs) if i not in wanted)
    if stuck := [cvs.names[i] for i in others if any(_keeps_apart(own, i) for own in frames)]:
        text += " But runs keep to different values of {stuck:names}, so its effect cannot be told."
    return found or [note("watched", text, fitted=fitted, stuck=stuck)]


def _keeps_apart(frames: Frames, watched: int) -> bool:
    """Whether nearly all its variance in a window lies between the runs."""
    values = periodic.on_circle(frames.values[:, watched], frames.periods[watched])
    runs = np.split(values, np.flatnonzero(frames.before == 0)[1:])
    return bool(sum(len(x) * x.var() for x in runs) < WITHIN_RUNS * len(values) * values.var())


def _variances(frames: Frames, wanted: Sequence[int], watched: int) -> tuple[float, float]:
    """In kT², of one window: what the watched CV adds unseen by the blocks, and what those see."""
    if len(frames.values) < 2 * PIECES:
        return 0.0, 1.0

    features = np.hstack([frames.features(i, len(wanted)) for i in wanted])
    features = whitened(features - features.mean(axis=0)) * REACH * np.sqrt(len(features))
    # It may also change how fast the CVs move, and a rate with that.
    periods, starts = [frames.periods[i] for i in wanted], np.flatnonzero(frames.after)
    steps = periodic.shortest(np.diff(frames.values[:, wanted], axis=0)[starts], periods) ** 2
    effects = np.hstack(
        [_pieces(features), _pieces(steps / np.maximum(steps.mean(axis=0), 1e-300))]
    )
    causes = whitened(_pieces(frames.tents(watched, KNOTS)))
    caused = causes @ (causes.T @ effects)
    noise = np.sum((effects - caused) ** 2) * causes.shape[1] / (PIECES - 1 - causes.shape[1])
    size = np.sum(caused**2)
    alike = np.sum(caused[1:] * caused[:-1]) / max(size, 1e-300)
    alike += (1 + 3 * alike) / PIECES  # So few pieces show too little correlation.
    lasts = min((1 + alike) / max(1 - alike, 1e-9), MOST_ALIKE)
    seen = max(
        np.sum(effects.reshape(n, -1, effects.shape[1]).mean(axis=1) ** 2) / n / (n - 1)
        for n in (4, 16)
    )
    unseen = max(size - noise, 0) * max(lasts - SEEN, 0) / PIECES**2
    return float(unseen), max(float(seen), 1e-300)


def _pieces(columns: Array) -> Array:
    means = np.array([x.mean(axis=0) for x in np.array_split(columns, PIECES)])
    return means - means.mean(axis=0)


def _never_visited(windows: Sequence[Frames], watched: int) -> Array:
    """In kT², for each window: the effect of values that a neighbour has at the same place.

    A window that is stuck in one state looks settled by itself (Zhu and Hummer, 2012).
    """
    found, periods = np.zeros(len(windows)), windows[0].periods
    turn = periods[watched]
    columns = [x.values[:, watched] % turn if turn else x.values[:, watched] for x in windows]
    edges = np.histogram_bin_edges(np.concatenate(columns), BINS)[1:-1]
    bins = [np.searchsorted(edges, x) for x in columns]
    means = np.array([window_mean(x.values, periods) for x in windows])
    for k, own in enumerate(windows):
        if not (held := list(own.held)):
            continue
        of_held = [periods[i] for i in held]
        widths = periodic.shortest(own.values[:, held] - means[k, held], of_held).std(axis=0)
        apart = np.linalg.norm(
            periodic.shortest(means - means[k], periods)[:, held] / widths, axis=1
        )
        lacks = np.bincount(bins[k], minlength=BINS) < UNVISITED * len(bins[k])
        for j in np.argsort(apart)[1 : 1 + 2 * len(held)]:
            offsets = (
                periodic.shortest(windows[j].values[:, held] - means[k, held], of_held) / widths
            )
            shared, missing = np.all(np.abs(offsets) < REACH, axis=1), lacks[bins[j]]
            if shared.mean() < FEWEST_SHARED or len(shared) < 2 * PIECES or not np.ptp(missing * 1):
                continue
            cause, effects = _pieces(1.0 * missing), _pieces(offsets / offsets.std(axis=0))
            shifts = cause @ effects / (cause @ cause + 1)  # A brief visit shows no effect.
            found[k] = max(found[k], np.sum((REACH * missing[shared].mean() * shifts) ** 2))
    return found


def naming_the_needed(findings: Sequence[Finding]) -> list[Finding]:
    """The same findings. Those that ask for a further CV name the watched one that would serve."""
    needed = [x.values["cv"] for x in findings if x.code == "hidden-cv"]
    needed += [name for x in findings if x.code == "needed-cv" for name in x.values["cvs"]]
    text = " Of the watched CVs, {needed!r} tells the most."
    return [
        Finding(x.code, x.severity, x.template + text, {**x.values, "needed": needed[0]})
        if needed and x.code in ASK_FOR_A_CV
        else x
        for x in findings
    ]
