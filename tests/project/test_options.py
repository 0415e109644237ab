"""An option means the same wherever it appears."""

import inspect

import pytest
from astropy import units as u

import m2mlib as m2m
from m2mlib import catalogues, sphere

from ..sphere import known


@pytest.mark.parametrize("name", ["fit", "sample"])
def test_the_two_solvers_share_their_options_and_defaults(name):
    plain, averaged = (
        inspect.signature(getattr(solver, name)).parameters for solver in (m2m, m2m.schwarzschild)
    )
    assert [key for key, option in averaged.items() if option.default != plain[key].default] == (
        ["chains"] if name == "sample" else []  # Hamiltonian chains are judged against each other
    )


@pytest.mark.parametrize("kind", [m2m.Density, sphere.SurfaceDensity])
def test_errors_may_be_uneven_in_either_geometry(kind):
    up, down = [0.3, 0.4, 0.5], [-0.1, -0.2, -0.1]
    made = kind([0.1, 0.2, 0.3], [3, 2, 1], [up, down], kernel=m2m.TopHat(0.1))
    assert made.error == pytest.approx([0.2, 0.3, 0.3])


def test_all_that_bins_stars_takes_a_population():
    stars, edges = catalogues.read(catalogues.mock(400, rng=1)), [-0.2, 0.0, 0.2]
    made = [
        *catalogues.dispersions(stars, edges, bootstraps=2, components=1, population=1),
        *catalogues.densities(stars, edges, area=1, completeness=1, population=1),
        *catalogues.bin_samples(stars.z, stars.table["true_w"], edges, population=1),
        catalogues.histogram(stars, [-30, -7, 20], z_range=(-1, 1), population=1),
    ]
    assert [constraint.population for constraint in made] == [1] * 5


def test_none_leaves_a_column_out_of_a_catalogue_as_of_any_table():
    table = catalogues.mock(200, radial_fraction=1, rng=1)
    assert catalogues.read(table).has_radial_velocity.all()
    stars = catalogues.read(table, columns={"radial_velocity": None, "parallax_error": None})
    assert not stars.has_radial_velocity.any()
    assert "Stars whose missing parallax error is taken as 0: 200." in stars.notes
    with pytest.raises(ValueError, match="no column for parallax"):
        catalogues.read(table, columns={"parallax": None})


@pytest.mark.parametrize(("axis", "speed"), [("z", "sigma_z"), ("R", "sigma_los")])
def test_a_table_of_either_geometry_may_have_uneven_errors(axis, speed):
    table = {axis: [0.1, 0.2], speed: [10.0, 8.0]}
    table |= {f"{speed}_error_up": [0.3, 0.5], f"{speed}_error_down": [-0.1, -0.3]}
    assert m2m.Observations.read(table).error == pytest.approx([2 * 10 * 0.2, 2 * 8 * 0.4])
    table[f"{speed}_error"] = [1.0, 1.0]
    assert m2m.Observations.read(table).error == pytest.approx([20, 16])


@pytest.mark.parametrize("kind", [m2m.MeanV2, sphere.MeanV2])
def test_plain_parsecs_beside_real_units_are_refused_in_either_geometry(kind):
    with pytest.raises(ValueError, match="they reach 300"):
        kind([100, 300], [90, 80] * (u.km / u.s) ** 2, 5, kernel=m2m.TopHat(50))


def test_any_value_of_an_option_of_the_paper_s_method_asks_for_that_method(mock):
    model = m2m.Model.guess(mock, n=400, rng=1)
    assert not m2m.fit(model, mock, update_every=10).at_mode
    with pytest.warns(m2m.ConvergenceWarning):
        chain = m2m.sample(m2m.fit(model, mock), updates=10, draws=1, rng=1)
    assert chain.settings["scheme"] == "joint"


@pytest.mark.parametrize("headers", [("east", "north"), ("x", "y"), ("x (pc)", "y (pc)")])
def test_a_table_of_photometry_borrows_only_the_names_and_units_that_it_needs(headers):
    (x, y, _), (*_, v) = known.stars(400, 1)
    per_kpc = 1000 if "pc" in headers[0] else (1 / 80 * u.rad).to_value("arcmin")
    arcmin = [(each / 80 * u.rad).to_value("arcmin") for each in (x, y)]
    found = sphere.from_stars(
        {"east": arcmin[0], "north": arcmin[1], "v_los": v},
        photometry=dict(zip(headers, (per_kpc * x, per_kpc * y), strict=True)),
        columns={"x": "east", "y": "north"},
        units={"x": "arcmin"},
        distance=80,
    )
    assert pytest.approx(sphere.from_stars(x, y, v_los=v, photometry=(x, y))[0].R) == found[0].R


@pytest.mark.parametrize("axis", ["z", "R"])
def test_a_warning_points_at_the_user_s_line_in_either_geometry(axis):
    table = {axis: [0.1, 0.2], "density": [2, 1], "density_error": [1, 1], "sigmaa_los": [1, 1]}
    with pytest.warns(UserWarning, match="is not read") as caught:
        m2m.Observations.read(table | {"sigmaa_z": [1, 1]})
    assert {each.filename for each in caught} == {__file__}
