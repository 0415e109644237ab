"""Fits and chains in netCDF files, laid out so that ArviZ opens a chain directly."""

import json
import os
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import __version__, encoding
from .checks import Array
from .model import Model
from .outside import Tabulated
from .potentials import Potential
from .results import Chain, Fit

FORMAT_VERSION = 1
_DRAWS = "result.draws."


def _tree(result: Fit | Chain) -> Any:
    import xarray as xr

    arrays: dict[str, Array] = {}
    description = json.dumps(encoding.encode(result, arrays))
    attributes = {
        "m2mlib_format": FORMAT_VERSION,
        "m2mlib_version": __version__,
        "description": description,
        "checksum": encoding.checksum(description, arrays),
    }
    data = result.fit.data if isinstance(result, Chain) else result.data
    observed = {"z": data.z, "value": data.value, "error": data.error}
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
    if isinstance(result, Chain):
        chains, draws = result["chi2"].shape
        groups["posterior"] = xr.Dataset(
            {name: (("chain", "draw"), x) for name, x in result.draws.items()},
            coords={"chain": np.arange(chains), "draw": np.arange(draws)},
        )
    return xr.DataTree.from_dict(groups)


def save(result: Fit | Chain, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that a file already there is never half replaced."""
    path, tree = Path(path).expanduser().resolve(), _tree(result)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        tree.to_netcdf(partial, engine="h5netcdf")
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, potential: Potential | None = None) -> Any:
    """Read a saved Fit or Chain.

    A file holds no code, so a potential that is not built in comes back as a fixed table of its
    force. Give the original as `potential` to make its parameters free again.
    """
    import xarray as xr

    path = Path(path).expanduser()
    path.open("rb").close()  # a missing or unreadable file is reported as such, not as damage
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_cf=False) as tree:
            attributes, version = tree.attrs, int(tree.attrs["m2mlib_format"])
            if version <= FORMAT_VERSION:
                arrays = {str(k): x.to_numpy() for k, x in tree["arrays"].data_vars.items()}
                draws = tree["posterior"].data_vars if "posterior" in tree else {}
                arrays |= {f"{_DRAWS}{k}": x.to_numpy() for k, x in draws.items()}
                description = attributes["description"]
                if encoding.checksum(description, arrays) != attributes["checksum"]:
                    raise ValueError("its contents do not match their checksum")
                result = encoding.decode(json.loads(description), arrays)
    except Exception as error:  # HDF5 reports damage in many ways
        raise ValueError(
            f"{str(path)!r} is damaged, or was not saved by m2mlib ({error}). It is untouched. "
            "Restore it from a copy, or choose another file."
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{str(path)!r} has the newer file format {version}. Upgrade m2mlib.")
    if potential is None:
        return result
    fit = result.fit if isinstance(result, Chain) else result
    fit = replace(fit, model=_revived(fit.model, potential), start=_revived(fit.start, potential))
    return replace(result, fit=fit) if isinstance(result, Chain) else fit


def _revived(model: Model, potential: Potential) -> Model:
    saved = model.potential
    if list(potential.parameters) == list(saved.parameters) and len(potential.terms) == len(
        saved.terms
    ):
        potential = potential.with_parameters(**saved.parameters)
        if all(
            np.allclose(new.force(old.heights), old.forces, rtol=1e-6, atol=0)
            if isinstance(old, Tabulated)
            else new == old
            for new, old in zip(potential.terms, saved.terms, strict=True)
        ):
            return replace(model, potential=potential)
    raise ValueError(
        f"{potential!r} is not the potential that was saved, {saved!r}. Give that one."
    )
