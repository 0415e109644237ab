"""The compiled loop against NumPy, on one core and in one run: python -m benchmarks.speed"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial

import numpy as np

import m2mlib as m2m
from tests import reference

GAIA = m2m.datasets.gaia_f_stars()
ON_GAIA = {"dt": np.pi / 30_000, "eps": 10**-6.5}
OPERATIONS = 38  # for one particle: 4 to locate, 13 to deposit, 12 to gather, 3 to weigh, 6 to move
BASIC_FIT = (
    "import m2mlib as m; m.fit(m.datasets.paper_model(), m.datasets.paper_mock(), "
    "steps=100_000, dt=0.0105, eps=3e-4, progress=False)"
)


def seconds(function, repeats=3):
    """The shortest of a few runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def cost(fitter, model, data, work=2e8, **options):
    """Nanoseconds for one particle for one step, set-up included."""
    steps = round(work / len(model.particles))
    return seconds(lambda: fitter(model, data, steps=steps, **options)) * 1e9 / work


def disc(n=10_000, potential=m2m.Harmonic(70)):  # noqa: B008 (it is frozen)
    return m2m.Model(
        m2m.Particles.isothermal(n, sigma=14, potential=potential, total_weight=7e-4, rng=1),
        potential,
    )


def resampled(z):
    """The Gaia profiles at other heights."""
    return m2m.Observations(
        type(c)(x, np.interp(x, c.z, c.value), 3 * np.interp(x, c.z, c.error), kernel=c.kernel)
        for c in GAIA
        for x in [z[np.abs(z) <= c.z.max()]]
    )


compiled = partial(cost, partial(m2m.fit, progress=False))


def against_numpy():
    mock = m2m.datasets.paper_model(), m2m.datasets.paper_mock()
    for name, problem, options, rates in [
        ("mock", mock, {"dt": np.pi / 300, "eps": 10**-3.5}, {"zsun": 1e-6, "omega": 1e-3}),
        ("Gaia", (disc(), GAIA), ON_GAIA, {"zsun": 1e-5, "omega": 10}),
    ]:
        plain, lean = (
            cost(f, *problem, work=3e6, **options) for f in (reference.fit, reference.lean_fit)
        )
        ours, freed = compiled(*problem, **options), compiled(*problem, **options, free=rates)
        print(f"{name}: {ours:.2f} ns; plain NumPy {plain:.0f} ns ({plain / ours:.0f}×); ", end="")
        print(f"lean NumPy {lean:.0f} ns ({lean / ours:.0f}×); parameters free {freed / ours:.2f}×")


def scaling():
    base = compiled(disc(), GAIA, **ON_GAIA)
    matrix = np.ones((1000, 1000))
    peak = 2 / seconds(lambda: matrix @ matrix)  # operations a nanosecond
    print(f"{OPERATIONS / base / peak:.0%} of a matrix product's {peak:.0f} Gflop/s")
    for n in 10**3, 10**5, 10**6:
        took = compiled(disc(n), GAIA, work=min(2e5 * n, 1e9), **ON_GAIA)
        print(f"{n:,} particles: {took / base:.2f}×")
    tracemalloc.start()
    m2m.fit(disc(10**6), GAIA, steps=12, free={"zsun": 1e-5, "omega": 10}, **ON_GAIA)
    print(f"peak memory: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} bytes a particle")
    tracemalloc.stop()
    even, uneven = np.linspace(-0.4, 0.4, 330), np.random.default_rng(0).uniform(-0.4, 0.4, 330)
    for n in 10**4, 10**5:
        few, *many = (
            compiled(disc(n), data, **ON_GAIA)
            for data in (GAIA, resampled(even), resampled(uneven))
        )
        print(
            f"330 heights, {n:,} particles: even {many[0] / few:.2f}×, uneven {many[1] / few:.2f}×"
        )
    own = m2m.CustomPotential(lambda z, k: k * np.hypot(z, 0.2), k=1e3)
    for potential in m2m.Sheet(40, 0.2) + m2m.Halo(0.01), m2m.Slab(0.1, 0.3), own:
        print(f"{potential}: {compiled(disc(potential=potential), GAIA, **ON_GAIA) / base:.2f}×")


def whole_jobs():
    with tempfile.TemporaryDirectory() as cache:
        script = partial(
            subprocess.run,
            [sys.executable, "-c", BASIC_FIT],
            check=True,
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        print(f"basic fit: cold {seconds(script, 1):.1f} s, warm {seconds(script):.1f} s")
    free, quiet = ["zsun", "omega"], {"progress": False}
    for name, data in ("mock", m2m.datasets.paper_mock()), ("Gaia", GAIA):
        took = seconds(
            lambda data=data: m2m.fit(m2m.Model.guess(data, rng=1), data, free=free, **quiet), 1
        )
        print(f"untuned guess and fit, {name}: {took:.1f} s")
    for name, data, potential, names in [
        ("mock", m2m.datasets.paper_mock(), None, free),
        ("Gaia", GAIA, None, free),
        (
            "Gaia, Sheet + Halo",
            GAIA,
            m2m.Sheet(40, 0.2) + m2m.Halo(0.01),
            ["zsun", "surface_density", "halo_density"],
        ),
    ]:
        model = m2m.Model.guess(data, potential=potential, rng=1)
        solve = partial(m2m.schwarzschild.fit, model, data, free=names, **quiet)
        took, began = seconds(solve), time.perf_counter()
        chain = m2m.schwarzschild.sample(solve(), rng=1, **quiet)
        print(
            f"averaged, {name}: fit {took:.2f} s, sample {time.perf_counter() - began:.0f} s, ",
            end="",
        )
        print(
            f"ESS {min(chain.ess.values()):.0f}, R-hat {max(chain.rhat.values()):.3f}", chain.advice
        )


if __name__ == "__main__":
    against_numpy()
    scaling()
    whole_jobs()
