"""`sphere.from_stars`: count a sphere's stars in rings, and in bins of speed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from .. import checks
from ..checks import Array
from ..model.kernels import TopHat
from ..model.observations import Observations
from ..model.units import ARCMIN, has_unit
from ..results.report import ReliabilityWarning
from ..sphere.constraints import COMPONENTS
from ..sphere.counts import StarCounts, VelocityCounts
from ..tables.opening import Opening
from . import symmetry
from .reading import FASTEST
from .sightings import Sightings, from_coordinates, from_table, sightings

FEWEST_STARS = 20
FARTHEST = 20  # half-light radii; the few stars beyond would stretch the model's grid
# In dispersions: fine at the peak and in the wings, where the anisotropy shows. The last is open.
_SPEED_EDGES = np.array([0, 0.2, 0.4, 0.7, 1, 1.35, 1.7, 2.1, 2.6, 3.2, 4])
_ERROR_CLASSES = 0.4, 0.8  # in dispersions; stars on either side are counted apart
_FEWEST_IN_CLASS = 50
_BLURS = 8  # Gaussians that stand for a class's errors
_MOST_RINGS = {"counts": 32, "velocities": 18}


def from_stars(
    x: Any,
    y: Any = None,
    *,
    v_los: Any = None,
    v_los_error: Any = None,
    v_x: Any = None,
    v_y: Any = None,
    v_x_error: Any = None,
    v_y_error: Any = None,
    membership: Any = None,
    photometry: Any = None,
    max_radius: Any = None,
    centre: Any = None,
    distance: Any = None,
    population: Any = 0,
    columns: Mapping[str, str | int | None] | None = None,
    units: Mapping[str, Any] | None = None,
    format: str | None = None,
    encoding: str | None = None,
    dataset: str | int | None = None,
) -> Observations:
    """Counts of 20 or more stars in rings and bins of speed, with the system's motion removed.

    x, y: east and north of the centre, in kpc or as Quantities. Or `x` alone is a SkyCoord, or a
        file or table with the columns x and y or ra and dec, and any of those below.
    v_los, v_x, v_y: in km/s or as Quantities, which for the last two may be proper motions. NaN
        marks one that is missing, and a star needs both of v_x and v_y or neither is used.
    v_los_error, v_x_error, v_y_error: for each star or for all. Without one, a velocity is exact.
    membership: each star's probability, by which it is counted.
    photometry: a fair sample of the positions, as (x, y), (x, y, membership), a SkyCoord or a
        table. Without it these stars must be one, which those with spectra seldom are.
    max_radius: to which that sample is complete. By default it is to its farthest star, or to the
        nearest edge of a field that is clearly not round.
    centre, distance: a SkyCoord, for sky coordinates; and in kpc, for anything in angles.
    columns, units, format, encoding, dataset: for the table `x`, as in `catalogues.read`. A table
        of photometry takes the positions' names if it has them, and their units if it has none.

    A ReliabilityWarning says if the stars clearly rotate, or are flattened or lopsided.
    """
    distance = None if distance is None else checks.positive("distance", distance, checks.LENGTH)
    for name, option in ("columns", columns), ("units", units):
        checks.instance(name, option or {}, Mapping, '{"v_los": ...}')
    found = _arguments(x, y, Opening(format, encoding, dataset), columns or {}, units or {})
    given = {"v_los": v_los, "v_x": v_x, "v_y": v_y, "membership": membership}
    given |= {"v_los_error": v_los_error, "v_x_error": v_x_error, "v_y_error": v_y_error}
    found |= {name: value for name, value in given.items() if value is not None}
    positions = found if photometry is None else _photometry(photometry, columns or {}, units or {})
    if centre is not None and not any(isinstance(s["x"], SkyCoord) for s in (found, positions)):
        raise ValueError("centre= is for sky coordinates. Give x and y from the centre.")
    stars = sightings(found, centre, distance)
    counted = stars if photometry is None else sightings(positions, centre, distance)
    for what, sample in ("stars", stars), ("photometry", counted):
        if sample.weight.sum() < FEWEST_STARS:
            raise ValueError(
                f"Only {sample.weight.sum():.3g} of the {what} are members. Give {FEWEST_STARS}."
            )
    if not np.isfinite(stars.velocity).any():
        raise ValueError("No star has a velocity. Give v_los=, or name its column with columns=.")

    farthest = FARTHEST * symmetry.median(counted.radius, counted.weight)
    complete = min(_complete_radius(counted, max_radius, distance), farthest)
    stars, caveats = symmetry.at_rest(
        Sightings(*(part[..., stars.radius <= farthest] for part in stars)), distance
    )
    for caveat in *caveats, *symmetry.shape_caveats(counted, complete):
        checks.warn(caveat, ReliabilityWarning)
    constraints = _star_counts(counted, complete), *_velocity_counts(stars)
    return Observations((c.with_population(population) for c in constraints), physical=True)


def _arguments(x: Any, y: Any, *reading: Any) -> dict[str, Any]:
    if y is not None:
        return {"x": x, "y": y}
    return from_coordinates(x) if isinstance(x, SkyCoord) else from_table(x, *reading)


def _photometry(
    photometry: Any, columns: Mapping[str, Any], units: Mapping[str, Any]
) -> dict[str, Any]:
    """Only the positions and the membership."""
    if isinstance(photometry, tuple | list):
        if len(photometry) not in (2, 3):
            raise ValueError(
                "Give photometry as (x, y), (x, y, membership), a SkyCoord or a table."
            )
        if isinstance(photometry[0], SkyCoord):
            return dict(zip(("x", "membership"), photometry, strict=False))
        return dict(zip(("x", "y", "membership"), photometry, strict=False))
    if isinstance(photometry, SkyCoord):
        return {"x": photometry}
    found = from_table(photometry, Opening(), columns, units, borrowed=True)
    return {key: found[key] for key in ("x", "y", "membership") if key in found}


def _complete_radius(stars: Sightings, given: Any, distance: float | None) -> float:
    if given is None:
        radius = symmetry.complete_radius(stars)
    elif has_unit(given, "arcmin") and distance:
        radius = checks.positive("max_radius", given, checks.ANGLE) * ARCMIN * distance
    else:
        radius = checks.positive("max_radius", given, checks.LENGTH)
    if stars.weight[stars.radius <= radius].sum() < FEWEST_STARS:
        raise ValueError(
            f"The photometry has under {FEWEST_STARS} members within {radius:.3g} kpc, to which it "
            "is taken as complete. Check the centre, or give a larger max_radius."
        )
    return radius


def _ring_edges(radius: Array, weight: Array, outer: float, rings: int) -> Array:
    """Even in the logarithm, but for a first ring from the centre that holds a few stars."""
    share = np.clip(10 / weight.sum(), 0.005, 0.15)
    inner = np.quantile(radius, share, weights=weight, method="inverted_cdf")
    return np.append(0, np.geomspace(np.clip(inner, 1e-3 * outer, outer / 2), outer, rings))


def _star_counts(stars: Sightings, complete: float) -> StarCounts:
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


def _velocity_counts(stars: Sightings) -> Iterator[VelocityCounts]:
    for component, velocities, errors in zip(COMPONENTS, stars.velocity, stars.error, strict=True):
        known = np.isfinite(velocities)
        if not known.any():
            continue
        sample = np.array([stars.radius, velocities, errors, stars.weight])[:, known]
        _, velocity, error, weight = sample
        seen = symmetry.spread(velocity, weight)
        if not seen > 0:
            raise ValueError(f"Most {component} velocities are equal. Mark missing ones with NaN.")
        true = np.sqrt(max(seen**2 - symmetry.median(error, weight) ** 2, seen**2 / 10))
        for members in _classes(error, weight, true):
            yield _binned(component, *sample[:, members])


def _binned(
    component: str, radius: Array, velocity: Array, error: Array, weight: Array
) -> VelocityCounts:
    rings = min(round(2.2 * weight.sum() ** 0.25) + 1, _MOST_RINGS["velocities"])
    edges = _ring_edges(radius, weight, radius.max(), rings)
    speeds = np.append(_SPEED_EDGES * symmetry.spread(velocity, weight), 10 * FASTEST)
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
