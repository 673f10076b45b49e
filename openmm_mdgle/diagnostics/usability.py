"""Whether correlations can support an equilibrium estimate, and why not."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import jackknife
from ..correlation.correlations import Correlations
from ..feedback import quoted, warn
from ..linalg import diagonal, unit_diagonal
from ..units import Array

MIN_FRAMES = 100
MIN_SEGMENT = 12


def names_where(correlations: Correlations, mask: Array) -> str:
    """The CVs that a mask picks, for a message."""
    return quoted(name for name, picked in zip(correlations.names, mask) if picked)


def check_usable(c: Correlations) -> None:
    """Refuse too few frames, and constant, constrained or linearly dependent CVs."""
    needed = max(MIN_FRAMES, 10 * c.n_cvs)
    if c.n_frames < needed or c.lags[-1] < (MIN_SEGMENT - 1.5) * c.dt:
        raise ValueError(
            f"There are too few frames: {c.n_frames}, with lags up to {round(c.lags[-1] / c.dt)} "
            f"frames. At least {needed} are needed, {MIN_SEGMENT} of them in a row, and a good "
            "estimate takes thousands. Run for longer."
        )
    constant = c.span <= 1e-10 * np.abs(c.mean)
    if constant.any():
        raise constant_cv(names_where(c, constant))
    check_independent(c.aa[0], c.names)
    if not c.has_velocities:
        return
    # No CV can move further in a frame than its velocities carry it.
    carried, moved = diagonal(c.vv[0]) * c.dt**2, diagonal(c.msd[1])
    if np.any(moved > 2 * carried):
        raise ValueError(
            f"The velocity of {names_where(c, moved > 2 * carried)} is too small for how far its "
            "value moves between frames. The CV is constrained (and so constant but for "
            "round-off), or it jumps (a period is not declared, or a barostat or setPositions "
            "moves it), or dt and the velocities are in other units than ps. Leave it out, or "
            "mend those."
        )
    # Where both change smoothly from frame to frame, they must also agree closely.
    smooth = (diagonal(c.vv[1]) > 0.8 * diagonal(c.vv[0])) & (persistence(c) > 0.8)
    if (wrong := smooth & (np.abs(np.log(moved / carried)) > 0.3)).any():
        raise ValueError(
            f"The velocity of {names_where(c, wrong)} does not match the change of its value "
            f"between frames. Check that dt ({c.dt:g} ps) is the time between frames, not the MD "
            "step, and that the velocities are per ps."
        )
    check_independent(c.vv[0], c.names)


def persistence(c: Correlations) -> Array:
    """The correlation of each CV's displacement in one frame with that in the next."""
    return diagonal(c.msd[2]) / (2 * diagonal(c.msd[1])) - 1


def constant_cv(names: str) -> ValueError:
    """The refusal of CVs that never move."""
    return ValueError(
        f"The CV {names} is constant or constrained, so it has no dynamics. Leave it out."
    )


def check_independent(gram: Array, names: Sequence[str]) -> None:
    """Refuse CVs of which one is a linear combination of others, and name them."""
    values, vectors = np.linalg.eigh(unit_diagonal(gram)[0])
    involved = np.linalg.norm(vectors[:, values < 1e-9], axis=1) > 1e-4
    if involved.any():
        raise ValueError(
            f"The CVs {quoted(n for n, used in zip(names, involved) if used)} are linearly "
            "dependent: one is a combination of the others. Leave one of them out."
        )


def check_undriven(c: Correlations) -> None:
    """Refuse data recorded under a drive."""
    if c.driven:
        raise driven_data()


def driven_data() -> ValueError:
    """The refusal of data recorded under a drive."""
    return ValueError(
        "This data was recorded under a drive, so it is not in equilibrium. Use extract_driven() "
        "on it, or record a run without the drive. If the drive was constant, as an umbrella "
        "is, pass series.without_drive()."
    )


def check_no_winding(c: Correlations, free: Array | None = None) -> None:
    """Refuse a linear force on an angle that goes all the way round."""
    winding = np.array(
        [bool(period and span > 0.9 * period) for period, span in zip(c.periods, c.span)]
    )
    winding &= True if free is None else ~free
    if winding.any():
        raise ValueError(
            f"The periodic CV {names_where(c, winding)} goes all the way round, which no harmonic "
            'well can describe. Use fit(potential="pmf") for a periodic landscape, or declare it '
            'free (potential="free" in fit, free= in extract) if it turns without barriers.'
        )


def drifting(c: Correlations, confined: Array) -> Array:
    """Which CVs have a mean that plainly changes with time."""
    n_blocks = len(c.block_weights)
    if n_blocks < 8:
        return np.zeros(c.n_cvs, dtype=bool)
    lags = lag_indices(c, c.n_frames * c.dt / n_blocks, per_octave=1)
    steps = c.drift_stack[:, lags]
    size = jackknife.significance(steps[0], c.error_of(steps)).max(axis=0)
    steady = size > jackknife.threshold(len(lags) * c.n_cvs, n_blocks, 1e-4)

    # A confined CV: is the trend of the block means large against their step-to-step scatter?
    means = -jackknife.deviations(c.mean_stack, c.block_weights) * n_blocks
    ramp = np.linspace(-0.5, 0.5, n_blocks)
    trend = np.abs(ramp @ means) / (ramp @ ramp)
    scatter = np.sqrt(np.mean(np.diff(means, axis=0) ** 2, axis=0) / (2 * ramp @ ramp))
    shifted = (trend > 6 * scatter) & (trend > 0.5 * np.sqrt(diagonal(c.aa[0])))
    return steady | (shifted & confined)


def warn_of_drift(c: Correlations, confined: Array) -> None:
    """Warn of data that is plainly not stationary."""
    if (mask := drifting(c, confined)).any():
        warn(
            f"The mean of {names_where(c, mask)} drifts, so the run is not in equilibrium and "
            "the result is unreliable. Discard the frames before it settles, or use "
            "extract_driven() if it is being driven."
        )


def lag_indices(c: Correlations, longest: float, *, per_octave: float, first: int = 1) -> Array:
    """Indices of the first lags after zero, then log-spaced ones up to `longest` ps."""
    usable = np.count_nonzero((c.lags <= longest * (1 + 1e-9)) & (c.counts >= c.n_frames / 4))
    frames = np.round(c.lags[: max(usable, 2)] / c.dt)
    wanted = 2 ** np.arange(0, np.log2(frames[-1]), 1 / per_octave)
    picks = np.searchsorted(frames, np.round(wanted))
    return np.union1d(np.arange(1, min(first + 1, len(frames))), [*picks, len(frames) - 1])
