"""Axisymmetric potentials: the stars of a deprojected MGE, to which a sphere's terms are added."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..model.model import BasePotential, SumOfTerms, sum_of
from ..model.units import G
from ..numerics.jit import LANES, entry_point
from ..numerics.simd import load, splat, store
from ..numerics.vector_math import exp, sin
from .mge import DEGREES, MGE, gauss_legendre

_NODES, _WEIGHTS = gauss_legendre(8 * LANES)  # whole vectors, since `load` checks no index
_WIDTHS = 6.5  # a Gaussian is negligible beyond this many standard deviations


class Gravity(NamedTuple):
    """The potential, and the force as two squared frequencies."""

    potential: Array  # Φ
    omega2_R: Array  # -F_R / R
    omega2_z: Array  # -F_z / z


def gaussian_gravity(light: MGE, inclination: float, R: Array, z: Array) -> Gravity:
    """The gravity of the deprojected Gaussians, for a mass-to-light ratio of 1.

    A Gaussian of mass M, width σ and axis ratio q = √(1 - e²) has (Binney & Tremaine 2008, §2.5)

        Φ = -√(2/π) (G M / σ) ∫₀¹ exp[-t² (R² + z² / s²) / 2σ²] dt / s,    s² = 1 - e² t².

    In -F_R / R the integrand has a further factor of -t² / σ², and in -F_z / z one of -t² / σ² s².

    The substitution e t = sin θ makes s = cos θ and dt / s = dθ / e, which is smooth for a thin
    disc. Far from the Gaussian, the integral stops where its integrand has become negligible.
    """
    R, z = np.broadcast_arrays(R, z)
    sigma = light.sigma * light.kpc_per_arcsec
    e = np.sqrt(np.maximum(1 - light.axis_ratios(inclination) ** 2, 1e-12))
    depth = np.sqrt(2 / np.pi) * G * light.luminosities / sigma
    R2, z2 = (np.square(x, dtype=float).ravel() for x in (R, z))
    partial_sums = np.empty((len(Gravity._fields), R.size, LANES))
    _integrate_gaussians(R2, z2, sigma, e, depth, _NODES, _WEIGHTS, partial_sums)
    return Gravity(*partial_sums.sum(axis=2).reshape(len(partial_sums), *R.shape))


@entry_point
def _integrate_gaussians(
    R2: Array,
    z2: Array,
    sigma: Array,
    e: Array,
    depth: Array,
    nodes: Array,
    weights: Array,
    partial_sums: Array,
) -> None:
    """The integrals of `gaussian_gravity`, as sums over the Gaussians and the `nodes` x_j:

        Φ = -Σ (depth θ_max / e) Σ_j w_j exp[-t² (R² + z² / s²) / 2σ²],

    where θ = θ_max x_j, t = sin θ / e, s = cos θ and depth = √(2/π) G M / σ. The integral stops at
    θ_max, which is `last_angle` below.

    The nodes are taken four at a time, so `partial_sums` has the shape (the fields of `Gravity`,
    points, 4). The sum over its last axis is the gravity.
    """
    for point in range(R2.size):
        radius = np.sqrt(R2[point] + z2[point])
        potential = omega2_R = omega2_z = splat(0.0)
        for k in range(sigma.size):
            last_t = 1 / max(1.0, radius / (_WIDTHS * sigma[k]))
            last_angle = np.arcsin(e[k] * last_t)
            factor = depth[k] * last_angle / e[k]
            for node in range(0, nodes.size, LANES):
                sine = sin(last_angle * load(nodes, node))
                inverse_s2 = 1.0 / (1.0 - sine * sine)
                t2_over_sigma2 = sine * sine * (1 / (e[k] * sigma[k]) ** 2)
                exponent = -0.5 * t2_over_sigma2 * (R2[point] + z2[point] * inverse_s2)
                term = factor * load(weights, node) * exp(exponent)
                potential = potential - term
                omega2_R = omega2_R + term * t2_over_sigma2
                omega2_z = omega2_z + term * t2_over_sigma2 * inverse_s2
        for field, total in enumerate((potential, omega2_R, omega2_z)):
            store(partial_sums[field], LANES * point, total)


def positive_radii(name: str, r: Any) -> Array:
    """Radii in kpc, which must be above zero."""
    radii = checks.array(name, r, checks.LENGTH)
    checks.require(name, radii, radii > 0, "positive")
    return radii


def _cylindrical(R: Any, z: Any) -> tuple[Array, Array]:
    return checks.array("R", R, checks.LENGTH), checks.array("z", z, checks.LENGTH)


def circular_speed_squared(terms: Sequence[Any], R: Array) -> Array:
    """v_c² = -R F_R in the equatorial plane, for a sum of a galaxy's and a sphere's terms."""
    return np.sum([term._circular_speed_squared(R) for term in terms], axis=0)


@dataclass(frozen=True)
class Potential(BasePotential):
    """A galaxy's potential: `Stars`, plus any of the potentials in `m2mlib.sphere`.

    Make one with `Stars(...)`, and add a halo or a black hole with `+`. The potential of a fitted
    model is `fit.model.potential`.
    """

    geometry = "galaxy"
    includes = ("sphere",)

    @property
    def stars(self) -> list[Stars]:
        """The flattened terms."""
        return [term for term in self.terms if isinstance(term, Stars)]

    @property
    def spherical_terms(self) -> list[Any]:
        """The terms from `m2mlib.sphere`."""
        return [term for term in self.terms if not isinstance(term, Stars)]

    def __call__(self, R: ArrayLike, z: ArrayLike = 0.0) -> Array:
        """The gravitational potential Φ, which is 0 far from the stars if there is no halo.

        Parameters
        ----------
        R : array_like
            The distance from the symmetry axis, in kpc or as a Quantity.
        z : array_like, default 0
            The height above the equatorial plane, in kpc or as a Quantity.

        Returns
        -------
        ndarray
            Φ in (km/s)², in the shape that R and z broadcast to.
        """
        R, z = _cylindrical(R, z)
        r = np.hypot(R, z) + 1e-30
        of_stars = sum(term._gravity(R, z).potential for term in self.stars)
        return np.asarray(of_stars + sum(term._energy(r) for term in self.spherical_terms))

    def force(self, R: ArrayLike, z: ArrayLike = 0.0) -> Array:
        """The gravitational acceleration.

        Parameters
        ----------
        R : array_like
            The distance from the symmetry axis, in kpc or as a Quantity.
        z : array_like, default 0
            The height above the equatorial plane, in kpc or as a Quantity.

        Returns
        -------
        ndarray, shape (2, ...)
            -∂Φ/∂R and then -∂Φ/∂z, in (km/s)²/kpc.
        """
        R, z = _cylindrical(R, z)
        r = np.hypot(R, z) + 1e-30
        spherical = sum(term._circular_speed_squared(r) / r**2 for term in self.spherical_terms)
        _, radial, vertical = np.sum([term._gravity(R, z) for term in self.stars], axis=0)
        return -np.array([(radial + spherical) * R, (vertical + spherical) * z])

    def mass_within(self, r: ArrayLike) -> Array:
        """The total mass within a sphere, of the stars and of all the other terms.

        Parameters
        ----------
        r : array_like
            The sphere's radius, in kpc or as a length. It must be positive. For an angle in arcsec,
            multiply by the `kpc_per_arcsec` of the MGE.

        Returns
        -------
        ndarray
            The mass in Msun, in the shape of `r`.
        """
        r = positive_radii("r", r)
        return np.sum([term._mass(r) for term in self.terms], axis=0)

    def dark_share(self, r: ArrayLike) -> Array:
        """The share of the mass within a sphere that is dark matter.

        The stars, a Plummer sphere and a point mass do not count as dark matter.

        Parameters
        ----------
        r : array_like
            The sphere's radius, in kpc or as a length. For an angle in arcsec, multiply by the
            `kpc_per_arcsec` of the MGE.

        Returns
        -------
        ndarray
            The share, from 0 to 1, in the shape of `r`.
        """
        r = positive_radii("r", r)
        dark = sum(term._mass(r) for term in self.spherical_terms if term.dark)
        return dark / self.mass_within(r)

    def circular_speed(self, R: ArrayLike) -> Array:
        """The speed of a circular orbit in the equatorial plane.

        Parameters
        ----------
        R : array_like
            The orbit's radius, in kpc or as a Quantity. It must be positive.

        Returns
        -------
        ndarray
            The speed in km/s, in the shape of `R`.
        """
        return np.sqrt(circular_speed_squared(self.terms, positive_radii("R", R)))

    @property
    def dark_matter(self) -> BasePotential:
        """The halos alone, as a `sphere.Potential`."""
        terms = [term for term in self.spherical_terms if term.dark]
        if not terms:
            raise ValueError(f"{self!r} has no dark matter. Add a halo, such as a sphere.NFW.")
        return sum_of(terms)


@dataclass(frozen=True)
class Stars(Potential):
    """The gravity of a galaxy's stars, whose mass follows their light.

    Each Gaussian of the image is deprojected into an oblate spheroid. Add a halo or a black hole
    with `+`, as in `Stars(...) + sphere.NFW(...) + sphere.PointMass(...)`.

    Parameters
    ----------
    light : MGE
        The image of the stars. It is usually the MGE that was given to `from_maps`.
    mass_to_light : float or Quantity
        The stars' mass over their luminosity, in Msun/Lsun, for the band of the image.
    inclination : float or Quantity
        The angle in degrees between the symmetry axis and the line of sight. It is 90 for an
        edge-on galaxy. It must be positive, and cannot be less than `light.least_inclination`.

    Examples
    --------
    >>> from m2mlib import galaxy
    >>> light = galaxy.MGE([2000, 300], [2, 12], [0.8, 0.6], distance=20_000)
    >>> stars = galaxy.Stars(light, mass_to_light=4.0, inclination=65)
    >>> print(f"{stars.mass_within(1.0):.2e}")
    2.94e+09
    """

    light: MGE
    mass_to_light: float
    inclination: float
    units: ClassVar = {"mass_to_light": ("Msun/Lsun",), "inclination": DEGREES}

    def __post_init__(self) -> None:
        checks.instance("light", self.light, MGE, "galaxy.MGE.read(...)")
        super().__post_init__()
        self.light.check_inclination(self.inclination)

    @property
    def parameters(self) -> dict[str, float]:
        return {"mass_to_light": self.mass_to_light, "inclination": self.inclination}

    @property
    def lower_bounds(self) -> dict[str, float]:
        return {"mass_to_light": 0.0, "inclination": self.light.least_inclination}

    @property
    def upper_bounds(self) -> dict[str, float]:
        return {"inclination": 90.0}

    def _gravity(self, R: Array, z: Array) -> Gravity:
        of_light = gaussian_gravity(self.light, self.inclination, R, z)
        return Gravity(*(self.mass_to_light * each for each in of_light))

    def _mass(self, r: Array) -> Array:
        return self.mass_to_light * self.light.light_within(r, self.inclination)

    def _circular_speed_squared(self, R: Array) -> Array:
        return self._gravity(R, np.zeros(())).omega2_R * R**2


@dataclass(frozen=True, repr=False)
class Sum(SumOfTerms, Potential):
    """The sum of several potentials, which `+` makes."""

    def __post_init__(self) -> None:
        if self.has_self_gravity:
            raise ValueError("A galaxy's Stars are its self-gravity. Leave SelfGravity out.")
        if len({(term.inclination, term.light.distance) for term in self.stars}) > 1:
            raise ValueError("All the Stars of one galaxy need the same inclination and distance.")
