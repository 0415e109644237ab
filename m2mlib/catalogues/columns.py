"""Find the astrometry in a table, under the Gaia archive's names or VizieR's."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u

from .. import checks
from ..checks import Array
from ..tables import cells

# The archive's name, its unit, and other names in order of preference. Letter case is ignored.
COLUMNS = {
    "ra": ("deg", "RA_ICRS RAICRS RAdeg RAJ2000 _RAJ2000"),
    "dec": ("deg", "DE_ICRS DEICRS DEdeg DEJ2000 _DEJ2000"),
    "parallax": ("mas", "Plx"),
    "parallax_error": ("mas", "e_Plx"),
    "pmra": ("mas/yr", ""),
    "pmra_error": ("mas/yr", "e_pmRA"),
    "pmdec": ("mas/yr", "pmDE"),
    "pmdec_error": ("mas/yr", "e_pmDE"),
    "parallax_pmra_corr": ("", "PlxpmRAcor"),
    "parallax_pmdec_corr": ("", "PlxpmDEcor"),
    "pmra_pmdec_corr": ("", "pmRApmDEcor"),
    "radial_velocity": ("km/s", "RV dr2_radial_velocity RVDR2"),
    "radial_velocity_error": ("km/s", "e_RV dr2_radial_velocity_error e_RVDR2"),
}
REQUIRED = list(COLUMNS)[:8]
_HEADER = re.compile(r"\s*(.*?)\s*(\(.*\)|\[.*\])?\s*", re.DOTALL)


def extract(
    table: Any, names: Mapping[str, str], units: Mapping[str, Any], *, radial_velocities: bool
) -> dict[str, Array]:
    """The columns that `table` has, with the archive's names and units and NaN where empty."""
    checks.known("quantity", [*names, *units], COLUMNS)
    checks.known("column", names.values(), table.colnames)
    wanted = [key for key in COLUMNS if radial_velocities or not key.startswith("radial")]
    found = {key: name for key in wanted if (name := names.get(key) or _find(table, key))}
    paired = ["radial_velocity_error"] * ("radial_velocity" in found)
    if missing := [key for key in REQUIRED + paired if key not in found]:
        raise ValueError(
            f"The catalogue has no column for {', '.join(missing)}. Its columns are "
            f"{', '.join(table.colnames):.300}. Export what is missing, or name it with "
            f'columns={{"{missing[0]}": "your name"}}.'
        )
    stated = {key: units.get(key, _stated_unit(table, name)) for key, name in found.items()}
    columns = {}
    for key, name in found.items():
        # An error with no unit of its own is in that of its value.
        unit = stated.get(key.removesuffix("_error")) if stated[key] is None else stated[key]
        columns[key] = _numbers(table, name) * _factor(key, name, unit)
    unlabelled = stated["ra"] is None or stated["dec"] is None
    small = not np.any(np.abs(columns["dec"]) > np.pi / 2) and not np.any(columns["ra"] > 2 * np.pi)
    if unlabelled and small and np.isfinite(columns["ra"]).any():
        raise ValueError(
            f"Every {found['ra']} is under 2π and every {found['dec']} is within π/2, so they may "
            'be in radians. Say which with units={"ra": "rad", "dec": "rad"}, or with "deg".'
        )
    return columns


def _split(name: str) -> tuple[str, str]:
    """A header such as "Parallax [mas]" as ("parallax", "mas")."""
    match = _HEADER.fullmatch(name)
    assert match
    return re.sub(r"[\s-]+", "_", match[1]).lower(), cells.unbracketed(match[2] or "")


def _find(table: Any, key: str) -> str | None:
    for alias in [key, *COLUMNS[key][1].lower().split()]:
        names = [name for name in table.colnames if _split(name)[0] == alias]
        if len(names) > 1:
            raise ValueError(
                f"Both {names[0]!r} and {names[1]!r} could be {key}. "
                f'Choose with columns={{"{key}": "{names[0]}"}}.'
            )
        if names:
            return names[0]
    return None


def _stated_unit(table: Any, name: str) -> Any:
    unit = table[name].unit
    return unit if unit is not None and str(unit) else (_split(name)[1] or None)


def _factor(key: str, name: str, unit: Any) -> float:
    """What converts a column to the archive's unit."""
    if unit is None:
        return 1.0
    if isinstance(unit, str | u.UnrecognizedUnit):
        # Gaia DR1 spelt its units as "Angular Velocity[mas/year]" and "Dimensionless[see ...]".
        text = re.sub(r"^Dimensionless.*|^[A-Z][A-Za-z ]+\[(.*)\]$", r"\1", str(unit))
        unit = cells.unit(text)
    wanted = COLUMNS[key][0]
    if not unit.is_equivalent(wanted):
        raise ValueError(
            f"Column {name!r} is in {str(unit)!r}, which does not convert to "
            f'{wanted or "a pure number"}. If that label is wrong, give units={{"{key}": ...}}.'
        )
    return float(unit.to(wanted))


def _numbers(table: Any, name: str) -> Array:
    column = table[name]
    if column.ndim != 1:
        raise ValueError(f"Column {name!r} has several values in each row. Give one for each star.")
    empty = np.ma.getmaskarray(column)
    if column.dtype.kind in "fiu":
        return np.where(empty, np.nan, np.asarray(column, dtype=np.float64))
    filled = np.flatnonzero(~empty)
    if not filled.size:
        return np.full(len(column), np.nan)
    # With no cell that is plainly text, the trouble is a comma that may separate thousands.
    tests = (lambda cell: not cells.is_number(cell)), (lambda cell: "," in cell), bool
    row = next(i for odd in tests for i in filled if odd(str(column[i])))
    where = f"line {table.meta['lines'][row]}" if "lines" in table.meta else f"row {row + 1}"
    raise ValueError(
        f"Column {name!r} has {str(column[row])!r:.40} in {where}, which is not a plain number. "
        "Write numbers with a decimal point, and angles in decimal degrees, or empty the cell."
    )
