"""Particles in three dimensions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..model.model import BaseParticles
from .orbits import Orbits
from .potentials import Potential


@dataclass(frozen=True, eq=False, repr=False)
class Particles(BaseParticles):
    """`position` and `velocity` of shape (3, particles), and weights `w` of shape (particles,).

    For several populations on the same orbits, `w` has the shape (populations, particles).
    """

    position: Any
    velocity: Any
    w: Any

    geometry, fields = "sphere", ("position", "velocity", "w")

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
        """Each particle's distance from the centre."""
        return np.sqrt(np.sum(self.position**2, axis=0) + 1e-200)

    @property
    def angular_momentum(self) -> Array:
        """The size of each particle's, per unit mass."""
        return np.linalg.norm(np.cross(self.position, self.velocity, axis=0), axis=0)

    def energy(self, potential: Potential) -> Array:
        """Each particle's energy per unit mass."""
        return potential(self.radius) + np.sum(self.velocity**2, axis=0) / 2

    def labels(self, potential: Potential) -> tuple[Array, Array]:
        """The radius of the circular orbit of each one's energy, and L over that orbit's."""
        return Orbits.around(potential, self.radius).labels(self.position, self.velocity)

    def period(self, potential: Potential) -> Array:
        """The period of the circular orbit of each particle's energy."""
        radius, _ = self.labels(potential)
        return 2 * np.pi * radius / potential.circular_speed(radius)
