"""Lists of stars as observers write them. Each must read like the clean one, or say why not."""

from functools import partial

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, QTable, Table, vstack
from astropy.utils.masked import Masked
from hypothesis import given, settings
from hypothesis import strategies as st

import m2mlib as m2m
from m2mlib import sphere
from m2mlib.results.encoding import alike

from . import known
from .known import mass_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
from_stars = partial(sphere.from_stars, fair_sample=True)

COUNT, DISTANCE, KM_S = 200, 80.0, 4.740470463533348
CENTRE = SkyCoord(150, -30, unit="deg")
SKY = {"centre": CENTRE, "distance": DISTANCE}
(X, Y, _), (VX, VY, VZ) = known.stars(COUNT, 7)
NOISE = np.random.default_rng(7).normal(size=(3, COUNT))
ERROR = np.linspace(4, 6, COUNT)
V = 80 + VZ + ERROR * NOISE[0]
ARCMIN = 10800 / np.pi / DISTANCE  # in a kpc
PLACES = CENTRE.directional_offset_by(np.arctan2(X, Y), np.arcsin(np.hypot(X, Y) / DISTANCE))
CLEAN = {"x": X, "y": Y, "v_los": V, "v_los_error": ERROR}


def same(data, *others):
    """Whether these are the same measurements, to rounding."""
    return all(alike(data, other) for other in others)


@pytest.fixture(scope="module")
def clean():
    return from_stars(**CLEAN)


def with_foreground(**flags):
    """The clean stars, then as many again of the foreground. A flag is (member, other)."""
    rng = np.random.default_rng(1)
    x, y = rng.uniform(-1, 1, (2, COUNT))
    field = {"x": x, "y": y, "v_los": rng.normal(20, 60, COUNT), "v_los_error": ERROR}
    table = vstack([Table(CLEAN), Table(field)])
    for name, values in flags.items():
        table[name] = np.repeat(values, COUNT)
    return table


def saved(table, folder, name="stars.csv"):
    Table(table).write(folder / name)
    return folder / name


@pytest.mark.parametrize(
    ("velocity", "error"),
    [
        *(("v_los", name) for name in ("rv_err", "e_HRV", "dv", "error", "sigma_v", "RV_ERROR")),
        ("<HV>", "e_<HV>"),
        ("Vel", "e_Vel"),
        ("vhelio", "verr"),
        ("cz", "dcz"),
    ],
)
def test_an_error_is_found_under_its_usual_names(velocity, error, clean, tmp_path):
    data = from_stars(saved({"x": X, "y": Y, velocity: V, error: ERROR}, tmp_path))
    assert same(data, clean)
    assert f"{error!r} is read as v_los_error, in km/s (assumed)" in repr(data)


def test_the_errors_that_are_read_give_the_right_mass(clean):
    mass, error = mass_of(clean)
    assert mass == pytest.approx(2e7, abs=3 * error)
    assert mass_of(from_stars(X, Y, v_los=V))[0] > 1.3 * mass


@pytest.mark.parametrize(
    "column",
    [
        Column(ERROR, name="spread_hi_err"),
        Column(ERROR, name="q", unit="km/s"),
        Column(100 * ERROR, name="q", description="Uncertainty of the velocity"),
        Column(ERROR, name="q"),
    ],
)
def test_a_column_that_could_be_the_error_is_named(column, clean):
    table = Table({"x": X, "y": Y, "v_los": V, "gmag": ERROR + 15, "e_gmag": ERROR / 100})
    table.add_column(column)
    cure = f'columns={{"v_los_error": {column.name!r}}}'
    with pytest.warns(m2m.ReliabilityWarning, match=cure) as caught:
        data = from_stars(table)
    assert "gmag" not in str(caught[0].message)
    assert "WARNING [unread-errors]: The column" in repr(
        data
    ) and "WARNING [unread-errors]: The column" in repr(known.plummer_fit(data))
    assert same(data, from_stars(table, columns={"v_los_error": None}))
    assert same(clean, from_stars(table, v_los_error=ERROR))


def test_a_simulations_velocities_stay_exact_with_no_warning():
    table = {"id": np.arange(COUNT) + 1, "x": X, "y": Y, "z": Y, "vx": VX, "vy": VY, "vz": VZ}
    data = from_stars(table | {"mass": ERROR})
    assert same(data, from_stars(X, Y, v_los=VZ, v_x=VX, v_y=VY))
    assert "taken as exact" in repr(data)


def test_a_difference_of_velocities_is_not_an_error():
    table = {"x": X, "y": Y, "v_los": V, "dv": V - 80}
    assert same(from_stars(table), from_stars(X, Y, v_los=V))


@pytest.mark.parametrize(
    "flags",
    [
        {"Member": (1, 0)},
        {"Mm": ("Y", "N")},
        {"Mm?": ("y", "n")},
        {"is_member": (True, False)},
        {"MEM": ("M", "NM")},
        {"member": ("Member", "non-member")},
        {"prob_member": (1.0, 0.0)},
        {"Pmem (%)": (100, 0)},
        {"logodds": (50.0, -800.0)},
    ],
)
def test_membership_is_read_as_a_probability_a_flag_or_odds(flags, clean, tmp_path):
    table = with_foreground(**flags)
    assert same(clean, from_stars(table), from_stars(saved(table, tmp_path)))


@pytest.mark.parametrize("flags", [{"mem_final": (1, 0)}, {"q": ("Y", "N")}, {"q": (0.99, 0.01)}])
def test_a_column_that_could_be_the_membership_is_named(flags):
    (name,), table = flags, with_foreground(**flags)
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        from_stars(table)
    assert f'columns={{"membership": {name!r}}}' in str(caught[0].message)


def test_several_memberships_are_never_chosen_among_in_silence(clean):
    table = with_foreground(Member=(1, 0), Pmem=(0.5, 0.5))
    with pytest.raises(ValueError, match="Each of 'Member', 'Pmem' could be the membership"):
        from_stars(table)
    assert same(clean, from_stars(table, columns={"membership": "Member"}))
    with pytest.warns(m2m.ReliabilityWarning, match="'member_strict' could be a membership too"):
        from_stars(with_foreground(Pmem=(1, 0), member_strict=(1, 0)))


def test_unclear_memberships_are_named(clean):
    with pytest.warns(m2m.ReliabilityWarning, match=r"has 'Y\?' in 200 rows"):
        assert same(clean, from_stars(with_foreground(Mm=("Y", "Y?"))))
    with pytest.warns(m2m.ReliabilityWarning, match="200 stars have no membership"):
        assert same(clean, from_stars(with_foreground(Pmem=(1, -999))))
    with pytest.raises(ValueError, match="runs from 0 to 2"):
        from_stars(with_foreground(Mm=(2, 0)))


def test_proper_motions_without_errors_are_left_out(clean):
    noisy = dict(zip(("pmra", "pmdec"), 0.4 * NOISE[1:], strict=True))
    with pytest.warns(m2m.ReliabilityWarning, match="proper motions are left out"):
        data = from_stars(CLEAN | noisy, distance=DISTANCE)
    assert same(data, from_stars(**CLEAN, distance=DISTANCE))
    with pytest.warns(m2m.ReliabilityWarning, match="velocities on the sky scatter by"):
        from_stars({"x": X, "y": Y, "v_los": V} | noisy, distance=DISTANCE)


def test_proper_motions_that_are_all_noise_move_neither_the_start_nor_the_mass(clean):
    noisy = dict(zip(("pmra", "pmdec"), 0.4 * NOISE[1:], strict=True))
    errors = dict.fromkeys(["pmra_error", "pmdec_error"], np.full(COUNT, 0.4))
    data = from_stars(CLEAN | noisy | errors, distance=DISTANCE)
    first = [m2m.Model.guess(each, n=100).potential.stellar_mass for each in (data, clean)]
    assert first[0] == pytest.approx(first[1], rel=0.05)
    mass, error = mass_of(clean)
    assert mass_of(data)[0] == pytest.approx(mass, abs=error / 3)


def test_one_star_with_a_proper_motion_changes_nothing(clean):
    lone = np.where(np.arange(COUNT) == 3, 5.0, np.nan)
    data = from_stars(**CLEAN, v_x=lone, v_y=lone, v_x_error=1, v_y_error=1)
    assert same(data, clean) and "only 1 of the stars have" in repr(data)


@pytest.mark.medium
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32 - 1), share=st.floats(0, 0.7))
def test_every_container_gives_the_same_data(seed, share):
    no_velocity, no_motion = np.random.default_rng(seed).random((2, COUNT)) < share
    values = {"v_los": V, "v_x": VX / KM_S / DISTANCE, "v_y": VY / KM_S / DISTANCE}
    masks = {"v_los": no_velocity, "v_x": no_motion, "v_y": no_motion}
    units = {"v_los": u.km / u.s, "v_x": u.mas / u.yr, "v_y": u.mas / u.yr}
    gappy = {name: np.where(masks[name], np.nan, x) for name, x in values.items()}
    quantities = {name: x * units[name] for name, x in gappy.items()}
    masked = {name: Masked(x * units[name], masks[name]) for name, x in values.items()}
    columns = {k: MaskedColumn(x, mask=masks[k], unit=units[k]) for k, x in values.items()}
    ra, dec = PLACES.ra.deg, PLACES.dec.deg

    def coordinates(v_los, v_x, v_y):
        return SkyCoord(PLACES.ra, PLACES.dec, pm_ra_cosdec=v_x, pm_dec=v_y, radial_velocity=v_los)

    frame = pd.DataFrame({"ra": ra, "dec": dec} | gappy, index=np.arange(COUNT)[::-1])
    frame = frame.rename(columns={"v_x": "pmra", "v_y": "pmdec"})
    on_the_sky = [
        from_stars(PLACES, **quantities, **SKY),
        from_stars(PLACES, **masked, **SKY),
        from_stars(PLACES, **columns, **SKY),
        from_stars(coordinates(**quantities), **SKY),
        from_stars(coordinates(**masked), **SKY),
        from_stars(Table({"ra": ra, "dec": dec} | columns), **SKY),
        from_stars(QTable({"ra": ra, "dec": dec} | masked), **SKY),
        from_stars(frame, **SKY),
        from_stars(dict(frame.items()), **SKY),
    ]
    assert same(*on_the_sky)

    plain = {"x": X, "y": Y, "v_los": V, "v_x": VX, "v_y": VY}
    plain = {k: np.where(masks.get(k, False), np.nan, x) for k, x in plain.items()}
    containers = (
        pd.Series,
        lambda x: pd.Series(x, dtype="Float64"),
        np.ma.masked_invalid,
        lambda x: [None if np.isnan(each) else each for each in x],
    )
    others = (from_stars(**{k: wrap(x) for k, x in plain.items()}) for wrap in containers)
    assert same(from_stars(**plain), *others)


def test_every_form_of_sky_coordinates_gives_the_same_data():
    east, north = np.array([VX, VY]) / KM_S / DISTANCE * u.mas / u.yr
    whole = {"distance": DISTANCE * u.kpc, "pm_dec": north, "radial_velocity": V * u.km / u.s}
    usual = SkyCoord(PLACES.ra, PLACES.dec, pm_ra_cosdec=east, **whole)
    without_cosine = SkyCoord(
        PLACES.ra,
        PLACES.dec,
        pm_ra=east / np.cos(PLACES.dec),
        differential_type="spherical",
        **whole,
    )
    cartesian = SkyCoord(
        usual.cartesian, representation_type="cartesian", differential_type="cartesian"
    )
    forms = usual, without_cosine, cartesian, usual.galactic, usual.galactocentric, usual.fk5
    assert same(*(from_stars(form, **SKY) for form in forms))


def test_stars_may_have_only_a_radius(clean, tmp_path):
    R, along = np.hypot(X, Y), {"v_los": V, "v_los_error": ERROR}
    table = saved({"R (pc)": 1e3 * R, "r": 20 + X} | along, tmp_path)
    assert same(clean, from_stars(table), from_stars(pd.Series(R), **along))


def test_a_system_may_recede_but_its_velocities_may_not_be_in_metres(clean):
    receding = from_stars(**CLEAN | {"v_los": V + 7000})
    assert mass_of(receding) == pytest.approx(mass_of(clean), rel=0.01)
    with pytest.raises(ValueError, match="If they are in m/s"):
        from_stars(**CLEAN | {"v_los": 1e3 * V})


def test_placeholders_are_missing_velocities():
    gaps = np.arange(COUNT) % 10 == 0
    wanted = from_stars(**CLEAN | {"v_los": np.where(gaps, np.nan, V)})
    for value, error in (-999, 5), (9999.99, 9999.99), (0, 0), (99.99, 99.99), (-99, 5), (0, 5):
        filled = {"v_los": np.where(gaps, value, V), "v_los_error": np.where(gaps, error, ERROR)}
        assert same(wanted, from_stars(CLEAN | filled))


def test_a_centre_picks_sky_coordinates_from_a_table_that_has_offsets_too():
    sky = {"ra": PLACES.ra.deg, "dec": PLACES.dec.deg, "v_los": V}
    pixels = {"x": 2 * X, "y": 2 * Y}
    assert same(from_stars(pixels | sky, **SKY), from_stars(sky, **SKY))
    with pytest.raises(ValueError, match="disagree with ra and dec"):
        from_stars(pixels | sky, distance=DISTANCE)
    from_stars({"x": X, "y": Y} | sky, distance=DISTANCE)


@pytest.mark.parametrize(
    ("names", "scale", "message"),
    [
        (("xi", "eta"), 0.7, "'xi' has no unit"),
        (("x", "y"), ARCMIN, "very large for a dispersion"),
        (("x", "y"), 1e3, "beyond 50 kpc"),
    ],
)
def test_positions_that_cannot_be_in_kpc_need_their_unit(names, scale, message):
    table = dict(zip(names, scale * np.array([X, Y]), strict=True)) | {"v_los": V}
    with pytest.raises(ValueError, match=message):
        from_stars(table, distance=DISTANCE)


@pytest.mark.parametrize(("unit", "scale"), [("arcmin", ARCMIN), ("deg", ARCMIN / 60)])
def test_photometry_with_no_unit_beside_stars_that_have_one(unit, scale, tmp_path):
    stars = saved({f"x ({unit})": scale * X, f"y ({unit})": scale * Y, "RV": V}, tmp_path)
    positions = saved({"east": scale * X, "north": scale * Y}, tmp_path, "positions.csv")
    options = {"photometry": positions, "distance": DISTANCE}
    names = {"x": "east", "y": "north"}
    with pytest.raises(ValueError, match=r"positions\.csv have no unit"):
        from_stars(stars, columns=names, **options)
    assert same(
        from_stars(stars, photometry=(X, Y), distance=DISTANCE),
        from_stars(stars, columns=names, units={"x": unit}, **options),
        from_stars(
            stars, columns={"positions.csv": names}, units={"positions.csv": {"x": unit}}, **options
        ),
    )


def test_a_plain_max_radius_or_distance_in_another_unit_is_caught():
    angles = {"x": ARCMIN * X * u.arcmin, "y": ARCMIN * Y * u.arcmin, "v_los": V}
    with pytest.raises(ValueError, match="plain max_radius is in kpc"):
        from_stars(**angles, distance=DISTANCE, max_radius=90)
    with pytest.warns(m2m.ReliabilityWarning, match="more diffuse than any known"):
        data = from_stars(**angles, distance=1e3 * DISTANCE)
    fit = known.plummer_fit(data, mass=4e10, radius=250)  # which does not warn of it again
    assert [each.code for each in fit.findings if each.serious] == ["implausible-size"]
    with pytest.warns(m2m.ReliabilityWarning, match="smaller than any known"):
        from_stars(**angles, distance=DISTANCE / 1e4)


def test_a_massive_cluster_at_a_distance_that_was_meant_in_pc_is_caught():
    """At 3.3 kpc and 15 km/s, this would also pass for a diffuse galaxy."""
    angles = {"x": ARCMIN * X / 5 * u.arcmin, "y": ARCMIN * Y / 5 * u.arcmin, "v_los": 2 * V}
    with pytest.warns(m2m.ReliabilityWarning, match=r"distance=\d+ \* u.pc"):
        from_stars(**angles, distance=62.5 * DISTANCE)
    for unit in u.pc, u.kpc:
        data = from_stars(**angles, distance=62.5 * DISTANCE * unit)
        assert not any(each.serious for each in data.findings)


@pytest.mark.parametrize("named", [False, True])
def test_repeats_are_combined_and_a_varying_star_is_left_out(named):
    offsets = np.array([[-1.0], [0.5], [0.5], [0.0]]) * np.where(np.arange(COUNT) == 5, 40, 1)
    offsets[2] += [1e-9]  # an exact copy of a row would count once
    jitter = np.random.default_rng(1).normal(0, 0.1 / 3600, (2, 4 * COUNT)) * (1 + 9 * named)
    rows = {"ra": np.tile(PLACES.ra.deg, 4), "dec": np.tile(PLACES.dec.deg, 4)}
    for key, shift in zip(rows, jitter / 2, strict=True):
        rows[key][COUNT:] += shift[COUNT:]
    rows |= {"v_los": (V + offsets).ravel(), "v_los_error": np.tile(2 * ERROR, 4)}
    rows |= {"ID": np.tile(np.arange(COUNT), 4)} if named else {}
    data = from_stars(rows, **SKY)
    steady = np.where(np.arange(COUNT) == 5, np.nan, V)
    assert same(data, from_stars(PLACES, v_los=steady, v_los_error=ERROR, **SKY))
    assert "The 800 rows are of 200 stars" in repr(data) and "of 1 probable members vary" in repr(
        data
    )


def test_stars_whose_rounded_positions_coincide_are_not_repeats():
    (x, y, _), (*_, v) = known.stars(5000, 1)
    data = from_stars(x.round(2), y.round(2), v_los=v, v_los_error=1.0)
    assert "repeated velocities" not in repr(data)


@pytest.mark.medium
@pytest.mark.parametrize("speed", [0, 32])
def test_the_depth_of_a_near_moving_cluster_adds_no_mass(speed):
    """Like the Pleiades, which came out 1.5 times too heavy with every star at one distance."""
    distance, mass, radius = 0.136, 800.0, 0.002
    (x, y, z), (vx, vy, _) = known.stars(6000, 2, mass, radius)
    near = np.sqrt(x**2 + y**2 + z**2) < 15 * radius
    far = (distance + z)[near]
    motion = np.array([vx + 0.6 * speed, vy + 0.8 * speed])[:, near] / far / KM_S * u.mas / u.yr
    angles = np.array([x, y])[:, near] / far * u.rad
    data = from_stars(*angles, v_x=motion[0], v_y=motion[1], distance=distance)
    found, error = mass_of(data, mass=2 * mass, radius=radius)
    assert found == pytest.approx(mass, abs=4 * error) and error < 0.05 * mass
    assert ("unknown depth" in repr(data)) == bool(speed)


def test_a_column_that_names_the_system_does_not_make_repeats(clean):
    table = {"R (kpc)": np.hypot(X, Y), "v_los": V, "v_los_error": ERROR}
    assert same(clean, from_stars(table | {"target": np.where(X > 0, "Scl east", "Scl west")}))


def test_units_may_end_a_header_and_a_table_may_hold_sky_coordinates(clean):
    along = {"v_los": V, "v_los_error": ERROR}
    assert same(clean, from_stars({"x_pc": 1e3 * X, "y_pc": 1e3 * Y} | along))
    assert same(
        from_stars(QTable({"place": PLACES} | along), **SKY), from_stars(PLACES, **along, **SKY)
    )


def test_an_inverted_membership_is_warned_of():
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        from_stars(with_foreground(mem_flag=(0, 1)))
    assert "seems to be inverted" in str(caught[0].message)


def test_advice_about_the_photometry_leaves_the_stars_membership_alone(tmp_path):
    flagged = saved({"x": X, "y": Y, "flag": np.arange(COUNT) % 2}, tmp_path, "p.csv")
    stars = with_foreground(Member=(1, 0))
    with pytest.warns(m2m.ReliabilityWarning, match="""{'p.csv': {"membership": None}}"""):
        from_stars(stars, photometry=flagged)
    data = from_stars(stars, photometry=flagged, columns={"p.csv": {"membership": None}})
    assert same(data, from_stars(**CLEAN, photometry=(X, Y)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": CLEAN, "membership": "Member"}, "To name a column"),
        ({"x": ["a.csv", "b.csv"]}, "reads one list"),
        ({"x": PLACES.ra, "y": PLACES.dec, "v_los": V, "distance": 80}, "If they are ra and dec"),
        ({"x": CLEAN, "photometry": {"R": X, "density": Y}}, "Give it as density_profile="),
    ],
)
def test_a_mistaken_call_names_its_cure(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_stars(**arguments)


def test_a_name_that_is_repeated_by_mistake_does_not_stop_matching_by_position():
    twice = {key: np.tile(x, 2) for key, x in CLEAN.items()} | {"id": np.arange(2 * COUNT)}
    twice["v_los"][COUNT:] += 0.1
    twice["id"][COUNT] = 0
    assert "The 400 rows are of 200 stars" in repr(from_stars(twice))


def test_a_flag_of_variability_may_have_doubts_and_is_not_a_ring():
    flag = np.resize(["Y", "N", "Y"], COUNT)
    flag[1] = "?"
    assert len(from_stars(CLEAN | {"Var": flag})[1]) == np.sum(flag != "Y")
    with pytest.warns(m2m.ReliabilityWarning, match="If 'bin' is a flag of binaries"):
        assert len(from_stars(CLEAN | {"bin": 1 * (np.hypot(X, Y) > 0.4)})[1]) == COUNT
