"""The default sampler, against exact posteriors, NUTS and known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import m2mlib as m2m
from benchmarks import agreement, calibration, untuned

pytestmark = pytest.mark.filterwarnings("ignore::m2mlib.ReliabilityWarning")


def test_with_no_information_it_returns_the_priors(start, mock):
    vague = m2m.Observations(replace(c, error=c.error * 1e12) for c in mock)
    priors = {"zsun": stats.uniform(0, 0.1), "omega": stats.norm(1.0, 1.0)}
    chain = m2m.sample(m2m.fit(start, vague, free=list(priors), priors=priors), draws=300, rng=1)
    assert stats.kstest(chain["zsun"][0], priors["zsun"].cdf).pvalue > 1e-4
    assert stats.kstest(chain["omega"][0], stats.truncnorm(-1, np.inf, 1, 1).cdf).pvalue > 1e-4


@pytest.mark.medium
def test_precise_data_give_the_gaussian_at_the_mode(default_fit):
    data = default_fit.data
    exact = zip(data, data.split(default_fit.predicted), strict=True)
    precise = m2m.Observations(replace(c, value=y, error=c.error / 30) for c, y in exact)
    options = {"free": ["zsun", "omega"], "weight_prior": m2m.GaussianProcess(amplitude=0.01)}
    gaussian = m2m.schwarzschild.fit(default_fit.start, precise, **options)
    chain = m2m.sample(m2m.fit(default_fit.start, precise, **options), draws=400, rng=2)
    for name, error in gaussian.errors.items():
        assert (
            stats.kstest(
                chain[name][0], stats.norm(gaussian.model.parameters[name], error).cdf
            ).pvalue
            > 1e-4
        )


def test_each_draw_is_a_model_that_gives_its_chi2(default_fit):
    chain = m2m.sample(default_fit, draws=5, rng=3)
    for model, chi2 in zip(chain.models(), chain["chi2"][0], strict=True):
        averaged = [
            model.particles.w @ m2m.schwarzschild.kernels(model, c) for c in default_fit.data
        ]
        assert default_fit.data.chi2(np.concatenate(averaged)) == pytest.approx(
            chi2, abs=1, rel=0.2
        )


def test_potentials_and_estimates_cover_every_draw(default_fit):
    chain = m2m.sample(default_fit, draws=5, chains=2, thin=4, rng=4)
    assert [p.omega for p in chain.potentials()] == chain["omega"].ravel().tolist()
    pull = chain.estimate(lambda potential: potential.force([-1.0, -2.0]))
    squares = chain["omega"] ** 2
    assert pull.draws[..., 0] == pytest.approx(squares)
    assert [*pull.mean, *pull.std] == pytest.approx(
        np.outer([squares.mean(), squares.std()], [1, 2]).ravel()
    )
    assert pull.interval(0.5)[:, 0] == pytest.approx(np.percentile(squares, [25, 75]))
    assert f"{np.median(squares):.3g}" in repr(chain.estimate(lambda p: p.omega**2))


def test_the_gibbs_samplers_options_redo_the_fit_step_by_step(default_fit):
    options = {"draws": 2, "warmup": 0, "steps": 300, "rng": 5}
    stepped = m2m.fit(
        default_fit.start, default_fit.data, free=["zsun", "omega"], weight_prior=None
    )
    chain = m2m.sample(default_fit, **options)
    assert np.array_equal(chain["omega"], m2m.sample(stepped, **options)["omega"])
    assert "starting-weights" in repr(chain)


@pytest.mark.slow
@pytest.mark.parametrize("case", [0, 3])
def test_it_agrees_with_nuts(case):
    _, data, potential, observer, height = list(agreement.cases(seed=2))[case]
    model = agreement.start(data, potential, 2, seed=2, n=400)
    (_, ours, _), (_, nuts, _) = agreement.compare(model, data, observer, height, seed=2)
    for name in "column", *observer:
        # The aims are 0.3σ and 25%, to which 1,000 draws of each add noise of 0.05σ and 4%.
        assert ours[name].mean() == pytest.approx(nuts[name].mean(), abs=0.45 * nuts[name].std())
        assert ours[name].std() == pytest.approx(nuts[name].std(), rel=0.35)


@pytest.mark.slow
def test_a_small_calibration_and_the_untuned_problems():
    ranks = [
        row[name]
        for truth in ("power-law", "lowered", "bump")
        for row in (calibration.trial(f"m2m/{truth}", seed, draws=40) for seed in range(1000, 1006))
        for name in ("zsun", "column to 1 kpc")
    ]
    rows = [untuned.trial(seed, draws=50) for seed in range(1000, 1010)]
    offsets = [*stats.norm.ppf(np.clip(ranks, 0.01, 0.99)), *(row["omega"] for row in rows)]
    # For 46 honest errors, both bounds are four standard deviations away.
    assert 0.6 < np.sqrt(np.mean(np.square(offsets))) < 1.45
    assert [row["warnings"] for row in rows] == [[]] * 10
