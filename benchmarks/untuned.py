"""Fit and sample random problems with nothing tuned: python -m benchmarks.untuned"""

import warnings

import numpy as np

import m2mlib as m2m

from . import ledger
from .mocks import untuned_problem


def trial(seed, **options):
    """How many of the chain's standard deviations its mean lies from the truth."""
    data, truth, first_omega = untuned_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", m2m.ConvergenceWarning)
        try:
            model = m2m.Model.guess(data, potential=m2m.Harmonic(first_omega), rng=seed)
            fit = m2m.fit(model, data, free=list(truth), progress=False)
            chain = m2m.sample(fit, rng=seed, progress=False, **options)
        except m2m.DivergenceError:
            return {"diverged": True}
    row = {name: (chain[name].mean() - value) / chain[name].std() for name, value in truth.items()}
    return row | {"converged": fit.converged}


if __name__ == "__main__":
    rows = ledger.run("untuned", trial, 50)
    done = [row for row in rows if "diverged" not in row]
    offsets = np.array([[row["zsun"], row["omega"]] for row in done])
    print(f"{len(rows) - len(done)} of {len(rows)} diverged")
    print(f"{sum(row['converged'] for row in done)} fits converged")
    print(f"{np.all(np.abs(offsets) < 2.5, axis=1).sum()} have both zsun and omega within 2.5 sd")
    print("offsets: mean", offsets.mean(axis=0).round(2), "sd", offsets.std(axis=0).round(2))
