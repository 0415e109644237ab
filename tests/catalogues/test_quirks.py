"""Catalogues as astronomers have them."""

import tracemalloc

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from m2mlib import ReliabilityWarning, catalogues
from m2mlib.catalogues import reading
from m2mlib.tables import binary

from .test_reading import same

VALUES = ["ra", "dec", "parallax", "pmra", "pmdec", "radial_velocity"]
ERRORS = [f"{name}_error" for name in VALUES[2:]]


@pytest.fixture
def table():
    return catalogues.mock(30, radial_fraction=0.5, rng=1)[VALUES + ERRORS]


def bare(table):
    return Table({name: column.data for name, column in table.columns.items()})


@pytest.mark.parametrize(
    "names",
    [
        "RAdeg DEdeg plx pmRA* pmDE RVel e_plx e_pmRA* e_pmDE e_RVel",
        "_RAJ2000 _DEJ2000 Plx pmRA pmDE HRV e_Plx e_pmRA e_pmDE e_HRV",
        "RA Dec parallax pm_ra_cosdec pm_dec VHELIO_AVG plx_err pmra_err pmdec_err VERR",
    ],
)
def test_usual_spellings(table, names):
    same(catalogues.read(Table(table, names=names.split())), table)


@pytest.mark.parametrize("format", ["votable", "fits", "ascii.ecsv"])
def test_ucds_find_columns_of_any_name(table, tmp_path, format):
    ucds = ["pos.eq.ra;meta.main", "pos.eq.dec", "pos.parallax.trig", "pos.pm;pos.eq.ra"]
    ucds += ["pos.pm;pos.eq.dec", "spect.dopplerVeloc.opt"]
    ucds += [f"stat.error;{ucd}" for ucd in ucds[2:]]
    odd, path = Table(table, names=[f"c{k}" for k in range(10)]), tmp_path / "stars"
    for column, ucd in zip(odd.itercols(), ucds, strict=True):
        column.meta = {} if format == "fits" else {"ucd": ucd}
    odd.write(path, format=format)
    for k, ucd in enumerate(ucds if format == "fits" else (), 1):
        fits.setval(path, f"TUCD{k}", value=ucd, ext=1)
    same(catalogues.read(path), table)


def test_a_velocity_of_doubtful_name_is_pointed_out_and_brings_its_error(table):
    other = table.copy()
    other.rename_columns(["radial_velocity", "radial_velocity_error"], ["Vr", "e_Vr"])
    with pytest.warns(UserWarning, match="'Vr' is not read"):
        assert not catalogues.read(other).has_radial_velocity.any()
    same(catalogues.read(other, columns={"radial_velocity": "Vr"}), table)


def test_a_unit_carries_over_to_its_partner_and_its_error(table):
    other = bare(table)
    other["ra"], other["dec"] = np.radians(other["ra"]), np.radians(other["dec"])
    for name in "pmra", "pmra_error", "pmdec", "pmdec_error":
        other[name] /= 1000
    same(catalogues.read(other, units={"ra": "rad", "pmra": "arcsec/yr"}), table)
    other = bare(table)
    other["ra"] /= 15
    same(catalogues.read(other, units={"ra": "hourangle"}), table)


def test_one_message_names_every_wrong_label_and_two_units_mend_them(table):
    other, motions = table.copy(), ["pmra", "pmdec", "pmra_error", "pmdec_error"]
    for name in motions:
        other[name].unit = u.mas
    with pytest.raises(ValueError, match="(?s)" + ".*".join(f"'{name}' is in" for name in motions)):
        catalogues.read(other)
    same(catalogues.read(other, units={"pmra": "mas/yr", "pmdec": "mas/yr"}), table)


def test_missing_errors_are_zero_or_the_users(table):
    exact = catalogues.read(table[VALUES])
    assert (len(exact), exact.covariance.any()) == (30, False)
    assert exact.has_radial_velocity.sum() == (~table["radial_velocity"].mask).sum()
    assert "missing parallax error is taken as 0: 30" in repr(exact)
    table["parallax_error"], table["radial_velocity_error"][:] = 0.2, 2.0
    partly = table.copy()
    partly["parallax_error"] = MaskedColumn(table["parallax_error"], mask=np.arange(30) < 4)
    del partly["radial_velocity_error"]
    stars = catalogues.read(partly, errors={"parallax": 0.2, "radial_velocity": 2000 * u.m / u.s})
    same(stars, table)
    assert "taken as 0.2 mas: 4" in repr(stars)


@pytest.mark.parametrize(
    "kept", [(), ("ra", "dec"), ("pmra", "pmdec")], ids=["galactic", "mixed", "mixed too"]
)
def test_galactic_coordinates_and_distances(table, kept):
    table["pmra_error"] = table["pmdec_error"]  # round errors are the same in any frame
    motion = {"pm_ra_cosdec": table["pmra"], "pm_dec": table["pmdec"]}
    sky, other = SkyCoord(table["ra"], table["dec"], **motion).galactic, table.copy()
    other.remove_columns({"ra", "dec", "pmra", "pmdec", "parallax"} - set(kept))
    other["l"], other["b"], other["B"] = sky.l.deg, sky.b.deg, 9.0
    other["pm_l_cosb"], other["pm_b"] = sky.pm_l_cosb.value, sky.pm_b.value
    other["pm_l_cosb_error"] = other["pm_b_error"] = table["pmdec_error"]
    other["Dist"] = 1000 / table["parallax"].data
    other["e_Dist"] = other["Dist"] * table["parallax_error"].data / table["parallax"].data
    same(catalogues.read(other, units={"distance": "pc"}), table)
    with pytest.raises(ValueError, match="'Dist' has no unit"):
        catalogues.read(other)


def test_sexagesimal_angles_whole_or_in_parts(table, tmp_path):
    table["dec"][0] = -0.3  # its degrees have no sign of their own
    sky, text = SkyCoord(table["ra"], table["dec"]), table.copy()
    text["ra"] = sky.ra.to_string("hour", sep=" ", precision=10)
    text["dec"] = sky.dec.to_string(sep=":", precision=10)
    same(catalogues.read(text), table)
    sign, *dms = sky.dec.signed_dms
    del text["ra"], text["dec"]
    parts = [*sky.ra.hms, *dms, np.where(sign < 0, "-", "+")]
    text.add_columns(parts, names=["RAh", "RAm", "RAs", "DEd", "DEm", "DEs", "DE-"])
    text.write(tmp_path / "a.csv")
    for source in text, tmp_path / "a.csv":
        same(catalogues.read(source), table)


def test_columns_by_position(table, tmp_path):
    np.savetxt(tmp_path / "a.dat", table.to_pandas().to_numpy())
    places = {name: k for k, name in enumerate(table.colnames)}
    same(catalogues.read(tmp_path / "a.dat", columns=places), table)


def save(table, path):
    options = {"hdf5": {"path": "stars", "serialize_meta": True}}.get(path.suffix[1:], {})
    if path.suffix != ".h5":
        return table.write(path, **options)
    with h5py.File(path, "w") as file:
        for name, column in table.columns.items():
            values = np.ma.filled(column.data, np.nan) if column.unit else column.data.astype("S")
            file.create_dataset(name, data=values).attrs["unit"] = str(column.unit or "")


@pytest.mark.parametrize("ending", ["fits", "hdf5", "h5", "parquet"])
def test_large_files_are_read_in_pieces_and_refused_unread(table, tmp_path, monkeypatch, ending):
    table["pmra"], path = table["pmra"].to("arcsec/yr"), tmp_path / f"stars.{ending}"
    table["colour"], table["name"] = np.arange(30) * u.mag, ["x" * (k + 1) for k in range(30)]
    save(table, path)
    monkeypatch.setattr(binary, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(reading, "_ROWS_AT_ONCE", 7)
    whole = catalogues.read(path)
    same(whole, table)
    assert list(whole.table["name"]) == list(table["name"])
    monkeypatch.setattr(reading, "LIMITS", reading.LIMITS._replace(memory_bytes=30 * 8 * 11))
    lean = catalogues.read(path, keep=["colour"])
    same(lean, table)
    assert set(lean.table.colnames) == {*VALUES, *ERRORS, "colour"}
    assert "too large to read" in repr(lean)
    monkeypatch.setattr(reading, "LIMITS", reading.LIMITS._replace(rows=29))
    monkeypatch.setattr(Table, "read", None)
    with pytest.raises(ValueError, match="30 rows, over the limit of 29"):
        catalogues.read(path)


@pytest.mark.medium
def test_reading_takes_under_300_bytes_a_star(table, tmp_path, monkeypatch):
    table[np.arange(200_000) % 30].write(tmp_path / "stars.fits")
    monkeypatch.setattr(binary, "_PIECE_BYTES", 10**6)
    monkeypatch.setattr(reading, "_ROWS_AT_ONCE", 2000)
    catalogues.read(table)
    tracemalloc.start()
    stars = catalogues.read(tmp_path / "stars.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / len(stars) < 300


def test_a_catalogue_says_what_it_read_and_names_an_error_that_it_did_not():
    table = catalogues.mock(50, radial_fraction=1, rng=1)
    clean = catalogues.read(table)
    assert "'parallax' is read as parallax, in mas" in repr(clean)
    table.rename_columns(["radial_velocity_error", "parallax_error"], ["dv", "plx_std"])
    with pytest.warns(ReliabilityWarning, match="parallax_error.: 'plx_std'"):
        catalogues.read(table)
    named = catalogues.read(table, columns={"parallax_error": "plx_std"})
    assert named.covariance == pytest.approx(clean.covariance)


@pytest.mark.parametrize(("value", "error"), [(999.9, 999.9), (99.99, 99.99), (-99.0, 1.0)])
def test_a_stand_in_for_a_radial_velocity_is_not_one(value, error):
    table = catalogues.mock(60, radial_fraction=1, rng=1)
    table["radial_velocity"][::3], table["radial_velocity_error"][::3] = value, error
    stars = catalogues.read(table, min_parallax_over_error=0)
    assert np.array_equal(stars.has_radial_velocity, np.arange(60) % 3 > 0)
