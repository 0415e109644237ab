"""The stars of one cluster or dwarf galaxy, from arrays, sky coordinates or a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

from .. import checks
from ..checks import Array
from ..model.units import ARCMIN, KM_S, LARGEST, conversion, error_conversion, unit_of
from ..sphere.constraints import PROPER_MOTION
from ..tables import cells
from ..tables.opening import Opening, open_table
from .columns import StarColumns
from .names import MEMBER_QUANTITIES
from .reading import FASTEST, LIKE_A_RADIAL_VELOCITY, LIMITS

VELOCITIES = "v_los", "v_x", "v_y"
_PLACES = "x", "y", "ra", "dec"
_ARCHIVE = {"pmra": "v_x", "pmdec": "v_y"}


class Sightings(NamedTuple):
    """Each star, about the centre. Velocities are in km/s, and NaN where there is none."""

    radius: Array  # in kpc
    angle: Array  # from x toward y
    velocity: Array  # (3, stars) along the line of sight, outward, and toward a rising angle
    error: Array  # (3, stars)
    weight: Array  # its chance of being a member


class _MemberColumns(StarColumns):
    quantities, with_errors = MEMBER_QUANTITIES, (*VELOCITIES, *_ARCHIVE)

    def __init__(
        self, table: Any, names: Mapping[str, Any], units: Mapping[str, Any], *, borrowed: bool
    ) -> None:
        super().__init__(table, names, units)
        position = self._first_form((("x", "y"), ("ra", "dec")))
        if borrowed:
            bare = [key for key in self.headers if self._label(key) is None]
            self.given = {key: unit for key, unit in self.given.items() if key in bare}
        pairs = ("v_x", "v_y"), tuple(_ARCHIVE)
        moving = any(all(map(self._candidates, pair)) or self.named.keys() & pair for pair in pairs)
        motion = self._first_form(pairs) if moving else ()
        for key in "v_los", "membership":
            self._take(key)
        self.quantities = dict(self.quantities)
        for key in set(self.headers) & {*position, *motion}:
            for unit in "arcmin", "mas/yr":  # either may stand in for a length or a speed
                if key not in ("ra", "dec") and (self._unit(key) or u.one).is_equivalent(unit):
                    self.quantities[key] = self.quantities[key]._replace(unit=unit)
        self._finish()
        unread = [h for h in table.colnames if h not in self.headers.values()]
        for header in unread if "v_los" not in [*self.headers, *self.left_out] else ():
            if LIKE_A_RADIAL_VELOCITY.search(cells.spelling(header)):
                cure = f'give columns={{"v_los": {header!r}}}, and if not, {{"v_los": None}}'
                checks.warn(f"The column {header!r} is not read. If it is v_los, {cure}.")


def from_table(
    source: Any,
    opening: Opening,
    names: Mapping[str, Any],
    units: Mapping[str, Any],
    *,
    borrowed: bool = False,
) -> dict[str, Any]:
    """What a table has, as the arguments of `from_stars`.

    `names` and `units` that are `borrowed` from another table serve only for the positions, and
    only where this one has such a column, or no unit of its own.
    """
    positional = bool(cells.positions(names))
    table = open_table(source, opening, LIMITS, positional=positional)
    if borrowed:
        headers = range(len(table.columns)) if table.meta.get("numbered") else table.colnames
        names = {key: x for key, x in names.items() if key in _PLACES and x in headers}
        names |= dict.fromkeys([*VELOCITIES, *_ARCHIVE])
    found = _MemberColumns(table, names, units, borrowed=borrowed)
    columns = {}
    for key in found.headers:
        value = key.removesuffix("_error")
        values, stated = found.values(key, slice(None)), found.quantities[value].unit
        plain = key in ("x", "y") and found._unit(key) is None
        name = key.replace(value, _ARCHIVE.get(value, value))
        columns[name] = values if plain or not stated else values * u.Unit(stated)
    if "ra" in columns:
        columns["x"] = SkyCoord(columns.pop("ra"), columns.pop("dec"))
    return columns


def from_coordinates(stars: SkyCoord) -> dict[str, Any]:
    """What sky coordinates have, as the arguments of `from_stars`."""
    stars, columns = stars.icrs, {"x": stars.icrs}
    if motion := stars.data.differentials.get("s"):
        name = type(motion).__name__
        if not name.startswith("Radial"):
            columns |= {"v_x": stars.pm_ra_cosdec, "v_y": stars.pm_dec}
        if not name.startswith("Unit"):
            columns["v_los"] = stars.radial_velocity
    return columns


def _numbers(name: str, values: Any, size: int | None) -> Array:
    """As floats without their unit, and with NaN where they are masked."""
    if isinstance(values, list | tuple) and unit_of(values) is not None:
        values = u.Quantity(values)
    try:
        numbers = np.array(getattr(values, "unmasked", values), dtype=float, subok=False)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, with NaN where a star has none.") from None
    numbers = np.where(getattr(values, "mask", False), np.nan, numbers)
    if numbers.shape not in ([(numbers.size,)] if size is None else [(), (size,)]):
        raise ValueError(f"{name} has the shape {numbers.shape}. Give one value for each star.")
    return numbers if size is None else np.broadcast_to(numbers, size)


def _needed(distance: float | None) -> float:
    if distance is None:
        raise ValueError(
            "These stars are given in angles. Give distance=, in kpc or as a Quantity."
        )
    return distance


def _polar(x: Any, y: Any, centre: Any, distance: float | None) -> tuple[Array, Array, Array]:
    """The radius, the angle at the centre, and the angle of the way outward at the star."""
    if isinstance(x, SkyCoord):
        checks.instance("centre", centre, SkyCoord, 'SkyCoord(15.04, -33.71, unit="deg")')
        x, centre = (SkyCoord(each.icrs.ra, each.icrs.dec) for each in (x, centre))
        radius = _needed(distance) * np.sin(np.minimum(centre.separation(x).rad, np.pi / 2))
        return (
            radius,
            np.pi / 2 - centre.position_angle(x).rad,
            -np.pi / 2 - x.position_angle(centre).rad,
        )
    if (unit_of(x) is None) != (unit_of(y) is None):
        raise ValueError("Only one of x and y has a unit. Give both one, or neither.")
    offsets: list[Array] = []
    for name, values in ("x", x), ("y", y):
        by = conversion(name, unit_of(values), checks.LENGTH + checks.ANGLE)
        factor = by.factor * (ARCMIN * _needed(distance) if by.kind else 1.0) if by else 1.0
        offsets.append(factor * _numbers(name, values, offsets[0].size if offsets else None))
    radius, angle = np.hypot(*offsets), np.arctan2(offsets[1], offsets[0])
    if unit_of(x) is None and np.mean(radius > LARGEST) > 0.25:
        raise ValueError(
            f"Plain x and y are in kpc, but many are beyond {LARGEST:g}. Give them a unit."
        )
    return radius, angle, angle


def _velocity(name: str, given: Mapping[str, Any], size: int, distance: float | None) -> Array:
    """One component and its error, as two rows in km/s."""
    values, error = given.get(name, np.nan), given.get(f"{name}_error", 0.0)
    standards, stated = checks.SPEED + PROPER_MOTION * (name != "v_los"), unit_of(values)
    if stated is None and unit_of(error) is not None:
        stated = u.km / u.s
    rows = []
    for what, numbers, by in (
        (name, values, conversion(name, stated, standards)),
        (
            f"{name}_error",
            error,
            error_conversion(f"{name}_error", unit_of(error), stated, standards),
        ),
    ):
        factor = by.factor * (KM_S * _needed(distance) if by.kind else 1.0) if by else 1.0
        rows.append(factor * _numbers(what, numbers, size))
    speeds, errors = rows
    sound = (np.abs(speeds) < FASTEST) & (errors >= 0) & (errors < FASTEST)
    if bad := int(np.sum(~sound & ~np.isnan(speeds))):
        why = f"it is beyond {FASTEST:g} km/s, or its error is missing or negative"
        checks.warn(f"For {bad:,} stars {name} is left out, because {why}.")
    return np.where(sound, rows, np.nan)


def sightings(given: Mapping[str, Any], centre: Any, distance: float | None) -> Sightings:
    """From the arguments of `from_stars`. Stars that are surely no members are left out."""
    radius, angle, outward = _polar(given["x"], given.get("y"), centre, distance)
    if ("v_x" in given) != ("v_y" in given):
        raise ValueError("Give both v_x and v_y, or neither.")
    (along, along_error), (vx, x_error), (vy, y_error) = (
        _velocity(name, given, radius.size, distance) for name in VELOCITIES
    )
    weight = _numbers("membership", given.get("membership", 1.0), radius.size)
    checks.require(
        "membership", weight, ~((weight < 0) | (weight > 1)), "a probability, from 0 to 1"
    )
    if lost := int(np.sum(~np.isfinite(radius + weight))):
        checks.warn(f"{lost:,} stars have no position or no membership, and are left out.")
    cos, sin, kept = np.cos(outward), np.sin(outward), np.isfinite(radius) & (weight > 0)
    velocity = np.array([along, cos * vx + sin * vy, cos * vy - sin * vx])
    errors = (
        along_error,
        np.hypot(cos * x_error, sin * y_error),
        np.hypot(cos * y_error, sin * x_error),
    )
    return Sightings(*(x[..., kept] for x in (radius, angle, velocity, np.array(errors), weight)))
