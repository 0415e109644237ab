"""Spherical potentials and the orbits in them, against quadrature, closed forms and galpy."""

import astropy.units as u
import numpy as np
import pytest
from galpy import potential as gp
from galpy.orbit import Orbit
from scipy.integrate import quad

import m2mlib as m2m
from m2mlib import sphere

from .known import G

R = np.array([1e-3, 0.1, 1.0, 7.0, 300.0])
HALO, STARS = sphere.NFW(0.1, 1.0), sphere.Plummer(2e6, 0.25)


@pytest.mark.parametrize("slope", [0.0, 1e-13, 0.3, 0.9171, 1.0, 1.7, 2.6])
def test_a_halos_mass_is_the_integral_of_its_density(slope):
    def shell(x):
        return 4e9 * np.pi * 0.1 * np.exp(x) ** (3 - slope) * (1 + np.exp(x)) ** (slope - 3)

    radii = np.append(R, 1e6)
    wanted = [quad(shell, -90, np.log(r), epsabs=0, epsrel=1e-11, limit=200)[0] for r in radii]
    assert sphere.NFW(0.1, 1.0, slope).mass_within(radii) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize(
    "same",
    [
        sphere.CustomMass(lambda r, m: m * r**3 / (r**2 + 0.25**2) ** 1.5, m=2e6),
        sphere.CustomDensity(
            lambda r, n: n * (1 + (r / 0.25) ** 2) ** -2.5, n=6e-3 / (np.pi * 0.25**2)
        ),
        sphere.GalpyPotential(gp.PlummerPotential(amp=2e6 * u.Msun, b=250 * u.pc, ro=8, vo=220)),
        sphere.Plummer(2e6 * u.Msun, 250 * u.pc),
    ],
)
def test_every_way_to_give_a_plummer_sphere_agrees(same):
    r = R[:-1]
    assert same.mass_within(r) == pytest.approx(2e6 * (r / np.hypot(r, 0.25)) ** 3, rel=1e-3)
    assert same.circular_speed(r) ** 2 == pytest.approx(G * same.mass_within(r) / r)
    assert same.density(r[:-1]) == pytest.approx(STARS.density(r[:-1]), rel=0.01)
    assert same(r) == pytest.approx(-G * 2e6 / np.hypot(r, 0.25), rel=1e-3)


def test_terms_add_and_only_halos_are_dark():
    total = HALO + STARS + sphere.PointMass(1e4)
    assert total.mass_within(R) == pytest.approx(HALO.mass_within(R) + STARS.mass_within(R) + 1e4)
    assert total.dark_matter == HALO
    with pytest.raises(ValueError, match="no dark matter"):
        STARS.j_factor(80)


def test_the_j_factor_of_a_small_halo_is_that_of_a_point():
    # ∫ ρ² dV = 4π ρ₀² r₀³ / 3 for an NFW, and a Msun²/kpc⁵ is 4.447e6 GeV²/cm⁵.
    unit = ((1 * u.Msun).to(u.GeV, u.mass_energy()) ** 2 / u.kpc**5).to_value("GeV2/cm5")
    wanted = np.log10(unit * 4 * np.pi / 3 * 1e16 * 0.05**3 / 80**2)
    assert sphere.NFW(0.1, 0.05).j_factor(80, angle=2) == pytest.approx(wanted, abs=0.002)


def test_what_is_not_spherical_is_refused():
    with pytest.raises(ValueError, match="not spherical"):
        sphere.GalpyPotential(gp.MiyamotoNagaiPotential(ro=8, vo=220))
    with pytest.raises(ValueError, match="never falls"):
        sphere.CustomMass(lambda r, m: m / r, m=1.0)
    with pytest.raises((TypeError, ValueError), match="disc"):
        HALO + m2m.Halo(0.01)


def launched(potential, etas, radius=0.3):
    etas, speed = np.array(etas), potential.circular_speed(radius)
    position = np.outer([0.6, 0, 0.8], np.full(etas.size, radius))
    velocity = speed * (np.outer([0.6, 0, 0.8], np.sqrt(1 - etas**2)) + np.outer([0, 1, 0], etas))
    return m2m.Model(sphere.Particles(position, velocity, 1.0), potential)


def test_orbits_agree_with_galpy():
    model = launched(HALO + STARS, [1.0, 0.6, 0.2, 0.03])
    theirs = gp.NFWPotential(amp=4e8 * np.pi * G, a=1.0) + gp.PlummerPotential(amp=2e6 * G, b=0.25)
    (x, _, z), (vx, vy, vz) = model.particles.position, model.particles.velocity
    orbits, time = Orbit(np.column_stack([x, vx, vy, z, vz, 0 * x])), 3 * model.period
    orbits.integrate(
        np.linspace(0, time, 50), theirs, method="dop853_c", numcores=1, progressbar=False
    )
    wanted = np.array([orbits.x(time), orbits.y(time), orbits.z(time)])
    for steps, tolerance in (200, 0.01), (2000, 5e-4):
        ours = m2m.evolve(model, time, dt=model.period / steps).particles.position
        assert ours == pytest.approx(wanted, abs=tolerance)


@pytest.mark.parametrize(
    "potential", [STARS, HALO, sphere.NFW(0.1, 1, 1.8), STARS + sphere.PointMass(1e6)]
)
def test_even_radial_orbits_keep_e_and_l_for_1000_periods(potential):
    model = launched(potential, [1.0, 0.9, 0.5, 0.2, 0.1, 0.03, 0.01, 0.003, 0.001])
    before, after = model.particles, m2m.evolve(model, 1000 * model.period).particles
    scale = potential.circular_speed(0.3) ** 2
    assert after.energy(potential) == pytest.approx(before.energy(potential), abs=1e-3 * scale)
    assert after.angular_momentum == pytest.approx(before.angular_momentum, rel=1e-6)
    assert after.position != pytest.approx(before.position, abs=0.01)


@pytest.mark.parametrize("angle", [0.1, 0.5, 30, 90, 135, 180])
def test_the_j_factor_is_the_integral_along_each_line_of_sight(angle):
    halo, distance = sphere.NFW(0.1, 2.0, 0.0), 10.0  # near enough to surround the observer

    def along(theta):
        def squared(length):
            r = np.sqrt(length**2 + distance**2 - 2 * length * distance * np.cos(theta))
            return (1e8 / (1 + r / 2) ** 3) ** 2

        inner = quad(squared, 0, 3 * distance, points=[distance * max(np.cos(theta), 0)])[0]
        return 2 * np.pi * np.sin(theta) * (inner + quad(squared, 3 * distance, np.inf)[0])

    wanted = np.log10(4.447e6 * quad(along, 0, np.radians(angle))[0])
    assert halo.j_factor(distance, angle=angle) == pytest.approx(wanted, abs=0.002)


@pytest.mark.filterwarnings("error")
def test_a_j_factor_that_diverges_or_has_no_cone_says_so():
    assert sphere.NFW(0.1, 1.0, 1.49).j_factor(80) > sphere.NFW(0.1, 1.0, 1.0).j_factor(80)
    with pytest.warns(m2m.ReliabilityWarning, match="arbitrary inner cutoff"):
        sphere.NFW(0.1, 1.0, 1.5).j_factor(80)
    with pytest.raises(ValueError, match="at most 180"):
        HALO.j_factor(80, angle=200)


def test_a_quantity_from_a_users_function_is_converted():
    density = sphere.CustomDensity(lambda r: (STARS.density(r) * u.Msun / u.pc**3).to("g/cm3"))
    mass = sphere.CustomMass(lambda r: (STARS.mass_within(r) * u.Msun).to("kg"))
    for potential in density, mass:
        assert potential.mass_within(R) == pytest.approx(STARS.mass_within(R), rel=1e-5)
    disc = m2m.CustomPotential(lambda z: 1e6 * 70**2 * z**2 / 2 * (u.m / u.s) ** 2)
    assert disc(0.1) == pytest.approx(m2m.Harmonic(70)(0.1))
    with pytest.raises(ValueError, match="returns kpc, which does not convert to Msun"):
        sphere.CustomMass(lambda r: r * u.kpc)


def test_galpys_mass_goes_on_beyond_a_megaparsec():
    halo = gp.NFWPotential(amp=1e15 * u.Msun, a=500 * u.kpc, ro=8, vo=220)
    x = np.array([0.1, 2, 10, 100])
    wanted = 1e15 * (np.log1p(x) - x / (1 + x))
    assert sphere.GalpyPotential(halo).mass_within(500 * x) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("edge", [0.03, 0.7, 1.0, 23.0])
def test_a_truncated_density_has_the_mass_within_its_edge(edge):
    cut = sphere.CustomDensity(lambda r, edge: np.where(r < edge, HALO.density(r), 0), edge=edge)
    assert cut.mass_within(R) == pytest.approx(HALO.mass_within(np.minimum(R, edge)), rel=1e-5)
    # A fit differentiates by the edge, so the mass has to follow it smoothly.
    growth = cut.with_parameters(edge=edge * (1 + 1e-6)).mass_within(1e3) - cut.mass_within(1e3)
    assert growth == pytest.approx(4e3 * np.pi * edge**3 * HALO.density(edge), rel=1e-2)


def test_a_density_with_a_step_is_accepted():
    stepped = sphere.CustomDensity(lambda r: HALO.density(r) * np.where(r < 2, 1, 1e-6))
    assert stepped.mass_within(10.0) == pytest.approx(HALO.mass_within(2.0), rel=0.02)
