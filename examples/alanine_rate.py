"""How long capped alanine stays in its rare well at φ ≈ 1, from runs that never wait for it.

Umbrella windows in φ and metadynamics in φ and ψ each give a model, and each model a mean time.
Plain MD needs some 300 ns to know that time to 10%; --reference makes such runs.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import openmm
from matplotlib.figure import Figure
from openmm import app

import openmm_mdgle as mdgle
from openmm_mdgle.molecules import capped_alanine

SOURCE, TARGET = {"phi": (0.6, 1.4)}, {"phi": (-2.8, -1.0)}
STEP, INTERVAL, FRICTION, N_WINDOWS = 0.002, 4, 5.0, 24
PLAIN_MD = 2240.0, 200.0  # In ps: the mean of 127 runs like those of `escape_time`, 284 ns in all.


def dihedrals() -> list[mdgle.CV]:
    """φ and ψ."""
    alanine = capped_alanine()
    return [mdgle.Dihedral(*alanine.phi, name="phi"), mdgle.Dihedral(*alanine.psi, name="psi")]


def torsion(atoms: tuple[int, ...]) -> openmm.Force:
    """A dihedral as OpenMM's own tools take it."""
    force = openmm.CustomTorsionForce("theta")
    force.addTorsion(*atoms)
    return force


def metadynamics(path: Path, picoseconds: float, seed: int) -> None:
    """A well-tempered run, saved with its bias."""
    alanine = capped_alanine()
    variables = [
        app.BiasVariable(torsion(atoms), -np.pi, np.pi, 0.3, periodic=True)
        for atoms in (alanine.phi, alanine.psi)
    ]
    bias = app.Metadynamics(alanine.system, variables, 300, biasFactor=8, height=1.2, frequency=500)
    simulation, frames = alanine.simulation(seed=seed, friction=FRICTION), path.with_suffix(".part")
    with (
        warnings.catch_warnings(action="ignore", category=mdgle.MdgleWarning),  # Of that bias.
        mdgle.CVReporter(frames, INTERVAL, dihedrals(), overwrite=True) as reporter,
    ):
        simulation.reporters.append(reporter)
        bias.step(simulation, round(picoseconds / STEP))
    mdgle.save(mdgle.load(frames).with_bias(bias), path)
    frames.unlink()


def escape_time(seed: int) -> float:
    """Of one plain run in ps, from the equilibrium within the source."""
    alanine, (low, high) = capped_alanine(), SOURCE["phi"]
    walls = openmm.CustomCVForce(f"hold*max(0, abs(phi - middle) - {(high - low) / 2})^2")
    walls.addCollectiveVariable("phi", torsion(alanine.phi))
    walls.addGlobalParameter("hold", 500)
    walls.addGlobalParameter("middle", -1.3)
    alanine.system.addForce(walls)
    simulation = alanine.simulation(seed=seed, friction=FRICTION)

    def run_until(region: tuple[float, float]) -> float:
        start = simulation.currentStep
        while not region[0] < walls.getCollectiveVariableValues(simulation.context)[0] < region[1]:
            simulation.step(100)
        return (simulation.currentStep - start) * STEP

    for middle in np.linspace(-1.3, (low + high) / 2, 20):
        simulation.context.setParameter("middle", middle)
        simulation.step(250)
    simulation.step(25_000)
    run_until((low, high))
    simulation.context.setParameter("hold", 0)
    return run_until(TARGET["phi"])


def draw(path: Path, models: dict, rates: dict, reference: tuple[float, float]) -> None:
    """The landscape, and each route's times beside plain MD's."""
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    mdgle.plot_landscape(models["metadynamics"], highest=48, axes=left)
    rows, found = np.arange(len(rates)), list(rates.values())
    mean, error = np.array(reference) / 1000
    right.axvspan(mean - error, mean + error, color="#cccccc", label="plain MD")
    errors = [np.hypot(r.error, r.model_error) / 1000 for r in found]
    right.errorbar([r.mean_time / 1000 for r in found], rows, xerr=errors, fmt="o", label="GLE")
    right.plot([r.memoryless_time / 1000 for r in found], rows + 0.15, "s", label="memoryless")
    right.plot([r.transition_state_time / 1000 for r in found], rows, "x", label="TST")
    right.set(yticks=rows, yticklabels=list(rates), xlabel="escape time (ns)", xlim=(0, None))
    right.set_ylim(len(rows) + 0.1, -0.5)
    right.legend(frameon=False, fontsize="small", ncols=2, loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run, fit and compare. Runs that the folder already holds are used again."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--window", type=float, default=200.0, help="ps in each window (default: 200)")
    add("--metadynamics", type=float, default=4000.0, help="ps of it (default: 4000)")
    add("--reference", type=int, default=0, help="plain runs to make, a minute or so each")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--output", default="mdgle-rate", help="a folder (default: mdgle-rate)")
    options = parser.parse_args()
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    hills = folder / f"metadynamics-{options.seed}-{options.metadynamics:g}ps.h5"

    cvs, reference = dihedrals(), PLAIN_MD
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        job = (
            None
            if hills.exists()
            else pool.submit(metadynamics, hills, options.metadynamics, options.seed)
        )
        centers = np.linspace(-np.pi, np.pi, N_WINDOWS, endpoint=False)
        windows = mdgle.run_windows(
            capped_alanine().simulation(seed=options.seed, friction=FRICTION),
            cvs,
            [mdgle.Trap("phi", center, spring=100) for center in centers],
            n_steps=round(options.window / STEP),
            report_interval=INTERVAL,
            folder=folder / "windows",
            seed=options.seed,
            executor=pool,
        )
        if job is not None:
            job.result()
        first = 1000 * (options.seed + 1)
        if times := list(pool.map(escape_time, range(first, first + options.reference))):
            reference = np.mean(times), np.mean(times) / np.sqrt(len(times))

    data = {
        "windows, φ": [window.select("phi") for window in windows],
        "windows, φ and ψ": windows,
        "metadynamics": hills,
    }
    models, rates = {}, {}
    for name, runs in data.items():
        models[name] = mdgle.fit(runs, potential="pmf")
        rates[name] = mdgle.rate(models[name], SOURCE, TARGET, seed=0)
        print(f"\nFrom {name}:\n{rates[name]}", flush=True)
    print(f"\nIn the windows: {mdgle.suggest_cvs(windows, 'phi')}")
    print(f"\nPlain MD: {reference[0] / 1000:.2f} ± {reference[1] / 1000:.2f} ns")
    name = "windows, φ and ψ"
    mdgle.write_report(folder / "report.html", models[name], windows, rate=rates[name])
    draw(folder / "rate.png", models, rates, reference)
    print(f"Wrote rate.png and report.html to {folder}/")


if __name__ == "__main__":
    main()
