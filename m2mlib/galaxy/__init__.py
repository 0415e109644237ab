"""Flattened, rotating galaxies, which are weighed from integral-field maps.

The galaxy is taken to be axisymmetric. Angles on the sky are in arcsec, lengths in kpc, velocities
in km/s and masses in Msun. There are five steps:

1. `MGE.read` reads the galaxy's image, as a sum of Gaussians.
2. `from_maps` reads the maps of the mean velocity and the dispersion.
3. `Stars` turns the light into a potential. Add a halo such as `sphere.NFW` with `+`.
4. `Model.guess` and `fit` find the most probable model, in about 20 s on two cores.
5. `sample` draws from the posterior. `plot.maps` and `plot.summary` show the results.

Examples
--------
This weighs NGC 6278, whose tables come with the library. For your own galaxy, give the paths of
your files in their place, with `light = galaxy.MGE.read("mge.csv", distance=40 * u.Mpc)`.

>>> import m2mlib as m2m
>>> from m2mlib import galaxy, sphere
>>> given = m2m.datasets.ngc6278()
>>> light = given["light"]
>>> data = galaxy.from_maps(
...     given["kinematics"], pixels=given["pixels"], light=light, psf=1.06,
...     position_angle=126, error_floor=5,
... )
>>> stars = galaxy.Stars(light, mass_to_light=4.0, inclination=66)
>>> halo = sphere.NFW(scale_density=0.02, scale_radius=15.0, inner_slope=1.0)
>>> model = m2m.Model.guess(data, potential=stars + halo, n=1000, rng=1)  # omit n for real work
>>> fit = m2m.fit(model, data, free=["mass_to_light", "scale_density"])
>>> print(f"{fit.model.potential.mass_within(1.5):.0e} Msun within 1.5 kpc")
3e+10 Msun within 1.5 kpc
>>> chain = m2m.sample(fit, rng=2)  # doctest: +SKIP
>>> print(chain.trusted, chain.summary())  # doctest: +SKIP
"""

# The files of this folder:
#   mge.py, potentials.py: the light as a sum of Gaussians, and its gravity
#   bins.py, maps.py: the bins on the sky, and the constraints in them
#   orbits.py: the compiled loop that follows an orbit, and projects it into the bins
#   gauss_hermite.py: from a histogram of velocities to V, σ, h3 and h4
#   kernels.py: each orbit's averaged kernels, and the prediction of any weights
#   prior.py: which orbits there are, and the smooth prior on their weights
#   distribution.py: the orbits and their prior, as `posterior/superposition.py` needs them
#   particles.py, profiles.py, summary.py: what a fitted model gives
#   geometry.py: how the methods reach all this

from typing import Any

from ..model.registry import table_function
from . import geometry  # noqa: F401 (importing a geometry registers it)
from .mge import MGE
from .particles import Particles, snapshot
from .potentials import Potential, Stars

__all__ = ["MGE", "Particles", "Potential", "Stars", "from_maps", "snapshot"]


def __getattr__(name: str) -> Any:
    if name == "from_maps":  # it reads tables, which belong to a later layer and load astropy
        return table_function("galaxy.from_maps")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """The module's names with `from_maps`, so that help() and tab completion show it."""
    return sorted({*globals(), *__all__})
