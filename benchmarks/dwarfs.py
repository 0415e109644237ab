"""Do the intervals for a dwarf galaxy hold the truth as often as they claim?

python -m benchmarks.dwarfs [stars mocks]

The stars are drawn by galpy, so the mocks share no code with the model that is fitted to them.
"""

import sys
import warnings
from functools import cache, partial

import numpy as np

import m2mlib as m2m
from m2mlib import sphere

from . import ledger

G = 4.300917270e-6
HALOS = {"cusp": (0.04, 1.5, 1.0), "core": (0.25, 0.8, 0.0)}  # ρ₀ in Msun/pc³, r₀ in kpc, and γ
ORBITS = "isotropic", "radial", "tangential"
KINDS = [(halo, orbits) for halo in HALOS for orbits in ORBITS]
ANISOTROPY_RADIUS = 0.3  # kpc, of the radial mocks
RADII = np.array([0.5, 1.0, 2.0])  # in half-light radii
QUANTITIES = "density", "mass", "anisotropy"
ERROR = 2.0  # km/s


def galpy_halo(halo):
    """In galpy's units, which are here 1 kpc and 1 km/s."""
    from galpy.potential import TwoPowerSphericalPotential

    density, radius, slope = HALOS[halo]
    amplitude = 4 * np.pi * G * 1e9 * density * radius**3
    return TwoPowerSphericalPotential(amp=amplitude, a=radius, alpha=slope, beta=3)


@cache
def pool(halo, orbits, size):
    """x, y and the velocity along z of many stars, and each one's chance of being picked."""
    from galpy import df, potential

    np.random.seed(KINDS.index((halo, orbits)))  # noqa: NPY002 (galpy draws from this)
    inner, outer = (1.5, 7.0) if orbits == "tangential" else (0.5, 6.0)
    tracer = potential.TwoPowerSphericalPotential(a=0.5, alpha=inner, beta=outer)
    both = {"pot": galpy_halo(halo), "denspot": tracer, "rmax": 100.0}
    f = (
        df.osipkovmerrittdf(ra=ANISOTROPY_RADIUS, **both)
        if orbits == "radial"
        else df.eddingtondf(**both)
    )
    R, vR, vT, z, vz, phi = f.sample(n=size, return_orbit=False)
    # Any f(E) times L has β = -1/2 at every radius.
    momentum = np.sqrt((R**2 + z**2) * (vR**2 + vT**2 + vz**2) - (R * vR + z * vz) ** 2)
    chance = momentum if orbits == "tangential" else np.ones(size)
    return np.array([R * np.cos(phi), R * np.sin(phi), vz]), chance / chance.sum()


def truth(halo, orbits, r):
    """Each of QUANTITIES at radii `r`."""
    potential = galpy_halo(halo)
    beta = {"radial": r**2 / (r**2 + ANISOTROPY_RADIUS**2), "tangential": -0.5}.get(orbits, 0.0)
    mass = np.array([potential.mass(x) for x in r])
    return potential.dens(r, 0) / (G * 1e9), mass / G, beta + 0 * r


def fitted(stars, seed, pool_size=200_000):
    """The fit to one mock of this many stars, the kind of mock, and the RADII in kpc."""
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng([14, stars, seed])
    everyone, chance = pool(*kind, pool_size)
    x, y, v = everyone[:, rng.choice(pool_size, stars, p=chance)]
    r = RADII * np.quantile(np.hypot(*everyone[:2]), 0.5, weights=chance, method="inverted_cdf")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", m2m.ReliabilityWarning)
        data = sphere.from_stars(
            x, y, v_los=v + ERROR * rng.normal(size=stars), v_los_error=ERROR, fair_sample=True
        )
        model = m2m.Model.guess(data, potential=sphere.NFW(0.1, 1.0, 0.5), n=1000, rng=seed)
        fit = m2m.schwarzschild.fit(
            model, data, free=list(model.potential.parameters), progress=False
        )
    return fit, kind, r


def trial(stars, seed, *, draws=300, warmup=150, pool_size=200_000):
    """For each quantity and radius, the share of the draws below the truth, and the 68% width."""
    fit, kind, r = fitted(stars, seed, pool_size)
    with warnings.catch_warnings(action="ignore", category=m2m.ReliabilityWarning):
        options = {"chains": 1, "draws": draws, "thin": draws, "warmup": warmup, "progress": False}
        chain = m2m.schwarzschild.sample(fit, rng=seed, **options)
    profiles, row = chain.profiles(r), {"divergences": chain.settings["divergences"] / draws}
    for name, true in zip(QUANTITIES, truth(*kind, r), strict=True):
        low, high = profiles[name].interval()
        width = (high - low) / 2 / (1 if name == "anisotropy" else true)
        row[name] = [np.mean(profiles[name].draws[0] < true, axis=0).tolist(), width.tolist()]
    return row


def report(rows):
    print("| Quantity | r / R½ | In the 68% interval | In the 95% interval | Median half-width |")
    print("| --- | --- | --- | --- | --- |")
    for name in QUANTITIES:
        ranks, widths = np.swapaxes([row[name] for row in rows], 0, 1)
        for k, radius in enumerate(RADII):
            inside = " | ".join(
                f"{np.mean(np.abs(ranks[:, k] - 0.5) < x):.0%}" for x in (0.34, 0.475)
            )
            width = format(np.median(widths[:, k]), ".2f" if name == "anisotropy" else ".0%")
            print(f"| {name} | {radius:g} | {inside} | {width} |")
    print(f"{np.mean([row['divergences'] for row in rows]):.1%} of the trajectories diverged")


if __name__ == "__main__":
    for stars, mocks in [map(int, sys.argv[1:])] if sys.argv[1:] else [(1000, 120), (100, 48)]:
        print(f"{mocks} mocks of {stars} stars")
        report(ledger.run(f"dwarfs-{stars}", partial(trial, stars), mocks))
