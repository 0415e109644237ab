"""This checkout's speed over a git revision's: python -m benchmarks.revisions d9df775

The two are run in turn several times, and their shortest times are compared, because a shared
machine's speed drifts.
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
ROUNDS = 8
# Prints the seconds for 10⁸ particle-steps on the paper's mock and on Gaia.
STEPS = """
import timeit, numpy as np, m2mlib as m2m
mock = m2m.datasets.paper_model(), m2m.datasets.paper_mock(), np.pi / 300, 10**-3.5
potential = m2m.Harmonic(70)
stars = m2m.Particles.isothermal(10_000, sigma=14, potential=potential, total_weight=7e-4, rng=1)
gaia = m2m.Model(stars, potential), m2m.datasets.gaia_f_stars(), np.pi / 30_000, 10**-6.5
for model, data, dt, eps in mock, gaia:
    steps = 10**8 // len(model.particles)
    fit = lambda: m2m.fit(model, data, steps=steps, dt=dt, eps=eps, progress=False)
    print(min(timeit.repeat(fit, number=1, repeat=3)))
"""
FIRST_FIT = """
import m2mlib as m2m
model, data = m2m.datasets.paper_model(), m2m.datasets.paper_mock()
m2m.fit(model, data, steps=1000, dt=0.0105, eps=3e-4, progress=False)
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
    trees = {"ours": ROOT, "theirs": folder / "theirs"}
    first_fits = {name: run(FIRST_FIT, tree, folder / name)[0] for name, tree in trees.items()}
    print(f"the first fit, with compiling: {first_fits['ours'] / first_fits['theirs']:.2f}×")
    times = {name: [] for name in trees}
    for _ in range(ROUNDS):
        for name, tree in trees.items():
            importing, _ = run("import m2mlib", tree, folder / name)
            times[name].append([importing, *run(STEPS, tree, folder / name)[1]])
    ratios = np.min(times["ours"], axis=0) / np.min(times["theirs"], axis=0)
    for name, ratio in zip(["import", "a step on the mock", "a step on Gaia"], ratios, strict=True):
        print(f"{name}: {ratio:.2f}×")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        compare(sys.argv[1], Path(temporary))
