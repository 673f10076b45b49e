"""Write one small file of each kind in today's format. Existing files are never replaced."""

import dataclasses
import tempfile
import warnings
from pathlib import Path

import numpy as np

import openmm_mdgle as mdgle
from openmm_mdgle.biases.hill_sets import ParallelHills
from openmm_mdgle.io.hdf5 import FORMAT_VERSION
from tests.liquids import known_run
from tests.recording.test_reporter import record
from tests.systems import chain, chain_cvs
from tests.transients import SOURCE, TARGET, Particle, metadynamics

FORMATS = Path(__file__).parent / "formats"


def results():
    potential = mdgle.HarmonicPotential([1.0], [20.0])
    truth = mdgle.GLEModel.from_exponentials(
        1.0, potential, [6.0], [0.2], temperature=300, names=["ψ"]
    )
    run = mdgle.simulate(truth, 100_000, 0.02, seed=0)
    driven = mdgle.simulate(truth, 9, 0.02, n_walkers=500, drive=mdgle.Pull(0, np.cos), seed=0)
    model, gle = mdgle.fit(run), mdgle.extract_driven(driven)
    two_time = mdgle.TwoTimeCorrelator(1, 0.02, 10, temperature=300, max_lag=0.02)
    two_time.add(driven)
    short = mdgle.simulate(truth, 5, 0.02, n_walkers=2, drive=mdgle.Pull(0, 1.0), seed=0)
    axis = np.linspace(0, 6, 6, endpoint=False)
    report = (checked := mdgle.fit(run, potential="pmf")).fit_report
    model = dataclasses.replace(
        model, fit_report=dataclasses.replace(model.fit_report, plausible=())
    )
    return {
        "series": short.select(),
        "trajectory": short,
        "correlations": mdgle.correlate(mdgle.simulate(truth, 19, 0.02, seed=0), n_lags=4),
        "two-time": two_time.result(),
        "regime": mdgle.classify(run),
        "mori": mdgle.extract(run, max_lag=0.5),
        "driven": gle,
        "local-terms": mdgle.local_terms(run, [0, 1], run.velocities[0] * [1, 2]),
        "model": model,
        "varying-model": truth.scaled_along(0, [0.0, 2.0], mass=[1.0, 2.0], friction=[3.0, 1.0]),
        "simulated-fit": dataclasses.replace(
            checked, fit_report=dataclasses.replace(report, plausible=report.plausible[:1])
        ),
        "driven-model": mdgle.embed_driven(gle, truth),
        "landscape": mdgle.TabulatedPotential([axis], np.cos(axis), periods=[6.0]),
        "passages": mdgle.first_passage_times(run, (None, 0.3), (1.7, None)),
        "validation": mdgle.validate(model, run),
        **of_biased_runs(),
        **of_beads(),
        "response": mdgle.response(run.select(begin=1900), 0, max_lag=0.2),
        "table": mdgle.Correlations.from_table(0.1, aa=2 * np.exp(-np.arange(15) / 3)),
        "mixture": mdgle.MixturePotential([1], [[0, 1]], [np.eye(2)], temperature=300),
    }


def of_biased_runs():
    well, x = mdgle.double_well(4), np.linspace(-2, 2, 5)
    windows = [
        mdgle.simulate(well, 20_000, 0.01, stride=2, drive=mdgle.Trap(0, center, 30), seed=k)
        for k, center in enumerate(x / 1.5)
    ]
    model = mdgle.fit(windows, potential="pmf", n_modes=1, refine=False)
    report = dataclasses.replace(model.fit_report, plausible=model.fit_report.plausible[:1])
    trap = mdgle.Trap(0, {0: -1, 1: 1}, 2000)
    pulls = mdgle.simulate(
        well, 500, 0.002, stride=20, n_walkers=5, initial=[-1], drive=trap, seed=0
    )
    plain = mdgle.simulate(well, 40, 0.01, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        hills, colvar = Path(folder, "HILLS"), Path(folder, "COLVAR")
        hills.write_text(
            f"#! FIELDS time x sigma_x height biasf\n0.1 {plain.values[0, 9, 0]} 0.3 1 5\n0.2 {plain.values[0, 19, 0]} 0.3 1 5\n"
        )
        wave = np.sin(np.arange(400) / 5)
        rows = np.column_stack([np.arange(400), wave, wave**4])
        np.savetxt(colvar, rows, header="FIELDS time x wall.bias", comments="#! ")
        biases = [mdgle.Trap(0, 1, 2), mdgle.TabulatedPotential([x], x**4), mdgle.read_hills(hills)]
        undeclared = mdgle.read(colvar)[0].select(begin=390)
        printed = mdgle.read(colvar, bias="wall.bias")[0].select(begin=390)
        np.savetxt(
            colvar,
            rows * np.c_[[[1, 1]] * 400, rows[:, 0] / 50],
            header="FIELDS time x metad.bias",
            comments="#! ",
        )
        growing = mdgle.read(colvar, bias="metad.bias")[0].select(begin=390)
    members = (biases[2], dataclasses.replace(biases[2], cvs=("y",)))
    rate = mdgle.rate(model, (None, -1), (1, None), seed=0, precision=0.1)
    short = dataclasses.replace(model, fit_report=report), (windows[0].select(begin=199),), 1000.0
    noise = mdgle.Series(np.random.default_rng(0).normal(size=(2000, 3)), 0.1)
    runs = metadynamics(Particle(barrier=5, step=1e-3), 0, n_runs=6, stride=50, pace=20)
    of_steps = mdgle.fit(runs, potential="pmf", refine=False, equilibrium=False)
    of_runs = dataclasses.replace(of_steps.fit_report, plausible=())
    return {
        "model-of-steps": dataclasses.replace(of_steps, fit_report=of_runs),
        "rate-with-rescaled": mdgle.rate(of_steps, SOURCE, TARGET, seed=0, precision=0.1),
        "growing-bias": growing,
        "measured-rate": mdgle.MeasuredRate(
            **vars(rate), **dict(zip(("model", "windows", "md_time"), short))
        ),
        "suggestion": mdgle.suggest_cvs(noise, 0),
        "undeclared": undeclared,
        "parallel-hills": ParallelHills(members, 2.5, cvs=("x", "y"), periods=(None, None)),
        "biased": plain.with_bias(biases),
        "printed-bias": printed,
        "free-energy": mdgle.free_energy(windows),
        "model-of-windows": dataclasses.replace(model, fit_report=report),
        "rate": rate,
        "permeability": mdgle.permeability(model, -1, 1),
        "pull-profile": mdgle.pull_profile(pulls),
    }


def of_beads():
    run, system = known_run(700)
    with tempfile.TemporaryDirectory() as folder:
        options = {"max_lag": 0.5, "seed": 0}
        model = mdgle.fit_beads(run, system, max_modes=1, max_rounds=1, folder=folder, **options)
        checkpoint = mdgle.load(Path(folder, "round-001.h5"))
        np.savetxt(table := Path(folder, "A-A.pot"), [(r, 1 / r) for r in range(1, 6)], "%g %g i")
        pairs = mdgle.PairPotentials.from_votca({("A", "A"): table})
    return {
        "bead-map": mdgle.BeadMap([[0, 1], "resid 1"], ["A", "B"], weights=[[1, 2], [1]]),
        "pair-potentials": pairs,
        "bead-model": model,
        "bead-checkpoint": checkpoint,
        "bead-validation": mdgle.validate_beads(model, run, **options),
    }


def main():
    warnings.simplefilter("ignore", mdgle.MdgleWarning)
    folder = FORMATS / str(FORMAT_VERSION)
    is_new, made = not folder.exists(), results()
    folder.mkdir(exist_ok=True)
    for name, result in made.items():
        if not (path := folder / f"{name}.h5").exists():
            mdgle.save(result, path)
    if not is_new:
        return
    drive = mdgle.Pull(chain_cvs()[0], np.cos)
    record(chain(drives=[drive]), 10, chain_cvs(), 2, folder / "run.h5", drive=drive)
    mdgle.simulate(made["model"], 4, 0.02, n_walkers=2, seed=0, file=folder / "walkers.h5")
    mdgle.run_ensemble(
        chain(), chain_cvs(), drive, n_replicas=1, n_steps=4, folder=folder / "ensemble"
    )


if __name__ == "__main__":
    main()
