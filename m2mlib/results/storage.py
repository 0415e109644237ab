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
_Group = dict[str, tuple[list[str], Any]]  # each variable's dimensions and values, by its name


def write(
    path: str | os.PathLike[str],
    result: Any,
    data: Observations,
    draws: Mapping[str, Array] | None = None,
) -> None:
    """Save `result`. Its `data` and any `draws` go where other tools look for them."""
    arrays: dict[str, Array] = {}
    description = json.dumps(encoding.encode(result, arrays))
    attributes = {
        "m2mlib_format": FORMAT_VERSION,
        "m2mlib_version": __version__,
        "description": description,
        "checksum": encoding.checksum(description, arrays),
    }
    observed = {data[0].axis: data.coordinate, "value": data.value, "error": data.error}
    groups: dict[str, _Group] = {
        "observed_data": {name: (["point"], x) for name, x in observed.items()},
        "arrays": {
            name: ([f"axis{k}_{size}" for k, size in enumerate(x.shape)], x)
            for name, x in arrays.items()
            if not name.startswith(_DRAWS)
        },
    }
    if draws is not None:
        chains, length = draws["chi2"].shape
        groups["posterior"] = {
            "chain": (["chain"], np.arange(chains)),
            "draw": (["draw"], np.arange(length)),
            **{name: (["chain", "draw"], x) for name, x in draws.items()},
        }
    try:
        with replacing(path) as draft:
            _write_netcdf(draft, attributes, groups)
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


def _write_groups(file: Any, attributes: dict[str, Any], groups: dict[str, _Group]) -> None:
    # xarray is not used here, because its lock cannot take a file object while Dask is running.
    import h5netcdf

    with h5netcdf.File(file, "w") as root:
        root.attrs.update(attributes)
        for group_name, variables in groups.items():
            group = root.create_group(group_name)
            for name, (dimensions, values) in variables.items():
                for dimension, size in zip(dimensions, values.shape, strict=True):
                    if dimension not in group.dimensions:
                        group.dimensions[dimension] = size
                variable = group.create_variable(name, tuple(dimensions), values.dtype)
                if values.size:
                    variable[...] = values


def _write_netcdf(path: Path, attributes: dict[str, Any], groups: dict[str, _Group]) -> None:
    """Write a netCDF file, and raise any error only after HDF5 has closed it."""
    # Ctrl-C within the file's methods would be a failed write too. It reaches only the main thread.
    with _FileThatDefersErrors(path, "w+") as file, ThreadPoolExecutor(1) as thread:
        error = thread.submit(_write_groups, file, attributes, groups).exception()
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
