"""What a fit says of each single star. `details` is as in `Fit`, and `k` is a place in the data."""

from collections.abc import Mapping

import numpy as np

from ..checks import Array
from .star_likelihood import ring_radii
from .star_velocities import StarVelocities


def dispersion_at(c: StarVelocities, at_rings: Array, R: Array) -> Array:
    """The model's dispersion at the radii `R`, from the one that `details` keeps."""
    return np.interp(np.log(R), np.log(ring_radii(c)), at_rings)


def residuals(c: StarVelocities, details: Mapping[str, Array], k: int) -> Array:
    """(v - systemic) / √(σ(R)² + error²) for each probable member, and NaN for the other stars."""
    spread = np.hypot(dispersion_at(c, details[f"dispersion_{k}"], c.R), c.error)
    scores = (c.value - details[f"systemic_{k}"]) / spread
    return np.where(details[f"membership_{k}"] > 0.5, scores, np.nan)
