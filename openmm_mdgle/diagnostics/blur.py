"""Finding the rounding and the white noise of recorded values."""

from __future__ import annotations

import numpy as np

from ..core.linalg import diagonal
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.timescales import well_sampled_lags
from ..data.blur import Blur, unexposed
from ..data.rounding import find_quantum
from ..data.subsample import Subsample
from .wells import CLEAR_WELL, crossings

CLEAR_OFFSET, LEAST_OFFSET = 5.0, 0.005
"""Noise counts from this many standard errors, and this share of the one-frame MSD."""
CONVERGED, STEADY = 0.02, 0.3
"""Extrapolations of the MSD to zero agree by the first share in two successive orders, and by the
second in the next. An oscillation that the frames barely resolve does not manage both."""
BALLISTIC = 2.4
"""An MSD that grows by this factor in twice the time is of a velocity, which has no offset."""
SCALE_FREE = 0.1
"""The share by which a diffusing CV's offset may change when it is taken from twice the lags.

The MSD of a molecule, with motion on all time scales, changes it by 15 to 40%.
"""
GAUSSIAN = 3.5
"""Steps with a higher kurtosis hold hops between wells, and their offset is motion in a well."""
UNIFORM = 0.15
"""The share by which the one-frame MSD of a noisy CV may vary with position, beyond chance."""
CLEAR_SIGNAL = 20.0
"""Frames are thinned until the motion between them is this many times the error of the noise."""


def find_blur(
    c: Correlations, subsample: Subsample | None, exposure: float = 0.0, noise: Array | None = None
) -> tuple[Blur, int]:
    """The blur, and by how much frames must be thinned for their motion to stand out from it.

    `noise` holds the standard deviations, where they are known.
    """
    d, thinning = c.n_cvs, 1
    quantum = np.array([0.0 if subsample is None else find_quantum(subsample, i) for i in range(d)])
    blur = Blur(quantum, np.zeros_like(c.mean_stack), 0.0)
    if noise is not None:
        return Blur(quantum, blur.noise + noise**2, exposure), thinning
    n = min(well_sampled_lags(c), c.n_frames // 100)
    if n < 16:
        return blur._replace(exposure=exposure), thinning
    msd = blur.true_msd(c.msd_stack[:, :n], n)
    msd = diagonal(unexposed(msd, exposure, n, offset=True) if exposure else msd)
    for i in range(d):
        offset, stride = _offset(msd[..., i], c)
        signal = msd[0, :, i] - offset[0]
        # A vibration that the frames barely resolve may seem to start above its first step.
        if not (offset[0] and signal[stride] > 0) or not (
            signal[2 * stride] > BALLISTIC * signal[stride]
            or _diffuses_in_noise(c, subsample, i, msd[..., i], offset, stride)
        ):
            continue
        blur.noise[:, i] = offset / 2
        clear = signal[1:] > CLEAR_SIGNAL * c.error_of(offset)
        thinning = max(thinning, min(int(clear.argmax()) + 1, 2 * stride))
    return blur._replace(exposure=exposure), thinning


def _extrapolated(msd: Array, order: int, stride: int) -> Array:
    """A stack of the value at zero of a polynomial through the first lags."""
    lags = np.arange(1, (order + 1) * stride + 1)
    return msd[:, lags] @ np.linalg.pinv(np.vander(lags / lags[-1], order + 1))[-1]


def _offset(msd: Array, c: Correlations) -> tuple[Array, int]:
    """A stack of the MSD's limit at zero, if that is clear, and the stride that shows it."""
    nothing, stride = np.zeros(len(msd)), 1
    while msd[0, 3 * stride] - msd[0, stride] < msd[0, 1] / 2:
        if 28 * stride > msd.shape[1]:
            return nothing, stride
        stride *= 2
    limits = [_extrapolated(msd, order, stride) for order in range(2, 7)]
    for limit, higher, highest in zip(limits, limits[1:], limits[2:]):
        if _agree(limit, higher, CONVERGED, c) and _agree(limit, highest, STEADY, c):
            least = max(CLEAR_OFFSET * float(c.error_of(limit)), LEAST_OFFSET * msd[0, 1])
            return (limit if limit[0] > least else nothing), stride
    return nothing, stride


def _agree(first: Array, second: Array, share: float, c: Correlations) -> bool:
    allowed = max(share * abs(first[0]), 2.5 * float(c.error_of(first - second)))
    return bool(abs(first[0] - second[0]) < allowed)


def _diffuses_in_noise(
    c: Correlations, subsample: Subsample | None, i: int, msd: Array, offset: Array, stride: int
) -> bool:
    """Whether the offset of a diffusing CV is noise. It could also be motion within a frame."""
    simulated = c.has_velocities or c.thermostat_friction is not None
    if subsample is None or simulated:
        return False
    squares = subsample.flat.steps[:, i] ** 2
    if np.mean(squares**2) > GAUSSIAN * np.mean(squares) ** 2:
        return False
    # An instrument's noise is the same everywhere, and a molecule's vibration is not.
    order = np.argsort(subsample.flat.values[:, i] + subsample.flat.steps[:, i] / 2)
    local = np.array([part.mean() for part in np.array_split(squares[order], 5)]) / squares.mean()
    if np.ptp(local) > UNIFORM + 15 / np.sqrt(len(squares)):
        return False
    if stride > 1 and crossings(subsample, i, 0.0, CLEAR_WELL) is not None:
        return False
    return _agree(offset, _extrapolated(msd, 4, 2 * stride), SCALE_FREE, c)
