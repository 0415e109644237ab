"""A model: particles, the potential that they orbit in, and the observer who sees them."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from .. import checks
from ..checks import Array
from .constraints import BaseConstraint
from .geometry import GEOMETRIES, Geometry
from .observations import Observations
from .particles import BaseParticles
from .potentials import BasePotential, sum_of

_KERNELS_AT_ONCE = 2**18  # particles × points, which bounds the memory of a prediction
P = TypeVar("P", bound=BaseParticles)
V = TypeVar("V", bound=BasePotential)


def _check_alike(geometry: Geometry, subject: str, other: str, what: str) -> None:
    if geometry.name != other:
        raise ValueError(
            f"Here {subject} of a {geometry.name}, but {what} is of a {other}. A sphere's classes "
            "are in m2mlib.sphere, and a disc's in m2mlib itself."
        )


@dataclass(frozen=True, eq=False)
class Model(Generic[P, V]):
    """`particles` in a `potential`.

    A disc is seen from a height `zsun`, while moving up at `vsun`. A sphere is seen from
    `distance`, which only data in angles need.
    """

    particles: P
    potential: V
    _: KW_ONLY
    zsun: float = 0.0
    vsun: float = 0.0
    distance: float = 0.0

    def __post_init__(self) -> None:
        checks.instance("particles", self.particles, BaseParticles, "Particles(z, vz, w)")
        checks.instance("potential", self.potential, BasePotential, "Harmonic(omega=1.3)")
        geometry = self.geometry
        _check_alike(geometry, "the particles are", self.potential.geometry, "the potential")
        for other in GEOMETRIES.values():
            for name, units in other.observer.items():
                value = checks.number(name, getattr(self, name), units)
                if value:
                    _check_alike(geometry, "the particles are", other.name, name)
                if value < other.observer_floor:
                    raise ValueError(f"{name} must be positive, but is {value:g}.")
                checks.set_frozen(self, **{name: value})

    @staticmethod
    def guess(
        data: Observations,
        *,
        potential: BasePotential | None = None,
        n: int | None = None,
        rng: checks.Seed = None,
        distance: float | None = None,
    ) -> "Model":
        """A start whose `n` particles cover `data`, weighted to fit them roughly.

        Unless a potential is given, it is a fitted harmonic one, or for a sphere a Plummer sphere.
        A sphere's `distance` is by default the one that its proper motions suggest.
        """
        checks.instance("data", data, Observations, "Observations([Density(...), ...])")
        if potential is not None:
            checks.instance("potential", potential, BasePotential, "Harmonic(omega=1.3)")
            _check_alike(data.geometry, "the data are", potential.geometry, "the potential")
        return data.geometry.guess(data, potential, n, rng, distance)

    def check_data(self, constraint: BaseConstraint) -> None:
        """Raise if `constraint` is of another geometry."""
        _check_alike(self.geometry, "the model is", constraint.geometry, repr(constraint))

    @property
    def geometry(self) -> Geometry:
        """The kind of system that this is."""
        return GEOMETRIES[self.particles.geometry]

    @property
    def observer(self) -> dict[str, float]:
        """The parameters that say where the particles are seen from."""
        return {name: getattr(self, name) for name in self.geometry.observer}

    @property
    def parameters(self) -> dict[str, float]:
        """Everything but the weights that a fit can free, by name."""
        return self.observer | self.potential.parameters

    @property
    def lower_bounds(self) -> dict[str, float]:
        """What each parameter has to stay above."""
        return (
            dict.fromkeys(self.observer, self.geometry.observer_floor) | self.potential.lower_bounds
        )

    def units(self, name: str) -> checks.Units:
        """What a Quantity for the parameter `name` is converted to."""
        known = dict(self.geometry.observer)
        for term in self.potential.terms:
            known |= term.units
        return known.get(name) or known.get(name.rpartition("_")[0], checks.PURE)

    @cached_property
    def snapshot_potential(self) -> V:
        """The potential, with any `SelfGravity` worked out from the particles as they are now."""
        return sum_of(term.made_by(self.particles) for term in self.potential.terms)

    @cached_property
    def period(self) -> float:
        """The period of an orbit with the particles' mean energy."""
        return self.period_at(1.0)

    def period_at(self, multiple: float) -> float:
        """The period of an orbit with a `multiple` of the particles' mean energy."""
        return self.geometry.period(self, multiple)

    @cached_property
    def moments(self) -> dict[str, Array]:
        """What the profiles follow from."""
        if self.geometry.moments is None:
            raise ValueError(f"A {self.geometry.name} has no radial profiles. Use predict.")
        return self.geometry.moments(self)

    def profiles(self, r: Any, *, population: int = 0) -> dict[str, Array]:
        """A sphere's profiles at radii `r` in kpc, averaged over its orbits.

        They are the "tracer_density" in weight per kpc³, the "radial_dispersion", the
        "tangential_dispersion" along one axis, the "anisotropy", and of the potential the "density"
        and the "mass" within `r`.
        """
        return self.profiles_from(self.moments, self.snapshot_potential, r, population)

    def profiles_from(
        self, moments: dict[str, Array], potential: Any, r: Any, population: int
    ) -> dict[str, Array]:
        """`profiles`, for other `moments` and another `potential`."""
        assert self.geometry.profiles
        of_mass = {"density": potential.density(r), "mass": potential.mass_within(r)}
        return self.geometry.profiles(moments, r, population) | of_mass

    def anisotropy(self, r: Any, *, population: int = 0) -> Array:
        """Binney's β at radii `r`: 0 if isotropic, 1 if radial, and negative if tangential."""
        return self.profiles(r, population=population)["anisotropy"]

    def with_parameters(self, **values: float) -> Self:
        """A copy with some parameters changed, and the same particles."""
        checks.known("parameter", values, self.parameters)
        observer: dict[str, Any] = {k: values.pop(k) for k in self.observer if k in values}
        potential = self.potential.with_parameters(**values) if values else self.potential
        return replace(self, potential=potential, **observer)

    def with_weights(self, w: Any) -> Self:
        """A copy with other weights on the same particles."""
        position, velocity, _ = self.particles.arrays
        return self.with_particles(position, velocity, w)

    def with_particles(self, position: Array, velocity: Array, w: Array) -> Self:
        """A copy with other particles."""
        return replace(self, particles=self.particles.from_arrays(position, velocity, w))

    def kernels(self, constraint: BaseConstraint, part: slice = slice(None)) -> tuple[Array, Array]:
        """`constraint.kernels` for a `part` of the particles, as this observer sees them."""
        self.check_data(constraint)
        position, velocity, _ = self.particles.arrays
        return constraint.kernels(position[..., part], velocity[..., part], *self.observer.values())

    def sums(self, constraint: BaseConstraint) -> tuple[Array, Array]:
        """Σ w K v^power and Σ w K at each point of `constraint`."""
        rows = self.particles.rows
        w = constraint.mix(len(rows)) @ rows
        totals = np.zeros((2, len(constraint)))
        batch = 1 + _KERNELS_AT_ONCE // len(constraint)
        for start in range(0, w.size, batch):
            part = slice(start, start + batch)
            totals += w[part] @ self.kernels(constraint, part)
        weighted, plain = totals
        return weighted, plain

    def predict(self, data: Observations | BaseConstraint) -> Array:
        """What this snapshot gives at all points. A mean over no particles is NaN."""
        if not isinstance(data, BaseConstraint):
            return np.concatenate([self.predict(constraint) for constraint in data])
        total, stars = self.sums(data)
        return total / np.where(stars > 0, stars, np.nan) if data.per_star else total
