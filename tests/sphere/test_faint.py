"""Faint dwarfs: few members, large errors and a foreground."""

import pydoc
import re
import shutil
import warnings

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import stats
from scipy.integrate import quad

import m2mlib as m2m
from benchmarks import faint, faint_mocks
from m2mlib import sphere
from m2mlib.posterior.quadrature import QuadraturePosterior
from m2mlib.sphere import scales
from m2mlib.sphere.star_likelihood import StarLikelihood
from m2mlib.sphere.star_velocities import StarVelocities

from ..conftest import FILES, codes, explained, summary_row
from . import known

EXPECTED = (
    "This chain is too short|The mass within .* is uncertain|The velocity dispersion σ is not"
)
pytestmark = [
    pytest.mark.filterwarnings(f"error:(?!{EXPECTED}):m2mlib.ReliabilityWarning"),
    pytest.mark.filterwarnings(f"ignore:{EXPECTED}"),
]
MOCK = faint_mocks.mock(3, count=60, dispersion=5, foreground=0.8)
STARS, RADIUS = MOCK.stars, MOCK.stars["half_light_radius"]


def log_mass(fit, radius=RADIUS):
    """log₁₀ of the half-light mass, and its error."""
    _, low, _, high, _ = fit.quantiles["log_mass"]
    return np.log10(fit.model.snapshot_potential.mass_within(4 / 3 * radius)), (high - low) / 2


def printed(result):
    return " ".join(repr(result).split())


def rows(which, **more):
    return {k: x[which] if np.ndim(x) else x for k, x in STARS.items()} | more


@pytest.fixture(scope="module")
def fit():
    return faint.fitted(STARS)


@pytest.mark.parametrize("orbits", ["isotropic", "radial", "tangential"])
def test_the_mocks_obey_the_jeans_equation(orbits):
    def boost(r):  # exp(2 ∫ β d ln r)
        return {"isotropic": 1, "radial": 1 + r**2 / 4, "tangential": 1 / r}[orbits]

    def pressure_gradient(r):
        return boost(r) * (1 + r**2) ** -2.5 * faint_mocks.halo_mass(r, 4, 0.5) / r**2

    wanted = quad(pressure_gradient, 1, np.inf)[0] / boost(1) * 2**2.5
    psi, rng = faint_mocks.binding_potential(4, 0.5), np.random.default_rng(1)
    radial, _ = faint_mocks.members(psi, orbits, np.ones(4000), rng)
    assert np.mean(radial**2) == pytest.approx(wanted, rel=0.1)  # chance gives 2.5%


@pytest.mark.parametrize("error", [0.0, 3.0])
def test_a_stars_likelihood_is_the_closed_form_of_a_plummer_sphere(error):
    """There f ∝ (-E)^3.5, so the stars at r have p(v_los) ∝ (-Φ - v²/2)^4.5."""
    mass, a, R = 2e7, 0.25, np.repeat([0.08, 0.25, 0.6], 5)
    v = np.tile([0.0, 2.0, -5.0, 9.0, 13.0], 3)

    def seen(R, v):
        depth = known.G * mass / np.hypot(a, np.hypot(R, np.linspace(0, 8, 4000)))
        return np.sum(np.maximum(depth - v[:, None] ** 2 / 2, 0) ** 4.5, axis=1)

    grid_v, wanted = np.linspace(-30, 30, 601), []
    for radius, velocity in zip(R, v, strict=True):
        density = seen(radius, grid_v)
        density /= np.trapezoid(density, grid_v)
        wanted.append(
            np.trapezoid(density * stats.norm.pdf(grid_v, velocity, error or 0.1), grid_v)
        )

    stars = StarVelocities(R, v, error or 0.1, rough=[0, np.log(6), 30])
    light = sphere.SurfaceDensity(np.unique(R), (1 + (np.unique(R) / a) ** 2) ** -2, 0.01)
    data = m2m.Observations([light, stars])
    start = m2m.Model.guess(data, potential=sphere.Plummer(mass, a), n=100, rng=1)
    grid = QuadraturePosterior(start, data, {}, m2m.GaussianProcess()).distribution.grid
    binding = known.G * mass / np.hypot(a, grid.radii)[:, None] - grid.speeds**2 / 2
    masses = np.maximum(binding, 0).reshape(1, -1, 1) ** 3.5 * grid.nodes.volume
    found = StarLikelihood(grid, stars, 1)(masses, np.zeros(2)).likelihood.value
    assert found == pytest.approx(wanted, rel=0.02, abs=1e-4)  # which is a 600th of the peak


@pytest.mark.parametrize(
    "potential", [sphere.NFW(0.3, 0.3, 0.5), sphere.SelfGravity(2e6) + sphere.PointMass(1e4)]
)
def test_the_gradient_matches_finite_differences(potential, fit):
    start = m2m.Model.guess(fit.data, potential=potential, n=100, rng=1)
    posterior = QuadraturePosterior(
        start, fit.data, dict.fromkeys(potential.parameters), m2m.GaussianProcess()
    )
    at = np.random.default_rng(1).normal(size=posterior.initial.size) / 3
    steps = 1e-6 * np.eye(at.size)
    wanted = [(posterior(at + step)[0] - posterior(at - step)[0]) / 2e-6 for step in steps]
    assert posterior(at)[1] == pytest.approx(wanted, rel=2e-3, abs=1e-3)


def test_a_step_that_overflows_is_rejected_and_raises_nothing():
    fit = faint.fitted(STARS | {"half_light_radius_error": RADIUS / 10})  # correlated errors
    posterior = QuadraturePosterior(fit.model, fit.data, {}, m2m.GaussianProcess())
    step = np.zeros(posterior.initial.size)
    step[0] = 1e4  # in ln of the number of stars
    with np.errstate(all="ignore"):
        log_density, _ = posterior(step)
    assert not np.isfinite(log_density)


def test_the_foreground_is_fitted_and_each_row_gets_its_membership(fit):
    found, error = log_mass(fit)
    assert found == pytest.approx(MOCK.log_mass, abs=3 * error) and error < 0.3
    assert fit.converged and not fit.caveats
    assert fit.details["systemic_1"] == pytest.approx(MOCK.systemic, abs=3)
    assert (
        fit.membership[MOCK.is_member].mean() > 0.8
        and fit.membership[~MOCK.is_member].mean() < 0.05
    )
    backward = faint.fitted(rows(slice(None, None, -1)))
    assert backward.membership[::-1] == pytest.approx(fit.membership, abs=0.01)
    members = faint.fitted(rows(MOCK.is_member))
    assert not members.data[1].has_foreground
    assert log_mass(members)[0] == pytest.approx(found, abs=1.5 * error)


def test_a_summary_has_the_mass_beside_j_and_wolfs_estimate(fit):
    mass, j, wolf, dispersion, *parameters = fit.summary()
    assert mass["radius"] == wolf["radius"] == pytest.approx(4 / 3 * RADIUS, rel=0.005)
    assert np.log10(mass["value"]) == pytest.approx(log_mass(fit)[0], abs=0.01)
    assert j["value"] == pytest.approx(fit.model.potential.j_factor(STARS["distance"]), abs=0.01)
    assert wolf["value"] == pytest.approx(
        4 * dispersion["value"] ** 2 * RADIUS / known.G, rel=0.005
    )
    assert wolf["value"] == pytest.approx(mass["value"], rel=0.4)
    assert [row["name"] for row in parameters] == list(fit.model.potential.parameters)
    assert "Wolf&#x27;s estimate" in fit._repr_html_()
    assert "in GeV^2/cm^5" in explained(fit) and "J is the squared density" in explained(fit)
    assert fit.trusted and len(repr(fit).splitlines()) <= 13


def test_help_lists_from_stars():
    assert "from_stars(x" in pydoc.plain(pydoc.render_doc(sphere))


def test_a_given_membership_is_honoured():
    given = np.where(MOCK.is_member, np.where(STARS["x"] > 0, 1, 0.5), 0)
    fit = faint.fitted(STARS | {"membership": given})
    assert fit.membership == pytest.approx(given, abs=0.1)
    assert fit.data[1].weight.sum() == given.sum()


def test_a_second_cold_peak_is_named_and_can_be_chosen():
    rng, stream = np.random.default_rng(1), np.flatnonzero(~MOCK.is_member)[:40]
    velocity = STARS["v_los"].copy()
    velocity[stream] = rng.normal(400, np.hypot(2, STARS["v_los_error"][stream]))
    stars = STARS | {"v_los": velocity}
    with pytest.warns(
        m2m.ReliabilityWarning, match=r"second cold peak, of about \d\d stars at (39|40)\d"
    ):
        found = sphere.from_stars(**stars)
    confirmed = sphere.from_stars(**stars, systemic_velocity=MOCK.systemic + 5)
    with pytest.warns(m2m.ReliabilityWarning, match="far more stars than the peak at the"):
        other = sphere.from_stars(**stars, systemic_velocity=398 * u.km / u.s)
    peaks = [data[1].rough[0] for data in (found, confirmed, other)]
    assert peaks == pytest.approx([MOCK.systemic, MOCK.systemic, 400], abs=3)


def test_a_list_of_foreground_alone_is_warned_of():
    with pytest.warns(m2m.ReliabilityWarning, match="systemic_velocity="):
        sphere.from_stars(**rows(~MOCK.is_member))


@pytest.mark.medium
@pytest.mark.parametrize("dispersion", [0.5, 6, 18, 200])
def test_a_clean_sample_is_given_no_foreground(dispersion):
    for seed, count in enumerate([8, 20, 60, 600]):
        stars = faint_mocks.mock(seed, count=count, dispersion=dispersion, foreground=0).stars
        for key in "x", "y", "half_light_radius":  # so hot a system is a large galaxy
            stars[key] = stars[key] * (100 if dispersion > 100 else 1)
        assert not sphere.from_stars(**stars)[1].has_foreground


def test_proper_motions_help_to_tell_members_from_the_foreground():
    rng = np.random.default_rng(2)
    motion = np.where(MOCK.is_member, rng.normal(0.5, 0.1, (2, 300)), rng.normal(0, 5, (2, 300)))
    errors = dict.fromkeys(["v_x_error", "v_y_error"], 0.1)
    motion = dict(zip(["v_x", "v_y"], motion * u.mas / u.yr, strict=True))
    fit = faint.fitted(STARS | motion | errors)
    assert np.abs(fit.membership - MOCK.is_member).sum() < 3
    assert log_mass(fit)[0] == pytest.approx(MOCK.log_mass, abs=3 * log_mass(fit)[1])


@pytest.mark.medium
def test_noisy_stars_do_no_harm():
    clean, rng = rows(MOCK.is_member), np.random.default_rng(1)
    mass, error = log_mass(faint.fitted(clean))
    for _ in range(3):
        noisy = {"x": rng.normal(0, RADIUS, 5), "y": rng.normal(0, RADIUS, 5)}
        noisy |= {"v_los": rng.normal(MOCK.systemic, 25, 5), "v_los_error": np.full(5, 25.0)}
        stars = clean | {key: np.append(clean[key], x) for key, x in noisy.items()}
        assert log_mass(faint.fitted(stars))[0] == pytest.approx(mass, abs=error / 5)


def test_a_flag_leaves_out_stars_whose_velocity_varies():
    stars = rows(MOCK.is_member)
    options = {key: stars.pop(key) for key in ("distance", "half_light_radius")}
    flag = np.resize([1, 0, -999, 0, 0, 0], 60)
    shaken = stars | {"v_los": stars["v_los"] + 15 * (flag == 1), "Var": flag}
    data = sphere.from_stars(shaken, **options)
    wanted = sphere.from_stars({key: x[flag != 1] for key, x in stars.items()}, **options)
    assert data[1].value == pytest.approx(wanted[1].value)
    assert "velocities of 10 probable members vary" in printed(data)
    assert "velocities of 10 probable members vary" in explained(
        faint.fitted({"x": shaken} | options)
    )


@pytest.mark.medium
def test_every_form_of_the_light_gives_one_mass(fit, tmp_path):
    distance, (mass, error) = STARS["distance"], log_mass(fit)
    arcmin = (RADIUS / distance * u.rad).to("arcmin")
    x = np.geomspace(0.1, 10, 25)
    light = (1 + x**2) ** -2 + 1e-3
    Table({"rad": x * arcmin.value, "n": light, "n_err": light / 30}).write(tmp_path / "light.csv")
    (east, north, _), _ = known.stars(5000, 1, radius=RADIUS)
    bare = {key: x for key, x in STARS.items() if key != "half_light_radius"}
    for form in (
        {
            "half_light_radius": arcmin,
            "half_light_radius_error": (0.1 * arcmin.value, 0.2 * arcmin.value),
        },
        {"half_light_radius": 1e3 * RADIUS * u.pc},
        {
            "density_profile": tmp_path / "light.csv",
            "columns": {"density": "n"},
            "units": {"R": "arcmin"},
        },
        {"density_profile": sphere.SurfaceDensity(x * RADIUS, light, light / 10)},
        {"photometry": (east, north)},
    ):
        assert log_mass(faint.fitted(bare | form))[0] == pytest.approx(mass, abs=error / 2)
    with pytest.warns(m2m.ReliabilityWarning, match="stand in for the light"):
        sphere.from_stars(**bare)
    assert sphere.from_stars(**bare, fair_sample=True)[0].value.sum() == pytest.approx(60, abs=8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"half_light_radius": 1e3 * RADIUS}, "A plain length is in kpc"),
        ({"half_light_radius_error": 3.0}, "Check its unit"),
        ({"photometry": (STARS["x"], STARS["y"])}, "The light is given twice"),
        ({"half_light_radius": None, "half_light_radius_error": 1}, "needs half_light_radius"),
        ({"membership": np.arange(300) < 4}, "at least 5 are needed"),
    ],
)
def test_light_or_members_that_cannot_be_meant_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sphere.from_stars(**STARS | change)


@pytest.mark.medium
@pytest.mark.parametrize("count", [5, 15])
def test_the_mass_of_few_stars_does_not_follow_the_start(count):
    data = sphere.from_stars(**rows(np.flatnonzero(MOCK.is_member)[:count]))
    halo, masses = sphere.NFW.guess(data), []
    for factor in 0.1, 1, 10:
        potential = halo.with_parameters(scale_density=factor * halo.scale_density)
        start = m2m.Model.guess(data, potential=potential, n=100, rng=1)
        mass, error = log_mass(m2m.fit(start, data, free=list(halo.parameters)))
        masses.append(mass)
    assert np.ptp(masses) < error / 10
    assert mass == pytest.approx(MOCK.log_mass, abs=3 * error)


@pytest.mark.medium
def test_a_dispersion_that_is_not_resolved_gives_an_upper_limit():
    mock = faint_mocks.mock(1, count=20, dispersion=0.2, foreground=0.5)
    fit = faint.fitted(mock.stars)
    assert fit.trusted and "unresolved-dispersion" in codes(fit)
    chain = m2m.schwarzschild.sample(fit, draws=40, chains=1, warmup=30, rng=1)
    for result in fit, chain:
        assert "measured" not in result.summary()["status"]
        assert "depends on the priors" in printed(result)
    mass = summary_row(chain, "mass")
    assert all(mass[key] is np.ma.masked for key in ("value", "low", "high", "low_95"))
    drawn = chain.estimate(lambda potential: potential.mass_within(mass["radius"]))
    assert "only an upper limit" in printed(drawn)
    ours = mass["high_95"]
    assert ours == pytest.approx(np.quantile(drawn.draws, 0.95))
    flat, logarithmic = map(float, re.findall(r"below (\S+) Msun", explained(chain)))
    assert 10**mock.log_mass < logarithmic < flat and 10**mock.log_mass < ours < 3 * flat


@pytest.mark.slow
def test_a_small_calibration_that_half_the_error_bars_would_fail():
    scores = []
    for mock in map(faint_mocks.mock, range(40)):
        with warnings.catch_warnings(action="ignore", category=m2m.ReliabilityWarning):
            quantiles = faint.fitted(mock.stars).quantiles
        offsets = (quantiles[name][2] - getattr(mock, name) for name in faint.QUANTITIES)
        errors = (quantiles[name][3] - quantiles[name][2] for name in faint.QUANTITIES)
        scores.append([offset / error for offset, error in zip(offsets, errors, strict=True)])
    scatter = np.sqrt(np.mean(np.square(scores), axis=0))
    assert scatter == pytest.approx(1, abs=0.45)  # chance gives 0.11, and half the errors give 2


@pytest.mark.slow
@pytest.mark.parametrize("self_gravitating", [False, True])
def test_the_draws_of_30_stars_have_the_tails_of_a_chi_squared(self_gravitating):
    """M goes as σ², so for a flat prior in ln M its posterior is about M₀ n / χ² with n - 1."""
    (x, y, _), (*_, v) = known.stars(30, 1)
    data = sphere.from_stars(x, y, v_los=v, half_light_radius=0.25)
    potential = sphere.SelfGravity(2e7) if self_gravitating else sphere.Plummer(2e7, 0.25)
    name, *_ = potential.parameters
    fit = m2m.fit(m2m.Model.guess(data, potential=potential, n=100, rng=1), data, free=[name])
    chain = m2m.sample(fit, draws=100, chains=2, rng=1)
    low, middle, high = np.log(np.quantile(chain[name], [0.025, 0.5, 0.975]))
    assert high - low == pytest.approx(np.ptp(np.log(stats.chi2.ppf([0.025, 0.975], 29))), rel=0.4)
    assert middle == pytest.approx(np.log(fit.model.parameters[name]), abs=0.15)
    assert np.std(np.log10(chain.derived_draws("mass"))) == pytest.approx(
        log_mass(fit, 0.25)[1], rel=0.3
    )


@pytest.mark.slow
def test_the_default_sampler_passes_its_checks_on_few_stars_with_precise_light():
    mock = faint_mocks.mock(4, count=100, dispersion=10, foreground=0)  # which has radial orbits
    (east, north, _), _ = known.stars(10_000, 1, radius=mock.stars.pop("half_light_radius"))
    chain = m2m.schwarzschild.sample(
        faint.fitted(mock.stars | {"photometry": (east, north)}), rng=1
    )
    assert not chain.advice
    found = np.log10(chain.derived_draws("mass"))
    assert found.mean() == pytest.approx(mock.log_mass, abs=3.5 * found.std())


@pytest.mark.medium
def test_single_stars_save_resume_and_are_drawn(fit, tmp_path):
    options = {"chains": 1, "warmup": 20, "rng": 1}
    whole = m2m.schwarzschild.sample(fit, draws=6, **options)
    fit.save(tmp_path / "fit.nc")
    for draws in 3, 6:
        loaded = m2m.load(tmp_path / "fit.nc")
        m2m.schwarzschild.sample(loaded, draws=draws, checkpoint=tmp_path / "c.nc", **options)
    chain = m2m.load(tmp_path / "c.nc")
    assert chain["scale_radius"] == pytest.approx(whole["scale_radius"])
    assert repr(chain.fit) == repr(fit) and repr(chain.fit.data) == repr(fit.data)
    assert chain.membership == pytest.approx(whole.membership)
    # Over ten seeds this is 0.031 ± 0.017, and the probabilities themselves spread by 0.4.
    assert np.sqrt(np.mean((chain.membership - fit.membership) ** 2)) < 0.1

    (ax, _) = m2m.plot.membership(fit).axes
    assert np.sort(fit.membership) == pytest.approx(ax.collections[-1].get_array().data)
    labels = [ax.get_xlabel() for ax in m2m.plot.summary(fit, chain).axes]
    assert "iteration" not in labels and r"$\gamma$" in labels
    for name in "residuals", "velocities", "weights":
        assert getattr(m2m.plot, name)(fit).axes[0].has_data()
    assert np.nanstd(fit.residuals[fit.data.individual]) == pytest.approx(1, abs=0.3)
    plt.close("all")


@pytest.mark.medium
def test_the_files_of_the_first_format_with_single_stars_still_open_and_resume(tmp_path):
    path = shutil.copy(FILES / "stars_chain_format_3.nc", tmp_path)
    saved, table = m2m.load(path), m2m.Observations.read(FILES / "written_stars.csv")
    assert table.value == pytest.approx(saved.fit.data.value)
    assert saved.fit.data.population_names == table.population_names == {"giants": 0}
    assert "is read as v_los" in repr(saved.fit.data) and saved.membership.shape == (20,)
    chain = m2m.schwarzschild.sample(saved.fit, draws=3, chains=1, warmup=20, checkpoint=path)
    assert chain["scale_density"][:, :2] == pytest.approx(saved["scale_density"], rel=1e-12)


def test_coma_berenices_has_its_published_mass():
    """The Local Volume Database has 5.75 ± 0.14, by Wolf's estimate, and 93.5 km/s."""
    place = {"centre": SkyCoord(186.7454, 23.9069, unit="deg"), "distance": 42.27}
    fit = faint.fitted(
        {"x": m2m.datasets.coma_berenices(), "half_light_radius": 54.94 * u.pc} | place
    )
    assert log_mass(fit, 0.05494)[0] == pytest.approx(5.75, abs=0.28)
    assert fit.details["systemic_1"] == pytest.approx(93.5, abs=1.5)


def test_a_stated_velocity_with_no_peak_is_refused():
    for stars in STARS, rows(MOCK.is_member):
        with pytest.raises(
            ValueError, match=f"no cold peak .*near.*is at {MOCK.systemic:.0f}"[:-1]
        ):
            sphere.from_stars(**stars, systemic_velocity=MOCK.systemic + 600)


def test_the_halo_and_not_the_stars_takes_the_prior_from_the_data(fit):
    light = sphere.NFW.guess(fit.data).with_parameters(scale_density=1e-3)
    start = m2m.Model.guess(fit.data, potential=sphere.Plummer(3e3, RADIUS) + light, n=100, rng=1)
    with pytest.warns(m2m.ReliabilityWarning, match="cannot measure stellar_mass"):
        both = m2m.fit(start, fit.data, free=["stellar_mass", "scale_density"])
    assert both.model.parameters["stellar_mass"] < 1e4
    assert log_mass(both)[0] == pytest.approx(log_mass(fit)[0], abs=log_mass(fit)[1] / 2)


def test_spectra_of_the_core_alone_are_accepted_with_a_unit():
    with pytest.warns(m2m.ReliabilityWarning, match="Half of the members are within"):
        sphere.from_stars(**rows(MOCK.is_member, half_light_radius=30 * RADIUS * u.kpc))


@pytest.mark.medium
@pytest.mark.parametrize(("offset", "width", "count"), [(17, 2, 50), (-3, 35, 200)])
def test_a_stream_or_a_cold_field_within_the_peak_is_told_apart(offset, width, count):
    """The second is an open cluster of 1 km/s in a field of 7, since velocities are scaled down."""
    rng, scale = np.random.default_rng(1), 1 if width < 10 else 0.2
    stars = faint_mocks.mock(3, count=80, dispersion=3, foreground=0.5 * (width < 10)).stars
    radius, angle = 4 * RADIUS * np.sqrt(rng.uniform(size=count)), rng.uniform(0, 7, count)
    systemic = sphere.from_stars(**stars)[1].rough[0]
    others = {
        "x": radius * np.cos(angle),
        "y": radius * np.sin(angle),
        "v_los_error": np.full(count, 1.5),
    }
    others["v_los"] = rng.normal(systemic + offset, np.hypot(width, 1.5), count)
    both = stars | {key: np.append(stars[key], x) for key, x in others.items()}
    for each in stars, both:
        each["v_los"], each["v_los_error"] = scale * each["v_los"], scale * each["v_los_error"]
    mass, error = log_mass(faint.fitted(stars))
    with pytest.warns(m2m.ReliabilityWarning, match="second cold peak"):
        assert log_mass(faint.fitted(both))[0] == pytest.approx(mass, abs=2 * error)


def test_a_list_may_be_mostly_background_galaxies():
    galaxies = np.resize([True, True, False], 300) & ~MOCK.is_member
    velocity = np.where(galaxies, np.linspace(2e4, 3e5, 300), STARS["v_los"])
    assert galaxies.mean() > 0.5
    assert sphere.from_stars(**STARS | {"v_los": velocity})[1].rough[0] == pytest.approx(
        MOCK.systemic, abs=3
    )


def test_a_wrong_centre_is_warned_of():
    with pytest.warns(m2m.ReliabilityWarning, match="members are lopsided"):
        sphere.from_stars(**STARS | {"x": STARS["x"] + 2.5 * RADIUS})


@pytest.mark.parametrize("foreground", [0, 300])
def test_a_hot_second_population_is_not_taken_for_a_foreground(foreground):
    (x, y, _), _ = known.stars(400, 1, radius=RADIUS)
    rng = np.random.default_rng(1)
    cold = rng.uniform(size=400) < 1 / (1 + (x**2 + y**2) / RADIUS**2)
    members = {
        "x": x,
        "y": y,
        "v_los": rng.normal(MOCK.systemic, np.where(cold, 3, 10)),
        "v_los_error": np.ones(400),
    }
    field = rows(np.flatnonzero(~MOCK.is_member)[:foreground])
    stars = field | {key: np.append(each, field[key]) for key, each in members.items()}
    assert sphere.from_stars(**stars)[1].members[:390].mean() > 0.9


@pytest.mark.parametrize("count", [3000, 30_000])
def test_the_dispersion_of_counted_stars_has_the_error_of_their_number(count):
    x, y, v = np.random.default_rng(count).normal(size=(3, count))
    data = sphere.from_stars(x / 5, y / 5, v_los=8 * v, fair_sample=True)
    (likelihood,) = scales.dispersion_likelihoods(data)
    low, middle, high = likelihood.quantile([0.16, 0.5, 0.84])
    error = 8 / np.sqrt(2 * count)
    assert (high - low) / 2 == pytest.approx(error, rel=0.2)  # bins and strays lose a little
    assert middle == pytest.approx(8 * v.std(), rel=0.03)  # the strays take some of the wings
