"""The default fit: one answer from any start, and the same as the solver without particles."""

import numpy as np
import pytest
from scipy import optimize, stats

import m2mlib as m2m
from benchmarks import agreement
from benchmarks.mocks import untuned_problem
from m2mlib.disc import isothermal
from m2mlib.posterior.mode import ParticlePosterior
from m2mlib.posterior.quadrature import QuadraturePosterior

from ..conftest import DISC, EVERY_KIND

FREE = ["zsun", "omega"]
vague = pytest.mark.filterwarnings("ignore:These data cannot measure")


def assert_agree(fit, other, within=0.1):
    """`within` is in errors. Over many seeds the two solvers differ by at most 0.04."""
    assert fit.converged
    for name, error in other.errors.items():
        assert fit.model.parameters[name] == pytest.approx(
            other.model.parameters[name], abs=within * error
        )


def with_trails(model, data):
    posterior = ParticlePosterior(
        model, data, dict.fromkeys(model.parameters), m2m.GaussianProcess()
    )
    posterior.kernels = posterior.distribution.orbit_averaged_kernels(
        model, model, posterior.initial
    )
    return posterior


def test_reweighted_particles_give_the_closed_form_of_an_isothermal_disc_in_another_potential():
    posterior = with_trails(m2m.Model.guess(EVERY_KIND, potential=DISC, n=80, rng=1), EVERY_KIND)
    x = posterior.initial.copy()
    x[:5] = 0.05, 0.1, 0.2, -0.15, 0.3  # all five parameters move, and f stays isothermal
    other = posterior.start.with_parameters(**posterior.parameters(x))
    smooth = posterior.distribution
    scale, (mean,) = other.potential(smooth.pivot), smooth.mean
    variance = scale * smooth.energies[-1] / (mean[0] - mean[-1])
    density = np.exp(mean[0]) * np.sqrt(2 * np.pi * variance / scale)
    one = isothermal.Components(np.array([[density]]), np.sqrt([[variance]]))
    wanted = isothermal.predict(EVERY_KIND, other.potential, other.zsun, other.vsun, one)
    assert posterior.predict(x) == pytest.approx(wanted, rel=4e-3)
    assert posterior.predict(posterior.initial) != pytest.approx(wanted, rel=0.1)


def test_the_force_and_its_curvature_match_finite_differences_and_the_exact_gradient():
    model = m2m.Model.guess(EVERY_KIND, potential=DISC, n=80, rng=1)
    posterior = with_trails(model, EVERY_KIND)
    x = 0.1 * np.random.default_rng(0).normal(size=posterior.initial.size)
    jacobian = posterior.jacobian(x)
    differences = optimize.approx_fprime(x, posterior.residuals, 1e-6)
    assert np.linalg.norm(jacobian - differences) < 1e-3 * np.linalg.norm(jacobian)
    exact = QuadraturePosterior(
        model, EVERY_KIND, dict.fromkeys(model.parameters), m2m.GaussianProcess()
    )
    force = -posterior.residuals(x) @ jacobian
    assert np.linalg.norm(force - exact(x)[1]) < 0.05 * np.linalg.norm(force)


@pytest.mark.medium
@vague
@pytest.mark.parametrize("factor", [0.5, 2])
def test_both_solvers_agree_from_starts_twice_off(factor, monkeypatch):
    for _, data, potential, observer, _ in agreement.cases(seed=2):
        model = agreement.start(data, potential, factor, seed=2, n=400)
        free = [*observer, *potential.parameters]
        other = m2m.schwarzschild.fit(model, data, free=free)
        with monkeypatch.context() as patch:
            # Disable the other solver's integrals.
            patch.setattr("m2mlib.disc.distribution.chi2_and_gradients", None)
            assert_agree(m2m.fit(model, data, free=free), other)


def test_neither_the_start_nor_the_particles_matter(gaia):
    def hot(omega, sigma):
        potential = m2m.Harmonic(omega)
        return m2m.Model(
            m2m.Particles.isothermal(3000, sigma=sigma, potential=potential, rng=1), potential
        )

    first, *others = (
        m2m.fit(model, gaia, free=FREE, weight_prior=prior)
        for model, prior in [
            (m2m.Model.guess(gaia, rng=1), "auto"),
            (hot(50, 20), "auto"),
            (hot(80, 30), m2m.GaussianProcess()),
        ]
    )
    for fit in others:
        assert_agree(fit, first)
        assert fit.model.particles.w.sum() == pytest.approx(first.model.particles.w.sum(), rel=0.02)


def test_narrow_precise_bins_are_not_biased_by_particle_noise():
    """Step by step, the few dozen particles in each of these bins put ω 8σ off."""
    data, truth, first_omega = untuned_problem(19)
    model = m2m.Model.guess(data, potential=m2m.Harmonic(first_omega), rng=19)
    fit = m2m.fit(model, data, free=FREE)
    assert_agree(fit, m2m.schwarzschild.fit(model, data, free=FREE))
    assert fit.model.potential.omega == pytest.approx(truth["omega"], abs=4 * fit.errors["omega"])


def test_the_fitted_particles_are_an_equilibrium_that_gives_the_prediction(gaia):
    start = m2m.Model.guess(gaia, potential=m2m.Sheet(60, 0.1), rng=1)
    fit = m2m.fit(start, gaia, free=["zsun", "surface_density"])
    assert fit.model.particles.action(fit.model.potential) == pytest.approx(
        start.particles.action(start.potential), rel=0.02
    )
    density, _ = gaia.split(fit.predicted)
    for model in fit.model, m2m.evolve(fit.model, 7.3 * fit.model.period):
        assert np.sqrt(np.mean((model.predict(gaia[0]) / density - 1) ** 2)) < 0.03


@pytest.mark.medium
@vague
@pytest.mark.parametrize(
    "potential",
    [m2m.Slab(0.1, 0.3), m2m.CustomPotential(lambda z, k, p: k * np.abs(z) ** p, k=1000.0, p=1.5)],
)
def test_it_serves_every_kind_of_data_with_populations_and_other_potentials(potential):
    data = m2m.Observations([*EVERY_KIND, *(c.with_population([0.5, 0.7]) for c in EVERY_KIND)])
    model = m2m.Model.guess(data, potential=potential, n=400, rng=1)
    free = list(model.parameters)
    assert_agree(m2m.fit(model, data, free=free), m2m.schwarzschild.fit(model, data, free=free))


def test_a_narrow_prior_holds_its_parameter(start, mock):
    fit = m2m.fit(start, mock, free=["omega"], priors={"omega": stats.norm(1.298, 1e-3)})
    assert (fit.model.potential.omega, fit.errors["omega"]) == pytest.approx(
        (1.298, 1e-3), abs=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [{"weight_prior": None}, {"eps": 1e-3}, {"steps": 50}, {"dt": 0.05}, {"free": {"zsun": 1e-7}}],
)
def test_options_of_the_steps_ask_for_the_papers_fit_which_says_what_it_rests_on(mock, options):
    fit = m2m.fit(m2m.datasets.paper_model(200), mock, **options)
    assert fit.settings["weight_prior"] is None
    assert "starting-weights" in repr(fit) and "depend on the starting weights" in fit.notes[-1]


def test_a_default_fits_settings_can_be_given_back(default_fit):
    options = {key: default_fit.settings[key] for key in ("free", "steps", "dt", "eps")}
    assert m2m.fit(default_fit.model, default_fit.data, **options).chi2 < 2 * default_fit.chi2
    assert default_fit.history["weights"][-1, 0] == pytest.approx(default_fit.model.particles.w[0])
