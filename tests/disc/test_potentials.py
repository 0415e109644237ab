"""Potentials and orbits, against closed forms and galpy."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
import pytest
from galpy import potential as gp
from galpy.orbit import Orbit
from galpy.util import conversion

import m2mlib as m2m
from m2mlib.disc import orbits
from m2mlib.paper.orbits import adiabatically_evolved

RO, VO = 8.0, 220.0
Z = np.array([-2.0, -0.3, -0.01, 0.05, 0.4, 1.5])
DISC = m2m.Sheet(40.0, 0.2) + m2m.Halo(0.01)
DENSITY_UNIT = conversion.dens_in_msolpc3(VO, RO)
SLAB_SIGMA = np.sqrt(2 * np.pi * 4.300917e-3 * 0.1) * 300 / VO
PAIRS = [
    (
        DISC,
        gp.KGPotential(
            K=2 * np.pi * 40 / conversion.surfdens_in_msolpc2(VO, RO),
            D=0.2 / RO,
            F=2 * np.pi * 0.01 / DENSITY_UNIT,
        ),
    ),
    (m2m.Slab(0.1, 0.3), gp.IsothermalDiskPotential(amp=0.1 / DENSITY_UNIT, sigma=SLAB_SIGMA)),
    (
        m2m.GalpyPotential(gp.MWPotential2014, radius=8.0),
        gp.toVerticalPotential(gp.MWPotential2014, 1.0),
    ),
]


def sheet(z, pull, height):
    return pull * np.sqrt(z**2 + height**2)


@dataclass(frozen=True)
class Quartic(m2m.Potential):
    stiffness: float

    def _energy(self, z):
        return self.stiffness * (z**2 + z**4)


def stars(potential, n=200):
    return m2m.Model(m2m.Particles.isothermal(n, sigma=15, potential=potential, rng=1), potential)


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
def test_forces_and_orbits_match_galpy(ours, theirs):
    forces = [gp.evaluatelinearForces(theirs, z / RO) * VO**2 / RO for z in Z]
    assert ours.force(Z) == pytest.approx(forces, rel=2e-5)
    orbit, time = Orbit([0.1 / RO, 20 / VO]), 0.3
    orbit.integrate(np.linspace(0, time * VO / RO, 50), theirs, method="dop853")
    end = m2m.evolve(m2m.Model(m2m.Particles([0.1], [20.0], 1), ours), time, dt=1e-5).particles
    assert [end.z[0] / RO, end.vz[0] / VO] == pytest.approx(orbit.getOrbit()[-1], rel=1e-3)


@pytest.mark.parametrize("potential", [DISC, m2m.Slab(0.1, 0.3), m2m.Harmonic(70), PAIRS[2][0]])
def test_the_force_is_the_slope_and_energy_lasts_1000_periods(potential):
    slope = (potential(Z + 1e-6) - potential(Z - 1e-6)) / 2e-6
    assert potential.force(Z) == pytest.approx(-slope, rel=1e-6)
    model = stars(potential, 40)
    end = m2m.evolve(model, 1000 * model.period)
    assert end.particles.energy(potential) == pytest.approx(
        model.particles.energy(potential), rel=5e-3
    )


def test_density_and_surface_density():
    assert m2m.Slab(0.1, 0.3).density(Z[1:5]) == pytest.approx(
        0.1 / np.cosh(Z[1:5] / 0.3) ** 2, rel=1e-6
    )
    assert DISC.density(0) == pytest.approx(40 / 400 + 0.01)
    assert DISC.surface_density_within(200 * u.pc) == pytest.approx(40 / np.sqrt(2) + 4)


def test_a_sum_names_repeated_parameters_apart():
    both = (m2m.Sheet(30, 0.3) + m2m.Sheet(10, 0.05)).with_parameters(scale_height_2=0.1)
    assert both.terms == (m2m.Sheet(30, 0.3), m2m.Sheet(10, 0.1))


def test_periods_and_actions_of_the_harmonic_potential():
    zmax = np.array([1e-3, 2.0])
    assert orbits.period(m2m.Harmonic(3), zmax) == pytest.approx(2 * np.pi / 3)
    assert orbits.action(m2m.Harmonic(3), zmax) == pytest.approx(1.5 * zmax**2)


def test_phase_points_lie_where_the_leapfrog_goes():
    zmax, phase = np.full(3, 0.5), np.array([0.1, 0.4, 0.8])
    model = m2m.Model(m2m.Particles(*orbits.phase_point(DISC, zmax, phase), 1), DISC)
    later = m2m.evolve(model, 0.27 * orbits.period(DISC, 0.5), dt=1e-5).particles
    assert later.z == pytest.approx(orbits.phase_point(DISC, zmax, phase + 0.27)[0], abs=1e-4)


@pytest.mark.parametrize(
    ("potential", "name"),
    [
        (m2m.Harmonic(70), "omega"),
        (DISC, "surface_density"),
        (DISC, "scale_height"),
        (Quartic(2000.0), "stiffness"),
    ],
)
def test_the_ramp_conserves_the_action(potential, name):
    before = stars(potential)
    after = adiabatically_evolved(before, {name: 1.5 * before.parameters[name]})
    assert after.particles.action(after.potential) == pytest.approx(
        before.particles.action(potential), rel=0.01
    )
    assert after.particles.energy(after.potential) != pytest.approx(
        before.particles.energy(potential), rel=0.05
    )


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
def test_a_users_function_fits_and_samples_like_the_built_in_one(gaia):
    factor = 2e3 * np.pi * 4.300917270e-3
    built_in = m2m.Model.guess(gaia, potential=m2m.Sheet(30, 0.1), n=800, rng=1)
    own = m2m.Model(
        built_in.particles,
        m2m.CustomPotential(sheet, pull=30 * factor, height=0.1),
        zsun=built_in.zsun,
    )
    a, b = (
        m2m.fit(model, gaia, free=[name], steps=3000)
        for model, name in [(built_in, "surface_density"), (own, "pull")]
    )
    assert a.model.parameters["surface_density"] != pytest.approx(30, rel=0.01)
    assert b.model.parameters["pull"] / factor == pytest.approx(
        a.model.parameters["surface_density"], rel=0.005
    )
    draws = m2m.sample(b, draws=4, warmup=2, steps=1000, rng=1)["pull"]
    assert np.ptp(draws) > 0
    assert draws == pytest.approx(b.model.parameters["pull"], rel=0.2)


def test_unusable_functions_are_refused():
    with pytest.raises(ValueError, match="same at z and -z"):
        m2m.CustomPotential(lambda z: np.exp(z))
    with pytest.raises(TypeError, match="cannot be called"):
        m2m.CustomPotential(sheet, pull=1.0)
    with pytest.raises(ValueError, match="do not turn round"):
        m2m.Particles([0.0], [5.0], 1).zmax(m2m.CustomPotential(lambda z: -np.exp(-(z**2))))


def test_galpys_scales_come_from_whichever_term_sets_them():
    disc = {"a": 0.4, "b": 0.035, "normalize": 0.6}
    thick, halo = gp.MiyamotoNagaiPotential(**disc, ro=8.3, vo=240), gp.NFWPotential(normalize=0.4)
    force = gp.evaluatezforces([thick, halo], 8 / 8.3, 1 / 8.3, use_physical=False) * 240**2 / 8.3
    for both in halo + thick, thick + halo, [halo, [thick]]:
        assert m2m.GalpyPotential(both, radius=8).force(1.0) == pytest.approx(force, rel=1e-5)
    with pytest.raises(ValueError, match=r"ro to both 8 and 8\.3"):
        m2m.GalpyPotential([thick, gp.NFWPotential(ro=8)], radius=8)


def test_galpys_one_dimensional_potentials_are_taken():
    for ours, theirs in PAIRS:
        assert m2m.GalpyPotential(theirs).force(Z) == pytest.approx(ours.force(Z), rel=1e-4)


@dataclass(frozen=True)
class Lopsided(m2m.Potential):
    skew: float

    def _energy(self, z):
        return z**2 + self.skew * z**3


def test_potentials_that_are_not_symmetric_about_the_plane_are_refused():
    with pytest.raises(ValueError, match="not symmetric about the plane"):
        m2m.GalpyPotential(
            gp.RotateAndTiltWrapperPotential(pot=gp.MiyamotoNagaiPotential(), zvec=[0.3, 0, 1]),
            radius=8,
        )
    with pytest.raises(ValueError, match="same at z and -z"):
        Lopsided(0.1)
