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
from ..model.findings import Finding
from . import cells
from .columns import MatchedColumns, Names, Options, best_spelt, header_of

Standards = Mapping[str, Units]  # for each key, the units that its column may be converted to
SIDED_ERRORS = "_error_up", "_error_down"  # the endings of the keys of uneven errors
LIKE_A_MEASUREMENT = re.compile(r"sig|disp|v2|v4|meanv|(surface|number)?dens")
_SIDES = ("up", "down"), ("plus", "minus"), ("hi", "lo"), ("high", "low"), ("upper", "lower")
# Numbered columns: a point's covariance with each of its constraint's, a mix of populations,
# the errors that blur counted velocities, and the rough mixture of single stars.
_SERIES = re.compile(r"(covariance|population|blur|mixture)_?(\d+)")
_PLACEHOLDER = re.compile(r"-?99+(\.9+)?|-?1e\+[2-9]\d")


def with_errors(standards: Standards) -> dict[str, Units]:
    """The `standards` of some measured quantities, each followed by that of its error."""
    return {key + ending: units for key, units in standards.items() for ending in ("", "_error")}


def _measured_keys(standards: Standards) -> list[str]:
    return [key for key in standards if f"{key}_error" in standards]


class ProfileColumns(MatchedColumns):
    """The columns of `table` that match a key of `standards`.

    Indexing by a key gives float64 in standard units, and NaN where a cell is empty.
    """

    def __init__(self, table: Table, standards: Standards, options: Options) -> None:
        cure = 'The standard name comes first, as in columns={"density": "my_column"}.'
        checks.known("key of columns=", options.names, standards, cure=cure)
        super().__init__(table, options.names)
        self.standards = dict(standards)
        self.findings: list[Finding] = []
        self._match_standard_names()
        self._look_at_other_columns()

        checks.known("key of units=", options.units, self.headers)
        checks.known("key of units=", options.default_units, standards)
        bare = [key for key in options.default_units if key in self and not self._labels(key)]
        given = {key: options.default_units[key] for key in bare} | dict(options.units)
        self.units: dict[str, Any] = {}
        self.conversions: dict[str, rules.Conversion | None] = {}
        for key in sorted(self.headers, key=lambda key: key.endswith("_error")):
            try:
                self._find_conversion(key, given)
            except ValueError as error:
                self.faults.append(str(error))

        for key in _measured_keys(standards):
            for has, lacks in (key, f"{key}_error"), (f"{key}_error", key):
                if has in self and lacks not in self:
                    self.faults.append(
                        f"The table has {has} but no {lacks}. Every quantity needs both its "
                        "values and its errors. Add the missing column, name it with "
                        f"columns={{{lacks!r}: ...}}, or drop {has} with "
                        f"columns={{{has!r}: None}}."
                    )
        self.raise_faults()

    def _match_standard_names(self) -> None:
        """Take the columns that the user names, and find each other key by its spelling."""
        if len(set(self.named.values())) < len(self.named):
            raise ValueError("columns= uses one column twice. Give each name its own column.")
        self.headers |= self.named
        for key in self.standards:
            value = key.removesuffix("_error")
            if self.is_settled(key) or value in self.left_out:
                continue
            choices = [[cells.spelling(key)]]
            if key != value:  # an error is named after its value's header, or else after its key
                stems = self.headers.get(value, value), value
                choices = [cells.error_spellings(cells.spelling(stem)) for stem in stems]
            found = best_spelt(self.unread, choices)
            if len(found) > 1:
                raise ValueError(
                    f"The columns {found[0]!r} and {found[1]!r} both mean {key}. "
                    f"Choose one with columns={{{key!r}: {found[0]!r}}}."
                )
            # With no bins of velocity, a "fraction" is not that of a histogram.
            if found and not (value.startswith("fraction") and "v_min" not in self):
                self.headers[key] = found[0]

    def _look_at_other_columns(self) -> None:
        """Take the numbered columns, and record a header that may be a misspelt quantity."""
        measured = _measured_keys(self.standards)
        absent = {cells.spelling(key): key for key in measured if self.is_missing(key)}
        for header in self.unread:
            spelt = cells.spelling(header)
            if series := _SERIES.fullmatch(spelt):
                key = f"{series[1]}_{int(series[2])}"
                self.headers[key] = header
                self.standards[key] = checks.PURE
            elif near := difflib.get_close_matches(spelt, absent, n=1, cutoff=0.8):
                is_standard = spelt in map(cells.spelling, self.standards)
                if not is_standard and not re.search("^e|err", spelt):
                    key = absent[near[0]]
                    text = (
                        f"The column {header!r} is not read, but its name is close to {key}. If "
                        f"the column holds {key}, give columns={{{key!r}: {header!r}}}. If not, "
                        f"silence this warning with columns={{{key!r}: None}}."
                    )
                    self.findings.append(Finding("unread-column", text))

    def _labels(self, key: str) -> list[Any]:
        """The units that the table gives a column, in its metadata and in its header."""
        in_header = cells.split_header(self.headers[key])[1] or None
        labels = getattr(self.column(key), "unit", None), in_header
        return [cells.as_unit(unit) for unit in labels if unit is not None]

    def _find_conversion(self, key: str, given: Mapping[str, Any]) -> None:
        """Record a column's unit, on which the table and the `given` units must agree."""
        value = key.removesuffix("_error")
        what = f"The column {self.headers[key]!r}"
        standards = self.standards[key]
        stated = self._labels(key)
        if given.get(key) is not None or value in given:  # it stands in for an unreadable unit
            stated = [unit for unit in stated if not isinstance(unit, u.UnrecognizedUnit)]
        if given.get(key) is not None:
            stated.insert(0, cells.as_unit(given[key]))
        try:
            stated = [unit for unit in stated if rules.conversion(what, unit, standards)]
        except ValueError as error:
            raise ValueError(
                f"{error} If the unit is right, and only its spelling was not understood, give "
                f"units={{{key!r}: ...}}."
            ) from None
        for unit in stated[1:]:
            if unit != stated[0]:
                raise ValueError(
                    f"{what} is said to be in both {stated[0]} and {unit}. Remove the wrong unit "
                    "from the table or from units=."
                )
        self.units[key] = unit = stated[0] if stated else None
        if value == key:
            self.conversions[key] = rules.conversion(what, unit, standards)
        elif value in self.units:
            self.conversions[key] = rules.error_conversion(what, unit, self.units[value], standards)

    def standard_unit(self, key: str) -> str:
        """The unit that the column is converted to."""
        conversion = self.conversions[key]
        return self.standards[key][conversion.kind if conversion else 0]

    def factor(self, key: str) -> float:
        """What the column is multiplied by, to be in its standard unit."""
        conversion = self.conversions[key]
        return conversion.factor if conversion else 1.0

    def __getitem__(self, key: str) -> Array:
        return self.raw(key) * self.factor(key)

    def series(self, stem: str) -> Array:
        """The columns numbered from 0 after `stem`, in the shape (rows, columns)."""
        count = sum(bool(re.fullmatch(rf"{stem}_\d+", key)) for key in self.headers)
        names = [f"{stem}_{k}" for k in range(count)]
        if not all(key in self for key in names):
            raise ValueError(f"The {stem} columns must be numbered from {stem}_0, with no gaps.")
        return np.reshape([self[key] for key in names], (count, len(self.table))).T

    def empty(self, key: str) -> Any:
        """Which cells of the column are empty."""
        column = self.column(key)
        if np.ndim(column) != 1 or not hasattr(column, "dtype"):
            raise ValueError(f"The column {self.headers[key]!r} must hold one number in each row.")
        return cells.mask_of(column)

    def words(self, key: str) -> Any:
        """The column as text, with "" in empty cells."""
        text = np.asarray(self.column(key)).astype(str)
        return np.where(self.empty(key), "", text)

    def raw(self, key: str) -> Array:
        """The column's numbers as the table has them."""
        empty = self.empty(key)
        values = np.asarray(self.column(key))
        if values.dtype.kind not in "iuf":
            words = self.words(key)
            odd = ~empty & [not cells.is_number(word) for word in words]
            total = odd & [bool(cells.TOTAL_LABEL.match(word)) for word in words]
            self.refuse(key, total, "seems to mark the total of the other rows. Remove that row")
            cure = "Write it like -1234.5, with no thousands separator, or leave the cell empty"
            self.refuse(key, odd, f"is not a number. {cure}")
            unclear = (
                "has an unclear comma or point, which could mark either decimals or thousands. "
                "Use decimal points, and no thousands separators"
            )
            for mark in ",.":
                self.refuse(key, np.strings.find(words, mark) >= 0, unclear)
        values = np.where(empty, np.nan, values.astype(np.float64))
        self.refuse(key, np.isinf(values), "is not finite. Leave the cell empty if not measured")
        return values

    def refuse(self, key: str, bad: Any, complaint: str) -> None:
        """Raise at the first cell of the column for which the mask `bad` is true."""
        self.refuse_rows(key, np.flatnonzero(bad), complaint)

    def refuse_rows(self, key: str, rows: Any, complaint: str) -> None:
        """Raise at the column's cell in the first of these `rows`, if there are any."""
        if len(rows):
            word = str(self.words(key)[min(rows)])
            cell = f"{word!r:.40}" if word else "the empty cell"
            where = f"{self.place(min(rows))}, column {self.headers[key]!r}"
            raise ValueError(f"In {where}, {cell} {complaint}.")

    def refuse_placeholders(self, key: str, *, signed: bool) -> None:
        """Refuse a number such as -999 or 9999, unless it is like the rest of its column."""
        if "constraint" in self:  # a table that `write` made is taken as it stands
            return
        values = self.raw(key)
        suspect = np.array([bool(_PLACEHOLDER.fullmatch(f"{value:g}")) for value in values])
        others = np.abs(values[~suspect & ~np.isnan(values)])
        odd = (np.abs(values) > 3 * others.max(initial=0)) & (others.size > 0)
        if not signed:
            odd |= values < 0
        complaint = (
            "looks like a placeholder for a missing value. Leave the cell empty if nothing was "
            "measured"
        )
        self.refuse(key, suspect & odd, complaint)


def both_sides(table: Table, standards: Standards, options: Options) -> list[ProfileColumns]:
    """The columns with the upward errors, and if any errors are uneven, again with the downward."""
    pairs = {key: _uneven_errors(table, options.names, key) for key in _measured_keys(standards)}
    uneven = {f"{key}_error": pair for key, pair in pairs.items() if pair}
    headers = [header_of(table, column) for pair in uneven.values() for column in pair]
    table = Table(table, copy=False)
    for header in headers:
        if table[header].dtype.kind in "iuf":  # a downward error may carry its sign
            table.replace_column(header, abs(table[header]))
    names = {key: x for key, x in options.names.items() if not key.endswith(SIDED_ERRORS)}
    upward = names | {key: up for key, (up, _) in uneven.items()}
    downward = names | {key: down for key, (_, down) in uneven.items()}
    sides = [upward, downward] if uneven else [names]
    return [ProfileColumns(table, standards, options._replace(names=side)) for side in sides]


def _uneven_errors(table: Table, names: Names, key: str) -> tuple[Any, Any] | None:
    """The columns of the upward and downward errors of the quantity `key`, if it has two."""
    up, down = (names.get(key + ending) for ending in SIDED_ERRORS)
    if up is not None and down is not None:
        return up, down
    if up is not None or down is not None:
        raise ValueError(
            f"Uneven errors need two columns. In columns=, name both {key}_error_up and "
            f"{key}_error_down, or only {key}_error."
        )
    is_left_out = key in names and names[key] is None
    if is_left_out or f"{key}_error" in names:
        return None
    value = cells.spelling(header_of(table, names[key]) if key in names else key)
    return _find_error_pair(table.colnames, value, cells.spelling(key))


def _find_error_pair(headers: list[str], value: str, standard: str) -> tuple[str, str] | None:
    """The headers of two errors for the column spelt `value`, whose key is spelt `standard`.

    For a column sigma they may be E_sigma and e_sigma, as in VizieR, or like sigma_err_up and
    sigma_err_down, or like a bare err_up and err_down.
    """
    spellings = [cells.spelling(header) for header in headers]
    if value not in spellings:
        return None
    position = spellings.index(value)
    name, _ = cells.split_header(headers[position])
    if f"E_{name}" in headers and f"e_{name}" in headers:
        return f"E_{name}", f"e_{name}"
    single_errors = {*cells.error_spellings(value), *cells.error_spellings(standard)}
    if single_errors.intersection(spellings):
        return None

    # Bare errors must follow their quantity, unless the table has no other quantity.
    has_others = any(LIKE_A_MEASUREMENT.match(spelt) for spelt in spellings if spelt != value)
    nearby = headers[position + 1 : position + 3] if has_others else headers
    for up, down in _SIDES:
        for stem in cells.error_spellings(value):
            if stem + up in spellings and stem + down in spellings:
                return headers[spellings.index(stem + up)], headers[spellings.index(stem + down)]
        for stem in "error", "err", "e":
            bare = best_spelt(nearby, [(stem + up, stem + down)])
            if len(bare) == 2:
                return bare[0], bare[1]
    return None
