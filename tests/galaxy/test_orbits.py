"""The orbits, their averages in space, and their projection on the sky."""

import dataclasses

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import m2mlib as m2m
from benchmarks import galaxy_speed
from m2mlib import galaxy, sphere
from m2mlib.galaxy import gauss_hermite, orbits
from m2mlib.galaxy.kernels import ObservationOperator
from m2mlib.galaxy.maps import Maps
from m2mlib.galaxy.prior import OrbitPrior

from . import known
from .conftest import FLAT, HALO, PIXELS, TRUTH, plain, read

EDGE_ON = galaxy.Stars(FLAT, known.MASS_TO_LIGHT, 90)


def library(count):
    data = plain(light=FLAT)
    prior = OrbitPrior(Maps.of(data), 90, count, m2m.GaussianProcess())
    return ObservationOperator(Maps.of(data), data.value), prior


@pytest.mark.parametrize(("black_hole", "worst"), [(0, 0.01), (1e8, 0.3)])
def test_energy_and_angular_momentum_are_kept_for_150_periods(black_hole, worst):
    """Even an orbit that passes a black hole closely must stay bound, at about its own size."""
    potential = EDGE_ON + HALO + sphere.PointMass(black_hole) if black_hole else EDGE_ON + HALO
    _, prior = library(500)
    first = prior.launched(potential)
    last = orbits.advanced(potential, first, prior.sizes, np.full(500, 150.0))
    before, after = (galaxy.Particles(x.T[:3], x.T[3:], 1.0) for x in (first, last))
    change = np.abs(after.energy(potential) - before.energy(potential))
    change /= potential.circular_speed(prior.sizes) ** 2
    assert np.median(change) < 1e-3
    assert change.max() < worst
    assert after.angular_momentum == pytest.approx(before.angular_momentum, rel=1e-9, abs=1e-9)
    size, circularity = before.labels(potential)
    assert size == pytest.approx(prior.sizes, rel=0.002)
    assert circularity == pytest.approx(np.cos(prior.psi), abs=0.002)


@pytest.mark.parametrize("bins", [PIXELS["bin"], np.arange(PIXELS["bin"].size) // 4])
def test_the_compiled_loop_is_the_one_in_numpy(bins):
    problem = galaxy.Stars(FLAT, 4, 70) + HALO, plain(PIXELS | {"bin": bins}, light=FLAT), 40, 150
    *ours, _ = galaxy_speed.averaged(orbits.average_along_orbits, *problem)
    *theirs, _ = galaxy_speed.averaged(galaxy_speed.numpy_average, *problem)
    for one, other in zip(ours, theirs, strict=True):
        assert np.abs(one - other).sum() < 1e-3 * other.sum()


def test_a_potential_that_is_not_finite_is_refused():
    @dataclasses.dataclass(frozen=True)
    class Broken(sphere.Potential):
        mass: float

        def _mass(self, r):
            return np.where(r > 1e-3, self.mass * r, np.nan)

    with pytest.raises(ValueError, match="not finite and inward"):
        m2m.Model.guess(plain(), potential=TRUTH + Broken(1e9), n=1000)


def smooth_weights(design, wanted, guess, basis):
    """The weights guess × exp(basis @ c) with design @ w = wanted to 3%, by Gauss-Newton."""
    c = np.zeros(basis.shape[1])
    for _ in range(25):
        w = guess * np.exp(basis @ c)
        residuals, jacobian = (design @ w - wanted) / 0.03, (design * w) @ basis / 0.03
        step = np.linalg.solve(jacobian.T @ jacobian + np.eye(c.size), jacobian.T @ residuals + c)
        c -= step / max(1, np.abs(basis @ step).max())
    return guess * np.exp(basis @ c)


@pytest.mark.slow
def test_the_second_moments_are_those_of_the_jeans_equations():
    """Weights that give the MGE's light and σ_R = σ_z = σ_r must give the moments of f(E, Lz).

    The weights have to be smooth. Rough weights can meet those conditions on average over each
    cell and miss them within it, which moves the moments by up to a tenth.
    """
    count = 6000
    operator, prior = library(count)
    cells = operator.average(EDGE_ON, prior.launched(EDGE_ON), prior.sizes, 3000).cells
    light, _, v_phi2, v_R2, v_z2, v_r2 = np.moveaxis(cells.reshape(count, -1, 6), -1, 0)
    target, guess = operator.cell_light(90).ravel(), 2 * prior.guess[:count]
    pressure = target * (guess @ v_z2) / (guess @ light)
    design = np.hstack([light / target, (v_R2 - v_z2) / pressure, (v_r2 - v_z2) / pressure]).T
    wanted = np.repeat([1.0, 0.0, 0.0], target.size)
    w = smooth_weights(design, wanted, guess, prior.basis[:count].astype(float))

    grid = np.geomspace(1e-3, 40, 220)
    solutions = RegularGridInterpolator((grid, grid), np.stack(known.jeans(grid, grid, 0.5), -1))
    sine, radii = np.linspace(0.005, 0.995, 100), operator.shell_radii
    ratios = []
    for shell in range(2, 14):
        edges = np.geomspace(radii[shell - 1], radii[shell], 11)
        r = np.sqrt(edges[1:] * edges[:-1])[:, None]
        there = solutions((r * np.sqrt(1 - sine**2), np.maximum(r * sine, 1e-3))).mean(axis=1)
        expected = 4 * np.pi / 3 * np.diff(edges**3) @ there
        found = [(w @ moment).reshape(radii.size, -1)[shell].sum() for moment in (v_z2, v_phi2)]
        ratios.append(found / expected)
    assert np.array(ratios) == pytest.approx(1, abs=0.06)  # one shell scatters by 0.013
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("h3", "h4"), [(0, 0), (0.1, 0.05), (-0.05, -0.04)])
def test_the_gauss_hermite_parameters_are_recovered_from_a_histogram(h3, h4):
    def estimated(mean, width):
        mean, width = np.array([mean]), np.array([width])
        channel = gauss_hermite.channel_widths(mean, width)
        v = (np.arange(64 * 20) + 0.5 - 32 * 20) * channel / 20
        histogram = known.gauss_hermite_series(v, 1, 120, 80, h3, h4).reshape(64, 20).sum(axis=1)
        moments = histogram @ gauss_hermite.windows(mean, width)[0]
        return gauss_hermite.parameters(moments[:, None], mean, width)[:, 0]

    assert estimated(120.0, 80.0) == pytest.approx([120, 80, h3, h4], rel=5e-4, abs=5e-4)
    reference = 100.0, 95.0  # a wrong one is corrected by repeating, as a fit does
    for _ in range(5):
        reference = estimated(*reference)[:2]
    assert reference == pytest.approx([120, 80], rel=1e-3)


@pytest.mark.slow
def test_a_round_galaxy_projects_as_it_does_in_the_sphere_s_code():
    along = np.arange(-24, 24, 0.25) + 0.125
    x, y = (each.ravel() for each in np.meshgrid(along, along))
    edges = np.array([0, 2, 4, 7, 11, 16, 24.0])
    ring = np.digitize(np.hypot(x, y), edges) - 1
    kept = ring < 6
    pixels = {"x": x[kept], "y": y[kept], "bin": ring[kept]}
    varied = np.arange(6) / 100  # since an h3 or h4 that is the same in every bin is left out
    table = known.kinematics(np.zeros(6), np.full(6, 150.0), varied, varied)
    data = read(table, pixels=pixels, psf=0)
    position, velocity = known.round_stars(8000, np.random.default_rng(1), turned=0)
    total = known.luminosities(1.0).sum()
    model = m2m.Model(galaxy.Particles(position, velocity, total / 8000), TRUTH)
    _, sigma, _, h4, brightness, _ = data.split(model.predict(data))

    bodies = galaxy.snapshot(model, 400_000, rng=1)
    position, velocity = np.reshape([bodies[name] for name in bodies.colnames[:6]], (2, 3, -1))
    round_model = m2m.Model(sphere.Particles(position, velocity, total / len(bodies)), HALO)
    v = np.linspace(-600, 600, 49)
    for k, ends in enumerate(zip(edges[:-1] * known.KPC, edges[1:] * known.KPC, strict=True)):
        histogram = sphere.VelocityHistogram(v, v[1:], 1.0, R_range=ends)
        shares = round_model.predict(histogram)
        _, their_sigma, _, their_h4 = known.series_fit(histogram.centres, shares, 0, 150)
        ring = sphere.SurfaceDensity([np.mean(ends)], [1.0], 1.0, kernel=m2m.TopHat(np.ptp(ends)))
        assert sigma[k] == pytest.approx(their_sigma, rel=0.03)
        assert h4[k] == pytest.approx(their_h4, abs=0.02)
        assert brightness[k] * 1e6 == pytest.approx(round_model.predict(ring)[0], rel=0.03)


@pytest.mark.slow
def test_the_true_stars_predict_the_observed_maps(stars, exact):
    """This holds the signs of V and h3, the inclination, and the PSF."""
    data = read(exact)
    position, velocity = (x[:, :20_000] for x in stars)
    light = known.luminosities(1.0).sum() / 20_000
    predicted = m2m.Model(galaxy.Particles(position, -velocity, light), TRUTH).predict(data)
    residuals = data.split((predicted - data.value) / data.error)
    assert all(np.sqrt(np.mean(r**2)) < 0.7 for r in residuals[:5])
