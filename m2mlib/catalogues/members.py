"""`sphere.from_stars`: count a sphere's stars in rings, and in bins of speed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from .. import checks
from ..model.observations import Observations
from ..model.units import ARCMIN, has_unit, unit_of
from ..tables.opening import Opening
from ..tables.sharing import Options, checked_mappings
from . import plain_lengths, ring_counts, symmetry
from .star_inputs import StarInput, gathered
from .star_sample import FEWEST_STARS, StarSample, median, needed, star_sample

FARTHEST = 20  # half-light radii; the few stars beyond would stretch the model's grid
_BEYOND_THE_STARS = 5  # times the farthest star's radius: a plain max_radius there is not in kpc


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
    given = {"v_los": v_los, "v_x": v_x, "v_y": v_y, "membership": membership}
    given |= {"v_los_error": v_los_error, "v_x_error": v_x_error, "v_y_error": v_y_error}
    spectra, imaged = gathered(
        x,
        y,
        {name: value for name, value in given.items() if value is not None},
        photometry,
        Opening(format, encoding, dataset),
        Options(*checked_mappings(columns, units, "v_los")),
        has_centre=centre is not None,
    )
    inputs = [spectra, imaged] if imaged else [spectra]
    _check_centre(centre, inputs)
    samples = [_members(each, centre, distance) for each in inputs]
    stars, counted = samples[0], samples[-1]
    if imaged:
        plain_lengths.check_same_size((spectra, imaged), (stars, counted), distance)
    for each, sample in zip(inputs, samples, strict=True):
        plain_lengths.check_size(each, sample, distance)

    farthest = FARTHEST * median(counted.radius, counted.weight)
    complete = min(_complete_radius(counted, max_radius, distance), farthest)
    stars = stars.select(stars.radius <= farthest)
    _check_velocities(stars)
    proper_motions = has_unit(spectra.columns.get("v_x"), "mas/yr")
    stars = symmetry.at_rest(stars, distance, spectra.log, proper_motions=proper_motions)
    _check_velocities(stars)
    for caveat in symmetry.shape_caveats(counted, complete):
        inputs[-1].log.warn(caveat)
    constraints = ring_counts.star_counts(counted, complete), *ring_counts.velocity_counts(stars)
    provenance = tuple(each.log.provenance for each in inputs)
    labelled = (c.with_population(population).labelled(provenance=provenance) for c in constraints)
    return Observations(labelled, physical=True)


def _check_centre(centre: Any, inputs: list[StarInput]) -> None:
    if centre is None:
        return
    checks.instance("centre", centre, SkyCoord, 'SkyCoord(15.04, -33.71, unit="deg")')
    if centre.size != 1:
        raise ValueError(f"centre has {centre.size} positions. Give the one of this system.")
    if not any(isinstance(each.columns.get("x"), SkyCoord) for each in inputs):
        raise ValueError(
            "centre= is for sky coordinates, but these stars are given by offsets or radii, which "
            "must be from the centre already. Leave centre= out, or give ra and dec."
        )


def _members(given: StarInput, centre: Any, distance: float | None) -> StarSample:
    stars = star_sample(given, centre, distance)
    if stars.weight.sum() < FEWEST_STARS:
        raise ValueError(
            f"Only {stars.weight.sum():.3g} of {given.log.provenance.name} are members. It takes "
            f"at least {FEWEST_STARS}. Check the membership and the choice of rows."
        )
    return stars


def _check_velocities(stars: StarSample) -> None:
    measured = np.isfinite(stars.velocity).sum(axis=1).max()
    if not measured:
        raise ValueError("No star has a velocity. Give v_los=, or name its column with columns=.")
    if measured < FEWEST_STARS:
        raise ValueError(
            f"Only {measured} of the stars have a usable velocity. It takes {FEWEST_STARS}."
        )


def _complete_radius(stars: StarSample, given: Any, distance: float | None) -> float:
    if given is None:
        radius = symmetry.complete_radius(stars)
    elif has_unit(given, "arcmin"):
        radius = checks.positive("max_radius", given, checks.ANGLE) * ARCMIN * needed(distance)
    else:
        radius = checks.positive("max_radius", given, checks.LENGTH)
        if unit_of(given) is None and radius > _BEYOND_THE_STARS * stars.radius.max():
            raise ValueError(
                f"A plain max_radius is in kpc, but {radius:g} kpc is far beyond the last star, at "
                f"{stars.radius.max():.3g} kpc. Give it as a Quantity, with its unit."
            )
    if stars.weight[stars.radius <= radius].sum() < FEWEST_STARS:
        raise ValueError(
            f"The photometry has under {FEWEST_STARS} members within {radius:.3g} kpc, to which it "
            "is taken as complete. Check the centre, or give a larger max_radius."
        )
    return radius
