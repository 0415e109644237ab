"""Binary tables, which say how long they are and so can be read by astropy a piece at a time."""

import io
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from . import cells

SIGNATURES = {
    "fits": rb"SIMPLE  =",
    "hdf5": rb"\x89HDF",
    "parquet": rb"PAR1",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04.{26}[^\0]{1,200}?\.npy",
}
_PIECE_BYTES = 50_000_000
Opener = Callable[[], IO[bytes]]
Essential = Callable[[Table], list[str]]  # from a table's first rows, the columns that are needed
# A reader calls this with the table's rows and the bytes that it must load at once, before it loads
# any. It raises if either is too large.
Check = Callable[[int, int], None]


class _TooLarge(ValueError):
    """The table is beyond a limit, as against damaged."""


def read(
    format: str,
    opener: Opener,
    dataset: str | int | None,
    essential: Essential | None,
    max_rows: int,
    max_bytes: int,
) -> Table:
    """Read a binary table, or only its `essential` columns if all would exceed `max_bytes`."""
    length = 0

    def check(rows: int, size: int) -> None:
        nonlocal length
        length = rows
        if rows > max_rows:
            raise _TooLarge(
                f"the table has {rows:,} rows, over the limit of {max_rows:,}. Use fewer rows."
            )
        if size > max_bytes:
            raise _TooLarge(
                f"the table needs over {max_bytes:,} bytes of memory, which is the limit. Keep "
                "fewer columns."
            )

    def read_pieces() -> Iterator[Table]:
        try:
            yield from _READERS[format](opener, dataset, check)
        except (_TooLarge, MemoryError, PermissionError):
            raise
        except Exception as error:  # these libraries raise many kinds on a damaged file
            raise ValueError(
                f"reading the file as {format} fails ({error}). The file may be damaged or cut "
                "short, so download or export it again."
            ) from error

    pieces = read_pieces()
    first = next(pieces, Table())
    if format in ("npy", "npz") or len(first) == length:
        return first

    def size(names: list[str]) -> int:
        return length * sum(first[name].nbytes for name in names) // len(first)

    names = [name for name, column in first.columns.items() if isinstance(column, Column)]
    if size(names) > max_bytes and essential:
        names = essential(first)
    check(length, size(names))
    table = _joined(first, pieces, names, length)
    table.meta["unread"] = [name for name in first.colnames if name not in names]
    return table


def _joined(first: Table, others: Iterator[Table], names: list[str], rows: int) -> Table:
    """The columns `names` of all the pieces, which are copied in one at a time to save memory."""
    values = {name: np.empty((rows, *first[name].shape[1:]), first[name].dtype) for name in names}
    masks = {name: np.zeros(values[name].shape, bool) for name in names}
    done = 0
    for piece in chain([first], others):
        for name in names:
            kind = np.result_type(values[name], piece[name].dtype)  # later text may be longer
            values[name] = values[name].astype(kind, copy=False)
            values[name][done : done + len(piece)] = np.asarray(piece[name])
            masks[name][done : done + len(piece)] = np.ma.getmaskarray(piece[name])
        done += len(piece)
    table = Table()
    for name in names:
        mask = masks.pop(name)
        make = partial(MaskedColumn, mask=mask) if mask.any() else Column
        column = make(values.pop(name), unit=first[name].unit, meta=first[name].meta, copy=False)
        table.add_column(column, name=name, copy=False)
    return table


def _cuts(rows: int, row_bytes: int) -> Iterator[slice]:
    """The rows of each piece. An empty table still has one piece."""
    step = max(1, _PIECE_BYTES // max(row_bytes, 1))
    return (slice(first, first + step) for first in range(0, max(rows, 1), step))


def _only(names: list[str], wanted: str | int | None) -> str:
    """The name of the table that is `wanted`, or of the file's only table."""
    names = [name.strip("/") or "/" for name in names]
    if wanted is None and len(names) == 1:
        return names[0]
    if (name := str(wanted).strip("/") or "/") in names:
        return name
    if not names:
        raise ValueError("the file has no tables. Give a file that holds a table.")
    found = f"{len(names)} tables" if wanted is None else f"no table named {wanted!r}"
    raise ValueError(f"the file has {found}. Choose one of {', '.join(names):.300} with dataset=.")


def _fits(opener: Opener, dataset: str | int | None, check: Check) -> Iterator[Table]:
    with opener() as file, fits.open(file) as units:
        tables = [
            k for k, hdu in enumerate(units) if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
        ]
        if not tables:
            raise ValueError(
                "the file has images but no table. Give a FITS file that has a table extension."
            )
        index = tables[0] if dataset is None else units.index_of(dataset)
        header = units[index].header
    check(header["NAXIS2"], 0)
    cuts = list(_cuts(header["NAXIS2"], header["NAXIS1"]))
    for cut in cuts:
        with opener() as file, fits.open(file) as units:  # anew, which frees the pages that it maps
            hdu = units[index]
            if len(cuts) > 1:
                hdu = type(hdu)(hdu.data[cut], header)
            table = Table(Table.read(hdu), copy=True)
        for number, column in enumerate(table.itercols(), 1):
            if ucd := header.get(f"TUCD{number}") or header.get(f"TBUCD{number}"):
                column.info.meta = {"ucd": ucd}
        yield table


def _hdf5(opener: Opener, dataset: str | int | None, check: Check) -> Iterator[Table]:
    import h5py

    with opener() as raw, h5py.File(raw) as file:
        arrays: dict[str, Any] = {}
        file.visititems(
            lambda name, x: arrays.update({name: x}) if isinstance(x, h5py.Dataset) else None
        )
        if any(x.external or x.is_virtual for x in arrays.values()):
            raise ValueError(
                "the table's data are in another file. Save the table with its data inline"
            )
        tables = [name for name, x in arrays.items() if x.dtype.names]
        # Failing a table of rows, a group of equally long columns is one.
        groups = sorted({x.parent.name for x in arrays.values() if x.ndim == 1})
        name = _only(tables + groups if dataset is not None else tables or groups, dataset)
        if name not in tables:
            columns = {k: x for k, x in file[name].items() if getattr(x, "ndim", 0) == 1}
            check(rows := max(map(len, columns.values())), 0)
            for cut in _cuts(rows, sum(x.dtype.itemsize for x in columns.values())):
                table = Table({key: x[cut] for key, x in columns.items()})
                for key, x in columns.items():
                    unit = x.attrs.get("unit", x.attrs.get("units", ""))
                    table[key].unit = cells.unit(np.asarray(unit).astype(str).item())
                yield table
            return
        check(len(whole := file[name]), 0)
        for cut in _cuts(len(whole), whole.dtype.itemsize):
            with h5py.File(io.BytesIO(), "w") as piece:
                piece.create_dataset("rows", data=whole[cut]).attrs.update(whole.attrs)
                if (description := f"{name}.__table_column_meta__") in file:
                    piece["rows.__table_column_meta__"] = file[description][()]
                yield Table.read(piece, format="hdf5", path="rows")


def _parquet(opener: Opener, dataset: str | int | None, check: Check) -> Iterator[Table]:
    import pyarrow
    from pyarrow import parquet

    with opener() as raw:
        file = parquet.ParquetFile(raw, buffer_size=2**20, pre_buffer=False)
        check(file.metadata.num_rows, 0)
        for batch in file.iter_batches(1 + _PIECE_BYTES // (8 * file.metadata.num_columns)):
            rows = pyarrow.Table.from_batches([batch], file.schema_arrow)
            piece = io.BytesIO()
            parquet.write_table(rows, piece, compression="none", use_dictionary=False)
            yield Table.read(io.BytesIO(piece.getvalue()), format="parquet")


def _array(file: IO[bytes], check: Check) -> Any:
    version, _ = np.lib.format.read_magic(file)
    if version == 1:
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise ValueError("the file holds pickled objects, which could run code. Save plain numbers")
    check(max(shape, default=1), int(np.prod(shape, dtype=float)) * dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _npy(opener: Opener, dataset: str | int | None, check: Check) -> Iterator[Table]:
    with opener() as file:
        yield cells.from_array(_array(file, check))


def _npz(opener: Opener, dataset: str | int | None, check: Check) -> Iterator[Table]:
    with opener() as file, zipfile.ZipFile(file) as archive:
        check(0, sum(member.file_size for member in archive.infolist()))
        arrays = {
            n.removesuffix(".npy"): _array(archive.open(n), check) for n in archive.namelist()
        }
    tables = [name for name, x in arrays.items() if x.ndim == 2 or x.dtype.names]
    columns = {name: x for name, x in arrays.items() if x.ndim == 1 and name not in tables}
    if dataset is None and len(columns) > 1:
        yield Table(columns, copy=False)
    else:
        yield cells.from_array(arrays[_only(tables, dataset)])


_READERS = {"fits": _fits, "hdf5": _hdf5, "parquet": _parquet, "npy": _npy, "npz": _npz}
