"""Extreme deconvolution, and the dispersions that come from it."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from scipy.stats import multivariate_normal

import m2mlib as m2m
from m2mlib import catalogues
from m2mlib.catalogues import deconvolution as gaussians
from m2mlib.catalogues.deconvolution import WORKSPACE_COLUMNS, em_step

UPPER = np.triu_indices(3)
AMPLITUDES = np.array([0.7, 0.3])
MEANS = np.array([[5.0, 0.0, -10.0], [-20.0, -30.0, 10.0]])
COVARIANCES = np.array([[[200, 40, 0], [40, 100, 10], [0, 10, 50]], np.diag([900.0, 400, 300])])


def known_mixture(n, rng):
    """Rows of stars with errors of 5 km/s, of which two in three lack a radial velocity."""
    random = np.random.default_rng(rng)
    which = random.choice(2, n, p=AMPLITUDES)
    roots = np.linalg.cholesky(COVARIANCES + 25 * np.eye(3))[which]
    velocity = MEANS[which] + np.einsum("nij,nj->ni", roots, random.normal(size=(n, 3)))
    blind = random.normal(size=(n, 3))
    blind /= np.linalg.norm(blind, axis=1, keepdims=True)
    blind[::3] = 0
    velocity -= blind * np.sum(blind * velocity, axis=1, keepdims=True)
    return np.column_stack([velocity, np.tile(25 * np.eye(3)[UPPER], (n, 1)), blind, np.ones(n)])


@pytest.fixture(scope="module")
def stars():
    return catalogues.read(catalogues.mock(4000, sigma=15, rng=1))


def test_a_step_is_the_published_one_with_explicit_projections():
    rows = known_mixture(30, rng=1)
    rows[:, -1] = weights = np.arange(30) % 4
    density, b, B = np.zeros((30, 2)), np.zeros((30, 2, 3)), np.zeros((30, 2, 3, 3))
    for i, j in np.ndindex(30, 2):
        R = np.linalg.svd(rows[i : i + 1, 9:12])[2][1:] if i % 3 else np.eye(3)
        V, residual = COVARIANCES[j], R @ (rows[i, :3] - MEANS[j])
        T = R @ V @ R.T + 25 * np.eye(len(R))
        density[i, j] = multivariate_normal(cov=T).pdf(residual) * (2 * np.pi) ** (len(R) / 2)
        gain = V @ R.T @ np.linalg.inv(T)
        b[i, j], B[i, j] = MEANS[j] + gain @ residual, V - gain @ R @ V
    q = weights[:, None] * AMPLITUDES * density / (density @ AMPLITUDES)[:, None]
    means = np.einsum("ij,ijk->jk", q / q.sum(0), b)
    spread = np.einsum("ijk,ijl->ijkl", b - means, b - means) + B
    covariances = np.einsum("ij,ijkl->jkl", q / q.sum(0), spread)

    mixture = np.column_stack([MEANS, COVARIANCES[:, *UPPER], AMPLITUDES])
    likelihood = em_step(rows, mixture, mixture, np.empty((2, WORKSPACE_COLUMNS)), 0.0)
    assert likelihood == pytest.approx(weights @ np.log(density @ AMPLITUDES))
    expected = np.column_stack([means, covariances[:, *UPPER], q.sum(0) / q.sum()])
    np.testing.assert_allclose(mixture, expected, rtol=1e-9)


def test_a_known_mixture_is_recovered():
    rows = known_mixture(120_000, rng=2)
    mixture, converged = gaussians.fit_mixture(rows, *gaussians.first_mixture(rows, 2))
    assert converged
    np.testing.assert_allclose(mixture[:, :3], MEANS, atol=1.5)
    np.testing.assert_allclose(mixture[:, 3:9], COVARIANCES[:, *UPPER], rtol=0.08, atol=20)
    np.testing.assert_allclose(mixture[:, 9], AMPLITUDES, atol=0.015)
    assert mixture[0, 8] == pytest.approx(50, abs=3)  # 75 with the errors left in


def test_exact_velocities_give_the_sample_moments_and_their_errors():
    stars = catalogues.read(catalogues.mock(600, radial_fraction=1, rng=3))
    exact = replace(stars, covariance=0 * stars.covariance)
    profile = catalogues.dispersions(exact, [-1, 1], bootstraps=900, rng=1)
    w = stars.velocity[:, 2]
    assert profile.v2.value == pytest.approx(w.var(), rel=1e-4)
    assert profile.mean_v.value == pytest.approx(w.mean())
    assert profile.v2.error == pytest.approx(np.std((w - w.mean()) ** 2) / 600**0.5, rel=0.12)
    assert profile.mean_v.error == pytest.approx(w.std() / 600**0.5, rel=0.12)


def test_proper_motions_alone_recover_the_mock(stars):
    profile = catalogues.dispersions(stars, [-100, -20, 20, 100, 101] * u.pc, bootstraps=30, rng=1)
    (v2,) = profile
    assert isinstance(v2, m2m.MeanV2) and isinstance(v2.kernel, m2m.TopHat) and profile.physical
    np.testing.assert_allclose(v2.z, [-0.06, 0, 0.06], atol=1e-12)
    np.testing.assert_allclose(v2.kernel.width, [0.08, 0.04, 0.08])
    assert np.all(np.abs(v2.value - 225) < 5 * v2.error) and np.all(v2.error < 45)
    assert np.all(np.abs(profile.mean_v.value + 7) < 5 * profile.mean_v.error)
    assert profile.left_out == {3: "fewer than 50 stars"}
    assert profile.counts.sum() + profile.outside == len(stars)


def test_only_the_seed_matters_and_rounding_does_not(stars):
    def errors(stars, rng):
        return catalogues.dispersions(stars, [0, 0.03], bootstraps=10, rng=rng).error

    jogged = replace(stars, velocity=stars.velocity * (1 + 1e-15))
    assert errors(stars, 1) == errors(stars, np.random.default_rng(1)) != errors(stars, 2)
    assert errors(jogged, 1) == pytest.approx(errors(stars, 1), rel=1e-5)


@pytest.mark.parametrize("field", [[0, 0, 1], [0.8, 0, 0.6]], ids=["pole", "one field"])
def test_proper_motions_that_hide_w_are_refused(stars, field):
    with pytest.raises(ValueError, match="needs more stars, or radial velocities"):
        catalogues.dispersions(stars[stars.direction @ field > 0.95], [-1, 1], min_stars=10)


def test_wild_outliers_do_not_break_the_fit():
    stars = catalogues.read(catalogues.mock(200, radial_fraction=1, rng=4))
    velocity = stars.velocity.copy()
    velocity[:2] = [[2000, -900, 1500], [-700, 100, 300]]
    wild = replace(stars, velocity=velocity, covariance=0 * stars.covariance)
    profile = catalogues.dispersions(wild, [-1, 1], components=3, bootstraps=30, rng=1)
    assert profile.value == pytest.approx(velocity[:, 2].var(), rel=1e-3)


def test_an_unsettled_fit_says_so(stars, monkeypatch):
    monkeypatch.setattr(gaussians, "MAX_ROUNDS", 1)
    with pytest.warns(m2m.ConvergenceWarning, match="start at z = 0"):
        catalogues.dispersions(stars, [0, 0.1], bootstraps=2, rng=1)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (16, {}, "boundaries"),
        ([0.1, -0.1], {}, "increasing"),
        ([25, 50], {}, "same unit"),
        ([0, 1], {"bootstraps": 1}, "at least 2"),
        ([0, 1], {"components": 50}, "limit of 8"),
    ],
)
def test_bad_options_are_explained(stars, edges, options, message):
    with pytest.raises(ValueError, match=message):
        catalogues.dispersions(stars, edges, **options)


def test_the_number_of_cores_does_not_matter(stars, monkeypatch):
    def errors(cores):
        monkeypatch.setattr("m2mlib.catalogues.kinematics.cores", lambda: cores)
        return catalogues.dispersions(stars, [0, 0.02, 0.04], bootstraps=20, rng=1).error

    assert np.array_equal(errors(1), errors(3))
