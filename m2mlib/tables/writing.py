"""Save Observations as a table with one row a point."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from .. import checks
from ..model.observations import Observations
from ..results.storage import replacing
from ..sphere.counts import StarCounts, VelocityCounts
from ..sphere.star_velocities import StarVelocities
from .schema import KERNELS, KINDS, RING_KINDS, SPEEDS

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
_NAMES = {kind: name for name, kind in (*KINDS.items(), *RING_KINDS.items(), *KERNELS.items())}
_NAMES |= dict.fromkeys([StarCounts, VelocityCounts], "count")
_NAMES[StarVelocities] = "star_v"
# A constraint does not know which unit its density is in, so none is claimed.
_SPEED_POWERS = {"v2": 2, "density_v2": 2, "v4": 4, "mean_v": 1, "star_v": 1}


def _obstacle(constraint: Any) -> str | None:
    """What a table would lose of `constraint`."""
    for part in (constraint, constraint.kernel):
        if type(part) not in _NAMES:
            return f"a {type(part).__name__}"
    large = constraint.covariance is not None and len(constraint) > _MOST_CORRELATED
    return f"a covariance of over {_MOST_CORRELATED} points" if large else None


def _columns(c: Any) -> dict[str, tuple[Any, str]]:
    """The values and the unit of each column that one constraint fills."""
    length = "arcmin" if getattr(c, "angular", False) else "kpc"
    top, bottom = ("mas", "yr") if getattr(c, "proper_motion", False) else ("km", "s")
    stem, speed = _NAMES[type(c)], f"{top}/{bottom}"
    name = f"{stem}_{c.component}" if c.geometry == "sphere" and c.per_star else stem
    power = _SPEED_POWERS.get(stem, 0)
    unit = {0: "", 1: speed}.get(power, f"{top}{power}/{bottom}{power}")
    columns = {
        c.axis: (c.coordinate, length),
        "kernel": (_NAMES[type(c.kernel)], ""),
        "kernel_width": (c.kernel.width, length),
        name: (c.value, unit),
    }
    if not c.counted:
        columns[f"{name}_error"] = c.error, unit
    if stem == "fraction":
        low, high = getattr(c, f"{c.axis}_range")
        columns |= {f"{c.axis}_min": (low, length), f"{c.axis}_max": (high, length)}
    if np.isfinite(c.velocity_bins).any():
        columns |= {key: (x, speed) for key, x in zip(SPEEDS, c.velocity_bins, strict=True)}
    if c.individual:
        columns |= {"star_weight": (c.weight, ""), "star_log_odds": (c.log_odds, "")}
    if c.star_list:
        columns["star_distance"] = c.star_list.distance, "kpc"
    series = {
        "population": c.population if np.ndim(c.population) else (),
        "covariance": () if c.covariance is None else c.covariance.T,
        "blur": getattr(c, "velocity_errors", ()),
        "mixture": getattr(c, "rough", ()),
    }
    return columns | {f"{key}_{k}": (x, "") for key in series for k, x in enumerate(series[key])}


def _table(data: Observations, *, units_in_names: bool) -> Table:
    numbers = np.repeat(np.arange(len(data)) + 1, [len(constraint) for constraint in data])
    columns: dict[str, Any] = {"constraint": numbers}
    units: dict[str, str] = {}
    several = any(np.ndim(c.population) or c.population for c in data)
    longest_name = max(len(c.population_name) for c in data)
    kinds: dict[str, Any] = {"kernel": "U12", "population_name": f"U{longest_name}"}
    kinds |= {"population": int, "fit_background": int}
    for number, c in enumerate(data, 1):
        own = {"population": (c.population, "")} if several and not np.ndim(c.population) else {}
        if c.population_name:
            own["population_name"] = c.population_name, ""
        if not getattr(c, "fit_background", True):
            own["fit_background"] = 0, ""
        for name, (values, unit) in (_columns(c) | own).items():
            kind = kinds.get(name, float)
            column: Any = columns.setdefault(
                name, MaskedColumn(np.zeros(data.size, kind), mask=True)
            )
            column[numbers == number] = values
            if units.setdefault(name, unit) != unit:
                raise ValueError(
                    f"{name} would be in both {units[name]} and {unit}. Write two tables."
                )
    table = Table(columns)
    physical = data.physical or any("arcmin" in unit or "mas" in unit for unit in units.values())
    for name, unit in units.items():
        if physical and unit:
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
