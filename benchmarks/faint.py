"""Do the intervals for a faint dwarf, with its foreground left in, hold the truth as they claim?

python -m benchmarks.faint [first seed, mocks]
"""

import sys
import warnings

import numpy as np

import m2mlib as m2m
from m2mlib import sphere

from . import faint_mocks, ledger

QUANTITIES = {"log_mass": "mass within 4/3 of the half-light radius", "log_j": "log J"}


def fitted(stars):
    """The fit of a halo to the arguments of `from_stars`, with nothing tuned."""
    data = sphere.from_stars(**stars)
    halo = sphere.NFW.guess(data)
    start = m2m.Model.guess(data, potential=halo, n=200, rng=1)
    return m2m.schwarzschild.fit(start, data, free=list(halo.parameters), progress=False)


def trial(seed, *, draws=300, warmup=150):
    """For each quantity, the share of the draws below the truth, and the 68% half-width in dex."""
    mock = faint_mocks.mock(seed)
    radius, distance = 4 / 3 * mock.stars["half_light_radius"], mock.stars["distance"]
    with warnings.catch_warnings(action="ignore", category=m2m.ReliabilityWarning):
        fit = fitted(mock.stars)
        options = {"chains": 1, "draws": draws, "thin": draws, "warmup": warmup, "progress": False}
        chain = m2m.schwarzschild.sample(fit, rng=seed, **options)
        found = chain.estimate(lambda p: [np.log10(p.mass_within(radius)), p.j_factor(distance)])
    ranks = np.mean(found.draws[0] < [mock.log_mass, mock.log_j], axis=0)
    widths = np.ptp(found.interval(), axis=0) / 2
    return {name: [ranks[k], widths[k]] for k, name in enumerate(QUANTITIES)} | {
        "divergences": chain.settings["divergences"] / draws,
        "found": bool(np.mean(chain.membership[mock.is_member]) > 0.3),
        "doubted": "systemic_velocity=" in repr(fit.data),
    }


def report(rows):
    print("| Quantity | In the 68% interval | In the 95% interval | Median too low | Width |")
    print("| --- | --- | --- | --- | --- |")
    for name, label in QUANTITIES.items():
        ranks, widths = np.transpose([row[name] for row in rows])
        inside = " | ".join(f"{np.mean(np.abs(ranks - 0.5) < x):.0%}" for x in (0.34, 0.475))
        below = np.mean(ranks > 0.5)
        print(f"| {label} | {inside} | {below:.0%} | {np.median(widths):.2f} dex |")
    missed = [row for row in rows if not row["found"]]
    print(
        f"{len(missed)} of {len(rows)} peaks were missed, {sum(r['doubted'] for r in missed)} with "
        "a warning"
    )
    print(f"{sum(row['doubted'] for row in rows)} lists warned of their peak")
    print(f"{np.mean([row['divergences'] for row in rows]):.2%} of the trajectories diverged")


if __name__ == "__main__":
    first, mocks = map(int, sys.argv[1:]) if sys.argv[1:] else (3000, 160)
    report(ledger.run("faint", trial, mocks, first))
