"""Each prior and floor, halved and doubled, on data of the kind that it is for.

Each fit has a process of its own, which changes one prior before it imports the package.
"""

import importlib.util
import json
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

CASES = {
    "windows": "LIGHTER_PENALTY LOOSE_FORCE RINGING POOLED_FLOOR PLACE_FLOOR "
    "SHARED FAST SLOW OWN SMOOTHNESS",
    "two CVs": "ACROSS CROSSED_SPEED",
    "coarse": "WHITENED_MASS LEAST_FLOOR",
    "shots": "STEP_SCALES SPEED",
    "refined": "MOVE ADDED_LAGS ADDED_BLUR LEAST_COUPLING ADDED NARROW "
    "LOCAL_FLOOR PASSAGE_FLOOR BY_SPAN",
}


def _change(name: str, factor: float) -> None:
    """Before the package is imported, since its modules keep the values that they find."""
    package: Any = importlib.util.find_spec("openmm_mdgle")
    module = types.ModuleType("openmm_mdgle.estimation.priors")
    exec(
        Path(package.origin).with_name("estimation").joinpath("priors.py").read_text(), vars(module)
    )
    setattr(module, name, np.multiply(getattr(module, name), factor).tolist())
    sys.modules[module.__name__] = module


def _fitted(case: str, seed: int) -> dict[str, list[float]]:
    """ln D, ln M and U / kT over the frames; of a refined model, its two scores."""
    import openmm_mdgle as mdgle

    from .ordinary_cvs import made_runs, misses, walkers

    warnings.simplefilter("ignore", mdgle.MdgleWarning)
    settings: dict[str, Any] = {"potential": "pmf", "seed": seed, "threads": 1, "refine": False}
    if case == "shots":
        start = np.zeros((400, 1))
        runs = [
            mdgle.simulate(
                mdgle.double_well(12), 300, 0.01, n_walkers=400, stride=3, initial=start, seed=0
            )
        ]
    elif case in ("windows", "two CVs"):
        runs = made_runs("alanine_windows", [1])[0]
        settings["cvs"] = ["phi"] if case == "windows" else None
    elif case == "coarse":
        run, settings["refine"] = made_runs("ion_pair", [1])[0].select("cn"), None
        runs = [mdgle.Series(run.values[:, ::25], 25 * run.dt, temperature=300)]
    else:
        runs, settings["refine"] = [made_runs("alanine", [1])[0].select("ends")], None
    model = mdgle.fit(runs, **settings)
    if case == "refined":
        return {"scores": list(misses(walkers(model)[..., 0], runs[0].values[:, ::2, 0]))}
    x = np.concatenate([run.values.reshape(-1, run.n_cvs)[::97, : model.n_cvs] for run in runs])
    return {
        "D": np.log(np.diagonal(model.diffusion_at(x), 0, 1, 2)).ravel().tolist(),
        "M": np.log(np.diagonal(model.mass_at(x), 0, 1, 2)).ravel().tolist(),
        "U": ((energies := model.potential.energy(x) / model.kt) - energies.mean()).tolist(),
    }


def _apart(found: dict[str, Any], usual: dict[str, Any]) -> str:
    if "scores" in found:
        return "{:.2f}, {:.2f}".format(*found["scores"])
    changes = {key: np.sqrt(np.mean(np.subtract(found[key], usual[key]) ** 2)) for key in found}
    return ", ".join(f"{key} {change:.3f}" for key, change in changes.items())


def table() -> Any:
    """The rms changes of ln D, ln M and U / kT. Of a refined model, its scores."""
    from .common import python
    from .ordinary_cvs import made_runs

    def fitted(case: str, name: str = "SPEED", factor: float = 1.0, seed: int = 0) -> Any:
        code = f"from benchmarks import priors; priors.main({case!r}, {name!r}, {factor}, {seed})"
        return json.loads(python(code))

    for system in ("alanine_windows", "ion_pair", "alanine"):
        made_runs(system, [1])
    with ThreadPoolExecutor(2) as pool:
        for case, names in CASES.items():
            seeds = range(3 if case in ("coarse", "refined") else 1)
            plain = [pool.submit(fitted, case, seed=seed) for seed in seeds]
            jobs = {x: [pool.submit(fitted, case, x, k) for k in (0.5, 2)] for x in names.split()}
            usual = plain[0].result()
            if len(plain) > 1:
                others = "; ".join(_apart(job.result(), usual) for job in plain)
                yield f"Three seeds, {case}", "", "", others, ""
            for name, both in jobs.items():
                changes = "; ".join(_apart(job.result(), usual) for job in both)
                yield f"`{name}`, halved and doubled", case, "", changes, ""


def main(case: str, name: str, factor: float, seed: int) -> None:
    """In a process that has not imported the package."""
    _change(name, factor)
    print(json.dumps(_fitted(case, seed)))
