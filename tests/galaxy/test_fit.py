"""Whole fits and chains of a galaxy, and all that is made from them."""

import dataclasses
import shutil
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from dask.distributed import Client
from scipy import stats

import m2mlib as m2m
from m2mlib import galaxy, sphere
from m2mlib.galaxy import orbits, summary
from m2mlib.galaxy.maps import Maps
from m2mlib.model.findings import one_for_each_cause
from m2mlib.posterior.superposition import SuperpositionPosterior
from m2mlib.progress import no_tick
from m2mlib.results import diagnosis

from ..conftest import FILES, codes, explained
from . import known
from .conftest import FLAT, FREE, HALO, SYSTEMIC, TRUTH, plain, read

pytestmark = pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
RADIUS = 1.2


@pytest.fixture(scope="module")
def chain(fitted):
    return m2m.sample(fitted, draws=20, chains=2, rng=1)


@pytest.fixture(scope="module")
def small():
    """A saved chain of two draws, whose fit has 1,000 particles."""
    return m2m.load(FILES / "galaxy_checkpoint_format_3.nc")


@pytest.mark.slow
def test_the_truth_is_found_with_the_systemic_velocity_and_the_sense_of_rotation(fitted, chain):
    assert fitted.converged and fitted.trusted
    assert sum(fitted.chi2_by_constraint[:4]) / (4 * len(fitted.data[0])) < 1.3
    mass = chain.estimate(
        lambda potential: potential.mass_within(RADIUS) / known.round_mass(RADIUS)
    )
    assert mass.median == pytest.approx(1, abs=0.05)
    assert 0.007 < mass.std < 0.03
    for name in FREE:
        assert abs(fitted.model.parameters[name] - TRUTH.parameters[name]) < 4 * fitted.errors[name]
        assert chain[name].std() == pytest.approx(fitted.errors[name], rel=0.5)
    assert fitted.details["systemic_velocity"] == pytest.approx(SYSTEMIC, abs=2.5)
    assert "recede at negative x" in explained(fitted)


@pytest.mark.slow
def test_the_profiles_are_the_true_stars(fitted, chain, stars):
    r = np.array([0.4, 0.8, 1.6])
    drawn, at_the_mode = chain.profiles(r), fitted.model.profiles(r)
    radius = np.linalg.norm(stars[0], axis=0)
    radial = np.sum(stars[0] * stars[1], axis=0) / radius
    true = [radial[np.abs(np.log(radius / each)) < 0.1].std() for each in r]
    for dispersion in drawn["radial_dispersion"].median, at_the_mode["radial_dispersion"]:
        assert dispersion == pytest.approx(true, rel=0.06)
    assert drawn["tracer_density"].median == pytest.approx(known.density(r, 0, 1.0), rel=0.1)
    assert drawn["anisotropy"].median == pytest.approx(at_the_mode["anisotropy"], abs=0.08)
    assert np.all(drawn["rotation"].median < -20)
    assert np.all(drawn["circular_speed"].std > 0) and np.all(drawn["dark_share"].std > 0)


@pytest.mark.slow
def test_noise_does_not_make_the_fit_invent_an_h4(exact):
    """About the measured V and σ, a model could follow their noise by having a large h4."""
    table = known.kinematics(exact["v"], exact["sigma"], error=0.15)
    data = read(known.with_noise(table, np.random.default_rng(1)))
    noise = (data[1].value - exact["sigma"]) / data[1].error
    fit = m2m.fit(m2m.Model.guess(data, potential=TRUTH, n=2000, rng=1), data, free=FREE[:1])
    followed = (data.split(fit.predicted)[1] - exact["sigma"]) / data[1].error
    assert np.polyfit(noise, followed, 1)[0] < 0.15
    assert fit.model.parameters["mass_to_light"] == pytest.approx(known.MASS_TO_LIGHT, rel=0.15)


def test_the_gradient_and_the_jacobian_are_finite_differences(data):
    start = m2m.Model.guess(data, potential=TRUTH, n=1000, rng=1)
    posterior = SuperpositionPosterior(start, data, dict.fromkeys(FREE), m2m.GaussianProcess())
    rng = np.random.default_rng(1)
    x, direction = 0.3 * rng.normal(size=(2, posterior.initial.size))
    posterior.run_orbits(x, data.value, 0.03, no_tick)
    above, below = (posterior.residuals(x + step * direction) for step in (1e-4, -1e-4))
    assert posterior.jacobian(x) @ direction == pytest.approx(
        (above - below) / 2e-4, abs=0.01, rel=0.01
    )

    here = posterior.kernels.linearised(log_speed=np.log(250), coefficients=x[2:])
    dF_dy = rng.normal(size=data.size) / data.error
    assert here.gradient(dF_dy) == pytest.approx(dF_dy @ here.jacobian(), abs=1e-3, rel=1e-3)


def test_a_poor_fit_is_warned_of_and_gets_the_scatter_that_it_needs(exact):
    maps, rng = Maps.of(read(exact)), np.random.default_rng(1)
    v, sigma, h3, h4 = maps.kinematics
    scattered = rng.normal(sigma.value, np.hypot(sigma.error, 20))
    predicted = np.concatenate([v.value, scattered, h3.value, h4.value, maps.on_sky.value])
    # The least scatter that makes χ² acceptable is a little under the 20 km/s that was added.
    assert maps.extra_scatter(predicted) == pytest.approx([0, 18, 0, 0], rel=0.3)
    data, of_the_rest = read(exact), np.ones(len(maps.in_space))
    predicted = np.append(predicted, of_the_rest)
    found = [*diagnosis.high_chi2(data, predicted), *summary.review(TRUTH, maps, predicted, FREE)]
    (finding,) = one_for_each_cause(found)
    assert finding.code == "poor-fit" and "points of sigma" in finding.text
    assert "km/s for sigma" in finding.text and "plot.maps" in finding.text
    assert summary.review(TRUTH, maps, data.value, FREE) == []


@pytest.mark.parametrize(
    ("mass", "free", "expected"),
    [
        (1e7, ["point_mass"], ["unresolved-black-hole"]),
        (1e7, [], ["fixed-black-hole"]),
        (5e9, ["point_mass"], []),
    ],
)
def test_an_unresolved_black_hole_is_named(mass, free, expected, data):
    found = summary.review(TRUTH + sphere.PointMass(mass), Maps.of(data), data.value, free)
    assert [finding.code for finding in found] == expected


@pytest.mark.slow
def test_a_free_inclination_follows_its_prior_and_says_so(exact):
    light = dataclasses.replace(TRUTH.stars[0].light, q=0.9)
    data = read(exact, light)
    model = m2m.Model.guess(data, potential=galaxy.Stars(light, 5, 50) + HALO, n=1000, rng=1)
    with pytest.warns(m2m.ReliabilityWarning, match="cannot measure inclination"):
        fit = m2m.fit(model, data, free=[*FREE, "inclination"])
    assert "unmeasured-parameter" in codes(fit) and "assumed-inclination" not in codes(fit)
    assert fit.summary()[-1]["status"] == "prior"
    assert fit.narrowing["inclination"] > 0.9


@pytest.mark.slow
def test_two_stars_get_their_own_mass_to_light_but_share_an_inclination(data):
    inner, outer = (
        galaxy.MGE(known.BRIGHTNESS[part], known.SIGMA[part], 1.0, distance=known.DISTANCE)
        for part in (slice(3), slice(3, None))
    )
    potential = galaxy.Stars(inner, 3.5, 70) + galaxy.Stars(outer, 8.0, 70) + HALO
    model = m2m.Model.guess(data, potential=potential, n=1000, rng=1)
    fit = m2m.fit(model, data, free=["mass_to_light", "mass_to_light_2"])
    for name, error in fit.errors.items():
        assert fit.model.parameters[name] == pytest.approx(known.MASS_TO_LIGHT, abs=4 * error)
        # The errors are 0.17 and 0.44 for any noise, so a fit that stayed at its start would fail.
        assert 4 * error < abs(potential.parameters[name] - known.MASS_TO_LIGHT)
    for name in "inclination", "inclination_2":
        with pytest.raises(ValueError, match="share one inclination"):
            m2m.fit(model, data, free=[name])


@pytest.mark.slow
def test_a_snapshot_stays_in_equilibrium():
    """In a flattened galaxy that rotates, which NGC 6278's fit is."""
    arguments = m2m.datasets.ngc6278()
    data = galaxy.from_maps(**arguments, error_floor=5)
    potential = galaxy.Stars(arguments["light"], 4.7, 66) + sphere.NFW(0.02, 15.0, 1.0)
    with pytest.warns(m2m.ReliabilityWarning):
        model = m2m.fit(m2m.Model.guess(data, potential=potential, n=2000, rng=1), data).model
    bodies = galaxy.snapshot(model, 40_001, rng=1)
    assert bodies["mass"].sum() == pytest.approx(4.7 * arguments["light"].luminosities.sum())
    first = np.column_stack([bodies[name] for name in bodies.colnames[:6]])

    def shape(state):
        x, y, z, vx, vy, vz = np.abs(state.T)
        return np.quantile([x, y, z, vx, vy, vz], [0.25, 0.5, 0.75], axis=1)

    def change(state):
        particles = galaxy.Particles(state.T[:3], state.T[3:], 1.0)
        sizes, _ = particles.labels(potential)
        periods = 3.3 * model.period / particles.period(potential)
        later = orbits.advanced(potential, state, sizes, np.minimum(periods, 20))
        return np.abs(shape(later) / shape(state) - 1).max()

    assert change(first) < 0.05
    assert change(first * [1, 1, 1, 1, 1, 0.7]) > 0.08
    inside = np.linalg.norm(first[:, :3], axis=1) < 1.5
    assert bodies["mass"][inside].sum() == pytest.approx(
        potential.stars[0].mass_within(1.5), rel=0.06
    )


@pytest.mark.slow
def test_a_chain_is_saved_loaded_and_resumed_with_the_same_draws_anywhere(small, tmp_path):
    whole = m2m.sample(small.fit, draws=5, chains=2, rng=4)
    m2m.sample(small.fit, draws=2, chains=2, rng=4, checkpoint=tmp_path / "run.nc")
    with Client(n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0") as client:
        options = {"checkpoint": tmp_path / "run.nc", "executor": client.get_executor()}
        m2m.sample(m2m.load(tmp_path / "run.nc").fit, draws=5, chains=2, rng=4, **options)
    resumed = m2m.load(tmp_path / "run.nc")
    for name in *FREE, "w", "chi2":
        assert np.array_equal(resumed[name], whole[name])
    assert np.unique(whole["mass_to_light"]).size == 10
    assert repr(resumed) == repr(whole)
    assert np.array_equal(
        resumed.profiles([1.0])["anisotropy"].draws, whole.profiles([1.0])["anisotropy"].draws
    )


@pytest.mark.slow
def test_a_saved_checkpoint_goes_on_and_a_repeated_script_resumes(small, tmp_path):
    path = shutil.copy(FILES / "galaxy_checkpoint_format_3.nc", tmp_path)
    longer = m2m.sample(small.fit, draws=3, rng=1, checkpoint=path)
    assert np.array_equal(longer["mass_to_light"][:, :2], small["mass_to_light"])
    assert longer["mass_to_light"][0, 2] == pytest.approx(known.MASS_TO_LIGHT, rel=0.4)

    for draws in 1, 2:
        fit = m2m.fit(small.fit.start, small.fit.data, free=FREE[:1])
        chain = m2m.sample(fit, draws=draws, rng=1, checkpoint=tmp_path / "script.nc")
    assert chain["chi2"].shape == (1, 2)


@pytest.mark.slow
def test_other_priors_and_no_free_parameters_are_sampled(small):
    value = small.fit.model.parameters["mass_to_light"] * 1.02
    narrow = m2m.sample(
        small.fit, priors={"mass_to_light": stats.norm(value, 0.01)}, draws=3, rng=1
    )
    assert narrow["mass_to_light"] == pytest.approx(value, abs=0.05)
    fixed = m2m.sample(small.fit, free=[], draws=2, rng=1)
    assert list(fixed.draws) == ["chi2"] and np.ptp(fixed["w"], axis=1).all()


@pytest.mark.medium
def test_the_figures_show_the_fit(small):
    fit, bins = small.fit, Maps.of(small.fit.data).bins
    figure = m2m.plot.maps(fit)
    for ax, values in zip(
        figure.axes, (fit.data.value, fit.predicted, fit.residuals), strict=False
    ):
        (image,) = ax.images
        left, right, bottom, top = image.get_extent()
        rows, columns = image.get_array().shape
        row, column = (
            (bins.y - bottom) / (top - bottom) * rows,
            (bins.x - left) / (right - left) * columns,
        )
        assert np.array_equal(
            image.get_array()[row.astype(int), column.astype(int)], values[bins.bin]
        )
    shares = m2m.plot.weights(fit, small).axes[0].collections[0].get_array()
    assert np.array(shares.sum(axis=0)) == pytest.approx(1)
    assert shares[8:].sum() > shares[:8].sum()
    speeds = m2m.plot.radial_profile(fit, small, quantity="circular_speed").axes[0]
    r, speed = speeds.lines[0].get_data()
    assert speed == pytest.approx(fit.model.potential.circular_speed(r))
    assert len(speeds.collections) == 2
    for figure in (
        m2m.plot.summary(fit, small),
        m2m.plot.summary(fit),
        m2m.plot.residuals(fit),
        m2m.plot.traces(small),
        m2m.plot.corner(small),
    ):
        with warnings.catch_warnings(action="error"):
            figure.canvas.draw()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: m2m.fit(fit.start, fit.data, steps=10), "not available for a galaxy"),
        (lambda fit: m2m.sample(fit, scheme="paper"), "not available for a galaxy"),
        (lambda fit: m2m.schwarzschild.fit(fit.start, fit.data), "not available for a galaxy"),
        (
            lambda fit: m2m.schwarzschild.fit(fit.start, fit.data, weight_prior=None),
            "not available",
        ),
        (lambda fit: m2m.evolve(fit.model, 1.0), "not available for a galaxy"),
        (lambda fit: fit.data.write("maps.csv"), "cannot hold a KinematicMap"),
        (lambda fit: m2m.plot.velocities(fit), "plot.maps"),
        (lambda fit: m2m.fit(fit.start, m2m.Observations(fit.data[1])), "whole result"),
        (lambda fit: m2m.Model.guess(fit.data, potential=HALO), "is of a sphere"),
        (lambda fit: m2m.Model.guess(fit.data, n=10**6), "over the limit"),
        (
            lambda fit: m2m.Model.guess(
                plain(light=FLAT), potential=galaxy.Stars(TRUTH.stars[0].light, 4, 30)
            ),
            "least inclination",
        ),
        (lambda fit: galaxy.snapshot(m2m.datasets.paper_model(), 10), "for a galaxy"),
    ],
)
def test_what_a_galaxy_cannot_do_is_refused(call, message, small):
    with pytest.raises(ValueError, match=message):
        call(small.fit)
