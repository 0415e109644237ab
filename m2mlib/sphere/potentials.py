"""Spherical potentials, each of which is defined by the mass M(<r) within a radius r."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from .. import checks
from ..checks import Array
from ..model.model import BasePotential, SumOfTerms, sum_of
from ..model.observations import Observations
from ..model.units import G
from ..numerics.jit import entry_point, jit
from . import scales

if TYPE_CHECKING:
    from astropy.units import Quantity

PC3 = 1e9  # the pc³ in a kpc³
LOG_RADII = np.linspace(np.log(1e-9), np.log(1e7), 921)  # ln(r / kpc): the range of integrals
_GUESSED_SIZE, _GUESSED_SLOPE = 4.0, 0.5  # of a starting halo; the size is in half-light radii
_J_UNIT = 4.447e6  # a Msun²/kpc⁵, in GeV²/cm⁵
_J_CUTOFF = 1e-6  # kpc: the radius at which the J-factor's integral starts
_J_REACH, _J_STEP = 100.0, 0.02  # the integral's end, in distances, and its step in ln r
J_DIVERGENT_SLOPE, _SLOPE_ROUNDING = 1.5, 1e-6
_J_DIVERGES = (
    "The density of dark matter rises inward as r^-1.5 or faster, so the J-factor (the integral "
    "of the squared density) diverges, and its value is set by an arbitrary inner cutoff of "
    "0.001 pc. For a chain, quote the median and not the mean, or give the inner slope a prior "
    "that ends below 1.5."
)


@dataclass(frozen=True)
class Potential(BasePotential):
    """The base class of all spherical potentials.

    Call a potential for Φ(r), and add potentials with `+`. Radii are in kpc, velocities in km/s,
    masses in Msun and densities in Msun/pc³. A fit can free any name in `parameters`.

    To define a new potential, use `CustomDensity` or `CustomMass`. Or write a subclass: a frozen
    dataclass whose fields are its parameters, which must be positive, and whose method `_mass(r)`
    returns the mass in Msun within an array of radii in kpc. A subclass counts as dark matter,
    unless it sets the class attribute `dark = False`.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Hernquist(m2m.sphere.Potential):
    ...     halo_mass: float
    ...     halo_radius: float
    ...
    ...     def _mass(self, r):
    ...         return self.halo_mass * (r / (r + self.halo_radius)) ** 2
    >>> potential = Hernquist(1e9, 1.0) + m2m.sphere.PointMass(1e7)
    >>> print(f"{potential.mass_within(1.0):.2e} Msun")
    2.60e+08 Msun
    """

    geometry = "sphere"
    dark: ClassVar[bool] = True  # whether it counts as dark matter

    def __call__(self, r: ArrayLike) -> Array:
        """Evaluate the gravitational potential Φ(r).

        Parameters
        ----------
        r : float, array_like or Quantity
            Distances from the centre in three dimensions (not projected), in kpc. They must be
            positive.

        Returns
        -------
        ndarray, of the same shape as `r`
            Φ in (km/s)². It is negative, and tends to 0 far from the centre.
        """
        return self._energy(checked_radii(r))

    def mass_within(self, r: ArrayLike) -> Array:
        """Compute the mass M(<r) inside a sphere of radius `r`.

        Parameters
        ----------
        r : float, array_like or Quantity
            Distances from the centre in three dimensions (not projected), in kpc. They must be
            positive.

        Returns
        -------
        ndarray, of the same shape as `r`
            The mass of all the terms of the potential, in Msun.
        """
        return self._mass(checked_radii(r))

    def circular_speed(self, r: ArrayLike) -> Array:
        """Compute the speed of a circular orbit, v_c = √(G M(<r) / r).

        Parameters
        ----------
        r : float, array_like or Quantity
            Distances from the centre in three dimensions (not projected), in kpc. They must be
            positive.

        Returns
        -------
        ndarray, of the same shape as `r`
            The circular speed, in km/s.
        """
        return np.sqrt(self._circular_speed_squared(checked_radii(r)))

    def force(self, r: ArrayLike) -> Array:
        """Compute the radial acceleration, -dΦ/dr = -G M(<r) / r².

        Parameters
        ----------
        r : float, array_like or Quantity
            Distances from the centre in three dimensions (not projected), in kpc. They must be
            positive.

        Returns
        -------
        ndarray, of the same shape as `r`
            The acceleration in (km/s)² per kpc. It is negative, since it points inward.
        """
        return self._force(checked_radii(r))

    def density(self, r: ArrayLike) -> Array:
        """Compute the density of the mass that makes the potential.

        Parameters
        ----------
        r : float, array_like or Quantity
            Distances from the centre in three dimensions (not projected), in kpc. They must be
            positive.

        Returns
        -------
        ndarray, of the same shape as `r`
            The density in Msun/pc³. A `PointMass` adds nothing to it.
        """
        return self._density(checked_radii(r))

    @property
    def dark_matter(self) -> Potential:
        """The dark part of this potential, as a `Potential` of its own.

        Every term counts as dark matter except `Plummer`, `PointMass` and `SelfGravity`. So
        `potential.dark_matter.mass_within(r)` is the dark mass within `r`. A ValueError is raised
        if no term is dark.
        """
        terms = [term for term in self.terms if term.dark]
        if not terms:
            raise ValueError(f"{self!r} has no dark matter. Add a halo, such as an NFW.")
        return sum_of(terms)

    def j_factor(self, distance: float | Quantity, *, angle: float | Quantity = 0.5) -> float:
        """Compute log₁₀ of the J-factor, which sets the brightness of annihilating dark matter.

        J = ∫ ρ² dl dΩ is the squared density ρ of the dark matter, integrated along the line of
        sight l and over a cone on the sky about the system's centre. The flux of gamma rays from
        annihilation is proportional to J. Only the terms in `dark_matter` count. The halo is not
        truncated at a tidal radius.

        Parameters
        ----------
        distance : float or Quantity
            The distance from the observer to the system's centre, in kpc.
        angle : float or Quantity, default 0.5
            The cone's half-angle in degrees, up to 180 for the whole sky.

        Returns
        -------
        float
            The logarithm to base 10 of J, where J is in GeV²/cm⁵.

        Raises
        ------
        ValueError
            If the potential has no dark matter.

        Warns
        -----
        ReliabilityWarning
            If the density rises inward as r^-1.5 or faster. The integral then diverges, and the
            result is set by its inner cutoff of 0.001 pc.

        Examples
        --------
        >>> halo = m2m.sphere.NFW(scale_density=0.1, scale_radius=0.5)
        >>> print(f"{halo.j_factor(80):.1f}")  # at 80 kpc, within 0.5 degrees
        18.5
        """
        distance = checks.positive("distance", distance, checks.LENGTH)
        degrees = checks.positive("angle", angle, ("deg",))
        if degrees > 180:
            raise ValueError(
                f"angle is the cone's half-angle in degrees, so it is at most 180, not {degrees:g}."
            )
        density = self.dark_matter._density
        innermost, twice_as_far = density(_J_CUTOFF * np.array([1.0, 2.0]))
        if innermost > 2 ** (J_DIVERGENT_SLOPE - _SLOPE_ROUNDING) * twice_as_far:
            checks.warn(_J_DIVERGES, checks.ReliabilityWarning)
        # The midpoint rule in ln r. No node is at the observer's radius, where 1/l² is singular.
        inward = -np.arange(0.5, np.log(distance / _J_CUTOFF) / _J_STEP)
        outward = np.arange(0.5, np.log(_J_REACH) / _J_STEP)
        r = distance * np.exp(_J_STEP * np.append(inward, outward))
        shell_volumes = 4 * np.pi * r**3 * _J_STEP
        inverse_square = _inverse_square_in_cone(r, distance, np.radians(degrees))
        j = np.sum((PC3 * density(r)) ** 2 * inverse_square * shell_volumes)
        return float(np.log10(_J_UNIT * j))

    def _mass(self, r: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _mass(r).")

    def _circular_speed_squared(self, r: Array, /) -> Array:
        return G * self._mass(r) / r

    def _force(self, r: Array, /) -> Array:
        return -self._circular_speed_squared(r) / r

    def _density(self, r: Array) -> Array:
        """ρ = (dM/dr) / (4π r²), by a central difference."""
        step = 1e-4
        shell = self._mass(r * (1 + step)) - self._mass(r * (1 - step))
        return shell / (8 * np.pi * step * r**3 * PC3)

    def _energy(self, r: Array, /) -> Array:
        """Φ(r) = -∫ v_c² d ln r, from r out to the last of `LOG_RADII`."""
        # A spline in -ln r is summed inward, so that a point mass cannot swamp the outer values.
        vc2 = self._circular_speed_squared(np.exp(LOG_RADII[::-1]))
        inward = CubicSpline(-LOG_RADII[::-1], vc2).antiderivative()
        return -inward(-np.clip(np.log(r), LOG_RADII[0], LOG_RADII[-1]))


def _inverse_square_in_cone(r: Array, distance: float, angle: float) -> Array:
    """The mean of 1/l² over each shell of radius `r`, counting only its part within the cone.

    The fraction of a shell at distances from l to l + dl from the observer is l dl / (2 r D), so
    each part of the shell gives ln(farthest l / nearest l) / (2 r D). The cone's edge crosses the
    shell at l = D cos(angle) ± √(r² - D² sin²(angle)). The cone holds the cap behind the far
    crossing, and the cap in front of the near one if the observer is outside the shell.
    """
    half_chord = np.sqrt(np.maximum(r**2 - (distance * np.sin(angle)) ** 2, 0))
    nearest, farthest = np.abs(distance - r), distance + r
    near_crossing = np.clip(distance * np.cos(angle) - half_chord, nearest, farthest)
    far_crossing = np.clip(distance * np.cos(angle) + half_chord, nearest, farthest)
    caps = np.log(near_crossing / nearest) + np.log(farthest / far_crossing)
    return caps / (2 * r * distance)


def checked_radii(r: ArrayLike) -> Array:
    """Positive radii in kpc."""
    radii = checks.array("r", r, checks.LENGTH)
    checks.require("r", radii, radii > 0, "positive")
    return radii


@dataclass(frozen=True)
class NFW(Potential):
    """A Navarro-Frenk-White halo of dark matter, generalised to any inner slope.

    The density is ρ(r) = ρ₀ (r/r₀)^-γ (1 + r/r₀)^(γ-3). It falls as r^-γ well inside r₀, and as
    r⁻³ well outside. `NFW.guess(data)` chooses parameters from which a fit can start.

    Parameters
    ----------
    scale_density : float or Quantity
        The density ρ₀, in Msun/pc³. The density at r₀ is ρ₀ / 2^(3-γ).
    scale_radius : float or Quantity
        The radius r₀ at which the slope changes, in kpc.
    inner_slope : float, default 1.0
        The slope γ, which must be at least 0 and under 3. The standard NFW cusp has 1, and a core
        has 0. If a fit frees the slope, its automatic prior is uniform from 0 to 2, or from 0 to
        1.5 for a list of stars with up to 300 members.

    Examples
    --------
    >>> halo = m2m.sphere.NFW(scale_density=0.1, scale_radius=0.5)
    >>> print(f"{halo.mass_within(0.5):.2e} Msun, {halo.circular_speed(0.5):.0f} km/s")
    3.03e+07 Msun, 16 km/s
    >>> halo.with_parameters(inner_slope=0.0)
    NFW(scale_density=0.1, scale_radius=0.5, inner_slope=0.0)
    """

    scale_density: float
    scale_radius: float
    inner_slope: float = 1.0
    units: ClassVar = {"scale_density": checks.MASS_DENSITY, "scale_radius": checks.LENGTH}
    ranges: ClassVar = {"inner_slope": (0.0, 2.0)}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inner_slope >= 3:
            raise ValueError(
                f"inner_slope must be under 3 for a finite mass, but is {self.inner_slope:g}."
            )

    @classmethod
    def guess(cls, data: Observations, *, distance: float | Quantity | None = None) -> NFW:
        """Make a halo of about the right size and mass for `data`, from which a fit can start.

        The scale radius is 4 R, where R is the projected half-light radius of the stars, and the
        inner slope is 0.5. The scale density makes the mass within 4/3 R equal to 4 σ² R / G, the
        estimate of Wolf et al. (2010) for stars whose velocity dispersion is σ.

        Parameters
        ----------
        data : Observations
            A sphere's surface density and velocities, from `from_stars` or `Observations.read`.
        distance : float or Quantity, optional
            The distance to the system, in kpc. Only profiles in angles or proper motions need it.
            By default it is the distance that `from_stars` was given, or else the distance at which
            the proper motions have the same dispersion as the line-of-sight velocities.

        Returns
        -------
        NFW
            The halo, to pass to `Model.guess` as `potential`.

        Raises
        ------
        ValueError
            If the data are not a sphere's, have no velocities, or need a distance and imply none.
        """
        checks.instance("data", data, Observations, "the result of sphere.from_stars")
        if data.geometry.name != cls.geometry:
            raise ValueError(
                f"These data are of a {data.geometry.name}, but NFW.guess needs the data of a "
                "sphere. Give the halo's parameters yourself, as in NFW(0.02, 15.0), or for a "
                "disc use m2m.Halo."
            )
        distance = scales.distance_for(data, distance)
        radius = scales.half_light_radius(data, distance)
        mass = scales.wolf_mass(radius, scales.central_dispersion(data, distance))
        unit_halo = cls(1.0, _GUESSED_SIZE * radius, _GUESSED_SLOPE)
        density = mass / unit_halo.mass_within(scales.HALF_LIGHT_IN_SPACE * radius)
        return unit_halo.with_parameters(scale_density=float(density))

    def _mass(self, r: Array) -> Array:
        """M = 4π ρ₀ r₀³ ∫ x^(2-γ) (1 + x)^(γ-3) dx, from 0 to r / r₀."""
        integral = np.empty(np.shape(r))
        _nfw_integral(np.ravel(r / self.scale_radius), 3.0 - self.inner_slope, integral.reshape(-1))
        return 4 * np.pi * PC3 * self.scale_density * self.scale_radius**3 * integral

    def _density(self, r: Array) -> Array:
        x = r / self.scale_radius
        return self.scale_density * x**-self.inner_slope * (1 + x) ** (self.inner_slope - 3)


@dataclass(frozen=True)
class Plummer(Potential):
    """A Plummer sphere of stars, whose potential is Φ(r) = -G M / √(r² + a²).

    Its shape does not follow the model's particles, as that of `SelfGravity` does. It does not
    count as dark matter.

    Parameters
    ----------
    stellar_mass : float or Quantity
        The total mass M, in Msun.
    plummer_radius : float or Quantity
        The scale radius a, in kpc. In projection, half of the mass lies within this radius.

    Examples
    --------
    >>> import astropy.units as u
    >>> cluster = m2m.sphere.Plummer(stellar_mass=1e5, plummer_radius=3 * u.pc)
    >>> print(f"{cluster.mass_within(3 * u.pc):.0f} Msun")
    35355 Msun
    """

    stellar_mass: float
    plummer_radius: float
    units: ClassVar = {"stellar_mass": checks.MASS, "plummer_radius": checks.LENGTH}
    dark = False

    def _mass(self, r: Array) -> Array:
        return self.stellar_mass * (r / np.hypot(r, self.plummer_radius)) ** 3

    def _density(self, r: Array) -> Array:
        a = self.plummer_radius
        return 3 * self.stellar_mass * a**2 / (4 * np.pi * PC3 * np.hypot(r, a) ** 5)

    def _energy(self, r: Array, /) -> Array:
        return -G * self.stellar_mass / np.hypot(r, self.plummer_radius)


@dataclass(frozen=True)
class PointMass(Potential):
    """A point mass at the centre, such as a black hole, whose potential is Φ(r) = -G M / r.

    Add it to another potential with `+`. It does not count as dark matter.

    Parameters
    ----------
    point_mass : float or Quantity
        The mass M, in Msun.

    Examples
    --------
    >>> potential = m2m.sphere.Plummer(1e5, 0.003) + m2m.sphere.PointMass(1e3)
    >>> list(potential.parameters)
    ['stellar_mass', 'plummer_radius', 'point_mass']
    """

    point_mass: float
    units: ClassVar = {"point_mass": checks.MASS}
    dark = False

    def _mass(self, r: Array) -> Array:
        return np.full(np.shape(r), self.point_mass)

    def _energy(self, r: Array, /) -> Array:
        return -G * self.point_mass / r


@dataclass(frozen=True, repr=False)
class Sum(SumOfTerms, Potential):
    """The sum of several potentials, which `+` makes."""

    def _mass(self, r: Array) -> Array:
        return np.sum([term._mass(r) for term in self.addends], axis=0)

    def _density(self, r: Array) -> Array:
        return np.sum([term._density(r) for term in self.addends], axis=0)


_TERMS = 56  # of a series in a number that is at most 1/2, which is then exact to rounding


@jit
def _inner_series(t: float, power: float) -> float:
    """∫₀ᵗ s^(p-1) / (1 - s) ds = Σ t^(p+n) / (p + n)."""
    total = 0.0
    for n in range(_TERMS, -1, -1):
        total = total * t + 1 / (power + n)
    return t**power * total


@jit
def _outer_series(u: float, power: float) -> float:
    """∫₀ᵘ ((1 - s)^(p-1) - 1) / s ds, by the binomial series."""
    total, term = 0.0, 1.0
    for n in range(1, _TERMS + 1):
        term *= (1 - power / n) * u
        total += term / n
    return total


@entry_point
def _nfw_integral(x: Array, power: float, out: Array) -> None:
    """Fill `out` with ∫ x^(2-γ) (1 + x)^(γ-3) dx from 0, which is ∫₀ᵗ s^(p-1) / (1 - s) ds.

    Here p = 3 - γ is the `power`, and t = x / (1 + x). Beyond t = 1/2, the rest is the integral of
    (1 - u)^(p-1) / u from u = 1 - t to 1/2, which is a logarithm and a binomial series.
    """
    to_the_middle = _inner_series(0.5, power) + _outer_series(0.5, power)
    for k in range(x.size):
        if x[k] <= 1:
            out[k] = _inner_series(x[k] / (1 + x[k]), power)
        else:
            u = 1 / (1 + x[k])
            out[k] = to_the_middle + np.log(0.5 / u) - _outer_series(u, power)
