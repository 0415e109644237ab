"""Whole fits of spheres whose answers are known."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest

import m2mlib as m2m
from m2mlib import sphere
from m2mlib.posterior.quadrature import QuadraturePosterior
from m2mlib.posterior.reparametrisation import reparametrise

from . import known
from .known import MASS, RADIUS

X = np.array([0.5, 1, 2])
SHORT = pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")


def fitted(data, potential, name, solver=m2m, n=4000):
    return solver.fit(m2m.Model.guess(data, potential=potential, n=n, rng=1), data, free=[name])


@pytest.fixture(scope="module")
def plummer_fit():
    return fitted(known.profiles(), sphere.Plummer(2 * MASS, RADIUS), "stellar_mass")


@pytest.mark.medium
@pytest.mark.parametrize(
    ("kind", "factor"), [("isotropic", 0.5), ("Osipkov-Merritt", 2), ("tangential", 2)]
)
def test_the_untuned_fit_recovers_the_mass_and_the_anisotropy(kind, factor):
    data = known.profiles(kind, rng=1)
    fit = fitted(data, sphere.Plummer(factor * MASS, RADIUS), "stellar_mass")
    assert fit.converged
    assert fit.model.parameters["stellar_mass"] == pytest.approx(MASS, rel=0.04)
    assert fit.model.anisotropy(X * RADIUS) == pytest.approx(known.ANISOTROPIES[kind](X), abs=0.15)
    profiles = fit.model.profiles(X * RADIUS)
    square = known.radial_square(kind, X) * known.G * MASS / RADIUS
    assert profiles["radial_dispersion"] == pytest.approx(np.sqrt(square), rel=0.06)
    density = 1e4 * 3 / (4 * np.pi * RADIUS**3) * (1 + X**2) ** -2.5
    assert profiles["tracer_density"] == pytest.approx(density, rel=0.1)


@pytest.mark.medium
def test_both_solvers_give_one_answer(plummer_fit):
    other = m2m.schwarzschild.fit(plummer_fit.start, plummer_fit.data, free=["stellar_mass"])
    mass, error = other.model.parameters["stellar_mass"], other.errors["stellar_mass"]
    assert mass == pytest.approx(MASS, abs=error / 2)
    assert plummer_fit.model.parameters["stellar_mass"] == pytest.approx(mass, abs=error / 2)
    assert plummer_fit.errors["stellar_mass"] == pytest.approx(error, rel=0.1)


def mass_radii(model):
    particles = model.particles
    return np.quantile(
        particles.radius, [0.1, 0.5, 0.9], weights=particles.w, method="inverted_cdf"
    )


@pytest.mark.slow
def test_a_self_gravitating_fit_stays_put_and_so_does_its_snapshot():
    fit = fitted(known.profiles(rng=2), sphere.SelfGravity(2 * MASS), "total_mass", n=50_000)
    model, mass = fit.model, fit.model.parameters["total_mass"]
    assert mass == pytest.approx(MASS, rel=0.04)
    crossing = np.sqrt(8 * (16 * RADIUS / (3 * np.pi)) ** 3 / (known.G * MASS))  # Hénon's
    assert mass_radii(m2m.evolve(model, 20 * crossing)) == pytest.approx(
        mass_radii(model), rel=0.03
    )

    table = sphere.snapshot(model, 40_000, rng=1)
    assert table["mass"].unit == u.Msun
    assert np.asarray(table["mass"]) == pytest.approx(mass / 40_000)
    arrays = (np.array([table[v + axis] for axis in "xyz"]) for v in ("", "v"))
    bodies = m2m.Model(sphere.Particles(*arrays, 1.0), model.potential)
    assert mass_radii(m2m.evolve(bodies, 5 * crossing)) == pytest.approx(
        mass_radii(model), rel=0.05
    )


@pytest.mark.slow
def test_m4_is_in_its_accepted_ranges():
    data = m2m.datasets.m4()
    start = m2m.Model.guess(data, potential=sphere.SelfGravity(2e5), rng=2)
    model = m2m.fit(start, data, free=["total_mass", "distance"]).model
    assert 7.3e4 < model.parameters["total_mass"] < 10e4
    assert 3.2e-3 < mass_radii(model)[1] < 4.2e-3
    assert 1.75 < model.distance < 1.92


def test_two_populations_share_a_potential():
    data = known.profiles(points=8), known.profiles("Osipkov-Merritt", points=8)
    both = m2m.Observations(c.with_population(k) for k in (0, 1) for c in data[k])
    model = fitted(both, sphere.Plummer(2 * MASS, RADIUS), "stellar_mass", m2m.schwarzschild).model
    assert model.parameters["stellar_mass"] == pytest.approx(MASS, rel=0.02)
    betas = [model.anisotropy(2 * RADIUS, population=k) for k in (0, 1)]
    assert betas == pytest.approx([0, 0.64], abs=0.1)


@SHORT
@pytest.mark.slow
def test_the_papers_force_of_change_fits_the_weights_and_the_distance():
    distance, arcmin = 2.0, np.pi / 10800
    data = m2m.Observations(
        replace(
            c,
            R=c.R / (distance * arcmin),
            kernel=m2m.TopHat(0.3 * c.R / (distance * arcmin)),
            angular=True,
            proper_motion=bool(k > 1),
            value=c.value * scale,
            error=c.error * scale,
        )
        for k, c in enumerate(known.profiles("Osipkov-Merritt", points=8))
        for scale in [(4.740470 * distance) ** (-2 * (k > 1))]
    )
    start = m2m.Model.guess(data, potential=known.PLUMMER, n=10_000, rng=1, distance=2.2)
    eps = m2m.fit(start, data, steps=1500, smoothing=False).settings["eps"]
    fit = m2m.fit(start, data, free={"distance": 0.005}, steps=4000, eps=eps)
    assert fit.model.distance == pytest.approx(distance, rel=0.04)  # particle noise adds 1 or 2%
    assert data.chi2(fit.predicted) < data.size < data.chi2(start.predict(data)) / 10
    chain = m2m.sample(fit, draws=3, steps=100, rng=1)
    assert np.isfinite(chain.profiles(RADIUS)["anisotropy"].draws).all()


@pytest.mark.medium
def test_the_averaged_gradient_matches_finite_differences():
    (x, y, _), (vx, vy, vz) = known.stars(600, 1)
    data = sphere.from_stars(
        x, y, v_los=vz, v_los_error=1.0, v_x=vx, v_y=vy, v_x_error=1, v_y_error=1
    )
    potential = sphere.NFW(0.1, 0.5, 0.5) + sphere.Plummer(5e6, 0.25)
    free = dict.fromkeys(["scale_density", "inner_slope", "stellar_mass"])
    start = m2m.Model.guess(data, potential=potential, n=100, rng=1)
    posterior = QuadraturePosterior(start, data, free, m2m.GaussianProcess(terms=6))
    reparametrised = reparametrise(posterior, posterior.optimum(posterior.initial))
    rng = np.random.default_rng(1)
    for density in posterior, reparametrised:
        at, direction = rng.normal(size=(2, posterior.initial.size)) / 3
        wanted = (density(at + 1e-6 * direction)[0] - density(at - 1e-6 * direction)[0]) / 2e-6
        assert density(at)[1] @ direction == pytest.approx(wanted, rel=2e-3)
    points = [
        reparametrised.locate(at + 1e-5 * step) for step in np.vstack([np.eye(at.size), 0 * at])
    ]
    volume = np.linalg.slogdet((np.array(points[:-1]) - points[-1]) / 1e-5).logabsdet
    assert volume == pytest.approx(np.linalg.slogdet(reparametrised.inner.root).logabsdet, abs=0.01)


@SHORT
@pytest.mark.slow
def test_a_chain_resumes_saves_and_plots(plummer_fit, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        whole = m2m.sample(plummer_fit, draws=3, chains=2, rng=1, executor=pool)
    for draws in 2, 3:
        m2m.sample(plummer_fit, draws=draws, chains=2, rng=1, checkpoint=tmp_path / "c.nc")
    chain = m2m.load(tmp_path / "c.nc")
    assert chain["stellar_mass"] == pytest.approx(whole["stellar_mass"], rel=1e-9)
    assert chain["stellar_mass"] == pytest.approx(MASS, rel=0.04)
    assert np.array_equal(chain.fit.model.particles.velocity, plummer_fit.model.particles.velocity)
    mass = chain.profiles(RADIUS)["mass"].draws
    assert mass == pytest.approx(chain["stellar_mass"] / 8**0.5)

    figure = m2m.plot.summary(chain.fit, chain, truth={"anisotropy": lambda r: 0.0})
    (beta,) = (ax for ax in figure.axes if "beta" in ax.get_ylabel())
    assert np.median(beta.lines[0].get_ydata()) == pytest.approx(0, abs=0.1)
    for name in "profile", "residuals", "weights", "velocities", "history", "radial_profile":
        assert getattr(m2m.plot, name)(chain.fit).axes[0].has_data()
    assert m2m.plot.traces(chain).axes[1].has_data()
    plt.close("all")


def test_the_slider_keeps_the_dispersions_and_moves_the_inner_mass():
    explorer = m2m.explore.anisotropy()
    explorer.update(beta=0.0)
    assert "1.00 times the truth" in explorer.status
    explorer.update(beta=-1.0)
    assert explorer.status.startswith("χ² = 0.0") and "is 3.1" in explorer.status


def test_mixing_geometries_or_their_options_is_refused(plummer_fit, mock, start, small_fit):
    data, model = plummer_fit.data, plummer_fit.model
    own = m2m.Model(model.particles, sphere.SelfGravity(MASS))
    for call, message in [
        (lambda: m2m.fit(model, mock), "of a sphere, but"),
        (lambda: m2m.fit(start, data), "of a disc, but"),
        (lambda: m2m.Observations([*mock, *data]), "both a disc and a sphere"),
        (lambda: m2m.Model.guess(data, potential=m2m.Harmonic(1)), "of a disc"),
        (lambda: m2m.Model.guess(mock, distance=2), "sphere"),
        (lambda: replace(model, zsun=0.1), "zsun is of a disc"),
        (lambda: m2m.fit(model, data, free=["zsun"]), "zsun"),
        (lambda: m2m.fit(model, data, free=["distance"]), "Only angles"),
        (lambda: m2m.schwarzschild.fit(own, data), "SelfGravity"),
        (
            lambda: m2m.schwarzschild.fit(model, data, weight_prior=None),
            "not available for a sphere",
        ),
        (
            lambda: m2m.baselines.isothermal(model, data, "stellar_mass", [1e5, 2e5, 3e5]),
            "not available for a sphere",
        ),
        (lambda: m2m.schwarzschild.kernels(start, data[0]), "of a disc, but"),
        (lambda: replace(start, distance=20 * u.kpc), "distance is of a sphere"),
        (lambda: m2m.explore.weights(data), "for a disc"),
        (lambda: m2m.plot.radial_profile(small_fit), "for a sphere"),
        (lambda: sphere.snapshot(start, 10), "for a sphere"),
        (lambda: start.anisotropy(1.0), "no radial profiles"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
