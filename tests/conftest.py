from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import m2mlib as m2m

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
FILES = ROOT / "tests" / "files"
PAPER = {"dt": np.pi / 300, "eps": 10**-3.5}


@pytest.fixture(scope="session")
def mock():
    return m2m.datasets.paper_mock()


@pytest.fixture(scope="session")
def start():
    return m2m.datasets.paper_model()


@pytest.fixture(scope="session")
def gaia():
    return m2m.datasets.gaia_f_stars()


@pytest.fixture(scope="session")
def small_fit(mock):
    """A fit that takes milliseconds to repeat."""
    model = m2m.datasets.paper_model(300)
    return m2m.fit(model, mock, free={"zsun": 1e-6, "omega": 1e-5}, steps=1500, dt=0.07, eps=1e-3)
