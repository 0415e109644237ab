"""Errors that a table gives in two columns, one up and one down."""

import re
from collections.abc import Mapping
from typing import Any

from astropy.table import Table

from ..checks import Units
from ..model.provenance import ReadingLog
from . import cells
from .columns import Columns
from .sharing import Options

_SIDES = ("up", "down"), ("plus", "minus"), ("hi", "lo"), ("high", "low"), ("upper", "lower")
LIKE_A_MEASUREMENT = re.compile(r"sig|disp|v2|v4|meanv|(surface|number)?dens")
Names = Mapping[str, str | int | None]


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
    if {*cells.error_spellings(value), *cells.error_spellings(cells.spelling(name))} & {*spelt}:
        return None  # the table has one error for both sides too
    # Errors that name no quantity must follow theirs, unless there is no other.
    alone = not any(LIKE_A_MEASUREMENT.match(each) for each in spelt if each != value)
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


def both_sides(opened: Table, standards: Mapping[str, Units], options: Options) -> list[Columns]:
    """The table with its errors up, and if any are uneven, again with them down."""
    names = options.names
    measured = [name for name in standards if f"{name}_error" in standards]
    pairs = {name: _uneven_errors(opened, names, name) for name in measured}
    uneven = {f"{name}_error": pair for name, pair in pairs.items() if pair}
    headers = [cells.header_of(opened, column) for pair in uneven.values() for column in pair]
    opened = Table(opened, copy=False)
    for header in headers:
        if opened[header].dtype.kind in "iuf":
            opened.replace_column(header, abs(opened[header]))  # one down may carry its sign
    plain = {k: x for k, x in names.items() if not k.endswith(("_error_up", "_error_down"))}
    by_side = [{k: pair[side] for k, pair in uneven.items()} for side in range(2 if uneven else 1)]
    return [Columns(opened, standards, options._replace(names=plain | each)) for each in by_side]


def describe(sides: list[Columns], log: ReadingLog) -> None:
    """Record which column is read as what, and in which unit."""
    table = sides[0]
    for name, header in table.headers.items():
        if re.search(r"_\d+$", name):  # one of a numbered series, which may have hundreds
            continue
        unit = table.units[name] or table.units.get(name.removesuffix("_error"))
        other = sides[-1].headers[name]
        log.column(header, name if other == header else f"{name}, averaged with {other!r}", unit)
    taken = {header for side in sides for header in side.headers.values()}
    log.unread(header for header in table.table.colnames if header not in taken)
