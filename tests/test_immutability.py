"""Nothing that a result holds can be changed in place."""

import copy
import pickle
from collections.abc import Mapping

import numpy as np
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.core.results import Result
from tests.io.test_formats import RESULTS


def assert_unchangeable(value):
    if isinstance(value, np.ndarray):
        assert not value.flags.writeable
    elif isinstance(value, Result):
        with pytest.raises(AttributeError):
            value.names = ()
        assert_unchangeable(tuple(item for name, item in vars(value).items() if name[0] != "_"))
    elif isinstance(value, Mapping):
        for change in (lambda: value.update(a=1), lambda: value.__setitem__("a", 1), value.clear):
            with pytest.raises(TypeError):
                change()
        assert_unchangeable(tuple(value.values()))
    elif isinstance(value, tuple):
        for item in value:
            assert_unchangeable(item)
    else:
        assert value is None or isinstance(value, str | int | float | np.generic)


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_kind_of_result(path):
    result = mdgle.load(path)
    for version in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert_unchangeable(version)


def test_results_do_not_follow_the_arrays_that_they_were_made_from():
    x = np.arange(5.0)
    view = x[:]
    view.flags.writeable = False
    series = mdgle.Series(view, 1.0, protocol={"f": x})
    table = mdgle.TabulatedPotential([x], x**2)
    assert table.energy(2.0) == pytest.approx(4)
    x += 1
    assert [series.values[0, 0, 0], series.protocol["f"][0], table.axes[0][0]] == [0, 0, 0]
    assert_unchangeable((series, table, mdgle.Validation([], [], ["a note"])))
