"""Count a sphere's stars in rings, and in bins of the size of their velocity."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checks import Array
from ..model.kernels import TopHat
from ..sphere.constraints import COMPONENTS
from ..sphere.counts import StarCounts, VelocityCounts
from .reading import FASTEST
from .star_sample import StarSample, median, spread

# In dispersions: fine at the peak and in the wings, where the anisotropy shows. The last is open.
_SPEED_EDGES = np.array([0, 0.2, 0.4, 0.7, 1, 1.35, 1.7, 2.1, 2.6, 3.2, 4])
_ERROR_CLASSES = 0.4, 0.8  # in dispersions; stars on either side are counted apart
_FEWEST_IN_CLASS = 50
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


def _classes(error: Array, weight: Array, dispersion: float) -> Iterator[Any]:
    """The stars with small, middling and large errors. A class that is too small joins another."""
    left = np.ones(error.size, bool)
    for limit in _ERROR_CLASSES:
        below = left & (error < limit * dispersion)
        if min(weight[below].sum(), weight[left & ~below].sum()) >= _FEWEST_IN_CLASS:
            yield below
            left = left & ~below
    yield left


def velocity_counts(stars: StarSample) -> Iterator[VelocityCounts]:
    """The counts of each component of velocity, for each class of errors."""
    for component, velocities, errors in zip(COMPONENTS, stars.velocity, stars.error, strict=True):
        known = np.isfinite(velocities)
        if not known.any():
            continue
        sample = np.array([stars.radius, velocities, errors, stars.weight])[:, known]
        _, velocity, error, weight = sample
        seen = spread(velocity, weight)
        if not seen > 0:
            raise ValueError(f"Most {component} velocities are equal. Mark missing ones with NaN.")
        true = np.sqrt(max(seen**2 - median(error, weight) ** 2, seen**2 / 10))
        for members in _classes(error, weight, true):
            yield _binned(component, *sample[:, members])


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
