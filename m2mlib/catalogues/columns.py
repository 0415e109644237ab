"""Find the astrometry in a table, in whatever frame, units and names it has."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from astropy import units as u

from .. import checks
from ..checks import Array
from ..model import units as rules
from ..model.provenance import ReadingLog
from ..tables import cells
from . import unread
from .names import DEPTHS, IN_PARSECS, IN_PARTS, MOTIONS, POSITIONS, QUANTITIES, WITH_ERRORS

_PARTNERS = {
    a: b
    for pair in (*POSITIONS, *MOTIONS, ("x", "y"), ("v_x", "v_y"))
    for a, b in (pair, pair[::-1])
}
_ALONG_THE_SIGHT = "radial_velocity", "v_los"
_SEXAGESIMAL = re.compile(r"([-+−]?)\s*(\d+)[\s:hd°]+(\d+)[\s:m']+(\d+\.?\d*)[s\"]?")


class StarColumns:
    """Which of a table's columns are which of some `quantities`, and their values.

    A subclass takes those that it needs, and then calls `_finish`.
    """

    quantities, with_errors = QUANTITIES, WITH_ERRORS

    def __init__(
        self, table: Any, names: Mapping[str, str | int | None], units: Mapping[str, Any]
    ) -> None:
        self.keys = [*self.quantities, *(f"{key}_error" for key in self.with_errors)]
        checks.known("quantity", [*names, *units], self.keys)
        self.table, self.given = table, {key: cells.as_unit(unit) for key, unit in units.items()}
        self.named = {k: cells.header_of(table, x) for k, x in names.items() if x is not None}
        self.left_out = names.keys() - self.named.keys()
        self.headers: dict[str, str] = {}
        self.faults: list[str] = []

    def _finish(self) -> None:
        """Take the errors, and raise one error that lists all that is wrong."""
        for key in self.with_errors:
            if key in self.headers:
                self._take(f"{key}_error")
        self.factors = {key: self._factor(key) for key in self.headers}
        for key in self.headers:
            self._check_numbers(key)
        cells.complain(self.faults)

    @property
    def unread(self) -> list[str]:
        """The columns that are not read as anything."""
        taken = {*self.headers.values(), *self.named.values()}
        for parts in IN_PARTS.values():
            taken |= set(parts) if parts[0] in taken else set()
        return [name for name in self.table.colnames if name not in taken]

    def describe(self, log: ReadingLog) -> None:
        """Record which column is read as what, and in which unit."""
        for key, header in self.headers.items():
            quantity = self.quantities.get(key.removesuffix("_error"))
            if quantity is None or self._is_sexagesimal(key):
                log.column(header, self._meaning(key), "sexagesimal form" * bool(quantity))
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
            if (
                key not in self.headers
                or key in supplied
                or error in {*self.headers, *self.left_out}
            ):
                continue
            header, quantity = self.headers[key], self.quantities[key]
            found = unread.possible_errors(
                self.table, header, quantity, self.unread, anywhere=key in anywhere
            )
            if found:
                lack = f"so {header!r} has no errors, and its noise would be taken for real motion"
                log.warn(unread.advice(found, f"the standard error of {header!r}", error, lack))

    def _candidates(self, key: str) -> list[str]:
        """The columns that could be `key`: by the user's word, else by name, else by UCD."""
        if key in self.left_out:
            return []
        if key in self.named:
            return [self.named[key]]
        value = key.removesuffix("_error")
        spellings = [cells.spelling(value), *self.quantities[value].aliases.split()]
        free = [name for name in self.table.colnames if name not in self.named.values()]
        pattern = self.quantities[value].ucd
        if value != key:
            # Another velocity's or distance's error is not this one's. A corrected parallax's is.
            others = spellings if value != "distance" else []
            if value in _ALONG_THE_SIGHT and value not in self.named:
                others = [*spellings[:2], "v"]
            stems = dict.fromkeys([cells.spelling(self.headers[value]), *others])
            spellings = [spelt for stem in stems for spelt in cells.error_spellings(stem)]
            pattern = rf"stat\.error;({pattern})"
        for spelt in spellings:
            if alike := [
                name for name in free if cells.spelling(name) == spelt and name != cells.SIGNS
            ]:
                # VizieR adds columns of its own after "_", and B is a magnitude where b is not.
                plain = [n for n in alike if n[0] != "_" and (len(n) > 1 or n.islower())]
                return plain or alike
        ucds = {
            name: str((self.table[name].info.meta or {}).get("ucd", "")).lower() for name in free
        }
        alike = [name for name, ucd in ucds.items() if re.match(pattern, ucd)]
        parts = IN_PARTS.get(key, ("",))
        whole = [parts[0]] if all(part in free for part in parts) else []
        found = whole or [name for name in alike if "meta.main" in ucds[name]] or alike
        if found or value == key:
            return found
        aliases = [cells.spelling(value), *self.quantities[value].aliases.split()]
        aliases += ["v", "vel", "velocity"] * (value in _ALONG_THE_SIGHT)
        return unread.spelt_like_an_error(self.table, self.headers[value], aliases, self.unread)

    def _take(self, key: str) -> None:
        candidates = self._candidates(key)
        if len(candidates) > 1:
            self.faults.append(
                f"Both {candidates[0]!r} and {candidates[1]!r} could be {key}. "
                f'Choose with columns={{"{key}": "{candidates[0]}"}}.'
            )
        if candidates:
            self.headers[key] = candidates[0]

    def _first_form(self, forms: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
        """The form that the user names, or else the first that the table has."""
        named = [form for form in forms if self.named.keys() & form]
        complete = [form for form in forms if all(map(self._candidates, form))]
        form = (named or complete or forms)[0]
        for key in form:
            self._take(key)
        if missing := [key for key in form if key not in self.headers]:
            others = ", or ".join(" and ".join(other) for other in forms if other != form)
            self.faults.append(
                f"The catalogue has no column for {', '.join(missing)}, nor for {others}. Its "
                f"columns are {', '.join(self.table.colnames):.300}. Export what is missing, or "
                f'name it with columns={{"{missing[0]}": "your name"}}.'
            )
        return form

    def _label(self, key: str) -> Any:
        """The unit that the table gives."""
        return unread.stated_unit(self.table, self.headers[key])

    def unit_of(self, key: str) -> Any:
        """An error follows its value, and one of a pair the other, unless it has its own unit."""
        value, label = key.removesuffix("_error"), self._label(key)
        if key in self.given:
            return self.given[key]
        if value != key:
            return self.unit_of(value) if label is None or label == self._label(value) else label
        partner = _PARTNERS.get(key)
        if partner not in self.headers or self._is_sexagesimal(partner):
            known = key == "distance" and cells.spelling(self.headers[key]) in IN_PARSECS.split()
            return label or (u.pc if known else None)
        unit = self.given.get(partner, self._label(partner))
        if key in ("dec", "b") and (unit != u.rad or not self._within(key, np.pi / 2)):
            return label  # right ascension may be in hours, but a latitude never is
        corrected = partner in self.given and label == self._label(partner)
        return unit if label is None or corrected else label

    def _within(self, key: str, limit: float) -> bool:
        column = self.table[self.headers[key]]
        return (
            column.dtype.kind in "fiu"
            and not np.ma.filled(np.abs(column.data) > limit, False).any()
        )

    def _factor(self, key: str) -> float:
        """What converts a column to the archive's unit."""
        header, wanted = self.headers[key], self.quantities[key.removesuffix("_error")].unit
        if self._is_sexagesimal(key):
            return 15.0 if key == "ra" else 1.0
        unit = self.unit_of(key)
        if unit is None and key == "distance":
            self.faults.append(
                f'Column {header!r} has no unit. Give units={{"distance": "pc"}}, or "kpc".'
            )
        if unit is None and key in ("ra", "l") and _PARTNERS[key] in self.headers:
            latitude = _PARTNERS[key]
            if (
                len(self.table)
                and self._within(key, 2 * np.pi)
                and self._within(latitude, np.pi / 2)
            ):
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

    def _is_sexagesimal(self, key: str) -> bool:
        if key not in IN_PARTS:
            return False
        column = self.table[self.headers[key]]
        words = (str(cell) for cell in column[:1000] if cell is not np.ma.masked)
        in_text = column.dtype.kind not in "fiu" and all(map(_SEXAGESIMAL.fullmatch, words))
        return in_text or self.headers[key] == IN_PARTS[key][0]

    def _check_numbers(self, key: str) -> None:
        name, table = self.headers[key], self.table
        column = table[name]
        if column.ndim != 1:
            self.faults.append(
                f"Column {name!r} has several values in each row. Give one for each star."
            )
            return
        filled: Any = (
            np.flatnonzero(~np.ma.getmaskarray(column)) if column.dtype.kind not in "fiu" else []
        )
        # With no cell that is plainly text, the trouble is a comma that may separate thousands.
        tests: Any = (lambda cell: not cells.is_number(cell)), (lambda cell: "," in cell), bool
        if self._is_sexagesimal(key):
            tests = [lambda cell: not _SEXAGESIMAL.fullmatch(cell)]
        row = next((i for odd in tests for i in filled if odd(str(column[i]))), None)
        if row is not None:
            where = (
                f"line {table.meta['lines'][row]}" if "lines" in table.meta else f"row {row + 1}"
            )
            self.faults.append(
                f"Column {name!r} has {str(column[row])!r:.40} in {where}, which is not a "
                "plain number. Use decimal points, write all angles in one way, or empty the cell."
            )

    def values(self, key: str, rows: slice) -> Array:
        """Some rows of a quantity in the archive's unit, with NaN where it is missing."""
        if key not in self.headers:
            return np.full(len(range(len(self.table))[rows]), np.nan)
        column = self.table[self.headers[key]][rows]
        if self.headers[key] == IN_PARTS.get(key, ("",))[0]:
            whole, minutes, seconds, *sign = (self.table[part][rows] for part in IN_PARTS[key])
            angle = cells.floats(whole) + cells.floats(minutes) / 60 + cells.floats(seconds) / 3600
            for signs in sign:
                angle *= np.where(np.ma.filled(signs.astype(str), "+") == "-", -1, 1)
            return angle * self.factors[key]
        if column.dtype.kind not in "fiu":
            return np.array([_angle(str(cell)) for cell in column]) * self.factors[key]
        return cells.floats(column) * self.factors[key]


class Astrometry(StarColumns):
    """`position`, `motion` and `depth` hold the keys of the forms that the table gives them in."""

    def __init__(
        self,
        table: Any,
        names: Mapping[str, str | int | None],
        units: Mapping[str, Any],
        *,
        radial_velocities: bool,
    ) -> None:
        super().__init__(table, names, units)
        self.position, self.motion, self.depth = map(self._first_form, (POSITIONS, MOTIONS, DEPTHS))
        (depth,), (along, across) = self.depth, self.motion
        self.correlations = [
            f"{a}_{b}_corr" for a, b in ((depth, along), (depth, across), (along, across))
        ]
        for key in self.correlations:
            if key in QUANTITIES:
                self._take(key)
        if radial_velocities:
            self._take("radial_velocity")
        self._finish()


def _angle(text: str) -> float:
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        return np.nan
    sign, whole, minutes, seconds = match.groups()
    return (int(whole) + int(minutes) / 60 + float(seconds) / 3600) * (1 if sign in "+" else -1)
