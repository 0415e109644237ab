"""What the particles of all geometries share: positions, velocities and weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array

if TYPE_CHECKING:
    pass

MAX_PARTICLES = 10**8
_TRACKED_WEIGHTS = 10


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

    @property
    def rows(self) -> Array:
        """The weights in the shape (populations, particles), even for one population."""
        return np.atleast_2d(self.w)

    @property
    def tracked(self) -> Any:
        """The numbers of the few particles whose weights a fit's history follows."""
        return np.unique(np.linspace(0, len(self) - 1, _TRACKED_WEIGHTS).astype(int))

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


@dataclass(frozen=True, eq=False, repr=False)
class BaseParticles3D(BaseParticles):
    """Particles whose `position` and `velocity` have the shape (3, particles)."""

    position: Array
    velocity: Array
    w: Array

    fields = "position", "velocity", "w"

    def __post_init__(self) -> None:
        position = checks.array("position", self.position, checks.LENGTH)
        velocity = checks.array("velocity", self.velocity, checks.VELOCITY)
        if position.shape != velocity.shape or position.ndim != 2 or len(position) != 3:
            raise ValueError(
                f"position and velocity have the shapes {position.shape} and {velocity.shape}. "
                "Give both the shape (3, particles)."
            )
        w = self._checked_weights(position.shape[1])
        checks.set_frozen(self, position=position, velocity=velocity, w=w)

    @property
    def radius(self) -> Array:
        """Each particle's distance from the centre in space, in kpc, of shape (particles,)."""
        return np.sqrt(np.sum(self.position**2, axis=0) + 1e-200)


def resampled(w: Array, count: int, random: np.random.Generator) -> Any:
    """The numbers of `count` particles, which are chosen in proportion to their weights `w`.

    They are at evenly spaced quantiles, with one random offset, which is systematic resampling.
    """
    quantiles = (np.arange(count) + random.uniform(0, 0.99)) / count
    return np.searchsorted(np.cumsum(w) / w.sum(), quantiles)
