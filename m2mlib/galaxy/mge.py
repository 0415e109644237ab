"""A galaxy's light as a multi-Gaussian expansion (Emsellem, Monnet & Bacon 1994)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from .. import checks
from ..checks import Array, TableLike
from ..model.registry import table_function
from ..model.units import ARCMIN, unit_of

if TYPE_CHECKING:
    from astropy.units import Quantity, Unit

ARCSEC, DEGREES = ("arcsec",), ("deg",)
THINNEST = 0.05  # the least axis ratio in space that a Gaussian may have
MOST_GAUSSIANS = 100
_NEAREST_PLAIN_DISTANCE = 1000.0  # kpc; a smaller plain number is more likely to be in Mpc
_FARTHEST = 2e6  # kpc, which is more than any angular-diameter distance
_PC2 = 1e6  # the pc² in a kpc²


def gauss_legendre(count: int) -> tuple[Array, Array]:
    """The nodes and weights of Gauss-Legendre quadrature from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


_NODES, _WEIGHTS = gauss_legendre(32)


@dataclass(frozen=True, eq=False, repr=False)
class MGE:
    """A galaxy's image as a sum of concentric, aligned Gaussians: a multi-Gaussian expansion.

    The surface brightness is Σ I exp(-(x² + y²/q²) / 2σ²), with x along the major axis. It must be
    that of the galaxy itself, without the blurring of the telescope.

    Parameters
    ----------
    brightness : array_like, shape (n,)
        Each Gaussian's peak surface brightness I, in Lsun/pc² or as a Quantity.
    sigma : array_like, shape (n,)
        Each Gaussian's standard deviation along the major axis, in arcsec or as a Quantity.
    q : array_like, shape (n,)
        Each Gaussian's axis ratio on the sky, above 0.05 and at most 1.
    distance : Quantity or float
        The galaxy's angular-diameter distance. A plain number is in kpc. It is kept in kpc.
    allow_nearby : bool, default False
        Accept a plain distance under 1,000. Such a number is otherwise refused, because it is
        more likely to be in Mpc. A distance with a unit does not need this.

    Examples
    --------
    >>> light = m2m.galaxy.MGE([2000, 300], [2, 12], [0.8, 0.6], distance=20_000)
    >>> round(light.least_inclination, 2)
    53.23
    """

    brightness: Array
    sigma: Array
    q: Array
    _: KW_ONLY
    distance: float | Quantity
    allow_nearby: bool = False

    findings = ()  # what `read` found, which `from_maps` passes on to the data

    def __post_init__(self) -> None:
        brightness = checks.vector("brightness", self.brightness, ("Lsun/pc2",))
        size = checks.count("the number of Gaussians", brightness.size, most=MOST_GAUSSIANS)
        sigma = checks.vector("sigma", self.sigma, ARCSEC, size=size)
        q = checks.vector("q", self.q, size=size)
        checks.require("brightness", brightness, brightness > 0, "positive")
        checks.require("sigma", sigma, sigma > 0, "positive")
        checks.require("q", q, (q > THINNEST) & (q <= 1), f"above {THINNEST} and at most 1")
        distance = checks.positive("distance", self.distance, checks.LENGTH)
        if distance > _FARTHEST:
            raise ValueError(
                f"The distance is {distance / 1000:g} Mpc, which is more than any angular-diameter "
                "distance. A plain number is in kpc, so give it its unit, as in 20 * u.Mpc."
            )
        has_unit = unit_of(self.distance) is not None
        if not (has_unit or self.allow_nearby) and distance < _NEAREST_PLAIN_DISTANCE:
            raise ValueError(
                f"A plain distance is in kpc, and {distance:g} kpc is very near for a galaxy. "
                f"Give it a unit, as in distance={distance:g} * u.Mpc."
            )
        checks.set_frozen(self, brightness=brightness, sigma=sigma, q=q)
        # The distance is now a plain number, which a copy or a saved file has to accept.
        checks.set_frozen(self, distance=distance, allow_nearby=True)

    @staticmethod
    def read(
        source: TableLike,
        *,
        distance: float | Quantity,
        columns: Mapping[str, str | int | None] | None = None,
        units: Mapping[str, str | Unit] | None = None,
        format: str | None = None,
        encoding: str | None = None,
        dataset: str | int | None = None,
    ) -> MGE:
        """Read the Gaussians from a table that has one in each row, such as DYNAMITE's mge.ecsv.

        Parameters
        ----------
        source : path, Table, DataFrame, dict or array
            A table with the columns brightness (the peak surface brightness in Lsun/pc², also
            named I or surf), sigma (in arcsec) and q (the axis ratio on the sky). A column whose
            name begins or ends with "log" holds logarithms to the base 10.
        distance : Quantity or float
            The galaxy's angular-diameter distance, such as `20 * u.Mpc`. A plain number is in kpc.
        columns : dict, optional
            For any of those three names, the table's own name for that column or its position
            from 0, as in `{"brightness": "peak"}`.
        units : dict, optional
            For any of those three names, the unit of that column, as in `{"sigma": "0.1 arcsec"}`
            for widths that are in pixels of 0.1 arcsec.
        format : str, optional
            The name of the file's format in astropy. By default it is found from the file.
        encoding : str, optional
            The encoding of a text file that is not in Unicode, such as "cp1252".
        dataset : str or int, optional
            Which table to read, in a FITS or HDF5 file that has several.

        Returns
        -------
        MGE
            The galaxy's light. Print it to check its total luminosity.

        Examples
        --------
        >>> import astropy.units as u
        >>> from pathlib import Path
        >>> _ = Path("mge.csv").write_text("I,sigma,q\\n2000,2,0.8\\n300,12,0.6\\n")
        >>> m2m.galaxy.MGE.read("mge.csv", distance=20 * u.Mpc)
        MGE(2 Gaussians, 1.91e+09 Lsun, at 20 Mpc)
        """
        read = table_function("galaxy.MGE.read")
        return read(source, distance, columns, units, (format, encoding, dataset))

    def __repr__(self) -> str:
        return (
            f"MGE({self.q.size} Gaussians, {self.luminosities.sum():.3g} Lsun, "
            f"at {self.distance / 1000:.4g} Mpc)"
        )

    def __eq__(self, other: object) -> bool:
        names = "brightness", "sigma", "q", "distance"
        return isinstance(other, MGE) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in names
        )

    def __hash__(self) -> int:
        return hash((self.distance, self.sigma.tobytes()))

    @property
    def kpc_per_arcsec(self) -> float:
        """The length that one arcsecond spans at the galaxy's distance, in kpc."""
        return self.distance * ARCMIN / 60

    @property
    def luminosities(self) -> Array:
        """Each Gaussian's total light, 2π I σ² q, in Lsun, as an array of shape (n,)."""
        return 2 * np.pi * self.brightness * _PC2 * (self.sigma * self.kpc_per_arcsec) ** 2 * self.q

    @cached_property
    def half_light_radius(self) -> float:
        """The radius in kpc of the circle on the sky that holds half of the light."""
        azimuth = np.pi / 2 * _NODES[:, None]
        # The squared widths of the Gaussians along a ray, in their own elliptical coordinates.
        stretch = np.cos(azimuth) ** 2 + (self.q * np.sin(azimuth)) ** 2
        variances = (self.sigma * self.kpc_per_arcsec) ** 2 * stretch

        def excess(radius: float) -> float:
            outside = _WEIGHTS @ np.exp(-(radius**2) / (2 * variances))
            return (outside - 0.5) @ self.luminosities

        return float(brentq(excess, 0, 2 * np.sqrt(variances.max())))

    @property
    def least_inclination(self) -> float:
        """The least inclination in degrees at which every Gaussian can be deprojected."""
        cos_squared = (self.q.min() ** 2 - THINNEST**2) / (1 - THINNEST**2)
        return float(np.degrees(np.arccos(np.sqrt(cos_squared))))

    def check_inclination(self, inclination: float) -> None:
        """Raise unless oblate spheroids at this inclination could look like these Gaussians."""
        if inclination > 90:
            raise ValueError(
                f"inclination is {inclination:g}°, but must be at most 90°, which is edge-on. "
                "Subtract a larger one from 180°: the sense of rotation is fitted."
            )
        if inclination < self.least_inclination:
            raise ValueError(
                f"The Gaussians cannot be deprojected at an inclination of {inclination:g}°. The "
                f"flattest has q = {self.q.min():.3g} on the sky, and at that inclination only a "
                f"disc with an axis ratio under {THINNEST} could look so flat, if any could. The "
                f"least inclination is {np.ceil(10 * self.least_inclination) / 10:g}°, where 90° "
                "is edge-on. Give at least that, or fit the image again with rounder Gaussians."
            )

    def axis_ratios(self, inclination: float) -> Array:
        """Each Gaussian's axis ratio in space, √(q² - cos² i) / sin i, for the inclination i."""
        angle = np.radians(inclination)
        return np.sqrt(1 - (1 - self.q**2) / np.sin(angle) ** 2)

    def light_within(
        self, r: Array, inclination: float, sines: tuple[float, float] = (0.0, 1.0)
    ) -> Array:
        """The light in Lsun within spheres of radius `r` in kpc, between two values of μ = |z|/r.

        A Gaussian of luminosity L and axis ratio q in space gives

            (L / q) ∫ P(3/2, r² a² / 2σ²) / a³ dμ,    a² = 1 + μ² (1/q² - 1),

        where P is the regularised incomplete gamma function. The substitution t = μ / (q a) makes
        that L ∫ P dt, which stays smooth for a thin disc.
        """
        q = self.axis_ratios(inclination)
        low, high = (mu / np.sqrt(q**2 + mu**2 * (1 - q**2)) for mu in sines)
        t = low + (high - low) * _NODES[:, None]
        a_squared = 1 / (1 - t**2 * (1 - q**2))
        exponent = a_squared / (2 * (self.sigma * self.kpc_per_arcsec) ** 2)
        shares = _WEIGHTS @ gammainc(1.5, np.square(r)[..., None, None] * exponent)
        return shares @ (self.luminosities * (high - low))

    def image(self, x: Array, y: Array, blur: float = 0.0) -> Array:
        """The surface brightness in Lsun/pc² on the grid (x, y), whose axes are in arcsec.

        `blur` is the standard deviation of a round Gaussian that the image is convolved with.
        """
        major, minor = np.hypot(self.sigma, blur), np.hypot(self.q * self.sigma, blur)
        peaks = self.brightness * self.q * self.sigma**2 / (major * minor)
        along_x = np.exp(-0.5 * (x[:, None] / major) ** 2)
        along_y = np.exp(-0.5 * (y[:, None] / minor) ** 2)
        return (peaks * along_x) @ along_y.T
