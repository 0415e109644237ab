"""Look among a table's unread columns for an error or a velocity that is missing.

No list of spellings is complete, and a column that is silently ignored gives a wrong mass. So when
a quantity is not found, each unread column is judged by its name, unit, description and values.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import Array
from ..model.units import unit_of
from ..tables import cells
from .names import Quantity, without_placeholders

SAMPLE = 10_000  # rows, which are enough to judge a column by
_BARE_ERRORS = "error", "err", "e", "unc", "uncertainty"
_LOOSE_ERROR_FORMS = "d{}", "delta{}", "{}sig", "{}sigma", "{}uncertainty", "unc{}", "{}errors"
_ERROR_WORD = re.compile(
    r"^(e|d|s)_|_e$|err(or)?s?|unc(ert(ainty)?)?|sig(ma)?|std(ev)?|rms|delta|^d|i?var(iance)?"
)
_ERROR_DESCRIPTION = re.compile(r"error|uncertaint|standard deviation|precision")
_VELOCITY_NAME = re.compile(r"^(h?rv|hv$|vr$|v$|vrad|vhel|vlos|vel|cz$)|radialvel|rv$")
# What star lists usually hold besides: photometry, stellar parameters, bookkeeping and positions.
_SOMETHING_ELSE = re.compile(
    r"mag|colou?r|flux|^phot|^([ugrizyjhkbv]|ks|bp|rp)0?$|^[ugribv][grivz]0?$|bprp|ebv|^av$|teff|"
    r"temp|logg|feh|alpha|metal|mass|^m$|^age|^ew|^sn$|snr|jd|date|epoch|time|^n(obs|rv|exp|spec)?$|"
    r"^(recno|id|index|row|star|name|field|mask|slit|fib(er|re))|id$|^ruwe|^var$|^variab|^bin|classstar|"
    r"^(ra|de|dec|rad|radius|sep|dist|distance|plx|parallax|[xyz])$|energy|potential"
)


def spelt_like_an_error(
    table: Any, header: str, aliases: Iterable[str], free: list[str]
) -> list[str]:
    """The `free` columns that can only be the error of `header`, though they are loosely named.

    They are named after one of its `aliases` that no other column has, or are a bare "error" that
    follows it. They must not be negative, since `dv` may also be a difference of velocities.
    """
    others = {cells.spelling(name) for name in table.colnames if name != header}
    stems = [stem for stem in (cells.spelling(header), *aliases) if stem not in others]
    spellings = {spelt for stem in stems for spelt in cells.error_spellings(stem)}
    spellings |= {form.format(stem) for stem in stems for form in _LOOSE_ERROR_FORMS}
    named = [x for x in free if cells.spelling(x) in spellings or _is_bare_error(table, x, header)]
    return [name for name in named if _is_never_negative(table[name])]


def possible_errors(
    table: Any, header: str, quantity: Quantity, unread: list[str], *, anywhere: bool
) -> list[str]:
    """The `unread` columns that could be the error of `header`, which holds the `quantity`.

    Values alone count for the column that follows `header`, or for one `anywhere` in the table.
    """
    measured = _numbers(table[header])

    def could_be(name: str) -> bool:
        column, unit = table[name], stated_unit(table, name)
        if unit and not unit.is_equivalent(quantity.unit):
            return False
        if not _is_never_negative(column) or _describes_another(table, name, header, quantity):
            return False
        is_named_so = _ERROR_WORD.search(cells.split_header(name)[0].lower())
        if unit or is_named_so or _ERROR_DESCRIPTION.search(description(column)):
            return True
        if is_something_else(name) or not (anywhere or _follows(table, name, header)):
            return False
        values = _numbers(column)
        is_an_index = np.all(values % 1 == 0) and np.unique(values).size == values.size
        is_small = measured.size and np.median(values) < 3 * np.std(measured)
        return bool(values.min() > 0 and is_small and not is_an_index)

    return list(filter(could_be, unread))


def named_like_velocities(names: Iterable[str]) -> list[str]:
    """Those of these `names` that suggest a velocity along the line of sight. V is a magnitude."""
    return [name for name in names if _VELOCITY_NAME.search(cells.spelling(name)) and name != "V"]


def possible_velocities(table: Any, unread: list[str]) -> list[str]:
    """The `unread` columns that could be a velocity along the line of sight."""

    def could_be(name: str) -> bool:
        unit, words = stated_unit(table, name), cells.split_header(name)[0].lower()
        if re.search(r"^e_|err|unc|sig", words) or not _numbers(table[name]).size:
            return False
        if unit:
            return unit.is_equivalent("km/s")
        return bool(named_like_velocities([name]) or "radial velocity" in description(table[name]))

    return list(filter(could_be, unread))


def advice(headers: list[str], what: str, key: str, consequence: str, file: str = "") -> str:
    """The warning that one of these `headers` may be `what`, which `columns=` calls `key`.

    With a `file`, the advice is for that one of several files.
    """
    listed = ", ".join(map(repr, headers[:6]))
    use, ignore = (f'{{"{key}": {choice!r}}}' for choice in (headers[0], None))
    if file:
        listed += f" of {file}"
        use, ignore = (f"{{{file!r}: {choice}}}" for choice in (use, ignore))
    subject = f"The column {listed} is" if len(headers) == 1 else f"The columns {listed} are"
    return (
        f"{subject} not read, {consequence}. If {headers[0]!r} is {what}, give columns={use}. If "
        f"the table has none, give columns={ignore}."
    )


def stated_unit(table: Any, header: str) -> Any:
    """The unit that the table gives a column, in its metadata or its header, or None."""
    unit = cells.as_unit(unit_of(table[header]) or cells.split_header(header)[1])
    return None if unit == "" else unit


def description(column: Any) -> str:
    """A column's description and Unified Content Descriptor, in lower case."""
    return f"{column.info.description or ''} {(column.info.meta or {}).get('ucd', '')}".lower()


def _numbers(column: Any) -> Array:
    """The measured numbers among a column's first rows. Text has none."""
    if not isinstance(column, np.ndarray) or column.ndim != 1 or column.dtype.kind not in "fiu":
        return np.zeros(0)
    values = without_placeholders(cells.floats(column[:SAMPLE]))
    return values[np.isfinite(values)]


def _is_never_negative(column: Any) -> bool:
    values = _numbers(column)
    return bool(values.size) and bool(np.all((values >= 0) | np.isin(values, (-1, -99))))


def _is_bare_error(table: Any, name: str, header: str) -> bool:
    """Whether `name` is a word such as "error" alone, and comes just after `header`."""
    return cells.spelling(name) in _BARE_ERRORS and _follows(table, name, header)


def _follows(table: Any, name: str, header: str) -> bool:
    return table.colnames.index(name) == table.colnames.index(header) + 1


def is_something_else(name: str) -> bool:
    """Whether a header is that of something that no reader here needs, such as a magnitude."""
    return bool(_SOMETHING_ELSE.search(cells.spelling(name)))


def _describes_another(table: Any, name: str, header: str, quantity: Quantity) -> bool:
    """Whether `name` is the error of some column other than `header`, or of another quantity."""
    if _is_bare_error(table, name, header):
        return False
    stem = cells.spelling(_ERROR_WORD.sub("", cells.split_header(name)[0].lower()))
    if stem in (cells.spelling(header), *quantity.aliases.split()):
        return False  # the error of a second velocity may serve for this one too
    others = {cells.spelling(other) for other in table.colnames if other not in (name, header)}
    return stem in others or is_something_else(name) or is_something_else(stem)
