"""Numbers, units and headers as people spell them."""

import re
import unicodedata
import warnings
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import MaskedColumn, Table

TEXT = np.dtypes.StringDType()
_BLANKS = ["nan", "NaN", "na", "n/a", "#n/a", "null", "none", "None", "-", "--", "---", "...", "—"]
MISSING = {"", *_BLANKS, *map(str.upper, _BLANKS)}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be about one or a thousand
_MINUS = str.maketrans("−–", "--")
_ERROR_FORMS = "{}error", "e{}", "{}err", "err{}", "error{}", "{}unc", "{}e", "sig{}", "sigma{}"
_ANY_CASE = re.compile(r"(?i)(?<![a-z])(k?pc|km|s|arcmin|arcsec|deg|rad|mas|yr)(?![a-z])")
LENGTH_SUFFIXES = "pc", "kpc", "arcsec", "arcmin", "deg"
TOTAL_LABEL = re.compile(r"(?i)\W*(totals?|sum|all|overall|global|mean|average)\b")
SIGNS = "DE-"  # the column in which the journals give the sign of a declination
OUR_NOTES = "lines", "numbered", "typed", "unread"  # what opening adds to a table's meta
NO_NAMES = (
    "no line of column names with numbers below it. Start the table with such a header, or give "
    'the columns\' positions from 0, as in columns={"z": 0, "density": 1, "density_error": 2}.'
)


def is_number(cell: str) -> bool:
    """Whether `cell` is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.translate(_MINUS)))


def _shows_decimal(columns: list[Any], mark: str) -> bool:
    """Whether `mark` occurs in a number where it cannot be separating thousands."""
    return any(
        is_number(cell) and not _GROUPED.fullmatch(cell.translate(_MINUS))
        for cells in columns
        for cell in cells[np.strings.find(cells, mark) >= 0][:1000]
    )


def _numbers(cells: Any, mark: str) -> Any:
    """`cells` as integers or floats, or None if any is neither."""
    if np.any(np.strings.find(cells, "_") >= 0):  # Python would read 1_000
        return None
    if mark == ".":
        for kind in np.int64, np.float64:
            with suppress(ValueError, OverflowError):
                return cells.astype(kind)
    other = "," if mark == "." else "."
    if not all(is_number(cell) and other not in cell for cell in cells):
        return None
    plain = _MINUS | str.maketrans(",dD", ".ee")
    return np.array([float(cell.translate(plain)) for cell in cells])


def typed(columns: dict[str, Any]) -> Table:
    """A table from columns of text. A column that is ambiguous or not all numbers stays text."""
    columns = {name: np.strings.strip(cells) for name, cells in columns.items()}
    commas = _shows_decimal(list(columns.values()), ",")
    only_commas = commas and not _shows_decimal(list(columns.values()), ".")
    table = Table(meta={"typed": True})
    for name, cells in columns.items():
        lengths = np.strings.str_len(cells)
        empty = (lengths <= 4) & (name != SIGNS)
        empty[empty] = np.isin(cells[empty].astype("U4"), list(MISSING))
        comma = only_commas or (commas and _shows_decimal([cells], ","))
        found = _numbers(cells[~empty], "," if comma else ".")
        if found is None:
            longest = lengths.max()  # one long cell must not set the size of every other
            values = cells.astype(f"U{longest}" if longest <= 100 else object)
        else:
            values = np.zeros(cells.size, found.dtype if found.size else float)
            values[~empty] = found
        table[name] = MaskedColumn(values, mask=empty) if empty.any() else values
    return table


def mask_of(values: Any) -> Any:
    """Which entries of a masked array, column or Quantity are masked. A Series has none."""
    mask = getattr(values, "mask", False)  # a pandas Series has a method of this name
    return np.zeros(np.shape(values), bool) | (False if callable(mask) else mask)


def floats(values: Any) -> Any:
    """The numbers in any container, without their unit, and with NaN where they are missing."""
    if hasattr(values, "to_numpy"):  # pandas, whose missing value is not always NaN
        values = values.to_numpy(na_value=np.nan) if hasattr(values, "isna") else values.to_numpy()
    return np.where(mask_of(values), np.nan, np.array(getattr(values, "unmasked", values), float))


def unbracketed(text: str) -> str:
    """`text` without the brackets that enclose it, if any do."""
    match = re.fullmatch(r"\[(.*)\]|\(((?:[^()]|\([^()]*\))*)\)", text)
    return (match[1] or match[2] or "").strip() if match else text


@lru_cache(maxsize=4096)  # astropy is slow to reject a word
def unit(text: str) -> Any:
    """The unit that `text` names, or an UnrecognizedUnit."""
    # Headers come in capitals too, where S would be siemens.
    plain = _ANY_CASE.sub(lambda word: word[0].lower(), text)
    plain = re.sub(r"(?i)\b(stars?|counts?|ct)\b", "1", plain.translate(_MINUS)).strip()
    plain = re.sub(r"^1 +(?=[a-zA-Z])|^-+$", "", plain)
    if squared := re.fullmatch(r"\(([^()]+)\)(?:\^2|\*\*2|2|²)", plain):
        root = unit(squared[1])
        return u.UnrecognizedUnit(text) if isinstance(root, u.UnrecognizedUnit) else root**2
    for style in ("generic", "cds"):
        with warnings.catch_warnings(action="ignore"):
            found = u.Unit(plain, format=style, parse_strict="silent")
        if not isinstance(found, u.UnrecognizedUnit):
            return found
    return u.UnrecognizedUnit(text)


def as_unit(given: Any) -> Any:
    """The unit for a unit object or for its text, which astropy may not have recognised."""
    if not isinstance(given, str | u.UnrecognizedUnit):
        return u.Unit(given)
    # Gaia DR1 spelt its units as "Angular Velocity[mas/year]" and "Dimensionless[see ...]".
    return unit(re.sub(r"^Dimensionless.*|^[A-Z][A-Za-z ]+\[(.*)\]$", r"\1", str(given)))


def numbered(columns: Any) -> Table:
    """A table of `columns` that have no names."""
    return Table({f"column {k}": x for k, x in enumerate(columns)}, meta={"numbered": True})


def from_array(array: Any) -> Table:
    """A table from a structured array, or from a two-dimensional array."""
    if array.dtype.names:
        return Table(np.atleast_1d(array))
    if array.ndim != 2:
        raise ValueError(
            f"The array has the shape {array.shape}, but a table needs two dimensions. Give an "
            "array of shape (rows, columns)."
        )
    return numbered(array.T)


def split_header(header: str) -> tuple[str, str]:
    """A header such as "Parallax [mas]" as its name and the text of its unit."""
    name, *rest = re.split(r"(?=[(\[])", unicodedata.normalize("NFKC", header).strip(), maxsplit=1)
    return name.strip(), unbracketed("".join(rest))


def suffixed_unit(header: str) -> str | None:
    """The unit of length or angle that ends a header such as "R_pc", if one does."""
    *name, suffix = header.strip().lower().split("_")
    return suffix if name and suffix in LENGTH_SUFFIXES else None


@lru_cache(maxsize=4096)
def spelling(header: str) -> str:
    """A header's name, without its unit, case or punctuation."""
    return re.sub(r"[\W_]", "", split_header(header)[0].lower())


def error_spellings(name: str) -> list[str]:
    """What the error of the column with the spelling `name` may be called."""
    return [form.format(name) for form in _ERROR_FORMS]
