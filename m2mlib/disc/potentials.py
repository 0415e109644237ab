"""Vertical gravitational potentials. Each is even in z, zero at z = 0, and rises with |z|."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from ..model.model import BasePotential, SumOfTerms
from ..model.units import G

FORCE_PER_SURFACE_DENSITY = 2e6 * np.pi * G  # 2πG, in (km/s)²/kpc for 1 Msun/pc²
STIFFNESS_PER_DENSITY = 4e9 * np.pi * G  # 4πG, in (km/s/kpc)² for 1 Msun/pc³


@dataclass(frozen=True)
class Potential(BasePotential):
    """The base of all potentials. Call one for Φ(z), and add them with `+`.

    A new potential is a frozen dataclass whose fields are its parameters, all positive, and which
    defines `_energy`. Defining `_force` too is more precise than the finite difference used here.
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
            raise ValueError("The potential must give one value for each z, the same at z and -z.")

    def __call__(self, z: Any) -> Array:
        """Φ at the heights `z`."""
        return self._energy(checks.array("z", z, checks.LENGTH))

    def force(self, z: Any) -> Array:
        """The acceleration -dΦ/dz."""
        return self._force(checks.array("z", z, checks.LENGTH))

    def density(self, z: Any) -> Array:
        """ρ = (d²Φ/dz²) / 4πG: the mass density in Msun/pc³, for z in kpc."""
        z = checks.array("z", z, checks.LENGTH)
        step = 1e-5 + 1e-4 * np.abs(z)
        stiffness = (self._force(z - step) - self._force(z + step)) / (2 * step)
        return stiffness / STIFFNESS_PER_DENSITY

    def surface_density_within(self, z: Any) -> Array:
        """Σ = |dΦ/dz| / 2πG: the mass in Msun/pc² between -z and z, for z in kpc."""
        return np.abs(self.force(z)) / FORCE_PER_SURFACE_DENSITY


@dataclass(frozen=True)
class Harmonic(Potential):
    """Φ = ω² z² / 2, in which every orbit has the period 2π/ω."""

    omega: float
    units: ClassVar = {"omega": checks.FREQUENCY}

    def _energy(self, z: Array) -> Array:
        return (self.omega * z) ** 2 / 2

    def _force(self, z: Array) -> Array:
        return -(self.omega**2) * z


@dataclass(frozen=True)
class Halo(Potential):
    """A uniform density ρ in Msun/pc³: Φ = 2πGρ z²."""

    halo_density: float
    units: ClassVar = {"halo_density": checks.MASS_DENSITY}

    def _energy(self, z: Array) -> Array:
        return STIFFNESS_PER_DENSITY * self.halo_density * z**2 / 2

    def _force(self, z: Array) -> Array:
        return -STIFFNESS_PER_DENSITY * self.halo_density * z


@dataclass(frozen=True)
class Sheet(Potential):
    """Φ = 2πGΣ (√(z² + D²) - D), for Σ in Msun/pc² and D in kpc."""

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
    """The isothermal slab, of density ρ sech²(z/H), for ρ in Msun/pc³ and H in kpc."""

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
    """What `+` makes."""
