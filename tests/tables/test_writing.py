"""Writing binned profiles, and reading them back."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import m2mlib as m2m

from ..conftest import EVERY_KIND, FILES

KEPT = FILES / "written_profile.csv"
BIN = m2m.TopHat(0.5)
EXAMPLE = m2m.Observations(
    [
        m2m.Density([0.1, -0.1], [2.0, 1.5], 0.25, kernel=m2m.Epanechnikov(0.075)),
        m2m.MeanV2([0.0, 0.2], [140.0, 155.5], [4.0, 9.0], kernel=m2m.TopHat([0.1, 0.3])),
        m2m.DensityV2([0.1], [280.0], 30.0, kernel=BIN),
        m2m.MeanV([0.0], [-7.0], 0.5, kernel=BIN),
    ],
    physical=True,
)


def contents(data):
    return data.physical, [
        (type(c), type(c.kernel), np.broadcast_arrays(c.z, c.value, c.error, c.kernel.width))
        for c in data
    ]


@st.composite
def constraints(draw):
    size = draw(st.integers(1, 4))
    real, positive = (
        st.lists(st.floats(low, 1e30), min_size=size, max_size=size) for low in (-1e30, 1e-30)
    )
    kind = draw(st.sampled_from([m2m.Density, m2m.DensityV2, m2m.MeanV2, m2m.MeanV]))
    kernel = draw(st.sampled_from([m2m.TopHat, m2m.Epanechnikov]))(draw(positive))
    return kind(draw(real), draw(real), draw(positive), kernel=kernel)


@pytest.mark.parametrize("ending", ["csv", "tsv", "txt", "ecsv", "fits", "vot"])
@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.lists(constraints(), min_size=1, max_size=4), st.booleans())
def test_round_trip_is_exact(ending, parts, physical):
    data = m2m.Observations(parts, physical=physical)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"profile.{ending}"
        data.write(path)
        np.testing.assert_equal(contents(m2m.Observations.read(path)), contents(data))


def test_the_written_format_is_kept(tmp_path):
    np.testing.assert_equal(contents(m2m.Observations.read(KEPT)), contents(EXAMPLE))
    EXAMPLE.write(tmp_path / "new.csv")
    assert (tmp_path / "new.csv").read_text() == KEPT.read_text()


class MeanV4(m2m.Constraint):
    power, per_star = 4, True


@pytest.mark.parametrize(
    ("constraint", "what"),
    [
        (m2m.Density(np.ones(501), np.ones(501), covariance=np.eye(501), kernel=BIN), "covariance"),
        (MeanV4([0], [1], 1, kernel=BIN), "MeanV4"),
    ],
)
def test_what_a_table_cannot_hold(tmp_path, constraint, what):
    with pytest.raises(ValueError, match=f"cannot hold a {what}"):
        m2m.Observations([constraint]).write(tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())


def test_an_existing_file_is_safe(tmp_path, monkeypatch):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        EXAMPLE.write(path)

    def fail(table, draft, **options):
        Path(draft).write_text("half")
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(Table, "write", fail)
        EXAMPLE.write(path, overwrite=True)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
    EXAMPLE.write(path, overwrite=True)
    assert len(m2m.Observations.read(path)) == 4


@pytest.mark.parametrize("ending", ["csv", "txt", "ecsv", "fits", "vot"])
def test_histograms_populations_and_covariances_come_back(tmp_path, ending):
    covariance = [[4e-4, -1e-4], [-1e-4, 9e-4]]
    correlated = m2m.VelocityHistogram(
        [-9, 0, 7], [0.3, 0.2], covariance=covariance, z_range=(0, 0.3)
    )
    parts = [
        *EVERY_KIND,
        correlated.with_population(2),
        EVERY_KIND[0].with_population([0.3, 0, 0.7]),
    ]
    m2m.Observations(parts, physical=True).write(tmp_path / f"new.{ending}")
    for path in tmp_path / f"new.{ending}", FILES / "written_profile_2.csv":
        back = m2m.Observations.read(path)
        np.testing.assert_equal(contents(back), contents(m2m.Observations(parts, physical=True)))
        for read, part in zip(back, parts, strict=True):
            for name in "population", "covariance", "velocity_bins":
                np.testing.assert_equal(getattr(read, name), getattr(part, name))
