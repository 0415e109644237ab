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
from .potentials import BasePotential

_KERNELS_AT_ONCE = 2**18  # particles × points, which bounds the memory of a prediction
P = TypeVar("P", bound=BaseParticles)
V = TypeVar("V", bound=BasePotential)


@dataclass(frozen=True, eq=False)
class Model(Generic[P, V]):
    """`particles` in a `potential`, seen from a height `zsun` while moving up at `vsun`."""

    particles: P
    potential: V
    _: KW_ONLY
    zsun: float = 0.0
    vsun: float = 0.0

    def __post_init__(self) -> None:
        checks.instance("particles", self.particles, BaseParticles, "Particles(z, vz, w)")
        checks.instance("potential", self.potential, BasePotential, "Harmonic(omega=1.3)")
        for name, units in self.geometry.observer.items():
            checks.set_frozen(self, **{name: checks.number(name, getattr(self, name), units)})

    @staticmethod
    def guess(
        data: Observations,
        *,
        potential: BasePotential | None = None,
        n: int | None = None,
        rng: checks.Seed = None,
    ) -> "Model":
        """A start whose `n` particles cover `data`, weighted to fit them roughly.

        The potential is harmonic, with a fitted frequency, unless one is given.
        """
        checks.instance("data", data, Observations, "Observations([Density(...), ...])")
        return data.geometry.guess(data, potential, n, rng)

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
        return dict.fromkeys(self.observer, -np.inf) | self.potential.lower_bounds

    def units(self, name: str) -> checks.Units:
        """What a Quantity for the parameter `name` is converted to."""
        known = dict(self.geometry.observer)
        for term in self.potential.terms:
            known |= term.units
        return known.get(name) or known.get(name.rpartition("_")[0], checks.PURE)

    @cached_property
    def snapshot_potential(self) -> V:
        """The potential, with any `SelfGravity` worked out from the particles as they are now."""
        first, *others = (term.made_by(self.particles) for term in self.potential.terms)
        return sum(others, first)

    @cached_property
    def period(self) -> float:
        """The period of an orbit with the particles' mean energy."""
        return self.period_at(1.0)

    def period_at(self, multiple: float) -> float:
        """The period of an orbit with a `multiple` of the particles' mean energy."""
        potential, w = self.snapshot_potential, self.particles.rows.sum(axis=0)
        energy = multiple * np.average(self.particles.energy(potential), weights=w)
        return self.geometry.period(potential, energy)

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
