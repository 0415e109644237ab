"""Spherical potentials. Each is known by the mass within a radius."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.interpolate import CubicSpline

from .. import checks
from ..checks import Array
from ..model.model import BasePotential, SumOfTerms, sum_of
from ..model.observations import Observations
from ..model.units import G
from ..numerics.jit import entry_point, jit
from . import scales

PC3 = 1e9  # the pc³ in a kpc³
LOG_RADII = np.linspace(np.log(1e-9), np.log(1e7), 921)  # ln(r / kpc): the range of integrals
_GUESSED_SIZE, _GUESSED_SLOPE = 4.0, 0.5  # of a starting halo; the size is in half-light radii
_J_UNIT = 4.447e6  # a Msun²/kpc⁵, in GeV²/cm⁵
_J_CUTOFF = 1e-6  # kpc: the radius at which the J-factor's integral starts
_J_REACH, _J_STEP = 100.0, 0.02  # the integral's end, in distances, and its step in ln r
J_DIVERGENT_SLOPE, _SLOPE_ROUNDING = 1.5, 1e-6
_J_DIVERGES = (
    "The density rises inward as r^-1.5 or faster, so the J-factor diverges, and its value is set "
    "by an arbitrary inner cutoff of 0.001 pc. For a chain, quote the median and not the mean, or "
    "give the inner slope a prior that ends below 1.5."
)


@dataclass(frozen=True)
class Potential(BasePotential):
    """The base of all spherical potentials. Call one for Φ(r), and add them with `+`.

    A new one is a frozen dataclass whose fields are its parameters, and which defines `_mass`.
    """

    geometry = "sphere"
    dark: ClassVar[bool] = True  # whether it counts as dark matter

    def __call__(self, r: Any) -> Array:
        """Φ at the radii `r`, which is 0 far away."""
        return self._energy(checked_radii(r))

    def mass_within(self, r: Any) -> Array:
        """The mass in Msun within `r` in kpc."""
        return self._mass(checked_radii(r))

    def circular_speed(self, r: Any) -> Array:
        """v_c = √(G M(<r) / r), the speed of a circular orbit, in km/s."""
        return np.sqrt(self._circular_speed_squared(checked_radii(r)))

    def force(self, r: Any) -> Array:
        """The acceleration -dΦ/dr."""
        return self._force(checked_radii(r))

    def density(self, r: Any) -> Array:
        """The mass density in Msun/pc³."""
        return self._density(checked_radii(r))

    @property
    def dark_matter(self) -> "Potential":
        """The terms other than a Plummer sphere, a point mass or the particles' own gravity."""
        terms = [term for term in self.terms if term.dark]
        if not terms:
            raise ValueError(f"{self!r} has no dark matter. Add a halo, such as an NFW.")
        return sum_of(terms)

    def j_factor(self, distance: Any, *, angle: Any = 0.5) -> float:
        """The J-factor, which sets the brightness of annihilating dark matter.

        J = ∫ ρ² dl dΩ = ∫ ρ² / l² dV, where l is the distance from the observer, and the integral
        is over a cone about the direction of the centre.

        Parameters
        ----------
        distance : float or Quantity
            From the observer to the centre, in kpc.
        angle : float or Quantity
            The cone's half-angle in degrees, up to 180 for the whole sky.

        Returns
        -------
        float
            log₁₀ of J in GeV²/cm⁵.

        Warns
        -----
        ReliabilityWarning
            If the density rises inward as r^-1.5 or faster. The integral then diverges, and the
            result is set by its inner cutoff of 0.001 pc.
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


def checked_radii(r: Any) -> Array:
    """Positive radii in kpc."""
    radii = checks.array("r", r, checks.LENGTH)
    checks.require("r", radii, radii > 0, "positive")
    return radii


@dataclass(frozen=True)
class NFW(Potential):
    """ρ = ρ₀ (r/r₀)^-γ (1 + r/r₀)^(γ-3). An `inner_slope` γ of 1 is a cusp, and 0 a core."""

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
    def guess(cls, data: Observations, *, distance: Any = None) -> "NFW":
        """A halo of about the right size and mass for `data`, from which a fit can start.

        Its scale radius is four half-light radii, and its inner slope is 0.5. Its mass within 4/3
        of the half-light radius is Wolf's estimate.

        Parameters
        ----------
        data : Observations
            A sphere's light and velocities.
        distance : float or Quantity, optional
            In kpc, as in `Model.guess`. Only profiles in angles need it.
        """
        checks.instance("data", data, Observations, "the result of sphere.from_stars")
        if data.geometry.name != cls.geometry:
            raise ValueError("These data are of a disc, but an NFW halo is for a sphere.")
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
    """Φ = -GM / √(r² + a²)."""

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
    """A black hole at the centre."""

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
