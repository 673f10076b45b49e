"""The kinetics of capped alanine: 4 ns of φ and ψ, values only, 4 fs apart, default settings."""

import tempfile
from pathlib import Path

import numpy as np

import openmm_mdgle as mdgle
from openmm_mdgle.molecules import capped_alanine

from .common import Rows, best_times

ALPHA, BETA = {"psi": (-0.9, 0.1)}, {"psi": (2.2, 3.2)}


def _record() -> mdgle.Series:
    molecule = capped_alanine()
    simulation = molecule.simulation(seed=1)
    cvs = [mdgle.Dihedral(*molecule.phi, name="phi"), mdgle.Dihedral(*molecule.psi, name="psi")]
    with tempfile.TemporaryDirectory() as folder:
        with mdgle.CVReporter(Path(folder) / "run.h5", 2, cvs) as reporter:
            simulation.reporters.append(reporter)
            simulation.step(2_000_000)
        run = mdgle.load(Path(folder) / "run.h5")
    return mdgle.Series(run.values, run.dt, names=run.names, periods=run.periods)


def _kinetics(data: mdgle.Series) -> tuple[np.ndarray, list[mdgle.PassageTimes]]:
    """Both MSDs at every 0.02 ps from 0.04 to 10 ps, and the ψ passages both ways."""
    every = round(0.02 / data.dt)
    msd = mdgle.correlate(data, n_lags=500 * every + 1).msd[2 * every : 501 * every : every][:499]
    passages = [mdgle.first_passage_times(data, *pair) for pair in [(ALPHA, BETA), (BETA, ALPHA)]]
    return np.diagonal(msd, axis1=1, axis2=2), passages


def alanine() -> Rows:
    """The GLE and the memoryless model against the MD."""
    data, models = _record(), []
    (time,) = best_times(
        lambda: models.append(mdgle.fit(data, temperature=300, potential="pmf")), repeats=1
    )
    yield (
        "`fit`, alanine's landscape",
        f"{time:.1f} s",
        "",
        f"{models[0].fit_report.n_modes} modes",
        "30 s",
    )
    msd, passages = _kinetics(data)
    for name, model in [("GLE", models[0]), ("Memoryless", models[0].memoryless())]:
        run = mdgle.simulate(
            model, 500_000, 0.002, n_walkers=256, stride=10, seed=0, progress=False
        )
        found, theirs = _kinetics(mdgle.Series(run.values, **run.conditions))
        worst = np.abs(found / msd - 1).max(axis=0)
        yield f"{name}: largest MSD error, φ / ψ", "", "", "{:.1%} / {:.1%}".format(*worst), "10%"
        for route, ours, md in zip(("α → β", "β → α"), theirs, passages):
            times = (f"{p.mean:.1f} ± {p.error:.1f} ps" for p in (ours, md))
            yield (
                f"{name}: ψ, {route}",
                next(times),
                f"MD, {next(times)}",
                f"{ours.mean / md.mean - 1:+.0%}",
                "20%",
            )
