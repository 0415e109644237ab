"""Weigh spherical systems: star clusters and dwarf galaxies.

A model is a gravitational potential, together with a distribution of stars that is in equilibrium
in that potential. Both are fitted to the surface density of the stars and to their velocities. The
anisotropy of the orbits is fitted too, and may vary with radius.

Lengths are in kpc, velocities in km/s, masses in Msun and densities in Msun/pc³. An astropy
Quantity is converted. `R` is a projected radius on the sky, and `r` is a radius in space.

**1. Read the data**, and print them to check how they were read.

- `from_stars` reads a list of single stars, which may include foreground stars. Its help lists the
  columns that such a file may have.
- `m2m.Observations.read` reads binned profiles from a file, or from a list of files. The Notes
  below list the columns.
- `SurfaceDensity`, `dispersion`, `MeanV2`, `MeanV4` and `VelocityHistogram` make profiles from
  arrays. Join them with `m2m.Observations([density, velocities], physical=True)`.

**2. Choose a potential.** Terms add with `+`, and a fit can free any name in their `parameters`.

- `NFW` is a halo of dark matter with any inner slope. `NFW.guess(data)` gives a starting halo.
- `SelfGravity` is the gravity of the stars themselves, so that mass follows light.
- `Plummer` is a sphere of stars of fixed shape, and `PointMass` is a central black hole.
- `CustomDensity`, `CustomMass` and `GalpyPotential` are your own, and count as dark matter.

**3. Fit, and then sample.** `m2m.Model.guess` makes a starting model. `m2m.schwarzschild.fit` finds
the most probable model, and `m2m.schwarzschild.sample` draws a Markov chain from the posterior.
Prefer that pair, whose draws are exact. `SelfGravity` needs `m2m.fit` and `m2m.sample`, which use
orbiting particles. Quote the intervals of a chain, since a fit's errors are only approximate.

**4. Use the result.** Print it, and plot it with `m2m.plot.summary`. `chain.estimate` gives any
function of the potential, such as an enclosed mass, and `chain.profiles` gives the mass, density
and anisotropy against radius. `snapshot` draws N-body initial conditions from a model, and
`m2m.evolve` tests its equilibrium.

Notes
-----
**A table of profiles** has a row for each ring, and an empty cell means "not measured". Weighing a
system needs a density and at least one kind of velocity. The columns are:

- `R` (or `radius`), or the edges `R_min` and `R_max`: the projected radius, as a length or an
  angle. Radii must be all lengths or all angles.
- `density`: the surface density of the stars. Only its shape matters. A uniform background is
  fitted, unless a column `fit_background` is 0.
- `sigma_los`: the velocity dispersion along the line of sight, in km/s.
- `sigma_radial`, `sigma_tangential`: the dispersions in the plane of the sky, in km/s or mas/yr.
- `v2_los`, `v4_los`, and likewise for the other two components: the mean square and the mean fourth
  power of the velocity.
- `fraction_los`, and likewise, with `v_min` and `v_max`: a histogram of the velocities in the ring
  from `R_min` to `R_max`, with a row for each bin.
- `density_error`, `sigma_los_error` and so on: the standard error that each measurement needs.
- `population`: a name or a number, if several populations of stars were measured.

Give other names and any missing units as in
`m2m.Observations.read("profiles.csv", columns={"sigma_los": "disp"}, units={"R": "arcmin"})`.
Angles and proper motions need a distance in kpc, as in `m2m.Model.guess(data, distance=1.85)`. With
both proper motions and line-of-sight velocities, the distance can be guessed and fitted.

**The model assumes** a sphere in equilibrium that does not rotate. Its uncertainties leave out
flattening, tides and undetected binary stars.

Examples
--------
Weigh the dwarf galaxy Coma Berenices from a list of stars. The path of your own file can take the
place of `stars`.

>>> import astropy.units as u
>>> from astropy.coordinates import SkyCoord
>>> from m2mlib import sphere
>>> stars = m2m.datasets.coma_berenices()
>>> centre = SkyCoord(186.7454, 23.9069, unit="deg")
>>> data = sphere.from_stars(stars, centre=centre, distance=42.27, half_light_radius=55 * u.pc)
>>> model = m2m.Model.guess(data, potential=sphere.NFW.guess(data), n=500, rng=1)
>>> free = ["scale_density", "scale_radius", "inner_slope"]
>>> fit = m2m.schwarzschild.fit(model, data, free=free)
>>> print(f"{np.log10(fit.model.potential.mass_within(73 * u.pc)):.1f}")  # log10 of Msun
5.8

The chain below is far too short to quote. For real work, leave out `draws`, `chains` and `warmup`.
Then `chain.summary()` gives the mass within 4/3 of the half-light radius, which is the mass that
the stars measure best, and the J-factor for annihilating dark matter (see `Potential.j_factor`).

>>> chain = m2m.schwarzschild.sample(fit, draws=10, chains=1, warmup=20, rng=2)
>>> mass = chain.estimate(lambda potential: potential.mass_within(73 * u.pc))
>>> low, high = mass.interval(0.68)  # in Msun
>>> print(1e5 < mass.median < 3e6)
True

Weigh the globular cluster M4 from its profiles, with mass following light, and measure its
distance. For your own file, use `data = m2m.Observations.read("profiles.csv")`.

>>> data = m2m.datasets.m4()
>>> model = m2m.Model.guess(data, potential=sphere.SelfGravity(8e4), n=500, rng=1)
>>> fit = m2m.fit(model, data, free=["total_mass", "distance"])
>>> found = fit.model.parameters
>>> print(f"{np.log10(found['total_mass']):.1f}, {found['distance']:.0f} kpc")
4.9, 2 kpc

`fit.errors` has the approximate errors of both, and `m2m.sample(fit, rng=2)` draws a chain.
"""

from typing import Any

from ..model.registry import table_function
from . import geometry  # noqa: F401 (importing a geometry registers it)
from .constraints import MeanV2, MeanV4, SurfaceDensity, VelocityHistogram, dispersion
from .custom_potentials import CustomDensity, CustomMass, GalpyPotential, SelfGravity
from .particles import Particles, snapshot
from .potentials import NFW, Plummer, PointMass, Potential

__all__ = [
    "NFW",
    "CustomDensity",
    "CustomMass",
    "GalpyPotential",
    "MeanV2",
    "MeanV4",
    "Particles",
    "Plummer",
    "PointMass",
    "Potential",
    "SelfGravity",
    "SurfaceDensity",
    "VelocityHistogram",
    "dispersion",
    "from_stars",
    "snapshot",
]


def __getattr__(name: str) -> Any:
    if name == "from_stars":  # it reads tables, which belong to a later layer and load astropy
        return table_function("sphere.from_stars")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """The module's names with `from_stars`, so that help() and tab completion show it."""
    return sorted({*globals(), *__all__})
