"""Alanine's two rates, by `measure_rate` and by infrequent metadynamics."""

import tempfile
from typing import Any, NamedTuple

import numpy as np
import openmm.app

import openmm_mdgle as mdgle
from openmm_mdgle.molecules import capped_alanine

from .common import Rows, best_times

SEEDS, MAX_TIME, STEP, INTERVAL = range(5), 4000, 0.002, 4
MAIN_WELLS = -2.8, -1.0


class Passage(NamedTuple):
    """Times are in `unit`, which is `size` ps. The last two are of the even windows."""

    name: str
    vacuum: bool
    friction: float
    regions: tuple[Any, Any]
    reference: tuple[float, float]
    unit: str
    size: float
    n_windows: int
    spring: float


FLIP = Passage("Flip in vacuum", True, 1, (MAIN_WELLS, (0.5, 1.5)), (3.49, 0), "µs", 1e6, 32, 200)
ESCAPE = Passage("Escape", False, 5, ((0.6, 1.4), MAIN_WELLS), (2.24, 0.2), "ns", 1e3, 24, 100)


def _rows(passage: Passage) -> Rows:
    alanine = capped_alanine(vacuum=passage.vacuum)
    phi, psi = (mdgle.Dihedral(*getattr(alanine, name), name=name) for name in ("phi", "psi"))
    watch, (truth, spread) = [] if passage.vacuum else [psi], passage.reference

    def figures(rate: mdgle.Rate) -> tuple[float, float]:
        return rate.mean_time / passage.size, np.hypot(rate.error, rate.model_error) / passage.size

    for seed in SEEDS:
        simulation = alanine.simulation(seed=seed, friction=passage.friction)
        settings: Any = {"watch": watch, "max_time": MAX_TIME, "seed": seed}
        found = mdgle.measure_rate(simulation, phi, *passage.regions, **settings)
        centers = np.linspace(-np.pi, np.pi, passage.n_windows, endpoint=False)
        windows = mdgle.run_windows(
            simulation,
            [phi, *watch],
            [mdgle.Trap(phi, center, passage.spring) for center in centers],
            n_steps=round(found.md_time / STEP / passage.n_windows / 1.2),  # With the settling.
            report_interval=INTERVAL,
            seed=seed,
        )
        model = mdgle.fit(windows, cvs=[phi], potential="pmf")
        (time, error), even = map(figures, (found, mdgle.rate(model, *passage.regions, seed=seed)))
        miss = (time - truth) / np.hypot(error, spread)
        yield (
            f"{passage.name}, seed {seed}",
            f"{time:.2f} ± {error:.2f} {passage.unit}",
            f"even windows, {even[0]:.2f} ± {even[1]:.2f} {passage.unit}",
            f"{error / time:.0%} from {found.md_time / 1000:.1f} ns, {miss:+.1f} errors off",
            f"20% from 4 ns, within 3 errors of {truth} {passage.unit}",
        )


def flip() -> Rows:
    """Out of the main wells, in vacuum (Blumer, Reuveni and Hirshberg, 2024)."""
    return _rows(FLIP)


def escape() -> Rows:
    """Out of the rare well, in implicit water, with ψ watched."""
    return _rows(ESCAPE)


def stopped_run(seed: int) -> mdgle.Series:
    """Infrequent metadynamics along φ, with a hill of kT / 2 every 4 ps, until φ has flipped."""
    alanine, (low, high) = capped_alanine(vacuum=True), FLIP.regions[1]
    torsion = openmm.CustomTorsionForce("theta")
    torsion.addTorsion(*alanine.phi)
    variable = openmm.app.BiasVariable(torsion, -np.pi, np.pi, 0.25, periodic=True)
    bias = openmm.app.Metadynamics(alanine.system, [variable], 300, 10, 1.25, 2000)
    simulation, phi = alanine.simulation(seed=seed), mdgle.Dihedral(*alanine.phi, name="phi")
    with tempfile.TemporaryDirectory() as folder:
        with mdgle.CVReporter(f"{folder}/run.h5", 10, [phi]) as reporter:
            simulation.reporters.append(reporter)
            while not low + 0.1 < bias.getCollectiveVariables(simulation)[0] < high:
                bias.step(simulation, 10)
        return mdgle.load(f"{folder}/run.h5").with_bias(bias)


def infrequent() -> Rows:
    """The flip in vacuum, from 30 runs that stop at their first crossing."""
    runs = list(map(stopped_run, range(30)))
    found = mdgle.rate(mdgle.fit(runs, potential="pmf"), *FLIP.regions, seed=0)
    rescaled = mdgle.rescaled_time(runs, FLIP.regions[1])
    spent = sum(run.n_frames * run.dt for run in runs) / 1000
    for name, time, error in [
        ("the model", found.mean_time, np.hypot(found.error, found.model_error)),
        (f"rescaled, p = {rescaled.p_value:.2f}", rescaled.mean_time, rescaled.error),
    ]:
        yield (
            f"{FLIP.name}, {spent:.1f} ns of infrequent metadynamics: {name}",
            f"{time / 1e6:.2f} ± {error / 1e6:.2f} µs",
            "plain MD, 3.49 µs",
            f"{(time - 3.49e6) / error:+.1f} errors off",
            "within 3 errors",
        )


def suggestions() -> Rows:
    """60 candidates, of which none is needed, so that each is tried at every lag."""
    run = mdgle.simulate(mdgle.double_well(), 10**6, 0.01, n_walkers=61, seed=0)
    data = mdgle.Series(run.values[..., 0].T, run.dt)
    ours, peer = best_times(
        lambda: mdgle.suggest_cvs(data, 0), lambda: np.fft.rfft(data.values, 2**20, 1), repeats=1
    )
    work = "`suggest_cvs`, 60 candidates of 10⁶ frames"
    yield work, f"{ours:.0f} s", f"their FFT, {peer:.1f} s", f"{ours / peer:.1f}×", "60 s"
