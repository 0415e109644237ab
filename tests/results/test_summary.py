"""The summary: its numbers, its statuses, its files, and the table that a notebook makes of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table, vstack
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import m2mlib as m2m
from m2mlib import sphere
from m2mlib.model.quantities import Derived
from m2mlib.results import quotation
from m2mlib.results.summary import Row, statuses

from ..conftest import FILES, summary_row
from ..sphere import known

pytestmark = pytest.mark.filterwarnings("ignore::m2mlib.ReliabilityWarning")
INTERVALS = "low_95", "low", "value", "high", "high_95"
PERCENTILES = 2.5, 16, 50, 84, 97.5


def numbers(row):
    return [row[key] for key in INTERVALS]


@pytest.fixture(scope="module")
def chain(gaia):
    fit = m2m.fit(m2m.Model.guess(gaia, n=400, rng=1), gaia, free=["zsun", "omega"])
    return m2m.sample(fit, draws=200, thin=200, rng=1)


def test_a_chain_s_rows_are_the_percentiles_of_its_draws(chain):
    mass, zsun, omega = table = chain.summary()
    assert table.colnames == [
        *("name", "value", "low", "high", "low_95", "high_95", "unit", "radius", "status")
    ]
    assert numbers(zsun) == pytest.approx(np.percentile(chain["zsun"], PERCENTILES))
    # A uniform density has Σ = ω² z / (2π G) within ±z.
    column = chain["omega"] ** 2 * 0.2 / (2 * np.pi * known.G) / 1e6
    assert numbers(mass) == pytest.approx(np.percentile(column, PERCENTILES))
    assert (mass["name"], mass["radius"], mass["status"]) == ("mass", 0.2, "measured")
    assert omega["radius"] is np.ma.masked
    assert [*map(u.Unit, table["unit"])] == [u.Msun / u.pc**2, u.kpc, u.km / u.s / u.kpc]


def test_a_fit_s_intervals_are_near_its_chain_s(chain):
    """The 16th percentile of 200 draws scatters by 0.11 σ."""
    for of_fit, of_chain in zip(chain.fit.summary(), chain.summary(), strict=True):
        sigma = (of_fit["high"] - of_fit["low"]) / 2
        assert numbers(of_fit)[1:4] == pytest.approx(numbers(of_chain)[1:4], abs=0.5 * sigma)
    assert sigma == pytest.approx(chain.fit.errors["omega"], rel=0.02)


def test_a_fit_s_intervals_stay_within_the_prior(default_fit):
    settings = default_fit.settings | {"priors": default_fit.settings["priors"].copy()}
    settings["priors"]["omega"] = stats.uniform(1.0, 0.3)
    omega = summary_row(replace(default_fit, settings=settings), "omega")
    assert 1.0 < omega["low_95"] < omega["value"] < omega["high_95"] < 1.3


def test_a_fit_by_steps_has_values_without_intervals(small_fit):
    omega = summary_row(small_fit, "omega")
    assert omega["value"] == small_fit.model.potential.omega and omega["low"] is np.ma.masked


def test_draws_as_wide_as_their_prior_are_not_called_measured(chain):
    draws = chain.settings["priors"]["zsun"].rvs(size=(1, 200), random_state=1)
    wide = replace(chain, draws=chain.draws | {"zsun": draws})
    assert list(wide.summary()["status"]) == ["measured", "prior", "measured"]


@pytest.mark.filterwarnings("error")
def test_summaries_of_any_geometry_stack_and_come_back_from_a_file(chain, start, mock, tmp_path):
    names = "warned_fit_format_3.nc", "galaxy_checkpoint_format_3.nc"
    nothing_free = replace(chain.fit, data=mock, predicted=mock.value, model=start)
    nothing_free = replace(nothing_free, settings=chain.fit.settings | {"free": ()})
    results = [chain, nothing_free, *(m2m.load(FILES / name) for name in names)]
    stack = vstack([result.summary() for result in results])
    stack.write(tmp_path / "all.ecsv")
    back = Table.read(tmp_path / "all.ecsv")
    for key in *INTERVALS, "radius":
        assert np.array_equal(np.ma.filled(back[key], -1), np.ma.filled(stack[key], -1))
    assert back.meta["serious_findings"][0] == "poor-fit"
    stack.write(tmp_path / "all.tex")
    latex = (tmp_path / "all.tex").read_text()
    assert "upper limit" in latex and "nan" not in latex


def test_a_parameter_called_mass_keeps_its_own_row(tmp_path):
    own = sphere.CustomMass(lambda r, mass: mass * r**3 / (r**2 + known.RADIUS**2) ** 1.5, mass=2e5)
    data = known.profiles(rng=1, error=0.1, points=8)
    model = m2m.Model.guess(data, potential=own, n=200, rng=1)
    fit = m2m.schwarzschild.fit(model, data, free=["mass"])
    derived, parameter = fit.summary()
    assert (derived["name"], parameter["name"]) == ("derived_mass", "mass")
    assert parameter["value"] == pytest.approx(fit.model.parameters["mass"])

    # A saved chain lacks the code to evaluate the mass with, but can still be read.
    m2m.schwarzschild.sample(fit, draws=2, chains=1, warmup=20, rng=1).save(tmp_path / "chain.nc")
    assert len(m2m.load(tmp_path / "chain.nc").summary()) == 1
    assert len(m2m.load(tmp_path / "chain.nc", potential=own).summary()) == 2


def test_a_sphere_s_mass_is_not_quoted_beyond_its_velocities():
    (x, y, _), (*_, v) = known.stars(2000, 1)
    inner = np.hypot(x, y) < 0.1
    data = sphere.from_stars(x[inner], y[inner], v_los=v[inner], half_light_radius=0.25)
    model = m2m.Model.guess(data, potential=sphere.Plummer(1e7, 0.25), n=100, rng=1)
    fit = m2m.fit(model, data, free=["stellar_mass"])
    assert summary_row(fit, "mass")["radius"] == pytest.approx(0.1, rel=0.02)
    assert "wolf_mass" not in fit.summary()["name"]
    (hatched,) = m2m.plot.radial_profile(fit).axes[0].patches
    assert hatched.get_x() == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(
    ("potential", "limited", "expected"),
    [
        (sphere.NFW(0.1, 1.0), "scale_density", "upper limit"),
        (sphere.NFW(0.1, 1.0), "inner_slope", "prior"),
        (sphere.NFW(0.1, 1.0) + known.PLUMMER, "scale_density", "prior"),
    ],
)
def test_a_parameter_s_limit_limits_the_mass_only_if_it_scales_all_of_it(
    potential, limited, expected
):
    mass = Derived("mass", len, "Msun", 1.0, "", tuple(potential.parameters))
    found = [m2m.Finding("at-lowest-value", "", (limited,))]
    assert statuses(found, [limited], [mass], potential, at_mode={limited: 0.1}, of_draws={}) == (
        {limited: "upper limit"},
        {"mass": expected},
    )


@pytest.mark.medium
def test_a_narrow_prior_is_no_upper_limit():
    old = m2m.load(FILES / "warned_fit_format_3.nc")
    priors = {"scale_density": stats.lognorm(0.05, scale=old.start.potential.scale_density)}
    fit = m2m.schwarzschild.fit(old.start, old.data, free=["scale_density"], priors=priors)
    assert summary_row(fit, "mass")["status"] == "prior"
    assert summary_row(fit, "dispersion")["status"] == "upper limit"


def test_a_quantity_of_one_s_own_is_no_better_measured_than_the_mass():
    chain = m2m.load(FILES / "checkpoint_format_4.nc")
    other = chain.estimate(lambda potential: potential.mass_within(0.01))
    assert str(quotation.quote(chain, other)).startswith("< ")
    assert quotation.quote(chain, other, grows_with_mass=False).row.status == "prior"


@given(st.floats(-30, 30), st.floats(-6, 0.5), st.sampled_from([-1, 1]))
def test_a_quotation_has_enough_digits_for_its_error(log_value, log_relative_error, sign):
    value = sign * 10**log_value
    error = abs(value) * 10**log_relative_error
    row = Row.of("x", value + error * np.array([-2, -1, 0, 1, 1.6, 2]), "", np.nan, "measured")
    written, written_error = map(float, str(quotation.Quotation(row, ())).split(" ± "))
    assert written == pytest.approx(value, rel=0, abs=0.06 * error)
    assert written_error == pytest.approx(error, rel=0.06, abs=0)


def test_a_notebook_s_table_gives_the_units_the_statuses_and_the_verdict(chain):
    lines = [("height", quotation.quote(chain, "zsun", unit="pc", scale=1e-3), "-1"), ("n", "3")]
    heading, height, other, verdict, *_ = quotation.as_text(lines, "paper").splitlines()
    assert heading.split()[-3:] == ["unit", "status", "paper"]
    assert height.split()[-3:] == ["pc", "measured", "-1"] and other.split() == ["n", "3"]
    assert verdict.startswith("NOT TRUSTED (poor-fit)")
    record = json.loads(json.dumps(quotation.as_record(lines), allow_nan=False))
    assert record["summary"]["height"]["value"] == pytest.approx(1e3 * np.median(chain["zsun"]))
    assert record["results"]["n"] == "3" and record["trusted"] is False
