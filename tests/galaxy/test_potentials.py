"""The Gaussians, their deprojection and their gravity."""

import dataclasses

import numpy as np
import pytest
from astropy import units as u
from galpy.potential import TriaxialGaussianPotential
from hypothesis import given
from hypothesis import strategies as st

import m2mlib as m2m
from m2mlib import galaxy, sphere

from . import known
from .conftest import FLAT, HALO, ROUND, TRUTH

R, Z = np.array([0.01, 0.3, 1.0, 0.05, 4.0, 30.0]), np.array([0.02, 0.0, -0.4, 2.0, 0.1, 20.0])


@pytest.mark.parametrize(("q", "inclination"), [(0.9, 90), (0.6, 65), (0.06, 90), (0.45, 64)])
def test_the_gravity_of_a_gaussian_is_galpy_s(q, inclination):
    light = galaxy.MGE([1000.0], [8.0], [q], distance=known.DISTANCE)
    stars, angle = galaxy.Stars(light, 3.0, inclination), np.radians(inclination)
    in_space = np.sqrt(q**2 - np.cos(angle) ** 2) / np.sin(angle)
    mass = 3.0 * 2 * np.pi * 1000e6 * (8 * known.KPC) ** 2 * q
    theirs = TriaxialGaussianPotential(known.G * mass, 8 * known.KPC, c=in_space, glorder=None)
    expected = np.array([[theirs.Rforce(*at), theirs.zforce(*at)] for at in zip(R, Z, strict=True)])
    assert stars.force(R, Z) == pytest.approx(expected.T, rel=1e-5, abs=1e-6)
    assert stars.mass_within(100.0) == pytest.approx(mass, rel=1e-6)


def test_a_round_galaxy_has_the_closed_forms():
    r = np.geomspace(0.01, 30, 9)
    assert TRUTH.mass_within(r) == pytest.approx(known.round_mass(r), rel=1e-6)
    assert TRUTH.dark_share(r) == pytest.approx(known.halo_mass(r) / known.round_mass(r), rel=1e-6)
    speed = np.sqrt(known.G * known.round_mass(r) / r)
    assert TRUTH.circular_speed(r * 1000 * u.pc) == pytest.approx(speed, rel=1e-6)
    assert TRUTH.dark_matter == HALO


@given(st.floats(0.02, 10), st.floats(-5, 5), st.floats(61, 90))
def test_the_force_is_the_gradient_of_the_potential(R, z, inclination):
    potential, h = sphere.PointMass(1e8) + galaxy.Stars(FLAT, 4, inclination) + HALO, 1e-5
    slopes = potential(R - h, z) - potential(R + h, z), potential(R, z - h) - potential(R, z + h)
    force = potential.force(R, z)
    assert force == pytest.approx(np.array(slopes) / (2 * h), abs=1e-4 * np.abs(force).max())


def test_the_mass_within_a_sphere_is_that_of_points_drawn_from_the_gaussians():
    rng, count = np.random.default_rng(1), 400_000
    shares = known.luminosities(1.0) / known.luminosities(1.0).sum()
    points = rng.normal(size=(3, count)) * rng.choice(known.SIGMA, count, p=shares) * known.KPC
    points[2] *= 0.5
    within = np.mean(np.linalg.norm(points, axis=0) < 1.0) * known.luminosities(1.0).sum()
    assert galaxy.Stars(FLAT, 2.0, 90).mass_within(1.0) == pytest.approx(2 * within, rel=0.008)
    assert FLAT.half_light_radius == pytest.approx(np.median(np.hypot(*points[::2])), rel=0.01)


def test_an_inclination_that_cannot_be_deprojected_is_refused_with_the_least_that_can():
    with pytest.raises(ValueError, match=r"least inclination is 60\.2°"):
        galaxy.Stars(FLAT, 4, 60)
    assert galaxy.Stars(FLAT, 4, 60.2 * u.deg).inclination == 60.2
    with pytest.raises(ValueError, match="at most 90°"):
        galaxy.Stars(FLAT, 4, 115)


def test_quantities_are_converted_and_a_plain_distance_in_mpc_is_refused():
    brightness = known.BRIGHTNESS * 1e6 * u.Lsun / u.kpc**2
    light = galaxy.MGE(brightness, known.SIGMA / 60 * u.arcmin, 1.0, distance=20 * u.Mpc)
    assert light.luminosities == pytest.approx(ROUND.luminosities)
    with pytest.raises(ValueError, match=r"20 \* u.Mpc"):
        galaxy.MGE([1], [1], [1], distance=20)
    with pytest.raises(ValueError, match="angular-diameter"):
        galaxy.MGE([1], [1], [1], distance=2e7)
    near = galaxy.MGE([1], [1], [1], distance=780 * u.kpc)
    assert dataclasses.replace(near, q=0.5).distance == 780


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (m2m.Harmonic(1.0), "of a disc"),
        (sphere.SelfGravity(1e9), "Leave SelfGravity out"),
        (galaxy.Stars(ROUND, 1, 80), "same inclination"),
    ],
)
def test_what_cannot_be_added_to_stars(other, message):
    with pytest.raises(ValueError, match=message):
        TRUTH + other
