"""A galaxy's result quotes nothing where its map has no data."""

import dataclasses

import numpy as np
import pytest
from astropy import units as u

import m2mlib as m2m
from m2mlib import galaxy
from m2mlib.galaxy import distribution, summary
from m2mlib.galaxy.maps import Maps, receding_side

from ..conftest import codes, explained
from . import known
from .conftest import PIXELS, ROUND, TRUTH, plain, read

RADIUS = np.hypot(PIXELS["x"], PIXELS["y"])


def with_velocities(v, pixels=PIXELS):
    return Maps.of(read(known.kinematics(v, np.full(v.size, 140.0)), pixels=pixels))


def test_the_mass_is_at_the_half_light_radius_or_the_edge_of_the_map():
    mass, _ = summary.derived(TRUTH, Maps.of(plain()))
    assert mass.radius == ROUND.half_light_radius
    wider = dataclasses.replace(ROUND, sigma=10 * ROUND.sigma)
    for quantity in summary.derived(TRUTH, Maps.of(plain(light=wider))):
        assert quantity.radius / ROUND.kpc_per_arcsec == pytest.approx(RADIUS.max() + 1)


def test_the_sense_of_rotation_is_left_out_if_the_bins_cannot_tell_it():
    bins, rng = Maps.of(plain()).bins, np.random.default_rng(1)
    rotating = with_velocities(-5 * bins.mean(bins.x))
    assert receding_side(rotating.bins, rotating.v) == -1
    (note,) = summary.sense_of_rotation(rotating, forward=1, backward=3)
    assert note.text.startswith("75%") and "negative x" in note.text
    assert summary.sense_of_rotation(rotating, forward=3, backward=1) == []

    still = with_velocities(rng.normal(0, 20, len(bins)))
    rings = np.unique_inverse(RADIUS // 2).inverse_indices
    annuli = with_velocities(30.0 * np.arange(rings.max() + 1), PIXELS | {"bin": rings})
    for maps in still, annuli:
        assert summary.sense_of_rotation(maps, 1, 3) == summary.sense_of_rotation(maps, 3, 1) == []


def test_the_orbits_light_in_the_map_is_the_light_of_the_image_there():
    data = plain()
    model, maps = m2m.Model.guess(data, potential=TRUTH, n=2000, rng=1), Maps.of(data)
    seen = distribution.fraction_in_map(model, data, data.value)
    in_image = maps.on_sky.value @ maps.bins.areas * (1000 * ROUND.kpc_per_arcsec) ** 2
    assert model.particles.w @ seen == pytest.approx(in_image, rel=0.1)
    assert seen.max() == pytest.approx(1, abs=0.01) and seen.min() < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::m2mlib.ReliabilityWarning")
def test_orbits_that_the_map_never_sees_do_not_turn_the_circularity_plot_over(fitted):
    """Nearly all the light is put on far orbits that turn against the galaxy."""
    particles = fitted.model.particles
    size, circularity = particles.labels(fitted.model.potential)
    is_unseen = distribution.fraction_in_map(fitted.model, fitted.data, fitted.predicted) == 0
    is_against = circularity * (particles.w @ circularity) < 0
    heavy = is_unseen & is_against & (size > Maps.of(fitted.data).edge)
    assert heavy.any()
    w = np.where(heavy, 100 * particles.w.sum(), particles.w)
    changed = dataclasses.replace(fitted, model=fitted.model.with_weights(w))
    before, after = (
        m2m.plot.weights(x).axes[0].collections[0].get_array() for x in (fitted, changed)
    )
    assert np.allclose(before, after)
    assert "light in the map" in explained(fitted)


@pytest.mark.parametrize(
    "change",
    [{"distance": 20 * u.kpc}, {"sigma": 97 * ROUND.sigma}, {"brightness": ROUND.brightness / 1e4}],
)
def test_a_galaxy_unlike_any_that_exists_is_not_trusted(change):
    assert "implausible-size" not in codes(plain())
    with pytest.warns(m2m.ReliabilityWarning, match="unlike any known galaxy"):
        assert "implausible-size" in codes(plain(light=dataclasses.replace(ROUND, **change)))


def test_what_the_reader_of_the_gaussians_found_reaches_the_data():
    table = {
        "I": known.BRIGHTNESS,
        "sigma": known.SIGMA,
        "q": np.ones(7),
        "twist": 5 * np.arange(7),
    }
    with pytest.warns(m2m.ReliabilityWarning, match="position angles"):
        light = galaxy.MGE.read(table, distance=known.DISTANCE)
    assert "twisted-light" in codes(plain(light=light))
