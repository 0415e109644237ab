"""How often is a sound mock called untrustworthy?

python -m benchmarks.false_alarms [first seed, mocks of each kind]

The mocks are those of the other calibrations. `benchmarks.galaxies` counts its own false alarms.
"""

import sys
import warnings
from collections import Counter
from functools import partial

import m2mlib as m2m

from . import calibration, dwarfs, faint, faint_mocks, ledger


def disc(seed):
    truth = calibration.TRUTHS[seed % len(calibration.TRUTHS)]
    chain, _ = calibration.sampled(f"m2m/{truth}", seed)
    return chain


def until_converged(fit, seed):
    """One chain, whose length the sampler chooses."""
    return m2m.schwarzschild.sample(fit, chains=1, rng=seed, progress=False)


def dwarf(seed):
    """Each of the six kinds of mock in turn, first with 100 stars and then with 1,000."""
    stars = 1000 if seed // len(dwarfs.KINDS) % 2 else 100
    fit, *_ = dwarfs.fitted(stars, seed)
    return until_converged(fit, seed)


def faint_dwarf(seed):
    return until_converged(faint.fitted(faint_mocks.mock(seed).stars), seed)


def trial(sampled, seed):
    """The codes of one mock's findings, and the status of its mass."""
    with warnings.catch_warnings(action="ignore", category=m2m.ReliabilityWarning):
        chain = sampled(seed)
    return {
        "serious": [each.code for each in chain.findings if each.serious],
        "others": [each.code for each in chain.findings if not each.serious],
        "mass": [row["status"] for row in chain.summary() if row["name"] == "mass"],
    }


def counted(rows, key):
    counts = Counter(word for row in rows for word in set(row[key]))
    return ", ".join(f"{word} {count}" for word, count in counts.most_common())


if __name__ == "__main__":
    first, mocks = map(int, sys.argv[1:]) if sys.argv[1:] else (9000, 48)
    print("| Mocks | Trials | Not trusted | Serious findings | Low χ² | Status of the mass |")
    print("| --- | --- | --- | --- | --- | --- |")
    for sampled in disc, faint_dwarf, dwarf:
        name = sampled.__name__
        rows = ledger.run(f"false-alarms-{name}", partial(trial, sampled), mocks, first)
        untrusted = sum(bool(row["serious"]) for row in rows)
        low = sum("low-chi2" in row["others"] for row in rows)
        causes, statuses = counted(rows, "serious"), counted(rows, "mass")
        print(f"| {name} | {len(rows)} | {untrusted} | {causes} | {low} | {statuses} |", flush=True)
