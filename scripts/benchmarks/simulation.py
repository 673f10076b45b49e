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
    plain, angle = model(2, tabulated=True), np.linspace(-np.pi, np.pi, 25)
    varying = plain.scaled_along(
        0, angle, mass=2 ** np.cos(angle), friction=3 ** (np.sin(angle) / 2)
    )

    def ours(
        of: mdgle.GLEModel, n_steps: int, n_walkers: int = 1024, **settings: Any
    ) -> tuple[Callable[[], Any], int]:
        settings |= {"n_walkers": n_walkers, "stride": min(n_steps, 1000), "progress": False}
        return lambda: mdgle.simulate(of, n_steps, DT, seed=0, **settings), n_walkers * n_steps

    jobs = {
        "gleqpy": (gleqpy_job(1024, 500), 1024 * 500),
        "LAMMPS": (lammps_job(1024, 2000), 1024 * 2000),
        "one thread": ours(plain, 100_000, threads=1),
        "two threads": ours(plain, 100_000, threads=2),
        "14 auxiliary variables": ours(model(2, 7, tabulated=True), 15_000, threads=1),
        "varying mass and friction": ours(varying, 15_000, threads=1),
        "NumPy": ours(plain, 1000, backend="numpy"),
        "OpenMM's Reference": ours(plain, 300, backend="openmm", platform="Reference"),
        "one walker": ours(plain, 3 * 10**6, 1),
        "gleqpy's one walker": (gleqpy_job(1, 10_000), 10_000),
    }
    times = best_times(*(job for job, _ in jobs.values()))
    speed = {name: steps / time for (name, (_, steps)), time in zip(jobs.items(), times)}
    for name, peer, target in [
        ("one thread", "gleqpy", 35),
        ("one thread", "LAMMPS", 5),
        ("two threads", "one thread", 1.7),
        ("14 auxiliary variables", "gleqpy", 25),
        ("varying mass and friction", "gleqpy", 15),
        ("NumPy", "gleqpy", 2),
        ("OpenMM's Reference", "gleqpy", 0.2),
        ("one walker", "gleqpy's one walker", 100),
    ]:
        yield (
            f"`simulate`, {name}",
            f"{speed[name]:.2g} steps/s",
            f"{peer}, {speed[peer]:.2g}",
            f"{speed[name] / speed[peer]:.3g}×",
            f"{target}×",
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
