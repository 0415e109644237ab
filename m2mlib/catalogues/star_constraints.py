"""Turn the members' velocities into constraints: star by star, or as counts if there are many."""

from typing import Any

import numpy as np

from ..model.provenance import ReadingLog
from ..sphere.constraints import COMPONENTS, Constraint
from ..sphere.mixture import SYSTEMIC
from ..sphere.star_velocities import StarVelocities
from . import peaks, ring_counts
from .foreground import Separation, component
from .star_sample import LEAST_WEIGHT, StarSample, spread

# How many velocities are fitted one by one. The limit is higher with a foreground, because
# counts cannot refit one.
MOST_SINGLE, MOST_SINGLE_WITH_FOREGROUND = 2500, 6000


def velocity_constraints(
    stars: StarSample, found: Separation, log: ReadingLog
) -> tuple[list[Any], Any]:
    """The constraints, and the places among the `stars` of the first one's points, if it has any.

    The stars' weights are their `found` memberships. Along the line of sight a foreground is left
    in, to be fitted with the mass. Anywhere else, a star counts by its membership.
    """
    parts = {}
    for row, name in enumerate(COMPONENTS):
        velocities, which = component(stars, row, found.log_odds)
        if which.size and not spread(velocities.value, velocities.weight) > 0:
            raise ValueError(f"Most {name} velocities are equal. Mark missing ones with NaN.")
        if velocities.weight.sum() > 1:
            parts[name] = velocities, which
    total = sum(
        which.size if name == "los" and found.peak else np.sum(each.weight > LEAST_WEIGHT)
        for name, (each, which) in parts.items()
    )
    constraints: list[Constraint] = []
    if total > (MOST_SINGLE_WITH_FOREGROUND if found.peak else MOST_SINGLE):
        log.note("The velocities are counted in bins, which is quicker for so many.")
        if found.peak:
            log.note(
                "Each star then counts by its membership of a Gaussian peak, which is not refitted "
                "with the mass. With a heavy foreground, that can move the mass by 6%."
            )
        for name, (velocities, which) in parts.items():
            likely = velocities.weight > LEAST_WEIGHT
            radius = stars.radius[which[likely]]
            constraints += ring_counts.velocity_counts(name, radius, velocities.select(likely), log)
        return constraints, np.zeros(0, int)

    points = []
    for name, (velocities, which) in parts.items():
        if name == "los" and found.peak:
            velocities = velocities._replace(weight=np.ones(which.size))
            rough = peaks.refitted(velocities, found.peak).parameters
        else:
            likely = velocities.weight > LEAST_WEIGHT
            velocities, which = velocities.select(likely), which[likely]
            velocities = velocities._replace(log_odds=np.zeros(which.size))
            rough = peaks.clean_peak(velocities).parameters
            # The system's motion is gone already, and a sphere neither grows nor turns.
            if name != "los":
                rough[SYSTEMIC] = 0.0
        radius = np.maximum(stars.radius[which], 1e-6 * np.median(stars.radius))  # none at 0
        value, error, weight, log_odds = velocities
        constraints.append(
            StarVelocities(
                radius, value, error, component=name, weight=weight, log_odds=log_odds, rough=rough
            )
        )
        points.append(which)
    return constraints, points[0]
