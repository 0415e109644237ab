"""Gather what `from_stars` was given, in any container, as one dictionary of named columns."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import (
    CartesianRepresentation,
    RadialDifferential,
    SkyCoord,
    SphericalCosLatDifferential,
    UnitSphericalCosLatDifferential,
    UnitSphericalRepresentation,
)
from astropy.table import Table

from ..model.observations import Observations
from ..model.provenance import ReadingLog
from ..sphere.constraints import SurfaceDensity
from ..tables import cells, sharing
from ..tables.opening import Opening, open_table
from ..tables.sharing import Options
from .member_table import PHOTOMETRIC, VELOCITIES, MemberTable
from .reading import LIMITS

_ROTATED_FRAMES = "icrs", "fk5", "fk4", "galactic"  # those whose origin is at the Sun


class StarInput(NamedTuple):
    """Some stars as the user gave them. `columns` is keyed by the arguments of `from_stars`.

    Their positions are "x" and "y", or "x" as a SkyCoord, or "R". `table` is None for arrays.
    """

    columns: dict[str, Any]
    log: ReadingLog
    table: MemberTable | None = None


def gathered(
    x: Any,
    y: Any,
    given: dict[str, Any],
    photometry: Any,
    opening: Opening,
    options: Options,
    *,
    has_centre: bool,
) -> tuple[StarInput, StarInput | None]:
    """The stars with spectra, and the photometric sample if there is one.

    `given` holds the arguments that add to the stars' table or coordinates, or replace its columns.
    """
    if isinstance(x, list | tuple) and any(map(sharing.is_path, x)):
        raise ValueError(
            "from_stars reads one list of stars. Stack the tables first, or read each by itself "
            "and join the results with Observations([*one, *other], physical=True)."
        )
    if isinstance(photometry, Observations | SurfaceDensity):
        raise ValueError("photometry= takes single stars. Give a profile as density_profile=.")
    sources = _with_ra_and_dec(x), _with_ra_and_dec(photometry)
    names, own_names = sharing.split_by_file(options.names, sources)
    units, own_units = sharing.split_by_file(options.units, sources)
    star_table, photometry_table = Table(), Table()  # with no columns, for what is not a table
    if y is None and _is_table(x):
        by_position = bool(cells.positions(names | own_names[0]))
        star_table = open_table(sources[0], opening, LIMITS, positional=by_position)
    if _is_table(photometry) and not _is_tuple(photometry):
        by_position = bool(cells.positions(names | own_names[1]))
        photometry_table = open_table(sources[1], Opening(), LIMITS, positional=by_position)
    tables = [star_table, photometry_table]
    any_table = any(table.columns for table in tables)
    star_names, photometry_names = sharing.divided_names(names if any_table else {}, tables)

    counted = None
    if photometry_table.columns:
        log = ReadingLog.of(photometry, "the table of photometry")
        placed = {key: name for key, name in photometry_names.items() if key in PHOTOMETRIC}
        if "density" in map(cells.spelling, photometry_table.colnames):
            raise ValueError(
                "photometry= takes the positions of single stars, but this table has a density. "
                "Give it as density_profile=."
            )
        moving = ["variable", *VELOCITIES, *(f"{key}_error" for key in VELOCITIES)]
        file = log.provenance.name if sharing.is_path(photometry) else ""
        own = Options(placed | own_names[1], own_units[1], default_units=units)
        table = MemberTable(
            photometry_table, own, log, has_centre=has_centre, supplied=moving, file=file
        )
        counted = StarInput(table.arguments(), log, table)
    elif photometry is not None:
        counted = StarInput(_photometry_arrays(photometry), ReadingLog("the photometry"))

    if not star_table.columns:
        return StarInput(_positions(x, y, moving=True) | given, ReadingLog("the stars")), counted
    # A unit that the photometry needed does not also replace one that the stars' table states.
    lent = counted.table.defaults_used if counted and counted.table else set()
    replacing = {key: unit for key, unit in units.items() if key not in lent}
    own = Options(star_names | own_names[0], replacing | own_units[0], default_units=units)
    log = ReadingLog.of(x)
    table = MemberTable(star_table, own, log, has_centre=has_centre, supplied=given)
    return StarInput(table.arguments() | given, log, table), counted


def _with_ra_and_dec(source: Any) -> Any:
    """A table with its column of sky coordinates as two plain ones. Anything else is unchanged."""
    if not isinstance(source, Table) or "ra" in source.colnames:
        return source
    table = source.copy(copy_data=False)
    for name, column in source.columns.items():
        if isinstance(column, SkyCoord):
            del table[name]
            found = _from_coordinates(column)
            place = found.pop("x")
            table.update({"ra": place.ra, "dec": place.dec} | found)
    return table


def _is_tuple(photometry: Any) -> bool:
    return isinstance(photometry, tuple) or (isinstance(photometry, list) and len(photometry) <= 3)


def _is_table(source: Any) -> bool:
    """Whether `source` is a file or a table, as against sky coordinates or a vector of radii."""
    if source is None or isinstance(source, SkyCoord):
        return False
    if isinstance(source, list | tuple):
        return bool(source) and np.ndim(source[0]) > 0
    return getattr(source, "ndim", 2) != 1 or bool(getattr(source.dtype, "names", None))


def _photometry_arrays(photometry: Any) -> dict[str, Any]:
    if not _is_tuple(photometry):
        return _positions(photometry, None, moving=False)
    if len(photometry) not in (2, 3):
        raise ValueError("Give photometry as (x, y), (x, y, membership), a SkyCoord or a table.")
    if isinstance(photometry[0], SkyCoord):
        return _positions(photometry[0], None, moving=False) | {"membership": photometry[1]}
    return dict(zip(("x", "y", "membership"), photometry, strict=False))


def _positions(x: Any, y: Any, *, moving: bool) -> dict[str, Any]:
    if y is not None:
        return {"x": x, "y": y}
    if not isinstance(x, SkyCoord):
        return {"R": x}
    columns = _from_coordinates(x)
    return columns if moving else {"x": columns["x"]}


def _filled(values: Any) -> Any:
    """A Quantity or an angle, with NaN where it is masked."""
    return cells.floats(values) * values.unit


def _from_coordinates(stars: SkyCoord) -> dict[str, Any]:
    """The directions and motions of sky coordinates, in ICRS.

    astropy converts through Cartesian vectors, where one missing velocity would erase the star's
    other two. So the proper motions are converted apart from the radial velocities.
    """
    if stars.ndim != 1:
        raise ValueError(f"The SkyCoord has the shape {stars.shape}. Give one entry for each star.")
    if stars.frame.name not in _ROTATED_FRAMES:
        stars = stars.icrs
    data, motion = stars.data, stars.data.differentials.get("s")
    if isinstance(data, CartesianRepresentation) or not _is_spherical(motion):
        data = stars.represent_as("spherical", s=SphericalCosLatDifferential)
        motion = data.differentials.get("s")
    direction = UnitSphericalRepresentation(_filled(data.lon), _filled(data.lat))

    columns = {}
    if hasattr(motion, "d_distance"):
        columns["v_los"] = _filled(motion.d_distance)
    if hasattr(motion, "d_lat"):
        if hasattr(motion, "d_lon_coslat"):
            eastward = _filled(motion.d_lon_coslat)
        else:
            eastward = _filled(motion.d_lon) * np.cos(direction.lat)
        turning = UnitSphericalCosLatDifferential(eastward, _filled(motion.d_lat))
        frame = stars.frame.realize_frame(
            direction.with_differentials(turning),
            representation_type="spherical",
            differential_type=SphericalCosLatDifferential,
        )
        moved = SkyCoord(frame).icrs
        unit = u.mas / u.yr
        columns |= {"v_x": moved.pm_ra_cosdec.to(unit), "v_y": moved.pm_dec.to(unit)}
    at_rest = stars.frame.realize_frame(direction, representation_type="spherical")
    return columns | {"x": SkyCoord(at_rest).icrs}


def _is_spherical(motion: Any) -> bool:
    return motion is None or isinstance(motion, RadialDifferential) or hasattr(motion, "d_lat")
