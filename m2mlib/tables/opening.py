"""Open a local file of any supported format, or a table in memory, as an astropy Table."""

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
from astropy.io import ascii, votable
from astropy.table import MaskedColumn, Table
from astropy.units import UnitsWarning

from .. import checks
from . import cells
from .text import DELIMITERS, read_text, row_indices

FORMATS = ("text", "csv", "tsv", "ecsv", "fits", "votable", "cds", "mrt")
_MARKS = {  # UTF-32's mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def open_table(
    source: Any,
    *,
    max_bytes: int,
    max_rows: int,
    format: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Return a new Table from a path, a Table or a DataFrame, or raise a ValueError.

    Columns of numbers are numeric, and masked where empty or NaN. Others stay text, as does one
    with an ambiguous number such as 1,234. `max_bytes` applies to the unpacked size too. The
    content decides the format, unless `format` names one of FORMATS. For text files,
    meta["lines"] holds the line number of each row.
    """
    checks.known("format", [format or "text"], FORMATS)
    if isinstance(source, str | os.PathLike):
        if re.match(r"\w{2,}://", str(source)):
            raise ValueError(f"{source} is a URL. Download the file, and give its path.")
        path = Path(source).expanduser()
        try:
            table = _parse(_load(path, max_bytes), format, encoding, max_rows)
        except ValueError as error:
            raise ValueError(f"Cannot read {path.name}: {error}") from error.__cause__
    else:
        if hasattr(source, "reset_index"):
            frame = source.reset_index(drop=not any(source.index.names)).rename(columns=str)
            if not frame.columns.is_unique:
                raise ValueError("The DataFrame has two columns of one name. Rename one.")
            source = Table.from_pandas(frame)
        checks.instance("source", source, Table, '"table.csv", a Table or a DataFrame')
        table = _tidy(Table(source[: max_rows + 1]))
    if len(table) > max_rows:
        raise ValueError(f"The table has over {max_rows:,} rows, which is the limit. Use fewer.")
    return table


def _load(path: Path, max_bytes: int) -> bytes:
    too_large = f"it is over the limit of {max_bytes:,} bytes. Save fewer rows or columns."
    if path.stat().st_size > max_bytes:
        raise ValueError(too_large)
    if not path.is_file():
        raise ValueError("it is not a file. Give the path of one table.")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(max_bytes + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"its gzip data are damaged ({error}). Fetch it again.") from None
    if len(raw) > max_bytes:
        raise ValueError(f"unpacked, {too_large}")
    return raw


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((e for mark, e in _MARKS.items() if raw.startswith(mark)), None)
    if not encoding and raw[:200].count(0) > len(raw[:200]) / 3:  # UTF-16 with no mark
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"it is not {encoding} text ({error}). Set encoding=.") from None
        # Code pages agree on digits, so a wrong guess cannot change a number.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not text, FITS or gzip. Unpack it, or export it as CSV.")
    return text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detect(text: str) -> str:
    head = text[:100_000].lstrip()
    if re.match(r"#\s*%ECSV", head):
        return "ecsv"
    if head.startswith("<") and re.search(r"<(\w+:)?VOTABLE", head):
        return "votable"
    return "cds" if re.search(r"(?im)^Byte-by-byte Description", head) else "text"


def _parse(raw: bytes, format: str | None, encoding: str | None, max_rows: int) -> Table:
    if raw.startswith(b"SIMPLE  =") and format in (None, "fits"):
        format, text = "fits", ""
    elif format == "fits":
        raise ValueError("it does not start as a FITS file does. Leave format= out.")
    else:
        text, raw = _decode(raw, encoding), b""
        if not text or text.isspace():
            raise ValueError("it is empty. Check that it was saved in full.")
        format = format or _detect(text)
    lines = [] if format == "votable" else text.split("\n")
    if format in ("text", "csv", "tsv"):
        del text
        delimiters = {"csv": ";,", "tsv": "\t"}.get(format, DELIMITERS)
        if hint := re.fullmatch(r"sep=(.)", lines[0]):  # Excel's way to name the delimiter
            delimiters = hint[1]
        return read_text(lines, delimiters=delimiters, most=max_rows + 1)
    try:
        with warnings.catch_warnings(action="ignore", category=UnitsWarning):
            if format == "fits":
                return _tidy(Table.read(io.BytesIO(raw), format="fits"))
            if format == "votable":
                return _tidy(_votable(text, max_rows))
            rows = list(row_indices(lines))
            if format == "ecsv":
                lines = lines[: rows[max_rows + 1] + 1] if len(rows) > max_rows + 1 else lines
                options = {"fill_values": [("", "0"), ("null", "0")]}  # as the Gaia archive writes
            else:
                lines, options = [lines[i] for i in rows], {}  # a blank line would be a row
            table = _tidy(ascii.read(lines, format=format, guess=False, **options))
    except Exception as error:  # astropy's parsers raise many kinds on a damaged file
        raise ValueError(f"as {format}, it fails with: {error}") from error
    if len(rows) >= len(table) and (format != "ecsv" or len(rows) == len(table) + 1):
        table.meta["lines"] = np.array(rows[len(rows) - len(table) :]) + 1
    return table


def _votable(text: str, max_rows: int) -> Table:
    def check(tag: str, attributes: dict[str, str]) -> None:
        # astropy would fetch a linked stream, and allocate as many rows as the file claims.
        if "href" in attributes and not tag.endswith("LINK"):
            raise ValueError("its data are in another file. Save it with the data inline.")
        if int(attributes.get("nrows") or 0) > max_rows:
            raise ValueError(f"it has over {max_rows:,} rows, which is the limit. Use fewer.")

    # The declaration names an encoding that the text is no longer in.
    raw = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    scanner = expat.ParserCreate()
    scanner.StartElementHandler = check
    scanner.Parse(raw, True)
    return Table.read(votable.parse(io.BytesIO(raw), verify="ignore"), use_names_over_ids=True)


def _tidy(table: Table) -> Table:
    """Mask NaN, and read the numbers in columns of text."""
    table.meta.pop("lines", None)
    texts = {}
    for name, column in table.columns.items():
        if not isinstance(column, np.ndarray) or column.ndim != 1:
            continue
        if column.dtype.kind in "OSUT":
            items = [
                item.decode("latin-1") if isinstance(item, bytes) else item
                for item in column.tolist()
            ]
            texts[name] = np.array(["" if i is None else str(i) for i in items], dtype=cells.TEXT)
        elif column.dtype.kind == "f" and (nan := np.isnan(np.asarray(column))).any():
            table[name] = MaskedColumn(column, mask=nan | np.ma.getmaskarray(column))
    for name, column in cells.typed(texts).columns.items():
        column.unit = table[name].unit
        table[name] = column
    return table
