"""Turn a table of a sphere's profiles into Observations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from .. import checks, sphere
from ..model.kernels import Kernel
from ..model.observations import Observations
from ..sphere.counts import StarCounts, VelocityCounts
from . import cells
from .bins import kernel_of, kernels_of
from .columns import Columns
from .grouping import errors_of, groups_of, histogram_of, is_physical, measured_rows, populations_of
from .schema import COUNTS, RADII, RING_KINDS, RING_MEASURED, RING_STANDARDS, SPEEDS, STANDARDS
from .uneven import LIKE_A_MEASUREMENT, Names, both_sides
from .values import centres, measurements


def describes(table: Table, named: Mapping[str, Any]) -> bool:
    """Whether this is a sphere's table: by the names that the user gives, or else by its own."""
    if any(key in RING_STANDARDS and key not in STANDARDS for key in named):
        return True
    spellings = set(map(cells.spelling, [*table.colnames, *named]))
    return bool(spellings & {"r", "rmin"}) and not spellings & {"z", "zmin"}


def _warn_of_unread(sides: list[Columns], names: Names) -> None:
    """A sphere's quantities have many spellings, so one is easily missed."""
    taken = {header for side in sides for header in side.headers.values()}
    for header in sides[0].table.colnames if None not in names.values() else ():
        spelt = cells.spelling(header)
        if header not in taken and LIKE_A_MEASUREMENT.match(spelt) and "err" not in spelt:
            checks.warn(
                f"The column {header!r} is not read. If it is a measurement, say which, as in "
                f"columns={{'sigma_los': {header!r}}}."
            )


def read(
    opened: Table, names: Names, units: Mapping[str, Any], kernel: Kernel | None
) -> Observations:
    """See `Observations.read`."""
    table, *_ = sides = both_sides(opened, RING_STANDARDS, names, units)
    _warn_of_unread(sides, names)
    measured = measured_rows(table, "R", [*RING_MEASURED, *COUNTS])
    binned = any(name.startswith(("fraction", "count_")) for name in measured)
    moving = [name for name in measured if name.startswith(("sigma", "v2", "v4"))]
    if binned and not all(name in table for name in SPEEDS):
        raise ValueError("The table has bins of velocity, so it needs their v_min and v_max.")
    physical = is_physical(table, {*RADII, *moving, *SPEEDS * binned})
    for names_alike in RADII, SPEEDS:
        if len({table.standard_unit(name) for name in names_alike if name in table}) > 1:
            raise ValueError(f"Give {', '.join(names_alike)} in units of one kind.")
    return Observations(_constraints(sides, measured, kernel), physical=physical)


def _constraints(
    sides: list[Columns], measured: dict[str, Any], kernel: Kernel | None
) -> Iterator[Any]:
    table, used = sides[0], np.any(list(measured.values()), axis=0)
    R, populations = centres(table, used, "R"), populations_of(table, used)
    radius = "R" if "R" in table else "R_min"
    table.refuse(radius, used & ~(R > 0), "is not a positive radius. Give the middle of its ring")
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
            yield _counts(table, name, rows, R[rows], options)
            continue
        value, error = measurements(sides, name)[:, rows]
        options |= errors_of(table, name, rows, table.series("covariance"), error)
        if stem == "fraction":
            edges, R_range = histogram_of(table, "R", rows, value)
            yield sphere.VelocityHistogram(edges, value, R_range=R_range, **options)
        elif stem == "sigma":
            yield sphere.dispersion(R[rows], value, **options)
        else:
            yield RING_KINDS[stem](R[rows], value, **options)


def _counts(table: Columns, name: str, rows: Any, R: Any, options: dict[str, Any]) -> Any:
    if options["kernel"] is None:
        raise ValueError(f"The table has {name}, so it needs its rings' R_min and R_max.")
    if name == "count":
        return StarCounts(R, table[name][rows], **options)
    blur = table.series("blur")[rows[0]]
    bins = {key: table[key][rows] for key in SPEEDS}
    errors = blur[~np.isnan(blur)] if np.isfinite(blur).any() else 0.0
    return VelocityCounts(R, table[name][rows], **bins, velocity_errors=errors, **options)
