"""Points that cover a cube more evenly than random ones do."""

import scipy

from ..checks import Array


def quasi_random(count: int, dimensions: int) -> Array:
    """Halton's points within the unit cube, as (count, dimensions). Any run of them is even too."""
    return scipy.stats.qmc.Halton(dimensions, scramble=False).random(count + 1)[1:]
