"""Do a galaxy's intervals hold the truth as they claim?

python -m benchmarks.galaxies FOLDER [first seed, trials of each mock, draws]

FOLDER has a folder for each mock, with its mge.csv, pixels.csv and noise-free kinematics.csv. It
also has truth.csv, with a row for each mock and these columns:

    name, distance (Mpc), psf (arcsec), inclination, mass_to_light, radius (kpc), mass, dark_share

The mass in Msun and the dark share are within that radius. The halo is NFW, with a scale radius of
15 kpc unless there is a column scale_radius. docs/calibration.md describes the mocks that we used,
which are not distributed with the library.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.table import Table

import m2mlib as m2m
from m2mlib import galaxy, sphere
from tests.galaxy.known import with_noise

from . import ledger

QUANTITIES = {"mass": "mass", "mass_to_light": "M/L", "dark_share": "dark share"}


def trial(folder, truth, seed, *, draws=100):
    """For each quantity: the share of the draws below the truth, their median, and their spread."""
    mock = Path(folder) / truth["name"]
    rng = np.random.default_rng([seed, *truth["name"].encode()])
    light = galaxy.MGE.read(mock / "mge.csv", distance=truth["distance"] * u.Mpc)
    noisy = with_noise(dict(Table.read(mock / "kinematics.csv").columns), rng)

    # The start, about which the automatic priors are centred, is up to 1.5 and 3 times off.
    radius, halo = truth["radius"], sphere.NFW(1.0, truth.get("scale_radius", 15.0), 1.0)
    density = truth["dark_share"] * truth["mass"] / halo.mass_within(radius)
    off = np.array([1.5, 3.0]) ** rng.uniform(-1, 1, size=2)
    stars = galaxy.Stars(light, off[0] * truth["mass_to_light"], truth["inclination"])
    potential = stars + halo.with_parameters(scale_density=off[1] * density)

    with warnings.catch_warnings(action="ignore", category=m2m.ReliabilityWarning):
        data = galaxy.from_maps(noisy, pixels=mock / "pixels.csv", light=light, psf=truth["psf"])
        model = m2m.Model.guess(data, potential=potential, rng=rng)
        fit = m2m.fit(model, data, free=["mass_to_light", "scale_density"], progress=False)
        chain = m2m.sample(fit, draws=draws, thin=draws, rng=rng, progress=False)
    found = {
        "mass": chain.estimate(lambda potential: potential.mass_within(radius)).draws,
        "mass_to_light": chain["mass_to_light"],
        "dark_share": chain.estimate(lambda potential: potential.dark_share(radius)).draws,
    }
    row = {name: [np.mean(x < truth[name]), np.median(x), x.std()] for name, x in found.items()}
    return row | {"serious": [each.code for each in chain.findings if each.serious]}


def report(truths, results):
    print("| Mock | Trials | Not trusted | Quantity | In 68% | In 95% | Bias | Quoted error |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    groups = {truth["name"]: [k] for k, truth in enumerate(truths)} | {"all": range(len(truths))}
    for group, members in groups.items():
        rows = [(truths[k], row) for k in members for row in results[k]]
        heading = f"{group} | {len(rows)} | {sum(bool(row['serious']) for _, row in rows)}"
        for name, label in QUANTITIES.items():
            ranks, medians, spreads = np.transpose([row[name] for _, row in rows])
            true = np.array([truth[name] for truth, _ in rows])
            inside = " | ".join(f"{np.mean(np.abs(ranks - 0.5) < x):.0%}" for x in (0.34, 0.475))
            scale, form = (1.0, ".3f") if name == "dark_share" else (true, ".1%")
            bias, error = np.mean((medians - true) / scale), np.median(spreads / scale)
            print(f"| {heading} | {label} | {inside} | {bias:+{form}} | {error:{form}} |")
            heading = " | | "


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    given = [int(word) for word in sys.argv[2:]]
    first, trials, draws = *given, *(5000, 20, 100)[len(given) :]
    table = Table.read(folder / "truth.csv")
    truths = [dict(zip(table.colnames, row, strict=True)) for row in table.iterrows()]
    results = [
        ledger.run(
            f"galaxy_{truth['name']}", partial(trial, folder, truth, draws=draws), trials, first
        )
        for truth in truths
    ]
    report(truths, results)
