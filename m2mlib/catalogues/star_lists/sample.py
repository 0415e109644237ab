"""The stars of one cluster or dwarf galaxy, as plain arrays in kpc and km/s about its centre."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

from ... import checks
from ...checks import Array
from ...model.provenance import ReadingLog
from ...model.units import ARCMIN, KM_S, Conversion, conversion, error_conversion, has_unit, unit_of
from ...sphere.constraints import PROPER_MOTION
from ...tables import cells
from ..names import without_placeholders, without_stand_ins
from ..reading import FASTEST
from . import membership, repeats
from .columns import VELOCITIES
from .inputs import StarInput

FEWEST_STARS = 5
LEAST_WEIGHT = 1e-4  # a star whose given membership is less likely than this is no member
_INVERTED = 3  # times the other stars' spread in velocity: true members are never that much hotter


class StarSample(NamedTuple):
    """Each star, about the centre. The last axis of every array runs over the stars."""

    radius: Array  # projected, in kpc
    angle: Array  # from x toward y, or NaN if only the radius is known
    outward: Array  # the same angle, of the direction away from the centre at the star itself
    velocity: Array  # (3, stars) in km/s: along the line of sight, x and y, until `in_polar_axes`
    error: Array  # (3, stars). Like the velocity, it is NaN where that was not measured.
    weight: Array  # the probability of membership
    varies: Any  # whether v_los varies, as a binary's does
    number: Any  # the star's place among all that were given

    @property
    def median_radius(self) -> float:
        """The radius that holds half of the members."""
        return median(self.radius, self.weight)

    def select(self, which: Any) -> Self:
        """Some of the stars."""
        return type(self)(*(array[..., which] for array in self))

    def in_polar_axes(self) -> Self:
        """The stars with v_x and v_y replaced by the radial and tangential velocities.

        For the outward direction φ, these are v_x cos φ + v_y sin φ and v_y cos φ - v_x sin φ.
        """
        cos, sin = np.cos(self.outward), np.sin(self.outward)
        (along, vx, vy), (along_error, x_error, y_error) = self.velocity, self.error
        radial_error = np.hypot(cos * x_error, sin * y_error)
        tangential_error = np.hypot(cos * y_error, sin * x_error)
        return self._replace(
            velocity=np.array([along, cos * vx + sin * vy, cos * vy - sin * vx]),
            error=np.array([along_error, radial_error, tangential_error]),
        )


class _Positions(NamedTuple):
    radius: Array
    angle: Array  # at the centre
    outward: Array  # the angle of the direction away from the centre, at the star


def median(values: Array, weights: Array) -> float:
    """The weighted median."""
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def spread(values: Array, weights: Array) -> float:
    """median |x - median x| / 0.6745: a standard deviation that outliers cannot move."""
    return median(np.abs(values - median(values, weights)), weights) / 0.6745


def star_sample(given: StarInput, centre: Any, distance: float | None) -> tuple[StarSample, Any]:
    """The stars that may be members, and each row's star `number`, or -1 with no position."""
    columns, log = given.columns, given.log
    positions = _positions(columns, centre, distance)
    placed = np.isfinite(positions.radius)
    size = placed.size
    if not placed.any():
        raise ValueError(
            f"No row of {log.provenance.name} has a position. Check that the columns of position "
            "are not empty."
        )
    if not placed.all():
        log.add("incomplete-rows", f"{np.sum(~placed):,} rows have no position, and are left out.")
    for name in "membership", "variable":
        if isinstance(columns.get(name), str):
            raise ValueError(
                f"{name} takes a value for each star. To name a column, give "
                f'columns={{"{name}": {columns[name]!r}}}.'
            )
    weight = membership.probabilities(columns.get("membership", 1.0), "membership", log)
    weight = _for_each_star("membership", weight, size)
    varies = _for_each_star("variable", membership.flagged(columns.get("variable", False)), size)
    _check_not_inverted(columns, weight, log)
    velocity, error, far = _velocities(columns, placed & (weight != 0), distance, log)
    weight = np.where(far, 0.0, weight)
    rows = StarSample(*positions, velocity, error, weight, varies, np.arange(size))
    number = np.full(size, -1)
    stars, number[placed] = _one_entry_a_star(rows.select(placed), given, distance)
    if unknown := int(np.isnan(stars.weight).sum()):
        log.add(
            "incomplete-rows",
            f"{unknown:,} stars have no membership, and are left out. To keep those stars, fill "
            "in their membership.",
        )
    if "membership" in columns and (rejected := int(np.sum(stars.weight < LEAST_WEIGHT))):
        log.add(
            "membership",
            f"By the given membership, {rejected:,} of {stars.weight.size:,} stars are not "
            "members, and are left out.",
        )
    return stars.select(stars.weight >= LEAST_WEIGHT), number


def _check_not_inverted(columns: Mapping[str, Any], weight: Array, log: ReadingLog) -> None:
    """Warn if the stars that are marked as members are the hot ones."""
    if "v_los" not in columns:
        return
    velocity = without_placeholders(_numbers("v_los", columns["v_los"], weight.size))
    members, others = (velocity[np.isfinite(velocity) & x] for x in (weight > 0.5, weight < 0.5))
    if min(members.size, others.size) >= 2 * FEWEST_STARS:
        hot, cold = (spread(x, np.ones(x.size)) for x in (members, others))
        if hot > _INVERTED * cold > 0:
            log.add(
                "inverted-membership",
                f"The members' velocities scatter {hot / cold:.0f} times as much as those of the "
                "other stars, so the membership seems to be inverted. A member must have 1 or "
                "True. Give the opposite values as membership=, or ignore the column with "
                'columns={"membership": None}.',
            )


def _numbers(name: str, values: Any, size: int | None) -> Array:
    """The `values` as floats without their unit, and with NaN where they are missing."""
    if isinstance(values, list | tuple) and unit_of(values) is not None:
        values = u.Quantity(values)
    try:
        numbers = cells.floats(values)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, with NaN where a star has none.") from None
    return _for_each_star(name, numbers, size)


def _for_each_star(name: str, numbers: Array, size: int | None) -> Array:
    """The `numbers` as a vector. If its `size` is known, one number may stand for all stars."""
    allowed = [(numbers.size,)] if size is None else [(), (size,)]
    if numbers.shape not in allowed:
        raise ValueError(f"{name} has the shape {numbers.shape}. Give one value for each star.")
    return numbers if size is None else np.broadcast_to(numbers, size)


def needed(distance: float | None) -> float:
    """The distance, which anything in angles cannot do without."""
    if distance is None:
        raise ValueError(
            "A position, a radius or a proper motion is given in angles, which cannot be "
            "converted without the system's distance. Give distance=, in kpc or as a Quantity."
        )
    return distance


def _lengths(name: str, values: Any, size: int | None, distance: float | None) -> Array:
    """The `values` in kpc, from lengths, angles or plain numbers."""
    to_standard = conversion(name, unit_of(values), checks.LENGTH + checks.ANGLE)
    return _physical_factor(to_standard, ARCMIN, distance) * _numbers(name, values, size)


def _physical_factor(
    to_standard: Conversion | None, at_1_kpc: float, distance: float | None
) -> float:
    """The factor to kpc or km/s. A second standard unit is angular, and is worth `at_1_kpc`."""
    if to_standard is None:
        return 1.0
    return to_standard.factor * (at_1_kpc * needed(distance) if to_standard.kind else 1.0)


def _positions(columns: Mapping[str, Any], centre: Any, distance: float | None) -> _Positions:
    """Polar coordinates on the sky. A star at the angle θ from the centre has R = D sin θ."""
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
        raise ValueError(
            "Only one of x and y has a unit. Give a unit to both, or to neither if both are in kpc."
        )
    east = _lengths("x", x, None, distance)
    north = _lengths("y", y, east.size, distance)
    if distance and has_unit(x, "arcmin"):
        middle = np.nanmedian([east, north], axis=1)
        size = np.nanmedian(np.hypot(east - middle[0], north - middle[1]))
        if np.hypot(*middle) > max(20 * size, np.radians(1) * distance):
            raise ValueError(
                "x and y must be offsets from the centre, but these stars are all far from (0, "
                "0). If they are ra and dec, give SkyCoord(ra, dec) in their place, and the "
                "system's centre as centre=."
            )
    angle = np.arctan2(north, east)
    return _Positions(np.hypot(east, north), angle, angle)


def _component(
    name: str, columns: Mapping[str, Any], size: int, distance: float | None
) -> tuple[Array, Array]:
    """One component of velocity and its error, in km/s, with NaN for placeholders."""
    error_name = f"{name}_error"
    values, error = columns[name], columns.get(error_name, 0.0)
    standards = checks.VELOCITY if name == "v_los" else checks.VELOCITY + PROPER_MOTION
    stated = unit_of(values)
    if stated is None and unit_of(error) is not None:
        stated = u.km / u.s

    def in_km_s(what: str, numbers: Any, to_standard: Conversion | None) -> Array:
        factor = _physical_factor(to_standard, KM_S, distance)
        return factor * without_stand_ins(_numbers(what, numbers, size), is_error=what != name)

    velocity = in_km_s(name, values, conversion(name, stated, standards))
    error_to_standard = error_conversion(error_name, unit_of(error), stated, standards)
    return velocity, in_km_s(error_name, error, error_to_standard)


def _usable(name: str, velocity: Array, error: Array, wanted: Any, log: ReadingLog) -> Any:
    """Which of the `wanted` rows have a velocity that can be believed."""
    measured = wanted & np.isfinite(velocity)
    if np.any(error[measured] > 0):
        measured &= (error != 0) | (velocity != 0)  # 0 ± 0 is a placeholder
        if (exact := np.sum(measured & (error == 0))) > 1 + measured.sum() / 20:
            log.add(
                "missing-errors",
                f"For {exact:,} stars the error of {name} is 0, so those velocities are taken as "
                "exact. If the errors are really unknown, fill in an estimate, or leave them "
                "empty to leave those velocities out.",
            )
    no_error = measured & ~((error >= 0) & (error < np.inf))
    if no_error.any():
        log.add(
            "incomplete-rows",
            f"For {no_error.sum():,} stars {name} is left out, because its error is missing or "
            "negative. To keep those velocities, fill in their errors.",
        )
    return measured & ~no_error


def _far_from_the_rest(velocity: Array, wanted: Any, log: ReadingLog) -> Any:
    """Which velocities along the line of sight cannot be a member's, or a foreground star's."""
    measured = wanted & np.isfinite(velocity)
    if not measured.any():
        return measured
    # Galaxies may be most of a list. The stars then stand apart from them, near zero.
    stars = measured & (np.abs(velocity) < FASTEST / 3)
    nearby = measured & (np.abs(velocity) < 2 * FASTEST)
    stand_apart = stars.sum() > max(2 * FEWEST_STARS, 0.8 * nearby.sum())
    reference = stars if stand_apart else measured
    offset = np.abs(velocity - np.median(velocity[reference]))
    typical = np.median(offset[reference])
    if typical > FASTEST / 2:
        raise ValueError(
            f"The velocities scatter by over {FASTEST / 2:,.0f} km/s, which no bound system's do. "
            'If they are in m/s, give units={"v_los": "m/s"} or a Quantity.'
        )
    far = measured & (offset > FASTEST + 5 * typical)
    if far.any():
        log.add(
            "left-out",
            f"{far.sum():,} velocities are over {FASTEST:,.0f} km/s from the stars' median "
            "velocity. They are taken to be background galaxies, and are left out.",
        )
    return far


def _velocities(
    columns: Mapping[str, Any], wanted: Any, distance: float | None, log: ReadingLog
) -> tuple[Array, Array, Any]:
    """The velocities along the line of sight, x and y, and their errors, each as (3, rows).

    Also returns which rows are too far in velocity to be stars of this field.
    """
    if ("v_x" in columns) != ("v_y" in columns):
        raise ValueError("Give both v_x and v_y, or neither.")
    velocity, error = np.full((2, len(VELOCITIES), wanted.size), np.nan)
    far = np.zeros(wanted.size, bool)
    for row, name in enumerate(_components_to_use(columns, log)):
        if name in columns:
            values, errors = _component(name, columns, wanted.size, distance)
            if name == "v_los":
                far = _far_from_the_rest(values, wanted, log)
            usable = _usable(name, values, errors, wanted & ~far, log)
            velocity[row, usable], error[row, usable] = values[usable], errors[usable]
    on_the_sky = np.isfinite(velocity[1:]).all(axis=0)
    if 0 < on_the_sky.sum() < FEWEST_STARS:
        log.add(
            "left-out",
            f"The proper motions are left out, because only {on_the_sky.sum()} of the stars have "
            f"a proper motion. At least {FEWEST_STARS} are needed to separate their dispersion "
            "from the system's own motion.",
        )
        on_the_sky[:] = False
    velocity[1:, ~on_the_sky] = error[1:, ~on_the_sky] = np.nan
    along = np.isfinite(velocity[0])
    if 0 < along.sum() < FEWEST_STARS <= on_the_sky.sum():
        log.add(
            "left-out",
            f"v_los is left out, because only {along.sum()} of the stars have a line-of-sight "
            f"velocity, and a dispersion needs at least {FEWEST_STARS}.",
        )
        velocity[0] = error[0] = np.nan
    return velocity, error, far


def _components_to_use(columns: Mapping[str, Any], log: ReadingLog) -> tuple[str, ...]:
    """All three components, or only the line of sight if the motions on the sky cannot be used."""
    exact = [name for name in VELOCITIES if name in columns and f"{name}_error" not in columns]
    measured = [name for name in VELOCITIES if name in columns and name not in exact]
    if "v_x" in columns and "R" in columns:
        log.add(
            "unused-proper-motions",
            "The proper motions are left out, because stars that have only a radius have no "
            "direction from the centre. Give x and y, or ra and dec, to use them.",
        )
        return VELOCITIES[:1]
    if measured and set(exact) - {"v_los"}:
        log.add(
            "unused-proper-motions",
            "The proper motions are left out, because they have no errors while other velocities "
            "do, and their noise would inflate the mass. To use the proper motions, give their "
            "errors as columns or as v_x_error= and v_y_error=, which may be 0 if they are exact.",
        )
        return VELOCITIES[:1]
    if measured and exact:
        log.add(
            "missing-errors",
            "v_los has no errors, though the proper motions do, so v_los is taken as exact. Any "
            "noise in v_los would inflate the mass. Give v_los_error=, which may be 0.",
        )
    elif exact:
        log.add("exact-velocities", "The velocities have no errors, so they are taken as exact.")
    return VELOCITIES


def _one_entry_a_star(
    rows: StarSample, given: StarInput, distance: float | None
) -> tuple[StarSample, Any]:
    """Combine the repeated observations of each star. Also returns the star of each row."""
    star = np.arange(rows.radius.size)
    if np.any(rows.error > 0):  # exact velocities are a simulation's, which has no repeats
        points = rows.radius[:, None]
        if np.isfinite(rows.angle).all():
            points = points * np.column_stack([np.cos(rows.angle), np.sin(rows.angle)])
        names = given.columns.get("identifier")
        names = None if names is None else names[rows.number]
        tolerance = repeats.SAME_STAR * distance if given.in_angles() and distance else 0.0
        star = repeats.star_numbers(points, names, tolerance)
    _, first = np.unique(star, return_index=True)
    stars = rows.select(first)._replace(number=np.arange(first.size))
    if first.size == star.size:
        return stars, star

    mean = repeats.combined(star, rows.velocity[0], rows.error[0])
    stars.velocity[0], stars.error[0] = mean.velocity, mean.error
    # A star's flags and proper motion are copied in each of its rows, or are in only one.
    stars.varies[:] = mean.varies | (np.bincount(star, rows.varies) > 0)
    stars.weight[:] = np.nan
    np.fmax.at(stars.weight, star, rows.weight)
    moving = np.flatnonzero(np.isfinite(rows.velocity[1]))
    stars.velocity[1:, star[moving]] = rows.velocity[1:, moving]
    stars.error[1:, star[moving]] = rows.error[1:, moving]
    given.log.add(
        "repeats",
        f"The {star.size:,} rows are of {first.size:,} stars. The repeated velocities of each "
        "star are averaged, with weights from their errors.",
    )
    return stars, star
