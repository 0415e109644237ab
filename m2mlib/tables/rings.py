"""Turn a table of a sphere's profiles into Observations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from .. import checks, sphere
from ..model.kernels import Kernel
from ..model.observations import Observations
from ..model.provenance import ReadingLog
from ..model.units import LARGEST
from ..sphere import scales
from ..sphere.counts import StarCounts, VelocityCounts
from . import cells
from .bins import kernel_of, kernels_of
from .columns import Columns
from .grouping import (
    assembled,
    errors_of,
    groups_of,
    histogram_of,
    is_physical,
    measured_rows,
    populations_of,
)
from .schema import COUNTS, RADII, RING_KINDS, RING_MEASURED, RING_STANDARDS, SPEEDS, STANDARDS
from .sharing import Options
from .uneven import LIKE_A_MEASUREMENT, Names, both_sides, describe
from .values import centres, measurements

_RADIUS_ALIASES = "rad", "radius", "rproj"
_HOTTEST_GALAXY = 400.0  # km/s; a hotter system is a cluster of galaxies, and may be far larger


def describes(table: Table, named: Mapping[str, Any]) -> bool:
    """Whether this is a sphere's table: by the names that the user gives, or else by its own."""
    if any(key in RING_STANDARDS and key not in STANDARDS for key in named):
        return True
    spellings = set(map(cells.spelling, [*table.colnames, *named]))
    return bool(spellings & {"r", "rmin", *_RADIUS_ALIASES}) and not spellings & {"z", "zmin"}


def _warn_of_unread(sides: list[Columns], names: Names, log: ReadingLog) -> None:
    """A sphere's quantities have many spellings, so one is easily missed."""
    taken = {header for side in sides for header in side.headers.values()}
    for header in sides[0].table.colnames if None not in names.values() else ():
        spelt = cells.spelling(header)
        if header not in taken and LIKE_A_MEASUREMENT.match(spelt) and "err" not in spelt:
            log.warn(
                f"The column {header!r} is not read. If it is a measurement, say which, as in "
                f"columns={{'sigma_los': {header!r}}}."
            )


def _with_radius_named(table: Table, options: Options) -> Options:
    """With R as the column that has another usual name for it, if the table has no R."""
    spellings = {cells.spelling(name): name for name in table.colnames}
    aliased = [spellings[alias] for alias in _RADIUS_ALIASES if alias in spellings]
    if "R" in options.names or "r" in spellings or len(aliased) != 1:
        return options
    if aliased[0] in options.names.values():
        return options
    return options._replace(names={"R": aliased[0], **options.names})


def read(opened: Table, options: Options, kernel: Kernel | None, log: ReadingLog) -> Observations:
    """See `Observations.read`."""
    table, *_ = sides = both_sides(opened, RING_STANDARDS, _with_radius_named(opened, options))
    describe(sides, log)
    _warn_of_unread(sides, options.names, log)
    measured = measured_rows(table, "R", [*RING_MEASURED, *COUNTS])
    binned = any(name.startswith(("fraction", "count_")) for name in measured)
    moving = [name for name in measured if name.startswith(("sigma", "v2", "v4"))]
    if binned and not all(name in table for name in SPEEDS):
        raise ValueError("The table has bins of velocity, so it needs their v_min and v_max.")
    physical = is_physical(table, {*RADII, *moving, *SPEEDS * binned})
    for names_alike in RADII, SPEEDS:
        if len({table.standard_unit(name) for name in names_alike if name in table}) > 1:
            raise ValueError(f"Give {', '.join(names_alike)} in units of one kind.")
    constraints = _constraints(sides, measured, kernel, log)
    data = assembled(constraints, table, "R", log, physical=physical)
    if not physical and "constraint" not in table:
        _check_plain_radii(data, "R" if "R" in table else "R_min")
    return data


def _check_plain_radii(data: Observations, column: str) -> None:
    """Ask for the unit of radii that would be implausible in kpc."""
    dispersion = max(scales.typical_dispersions(data, distance=1.0), default=0.0)
    half_light_radius = scales.layers(data, data.populations)[0].radius
    if data.R.max() > LARGEST and dispersion < _HOTTEST_GALAXY:
        reason = f"it reaches {data.R.max():g}"
    elif not data.per_star.all() and scales.too_diffuse(half_light_radius, dispersion):
        reason = f"the system would then be far too large for a dispersion of {dispersion:.2g} km/s"
    else:
        return
    raise ValueError(
        f"{column} has no unit, so it would be taken as kpc, but {reason}. Give the units in the "
        f'header, or as in units={{"{column}": "arcsec", "sigma_los": "km/s"}}.'
    )


def _give_empty_rings_errors(sides: list[Columns], R: Any, log: ReadingLog) -> None:
    """Give an error to the rings beyond a truncation, whose density is given as 0 ± 0.

    A count of no stars is uncertain by about one star, and the least error of the rest stands in.
    """
    for table in sides if "density" in sides[0] else ():
        density, error = table.raw("density"), table.raw("density_error")
        empty = (density == 0) & (error == 0) & (R[density > 0].max(initial=0) < R)
        if empty.any() and np.any(error > 0):
            header = table.headers["density_error"]
            filled = table.table[header].astype(float)
            filled[empty] = error[error > 0].min()
            table.table.replace_column(header, filled)
            if table is sides[0]:
                log.note(
                    f"The {empty.sum()} outermost densities are 0 ± 0. They are given the smallest "
                    "error of the other densities."
                )


def _constraints(
    sides: list[Columns], measured: dict[str, Any], kernel: Kernel | None, log: ReadingLog
) -> Iterator[tuple[Any, int]]:
    """Each constraint, with its first row."""
    table, used = sides[0], np.any(list(measured.values()), axis=0)
    R, populations = centres(table, used, "R"), populations_of(table, used)
    radius = "R" if "R" in table else "R_min"
    table.refuse(radius, used & ~(R > 0), "is not a positive radius. Give the middle of its ring")
    _give_empty_rings_errors(sides, R, log)
    kinds, widths = kernels_of(table, R, used, kernel, "R")
    angular = table.standard_unit(radius) in checks.ANGLE
    for name, rows in groups_of(table, "R", R, populations, measured):
        stem, _, component = name.partition("_")
        options = {"population": populations[rows[0]], "angular": angular}
        if component:
            speed = table.standard_unit("v_min" if stem in ("fraction", "count") else name)
            options |= {"component": component, "proper_motion": speed.startswith("mas")}
        if stem != "fraction":
            options["kernel"] = kernel_of(table, name, rows, kinds, widths)
        if stem == "count":
            yield _counts(table, name, rows, R[rows], options), rows[0]
            continue
        value, error = measurements(sides, name)[:, rows]
        options |= errors_of(table, name, rows, table.series("covariance"), error)
        if stem == "fraction":
            edges, R_range = histogram_of(table, "R", rows, value)
            yield sphere.VelocityHistogram(edges, value, R_range=R_range, **options), rows[0]
        elif stem == "sigma":
            yield sphere.dispersion(R[rows], value, **options), rows[0]
        else:
            if stem == "density" and "fit_background" in table:
                options["fit_background"] = bool(table["fit_background"][rows[0]] != 0)
            yield RING_KINDS[stem](R[rows], value, **options), rows[0]


def _counts(table: Columns, name: str, rows: Any, R: Any, options: dict[str, Any]) -> Any:
    if options["kernel"] is None:
        raise ValueError(f"The table has {name}, so it needs its rings' R_min and R_max.")
    if name == "count":
        return StarCounts(R, table[name][rows], **options)
    blur = table.series("blur")[rows[0]]
    bins = {key: table[key][rows] for key in SPEEDS}
    errors = blur[~np.isnan(blur)] if np.isfinite(blur).any() else 0.0
    return VelocityCounts(R, table[name][rows], **bins, velocity_errors=errors, **options)
