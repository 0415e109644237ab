"""Open a local file of any supported format, or a table in memory, as an astropy Table."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import MaskedColumn, Table
from astropy.utils.exceptions import AstropyUserWarning, AstropyWarning

from .. import checks
from . import binary, cells, text
from .columns import Names, positions

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_UNSUPPORTED = {
    "a pickle, which could run code and so is never opened": rb"\x80[\x02-\x05]",
    "a zip archive or a spreadsheet": rb"PK\x03\x04",
    "an old Excel workbook": rb"\xd0\xcf\x11\xe0",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "an ASDF file": rb"#ASDF",
    "an SQLite database": rb"SQLite format",
    "a MATLAB file": rb"MATLAB \d",
    "a classic netCDF file": rb"CDF[\x01\x02\x05]",
    "a PDF document": rb"%PDF",
}


class Opening(NamedTuple):
    """What the user says of a file. By default its content decides."""

    format: str | None = None
    encoding: str | None = None
    dataset: str | int | None = None


class Limits(NamedTuple):
    """The largest table that a reader takes."""

    rows: int
    file_bytes: int  # of a text or compressed file, once unpacked
    memory_bytes: int  # of the columns that are kept from a binary one


def open_table(
    source: Any,
    opening: Opening,
    limits: Limits,
    names: Names | None = None,
    essential: binary.Essential | None = None,
) -> Table:
    """Return a new Table from a path or a table in memory, or raise a ValueError.

    Columns of numbers are numeric, and masked where empty or NaN. Other columns stay text, as does
    a column with an ambiguous number such as 1,234. If the user's `names` give any column by its
    position, the table needs no header, and meta["numbered"] says if it has none. If a binary table
    is too large, only its `essential` columns are read, and meta["unread"] lists the rest.
    """
    positional = bool(positions(names or {}))
    if isinstance(source, str | os.PathLike):
        if re.match(r"\w{2,}://", str(source)):
            raise ValueError(f"{source} is a URL. Download the file, and give its path.")
        path = Path(source).expanduser()
        try:
            # astropy warns of units that it does not know, and of text of unstated length.
            with warnings.catch_warnings(action="ignore", category=AstropyWarning):
                warnings.filterwarnings("error", ".*truncated", AstropyUserWarning)
                table = _read(path, opening, limits, positional, essential)
        except ValueError as error:
            raise ValueError(f"Cannot read {path.name}: {error}") from error.__cause__
    else:
        table = _in_memory(source)
    if table.meta.get("numbered") and not positional:
        raise ValueError(f"The table has {cells.NO_NAMES}")
    if len(table) > limits.rows:
        raise ValueError(
            f"The table has over {limits.rows:,} rows, which is the limit. Use fewer rows."
        )
    return _tidy(table)


def _in_memory(source: Any) -> Table:
    if hasattr(source, "reset_index"):
        frame = source.reset_index(drop=not any(source.index.names)).rename(columns=str)
        if not frame.columns.is_unique:
            raise ValueError(
                "The DataFrame has two columns of one name. Give each column its own name."
            )
        return Table.from_pandas(frame)
    if isinstance(source, Mapping):
        lengths = {str(name): np.shape(column)[:1] for name, column in source.items()}
        if len(set(lengths.values())) != 1 or () in lengths.values():
            raise ValueError(
                "The dictionary's columns must be equally long arrays, but their lengths are "
                f"{lengths}. Give every column one value for each row, with NaN if not measured."
            )
        return Table({str(name): column for name, column in source.items()}, copy=False)
    if isinstance(source, np.ndarray | list):
        return cells.from_array(np.asanyarray(source))
    checks.instance("source", source, Table, '"table.csv", a Table, a DataFrame or an array')
    table = Table(source, copy=False)
    table.meta = {key: x for key, x in source.meta.items() if key not in cells.OUR_NOTES}
    return table


def _read(path: Path, opening: Opening, limits: Limits, positional: bool, essential: Any) -> Table:
    """Unpack a file if it is compressed, and choose a reader by its first bytes."""
    format = opening.format and opening.format.removeprefix("ascii.")
    checks.known("format", [format or "text"], [*binary.SIGNATURES, *text.FORMATS])
    if path.stat() and not path.is_file():
        raise ValueError("this path is not a file. Give the path of one table.")
    with path.open("rb") as file:
        head = file.read(256)
    opener: Any = partial(path.open, "rb")
    for mark, packer in _PACKED.items():
        if head.startswith(mark):
            unpacked = _whole(partial(packer.open, path), limits)
            opener, head = partial(io.BytesIO, unpacked), unpacked[:256]
            break
    signatures = binary.SIGNATURES.items()
    found = next((name for name, sign in signatures if re.match(sign, head, re.DOTALL)), None)
    if format and (found or format in binary.SIGNATURES) and format != found:
        raise ValueError(
            f"the file is {found or 'not binary'}, and not {format}. Leave format= out, so that "
            "the content decides the format."
        )
    if found:
        return binary.read(
            found, opener, opening.dataset, essential, limits.rows, limits.memory_bytes
        )
    for name, sign in _UNSUPPORTED.items():
        if re.match(sign, head):
            cure = "Unpack it, or export" if "archive" in name else "Export"
            raise ValueError(f"the file is {name}. {cure} the table as CSV, FITS or Parquet.")
    most = min(limits.rows, text.MAX_ROWS)
    table = text.parse(
        _whole(opener, limits), format, opening.encoding, most, positional=positional
    )
    if most < len(table) <= limits.rows:
        raise ValueError(
            f"a text file may have at most {most:,} rows. Save the table as FITS, HDF5 or Parquet."
        )
    return table


def _whole(opener: binary.Opener, limits: Limits) -> bytes:
    """All of a file's bytes. Reading stops as soon as they exceed the limit."""
    parts, size = [], 0
    try:
        with opener() as file:
            while size <= limits.file_bytes and (part := file.read(2**24)):
                parts.append(part)
                size += len(part)
    except (gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(
            f"the file's compressed data are damaged ({error}). Download or copy the file again."
        ) from None
    if size > limits.file_bytes:
        raise ValueError(
            f"the file is over the limit of {limits.file_bytes:,} bytes for text or compressed "
            "files. Save fewer rows or columns, or save the table as uncompressed FITS, HDF5 or "
            "Parquet."
        )
    return b"".join(parts)


def _tidy(table: Table) -> Table:
    """Mask NaN, and read the numbers in columns of text."""
    may_hold_numbers = not table.meta.get("typed") and len(table) <= text.MAX_ROWS
    texts = {}
    for name, column in list(table.columns.items()):
        # The journals' column of signs has a lone "-", which elsewhere means "empty".
        if not isinstance(column, np.ndarray) or column.ndim != 1 or name == cells.SIGNS:
            continue
        if column.dtype.kind in "OSUT" and may_hold_numbers:
            items = [x.decode("latin-1") if isinstance(x, bytes) else x for x in column.tolist()]
            texts[name] = np.array(["" if x is None else str(x) for x in items], dtype=cells.TEXT)
        elif column.dtype.kind == "f" and (nan := np.isnan(np.asarray(column))).any():
            mask = nan | np.ma.getmaskarray(column)
            masked = MaskedColumn(column.view(np.ndarray), mask=mask, copy=False)
            masked.unit, masked.meta = table[name].unit, table[name].meta
            table.replace_column(name, masked, copy=False)
    for name, column in cells.typed(texts).columns.items():
        column.unit, column.meta = table[name].unit, table[name].meta
        table[name] = column
    return table
