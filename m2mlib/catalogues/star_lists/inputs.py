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

from ...model.observations import Observations
from ...model.provenance import ReadingLog
from ...model.units import has_unit, unit_of
from ...sphere.constraints import SurfaceDensity
from ...tables import cells
from ...tables.columns import Options, divided_names, is_path, split_by_file
from ...tables.opening import Opening, open_table
from ..reading import LIMITS
from .columns import PHOTOMETRIC, VELOCITIES, StarListColumns

_ROTATED_FRAMES = "icrs", "fk5", "fk4", "galactic"  # those whose origin is at the Sun


class StarInput(NamedTuple):
    """Some stars as the user gave them. `columns` is keyed by the arguments of `from_stars`.

    Their positions are "x" and "y", or "x" as a SkyCoord, or "R". `table` is None for arrays.
    """

    columns: dict[str, Any]
    log: ReadingLog
    table: StarListColumns | None = None

    def position_unit(self) -> Any:
        """The unit that the positions came in: degrees for sky coordinates, or None for none."""
        values = self.columns.get("R", self.columns.get("x"))
        if isinstance(values, SkyCoord):
            return u.deg
        return self.table.unit_of(self.table.position[0]) if self.table else unit_of(values)

    def in_angles(self) -> bool:
        """Whether the positions came as angles."""
        unit = self.position_unit()
        return unit is not None and has_unit(1 * unit, "arcmin")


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
    if isinstance(x, list | tuple) and any(map(is_path, x)):
        raise ValueError(
            "from_stars reads one list of stars. Stack the tables first, or read each by itself "
            "and join the results with Observations([*one, *other], physical=True)."
        )
    if isinstance(photometry, Observations | SurfaceDensity):
        raise ValueError("photometry= takes single stars. Give a profile as density_profile=.")
    sources = _with_ra_and_dec(x), _with_ra_and_dec(photometry)
    names, (star_names, photometry_names) = split_by_file(options.names, sources)
    units, (star_units, photometry_units) = split_by_file(options.units, sources)
    star_table, photometry_table = Table(), Table()  # with no columns, for what is not a table
    if y is None and _is_table(x):
        star_table = open_table(sources[0], opening, LIMITS, names | star_names)
    if _is_table(photometry) and not _is_tuple(photometry):
        photometry_table = open_table(sources[1], Opening(), LIMITS, names | photometry_names)
    if star_table.columns or photometry_table.columns:
        for_stars, for_photometry = divided_names(names, [star_table, photometry_table])
        for_photometry = {key: name for key, name in for_photometry.items() if key in PHOTOMETRIC}
        star_names = for_stars | star_names
        photometry_names = for_photometry | photometry_names

    counted = None
    if photometry_table.columns:
        own = Options(photometry_names, photometry_units, default_units=units)
        counted = _photometry_table(photometry_table, photometry, own, has_centre)
    elif photometry is not None:
        counted = StarInput(_photometry_arrays(photometry), ReadingLog("the photometry"))

    if not star_table.columns:
        return StarInput(
            _positions(x, y, moving=True) | given, ReadingLog("the star list")
        ), counted
    # A unit that the photometry needed does not also replace one that the stars' table states.
    lent = counted.table.defaults_used if counted and counted.table else set()
    replacing = {key: unit for key, unit in units.items() if key not in lent}
    own = Options(star_names, replacing | star_units, default_units=units)
    log = ReadingLog.of(x)
    table = StarListColumns(star_table, own, log, has_centre=has_centre, supplied=given)
    return StarInput(table.arguments() | given, log, table), counted


def _photometry_table(table: Table, source: Any, options: Options, has_centre: bool) -> StarInput:
    """The positions and membership in a table of photometry, which was opened from `source`."""
    if "density" in map(cells.spelling, table.colnames):
        raise ValueError(
            "photometry= takes the positions of single stars, but this table has a density. "
            "Give it as density_profile=."
        )
    log = ReadingLog.of(source, "the table of photometry")
    ignored = ["variable", *VELOCITIES, *(f"{key}_error" for key in VELOCITIES)]
    file = log.provenance.name if is_path(source) else ""
    found = StarListColumns(table, options, log, has_centre=has_centre, supplied=ignored, file=file)
    return StarInput(found.arguments(), log, found)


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
    """The columns of offsets, radii or sky coordinates, with the latter's motions if `moving`."""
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
        proper_motion = UnitSphericalCosLatDifferential(eastward, _filled(motion.d_lat))
        frame = stars.frame.realize_frame(
            direction.with_differentials(proper_motion),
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
