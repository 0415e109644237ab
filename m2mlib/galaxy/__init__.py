"""Flattened, rotating galaxies, which are weighed from integral-field maps.

Angles on the sky are in arcsec, lengths in kpc, velocities in km/s and masses in Msun. The entry
points are `Model.guess`, `fit` and `sample`, as for a disc or a sphere.

| File | What it has |
| --- | --- |
| `mge.py`, `potentials.py` | The light as a sum of Gaussians, and its gravity |
| `bins.py`, `maps.py` | The bins on the sky, and the constraints in them |
| `orbits.py` | The compiled loop that follows an orbit, and projects it into the bins |
| `gauss_hermite.py` | From a histogram of velocities to V, σ, h3 and h4 |
| `kernels.py` | Each orbit's averaged kernels, and the prediction of any weights |
| `prior.py` | Which orbits there are, and the smooth prior on their weights |
| `distribution.py` | The orbits and their prior, as `posterior/superposition.py` needs them |
| `particles.py`, `profiles.py`, `summary.py` | What a fitted model gives |
| `geometry.py` | How the methods reach all this |
"""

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
