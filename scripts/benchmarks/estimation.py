"""`extract` beside gleqpy's correlations, and the time that `fit` takes."""

import numpy as np

import openmm_mdgle as mdgle

from .common import Rows, best_times, model


def _run(d: int) -> mdgle.Series:
    return mdgle.simulate(model(d, 2), 2 * (10**6 - 1), 0.01, stride=2, seed=0, progress=False)


def extraction() -> Rows:
    """d = 2, 10⁶ frames and 1,000 lags."""
    from gleqpy.memory.time import calc_tcf

    series = _run(2)
    a, v = (np.ascontiguousarray(x[0].T)[..., None] for x in (series.values, series.velocities))
    ours, peer = best_times(
        lambda: mdgle.extract(series, max_lag=1000 * series.dt),
        lambda: [calc_tcf(x, y, 1000, mode="fft") for x in v for y in (*a, *v)],
    )
    yield (
        "`extract`, with errors",
        f"{ours:.3f} s",
        f"gleqpy's 8 correlations, {peer:.3f} s",
        f"{ours / peer:.2f}×",
        "0.5×",
    )


def fitting() -> Rows:
    """Harmonic, from 10⁶ frames of a model with 2d modes."""
    for d, target in [(2, "5 s"), (10, "120 s")]:
        series, found = _run(d), []
        (time,) = best_times(
            lambda series=series, found=found: found.append(mdgle.fit(series)), repeats=1
        )
        exact = model(d, 2).total_friction
        error = np.linalg.norm(found[0].total_friction - exact) / np.linalg.norm(exact)
        yield f"`fit`, d = {d}", f"{time:.1f} s", "", f"total friction within {error:.0%}", target
