"""Figures of a fit, of its data, and of the draws from its posterior.

Start with `summary`, which shows the data, the model and the parameters in one figure.

- To judge a fit: `profile`, `residuals`, `history`, and for a galaxy `maps`.
- To see the model: `weights`, `velocities`, for a sphere or a galaxy `radial_profile`, and for a
  list of stars `membership`.
- To judge a chain of draws: `traces` and `corner`.

Each function returns a matplotlib Figure, and leaves your own matplotlib settings as they were. A
function that draws one panel takes `ax=`, to draw in your own axes. Lengths and velocities are
labelled in kpc and km/s if `fit.data.physical` is True.

For mock data, `truth=` is a dictionary of known values to draw as dashed lines. Its keys may be:

- the name of any parameter, with a number;
- for a disc, "weights", with the true weight of each particle, and "sigma", with the dispersion of
  a Gaussian distribution of velocities;
- for a sphere or a galaxy, any key of `Model.profiles`, such as "mass", with a function of the
  radius in kpc.

Several data sets of one quantity are named by what differs among them: the component of velocity,
the population of stars, the file, the velocities' errors, or else the range of heights or radii.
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
