"""Save Observations as a table with one row a point."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from .. import checks
from ..disc.constraints import Constraint, VelocityHistogram
from ..model.observations import Observations
from ..results.atomic import replacing
from .schema import KERNELS, KINDS

_FORMATS = {
    ".csv": "ascii.csv",
    ".tsv": "ascii.tab",
    ".txt": "ascii.basic",
    ".dat": "ascii.basic",
    ".ecsv": "ascii.ecsv",
    ".fits": "fits",
    ".vot": "votable",
    ".xml": "votable",
}
_MOST_CORRELATED = 500  # a FITS table has at most 999 columns
_NAMES = {kind: name for name, kind in (KINDS | KERNELS).items()}
# A constraint does not know which unit its density is in, so none is claimed.
_UNITS = {
    "z": "kpc",
    "kernel_width": "kpc",
    "v2": "km2/s2",
    "density_v2": "km2/s2",
    "mean_v": "km/s",
    "z_min": "kpc",
    "z_max": "kpc",
    "v_min": "km/s",
    "v_max": "km/s",
}


def _obstacle(constraint: Constraint) -> str | None:
    """What a table would lose of `constraint`."""
    for part in (constraint, constraint.kernel):
        if type(part) not in _NAMES:
            return f"a {type(part).__name__}"
    large = constraint.covariance is not None and len(constraint) > _MOST_CORRELATED
    return f"a covariance of over {_MOST_CORRELATED} points" if large else None


def _extras(constraint: Constraint) -> dict[str, Any]:
    """The columns that only some constraints fill."""
    extras: dict[str, Any] = {}
    if isinstance(constraint, VelocityHistogram):
        extras["z_min"], extras["z_max"] = constraint.z_range
        extras["v_min"], extras["v_max"] = constraint.velocity_bins
    if np.ndim(constraint.population):
        extras |= {f"population_{k}": share for k, share in enumerate(constraint.population)}
    if constraint.covariance is not None:
        extras |= {f"covariance_{k}": column for k, column in enumerate(constraint.covariance.T)}
    return extras


def _table(data: Observations, *, units_in_names: bool) -> Table:
    sizes = [len(constraint) for constraint in data]
    columns: dict[str, Any] = {
        "constraint": np.repeat(np.arange(len(data)) + 1, sizes),
        "z": data.z,
        "kernel": np.repeat([_NAMES[type(c.kernel)] for c in data], sizes),
        "kernel_width": np.concatenate([np.broadcast_to(c.kernel.width, len(c)) for c in data]),
    }
    quantities = np.repeat([_NAMES[type(c)] for c in data], sizes)
    for name in KINDS:
        if name in quantities:
            columns[name] = MaskedColumn(data.value, mask=quantities != name)
            columns[f"{name}_error"] = MaskedColumn(data.error, mask=quantities != name)
    if any(np.ndim(c.population) or c.population for c in data):
        numbers = np.repeat([-1 if np.ndim(c.population) else c.population for c in data], sizes)
        columns["population"] = MaskedColumn(numbers, mask=numbers < 0)
    for number, constraint in enumerate(data, 1):
        for name, values in _extras(constraint).items():
            column = columns.setdefault(name, MaskedColumn(np.zeros(data.size), mask=True))
            column[columns["constraint"] == number] = values
    table = Table(columns)
    for name in columns:
        if data.physical and (unit := _UNITS.get(name.removesuffix("_error"))):
            table[name].unit = unit
            if units_in_names:
                table.rename_column(name, f"{name} ({unit})")
    return table


def write(data: Observations, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """See `Observations.write`."""
    path = Path(path).expanduser()
    checks.known("file ending", [path.suffix.lower()], _FORMATS)
    format = _FORMATS[path.suffix.lower()]
    for constraint in data:
        if obstacle := _obstacle(constraint):
            raise ValueError(
                f"A table cannot hold {obstacle}, so {constraint!r} cannot be written. "
                "Write the other constraints, and build this one in code."
            )
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Give overwrite=True to replace it.")
    table = _table(data, units_in_names=format not in ("ascii.ecsv", "fits", "votable"))
    with replacing(path) as draft:
        table.write(str(draft), format=format)
