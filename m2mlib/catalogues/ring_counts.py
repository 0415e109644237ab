"""Count a sphere's stars in rings, and in bins of the size of their velocity."""

from collections.abc import Iterator

import numpy as np

from ..checks import Array
from ..model.constraints import TopHat
from ..model.provenance import ReadingLog
from ..sphere.counts import StarCounts, VelocityCounts
from .peaks import Velocities, clean_peak
from .reading import FASTEST
from .star_sample import StarSample, median, spread

# In dispersions: fine at the peak and in the wings, where the anisotropy shows. The last is open.
_SPEED_EDGES = np.array([0, 0.2, 0.4, 0.7, 1, 1.35, 1.7, 2.1, 2.6, 3.2, 4])
# In dispersions. Stars on either side are counted apart, and those beyond the last say nothing.
_ERROR_CLASSES = 0.4, 0.8, 1.4, 2.4, 4.0
_FEWEST_IN_CLASS = 20
_BLURS = 8  # Gaussians that stand for a class's errors
_MOST_RINGS = {"counts": 32, "velocities": 18}


def _ring_edges(radius: Array, weight: Array, outer: float, rings: int) -> Array:
    """Even in the logarithm, but for a first ring from the centre that holds a few stars."""
    share = np.clip(10 / weight.sum(), 0.005, 0.15)
    inner = np.quantile(radius, share, weights=weight, method="inverted_cdf")
    return np.append(0, np.geomspace(np.clip(inner, 1e-3 * outer, outer / 2), outer, rings))


def star_counts(stars: StarSample, complete: float) -> StarCounts:
    """The stars in each ring, out to the radius to which they are `complete`."""
    inside = stars.radius <= complete
    radius, weight = stars.radius[inside], stars.weight[inside]
    rings = min(round(2.5 * weight.sum() ** 0.25) + 2, _MOST_RINGS["counts"])
    edges = _ring_edges(radius, weight, complete, rings)
    counts, _ = np.histogram(radius, edges, weights=weight)
    return StarCounts((edges[1:] + edges[:-1]) / 2, counts, kernel=TopHat(np.diff(edges)))


def velocity_counts(
    component: str, radius: Array, stars: Velocities, log: ReadingLog
) -> Iterator[VelocityCounts]:
    """The counts of one component, about its mean, for each class of errors.

    A class is blurred by a few quantiles of its errors, which would miss a star with a far larger
    one. So a class that has too few stars is left out, and never joined to another.
    """
    systemic, log_dispersion, _ = clean_peak(stars).parameters
    scale = max(np.exp(log_dispersion), median(stars.error, stars.weight) / 2)
    classes = np.searchsorted(scale * np.array(_ERROR_CLASSES), stars.error)
    # A star beyond the last bin's end is only an outlier, wherever it is.
    velocity = np.clip(stars.value - systemic, -9 * FASTEST, 9 * FASTEST)
    counted = 0
    for number in range(len(_ERROR_CLASSES)):
        own = classes == number
        if stars.weight[own].sum() >= min(_FEWEST_IN_CLASS, stars.weight.sum() / 10):
            counted += own.sum()
            yield _binned(
                component, radius[own], velocity[own], stars.error[own], stars.weight[own]
            )
    if left_out := classes.size - counted:
        log.note(
            f"{left_out:,} {component} velocities are not counted, because their errors are far "
            "larger than the dispersion, or unlike those of nearly all other stars."
        )


def _binned(
    component: str, radius: Array, velocity: Array, error: Array, weight: Array
) -> VelocityCounts:
    rings = min(round(2.2 * weight.sum() ** 0.25) + 1, _MOST_RINGS["velocities"])
    edges = _ring_edges(radius, weight, radius.max(), rings)
    speeds = np.append(_SPEED_EDGES * spread(velocity, weight), 10 * FASTEST)
    counts, *_ = np.histogram2d(radius, np.abs(velocity), [edges, speeds], weights=weight)
    ring, column = np.nonzero(np.broadcast_to(counts.any(axis=1, keepdims=True), counts.shape))
    levels = (np.arange(_BLURS) + 0.5) / _BLURS
    blurs = np.quantile(error, levels, weights=weight, method="inverted_cdf")
    blurs = np.maximum(blurs, 1e-9)
    # Quantiles miss the errors' tail, so they are scaled to the right mean square.
    blurs *= np.sqrt(
        np.average(np.minimum(error, 3 * blurs[-1]) ** 2, weights=weight) / np.mean(blurs**2)
    )
    return VelocityCounts(
        (edges[ring] + edges[ring + 1]) / 2,
        counts[ring, column],
        kernel=TopHat(np.diff(edges)[ring]),
        component=component,
        v_min=speeds[column],
        v_max=speeds[column + 1],
        velocity_errors=blurs if np.ptp(blurs) > 1e-6 * blurs[-1] else blurs[:1],
    )
