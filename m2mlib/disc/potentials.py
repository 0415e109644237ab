"""Vertical gravitational potentials. Each is even in z, zero at z = 0, and rises with |z|."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..model.model import BasePotential, SumOfTerms
from ..model.units import G

FORCE_PER_SURFACE_DENSITY = 2e6 * np.pi * G  # 2πG, in (km/s)²/kpc for 1 Msun/pc²
STIFFNESS_PER_DENSITY = 4e9 * np.pi * G  # 4πG, in (km/s/kpc)² for 1 Msun/pc³


@dataclass(frozen=True)
class Potential(BasePotential):
    """The base class of a disc's vertical potentials Φ(z).

    Use `Harmonic`, `Sheet`, `Slab`, `Halo`, `CustomPotential`, `GalpyPotential` or `SelfGravity`,
    and add them with `+`. Call a potential to get Φ in (km/s)² at heights z in kpc above the
    mid-plane. Every potential is the same at z and -z, is zero at z = 0, and rises with `|z|`.

    A new potential is a subclass that is a frozen dataclass. Its fields are its parameters, which
    must all be positive, and its method `_energy(z)` returns Φ for an array of heights. It may
    also define `_force(z)`, which returns -dΦ/dz, and is more precise than the finite difference
    that is otherwise used. For a single formula, `CustomPotential` is simpler.

    Examples
    --------
    >>> potential = m2m.Sheet(40.0, 0.2) + m2m.Halo(0.01)
    >>> print(f"{potential.surface_density_within(1.1):.1f} Msun/pc2")
    61.4 Msun/pc2

    A potential of your own:

    >>> import dataclasses
    >>> @dataclasses.dataclass(frozen=True)
    ... class Quartic(m2m.Potential):
    ...     stiffness: float
    ...
    ...     def _energy(self, z):
    ...         return self.stiffness * (z**2 + z**4)
    >>> print(f"{Quartic(100.0).force(1.0):.1f}")
    -600.0
    """

    geometry = "disc"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not type(self).__module__.startswith("m2mlib."):
            self._check_even()

    def _check_even(self) -> None:
        z = np.array([0.01, 0.1, 1.0])
        above = self._energy(z)
        if np.shape(above) != z.shape or not np.allclose(
            above, self._energy(-z), rtol=1e-8, atol=0
        ):
            raise ValueError(
                "A disc's potential must return one value for each height in an array z, and "
                "must be the same at z and -z. Write it with NumPy functions of z**2 or abs(z)."
            )

    def __call__(self, z: ArrayLike) -> Array:
        """Evaluate the potential Φ(z), which is zero in the mid-plane.

        Parameters
        ----------
        z : float or array_like
            Heights above the mid-plane (not above the Sun), in kpc or as a Quantity.

        Returns
        -------
        ndarray
            Φ in (km/s)², with the shape of `z`.
        """
        return self._energy(checks.array("z", z, checks.LENGTH))

    def force(self, z: ArrayLike) -> Array:
        """Compute the vertical force per unit mass, -dΦ/dz.

        Parameters
        ----------
        z : float or array_like
            Heights above the mid-plane (not above the Sun), in kpc or as a Quantity.

        Returns
        -------
        ndarray
            The acceleration in (km/s)²/kpc, with the shape of `z`. It is negative above the plane.
        """
        return self._force(checks.array("z", z, checks.LENGTH))

    def density(self, z: ArrayLike) -> Array:
        """Compute the density of the mass that makes this potential, ρ = (d²Φ/dz²) / 4πG.

        This is Poisson's equation in one dimension, with no term for the radial force.

        Parameters
        ----------
        z : float or array_like
            Heights above the mid-plane (not above the Sun), in kpc or as a Quantity.

        Returns
        -------
        ndarray
            The mass density in Msun/pc³, with the shape of `z`.
        """
        z = checks.array("z", z, checks.LENGTH)
        step = 1e-5 + 1e-4 * np.abs(z)
        stiffness = (self._force(z - step) - self._force(z + step)) / (2 * step)
        return stiffness / STIFFNESS_PER_DENSITY

    def surface_density_within(self, z: ArrayLike) -> Array:
        """Compute the surface density of the mass between -z and z, `Σ = |dΦ/dz| / 2πG`.

        Parameters
        ----------
        z : float or array_like
            Heights above the mid-plane (not above the Sun), in kpc or as a Quantity.

        Returns
        -------
        ndarray
            The surface density in Msun/pc², with the shape of `z`.
        """
        return np.abs(self.force(z)) / FORCE_PER_SURFACE_DENSITY


@dataclass(frozen=True)
class Harmonic(Potential):
    """The harmonic vertical potential Φ = ω² z² / 2, in which every orbit has the period 2π/ω.

    It is the potential of a uniform mass density ω² / 4πG, and approximates any disc close to the
    mid-plane. Unlike the other potentials, it works in any consistent units.

    Parameters
    ----------
    omega : float or Quantity
        The vertical frequency ω, which must be positive. For heights in kpc and velocities in
        km/s it is in km/s/kpc, to which a Quantity is converted.

    Examples
    --------
    >>> potential = m2m.Harmonic(omega=70.0)
    >>> print(f"{potential(0.1):.1f} (km/s)^2, {potential.density(0.0):.3f} Msun/pc3")
    24.5 (km/s)^2, 0.091 Msun/pc3
    """

    omega: float
    units: ClassVar = {"omega": checks.FREQUENCY}

    def _energy(self, z: Array) -> Array:
        return (self.omega * z) ** 2 / 2

    def _force(self, z: Array) -> Array:
        return -(self.omega**2) * z


@dataclass(frozen=True)
class Halo(Potential):
    """The vertical potential of a uniform mass density ρ: Φ = 2πGρ z².

    It stands for the dark halo near a disc, and is usually added to a `Sheet` or a `Slab`.
    Heights are in kpc, and Φ is in (km/s)². For the halo of a sphere or a galaxy, use `sphere.NFW`.

    Parameters
    ----------
    halo_density : float or Quantity
        The density ρ in Msun/pc³, which must be positive.

    Examples
    --------
    >>> print(f"{m2m.Halo(halo_density=0.01).surface_density_within(1.0):.1f} Msun/pc2")
    20.0 Msun/pc2
    """

    halo_density: float
    units: ClassVar = {"halo_density": checks.MASS_DENSITY}

    def _energy(self, z: Array) -> Array:
        return STIFFNESS_PER_DENSITY * self.halo_density * z**2 / 2

    def _force(self, z: Array) -> Array:
        return -STIFFNESS_PER_DENSITY * self.halo_density * z


@dataclass(frozen=True)
class Sheet(Potential):
    """The vertical potential of a disc of finite thickness: Φ = 2πGΣ (√(z² + D²) - D).

    Its mass density is Σ D² / (2 (z² + D²)^(3/2)). Heights are in kpc, and Φ is in (km/s)².

    Parameters
    ----------
    surface_density : float or Quantity
        The total surface density Σ, over both sides of the plane, in Msun/pc². It must be positive.
    scale_height : float or Quantity
        The scale height D in kpc, which must be positive. 71% of the mass is between -D and D.

    Examples
    --------
    >>> sheet = m2m.Sheet(surface_density=40.0, scale_height=0.2)
    >>> print(f"{sheet.density(0.0):.3f} Msun/pc3")
    0.100 Msun/pc3
    """

    surface_density: float
    scale_height: float
    units: ClassVar = {"surface_density": checks.SURFACE_DENSITY, "scale_height": checks.LENGTH}

    def _energy(self, z: Array) -> Array:
        square = z * z
        rise = square / (np.sqrt(square + self.scale_height**2) + self.scale_height)
        return FORCE_PER_SURFACE_DENSITY * self.surface_density * rise

    def _force(self, z: Array) -> Array:
        return (
            -FORCE_PER_SURFACE_DENSITY * self.surface_density * z / np.hypot(z, self.scale_height)
        )


@dataclass(frozen=True)
class Slab(Potential):
    """The vertical potential of an isothermal slab, whose mass density is ρ sech²(z/H).

    The potential is Φ = 4πGρH² ln cosh(z/H), and the total surface density is 2ρH. Heights are in
    kpc, and Φ is in (km/s)².

    Parameters
    ----------
    slab_density : float or Quantity
        The density ρ in the mid-plane, in Msun/pc³. It must be positive.
    slab_height : float or Quantity
        The height H in kpc, which must be positive. Far from the plane the density falls
        exponentially with a scale height of H/2.

    Examples
    --------
    >>> slab = m2m.Slab(slab_density=0.1, slab_height=0.25)
    >>> print(f"{slab.surface_density_within(5.0):.1f} Msun/pc2")
    50.0 Msun/pc2
    """

    slab_density: float
    slab_height: float
    units: ClassVar = {"slab_density": checks.MASS_DENSITY, "slab_height": checks.LENGTH}

    def _energy(self, z: Array) -> Array:
        x = np.abs(z) / self.slab_height
        inner = np.minimum(x, 20)  # beyond this, ln cosh is a straight line and sinh overflows
        log_cosh = np.log1p(2 * np.sinh(inner / 2) ** 2) + (x - inner)
        return STIFFNESS_PER_DENSITY * self.slab_density * self.slab_height**2 * log_cosh

    def _force(self, z: Array) -> Array:
        far_force = STIFFNESS_PER_DENSITY * self.slab_density * self.slab_height
        return -far_force * np.tanh(z / self.slab_height)


@dataclass(frozen=True, repr=False)
class Sum(SumOfTerms, Potential):
    """A sum of a disc's potentials, as `+` makes it."""
