"""Spherical systems: star clusters and dwarf galaxies.

Lengths are in kpc and speeds in km/s, with masses in Msun and densities in Msun/pc³. The entry
points are those of a disc: `Model.guess`, `fit`, `sample`, `evolve` and `schwarzschild`.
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
