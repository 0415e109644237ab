"""`sphere.from_stars`: from a list of stars to the data that a sphere is fitted to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from ... import checks
from ...model.observations import Observations
from ...model.provenance import ReadingLog, StarList
from ...model.units import has_unit, unit_of
from ...sphere.scales import half_light_radius as half_light_radius_of
from ...tables.columns import Options
from ...tables.opening import Opening
from . import consistency, foreground, light, symmetry
from .constraints import velocity_constraints
from .inputs import StarInput, gathered
from .light import FARTHEST
from .sample import FEWEST_STARS, StarSample, star_sample

_NOT_A_FAIR_SAMPLE = (
    "The stars with velocities stand in for the light, but such stars are seldom a fair sample of "
    "it, and then the mass is wrong. Give half_light_radius=, density_profile= or photometry=. If "
    "these stars are a fair sample, say so with fair_sample=True."
)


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
    variable: Any = None,
    systemic_velocity: Any = None,
    half_light_radius: Any = None,
    half_light_radius_error: Any = None,
    density_profile: Any = None,
    photometry: Any = None,
    fair_sample: bool = False,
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
    """The data for a fit, from a list of stars in or near one cluster or dwarf galaxy.

    The list may include foreground stars and repeated observations. It needs five members, and
    may have a million. Print the result to see which columns were read, and what was left out.

    Parameters
    ----------
    x : path, table, SkyCoord or array_like
        A file or table with a row for each observation. Its columns are ``ra`` and ``dec``, ``x``
        and ``y``, or ``R``, and any of the per-star arguments below. Or the stars' coordinates. Or
        their offsets east of the centre, or with no `y` their radii, in kpc or as a Quantity.
    y : array_like, optional
        The offsets north of the centre.
    v_los, v_x, v_y : array_like, optional
        The velocities along the line of sight, east and north, in km/s or as Quantities, which for
        the last two may be proper motions. NaN marks one that is missing.
    v_los_error, v_x_error, v_y_error : float or array_like, optional
        Their standard errors. Velocities with no errors at all are exact. Motions on the sky that
        have none, beside a `v_los` that has, are left out.
    membership : float or array_like, optional
        Each star's probability of membership, or a flag such as Y and N. Without it, any
        foreground is found and fitted. Give 1 to say that there is none.
    variable : array_like, optional
        A flag for each star whose `v_los` varies, as a binary's does, and is to be left out.
    systemic_velocity : float or Quantity, optional
        Roughly the system's own `v_los`, in km/s. It chooses among several peaks.
    half_light_radius, half_light_radius_error : float or Quantity, optional
        The light, as its projected and circularised half-light radius: in kpc, or as a length or
        an angle. A plain error is in the radius's unit.
    density_profile : path, table, Observations or SurfaceDensity, optional
        The light, as a surface density against radius, in lengths or angles.
    photometry : path, table, SkyCoord or tuple, optional
        The light, as a fair sample of positions. A tuple is (x, y) or (x, y, membership).
    fair_sample : bool
        Whether the stars in `x` are themselves a fair sample of the light.
    max_radius : float or Quantity, optional
        The radius to which a sample of positions is complete. By default it is that of the farthest
        star, or of the nearest edge of a field that is clearly not round.
    centre : SkyCoord, optional
        The system's centre, which sky coordinates need.
    distance : float or Quantity, optional
        In kpc. Anything in angles needs it, and so does the J-factor.
    population : int or str
        The number or name of these stars' population, if a fit is to have several.
    columns, units : dict, optional
        A table's own names for the columns, as in ``{"v_los": "HRV"}``, and their units, as in
        ``{"x": "arcmin"}``. With two tables, a name applies to those that have such a column, and
        a unit to those that state none. An entry under a file's name is for that file alone.
    format, encoding, dataset : optional
        How to open the file `x`, as in `Observations.read`.

    Returns
    -------
    Observations
        The light, and then the velocities.

    Warns
    -----
    ReliabilityWarning
        If an unread column could be an error or a membership, if nothing gives the light, if the
        system's peak is in doubt, or if the stars clearly rotate, or are flattened or lopsided.

    Examples
    --------
    >>> centre = SkyCoord(151.75, 16.08, unit="deg")
    >>> data = sphere.from_stars(
    ...     "segue_1.csv", centre=centre, distance=23, half_light_radius=19.5 * u.pc
    ... )  # doctest: +SKIP
    """
    distance = None if distance is None else checks.positive("distance", distance, checks.LENGTH)
    if systemic_velocity is not None:
        systemic_velocity = checks.number("systemic_velocity", systemic_velocity, checks.VELOCITY)
    _check_one_light(half_light_radius, half_light_radius_error, density_profile, photometry)
    if max_radius is not None and (half_light_radius is not None or density_profile is not None):
        raise ValueError(
            "max_radius says how far a sample of positions is complete, so it has no meaning "
            "beside half_light_radius or density_profile. To leave out far stars, remove their "
            "rows."
        )
    given = {"v_los": v_los, "v_x": v_x, "v_y": v_y, "membership": membership, "variable": variable}
    given |= {"v_los_error": v_los_error, "v_x_error": v_x_error, "v_y_error": v_y_error}
    given = {name: value for name, value in given.items() if value is not None}
    options = Options.checked(columns, units, "v_los")

    # Read the light and the stars.
    profiles: list[Any] = []
    if density_profile is not None:
        profiles, options = light.density_profiles(density_profile, distance, options)
    elif half_light_radius is not None:
        profiles = [light.plummer_profile(half_light_radius, half_light_radius_error, distance)]
    opening = Opening(format, encoding, dataset)
    has_centre = centre is not None
    spectra, imaged = gathered(x, y, given, photometry, opening, options, has_centre=has_centre)
    inputs = [spectra, imaged] if imaged else [spectra]
    log = spectra.log
    _check_centre(centre, inputs)
    stars, star_of_row = _possible_members(spectra, centre, distance)
    if imaged:
        counted, _ = _possible_members(imaged, centre, distance)
        consistency.check_same_size((spectra, imaged), (stars, counted), distance)
        consistency.check_size(imaged, counted, distance)
        profiles = [light.star_counts(counted, max_radius, distance, imaged.log)]
    consistency.check_size(spectra, stars, distance)

    # Find the members. If nothing else gives the light, they have to stand in for it.
    size = None
    if profiles:
        size = half_light_radius_of(Observations(profiles), distance=0.0)
        plain = half_light_radius is not None and unit_of(half_light_radius) is None
        consistency.check_light_is_among(stars, size, plain=plain)
    stars = _near_the_centre(stars, size or stars.median_radius, log)
    _check_velocities(stars, log)
    if "membership" in spectra.columns:
        found = foreground.as_given(stars)
        if systemic_velocity is not None:
            log.note("systemic_velocity is not used, because the membership is given.")
    else:
        found = foreground.separate(stars, size, systemic_velocity, log)
    members = stars._replace(weight=found.membership)
    if size is None:
        profiles = [light.star_counts(members, max_radius, distance, log)]
        if not fair_sample:
            log.warn(_NOT_A_FAIR_SAMPLE)
    else:
        consistency.compare_with_the_light(members, size, log)

    # Make the constraints.
    members = _in_the_rest_frame(members, spectra, distance)
    _check_velocities(members, log)
    velocities, points = velocity_constraints(members, found, log)
    if size is not None:
        measured = members.weight[np.isfinite(members.velocity).any(axis=0)].sum()
        profiles = [light.with_error_floor(c, measured, log) for c in profiles]
    rows = _star_list(members, points, star_of_row, distance)

    provenance = tuple(each.log.provenance for each in inputs)
    constraints = [*profiles, velocities[0].labelled(star_list=rows), *velocities[1:]]
    labelled = (c.labelled(provenance=(*provenance, *c.provenance)) for c in constraints)
    return Observations((c.with_population(population) for c in labelled), physical=True)


def _in_the_rest_frame(
    members: StarSample, spectra: StarInput, distance: float | None
) -> StarSample:
    """The members' steady velocities, in polar axes and less the system's own motion."""
    log = spectra.log
    if varying := members.weight[members.varies & np.isfinite(members.velocity[0])].round().sum():
        log.note(
            f"The velocities of {varying:,.0f} probable members vary, by their repeats or by a "
            "flag, and are left out."
        )
    members.velocity[0, members.varies] = np.nan
    proper_motions = has_unit(spectra.columns.get("v_x"), "mas/yr")
    consistency.check_spread_on_the_sky(members, log, proper_motions=proper_motions)
    return symmetry.at_rest(members.in_polar_axes(), distance, log, proper_motions=proper_motions)


def _check_one_light(radius: Any, error: Any, profile: Any, photometry: Any) -> None:
    forms = {"half_light_radius": radius, "density_profile": profile, "photometry": photometry}
    given = [name for name, form in forms.items() if form is not None]
    if len(given) > 1:
        raise ValueError(f"The light is given twice, as {' and '.join(given)}. Give one of them.")
    if error is not None and radius is None:
        raise ValueError("half_light_radius_error needs half_light_radius.")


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


def _possible_members(
    given: StarInput, centre: Any, distance: float | None
) -> tuple[StarSample, Any]:
    stars, star_of_row = star_sample(given, centre, distance)
    if round(stars.weight.sum()) < FEWEST_STARS:
        raise ValueError(
            f"Only {stars.weight.sum():.3g} of {given.log.provenance.name} are members. It takes "
            f"at least {FEWEST_STARS}. Check the membership and the choice of rows."
        )
    return stars, star_of_row


def _near_the_centre(stars: StarSample, size: float, log: ReadingLog) -> StarSample:
    far = stars.radius > FARTHEST * size
    if far.any():
        log.note(f"{far.sum():,} stars are beyond {FARTHEST} half-light radii, and are left out.")
    return stars.select(~far)


def _check_velocities(stars: StarSample, log: ReadingLog) -> None:
    measured = np.isfinite(stars.velocity)
    if not measured.any() and not stars.varies.any():
        raise ValueError("No star has a velocity. Give v_los=, or name its column with columns=.")
    measured[0] &= ~stars.varies
    if (count := measured.sum(axis=1).max()) < FEWEST_STARS:
        raise ValueError(
            f"Only {count} stars have a velocity that is measured and does not vary, but a "
            f"dispersion needs {FEWEST_STARS}. Check the columns of velocity and variability."
        )


def _star_list(
    members: StarSample, points: Any, star_of_row: Any, distance: float | None
) -> StarList:
    """What results need of each input row. `points` are the first constraint's `members`."""
    stars = star_of_row.max() + 1
    # One more entry, which the rows with no position, numbered -1, pick out.
    membership = np.append(np.zeros(stars), np.nan)
    point = np.full(stars + 1, -1.0)
    membership[members.number] = members.weight
    point[members.number[points]] = np.arange(points.size)
    return StarList(membership[star_of_row], point[star_of_row], distance or 0.0)
