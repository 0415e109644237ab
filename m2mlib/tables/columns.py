"""The columns of a profile table: which is which, in what unit, and whether its cells are sound."""

import difflib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from .. import checks
from ..checks import Array, Units
from ..model import units as rules
from . import cells
from .sharing import Options

# Numbered columns: a point's covariance with each of its constraint's, a mix of populations,
# the errors that blur counted velocities, and the rough mixture of single stars.
_SERIES = re.compile(r"(covariance|population|blur|mixture)_?(\d+)")


class Columns:
    """The columns of `table` that have a standard name, which `standards` gives with its units.

    Indexing gives float64 in standard units, and NaN where a cell is empty.
    """

    def __init__(self, table: Table, standards: Mapping[str, Units], options: Options) -> None:
        names = options.names
        checks.known("key of columns= (the standard name comes first)", names, standards)
        self.table, self.standards = table, dict(standards)
        self.measured = [name for name in standards if f"{name}_error" in standards]
        self.headers = self._match(names)
        checks.known("key of units=", options.units, self.headers)
        checks.known("key of units=", options.default_units, standards)
        bare = [name for name in options.default_units if name in self and not self._labels(name)]
        units = {name: options.default_units[name] for name in bare} | dict(options.units)
        self.units: dict[str, Any] = {}
        self.conversions: dict[str, rules.Conversion | None] = {}
        faults = []
        for name in sorted(self.headers, key=lambda name: name.endswith("_error")):
            try:
                self._convert(name, units)
            except ValueError as error:
                faults.append(str(error))
        for value, error_name in ((name, f"{name}_error") for name in self.measured):
            if (value in self) != (error_name in self):
                has, lacks = (value, error_name) if value in self else (error_name, value)
                faults.append(
                    f"The table has {has} but no {lacks}. Add it, name it with "
                    f"columns={{{lacks!r}: ...}}, or drop {has} with columns={{{has!r}: None}}."
                )
        cells.complain(faults)

    def _match(self, names: Mapping[str, str | int | None]) -> dict[str, str]:
        table = self.table
        found = {
            k: cells.header_of(table, given) for k, given in names.items() if given is not None
        }
        if len(set(found.values())) < len(found):
            raise ValueError("columns= uses one column twice. Give each name its own column.")
        # Leaving a quantity out leaves its error out too.
        settled = {*names, *(f"{name}_error" for name in names if names[name] is None)}
        spare = {h: cells.spelling(h) for h in table.colnames if h not in found.values()}
        for name in (name for name in self.standards if name not in settled):
            value = name.removesuffix("_error")
            spellings = [[cells.spelling(name)]]
            if value != name:  # first by the name of its value's column
                spellings = [
                    cells.error_spellings(cells.spelling(x))
                    for x in (found.get(value, value), value)
                ]
            headers = next(
                filter(None, ([h for h in spare if spare[h] in each] for each in spellings)), []
            )
            if len(headers) > 1:
                raise ValueError(
                    f"The columns {headers[0]!r} and {headers[1]!r} both mean {name}. "
                    f"Choose one with columns={{{name!r}: {headers[0]!r}}}."
                )
            if headers and not (value.startswith("fraction") and "v_min" not in found):
                found[name] = headers[0]
                del spare[headers[0]]
        absent = {cells.spelling(k): k for k in self.measured if k not in found and k not in names}
        for header, spelt in spare.items():
            near = difflib.get_close_matches(spelt, absent, n=1, cutoff=0.8)
            if series := _SERIES.fullmatch(spelt):
                name = f"{series[1]}_{int(series[2])}"
                found[name], self.standards[name] = header, checks.PURE
            elif (
                near
                and spelt not in map(cells.spelling, self.standards)
                and not re.search("^e|err", spelt)
            ):
                name = absent[near[0]]
                checks.warn(
                    f"The column {header!r} is not read. If it is {name}, give "
                    f"columns={{{name!r}: {header!r}}}, and if not, {{{name!r}: None}}."
                )
        return found

    def _labels(self, name: str) -> list[Any]:
        """The units that the table gives a column, in its metadata and in its header."""
        header = self.headers[name]
        own = [getattr(self.table[header], "unit", None), cells.split_header(header)[1] or None]
        return [cells.as_unit(unit) for unit in own if unit is not None]

    def _convert(self, name: str, given: Mapping[str, Any]) -> None:
        header, value = self.headers[name], name.removesuffix("_error")
        what, standards = f"The column {header!r}", self.standards[name]
        stated = self._labels(name)
        if given.get(name) is not None or value in given:  # it stands in for an unreadable unit
            stated = [unit for unit in stated if not isinstance(unit, u.UnrecognizedUnit)]
        if given.get(name) is not None:
            stated.insert(0, cells.as_unit(given[name]))
        try:
            stated = [unit for unit in stated if rules.conversion(what, unit, standards)]
        except ValueError as error:
            raise ValueError(
                f"{error} If only the spelling is odd, give units={{{name!r}: ...}}."
            ) from None
        for unit in stated[1:]:
            if unit != stated[0]:
                raise ValueError(
                    f"{what} is said to be in both {stated[0]} and {unit}. "
                    "Remove the wrong one from the table or from units=."
                )
        self.units[name] = unit = stated[0] if stated else None
        if value == name:
            self.conversions[name] = rules.conversion(what, unit, standards)
        elif value in self.units:
            self.conversions[name] = rules.error_conversion(
                what, unit, self.units[value], standards
            )

    def standard_unit(self, name: str) -> str:
        """The one that the column is converted to."""
        conversion = self.conversions[name]
        return self.standards[name][conversion.kind if conversion else 0]

    def series(self, stem: str) -> Array:
        """The columns numbered from 0 after `stem`, in the shape (rows, columns)."""
        count = sum(bool(re.fullmatch(rf"{stem}_\d+", name)) for name in self.headers)
        names = [f"{stem}_{k}" for k in range(count)]
        if not all(name in self for name in names):
            raise ValueError(f"The {stem} columns must be numbered from {stem}_0, with no gaps.")
        return np.reshape([self[name] for name in names], (count, len(self.table))).T

    def __contains__(self, name: str) -> bool:
        return name in self.headers

    def __getitem__(self, name: str) -> Array:
        conversion = self.conversions[name]
        return self.raw(name) * (conversion.factor if conversion else 1.0)

    def empty(self, name: str) -> Any:
        """Which cells of the column are empty."""
        column = self.table[self.headers[name]]
        if np.ndim(column) != 1 or not hasattr(column, "dtype"):
            raise ValueError(f"The column {self.headers[name]!r} must hold one number a row.")
        return cells.mask_of(column)

    def words(self, name: str) -> Any:
        """The column as text, with "" in empty cells."""
        text = np.asarray(self.table[self.headers[name]]).astype(str)
        return np.where(self.empty(name), "", text)

    def raw(self, name: str) -> Array:
        """The column's numbers as the table has them."""
        empty, values = self.empty(name), np.asarray(self.table[self.headers[name]])
        if values.dtype.kind not in "iuf":
            words = self.words(name)
            odd = ~empty & [not cells.is_number(word) for word in words]
            total = odd & [bool(cells.TOTAL_LABEL.match(word)) for word in words]
            self.refuse(name, total, "seems to mark the total of the other rows. Remove that row")
            cure = "Write it like -1234.5, with no thousands separator, or leave the cell empty"
            self.refuse(name, odd, f"is not a number. {cure}")
            unclear = "has an unclear mark. Use decimal points, and no thousands separators"
            for mark in ",.":
                self.refuse(name, np.strings.find(words, mark) >= 0, unclear)
        values = np.where(empty, np.nan, values.astype(np.float64))
        self.refuse(name, np.isinf(values), "is not finite. Leave the cell empty if not measured")
        return values

    def place(self, row: int) -> str:
        """Where the user finds `row`."""
        lines = self.table.meta.get("lines")
        return f"row {row + 1}" if lines is None else f"line {lines[row]}"

    def refuse(self, name: str, bad: Any, complaint: str) -> None:
        """Raise at the first cell of the column that is `bad`."""
        if np.any(bad):
            row = int(np.argmax(bad))
            word = str(self.words(name)[row])
            cell = f"{word!r:.40}" if word else "the empty cell"
            where = f"{self.place(row)}, column {self.headers[name]!r}"
            raise ValueError(f"In {where}, {cell} {complaint}.")
