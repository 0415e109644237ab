"""Find quantities in a table of stars, whatever names and units it has for them."""

import re
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import numpy as np
from astropy import units as u

from .. import checks
from ..checks import Array
from ..model import units as rules
from ..model.provenance import ReadingLog
from ..tables import cells
from ..tables.columns import MatchedColumns, Names, best_spelt
from . import unread
from .names import IN_PARSECS, IN_PARTS, MOTIONS, POSITIONS, Quantity

_PAIRS = *POSITIONS, *MOTIONS, ("x", "y"), ("v_x", "v_y")
_PARTNERS = dict(_PAIRS) | {second: first for first, second in _PAIRS}
_LINE_OF_SIGHT = "radial_velocity", "v_los"
_SEXAGESIMAL = re.compile(r"([-+−]?)\s*(\d+)[\s:hd°]+(\d+)[\s:m']+(\d+\.?\d*)[s\"]?")


class StarColumns(MatchedColumns):
    """Which of a table's columns are which of some `quantities`, and their values.

    A subclass takes the keys that it needs with `_take` and `_take_first_form`, and then calls
    `_finish`.
    """

    quantities: Mapping[str, Quantity]
    with_errors: tuple[str, ...]  # the keys that may have an error

    def __init__(self, table: Any, names: Names, units: Mapping[str, Any]) -> None:
        self.keys = [*self.quantities, *(f"{key}_error" for key in self.with_errors)]
        checks.known("quantity", [*names, *units], self.keys)
        self.given_units = {key: cells.as_unit(unit) for key, unit in units.items()}
        super().__init__(table, names)

    def _take(self, key: str) -> None:
        """Read the column for `key`, if the table has one. It is a fault if it has several."""
        candidates = self._candidates(key)
        if len(candidates) > 1:
            self.faults.append(
                f"Both {candidates[0]!r} and {candidates[1]!r} could be {key}. "
                f'Choose with columns={{"{key}": "{candidates[0]}"}}.'
            )
        if candidates:
            self.headers[key] = candidates[0]

    def _take_first_form(self, forms: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
        """Read one of several sets of keys that say the same, such as (ra, dec) and (l, b).

        It returns the form that the user names, or else the first form that the table has in full.
        """
        named = [form for form in forms if self.named.keys() & form]
        complete = [form for form in forms if all(map(self._candidates, form))]
        form = (named or complete or forms)[0]
        for key in form:
            self._take(key)
        if missing := [key for key in form if key not in self.headers]:
            others = ", or ".join(" and ".join(other) for other in forms if other != form)
            self.faults.append(
                f"The catalogue has no column for {', '.join(missing)}, nor for {others}. Its "
                f"columns are {', '.join(self.table.colnames):.300}. Add the missing columns to "
                "the table. If they are there under other names, give those names, as in "
                f'columns={{"{missing[0]}": "your name"}}.'
            )
        return form

    def _finish(self) -> None:
        """Take the errors, find the units, and raise one error that lists all that is wrong."""
        for key in self.with_errors:
            if key in self:
                self._take(f"{key}_error")
        self.factors = {key: self._factor(key) for key in self.headers}
        for key in self.headers:
            self._check_numbers(key)
        self.raise_faults()

    # Finding a column.

    def _candidates(self, key: str) -> list[str]:
        """The headers that could be `key`, by the first of these rules that gives any.

        The user's choice comes first, then the spelling, then an angle that is split over several
        columns, and then the Unified Content Descriptor (UCD). An error may lastly have a loose
        name, such as "dv".
        """
        if self.is_settled(key):
            return [self.named[key]] if key in self.named else []
        free = [header for header in self.table.colnames if header not in self.named.values()]
        if key.endswith("_error"):
            return self._error_candidates(key.removesuffix("_error"), free)
        if found := _spelt_as(self._spellings(key), free):
            return found
        if key in IN_PARTS and all(part in free for part in IN_PARTS[key]):
            return [IN_PARTS[key][0]]
        return self._with_ucd(self.quantities[key].ucd, free)

    def _error_candidates(self, key: str, free: list[str]) -> list[str]:
        """The `free` headers that could be the error of the quantity `key`."""
        header, aliases = self.headers[key], self._spellings(key)
        # The error of another distance or velocity is not this one's. That of a parallax also
        # serves for a corrected parallax.
        stems = aliases
        if key == "distance":
            stems = []
        elif key in _LINE_OF_SIGHT and key not in self.named:
            stems = [*aliases[:2], "v"]
        stems = [cells.spelling(header), *stems]
        spellings = [spelling for stem in stems for spelling in cells.error_spellings(stem)]
        ucd = rf"stat\.error;({self.quantities[key].ucd})"
        if found := _spelt_as(spellings, free) or self._with_ucd(ucd, free):
            return found
        if key in _LINE_OF_SIGHT:
            aliases = [*aliases, "v", "vel", "velocity"]
        return unread.spelt_like_an_error(self.table, header, aliases, self.unread)

    def _spellings(self, key: str) -> list[str]:
        return [cells.spelling(key), *self.quantities[key].aliases.split()]

    def _with_ucd(self, pattern: str, headers: list[str]) -> list[str]:
        """The `headers` whose UCD matches `pattern`, or only those of them marked as main."""
        ucds = {x: str((self.table[x].info.meta or {}).get("ucd", "")).lower() for x in headers}
        matching = [header for header in headers if re.match(pattern, ucds[header])]
        return [header for header in matching if "meta.main" in ucds[header]] or matching

    # Its unit.

    def _label(self, key: str) -> Any:
        """The unit that the table gives the column, or None."""
        return unread.stated_unit(self.table, self.headers[key])

    def unit_of(self, key: str) -> Any:
        """The unit that a column is taken to be in, or None if nothing says.

        A unit from the user replaces the table's label. An error has the unit of its value, unless
        the table labels the two differently.
        """
        if key in self.given_units:
            return self.given_units[key]
        label = self._label(key)
        if key.endswith("_error"):
            value = key.removesuffix("_error")
            return self.unit_of(value) if label is None or label == self._label(value) else label
        partner = _PARTNERS.get(key, "")
        if partner in self and not self._is_sexagesimal(partner):
            return self._unit_in_a_pair(key, partner)
        in_parsecs = key == "distance" and cells.spelling(self.headers[key]) in IN_PARSECS.split()
        return label or (u.pc if in_parsecs else None)

    def _unit_in_a_pair(self, key: str, partner: str) -> Any:
        """The `partner`'s unit, if `key` has no label or has one that the user replaced there."""
        label, partner_label = self._label(key), self._label(partner)
        partner_unit = self.given_units.get(partner, partner_label)
        # Right ascension may be in hours, so a latitude follows its longitude only into radians.
        if key in ("dec", "b") and (partner_unit != u.rad or not self._within(key, np.pi / 2)):
            return label
        has_replaced_label = partner in self.given_units and label == partner_label
        return partner_unit if label is None or has_replaced_label else label

    def _within(self, key: str, limit: float) -> bool:
        """Whether a column holds numbers, and none is larger in size than `limit`."""
        column = self.column(key)
        if column.dtype.kind not in "fiu":
            return False
        return not np.ma.filled(np.abs(column.data) > limit, False).any()

    def _factor(self, key: str) -> float:
        """What converts a column to its standard unit. A doubtful unit is recorded as a fault."""
        header = self.headers[key]
        wanted = self.quantities[key.removesuffix("_error")].unit
        if self._is_sexagesimal(key):
            return 15.0 if key == "ra" else 1.0
        unit = self.unit_of(key)
        if unit is None and key == "distance":
            self.faults.append(
                f'Column {header!r} has no unit. Give units={{"distance": "pc"}}, or "kpc".'
            )
        if unit is None and key in ("ra", "l") and _PARTNERS[key] in self and len(self.table):
            latitude = _PARTNERS[key]
            if self._within(key, 2 * np.pi) and self._within(latitude, np.pi / 2):
                self.faults.append(
                    f"Every {header} is under 2π and every {self.headers[latitude]} is within π/2, "
                    f'so they may be in radians. Give units={{"{key}": "rad"}}, or "deg".'
                )
        try:
            conversion = rules.conversion(
                f"Column {header!r}", u.hourangle if unit == u.h else unit, (wanted,)
            )
        except ValueError:
            self.faults.append(
                f"Column {header!r} is in {str(unit)!r}, which does not convert to "
                f'{wanted or "a pure number"}. If that label is wrong, give units={{"{key}": ...}}.'
            )
            return np.nan
        return conversion.factor if conversion else 1.0

    # Its values.

    def _is_sexagesimal(self, key: str) -> bool:
        if key not in IN_PARTS:
            return False
        column = self.column(key)
        words = (str(cell) for cell in column[:1000] if cell is not np.ma.masked)
        in_text = column.dtype.kind not in "fiu" and all(map(_SEXAGESIMAL.fullmatch, words))
        return in_text or self._is_in_parts(key)

    def _is_in_parts(self, key: str) -> bool:
        return key in IN_PARTS and self.headers.get(key) == IN_PARTS[key][0]

    def _check_numbers(self, key: str) -> None:
        """Record a fault if a column does not hold one number or angle in each filled row."""
        header, column = self.headers[key], self.column(key)
        if column.ndim != 1:
            self.faults.append(
                f"Column {header!r} has several values in each row. Give one number in each row."
            )
        elif column.dtype.kind not in "fiu":
            row = _first_bad_row(column, sexagesimal=self._is_sexagesimal(key))
            if row is not None:
                self.faults.append(
                    f"Column {header!r} has {str(column[row])!r:.40} in {self.place(row)}, which "
                    "is not a plain number. Use decimal points, write all angles in one way, or "
                    "empty the cell."
                )

    def values(self, key: str, rows: slice) -> Array:
        """Some rows of a quantity in its standard unit, with NaN where it is missing."""
        if key not in self:
            return np.full(len(range(len(self.table))[rows]), np.nan)
        column = self.column(key)[rows]
        if self._is_in_parts(key):
            whole, minutes, seconds, *signs = (self.table[part][rows] for part in IN_PARTS[key])
            values = cells.floats(whole) + cells.floats(minutes) / 60 + cells.floats(seconds) / 3600
            if signs:
                values *= np.where(np.ma.filled(signs[0].astype(str), "+") == "-", -1, 1)
        elif column.dtype.kind not in "fiu":
            values = np.array([_angle(str(cell)) for cell in column])
        else:
            values = cells.floats(column)
        return values * self.factors[key]

    # What the user is told.

    @property
    def unread(self) -> list[str]:
        taken = {*self.headers.values(), *self.named.values()}
        other_parts = {part for parts in IN_PARTS.values() if parts[0] in taken for part in parts}
        return [header for header in super().unread if header not in other_parts]

    def describe(self, log: ReadingLog) -> None:
        """Record which column is read as what, and in which unit."""
        for key, header in self.headers.items():
            quantity = self.quantities.get(key.removesuffix("_error"))
            if quantity is None:
                log.column(header, self._meaning(key))
            elif self._is_sexagesimal(key):
                log.column(header, self._meaning(key), "sexagesimal form")
            else:
                unit = self.unit_of(key)
                log.column(header, self._meaning(key), unit or quantity.unit, assumed=unit is None)
        log.unread(self.unread)

    def _meaning(self, key: str) -> str:
        return key

    def warn_of_unread_errors(
        self, log: ReadingLog, *, anywhere: Collection[str] = (), supplied: Collection[str] = ()
    ) -> None:
        """Name any column that could be an error which is neither found nor `supplied`.

        For the quantities in `anywhere`, a column may be suspected for its values alone.
        """
        for key in self.with_errors:
            error = f"{key}_error"
            if key not in self or key in supplied or not self.is_missing(error):
                continue
            header, quantity = self.headers[key], self.quantities[key]
            found = unread.possible_errors(
                self.table, header, quantity, self.unread, anywhere=key in anywhere
            )
            if found:
                lack = f"so {header!r} has no errors, and its noise would be taken for real motion"
                log.add(
                    "unread-errors",
                    unread.advice(found, f"the standard error of {header!r}", error, lack),
                )


def _spelt_as(spellings: list[str], headers: list[str]) -> list[str]:
    """The `headers` with the earliest of these `spellings` that any header has."""
    headers = [header for header in headers if header != cells.SIGNS]
    found = best_spelt(headers, ([spelling] for spelling in spellings))
    # VizieR adds columns of its own after "_", and B is a magnitude where b is not.
    return [x for x in found if x[0] != "_" and (len(x) > 1 or x.islower())] or found


def _first_bad_row(column: Any, *, sexagesimal: bool) -> int | None:
    """The row that best shows why a column of text cannot be read, or None if it can."""
    filled: Any = np.flatnonzero(~np.ma.getmaskarray(column))
    if sexagesimal:
        return next((row for row in filled if not _SEXAGESIMAL.fullmatch(str(column[row]))), None)
    not_numbers = (row for row in filled if not cells.is_number(str(column[row])))
    with_commas = (row for row in filled if "," in str(column[row]))  # which may mark thousands
    with_anything = (row for row in filled if str(column[row]))
    return next(chain(not_numbers, with_commas, with_anything), None)


def _angle(text: str) -> float:
    """±(whole + minutes / 60 + seconds / 3600) from sexagesimal text, or NaN."""
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        return np.nan
    sign, whole, minutes, seconds = match.groups()
    return (int(whole) + int(minutes) / 60 + float(seconds) / 3600) * (1 if sign in "+" else -1)
