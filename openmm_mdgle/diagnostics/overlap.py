"""Whether windows overlap, and whether their frames bear out their springs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..core import periodic
from ..core.findings import Finding, doubt
from ..core.spelling import spelled
from ..core.text import with_error
from ..core.units import Array
from ..data.windows import Window

NO_OVERLAP, POOR_OVERLAP = 0.001, 0.01
"""Shares of frames that two windows have in common: Gaussians 6.6 and 5.2 widths apart."""

PLAIN_BINS, MOST_BINS = 12, 600
"""Along a CV that no bias acts on, and along one that springs do."""

WRONG_SPRING, CLEAR_SPRING = 1.45, 4.0
"""Springs are wrong if off by this factor, and this many errors. A missing ½ is a factor of 2."""

WRONG_PAIR, CLEAR_PAIR = 4.0, 6.0
"""The same for two neighbours alone, whose hidden states may differ."""

HELD, CLEARLY_HELD = 0.5, 5.0
"""A plain run was a window if it lacks this share of a neighbour's spring, by so many errors."""

ABSURD = 300.0
"""In kT. No run stays where its bias has such an energy."""

PAIR_SAMPLES, PAIR_BLOCKS = 4000, 8

_CAUSES = {
    2.0: ("The program's bias has no ½: give {}, or double the springs.", "half=False"),
    0.5: ("The springs were doubled for a ½ that the bias has: halve them.",),
    4.184: ("They seem to be in kcal/mol: give {}.", 'energy_unit="kcal/mol"'),
    8.368: (
        "They seem to be in kcal/mol with no ½: give {} and {}.",
        'energy_unit="kcal/mol"',
        "half=False",
    ),
    1 / 4.184: ("They seem to be in kJ/mol: give {}.", 'energy_unit="kJ/mol"'),
    100.0: ("They seem to be per Å², for values in nm.",),
    0.01: ("They seem to be per nm², for values in Å.",),
    (np.pi / 180) ** 2: ("They seem to be per rad², for degrees: give {}.", 'spring_per="radian"'),
    (180 / np.pi) ** 2: ("They seem to be per degree², for values in rad.",),
}
"""For the factor by which springs are off, its likely cause and the arguments that mend it."""
NEAR_CAUSE = 1.35
"""A measured factor points to a cause if it is within this factor of that cause's."""


class Overlap(NamedTuple):
    """The share of frames that each two windows have in common, and the links that join all."""

    shares: Array
    links: list[tuple[int, int]]


def find_overlap(windows: Sequence[Window], samples: Sequence[Array]) -> Overlap:
    """From (frames, d) samples of each window."""
    periods, pooled = windows[0].cvs.periods, np.concatenate(samples)
    biased, low = {i for window in windows for i in window.biased}, pooled.min(axis=0)
    lengths = np.array([p or x * (1 + 1e-9) for p, x in zip(periods, np.ptp(pooled, axis=0))])
    counts = np.full(len(periods), PLAIN_BINS)
    for i in biased:
        width = np.median([periodic.spread(x[:, i], periods[i]) for x in samples])
        counts[i] = np.clip(2 * lengths[i] / max(width, 1e-300), PLAIN_BINS, MOST_BINS)
    cells = [
        np.ravel_multi_index(((x - low) / lengths * counts).astype(int).T, counts, mode="wrap")
        for x in samples
    ]
    used, places = np.unique(np.concatenate(cells), return_inverse=True)
    pieces = np.split(places, np.cumsum([len(x) for x in samples])[:-1])
    histograms = np.array([np.bincount(x, minlength=len(used)) / len(x) for x in pieces])
    shares = np.array(
        [np.minimum(own[own > 0], histograms[:, own > 0]).sum(axis=1) for own in histograms]
    )
    # Among windows that share nothing, the nearest are taken as neighbours.
    means = np.array([window_mean(x, periods) for x in samples])
    distance = np.linalg.norm(periodic.shortest(means[:, None] - means, periods) / lengths, axis=2)
    tree = scipy.sparse.csgraph.minimum_spanning_tree(np.triu(2 - shares + 1e-6 * distance, 1))
    return Overlap(shares, list(zip(*(x.tolist() for x in tree.nonzero()))))


def window_mean(samples: Array, periods: periodic.Periods) -> Array:
    """The mean of (frames, d) samples; of an angle, the circular one."""
    origin = np.median(samples[:1], axis=0)
    for _ in range(2):
        origin = origin + periodic.shortest(samples - origin, periods).mean(axis=0)
    return samples[0] + periodic.shortest(origin - samples[0], periods)


def on_overlap(
    windows: Sequence[Window], samples: Sequence[Array], overlap: Overlap
) -> list[Finding]:
    """Refuse windows that fall into separate sets, and doubt those that hardly touch."""
    poor = sorted((overlap.shares[link], link) for link in overlap.links)
    poor = [(share, link) for share, link in poor if share < POOR_OVERLAP]
    if not poor:
        return []
    gaps = [link for share, link in poor if share < NO_OVERLAP]
    where = "; ".join(_gap(windows, samples, *link) for link in (gaps or [p[1] for p in poor])[:4])
    remedy = (
        "Add a window there, with a stiffer spring if the landscape is steep, or run for longer."
    )
    if gaps:
        raise ValueError(
            f"The windows do not overlap {where}. Nothing says how high one side lies above the "
            f"other. {remedy}"
        )
    text = "The windows hardly overlap {where}, so the landscape is rough there. " + remedy
    return [doubt("poor-overlap", text, where=where, share=poor[0][0])]


def _gap(windows: Sequence[Window], samples: Sequence[Array], j: int, k: int) -> str:
    cvs = windows[0].cvs
    first, second = (window_mean(samples[i], cvs.periods) for i in (j, k))
    way = periodic.shortest(second - first, cvs.periods)
    widths = sum(
        np.array([periodic.spread(x, p) for x, p in zip(samples[i].T, cvs.periods)]) for i in (j, k)
    )
    i = int(np.argmax(np.abs(way) / widths))
    return (
        f"near {cvs.names[i]} = {first[i] + way[i] / 2:.3g}, between the window with "
        f"{windows[j].label} and that with {windows[k].label}"
    )


def on_springs(
    windows: Sequence[Window], samples: Sequence[Array], overlap: Overlap, kt: float
) -> list[Finding]:
    """Refuse springs that the frames contradict, and doubt a single window that they do.

    Where two windows overlap, the logarithm of the ratio of their densities is the difference of
    their biases over kT, whatever the landscape. A logistic regression measures its factor.
    """
    pairs = [
        (j, k)
        for j, k in overlap.links
        if windows[j].is_umbrella and windows[k].is_umbrella and overlap.shares[j, k] > POOR_OVERLAP
    ]
    found = np.array([_of_springs(windows, samples, pair, kt) for pair in pairs]).reshape(-1, 2)
    factors, errors = found.T
    if len(pairs):
        factor = float(np.median(factors))
        scatter = 1.5 * np.median(np.abs(factors - factor))
        error = 1.25 * max(scatter, float(np.median(errors))) / np.sqrt(len(pairs))
        if _is_wrong(factor, error, WRONG_SPRING, CLEAR_SPRING):
            raise ValueError(_contradiction(factor, error))
    for window, own in zip(windows, samples):
        if window.is_umbrella and (energy := window.energy(own).mean() / kt) > ABSURD:
            raise ValueError(
                f"The frames contradict the spring or the centre of the window with "
                f"{window.label}: its bias would hold {energy:.2g} kT. Are all in one unit?"
            )
    odd = [p for p, (x, e) in zip(pairs, found) if _is_wrong(x, e, WRONG_PAIR, CLEAR_PAIR)]
    text = (
        "The frames of the windows with {source} contradict their springs or centres. Check that "
        "each belongs to its file. If so, they differ in a slow motion that the CVs do not show: "
        "run both for longer."
    )
    labels = (f"{windows[j].label} and with {windows[k].label}" for j, k in odd)
    return [doubt("springs-contradicted", text, source=label) for label in labels]


def on_plain_runs(
    windows: Sequence[Window], samples: Sequence[Array], overlap: Overlap, kt: float
) -> list[Finding]:
    """Doubt a run with no bias that is as narrow as the umbrella window beside it.

    The logarithm of the ratio of their densities must bend as that window's spring does.
    """
    umbrellas = np.array([window.is_umbrella for window in windows])
    for j in (j for j, window in enumerate(windows) if not window.terms):
        k = int(np.argmax(overlap.shares[j] * umbrellas))
        if not umbrellas[k] or overlap.shares[j, k] < POOR_OVERLAP:
            continue
        cvs, biased = windows[j].cvs, windows[k].biased
        center = window_mean(samples[k], cvs.periods)
        offsets = [periodic.shortest(samples[i] - center, cvs.periods) for i in (k, j)]
        # A plain run may have had no time to get further.
        low, high = (
            bound([np.quantile(x[:, biased], share, axis=0) for x in offsets], axis=0)
            for bound, share in [(np.max, 0.001), (np.min, 0.999)]
        )
        parts = [x[np.all((x[:, biased] > low) & (x[:, biased] < high), axis=1)] for x in offsets]
        if min(map(len, parts)) < 10 * PAIR_BLOCKS:
            continue
        terms = [np.column_stack([windows[k].energy(center + x) / kt, x[:, biased]]) for x in parts]
        factor, error = _first_weight(terms)
        if 1 - factor > max(HELD, CLEARLY_HELD * error):
            text = (
                "A run with no bias keeps as near to {cv} = {mean:.3g} as a window would, and "
                "contradicts that with {window}. If it is a window, give it its spring, with "
                "{@read_windows() or series.with_bias()}. Otherwise leave it out."
            )
            cv, mean = cvs.names[biased[0]], window_mean(samples[j], cvs.periods)[biased[0]]
            return [doubt("forgotten-spring", text, cv=cv, mean=mean, window=windows[k].label)]
    return []


def _is_wrong(factor: float, error: float, by: float, clear: float) -> bool:
    return abs(factor - 1) > clear * error and not 1 / by < factor < by


def _contradiction(factor: float, error: float) -> str:
    if factor < CLEAR_SPRING * error:
        return (
            "The frames contradict the springs: the windows do not lie as their centres say. Check "
            "that the centres are in the unit of the frames, and in the order of the files."
        )
    nearest = min(_CAUSES, key=lambda cause: abs(np.log(factor / cause)))
    cause, *arguments = _CAUSES[nearest]
    if not 1 / NEAR_CAUSE < factor / nearest < NEAR_CAUSE:
        cause = "Check their unit, the ½, the centres and the temperature."
    return (
        f"The frames contradict the springs, which must have been {with_error(factor, error)} "
        f"times those given. {cause.format(*map(spelled, arguments))}"
    )


def _of_springs(
    windows: Sequence[Window], samples: Sequence[Array], pair: tuple[int, int], kt: float
) -> tuple[float, float]:
    first, second = (windows[i] for i in pair)
    return _first_weight(
        [(first.energy(samples[i]) - second.energy(samples[i])) / kt for i in pair]
    )


def _first_weight(terms: Sequence[Array]) -> tuple[float, float]:
    """Of a logistic regression that tells two runs apart by (frames, terms), and its error."""
    parts = [x[:: len(x) // PAIR_SAMPLES + 1].reshape(-1, x[0].size) for x in terms]
    columns, second = np.concatenate(parts), np.repeat([0.0, 1.0], [len(x) for x in parts])
    blocks = np.concatenate(
        [i * PAIR_BLOCKS + np.arange(len(x)) * PAIR_BLOCKS // len(x) for i, x in enumerate(parts)]
    )
    scales = np.maximum(columns.std(axis=0), 1e-300)
    design = np.column_stack([(columns - columns.mean(axis=0)) / scales, np.ones(len(columns))])
    weights = np.zeros(design.shape[1])
    for _ in range(25):
        chance = scipy.special.expit(design @ weights)
        curvature = design.T * (chance * (1 - chance)) @ design + 1e-6 * np.eye(len(weights))
        weights += (step := np.linalg.solve(curvature, design.T @ (second - chance)))
        if np.abs(step).max() < 1e-6:
            break
    pulls = np.bincount(blocks, (second - chance) * np.linalg.solve(curvature, design.T)[0])
    variance = PAIR_BLOCKS * pulls.reshape(2, -1).var(axis=1, ddof=1).sum()
    return weights[0] / scales[0], np.sqrt(variance) / scales[0]
