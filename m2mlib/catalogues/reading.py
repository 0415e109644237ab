"""Read a star catalogue, and account for every row that cannot be used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from astropy.units import Quantity, UnitBase

from .. import checks
from ..checks import Array, TableLike
from ..model.provenance import ReadingLog
from ..model.units import KM_S, conversion, unit_of
from ..tables import cells
from ..tables.columns import Names
from ..tables.opening import Limits, Opening, open_table
from . import unread
from .columns import StarColumns
from .names import DEPTHS, IN_PARTS, MOTIONS, POSITIONS, QUANTITIES, WITH_ERRORS, without_stand_ins
from .stars import MAX_STARS, Measured, Stars, project

LIMITS = Limits(rows=MAX_STARS, file_bytes=500_000_000, memory_bytes=1_500_000_000)
FASTEST = 3000.0  # km/s: beyond any known star, and below stand-ins for "none" such as 9999
_ROWS_AT_ONCE = 100_000


class Astrometry(StarColumns):
    """The columns of a catalogue.

    `position`, `motion` and `depth` hold the keys of the forms that the table gives them in.
    """

    quantities = QUANTITIES
    with_errors = WITH_ERRORS

    def __init__(
        self, table: Any, names: Names, units: Mapping[str, Any], *, radial_velocities: bool
    ) -> None:
        super().__init__(table, names, units)
        self.position = self._take_first_form(POSITIONS)
        self.motion = self._take_first_form(MOTIONS)
        self.depth = self._take_first_form(DEPTHS)
        self.correlations = [f"{a}_{b}_corr" for a, b in combinations(self.depth + self.motion, 2)]
        for key in self.correlations:
            if key in QUANTITIES:
                self._take(key)
        if radial_velocities:
            self._take("radial_velocity")
        self._finish()


def read(
    source: TableLike,
    *,
    min_parallax_over_error: float = 10.0,
    radial_velocities: bool = True,
    columns: Mapping[str, str | int | None] | None = None,
    units: Mapping[str, str | UnitBase] | None = None,
    errors: Mapping[str, float | Quantity] | None = None,
    keep: Iterable[str] = (),
    format: str | None = None,
    encoding: str | None = None,
    dataset: str | int | None = None,
) -> Stars:
    """Read a catalogue of astrometry, and compute each star's height and Galactic velocity.

    The catalogue needs positions and proper motions, either ICRS or Galactic, and parallaxes or
    distances. Errors, correlations and radial velocities are used if it has them. Columns are found
    by the names in the Notes, by their usual variants (such as VizieR's), or by their Unified
    Content Descriptors. Print the result to check how each column was read.

    Parameters
    ----------
    source : str, Path, Table, DataFrame, dict or ndarray
        A local file, an astropy Table, a pandas DataFrame, a dictionary of columns or an array. A
        file may be delimited text (such as CSV), ECSV, FITS, VOTable, HDF5, Parquet, or any other
        format that `Observations.read` takes. The limit is ten million rows, or for a text file one
        million rows and 500 MB.
    min_parallax_over_error : float, default 10.0
        A star is dropped unless its parallax is more than this many times its error. The distance
        is taken as 1 / parallax, which is biased for poorer parallaxes.
    radial_velocities : bool, default True
        Whether to use the catalogue's radial velocities. If False, only proper motions are used.
    columns : dict, optional
        Your table's names for the standard columns, with the standard name as the key, as in
        `{"parallax": "plx2"}`. A value may also be a column's position from 0, or None to leave
        that quantity out. By default the columns are found automatically.
    units : dict, optional
        Units that replace those in the table, with the standard name as the key, as in
        `{"ra": "rad"}`. A unit also applies to that quantity's error and to the other coordinate of
        a pair, unless the table labels them differently. A column with no unit at all is taken to
        be in the unit that the Notes give.
    errors : dict, optional
        The error to assume for the stars that have none, as in `{"parallax": 0.3}`. Each is in the
        unit of that quantity's column, or is a Quantity. By default a missing error is 0.
    keep : iterable of str, default ()
        Other columns to read from a very large file. If a binary table would take over 1.5 GB of
        memory, only the astrometry and these columns are read. A smaller table is read in full.
    format : str, optional
        The file's format, such as "csv", "fits", "votable", "hdf5" or "parquet". By default the
        content decides.
    encoding : str, optional
        The encoding of a text file. By default it is detected.
    dataset : str or int, optional
        Which table to read from a file that has several: the name or number of a FITS extension, or
        a name in an HDF5 or `.npz` file. The default is the first table of a FITS file, and the
        only table of any other file.

    Returns
    -------
    Stars
        The usable stars, with heights above the Sun in kpc and heliocentric velocities in km/s. A
        row is dropped if its astrometry is missing or impossible, if its parallax is too poor, or
        if it moves across the sky at over 3,000 km/s. `dropped` counts those rows by reason.

    Raises
    ------
    ValueError
        If a column is missing or ambiguous, if a unit is doubtful, or if no row is usable.

    Warns
    -----
    ReliabilityWarning
        If a column that was not read may hold a missing error or radial velocity.

    Notes
    -----
    The standard names and units are those of the Gaia archive, where it has the quantity.

    - `ra` and `dec`, or `l` and `b`: the position, in degrees.
    - `parallax`, in mas, or `distance`, which needs a stated unit.
    - `pmra` and `pmdec`, or `pml` and `pmb`: the proper motion, in mas/yr. The first of each pair
      includes the cosine of the latitude.
    - `radial_velocity`: the heliocentric radial velocity, in km/s.
    - `parallax_error`, `pmra_error` and so on: the standard errors of all but the position.
    - `parallax_pmra_corr`, `parallax_pmdec_corr`, `pmra_pmdec_corr` and `pml_pmb_corr`: the
      correlations of the errors, which are 0 if they are missing.

    No parallax zero-point is applied, and no duplicates or binaries are removed.

    Examples
    --------
    >>> table = m2m.catalogues.mock(500, rng=1)  # or the name of a file
    >>> table.rename_column("parallax", "corrected")
    >>> stars = m2m.catalogues.read(table, columns={"parallax": "corrected"})
    >>> stars.velocity.shape  # two stars are left out for their poor parallaxes
    (498, 3)
    """
    least = checks.positive("min_parallax_over_error", min_parallax_over_error, or_zero=True)
    for name, option in {"columns": columns, "units": units, "errors": errors}.items():
        checks.instance(name, option or {}, Mapping, '{"parallax": ...}')
    names = dict(columns or {})
    kept = [keep] if isinstance(keep, str) else list(keep)

    def find(table: Any) -> Astrometry:
        found = Astrometry(table, names, units or {}, radial_velocities=radial_velocities)
        names.update(found.named)  # positions would shift once columns are left out
        checks.known("column to keep", kept, table.colnames)
        return found

    def essential(first: Any) -> list[str]:
        parts = [part for each in IN_PARTS.values() for part in each]
        wanted = {*find(first).headers.values(), *names.values(), *kept, *parts}
        return [name for name in first.colnames if name in wanted]

    table = open_table(source, Opening(format, encoding, dataset), LIMITS, names, essential)
    astrometry = find(table)
    constants = _constant_errors(astrometry, errors or {})
    log = ReadingLog.of(source)
    astrometry.describe(log)
    astrometry.warn_of_unread_errors(log, supplied=constants)
    if radial_velocities and astrometry.is_missing("radial_velocity"):
        _warn_of_unread_velocities(astrometry, log)
    arrays, usable, dropped, counts = _convert(astrometry, constants, least)
    if not usable.any():
        reasons = "; ".join(f"{why} ({number:,})" for why, number in dropped.items())
        raise ValueError(
            f"None of the catalogue's {len(table):,} rows can be used: {reasons or 'it is empty'}. "
            "Check the columns and their units, or lower min_parallax_over_error."
        )
    notes = list(log.provenance.lines())
    notes += [f"{note}: {number:,}." for note, number in counts.items() if number]
    if too_large := table.meta.get("unread"):
        notes.append(
            f"The table is too large to read in full, so {len(too_large)} columns that are not "
            'astrometry were left out. Name any that you need, as in keep=["bp_rp"].'
        )
    chosen = type(table)()
    for name in table.colnames:  # one at a time, so that the table is never there twice
        chosen.add_column(table.columns.pop(name)[usable], name=name, copy=False)
    chosen.meta.update({k: v for k, v in table.meta.items() if k not in cells.OUR_NOTES})
    findings = log.provenance.findings
    return Stars(**arrays, table=chosen, dropped=dropped, notes=tuple(notes), findings=findings)


def _warn_of_unread_velocities(astrometry: Astrometry, log: ReadingLog) -> None:
    # A catalogue may also hold U, V and W, so here a unit of velocity alone is no sign.
    if names := unread.named_like_velocities(astrometry.unread):
        log.add(
            "unread-column",
            f"The column {names[0]!r} is not read, so only proper motions are used. If that column "
            "is the heliocentric radial velocity, give "
            f'columns={{"radial_velocity": {names[0]!r}}}. If it is not, give '
            "radial_velocities=False to silence this warning.",
        )


def _constant_errors(astrometry: Astrometry, errors: Mapping[str, Any]) -> dict[str, float]:
    """The errors to take where there are none. A plain number is in the unit of its value."""
    errors = {str(key).removesuffix("_error"): error for key, error in errors.items()}
    checks.known("key of errors=", errors, [key for key in WITH_ERRORS if key in astrometry])
    constants = {}
    for key, error in errors.items():
        name = f"the error of {key}"
        standard = (QUANTITIES[key].unit,)
        has_a_unit = conversion(name, unit_of(error), standard) is not None
        factor = 1.0 if has_a_unit else astrometry.factors[key]
        constants[key] = factor * checks.positive(name, error, standard, or_zero=True)
    return constants


def _measured(
    astrometry: Astrometry, rows: slice, constants: dict[str, float]
) -> tuple[Measured, dict[str, Any]]:
    """The astrometry of some rows, and for each assumption the mask of the rows that needed it."""
    assumed = {}

    def with_error(key: str) -> tuple[Array, Array]:
        value, error = astrometry.values(key, rows), astrometry.values(f"{key}_error", rows)
        if key == "radial_velocity":  # a stand-in is made infinite, to be counted as a bad value
            stand_in = np.isnan(without_stand_ins(value)) & ~np.isnan(value)
            stand_in |= np.isnan(without_stand_ins(error, is_error=True)) & (error > 0)
            value = np.where(stand_in & ~np.isnan(value), np.inf, value)
        constant = constants.get(key, 0.0)
        shown = f"{constant:g} {QUANTITIES[key].unit}" if constant else "0"
        lacks_error = np.isnan(error) & ~np.isnan(value)
        assumed[f"Stars whose missing {key} error is taken as {shown}"] = lacks_error
        return value, np.where(np.isnan(error), constant, error)

    parallax, parallax_error = with_error(astrometry.depth[0])
    if astrometry.depth == ("distance",):
        parallax, parallax_error = 1 / parallax, parallax_error / parallax**2
    (along, along_error), (across, across_error) = map(with_error, astrometry.motion)
    radial, radial_error = with_error("radial_velocity")
    correlations = np.array([astrometry.values(key, rows) for key in astrometry.correlations])
    errors = np.array([parallax_error, along_error, across_error])
    lacks_correlations = np.isnan(correlations).any(axis=0) & errors.any(axis=0)
    assumed["Stars whose missing correlations are taken as 0"] = lacks_correlations
    sound = (np.abs(radial) < FASTEST) & (radial_error >= 0) & (radial_error < FASTEST)
    assumed["Radial velocities ignored for a bad value or error"] = ~np.isnan(radial) & ~sound
    longitude, latitude = (astrometry.values(key, rows) for key in astrometry.position)
    return Measured(
        longitude=longitude,
        latitude=latitude,
        parallax=parallax,
        motion=np.array([along, across]),
        errors=errors,
        correlations=np.where(np.isnan(correlations), 0.0, correlations),
        radial=np.where(sound, radial, np.nan),
        radial_error=radial_error,
    ), assumed


def _convert(
    astrometry: Astrometry, constants: dict[str, float], least: float
) -> tuple[dict[str, Any], Any, dict[str, int], Counter[str]]:
    """The arrays of `Stars`, the usable rows, and the counts of the dropped and the assumed."""
    size = len(astrometry.table)
    galactic = astrometry.position == ("l", "b"), astrometry.motion == ("pml", "pmb")
    arrays: dict[str, Any] = {}
    usable = np.ones(size, bool)
    dropped, counts = Counter[str](), Counter[str]()
    done = 0
    for first in range(0, size, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        good = usable[rows]  # a view, through which `usable` is changed
        with np.errstate(all="ignore"):  # from rows that an earlier test has dropped
            found, assumed = _measured(astrometry, rows, constants)
            for why, passed in _tests(found, least):
                dropped[why] += int(np.sum(good & ~passed))
                good &= passed
        counts.update({note: int(np.sum(which & good)) for note, which in assumed.items()})
        found = Measured(*(part[..., good] for part in found))
        for name, values in project(found, *galactic).items():
            if name not in arrays:
                arrays[name] = np.empty((size, *values.shape[1:]), values.dtype)
            arrays[name][done : done + len(values)] = values
        done += int(good.sum())
    return {name: x[:done] for name, x in arrays.items()}, usable, dict(+dropped), counts


def _tests(found: Measured, least: float) -> Iterator[tuple[str, Any]]:
    """Each reason to drop a row, with the rows that pass. A row counts under its first failure."""
    parallax, errors = found.parallax, found.errors
    yield "no valid position", (np.abs(found.longitude) <= 360) & (np.abs(found.latitude) <= 90)
    yield "no parallax", np.isfinite(parallax)
    yield "no proper motion", np.isfinite(found.motion).all(axis=0)
    yield "an error is negative or infinite", np.all(np.isfinite(errors) & (errors >= 0), axis=0)
    yield "parallax not positive", parallax > 0
    yield f"parallax over error not above {least:g}", parallax > least * errors[0]
    a, b, c = found.correlations
    determinant = 1 + 2 * a * b * c - a**2 - b**2 - c**2  # of the correlation matrix
    in_range = np.all(np.abs(found.correlations) <= 1, axis=0)
    yield "impossible correlations", in_range & (determinant >= 0)
    yield f"faster than {FASTEST:g} km/s", KM_S * np.hypot(*found.motion) / parallax < FASTEST
