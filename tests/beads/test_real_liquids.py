"""The benchmark's liquids against their aims, with the misses as strict expected failures.

With their all-atom runs they take an hour, so they run only where MDGLE_BENCHMARK_RUNS names a
folder in which to keep those.
"""

import functools
import os
from pathlib import Path

import numpy as np
import pytest

from scripts.benchmarks.beads import fitted

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("MDGLE_BENCHMARK_RUNS" not in os.environ, reason="takes an hour"),
    pytest.mark.filterwarnings("ignore::openmm_mdgle.MdgleWarning"),
]
MISSES = {
    ("water", "g(r)"): "The first peak is off by 0.12, of which 0.05 is between the two runs.",
    ("water", "D"): "It is off by 8.3%, and known to 6%.",
    ("hexane", "VACF"): "Bonds between beads vibrate faster than the mapped atoms do.",
}


@functools.cache
def misses_of(name):
    found = fitted(name, Path(os.environ["MDGLE_BENCHMARK_RUNS"]))[1]
    return {"g(r)": found.rdf_miss, "VACF": found.vacf_miss, "D": np.abs(found.diffusion - 1)}


@pytest.mark.parametrize(("what", "aim"), [("g(r)", 0.1), ("VACF", 0.03), ("D", 0.08)])
@pytest.mark.parametrize("name", ["water", "mixture", "hexane"])
def test_on_a_second_run(name, what, aim, request):
    if reason := MISSES.get((name, what)):
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert np.max(misses_of(name)[what]) <= aim
