"""Read a star catalogue, and account for every row that cannot be used."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..tables.opening import open_table
from .columns import COLUMNS, extract
from .stars import CORRELATIONS, KM_S, MAX_STARS, Stars, project

MAX_BYTES = 500_000_000
FASTEST = 3000.0  # km/s: beyond any known star, and below stand-ins for "none" such as 9999


def read(
    source: Any,
    *,
    min_parallax_over_error: float = 10.0,
    radial_velocities: bool = True,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, Any] | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> Stars:
    """Read a Gaia archive or VizieR export: a path, a Table or a DataFrame. Print the result.

    It needs ICRS positions, and parallaxes and proper motions with their errors. Correlations are
    used if it has them, and so are radial velocities unless `radial_velocities` is False.
    `columns` maps the archive's names to yours, as in {"parallax": "plx_corrected"}, and `units`
    maps them to units that replace the file's. With no unit, the archive's is assumed.
    """
    least = checks.positive("min_parallax_over_error", min_parallax_over_error, or_zero=True)
    for name, option in {"columns": columns, "units": units}.items():
        checks.instance(name, option or {}, Mapping, '{"parallax": ...}')
    table = open_table(
        source, max_bytes=MAX_BYTES, max_rows=MAX_STARS, format=format, encoding=encoding
    )
    found = extract(table, columns or {}, units or {}, radial_velocities=radial_velocities)
    found = {key: found.get(key, np.full(len(table), np.nan)) for key in COLUMNS}
    uncorrelated = np.any([np.isnan(found[key]) for key in CORRELATIONS], axis=0)
    found |= {key: np.where(np.isnan(found[key]), 0.0, found[key]) for key in CORRELATIONS}

    keep, dropped = np.ones(len(table), bool), {}
    with np.errstate(all="ignore"):  # from rows that an earlier test has dropped
        for why, good in _tests(found, least):
            if number := int(np.sum(keep & ~good)):
                dropped[why] = number
            keep &= good
    if not keep.any():
        reasons = "; ".join(f"{why} ({number:,})" for why, number in dropped.items())
        raise ValueError(
            f"None of the catalogue's {len(table):,} rows can be used: {reasons or 'it is empty'}. "
            "Check the columns and their units, or lower min_parallax_over_error."
        )
    found = {key: values[keep] for key, values in found.items()}
    radial, error = found["radial_velocity"], found["radial_velocity_error"]
    sound = (np.abs(radial) < FASTEST) & (error > 0) & (error < FASTEST)
    found["radial_velocity"] = np.where(sound, radial, np.nan)
    notes = {
        "Stars whose missing correlations are taken as 0": np.sum(uncorrelated[keep]),
        "Radial velocities ignored for a bad value or error": np.sum(~np.isnan(radial) & ~sound),
    }
    table.meta.pop("lines", None)
    return Stars(
        **project(found),
        table=table[keep],
        dropped=dropped,
        notes=tuple(f"{note}: {number:,}." for note, number in notes.items() if number),
    )


def _tests(found: dict[str, Array], least: float) -> Iterator[tuple[str, Any]]:
    """Each reason to drop a row, with the rows that pass. A row counts under its first failure."""
    parallax, pmra, pmdec = found["parallax"], found["pmra"], found["pmdec"]
    errors = np.array([found[f"{key}_error"] for key in ("parallax", "pmra", "pmdec")])
    a, b, c = correlations = np.array([found[key] for key in CORRELATIONS])
    yield "no valid position", (np.abs(found["ra"]) <= 360) & (np.abs(found["dec"]) <= 90)
    yield "no parallax", np.isfinite(parallax)
    yield "no proper motion", np.isfinite(pmra) & np.isfinite(pmdec)
    yield "an error is missing or not positive", np.all(np.isfinite(errors) & (errors > 0), axis=0)
    yield "parallax not positive", parallax > 0
    yield f"parallax over error not above {least:g}", parallax / errors[0] > least
    determinant = 1 + 2 * a * b * c - a**2 - b**2 - c**2
    yield "impossible correlations", np.all(np.abs(correlations) <= 1, axis=0) & (determinant >= 0)
    yield f"faster than {FASTEST:g} km/s", KM_S * np.hypot(pmra, pmdec) / parallax < FASTEST
