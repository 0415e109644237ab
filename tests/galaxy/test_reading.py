"""Maps and Gaussians in the forms that observers keep them in."""

import re

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import m2mlib as m2m
from m2mlib import galaxy
from m2mlib.galaxy.maps import Maps

from . import known
from .conftest import FLAT, ROUND

pytestmark = pytest.mark.filterwarnings("error::m2mlib.ReliabilityWarning")
PIXELS = known.pixels(rings=6, half_side=14)
X, Y = (np.bincount(PIXELS["bin"], PIXELS[key]) / np.bincount(PIXELS["bin"]) for key in "xy")
TABLE = known.kinematics(
    900 + 150 * X / (3 + np.hypot(X, Y)), 200 - 3 * np.hypot(X, Y) + Y / 9, -X / 300, Y / 500
)
EVERY_PIXEL = {name: column[PIXELS["bin"]] for name, column in TABLE.items()} | PIXELS


def read(table=TABLE, **options):
    return galaxy.from_maps(table, **{"pixels": PIXELS, "light": FLAT, "psf": 0.8} | options)


def without(table, *names):
    return {name: column for name, column in table.items() if name not in names}


def renamed(table, **names):
    return {names.get(name, name): column for name, column in table.items()}


def assert_same(data, expected=None):
    """Every pixel has the same place and the same values, in whatever order the bins are."""

    def by_pixel(data):
        maps = Maps.of(data)
        columns = [
            x[maps.bins.bin] for c in (*maps.kinematics, maps.on_sky) for x in (c.value, c.error)
        ]
        rows = np.column_stack([maps.bins.x, maps.bins.y, *columns])
        return rows[np.lexsort(rows[:, :2].round(2).T)]

    assert np.allclose(by_pixel(data), by_pixel(expected or read()), rtol=2e-3, atol=1e-4)


def test_the_values_and_the_blurred_light_are_right():
    data = read(psf=[(0.5, 0.75), (1.5 * u.arcsec, 0.25)], light=ROUND)
    for c, name in zip(data, ("v", "sigma", "h3", "h4"), strict=False):
        assert (c.name, list(c.value), list(c.error)) == (
            name,
            list(TABLE[name]),
            list(TABLE[f"{name}_error"]),
        )
    rng, count = np.random.default_rng(1), 2_000_000
    luminosities = known.luminosities(1.0)
    widths = np.hypot(
        rng.choice(known.SIGMA, count, p=luminosities / luminosities.sum()),
        rng.choice([0.5, 1.5], count, p=[0.75, 0.25]),
    )
    image, *_ = np.histogram2d(
        *rng.normal(size=(2, count)) * widths, [np.arange(-14, 15), np.arange(-10, 11)]
    )
    per_pixel = image.T.ravel() / count * luminosities.sum() / (1000 * known.KPC) ** 2
    expected = np.bincount(PIXELS["bin"], per_pixel) / np.bincount(PIXELS["bin"])
    assert data[4].value == pytest.approx(expected, rel=0.05)
    assert np.mean(data[4].value / expected) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("ending", ["csv", "ecsv", "fits", "vot", "parquet"])
def test_files_of_any_format(ending, tmp_path):
    paths = [tmp_path / f"{name}.{ending}" for name in ("kinematics", "pixels")]
    for table, path in zip((TABLE, PIXELS), paths, strict=True):
        Table(table).write(path, format="votable" if ending == "vot" else None)
    assert_same(read(paths[0], pixels=paths[1]))


SHUFFLED = {name: np.roll(column, 7) for name, column in TABLE.items()}
IN_OTHER_UNITS = TABLE | {k: TABLE[k] * 1e3 for k in ("v", "v_error")}
FORMS = {
    "rows in any order": (SHUFFLED, {}),
    "no bin column, from 0": (without(TABLE, "bin"), {}),
    "no bin column, from 1": (
        without(TABLE, "bin"),
        {"pixels": PIXELS | {"bin": PIXELS["bin"] + 1}},
    ),
    "every pixel": (EVERY_PIXEL, {"pixels": None}),
    "every pixel, unnumbered": (without(EVERY_PIXEL, "bin"), {"pixels": None}),
    "every pixel, with its own number": (
        EVERY_PIXEL | {"bin": np.arange(PIXELS["x"].size)},
        {"pixels": None},
    ),
    "images": ({k: x.reshape(20, 28) for k, x in EVERY_PIXEL.items()}, {"pixels": None}),
    "counted in pixels": (
        TABLE,
        {
            "pixels": renamed(PIXELS | {k: 5 * PIXELS[k] for k in "xy"}, x="x_pix", y="y_pix"),
            "units": {"x": "0.2 arcsec"},
        },
    ),
    "with their centres": (TABLE | {"x": X, "y": Y}, {}),
    "every pixel, twice": (EVERY_PIXEL, {}),
    "ATLAS3D": (renamed(TABLE, v="VPXF", v_error="EVPXF", sigma="SPXF", sigma_error="ESPXF"), {}),
    "sigma_v is the dispersion": (
        renamed(TABLE, sigma="sigma_v", sigma_error="e_sigma_v", v_error="dv"),
        {},
    ),
    "sigma_v is an error": (renamed(TABLE, v_error="sigma_v"), {}),
    "named": (
        renamed(TABLE, v="first", bin="cell"),
        {"columns": {"v": "first", "v_error": "v_error", "bin": "cell"}},
    ),
    "m/s in a header": (renamed(IN_OTHER_UNITS, v="v [m/s]"), {}),
    "m/s by units=": (IN_OTHER_UNITS, {"units": {"v": "m/s"}}),
    "pixels in kpc": (
        TABLE,
        {
            "pixels": renamed(
                PIXELS | {k: PIXELS[k] * known.KPC for k in "xy"}, x="x_kpc", y="y_kpc"
            )
        },
    ),
    "pixels in degrees": (
        TABLE,
        {"pixels": PIXELS | {k: PIXELS[k] / 3600 for k in "xy"}, "units": {"x": "deg"}},
    ),
    "unbinned pixels": (
        TABLE,
        {
            "pixels": {
                k: np.append(PIXELS[k], x) for k, x in zip(PIXELS, (14.5, 0.5, -1), strict=True)
            }
        },
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_one_map(form):
    table, options = FORMS[form]
    assert_same(read(table, **options))


def turned(angle):
    """The pixels of a galaxy whose major axis is this many degrees from +y toward -x."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    x, y = PIXELS["x"], PIXELS["y"]
    return PIXELS | {"x": x * sine + y * cosine, "y": y * sine - x * cosine}


@given(st.floats(-180, 360))
def test_the_position_angle_turns_the_map(angle):
    assert_same(read(pixels=turned(angle), position_angle=angle))


def test_a_wrong_position_angle_is_warned_of_with_the_right_one():
    with pytest.warns(m2m.ReliabilityWarning, match=r"minor axis.*near 12[45]°"):
        read(pixels=turned(125))


def write_dynamite(folder, newline="\n"):
    table = renamed(
        TABLE, bin="vbin_id", **{f"{k}_error": f"d{k}" for k in ("v", "sigma", "h3", "h4")}
    )
    table = Table(
        table | {"vbin_id": TABLE["bin"] + 1}, meta={"PSF": {"sigma": [0.8], "weight": [1.0]}}
    )
    table.write(folder / "kins.ecsv")
    # Here the major axis runs along y, and a column of pixels at the right has no bin.
    numbers = np.pad(PIXELS["bin"].reshape(20, 28).T[:, ::-1] + 1, [(0, 0), (0, 1)]).ravel()
    rows = "\n".join("\t".join(map(str, row)) for row in np.array_split(numbers, 59))
    (folder / "bins.dat").write_text(f"#binning\n{numbers.size}\n{rows}\n", newline=newline)
    (folder / "aperture.dat").write_text(
        "#aperture\n\t-10\t-14\n\t21\t28\n\t-90\n\t21\t28\n", newline=newline
    )


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_dynamite_s_files(newline, tmp_path):
    write_dynamite(tmp_path, newline)
    assert_same(galaxy.from_maps(tmp_path / "kins.ecsv", light=FLAT))
    bins, aperture = (
        (tmp_path / "bins.dat").rename(tmp_path / "b"),
        (tmp_path / "aperture.dat").rename(tmp_path / "a"),
    )
    assert_same(
        galaxy.from_maps(tmp_path / "kins.ecsv", pixels=bins, aperture=aperture, light=FLAT)
    )
    with pytest.raises(ValueError, match="aperture="):
        galaxy.from_maps(tmp_path / "kins.ecsv", pixels=bins, light=FLAT)
    bins.write_text(bins.read_text()[:-30])
    with pytest.raises(ValueError, match="cut short"):
        galaxy.from_maps(tmp_path / "kins.ecsv", pixels=bins, aperture=aperture, light=FLAT)


@pytest.mark.parametrize("pixels", [None, without(PIXELS, "bin")])
def test_bins_that_are_given_by_their_centres_get_their_nearest_pixels(pixels):
    data = read(TABLE | {"x": X, "y": Y}, pixels=pixels)
    bins = Maps.of(data).bins
    assert np.array_equal(
        bins.bin, np.hypot(bins.x[:, None] - X, bins.y[:, None] - Y).argmin(axis=1)
    )
    inner_area = np.sum(np.hypot(bins.x, bins.y) < 8) * bins.pixel_size**2
    assert inner_area == pytest.approx(np.pi * 8**2, rel=0.05), "the bins leave no gaps"
    assert "nearest" in repr(data)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("v", np.nan),
        ("v", -999),
        ("v", -200),
        ("sigma", 0),
        ("sigma", 9999),
        ("v_error", 0),
        ("sigma_error", -1),
    ],
)
def test_a_failed_bin_is_left_out_and_counted(name, code):
    data = read(TABLE | {name: np.where(TABLE["bin"] == 3, code, TABLE[name])})
    assert np.array_equal(data[0].value, np.delete(TABLE["v"], 3))
    assert f"1 of the {X.size} bins are left out" in repr(data)


@pytest.mark.parametrize("code", [0, 99.99])
def test_a_common_code_among_possible_values_is_left_out(code):
    rng, is_failed = np.random.default_rng(1), TABLE["bin"] % 10 == 3
    noisy = known.with_noise(TABLE | {"v": TABLE["v"] - 900}, rng)
    assert len(read(noisy | {"v": np.where(is_failed, code, noisy["v"])})[0]) == np.sum(~is_failed)
    data = read(noisy | {"h3": np.where(is_failed, code, noisy["h3"])})
    assert len(data[2]) == np.sum(~is_failed) and f"In {is_failed.sum()} bins, h3" in repr(data)


def test_velocities_that_are_redshifts_are_taken_to_the_rest_frame():
    far = TABLE | {"v": 15_000 + 1.05 * TABLE["v"], "v_error": 1.05 * TABLE["v_error"]}
    with pytest.warns(m2m.ReliabilityWarning, match="redshift=0.05"):
        read(far)
    v = read(far, redshift=0.05)[0]
    assert np.diff(v.value) == pytest.approx(np.diff(TABLE["v"]))
    assert v.error == pytest.approx(TABLE["v_error"])
    assert read(far, redshift=0)[0].value == pytest.approx(far["v"])


def test_half_of_a_field_keeps_the_bins_that_it_has():
    half = {name: column[PIXELS["x"] > 0] for name, column in PIXELS.items()}
    data = read(pixels=half)
    assert np.array_equal(data[0].value, TABLE["v"][np.unique(half["bin"])])
    assert "no pixel is in them" in repr(data)


def test_rounded_positions_keep_the_size_of_a_pixel():
    rounded = {name: np.round(column, 1) for name, column in turned(125).items()}
    size = Maps.of(read(pixels=rounded, position_angle=125)).bins.pixel_size
    assert size == pytest.approx(1, abs=0.02)


def test_a_table_s_own_positions_come_before_a_bins_file_beside_it(tmp_path):
    write_dynamite(tmp_path)
    moved = EVERY_PIXEL | {"x": PIXELS["x"] + 1}
    Table(moved).write(tmp_path / "mine.csv")
    assert_same(read(tmp_path / "mine.csv", pixels=None), read(moved, pixels=None))


def test_a_file_with_no_header_is_shown_a_galaxy_s_columns(tmp_path):
    np.savetxt(tmp_path / "mge.txt", np.transpose([FLAT.brightness, FLAT.sigma, FLAT.q]))
    with pytest.raises(ValueError, match='"brightness": 0, "sigma": 1, "q": 2'):
        galaxy.MGE.read(tmp_path / "mge.txt", distance=2e4)


def test_a_galaxy_may_recede_at_999_and_may_lack_h4_in_a_bin():
    data = read(
        TABLE | {k: np.where(TABLE["bin"] == 3, x, TABLE[k]) for k, x in (("v", 999), ("h4", -99))}
    )
    assert [len(c) for c in data][:4] == [X.size, X.size, X.size, X.size - 1]


def test_the_floor_is_added_in_quadrature_or_stands_in_for_the_errors():
    assert read(error_floor=5000 * u.m / u.s)[1].error == pytest.approx(
        np.hypot(TABLE["sigma_error"], 5)
    )
    assert read(error_floor=5)[2].error == pytest.approx(TABLE["h3_error"])
    assert read(without(TABLE, "h4_error"), error_floor={"h4": 0.02})[3].error == pytest.approx(
        0.02
    )


def test_placeholders_are_not_fitted():
    table = TABLE | {"h3": 0 * X, "h4": 0 * X}
    with pytest.warns(m2m.ReliabilityWarning, match="same h3 and h4"):
        data = read(table)
    assert data.names == read(table, columns={"h3": None, "h4": None}).names
    assert data.names[:3] == ["v", "sigma", "light on the sky"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (renamed(TABLE, h3="skewness"), {}, "If 'skewness' is h3"),
        (renamed(TABLE, v_error="velocity_rms"), {"error_floor": 3}, "'velocity_rms'.* not read"),
        (
            TABLE,
            {"pixels": PIXELS | {"x": PIXELS["x"] + 14, "y": PIXELS["y"] + 10}},
            "from a corner",
        ),
        (without(SHUFFLED, "bin") | {"x": np.roll(X, 7), "y": np.roll(Y, 7)}, {}, "wrong bins"),
        (TABLE, {"pixels": renamed(PIXELS, x="xpix", y="ypix")}, "counts pixels"),
        (TABLE | {k: TABLE[k] / 3e5 for k in ("v", "v_error")}, {}, "If v is a redshift"),
        (renamed(TABLE, v_error="ivar"), {"columns": {"v_error": "ivar"}}, "inverse variance"),
        (
            TABLE,
            {"pixels": PIXELS | {"bin": np.where(np.abs(PIXELS["x"]) > 13, 0, PIXELS["bin"])}},
            "pixels of bin 0",
        ),
    ],
)
def test_doubtful_tables_are_warned_of(table, options, message):
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        read(table, **options)
    assert any(re.search(message, str(each.message)) for each in caught)


MANY = np.arange(5001)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (without(TABLE, "sigma"), {}, "no column for sigma"),
        (without(TABLE, "v_error"), {}, "no column for v_error.*error_floor"),
        (TABLE, {"pixels": None}, "where its bins are"),
        (TABLE, {"psf": None}, "2.355"),
        (TABLE, {"psf": [0.5, 1.2]}, "share of the light"),
        (TABLE, {"psf": 1 * u.km}, "does not convert"),
        (TABLE | {"bin": TABLE["bin"] + 1}, {}, "Number both alike"),
        (TABLE | {"bin": TABLE["bin"] // 2}, {}, "different kinematics"),
        ({k: x[:-3] for k, x in without(TABLE, "bin").items()}, {}, "order cannot stand"),
        ({k: x[1:] for k, x in without(TABLE, "bin").items()}, {}, "order cannot stand"),
        (renamed(SHUFFLED, bin="index"), {}, '"bin": "index"'),
        (TABLE | {"x": TABLE["bin"] ** 1.5 / 40 - 6, "y": 0 * X}, {"pixels": None}, "long slit"),
        (TABLE, {"psf": [[0.4, 1.1], [0.7, 0.3]]}, "add up to 1.4"),
        (TABLE | {"sigma": TABLE["sigma"] * 1000}, {}, "that galaxies have"),
        (TABLE, {"pixels": PIXELS | {k: PIXELS[k] / 3600 for k in "xy"}}, "unit of the positions"),
        (TABLE, {"pixels": PIXELS | {k: PIXELS[k] * 1000 for k in "xy"}}, "has no light"),
        (TABLE, {"pixels": PIXELS | {"y": 0 * PIXELS["y"]}}, "each position once"),
        (TABLE, {"pixels": renamed(PIXELS, x="x (pix)")}, "does not convert"),
        (TABLE, {"columns": {"sigam": "sigma"}}, "Did you mean 'sigma'"),
        (
            known.kinematics(MANY / 9, MANY / 99 + 99)
            | {"x": MANY % 70 - 35, "y": MANY // 70 - 35},
            {"pixels": None},
            "5,001 usable bins",
        ),
    ],
)
def test_bad_maps_are_refused_with_a_cure(table, options, message):
    with pytest.raises(ValueError, match=message):
        read(table, **options)


GAUSSIANS = {"I": FLAT.brightness, "sigma": FLAT.sigma, "q": FLAT.q}


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (GAUSSIANS | {"PA_twist": 0 * FLAT.q}, {}),
        ({"i": np.arange(FLAT.q.size)} | GAUSSIANS, {}),
        (
            without(GAUSSIANS, "I") | {"I_log": np.log10(FLAT.brightness)},
            {"columns": {"brightness": "I_log"}},
        ),
        (renamed(GAUSSIANS, I="surface_brightness", q="qObs"), {}),
        ({"log I": np.log10(FLAT.brightness), "log_sigma": np.log10(FLAT.sigma), "q": FLAT.q}, {}),
        (renamed(GAUSSIANS | {"sigma": FLAT.sigma * known.KPC * 1000}, sigma="sigma_pc"), {}),
        (
            np.transpose(list(GAUSSIANS.values())),
            {"columns": {"brightness": 0, "sigma": 1, "q": 2}},
        ),
    ],
)
def test_tables_of_gaussians(table, options):
    light = galaxy.MGE.read(table, distance=20 * u.Mpc, **options)
    assert np.allclose([light.brightness, light.sigma, light.q], list(GAUSSIANS.values()))


def test_doubtful_gaussians_are_warned_of_or_refused():
    with pytest.warns(m2m.ReliabilityWarning, match="twist"):
        galaxy.MGE.read(GAUSSIANS | {"PA_twist": FLAT.sigma}, distance=2e4)
    with pytest.warns(m2m.ReliabilityWarning, match="magnitudes"):
        galaxy.MGE.read(GAUSSIANS | {"I": 26.4 - 2.5 * np.log10(FLAT.brightness)}, distance=2e4)
    with pytest.raises(ValueError, match="does not convert"):
        galaxy.MGE.read(renamed(GAUSSIANS, I="I [mag/arcsec2]"), distance=2e4)
    with pytest.raises(ValueError, match="no column for sigma"):
        galaxy.MGE.read(renamed(GAUSSIANS, sigma="sigma_pixels"), distance=2e4)
