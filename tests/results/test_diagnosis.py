"""Results say what they rest on, whichever solver made them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from scipy import stats

import m2mlib as m2m
from benchmarks import agreement, stars
from benchmarks.mocks import measured

from ..conftest import codes, explained, summary_row

# No model fits the Gaia densities well, and the tests that use them are about other findings.
GAIA_IS_POOR = "The fit is poor. χ² = .. for the 33 points"
pytestmark = [
    pytest.mark.filterwarnings(f"error:(?!{GAIA_IS_POOR}):m2mlib.ReliabilityWarning"),
    pytest.mark.filterwarnings(f"ignore:{GAIA_IS_POOR}"),
]
both = pytest.mark.parametrize("solver", [m2m, m2m.schwarzschild])


def one_side(rng, error=0.003):
    z, kernel = np.linspace(0.025, 0.975, 20), m2m.TopHat(0.05)
    template = [kind(z, z, 1, kernel=kernel) for kind in (m2m.Density, m2m.MeanV2)]
    return measured(template, m2m.Sheet(40, 0.2), 0.0, [(1, 14), (0.2, 30)], error, rng)


@both
def test_the_explanation_lists_the_priors_and_is_folded_in_html(solver, gaia):
    priors = {"zsun": stats.norm(0, 0.02)}
    fit = solver.fit(m2m.Model.guess(gaia, rng=1), gaia, free=["zsun", "omega"], priors=priors)
    density, v2 = (np.sum(part**2) for part in gaia.split(fit.residuals))
    assert fit.chi2_by_constraint == pytest.approx([density, v2])
    shown, _, folded = fit._repr_html_().partition("<details>")
    assert "Prior on" not in repr(fit) + shown and codes(fit) == ["poor-fit"]
    for text in explained(fit), folded:
        assert f"Density {density:.1f} (33 points), MeanV2 {v2:.1f} (15 points)" in text
        assert "Prior on zsun: normal, with 68% between -0.0199 and 0.0199." in text
        assert "Prior on omega (automatic): log-normal" in text
        assert "Prior on the distribution function f: ln f varies smoothly" in text
        assert "weight_prior=GaussianProcess(amplitude=1.0," in text
        assert "dominated by" not in text


@pytest.mark.medium
@both
@pytest.mark.parametrize("first", [0.002, 0.015])
def test_a_parameter_that_echoes_its_start_is_marked(solver, gaia, first):
    model = m2m.Model.guess(gaia, potential=m2m.Sheet(40, 0.2) + m2m.Halo(first), n=800, rng=1)
    free = ["surface_density", "halo_density"]
    with pytest.warns(m2m.ReliabilityWarning, match="cannot measure halo_density") as caught:
        fit = solver.fit(model, gaia, free=free)
    assert {each.filename for each in caught} == {__file__}
    assert fit.narrowing["halo_density"] > 0.8 > 0.5 > fit.narrowing["surface_density"]
    believed = {"halo_density": stats.lognorm(0.3, scale=first)}
    with_a_prior = solver.fit(model, gaia, free=free, priors=believed)
    assert explained(with_a_prior).count("dominated by the priors") == 1
    assert codes(with_a_prior) == ["poor-fit"]
    for each in fit, with_a_prior:
        assert list(each.summary()["status"]) == ["measured", "measured", "prior"]


@both
def test_heights_in_the_wrong_unit_fit_poorly(solver):
    z, v = stars.draw("lowered", agreement.TRUE_DISC, 30_000, np.random.default_rng(1))
    data = stars.binned(1000 * z, v, np.linspace(-1000, 1000, 21))
    model = m2m.Model.guess(data, potential=m2m.Sheet(40, 0.2), n=400, rng=1)
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        fit = solver.fit(model, data)
    assert "The fit is poor" in str(caught[0].message)
    assert "WARNING [poor-fit]: The fit is poor" in repr(fit)
    assert "needs heights in kpc" in str(caught[1].message)


@both
@pytest.mark.parametrize(
    ("kept", "lacks"), [(0, "a dispersion as well"), (1, "a density profile as well")]
)
def test_one_profile_alone_cannot_weigh(solver, gaia, kept, lacks):
    data = m2m.Observations([gaia[kept]], physical=True)
    model = m2m.Model.guess(data, potential=m2m.Harmonic(60), n=400, rng=1)
    with pytest.warns(
        m2m.ReliabilityWarning, match=f"cannot measure omega: measuring a mass needs {lacks}"
    ):
        fit = solver.fit(model, data, free=["omega"])
    assert fit.narrowing["omega"] > 0.5
    assert summary_row(fit, "omega")["status"] == summary_row(fit, "mass")["status"] == "prior"


@both
def test_one_side_of_the_plane_cannot_place_the_sun(solver):
    data = one_side(np.random.default_rng(1), error=0.05)
    model = m2m.Model.guess(data, potential=m2m.Sheet(40, 0.2), n=400, rng=1)
    with pytest.warns(m2m.ReliabilityWarning, match="cannot measure zsun: .* both sides"):
        solver.fit(model, data, free=["zsun"])
    fixed = solver.fit(model, data)
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        solver.sample(fixed, free=["zsun"], draws=2, chains=1, warmup=20, rng=1)
    assert "cannot measure zsun" in str(caught[0].message)


@pytest.mark.parametrize("south", [False, True])
def test_the_guess_leaves_the_sun_in_the_plane_on_one_sided_data(south):
    data = [replace(c, z=-c.z) if south else c for c in one_side(np.random.default_rng(2))]
    motion = m2m.MeanV([-0.5, 0.0, 0.5], [-7, -7, -7], 0.1, kernel=m2m.TopHat(0.5))
    for constraints in data, [*data, motion]:
        both = m2m.Observations(constraints)
        model = m2m.Model.guess(both, potential=m2m.Sheet(30, 0.3), n=400, rng=1)
        assert model.zsun == 0
        fit = m2m.fit(model, both, free=["surface_density", "scale_height"])
        assert fit.model.potential.density(0) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    ("n", "sigma", "fault"),
    [(2000, 3, "do not reach far enough"), (12, 40, "too few particles are")],
)
def test_particles_that_miss_the_orbits_are_named_and_do_not_bias_the_answer(gaia, n, sigma, fault):
    potential = m2m.Harmonic(65)
    poor = m2m.Model(
        m2m.Particles.isothermal(n, sigma=sigma, potential=potential, rng=1), potential
    )
    with pytest.warns(m2m.ReliabilityWarning, match=f"do not cover the orbits.*{fault}"):
        fit = m2m.fit(poor, gaia, free=["omega"])
    exact = m2m.schwarzschild.fit(poor, gaia, free=["omega"])
    assert fit.model.potential.omega == pytest.approx(exact.model.potential.omega, abs=0.2)


def test_a_chain_says_which_chi2_it_holds(default_fit, small_fit):
    assert "orbit-averaged model" in explained(m2m.sample(default_fit, draws=50, rng=1))
    with warnings.catch_warnings(action="ignore", category=m2m.ConvergenceWarning):
        text = explained(m2m.sample(small_fit, draws=2, warmup=0, rng=1))
    assert "includes particle noise" in text
    assert "depend on the starting weights" in text


@pytest.mark.parametrize(("reference", "target"), [(None, "starting"), (1e-3, "reference")])
def test_a_fit_says_what_its_entropy_pulls_toward(small_fit, reference, target):
    settings = small_fit.settings | {"weight_prior": m2m.Entropy(2.0, reference=reference)}
    assert f"toward its {target} value" in explained(replace(small_fit, settings=settings))


def test_a_disc_with_a_flat_background_is_warned_of():
    z = np.linspace(-0.8, 0.8, 33)
    density, kernel = np.exp(-0.5 * (z / 0.2) ** 2) + 0.3, {"kernel": m2m.TopHat(0.05)}
    data = m2m.Observations(
        [m2m.Density(z, density, density / 50, **kernel), m2m.MeanV2(z, 225 + 0 * z, 40, **kernel)]
    )
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        m2m.schwarzschild.fit(m2m.Model.guess(data, n=400, rng=1), data, free=["omega"])
    assert any("levels off" in str(each.message) for each in caught)


def thinning_disc(top, *, scatter=0.0):
    """An isothermal tracer in Sheet + Halo, out to `top` kpc, with errors of 3%."""
    z, sigma, bins = np.linspace(-top, top, 20), 20.0, m2m.TopHat(top / 50)
    density = np.exp(-(m2m.Sheet(40, 0.2) + m2m.Halo(0.01))(z) / sigma**2)
    zigzag = 1 + scatter * (-1) ** np.arange(z.size)
    v2 = np.full(z.size, sigma**2)
    constraints = [
        m2m.Density(z, density * zigzag, 0.03 * density, kernel=bins),
        m2m.MeanV2(z, v2 * zigzag, 0.03 * v2, kernel=bins),
    ]
    return m2m.Observations(constraints, physical=True)


def fit_of(data, potential, free):
    model = m2m.Model.guess(data, potential=potential, n=400, rng=1)
    return m2m.schwarzschild.fit(model, data, free=free)


def test_a_harmonic_potential_is_warned_of_only_far_from_the_plane():
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        fit_of(thinning_disc(0.95), None, ["omega"])
    assert any("same mass density at every height" in str(w.message) for w in caught)
    assert not fit_of(thinning_disc(0.3), None, ["omega"]).caveats


@pytest.mark.parametrize(
    ("scatter", "expected"), [(0.003, ["low-chi2"]), (0.03, []), (0.045, ["poor-fit"])]
)
def test_a_chi2_beyond_chance_is_a_finding(scatter, expected):
    """The zigzag makes χ² about 0.4, 40 or 90 for 40 points, whose 0.1% point is 73."""
    potential = m2m.Sheet(40, 0.2) + m2m.Halo(0.01)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = fit_of(thinning_disc(0.95, scatter=scatter), potential, ["surface_density"])
    assert codes(fit) == expected and len(caught) == len(fit.caveats)


def test_a_length_that_was_meant_in_pc_is_warned_of():
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        fit_of(thinning_disc(0.95), m2m.Sheet(40, 200) + m2m.Halo(0.01), ["halo_density"])
    assert any("scale_height = 200 kpc is over 300 times" in str(w.message) for w in caught)
    data = m2m.datasets.m4()
    model = m2m.Model.guess(data, potential=m2m.sphere.Plummer(9e4, 0.003), n=400, rng=1)
    assert model.geometry.input_findings(model, data, by_steps=False) == []
    in_pc = model.with_parameters(plummer_radius=3)
    (finding,) = model.geometry.input_findings(in_pc, data, by_steps=False)
    assert "plummer_radius = 3 kpc" in finding.text


def test_a_printed_result_gives_its_units_unless_any_would_do(default_fit):
    potential = m2m.Sheet(40, 0.2) + m2m.Halo(0.01)
    fit = fit_of(thinning_disc(0.95), potential, ["zsun", "surface_density"])
    last_words = {line.split()[0]: line.split()[-1] for line in fit.explain().splitlines()}
    assert last_words["zsun"] == last_words["scale_height"] == "kpc"
    assert (last_words["surface_density"], last_words["halo_density"]) == ("Msun/pc2", "Msun/pc3")
    assert list(fit.summary()["unit"]) == ["Msun/pc2", "kpc", "Msun/pc2"]
    assert "kpc" not in repr(default_fit) + default_fit.explain()


def test_an_estimate_says_when_it_is_no_measurement(default_fit):
    def printed(**options):
        chain = m2m.sample(default_fit, rng=1, **options)
        return repr(chain.estimate(lambda potential: potential.omega))

    with pytest.warns(m2m.ConvergenceWarning):
        held = printed(free=["zsun"], draws=3)
    free = printed(draws=50)
    assert "have not measured" in held and "too short to trust" in held
    assert "have not measured" not in free and "too short" not in free


def test_a_newcomer_s_slips_are_answered_with_the_next_step(default_fit, tmp_path):
    path = tmp_path / "stars.csv"
    path.write_text("RA,Dec,v\n151.7,16.1,208\n151.8,16.0,211\n")
    with pytest.raises(ValueError, match=r"looks like a list of stars.*sphere\.from_stars"):
        m2m.Observations.read(path)
    with pytest.raises(ValueError, match=r"open it with Observations\.read"):
        m2m.load(path)
    with pytest.raises(ValueError, match="Multiply the angle in radians by the distance"):
        m2m.sphere.Plummer(1e5, 0.003).mass_within(10 * u.arcsec)
    with pytest.warns(m2m.ConvergenceWarning):
        chain = m2m.sample(default_fit, draws=2, rng=1)
    with pytest.raises(TypeError, match=r"give chain\.fit"):
        m2m.plot.summary(chain)
