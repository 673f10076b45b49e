import matplotlib
import pytest
from hypothesis import settings

from openmm_mdgle.molecules import capped_alanine

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def alanine():
    return capped_alanine()
