"""The compiled step for a sphere, against NumPy and finite differences."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

import m2mlib as m2m
from m2mlib import sphere
from m2mlib.paper.optimiser import Optimiser, Settings

from .. import reference
from ..paper.test_loop import slope
from . import known


def plummer(count, rng=1):
    particles = sphere.Particles(*known.stars(count, rng, known.MASS, known.RADIUS), 1e4 / count)
    return m2m.Model(particles, known.PLUMMER)


def in_rings(rings=8):
    edges = np.geomspace(0.3, 4, rings + 1) * known.RADIUS
    R, kernel = (edges[1:] + edges[:-1]) / 2, m2m.TopHat(np.diff(edges))
    rough = known.profiles(points=rings)
    return m2m.Observations(replace(c, R=R, kernel=kernel) for c in rough)


def test_the_step_matches_numpy():
    model, data = plummer(1003), in_rings()
    options = {"steps": 12, "dt": model.period / 2000, "eps": 1e-4 / model.period}
    ours, start = m2m.fit(model, data, **options).model.particles.w, model.particles.w
    theirs = reference.lean_sphere_fit(model, data, **options)
    # The orbits differ by the leapfrog's error, which may move a particle to another ring.
    assert np.median(np.abs(ours - theirs)) < 1e-3 * np.median(np.abs(theirs - start))


def test_analytic_forces_match_finite_differences():
    rng, smooth = np.random.default_rng(2), {"kernel": m2m.Epanechnikov(3 * u.arcmin)}
    position, velocity = known.stars(500, rng, known.MASS, known.RADIUS)
    particles = sphere.Particles(position, velocity, rng.uniform(size=(2, 500)))
    model, R = m2m.Model(particles, known.PLUMMER, distance=2.0), [4, 6, 9] * u.arcmin
    data = m2m.Observations(
        [
            sphere.SurfaceDensity(R, [1, 0.5, 0.1], 0.1, **smooth),
            sphere.MeanV2(R, [20, 15, 10], 2, population=1, **smooth),
            sphere.MeanV4(R, [900, 800, 400], 90, population=[0.3, 0.6], **smooth),
            sphere.MeanV2(R, [0.2] * 3, 0.02, component="radial", proper_motion=True, **smooth),
            sphere.MeanV4(R, [0.1] * 3, 0.02, component="tangential", proper_motion=True, **smooth),
        ]
    )
    optimiser = Optimiser(model, data, Settings(dt=1e-15, eps=1e-15, free={"distance": 1e-15}))
    assert optimiser.run(1).chi2 == pytest.approx(data.chi2(model.predict(data)), rel=1e-9)
    direction = rng.normal(size=(2, 500)) * particles.w
    wanted = slope(data, lambda h: model.with_weights(particles.w + h * direction), 1e-5)
    assert np.sum(optimiser.weight_updates.dF_dw * direction) == pytest.approx(wanted, rel=1e-6)
    wanted = slope(data, lambda h: replace(model, distance=2 + h), 1e-7)
    assert optimiser.parameter_updates.dF_dtheta[0] == pytest.approx(wanted, rel=1e-5)


def test_a_snapshot_gives_the_closed_forms_and_its_histogram():
    model, data = plummer(200_000), known.profiles(points=5)
    assert model.predict(data) == pytest.approx(data.value, rel=0.12)  # 5 sd of the poorest ring
    edges = np.linspace(-10, 10, 6)
    bins = sphere.VelocityHistogram(edges, edges[1:], 1.0, R_range=(0, known.RADIUS))
    inside = np.hypot(*model.particles.position[:2]) < known.RADIUS
    wanted = np.histogram(model.particles.velocity[2, inside], edges)[0] / inside.sum()
    looped = Optimiser(model, m2m.Observations([bins]), Settings()).observe(1, 1e-12).predicted
    assert looped == pytest.approx(model.predict(bins), rel=1e-9)
    assert looped == pytest.approx(wanted, abs=0.007)


@pytest.mark.parametrize("geometry", ["disc", "sphere"])
def test_any_number_of_cores_gives_the_same_fit(geometry, monkeypatch, mock):
    if geometry == "disc":
        model, data, free = m2m.datasets.paper_model(100_003), mock, {"zsun": 1e-6, "omega": 1e-3}
    else:
        model, data, free = plummer(100_003), in_rings(), {"stellar_mass": 1e6}
    settings = Settings(dt=model.period / 100, eps=1e-5, free=free, update_every=3)
    settings = replace(
        settings, deltas={k: x / 5 for k, x in model.potential.parameters.items() if k in free}
    )
    ends = []
    for cores in 1, 2, 3:
        monkeypatch.setattr("m2mlib.paper.orbits.cores", lambda cores=cores: cores)
        optimiser = Optimiser(model, data, settings, all_cores=True)
        assert optimiser.threads == cores
        means = optimiser.run(8)
        optimiser.ramp(*next(iter(model.potential.parameters.items())), 3, settings.dt)
        optimiser.run(4)
        history = optimiser.history()
        assert history["weights"].all()
        arrays = optimiser.w, optimiser.position, optimiser.theta, *means, *history.values()
        ends.append(np.concatenate([np.ravel(array) for array in arrays]))
    assert all(np.array_equal(end, ends[0]) for end in ends[1:])
    assert all(optimiser.parameters[name] != model.parameters[name] for name in free)
