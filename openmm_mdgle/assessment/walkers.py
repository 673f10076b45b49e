"""Walkers of a model, recorded as the data was."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import periodic
from ..core.periodic import Periods
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..data.blur import Blur
from ..integrators.simulation import simulate
from ..integrators.step_size import safe_step
from ..integrators.stepping import fastest_backend
from ..models.gle_model import GLEModel
from ..series import Series

N_WALKERS = 32


MOST_FLOATS, MOST_STEPS = 2**23, 2**28
"""What one model's trajectories may hold and take."""
INSTANTS = 8
"""An exposure is the mean of this many instants to a frame."""


def walkers_like(
    model: GLEModel,
    c: Correlations,
    blur: Blur,
    origin: Array,
    *,
    least: int,
    seed: Any,
    starts: Array | None = None,
    most: int = MOST_FLOATS,
) -> Series:
    """Runs of `least` frames or more, with the data's spacing and blur, and ten times its length.

    `origin` is any frame of the data. They begin at some of the `starts`, or in equilibrium, and
    hold about `most` numbers at most.
    """
    instants = INSTANTS if blur.exposure else 1
    stride = int(np.ceil(c.dt / instants / (1.3 * safe_step(model))))
    per_frame = instants * stride
    total = min(max(10 * c.n_frames, 10**6), most // (c.n_cvs * instants), MOST_STEPS // per_frame)
    n_walkers = int(np.clip(total // least, 1, N_WALKERS))
    n_frames = max(total // n_walkers, least)
    run = simulate(
        model,
        n_frames * per_frame,
        c.dt / per_frame,
        n_walkers=n_walkers,
        stride=stride,
        initial=None if starts is None else np.random.default_rng(seed).choice(starts, n_walkers),
        seed=seed,
        backend=fastest_backend(model),
        progress=False,
    )
    values = run.values
    if blur.exposure:
        values = model.potential.wrap(exposed(values, model.periods, blur.exposure))
    conditions: Any = run.conditions | {"dt": c.dt}
    return Series(
        blur.added_to(values, origin, np.random.default_rng(seed)),
        velocities=run.velocities if c.has_velocities and not blur.exposure else None,
        **conditions,
    )


def exposed(instants: Array, periods: Periods, exposure: float) -> Array:
    """Frames as a camera takes them, from (walkers, instants, d) with `INSTANTS` to a frame."""
    # The trapezoid rule, over the share of each frame in which the shutter is open.
    open_for = np.clip(exposure * INSTANTS - np.arange(INSTANTS), 0, 1)
    weights = np.append(open_for - open_for**2 / 2, 0) + np.append(0, open_for**2 / 2)
    windows = np.lib.stride_tricks.sliding_window_view(
        periodic.unwrap(instants, periods), INSTANTS + 1, axis=1
    )
    return windows[:, ::INSTANTS] @ (weights / weights.sum())
