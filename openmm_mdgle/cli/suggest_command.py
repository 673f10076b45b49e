"""mdgle suggest."""

from __future__ import annotations

import argparse
import os

from ..analysis.suggestion_plot import plot_suggestion
from ..diagnostics.suggestion import suggest_cvs
from .commands import Commands, add_overwrite, check_outputs, command
from .inputs import add_data_options, named_cvs, open_data


def add_suggest(subparsers: Commands) -> None:
    """mdgle suggest."""
    summary = "name the other CVs in the files that a model of some CVs needs"
    example = "mdgle suggest COLVAR --cvs ends --plot candidates.png"
    parser = command(subparsers, "suggest", _suggest, summary, example)
    add = parser.add_argument
    add("--cvs", required=True, nargs="+", metavar="NAME", help="the CVs that are modelled")
    add("--plot", metavar="FILE", help="draw the candidates' scores, as PNG, PDF or SVG")
    add_overwrite(parser)
    add_data_options(parser)


def _suggest(options: argparse.Namespace) -> None:
    check_outputs(options.files, options.plot)
    if options.plot and os.path.exists(options.plot) and not options.overwrite:
        raise FileExistsError(f"{options.plot} exists. Choose another name, or give --overwrite.")
    data = open_data(options)
    print(found := suggest_cvs(data, named_cvs(options, data)))
    if options.plot:
        from matplotlib.figure import Figure

        plot_suggestion(found, axes=(figure := Figure()))
        figure.savefig(options.plot, dpi=150)
        print(f"Drew the scores in {options.plot}.")
