"""Coarse-grained liquids: how well they follow a second all-atom run, and how fast they go."""

import os
import tempfile
import time
from pathlib import Path

import openmm

import openmm_mdgle as mdgle
from openmm_mdgle.beads.comparison import BeadRound

from .common import Rows, best_times
from .liquids import all_atom

LENGTHS = {"water": 100, "mixture": 400, "hexane": 200}
"""Of each of two runs, in ps. They follow 40 ps of settling."""
FRAME, N_BEADS = 0.008, 5000


def _runs(name: str, folder: Path) -> list[mdgle.BeadRun]:
    paths = [folder / f"{name}-beads-{k}.h5" for k in (1, 2)]
    if not all(path.exists() for path in paths):
        simulation, sites, types = all_atom(name)
        dt = simulation.integrator.getStepSize().value_in_unit(openmm.unit.picosecond)
        simulation.step(round(40 / dt))
        simulation.integrator.setFriction(0.05)
        simulation.context.reinitialize(preserveState=True)
        for path in paths:
            partial, beads = path.with_suffix(".part"), mdgle.BeadMap(sites, types)
            with mdgle.BeadReporter(partial, round(FRAME / dt), beads, overwrite=True) as reporter:
                simulation.reporters = [reporter]
                simulation.step(round(LENGTHS[name] / dt))
            partial.replace(path)
    return [mdgle.load(path) for path in paths]


def fitted(name: str, folder: Path) -> tuple[str, BeadRound]:
    """How long the two fits of a liquid take, and how its beads miss the second run."""
    folder.mkdir(parents=True, exist_ok=True)
    (first, second), start = _runs(name, folder), time.perf_counter()
    pairs = mdgle.fit_pairs(first, cutoff=1.2 if name == "hexane" else 0.9, seed=0)
    middle = time.perf_counter()
    model = mdgle.fit_beads(first, pairs.create_system(first), seed=0)
    times = f"{middle - start:.0f} and {time.perf_counter() - middle:.0f} s"
    return times, mdgle.validate_beads(model, second).misses["GLE"]


def accuracy() -> Rows:
    """Set MDGLE_BENCHMARK_RUNS to a folder to keep and reuse the MD."""
    with tempfile.TemporaryDirectory() as temporary:
        for name in LENGTHS:
            times, misses = fitted(name, Path(os.environ.get("MDGLE_BENCHMARK_RUNS", temporary)))
            found = "g(r) {}, VACF {}, D {}".format(*misses.cells())
            yield f"Beads of {name}", times, "a second run", found, "300 s each; 0.1, 0.03, 8%"


def speeds() -> Rows:
    """Of water's beads, with six auxiliary variables, on the CPU platform with its own threads."""
    with tempfile.TemporaryDirectory() as temporary:
        run = _runs("water", Path(os.environ.get("MDGLE_BENCHMARK_RUNS", temporary)))[0]
        system = mdgle.fit_pairs(run, cutoff=0.9, seed=0).create_system(run)
        model = mdgle.fit_beads(run, system, seed=0, max_modes=3)
    yield from speeds_of(model)


def speeds_of(model: mdgle.BeadModel) -> Rows:
    """Beside a Langevin thermostat on the same System, and beside as many molecules of atoms."""
    repeats = round(N_BEADS / model.beads.n_beads)
    beads = model.create_simulation(model.beads.box * repeats ** (1 / 3), seed=0, platform="CPU")
    atoms, platform = all_atom("water", repeats, settle=False)[0], beads.context.getPlatform()
    contexts = [beads.context]
    for source, dt in [(beads, model.dt), (atoms, 0.002)]:
        integrator = openmm.LangevinMiddleIntegrator(300, 20, dt)
        options = {"DeterministicForces": "true"} if source is beads else {}
        contexts.append(openmm.Context(source.system, integrator, platform, options))
        contexts[-1].setPositions(source.context.getState(positions=True).getPositions())
    jobs = [lambda x=context: x.getIntegrator().step(20) for context in contexts]
    ours, plain, full = (seconds / 20 for seconds in best_times(*jobs, repeats=9))
    count, n = beads.system.getNumParticles(), max(x.n_auxiliary for x in model.models.values())
    work = f"{count:,} beads with {n} auxiliary variables"
    peer = f"LangevinMiddleIntegrator, {plain * 1e3:.1f} ms"
    yield work, f"{ours * 1e3:.1f} ms a step", peer, f"{ours / plain:.2f}×", "≤ 1.3×"
    daily = 86.4 * model.dt / ours, 86.4 * 0.002 / full
    peer = f"all-atom water, {daily[1]:.1f} ns"
    yield work, f"{daily[0]:.0f} ns a day", peer, f"{daily[0] / daily[1]:.1f}×", ""
