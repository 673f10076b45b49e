"""Sizes past which work is refused before anything is allocated.

Each can be raised by assignment, as in ``mdgle.limits.MAX_BYTES = 32 * 2**30``.
"""

from __future__ import annotations

MAX_CVS = 64
MAX_LAGS = 2**18
MAX_BYTES = 8 * 2**30
"""For any one result or accumulator, two-time grids included."""
MAX_MODES = 32
"""That `fit` can be asked for, or three for each CV if that is more."""
MAX_LINE = 2**20
"""Characters in one line of a text file."""


def check_cvs(n_cvs: int) -> None:
    """Refuse more CVs than any estimate could use."""
    if n_cvs > MAX_CVS:
        raise ValueError(
            f"There are {n_cvs} CVs, above the limit of {MAX_CVS}. Arrays must have the shape "
            "(frames, CVs): transpose yours if it is the other way round. Otherwise choose fewer "
            "columns, or raise openmm_mdgle.limits.MAX_CVS."
        )


def check_lags(n_lags: int, setting: str) -> None:
    """Refuse more dense lags than a Volterra solve could use."""
    if n_lags > MAX_LAGS:
        raise ValueError(
            f"{setting} asks for {n_lags:,} lags, above the limit of {MAX_LAGS:,}. "
            f"Lower {setting}, or raise openmm_mdgle.limits.MAX_LAGS."
        )


def check_floats(count: float, what: str, remedy: str) -> None:
    """Refuse to hold `count` numbers where they pass the memory limit."""
    if 8 * count > MAX_BYTES:
        raise ValueError(
            f"{what} would take {8 * count / 2**30:,.1f} GiB of memory, above the limit of "
            f"{MAX_BYTES / 2**30:g} GiB. {remedy}, or raise openmm_mdgle.limits.MAX_BYTES."
        )


def check_modes(n_modes: int, n_cvs: int) -> None:
    """Refuse more modes than any run determines. The time to fit them grows as their 4th power."""
    if n_modes > (most := max(MAX_MODES, 3 * n_cvs)):
        raise ValueError(
            f"n_modes is {n_modes:,}, above the limit of {most}. Few runs support more than ten: "
            "leave n_modes out, or raise openmm_mdgle.limits.MAX_MODES."
        )
