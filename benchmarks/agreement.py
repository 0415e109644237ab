"""Do the two solvers give one answer, from any start? python -m benchmarks.agreement"""

import time
import warnings

import numpy as np

import m2mlib as m2m

from . import stars

TRUE_DISC = {"surface_density": 47.0, "scale_height": 0.2, "halo_density": 0.01}


def cases(seed):
    """Each case's name, data, true or likely potential, free observer, and column's height."""
    rng = np.random.default_rng([7, seed])
    gaia = m2m.datasets.gaia_f_stars(kernel=m2m.TopHat(0.025))
    disc = m2m.Sheet(47.0, 0.2) + m2m.Halo(0.01)
    yield "Gaia, harmonic", gaia, m2m.Harmonic(64.0), ["zsun"], 0.2
    yield "Gaia, Sheet + Halo", gaia, m2m.Sheet(32.0, 0.12) + m2m.Halo(0.01), ["zsun"], 0.2
    z, v = stars.draw("lowered", TRUE_DISC, 30_000, rng)
    yield "lowered isothermal", stars.binned(z, v, np.linspace(-1.2, 1.2, 25)), disc, ["zsun"], 1.0
    z, v = stars.draw("power-law", TRUE_DISC, 10_000, rng)
    yield "one side", stars.binned(np.abs(z), v, np.linspace(0.2, 1.2, 21)), disc, [], 1.1


def start(data, potential, factor, seed, n=None):
    """A guess in which every parameter of the potential but its thickness is `factor` off."""
    off = {k: x * factor for k, x in potential.parameters.items() if k != "scale_height"}
    return m2m.Model.guess(data, potential=potential.with_parameters(**off), n=n, rng=seed)


def compare(model, data, observer, height, seed):
    """Each solver's fitted column, its draws of that and of the observer, and its seconds."""
    for solver, options in (
        (m2m, {"draws": 1000}),
        (m2m.schwarzschild, {"draws": 1000, "chains": 2}),
    ):
        began = time.perf_counter()
        fit = solver.fit(model, data, free=[*observer, *model.potential.parameters], progress=False)
        fitted = time.perf_counter()
        chain = solver.sample(fit, thin=1000, rng=seed, progress=False, **options)
        seconds = fitted - began, time.perf_counter() - fitted
        best = {"column": fit.model.potential.surface_density_within(height)} | fit.model.parameters
        drawn = {"column": chain.estimate(lambda p: p.surface_density_within(height)).draws}
        yield best, drawn | chain.draws, seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", m2m.ReliabilityWarning)
    for name, data, potential, observer, height in cases(seed=1):
        for factor in 0.5, 2:
            model = start(data, potential, factor, seed=1)
            (fit, ours, seconds), (other, nuts, _) = compare(model, data, observer, height, seed=1)
            print(f"{name}, × {factor}: fit {seconds[0]:.2f} s, 1,000 draws {seconds[1]:.0f} s")
            for key in (key for key in ours if key != "chi2"):
                a, b, sd = ours[key], nuts[key], nuts[key].std()
                fits, means = (fit[key] - other[key]) / sd, (a.mean() - b.mean()) / sd
                print(f"  {key}: {a.mean():.4g} ± {a.std():.2g}; fits {fits:+.2f}σ, ", end="")
                print(f"means {means:+.2f}σ, widths {a.std() / sd:.2f}×", flush=True)
