"""Vertical gravitational potentials. Each is even in z, zero at z = 0, and rises with |z|."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from . import checks
from .checks import Array, Units

G = 4.300917270e-3  # pc (km/s)² / Msun
PULL_PER_SURFACE_DENSITY = 2e3 * np.pi * G  # 2πG, in (km/s)²/kpc for 1 Msun/pc²
STIFFNESS_PER_DENSITY = 4e6 * np.pi * G  # 4πG, in (km/s/kpc)² for 1 Msun/pc³
_TAKEN = {"zsun", "vsun", "chi2", "time", "weights", "z", "vz", "w", "chain", "draw"}


def check_names(names: Iterable[str]) -> None:
    """Refuse parameter names that results and files could not tell from their other contents."""
    for name in names:
        if not name.isidentifier() or name in _TAKEN:
            raise ValueError(f"A parameter cannot be called {name!r}. Choose another name.")


@dataclass(frozen=True)
class Potential:
    """The base of all potentials. Call one for Φ(z), and add them with `+`.

    A new potential is a frozen dataclass whose fields are its parameters, all positive, and which
    defines `_energy`. Defining `_force` too is more precise than the finite difference used here.
    """

    units: ClassVar[dict[str, Units]] = {}

    def __post_init__(self) -> None:
        check_names(self.parameters)
        for name, value in self.parameters.items():
            value = checks.positive(name, value, self.units.get(name, checks.PURE))
            checks.settle(self, **{name: value})

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, any of which a fit can free."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def lower_bounds(self) -> dict[str, float]:
        """What each parameter has to stay above."""
        return dict.fromkeys(self.parameters, 0.0)

    @property
    def terms(self) -> tuple["Potential", ...]:
        """The potentials that this one is the sum of."""
        return (self,)

    @property
    def _owners(self) -> dict[str, tuple[int, str]]:
        """For each parameter, the term that it belongs to and its name there."""
        owners: dict[str, tuple[int, str]] = {}
        for index, term in enumerate(self.terms):
            for own in term.parameters:
                name, repeat = own, 1
                while name in owners:
                    repeat += 1
                    name = f"{own}_{repeat}"
                owners[name] = index, own
        return owners

    def with_parameters(self, **values: float) -> Self:
        """A copy with some parameters changed."""
        checks.known("parameter", values, self.parameters)
        return dataclasses.replace(self, **values)

    def _unchecked(self, values: dict[str, float]) -> Self:
        """`with_parameters` for values known to be valid, in a tenth of the time."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **values)
        return changed

    def __add__(self, other: "Potential") -> "Potential":
        return Sum(self.terms + other.terms) if isinstance(other, Potential) else NotImplemented

    def __call__(self, z: Any) -> Array:
        return self._energy(checks.array("z", z, checks.LENGTH))

    def force(self, z: Any) -> Array:
        """The acceleration -dΦ/dz."""
        return self._force(checks.array("z", z, checks.LENGTH))

    def density(self, z: Any) -> Array:
        """The mass density in Msun/pc³ that makes this potential, for z in kpc."""
        z = checks.array("z", z, checks.LENGTH)
        step = 1e-5 + 1e-4 * np.abs(z)
        stiffness = (self._force(z - step) - self._force(z + step)) / (2 * step)
        return stiffness / STIFFNESS_PER_DENSITY

    def surface_density_within(self, z: Any) -> Array:
        """The mass in Msun/pc² between -z and z, for z in kpc."""
        return np.abs(self.force(z)) / PULL_PER_SURFACE_DENSITY

    def _energy(self, z: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _energy(z).")

    def _force(self, z: Array) -> Array:
        step = np.where(z == 0, 1.0, 1e-3 * z)
        near = self._energy(z - step) - self._energy(z + step)
        far = self._energy(z - 2 * step) - self._energy(z + 2 * step)
        return np.where(z == 0, 0.0, (8 * near - far) / (12 * step))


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
        return PULL_PER_SURFACE_DENSITY * self.surface_density * rise

    def _force(self, z: Array) -> Array:
        return -PULL_PER_SURFACE_DENSITY * self.surface_density * z / np.hypot(z, self.scale_height)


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
        pull = STIFFNESS_PER_DENSITY * self.slab_density * self.slab_height
        return -pull * np.tanh(z / self.slab_height)


@dataclass(frozen=True, repr=False)
class Sum(Potential):
    """What `+` makes. A parameter name that repeats gets a suffix: _2, _3 and so on."""

    addends: tuple[Potential, ...]

    def __post_init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.addends))

    @property
    def terms(self) -> tuple[Potential, ...]:
        return self.addends

    @property
    def parameters(self) -> dict[str, float]:
        return {name: self.terms[i].parameters[own] for name, (i, own) in self._owners.items()}

    @property
    def lower_bounds(self) -> dict[str, float]:
        return {name: self.terms[i].lower_bounds[own] for name, (i, own) in self._owners.items()}

    def with_parameters(self, **values: float) -> Self:
        checks.known("parameter", values, self._owners)
        terms = list(self.addends)
        for name, value in values.items():
            index, own = self._owners[name]
            terms[index] = terms[index].with_parameters(**{own: value})
        return type(self)(tuple(terms))

    def _energy(self, z: Array) -> Array:
        return sum((term._energy(z) for term in self.addends[1:]), self.addends[0]._energy(z))

    def _force(self, z: Array) -> Array:
        return sum((term._force(z) for term in self.addends[1:]), self.addends[0]._force(z))
