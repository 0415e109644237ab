"""Densities from a survey, and moments of a snapshot."""

import numpy as np
import pytest
from astropy import units as u

import m2mlib as m2m
from m2mlib import catalogues

Z = np.repeat([-0.05, 0.05, 0.15], [100, 25, 4])
EDGES = [-0.1, 0, 0.1, 0.2, 0.3]


def test_densities_are_counts_over_the_volume_that_was_seen():
    each_bin = catalogues.densities(Z, EDGES, area=1e4 * u.pc**2, bin_completeness=[1, 0.5, 1, 0])
    each_star = catalogues.densities(Z, EDGES, area=0.01, completeness=np.where(Z > 0, 0.5, 1))
    for profile in each_bin, each_star:
        np.testing.assert_allclose(profile.density.value, [100e-6, 50e-6])
        np.testing.assert_allclose(profile.density.error, [10e-6, 10e-6])
        assert profile.left_out == dict.fromkeys([2, 3], "fewer than 10 stars")
    assert "0.000050 ± 0.000010" in repr(each_bin)


def test_completeness_undoes_a_selection():
    stars = catalogues.read(catalogues.mock(20_000, rng=1))
    chance = np.minimum(stars.table["parallax"].data / 10, 1) ** 2
    found = np.random.default_rng(2).random(len(stars)) < chance
    edges = np.linspace(-0.15, 0.15, 7)
    density = catalogues.densities(
        stars[found], edges, area=np.pi * 0.2**2, completeness=chance[found]
    ).density
    truth = 20_000 * np.diff(np.tanh(edges / 0.2)) / (2 * np.tanh(1)) / (np.pi * 200**2 * 50)
    assert np.all(np.abs(density.value - truth) < 4.5 * density.error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "not densities until"),
        ({"completeness": 1, "bin_completeness": 1}, "not both"),
        ({"completeness": 80}, "at most 1"),
        ({"completeness": [1, 1, 1, 1]}, "Give 129 values"),
        ({"bin_completeness": [1, 0, 1, 1]}, r"bin_completeness\[1\] is 0"),
    ],
)
def test_a_sound_completeness_is_required(options, message):
    with pytest.raises(ValueError, match=message):
        catalogues.densities(Z, EDGES, area=1, **options)


def test_binned_samples_are_what_a_model_of_them_predicts():
    potential = m2m.Harmonic(1.0)
    particles = m2m.Particles.isothermal(2000, sigma=0.2, potential=potential, rng=1)
    z, vz, w = particles.z, particles.vz, np.random.default_rng(1).random(2000)
    data = catalogues.bin_samples(z, vz, [-0.3, -0.1, 0, 0.25, 2, 3], weights=w)
    assert isinstance(data, m2m.Observations) and not data.physical
    assert list(data) == [data.density, data.v2]
    assert list(data.left_out) == [4]
    for constraint in *data, data.mean_v:
        top, bottom = (w @ kernel for kernel in constraint.kernels(z, vz, 0.0, 0.0))
        np.testing.assert_allclose(constraint.value, top / bottom if constraint.per_star else top)


def test_errors_of_weighted_samples_match_their_scatter():
    random = np.random.default_rng(1)
    z, vz, w = random.uniform(0, 1000, 200_000), *random.normal(size=(2, 200_000))
    data = catalogues.bin_samples(z, vz, np.arange(1001), weights=np.exp(w / 2))
    for c in *data, data.mean_v:
        assert np.sqrt(np.mean(c.error**2)) == pytest.approx(c.value.std(), rel=0.11)


def test_quantities_are_converted():
    vz = np.arange(Z.size)
    data = catalogues.bin_samples(1000 * Z * u.pc, 1000 * vz * u.m / u.s, EDGES * u.kpc)
    assert data.physical
    np.testing.assert_allclose(data.value, catalogues.bin_samples(Z, vz, EDGES).value)


def test_a_bin_ruled_by_one_weight_is_left_out():
    weights = np.ones(Z.size)
    weights[0] = 1000
    data = catalogues.bin_samples(Z, np.arange(Z.size), EDGES, weights=weights)
    assert data.left_out[0] == "weights so unequal that there are in effect fewer than 10 stars"
    assert data.density.z == pytest.approx([0.05])


@pytest.mark.parametrize(
    ("vz", "weights", "message"),
    [
        (Z[:5], 1, "one height and one velocity"),
        (Z, -1, "zero or positive"),
        (0 * Z, 1, "same speed"),
    ],
)
def test_bad_samples_are_explained(vz, weights, message):
    with pytest.raises(ValueError, match=message):
        catalogues.bin_samples(Z, vz, EDGES, weights=weights)
