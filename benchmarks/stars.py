"""Discs that are no sum of isothermals, drawn and binned as stars with NumPy alone.

The library only holds the result, so a fault in its potentials or kernels cannot cancel.
"""

import numpy as np

import m2mlib as m2m

TWO_PI_G = 2 * np.pi * 4.300917e-3 * 1e3  # (km/s)²/kpc for 1 Msun/pc²
# Each is a function of E/σ².
SHAPES = {
    "power-law": lambda e: (1 + e / 6) ** -6,
    "lowered": lambda e: np.maximum(np.exp(-e) - np.exp(-5), 0),
    "bump": lambda e: np.exp(-e) * (1 + 1.5 * np.exp(-((e - 1.5) ** 2) / (2 * 0.5**2))),
}


def level(z, surface_density, scale_height, halo_density):
    """The potential of a sheet in a halo."""
    sheet = surface_density * (np.hypot(z, scale_height) - scale_height)
    return TWO_PI_G * (sheet + 1e3 * halo_density * z**2)


def column(z, surface_density, scale_height, halo_density):
    """Their mass within ±z."""
    return surface_density * z / np.hypot(z, scale_height) + 2e3 * halo_density * z


def draw(shape, disc, count, rng, *, sigma=22.0, reach=1.3):
    """The heights and velocities of `count` stars within `reach` of the plane, by rejection."""
    f, z, v = SHAPES[shape], np.zeros(0), np.zeros(0)
    ceiling = f(np.linspace(0, 10, 1001)).max()
    while z.size < count:
        trial_z, trial_v = rng.uniform(-1, 1, (2, 20 * count)) * [[reach], [12 * sigma]]
        energy = level(trial_z, **disc) + trial_v**2 / 2
        kept = rng.uniform(0, ceiling, energy.size) < f(energy / sigma**2)
        z, v = np.append(z, trial_z[kept]), np.append(v, trial_v[kept])
    return z[:count], v[:count]


def binned(z, v, edges, *, fewest=50):
    """The density and ⟨v²⟩ of stars, with sampling errors, in bins that hold enough of them."""
    counts, squares, fourths = (np.histogram(z, edges, weights=v**p)[0] for p in (0, 2, 4))
    full = counts >= fewest
    counts, centres, widths = counts[full], (edges[1:] + edges[:-1])[full] / 2, np.diff(edges)[full]
    v2, v4 = squares[full] / counts, fourths[full] / counts
    # A bin's own kurtosis is noisy and goes with its ⟨v²⟩, which would bias the fit.
    v2_error = v2 * np.sqrt(np.average(v4 / v2**2 - 1, weights=counts) / counts)
    kernel = m2m.TopHat(widths)
    density = m2m.Density(centres, counts / widths, np.sqrt(counts) / widths, kernel=kernel)
    return m2m.Observations(
        [density, m2m.MeanV2(centres, v2, v2_error, kernel=kernel)], physical=True
    )
