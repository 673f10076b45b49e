"""The benchmark's unseen molecules against their aims, with the misses as strict expected failures.

With their MD they take half an hour, so they run only where MDGLE_BENCHMARK_RUNS names a folder in
which to keep that.
"""

import functools
import os

import numpy as np
import pytest

from scripts.benchmarks.ordinary_cvs import UNSEEN, unseen_misses

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("MDGLE_BENCHMARK_RUNS" not in os.environ, reason="takes half an hour"),
    pytest.mark.filterwarnings("ignore::openmm_mdgle.MdgleWarning"),
]


@functools.cache
def factors():
    """(CVs, seeds): the worst passage factor on the run that was fitted."""
    cvs = [(system, name) for system, names in UNSEEN.items() for name in names]
    return np.array([[unseen_misses(*cv, seed)[0, 0] for seed in range(3)] for cv in cvs])


def test_the_median_is_at_most_a_fifth_off():
    assert np.median(np.median(factors(), axis=1)) <= 1.2


@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="Methionine's reach hides its rotamers."
)
def test_none_is_over_three_tenths_off():
    assert factors().max() <= 1.3


@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="The seed decides which passages are missed."
)
def test_three_seeds_agree():
    assert np.ptp(factors(), axis=1).max() <= 0.05
