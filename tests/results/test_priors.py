"""A result says when its data contradict a prior, and warns only of what the user can act on."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import m2mlib as m2m
from m2mlib import sphere

from ..conftest import PAPER, codes, explained, summary_row
from ..sphere import known
from ..sphere.known import MASS, RADIUS

pytestmark = pytest.mark.filterwarnings("error::m2mlib.ReliabilityWarning")
HALO = ["scale_density", "scale_radius", "inner_slope"]


@pytest.fixture(scope="module")
def profiles():
    return known.profiles(rng=1, error=0.1, points=8)


@pytest.mark.medium
@pytest.mark.parametrize("solver", [m2m, m2m.schwarzschild])
@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.uniform(0.05 * MASS, 0.65 * MASS), "presses on the upper bound of its prior, 7e"),
        (stats.uniform(1.4 * MASS, MASS), "presses on the lower bound"),
        (stats.loguniform(MASS / 1e3, 0.8 * MASS), "presses on the upper bound"),
        (stats.norm(0.6 * MASS, 0.02 * MASS), "lies far out in its prior"),
        (stats.lognorm(0.1, scale=2 * MASS), "lies far out in its prior"),
    ],
)
def test_data_that_contradict_a_prior_say_so(solver, prior, message, profiles):
    options = {"mass": prior.median(), "radius": RADIUS, "priors": {"stellar_mass": prior}}
    with pytest.warns(m2m.ReliabilityWarning) as caught:  # the fit may also be poor
        fit = known.plummer_fit(profiles, solver, **options)
    assert message in str(caught[-1].message)
    assert "cannot measure" not in repr(fit) and not fit.trusted
    row = summary_row(fit, "stellar_mass")
    assert 0 < row["low_95"] <= row["value"] * (1 + 1e-9) <= row["high_95"] * (1 + 2e-9) < np.inf
    if "presses" in message:
        assert row["status"] == summary_row(fit, "mass")["status"] == "prior"


@pytest.mark.parametrize(
    "prior",
    [
        stats.uniform(0, 1.3 * MASS),
        stats.norm(1.1 * MASS, 0.1 * MASS),
        stats.lognorm(1, scale=MASS / 5),
    ],
)
def test_a_prior_that_holds_the_answer_is_no_warning(prior, profiles):
    options = {"mass": prior.median(), "radius": RADIUS, "priors": {"stellar_mass": prior}}
    mass, error = known.mass_of(profiles, **options)
    assert mass == pytest.approx(MASS, abs=3 * error)


def test_a_start_that_is_far_off_is_a_prior_that_is_far_off(profiles):
    with pytest.warns(m2m.ReliabilityWarning, match="lies far out in its prior"):
        known.plummer_fit(profiles, mass=100 * MASS, radius=RADIUS)


def test_a_disc_says_so_too_by_any_method(mock):
    start, priors = m2m.datasets.paper_model(300, omega=0.8), {"omega": stats.uniform(0.5, 0.4)}
    with pytest.warns(m2m.ReliabilityWarning):
        at_a_mode = m2m.schwarzschild.fit(start, mock, free=["omega"], priors=priors)
    with pytest.warns(m2m.ReliabilityWarning):
        by_steps = m2m.fit(start, mock, free={"omega": 1e-3}, priors=priors, steps=20_000, **PAPER)
    for fit in at_a_mode, by_steps:
        assert any("omega presses on the upper bound" in caveat for caveat in fit.caveats)


def halo_fit(data):
    start = m2m.Model.guess(data, potential=sphere.NFW(0.1, 0.5, 0.5), n=500, rng=1)
    return m2m.schwarzschild.fit(start, data, free=HALO)


@pytest.fixture(scope="module")
def dwarf():
    (x, y, _), (*_, v) = known.stars(150, 1)
    return halo_fit(sphere.from_stars(x, y, v_los=v, fair_sample=True))


def test_a_halos_degeneracy_is_a_line_and_no_warning(dwarf):
    assert dwarf.narrowing["scale_density"] > 2 / 3 and not dwarf.caveats
    assert "is normal: quote the mass" in explained(dwarf)
    assert summary_row(dwarf, "mass")["status"] == "measured"
    assert summary_row(dwarf, "scale_density")["status"] == "prior"


def test_a_mass_that_is_not_measured_is_one_warning():
    (x, y, _), (*_, v) = known.stars(40, 1)
    data = sphere.from_stars(
        x,
        y,
        v_los=v + np.random.default_rng(1).normal(0, 60, 40),
        v_los_error=60,
        half_light_radius=0.25,
    )
    with pytest.warns(m2m.ReliabilityWarning, match="only an upper limit") as caught:
        fit = halo_fit(data)
    assert len(caught) == 1 and codes(fit) == ["unresolved-dispersion", "assumed-profile"]


def test_a_chain_counts_the_draws_whose_j_factor_diverges(dwarf):
    slopes = np.array([[0.5, 1.0, 1.6, 1.9]])
    draws = {"inner_slope": slopes, "chi2": 0 * slopes}
    chain = m2m.Chain(fit=dwarf, draws=draws, snapshots={}, acceptance={}, settings={})
    with pytest.warns(m2m.ReliabilityWarning, match="2 of the 4 draws.*inner cutoff") as caught:
        estimate = chain.estimate(lambda potential: potential.j_factor(80))
    assert len(caught) == 1 and "WARNING: This concerns 2 of" in repr(estimate)
    far = replace(chain, fit=replace(dwarf, model=replace(dwarf.model, distance=80.0)))
    assert "divergent-j-factor" in codes(far)
    assert "divergent-j-factor" not in codes(
        replace(far, draws=draws | {"inner_slope": slopes / 2})
    )
    with warnings.catch_warnings(action="error"):
        replace(chain, draws=draws | {"inner_slope": slopes / 2}).estimate(lambda p: p.j_factor(80))
