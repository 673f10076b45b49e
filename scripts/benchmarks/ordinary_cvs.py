"""Default fits of ordinary CVs, each judged on its own run and on a second, independent one."""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import openmm_mdgle as mdgle

from . import molecular_runs
from .common import Rows, best_times

FRAME = 0.016
CASES = [
    ("alanine", {"ends": "1.35, 0.18"}),
    ("alanine", {"count": "1.2, 0.11"}),
    ("ion_pair", {"cn": "1.25, 0.16"}),
    ("ion_pair", {"r": "no worse"}),
    ("alanine", {"ends": "as alone", "count": "as alone"}),
]


def passage_times(x: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean times up and down, in frames, and their numbers, of (runs, frames) values."""
    spent, arrivals = np.zeros(2), np.zeros(2)
    for side in np.where(x <= low, 0, np.where(x >= high, 1, -1)):
        frames = np.flatnonzero(side >= 0)
        frames = frames[np.diff(side[frames], prepend=-1) != 0]
        spent += np.bincount(side[frames], np.diff(frames, append=len(side) - 1), 2)
        arrivals += np.bincount(side[frames[:-1]], minlength=2)
    return spent / np.maximum(arrivals, 1), arrivals


def local_msd(x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(lags, bins)."""
    bins, rows = np.digitize(x, edges), []
    for lag in (1, 3, 10, 33, 100, 333):
        start, squares = bins[:, :-lag].ravel(), np.square(x[:, lag:] - x[:, :-lag]).ravel()
        rows.append(np.bincount(start, squares, 7) / np.bincount(start, minlength=7))
    return np.array(rows)


def scores(found: np.ndarray, md: np.ndarray) -> str:
    """The worst factor in passages between quantiles, and the rms of ln(local MSD / MD's)."""
    factors: list[float] = []
    for shares in [(0.02, 0.5), (0.5, 0.98), (0.1, 0.9)]:
        levels = np.quantile(md, shares)
        (ours, _), (theirs, counts) = passage_times(found, *levels), passage_times(md, *levels)
        factors += np.maximum(ours / theirs, theirs / ours)[counts >= 40].tolist()
    edges = np.quantile(md, [0.05, 0.2, 0.4, 0.6, 0.8, 0.95])
    misses = np.log(local_msd(found, edges) / local_msd(md, edges))
    return f"{max(factors, default=np.nan):.2f}, {np.sqrt(np.mean(misses**2)):.2f}"


def walkers(model: mdgle.GLEModel) -> np.ndarray:
    """64 ns of frames, as (walkers, frames, d)."""
    stride = int(np.ceil(FRAME / mdgle.safe_step(model)))
    return mdgle.simulate(
        model, 62_500 * stride, FRAME / stride, n_walkers=64, stride=stride, seed=1, progress=False
    ).values


def make_runs(folder: Path) -> None:
    """Two runs of each system, but for those that the folder holds."""
    with ProcessPoolExecutor() as pool:
        jobs = [
            pool.submit(getattr(molecular_runs, system), path, seed)
            for system in ("alanine", "ion_pair")
            for seed in (1, 2)
            if not (path := folder / f"{system}-{seed}.h5").exists()
        ]
    for job in jobs:
        job.result()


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
    """Each result is two scores. Set MDGLE_BENCHMARK_RUNS to a folder to keep and reuse the MD."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("MDGLE_BENCHMARK_RUNS", temporary))
        folder.mkdir(parents=True, exist_ok=True)
        make_runs(folder)

        def runs(system: str, names: list[str]) -> list[mdgle.Series]:
            return [mdgle.load(folder / f"{system}-{seed}.h5").select(names) for seed in (1, 2)]

        for system, targets in CASES:
            yield from _case(*runs(system, list(targets)), targets)
        first, second = runs("alanine", ["phi", "psi"])
        model = mdgle.fit(first, potential="pmf")
        for run, which in [(first, "its"), (second, "a second")]:
            verdict = mdgle.validate(model, run).verdict
            yield f"`phi` and `psi`, on {which} run", "", "", verdict, "passes"
