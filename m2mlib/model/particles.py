"""What all particles have: a place in phase space, and weights."""

from typing import Any, ClassVar, Self

import numpy as np

from .. import checks
from ..checks import Array

MAX_PARTICLES = 10**8


class BaseParticles:
    """Weighted points in phase space. The last axis of every array runs over the particles.

    A geometry's subclass is a dataclass of the `fields`.
    """

    w: Any
    geometry: ClassVar[str]
    fields: ClassVar[tuple[str, str, str]]  # the names of the position, velocity and weight

    def _checked_weights(self, count: int) -> Array:
        w = checks.array("w", self.w)
        if w.ndim != 2 or w.shape[1] != count:
            w = checks.vector("w", w, size=count)
        checks.require("w", w, w >= 0, "zero or positive")
        if not np.all(w.any(axis=-1)):
            raise ValueError("All of a population's weights are zero. Start from positive weights.")
        return w

    def __len__(self) -> int:
        return self.w.shape[-1]

    def __repr__(self) -> str:
        return f"Particles({len(self):,} particles, total weight {self.w.sum():.4g})"

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The positions, velocities and weights."""
        position, velocity, w = (getattr(self, name) for name in self.fields)
        return position, velocity, w

    @classmethod
    def from_arrays(cls, *arrays: Any) -> Self:
        """The inverse of `arrays`."""
        return cls(*arrays)

    @property
    def rows(self) -> Array:
        """The weights in the shape (populations, particles), even for one population."""
        return np.atleast_2d(self.w)

    @property
    def dispersion(self) -> float:
        """The root-mean-square velocity along one axis."""
        _, velocity, _ = self.arrays
        squares = np.mean(np.atleast_2d(velocity) ** 2, axis=0)
        return float(np.sqrt(np.average(squares, weights=self.rows.sum(axis=0))))

    def energy(self, potential: Any) -> Array:
        """Each particle's energy per unit mass."""
        raise NotImplementedError

    def period(self, potential: Any) -> Array:
        """Each particle's orbital period."""
        raise NotImplementedError
