"""What profiles and star catalogues share in matching a table's columns to standard names.

A *header* is a column's name in the user's table, and a *key* is the library's name for what the
column holds. The arguments `columns=` and `units=` are both indexed by key.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.table import Table

from .. import checks
from . import cells

Names = Mapping[str, Any]  # for each key a header, a position from 0, or None to leave it out


class Options(NamedTuple):
    """What the user says of a table's columns."""

    names: Names
    units: Mapping[str, Any]
    default_units: Mapping[str, Any] = {}  # for any column that has no unit in the table

    @classmethod
    def checked(cls, columns: Any, units: Any, example: str) -> Self:
        """The options for the arguments `columns` and `units`. Messages cite the key `example`."""
        for name, option in ("columns", columns), ("units", units):
            checks.instance(name, option or {}, Mapping, f'{{"{example}": ...}}')
        return cls(dict(columns or {}), dict(units or {}))


class MatchedColumns:
    """A table, and the header that has been found for each key.

    A subclass fills `headers` by its own rules. It collects in `faults` whatever is wrong, so that
    `raise_faults` can tell the user of everything at once.

    Attributes
    ----------
    named : dict
        The header of each key that the user named.
    left_out : set
        The keys that are not to be read.
    """

    def __init__(self, table: Table, names: Names) -> None:
        self.table = table
        self.named = {key: header_of(table, x) for key, x in names.items() if x is not None}
        self.left_out = names.keys() - self.named.keys()
        self.headers: dict[str, str] = {}
        self.faults: list[str] = []

    def __contains__(self, key: str) -> bool:
        return key in self.headers

    def column(self, key: str) -> Any:
        """The table's own column for `key`."""
        return self.table[self.headers[key]]

    def is_settled(self, key: str) -> bool:
        """Whether the user has named the column for `key`, or has left it out."""
        return key in self.named or key in self.left_out

    def is_missing(self, key: str) -> bool:
        """Whether `key` has no column, although the user has not left it out."""
        return key not in self.headers and key not in self.left_out

    @property
    def unread(self) -> list[str]:
        """The headers of the columns that are not read as anything."""
        taken = {*self.headers.values(), *self.named.values()}
        return [header for header in self.table.colnames if header not in taken]

    def place(self, row: int) -> str:
        """Where the user finds `row`: its line in the file, or else its number from 1."""
        lines = self.table.meta.get("lines")
        return f"row {row + 1}" if lines is None else f"line {lines[row]}"

    def raise_faults(self) -> None:
        """Raise one error that lists all the `faults`, if there are any."""
        if len(self.faults) == 1:
            raise ValueError(self.faults[0])
        if self.faults:
            listed = "".join(f"\n- {fault}" for fault in dict.fromkeys(self.faults))
            raise ValueError(f"The table has several faults:{listed}")


def best_spelt(headers: Sequence[str], choices: Iterable[Collection[str]]) -> list[str]:
    """The `headers` that have a spelling in the first of the `choices` that any header matches."""
    for spellings in choices:
        if found := [header for header in headers if cells.spelling(header) in spellings]:
            return found
    return []


def positions(names: Names) -> dict[str, int]:
    """The entries of `columns=` that give a column by its position."""
    return {key: int(x) for key, x in names.items() if isinstance(x, int | np.integer)}


def header_of(table: Table, given: str | int) -> str:
    """The header of the column that the user names, or counts from 0."""
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        if not -len(table.columns) <= given < len(table.columns):
            raise ValueError(
                f"There is no column {given} among the table's {len(table.columns)} columns. "
                "Positions in columns= are counted from 0."
            )
        return table.colnames[given]
    alike = [name for name in table.colnames if cells.spelling(name) == cells.spelling(str(given))]
    header = alike[0] if len(alike) == 1 and given not in table.colnames else str(given)
    checks.known("column", [header], table.colnames)
    return header


def is_path(source: Any) -> bool:
    """Whether `source` names a file."""
    return isinstance(source, str | PurePath)


def names_the_file(key: Any, source: Any) -> bool:
    """Whether a key of `columns=` or `units=` is the path or the name of the file `source`."""
    return is_path(source) and Path(key) in (Path(source), Path(Path(source).name))


def split_by_file(
    option: Mapping[str, Any], sources: Sequence[Any]
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The entries of `option` that are for all `sources`, and for each source its own entries."""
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
    """For each table, the entries of the shared `names` that refer to one of its columns.

    A position refers to the tables with no header, or to the first table if all have a header.
    """
    divided: list[dict[str, Any]] = [{} for _ in tables]
    for key, given in names.items():
        if given is None:
            meant = list(range(len(tables)))
        elif key in positions(names):
            meant = [k for k, table in enumerate(tables) if table.meta.get("numbered")] or [0]
        else:
            spelt = cells.spelling(str(given))
            meant = [k for k, t in enumerate(tables) if spelt in map(cells.spelling, t.colnames)]
        if not meant:
            checks.known("column", [given], [name for table in tables for name in table.colnames])
        for k in meant:
            divided[k][key] = given
    return divided
