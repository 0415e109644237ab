"""The orbit-averaged solver, against brute force, against M2M, and against known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import m2mlib as m2m
from benchmarks import calibration
from m2mlib import schwarzschild
from m2mlib.disc.potentials import STIFFNESS_PER_DENSITY
from m2mlib.paper.orbits import ParticleState
from m2mlib.posterior.quadrature import QuadraturePosterior
from m2mlib.posterior.reparametrisation import Reparametrisation

from .. import reference
from ..conftest import DISC, EVERY_KIND


def assert_is_the_gradient(density, x):
    central = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(x.size)]
    gradient = density(x)[1]
    assert gradient == pytest.approx(central, rel=1e-3, abs=1e-5 * np.linalg.norm(gradient))


@pytest.mark.parametrize("potential", [m2m.Harmonic(70), DISC])
def test_orbit_averages_match_a_followed_orbit(potential):
    for zmax in 0.11, 0.45:
        model = m2m.Model(m2m.Particles([zmax], [0.0], 1), potential, zsun=0.02, vsun=3.0)
        state, path = ParticleState(model), []
        for _ in range(20_000):
            state.advance(1, model.period / 20_000)
            path.append((state.position[0], state.velocity[0]))
        for constraint in EVERY_KIND:
            wanted = constraint.kernels(*np.transpose(path), 0.02, 3.0)[0].mean(axis=0)
            assert schwarzschild.kernels(model, constraint)[0] == pytest.approx(
                wanted, rel=5e-3, abs=1e-9
            )


def test_the_closed_form_equals_the_quadrature(start, mock):
    same = replace(start, potential=m2m.Halo(1.3**2 / STIFFNESS_PER_DENSITY))
    for constraint in mock:
        assert schwarzschild.kernels(start, constraint) == pytest.approx(
            schwarzschild.kernels(same, constraint), rel=1e-6, abs=1e-9
        )


def test_the_smooth_model_is_the_sum_of_its_orbits_and_has_the_right_gradient():
    model = m2m.Model.guess(EVERY_KIND, potential=DISC, n=80, rng=1)
    posterior = QuadraturePosterior(
        model, EVERY_KIND, dict.fromkeys(model.parameters), m2m.GaussianProcess()
    )
    x = posterior.initial + 0.1 * np.random.default_rng(0).normal(size=posterior.initial.size)
    assert_is_the_gradient(posterior, x)
    rings = posterior.model(x)
    for c, predicted in zip(EVERY_KIND, EVERY_KIND.split(posterior.predict(x)), strict=True):
        stars = rings.particles.w @ schwarzschild.kernels(
            rings, m2m.Density(c.z, c.z, 1, kernel=c.kernel)
        )
        summed = rings.particles.w @ schwarzschild.kernels(rings, c) / (stars if c.per_star else 1)
        assert summed == pytest.approx(predicted, rel=0.01)


def test_the_samplers_shear_keeps_volumes_and_gradients():
    model = m2m.Model.guess(EVERY_KIND, potential=DISC, n=80, rng=1)
    priors = dict.fromkeys(model.parameters) | {"halo_density": stats.uniform(0, 0.05)}
    posterior = QuadraturePosterior(model, EVERY_KIND, priors, m2m.GaussianProcess())
    density = Reparametrisation(posterior, posterior.initial, np.eye(posterior.initial.size))
    y = 0.3 * np.random.default_rng(1).normal(size=posterior.initial.size)
    y[2:5] = 0.4, -0.4, 0.5  # far enough along the ridge for it to bend
    assert density.locate(y) != pytest.approx(posterior.initial + y, abs=1e-3)
    jacobian = optimize.approx_fprime(y, density.locate, 1e-7)
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-5)
    assert_is_the_gradient(density, y)


@pytest.mark.medium
def test_slow_m2m_approaches_the_solver_and_exceeds_it_by_the_particle_noise(mock):
    model = m2m.Model.guess(mock, potential=m2m.Harmonic(1.3), n=400, rng=1).with_parameters(
        zsun=0.05
    )
    best = schwarzschild.fit(model, mock, weight_prior=None)
    fits = [
        m2m.fit(model, mock, steps=steps, dt=0.07, eps=3e-4) for steps in (3000, 30_000, 600_000)
    ]
    gaps = [np.sum(mock.whiten(fit.predicted - best.predicted) ** 2) for fit in fits]
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 0.15

    # The paper's equation for ⟨χ²⟩, on particles with random phases, which are noisy.
    end = m2m.fit(m2m.datasets.paper_model(200), mock, steps=3000, dt=0.07, eps=1e-4).model
    z, v, w = end.particles.z, end.particles.vz, end.particles.w
    times = np.arange(400) / 400 * end.period
    averaged = np.concatenate([w @ schwarzschild.kernels(end, c) for c in mock])
    seen = np.array(
        [reference.forces(mock, *reference.rotate(z, v, 1.3, t), w, 0.05)[0] for t in times]
    )
    noise = np.sum(seen.var(axis=0) / mock.error**2)
    frozen = m2m.fit(end, mock, steps=400, dt=times[1], eps=1e-30)
    assert noise > 1
    assert frozen.chi2 - mock.chi2(averaged) == pytest.approx(noise, rel=0.01)


@pytest.mark.parametrize(("omega", "chi2"), [(70, 81.5), (72, 85.2), (75, 119.6)])
def test_the_flat_prior_gives_an_independent_implementations_gaia_chi2(gaia, omega, chi2):
    model = m2m.Model(m2m.Particles([1.0], [0.0], 1e-3), m2m.Harmonic(omega))
    assert schwarzschild.fit(model, gaia, weight_prior=None).chi2 == pytest.approx(chi2, abs=1)


def test_the_answer_does_not_depend_on_the_particles(mock):
    starts = m2m.datasets.paper_model(50, omega=0.9, zsun=-0.02), m2m.Model.guess(mock, rng=1)
    first, second = (schwarzschild.fit(model, mock, free=["zsun", "omega"]) for model in starts)
    assert first.converged
    assert first.model.parameters == pytest.approx(second.model.parameters, rel=0.005)


@pytest.mark.slow
def test_with_no_information_the_sampler_returns_the_priors(start, mock):
    vague = m2m.Observations(replace(c, error=c.error * 1e12) for c in mock)
    priors = {"zsun": stats.uniform(0, 0.1), "omega": stats.norm(1.0, 1.0)}
    fit = schwarzschild.fit(start, vague, free=list(priors), priors=priors)
    chain = schwarzschild.sample(fit, chains=2, draws=500, thin=500, rng=1)
    assert stats.kstest(chain["zsun"].ravel()[::2], priors["zsun"].cdf).pvalue > 1e-5
    assert (
        stats.kstest(chain["omega"].ravel()[::2], stats.truncnorm(-1, np.inf, 1, 1).cdf).pvalue
        > 1e-5
    )


@pytest.mark.slow
def test_the_mock_is_sampled_well(start, mock):
    chain = schwarzschild.sample(schwarzschild.fit(start, mock, free=["zsun", "omega"]), rng=3)
    assert min(chain.ess.values()) > 400
    assert max(chain.rhat.values()) < 1.01
    assert np.median([mock.chi2(model.predict(mock)) for model in chain.models()]) == pytest.approx(
        np.median(chain["chi2"]), rel=0.25
    )


@pytest.mark.slow
def test_a_small_calibration():
    rows = [
        calibration.trial(f"schwarzschild/{study}", seed, draws=200)
        for study in ("isothermal", "two-component")
        for seed in range(6)
    ]
    ranks = np.array([row[name] for row in rows for name in ("zsun", "omega")])
    offsets = stats.norm.ppf(np.clip(ranks, 0.0025, 0.9975))
    # For 24 honest errors, both bounds are over three standard deviations away.
    assert 0.55 < np.sqrt(np.mean(offsets**2)) < 1.55


def test_what_it_cannot_do_is_refused(start, mock, small_fit):
    with pytest.raises(ValueError, match="external potential"):
        schwarzschild.fit(replace(start, potential=m2m.SelfGravity(1.0)), mock)
    with pytest.raises(TypeError, match="For Entropy"):
        schwarzschild.fit(start, mock, weight_prior=m2m.Entropy(1))
    with pytest.raises(ValueError, match="smooth prior"):
        schwarzschild.sample(small_fit)
    with pytest.raises(ValueError, match="orbit-averaged"):
        m2m.sample(schwarzschild.fit(start, mock))
