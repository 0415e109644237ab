"""From a catalogue of stars, or a simulation's particles, to profiles that a model can fit.

`read` turns a table of astrometry into `Stars`. `densities`, `dispersions` and `histogram` measure
those in bins of height, and `bin_samples` and `bin_velocities` do the same for a snapshot.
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
