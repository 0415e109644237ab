"""A star's membership, whether it is given as a probability, a flag or the log of its odds."""

import re
from typing import Any

import numpy as np
from scipy.special import expit

from ...checks import Array
from ...model.provenance import ReadingLog
from ...model.units import unit_of
from ...tables import cells
from .. import unread
from ..names import without_placeholders

# Flags, in lower case and without spaces, hyphens or underscores.
_MEMBER = {"y", "yes", "t", "true", "m", "mem", "memb", "member", "1", "1.0"}
_NOT_A_MEMBER = {"n", "no", "f", "false", "0", "0.0"}
_NOT_A_MEMBER |= {"nm", "non", "nonmem", "nonmember", "notmember", "field", "foreground", "fg"}
_UNKNOWN = {"", "nan", "none", "<na>", "na"}
_NO_VALUE = -1, -9, -9.99, -99  # what tables put for a probability that was not found
_LOG_ODDS = re.compile(r"(log|ln)odds|logit")
_ROUNDING = 1e-4  # by which a stored probability may exceed 1
_MEMBERSHIP_NAME = re.compile(
    r"mem|mmb|mbr|^mm|prob|odds|logit|^p$|^p(cl|dw|gal|sat)|pr$|belong|foreground|contam|interloper"
)


def are_log_odds(header: str) -> bool:
    """Whether a column's name says that it holds ln(p / (1 - p))."""
    return bool(_LOG_ODDS.search(cells.spelling(header)))


def _words(values: Any) -> Any:
    """Each flag in its plain form, and "" where it is masked."""
    distinct, which = np.unique(np.asarray(values).astype(str), return_inverse=True)
    plain = np.array([re.sub(r"[\s_-]", "", word.lower()) for word in distinct], dtype=str)
    return np.where(cells.mask_of(values), "", plain[which].reshape(np.shape(values)))


def _from_flags(values: Any, what: str, log: ReadingLog) -> Array:
    """1 for each member, NaN where the flag is missing, and 0 for any other flag."""
    words = _words(values)
    member, other = np.isin(words, list(_MEMBER)), np.isin(words, list(_NOT_A_MEMBER))
    unclear = ~(member | other | np.isin(words, list(_UNKNOWN)))
    listed = ", ".join(map(repr, np.unique(np.asarray(values).astype(str)[unclear])[:5].tolist()))
    if not member.any():
        instead = f", and has {listed:.200}" if listed else ""
        raise ValueError(
            f"{what} marks no star as a member{instead}. Give probabilities from 0 to 1, or flags "
            "such as Y and N, M and NM, or True and False."
        )
    if unclear.any():
        log.add(
            "incomplete-rows",
            f"{what} has {listed:.200} in {unclear.sum():,} rows. That is neither a clear yes nor "
            "a clear no, so those rows are left out. To keep those rows, give them the same flag "
            "as the members.",
        )
    return np.where(member, 1.0, np.where(other | unclear, 0.0, np.nan))


def probabilities(
    values: Any, what: str, log: ReadingLog, *, unit: Any = None, log_odds: bool = False
) -> Array:
    """Each row's probability of membership, or NaN if it has none. Messages call it `what`."""
    try:
        numbers = cells.floats(values)
    except (TypeError, ValueError):
        return _from_flags(values, what, log)
    if log_odds:
        return expit(numbers)
    unit = unit or unit_of(values)
    numbers = without_placeholders(np.where(np.isin(numbers, _NO_VALUE), np.nan, numbers))
    if unit is not None:
        if not unit.is_equivalent(""):
            raise ValueError(f"{what} is in {unit}, but a membership is a pure number or a flag.")
        numbers = numbers * unit.to("")
    if np.any((numbers < 0) | (numbers > 1 + _ROUNDING)):
        raise ValueError(
            f"{what} must be a probability from 0 to 1, or a flag, but it runs from "
            f"{np.nanmin(numbers):g} to {np.nanmax(numbers):g}. For percentages, divide by 100, or "
            'give a column units={"membership": "%"}. For codes, give membership= as True or False '
            "for each row."
        )
    return np.minimum(numbers, 1.0)


def flagged(values: Any) -> Any:
    """Which entries say yes, such as 1, Y or True. Anything else, a blank included, says no."""
    return np.isin(_words(values), list(_MEMBER))


def is_a_flag(column: Any) -> bool:
    """Whether a column holds yes for some rows, and for the rest mostly no or nothing."""
    plain = np.isin(_words(column), [*_MEMBER, *_NOT_A_MEMBER, *_UNKNOWN])
    if column.dtype.kind in "fiu":
        plain |= np.isnan(without_placeholders(cells.floats(column))) | np.isin(column, _NO_VALUE)
    return bool(flagged(column).any() and plain.mean() > 0.9)


def possible_columns(table: Any, headers: list[str], *, by_values: bool) -> list[str]:
    """The `headers` that could be a membership, by their labels or also `by_values`."""

    def could_be(name: str) -> bool:
        column = table[name]
        if np.ndim(column) != 1 or re.search(r"^e_|err", name.lower()):
            return False
        if _MEMBERSHIP_NAME.search(cells.spelling(name)) or "memb" in unread.description(column):
            return True
        if not by_values or unread.stated_unit(table, name) or unread.is_something_else(name):
            return False
        return _divides_the_stars(column[: unread.SAMPLE])

    return list(filter(could_be, headers))


def _divides_the_stars(column: Any) -> bool:
    """Whether a column's values are like a membership's: from 0 to 1, with some near each end."""
    try:
        numbers = without_placeholders(cells.floats(column))
    except (TypeError, ValueError):
        words = set(_words(column))
        return bool(words & (_MEMBER | _NOT_A_MEMBER)) and 1 < len(words) <= 4
    numbers = numbers[np.isfinite(numbers) & ~np.isin(numbers, _NO_VALUE)]
    return bool(numbers.size) and 0 <= numbers.min() < 0.2 and 0.8 < numbers.max() <= 1
