"""The plot of candidate CVs."""

from __future__ import annotations

from typing import Any

from ..core.text import duration
from ..diagnostics.suggestion import Suggestion
from .drawing import DATA, GUIDE, MODEL, label_axes, make_grid

MOST_DRAWN = 15


def plot_suggestion(suggestion: Suggestion, *, axes: Any = None) -> Any:
    """The best candidates' scores, with two standard errors. Those that are needed are coloured.

    Args:
        suggestion: What `suggest_cvs` gave.
        axes: Matplotlib axes to draw on, or an empty Figure. By default, a new figure.

    Returns:
        The axes.

    Examples:
        >>> noise = mdgle.Series(np.random.default_rng(0).normal(size=(5000, 3)), 0.1)
        >>> len(mdgle.plot_suggestion(mdgle.suggest_cvs(noise, 0)).patches)
        2
    """
    ax, names = make_grid(axes, 1, 1)[0, 0], suggestion.candidates[:MOST_DRAWN]
    rows, colors = range(len(names)), [MODEL if x in suggestion.names else GUIDE for x in names]
    scores, errors = (100 * x[:MOST_DRAWN] for x in (suggestion.scores, suggestion.errors))
    ax.barh(rows, scores, xerr=2 * errors, color=colors, error_kw={"linewidth": 0.8})
    ax.axvline(0, color=DATA, linewidth=0.6)
    ax.set_yticks(rows, names, parse_math=False)
    ax.invert_yaxis()
    title = f"What else tells of {', '.join(suggestion.cvs)}"
    label_axes(ax, title, f"variance explained, {duration(suggestion.lag)} ahead (%)")
    return ax
