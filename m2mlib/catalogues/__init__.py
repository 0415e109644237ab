"""Turn a catalogue of stars, or a simulation's particles, into data for a model of a disc.

- `read` converts a table of astrometry into `Stars`, which have heights and Galactic velocities.
- `densities`, `dispersions` and `histogram` measure those stars in bins of height or velocity.
- `bin_samples` and `bin_velocities` do the same for a snapshot of a simulation.
- `hipparcos` and `mock` give tables to try them on.

Heights are in kpc above the Sun. Velocities are in km/s, and W is the vertical velocity, toward the
north Galactic pole. For the stars of a cluster or a dwarf galaxy, use `sphere.from_stars` instead.

Examples
--------
>>> from m2mlib import catalogues
>>> stars = catalogues.read(catalogues.mock(2000, rng=1))
>>> edges = [-0.15, -0.05, 0.05, 0.15]
>>> counts = catalogues.densities(stars, edges, area=np.pi * 0.2**2, completeness=1)
>>> motion = catalogues.dispersions(stars, edges, bootstraps=10, rng=2, progress=False)
>>> m2m.Observations([*counts, *motion], physical=True)
Observations([Density(3 points, z from -0.1 to 0.1), MeanV2(3 points, z from -0.1 to 0.1)])
"""

from .kinematics import bin_velocities, dispersions, histogram
from .profile import Profile, bin_samples, densities
from .reading import read
from .sources import hipparcos, mock
from .stars import Stars

__all__ = [
    "Profile",
    "Stars",
    "bin_samples",
    "bin_velocities",
    "densities",
    "dispersions",
    "hipparcos",
    "histogram",
    "mock",
    "read",
]
