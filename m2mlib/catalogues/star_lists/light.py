"""The light of a cluster or dwarf, from a half-light radius, a profile or a sample of positions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...model.constraints import TopHat
from ...model.observations import Observations
from ...model.provenance import ReadingLog
from ...model.units import ARCMIN, Conversion, has_unit, unit_of
from ...sphere.constraints import Constraint, SurfaceDensity
from ...sphere.counts import StarCounts
from ...sphere.scales import FEW_MEMBERS, evident_background
from ...tables.columns import Options, names_the_file
from ...tables.opening import Opening, open_table
from ...tables.reading import LIMITS
from ...tables.sphere import SphereTable
from . import symmetry
from .sample import FEWEST_STARS, StarSample, needed

FARTHEST = 20  # half-light radii; the few stars beyond would stretch the model's grid
BEYOND_THE_STARS = 5  # times the farthest star's radius: a plain length there is not in kpc
_MOST_RINGS = 32
# A half-light radius stands for a Plummer profile at these multiples of it, with these relative
# errors. They allow for an exponential or a King profile, which differ most in the outskirts.
_RADII = np.array([0.2, 0.4, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0])
_ERRORS = np.array([0.3, 0.2, 0.12, 0.1, 0.12, 0.2, 0.3, 0.4])
_PROFILE_ONLY = "density", "density_error", "R_min", "R_max"  # keys of columns= and units=
# A photometric sample is precise enough with this many stars for each member, and in all.
_STARS_A_MEMBER = 4
_ENOUGH_STARS = 400
_WORTH_A_FLOOR = 1.5  # times that size
_HIGHEST_FLOOR = 0.25  # beyond which a density's error would be far from Gaussian
_LARGEST_ERROR = 0.5  # of the radius; its effect on the profile is taken to be linear


def _length(name: str, value: Any, distance: float | None, *, or_zero: bool = False) -> float:
    """The `value` in kpc, from a length, an angle or a plain number."""
    if has_unit(value, "arcmin"):
        angle = checks.positive(name, value, checks.ANGLE, or_zero=or_zero)
        return angle * ARCMIN * needed(distance)
    return checks.positive(name, value, checks.LENGTH, or_zero=or_zero)


def plummer_profile(half_light_radius: Any, error: Any, distance: float | None) -> SurfaceDensity:
    """Σ ∝ (1 + R²/a²)⁻². An error δ in ln a moves all points together, by δ ∂Σ/∂ln a."""
    radius = _length("half_light_radius", half_light_radius, distance)
    error = 0.0 if error is None else error
    if isinstance(error, list | tuple) or np.ndim(error):
        error = (abs(error[0]) + abs(error[1])) / 2  # one up and one down
    if unit_of(error) is None and unit_of(half_light_radius) is not None:
        error = error * unit_of(half_light_radius)
    relative_error = _length("half_light_radius_error", error, distance, or_zero=True) / radius
    if relative_error > _LARGEST_ERROR:
        raise ValueError(
            f"half_light_radius_error is {relative_error:.0%} of the radius, but may be at most "
            f"{_LARGEST_ERROR:.0%}. Check its unit. If the radius really is so uncertain, make "
            "one fit with its lowest plausible value and another with its highest."
        )
    density = (1 + _RADII**2) ** -2 / (np.pi * radius**2)
    slope_in_log_radius = density * (4 * _RADII**2 / (1 + _RADII**2) - 2)
    covariance = np.diag((_ERRORS * density) ** 2)
    covariance += relative_error**2 * np.outer(slope_in_log_radius, slope_in_log_radius)
    return SurfaceDensity(radius * _RADII, density, covariance=covariance, fit_background=False)


def density_profiles(
    source: Any, distance: float | None, options: Options
) -> tuple[list[SurfaceDensity], Options]:
    """The profiles in a file, a table or Observations, in kpc, and the options left for the stars.

    The profile takes the entries under its file's name, those for a density, and any for R if it
    has the column that they name or no unit of its own.
    """
    if isinstance(source, SurfaceDensity | Observations):
        data = source if isinstance(source, Observations) else Observations([source])
    else:
        data, options = _read_profile(source, options)
    profiles = [c for c in data if isinstance(c, SurfaceDensity)]
    if not profiles:
        raise ValueError(
            "density_profile has no surface density. It needs the columns R, density and "
            "density_error. For the positions of single stars, use photometry=."
        )
    if len({str(c.population) for c in profiles}) > 1:
        raise ValueError(
            "density_profile has several populations, but from_stars reads one population at a "
            "time. Give only the profile of the population that these stars belong to."
        )
    return [_in_kpc(c, distance) if c.angular else c for c in profiles], options


def _divided(option: Mapping[str, Any], source: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entries of `columns=` or `units=` that are for the profile `source`, and the rest."""
    own: dict[str, Any] = {}
    rest: dict[str, Any] = {}
    for key, entry in option.items():
        if isinstance(entry, Mapping) and names_the_file(key, source):
            own |= entry
        elif key in _PROFILE_ONLY:
            own[key] = entry
        else:
            rest[key] = entry
    return own, rest


def _read_profile(source: Any, options: Options) -> tuple[Observations, Options]:
    own_names, names = _divided(options.names, source)
    own_units, units = _divided(options.units, source)
    table = open_table(source, Opening(), LIMITS, own_names)
    if names.get("R") in table.colnames:
        own_names.setdefault("R", names.pop("R"))
    shared = {"R": units["R"]} if "R" in units else {}
    log = ReadingLog.of(source, "the density profile")
    own = Options(own_names, own_units, default_units=shared)
    return SphereTable(table, own, None, log).observations(), Options(names, units)


def _in_kpc(c: SurfaceDensity, distance: float | None) -> SurfaceDensity:
    """Only the shape of a profile matters, so its densities stay in their own unit."""
    factor = ARCMIN * needed(distance)
    converted = replace(
        c,
        R=factor * c.R,
        kernel=type(c.kernel)(factor * c.kernel.width),
        error=c.error if c.covariance is None else None,  # type: ignore[arg-type]
        angular=False,
    )
    return converted.labelled(provenance=c.provenance, conversion=c.conversion)


def star_counts(
    stars: StarSample, max_radius: Any, distance: float | None, log: ReadingLog
) -> StarCounts:
    """The stars of a sample of positions in each ring, out to where the sample is complete."""
    complete = _complete_radius(stars, max_radius, distance)
    inside = stars.select(stars.radius <= complete)
    if inside.weight.sum() < FEWEST_STARS / 2:
        raise ValueError(
            "The sample of positions that gives the light has too few members within "
            f"{complete:.3g} kpc, the radius to which it is taken to be complete. Check the "
            "centre, or give a larger max_radius."
        )
    symmetry.warn_of_shape(inside, log)
    rings = min(round(2.5 * inside.weight.sum() ** 0.25) + 2, _MOST_RINGS)
    edges = ring_edges(inside.radius, inside.weight, complete, rings)
    counts, _ = np.histogram(inside.radius, edges, weights=inside.weight)
    return StarCounts((edges[1:] + edges[:-1]) / 2, counts, kernel=TopHat(np.diff(edges)))


def _complete_radius(stars: StarSample, max_radius: Any, distance: float | None) -> float:
    """The radius in kpc to which the stars are counted."""
    if max_radius is None:
        complete = symmetry.complete_radius(stars.select(stars.weight > 0.01))
    else:
        complete = _length("max_radius", max_radius, distance)
        if unit_of(max_radius) is None and complete > BEYOND_THE_STARS * stars.radius.max():
            raise ValueError(
                f"A plain max_radius is in kpc, but {complete:g} kpc is far beyond the last star, "
                f"at {stars.radius.max():.3g} kpc. Give it as a Quantity, with its unit."
            )
    return min(complete, FARTHEST * stars.median_radius)


def ring_edges(radius: Array, weight: Array, outer: float, rings: int) -> Array:
    """Edges that are even in ln R, but for a first ring from the centre that holds a few stars."""
    share = np.clip(10 / weight.sum(), 0.005, 0.15)
    inner = np.quantile(radius, share, weights=weight, method="inverted_cdf")
    return np.append(0, np.geomspace(np.clip(inner, 1e-3 * outer, outer / 2), outer, rings))


def with_error_floor(c: Constraint, members: float, log: ReadingLog) -> Constraint:
    """The light `c`, with an error floor if it is far more precise than few velocities can use.

    So precise a profile makes the posterior of f narrow and curved, which is slow to sample. Yet it
    does not improve the mass, whose relative error is √(2 / members) or more. The floor is a
    fraction of the density above any background, such that the whole profile is as precise as a
    count of several times the members.
    """
    if members > FEW_MEMBERS:
        return c
    density, error = c.value, c.error
    if isinstance(c, StarCounts):
        density, error = c.value / c.areas, np.sqrt(c.value + 1) / c.areas
    profile = SurfaceDensity(c.R, density, error, kernel=c.kernel)
    excess = np.maximum(density - evident_background(profile), 0)
    enough = max(_STARS_A_MEMBER * members, _ENOUGH_STARS)
    if np.sum((excess / error) ** 2) < _WORTH_A_FLOOR * enough:
        return c
    floor = min(np.sqrt(len(c) / enough), _HIGHEST_FLOOR)
    log.add(
        "error-floor",
        f"The surface density is far more precise than a mass from {members:.0f} velocities "
        f"needs, so an error of {floor:.0%} is added in quadrature to each of its points. That "
        "makes sampling quicker, and barely changes the mass.",
    )
    if isinstance(c, StarCounts):
        per_area = np.hypot(error, floor * excess)
        return replace(profile, error=per_area).labelled(conversion=Conversion(0, 1.0))
    if c.covariance is None:
        changed = replace(c, error=np.hypot(error, floor * excess))
    else:
        covariance = c.covariance + np.diag((floor * excess) ** 2)
        changed = replace(c, error=None, covariance=covariance)  # type: ignore[arg-type]
    return changed.labelled(provenance=c.provenance, conversion=c.conversion)
