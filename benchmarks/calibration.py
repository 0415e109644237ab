"""Do the intervals hold the truth as often as they claim?

python -m benchmarks.calibration [sampler/truth ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import stats

import m2mlib as m2m

from . import ledger, stars
from .mocks import measured

TRUTHS = ["isothermal", "two-component", "sheet-halo", *stars.SHAPES]
STUDIES = {f"m2m/{truth}": 200 for truth in TRUTHS}
STUDIES |= {f"schwarzschild/{truth}": 200 for truth in TRUTHS[:3]} | {"gibbs/isothermal": 100}
DISC = m2m.Sheet(40, 0.2) + m2m.Halo(0.01)
DISC_PRIORS = {
    "surface_density": stats.lognorm(0.4, scale=40),
    "scale_height": stats.lognorm(0.4, scale=0.2),
    "halo_density": stats.lognorm(0.7, scale=0.01),
}
COLUMN_HEIGHTS = 0.3, 1.0


def problem(name, rng):
    """The data, the true parameters and the priors of one mock."""
    if name in ("isothermal", "two-component"):
        template = m2m.datasets.paper_mock()
        components = [(4.0, 0.07), (1.0, 0.16)] if name == "two-component" else [(5.2, 0.1)]
        data = measured(template, m2m.Harmonic(1.3), 0.05, components, None, rng)
        return data, {"zsun": 0.05, "omega": 1.3}, {}
    # Data like these leave some combinations to the priors, so the truth is drawn from them.
    disc = {key: prior.rvs(random_state=rng) for key, prior in DISC_PRIORS.items()}
    if name in stars.SHAPES:
        z, v = stars.draw(name, disc, 30_000, rng)
        data = stars.binned(z - 0.02, v, np.linspace(-1.2, 1.2, 25))
    else:
        z, kernel = np.linspace(-0.8, 0.8, 17), m2m.TopHat(0.1)
        template = [kind(z, z, 1.0, kernel=kernel) for kind in (m2m.Density, m2m.MeanV2)]
        components = [(1.0, 14.0), (0.15, 28.0)]
        data = measured(template, DISC.with_parameters(**disc), 0.02, components, 0.05, rng)
    return data, {"zsun": 0.02} | disc, DISC_PRIORS


def papers_chain(data, seed):
    """From the paper's start, at its rates and proposals, with steps five times as long."""
    model = m2m.datasets.paper_model(omega=0.8, zsun=-0.05, rng=seed)
    rates = {"free": {"zsun": 1e-6, "omega": 1e-3}, "eps": 10**-3.5, "update_every": 2}
    fit = m2m.fit(model, data, steps=60_000, dt=np.pi / 60, progress=False, **rates)
    proposals = {"zsun": 0.01, "omega": 0.2}
    return m2m.sample(fit, steps=20_000, proposals=proposals, updates=20, rng=seed, progress=False)


def sampled(study, seed, draws=None):
    """The chain of one mock, and the true parameters."""
    sampler, name = study.split("/")
    data, truth, priors = problem(name, np.random.default_rng([6, TRUTHS.index(name), seed]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", m2m.ReliabilityWarning)
        if sampler == "gibbs":
            chain = papers_chain(data, seed)
        else:
            solver, usual = (m2m, 100) if sampler == "m2m" else (m2m.schwarzschild, 500)
            model = m2m.Model.guess(data, potential=DISC if priors else None, n=400, rng=seed)
            fit = solver.fit(model, data, free=list(truth), priors=priors, progress=False)
            length = draws or usual
            chain = solver.sample(
                fit, chains=1, draws=length, thin=length, rng=seed, progress=False
            )
    return chain, truth


def trial(study, seed, draws=None):
    """For each quantity, the fraction of the draws that lie below the truth."""
    chain, truth = sampled(study, seed, draws)
    ranks = {key: float(np.mean(chain[key] < value)) for key, value in truth.items()}
    for z in COLUMN_HEIGHTS if study.split("/")[1] in stars.SHAPES else ():
        columns = chain.estimate(lambda potential, z=z: potential.surface_density_within(z)).draws
        true = stars.column(z, **{key: truth[key] for key in DISC_PRIORS})
        ranks[f"column to {z:g} kpc"] = float(np.mean(columns < true))
    return ranks


if __name__ == "__main__":
    print("| Study | Mocks | Quantity | In the 68% interval | In the 95% interval |")
    print("| --- | --- | --- | --- | --- |")
    for study in sys.argv[1:] or STUDIES:
        file = f"calibration-{study.replace('/', '-')}"
        rows = ledger.run(file, partial(trial, study), STUDIES[study])
        for name in list(rows[0])[1:]:
            distance = np.abs(np.array([row[name] for row in rows]) - 0.5)
            inside = " | ".join(f"{np.mean(distance < half):.1%}" for half in (0.34, 0.475))
            print(f"| {study} | {len(rows)} | `{name}` | {inside} |", flush=True)
