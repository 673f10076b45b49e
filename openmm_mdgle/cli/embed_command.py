"""mdgle embed."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

import numpy as np

from ..core.findings import WarningOnce
from ..core.units import Array
from ..io import saving
from ..io.foreign.table import ReadSettings
from ..io.lag_tables import read_lag_table
from ..models.gle_model import GLEModel
from ..potentials.base import Potential
from ..potentials.harmonic import HarmonicPotential
from .commands import Commands, add_overwrite, check_outputs, check_replaceable, command, model_name
from .inputs import holds_result, read_settings


def add_embed(subparsers: Commands) -> None:
    """mdgle embed."""
    example = "mdgle embed kernel.dat --mass 18 -T 300 -o model.h5"
    parser = command(subparsers, "embed", _embed, "make a model from a table of a kernel", example)
    add = parser.add_argument
    add("file", metavar="FILE", help="the lag, then Γ per unit mass in 1/time², row by row")
    matrix: Any = {"type": float, "nargs": "+", "metavar": "X"}
    add("--mass", required=True, help="in amu for a length; one, d or d × d numbers", **matrix)
    add("-T", "--temperature", required=True, type=float, metavar="K", help="of the bath")
    add("--instantaneous", default=[0.0], help="M γ, in mass per ps (default: 0)", **matrix)
    held = parser.add_mutually_exclusive_group().add_argument
    held("--spring", default=[0.0], help="in kJ/mol per unit², about 0 (default: free)", **matrix)
    held("--landscape", metavar="FILE", help="or a saved potential, or a model whose own to take")
    add("-c", "--columns", nargs="+", metavar="NAME", help="of the kernel, if there are others")
    add("--dt", type=float, metavar="PS", help="the time between rows, if the file does not say")
    add("--timestep", type=float, metavar="PS", help="or the MD step, if the lags count steps")
    add("--time-unit", metavar="UNIT", help="of the lag and the kernel (default: ps)")
    add("-o", "--output", metavar="FILE", help="default: FILE's name + -model.h5, here")
    add_overwrite(parser)


def _embed(options: argparse.Namespace) -> None:
    output = options.output or model_name(options.file)
    check_outputs([options.file, options.landscape or options.file], output)
    check_replaceable(options, output, GLEModel.tag)
    settings = read_settings(options)
    with WarningOnce() as findings:
        columns = settings.pop("columns", None)
        times, tick, (kernel,), _ = read_lag_table(
            options.file, columns, ReadSettings.checked(**settings), "kernel"
        )
    d = kernel.shape[1]

    def matrix(name: str) -> Array:
        numbers = np.array(getattr(options, name))
        if len(numbers) not in (1, d, d * d):
            raise ValueError(
                f"--{name} takes 1, {d} or {d * d} numbers for this kernel of {d} CVs."
            )
        return numbers.reshape(d, d) if len(numbers) == d * d else np.diag(numbers * np.ones(d))

    potential: Potential = HarmonicPotential(np.zeros(d), matrix("spring"))
    if options.landscape:
        saved = saving.load(options.landscape) if holds_result(options.landscape) else None
        if not isinstance(saved := getattr(saved, "potential", saved), Potential):
            raise ValueError(f"{options.landscape} holds neither a potential nor a model.")
        potential = saved
    model = GLEModel.from_kernel(
        matrix("mass"),
        potential,
        times,
        kernel / tick**2,
        temperature=options.temperature,
        instantaneous=matrix("instantaneous"),
    )
    if findings:
        model = dataclasses.replace(model, inherited=findings)
    saving.save(model, output, overwrite=options.overwrite)
    print(f"{model}\nA table has no error bars, so neither has the model. Saved it to {output}.")
