"""Reading binned profiles."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from numpy.testing import assert_allclose

import m2mlib as m2m
from m2mlib.tables.opening import Limits, Opening, open_table

from ..conftest import ROOT

CLEAN = """\
z (pc),density,density_error,v2 (km2/s2),v2_error
-25,1.5,0.25,,
0,2.5,0.5,140.5,4
25,1.25,0.125,150,5
"""
BODY = CLEAN.split("\n", 1)[1]
SPACED = CLEAN.replace(",,", ",nan,nan").replace(",", "  ")
D = "z,density,density_error\n"
VIZIER = """\
#RESOURCE=made up
#Column\tz\t(F5.1)\tHeight

z\tdensity\te_density\tv2\te_v2
pc\t \t \tkm2.s-2\tkm2.s-2
----\t----\t----\t----\t----
""" + BODY.replace(",", "\t")
CDS = f"""\
Title: A made-up profile
{"=" * 80}
Byte-by-byte Description of file: table1.dat
{"-" * 80}
   Bytes Format Units   Label     Explanations
{"-" * 80}
   1-  3 I3     pc      z         Height
   5-  8 F4.2   ---     density   Density
  10- 14 F5.3   ---     e_density Its error
  16- 20 F5.1   km2/s2  v2        ? Mean square
  22- 22 I1     km2/s2  e_v2      ? Its error
{"-" * 80}
-25 1.50 0.250
  0 2.50 0.500 140.5 4
 25 1.25 0.125 150.0 5
"""
VOTABLE = """<VOTABLE version="1.3"><RESOURCE><TABLE>
<FIELD name="z" ID="c1" datatype="double" unit="pc"/><DATA>{}</DATA></TABLE></RESOURCE></VOTABLE>"""


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "profile"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def assert_clean(data):
    assert [type(c) for c in data] == [m2m.Density, m2m.MeanV2]
    assert data.physical
    assert_allclose(data.z, [-0.025, 0, 0.025, 0, 0.025])
    assert_allclose(data.value, [1.5, 2.5, 1.25, 140.5, 150])
    assert_allclose(data.error, [0.25, 0.5, 0.125, 4, 5])
    assert all(type(c.kernel) is m2m.TopHat for c in data)
    assert_allclose([c.kernel.width for c in data], 0.025)


SPELLINGS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("km2/s2", "km²/s²").replace("\n", "\r\n").encode("cp1252"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "case": "Z [pc], Density ,Density Error,V2 (km/s)^2,v2-err\n" + BODY,
    "capitals": CLEAN.upper(),
    "commented header": "# made up, in 2020\n# " + CLEAN.replace("\n", "\n# a note\n", 1),
    "title": "Table 1: F dwarfs,,,,\nYear,2020,,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "unsorted": "\n".join(CLEAN.split("\n")[i] for i in (0, 3, 1, 2)),
    "fortran and minus": CLEAN.replace("-25", "−2.5D+01"),
    "spare delimiter": CLEAN.replace("\n", ",\n"),
    "spaces": "Run 12 of 2020\n# " + SPACED,
    "unit row": "z,density,density_error,v2,v2_error\n[pc],,,[km2/s2],\n" + BODY,
    "vizier": VIZIER,
    "vizier semicolons": VIZIER.replace("\t", ";"),
    "cds": CDS,
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_read_alike(save, name):
    assert_clean(m2m.Observations.read(save(SPELLINGS[name])))


def test_tables_in_memory(save):
    frame = pd.read_csv(save(CLEAN))
    for source in (frame, frame.set_index("z (pc)"), frame.astype(object)):
        assert_clean(m2m.Observations.read(source))
    table = QTable({name.split()[0]: frame[name].to_numpy() for name in frame})
    table["z"], table["v2"] = table["z"] * u.pc, table["v2"] * 1e6 * (u.m / u.s) ** 2
    table["v2_error"] = table["v2_error"] * (u.km / u.s) ** 2
    assert_clean(m2m.Observations.read(table))
    assert type(table["v2"]) is u.Quantity
    with pytest.raises(ValueError, match="row 2, column 'density_error'"):
        m2m.Observations.read(Table({"z": [0, 1], "density": [1, 1], "density_error": [1, 0]}))


def test_names_and_units_given(save):
    data = m2m.Observations.read(
        save("Height (parsecs),density,density_error,w2,dw2\n" + BODY),
        columns={"z": "height", "v2": "w2", "v2_error": "dw2"},
        units={"z": u.pc, "v2": "km2/s2"},
    )
    assert_clean(data)


def test_gaia_table():
    data = m2m.Observations.read(ROOT / "data" / "gaia_dr1_f_dwarfs.ecsv")
    expected = m2m.datasets.gaia_f_stars()
    assert_allclose([data.z, data.value, data.error], [expected.z, expected.value, expected.error])
    assert data[1].kernel.width == pytest.approx(0.025)


def test_edges_dispersion_and_mean(save):
    path = save("z_min,z_max,sigma_z,sigma_z_error,mean_v,mean_v_error\n1,3,4,1,-7,2\n0,1,3,.5,,")
    v2, mean = data = m2m.Observations.read(path)
    assert (type(v2), type(mean), data.physical) == (m2m.MeanV2, m2m.MeanV, False)
    assert_allclose(
        [v2.z, v2.value, v2.error, v2.kernel.width], [[0.5, 2], [9, 16], [3, 8], [1, 2]]
    )
    assert (mean.value, mean.kernel.width) == (-7, 2)
    v2, _ = m2m.Observations.read(path, kernel=m2m.Epanechnikov([0.3, 0.4]))
    assert type(v2.kernel) is m2m.Epanechnikov
    assert_allclose(v2.kernel.width, [0.4, 0.3])


@pytest.mark.parametrize(
    ("z", "width"), [([-0.2, -0.15, -0.1, 0.1, 0.15, 0.2], 0.05), ([0, 0.333, 0.667, 1], 1 / 3)]
)
def test_width_from_spacing(z, width):
    table = Table({"z": z, "density": np.ones(len(z)), "density_error": np.ones(len(z))})
    assert m2m.Observations.read(table)[0].kernel.width == pytest.approx(width)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + D + "0,1,1\n\n1,1,0", "line 6, column 'density_error', '0' is not a pos"),
        (D + "0,1,-1\n1,1,1", "line 2, column 'density_error'"),
        (D + "0,1,1\n1,1,", "line 3.*no error"),
        (D + "0,1,1\n1,,1", "line 3.*has an error beside"),
        (D + "0,1,1\n,1,1", "line 3.*no height"),
        (D + "0,1,1\n1,<2,1", "line 3.*'<2' is not a number"),
        (D + "0,1,1\n1,1_0,1", "line 3.*not a number"),
        (D + "0,1,1\n1,inf,1", "line 3.*not finite"),
        (D + '0,1,1\n1,"1,234",1', "line 3.*'1,234' has an unclear"),
        ("z;density;density_error\n0;1.234;0,5\n1;2;1", "line 2.*'1.234' has an unclear"),
        (D + "0,1,1\n1,-999,999", "line 3.*placeholder"),
        (D + "0,1,1\n1,1,99.99", "line 3.*placeholder"),
        (D + "0,1,1\n1,-1,0.1", "line 3.*below zero"),
        (D + "0,1,1\n1,1,1\n0,2,1", "line 4.*repeats the height of line 2"),
        (D + "0,1,1\n1,1\n2,1,1", "line 3 has 2 cells"),
        (D + "0,1,1\n1,1,5,1\n2,1,1", "line 3 has 4 cells"),
        (D + '0,1,1\n1,1,"1\n', "line 3 is not valid CSV"),
        (D + "0,1,1", "One height"),
        (D + "0,1,1\n1,1,1\n2.5,1,1", "line 4.*even spacing"),
        (D + "0,1,1\n1,1,1\n3,1,1", "line 4.*even spacing"),
        ("", "is empty"),
        (D, "no line of column names"),
        ("0,1,1\n1,1,1", "no line of column names"),
        ("z,density\n0,1", "no density_error"),
        ("h,density,density_error\n0,1,1", "needs z"),
        ("z,Z,density,density_error\n0,0,1,1", "both mean z"),
        ("z,z,density,density_error\n0,0,1,1", "2 columns named 'z'"),
        ("z_min,z_max,v2,v2_error\n1,0,1,1", "line 2.*not above z_min"),
        ("z,v2,e_v2,sigma_z,e_sigma_z\n0,1,1,1,1", "both v2 and sigma_z"),
        ("z (pc),v2,v2_error\n0,1,1", "v2 has no unit"),
        ("z,v2 (km2/s2),v2_error\n0,1,1", "z has no unit"),
        ("z (pc),v2 (km/s),v2_error\n0,1,1", "not a multiple"),
        ("z,density,density_error (%)\n0,1,1", "not a multiple"),
        ("z,density (dex),density_error\n0,1,1", "not a multiple"),
        ("z,density ([pc-3]),density_error\n0,1,1", "not a multiple"),
        ("z,density,density_error (pc-3)\n0,1,1", "its value is in no unit"),
        ("z (pc),density (kpc-3),e_density,density_v2 (km2/s2),e_density_v2\n0,1,1,1,1", "agree"),
        (b"PK\3\4\0\0 a spreadsheet", "export the table as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "damaged"),
        (b"SIMPLE  = cut short", "as fits"),
        (VOTABLE.format('<BINARY><STREAM href="rows.bin"/></BINARY>'), "in another file"),
        (CDS.replace("0.500", "0.000"), "line 14, column 'e_density'"),
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_refusals(save, content, message):
    with pytest.raises(ValueError, match=message):
        m2m.Observations.read(save(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": {"z": "kpc"}}, "both kpc and pc"),
        ({"columns": {"height": "z"}}, "standard name comes first"),
        ({"columns": {"z": "height"}}, "Unknown column 'height'"),
        ({"kernel": m2m.TopHat(25)}, "width in kpc"),
    ],
)
def test_refused_options(save, options, message):
    with pytest.raises(ValueError, match=message):
        m2m.Observations.read(save(CLEAN), **options)


def test_leaving_a_quantity_out(save):
    assert len(m2m.Observations.read(save(CLEAN), columns={"v2": None})) == 1
    with pytest.warns(UserWarning, match="'sigma' is not read") as caught:
        m2m.Observations.read(save("z,density,e_density,sigma,e_sigma\n" + BODY))
    assert caught[0].filename == __file__


def test_open_table_types(save):
    content = "id,name,x\n3422190015438259073,a b,1.5\n,c,null\n"
    table = open_table(save(content), Opening(), Limits(2, 99, 99))
    assert table["id"].tolist() == [3422190015438259073, None]
    assert table["name"].tolist() == ["a b", "c"]
    assert table["x"].tolist() == [1.5, None]
    content = VOTABLE.format("<TABLEDATA><TR><TD>2</TD></TR></TABLEDATA>")
    assert open_table(save(content), Opening(), Limits(1, 999, 999))["z"].quantity == 2 * u.pc


def test_limits(save):
    rows = (D + "0,1,1\n" * 1000).encode()
    for content in (rows, gzip.compress(rows)):
        with pytest.raises(ValueError, match="limit of 999 bytes"):
            open_table(save(content), Opening(), Limits(1000, 999, 999))
        with pytest.raises(ValueError, match="over 999 rows"):
            open_table(save(content), Opening(), Limits(999, 9999, 9999))
        assert len(open_table(save(content), Opening(), Limits(1000, 9999, 9999))) == 1000
    with pytest.raises(ValueError, match="is a URL"):
        m2m.Observations.read(save(CLEAN).as_uri())


def test_import_leaves_astropy_out():
    code = "import sys, m2mlib; sys.exit('astropy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
