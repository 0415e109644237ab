"""`Observations.write`: save constraints as a table with one row for each point."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import MaskedColumn, Table

from .. import checks
from ..model.constraints import BaseConstraint
from ..model.observations import Observations
from ..results.storage import replacing
from .profiles import GEOMETRIES_WITH_TABLES, KERNELS, VELOCITY_EDGES, table_class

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
_KERNEL_NAMES = {kind: name for name, kind in KERNELS.items()}


class _Cells(NamedTuple):
    """What one constraint puts in one column."""

    values: Any
    unit: str = ""
    dtype: Any = float


def write(data: Observations, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """See `Observations.write`."""
    path = Path(path).expanduser()
    checks.known("file ending", [path.suffix.lower()], _FORMATS)
    format = _FORMATS[path.suffix.lower()]
    for constraint in data:
        if obstacle := _obstacle(constraint):
            raise ValueError(
                f"A table cannot hold {obstacle}, so {constraint!r} cannot be written. Write an "
                "Observations that has only the other constraints, and rebuild this constraint "
                "in your code."
            )
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Give overwrite=True to replace it.")
    table = _table(data, units_in_names=format not in ("ascii.ecsv", "fits", "votable"))
    with replacing(path) as draft:
        table.write(str(draft), format=format)


def _obstacle(constraint: BaseConstraint) -> str | None:
    """What a table would lose of `constraint`, if anything."""
    has_tables = constraint.geometry in GEOMETRIES_WITH_TABLES
    if not has_tables or type(constraint) not in table_class(constraint.geometry).writable:
        return f"a {type(constraint).__name__}"
    if type(constraint.kernel) not in _KERNEL_NAMES:
        return f"a {type(constraint.kernel).__name__}"
    if constraint.covariance is not None and len(constraint) > _MOST_CORRELATED:
        return f"a covariance of over {_MOST_CORRELATED} points"
    return None


def _columns(c: BaseConstraint, data: Observations) -> dict[str, _Cells]:
    """The cells that the constraint `c`, which is one of `data`, fills in each column."""
    written = table_class(c.geometry).written(c)
    columns = {
        c.axis: _Cells(c.coordinate, written.length_unit),
        "kernel": _Cells(_KERNEL_NAMES[type(c.kernel)], dtype="U12"),
        "kernel_width": _Cells(c.kernel.width, written.length_unit),
        written.key: _Cells(c.value, written.unit),
    }
    if not c.counted:
        columns[f"{written.key}_error"] = _Cells(c.error, written.unit)
    if written.extent is not None:
        columns[f"{c.axis}_min"] = _Cells(written.extent[0], written.length_unit)
        columns[f"{c.axis}_max"] = _Cells(written.extent[1], written.length_unit)
    if np.isfinite(c.velocity_bins).any():
        for key, edges in zip(VELOCITY_EDGES, c.velocity_bins, strict=True):
            columns[key] = _Cells(edges, written.velocity_unit)
    columns |= {key: _Cells(values, unit) for key, (values, unit) in written.columns.items()}

    is_a_mix = np.ndim(c.population) > 0
    series = {
        "population": c.population if is_a_mix else (),
        "covariance": () if c.covariance is None else c.covariance.T,
        **written.series,
    }
    for stem, entries in series.items():
        columns |= {f"{stem}_{k}": _Cells(entry) for k, entry in enumerate(entries)}
    if not is_a_mix and any(np.ndim(other.population) or other.population for other in data):
        columns["population"] = _Cells(c.population, dtype=int)
    if c.population_name:
        longest = max(len(other.population_name) for other in data)
        columns["population_name"] = _Cells(c.population_name, dtype=f"U{longest}")
    return columns | {key: _Cells(flag, dtype=int) for key, flag in written.flags.items()}


def _table(data: Observations, *, units_in_names: bool) -> Table:
    """All the constraints, numbered from 1. A cell that a constraint does not fill is masked."""
    numbers = np.repeat(np.arange(len(data)) + 1, [len(constraint) for constraint in data])
    columns: dict[str, Any] = {"constraint": numbers}
    units: dict[str, str] = {}
    for number, constraint in enumerate(data, 1):
        for name, (values, unit, dtype) in _columns(constraint, data).items():
            if name not in columns:
                columns[name] = MaskedColumn(np.zeros(data.size, dtype), mask=True)
            columns[name][numbers == number] = values
            if units.setdefault(name, unit) != unit:
                raise ValueError(
                    f"The column {name} would be in both {units[name]} and {unit}, but a column "
                    "can have only one unit. Write the constraints of each unit to a separate "
                    "file."
                )
    table = Table(columns)
    physical = data.physical or any("arcmin" in unit or "mas" in unit for unit in units.values())
    for name, unit in units.items():
        if physical and unit:
            table[name].unit = unit
            if units_in_names:
                table.rename_column(name, f"{name} ({unit})")
    return table
