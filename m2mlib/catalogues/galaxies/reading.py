"""`galaxy.from_maps`: from tables of kinematics and of pixels to a galaxy's constraints."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...galaxy import maps
from ...galaxy.bins import FEWEST_BINS, MOST_BINS, Bins
from ...galaxy.mge import ARCSEC, DEGREES, MGE
from ...model.observations import Observations
from ...model.provenance import ReadingLog
from ...tables.columns import Options, divided_names, split_by_file
from ...tables.opening import Opening, open_table
from .. import unread
from ..names import Quantity, without_placeholders
from . import dynamite
from .columns import LIMITS, GalaxyColumns, angle_named
from .pixels import Pixels, from_kinematics, from_table

_PLACES = {
    "bin": Quantity("", "binid binnum binnumber binno vbinid vbin ibin"),
    "x": angle_named("x xs xpix xpixel xbin xbar xnode"),
    "y": angle_named("y ys ypix ypixel ybin ybar ynode"),
}
_KINEMATICS = _PLACES | {
    "bin": Quantity("", f"{_PLACES['bin'].aliases} id"),
    "v": Quantity("km/s", "vel velocity vlos vmean vstar vstars stellarvel vbin velbin vpxf vp"),
    "sigma": Quantity(
        "km/s",
        "sig disp dispersion veldisp vdisp sigmalos sigmastar stellarsigma sigbin spxf sp sigmav",
    ),
    "h3": Quantity("", "gh3 h3bin h3pxf"),
    "h4": Quantity("", "gh4 h4bin h4pxf"),
}
_LIKE_A_MOMENT = {"h3": "(?i)h_?3|skew", "h4": "(?i)h_?4|kurt"}
_USUAL_DISPERSIONS = 2.0, 1000.0  # km/s, between which any galaxy's median is
_LARGEST_MOMENT = 1.0  # of h3 or h4; a larger one is a code for a failed fit


def from_maps(
    kinematics: Any,
    *,
    light: MGE,
    pixels: Any = None,
    aperture: Any = None,
    psf: Any = None,
    position_angle: Any = None,
    error_floor: Any = 0.0,
    columns: Mapping[str, Any] | None = None,
    units: Mapping[str, Any] | None = None,
    format: str | None = None,
    encoding: str | None = None,
    dataset: str | int | None = None,
) -> Observations:
    """Read a galaxy's integral-field maps, in up to 5,000 bins.

    Positions are measured from the galaxy's centre. The systemic velocity and the sense of
    rotation are fitted later, so leave the velocities as they were measured.

    Parameters
    ----------
    kinematics : path, Table, DataFrame, dict or array
        The columns v and sigma of a Gauss-Hermite fit in km/s, and optionally h3 and h4, each with
        its error as in v_error. With `pixels`, the column bin numbers the bins. Without `pixels`,
        the columns x and y in arcsec are the bins' centres, or else every pixel has a row.
    light : MGE
        The surface brightness of the stars whose velocities were measured.
    pixels : path, Table, DataFrame, dict or array, optional
        The columns x and y of each pixel's centre in arcsec, and its bin. It may also be
        DYNAMITE's bins.dat, which is the default if that file is beside the kinematics.
    aperture : path, optional
        DYNAMITE's aperture.dat. By default it is the one beside bins.dat.
    psf : float, Quantity or list of pairs
        The standard deviation of a Gaussian point-spread function in arcsec, which is its full
        width at half maximum over 2.355. Give several Gaussians as [(sigma, share of the light),
        ...]. It may be left out if DYNAMITE's file of kinematics states it.
    position_angle : float or Quantity, optional
        The angle of the major axis in degrees, from the +y axis toward the -x axis. That is from
        north through east, if y points north and x points west. By default it is that of
        DYNAMITE's aperture, or else 90, for which x is the major axis.
    error_floor : float, Quantity or dict, optional
        An error in km/s that is added in quadrature to those of v and sigma. A dictionary such as
        {"v": 5, "sigma": 8, "h3": 0.02} gives each quantity its own.
    columns, units : dict, optional
        For any of the names above, the table's own name or position, and its unit. None leaves a
        column out. An entry under a file's name, as in {"pixels.csv": {"x": "X"}}, is for that
        file alone.
    format, encoding, dataset : optional
        Of the file of kinematics, as for `Observations.read`.

    Returns
    -------
    Observations
        The maps of v, sigma and any h3 and h4, and then the light on the sky and in space. Print
        it to see which columns were read, and what was assumed.

    Examples
    --------
    >>> light = MGE([2000, 300], [2, 12], [0.8, 0.6], distance=20_000)
    >>> x, y = np.mgrid[-4:5, -3:4].reshape(2, -1)
    >>> table = {"x": x, "y": y, "v": 20 * x, "sigma": 150 - y}
    >>> from_maps(table, light=light, psf=0.8, error_floor=5)[0]
    KinematicMap(v in 63 bins)
    """
    checks.instance("light", light, MGE, "galaxy.MGE.read(...)")
    options, floors = Options.checked(columns, units, "v"), _floors(error_floor)
    if pixels is None:
        pixels = dynamite.beside(kinematics, dynamite.BINS)
    pixel_log, own_angle = ReadingLog.of(pixels, "the table of pixels"), 90.0
    if aperture is not None or dynamite.is_bins_file(pixels):
        pixels, own_angle = dynamite.read(pixels, aperture)
    angle = own_angle if position_angle is None else position_angle
    angle = checks.number("position_angle", angle, DEGREES)

    log = ReadingLog.of(kinematics, "the table of kinematics")
    opening = Opening(format, encoding, dataset)
    table, pixel_table = _tables(kinematics, pixels, opening, options, log, pixel_log)
    measured = _measurements(table, floors)
    values = np.nan_to_num(np.vstack([*measured["v"], *measured["sigma"]]).T)
    if pixel_table is None:
        found = from_kinematics(table, values, light.kpc_per_arcsec)
    else:
        found = from_table(table, values, pixel_table, light.kpc_per_arcsec)
        pixel_table.describe(pixel_log)
    table.describe(log)

    rows = _usable_rows(measured, found, log)
    bins = _bins(found, rows, angle, _psf(table.table.meta.get("PSF") if psf is None else psf))
    log.note(
        f"The map has {len(bins):,} bins in {bins.x.size:,} pixels of {bins.pixel_size:.3g} "
        f"arcsec, out to {bins.reach:.3g} arcsec. The major axis is at a position angle of "
        f"{angle:g}°. The PSF's sigma is {' and '.join(f'{x:.3g}' for x in bins.psf_sigma)} arcsec."
    )
    if added := [f"{floor:g} for {name}" for name, floor in floors.items() if floor]:
        log.note(f"The errors include a floor of {', '.join(added)}, added in quadrature.")
    _check_the_field(found, bins, log)
    in_bins = {name: (value[rows], error[rows]) for name, (value, error) in measured.items()}
    return maps.observations(light, bins, in_bins, angle, log, pixel_log)


def _floors(given: Any) -> dict[str, float]:
    """The error to add to each quantity."""
    floors = dict(given) if isinstance(given, Mapping) else {"v": given, "sigma": given}
    checks.known("quantity in error_floor", floors, maps.QUANTITIES)
    return {
        name: checks.positive("error_floor", floor, (_KINEMATICS[name].unit,), or_zero=True)
        for name, floor in floors.items()
    }


def _psf(given: Any) -> tuple[Array, Array]:
    """The standard deviations in arcsec of the PSF's Gaussians, and their shares of the light."""
    if isinstance(given, Mapping) and {"sigma", "weight"} <= given.keys():  # DYNAMITE's form
        given = list(zip(np.ravel(given["sigma"]), np.ravel(given["weight"]), strict=True))
    is_several = isinstance(given, list | tuple) or np.ndim(given) > 0
    pairs = list(given) if is_several else [(given, 1.0)]
    if (
        given is None
        or not pairs
        or any(np.ndim(np.array(x, object)) != 1 or len(x) != 2 for x in pairs)
    ):
        raise ValueError(
            "Give the point-spread function as psf=sigma in arcsec, where sigma is the full width "
            "at half maximum over 2.355. Give several Gaussians as a list of (sigma, share of the "
            "light), such as psf=[(0.4, 0.7), (1.1, 0.3)]."
        )
    sigma = [checks.positive("the PSF's sigma", x, ARCSEC, or_zero=True) for x, _ in pairs]
    shares = np.array([checks.positive("a share of the PSF", share) for _, share in pairs])
    return np.array(sigma), shares / shares.sum()


def _tables(
    kinematics: Any,
    pixels: Any,
    opening: Opening,
    options: Options,
    log: ReadingLog,
    pixel_log: ReadingLog,
) -> tuple[GalaxyColumns, GalaxyColumns | None]:
    """Open the table of kinematics and any table of pixels, and find their columns."""
    names, (own_names, pixel_names) = split_by_file(options.names, [kinematics, pixels])
    units, (own_units, pixel_units) = split_by_file(options.units, [kinematics, pixels])
    table, pixel_table = open_table(kinematics, opening, LIMITS, names | own_names), None
    checks.count("the number of rows of kinematics", len(table), least=FEWEST_BINS)
    if pixels is not None:
        opened = open_table(pixels, Opening(encoding=opening.encoding), LIMITS, names | pixel_names)
        checks.count("the number of pixels", len(opened), least=FEWEST_BINS)
        of_places = {key: names.pop(key) for key in _PLACES if key in names}
        for_kinematics, for_pixels = divided_names(of_places, [table, opened])
        names |= for_kinematics
        shared_units = {key: unit for key, unit in units.items() if key in _PLACES}
        own = Options(for_pixels | pixel_names, shared_units | pixel_units)
        pixel_table = GalaxyColumns(opened, own, pixel_log, _PLACES, required="xy")

    own = Options(names | own_names, units | own_units)
    found = GalaxyColumns(table, own, log, _KINEMATICS, ("v", "sigma"), maps.QUANTITIES)
    if pixels is None and not ("x" in found and "y" in found):
        raise ValueError(
            f"{log.provenance.name} does not say where its bins are. Give a table of each pixel's "
            "x, y and bin as pixels=, or add the bins' centres as the columns x and y. "
            + found.lacks("y" if "x" in found else "x")
        )
    return found, pixel_table


def _measurements(table: GalaxyColumns, floors: dict[str, float]) -> dict[str, tuple[Array, Array]]:
    """The values and the errors of each quantity, with NaN in both where either is unusable."""
    measured = {}
    for name in maps.QUANTITIES:
        error_key, floor = f"{name}_error", floors.get(name, 0.0)
        if name not in table:
            like = [header for header in table.unread if re.search(_LIKE_A_MOMENT[name], header)]
            if like and table.is_missing(name):
                table.log.warn(unread.advice(like, name, name, f"so {name} is not fitted"))
            continue
        if error_key not in table and not floor:
            raise ValueError(
                f"Cannot read {table.log.provenance.name}: {table.lacks(error_key)} If there is "
                f'none, give the error as error_floor={{"{name}": ...}}.'
            )
        value = without_placeholders(table.whole(name)) if name != "v" else _velocities(table)
        error = np.zeros(value.size)
        if error_key in table:
            error = without_placeholders(table.whole(error_key))
        # Pipelines mark a failed fit by an error of zero, unless they give no errors at all.
        is_usable = np.isfinite(value + error) & ((error > 0) if np.any(error > 0) else floor > 0)
        if name == "sigma":
            is_usable &= value > 0
        elif name != "v":
            is_usable &= np.abs(value) < _LARGEST_MOMENT
        value, error = np.where(is_usable, [value, np.hypot(error, floor)], np.nan)
        measured[name] = value, error
    table.warn_of_unread_errors(table.log)
    return measured


def _velocities(table: GalaxyColumns) -> Array:
    """v, with NaN for a code such as -999. A galaxy may itself recede at 999 or 9999 km/s."""
    v = table.whole("v")
    others = without_placeholders(v)
    is_among_others = (v > np.fmin.reduce(others)) & (v < np.fmax.reduce(others))
    return np.where(is_among_others, v, others)


def _usable_rows(measured: dict[str, tuple[Array, Array]], found: Pixels, log: ReadingLog) -> Any:
    """The rows of the kinematics that have pixels, and both v and sigma."""
    (v, _), (sigma, _) = measured["v"], measured["sigma"]
    with_pixels = np.setdiff1d(found.row, -1)
    rows = with_pixels[np.isfinite(v + sigma)[with_pixels]]
    if left_out := with_pixels.size - rows.size:
        log.note(
            f"{left_out:,} of the {with_pixels.size:,} bins are left out, because v, sigma or an "
            "error is missing there, or because sigma or an error is not positive."
        )
    if not FEWEST_BINS <= rows.size <= MOST_BINS:
        raise ValueError(
            f"The map has {rows.size:,} usable bins, and a model needs from {FEWEST_BINS} to "
            f"{MOST_BINS:,}. A usable bin has v, a positive sigma, and positive errors. If there "
            "are too many, bin the spectra to a higher signal-to-noise ratio."
        )
    low, high = _USUAL_DISPERSIONS
    if not low < np.median(sigma[rows]) < high:
        raise ValueError(
            f"The median sigma is {np.median(sigma[rows]):.3g} km/s, which is not a galaxy's. If "
            'the table has another unit, give it, as in units={"v": "m/s", "sigma": "m/s"}.'
        )
    return rows


def _bins(found: Pixels, rows: Any, position_angle: float, psf: tuple[Array, Array]) -> Bins:
    """The pixels of these `rows`, turned so that x runs along the major axis."""
    kept = np.isin(found.row, rows)
    turned = (found.centres[kept] @ [1, 1j]) * np.exp(-1j * np.radians(position_angle - 90))
    return Bins(turned.real, turned.imag, np.searchsorted(rows, found.row[kept]), found.size, *psf)


def _check_the_field(found: Pixels, bins: Bins, log: ReadingLog) -> None:
    """Catch positions that are not in arcsec, or are not measured from the galaxy's centre."""
    if np.ptp(found.centres, axis=0).max() < 2 * bins.resolution:
        raise ValueError(
            f"The whole map is {np.ptp(found.centres, axis=0).max():.3g} arcsec across, which is "
            "no more than the PSF. Check the PSF, and give the unit of the positions, as in "
            'units={"x": "deg", "y": "deg"}.'
        )
    if np.all(found.centres >= 0):
        log.warn(
            "No x or y is negative, so they may be counted from a corner of the field. They must "
            "be in arcsec from the galaxy's centre: subtract the centre, and multiply by the "
            "size of a pixel."
        )
