"""Correlations from another program's tables, checked and completed."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .. import limits
from ..core import jackknife
from ..core.findings import Finding, caution, warn
from ..core.linalg import diagonal, symmetric_part, transposed
from ..core.results import Labelled, make_labels
from ..core.units import Array, Quantity, to_array, to_even_step, to_list, to_temperature

FEWEST_LAGS, NOMINAL_FRAMES = 13, 10**12
"""An estimate needs so many lags. A table counts as so many frames, which limits nothing."""
ASYMMETRY, EXCESS = 0.02, 1.05
"""What rounding and noise may leave of a matrix's symmetry, and add to a correlation's size."""
CONFINED_SLOPE = 0.1
"""An MSD that ends with a smaller slope than this, on logarithmic axes, is of a confined CV."""
FREE_VARIANCE = 1e3
"""A free CV is given this many times its last MSD as its variance, which nothing depends on."""
PRECISION, MADE_UP_BLOCKS = 1e-3, 16
"""Choices, such as of modes, take a table without blocks to be this precise."""
CONTRADICTION = 2
"""Coarse rows can put one step's MSD off what the velocities give, but not by this factor."""


def fields_from_tables(
    dt: Quantity,
    given: dict[str, Quantity],
    *,
    blocks: bool,
    mean: Quantity,
    free: Any,
    temperature: Quantity,
    **labels: Any,
) -> dict[str, Any]:
    """The fields of `Correlations`, from the arguments of its `from_table`."""
    tables = _checked_shapes(given, blocks)
    n_blocks, n, d = next(iter(tables.values())).shape[:3]
    step, cvs = to_even_step(dt, n), Labelled(**make_labels(d, **labels))
    lags = step * np.arange(n)
    findings = [x for key, table in tables.items() for x in _check_values(key, table.mean(axis=0))]
    tables = {name: _stack(table) for name, table in tables.items()}
    aa, vv, msd = (tables.get(name) for name in ("aa", "vv", "msd"))
    odd = 0.0
    if msd is None and aa is not None:
        msd = 2 * symmetric_part(aa[:, :1] - aa)
    if vv is not None:
        twice = _spline(lags, vv).antiderivative(2)(lags)
        odd = symmetric_part(twice) - twice
        if msd is not None:
            _check_agree(msd[0, 1], 2 * twice[0, 1], step)
        msd = 2 * symmetric_part(twice) if msd is None else msd
    assert msd is not None
    confined = _confined(msd[0]) if aa is None else np.ones(d, bool)
    if free is not None:
        confined = ~np.isin(np.arange(d), [cvs.index(cv) for cv in to_list(free)])
    both = np.outer(confined, confined)
    if aa is None:
        gram = msd[:, -max(n // 10, 1) :].mean(axis=1, keepdims=True) / 2
        of_free = np.diag(~confined * FREE_VARIANCE * diagonal(msd[0, -1]))
        aa = np.where(both, gram, of_free) - msd / 2 + odd
    center = np.zeros(d) if mean is None else to_array(mean, "mean").ravel()
    if center.shape != (d,):
        raise ValueError(f"mean has {len(center)} entries for {d} CVs. Give one each.")
    size = len(msd)
    return {
        **cvs.labels,
        "dt": step,
        "temperature": None if temperature is None else to_temperature(temperature),
        "inherited": findings,
        "lags": lags,
        "n_dense": n,
        "counts": np.full(n, float(NOMINAL_FRAMES)),
        "start_gram": np.where(both, aa[0, 0], aa[0]),
        "span": 8 * np.sqrt(diagonal(aa[0, 0])),
        "driven": False,
        "mean_stack": np.tile(center, (size, 1)),
        "matrix_stack": aa if vv is None else with_derivatives(lags, aa, vv),
        "msd_stack": msd,
        "drift_stack": np.zeros((size, n, d)),
        "block_weights": jackknife.block_weights(np.ones(size - 1)),
        "origin": "blocks" if n_blocks > 1 else "table",
    }


def with_derivatives(lags: Array, aa: Array, vv: Array | None = None) -> Array:
    """The stack of ⟨X(t) X(0)ᵀ⟩ with X = (δA, Ȧ), from that of ⟨δA(t) δA(0)ᵀ⟩."""
    spline = _spline(lags, aa - aa[:, :1])
    va, vv = spline(lags, 1), -spline(lags, 2) if vv is None else vv.copy()
    va[:, 0] -= symmetric_part(va[:, 0])
    vv[:, 0] = symmetric_part(vv[:, 0])
    return np.block([[aa, -va], [va, vv]])


def _spline(lags: Array, stack: Array) -> scipy.interpolate.BSpline:
    # One-sided at zero, since white noise puts a cusp there.
    return scipy.interpolate.make_interp_spline(lags, stack, 5, axis=1)


def _checked_shapes(given: dict[str, Quantity], blocks: bool) -> dict[str, Array]:
    """Each as (blocks, lags, d, d)."""
    tables = {}
    for name, table in given.items():
        if table is None:
            continue
        array = to_array(table, name)
        shape, array = array.shape, array if blocks else array[None]
        if array.ndim == 2 or array.shape[2:] == (1,):
            array = array.reshape(*array.shape[:2], 1, 1)
        if array.ndim != 4 or array.shape[2] != array.shape[3] or array.shape[1] < FEWEST_LAGS:
            raise ValueError(
                f"{name} must have the shape (lags,) or (lags, d, d), with at least {FEWEST_LAGS} "
                f"lags from 0 on and no column of times, not {shape}. With blocks=True, the blocks "
                "come first."
            )
        if blocks and not len(array) >= 2:
            raise ValueError(f"blocks=True takes two or more tables of {name}, on the first axis.")
        limits.check_lags(array.shape[1], name)
        tables[name] = array
    if not tables:
        raise ValueError("Give a table: one or more of aa=, vv= and msd=.")
    if len({table.shape for table in tables.values()}) > 1:
        shapes = ", ".join(f"{name} {table.shape}" for name, table in tables.items())
        raise ValueError(f"The tables differ in shape: {shapes}. Cut them to the same size.")
    return tables


def _check_values(name: str, table: Array) -> tuple[Finding, ...]:
    sizes = diagonal(table[1:] if name == "msd" else table[:1])
    if name == "msd" and np.abs(table[0]).max() > 1e-6 * np.abs(table[1]).max():
        raise ValueError("msd must be 0 at the lag 0. If it starts at one frame, put a 0 in front.")
    if np.any(sizes <= 0):
        what = "after the lag 0" if name == "msd" else "at the lag 0, where it is a variance"
        raise ValueError(f"{name} must be positive {what}. Check its columns and its first row.")
    unit = (table[1:] if name == "msd" else table) / np.sqrt(sizes[:, :, None] * sizes[:, None])
    even = unit if name == "msd" else unit[:1]
    if np.abs(even - transposed(even)).max() > ASYMMETRY or np.linalg.eigvalsh(even[0])[0] <= 0:
        raise ValueError(
            f"{name} must be a symmetric, positive definite matrix"
            f"{'' if name == 'msd' else ' at the lag 0'}, and is not. Check the order of its "
            "elements, and that no CV is a combination of the others."
        )
    # The last lags of a measured table rest on few pairs, and may be anything.
    largest = np.abs(unit[: len(unit) // 2]).max(axis=(1, 2))
    if name != "msd" and largest.max() > EXCESS:
        raise ValueError(
            f"{name} is larger at the lag {largest.argmax()} than at 0, which no correlation can "
            "be. Start it at the lag 0, and give a mean squared displacement as msd=."
        )
    if name != "msd" and np.all(sizes == 1):
        text = (
            "{table} is exactly 1 at the lag 0, so it may have been normalised. The kernel does "
            "not mind, but a model's mass and spring do: multiply it by the variance."
        )
        return warn(caution("normalised-table", text, table=name))
    return ()


def _check_agree(moved: Array, carried: Array, dt: float) -> None:
    ratios = diagonal(moved) / diagonal(carried)
    if np.abs(np.log(np.abs(ratios))).max() > np.log(CONTRADICTION):
        raise ValueError(
            f"The tables contradict each other: in the first {dt:g} ps, the values move "
            f"{ratios[np.abs(ratios - 1).argmax()]:.3g} times as far, squared, as vv allows. Check "
            "that dt is the spacing of the rows in ps, and that no table is normalised. If the "
            "rows are too far apart to resolve vv, leave it out."
        )


def _stack(table: Array) -> Array:
    if len(table) > 1:
        groups = np.array_split(table, min(len(table), jackknife.N_PLAUSIBLE))
        means = np.array([group.mean(axis=0) for group in groups])
        counts = np.ones((len(means), 1, 1, 1))
        return jackknife.leave_one_out(means) / jackknife.leave_one_out(counts)
    d = table.shape[-1]
    distortion = np.random.default_rng(0).normal(size=(MADE_UP_BLOCKS, 1, d, d))
    distortion *= PRECISION / 2 / np.sqrt(MADE_UP_BLOCKS)
    scale = np.sqrt(np.abs(diagonal(table[0])).max(axis=0))
    distortion = np.eye(d) + distortion * scale[:, None] / scale
    return np.concatenate([table, distortion @ table @ transposed(distortion)])


def _confined(msd: Array) -> Array:
    n = len(msd)
    early, late = (diagonal(part).mean(axis=0) for part in np.array_split(msd[n // 2 :], 2))
    # The last two quarters are centred on 5/8 and 7/8 of the longest lag.
    return late / early < (7 / 5) ** CONFINED_SLOPE
