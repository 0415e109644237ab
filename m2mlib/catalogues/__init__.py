"""From a catalogue of stars, or a simulation's particles, to profiles that a model can fit."""

from .counting import bin_samples, densities
from .deconvolution import dispersions
from .histograms import bin_velocities, histogram
from .profile import Profile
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
