"""What stands between a CV and its recorded values: rounding, white noise and exposure.

Each changes the MSD by about a constant at every lag but zero. Left in, that constant passes for
a very fast mode, a wrong mass and a wider well.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..core.linalg import diagonal, unit_diagonal
from ..core.results import Labelled
from ..core.text import quoted
from ..core.units import Array
from ..correlation.correlations import Correlations
from .rounding import before_rounding

HARMFUL = 0.02
"""The share of the variance, or of the MSD's first curvature, from which a kernel is distorted."""


class Blur(NamedTuple):
    """How the values were measured. Arrays have an entry for each CV."""

    quantum: Array
    """The step to which values were rounded, or 0."""
    noise: Array
    """The variance of white noise, as a jackknife stack."""
    exposure: float
    """The share of the time between frames over which each was averaged."""

    def __bool__(self) -> bool:
        return bool(self.quantum.any() or self.noise.any() or self.exposure)

    def true_msd(self, msd: Array, n_dense: int) -> Array:
        """A stack of the MSD at a correlator's lags, as it would be without the blur."""
        msd = msd.copy()
        for i, quantum in enumerate(self.quantum):
            if quantum:
                msd[:, 1:, i, i] = before_rounding(msd[:, 1:, i, i], quantum)
            msd[:, 1:, i, i] -= 2 * self.noise[: len(msd), i, None]
        return unexposed(msd, self.exposure, n_dense, offset=False) if self.exposure else msd

    def added_variance(self, c: Correlations) -> Array:
        """A stack of what the blur adds to the covariance. An exposure takes some away."""
        added = np.zeros_like(c.msd_stack[:, 0])
        for i, quantum in enumerate(self.quantum):
            variance = c.matrix_stack[:, 0, i, i]
            if quantum:
                added[:, i, i] = variance - before_rounding(2 * variance, quantum) / 2
            added[:, i, i] += self.noise[:, i]
        if self.exposure:
            sharp = self._replace(exposure=0.0).true_msd(c.msd_stack[:, :8], 8)
            added -= _lost_to_exposure(sharp, self.exposure, offset=False)[0] / 2
        return added

    def removed_from(self, c: Correlations) -> Correlations:
        """The correlations of the CVs themselves."""
        if not self:
            return c
        d, added, msd = c.n_cvs, self.added_variance(c), self.true_msd(c.msd_stack, c.n_dense)
        matrix = c.matrix_stack.copy()
        matrix[..., :d, :d] -= added[:, None] + (msd - c.msd_stack) / 2
        for gram in (matrix[0, 0, :d, :d], msd[0, 1]):
            if np.linalg.eigvalsh(unit_diagonal(gram)[0])[0] <= 0:
                raise ValueError(
                    f"Between frames, {quoted(c.names)} move less than their noise or rounding. "
                    "Record less often, or with more digits."
                )
        return dataclasses.replace(
            c, msd_stack=msd, matrix_stack=matrix, start_gram=c.start_gram - added[0]
        )

    def added_to(self, values: Array, origin: Array, rng: np.random.Generator) -> Array:
        """Values with this noise and rounding. `origin` is any value that the rounding gives."""
        if self.noise[0].any():
            values = values + np.sqrt(self.noise[0]) * rng.standard_normal(values.shape)
        if self.quantum.any():
            step = np.where(self.quantum > 0, self.quantum, 1.0)
            rounded = origin + step * np.round((values - origin) / step)
            values = np.where(self.quantum > 0, rounded, values)
        return values

    def harms_kernel(self, c: Correlations) -> Array:
        """For which CVs a kernel solved from `c`, with no allowance, would be distorted."""
        added = np.abs(diagonal(self.added_variance(c)[0]))
        if c.has_velocities:
            return added > HARMFUL * diagonal(c.aa[0])
        curvature = np.abs(2 * diagonal(c.msd[1]) - diagonal(c.msd[2]) / 2)
        return 2 * added > HARMFUL * curvature

    def describe(self, cvs: Labelled, which: Array | None = None) -> list[str]:
        """A phrase for each CV that is rounded or noisy."""
        phrases = []
        for i in range(cvs.n_cvs) if which is None else np.flatnonzero(which).tolist():
            if self.quantum[i]:
                phrases.append(f"{cvs.names[i]!r} is rounded to steps of {self.quantum[i]:.3g}")
            if self.noise[0, i]:
                phrases.append(f"{cvs.names[i]!r} has white noise of {self.noise[0, i] ** 0.5:.3g}")
        return phrases


def _lost_to_exposure(msd: Array, exposure: float, *, offset: bool) -> tuple[Array, Array]:
    """What an exposure takes from the MSD at long lags, and the MSD's first two curvatures.

    It averages the MSD over a triangle, and takes off that average at zero. The true MSD is taken
    as a polynomial in the first frames, with an `offset` of its own where there may be noise.
    """
    powers, lags = np.arange(1, 5), np.arange(1.0, 6 if offset else 5)[:, None]
    at_zero = 2 * exposure**powers / ((powers + 1) * (powers + 2))
    curvature = powers * (powers - 1) * lags ** (powers - 2)
    design = lags**powers + exposure**2 / 12 * curvature - at_zero
    design[:, -1] += exposure**4 / 15
    solve = np.linalg.inv(np.hstack([design, lags**0]) if offset else design)[:4]
    factors = np.einsum("pk,bkij->pbij", solve, msd[:, 1 : len(lags) + 1])
    return np.tensordot(at_zero, factors, 1), np.einsum("kp,pbij->bkij", curvature[:2], factors)


def unexposed(msd: Array, exposure: float, n_dense: int, *, offset: bool) -> Array:
    lost, first = _lost_to_exposure(msd, exposure, offset=offset)
    curvature = np.concatenate([first, np.diff(msd[:, 2:n_dense], 2, axis=1)], axis=1)
    msd = msd.copy()
    msd[:, 1:] += lost[:, None]
    msd[:, 1 : 1 + curvature.shape[1]] -= exposure**2 / 12 * np.nan_to_num(curvature)
    return msd
