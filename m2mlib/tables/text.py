"""Tables that are text: find the encoding and the format, and read them.

astropy reads the formats that describe themselves. Delimited text is read here, because astropy's
readers pad short rows, lose line numbers and do not look for a header below a title.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np
from astropy.io import ascii, votable
from astropy.table import Table
from astropy.units import UnrecognizedUnit

from . import cells

_DELIMITERS = {"text": "\t;|, ", "csv": ";,", "tsv": "\t"}  # those that each format may use
FORMATS = sorted({*_DELIMITERS, "votable", "json", *ascii.core.FORMAT_CLASSES})
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2000
_SIGNATURES = {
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
_SAMPLE = 50  # lines in which the data must start, not counting comments
_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')  # a spreadsheet's #DIV/0! is a cell
_BLANK = re.compile(r'[\s,;|"]*$')
_RULE = re.compile(r"[\s,;|+#]*[-=]{2}[-=\s,;|+]*$")
_WORD = re.compile(r'"([^"]*)"|(#.*)|([^\s(\[]+(?:\s*(?:\[[^]]*\]|\([^)]*\)\S*))?(?!\S)|\S+)')
_LIKELY_NAME = re.compile(r"(?i)^(z|ra|e_.*)$|^z[ _]?(min|[(\[])|[ _]err")


def parse(
    raw: bytes, format: str | None, encoding: str | None, max_rows: int, *, positional: bool
) -> Table:
    """The table in a text file. meta["lines"] holds each row's line number, where that is known.

    `positional` says that columns are wanted by position, so that the table needs no header.
    """
    text = decode(raw, encoding)
    if not text or text.isspace():
        raise ValueError("the file is empty. Check that it was saved in full.")
    head = text[:100_000].lstrip()
    recognised = (name for name, signature in _SIGNATURES.items() if re.search(signature, head))
    format = format or next(recognised, "text")
    if format in _DELIMITERS:
        lines = text.split("\n")
        del text  # which may be hundreds of megabytes
        hint = re.fullmatch(r"sep=(.)", lines[0])  # Excel's way to name the delimiter
        layout = _find_layout(lines, hint[1] if hint else _DELIMITERS[format], positional)
        table = _read_delimited(lines, layout, max_rows + 1)
        for name, ucd in re.findall(r"(?m)^#Column\t([^\t]+)\t.*\[ucd=([^]]*)\]", head):  # VizieR's
            if name in table.colnames:
                table[name].meta["ucd"] = ucd
        return table
    try:
        return _read_with_astropy(text, format, max_rows)
    except MemoryError:
        raise
    except Exception as error:  # astropy's parsers raise many kinds on a damaged file
        raise ValueError(
            f"reading the file as {format} fails ({error}). If the file has another format, name "
            "that format with format=. Otherwise export the table again, for example as CSV."
        ) from error


def decode(raw: bytes, encoding: str | None) -> str:
    """The text in the given encoding, or that of a byte-order mark, or UTF-8 or Windows-1252."""
    encoding = encoding or next((e for mark, e in _MARKS.items() if raw.startswith(mark)), None)
    if not encoding and raw[:200].count(0) > len(raw[:200]) / 3:  # UTF-16 with no mark
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(
                f"the file is not {encoding} text ({error}). Give its true encoding with encoding=."
            ) from None
        # Code pages agree on digits, so a wrong guess cannot change a number.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(
            "the file is neither text nor in a known binary format. Unpack it, or export it as CSV."
        )
    return text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _read_with_astropy(text: str, format: str, max_rows: int) -> Table:
    """The table in any format but delimited text, with line numbers if they can be told."""
    if format == "votable":
        return _votable(text, max_rows)
    if format == "json":
        return Table.read(io.StringIO(text), format="pandas.json", precise_float=True)
    lines = text.split("\n")
    rows = list(_row_indices(lines))
    options = {}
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
            raise ValueError(
                "the table's data are in another file. Save the table with its data inline."
            )
        if int(attributes.get("nrows") or 0) > max_rows:
            raise ValueError(
                f"the table has over {max_rows:,} rows, which is the limit. Use fewer rows."
            )

    # The declaration names an encoding that the text is no longer in.
    raw = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    scanner = expat.ParserCreate()
    scanner.StartElementHandler = check
    scanner.Parse(raw, True)
    return Table.read(votable.parse(io.BytesIO(raw), verify="ignore"), use_names_over_ids=True)


def _row_indices(lines: list[str], start: int = 0) -> Iterator[int]:
    """The indices of the lines from `start` on that are neither blank nor comments."""
    for i in range(start, len(lines)):
        if not _BLANK.match(lines[i]) and not _COMMENT.match(lines[i]):
            yield i


class _Line(NamedTuple):
    """One line near the top of a file, as a trial delimiter splits it."""

    position: int  # among the file's lines, from 0
    cells: list[str]
    numbers: int  # how many cells are numbers
    filled: int  # how many cells are not empty
    is_row: bool  # whether it has several cells, and is not a comment
    is_underlined: bool  # whether a rule of dashes follows it


class _Layout(NamedTuple):
    """How a file reads with one delimiter."""

    delimiter: str
    names: list[str]  # empty strings if there is no header
    units: list[str]
    start: int  # the position of the first line below the names and units
    score: int  # how many numbers are in rows of the right length


def _find_layout(lines: list[str], delimiters: str, positional: bool) -> _Layout:
    """Try each delimiter on the top of the file, and take the one that lines up most numbers.

    If the user names columns by position, which `positional` says, the file needs no header.
    """
    first_rows = list(islice(_row_indices(lines), _SAMPLE)) or [0]
    # The header may be in a comment, so the comments near those rows are looked at too.
    nearby = range(max(first_rows[0] - _SAMPLE, 0), first_rows[-1] + 1)
    wanted = sorted({*nearby[: 4 * _SAMPLE], *first_rows})
    sample = {i: lines[i][:100_000] for i in wanted if not _BLANK.match(lines[i])}

    def layouts(*, has_header: bool) -> list[_Layout]:
        trials = (_layout(sample, delimiter, has_header=has_header) for delimiter in delimiters)
        return [layout for layout in trials if layout]

    found = layouts(has_header=True)
    if positional and not any(layout.score for layout in found):
        found = layouts(has_header=False)
    if not found:
        raise ValueError(f"the file's first {_SAMPLE} lines have {cells.NO_NAMES}")
    return max(found, key=lambda layout: layout.score)


def _layout(sample: dict[int, str], delimiter: str, *, has_header: bool) -> _Layout | None:
    """The layout of the `sample` of lines for one `delimiter`, or None if that gives no table.

    The rows of data are found first. The header is then one of the lines of words above them, and
    the units may be on a line between the two.
    """
    lines = list(_split_lines(sample, delimiter))
    data = _data_rows(lines)
    if not data:
        return None
    width = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
    first = next(row for row in data if len(row.cells) == width or row.numbers == row.filled)

    def score(columns: int) -> int:
        return sum(row.numbers for row in data if len(row.cells) == columns)

    if not has_header:
        columns = width - 1 if first.cells[-1] == "" else width  # a row may end in a delimiter
        return _Layout(delimiter, [""] * columns, [], first.position, score(width))
    above = [line for line in lines if line.position < first.position and not line.numbers]
    candidates = [line for line in reversed(above) if line.filled > 1]  # the lowest wins a tie
    if not candidates:
        return None
    header = max(candidates, key=lambda line: _rank_as_header(line, width))
    units = next((line for line in above if _holds_the_units(line, header)), None)
    start = (units or header).position + 1
    unit_cells = units.cells if units else []
    return _Layout(delimiter, header.cells, unit_cells, start, score(len(header.cells)))


def _split_lines(sample: dict[int, str], delimiter: str) -> Iterator[_Line]:
    """Each line of the `sample` that is not a rule of dashes. A comment loses its #."""
    for position, text in sample.items():
        if _RULE.match(text):
            continue
        is_comment = bool(_COMMENT.match(text))
        uncommented = re.sub(r'^\s*("?)#+ *', r"\1", text) if is_comment else text
        found = []
        with suppress(csv.Error):
            found = [cell.strip() for cell in next(_split_rows([uncommented], delimiter), [])]
        yield _Line(
            position,
            found,
            numbers=sum(map(cells.is_number, found)),
            filled=sum(cell not in cells.MISSING for cell in found),
            is_row=len(found) > 1 and not is_comment,
            is_underlined=bool(_RULE.match(sample.get(position + 1, ""))),
        )


def _data_rows(lines: list[_Line]) -> list[_Line]:
    """The rows that are mostly numbers, or if there are none, the rows that have any number.

    A title may hold a year, so "mostly" is half of the filled cells, and two if it has that many.
    """
    rows = [line for line in lines if line.is_row and line.numbers]
    return [row for row in rows if row.numbers >= max(row.filled / 2, min(row.filled, 2))] or rows


def _rank_as_header(line: _Line, width: int) -> tuple[bool, ...]:
    """The signs that `line` names the `width` columns, with the strongest sign first."""
    has_usual_name = any(map(_LIKELY_NAME.search, line.cells))
    fits = len(line.cells) == width
    is_not_units = not _are_units(line.cells, share=0.5)
    return has_usual_name and line.is_row, has_usual_name and fits, fits, line.is_row, is_not_units


def _holds_the_units(line: _Line, header: _Line) -> bool:
    """Whether `line` gives the units of the columns that `header` names."""
    if line.position <= header.position or len(line.cells) != len(header.cells) or not line.filled:
        return False
    # VizieR underlines its units, some of which astropy does not know.
    return line.is_underlined or _are_units(line.cells, share=0.5 if line.is_row else 1)


def _are_units(row: list[str], *, share: float) -> bool:
    """Whether at least this `share` of the filled cells are units."""
    found = [cells.unit(cells.unbracketed(cell)) for cell in row if cell]
    return sum(not isinstance(unit, UnrecognizedUnit) for unit in found) >= share * len(found)


def _split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each row. A `delimiter` of one space stands for any white space."""
    if delimiter != " ":
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    # Quoted words, and names followed by a unit in brackets, hold together.
    return (
        [quoted or word for quoted, comment, word in _WORD.findall(line) if not comment]
        if re.search(r'["#(\[]', line)
        else line.split()
        for line in lines
    )


def _read_delimited(lines: list[str], layout: _Layout, max_rows: int) -> Table:
    """The first `max_rows` rows of the table, with their line numbers in meta["lines"]."""
    names = _column_names(layout.names)
    columns, line_numbers = _read_cells(lines, layout, names, max_rows)
    table = cells.typed(columns)
    units = layout.units
    # Among bare units, brackets are the CDS mark of a logarithm.
    if all(cells.unbracketed(text) != text for text in units if text not in cells.MISSING):
        units = [cells.unbracketed(text) for text in units]
    for name, text in zip(names, units, strict=False):
        table[name].unit = None if text in cells.MISSING else cells.unit(text)
    table.meta.update(lines=np.array(line_numbers), numbered=not any(layout.names))
    return table


def _column_names(header: list[str]) -> list[str]:
    """A distinct name for each column, up to the last one that the `header` names."""
    if len(header) > MAX_COLUMNS:
        raise ValueError(
            f"the table has over {MAX_COLUMNS:,} columns. Save only the columns that you need."
        )
    if not any(header):
        return [f"column {i}" for i in range(len(header))]
    last = max(i for i, name in enumerate(header) if name)
    names = [name or f"col{i + 1}" for i, name in enumerate(header[: last + 1])]
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(
            f"the header has {times} columns named {name!r}. Give each column its own name."
        )
    return names


def _read_cells(
    lines: list[str], layout: _Layout, names: list[str], max_rows: int
) -> tuple[dict[str, Any], list[int]]:
    """The text of each column, and the line number of each row."""
    line = layout.start  # the number of the last line that was read; a quoted cell may span several

    def body() -> Iterator[str]:
        nonlocal line
        for i in _row_indices(lines, layout.start):
            if not _RULE.match(lines[i]):
                line = i + 1
                yield lines[i]

    named = len(names)
    first_width = 0
    line_numbers, blocks, block = [], [], []
    try:
        for row in islice(_split_rows(body(), layout.delimiter), max_rows):
            first_width = first_width or len(row)
            if len(row) != named:  # which is allowed if every row ends in spare delimiters
                if len(row) < named or len(row) != first_width or "".join(row[named:]).strip():
                    raise ValueError(
                        f"line {line} has {len(row)} cells, but the header names {named} columns. "
                        'Give each column one cell, with nan for "not measured", and start notes '
                        "with #. A decimal comma needs another delimiter, such as a semicolon."
                    )
                del row[named:]
            line_numbers.append(line)
            block.append(row)
            if len(block) == 500:  # packed text takes a fraction of the memory of str objects
                blocks.append(np.array(block, dtype=cells.TEXT))
                block = []
    except csv.Error as error:
        raise ValueError(f"line {line} is not valid CSV ({error}). Check its quotes.") from None
    blocks.append(np.array(block, dtype=cells.TEXT).reshape(-1, named))
    columns = {name: np.concatenate([b[:, i] for b in blocks]) for i, name in enumerate(names)}
    return columns, line_numbers
