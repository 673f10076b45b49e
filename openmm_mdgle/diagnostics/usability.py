"""Whether correlations can support an equilibrium estimate, and why not."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core import periodic
from ..core.linalg import diagonal, unit_diagonal
from ..core.results import names_where
from ..core.spelling import spelled
from ..core.text import quoted
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.timescales import SMOOTH, persistence
from ..data.source import FIT_ON_LANDSCAPE, driven_data

MIN_FRAMES = 100
MIN_SEGMENT = 12
"""With fewer frames, or fewer in a row, there are no blocks for errors and no lags to fit."""
ROUND_OFF = 1e-10
"""A CV whose range is below this share of its value moves by round-off alone."""
TOO_FAR = 2.0
"""The one-frame MSD is at most ⟨Ȧ²⟩ dt². Twice that is beyond any noise."""
MISMATCH = 0.3
"""For smooth motion the logarithm of their ratio is below 0.1, so this much is a wrong dt."""
DEPENDENT = 1e-9
"""An eigenvalue of the correlation matrix that only round-off keeps from zero."""


def check_usable(c: Correlations) -> None:
    """Refuse too few frames, and constant, constrained or linearly dependent CVs."""
    check_values(c)
    check_velocities(c)


def check_values(c: Correlations) -> None:
    """The part of `check_usable` that holds however the values were measured."""
    needed = max(MIN_FRAMES, 10 * c.n_cvs)
    if c.n_frames < needed or c.lags[-1] < (MIN_SEGMENT - 1.5) * c.dt:
        raise ValueError(
            f"There are too few frames: {c.n_frames}, with lags up to {round(c.lags[-1] / c.dt)} "
            f"frames. At least {needed} are needed, {MIN_SEGMENT} of them in a row, and a good "
            "estimate takes thousands. Run for longer."
        )
    check_varied(c)


def check_varied(c: Correlations) -> None:
    """Refuse CVs that are constant or linearly dependent."""
    constant = c.span <= ROUND_OFF * np.abs(c.mean)
    if constant.any():
        raise constant_cv(names_where(c, constant))
    check_independent(c.aa[0], c.names)


def check_velocities(c: Correlations) -> None:
    """Refuse velocities that are not those of the values."""
    if not c.has_velocities:
        return
    # No CV can move further in a frame than its velocities carry it.
    carried, moved = diagonal(c.vv[0]) * c.dt**2, diagonal(c.msd[1])
    if (leaping := moved > TOO_FAR * carried).any():
        raise ValueError(
            f"The velocity of {names_where(c, leaping)} is too small for how far its "
            "value moves between frames. The CV is constrained (and so constant but for "
            "round-off), or it jumps (a period is not declared, or a barostat or setPositions "
            "moves it), or dt and the velocities are in other units than ps. Leave it out, or "
            "mend those."
        )
    # Where both change smoothly from frame to frame, they must also agree closely.
    smooth = (diagonal(c.vv[1]) > SMOOTH * diagonal(c.vv[0])) & (persistence(c) > SMOOTH)
    if (wrong := smooth & (np.abs(np.log(moved / carried)) > MISMATCH)).any():
        raise ValueError(
            f"The velocity of {names_where(c, wrong)} does not match the change of its value "
            f"between frames. Check that dt ({c.dt:g} ps) is the time between frames, not the MD "
            "step, and that the velocities are per ps."
        )
    check_independent(c.vv[0], c.names)


def constant_cv(names: str) -> ValueError:
    """The refusal of CVs that never move."""
    return ValueError(
        f"The CV {names} is constant or constrained, so it has no dynamics. Leave it out."
    )


def check_independent(gram: Array, names: Sequence[str]) -> None:
    """Refuse CVs of which one is a linear combination of others, and name them."""
    values, vectors = np.linalg.eigh(unit_diagonal(gram)[0])
    involved = np.linalg.norm(vectors[:, values < DEPENDENT], axis=1) > 1e-4
    if involved.any():
        raise ValueError(
            f"The CVs {quoted(n for n, used in zip(names, involved) if used)} are linearly "
            "dependent: one is a combination of the others. Leave one of them out."
        )


def check_undriven(c: Correlations) -> None:
    """Refuse data recorded under a drive."""
    if c.driven:
        raise driven_data()


def check_no_winding(c: Correlations, free: Array | None = None) -> None:
    """Refuse a linear force on an angle that goes all the way round."""
    winding = periodic.winding(c.span, c.periods)
    if free is not None:
        winding &= ~free
    if winding.any():
        as_free = spelled('potential="free"')
        raise ValueError(
            f"The periodic CV {names_where(c, winding)} goes all the way round, which no harmonic "
            f"well can describe. Use {spelled(FIT_ON_LANDSCAPE)} for a periodic landscape, or "
            f"declare it free ({as_free} in fit, free= in extract) if it turns without barriers."
        )
