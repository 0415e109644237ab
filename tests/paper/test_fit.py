"""`fit` at the paper's settings, its records, and its errors."""

import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import m2mlib as m2m

from ..conftest import PAPER


def test_the_basic_fit_has_every_digit_of_the_authors(start, mock):
    fit = m2m.fit(start, mock, steps=100_000, **PAPER)
    assert f"{fit.model.particles.w.sum():.8f}" == "0.88257209"
    assert 2.2 < fit.chi2 < 2.8
    assert start.particles.w == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("first", "rates", "steps", "wanted"),
    [
        ({"zsun": -0.05}, {"zsun": 1e-6}, 100_000, {"zsun": 0.053, "omega": 1.3}),
        ({"omega": 0.8}, {"omega": 1e-3}, 100_000, {"zsun": 0.05, "omega": 1.297}),
        (
            {"zsun": -0.05, "omega": 0.8},
            {"zsun": 1e-6, "omega": 1e-3},
            300_000,
            {"zsun": 0.053, "omega": 1.27},
        ),
    ],
)
def test_the_papers_fits_to_the_mock(mock, first, rates, steps, wanted):
    found = m2m.fit(m2m.datasets.paper_model(**first), mock, free=rates, steps=steps, **PAPER).model
    assert found.zsun == pytest.approx(wanted["zsun"], abs=0.001)
    assert found.potential.omega == pytest.approx(wanted["omega"], abs=0.01)


def test_the_papers_fit_to_gaia(gaia):
    potential = m2m.Harmonic(100)
    particles = m2m.Particles.isothermal(
        10_000, sigma=12, potential=potential, total_weight=1e-3, rng=1
    )
    rates = {"zsun": 1e-5, "omega": 100}
    found = m2m.fit(
        m2m.Model(particles, potential, zsun=0.025),
        gaia,
        free=rates,
        steps=30_000,
        dt=np.pi / 30_000,
        eps=10**-5.5,
    ).model
    assert found.zsun == pytest.approx(-0.0003, abs=0.001)
    assert 68.5 < found.potential.omega < 70.5


@pytest.mark.slow
def test_the_papers_comparisons(start, mock):
    matched = m2m.datasets.paper_mock(kernel=m2m.Epanechnikov(0.025))
    zsun, omega = np.linspace(0.035, 0.075, 9), np.linspace(0.95, 1.65, 11)
    for profile, mean, error in [
        (m2m.baselines.grid(start, mock, "zsun", zsun, steps=100_000, **PAPER), 0.0534, 0.0046),
        (m2m.baselines.grid(start, mock, "omega", omega, steps=100_000, **PAPER), 1.31, 0.08),
        (m2m.baselines.isothermal(start, matched, "zsun", zsun), 0.0560, 0.0048),
        (m2m.baselines.isothermal(start, matched, "omega", omega), 1.19, 0.07),
    ]:
        assert [profile.mean, profile.std] == pytest.approx([mean, error], abs=error / 2)


def test_chi2_is_the_mean_over_the_last_period(start, mock):
    fit = m2m.fit(start, mock, steps=1500, **PAPER)
    assert fit.chi2 == pytest.approx(fit.history["chi2"][-round(600 / 1.3) :].mean())


def test_a_long_history_is_an_even_sample_of_a_short_one(mock):
    model = m2m.datasets.paper_model(100)
    short, long = (
        m2m.fit(model, mock, steps=n, free={"zsun": 1e-7}, **PAPER).history for n in (2000, 63_000)
    )
    assert len(long["time"]) <= 2000
    for name in "time", "chi2", "zsun", "weights":
        assert long[name][:63] == pytest.approx(short[name][::32], rel=1e-9)


def test_a_fit_takes_under_300_bytes_a_particle(mock):
    options = {"steps": 12, "free": {"zsun": 1e-6, "omega": 1e-3}, **PAPER}
    model = m2m.datasets.paper_model(300_000)
    m2m.fit(m2m.datasets.paper_model(), mock, **options)  # compiles outside the measurement
    tracemalloc.start()
    m2m.fit(model, mock, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 300_000 + 24 < 300


def test_strong_entropy_holds_the_weights_at_the_reference(start, mock):
    reference = start.particles.true_weights(sigma_in=0.2, sigma=0.15, potential=start.potential)
    fit = m2m.fit(start, mock, weight_prior=m2m.Entropy(1e7, reference=reference), steps=4000)
    assert fit.model.particles.w == pytest.approx(reference, rel=0.05)


@pytest.mark.parametrize(
    ("prior", "wanted"), [(stats.norm(1.15, 1e-3), 1.15), (stats.uniform(1.0, 0.2), 1.2)]
)
def test_a_prior_holds_a_parameter(mock, prior, wanted):
    fit = m2m.fit(
        m2m.datasets.paper_model(omega=1.1),
        mock,
        free=["omega"],
        priors={"omega": prior},
        weight_prior=None,
    )
    assert fit.model.potential.omega == pytest.approx(wanted, abs=0.003)


@pytest.mark.parametrize(
    ("options", "blamed"),
    [
        ({"eps": 1.0}, "eps"),
        ({"eps": 1e200}, "eps"),
        ({"free": {"zsun": 1.0}}, "the rate of zsun"),
        ({"free": {"omega": 10.0}}, "the rate of omega"),
    ],
)
def test_divergence_names_the_rate(start, mock, options, blamed):
    with pytest.raises(m2m.DivergenceError, match=f"Lower {blamed}"):
        m2m.fit(start, mock, steps=20_000, **PAPER | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["omga"]}, "Unknown free parameter 'omga'. Did you mean 'omega'"),
        ({"free": {"zsun": -1}}, "rate of zsun must be positive"),
        ({"free": ["vsun"]}, "Only a MeanV"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"dt": np.inf}, "dt must be finite"),
        ({"deltas": {"omega": 1}}, "in deltas"),
        (
            {"free": ["omega"], "priors": {"omega": stats.uniform(2, 1)}},
            "rules out its starting value",
        ),
        ({"free": ["omega"], "priors": {"omega": (1, 2)}}, "scipy.stats"),
        (
            {"free": ["zsun"], "priors": {"zsun": stats.norm(20 * u.pc, 5 * u.pc)}},
            "ignore the units",
        ),
        ({"weight_prior": 1.0}, "weight_prior must be"),
    ],
)
def test_bad_options_are_named(start, mock, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        m2m.fit(start, mock, **options)


def test_the_noise_of_few_particles_is_not_mistaken_for_divergence(mock):
    fit = m2m.fit(m2m.datasets.paper_model(20), mock, steps=5000, dt=0.5, eps=1e-12)
    assert np.mean(fit.history["chi2"][1:] > 4 * (fit.history["chi2"][:-1] + 12)) > 0.05


def test_a_step_too_long_for_the_orbits_is_named(start, mock):
    with pytest.warns(UserWarning, match="too long for periods of 4.83"):
        m2m.fit(start, mock, steps=5, dt=start.period, eps=1e-9)
    with pytest.raises(ValueError, match="too long"):
        m2m.evolve(m2m.Model(start.particles, m2m.Sheet(40, 0.2)), 10.0, dt=1.0)


def test_a_mean_that_no_particle_reaches_is_named(start):
    data = m2m.Observations([m2m.MeanV2([0, 7], [0.01, 0.01], 0.001, kernel=m2m.TopHat(0.1))])
    with pytest.raises(ValueError, match="No particle reaches the MeanV2 point at z = 7"):
        m2m.fit(start, data, weight_prior=None)


def test_a_mean_that_is_sometimes_empty_is_fitted(start):
    data = m2m.Observations([m2m.MeanV2([0, 0.5], [0.01, 0.02], 0.01, kernel=m2m.TopHat(0.02))])
    fit = m2m.fit(start, data, steps=2000, **PAPER)
    assert np.isfinite([fit.chi2, *fit.predicted, *fit.history["chi2"]]).all()
