"""A model: particles, the potential that they orbit in, and the observer who sees them."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from . import checks, orbits
from .checks import Array
from .constraints import Constraint
from .observations import Observations
from .outside import SelfGravity
from .particles import Particles
from .potentials import Potential

SOLAR = ("zsun", "vsun")


@dataclass(frozen=True, eq=False)
class Model:
    """`particles` in a `potential`, seen from a height `zsun` while moving up at `vsun`."""

    particles: Particles
    potential: Potential
    _: KW_ONLY
    zsun: float = 0.0
    vsun: float = 0.0

    def __post_init__(self) -> None:
        checks.instance("particles", self.particles, Particles, "Particles(z, vz, w)")
        checks.instance("potential", self.potential, Potential, "Harmonic(omega=1.3)")
        checks.settle(
            self,
            zsun=checks.number("zsun", self.zsun, checks.LENGTH),
            vsun=checks.number("vsun", self.vsun, checks.SPEED),
        )

    @staticmethod
    def guess(
        data: Observations,
        *,
        potential: Potential | None = None,
        n: int | None = None,
        rng: checks.Seed = None,
    ) -> "Model":
        """A start whose `n` particles cover `data`, weighted to fit them roughly.

        The potential is harmonic, with a fitted frequency, unless one is given.
        """
        from .guess import guess

        return guess(data, potential, n, rng)

    @property
    def parameters(self) -> dict[str, float]:
        """Everything but the weights that a fit can free, by name."""
        return {"zsun": self.zsun, "vsun": self.vsun, **self.potential.parameters}

    @property
    def lower_bounds(self) -> dict[str, float]:
        """What each parameter has to stay above."""
        return dict.fromkeys(SOLAR, -np.inf) | self.potential.lower_bounds

    def units(self, name: str) -> checks.Units:
        """What a Quantity for the parameter `name` is converted to."""
        known = {"zsun": checks.LENGTH, "vsun": checks.SPEED}
        for term in self.potential.terms:
            known |= term.units
        return known.get(name) or known.get(name.rpartition("_")[0], checks.PURE)

    @cached_property
    def snapshot_potential(self) -> Potential:
        """The potential, with any `SelfGravity` worked out from the particles as they are now."""
        z, w = self.particles.z, self.particles.rows.sum(axis=0)
        terms = [t.made_by(z, w) if isinstance(t, SelfGravity) else t for t in self.potential.terms]
        return sum(terms[1:], terms[0])

    @cached_property
    def period(self) -> float:
        """The period of an orbit with the particles' mean energy."""
        return self.period_at(1.0)

    def period_at(self, multiple: float) -> float:
        """The period of an orbit with a `multiple` of the particles' mean energy."""
        potential, w = self.snapshot_potential, self.particles.rows.sum(axis=0)
        energy = multiple * np.average(self.particles.energy(potential), weights=w)
        return float(orbits.period(potential, orbits.turning_height(potential, energy)))

    def with_parameters(self, **values: float) -> Self:
        """A copy with some parameters changed, and the same (z, vz, w)."""
        checks.known("parameter", values, self.parameters)
        solar: dict[str, Any] = {name: values.pop(name) for name in SOLAR if name in values}
        potential = self.potential.with_parameters(**values) if values else self.potential
        return replace(self, potential=potential, **solar)

    def with_weights(self, w: Any) -> Self:
        """A copy with other weights on the same particles."""
        return replace(self, particles=replace(self.particles, w=w))

    def sums(self, constraint: Constraint) -> tuple[Array, Array]:
        """Σ w K v^power and Σ w K at each point of `constraint`."""
        z, vz, rows = self.particles.z, self.particles.vz, self.particles.rows
        w = constraint.mix(len(rows)) @ rows
        totals = np.zeros((2, len(constraint)))
        batch = 1 + 2**18 // len(constraint)  # bounds the memory
        for start in range(0, z.size, batch):
            part = slice(start, start + batch)
            totals += w[part] @ constraint.kernels(z[part], vz[part], self.zsun, self.vsun)
        return totals[0], totals[1]

    def predict(self, data: Observations | Constraint) -> Array:
        """What this snapshot gives at all points. A mean over no particles is NaN."""
        if not isinstance(data, Constraint):
            return np.concatenate([self.predict(constraint) for constraint in data])
        total, stars = self.sums(data)
        return total / np.where(stars > 0, stars, np.nan) if data.per_star else total
