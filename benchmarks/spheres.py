"""The speed of a sphere's step, of more cores, and of whole jobs: python -m benchmarks.spheres"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import warnings
from functools import partial

import m2mlib as m2m
from m2mlib import sphere
from m2mlib.paper.optimiser import Optimiser, Settings
from m2mlib.paper.orbits import time_step
from tests import reference
from tests.sphere import known
from tests.sphere.test_loop import in_rings, plummer

from .speed import GAIA, ON_GAIA, disc, seconds

WORK = 2e7  # particles × steps


def step(model, data, options, *, all_cores=False):
    """Nanoseconds for one particle for one step."""
    optimiser = Optimiser(model, data, Settings(**options), all_cores=all_cores)
    return seconds(partial(optimiser.run, round(WORK / len(model.particles))), 5) * 1e9 / WORK


def steps():
    data = in_rings(16)
    for n in 20_000, 10**5, 10**6:
        model = plummer(n)
        options = {"dt": time_step(model), "eps": 1e-5 / time_step(model)}
        ours, count = step(model, data, options), round(WORK / 4 / n)
        lean = seconds(partial(reference.lean_sphere_fit, model, data, count, **options))
        lean *= 1e9 / (count * n)
        print(f"{n:,} particles: {ours:.1f} ns; lean NumPy {lean:.0f} ns ({lean / ours:.1f}×)")
        for name, *problem in ("sphere", model, data, options), ("disc", disc(n), GAIA, ON_GAIA):
            if n >= 10**5:
                print(
                    f"  {name}, all cores: {step(*problem) / step(*problem, all_cores=True):.2f}×"
                )


def whole_jobs():
    def timed(function, *arguments, **options):
        began = time.perf_counter()
        return function(*arguments, progress=False, **options), time.perf_counter() - began

    for count, moving in (1000, False), (10_000, True):
        (x, y, _), (vx, vy, vz) = known.stars(count, 1)
        motions = {"v_x": vx, "v_y": vy} if moving else {}
        data = sphere.from_stars(x, y, v_los=vz, **motions)
        model = m2m.Model.guess(data, potential=sphere.NFW(1.0, 0.2, 0.5), rng=1)
        free = list(model.potential.parameters)
        _, by_particles = timed(m2m.fit, model, data, free=free)
        fit, fitting = timed(m2m.schwarzschild.fit, model, data, free=free)
        chain, sampling = timed(m2m.schwarzschild.sample, fit, rng=1)
        print(
            f"{count:,} stars: m2m.fit {by_particles:.1f} s, schwarzschild.fit {fitting:.1f} s, "
            f"sample {sampling:.0f} s, ESS {min(chain.ess.values()):.0f} {chain.advice}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", m2m.ReliabilityWarning)
    steps()
    whole_jobs()
