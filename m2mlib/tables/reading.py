"""`Observations.read`: open each table, find its geometry, and join the constraints."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ..model.constraints import MAX_POINTS, Kernel
from ..model.observations import Observations
from ..model.provenance import ReadingLog
from . import cells
from .columns import Names, Options, divided_names, is_path, positions, split_by_file
from .opening import Limits, Opening, open_table
from .profiles import GEOMETRIES_WITH_TABLES, table_class

LIMITS = Limits(rows=MAX_POINTS, file_bytes=10_000_000, memory_bytes=100_000_000)


def read(
    source: Any,
    columns: Names | None,
    units: Mapping[str, Any] | None,
    kernel: Kernel | None,
    opening: tuple[Any, ...],
    by_row: bool | None,
) -> Observations:
    """See `Observations.read`. `opening` holds its format, encoding and dataset."""
    several = isinstance(source, list | tuple) and bool(source) and all(map(is_path, source))
    sources = list(source) if several else [source]
    given = Options.checked(columns, units, "z")
    names, own_names = split_by_file(given.names, sources)
    units, own_units = split_by_file(given.units, sources)
    tables = [
        _opened(each, Opening(*opening), names | own, by_row)
        for each, own in zip(sources, own_names, strict=True)
    ]
    if len(sources) == 1:
        options = Options(names | own_names[0], units | own_units[0])
        return _read_one(tables[0], options, kernel, ReadingLog.of(sources[0]))

    parts = []
    for k, shared_names in enumerate(divided_names(names, tables)):
        options = Options(shared_names | own_names[k], own_units[k], default_units=units)
        log = ReadingLog.of(sources[k])
        try:
            parts.append(_read_one(tables[k], options, kernel, log))
        except ValueError as error:
            raise ValueError(f"Cannot read {log.provenance.name}: {error}") from None
    constraints = [constraint for part in parts for constraint in part]
    return Observations(constraints, physical=any(part.physical for part in parts))


def _read_one(
    table: Table, options: Options, kernel: Kernel | None, log: ReadingLog
) -> Observations:
    keys = [*options.names, *options.units, *options.default_units]
    recognised = (
        name for name in GEOMETRIES_WITH_TABLES if table_class(name).recognises(table, keys)
    )
    geometry = next(recognised, GEOMETRIES_WITH_TABLES[0])
    try:
        return table_class(geometry)(table, options, kernel, log).observations()
    except ValueError as error:
        if not {"ra", "dec"} <= set(map(cells.spelling, table.colnames)):
            raise
        raise ValueError(
            "This table has the columns ra and dec, so it looks like a list of stars, but "
            "Observations.read takes binned profiles. Read the stars of a cluster or a dwarf with "
            "sphere.from_stars, and stars near the Sun with catalogues.read. If the table is a "
            f"profile after all, this is what is wrong with it: {error}"
        ) from None


def _opened(source: Any, opening: Opening, names: Names, by_row: bool | None) -> Table:
    """The table, with one quantity in each column."""
    table = open_table(source, opening, LIMITS, names)
    if by_row is None and table.meta.get("numbered"):
        by_row = _is_by_row(table, positions(names))
    return cells.numbered(_numbers(table)) if by_row else table


def _numbers(table: Table) -> Any:
    """A table with no header as one masked array of rows and columns."""
    if any(column.dtype.kind not in "iuf" for column in table.itercols()):
        raise ValueError(
            "A table that has each quantity in a row (by_row=True) must hold only plain numbers, "
            "but this table has text. Remove the text, or put each quantity in a column."
        )
    return np.ma.column_stack([column.data.astype(float) for column in table.itercols()])


def _is_by_row(table: Table, places: dict[str, int]) -> bool:
    """Whether a table with no header has a quantity in each row, by its coordinate's order."""
    numeric = all(column.dtype.kind in "iuf" for column in table.itercols())
    if not numeric or max(places.values()) >= len(table) or len(table) > len(table.columns):
        return False
    if max(places.values()) >= len(table.columns):
        return True
    numbers = _numbers(table).filled(np.nan)
    axes = (table_class(name).axis for name in GEOMETRIES_WITH_TABLES)
    coordinates = (key for axis in axes for key in (axis, f"{axis}_min"))
    place = next((places[key] for key in coordinates if key in places), 0)
    steps = np.diff(numbers[place]), np.diff(numbers[:, place])
    along_row, down_column = (bool(np.all(step > 0) or np.all(step < 0)) for step in steps)
    if along_row == down_column:
        raise ValueError(
            f"The table has no header, {len(table)} rows and {len(table.columns)} columns, so it "
            "is unclear whether each quantity is a row or a column. Say which with by_row=True "
            "or by_row=False."
        )
    return along_row
