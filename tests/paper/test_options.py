"""Smoothing, individual steps, the simplex, the smooth prior, populations and self-gravity."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import m2mlib as m2m
from benchmarks.mocks import measured
from m2mlib import simplex
from m2mlib.disc.potentials import FORCE_PER_SURFACE_DENSITY

from .. import reference
from ..conftest import PAPER

SHEET = m2m.Sheet(40, 0.1)


@pytest.mark.parametrize("smoothing", ["residuals", "force"])
def test_smoothing_follows_its_equation(start, mock, smoothing):
    dt, eps, alpha = PAPER["dt"], PAPER["eps"], 3.0
    z, v, w, memory = start.particles.z, start.particles.vz, start.particles.w, None
    for _ in range(100):
        kernel = reference.kernel_matrix(z - start.zsun, mock[0].z, mock[0].kernel)
        kernels = np.vstack([kernel, kernel * v**2])
        pulls = (mock.value - kernels @ w) / mock.error**2
        now = pulls if smoothing == "residuals" else pulls @ kernels
        memory = now if memory is None else memory + alpha * dt * (now - memory)
        w = w + eps * dt * w * (memory @ kernels if smoothing == "residuals" else memory)
        w = np.maximum(w, 1e-16)
        z, v = reference.rotate(z, v, 1.3, dt)

    def weights(**options):
        return m2m.fit(start, mock, steps=100, **PAPER, **options).model.particles.w

    assert weights(smoothing=smoothing, alpha=alpha) == pytest.approx(w, rel=1e-9, abs=0)
    assert weights(smoothing=smoothing, alpha=1 / dt) == pytest.approx(weights(), rel=1e-9, abs=0)


def test_individual_steps_take_every_orbit_round_together(gaia):
    particles = m2m.Particles.isothermal(2000, sigma=18, potential=SHEET, total_weight=1e-3, rng=1)
    model = m2m.Model(particles, SHEET)
    assert np.ptp(np.log(particles.period(SHEET))) > 1
    end = m2m.fit(model, gaia, steps=2000, dt=model.period / 2000, eps=1e-12, individual_steps=True)
    assert end.model.particles.z == pytest.approx(particles.z, abs=2e-3)


def test_individual_steps_recover_a_potential():
    z = np.linspace(-0.6, 0.6, 13)
    template = [kind(z, z, 1, kernel=m2m.Epanechnikov(0.08)) for kind in (m2m.Density, m2m.MeanV2)]
    data = measured(template, SHEET, 0, [(1, 15)], 0.02)
    model = m2m.Model.guess(data, potential=m2m.Sheet(25, 0.1), n=2000, rng=1)
    fit = m2m.fit(model, data, free=["surface_density"], individual_steps=True)
    assert fit.model.parameters["surface_density"] == pytest.approx(40, rel=0.03)


@given(st.integers(0, 1000), st.integers(2, 12))
def test_the_simplex_against_finite_differences(seed, n):
    y, pull = np.random.default_rng(seed).normal(size=(2, n))
    y = y[1:]
    assert simplex.from_weights(3 * simplex.to_weights(y)) == pytest.approx(y)
    jacobian = approx_fprime(y, simplex.to_weights, 1e-7).reshape(n, n - 1)
    assert simplex.gradient(y, pull) == pytest.approx(pull @ jacobian, abs=1e-6)
    assert simplex.log_jacobian(y) == pytest.approx(np.linalg.slogdet(jacobian[:-1])[1], abs=1e-4)
    assert simplex.log_jacobian_gradient(y) == pytest.approx(
        approx_fprime(y, simplex.log_jacobian, 1e-7), abs=1e-5
    )


@pytest.mark.medium
def test_the_simplex_is_stable_for_a_million_weights():
    assert simplex.to_weights(np.zeros(10**6 - 1)) == pytest.approx(1e-6, rel=1e-9, abs=0)
    w = np.exp(5 * np.random.default_rng(0).normal(size=10**6))
    y = simplex.from_weights(w)
    back = simplex.to_weights(y)
    assert np.max(np.abs(back * w.sum() / w - 1)) < 1e-9
    assert back.sum() == pytest.approx(1, abs=1e-12)
    assert np.abs(simplex.gradient(y, np.ones(10**6))).max() < 1e-15
    assert np.isfinite(simplex.log_jacobian(y))


@pytest.mark.parametrize("options", [{"steps": 20_000, "dt": np.pi / 300, "eps": 0.3}, {}])
def test_a_fixed_total_is_kept(start, mock, options):
    fit = m2m.fit(start, mock, fixed_total=True, **options)
    assert fit.model.particles.w.sum() == pytest.approx(1, abs=1e-12)
    assert fit.chi2 < 12


@pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
def test_the_smooth_prior_makes_the_weights_a_function_of_the_orbit(start, mock):
    def roughness(w):
        return np.median(
            np.abs(np.diff(np.log(w[np.argsort(start.particles.energy(start.potential))])))
        )

    plain, smooth = (
        m2m.fit(start, mock, weight_prior=prior, steps=12_000)
        for prior in (None, m2m.GaussianProcess())
    )
    assert roughness(smooth.model.particles.w) < roughness(plain.model.particles.w) / 10
    assert smooth.chi2 < 12
    assert np.ptp(m2m.sample(smooth, draws=3, steps=1000, rng=1)["w"].sum(axis=-1)) > 0


def test_two_populations_equal_two_separate_fits(start, mock):
    other = m2m.datasets.paper_mock(rng=8)
    both = m2m.Observations([*mock, *(replace(c, population=1) for c in other)])
    together = m2m.fit(start.with_weights([start.particles.w] * 2), both, steps=500, **PAPER)
    apart = [m2m.fit(start, data, steps=500, **PAPER).model.particles.w for data in (mock, other)]
    assert together.model.particles.w == pytest.approx(np.array(apart), rel=1e-9, abs=0)


@pytest.mark.medium
def test_basis_functions_of_a_label_recover_a_cold_and_a_hot_end():
    potential, z = m2m.Harmonic(70), np.linspace(-0.4, 0.4, 13)
    template = [kind(z, z, 1, kernel=m2m.Epanechnikov(0.06)) for kind in (m2m.Density, m2m.MeanV2)]
    constraints = []
    for mix in [0.9, 0.1], [0.5, 0.5], [0.1, 0.9]:
        seen = measured(template, potential, 0, [(mix[0], 10), (mix[1], 20)], 0.02)
        constraints += [replace(c, population=mix) for c in seen]
    data = m2m.Observations(constraints)
    model = m2m.Model.guess(data, potential=potential, rng=1)
    for fit in m2m.fit, m2m.schwarzschild.fit, partial(m2m.fit, weight_prior=None):
        end = fit(model.with_weights([model.particles.w.mean(axis=0)] * 2), data).model.particles
        assert np.sqrt(end.w @ end.vz**2 / end.w.sum(axis=1)) == pytest.approx([10, 20], rel=0.1)


def test_self_gravity_is_the_sum_over_pairs():
    rng = np.random.default_rng(2)
    z, w = rng.normal(size=101), rng.uniform(size=101)
    model, dt = m2m.Model(m2m.Particles(z, 0, w), m2m.SelfGravity(3.0)), 1e-6
    impulse = 3 * FORCE_PER_SURFACE_DENSITY * dt
    pairs = np.sign(z - z[:, None]) @ w
    assert m2m.evolve(model, dt, dt=dt).particles.vz == pytest.approx(impulse * pairs)
    data = m2m.Observations([m2m.Density([0], [1], 1e9, kernel=m2m.TopHat(1))])
    mirrored = (pairs + np.sign(-z - z[:, None]) @ w) / 2
    assert m2m.fit(model, data, steps=1, dt=dt, eps=1e-9).model.particles.vz == pytest.approx(
        impulse * mirrored
    )


@pytest.mark.medium
def test_self_gravity_recovers_a_slab_that_stays_put():
    slab, z = m2m.Slab(0.1, 0.3), np.linspace(-0.6, 0.6, 13)
    sigma = np.sqrt(2 * np.pi * 4.300917e-3 * 0.1) * 300
    template = [kind(z, z, 1, kernel=m2m.Epanechnikov(0.08)) for kind in (m2m.Density, m2m.MeanV2)]
    data = measured(template, slab, 0, [(1 / 0.6, sigma)], 0.02)
    particles = m2m.Model.guess(data, potential=m2m.Slab(0.06, 0.3), n=2000, rng=1).particles
    fit = m2m.fit(
        m2m.Model(particles, m2m.SelfGravity(36.0)), data, free=["mass_scale"], steps=6000
    )
    # N-body orbits are chaotic, so these are sums over many particles, and over time. From seed to
    # seed they scatter by 1.2% and 0.6%. The start is 45% off.
    outer = np.array([0.3, 0.6])
    assert fit.model.snapshot_potential.force(outer) == pytest.approx(slab.force(outer), rel=0.08)
    model, thicknesses = m2m.evolve(fit.model, 10 * fit.model.period), []
    for _ in range(10):
        model = m2m.evolve(model, 1.03 * fit.model.period)
        heights, w = model.particles.z, model.particles.w
        centre = np.average(heights, weights=w)  # the slab is free to coast as a whole
        thicknesses.append(np.average(np.abs(heights - centre), weights=w))
    assert np.mean(thicknesses) == pytest.approx(0.3 * np.log(2), rel=0.04)
    with pytest.raises(ValueError, match="cannot be sampled"):
        m2m.sample(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": "force", "alpha": 101, "dt": 0.01}, "above 1/dt"),
        ({"smoothing": "force"}, "together"),
        ({"smoothing": "forse", "alpha": 1}, "Did you mean 'force'"),
        ({"weight_prior": m2m.GaussianProcess(), "fixed_total": True}, "neither fixed_total"),
        ({"individual_steps": True}, "share one clock"),
    ],
)
def test_unsupported_combinations_are_refused(start, mock, options, message):
    model = replace(start, potential=start.potential + m2m.SelfGravity(1e-3))
    with pytest.raises(ValueError, match=message):
        m2m.fit(model, mock, **options)
