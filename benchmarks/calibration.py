"""Do the intervals hold the truth as often as they claim?

python -m benchmarks.calibration [study ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import stats

import m2mlib as m2m

from . import ledger
from .mocks import measured

STUDIES = {"isothermal": 200, "two-component": 200, "sheet-halo": 200, "gibbs": 100}
DISC_PRIORS = {
    "surface_density": stats.lognorm(0.4, scale=40),
    "scale_height": stats.lognorm(0.4, scale=0.2),
    "halo_density": stats.lognorm(0.7, scale=0.01),
}


def problem(study, rng):
    """The data, the truth and the priors of one mock."""
    if study == "sheet-halo":
        # Data like these leave some combinations to the priors, so the truth is drawn from them.
        truth = {name: prior.rvs(random_state=rng) for name, prior in DISC_PRIORS.items()}
        potential = (m2m.Sheet(40, 0.2) + m2m.Halo(0.01)).with_parameters(**truth)
        z, kernel = np.linspace(-0.8, 0.8, 17), m2m.TopHat(0.1)
        template = [kind(z, z, 1.0, kernel=kernel) for kind in (m2m.Density, m2m.MeanV2)]
        data = measured(template, potential, 0.02, [(1.0, 14.0), (0.15, 28.0)], 0.05, rng)
        return data, {"zsun": 0.02} | truth, DISC_PRIORS
    template = m2m.datasets.paper_mock()
    components = [(4.0, 0.07), (1.0, 0.16)] if study == "two-component" else [(5.2, 0.1)]
    data = measured(template, m2m.Harmonic(1.3), 0.05, components, None, rng)
    return data, {"zsun": 0.05, "omega": 1.3}, {}


def trial(study, seed, draws=500):
    """For each parameter, the fraction of the draws that lie below the truth."""
    stream = list(STUDIES).index(study) % 3  # the Gibbs sampler gets the isothermal mocks
    data, truth, priors = problem(study, np.random.default_rng([6, stream, seed]))
    options = {"rng": seed, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", m2m.ConvergenceWarning)
        if study == "gibbs":
            # The paper's start, rates and proposals, with steps five times as long.
            model = m2m.datasets.paper_model(omega=0.8, zsun=-0.05, rng=seed)
            rates = {"free": {"zsun": 1e-6, "omega": 1e-3}, "eps": 10**-3.5, "update_every": 2}
            fit = m2m.fit(model, data, steps=60_000, dt=np.pi / 60, progress=False, **rates)
            chain = m2m.sample(
                fit, steps=20_000, proposals={"zsun": 0.01, "omega": 0.2}, updates=20, **options
            )
        else:
            potential = m2m.Sheet(40, 0.2) + m2m.Halo(0.01) if priors else None
            model = m2m.Model.guess(data, potential=potential, n=80, rng=seed)
            fit = m2m.schwarzschild.fit(
                model, data, free=list(truth), priors=priors, progress=False
            )
            chain = m2m.schwarzschild.sample(fit, chains=1, draws=draws, thin=draws, **options)
    return {name: float(np.mean(chain[name] < value)) for name, value in truth.items()}


if __name__ == "__main__":
    print("| Study | Mocks | Parameter | In the 68% interval | In the 95% interval |")
    print("| --- | --- | --- | --- | --- |")
    for study in sys.argv[1:] or STUDIES:
        rows = ledger.run(f"calibration-{study}", partial(trial, study), STUDIES[study])
        for name in list(rows[0])[1:]:
            distance = np.abs(np.array([row[name] for row in rows]) - 0.5)
            inside = " | ".join(f"{np.mean(distance < half):.1%}" for half in (0.34, 0.475))
            print(f"| {study} | {len(rows)} | `{name}` | {inside} |", flush=True)
