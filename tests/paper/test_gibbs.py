"""The Gibbs sampler, against distributions that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import m2mlib as m2m

from .. import reference

pytestmark = pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")


@pytest.mark.filterwarnings("ignore:dt = ")
def test_resampling_draws_a_linear_gaussian_posterior():
    # Steps of a whole period leave the kernels constant, so the problem is exactly linear.
    model = m2m.Model(m2m.Particles([0.0, 1.0], [0.0, 0.0], [1.0, 1.0]), m2m.Harmonic(1.0))
    heights, values = np.array([0.1, 0.5, 0.8]), np.array([0.9, 1.2, 1.0])
    covariance = 0.03**2 * np.array([[1, 0.6, 0.2], [0.6, 2, -0.5], [0.2, -0.5, 1]])
    data = m2m.Density(heights, values, covariance=covariance, kernel=m2m.Epanechnikov(1.2))
    kernel = reference.kernel_matrix(model.particles.z, heights, data.kernel)
    variance = np.linalg.inv(kernel.T @ np.linalg.solve(covariance, kernel))
    mean = variance @ kernel.T @ np.linalg.solve(covariance, values)

    fit = m2m.fit(model, m2m.Observations([data]), steps=1500, dt=2 * np.pi, eps=2e-5)
    draws = m2m.sample(fit, draws=500, rng=1)["w"][0]
    white = np.linalg.solve(np.linalg.cholesky(variance), (draws - mean).T)
    assert white.mean(axis=1) == pytest.approx([0, 0], abs=4.5 / np.sqrt(500))
    assert np.cov(white) == pytest.approx(np.eye(2), abs=4.5 * np.sqrt(2 / 500))


@pytest.mark.medium
@pytest.mark.parametrize("scheme", ["paper", "joint"])
@pytest.mark.parametrize(
    ("name", "prior"), [("zsun", None), ("omega", None), ("omega", stats.norm(1.1, 0.05))]
)
def test_metropolis_draws_the_conditional_pdf(small_fit, name, prior, scheme):
    model, data = small_fit.model, small_fit.data
    z, v, w, omega = model.particles.z, model.particles.vz, model.particles.w, model.potential.omega

    def log_pdf(value):
        zsun, new = (value, omega) if name == "zsun" else (model.zsun, value)
        squeeze = np.sqrt(omega / new)  # what a slow change of ω does
        seen = np.array([
            reference.forces(data, *reference.rotate(z * squeeze, v / squeeze, new, t), w, zsun)[0]
            for t in np.arange(40) / 40 * 2 * np.pi / new
        ])  # fmt: skip
        chi2 = (
            np.mean([data.chi2(y) for y in seen])
            if scheme == "paper"
            else data.chi2(seen.mean(axis=0))
        )
        return -chi2 / 2 + (prior.logpdf(value) if prior else 0)

    grid = model.parameters[name] + np.linspace(-1, 1, 41) * {"zsun": 0.015, "omega": 0.4}[name]
    pdf = np.exp([log_pdf(value) for value in grid])
    mean = np.average(grid, weights=pdf)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=pdf))
    priors = {name: prior} if prior else None
    chain = m2m.sample(
        small_fit, free=[name], priors=priors, steps=0, draws=400, updates=4, scheme=scheme, rng=2
    )
    assert chain[name].mean() == pytest.approx(mean, abs=5 * spread / np.sqrt(chain.ess[name]))
    # The width scatters by 4%, and a factor of 2 in χ² would change it by at least 29%.
    assert chain[name].std() == pytest.approx(spread, rel=0.2)
    assert 0.15 < chain.acceptance[name] < 0.75


def test_a_proposal_out_of_range_is_rejected(small_fit):
    chain = m2m.sample(small_fit, proposals={"zsun": 0.01, "omega": 30.0}, steps=0, draws=5, rng=3)
    assert chain["omega"].min() > 0
    assert chain.acceptance["omega"] < 0.1


def test_the_papers_windows_leave_the_orbits_that_many_steps_on(small_fit):
    chain = m2m.sample(
        small_fit, free=["zsun"], windows={"zsun": 25}, warmup=0, steps=0, draws=1, rng=4
    )
    start = small_fit.model
    z, _ = reference.rotate(start.particles.z, start.particles.vz, start.potential.omega, 25 * 0.07)
    assert chain["z"][0, 0] == pytest.approx(z)


def test_shapes_thinning_and_models(small_fit):
    full, thinned = (
        m2m.sample(small_fit, draws=5, chains=2, warmup=1, thin=k, rng=5) for k in (1, 2)
    )
    assert full["omega"].shape == (2, 5)
    assert np.array_equal(thinned["omega"], full["omega"])
    assert np.array_equal(thinned["w"], full["w"][:, ::2])
    assert [model.zsun for model in thinned.models()] == full["zsun"][:, ::2].ravel().tolist()


def test_a_short_chain_warns_and_a_long_one_does_not(small_fit):
    with pytest.warns(m2m.ConvergenceWarning, match="too short to trust"):
        chain = m2m.sample(small_fit, draws=3, warmup=0, rng=6)
    rng = np.random.default_rng(0)
    good = replace(chain, draws={name: rng.normal(size=(2, 500)) for name in chain.draws})
    assert good.advice == ""
    assert good.ess["omega"] == pytest.approx(1000, rel=0.4)
    apart = replace(good, draws=good.draws | {"zsun": good["zsun"] + [[0], [3]]})
    assert "disagree on zsun" in apart.advice


def test_html_escapes_names(small_fit):
    assert "&lt;b&gt;" in replace(small_fit, method="<b>")._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proposals": {"omga": 1}}, "Did you mean 'omega'"),
        ({"proposals": {"omega": 0}}, "proposal of omega must be positive"),
        ({"free": ["zsun"], "windows": {"omega": 5}}, "Unknown sampled parameter"),
        ({"free": {"omega": 0.1}}, "a list of names"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 10**7}, "Raise thin"),
        ({"free": [], "steps": 0}, "nothing to sample"),
        ({"executor": 4}, "executor must be like"),
    ],
)
def test_bad_options_are_named(small_fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        m2m.sample(small_fit, **options)
