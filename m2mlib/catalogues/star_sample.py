"""The stars of one cluster or dwarf galaxy, as plain arrays in kpc and km/s about its centre."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

from .. import checks
from ..checks import Array
from ..model.provenance import ReadingLog
from ..model.units import ARCMIN, KM_S, conversion, error_conversion, has_unit, unit_of
from ..sphere.constraints import PROPER_MOTION
from ..tables import cells
from . import membership, repeats
from .member_table import VELOCITIES
from .names import without_placeholders
from .reading import FASTEST
from .star_inputs import StarInput

FEWEST_STARS = 5
_LIGHT_SPEED = 299_792.458  # km/s
_ROUND_PLACEHOLDERS = 0.0, 99.0, -99.0, 99.9, -99.9, 99.99, -99.99  # which may be real velocities
_TOO_HOT = 3  # times the spread along the line of sight: no sphere's is that large on the sky


class StarSample(NamedTuple):
    """Each star, about the centre. The last axis of every array runs over the stars."""

    radius: Array  # projected, in kpc
    angle: Array  # from x toward y, or NaN if only the radius is known
    velocity: Array  # (3, stars) along the line of sight, outward, and toward a rising angle
    error: Array  # (3, stars), in km/s. Like the velocity, it is NaN where that was not measured.
    weight: Array  # the probability of membership

    def select(self, which: Any) -> Self:
        """Some of the stars."""
        return type(self)(*(array[..., which] for array in self))


class _Positions(NamedTuple):
    radius: Array
    angle: Array  # at the centre
    outward: Array  # the angle of the direction away from the centre, at the star


def median(values: Array, weights: Array) -> float:
    """The weighted median."""
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def spread(values: Array, weights: Array) -> float:
    """The standard deviation of a Gaussian with the same quartiles, which outliers cannot move."""
    return median(np.abs(values - median(values, weights)), weights) / 0.6745


def star_sample(given: StarInput, centre: Any, distance: float | None) -> StarSample:
    """One entry for each star. Rows with no position are left out, and so are non-members."""
    columns, log = given.columns, given.log
    positions = _positions(columns, centre, distance)
    weight = _membership(columns, positions.radius.size, log)
    placed = np.isfinite(positions.radius)
    if not placed.any():
        raise ValueError(f"No row of {log.provenance.name} has a position. Check those columns.")
    if not placed.all():
        log.warn(f"{np.sum(~placed):,} rows have no position, and are left out.")
    velocity, error = _velocities(columns, placed & (weight != 0), distance, log)
    rows = StarSample(positions.radius, positions.angle, velocity, error, weight).select(placed)
    stars = _one_entry_a_star(
        _outward_and_around(rows, positions.outward[placed]), given, placed, distance
    )
    if unknown := int(np.isnan(stars.weight).sum()):
        log.warn(
            f"{unknown:,} stars have no membership, and are left out. To keep them, fill it in."
        )
    if rejected := int(np.sum(stars.weight == 0)):
        log.note(f"{rejected:,} of {stars.weight.size:,} stars are not members, and are left out.")
    return stars.select(stars.weight > 0)


def _numbers(name: str, values: Any, size: int | None) -> Array:
    """As floats without their unit, and with NaN where they are missing."""
    if isinstance(values, list | tuple) and unit_of(values) is not None:
        values = u.Quantity(values)
    try:
        numbers = cells.floats(values)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, with NaN where a star has none.") from None
    return _for_each_star(name, numbers, size)


def _for_each_star(name: str, numbers: Array, size: int | None) -> Array:
    if numbers.shape not in ([(numbers.size,)] if size is None else [(), (size,)]):
        raise ValueError(f"{name} has the shape {numbers.shape}. Give one value for each star.")
    return numbers if size is None else np.broadcast_to(numbers, size)


def needed(distance: float | None) -> float:
    """The distance, which anything in angles cannot do without."""
    if distance is None:
        raise ValueError(
            "These stars are given in angles. Give distance=, in kpc or as a Quantity."
        )
    return distance


def _lengths(name: str, values: Any, size: int | None, distance: float | None) -> Array:
    """In kpc, from lengths, angles or plain numbers."""
    by = conversion(name, unit_of(values), checks.LENGTH + checks.ANGLE)
    factor = by.factor * (ARCMIN * needed(distance) if by.kind else 1.0) if by else 1.0
    return factor * _numbers(name, values, size)


def _positions(columns: Mapping[str, Any], centre: Any, distance: float | None) -> _Positions:
    if "R" in columns:
        radius = _lengths("R", columns["R"], None, distance)
        if np.mean(radius < 0) > 0.1:
            raise ValueError("Many radii are negative. If these are offsets, give both x and y.")
        unknown = np.full(radius.size, np.nan)
        return _Positions(np.where(radius < 0, np.nan, radius), unknown, unknown)
    x, y = columns["x"], columns.get("y")
    if isinstance(x, SkyCoord):
        if centre is None:
            raise TypeError(
                "These stars have sky coordinates. Give the system's centre, as in "
                'centre=SkyCoord(15.04, -33.71, unit="deg").'
            )
        direction = centre.icrs.represent_as("unitspherical")
        centre = SkyCoord(direction.lon, direction.lat)
        radius = needed(distance) * np.sin(np.minimum(centre.separation(x).rad, np.pi / 2))
        angle, inward = centre.position_angle(x).rad, x.position_angle(centre).rad  # east of north
        return _Positions(radius, np.pi / 2 - angle, -np.pi / 2 - inward)
    if (unit_of(x) is None) != (unit_of(y) is None):
        raise ValueError("Only one of x and y has a unit. Give both one, or neither.")
    east = _lengths("x", x, None, distance)
    north = _lengths("y", y, east.size, distance)
    angle = np.arctan2(north, east)
    return _Positions(np.hypot(east, north), angle, angle)


def _membership(columns: Mapping[str, Any], size: int, log: ReadingLog) -> Array:
    weight = membership.probabilities(columns.get("membership", 1.0), "membership", log)
    return _for_each_star("membership", weight, size)


def _component(
    name: str, columns: Mapping[str, Any], size: int, distance: float | None
) -> tuple[Array, Array]:
    """One component of velocity and its error, in km/s, with NaN for placeholders."""
    values, error = columns.get(name, np.nan), columns.get(f"{name}_error", 0.0)
    standards, stated = checks.SPEED + PROPER_MOTION * (name != "v_los"), unit_of(values)
    if stated is None and unit_of(error) is not None:
        stated = u.km / u.s

    def in_km_s(what: str, numbers: Any, by: Any) -> Array:
        factor = by.factor * (KM_S * needed(distance) if by.kind else 1.0) if by else 1.0
        return factor * without_placeholders(_numbers(what, numbers, size))

    error_name = f"{name}_error"
    velocity = in_km_s(name, values, conversion(name, stated, standards))
    by = error_conversion(error_name, unit_of(error), stated, standards)
    return velocity, in_km_s(error_name, error, by)


def _usable(name: str, velocity: Array, error: Array, wanted: Any, log: ReadingLog) -> Any:
    """Which of the `wanted` rows have a velocity that can be believed."""
    measured = wanted & (np.abs(velocity) < _LIGHT_SPEED)
    if not measured.any():
        return measured
    # A round number with no error of its own, among velocities that have one, is a placeholder.
    if np.any(error[measured] > 0):
        measured &= (error > 0) | ~np.isin(velocity, _ROUND_PLACEHOLDERS)
    no_error = measured & ~(error >= 0)
    if no_error.any():
        log.warn(
            f"For {no_error.sum():,} stars {name} is left out, because its error is missing or "
            "negative. To keep them, fill in their errors."
        )
    measured &= ~no_error
    if not measured.any():
        return measured
    offset = np.abs(velocity - np.median(velocity[measured]))
    if name == "v_los" and np.median(offset[measured]) > FASTEST / 2:
        raise ValueError(
            f"The velocities scatter by over {FASTEST / 2:,.0f} km/s, which no bound system's do. "
            'If they are in m/s, give units={"v_los": "m/s"} or a Quantity.'
        )
    far = measured & ((offset > FASTEST + 5 * np.median(offset[measured])) | (error > FASTEST))
    if far.any():
        log.warn(
            f"For {far.sum():,} stars {name} is left out, because it is over {FASTEST:,.0f} km/s "
            "from the others, or its error is. If these are not stray stars, check the units."
        )
    return measured & ~far


def _velocities(
    columns: Mapping[str, Any], wanted: Any, distance: float | None, log: ReadingLog
) -> tuple[Array, Array]:
    """The velocities along the line of sight, x and y, and their errors, each as (3, rows)."""
    if ("v_x" in columns) != ("v_y" in columns):
        raise ValueError("Give both v_x and v_y, or neither.")
    velocity, error = np.full((2, len(VELOCITIES), wanted.size), np.nan)
    for row, name in enumerate(_components_to_use(columns, log)):
        if name in columns:
            values, errors = _component(name, columns, wanted.size, distance)
            usable = _usable(name, values, errors, wanted, log)
            velocity[row, usable], error[row, usable] = values[usable], errors[usable]
    on_the_sky = np.isfinite(velocity[1:]).all(axis=0)
    if 0 < on_the_sky.sum() < FEWEST_STARS:
        log.note(
            f"The proper motions are left out, because only {on_the_sky.sum()} of the stars have "
            f"one. It takes {FEWEST_STARS} to tell their dispersion from the system's own motion."
        )
        on_the_sky[:] = False
    velocity[1:, ~on_the_sky] = error[1:, ~on_the_sky] = np.nan
    along = np.isfinite(velocity[0])
    if 0 < along.sum() < FEWEST_STARS <= on_the_sky.sum():
        log.note(f"v_los is left out, because only {along.sum()} of the stars have one.")
        velocity[0] = error[0] = np.nan
    elif along.any() and on_the_sky.any():
        _compare_spreads(velocity[0, along], velocity[1:, on_the_sky], error[1:, on_the_sky], log)
    return velocity, error


def _components_to_use(columns: Mapping[str, Any], log: ReadingLog) -> tuple[str, ...]:
    """All three, or only the line of sight if the motions on the sky cannot be used."""
    exact = [name for name in VELOCITIES if name in columns and f"{name}_error" not in columns]
    measured = [name for name in VELOCITIES if name in columns and name not in exact]
    if "v_x" in columns and "R" in columns:
        log.warn(
            "The proper motions are left out, because stars that have only a radius have no "
            "direction from the centre. Give x and y, or ra and dec, to use them."
        )
        return VELOCITIES[:1]
    if measured and set(exact) - {"v_los"}:
        log.warn(
            "The proper motions are left out, because they have no errors while other velocities "
            "do, and their noise would be taken for mass. To use them, give their errors as "
            "columns or as v_x_error= and v_y_error=, which may be 0 if they are exact."
        )
        return VELOCITIES[:1]
    if measured and exact:
        log.warn(
            "v_los has no errors, though the proper motions do, so it is taken as exact. Any noise "
            "in it would be taken for mass. Give v_los_error=, which may be 0."
        )
    elif exact:
        log.note("The velocities have no errors, so they are taken as exact.")
    return VELOCITIES


def _compare_spreads(along: Array, on_the_sky: Array, errors: Array, log: ReadingLog) -> None:
    """Warn if the motions on the sky are far faster than their errors and v_los can explain."""
    expected = np.hypot(spread(along, np.ones(along.size)), np.median(errors))
    seen = min(spread(row, np.ones(row.size)) for row in on_the_sky)
    if along.size >= 2 * FEWEST_STARS and seen > _TOO_HOT * expected > 0:
        log.warn(
            f"The velocities on the sky scatter by {seen:.3g} km/s, where their errors and v_los "
            f"explain {expected:.3g}. That excess would be taken for mass. Check the errors of the "
            "proper motions, the distance and the membership, or leave the proper motions out."
        )


def _outward_and_around(rows: StarSample, outward: Array) -> StarSample:
    """Turn the velocities along x and y into those away from the centre and around it."""
    cos, sin = np.cos(outward), np.sin(outward)
    (along, vx, vy), (along_error, x_error, y_error) = rows.velocity, rows.error
    radial_error = np.hypot(cos * x_error, sin * y_error)
    tangential_error = np.hypot(cos * y_error, sin * x_error)
    return rows._replace(
        velocity=np.array([along, cos * vx + sin * vy, cos * vy - sin * vx]),
        error=np.array([along_error, radial_error, tangential_error]),
    )


def _one_entry_a_star(
    rows: StarSample, given: StarInput, placed: Any, distance: float | None
) -> StarSample:
    """Combine the repeated observations of each star. Exact velocities are a simulation's."""
    if not np.any(rows.error > 0):
        return rows
    points = rows.radius[:, None]
    if np.isfinite(rows.angle).all():
        points = points * np.column_stack([np.cos(rows.angle), np.sin(rows.angle)])
    names = given.columns.get("identifier")
    tolerance = repeats.SAME_STAR * distance if in_angles(given) and distance else 0.0
    star = repeats.star_numbers(points, None if names is None else names[placed], tolerance)
    _, first = np.unique(star, return_index=True)
    if first.size == star.size:
        return rows

    along = repeats.combined(star, rows.velocity[0], rows.error[0])
    stars = rows.select(first)
    stars.velocity[0], stars.error[0] = np.where(along.varies, np.nan, along[:2])
    # A star's membership and proper motion are copied in each of its rows, or are in only one.
    stars.weight[:] = np.nan
    np.fmax.at(stars.weight, star, rows.weight)
    moving = np.flatnonzero(np.isfinite(rows.velocity[1]))
    stars.velocity[1:, star[moving]] = rows.velocity[1:, moving]
    stars.error[1:, star[moving]] = rows.error[1:, moving]
    given.log.note(
        f"The {star.size:,} rows are of {first.size:,} stars, whose repeats are combined."
    )
    if varying := int(np.sum(along.varies & (stars.weight > 0))):
        given.log.note(
            f"The velocities of {varying:,} stars vary between repeats, as a binary's does. They "
            "are left out."
        )
    return stars


def position_unit(given: StarInput) -> Any:
    """The unit that the positions came in: degrees for sky coordinates, or None for none."""
    values = given.columns.get("R", given.columns.get("x"))
    if isinstance(values, SkyCoord):
        return u.deg
    return given.table.unit_of(given.table.position[0]) if given.table else unit_of(values)


def in_angles(given: StarInput) -> bool:
    """Whether the positions came as angles."""
    unit = position_unit(given)
    return unit is not None and has_unit(1 * unit, "arcmin")
