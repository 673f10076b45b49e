"""What all plots share: colours, grids of axes, labels and bands."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.units import Array

DATA, MODEL, MEMORYLESS = "#222222", "#0072b2", "#d55e00"
CONSTANT, GUIDE, SHADE = "#009e73", "#bbbbbb", "#dddddd"
PANEL = (3.5, 2.6)


def make_grid(axes: Any, rows: int, columns: int) -> Any:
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


def label_axes(ax: Any, title: str = "", x: str = "", y: str = "") -> None:
    # CV names are the user's text, and a $ in one is no formula.
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def draw_band(
    ax: Any, x: Array, y: Array, error: Array, color: str, label: str, style: str = "-"
) -> None:
    ax.plot(x, y, style, color=color, label=label, linewidth=1.4)
    ax.fill_between(x, y - 2 * error, y + 2 * error, color=color, alpha=0.2, linewidth=0)


def add_legend(ax: Any) -> None:
    for text in ax.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
