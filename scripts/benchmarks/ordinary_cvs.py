"""Default fits of ordinary CVs, each judged on its own run and on a second, independent one."""

import itertools
import os
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import openmm_mdgle as mdgle

from . import molecular_runs
from .common import Rows, best_times

FRAME, PLACES = 0.016, [0.05, 0.2, 0.4, 0.6, 0.8, 0.95]
ROUTES = [(0.02, 0.5), (0.5, 0.98), (0.1, 0.9)]
NEIGHBOURS = list(itertools.pairwise([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]))
_TEMPORARY = tempfile.TemporaryDirectory()
CASES = [
    ("alanine", {"ends": "1.35, 0.18"}),
    ("alanine", {"count": "1.2, 0.11"}),
    ("ion_pair", {"cn": "1.25, 0.16"}),
    ("ion_pair", {"r": "no worse"}),
    ("alanine", {"ends": "as alone", "count": "as alone"}),
]
UNSEEN = {"methionine": ["chi3", "reach", "touching", "size"], "decane": ["length", "size"]}
"""Chosen before any fit to them. No prior and no setting of the search may be chosen on these."""


def passage_times(x: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean times up and down, in frames, and their numbers, of (runs, frames) values."""
    spent, arrivals = np.zeros(2), np.zeros(2)
    for side in np.where(x <= low, 0, np.where(x >= high, 1, -1)):
        frames = np.flatnonzero(side >= 0)
        frames = frames[np.diff(side[frames], prepend=-1) != 0]
        spent += np.bincount(side[frames], np.diff(frames, append=len(side) - 1), 2)
        arrivals += np.bincount(side[frames[:-1]], minlength=2)
    return spent / np.maximum(arrivals, 1), arrivals


def local_msd(x: np.ndarray, edges: np.ndarray, power: int = 1) -> np.ndarray:
    """(lags, bins): the mean of this power of the squared displacement."""
    bins, rows = np.digitize(x, edges), []
    for lag in (1, 3, 10, 33, 100, 333):
        start, squares = bins[:, :-lag].ravel(), np.square(x[:, lag:] - x[:, :-lag]).ravel()
        rows.append(np.bincount(start, squares**power, 7) / np.bincount(start, minlength=7))
    return np.array(rows)


def worst_factor(found: np.ndarray, md: np.ndarray, routes: Iterable[Sequence[float]]) -> float:
    """Of the passages between these pairs of quantiles, where the MD has 40 or more."""
    factors: list[float] = []
    for shares in routes:
        levels = np.quantile(md, shares)
        (ours, _), (theirs, counts) = passage_times(found, *levels), passage_times(md, *levels)
        factors += np.maximum(ours / theirs, theirs / ours)[counts >= 40].tolist()
    return max(factors, default=np.nan)


def misses(found: np.ndarray, md: np.ndarray) -> tuple[float, float]:
    """The worst factor in passages between quantiles, and the rms of ln(local MSD / MD's)."""
    edges = np.quantile(md, PLACES)
    logarithms = np.log(local_msd(found[:16], edges) / local_msd(md, edges))
    return worst_factor(found, md, ROUTES), np.sqrt(np.mean(logarithms**2))


def shape_miss(found: np.ndarray, md: np.ndarray) -> float:
    """The rms of ln(kurtosis / MD's), of the same displacements as in the local MSD."""
    edges = np.quantile(md, PLACES)
    ours, theirs = (local_msd(x, edges, 2) / local_msd(x, edges) ** 2 for x in (found[:16], md))
    return np.sqrt(np.mean(np.log(ours / theirs) ** 2))


def scores(found: np.ndarray, md: np.ndarray) -> str:
    """Those, as text."""
    return "{:.2f}, {:.2f}".format(*misses(found, md))


def walkers(model: mdgle.GLEModel) -> np.ndarray:
    """1 µs of frames, as (walkers, frames, d): the slow passages are then known to about 1%."""
    stride = int(np.ceil(FRAME / mdgle.safe_step(model)))
    settings: dict[str, Any] = {"n_walkers": 256, "stride": stride, "seed": 1, "progress": False}
    return mdgle.simulate(model, 250_000 * stride, FRAME / stride, **settings).values


def made_runs(system: str, seeds: Sequence[int] = (1, 2)) -> list[Any]:
    """Of a function of `molecular_runs`. Set MDGLE_BENCHMARK_RUNS to a folder to keep them."""
    if "MDGLE_BENCHMARK_RUNS" not in os.environ:  # Other processes are to find them too.
        os.environ["MDGLE_BENCHMARK_RUNS"] = _TEMPORARY.name
    folder = Path(os.environ["MDGLE_BENCHMARK_RUNS"])
    folder.mkdir(parents=True, exist_ok=True)
    paths = {seed: folder / f"{system}-{seed}.h5" for seed in seeds}
    with ProcessPoolExecutor() as pool:
        make = getattr(molecular_runs, system)
        for job in [pool.submit(make, x, seed) for seed, x in paths.items() if not x.exists()]:
            job.result()
    return list(map(mdgle.load, paths.values()))


def _case(first: mdgle.Series, second: mdgle.Series, targets: dict[str, str]) -> Rows:
    models: list[mdgle.GLEModel] = []
    (time,) = best_times(lambda: models.append(mdgle.fit(first, potential="pmf")), repeats=1)
    constant = models[0].fit_report.constant
    ours = walkers(models[0])
    before = ours if constant is None else walkers(constant)
    names = " and ".join(f"`{name}`" for name in targets)
    kept = "constant" if constant is None else "refined"
    yield f"`fit`, {names}", f"{time:.0f} s", "", kept, "120 s" if len(targets) == 1 else "300 s"
    for i, (name, target) in enumerate(targets.items()):
        own, other = (run.values[:, ::2, i] for run in (first, second))
        compared = f"constant {scores(before[..., i], own)}"
        yield f"`{name}`, on its run", "", compared, scores(ours[..., i], own), target
        compared = f"constant {scores(before[..., i], other)}; the first run {scores(own, other)}"
        yield f"`{name}`, on a second run", "", compared, scores(ours[..., i], other), ""


def table() -> Rows:
    """Each result is two scores."""
    for system, targets in CASES:
        yield from _case(*(run.select(list(targets)) for run in made_runs(system)), targets)
    first, second = (run.select(["phi", "psi"]) for run in made_runs("alanine"))
    model = mdgle.fit(first, potential="pmf")
    for run, which in [(first, "its"), (second, "a second")]:
        verdict = mdgle.validate(model, run).verdict
        yield f"`phi` and `psi`, on {which} run", "", "", verdict, "passes"


def unseen_misses(system: str, name: str, seed: int | None) -> np.ndarray:
    """(runs, 4): of a default fit to the first run. With no seed, of that run itself."""
    runs = [run.select(name) for run in made_runs(system)]
    frames = [run.values[:, ::2, 0] for run in runs]
    if seed is not None:
        model = mdgle.fit(runs[0], potential="pmf", seed=seed, threads=1)
    found = frames[0] if seed is None else walkers(model)[..., 0]
    if period := runs[0].periods[0]:  # χ₃'s highest barrier is at zero.
        found, frames = found % period, [x % period for x in frames]
    return np.array(
        [
            (*misses(found, md), shape_miss(found, md), worst_factor(found[:16], md, NEIGHBOURS))
            for md in frames
        ]
    )


def unseen() -> Rows:
    """Three seeds for each CV, on its run and on a second."""
    medians, local = [], "; MSD {:.2f}; kurtosis {:.2f}; neighbours {:.2f}"
    for system, names in UNSEEN.items():
        made_runs(system)
        with ProcessPoolExecutor() as pool:
            jobs = [
                [pool.submit(unseen_misses, system, x, k) for k in (0, 1, 2, None)] for x in names
            ]
            for name, own in zip(names, jobs):
                *fits, md = (job.result() for job in own)
                first, second = (
                    " ".join(f"{x:.2f}" for x in run[:, 0]) + local.format(*run[:, 1:].mean(axis=0))
                    for run in np.swapaxes(fits, 0, 1)
                )
                noise = ("the first run on the second, {:.2f}" + local).format(*md[1])
                medians.append(np.median([x[0, 0] for x in fits]))
                yield f"{system}'s `{name}`", f"on the second run, {second}", noise, first, "1.3"
    yield "The median of those", "", "", f"{np.median(medians):.2f}", "1.2"
