"""Turn the members' velocities into constraints: star by star, or as counts if there are many."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...checks import Array
from ...model.constraints import TopHat
from ...model.provenance import ReadingLog
from ...sphere.constraints import COMPONENTS, Constraint
from ...sphere.counts import VelocityCounts
from ...sphere.mixture import SYSTEMIC
from ...sphere.star_velocities import StarVelocities
from ..reading import FASTEST
from .foreground import Separation, component
from .light import ring_edges
from .peaks import Peak, Velocities, clean_peak, refitted
from .sample import LEAST_WEIGHT, StarSample, median, spread

# How many velocities are fitted one by one. The limit is higher with a foreground, because
# counts cannot refit one.
MOST_SINGLE = 2500
MOST_SINGLE_WITH_FOREGROUND = 6000
# In dispersions: fine at the peak and in the wings, where the anisotropy shows. The last is open.
_SPEED_EDGES = np.array([0, 0.2, 0.4, 0.7, 1, 1.35, 1.7, 2.1, 2.6, 3.2, 4])
# In dispersions. Stars on either side are counted apart, and those beyond the last say nothing.
_ERROR_CLASSES = 0.4, 0.8, 1.4, 2.4, 4.0
_FEWEST_IN_CLASS = 20
_BLURS = 8  # Gaussians that stand for a class's errors
_MOST_RINGS = 18


class _Component(NamedTuple):
    """The stars that have one component of velocity."""

    name: str
    velocities: Velocities
    places: Any  # among all the stars
    peak: Peak | None  # if a foreground is to be fitted along with the members

    def likely_members(self) -> "_Component":
        """The stars whose membership is not negligible."""
        likely = self.velocities.weight > LEAST_WEIGHT
        return self._replace(velocities=self.velocities.select(likely), places=self.places[likely])


def velocity_constraints(
    stars: StarSample, found: Separation, log: ReadingLog
) -> tuple[list[Constraint], Any]:
    """The constraints, and the places among the `stars` of the first one's points, if it has any.

    The stars' weights are their `found` memberships. Along the line of sight a foreground is left
    in, to be fitted with the mass. Anywhere else, a star counts by its membership.
    """
    parts = []
    for row, name in enumerate(COMPONENTS):
        velocities, places = component(stars, row, found.log_odds)
        if places.size and not spread(velocities.value, velocities.weight) > 0:
            raise ValueError(
                f"Most of the stars have exactly the same velocity in the component {name!r}, so "
                "that value is probably a placeholder. Mark missing velocities with NaN."
            )
        if velocities.weight.sum() > 1:
            part = _Component(name, velocities, places, found.peak if name == "los" else None)
            parts.append(part if part.peak else part.likely_members())
    total = sum(part.places.size for part in parts)
    if total <= (MOST_SINGLE_WITH_FOREGROUND if found.peak else MOST_SINGLE):
        return [_single_stars(stars, part) for part in parts], parts[0].places

    log.add(
        "binned-velocities",
        f"The {total:,} velocities are counted in bins of radius and velocity, which is quicker "
        "than fitting so many stars one by one.",
    )
    if found.peak:
        log.add(
            "binned-velocities",
            "In those bins each star counts by its probability of membership. That probability "
            "assumes a Gaussian distribution for the members' velocities, and is not refitted "
            "with the mass. If a third of the stars are foreground, this can change the mass by "
            "up to 6%.",
        )
    counts: list[Constraint] = []
    for part in map(_Component.likely_members, parts):
        counts += _velocity_counts(part.name, stars.radius[part.places], part.velocities, log)
    return counts, np.zeros(0, int)


def _single_stars(stars: StarSample, part: _Component) -> StarVelocities:
    """A constraint with a point for each star, and a rough mixture for the fit to start from."""
    if part.peak:
        velocities = part.velocities._replace(weight=np.ones(part.places.size))
        rough = refitted(velocities, part.peak).parameters
    else:
        velocities = part.velocities._replace(log_odds=np.zeros(part.places.size))
        rough = clean_peak(velocities).parameters
        # The system's motion is gone already, and a sphere neither expands nor rotates.
        if part.name != "los":
            rough[SYSTEMIC] = 0.0
    radius = np.maximum(stars.radius[part.places], 1e-6 * np.median(stars.radius))  # none at 0
    value, error, weight, log_odds = velocities
    return StarVelocities(
        radius, value, error, component=part.name, weight=weight, log_odds=log_odds, rough=rough
    )


def _velocity_counts(
    component: str, radius: Array, stars: Velocities, log: ReadingLog
) -> Iterator[VelocityCounts]:
    """The counts of one component, about its mean, for each class of errors.

    A class is blurred by a few quantiles of its errors, which would miss a star with a far larger
    one. So a class that has too few stars is left out, and never joined to another.
    """
    peak = clean_peak(stars)
    scale = max(peak.dispersion, median(stars.error, stars.weight) / 2)
    classes = np.searchsorted(scale * np.array(_ERROR_CLASSES), stars.error)
    # A star beyond the last bin's end is only an outlier, wherever it is.
    stars = stars._replace(value=np.clip(stars.value - peak.systemic, -9 * FASTEST, 9 * FASTEST))
    counted = 0
    for number in range(len(_ERROR_CLASSES)):
        own = classes == number
        if stars.weight[own].sum() >= min(_FEWEST_IN_CLASS, stars.weight.sum() / 10):
            counted += own.sum()
            yield _counts_of_one_class(component, radius[own], stars.select(own))
    if left_out := classes.size - counted:
        log.add(
            "left-out",
            f"{left_out:,} velocities of the component {component!r} are not counted, because "
            "their errors are far larger than the dispersion, or unlike the errors of nearly all "
            "other stars.",
        )


def _counts_of_one_class(component: str, radius: Array, stars: Velocities) -> VelocityCounts:
    """The stars in each ring and each bin of |v|. An empty ring is left out."""
    rings = min(round(2.2 * stars.weight.sum() ** 0.25) + 1, _MOST_RINGS)
    edges = ring_edges(radius, stars.weight, radius.max(), rings)
    speeds = np.append(_SPEED_EDGES * spread(stars.value, stars.weight), 10 * FASTEST)
    counts, *_ = np.histogram2d(radius, np.abs(stars.value), [edges, speeds], weights=stars.weight)
    ring, column = np.nonzero(np.broadcast_to(counts.any(axis=1, keepdims=True), counts.shape))
    return VelocityCounts(
        (edges[ring] + edges[ring + 1]) / 2,
        counts[ring, column],
        kernel=TopHat(np.diff(edges)[ring]),
        component=component,
        v_min=speeds[column],
        v_max=speeds[column + 1],
        velocity_errors=_representative_errors(stars.error, stars.weight),
    )


def _representative_errors(error: Array, weight: Array) -> Array:
    """A few equally likely errors that stand for all of a class's, or one if they are all equal.

    They are quantiles. Those miss the tail, so they are scaled to the errors' own mean square.
    """
    levels = (np.arange(_BLURS) + 0.5) / _BLURS
    quantiles = np.maximum(np.quantile(error, levels, weights=weight, method="inverted_cdf"), 1e-9)
    mean_square = np.average(np.minimum(error, 3 * quantiles[-1]) ** 2, weights=weight)
    quantiles *= np.sqrt(mean_square / np.mean(quantiles**2))
    return quantiles if np.ptp(quantiles) > 1e-6 * quantiles[-1] else quantiles[:1]
