"""Every public name is described in full, and its example gives what it shows."""

import dataclasses
import doctest
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import openmm.app
import pytest
from matplotlib import pyplot

import openmm_mdgle as mdgle

NAMES = {name: getattr(mdgle, name) for name in mdgle.__all__} | {
    name: getattr(mdgle.molecules, name) for name in ("capped_alanine", "CappedAlanine")
}
PUBLIC = {n: x for n, x in NAMES.items() if inspect.isfunction(x) or inspect.isclass(x)}
METHODS = {
    f"{name}.{key}": getattr(kind, key)
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for key, member in vars(kind).items()
    if key[0] != "_" and key != "summary" and isinstance(member, classmethod | type(lambda: 0))
}
EXAMPLES = {n: x.__doc__ for n, x in (PUBLIC | METHODS).items() if ">>>" in (x.__doc__ or "")}


def unnamed(item, pattern):
    if dataclasses.is_dataclass(item):
        names = [field.name for field in dataclasses.fields(item)]
        if item is mdgle.MeasuredRate:  # The others are those of a Rate.
            names = list(item.__annotations__)
    elif inspect.isclass(item) and "__init__" not in vars(item) and issubclass(item, Exception):
        names = []
    else:
        names = [name for name in inspect.signature(item).parameters if name != "self"]
    return [
        n for n in names if not re.search(pattern.format(n), inspect.getdoc(item), re.MULTILINE)
    ]


def test_every_argument_and_field_is_named():
    missing = {name: unnamed(item, r"^    \**{}: \S") for name, item in PUBLIC.items()}
    missing |= {name: unnamed(item, r"\b{}\b") for name, item in METHODS.items()}
    assert {name: found for name, found in missing.items() if found} == {}


def test_every_function_has_an_example_and_says_what_it_returns():
    functions = {name: x for name, x in PUBLIC.items() if inspect.isfunction(x)}
    assert set(functions) - set(EXAMPLES) == set()
    silent = [n for n, x in functions.items() if "Returns:" not in x.__doc__]
    assert [n for n in silent if functions[n].__annotations__["return"] != "None"] == []


@pytest.fixture(scope="module")
def names():
    """Those that the API page defines for the examples."""
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text("utf-8")
    found = {}
    exec(re.search(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1], found)
    assert found["np"] is np and found["openmm"] is openmm
    return found


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own = (
        names | {"alanine": mdgle.molecules.capped_alanine()}
        if "alanine" in EXAMPLES[name]
        else dict(names)
    )
    test, report = doctest.DocTestParser().get_doctest(EXAMPLES[name], own, name, None, 0), []
    with warnings.catch_warnings(action="error", category=mdgle.MdgleWarning):
        doctest.DocTestRunner().run(test, out=report.append)
    pyplot.close("all")
    assert not report, "".join(report)
