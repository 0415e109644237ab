"""Tables that are text: find the encoding and the format, and hand it to the right reader."""

import codecs
import io
import re
from xml.parsers import expat

import numpy as np
from astropy.io import ascii, votable
from astropy.table import Table

from .text import DELIMITERS, read_text, row_indices

DELIMITED = {"text": DELIMITERS, "csv": ";,", "tsv": "\t"}
FORMATS = sorted({*DELIMITED, "votable", "json", *ascii.core.FORMAT_CLASSES})
MAX_ROWS = 1_000_000
_SIGNS = {
    "ecsv": r"\A#\s*%ECSV",
    "votable": r"(?s)\A<.*<(\w+:)?VOTABLE|\A<(\w+:)?VOTABLE",
    "html": r"(?is)\A<.*<tr\b",
    "json": r'\A(\[\s*)?\{\s*"',
    "cds": r"(?im)^Byte-by-byte Description",
    "ipac": r"(?im)^\|.*\|\s*\n\|\s*(double|long|int|real|float|char|[dlirfc])\s*\|",
    "aastex": r"\\begin\{deluxetable",
    "latex": r"\\begin\{tabular",
    "daophot": r"(?m)^#N .*\n#U ",
    "sextractor": r"\A#\s+1 [A-Z_]+\b.*\n#\s+\d+ [A-Z_]+\b",
    "rdb": r"(?m)^\d*[NS](\t\d*[NS])+$",
    "tdat": r"\A<HEADER>",
    "qdp": r"(?im)^READ [ST]ERR",
}
_MARKS = {  # UTF-32's mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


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


def parse(
    raw: bytes, format: str | None, encoding: str | None, max_rows: int, *, positional: bool
) -> Table:
    """The table in a text file. meta["lines"] holds each row's line number, where that is known."""
    text = _decode(raw, encoding)
    if not text or text.isspace():
        raise ValueError("it is empty. Check that it was saved in full.")
    head = text[:100_000].lstrip()
    format = format or next(
        (name for name, sign in _SIGNS.items() if re.search(sign, head)), "text"
    )
    if format in DELIMITED:
        lines, delimiters = text.split("\n"), DELIMITED[format]
        del text
        if hint := re.fullmatch(r"sep=(.)", lines[0]):  # Excel's way to name the delimiter
            delimiters = hint[1]
        table = read_text(lines, delimiters=delimiters, most=max_rows + 1, positional=positional)
        for name, ucd in re.findall(r"(?m)^#Column\t([^\t]+)\t.*\[ucd=([^]]*)\]", head):  # VizieR's
            if name in table.colnames:
                table[name].meta["ucd"] = ucd
        return table
    try:
        return _by_astropy(text, format, max_rows)
    except MemoryError:
        raise
    except Exception as error:  # astropy's parsers raise many kinds on a damaged file
        raise ValueError(f"as {format}, it fails with: {error}") from error


def _by_astropy(text: str, format: str, max_rows: int) -> Table:
    if format == "votable":
        return _votable(text, max_rows)
    if format == "json":
        return Table.read(io.StringIO(text), format="pandas.json", precise_float=True)
    lines = text.split("\n")
    rows, options = list(row_indices(lines)), {}
    if format == "ecsv":
        lines = lines[: rows[max_rows + 1] + 1] if len(rows) > max_rows + 1 else lines
        options = {"fill_values": [("", "0"), ("null", "0")]}  # as the Gaia archive writes
    elif format in ("cds", "mrt"):
        lines = [lines[i] for i in rows]  # a blank line would be a row
    else:
        rows = []
    table = ascii.read(lines, format=format, guess=False, **options)
    table.meta.pop("lines", None)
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
