"""What people wait for, beside the last release in the same run, and at ten times the size."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import openmm_mdgle as mdgle

from . import waited_for
from .common import Rows
from .ordinary_cvs import made_runs

RELEASE, HERE = "334dae1", Path(__file__).parents[2]


def _run(package: Path, cache: Path, *job: object) -> tuple[float, float]:
    """The result and the memory of a job of `waited_for`, with the package in this folder."""
    settings = os.environ | {"PYTHONPATH": str(package), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, waited_for.__file__, *map(str, job)]
    done = subprocess.run(command, env=settings, check=True, stdout=subprocess.PIPE, text=True)
    result, memory = map(float, done.stdout.split())
    return result, memory


def _saved(path: Path, run: mdgle.Series) -> Path:
    """As plain arrays, which every release can take."""
    np.savez(path, dt=run.dt, names=run.names, values=run.values, velocities=run.velocities)
    return path


def beside_the_release() -> Rows:
    """The release comes from git. The first job compiles what the others need."""
    with tempfile.TemporaryDirectory() as temporary:
        old, run = Path(temporary), _saved(Path(temporary, "run.npz"), *made_runs("alanine", [1]))
        archive = subprocess.check_output(["git", "archive", RELEASE, "openmm_mdgle"], cwd=HERE)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        sides = [(HERE, old / "ours"), (old, old / "theirs")]
        for work, job, target in [
            ("A first `simulate`, `fit` and `rate`", ["first"], 0.5),
            ("", ["compiled"], 0),
            ("A refined fit of `ends`", ["refined", run, "ends"], 0.4),
            ("A refined fit of `ends` and `count`", ["refined", run, "ends", "count"], 0.4),
            ("`free_energy` of 625 windows", ["windows", 1000], 0.1),
        ]:
            ours, theirs = (_run(*side, *job)[0] for side in sides)
            if work:
                compared = f"{RELEASE}, {theirs:.1f} s"
                yield work, f"{ours:.1f} s", compared, f"{ours / theirs:.2f}×", f"{target}×"
        ours, theirs = (_run(*side, "two_particles")[0] for side in sides)
        work = "Reporter at every step of two particles, over only fetching"
        yield work, "", f"{RELEASE}, {theirs:.2f}×", f"{ours:.2f}×", "1.3×"


def beside_mbar() -> Rows:
    """MBAR holds each frame's energy in each window, so it gets 144 windows of 300 frames."""
    import pymbar

    centers, frames = waited_for.window_frames(300, side=12)
    runs, points = waited_for.as_windows(centers, frames), frames.reshape(-1, 2)
    start, landscape = time.perf_counter(), mdgle.free_energy(runs)
    ours, start = time.perf_counter() - start, time.perf_counter()
    energies = np.array([waited_for.bias(points, center) for center in centers]) / waited_for.KT
    mbar = pymbar.MBAR(energies, np.full(len(centers), frames.shape[1]))
    theirs = time.perf_counter() - start
    # Both are judged by the windows' free energies, which is what MBAR solves for.
    axis = np.linspace(-np.pi, np.pi, 128, endpoint=False)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    felt = np.exp(-np.array([waited_for.bias(grid, center) for center in centers]) / waited_for.KT)
    exact, own = (
        -np.log(felt @ np.exp(-energy(grid) / waited_for.KT))
        for energy in (waited_for.landscape, landscape.energy)
    )
    compared = f"pymbar, {theirs:.1f} s, off by {np.std(mbar.f_k - exact):.2f} kT"
    result = f"{ours:.1f} s, off by {np.std(own - exact):.2f} kT"
    yield "`free_energy` of 144 windows", result, compared, f"{ours / theirs:.2f}×", ""


def tenfold() -> Rows:
    """The fit gets one or ten runs as long as alanine's, of a friction that varies tenfold."""
    model = mdgle.double_well().scaled_along(0, [-1, 1], friction=[0.3, 3])
    runs = [mdgle.simulate(model, 750_000, 0.008, n_walkers=n, seed=0) for n in (1, 10)]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        short, long = (_saved(folder / f"{k}.npz", run) for k, run in enumerate(runs))
        _run(HERE, folder, "compiled")
        for work, jobs in [
            ("A refined fit", [("refined", run, *model.names) for run in (short, long)]),
            ("`free_energy` of 625 windows", [("windows", n) for n in (1000, 10_000)]),
        ]:
            small, large = (np.array(_run(HERE, folder, *job)) for job in jobs)
            sizes = ("{:.1f} s, {:.0f} MB".format(*x) for x in (large, small))
            ratios = "{:.1f}×, {:.1f}×".format(*large / small)
            yield f"{work}, ten times the frames", *sizes, ratios, "10×"
