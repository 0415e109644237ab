"""A sphere's density, dispersions and anisotropy against the radius in space.

The profiles come from three moments, which are tabulated at "radii" for each population:

    "stars" = dN / d ln r,    "radial" = ⟨v_r²⟩ dN / d ln r,    "tangential" = ⟨v_t²⟩ dN / d ln r.

v_t² is the sum over both tangential directions. `SphericalDistribution.moments` gives the moments
of a smooth f, and `of_particles` gives those of particles.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .. import checks
from ..checks import Array
from ..model.model import Model
from .orbits import Orbits
from .potentials import checked_radii

_SAMPLES_PER_ORBIT = 48  # in one radial period
_SHELL_WIDTH = 0.15  # in ln r
_MOST_PARTICLES = 200_000  # a larger model is thinned


def of_particles(model: Model) -> dict[str, Array]:
    """The moments Σ w ⟨q K(ln r - ln r_shell)⟩ of a model's particles, for q = 1, v_r² and v_t².

    ⟨⟩ is the mean over one radial period of a particle's orbit, which cuts the noise. The kernel K
    is a triangle of unit area, which divides a particle between its two nearest shells.
    """
    particles = model.particles
    kept = slice(None, None, 1 + len(particles) // _MOST_PARTICLES)
    position, velocity = particles.position[:, kept], particles.velocity[:, kept]
    w = particles.rows[:, kept]
    w = w * (particles.rows.sum(axis=1) / w.sum(axis=1))[:, None]  # each population keeps its total
    orbits = Orbits.around(model.snapshot_potential, particles.radius)
    periods = orbits.radial_period(*orbits.labels(position, velocity))

    log_radii = np.arange(orbits.log_range[0] - 1, orbits.log_range[1] + 1, _SHELL_WIDTH)
    size = log_radii.size + 2  # two more shells take whatever is beyond the last
    sums = np.zeros((3, len(w), size))
    for x, v in orbits.follow(position, velocity, periods, _SAMPLES_PER_ORBIT):
        r2 = np.sum(x**2, axis=0)
        vr2 = np.sum(x * v, axis=0) ** 2 / r2
        vt2 = np.sum(v**2, axis=0) - vr2
        index = np.clip((np.log(r2) / 2 - log_radii[0]) / _SHELL_WIDTH, 0, log_radii.size)
        inner_shell, outer_fraction = index.astype(int), index % 1
        for moment, q in enumerate([1.0, vr2, vt2]):
            for total, weights in zip(sums[moment], w * q, strict=True):
                total += np.bincount(inner_shell, weights * (1 - outer_fraction), size)
                total += np.bincount(inner_shell + 1, weights * outer_fraction, size)
    stars, radial, tangential = sums[..., : log_radii.size] / (_SAMPLES_PER_ORBIT * _SHELL_WIDTH)
    return {"radii": np.exp(log_radii), "stars": stars, "radial": radial, "tangential": tangential}


def at(moments: Mapping[str, Array], r: Any, population: int) -> dict[str, Array]:
    """One population's ν = (dN / d ln r) / (4π r³), σ_r, σ_t and β = 1 - σ_t² / σ_r², at `r`.

    σ_t is the dispersion along one tangential direction. The `moments` are interpolated in their
    logarithms, and the profiles are NaN where the model has no stars.
    """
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
