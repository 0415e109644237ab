"""Delimited text: find the delimiter and the header, and keep the line number of each row.

astropy's readers pad short rows, lose line numbers and do not look for a header below a title.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from astropy.units import UnrecognizedUnit

from . import cells

DELIMITERS = "\t;|, "
MAX_COLUMNS = 2000
_SAMPLE = 50  # lines in which the data must start, not counting comments
_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')  # a spreadsheet's #DIV/0! is a cell
_BLANK = re.compile(r'[\s,;|"]*$')
_RULE = re.compile(r"[\s,;|+#]*[-=]{2}[-=\s,;|+]*$")
_WORD = re.compile(r'"([^"]*)"|(#.*)|([^\s(\[]+(?:\s*(?:\[[^]]*\]|\([^)]*\)\S*))?(?!\S)|\S+)')
_LIKELY_NAME = re.compile(r"(?i)^(z|ra|e_.*)$|^z[ _]?(min|[(\[])|[ _]err")


class _Layout(NamedTuple):
    score: int
    delimiter: str
    names: list[str]
    units: list[str]
    start: int  # the index of the first line below the names and units


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter != " ":
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    # Quoted words, and names followed by a unit in brackets, hold together.
    return (
        [quoted or word for quoted, comment, word in _WORD.findall(line) if not comment]
        if re.search(r'["#(\[]', line)
        else line.split()
        for line in lines
    )


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        line = re.sub(r'^\s*("?)#+ *', r"\1", line) if _COMMENT.match(line) else line
        return [cell.strip() for cell in next(_rows([line], delimiter), [])]
    return []


def _are_units(row: list[str], share: float) -> bool:
    found = [cells.unit(cells.unbracketed(cell)) for cell in row if cell]
    return sum(not isinstance(unit, UnrecognizedUnit) for unit in found) >= share * len(found)


def _layout(sample: dict[int, str], delimiter: str, numbered: bool = False) -> _Layout | None:
    """The header that `delimiter` gives, scored by how many numbers line up below it.

    `numbered` passes over any header, and leaves the names empty.
    """
    rows = {i: _split(line, delimiter) for i, line in sample.items() if not _RULE.match(line)}
    numbers = {i: sum(map(cells.is_number, row)) for i, row in rows.items()}
    filled = {i: sum(cell not in cells.MISSING for cell in row) for i, row in rows.items()}
    live = [i for i in rows if len(rows[i]) > 1 and not _COMMENT.match(sample[i])]
    # A title may hold a year or two, so data start where numbers are at least half of a row.
    data = [i for i in live if numbers[i] >= max(filled[i] / 2, min(filled[i], 2), 1)]
    data = data or [i for i in live if numbers[i]]
    if not data:
        return None
    width = Counter(len(rows[i]) for i in reversed(data)).most_common(1)[0][0]
    first = next(i for i in data if len(rows[i]) == width or numbers[i] == filled[i])
    if numbered:
        score = sum(numbers[i] for i in data if len(rows[i]) == width)
        return _Layout(score, delimiter, [""] * (width - (rows[first][-1] == "")), [], first)
    words = [i for i in rows if i < first and not numbers[i]]

    def merit(i: int) -> tuple[bool, ...]:
        likely = any(map(_LIKELY_NAME.search, rows[i]))
        fits = len(rows[i]) == width
        return likely and i in live, likely and fits, fits, i in live, not _are_units(rows[i], 0.5)

    header = max((i for i in reversed(words) if filled[i] > 1), key=merit, default=None)
    if header is None:
        return None
    names, last = rows[header], header
    units: list[str] = []
    for i in words:
        if i > header and len(rows[i]) == len(names) and filled[i] and not units:
            ruled = _RULE.match(sample.get(i + 1, ""))  # VizieR has units that astropy lacks
            if ruled or _are_units(rows[i], 0.5 if i in live else 1):
                last, units = i, rows[i]
    score = sum(numbers[i] for i in data if len(rows[i]) == len(names))
    return _Layout(score, delimiter, names, units, last + 1)


def row_indices(lines: list[str], start: int = 0) -> Iterator[int]:
    """The indices of the lines from `start` on that are neither blank nor comments."""
    for i in range(start, len(lines)):
        if not _BLANK.match(lines[i]) and not _COMMENT.match(lines[i]):
            yield i


def _find_layout(lines: list[str], delimiters: str, positional: bool) -> _Layout:
    first = list(islice(row_indices(lines), _SAMPLE)) or [0]
    near = range(max(first[0] - _SAMPLE, 0), first[-1] + 1)
    wanted = sorted({*near[: 4 * _SAMPLE], *first})
    sample = {i: lines[i][:100_000] for i in wanted if not _BLANK.match(lines[i])}
    layouts = [found for delimiter in delimiters if (found := _layout(sample, delimiter))]
    bare = [found for delimiter in delimiters if (found := _layout(sample, delimiter, True))]
    if positional and not any(layout.score for layout in layouts):
        layouts = bare
    if not layouts:
        raise ValueError(f"its first {_SAMPLE} lines have {cells.NO_NAMES}")
    return max(layouts, key=lambda layout: layout.score)


def read_text(lines: list[str], *, delimiters: str, most: int, positional: bool) -> Table:
    """The first `most` rows of the table in `lines`, with their line numbers in meta["lines"]."""
    _, delimiter, header, units, start = _find_layout(lines, delimiters, positional)
    if len(header) > MAX_COLUMNS:
        raise ValueError(f"it has over {MAX_COLUMNS:,} columns. Save only those you need.")
    named = max((i + 1 for i, name in enumerate(header) if name), default=len(header))
    names = [
        name or (f"col{i + 1}" if any(header) else f"column {i}")
        for i, name in enumerate(header[:named])
    ]
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"the header has {times} columns named {name!r}. Rename or remove one.")

    line = start

    def body() -> Iterator[str]:
        nonlocal line
        for i in row_indices(lines, start):
            if not _RULE.match(lines[i]):
                line = i + 1
                yield lines[i]

    numbers, blocks, block, width = [], [], [], 0
    try:
        for row in islice(_rows(body(), delimiter), most):
            width = width or len(row)  # every row may end in a spare delimiter
            if len(row) != named:
                if len(row) < named or len(row) != width or "".join(row[named:]).strip():
                    raise ValueError(
                        f"line {line} has {len(row)} cells, but the header names {named} columns. "
                        'Give each column one cell, with nan for "not measured", and start notes '
                        "with #. A decimal comma needs another delimiter, such as a semicolon."
                    )
                del row[named:]
            numbers.append(line)
            block.append(row)
            if len(block) == 500:  # packed text takes a fraction of the memory of str objects
                blocks.append(np.array(block, dtype=cells.TEXT))
                block = []
    except csv.Error as error:
        raise ValueError(f"line {line} is not valid CSV ({error}). Check its quotes.") from None
    blocks.append(np.array(block, dtype=cells.TEXT).reshape(-1, named))
    columns = {name: np.concatenate([b[:, i] for b in blocks]) for i, name in enumerate(names)}
    blocks.clear()
    table = cells.typed(columns)
    # Among bare units, brackets are the CDS mark of a logarithm.
    if all(cells.unbracketed(text) != text for text in units if text not in cells.MISSING):
        units = [cells.unbracketed(text) for text in units]
    for name, text in zip(names, units, strict=False):
        table[name].unit = None if text in cells.MISSING else cells.unit(text)
    table.meta.update(lines=np.array(numbers), numbered=not any(header))
    return table
