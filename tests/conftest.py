import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from openmm_mdgle.cli import main
from openmm_mdgle.molecules import capped_alanine

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # The files beside this one run whole pages. Started last, they would leave one worker idle.
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)
    for item in items:
        if item.get_closest_marker("long") and "MDGLE_LONG_TESTS" not in os.environ:
            item.add_marker(pytest.mark.skip(reason="MDGLE_LONG_TESTS is not set"))
    # The garbage collector need not go through all that was imported, again and again.
    gc.freeze()


@pytest.fixture(scope="session")
def alanine():
    return capped_alanine()


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(in_tmp_path, capsys):
    """Runs a line of the mdgle command, and gives all that it printed."""

    def run(line, status=0):
        found = main(line.split())
        text = " ".join("".join(capsys.readouterr()).split())
        assert found == status, text
        return text

    return run
