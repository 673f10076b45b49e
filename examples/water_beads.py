"""Fit the memory of a water molecule's centre of mass in explicit water, then run it as beads.

The kernel holds all that the other molecules do, so these beads need no forces between them.
"""

import argparse
from pathlib import Path

import numpy as np
import openmm
from matplotlib.figure import Figure
from openmm import app

import openmm_mdgle as mdgle

N_WATCHED, STEP = 20, 0.002


def record(
    simulation: app.Simulation, sites: list, path: Path, length: float
) -> list[mdgle.Series]:
    """x, y and z of each site, pooled as replicas of one CV."""
    cvs = [mdgle.Position(site, axis) for site in sites for axis in "xyz"]
    # Live correlations between 60 CVs are not needed, and would take gigabytes.
    with mdgle.CVReporter(path, 2, cvs, n_lags=1, overwrite=True) as reporter:
        simulation.reporters.append(reporter)
        simulation.step(round(length / STEP))
    return mdgle.isotropic(path)


def main() -> None:
    """Run the water, fit, run the beads, and compare."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--length", type=float, default=60.0, help="ps of water (default: 60)")
    # The box starts at rest, and a short run must not record it warming up.
    add("--settling", type=float, default=10.0, help="ps before recording (default: 10)")
    add("--box", type=float, default=1.9, help="its edge in nm (default: 1.9)")
    add("--cutoff", type=float, default=0.9, help="nm, under half the edge (default: 0.9)")
    add("--output", default="mdgle-beads", help="a folder (default: mdgle-beads)")
    options = parser.parse_args()
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)

    field, box = app.ForceField("tip3p.xml"), app.Modeller(app.Topology(), [])
    box.addSolvent(field, boxSize=openmm.Vec3(1, 1, 1) * options.box)
    system = field.createSystem(box.topology, app.PME, options.cutoff)
    barostat = openmm.MonteCarloBarostat(1, 300, 10)
    system.addForce(barostat)
    integrator = openmm.LangevinMiddleIntegrator(300, 5, STEP)
    barostat.setRandomNumberSeed(1)
    integrator.setRandomNumberSeed(1)
    water = app.Simulation(
        box.topology, system, integrator, openmm.Platform.getPlatformByName("CPU")
    )
    water.context.setPositions(box.positions)
    water.minimizeEnergy(maxIterations=50)
    water.step(round(options.settling / STEP))
    barostat.setFrequency(0)
    integrator.setFriction(0.2)
    water.context.reinitialize(preserveState=True)
    molecules = [[atom.index for atom in residue.atoms()] for residue in box.topology.residues()]
    md = record(
        water,
        molecules[:: len(molecules) // N_WATCHED][:N_WATCHED],
        folder / "water.h5",
        options.length,
    )
    model = mdgle.fit(md, potential="free", mass=18.015)
    print(model)

    gas, topology = openmm.System(), app.Topology()
    for _ in range(N_WATCHED):
        gas.addParticle(18.015)
    integrator = mdgle.BeadIntegrator(gas, model, STEP, seed=0)
    beads = app.Simulation(
        topology, gas, integrator, openmm.Platform.getPlatformByName("Reference")
    )
    beads.context.setPositions(np.zeros((N_WATCHED, 3)))
    beads.context.setVelocitiesToTemperature(300, 1)
    coarse = record(beads, list(range(N_WATCHED)), folder / "beads.h5", 2 * options.length)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, data, style in [("all-atom water", md, "k"), ("GLE beads", coarse, "--")]:
        c = mdgle.correlate(data)
        short, k = c.lags <= 0.6, min(500, c.n_dense // 2)
        left.plot(c.lags[short], c.vv[short, 0, 0] / c.vv[0, 0, 0], style, label=name)
        right.loglog(c.lags[1 : 2 * k], c.msd[1 : 2 * k, 0, 0], style)
        slopes = (c.msd_stack[:, k] - c.msd_stack[:, k // 2]).ravel() / (
            2 * (c.lags[k] - c.lags[k // 2])
        )
        print(f"{name}: D = {1000 * slopes[0]:.2f} ± {1000 * c.error_of(slopes):.2f} nm²/ns")
    left.set(xlabel="t (ps)", ylabel="velocity autocorrelation")
    right.set(xlabel="t (ps)", ylabel="MSD along one axis (nm²)")
    left.legend(frameon=False)
    figure.savefig(folder / "beads.png", dpi=100)
    print(f"Wrote beads.png to {folder}/")


if __name__ == "__main__":
    main()
