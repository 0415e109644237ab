"""A sphere's density, dispersions and anisotropy against radius."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .. import checks
from ..checks import Array
from .orbits import Orbits
from .potentials import checked_radii

_LOOKS, _STEP = 48, 0.15  # at each particle in one radial period; and the shells' width in ln r
_MOST_PARTICLES = 200_000


def of_particles(model: Any) -> dict[str, Array]:
    """As `SphericalDistribution.moments`, averaged over each particle's orbit to cut the noise."""
    particles = model.particles
    some = slice(None, None, 1 + len(model.particles) // _MOST_PARTICLES)
    position, velocity = (x[:, some].copy() for x in (particles.position, particles.velocity))
    w = (
        particles.rows[:, some]
        * (particles.rows.sum(axis=1) / particles.rows[:, some].sum(axis=1))[:, None]
    )
    orbits = Orbits.around(model.snapshot_potential, particles.radius)
    periods = orbits.radial_period(*orbits.labels(position, velocity))
    x = np.arange(orbits.range[0] - 1, orbits.range[1] + 1, _STEP)
    sums = np.zeros((3, len(w), x.size + 2))
    for _ in orbits.follow(position, velocity, periods, _LOOKS):
        r2 = np.sum(position**2, axis=0)
        radial2 = np.sum(position * velocity, axis=0) ** 2 / r2
        place = np.clip((np.log(r2) / 2 - x[0]) / _STEP, 0, x.size)
        for rows, moment in zip(
            sums, (1.0, radial2, np.sum(velocity**2, axis=0) - radial2), strict=True
        ):
            for row, weights in zip(rows, w * moment / (_LOOKS * _STEP), strict=True):
                row += np.bincount(place.astype(int), weights * (1 - place % 1), row.size)
                row += np.bincount(place.astype(int) + 1, weights * (place % 1), row.size)
    stars, radial, tangential = sums[..., : x.size]
    return {"radii": np.exp(x), "stars": stars, "radial": radial, "tangential": tangential}


def at(moments: Mapping[str, Array], r: Any, population: int) -> dict[str, Array]:
    """The profiles at `r`, which are NaN where the model has no stars."""
    r = checked_radii(r)
    population = checks.count("population", population, least=0, most=len(moments["stars"]) - 1)
    sums = np.array([moments[key][population] for key in ("stars", "radial", "tangential")])
    filled = np.all(sums > 0, axis=0)
    curve = PchipInterpolator(
        np.log(moments["radii"][filled]), np.log(sums[:, filled]), axis=1, extrapolate=False
    )
    stars, radial, tangential = np.exp(curve(np.log(r)))
    return {
        "tracer_density": stars / (4 * np.pi * r**3),
        "radial_dispersion": np.sqrt(radial / stars),
        "tangential_dispersion": np.sqrt(tangential / stars / 2),
        "anisotropy": 1 - tangential / (2 * radial),
    }
