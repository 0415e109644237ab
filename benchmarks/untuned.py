"""Fit and sample random problems with nothing tuned: python -m benchmarks.untuned [first]

It takes the 100 seeds from `first` on.
"""

import sys
import warnings

import numpy as np

import m2mlib as m2m

from . import ledger
from .mocks import untuned_problem


def trial(seed, **options):
    """How many of the chain's standard deviations its mean lies from the truth."""
    data, truth, first_omega = untuned_problem(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", m2m.ReliabilityWarning)
        model = m2m.Model.guess(data, potential=m2m.Harmonic(first_omega), rng=seed)
        fit = m2m.fit(model, data, free=list(truth), progress=False)
        chain = m2m.sample(fit, rng=seed, progress=False, **options)
    row = {name: (chain[name].mean() - value) / chain[name].std() for name, value in truth.items()}
    return row | {"converged": fit.converged, "warnings": [str(each.message) for each in caught]}


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    rows = ledger.run(f"untuned-{first}", lambda seed: trial(first + seed), 100)
    offsets = np.array([[row["zsun"], row["omega"]] for row in rows])
    print(f"{sum(row['converged'] for row in rows)} of {len(rows)} fits converged")
    print(f"{sum(bool(row['warnings']) for row in rows)} warned")
    print(f"{np.all(np.abs(offsets) < 2.5, axis=1).sum()} have both zsun and omega within 2.5 sd")
    print("offsets: mean", offsets.mean(axis=0).round(2), "sd", offsets.std(axis=0).round(2))
    print("the worst:", np.abs(offsets).max(axis=0).round(2))
