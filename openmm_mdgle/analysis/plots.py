"""Plots. Each takes matplotlib axes, or makes its own, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..assessment.verdict import Validation
from ..core.linalg import diagonal
from ..core.results import Labelled, make_labels
from ..core.units import Array
from ..data.source import correlate
from ..data.stretches import Data
from ..models.driven import DrivenGLE
from ..models.gle_model import GLEModel
from ..models.mori import MoriGLE
from ..potentials.base import Potential
from .drawing import DATA, GUIDE, MEMORYLESS, MODEL, add_legend, draw_band, label_axes, make_grid

HATCHED = 1.0
"""In kJ/mol: an error of the landscape that changes a rate by half."""
STYLES = [("MD", DATA, "-"), ("GLE", MODEL, "--"), ("memoryless", MEMORYLESS, ":")]


def plot_kernel(
    gle: MoriGLE | GLEModel,
    model: GLEModel | None = None,
    *,
    integral: bool = False,
    axes: Any = None,
) -> Any:
    """Plot the memory kernel Γ(t) on d × d axes: extracted with two standard errors, and fitted.

    Time is linear at first and logarithmic after, so that both the peak and the tail show.

    Args:
        gle: A `MoriGLE`, or a `GLEModel` to show it alone.
        model: A `GLEModel` to show beside the first.
        integral: Show γ + ∫₀ᵗ Γ, which levels off at the total friction.
        axes: Matplotlib axes to draw on, or an empty Figure. By default, a new figure.

    Returns:
        The (d, d) array of axes.

    Examples:
        >>> mdgle.plot_kernel(model)[0, 0].figure.savefig("kernel.png")
    """
    extracted = gle if isinstance(gle, MoriGLE) else None
    model = gle if isinstance(gle, GLEModel) else model
    if extracted is not None:
        end = min(1.5 * (extracted.memory_time or np.inf), extracted.max_lag)
        times = extracted.lags[extracted.lags <= max(end, extracted.lags[7])]
    else:
        assert model is not None
        end = 5 * model.memory_times.max(initial=0.0) or 1.0
        first = min(model.memory_times.min(initial=end), end / 100) / 10
        times = np.append(0, np.geomspace(first, end, 2000))
    # The scale is linear until the fastest CV's kernel has fallen to half.
    size = np.abs(diagonal(gle.kernel(times)))
    knee = times[max(int(np.any(size < size[0] / 2, axis=1).argmax()), 2)]
    linear = 10 ** np.round(np.log10(knee))

    def curve(source: MoriGLE | GLEModel) -> Array:
        return source.friction + source.kernel_integral(times) if integral else source.kernel(times)

    grid = make_grid(axes, gle.n_cvs, gle.n_cvs)
    if extracted is not None:
        errors = (extracted.errors.kernel_integral if integral else extracted.errors.kernel)(times)
        values = curve(extracted)
    fitted = None if model is None else curve(model)
    for (i, j), ax in np.ndenumerate(grid):
        ax.axhline(0, color=GUIDE, linewidth=0.6)
        if extracted is not None:
            draw_band(ax, times, values[:, i, j], errors[:, i, j], DATA, "extracted")
        if fitted is not None:
            ax.plot(times, fitted[:, i, j], "--", color=MODEL, label="fitted")
        ax.set_xscale("symlog", linthresh=linear, linscale=0.7, subs=range(2, 10))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlim(0, times[-1])
        quantity = "γ + ∫Γ (ps⁻¹)" if integral else "Γ (ps⁻²)"
        label_axes(ax, f"on {gle.names[i]}, from {gle.names[j]}", "time (ps)", quantity)
    add_legend(grid[0, 0])
    return grid


def plot_landscape(
    landscape: GLEModel | Potential, *, highest: float = 20.0, axes: Any = None
) -> Any:
    """Plot U, the potential of mean force (PMF), in kJ/mol.

    One CV gives a curve, and two a map. Three give a map for each pair, with the lowest energy over
    the third. A mixture of more gives a map of the free energy of each CV with the next. A fitted
    model's curve has a band of two standard errors, and its map of two CVs is hatched where those
    exceed 1 kJ/mol.

    Args:
        landscape: A `GLEModel` or a `Potential`.
        highest: How far above the minimum to show it, in kJ/mol.
        axes: Matplotlib axes to draw on, or an empty Figure. By default, a new figure.

    Returns:
        The axes, or for several maps an array of them.

    Examples:
        >>> mdgle.plot_landscape(model).get_xlabel()
        'x (nm)'
    """
    potential = landscape.potential if isinstance(landscape, GLEModel) else landscape
    d = potential.n_cvs
    cvs = landscape if isinstance(landscape, GLEModel) else Labelled(**make_labels(d))
    pairs = [(0, 1), (0, 2), (1, 2)][: 1 if d < 3 else 3]
    if d > 3 and potential.mixture is not None:
        pairs = [(i % d, (i + 1) % d) if i < d else (0, 2) for i in range(d + d % 2)]
    rows = 2 if len(pairs) > 3 else 1
    grid = make_grid(axes, rows, len(pairs) // rows).reshape(1, -1)
    for pair, ax in zip(pairs, grid[0]):
        shown = list(pair[:d])
        ticks, energy = potential.profile(shown, highest)
        energy -= energy.min()
        if d == 1:
            energy[energy >= highest] = np.nan
            draw_band(ax, ticks[0], energy, _error_of_energy(landscape, ticks), MODEL, "U")
            label_axes(ax, x=cvs.label(0), y="U (kJ/mol)")
        else:
            filled = ax.contourf(*ticks, energy.T, np.linspace(0, highest, 17), cmap="viridis")
            ax.figure.colorbar(filled, ax=ax, label="U (kJ/mol)")
            if d == 2 and (error := _error_of_energy(landscape, ticks)).any():
                doubled = np.where(energy < highest, 2 * error, 0.0)
                ax.contourf(*ticks, doubled.T, [HATCHED, np.inf], colors="none", hatches=["////"])
            label_axes(ax, x=cvs.label(pair[0]), y=cvs.label(pair[1]))
    return grid[0] if len(pairs) > 1 else grid[0, 0]


def _error_of_energy(landscape: GLEModel | Potential, ticks: list[Array]) -> Array:
    """Of −kT ln p on the grid of `ticks`; zero where no fit tells it."""
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    report = landscape.fit_report if isinstance(landscape, GLEModel) else None
    if isinstance(landscape, Potential) or report is None or not report.plausible:
        return np.zeros(points.shape[:-1])

    def normalised(model: GLEModel) -> Array:
        energy = model.potential.energy(points)
        return energy + model.kt * scipy.special.logsumexp(-energy / model.kt)

    return landscape.error_of(normalised)


def plot_correlations(data: Data, kind: str = "aa", *, axes: Any = None) -> Any:
    """Plot a matrix of correlations on d × d axes, with two standard errors.

    Args:
        data: A path, a `Series`, a list of either, or `Correlations`.
        kind: "aa", "va", "vv" (the velocity autocorrelation function, or VACF) or "msd".
        axes: Matplotlib axes to draw on, or an empty Figure. By default, a new figure.

    Returns:
        The (d, d) array of axes.

    Examples:
        >>> mdgle.plot_correlations(run, "msd").shape
        (1, 1)
    """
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
    grid = make_grid(axes, c.n_cvs, c.n_cvs)
    for (i, j), ax in np.ndenumerate(grid):
        ax.axhline(0, color=GUIDE, linewidth=0.6)
        draw_band(ax, c.lags[shown], values[:, i, j], errors[:, i, j], DATA, "MD")
        ax.set_xscale("log")
        label_axes(ax, f"{c.names[i]} with {c.names[j]}", "lag (ps)", quantities[kind])
    return grid


def plot_driven_terms(gle: DrivenGLE, *, axes: Any = None) -> Any:
    """Plot D(t), and the diagonals of K(t) and γ(t), with two standard errors.

    Args:
        gle: A `DrivenGLE`.
        axes: Matplotlib axes to draw on, or an empty Figure. By default, a new figure.

    Returns:
        The (d, 3) array of axes.

    Examples:
        >>> mdgle.plot_driven_terms(mdgle.extract_driven(replicas)).shape
        (1, 3)
    """
    grid, d, t = make_grid(axes, gle.n_cvs, 3), gle.n_cvs, gle.times
    values, errors = gle.local_terms(t), gle.errors.local_terms(t)
    for (i, k), ax in np.ndenumerate(grid):
        column = (0, 1 + i, 1 + d + i)[k]
        draw_band(ax, t, values[:, i, column], errors[:, i, column], DATA, "estimated")
        unit = (f"{gle.units[i] or '1'}/ps²", "ps⁻²", "ps⁻¹")[k]
        label_axes(ax, f"{'DKγ'[k]} of {gle.names[i]}", "t (ps)", unit)
    return grid


def plot_two_time(gle: DrivenGLE, row: Any = 0, column: Any = None, *, axes: Any = None) -> Any:
    """Plot Γ_1, Γ_A and Γ_Ȧ over s and t − s.

    Values within two standard errors of zero are faded, so that noise does not pass for structure.

    Args:
        gle: A `DrivenGLE`.
        row: The name or index of the CV that they act on.
        column: That of the CV that they act from. By default the same.
        axes: Matplotlib axes to draw on, or an empty Figure. By default, a new figure.

    Returns:
        The three axes.

    Examples:
        >>> len(mdgle.plot_two_time(mdgle.extract_driven(replicas)))
        3
    """
    i, j, d = gle.index(row), gle.index(row if column is None else column), gle.n_cvs
    grid, middles = make_grid(axes, 1, 3), (gle.times[1:] + gle.times[:-1]) / 2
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
        label_axes(ax, f"{symbol} on {gle.names[i]}{source}", "s (ps)", "t − s (ps)")
    return grid[0]


def plot_validation(
    validation: Validation, *, kinds: Sequence[str] | None = None, axes: Any = None
) -> Any:
    """Plot each curve of a validation on its own axes, with two standard errors.

    Args:
        validation: What `validate` gave.
        kinds: Those to show, of "distribution", "msd", "correlation", "velocity", "force" and
            "windows". By default all.
        axes: Matplotlib axes to draw on, or an empty Figure. By default, a new figure.

    Returns:
        An array with the axes of each curve.

    Examples:
        >>> mdgle.plot_validation(mdgle.validate(model, run))[1].get_title()
        'MSD of x'
    """
    curves = [curve for curve in validation.curves if kinds is None or curve.kind in kinds]
    if not curves:
        known = sorted({curve.kind for curve in validation.curves})
        raise ValueError(f"This validation has curves of the kinds {known}, not {kinds}.")
    if axes is None or hasattr(axes, "subplots"):
        columns = min(len(curves), 3 if len(curves) in (5, 6, 9) else 4)
        flat = make_grid(axes, -(-len(curves) // columns), columns).ravel()
        for spare in flat[len(curves) :]:
            spare.remove()
        axes = flat[: len(curves)]
    flat = make_grid(axes, 1, len(curves))[0]
    for curve, ax in zip(curves, flat):
        for (label, color, style), values, errors in zip(STYLES, curve.values, curve.errors):
            draw_band(ax, curve.x, values, errors, color, label, style)
        ax.set_xscale("linear" if curve.kind in ("distribution", "windows") else "log")
        ax.set_yscale("log" if curve.kind == "msd" else "linear")
        if curve.kind == "windows":
            ax.set_ylim(bottom=0)
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        label_axes(ax, curve.title, curve.x_label)
    add_legend(flat[0])
    return flat
