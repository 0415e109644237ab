"""`galaxy.from_maps`: from tables of kinematics and of pixels to a galaxy's constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy import units as u

from ... import checks
from ...checks import Array, FilePath, TableLike
from ...galaxy import maps
from ...galaxy.bins import FEWEST_BINS, Bins
from ...galaxy.mge import ARCSEC, DEGREES, MGE
from ...model.observations import Observations
from ...model.provenance import ReadingLog
from ...tables import cells
from ...tables.columns import Options, divided_names, split_by_file
from ...tables.opening import Opening
from ..names import Quantity
from . import dynamite, measurements
from .columns import GalaxyColumns, angle_named, opened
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
_USUAL_KINEMATICS, _USUAL_PIXELS = (
    ("bin", "v", "v_error", "sigma", "sigma_error"),
    ("x", "y", "bin"),
)
_ROUNDING = 0.03  # of the sum of the PSF's shares


def from_maps(
    kinematics: TableLike,
    *,
    light: MGE,
    pixels: TableLike | None = None,
    aperture: FilePath | None = None,
    psf: float | u.Quantity | Sequence[tuple[float | u.Quantity, float]] | None = None,
    position_angle: float | u.Quantity | None = None,
    error_floor: float | u.Quantity | Mapping[str, float | u.Quantity] = 0.0,
    redshift: float | None = None,
    columns: Mapping[str, str | int | Mapping[str, str | int | None] | None] | None = None,
    units: Mapping[str, str | u.Unit | Mapping[str, str | u.Unit]] | None = None,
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
        A table with the columns v and sigma, which are the mean velocity and the dispersion from
        a Gaussian or Gauss-Hermite fit in km/s, and their standard errors v_error and sigma_error.
        It may have h3, h4, h3_error and h4_error too. With `pixels`, the column bin numbers the
        bins. Without `pixels`, the columns x and y in arcsec are the bins' centres, or else every
        pixel has a row. A dictionary of images of one shape also serves.
    light : MGE
        The surface brightness of the stars whose velocities were measured, from `MGE.read`.
    pixels : path, Table, DataFrame, dict or array, optional
        The columns x and y of each pixel's centre in arcsec, and its bin, or -1 for none. It may
        also be DYNAMITE's bins.dat. That is the default if the file is beside kinematics that have
        no x and y.
    aperture : path, optional
        DYNAMITE's aperture.dat. By default it is the one beside bins.dat.
    psf : float, Quantity or list of pairs
        The standard deviation of a Gaussian point-spread function in arcsec, which is its full
        width at half maximum over 2.355. Give several Gaussians as a list of (sigma, share of the
        light), whose shares add up to 1. It is needed unless DYNAMITE's file states it.
    position_angle : float or Quantity, optional
        The angle of the major axis in degrees, from the +y axis toward the -x axis. That is from
        north through east, if y points north and x points west. By default it is that of
        DYNAMITE's aperture, or else 90, for which x is the major axis.
    error_floor : float, Quantity or dict, default 0
        An error in km/s that is added in quadrature to those of v and sigma. A dictionary such as
        {"v": 5, "sigma": 8, "h3": 0.02} gives each quantity its own.
    redshift : float, optional
        If v is the speed of light times a redshift, the galaxy's redshift z. The differences of v
        are then divided by 1 + z. Give 0 if v needs no such correction. By default none is made,
        and a galaxy that recedes at over 3,000 km/s gets a warning.
    columns : dict, optional
        For any of the names above, the table's own name for that column or its position from 0,
        as in `{"v": "VEL"}`. None leaves a column out. An entry under a file's name, as in
        `{"pixels.csv": {"x": "X"}}`, is for that file alone.
    units : dict, optional
        For any of the names above, the unit of that column, as in `{"v": "m/s"}`. For positions
        that count pixels, give the size of a pixel, as in `{"x": "0.2 arcsec"}`.
    format : str, optional
        The name in astropy of the format of the file of kinematics. By default it is found.
    encoding : str, optional
        The encoding of text files that are not in Unicode, such as "cp1252".
    dataset : str or int, optional
        Which table holds the kinematics, in a FITS or HDF5 file that has several.

    Returns
    -------
    Observations
        The maps of v, sigma and any h3 and h4, and then the light on the sky and in space. Print
        it to see which columns were read, and what was assumed.

    Examples
    --------
    >>> from m2mlib import galaxy
    >>> light = galaxy.MGE([2000, 300], [2, 12], [0.8, 0.6], distance=20_000)
    >>> x, y = np.mgrid[-4:5, -3:4].reshape(2, -1)
    >>> table = {"x": x, "y": y, "v": 20 * x, "sigma": 150 - y}
    >>> galaxy.from_maps(table, light=light, psf=0.8, error_floor=5)[0]
    KinematicMap(v in 63 bins)
    """
    checks.instance("light", light, MGE, "galaxy.MGE.read(...)")
    options, floors = Options.checked(columns, units, "v"), measurements.error_floors(error_floor)
    opening = Opening(format, encoding, dataset)
    if pixels is None:
        pixels = _bins_file_beside(kinematics, opening, options)
    pixel_log, own_angle = ReadingLog.of(pixels, "the table of pixels"), 90.0
    if aperture is not None or dynamite.is_bins_file(pixels):
        pixels, own_angle = dynamite.read(pixels, aperture)
    given_angle = own_angle if position_angle is None else position_angle
    angle = checks.number("position_angle", given_angle, DEGREES)

    log = ReadingLog.of(kinematics, "the table of kinematics")
    table, pixel_table = _tables(kinematics, pixels, opening, options, log, pixel_log)
    in_rows = measurements.in_rows(table, floors)
    signatures = np.nan_to_num(np.column_stack([*in_rows["v"], *in_rows["sigma"]]))
    if pixel_table is None:
        on_sky = from_kinematics(table, signatures, light.kpc_per_arcsec)
    else:
        on_sky = from_table(table, signatures, pixel_table, light.kpc_per_arcsec)
        pixel_table.describe(pixel_log)
    table.describe(log)

    rows, in_bins = measurements.in_bins(in_rows, np.setdiff1d(on_sky.row, -1), log)
    in_bins["v"] = measurements.in_rest_frame(in_bins["v"], redshift, log)
    bins = _bins(on_sky, rows, angle, _psf(table.table.meta.get("PSF") if psf is None else psf))
    psf_widths = " and ".join(f"{x:.3g}" for x in bins.psf_sigma)
    log.add(
        "map-layout",
        f"The map has {len(bins):,} bins in {bins.x.size:,} pixels of {bins.pixel_size:.3g} "
        f"arcsec, out to {bins.reach:.3g} arcsec. The major axis is at a position angle of "
        f"{angle:g}°. The PSF's sigma is {psf_widths} arcsec.",
    )
    if added := [f"{floor:g} for {name}" for name, floor in floors.items() if floor]:
        log.add(
            "error-floor", f"The errors include a floor of {', '.join(added)}, added in quadrature."
        )
    _check_the_field(on_sky, bins, log)
    return maps.observations(light, bins, in_bins, angle, log, pixel_log)


def _bins_file_beside(kinematics: Any, opening: Opening, options: Options) -> Any:
    """DYNAMITE's bins.dat, if it is beside a file of kinematics that has no positions."""
    path = dynamite.beside(kinematics, dynamite.BINS)
    if path is None:
        return None
    names, (own_names,) = split_by_file(options.names, [kinematics])
    headers = opened(kinematics, opening, names | own_names, _USUAL_KINEMATICS).colnames
    is_x = [cells.spelling(header) in _PLACES["x"].aliases.split() for header in headers]
    return None if (names | own_names).get("x") is not None or any(is_x) else path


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
    if abs(shares.sum() - 1) > _ROUNDING:
        raise ValueError(
            f"The shares of the PSF's light add up to {shares.sum():g}, and not to 1. Give each "
            "Gaussian as one pair (sigma, share of the light), as in psf=[(0.4, 0.7), (1.1, 0.3)]."
        )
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
    table = opened(kinematics, opening, names | own_names, _USUAL_KINEMATICS)
    pixel_table = None
    checks.count("the number of rows of kinematics", len(table), least=FEWEST_BINS)
    if pixels is not None:
        as_text = Opening(encoding=opening.encoding)
        of_pixels = opened(pixels, as_text, names | pixel_names, _USUAL_PIXELS)
        checks.count("the number of pixels", len(of_pixels), least=FEWEST_BINS)
        of_places = {key: names.pop(key) for key in _PLACES if key in names}
        for_kinematics, for_pixels = divided_names(of_places, [table, of_pixels])
        names |= for_kinematics
        shared_units = {key: unit for key, unit in units.items() if key in _PLACES}
        own = Options(for_pixels | pixel_names, shared_units | pixel_units)
        pixel_table = GalaxyColumns(of_pixels, own, pixel_log, _PLACES, required="xy")

    own = Options(names | own_names, units | own_units)
    found = GalaxyColumns(table, own, log, _KINEMATICS, ("v", "sigma"), maps.QUANTITIES)
    if pixels is None and not ("x" in found and "y" in found):
        raise ValueError(
            f"{log.provenance.name} does not say where its bins are. Give a table of each pixel's "
            "x, y and bin as pixels=, or add the bins' centres as the columns x and y. "
            + found.lacks("y" if "x" in found else "x")
        )
    return found, pixel_table


def _bins(pixels: Pixels, rows: Any, position_angle: float, psf: tuple[Array, Array]) -> Bins:
    """The pixels of these `rows`, turned so that x runs along the major axis."""
    kept = np.isin(pixels.row, rows)
    turned = (pixels.centres[kept] @ [1, 1j]) * np.exp(-1j * np.radians(position_angle - 90))
    return Bins(
        turned.real, turned.imag, np.searchsorted(rows, pixels.row[kept]), pixels.size, *psf
    )


def _check_the_field(pixels: Pixels, bins: Bins, log: ReadingLog) -> None:
    """Catch positions that are not in arcsec, or are not measured from the galaxy's centre."""
    if np.ptp(pixels.centres, axis=0).max() < 2 * bins.resolution:
        raise ValueError(
            f"The whole map is {np.ptp(pixels.centres, axis=0).max():.3g} arcsec across, which is "
            "no more than the PSF. Check the PSF, and give the unit of the positions, as in "
            'units={"x": "deg", "y": "deg"}.'
        )
    if np.all(pixels.centres >= 0):
        log.add(
            "doubtful-centre",
            "No x or y is negative, so they may be counted from a corner of the field. They must "
            "be in arcsec from the galaxy's centre: subtract the centre, and multiply by the "
            "size of a pixel.",
        )
