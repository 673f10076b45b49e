"""The one way to simulate a model as the data was made: its biases, its frames and its blur."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..core import periodic
from ..core.periodic import Periods
from ..core.units import Array
from ..data.dataset import Dataset
from ..integrators.numpy_engine import NumpyEngine
from ..integrators.scheme import Scheme
from ..integrators.stepping import fastest_backend
from ..models.gle_model import GLEModel
from ..models.walkers import WalkerState

N_WALKERS = 32
"""One block of the compiled engine. Few and long runs see slow passages best."""
N_STARTS = 2048
INSTANTS = 8
"""An exposure is the mean of this many instants to a frame."""


class BlownUp(ValueError):
    """Walkers have left for infinity."""


class Walkers:
    """Runs models like `model`, which is in the coordinates of the `dataset`.

    Runs with the same `key` share their starts and their noise. `from_stock` is as for
    `NumbaEngine`.
    """

    def __init__(
        self, dataset: Dataset, model: GLEModel, seed: int, *, from_stock: bool = False
    ) -> None:
        self._from_stock = from_stock
        self._dataset, self._seed, self._recorded = dataset, seed, dataset.original or dataset
        self.instants = INSTANTS if dataset.blur.exposure else 1
        """That are simulated for each recorded frame."""
        rng = np.random.default_rng([seed, 0])
        if len(dataset.windows) == 1:
            pools = [self.under_bias(model, 0).potential.sample(N_STARTS, model.kt, rng)]
        else:  # A window may have other wells than the one that its run kept to.
            pools = [rng.choice(samples, N_STARTS) for samples in dataset.samples]
        self._starts = [pool[np.argsort(pool[:, 0])] for pool in pools]
        self._origin = self._recorded.subsample.flat.values[0]

    def under_bias(self, model: GLEModel, k: int) -> GLEModel:
        """The model with the bias of window k in its potential."""
        felt = self._dataset.windows[k].felt(model.potential, model.kt)
        return model if felt is model.potential else dataclasses.replace(model, potential=felt)

    def sharp(
        self,
        biased: GLEModel,
        k: int,
        key: int,
        shape: tuple[int, int],
        *,
        interval: float,
        step: float,
        velocities: bool = False,
    ) -> tuple[Array, Array | None]:
        """(walkers, frames, d) values of a model `under_bias`, and their velocities if asked for.

        Frames are `interval` ps apart, and steps no longer than `step`.
        """
        (n_walkers, n_frames), sequence = shape, np.random.SeedSequence([self._seed, 1, k, key])
        rng, every = np.random.default_rng(sequence), N_STARTS // n_walkers
        # One walker from each slice of the equilibrium, so that each well has its share.
        starts = self._starts[k][rng.integers(every) :: every][:n_walkers]
        options = {"velocities": velocities, "from_stock": self._from_stock}
        return advanced(biased, starts, (sequence, rng), n_frames, interval, step, **options)

    def recorded(
        self,
        biased: GLEModel,
        k: int,
        key: int,
        shape: tuple[int, int],
        *,
        step: float,
        stride: int = 1,
        velocities: bool = False,
    ) -> tuple[Array, Array | None]:
        """`sharp`, as every `stride`-th frame of the data was recorded: of the CVs, and blurred."""
        cvs, blur = self._recorded.source.described, self._recorded.blur
        settings = {"interval": cvs.dt * stride / self.instants, "step": step}
        instants = shape[0], shape[1] * self.instants
        y, rates = self.sharp(biased, k, key, instants, velocities=velocities, **settings)
        values = self._dataset.stretching.walker_values(y)
        if blur.exposure:
            values, rates = _exposed(values, cvs.periods, blur.exposure / stride), None
        rng = np.random.default_rng([self._seed, 2, k, key])
        return blur.added_to(values, self._origin, rng), rates


def advanced(
    model: GLEModel,
    starts: Array,
    seeds: tuple[np.random.SeedSequence, np.random.Generator],
    n_frames: int,
    interval: float,
    step: float,
    *,
    velocities: bool = False,
    from_stock: bool = False,
) -> tuple[Array, Array | None]:
    """As `Walkers.sharp`, after (walkers, d) starts. `seeds` give the noise and the momenta."""
    from ..integrators.numba_engine import NumbaEngine

    substeps, momenta = int(np.ceil(interval / step)), (len(model.drift), len(starts))
    state = WalkerState(starts, seeds[1].standard_normal(momenta).T, np.zeros(len(starts)), 0.0, 0)
    start = (scheme := Scheme(model, interval / substeps)), state, seeds[0]
    if fastest_backend(model) != "numba":
        values, rates, _ = NumpyEngine(*start).advance(0.0, n_frames, substeps)
    else:
        engine = NumbaEngine(*start, 1, from_stock=from_stock)
        if velocities:
            values, rates, _ = engine.advance(0.0, n_frames, substeps)
        else:
            y, rates, _ = engine.advance_coordinates(0.0, n_frames, substeps, values_only=True)
            values = scheme.coordinates.to_values(y)
    if not np.all(np.abs(values[:, -1]) < 1e30):
        raise BlownUp("The model's walkers blew up. Check its potential against the data.")
    return values, rates if velocities else None


def _exposed(instants: Array, periods: Periods, exposure: float) -> Array:
    """Frames as a camera takes them, from (walkers, instants, d) with `INSTANTS` to a frame."""
    # The trapezoid rule, over the share of each frame in which the shutter is open.
    open_for = np.clip(exposure * INSTANTS - np.arange(INSTANTS), 0, 1)
    weights = np.append(open_for - open_for**2 / 2, 0) + np.append(0, open_for**2 / 2)
    frames = np.lib.stride_tricks.sliding_window_view(
        periodic.unwrap(instants, periods), INSTANTS + 1, axis=1
    )
    return frames[:, ::INSTANTS] @ (weights / weights.sum())
