"""Figures. Each function returns its Figure, and those of one panel take `ax=`.

`truth` is a dictionary of known values to draw: any parameter by name, "weights" for the true
weights, and "sigma" for a Gaussian velocity distribution. For a sphere or a galaxy, any of its
`Model.profiles` is a function of radius.
"""

from .figures import corner, summary, traces
from .panels import (
    history,
    maps,
    membership,
    profile,
    radial_profile,
    residuals,
    velocities,
    weights,
)

__all__ = [
    "corner",
    "history",
    "maps",
    "membership",
    "profile",
    "radial_profile",
    "residuals",
    "summary",
    "traces",
    "velocities",
    "weights",
]
