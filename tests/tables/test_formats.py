"""Profiles with no header, in arrays, and in every format."""

import lzma
import pickle

import h5py
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

import m2mlib as m2m

ROWS = np.array([[0.1, 2, 0.1, 15, 0.5], [0.3, 1.5, 0.1, 16, 0.25], [0.5, 0.75, 0.05, 18, 1]])
NAMES = ["z", "density", "density_error", "sigma_z", "sigma_z_error"]
PLACES = {name: k for k, name in enumerate(NAMES)}
TABLE = Table(ROWS, names=NAMES)


def assert_right(data):
    assert_allclose(data.z, [0.1, 0.3, 0.5] * 2)
    assert_allclose(data.value, [2, 1.5, 0.75, 225, 256, 324])
    assert_allclose(data.error, [0.1, 0.1, 0.05, 15, 8, 36])
    assert data[0].kernel.width == pytest.approx(0.2)


@pytest.mark.parametrize("rows", [ROWS, ROWS.T], ids=["by column", "by row"])
@pytest.mark.parametrize("header", ["", "made with care"])
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_file_with_no_header_is_read_by_position(tmp_path, rows, header, delimiter):
    np.savetxt(tmp_path / "a.dat", rows, header=header, delimiter=delimiter)
    by_row = True if rows is not ROWS else None  # five rows of three could also be five points
    assert_right(m2m.Observations.read(tmp_path / "a.dat", columns=PLACES, by_row=by_row))


def test_long_rows_are_recognised_and_a_doubt_is_refused():
    z = np.linspace(0, 1, 11)
    rows, places = np.array([z, np.exp(-z), 0 * z + 0.1]), dict(list(PLACES.items())[:3])
    assert_allclose(m2m.Observations.read(rows, columns=places).value, np.exp(-z))
    with pytest.raises(ValueError, match="by_row=True or by_row=False"):
        m2m.Observations.read(np.arange(1.0, 13).reshape(3, 4), columns=places)
    with pytest.raises(ValueError, match=r'columns=\{"z": 0'):
        m2m.Observations.read(rows)


def test_arrays_and_dictionaries_in_memory_and_saved(tmp_path):
    columns = dict(zip(NAMES, ROWS.T, strict=True))
    np.save(tmp_path / "plain.npy", ROWS)
    np.save(tmp_path / "named.npy", TABLE.as_array())
    np.savez(tmp_path / "columns.npz", **columns, note=1.0)
    np.savez_compressed(tmp_path / "two.npz", cold=ROWS, hot=2 * ROWS)
    with h5py.File(tmp_path / "columns.h5", "w") as file:
        file.update({f"profile/{name}": x for name, x in columns.items()})
    for source in (
        columns,
        TABLE.as_array(),
        *(tmp_path / name for name in ("named.npy", "columns.npz", "columns.h5")),
    ):
        assert_right(m2m.Observations.read(source))
    for source in ROWS, ROWS.tolist(), TABLE, tmp_path / "plain.npy":
        assert_right(m2m.Observations.read(source, columns=PLACES))
    assert_right(m2m.Observations.read(tmp_path / "two.npz", columns=PLACES, dataset="cold"))
    with pytest.raises(ValueError, match="one of cold, hot with dataset="):
        m2m.Observations.read(tmp_path / "two.npz", columns=PLACES)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize(
    "format",
    ["hdf5", "parquet", "pandas.json"]
    + [f"ascii.{name}" for name in ("ipac", "latex", "aastex", "html", "rdb", "mrt")],
)
def test_astropys_formats_are_recognised_by_their_content(tmp_path, format):
    TABLE.write(str(tmp_path / "profile"), format=format)
    assert_right(m2m.Observations.read(tmp_path / "profile"))
    (tmp_path / "packed").write_bytes(lzma.compress((tmp_path / "profile").read_bytes()))
    assert_right(m2m.Observations.read(tmp_path / "packed"))


def test_any_other_can_be_named(tmp_path):
    TABLE.write(tmp_path / "profile", format="ascii.rst")
    assert_right(m2m.Observations.read(tmp_path / "profile", format="ascii.rst"))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_unsupported_formats_are_named_and_nothing_is_unpickled(tmp_path):
    path = tmp_path / "data.npy"
    np.save(path, np.array([Trap()]), allow_pickle=True)
    with pytest.raises(ValueError, match="pickled objects"):
        m2m.Observations.read(path)
    for content, name in (
        (pickle.dumps(Trap()), "a pickle"),
        (b"ARROW1\0\0", "Feather"),
        (b"PAR1\0", "as parquet"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=name):
            m2m.Observations.read(path)


def test_a_named_column_brings_its_error_and_one_message_lists_every_fault():
    table = Table(ROWS, names=["h", "n", "e_n", "disp", "disp_err"])
    assert_right(
        m2m.Observations.read(table, columns={"z": "h", "density": "n", "sigma_z": "disp"})
    )
    table = Table(ROWS[:, :4], names=["z (s)", "density (%)", "density_error", "sigma_z"])
    with pytest.raises(ValueError, match=r"(?s)'z \(s\)'.*'density \(%\)'.*no sigma_z_error"):
        m2m.Observations.read(table)


def test_populations_and_histograms_as_people_write_them(tmp_path):
    (tmp_path / "a.csv").write_text("""\
population,z_min (pc),z_max (pc),v_min (km/s),v_max (km/s),fraction,e_fraction,density,e_density
young,0,50,,,,,2,0.1
old,0,50,,,,,3,0.1
old,-20,20,0,10,0.3,0.02,,
old,-20,20,-10,0,0.25,0.02,,
""")
    young, old, histogram = data = m2m.Observations.read(tmp_path / "a.csv")
    assert [c.population for c in data] == [0, 1, 1]
    assert (young.value, old.value, old.kernel.width) == pytest.approx((2, 3, 0.05))
    assert [*histogram.edges, *histogram.value, *histogram.z_range] == pytest.approx(
        [-10, 0, 10, 0.25, 0.3, -0.02, 0.02]
    )
