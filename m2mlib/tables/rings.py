"""Turn a table of a sphere's profiles into Observations."""

import re
import warnings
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
from .values import centres, measurements

_SIDES = ("up", "down"), ("plus", "minus"), ("hi", "lo"), ("high", "low"), ("upper", "lower")
_LIKE_A_MEASUREMENT = re.compile(r"sig|disp|v2|v4|(surface|number)?dens")
Names = Mapping[str, str | int | None]


def describes(table: Table, named: Mapping[str, Any]) -> bool:
    """Whether this is a sphere's table: by the names that the user gives, or else by its own."""
    if any(key in RING_STANDARDS and key not in STANDARDS for key in named):
        return True
    spellings = set(map(cells.spelling, [*table.colnames, *named]))
    return bool(spellings & {"r", "rmin"}) and not spellings & {"z", "zmin"}


def _uneven_errors(table: Table, names: Names, name: str) -> tuple[Any, Any] | None:
    """The columns of the errors up and down from the quantity `name`, if it has two."""
    up, down = (names.get(f"{name}_error_{side}") for side in _SIDES[0])
    if up is not None and down is not None:
        return up, down
    if up is not None or down is not None:
        raise ValueError(f"Name both {name}_error_up and {name}_error_down, or only {name}_error.")
    headers = table.colnames
    spelt, given = list(map(cells.spelling, headers)), names.get(name, name)
    if given is None or f"{name}_error" in names:
        return None
    value = cells.spelling(cells.header_of(table, given) if name in names else name)
    if value not in spelt:
        return None
    following = spelt.index(value) + 1
    own = cells.split_header(headers[following - 1])[0]
    if {f"E_{own}", f"e_{own}"} <= set(headers):  # as VizieR names them
        return f"E_{own}", f"e_{own}"
    # Errors that name no quantity must follow theirs, unless there is no other.
    alone = not any(_LIKE_A_MEASUREMENT.match(each) for each in spelt if each != value)
    near = range(len(headers))[slice(None) if alone else slice(following, following + 2)]
    for sides in _SIDES:
        for stem in cells.error_spellings(value):
            if all(stem + side in spelt for side in sides):
                up, down = (headers[spelt.index(stem + side)] for side in sides)
                return up, down
        for stem in "error", "err", "e":
            bare = [k for k in near if spelt[k] in (stem + side for side in sides)]
            if len(bare) == 2:
                return headers[bare[0]], headers[bare[1]]
    return None


def _both_sides(opened: Table, names: Names, units: Mapping[str, Any]) -> list[Columns]:
    """The table with its errors up, and any with them down."""
    pairs = {name: _uneven_errors(opened, names, name) for name in RING_MEASURED}
    uneven = {f"{name}_error": pair for name, pair in pairs.items() if pair}
    headers = [cells.header_of(opened, column) for pair in uneven.values() for column in pair]
    opened = Table(opened, copy=False)
    for header in headers:
        if opened[header].dtype.kind in "iuf":
            opened.replace_column(header, abs(opened[header]))  # one down may carry its sign
    plain = {k: x for k, x in names.items() if not k.endswith(("_error_up", "_error_down"))}
    sides = [
        Columns(opened, RING_STANDARDS, plain | {k: x[side] for k, x in uneven.items()}, units)
        for side in range(2 if uneven else 1)
    ]
    taken = {header for side in sides for header in side.headers.values()}
    left_out = {cells.spelling(name) for name, given in names.items() if given is None}
    for header in opened.colnames:
        spelt = cells.spelling(header)
        if (
            header not in taken
            and _LIKE_A_MEASUREMENT.match(spelt)
            and not left_out
            and "err" not in spelt
        ):
            warnings.warn(
                f"The column {header!r} is not read. If it is a measurement, say which, as in "
                f"columns={{'sigma_los': {header!r}}}.",
                stacklevel=5,
            )
    return sides


def read(
    opened: Table, names: Names, units: Mapping[str, Any], kernel: Kernel | None
) -> Observations:
    """See `Observations.read`."""
    table, *_ = sides = _both_sides(opened, names, units)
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
        value, error = np.mean([measurements(side, name)[:, rows] for side in sides], axis=0)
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
