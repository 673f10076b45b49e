"""What the reporter adds to a run."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

import openmm_mdgle as mdgle
from openmm_mdgle.molecules import capped_alanine

from .common import Rows


class Fetcher:
    """A reporter that only fetches positions and velocities."""

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        """At every step."""
        return {"steps": 1, "periodic": False, "include": ["positions", "velocities"]}

    def report(self, simulation: Any, state: Any) -> None:
        """As arrays, the cheapest way."""
        state.getPositions(asNumpy=True)
        state.getVelocities(asNumpy=True)


def _ratio(
    simulation: Any, baseline: list[Any], cvs: list[Any], interval: int, n_steps: int, repeats: int
) -> tuple[float, float]:
    """The baseline's time for a step, and ours over it: the median of many alternating runs."""
    times = np.empty((repeats, 2))
    with (
        tempfile.TemporaryDirectory() as folder,
        mdgle.CVReporter(Path(folder) / "run.h5", interval, cvs) as ours,
    ):
        for repeat, k in np.ndindex(times.shape):
            simulation.reporters, step = (baseline, [ours])[k], simulation.currentStep
            start = time.perf_counter()
            simulation.step(n_steps)
            times[repeat, k] = time.perf_counter() - start
            if k == 0:  # So that our frames follow on, as they would in a real run.
                simulation.currentStep = step
                simulation.context.setTime(step * 0.002)
    return np.median(times[:, 0]) / n_steps, np.median(times[:, 1] / times[:, 0])


def overheads() -> Rows:
    """At every step of capped alanine, and at every second step of a box of water."""
    alanine = capped_alanine()
    cvs = [mdgle.Dihedral(*alanine.phi), mdgle.Dihedral(*alanine.psi)]
    step, ratio = _ratio(alanine.simulation(seed=0), [Fetcher()], cvs, 1, 10_000, 9)
    baseline = f"only fetching, {step * 1e6:.0f} µs"
    yield (
        "Reporter at every step, alanine",
        f"{ratio * step * 1e6:.0f} µs a step",
        baseline,
        f"{ratio:.2f}×",
        "1.3×",
    )

    field, modeller = (
        app.ForceField("amber99sbildn.xml", "tip3p.xml"),
        app.Modeller(alanine.topology, alanine.positions),
    )
    modeller.addSolvent(field, boxSize=openmm.Vec3(2.4, 2.4, 2.4))
    yield from _solvated(field, modeller, cvs, 20, 250)
    villin = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    yield from _solvated(field, villin, mdgle.backbone_dihedrals(villin.topology)[10:12], 10, 60)


def _solvated(field: Any, structure: Any, cvs: list[Any], n_steps: int, repeats: int) -> Rows:
    system = field.createSystem(structure.topology, nonbondedMethod=app.PME, constraints=app.HBonds)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    simulation = app.Simulation(
        structure.topology, system, integrator, openmm.Platform.getPlatformByName("CPU")
    )
    simulation.context.setPositions(structure.positions)
    simulation.minimizeEnergy(maxIterations=100)
    step, ratio = _ratio(simulation, [], cvs, 2, n_steps, repeats)
    work = f"Reporter at every second step, {system.getNumParticles():,} atoms"
    yield (
        work,
        f"{ratio * step * 1e3:.2f} ms a step",
        f"no reporter, {step * 1e3:.2f} ms",
        f"{ratio - 1:+.1%}",
        "+3%",
    )
