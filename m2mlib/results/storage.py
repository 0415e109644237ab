"""Results in netCDF files, laid out so that ArviZ opens a chain directly."""

import io
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..checks import Array
from ..model.observations import Observations
from . import encoding

FORMAT_VERSION = 4
_DRAWS = "result.draws."


def write(
    path: str | os.PathLike[str],
    result: Any,
    data: Observations,
    draws: Mapping[str, Array] | None = None,
) -> None:
    """Save `result`. Its `data` and any `draws` go where other tools look for them."""
    import xarray as xr

    arrays: dict[str, Array] = {}
    description = json.dumps(encoding.encode(result, arrays))
    attributes = {
        "m2mlib_format": FORMAT_VERSION,
        "m2mlib_version": __version__,
        "description": description,
        "checksum": encoding.checksum(description, arrays),
    }
    observed = {data[0].axis: data.coordinate, "value": data.value, "error": data.error}
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "observed_data": xr.Dataset({name: ("point", x) for name, x in observed.items()}),
        "arrays": xr.Dataset(
            {
                name: ([f"axis{k}_{size}" for k, size in enumerate(x.shape)], x)
                for name, x in arrays.items()
                if not name.startswith(_DRAWS)
            }
        ),
    }
    if draws is not None:
        chains, length = draws["chi2"].shape
        groups["posterior"] = xr.Dataset(
            {name: (("chain", "draw"), x) for name, x in draws.items()},
            coords={"chain": np.arange(chains), "draw": np.arange(length)},
        )
    try:
        with replacing(path) as draft:
            _write_netcdf(xr.DataTree.from_dict(groups), draft)
    except OSError as error:
        if error.errno is None:  # one of our own, which has its cure already
            raise
        raise OSError(
            error.errno,
            f"{os.strerror(error.errno)}, so {os.fspath(path)!r} could not be saved. Any earlier "
            "file of that name is unchanged, and the result is still in memory. Save it to "
            "another folder, or again once the cause is removed.",
        ) from error


class _FileThatDefersErrors(io.FileIO):
    """A file that keeps its first error in writing, and from then on only pretends to write.

    HDF5 cannot close a file after a failed write, and then crashes the interpreter (h5py issue
    914). So HDF5 must never learn of the failure.
    """

    error: OSError | None = None

    def write(self, buffer: Any) -> int:
        whole = memoryview(buffer).cast("B")
        remaining = whole
        try:
            while remaining and not self.error:  # a disk that is filling up takes only a part
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.error = error.with_traceback(None)  # its frames would outlive HDF5's buffer
        self.seek(len(remaining), os.SEEK_CUR)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def _write_netcdf(tree: Any, path: Path) -> None:
    """Write an xarray DataTree, and raise any error only after HDF5 has closed the file."""
    # Ctrl-C within the file's methods would be a failed write too. It reaches only the main thread.
    with _FileThatDefersErrors(path, "w+") as file, ThreadPoolExecutor(1) as thread:
        writing = thread.submit(tree.to_netcdf, file, engine="h5netcdf")
        error = writing.exception()
    if cause := file.error or error:
        raise cause


def read(path: str | os.PathLike[str]) -> Any:
    """The result in a file that `write` made."""
    import xarray as xr

    path = Path(path).expanduser()
    path.open("rb").close()  # a missing or unreadable file is reported as such, not as damage
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_cf=False, cache=False) as tree:
            attributes, version = tree.attrs, int(tree.attrs["m2mlib_format"])
            if version <= FORMAT_VERSION:
                arrays = {str(k): x.to_numpy() for k, x in tree["arrays"].data_vars.items()}
                draws = tree["posterior"].data_vars if "posterior" in tree else {}
                arrays |= {f"{_DRAWS}{k}": x.to_numpy() for k, x in draws.items()}
                description = attributes["description"]
                if encoding.checksum(description, arrays) != attributes["checksum"]:
                    raise ValueError("its contents do not match their checksum")
                return encoding.decode(json.loads(description), arrays)
    except BlockingIOError as error:
        raise BlockingIOError(
            f"{str(path)!r} is locked by a program that has it open. Close it there, and try again."
        ) from error
    except (MemoryError, PermissionError, ImportError):
        raise  # no fault of the file's
    except Exception as error:  # HDF5 reports damage in many ways
        raise ValueError(
            f"{str(path)!r} is damaged, or was not saved by m2mlib ({error}). The file has not "
            "been changed. If it is a saved result, restore it from a copy. If it is a table of "
            "data, open it with Observations.read."
        ) from error
    raise ValueError(
        f"{str(path)!r} was saved by a newer release, in file format {version}, and this release "
        f"reads formats up to {FORMAT_VERSION}. Upgrade m2mlib."
    )


def format_of(path: str | os.PathLike[str]) -> int:
    """The format version of a file that `read` has accepted."""
    import h5netcdf

    with h5netcdf.File(Path(path).expanduser()) as file:
        return int(file.attrs["m2mlib_format"])


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which then takes the place and the mode of the file at `path`."""
    path = Path(path).expanduser().resolve()  # replace what a link points to, and keep the link
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network drives cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
