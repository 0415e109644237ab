import os
import shutil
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
DISC = m2m.Sheet(40, 0.2) + m2m.Halo(0.01)
_Z, _SMOOTH = np.array([-0.2, 0.0, 0.15]), {"kernel": m2m.Epanechnikov(0.08)}
EVERY_KIND = m2m.Observations(
    [
        m2m.Density(_Z, [0.5, 1.0, 0.7], 0.05, kernel=m2m.TopHat(0.1)),
        m2m.DensityV2(_Z, [70, 140, 100], covariance=100 * np.eye(3) + 20, **_SMOOTH),
        m2m.MeanV2(_Z, [150, 140, 145], 10, **_SMOOTH),
        m2m.MeanV(_Z, [-3, -4, -3], 1, **_SMOOTH),
        m2m.VelocityHistogram([-30, -10, 0, 20], [0.28, 0.32, 0.36], 0.02, z_range=(-0.05, 0.2)),
    ]
)


def codes(result):
    """The codes of the findings of a result, or of some data."""
    return [finding.code for finding in result.findings]


def explained(result):
    """A result's explanation, without its line breaks."""
    return " ".join(result.explain().split())


def summary_row(result, name):
    (row,) = (row for row in result.summary() if row["name"] == name)
    return row


@pytest.fixture(scope="session", autouse=True)
def nuts_keeps_its_processes():
    """The sampler's worker processes take seconds to start, so keep them from test to test."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("m2mlib.posterior.nuts._IDLE_SECONDS", 3600)
        yield


@pytest.fixture
def browser_path():
    names = (
        [os.environ["M2MLIB_BROWSER"]]
        if os.environ.get("M2MLIB_BROWSER")
        else ["google-chrome", "chromium", "chromium-browser"]
    )
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("M2MLIB_REQUIRE_BROWSER") else pytest.skip
        give_up("no Chromium on PATH: install it, or set M2MLIB_BROWSER to its path")
    return path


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
def default_fit(mock):
    return m2m.fit(m2m.Model.guess(mock, n=400, rng=1), mock, free=["zsun", "omega"])


@pytest.fixture(scope="session")
def small_fit(mock):
    """A fit that takes milliseconds to repeat."""
    model = m2m.datasets.paper_model(300)
    return m2m.fit(model, mock, free={"zsun": 1e-6, "omega": 1e-5}, steps=1500, dt=0.07, eps=1e-3)
