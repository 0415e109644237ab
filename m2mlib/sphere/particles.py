"""Particles in three dimensions, and N-body initial conditions that are drawn from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..model.model import MAX_PARTICLES, BaseParticles3D, Model, resampled
from .orbits import Orbits, angular_momentum, rotated
from .potentials import Potential


@dataclass(frozen=True, eq=False, repr=False)
class Particles(BaseParticles3D):
    """`position` and `velocity` of shape (3, particles), and weights `w` of shape (particles,).

    For several populations on the same orbits, `w` has the shape (populations, particles).
    """

    geometry = "sphere"

    @property
    def angular_momentum(self) -> Array:
        """L = |x × v|, each particle's angular momentum per unit mass."""
        return angular_momentum(self.position, self.velocity)

    def energy(self, potential: Potential) -> Array:
        """E = Φ(r) + v²/2, each particle's energy per unit mass."""
        return potential(self.radius) + np.sum(self.velocity**2, axis=0) / 2

    def labels(self, potential: Potential) -> tuple[Array, Array]:
        """The radius of the circular orbit of each particle's energy, and L over that orbit's L."""
        return Orbits.around(potential, self.radius).labels(self.position, self.velocity)

    def period(self, potential: Potential) -> Array:
        """The period of the circular orbit of each particle's energy."""
        radius, _ = self.labels(potential)
        return 2 * np.pi * radius / potential.circular_speed(radius)


def snapshot(
    model: Model,
    n: int,
    *,
    mass: Any = None,
    population: int | None = None,
    rng: checks.Seed = None,
) -> Any:
    """Draw bodies of equal mass that are in equilibrium in the model's potential.

    Each body takes the orbit of a particle that is chosen in proportion to its weight, at a random
    phase and in a random plane. Bodies come in opposite pairs, (x, v) and (-x, -v), so an even
    number of them is centred and has no momentum.

    Parameters
    ----------
    model : Model
        A model of a sphere, such as `fit.model`.
    n : int
        The number of bodies.
    mass : float or Quantity, optional
        Their total mass in Msun. By default it is the population's part of the model's
        `SelfGravity`. With no `SelfGravity`, the bodies are by default massless tracers.
    population : int, optional
        The row of weights to draw from. By default all populations are drawn together.
    rng : int or Generator, optional

    Returns
    -------
    astropy.table.Table
        The columns x, y, z, vx, vy, vz and mass, with their units.
    """
    from astropy.table import Table

    checks.instance("model", model, Model, "fit.model")
    particles = model.particles
    if not isinstance(particles, Particles):
        raise ValueError(f"snapshot is for a sphere, and this model is of a {model.geometry.name}.")
    n = checks.count("n", n, most=MAX_PARTICLES)
    rows = particles.rows
    w = rows.sum(axis=0)
    if population is not None:
        w = rows[checks.count("population", population, least=0, most=len(rows) - 1)]
    if mass is None:
        total_mass = sum(term.total_mass for term in model.potential.terms if term.self_gravitating)
        mass = total_mass * w.sum() / rows.sum()
    mass = checks.positive("mass", mass, checks.MASS, or_zero=True)

    random = np.random.default_rng(rng)
    pairs = (n + 1) // 2
    chosen = resampled(w, pairs, random)
    position, velocity = particles.position[:, chosen], particles.velocity[:, chosen]

    orbits = Orbits.around(model.snapshot_potential, particles.radius)
    times = random.uniform(size=pairs) * orbits.radial_period(*orbits.labels(position, velocity))
    position, velocity = orbits.advanced(position, velocity, times)
    bodies = np.vstack(rotated(position, velocity, random.uniform(size=(3, pairs))))
    return Table(
        [*np.hstack([bodies, -bodies])[:, :n], np.full(n, mass / n)],
        names=["x", "y", "z", "vx", "vy", "vz", "mass"],
        units=["kpc", "kpc", "kpc", "km/s", "km/s", "km/s", "Msun"],
    )
