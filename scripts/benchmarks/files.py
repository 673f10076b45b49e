"""Reading text, and how time and memory grow with the length of a run."""

import tempfile
from pathlib import Path

import numpy as np

import openmm_mdgle as mdgle

from .common import Rows, best_times, model, python

# A child's ru_maxrss starts at its parent's, so the peak is read from Linux's own record.
MEASURED = """
import re, time, warnings, openmm_mdgle as mdgle
warnings.simplefilter("ignore")
{setup}
start = time.perf_counter()
{work}
print(time.perf_counter() - start)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
# 10⁸ real steps would take hours, so the reporter's buffer is filled by hand.
REPLAY = """
import numpy as np, openmm
from openmm_mdgle.molecules import capped_alanine
alanine = capped_alanine()
simulation = alanine.simulation(seed=0)
cvs = [mdgle.Dihedral(*alanine.phi), mdgle.Dihedral(*alanine.psi)]
reporter = mdgle.CVReporter({path!r}, 1, cvs)
simulation.reporters.append(reporter)
simulation.step(1)
recorder, noise = reporter._recorder, np.random.default_rng(0).normal(size=(2, 1000, 5, 3))
reporter.flush()
def block(k):
    recorder._sampler._positions[:], recorder._sampler._velocities[:] = noise
    recorder._sampler.count = 1000
    recorder._block_step, recorder._block_time = 2 + 1000 * k, 0.004 + 2.0 * k
    reporter.flush()
"""


def _measure(work: str, setup: str = "") -> tuple[float, float]:
    """Seconds, and the process's peak memory in MB."""
    seconds, kilobytes = python(MEASURED.format(work=work, setup=setup)).split()
    return float(seconds), float(kilobytes) / 1024


def reading() -> Rows:
    """Two of five CVs from a COLVAR of 10⁷ rows."""
    with tempfile.TemporaryDirectory() as folder:
        path, cells = Path(folder) / "COLVAR", np.random.default_rng(0).normal(size=(1000, 5))
        rows = [" ".join(f"{x:.6f}" for x in row) for row in cells]
        with path.open("w") as file:
            file.write("#! FIELDS time a b c d e\n")
            file.writelines(f" {k * 0.002:.6f} {rows[k % 1000]}\n" for k in range(10**7))
        ours, peer = best_times(
            lambda: mdgle.read(path, columns=["a", "b"]),
            lambda: np.loadtxt(path, usecols=(0, 1, 2)),
            repeats=3,
        )
        memory = _measure(f"mdgle.read({str(path)!r}, columns=['a', 'b'])")[1]
    yield (
        "`read`, 10⁷ rows",
        f"{ours:.1f} s, {memory:.0f} MB",
        f"`numpy.loadtxt` of those columns, {peer:.1f} s",
        f"{ours / peer:.2f}×",
        "1.5×",
    )


def scaling() -> Rows:
    """10⁷ against 10⁸ frames of two CVs, in a file. This needs 6 GB of disk."""
    results: dict[str, list[tuple[float, float]]] = {}
    for n in (10**7, 10**8):
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "run.h5")
            found = _measure(f"for k in range({n // 1000}): block(k)", REPLAY.format(path=path))
            results.setdefault("Reporter's evaluation and writing", []).append(found)
            mdgle.simulate(model(2, 2), n, 0.02, seed=0, file=path, overwrite=True, progress=False)
            for verb in ("extract", "fit"):
                results.setdefault(f"`{verb}` on a file", []).append(
                    _measure(f"mdgle.{verb}({path!r})")
                )
    for work, ((short, small), (long, large)) in results.items():
        ours, baseline = (
            f"{long:.0f} s, {large:.0f} MB",
            f"10⁷ frames, {short:.1f} s, {small:.0f} MB",
        )
        yield f"{work}, 10⁸ frames", ours, baseline, f"{long / short:.1f}×", "10×, 1 GB"
