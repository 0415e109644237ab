"""Turn a table of binned profiles into Observations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ..disc.constraints import Constraint, MeanV2, VelocityHistogram
from ..model.constraints import Kernel
from ..model.observations import MAX_POINTS, Observations
from ..model.provenance import ReadingLog
from ..model.units import check_same_tracer
from . import cells, rings, sharing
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
from .opening import Limits, Opening, open_table
from .schema import KINDS, LENGTHS, MEASURED, SPEEDS, STANDARDS
from .sharing import Options, is_path
from .uneven import both_sides, describe
from .values import centres, measurements

LIMITS = Limits(rows=MAX_POINTS, file_bytes=10_000_000, memory_bytes=100_000_000)


def read(
    source: Any,
    opening: Opening,
    columns: Mapping[str, str | int | None] | None,
    units: Mapping[str, Any] | None,
    kernel: Kernel | None,
    by_row: bool | None,
) -> Observations:
    """See `Observations.read`."""
    several = isinstance(source, list | tuple) and bool(source) and all(map(is_path, source))
    sources = list(source) if several else [source]
    columns, units = sharing.checked_mappings(columns, units, "z")
    names, own_names = sharing.split_by_file(columns, sources)
    units, own_units = sharing.split_by_file(units, sources)
    tables = [
        _opened(each, opening, cells.positions(names | own), by_row)
        for each, own in zip(sources, own_names, strict=True)
    ]
    if len(sources) == 1:
        options = Options(names | own_names[0], units | own_units[0])
        return _read_one(tables[0], options, kernel, ReadingLog.of(sources[0]))

    parts = []
    for k, shared_names in enumerate(sharing.divided_names(names, tables)):
        options = Options(shared_names | own_names[k], own_units[k], default_units=units)
        log = ReadingLog.of(sources[k])
        try:
            parts.append(_read_one(tables[k], options, kernel, log))
        except ValueError as error:
            raise ValueError(f"Cannot read {log.provenance.name}: {error}") from None
    constraints = [constraint for part in parts for constraint in part]
    return Observations(constraints, physical=any(part.physical for part in parts))


def _opened(source: Any, opening: Opening, places: dict[str, int], by_row: bool | None) -> Table:
    """The table, with one quantity in each column."""
    table = open_table(source, opening, LIMITS, positional=bool(places))
    if by_row or (by_row is None and table.meta.get("numbered") and _is_by_row(table, places)):
        return cells.numbered(_numbers(table))
    return table


def _read_one(
    opened: Table, options: Options, kernel: Kernel | None, log: ReadingLog
) -> Observations:
    if rings.describes(opened, {**options.names, **options.units, **options.default_units}):
        return rings.read(opened, options, kernel, log)
    table, *_ = sides = both_sides(opened, STANDARDS, options)
    describe(sides, log)
    measured = measured_rows(table, "z", MEASURED)
    wanted = {*LENGTHS, *measured, *SPEEDS * ("fraction" in measured)} - {"density", "fraction"}
    physical = is_physical(table, wanted)
    check_same_tracer({k: table.conversions[k] for k in ("density", "density_v2") if k in measured})
    return assembled(_constraints(sides, measured, kernel), table, "z", log, physical=physical)


def _numbers(table: Table) -> Any:
    """A table with no header as one masked array of rows and columns."""
    if any(column.dtype.kind not in "iuf" for column in table.itercols()):
        raise ValueError("A table that is stored by row must hold only plain numbers.")
    return np.ma.column_stack([column.data.astype(float) for column in table.itercols()])


def _is_by_row(table: Table, places: dict[str, int]) -> bool:
    """Whether a table with no header has its heights along a row, as their order shows."""
    numeric = all(column.dtype.kind in "iuf" for column in table.itercols())
    if not numeric or max(places.values()) >= len(table) or len(table) > len(table.columns):
        return False
    if max(places.values()) >= len(table.columns):
        return True
    numbers = _numbers(table).filled(np.nan)
    place = next((places[k] for k in ("z", "z_min", "R", "R_min") if k in places), 0)
    steps = np.diff(numbers[place]), np.diff(numbers[:, place])
    along_row, down_column = (bool(np.all(step > 0) or np.all(step < 0)) for step in steps)
    if along_row == down_column:
        raise ValueError(
            f"The table has no header, {len(table)} rows and {len(table.columns)} columns, so a "
            "quantity could be either. Say which with by_row=True or by_row=False."
        )
    return along_row


def _constraints(
    sides: list[Columns], measured: dict[str, Any], kernel: Kernel | None
) -> Iterator[tuple[Constraint, int]]:
    """Each constraint, with its first row."""
    table, used = sides[0], np.any(list(measured.values()), axis=0)
    z, populations = centres(table, used, "z"), populations_of(table, used)
    values = {name: measurements(sides, name) for name in MEASURED if name in table}
    if set(measured) != {"fraction"}:  # a histogram's range is its own, and needs no kernel
        profiles = np.any([rows for name, rows in measured.items() if name != "fraction"], axis=0)
        kinds, widths = kernels_of(table, np.where(profiles | ~used, z, np.nan), profiles, kernel)
    covariances = table.series("covariance")
    for name, rows in groups_of(table, "z", z, populations, measured):
        value, error = values[name][:, rows]
        options = {"population": populations[rows[0]]} | errors_of(
            table, name, rows, covariances, error
        )
        if name == "fraction":
            edges, z_range = histogram_of(table, "z", rows, value)
            yield VelocityHistogram(edges, value, z_range=z_range, **options), rows[0]
            continue
        if name == "sigma_z":
            value, options["error"] = value**2, 2 * value * error
        shape = kernel_of(table, name, rows, kinds, widths)
        yield KINDS.get(name, MeanV2)(z[rows], value, kernel=shape, **options), rows[0]
