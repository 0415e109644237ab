"""Profiles that need only sums over bins: a survey's densities, and a snapshot's moments."""

from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..disc.constraints import Density, MeanV, MeanV2
from ..model.units import unit_of
from .profile import Bins, Profile
from .stars import Stars

MAX_SAMPLES = 10_000_000


def densities(
    stars: Any,
    edges: Any,
    *,
    area: Any,
    completeness: Any = None,
    bin_completeness: Any = None,
    min_stars: int = 10,
    population: Any = 0,
) -> Profile:
    """The number density (pc⁻³) of `Stars`, or of heights in kpc, with Poisson errors.

    A survey misses stars, and its catalogue does not say how many. You must give the fraction
    that it finds and `read` keeps: `completeness` for each star, or `bin_completeness` for each
    bin. `area` (kpc²) is the survey's volume in a bin over the bin's width, for all or for each.
    """
    if (completeness is None) == (bin_completeness is None):
        raise ValueError(
            "Star counts are not densities until the survey's selection is undone, and m2mlib "
            "cannot work that out. Give the fraction of stars that were found, as either "
            "completeness (for each star) or bin_completeness (for each bin), and not both. "
            "Give completeness=1 only if no star is missing."
        )
    z = stars.z if isinstance(stars, Stars) else _heights(stars)
    physical = isinstance(stars, Stars) or bool(unit_of(stars))
    bins = Bins(z, edges, min_stars, physical=physical, population=population)
    area = checks.vector("area", area, ("kpc2",), size=bins.size)
    checks.require("area", area, (area > 0) | (bins.counts == 0), "positive")
    volume = area * np.diff(bins.edges) * 1e9
    if bin_completeness is None:
        weights = 1 / _fraction("completeness", completeness, np.ones(z.size, bool))
    else:
        weights = np.ones(z.size)
        volume = volume * _fraction("bin_completeness", bin_completeness, bins.counts > 0)
    return Profile(bins, physical=True, density=_density(bins, weights, volume))


def bin_samples(
    z: Any,
    vz: Any,
    edges: Any,
    *,
    weights: Any = 1.0,
    min_stars: int = 10,
    physical: bool = False,
    population: Any = 0,
) -> Profile:
    """The density (weight per unit height) and ⟨v²⟩ of exact, complete, independent samples.

    `vz` is taken about zero, so remove any bulk motion first. `physical` says that the units are
    kpc and km/s, as they are if `z` and `vz` are Quantities.
    """
    placed, physical = unit_of(z) is not None, physical or all(map(unit_of, (z, vz)))
    z, vz, weights = checked_samples(z, vz, weights)
    bins = Bins(z, edges, min_stars, physical=placed, population=population)
    effective = _effective_counts(bins, weights)
    bins.leave_out(effective < min_stars - 1e-6, f"its weights amount to under {min_stars} stars")

    def mean(values: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore", invalid="ignore"):  # in bins that are left out
            total = bins.sum(weights)
            average = bins.sum(weights * values) / total
            scatter = bins.sum((weights * (values - average.take(bins.index, mode="clip"))) ** 2)
            return average, np.sqrt(scatter * effective / (effective - 1)) / total

    v2, v2_error = mean(vz**2)
    bins.leave_out(v2_error <= 1e-12 * v2, "all its stars have the same speed")
    return Profile(
        bins,
        physical=physical,
        density=_density(bins, weights, np.diff(bins.edges)),
        v2=bins.constraint(MeanV2, v2, v2_error),
        mean_v=bins.constraint(MeanV, *mean(vz)),
    )


def checked_samples(z: Any, vz: Any, weights: Any) -> tuple[Array, Array, Array]:
    """A snapshot's heights, velocities and weights."""
    z, vz = _heights(z), checks.vector("vz", vz, checks.VELOCITY)
    if vz.size != z.size:
        raise ValueError(f"z has {z.size:,} values but vz has {vz.size:,}. Give one each.")
    weights = checks.vector("weights", weights, ("", "Msun"), size=z.size)
    checks.require("weights", weights, weights >= 0, "zero or positive")
    return z, vz, weights


def _heights(z: Any) -> Array:
    checks.count("the number of heights", np.size(z), most=MAX_SAMPLES)
    return checks.vector("z", z, checks.LENGTH)


def _fraction(name: str, value: Any, needed: Any) -> Array:
    value = checks.vector(name, value, size=needed.size)
    checks.require(name, value, ((value > 0) & (value <= 1)) | ~needed, "above 0 and at most 1")
    return value


def _effective_counts(bins: Bins, weights: Array) -> Array:
    """The number of equal weights that would be as noisy."""
    squares = bins.sum(weights**2)
    return bins.sum(weights) ** 2 / np.where(squares > 0, squares, 1.0)


def _density(bins: Bins, weights: Array, volume: Array) -> Density:
    with np.errstate(divide="ignore", invalid="ignore"):  # in bins that are left out
        value, error = bins.sum(weights) / volume, np.sqrt(bins.sum(weights**2)) / volume
    return bins.constraint(Density, value, error)
