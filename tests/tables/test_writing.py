"""Writing binned profiles, and reading them back."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import m2mlib as m2m

from ..conftest import FILES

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


@pytest.mark.parametrize(
    ("constraint", "what"),
    [
        (m2m.Density([0], [1], covariance=[[1]], kernel=BIN), "covariance"),
        (m2m.Density([0], [1], 1, kernel=BIN, population=1), "population"),
        (m2m.Density([0], [1], 1, kernel=BIN, population=[1, 1]), "population"),
        (m2m.VelocityHistogram([0, 1], [1], 1, z_range=(0, 1)), "VelocityHistogram"),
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
