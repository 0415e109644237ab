"""Findings: their codes, the checks that make them, and how results inherit them."""

import ast
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

import m2mlib as m2m
from benchmarks import faint, faint_mocks
from m2mlib import catalogues, sphere
from m2mlib.model import findings
from m2mlib.results import diagnosis, migration

from ..conftest import FILES, ROOT, codes, summary_row
from ..sphere import known

pytestmark = pytest.mark.filterwarnings("ignore::m2mlib.ReliabilityWarning")
KINDS = {"serious": findings.SERIOUS, "minor": findings.MINOR, "note": findings.NOTES}


def test_the_manual_lists_every_code_once_and_the_library_gives_no_other():
    manual = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| (`.*`) \| (serious|minor|note) \|", manual)
    listed = [(code, kind) for cell, kind in rows for code in re.findall(r"`(.*?)`", cell)]
    assert sorted(listed) == sorted((code, kind) for kind in KINDS for code in KINDS[kind])

    given = {*migration._OLD_WARNINGS, *migration._OLD_NOTES}
    for path in (ROOT / "m2mlib").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_call = isinstance(node, ast.Call) and node.args
            if is_call and re.search(r"(^Finding|log\.add)$", ast.unparse(node.func)):
                given |= {x.value for x in node.args[:1] if isinstance(x, ast.Constant)}
    assert given == set.union(*KINDS.values())


def sets_of_unit_errors(*sizes):
    kernel = m2m.TopHat(1.0)
    return m2m.Observations(
        m2m.Density(np.arange(n), np.full(n, 9.0), 1.0, kernel=kernel) for n in sizes
    )


def with_chi2(data, *values):
    """A prediction that gives each data set this χ²."""
    offsets = [np.full(len(c), np.sqrt(x / len(c))) for c, x in zip(data, values, strict=True)]
    return data.value + np.concatenate(offsets)


def test_one_bad_set_is_named_although_the_total_is_good():
    data = sets_of_unit_errors(100, 8, 8)
    (finding,) = diagnosis.high_chi2(data, with_chi2(data, 51, 8, 33))
    assert finding.serious and "χ² = 33 for the 8 points of Density data[2]" in finding.text


def test_several_bad_sets_give_one_finding_that_names_the_worst():
    """The tail probabilities of both sets are too small for a floating-point number."""
    data = sets_of_unit_errors(500, 50, 10)
    (finding,) = diagnosis.high_chi2(data, with_chi2(data, 4000, 9000, 10))
    assert "data[1]" in finding.text and "1 other data set" in finding.text


def test_the_number_of_sets_is_allowed_for():
    chi2 = stats.chi2.isf(1e-3, 10)
    alone, among_many = sets_of_unit_errors(10), sets_of_unit_errors(*[10] * 20)
    assert diagnosis.high_chi2(alone, with_chi2(alone, chi2))
    assert not diagnosis.high_chi2(among_many, with_chi2(among_many, chi2, *[10] * 19))


def test_a_slight_excess_among_many_points_is_only_a_note():
    data = sets_of_unit_errors(5000)
    (finding,) = diagnosis.high_chi2(data, with_chi2(data, 5500))
    assert (finding.code, finding.serious) == ("imperfect-fit", False)


def test_pure_noise_raises_false_alarms_at_no_more_than_the_stated_rate():
    """1% of 2,000 trials is 20, and chance would give over 38 once in 10,000 runs."""
    data, rng = sets_of_unit_errors(5, 12, 40, 8), np.random.default_rng(1)
    predictions = data.value + rng.normal(size=(2000, data.size))
    assert sum(bool(diagnosis.high_chi2(data, y)) for y in predictions) <= 38
    assert sum(bool(diagnosis.low_chi2(data, y, 0)) for y in predictions) <= 38


def test_a_low_chi2_allows_for_what_the_model_can_absorb():
    data = sets_of_unit_errors(20)
    assert diagnosis.low_chi2(data, with_chi2(data, 2), fitted_numbers=3)
    assert not diagnosis.low_chi2(data, with_chi2(data, 2), fitted_numbers=15)


@pytest.mark.medium
def test_errors_that_are_too_large_are_noted_in_a_sphere():
    sound, truth = known.profiles(rng=1), {"mass": known.MASS, "radius": known.RADIUS}
    wide = m2m.Observations(replace(c, error=5 * c.error) for c in sound)
    assert "low-chi2" not in codes(known.plummer_fit(sound, **truth))
    assert "low-chi2" in codes(known.plummer_fit(wide, **truth))


@pytest.mark.medium
@pytest.mark.parametrize(("factor", "is_far"), [(0.3, True), (1.0, False), (3.0, True)])
def test_a_mass_far_from_wolfs_estimate_is_serious(factor, is_far):
    (x, y, _), (*_, v) = known.stars(400, 1)
    data = sphere.from_stars(x, y, v_los=v, half_light_radius=0.25)
    potential = sphere.Plummer(factor * 2e7, 0.25)
    fit = m2m.fit(m2m.Model.guess(data, potential=potential, n=100, rng=1), data)
    assert ("wolf-mismatch" in codes(fit)) == is_far != fit.trusted
    assert summary_row(fit, "mass")["status"] == "prior"  # since nothing was free


def test_a_chain_inherits_the_findings_of_its_fit_and_its_data(gaia, tmp_path):
    gaia.write(tmp_path / "gaia.csv")
    table = Table.read(tmp_path / "gaia.csv")
    table["mean_vv"] = 0.0
    data = m2m.Observations.read(table)
    fit = m2m.fit(m2m.Model.guess(data, n=400, rng=1), data, free=["omega"])
    chain = m2m.sample(replace(fit, converged=False), draws=3, rng=1)
    assert codes(data) == ["unread-column"]
    assert codes(fit) == ["poor-fit", "unread-column"]
    assert codes(chain) == ["poor-fit", "not-converged", "short-chain", "unread-column"]
    assert chain.caveats == fit.caveats == (fit.findings[0].text,)
    assert chain.advice == chain.findings[2].text and not chain.notes
    chain.save(tmp_path / "chain.nc")
    assert m2m.load(tmp_path / "chain.nc").findings == chain.findings


def test_a_prior_that_a_chain_replaces_takes_its_finding_with_it(mock):
    model = m2m.Model.guess(mock, potential=m2m.Harmonic(0.5), n=400, rng=1)
    fit = m2m.fit(model, mock, free=["omega"], priors={"omega": stats.norm(0.5, 0.05)})
    assert "prior-conflict" in codes(m2m.sample(fit, draws=2, rng=1))
    widened = m2m.sample(fit, priors={"omega": stats.norm(1, 1)}, draws=2, rng=1)
    assert "prior-conflict" not in codes(widened)


def test_a_chain_that_holds_an_unmeasured_parameter_fixed_is_cured_of_it(gaia):
    model = m2m.Model.guess(gaia, potential=m2m.Sheet(40, 0.2) + m2m.Halo(0.002), n=400, rng=1)
    fit = m2m.fit(model, gaia, free=["surface_density", "halo_density"])
    assert "unmeasured-parameter" in codes(fit)
    chain = m2m.sample(fit, free=["surface_density"], draws=2, rng=1)
    assert "unmeasured-parameter" not in codes(chain)


@pytest.mark.filterwarnings("error::m2mlib.ReliabilityWarning")
def test_a_fit_that_was_stopped_early_gives_no_warning_but_is_not_trusted(start, mock):
    fit = m2m.fit(start, mock, steps=2, dt=0.01, eps=1e-6)
    assert codes(fit) == ["poor-fit", "starting-weights"]


def test_what_a_catalogue_s_reader_found_reaches_its_profiles():
    table = catalogues.mock(600, rng=1)
    table.rename_column("parallax_error", "parallax_uncertainty_x")
    stars = catalogues.read(table)
    profile = catalogues.dispersions(stars, [-0.2, 0.2], bootstraps=2, rng=1, progress=False)
    assert "unread-errors" in codes(stars)
    assert set(stars.findings) <= set(m2m.Observations([profile.v2]).findings)


def test_an_older_file_gets_codes_and_the_newer_checks():
    """Release 1.2 saved this fit to a dwarf whose dispersion is not resolved."""
    old = m2m.load(FILES / "warned_fit_format_3.nc")
    assert {"unmeasured-mass", "incomplete-rows", "assumed-profile"} < set(codes(old))
    assert old.caveats[0].startswith("These data cannot measure the mass") and not old.trusted
    assert "unresolved-dispersion" in codes(old)
    assert summary_row(old, "mass")["status"] == "upper limit"


@pytest.mark.parametrize("path", sorted(FILES.glob("*.nc")), ids=lambda path: path.stem)
def test_every_released_file_has_a_summary_and_keeps_it_when_saved_again(path, tmp_path):
    old = m2m.load(path)
    old.save(tmp_path / "again.nc")
    again = m2m.load(tmp_path / "again.nc")
    assert (repr(again), again.explain()) == (repr(old), old.explain())
    assert repr(pickle.loads(pickle.dumps(old))) == repr(old)  # as a pool of processes returns it
    assert set(old.settings["priors"]) <= set(old.summary()["name"])
    assert "earlier-warning" not in codes(old)


@pytest.mark.slow
def test_sound_faint_dwarfs_are_trusted():
    """At the allowed rate of 5%, over 3 untrusted mocks in 12 has a chance of 0.2%."""
    fits = [faint.fitted(faint_mocks.mock(seed).stars) for seed in range(100, 112)]
    assert sum(not fit.trusted for fit in fits) <= 3
