"""Turn a table of a sphere's profiles into Observations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from .. import checks, sphere
from ..model.constraints import Kernel
from ..model.observations import Observations
from ..model.provenance import ReadingLog, StarList
from ..model.units import LARGEST
from ..sphere import scales
from ..sphere.counts import StarCounts, VelocityCounts
from ..sphere.star_velocities import StarVelocities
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
from .schema import (
    COUNTS,
    RADII,
    RING_KINDS,
    RING_MEASURED,
    RING_STANDARDS,
    SPEEDS,
    STANDARDS,
    STARS,
)
from .sharing import Options
from .uneven import LIKE_A_MEASUREMENT, Names, both_sides, describe
from .values import centres, measurements

_RADIUS_ALIASES = {
    name + unit for name in ("r", "rad", "radius", "rproj") for unit in ("", *cells.LENGTH_SUFFIXES)
}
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
                f"columns={{'sigma_los': {header!r}}} or columns={{'density': {header!r}}}."
            )


def _with_radius_named(table: Table, options: Options) -> Options:
    """With R as the column that has another usual name for it, if the table has no R."""
    aliased = [name for name in table.colnames if cells.spelling(name) in _RADIUS_ALIASES]
    has_radius = "R" in options.names or "r" in map(cells.spelling, table.colnames)
    if not has_radius and len(aliased) == 1 and aliased[0] not in options.names.values():
        options = options._replace(names={"R": aliased[0], **options.names})
    if unit := cells.suffixed_unit(str(options.names.get("R"))):
        options = options._replace(default_units={**options.default_units, "R": unit})
    return options


def read(opened: Table, options: Options, kernel: Kernel | None, log: ReadingLog) -> Observations:
    """See `Observations.read`."""
    table, *_ = sides = both_sides(opened, RING_STANDARDS, _with_radius_named(opened, options))
    describe(sides, log)
    _warn_of_unread(sides, options.names, log)
    measured = measured_rows(table, "R", [*RING_MEASURED, *COUNTS, *STARS])
    binned = any(name.startswith(("fraction", "count_")) for name in measured)
    moving = [name for name in measured if name.startswith(("sigma", "v2", "v4"))]
    if binned and not all(name in table for name in SPEEDS):
        raise ValueError("The table has bins of velocity, so it needs their v_min and v_max.")
    physical = is_physical(table, {*RADII, *moving, *SPEEDS * binned})
    for names_alike in RADII, SPEEDS:
        if len({table.standard_unit(name) for name in names_alike if name in table}) > 1:
            raise ValueError(f"Give {', '.join(names_alike)} in units of one kind.")
    constraints = list(_constraints(sides, measured, kernel, log))
    if not physical and "constraint" not in table:
        unlabelled = Observations(c for c, _ in constraints)
        _check_plain_radii(unlabelled, "R" if "R" in table else "R_min", log)
    return assembled(constraints, table, "R", log, physical=physical)


def _check_plain_radii(data: Observations, column: str, log: ReadingLog) -> None:
    """Ask for the unit of radii that would be implausible in kpc, or warn if that is doubtful."""

    def request(reason: str) -> str:
        return (
            f"{column} has no unit, so it is taken as kpc, but {reason}. Give the units in the "
            f'header, or as in units={{"{column}": "pc", "sigma_los": "km/s"}}.'
        )

    dispersion = max(scales.typical_dispersions(data, distance=1.0), default=0.0)
    if data.R.max() > LARGEST and dispersion < _HOTTEST_GALAXY:
        raise ValueError(request(f"it reaches {data.R.max():g}"))
    if data.per_star.all():
        return
    radius = scales.half_light_radius(data, distance=1.0)
    reason = f"the system would then be far too large for a dispersion of {dispersion:.2g} km/s"
    if scales.too_diffuse(radius, dispersion):
        raise ValueError(request(reason))
    if scales.too_diffuse(radius, dispersion, scales.DOUBTFUL_CROSSING):
        log.warn(request(reason))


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
        if name in STARS:
            stars = _single_stars(table, name, rows, R[rows], populations[rows[0]])
            yield _with_star_list(stars, table, rows), rows[0]
            continue
        stem, _, component = name.partition("_")
        options = {"population": populations[rows[0]], "angular": angular}
        if component:
            speed = table.standard_unit("v_min" if stem in ("fraction", "count") else name)
            options |= {"component": component, "proper_motion": speed.startswith("mas")}
        if stem != "fraction":
            options["kernel"] = kernel_of(table, name, rows, kinds, widths)
        if stem == "count":
            yield (
                _with_star_list(_counts(table, name, rows, R[rows], options), table, rows),
                rows[0],
            )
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


def _single_stars(table: Columns, name: str, rows: Any, R: Any, population: Any) -> StarVelocities:
    if not all(key in table for key in ("star_weight", "star_log_odds", "mixture_0")):
        raise ValueError(
            f"The table has {name}, but not the other columns that Observations.write gives single "
            "stars. To read a list of stars, use sphere.from_stars."
        )
    rough = table.series("mixture")[rows[0]]
    return StarVelocities(
        R,
        table[name][rows],
        table[f"{name}_error"][rows],
        population=population,
        component=name.removeprefix("star_v_"),
        weight=table["star_weight"][rows],
        log_odds=table["star_log_odds"][rows],
        rough=rough[~np.isnan(rough)],
    )


def _with_star_list(c: Any, table: Columns, rows: Any) -> Any:
    """With the stars' distance, if the table has it. The table's own rows are now their list."""
    if "star_distance" not in table or np.isnan(distance := table["star_distance"][rows[0]]):
        return c
    count = len(c) * c.individual
    return c.labelled(star_list=StarList(np.ones(count), np.arange(float(count)), float(distance)))


def _counts(table: Columns, name: str, rows: Any, R: Any, options: dict[str, Any]) -> Any:
    if options["kernel"] is None:
        raise ValueError(f"The table has {name}, so it needs its rings' R_min and R_max.")
    if name == "count":
        return StarCounts(R, table[name][rows], **options)
    blur = table.series("blur")[rows[0]]
    bins = {key: table[key][rows] for key in SPEEDS}
    errors = blur[~np.isnan(blur)] if np.isfinite(blur).any() else 0.0
    return VelocityCounts(R, table[name][rows], **bins, velocity_errors=errors, **options)
