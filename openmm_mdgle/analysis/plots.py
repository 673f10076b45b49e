"""Plots. Each takes matplotlib axes, or makes its own, and returns them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.source import correlate
from ..data.stretches import Data
from ..linalg import diagonal
from ..models.driven import DrivenGLE
from ..models.gle_model import GLEModel
from ..models.mori import MoriGLE
from ..potentials.base import Potential
from ..results import Labelled, make_labels
from ..units import Array
from .verdicts import Validation

DATA, MODEL, MEMORYLESS = "#222222", "#0072b2", "#d55e00"
STYLES = [("MD", DATA, "-"), ("GLE", MODEL, "--"), ("memoryless", MEMORYLESS, ":")]
PANEL = (3.5, 2.6)


def _grid(axes: Any, rows: int, columns: int) -> Any:
    """A (rows, columns) array of axes: the given ones, or new ones on a given or a new figure."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure()
    if hasattr(axes, "subplots"):
        axes.set_layout_engine("constrained")
        axes.set_size_inches(PANEL[0] * max(columns, 1.3), PANEL[1] * max(rows, 1.3))
        return axes.subplots(rows, columns, squeeze=False)
    given = np.array(axes, dtype=object).ravel()
    if len(given) != rows * columns:
        raise ValueError(f"This plot needs {rows} × {columns} axes, but got {len(given)}.")
    return given.reshape(rows, columns)


def _label(ax: Any, title: str = "", x: str = "", y: str = "") -> None:
    # CV names are the user's text, and a $ in one is no formula.
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def _band(
    ax: Any, x: Array, y: Array, error: Array, color: str, label: str, style: str = "-"
) -> None:
    ax.plot(x, y, style, color=color, label=label, linewidth=1.4)
    ax.fill_between(x, y - 2 * error, y + 2 * error, color=color, alpha=0.2, linewidth=0)


def _legend(ax: Any) -> None:
    for text in ax.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def plot_kernel(
    gle: MoriGLE | GLEModel,
    model: GLEModel | None = None,
    *,
    integral: bool = False,
    axes: Any = None,
) -> Any:
    """Γ(t) on d × d axes: the extracted one with two standard errors, and the fitted one.

    With `integral`, γ + ∫₀ᵗ Γ on a logarithmic time axis. `axes` may also be an empty Figure.
    """
    extracted = gle if isinstance(gle, MoriGLE) else None
    model = gle if isinstance(gle, GLEModel) else model
    if extracted is not None:
        end = min(1.5 * (extracted.memory_time or np.inf), extracted.max_lag)
        times = extracted.lags[extracted.lags <= max(end, extracted.lags[7])]
    else:
        assert model is not None
        end = 5 * model.memory_times.max(initial=0.0) or 1.0
        times = np.append(
            0, np.geomspace(min(model.memory_times.min(initial=end), end / 100) / 10, end, 2000)
        )
    if integral:
        times = times[1:]
    else:
        # Show where the kernel is, not its long and invisible tail.
        size = np.abs(diagonal(gle.kernel(times)))
        alive = np.flatnonzero(np.any(size > 0.03 * size.max(axis=0), axis=1))
        times = times[times <= max(2 * times[alive.max(initial=0)], times[7])]

    def curve(source: Any) -> Array:
        return source.friction + source.kernel_integral(times) if integral else source.kernel(times)

    grid = _grid(axes, gle.n_cvs, gle.n_cvs)
    if extracted is not None:
        errors = (
            extracted.errors.kernel_integral(times) if integral else extracted.errors.kernel(times)
        )
        values = curve(extracted)
    fitted = None if model is None else curve(model)
    for (i, j), ax in np.ndenumerate(grid):
        ax.axhline(0, color="#bbbbbb", linewidth=0.6)
        if extracted is not None:
            _band(ax, times, values[:, i, j], errors[:, i, j], DATA, "extracted")
        if fitted is not None:
            ax.plot(times, fitted[:, i, j], "--", color=MODEL, label="fitted")
        ax.set_xscale("log" if integral else "linear")
        quantity = "γ + ∫Γ (ps⁻¹)" if integral else "Γ (ps⁻²)"
        _label(ax, f"on {gle.names[i]}, from {gle.names[j]}", "time (ps)", quantity)
    _legend(grid[0, 0])
    return grid


def plot_landscape(
    landscape: GLEModel | Potential, *, highest: float = 20.0, axes: Any = None
) -> Any:
    """U in kJ/mol, up to `highest` above its minimum.

    One CV gives a curve and two a map. More give a map for each of the first three pairs, with
    the lowest energy over the other CVs.
    """
    potential = landscape.potential if isinstance(landscape, GLEModel) else landscape
    d = potential.n_cvs
    cvs = landscape if isinstance(landscape, GLEModel) else Labelled(**make_labels(d))
    pairs = [(0, 1), (0, 2), (1, 2)][: 1 if d < 3 else 3]
    grid = _grid(axes, 1, len(pairs))
    for pair, ax in zip(pairs, grid[0]):
        shown = list(pair[:d])
        ticks, energy = potential.profile(shown, highest)
        energy -= energy.min()
        if d == 1:
            ax.plot(ticks[0], np.where(energy < highest, energy, np.nan), color=MODEL)
            _label(ax, x=cvs.label(0), y="U (kJ/mol)")
        else:
            filled = ax.contourf(*ticks, energy.T, np.linspace(0, highest, 17), cmap="viridis")
            ax.figure.colorbar(filled, ax=ax, label="U (kJ/mol)")
            _label(ax, x=cvs.label(pair[0]), y=cvs.label(pair[1]))
    return grid[0] if len(pairs) > 1 else grid[0, 0]


def plot_correlations(data: Data, kind: str = "aa", *, axes: Any = None) -> Any:
    """The "aa", "va", "vv" or "msd" matrix on d × d axes, with two standard errors."""
    quantities = {
        "aa": "⟨δA(t) δA(0)⟩",
        "va": "⟨Ȧ(t) δA(0)⟩",
        "vv": "⟨Ȧ(t) Ȧ(0)⟩",
        "msd": "⟨ΔA ΔA⟩",
    }
    if kind not in quantities:
        raise ValueError(f"kind must be one of {list(quantities)}, not {kind!r}.")
    c = correlate(data)
    shown = (c.lags > 0) & (c.lags <= max(c.n_frames / 30, 8) * c.dt)
    values, errors = getattr(c, kind)[shown], getattr(c.errors, kind)[shown]
    grid = _grid(axes, c.n_cvs, c.n_cvs)
    for (i, j), ax in np.ndenumerate(grid):
        ax.axhline(0, color="#bbbbbb", linewidth=0.6)
        _band(ax, c.lags[shown], values[:, i, j], errors[:, i, j], DATA, "MD")
        ax.set_xscale("log")
        _label(ax, f"{c.names[i]} with {c.names[j]}", "lag (ps)", quantities[kind])
    return grid


def plot_driven_terms(gle: DrivenGLE, *, axes: Any = None) -> Any:
    """D(t), and the diagonals of K(t) and γ(t), on d × 3 axes with two standard errors."""
    grid, d, t = _grid(axes, gle.n_cvs, 3), gle.n_cvs, gle.times
    values, errors = gle.local_terms(t), gle.errors.local_terms(t)
    for (i, k), ax in np.ndenumerate(grid):
        column = (0, 1 + i, 1 + d + i)[k]
        _band(ax, t, values[:, i, column], errors[:, i, column], DATA, "estimated")
        unit = (f"{gle.units[i] or '1'}/ps²", "ps⁻²", "ps⁻¹")[k]
        _label(ax, f"{'DKγ'[k]} of {gle.names[i]}", "t (ps)", unit)
    return grid


def plot_two_time(gle: DrivenGLE, row: Any = 0, column: Any = None, *, axes: Any = None) -> Any:
    """Γ_1, Γ_A and Γ_Ȧ on one CV from another (by default itself), over s and t − s, on 3 axes.

    Values within two standard errors of zero are faded, so that noise does not pass for structure.
    """
    i, j, d = gle.index(row), gle.index(row if column is None else column), gle.n_cvs
    grid, middles = _grid(axes, 1, 3), (gle.times[1:] + gle.times[:-1]) / 2
    lags = gle.dt * np.arange(gle.kernel_samples.shape[1])
    inside = middles[:, None] + lags <= gle.times[-1]
    for ax, k, symbol in zip(grid[0], (0, 1 + j, 1 + d + j), ("Γ_1", "Γ_A", "Γ_Ȧ")):
        values, errors = gle.kernel_samples[..., i, k], gle.errors.kernel_samples[..., i, k]
        limit = np.quantile(np.abs(values[inside]), 0.998) or 1.0
        extent = (gle.times[0], gle.times[-1], -gle.dt / 2, lags[-1] + gle.dt / 2)
        image = ax.imshow(
            np.where(inside, values, np.nan).T,
            alpha=np.where(np.abs(values) > 2 * errors, 1.0, 0.3).T,
            extent=extent,
            origin="lower",
            aspect="auto",
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
        )
        ax.figure.colorbar(image, ax=ax)
        source = f", from {gle.names[j]}" if k else ""
        _label(ax, f"{symbol} on {gle.names[i]}{source}", "s (ps)", "t − s (ps)")
    return grid[0]


def plot_validation(validation: Validation, *, axes: Any = None) -> Any:
    """Each of `validation.curves` on its own axes, with two standard errors."""
    curves = validation.curves
    if axes is None or hasattr(axes, "subplots"):
        columns = min(len(curves), 3 if len(curves) in (5, 6, 9) else 4)
        flat = _grid(axes, -(-len(curves) // columns), columns).ravel()
        for spare in flat[len(curves) :]:
            spare.remove()
        axes = flat[: len(curves)]
    flat = _grid(axes, 1, len(curves))[0]
    for curve, ax in zip(curves, flat):
        for (label, color, style), values, errors in zip(STYLES, curve.values, curve.errors):
            _band(ax, curve.x, values, errors, color, label, style)
        ax.set_xscale("linear" if curve.kind == "distribution" else "log")
        ax.set_yscale("log" if curve.kind == "msd" else "linear")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        _label(ax, curve.title, curve.x_label)
    _legend(flat[0])
    return flat
