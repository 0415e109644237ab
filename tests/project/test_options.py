"""An option means the same wherever it appears."""

import inspect

import pytest

import m2mlib as m2m
from m2mlib import catalogues, sphere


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
