"""Figures. Each function returns its Figure, and those of one panel take `ax=`.

`truth` is a dictionary of known values to draw: any parameter by name, "weights" for the true
weights, and "sigma" for a Gaussian velocity distribution.
"""

from .figures import corner, summary, traces
from .panels import history, profile, residuals, velocities, weights

__all__ = [
    "corner",
    "history",
    "profile",
    "residuals",
    "summary",
    "traces",
    "velocities",
    "weights",
]
