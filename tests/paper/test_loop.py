"""The compiled loop, against the plain NumPy version and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import m2mlib as m2m
from m2mlib.paper.optimiser import Optimiser, Settings

from .. import reference


def random_problem(seed, offset, on_edges):
    """Uneven heights, mixed kernels and widths, a covariance, and any number of particles."""
    rng = np.random.default_rng(seed)
    n, potential = rng.integers(300, 400), m2m.Harmonic(rng.uniform(0.5, 2))
    z, v, w = rng.normal(size=n), rng.normal(size=n), rng.uniform(0.5, 1.5, n) / n
    zsun = -offset + (0 if on_edges else rng.normal() / 10)
    constraints = []
    for kind in m2m.Density, m2m.DensityV2, m2m.MeanV2:
        size, narrowest = rng.integers(1, 12), 16 if kind.per_star else 1
        # Multiples of 1/64 are exact, so particles can be put exactly on the edges.
        heights = offset + rng.integers(-40, 40, size) / 64
        kernel = [m2m.Epanechnikov, m2m.TopHat][rng.integers(2)](
            rng.integers(narrowest, 40, size) / 32
        )
        root = 0.1 * np.eye(size) + 0.01 * rng.normal(size=(size, size))
        errors = {"covariance": root @ root.T} if rng.integers(2) else {"error": np.diag(root)}
        constraints.append(kind(heights, rng.uniform(0.3, 0.6, size), kernel=kernel, **errors))
        if on_edges:
            z[rng.choice(n, 2 * size, replace=False)] = zsun + np.append(
                heights - kernel.reach, heights + kernel.reach
            )
    return m2m.Model(m2m.Particles(z, v, w), potential, zsun=zsun), m2m.Observations(constraints)


@given(
    st.integers(0, 10**6), st.sampled_from([0.0, 1e4]), st.booleans(), st.booleans(), st.booleans()
)
def test_the_loop_matches_numpy(seed, offset, on_edges, move_sun, move_potential):
    model, data = random_problem(seed, offset, on_edges)
    free = {"zsun": 1e-4} if move_sun else {}
    free |= {"omega": 1e-3} if move_potential else {}
    options = {"steps": 45, "dt": 0.02, "eps": 2e-3, "free": free}
    deltas = {"omega": 0.3} if move_potential else None
    end = m2m.fit(model, data, weight_prior=m2m.Entropy(5.0), deltas=deltas, **options).model
    ours = (
        end.particles.z,
        end.particles.vz,
        end.particles.w,
        end.zsun + offset,
        end.potential.omega,
    )
    z, v, w, zsun, omega = reference.fit(model, data, mu=5.0, **options)
    for got, wanted in zip(ours, (z, v, w, zsun + offset, omega), strict=True):
        assert got == pytest.approx(wanted, rel=1e-7, abs=1e-11)
    assert w != pytest.approx(model.particles.w, rel=1e-3)


@pytest.mark.parametrize("heights", [11, 21])
def test_the_uniform_grid_for_even_heights_matches_numpy(heights):
    rng, z = np.random.default_rng(heights), np.linspace(-1, 1, heights)
    particles = m2m.Particles(*rng.normal(size=(2, 4001)), rng.uniform(size=4001) / 2000)
    model, kernel = m2m.Model(particles, m2m.Harmonic(1.1), zsun=0.07), m2m.Epanechnikov(0.14)
    data = m2m.Observations(
        kind(z, rng.uniform(0.3, 0.6, heights), 0.1, kernel=kernel)
        for kind in (m2m.Density, m2m.MeanV2)
    )
    assert Optimiser(model, data).operator.cells.spacing
    options = {"steps": 25, "dt": 0.02, "eps": 2e-3, "free": {"zsun": 1e-4, "omega": 1e-3}}
    end = m2m.fit(model, data, deltas={"omega": 0.3}, **options).model
    _, _, w, zsun, omega = reference.fit(model, data, **options)
    assert end.particles.w == pytest.approx(w, rel=1e-9)
    assert (end.zsun, end.potential.omega) == pytest.approx((zsun, omega), rel=1e-9)


def test_narrow_kernels_far_apart_keep_their_precision():
    rng = np.random.default_rng(1)
    heights = np.array([-1e4, 0.0, 1e4, 1e4 + 1e-3])
    z = (heights + 2e-3 * rng.normal(size=(100, 4))).ravel()
    model = m2m.Model(
        m2m.Particles(z, rng.normal(size=400), np.tile([1, 1e9, 1e-9, 1e-9], 100)), m2m.Harmonic(1)
    )
    data = m2m.Observations([m2m.DensityV2(heights, np.ones(4), 1, kernel=m2m.Epanechnikov(2e-3))])
    wanted = reference.forces(data, z, model.particles.vz, model.particles.w, 0.0)[0]
    assert Optimiser(model, data, Settings()).observe(1, 1.0)[1] == pytest.approx(
        wanted, rel=1e-7, abs=0
    )


def test_the_benchmarks_lean_baseline_is_the_same_step(start, mock, gaia):
    potential = m2m.Harmonic(70)
    disc = m2m.Model(
        m2m.Particles.isothermal(2000, sigma=12, potential=potential, total_weight=1e-3, rng=1),
        potential,
    )
    for problem in (start, mock, 20, 0.01, 3e-4), (disc, gaia, 20, 1e-4, 1e-6):
        assert reference.lean_fit(*problem) == pytest.approx(
            reference.fit(*problem)[2], rel=1e-9, abs=0
        )


class MeanV4(m2m.Constraint):
    power, per_star = 4, True


def forces(model, data):
    """∂F/∂w and ∂F/∂(zsun, vsun), from one step that is too small to matter."""
    optimiser = Optimiser(
        model, data, Settings(dt=1e-9, eps=1e-9, free={"zsun": 1e-9, "vsun": 1e-9})
    )
    chi2, _ = optimiser.run(1)
    assert chi2 == pytest.approx(data.chi2(model.predict(data)), rel=1e-9)
    return optimiser.weight_updates.dF_dw, optimiser.parameter_updates.dF_dtheta[:2]


def slope(data, changed, h):
    return (data.chi2(changed(-h).predict(data)) - data.chi2(changed(h).predict(data))) / (4 * h)


@pytest.mark.parametrize("kind", [m2m.Density, m2m.DensityV2, m2m.MeanV2, m2m.MeanV, MeanV4])
def test_analytic_forces_match_finite_differences(kind):
    rng = np.random.default_rng(3)
    particles = m2m.Particles(
        rng.normal(size=200), rng.normal(size=200), rng.uniform(size=(2, 200)) / 100
    )
    model = m2m.Model(particles, m2m.Harmonic(1), zsun=0.1, vsun=0.3)
    data = m2m.Observations(
        kind([-0.5, 0.2, 0.4], [0.3, 0.5, 0.2], 0.1, kernel=m2m.Epanechnikov(0.6), population=mix)
        for mix in (1, [0.3, 0.6])
    )
    dF_dw, dF_dsun = forces(model, data)
    direction = rng.normal(size=(2, 200)) * particles.w
    assert np.sum(dF_dw * direction) == pytest.approx(
        slope(data, lambda h: model.with_weights(particles.w + h * direction), 1e-5), rel=1e-6
    )
    assert dF_dsun[0] == pytest.approx(
        slope(data, lambda h: replace(model, zsun=0.1 + h), 1e-7), rel=1e-5
    )
    assert dF_dsun[1] == pytest.approx(
        slope(data, lambda h: replace(model, vsun=0.3 + h), 1e-5), rel=1e-6
    )


def test_the_stand_ins_for_bins_give_the_slope_of_a_smooth_population():
    potential = m2m.Harmonic(1)
    model = m2m.Model(
        m2m.Particles.isothermal(400_000, sigma=1, potential=potential, rng=4), potential
    )
    bins = m2m.Density([0.8], [0.1], 0.01, kernel=m2m.TopHat(0.5))
    histogram = m2m.VelocityHistogram([0.5, 1, 1.5], [0.3, 0.2], 0.01, z_range=(-1, 1))
    data = m2m.Observations([bins, histogram])
    wanted = [
        slope(data, lambda h, k=k: model.with_parameters(**{k: h}), 0.1) for k in ("zsun", "vsun")
    ]
    assert forces(model, data)[1] == pytest.approx(wanted, rel=0.06)
