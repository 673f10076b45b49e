"""`simulate` beside gleqpy and LAMMPS, and how long a process takes to get going."""

import ctypes
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import openmm_mdgle as mdgle

from .common import Rows, best_times, model, python

DT = 0.005


def gleqpy_job(n_walkers: int, n_steps: int) -> Callable[[], Any]:
    """Two uncoupled harmonic coordinates, with three exponentials each."""
    from gleqpy.md import dynamics, forcefield

    system = dynamics.System(1.0, n_walkers, 2, np.ones(2))
    rates, coupling = np.diag([1.0, 4.0, 12.0]), np.ones((1, 3))
    field = forcefield.ff_harm(n_walkers, 2, 10.0, 0.0)
    run = dynamics.GLD(system, field, DT, 1.0, rates, coupling, -coupling.T, np.sqrt(2 * rates))
    return lambda: run.run(n_steps)


def lammps_job(n_walkers: int, n_steps: int) -> Callable[[], Any]:
    """Three uncoupled free coordinates, with three exponentials each."""
    for library in Path(sys.prefix).glob("lib/libmpi.so.12"):
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)  # The wheel does not look there.
    import lammps

    engine = lammps.lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    engine.commands_string(
        f"""
        atom_modify sort 0 0
        region box block 0 1000 0 1000 0 1000
        create_box 1 box
        create_atoms 1 random {n_walkers} 1 box
        mass 1 1.0
        neigh_modify once yes
        timestep {DT}
        fix gle all gld 1.0 1.0 3 1 pprony 1.0 1.0 1.0 0.25 1.0 0.08
        run 0
        """
    )
    return lambda: engine.command(f"run {n_steps} pre no post no")


def speeds() -> Rows:
    """Walker-steps a second."""
    landscape = model(2, tabulated=True)

    def ours(n_walkers: int, n_steps: int, **settings: Any) -> Callable[[], Any]:
        return lambda: mdgle.simulate(
            landscape,
            n_steps,
            DT,
            n_walkers=n_walkers,
            stride=1000,
            seed=0,
            progress=False,
            **settings,
        )

    steps = np.array([50_000, 50_000, 1000, 3000, 2000])
    one, two, gleqpy, lammps, numpy = (
        1024
        * steps
        / best_times(
            ours(1024, steps[0], threads=1),
            ours(1024, steps[1], threads=2),
            gleqpy_job(1024, steps[2]),
            lammps_job(1024, steps[3]),
            ours(1024, steps[4], backend="numpy"),
        )
    )
    work = "`simulate`, 1,024 walkers"
    yield work, f"{one:.2g} steps/s", f"gleqpy, {gleqpy:.2g}", f"{one / gleqpy:.1f}×", "20×"
    yield work, f"{one:.2g} steps/s", f"LAMMPS, {lammps:.2g}", f"{one / lammps:.1f}×", "5×"
    yield f"{work}, two threads", f"{two:.2g} steps/s", "one thread", f"{two / one:.2f}×", "1.7×"
    yield f"{work}, NumPy backend", f"{numpy:.2g} steps/s", "gleqpy", f"{numpy / gleqpy:.1f}×", ""
    single, peer = np.array([5e6, 2e4]) / best_times(ours(1, 5 * 10**6), gleqpy_job(1, 20_000))
    yield (
        "`simulate`, one walker",
        f"{single:.2g} steps/s",
        f"gleqpy, {peer:.2g}",
        f"{single / peer:.0f}×",
        "100×",
    )


def start_up() -> Rows:
    """Whole processes, with the compiled code cached."""
    first = (
        "import openmm_mdgle as m; m.simulate(m.GLEModel.from_exponentials("
        "1, m.HarmonicPotential([0], 1), [1], [1], temperature=300), 10, 0.01)"
    )
    codes = ["import openmm", "import openmm_mdgle", first]
    base, imported, simulated = best_times(*(lambda code=code: python(code) for code in codes))
    for work, time, target in [
        ("`import openmm_mdgle`", imported, 1),
        ("and a first `simulate`", simulated, 2),
    ]:
        yield (
            work,
            f"{time:.2f} s",
            f"`import openmm`, {base:.2f} s",
            f"+{time - base:.2f} s",
            f"+{target} s",
        )
