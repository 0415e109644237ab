"""Recognise today's data in a file of an earlier release, which held the same measurements."""

from typing import Any

import numpy as np

from ..model.observations import Observations
from ..sphere import scales
from . import encoding

_SAME_DISPERSION = 0.15  # counts in bins and single stars give one within this share of the other


def same_measurements(old: Observations, new: Observations) -> bool:
    """Whether `new` is what the input that gave `old` in an earlier release would give today."""
    if encoding.digest(encoding.as_formerly(old)) == encoding.digest(encoding.as_formerly(new)):
        return True
    # Release 1.1 counted every list of stars in bins. Its last ring ended at the farthest star.
    counts = [c for c in old if c.per_star and c.counted]
    stars = [c for c in new if c.per_star and (c.counted or c.individual)]
    if not (counts and stars):
        return False
    totals, farthest = (np.array(x) for x in zip(*map(_extent, (counts, stars)), strict=True))
    dispersions = [scales.central_dispersion(data, distance=0.0) for data in (old, new)]
    return bool(
        np.isclose(totals[0], totals[1], rtol=0.01)
        and np.isclose(farthest[0], farthest[1], rtol=1e-6)
        and np.isclose(dispersions[0], dispersions[1], rtol=_SAME_DISPERSION)
    )


def _extent(constraints: list[Any]) -> tuple[float, float]:
    """How many velocities these constraints hold, and the radius of the farthest."""
    total = sum(np.sum(c.value if c.counted else c.weight) for c in constraints)
    return total, max(np.max(c.R + c.kernel.reach * c.counted) for c in constraints)
