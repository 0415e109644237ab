"""Velocity histograms from stars and from snapshots."""

import numpy as np
import pytest
from scipy import stats

import m2mlib as m2m
from m2mlib import catalogues

EDGES, NEAR = np.linspace(-55, 41, 13), (-0.1, 0.1)
COOL = 12 / np.sqrt(1.6)  # the mock's two components
TRUTH = sum(a * np.diff(stats.norm(-7, s).cdf(EDGES)) for a, s in [(0.8, COOL), (0.2, 2 * COOL)])


def mock_velocities(n, rng):
    return rng.normal(size=n) * np.where(rng.random(n) < 0.2, 2 * COOL, COOL) - 7


def mean_chi2(histograms):
    return np.mean([m2m.Observations([each]).chi2(TRUTH) for each in histograms]) / TRUTH.size


def test_exact_samples_give_their_fractions_and_no_empty_bin_is_exact():
    rng = np.random.default_rng(1)
    z, vz, w = rng.uniform(-0.2, 0.2, 600), rng.normal(0, 8, 600).round(), rng.uniform(size=600)
    found = catalogues.bin_velocities(z, vz, EDGES, z_range=NEAR, weights=w, population=1)
    seen = m2m.Model(m2m.Particles(z, vz, [w, w]), m2m.Harmonic(1)).predict(found)
    assert found.value == pytest.approx(seen, abs=1e-6)
    assert found.population == 1
    assert seen[0] == 0 < 1 / 600 < found.error[0] < 3 / 300


@pytest.mark.parametrize(("error", "weighted"), [(0, False), (0, True), (5, False)])
@pytest.mark.slow
def test_errors_of_samples_match_their_scatter(error, weighted):
    rng, found = np.random.default_rng(2), []
    for _ in range(40):
        vz = mock_velocities(1500, rng) + error * rng.normal(size=1500)
        options = {"vz_error": error, "weights": rng.exponential(size=1500) if weighted else 1.0}
        found.append(catalogues.bin_velocities(0 * vz, vz, EDGES, z_range=NEAR, **options))
    # The mean of 480 squares scatters by 0.08.
    assert mean_chi2(found) == pytest.approx(1, abs=0.35)
    peak = np.mean([each.value[5:7].sum() for each in found])
    assert peak == pytest.approx(TRUTH[5:7].sum(), abs=0.015)  # 0.05 lower with the errors left in


@pytest.mark.slow
def test_proper_motions_alone_give_the_true_histogram():
    rng = np.random.default_rng(3)
    mocks = (catalogues.read(catalogues.mock(3000, rng=rng)) for _ in range(25))
    found = [catalogues.histogram(stars, EDGES, z_range=NEAR) for stars in mocks]
    assert mean_chi2(found) == pytest.approx(1, abs=0.45)
    assert np.mean([each.value for each in found], axis=0) == pytest.approx(TRUTH, abs=0.02)


def test_too_few_stars_or_too_narrow_bins_are_explained():
    vz = np.random.default_rng(4).normal(size=500)
    with pytest.raises(ValueError, match="Only 0 stars"):
        catalogues.bin_velocities(0 * vz, vz, EDGES, z_range=(1, 2))
    with pytest.raises(ValueError, match="Use wider bins"):
        catalogues.bin_velocities(0 * vz, vz, np.linspace(-1, 1, 30), z_range=NEAR, vz_error=0.7)


@pytest.mark.medium
def test_the_shipped_histogram_is_the_one_that_hipparcos_gives():
    stars = catalogues.read(catalogues.hipparcos())
    colour, single = stars.table["b_v"].data, stars.table["solution_type"] == 5
    magnitude = stars.table["hp_mag"].data + 5 * np.log10(stars.table["parallax"].data / 100)
    dwarfs = stars[single & (colour > 0.3) & (colour < 0.55) & (magnitude > 2) & (magnitude < 5)]
    (shipped,) = m2m.datasets.hipparcos_velocities()
    made = catalogues.histogram(dwarfs, shipped.edges, z_range=shipped.z_range)
    assert np.all(np.abs(made.value - shipped.value) < shipped.error / 100)
    assert made.covariance == pytest.approx(shipped.covariance, rel=0.01, abs=1e-8)
