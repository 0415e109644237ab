"""How often is a sound mock called untrustworthy?

python -m benchmarks.false_alarms [first seed]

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


def faint_dwarf_fit(seed):
    return faint.fitted(faint_mocks.mock(seed).stars)


def dwarf_fit(seed):
    """Each of the six kinds of mock in turn, first with 100 stars and then with 1,000."""
    stars = 1000 if seed // len(dwarfs.KINDS) % 2 else 100
    fit, *_ = dwarfs.fitted(stars, seed)
    return fit


def faint_dwarf(seed):
    return m2m.schwarzschild.sample(faint_dwarf_fit(seed), chains=1, rng=seed, progress=False)


def dwarf(seed):
    return m2m.schwarzschild.sample(dwarf_fit(seed), chains=1, rng=seed, progress=False)


# A sphere's chain chooses its own length and takes far longer than its fit, so there are more fits.
MOCKS = {disc: 48, faint_dwarf_fit: 200, dwarf_fit: 120, faint_dwarf: 24, dwarf: 24}


def trial(result_of, seed):
    """The codes of one mock's findings, and the status of its mass."""
    with warnings.catch_warnings(action="ignore", category=m2m.ReliabilityWarning):
        result = result_of(seed)
    return {
        "serious": [each.code for each in result.findings if each.serious],
        "others": [each.code for each in result.findings if not each.serious],
        "mass": [row["status"] for row in result.summary() if row["name"] == "mass"],
    }


def counted(rows, key):
    counts = Counter(word for row in rows for word in set(row[key]))
    return ", ".join(f"{word} {count}" for word, count in counts.most_common())


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 9000
    print("| Mocks | Trials | Not trusted | Serious findings | Low χ² | Status of the mass |")
    print("| --- | --- | --- | --- | --- | --- |")
    for result_of, mocks in MOCKS.items():
        name = result_of.__name__
        rows = ledger.run(f"false-alarms-{name}", partial(trial, result_of), mocks, first)
        untrusted = sum(bool(row["serious"]) for row in rows)
        low = sum("low-chi2" in row["others"] for row in rows)
        causes, statuses = counted(rows, "serious"), counted(rows, "mass")
        print(f"| {name} | {len(rows)} | {untrusted} | {causes} | {low} | {statuses} |", flush=True)
