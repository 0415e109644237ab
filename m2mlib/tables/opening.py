"""Open a local file of any supported format, or a table in memory, as an astropy Table."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.exceptions import AstropyUserWarning, AstropyWarning

from .. import checks
from . import binary, cells, decoding

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_BINARY = {
    "fits": rb"SIMPLE  =",
    "hdf5": rb"\x89HDF",
    "parquet": rb"PAR1",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04.{26}[^\0]{1,200}?\.npy",
}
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
    *,
    positional: bool = False,
    essential: Callable[[Table], list[str]] | None = None,
) -> Table:
    """Return a new Table from a path or a table in memory, or raise a ValueError.

    Columns of numbers are numeric, and masked where empty or NaN. Others stay text, as does one
    with an ambiguous number such as 1,234. If columns are wanted by position, the table need not
    name them: meta["numbered"] then says so. If a binary table is too large, only its `essential`
    columns are read, and meta["unread"] has the others.
    """
    if isinstance(source, str | os.PathLike):
        if re.match(r"\w{2,}://", str(source)):
            raise ValueError(f"{source} is a URL. Download the file, and give its path.")
        path = Path(source).expanduser()
        try:
            # Of units that it does not know, and of text whose length it has to measure.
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
        raise ValueError(f"The table has over {limits.rows:,} rows, which is the limit. Use fewer.")
    return _tidy(table)


def _in_memory(source: Any) -> Table:
    if hasattr(source, "reset_index"):
        frame = source.reset_index(drop=not any(source.index.names)).rename(columns=str)
        if not frame.columns.is_unique:
            raise ValueError("The DataFrame has two columns of one name. Rename one.")
        return Table.from_pandas(frame)
    if isinstance(source, Mapping):
        lengths = {str(name): np.shape(column)[:1] for name, column in source.items()}
        if len(set(lengths.values())) != 1 or () in lengths.values():
            raise ValueError(f"The dictionary's columns must be equally long, but are {lengths}.")
        return Table({str(name): column for name, column in source.items()}, copy=False)
    if isinstance(source, np.ndarray | list):
        return cells.from_array(np.asanyarray(source))
    checks.instance("source", source, Table, '"table.csv", a Table, a DataFrame or an array')
    table = Table(source, copy=False)
    table.meta = {key: x for key, x in source.meta.items() if key not in cells.OUR_NOTES}
    return table


def _read(path: Path, opening: Opening, limits: Limits, positional: bool, essential: Any) -> Table:
    format = opening.format and opening.format.removeprefix("ascii.")
    checks.known("format", [format or "text"], [*binary.READERS, *decoding.FORMATS])
    if path.stat() and not path.is_file():
        raise ValueError("it is not a file. Give the path of one table.")
    with path.open("rb") as file:
        head = file.read(256)
    opener: Any = partial(path.open, "rb")
    for mark, packer in _PACKED.items():
        if head.startswith(mark):
            unpacked = _whole(partial(packer.open, path), limits)
            opener, head = partial(io.BytesIO, unpacked), unpacked[:256]
            break
    found = next((name for name, sign in _BINARY.items() if re.match(sign, head, re.DOTALL)), None)
    if format and (found or format in binary.READERS) and format != found:
        raise ValueError(f"it is {found or 'not binary'}, and not {format}. Leave format= out.")
    if found:
        return _gather(found, opener, opening.dataset, limits, essential)
    for name, sign in _UNSUPPORTED.items():
        if re.match(sign, head):
            raise ValueError(f"it is {name}. Unpack it, or export it as CSV, FITS or Parquet.")
    most = min(limits.rows, decoding.MAX_ROWS)
    table = decoding.parse(
        _whole(opener, limits), format, opening.encoding, most, positional=positional
    )
    if most < len(table) <= limits.rows:
        raise ValueError(f"as text it may have {most:,} rows. Save it as FITS, HDF5 or Parquet.")
    return table


def _whole(opener: binary.Opener, limits: Limits) -> bytes:
    parts, size = [], 0
    try:
        with opener() as file:
            while size <= limits.file_bytes and (part := file.read(2**24)):
                parts.append(part)
                size += len(part)
    except (gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"its compressed data are damaged ({error}). Fetch it again.") from None
    if size > limits.file_bytes:
        raise ValueError(
            f"it is over the limit of {limits.file_bytes:,} bytes for text or compressed files. "
            "Save fewer rows or columns, or plain FITS, HDF5 or Parquet."
        )
    return b"".join(parts)


class _TooLarge(ValueError):
    pass


def _gather(
    format: str, opener: binary.Opener, dataset: Any, limits: Limits, essential: Any
) -> Table:
    """Read a binary table, having checked its size."""
    lengths = []

    def check(rows: int, size: int) -> None:
        lengths.append(rows)
        if rows > limits.rows:
            raise _TooLarge(f"it has {rows:,} rows, over the limit of {limits.rows:,}. Use fewer.")
        if size > limits.memory_bytes:
            raise _TooLarge(f"it needs over {limits.memory_bytes:,} bytes. Keep fewer columns.")

    def pieces() -> Iterator[Table]:
        try:
            yield from binary.READERS[format](opener, dataset, check)
        except (_TooLarge, MemoryError, PermissionError):
            raise
        except Exception as error:  # these libraries raise many kinds on a damaged file
            raise ValueError(f"as {format}, it fails with: {error}") from error

    parts = pieces()
    first = next(parts, Table())
    rows = lengths[-1]
    if format in ("npy", "npz") or len(first) == rows:
        return first

    def size(names: list[str]) -> int:
        return rows * sum(first[name].nbytes for name in names) // len(first)

    names = [name for name, column in first.columns.items() if isinstance(column, Column)]
    if size(names) > limits.memory_bytes and essential:
        names = essential(first)
    check(rows, size(names))
    table = _joined(first, parts, names, rows)
    table.meta["unread"] = [name for name in first.colnames if name not in names]
    return table


def _joined(first: Table, others: Iterator[Table], names: list[str], rows: int) -> Table:
    values = {name: np.empty((rows, *first[name].shape[1:]), first[name].dtype) for name in names}
    masks = {name: np.zeros(values[name].shape, bool) for name in names}
    piece: Table | None = first
    done = 0
    while piece is not None:
        for name in names:
            kind = np.result_type(values[name], piece[name].dtype)  # later text may be longer
            values[name] = values[name].astype(kind, copy=False)
            values[name][done : done + len(piece)] = np.asarray(piece[name])
            masks[name][done : done + len(piece)] = np.ma.getmaskarray(piece[name])
        done, piece = done + len(piece), next(others, None)
    table = Table()
    for name in names:
        like, mask = {"unit": first[name].unit, "meta": first[name].meta}, masks.pop(name)
        masked = partial(MaskedColumn, mask=mask) if mask.any() else Column
        table.add_column(masked(values.pop(name), copy=False, **like), name=name, copy=False)
    return table


def _tidy(table: Table) -> Table:
    """Mask NaN, and read the numbers in columns of text."""
    texts = {}
    for name, column in list(table.columns.items()):
        # The journals' column of signs has a lone "-", which elsewhere means "empty".
        if not isinstance(column, np.ndarray) or column.ndim != 1 or name == cells.SIGNS:
            continue
        if (
            column.dtype.kind in "OSUT"
            and not table.meta.get("typed")
            and len(table) <= decoding.MAX_ROWS
        ):
            items = [x.decode("latin-1") if isinstance(x, bytes) else x for x in column.tolist()]
            texts[name] = np.array(["" if x is None else str(x) for x in items], dtype=cells.TEXT)
        elif column.dtype.kind == "f" and (nan := np.isnan(np.asarray(column))).any():
            masked = MaskedColumn(
                column.view(np.ndarray), mask=nan | np.ma.getmaskarray(column), copy=False
            )
            masked.unit, masked.meta = table[name].unit, table[name].meta
            table.replace_column(name, masked, copy=False)
    for name, column in cells.typed(texts).columns.items():
        column.unit, column.meta = table[name].unit, table[name].meta
        table[name] = column
    return table
