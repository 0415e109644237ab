"""Time the measurement of σ_z²(z) from a mock catalogue: `python -m benchmarks.catalogue`."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from m2mlib import catalogues

SIGMA = 12.0


def timing(stars: int, bootstraps: int) -> None:
    """Time reading and deconvolving, with compilation left out."""
    catalogues.dispersions(catalogues.read(catalogues.mock(200, rng=0)), [-1, 1], bootstraps=2)
    for bins, radial_fraction in (16, 0.0), (1, 0.0), (16, 1.0):
        table = catalogues.mock(stars, sigma=SIGMA, radial_fraction=radial_fraction, rng=1)
        edges = np.linspace(-0.2, 0.2, bins + 1)
        start = time.perf_counter()
        catalogues.dispersions(catalogues.read(table), edges, bootstraps=bootstraps, rng=2)
        print(
            f"{stars:,} stars, {radial_fraction:.0%} with radial velocities, {bins} bins, "
            f"{bootstraps} bootstraps: {time.perf_counter() - start:.1f} s"
        )


def large_files(stars: int) -> None:
    """The time and peak memory of reading each binary format, in a process of its own (Linux)."""
    table = catalogues.mock(100_000, radial_fraction=0.5, rng=1)[np.arange(stars) % 100_000]
    code = (
        "import sys; from m2mlib import catalogues; stars = catalogues.read(sys.argv[1]); "
        "print(len(stars), open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    for ending, options in {
        "fits": {},
        "hdf5": {"path": "a", "serialize_meta": True},
        "parquet": {},
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            table.write(path := Path(folder) / f"stars.{ending}", **options)
            start = time.perf_counter()
            kept, kilobytes = map(
                int, subprocess.check_output([sys.executable, "-c", code, path]).split()
            )
            seconds, gigabytes = time.perf_counter() - start, kilobytes * 1024e-9
            print(f"{ending}: {kept:,} stars, {seconds:.0f} s, {gigabytes:.1f} GB")


def calibration(mocks: int) -> None:
    """Compare the estimates and their errors with the truth, in one bin of 1,000 stars a mock."""
    random, results = np.random.default_rng(3), []
    for _ in range(mocks):
        stars = catalogues.read(catalogues.mock(1000, sigma=SIGMA, rng=random))
        v2 = catalogues.dispersions(stars, [-1, 1], bootstraps=30, rng=random)[0]
        results.append((v2.value[0], v2.error[0]))
    value, error = np.transpose(results)
    print(
        f"{mocks} mocks with σ_z² = {SIGMA**2:g}: mean {value.mean():.1f} ± "
        f"{value.std() / np.sqrt(mocks):.1f}, scatter {value.std(ddof=1):.1f}, "
        f"root-mean-square bootstrap error {np.sqrt(np.mean(error**2)):.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stars", type=int, default=20_000)
    parser.add_argument("--bootstraps", type=int, default=200)
    parser.add_argument("--calibrate", type=int, metavar="MOCKS", help="test the errors instead")
    parser.add_argument(
        "--files", action="store_true", help="read that many stars from files instead"
    )
    options = parser.parse_args()
    if options.calibrate:
        calibration(options.calibrate)
    elif options.files:
        large_files(options.stars)
    else:
        timing(options.stars, options.bootstraps)
