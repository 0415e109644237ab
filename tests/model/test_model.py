"""Kernels, constraints, particles and the data sets."""

import astropy.units as u
import numpy as np
import pytest
from scipy import integrate, stats

import m2mlib as m2m
from m2mlib.paper.orbits import adiabatically_evolved

K = {"kernel": m2m.Epanechnikov(0.1)}
HARMONIC = m2m.Harmonic(1.3)


@pytest.mark.parametrize(
    ("kernel", "variance"), [(m2m.Epanechnikov(0.3), 0.09 / 5), (m2m.TopHat(0.3), 0.09 / 12)]
)
def test_kernels_and_their_stand_ins_have_unit_area_and_one_variance(kernel, variance):
    for k in kernel, kernel.smooth:
        moments = [
            integrate.quad(lambda x, k=k, p=p: x**p * k(x), -k.reach, k.reach)[0] for p in (0, 2)
        ]
        assert moments == pytest.approx([1, variance])


def test_a_star_on_the_edge_between_bins_counts_once():
    bins = m2m.Density([0.25, 0.75], [1, 1], 1, kernel=m2m.TopHat(0.5))
    model = m2m.Model(m2m.Particles([0.5], [0.0], [1.0]), HARMONIC)
    assert model.predict(bins).tolist() == [0, 2]


def test_the_mock_is_the_papers(mock):
    assert mock[0].value == pytest.approx(
        [1.2323102, 0.1733568, 0.0466284, 3.7403478, 1.9280552, 1.0156221], abs=6e-8
    )
    assert mock[1].error == pytest.approx(
        [0.00362194, 0.00080123, 0.00015378, 0.00825376, 0.00268484, 0.00094714], abs=6e-9
    )
    assert not np.allclose(m2m.datasets.paper_mock(rng=4).value, mock.value)


def test_the_gaia_table_is_in_kpc_with_poisson_errors(gaia):
    density, v2 = gaia
    assert (len(density), len(v2), density.z[0], v2.value[7]) == (33, 15, -0.4, 142.5)
    assert density.error == pytest.approx(
        np.sqrt(density.value / (0.4 * np.pi * 200**2 * 25)), rel=1e-5
    )


def test_isothermal_particles_follow_the_sech2_law():
    slab = m2m.Slab(0.1, 0.3)
    sigma = np.sqrt(2 * np.pi * 4.300917e-3 * 0.1) * 300
    particles = m2m.Particles.isothermal(20_000, sigma=sigma, potential=slab, total_weight=3, rng=1)
    assert stats.kstest(particles.z, stats.logistic(scale=0.15).cdf).pvalue > 1e-4
    assert stats.kstest(particles.vz, stats.norm(scale=sigma).cdf).pvalue > 1e-4
    assert particles.w.sum() == pytest.approx(3)


@pytest.mark.parametrize("omega", [None, 2.0])
def test_true_weights_give_the_target_dispersion(omega):
    particles = m2m.Particles.isothermal(50_000, sigma=0.2, potential=HARMONIC, rng=2)
    w = particles.true_weights(sigma_in=0.2, sigma=0.1, potential=HARMONIC, omega=omega)
    moved = adiabatically_evolved(m2m.Model(particles, HARMONIC), {"omega": omega or 1.3}).particles
    assert np.sqrt([w @ moved.vz**2, w @ moved.z**2]) == pytest.approx(
        [0.1, 0.1 / (omega or 1.3)], rel=0.02
    )


def test_quantities_are_converted():
    v2 = m2m.MeanV2(
        [100, 200] * u.pc,
        [1e6, 2e6] * u.m**2 / u.s**2,
        covariance=np.eye(2) * 1e12 * u.m**4 / u.s**4,
        kernel=m2m.TopHat(25 * u.pc),
    )
    assert [*v2.z, *v2.value, *v2.error, v2.kernel.width] == pytest.approx(
        [0.1, 0.2, 1, 2, 1, 1, 0.025]
    )
    assert m2m.Density([0 * u.pc], 1e9 / u.kpc**3, 1, **K).value == pytest.approx(1)
    assert m2m.Harmonic(1 / u.Myr).omega == pytest.approx(977.8, rel=1e-4)


def test_arrays_are_copied_and_frozen():
    z = np.array([0.1, 0.2])
    particles = m2m.Particles(z, z, z)
    z[0] = 9
    assert particles.z[0] == 0.1
    with pytest.raises(ValueError, match="read-only"):
        particles.w[0] = 1


def test_noise_has_the_covariance_and_whitening_undoes_it():
    covariance = np.array([[4.0, -1.5], [-1.5, 1.0]])
    data = m2m.Observations([m2m.Density([0, 1], [1, 1], covariance=covariance, **K)])
    rng = np.random.default_rng(0)
    noise = np.array([data.noise(rng) for _ in range(20_000)]).T
    assert np.cov(noise) == pytest.approx(covariance, rel=0.08)
    assert np.cov(data.whiten(noise)) == pytest.approx(np.eye(2), abs=0.06)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: m2m.Density([0, 1], [1], 1, **K), "2 heights but 1 values"),
        (
            lambda: m2m.Density([0, 1], [1, np.nan], 1, **K),
            r"finite, but Density value\[1\] is nan",
        ),
        (
            lambda: m2m.Density([0, 1], [1, 1], [1, 0], **K),
            r"positive, but Density error\[1\] is 0",
        ),
        (lambda: m2m.Density([0], [1], **K), "either error or covariance"),
        (
            lambda: m2m.Density([0, 1], [1, 1], covariance=[[1, 2], [2, 1]], **K),
            "positive definite",
        ),
        (lambda: m2m.Density([0, 1], [1, 1], covariance=[[1, 0.5], [0, 1]], **K), "not symmetric"),
        (lambda: m2m.Density([0] * u.s, [1], 1, **K), "does not convert to kpc"),
        (lambda: m2m.Density(np.ma.masked_equal([0, 1], 1), [1, 1], 1, **K), "masked"),
        (lambda: m2m.Density([0], [1], 1, kernel=0.1), "kernel must be like"),
        (lambda: m2m.VelocityHistogram([0, 2, 1], [1, 1], 1, z_range=(0, 1)), "increasing"),
        (lambda: m2m.Epanechnikov(0), "width must be positive"),
        (lambda: m2m.Observations([]), "at least one"),
        (
            lambda: m2m.Observations([m2m.Density(np.ones(9000), np.ones(9000), 1, **K)]),
            "limit of 8,000",
        ),
        (lambda: m2m.Particles([0, 1], [0, 1, 2], 1), "vz has shape"),
        (lambda: m2m.Particles([0, 1], [0, 1], [1, -1]), "zero or positive"),
        (lambda: m2m.Harmonic(0), "omega must be positive"),
        (lambda: m2m.Harmonic("fast"), "real numbers"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
