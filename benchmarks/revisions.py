"""This checkout's speed over a git revision's: python -m benchmarks.revisions d9df775

The two are run in turn, several times, so that a change in the machine's speed affects both.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
ROUNDS = 5
# Prints the seconds for 10⁸ particle-steps on the paper's mock and on Gaia.
STEPS = """
import timeit, numpy as np, m2mlib as m2m
mock = m2m.datasets.paper_model(), m2m.datasets.paper_mock(), np.pi / 300, 10**-3.5
potential = m2m.Harmonic(70)
stars = m2m.Particles.isothermal(10_000, sigma=14, potential=potential, total_weight=7e-4, rng=1)
gaia = m2m.Model(stars, potential), m2m.datasets.gaia_f_stars(), np.pi / 30_000, 10**-6.5
for model, data, dt, eps in mock, gaia:
    steps = 10**8 // len(model.particles)
    print(min(timeit.repeat(lambda: m2m.fit(model, data, steps=steps, dt=dt, eps=eps), number=1)))
"""
FIRST_FIT = """
import m2mlib as m2m
m2m.fit(m2m.datasets.paper_model(), m2m.datasets.paper_mock(), steps=1000, dt=0.0105, eps=3e-4)
"""


def run(code, tree, cache):
    """The seconds that `code` takes with the library in `tree`, and the numbers that it prints."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "OPENBLAS_NUM_THREADS": "1"}
    began = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tree, env=environment)
    return time.perf_counter() - began, [float(word) for word in printed.split()]


def compare(revision, folder):
    archive = subprocess.check_output(["git", "archive", revision, "m2mlib", "data"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "theirs", filter="data")
    ratios = []
    for k in range(ROUNDS):
        times = []
        for tree in ROOT, folder / "theirs":
            cache = folder / f"cache_{tree.name}_{k}"
            first_fit, _ = run(FIRST_FIT, tree, cache)
            importing = min(run("import m2mlib", tree, cache)[0] for _ in range(5))
            times.append([first_fit, importing, *run(STEPS, tree, cache)[1]])
        ratios.append(np.divide(*times))
    names = "first fit, with compiling", "import", "a step on the mock", "a step on Gaia"
    for name, column in zip(names, np.transpose(ratios), strict=True):
        print(f"{name}: {np.median(column):.2f}× ({column.min():.2f} to {column.max():.2f})")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        compare(sys.argv[1], Path(temporary))
