"""The step-by-step fit and its sampler, when they choose their own rates."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.stats import norm

import m2mlib as m2m
from benchmarks.mocks import measured

FREE = {"free": ["zsun", "omega"], "weight_prior": None}


def rescaled(data, length, speed, density):
    def one(c):
        factor = speed**c.power * (1 if c.per_star else density)
        kernel = type(c.kernel)(c.kernel.width * length)
        return replace(
            c, z=c.z * length, value=c.value * factor, error=c.error * factor, kernel=kernel
        )

    return m2m.Observations(map(one, data))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "errors", "prior"),
    [
        ("mock", [0.005, 0.085], None),
        ("mock", [0.005, 0.085], "auto"),
        ("gaia", [0.001, 1.4], "auto"),
    ],
)
def test_the_answer_does_not_depend_on_the_units(request, name, errors, prior):
    def answer(length, speed, density):
        data = rescaled(request.getfixturevalue(name), length, speed, density)
        fit = m2m.fit(m2m.Model.guess(data, rng=1), data, **FREE | {"weight_prior": prior})
        assert fit.converged
        return np.array([fit.model.zsun / length, fit.model.potential.omega * length / speed])

    plain = answer(1, 1, 1)
    for units in (1000, 1, 1), (1, 1, 1e6), (1e-3, 1e3, 1e-9):
        assert np.all(np.abs(answer(*units) - plain) < np.array(errors) / 10)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_poor_start_reaches_the_papers_answer(mock, scale):
    model = m2m.datasets.paper_model(omega=0.8, zsun=-0.05).with_weights(scale / 1000)
    found = m2m.fit(model, mock, **FREE).model
    assert found.zsun == pytest.approx(0.053, abs=0.002)
    assert found.potential.omega == pytest.approx(1.27, abs=0.04)


def test_choices_are_recorded_and_explicit_values_win(start, mock):
    settings = m2m.fit(start, mock, free={"zsun": 2e-6, "omega": None}, dt=0.05).settings
    assert (settings["dt"], settings["free"]["zsun"]) == (0.05, 2e-6)
    assert settings["chosen"] == ("steps", "eps", "omega")
    assert min(settings["eps"], settings["free"]["omega"], settings["steps"]) > 0
    assert m2m.fit(start, mock, steps=777).settings["steps"] == 777


def test_a_fit_that_is_still_moving_says_so(mock):
    model = m2m.datasets.paper_model(200, zsun=-0.05)
    with pytest.warns(m2m.ConvergenceWarning, match="not converged"):
        fit = m2m.fit(model, mock, free={"zsun": 1e-9}, eps=1e-9)
    assert fit.converged is False
    assert "NOT converged" in repr(fit)


def test_the_guess_covers_one_sided_data_and_needs_velocities(gaia):
    north = m2m.Observations(
        replace(c, z=c.z[c.z > 0], value=c.value[c.z > 0], error=c.error[c.z > 0]) for c in gaia
    )
    model = m2m.Model.guess(north, rng=1)
    assert model.particles.zmax(model.potential).max() > 0.6
    assert north.chi2(model.predict(north)) < 3 * north.z.size
    with pytest.raises(ValueError, match="give potential="):
        m2m.Model.guess(m2m.Observations([gaia[0]]))


@pytest.mark.slow
def test_the_suns_velocity_is_recovered_from_means_and_from_a_histogram():
    z, kernel, potential = np.linspace(-0.3, 0.3, 9), m2m.Epanechnikov(0.06), m2m.Harmonic(70)
    density = measured(
        [m2m.Density(z, z, 1, kernel=kernel)],
        potential,
        0,
        [(1, 12)],
        0.02,
        np.random.default_rng(1),
    )[0]
    edges = np.linspace(-40, 25, 14)
    histogram = m2m.VelocityHistogram(
        edges, np.diff(norm(-7, 12).cdf(edges)), 0.003, z_range=(-0.1, 0.1)
    )
    for moving in m2m.MeanV(z, np.full(9, -7.0), 0.5, kernel=kernel), histogram:
        data = m2m.Observations([density, moving])
        model = replace(m2m.Model.guess(data, potential=potential, rng=1), vsun=2.0)
        for fit in m2m.fit, m2m.schwarzschild.fit, partial(m2m.fit, weight_prior=None):
            assert fit(model, data, free=["vsun"]).model.vsun == pytest.approx(7, abs=0.3)


def test_one_sided_bins_keep_the_sun_near_the_plane(gaia):
    north = m2m.Observations(
        type(c)(c.z[c.z > 0], c.value[c.z > 0], c.error[c.z > 0], kernel=m2m.TopHat(0.025))
        for c in gaia
    )
    model = m2m.Model.guess(north, n=2000, rng=1)
    assert abs(model.zsun) < 0.001
    assert (
        north.chi2(m2m.fit(model, north, free=["omega"], steps=6000).predicted) < 2 * north.z.size
    )


@pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
def test_a_chain_survives_data_too_noisy_to_refit_freely(mock):
    vague = m2m.Observations(replace(c, error=5 * c.error) for c in mock)
    fit = m2m.fit(m2m.Model.guess(vague, rng=1), vague, **FREE)
    assert np.isfinite(m2m.sample(fit, draws=3, warmup=0, rng=0)["omega"]).all()


def test_particles_that_start_between_the_kernels_are_fitted(start, mock):
    model = replace(
        start, particles=m2m.Particles(np.zeros(1000), start.particles.vz, 1e-3), zsun=0.3
    )
    fit = m2m.fit(model, mock, steps=1000)
    assert fit.settings["eps"] > 0
    assert fit.model.particles.w != pytest.approx(1e-3)
