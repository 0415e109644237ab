"""Divide one `columns=` and one `units=` among several tables that are read together."""

from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from astropy.table import Table

from .. import checks
from . import cells


class Options(NamedTuple):
    """What the user says of one table's columns. The keys are the quantities' standard names."""

    names: Mapping[str, Any]  # the table's own names for them
    units: Mapping[str, Any]
    default_units: Mapping[str, Any] = {}  # for any of them that has no unit in the table


def is_path(source: Any) -> bool:
    """Whether `source` names a file."""
    return isinstance(source, str | PurePath)


def names_the_file(key: Any, source: Any) -> bool:
    """Whether a key of `columns=` or `units=` is the path or the name of the file `source`."""
    return is_path(source) and Path(key) in (Path(source), Path(Path(source).name))


def checked_mappings(columns: Any, units: Any, example: str) -> tuple[dict[str, Any], ...]:
    """`columns` and `units` as dictionaries. `example` is a key that they might have."""
    for name, option in ("columns", columns), ("units", units):
        checks.instance(name, option or {}, Mapping, f'{{"{example}": ...}}')
    return dict(columns or {}), dict(units or {})


def split_by_file(
    option: Mapping[str, Any], sources: Sequence[Any]
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The entries of `option` that are for all `sources`, and those under each one's file name."""
    shared = {key: entry for key, entry in option.items() if not isinstance(entry, Mapping)}
    own: list[dict[str, Any]] = [{} for _ in sources]
    for key in option.keys() - shared.keys():
        meant = [k for k, source in enumerate(sources) if names_the_file(key, source)]
        if not meant:
            checks.known("file", [str(key)], [Path(x).name for x in sources if is_path(x)])
        for k in meant:
            own[k] |= option[key]
    return shared, own


def divided_names(names: Mapping[str, Any], tables: Sequence[Table]) -> list[dict[str, Any]]:
    """For each table, those of the shared `names` that are of a column that it has.

    A position is of the tables with no header, or if all have one, of the first table.
    """
    divided: list[dict[str, Any]] = [{} for _ in tables]
    for key, given in names.items():
        if given is None:
            meant = list(range(len(tables)))
        elif key in cells.positions(names):
            meant = [k for k, table in enumerate(tables) if table.meta.get("numbered")] or [0]
        else:
            spelt = cells.spelling(str(given))
            meant = [k for k, t in enumerate(tables) if spelt in map(cells.spelling, t.colnames)]
        if not meant:
            checks.known("column", [given], [name for table in tables for name in table.colnames])
        for k in meant:
            divided[k][key] = given
    return divided
