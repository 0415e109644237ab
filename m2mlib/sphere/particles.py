"""Particles in three dimensions, and N-body initial conditions that are drawn from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..checks import Array, Seed
from ..model.model import MAX_PARTICLES, BaseParticles3D, Model, resampled
from .orbits import Orbits, angular_momentum, rotated
from .potentials import Potential

if TYPE_CHECKING:
    from astropy.table import Table
    from astropy.units import Quantity


@dataclass(frozen=True, eq=False, repr=False)
class Particles(BaseParticles3D):
    """The weighted particles that represent the stars of a spherical model.

    `Model.guess` makes particles that suit the data, and a fit's are in `fit.model.particles`.

    Parameters
    ----------
    position : array_like or Quantity, shape (3, particles)
        The Cartesian coordinates x, y and z from the system's centre, in kpc.
    velocity : array_like or Quantity, shape (3, particles)
        The velocities along the same axes, in the system's rest frame, in km/s.
    w : float or array_like, shape (particles,) or (populations, particles)
        The weights, which are zero or positive: how many tracer stars each particle stands for, on
        the scale of the measured surface density. One number applies to all particles. For several
        populations on the same orbits, give a row for each population.

    Examples
    --------
    Two particles at 0.1 kpc, of which the first is on a circular orbit:

    >>> potential = m2m.sphere.Plummer(1e7, 0.1)
    >>> v = float(potential.circular_speed(0.1))
    >>> position, velocity = [[0.1, 0.1], [0, 0], [0, 0]], [[0, 0.8 * v], [v, 0.6 * v], [0, 0]]
    >>> particles = m2m.sphere.Particles(position, velocity, w=1.0)
    >>> circular_radius, circularity = particles.labels(potential)
    >>> print(circular_radius.round(2), circularity.round(2))
    [0.1 0.1] [1.  0.6]
    """

    geometry = "sphere"

    @property
    def angular_momentum(self) -> Array:
        """Each particle's angular momentum per unit mass, in kpc km/s, of shape (particles,).

        This is L, the length of the vector x × v.
        """
        return angular_momentum(self.position, self.velocity)

    def energy(self, potential: Potential) -> Array:
        """Compute each particle's energy per unit mass, E = Φ(r) + v²/2.

        Parameters
        ----------
        potential : sphere.Potential
            The potential in which the particles move, such as a model's `snapshot_potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The energies in (km/s)². A bound particle's energy is negative.
        """
        return potential(self.radius) + np.sum(self.velocity**2, axis=0) / 2

    def labels(self, potential: Potential) -> tuple[Array, Array]:
        """Compute the two numbers that give the size and the shape of each particle's orbit.

        Parameters
        ----------
        potential : sphere.Potential
            The potential in which the particles move, such as a model's `snapshot_potential`.

        Returns
        -------
        circular_radius : ndarray, shape (particles,)
            The radius of the circular orbit that has the particle's energy, in kpc.
        circularity : ndarray, shape (particles,)
            The particle's angular momentum divided by that of the same circular orbit. It runs from
            0 for a radial orbit to 1 for a circular orbit.
        """
        return Orbits.around(potential, self.radius).labels(self.position, self.velocity)

    def period(self, potential: Potential) -> Array:
        """Compute the period of the circular orbit that has each particle's energy.

        Parameters
        ----------
        potential : sphere.Potential
            The potential in which the particles move, such as a model's `snapshot_potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The periods in kpc / (km/s), a unit of 0.978 Gyr.
        """
        radius, _ = self.labels(potential)
        return 2 * np.pi * radius / potential.circular_speed(radius)


def snapshot(
    model: Model,
    n: int,
    *,
    mass: float | Quantity | None = None,
    population: int | None = None,
    rng: Seed = None,
) -> Table:
    """Draw N-body initial conditions from a spherical model.

    The bodies have equal masses, and are in equilibrium in the model's potential. Each body takes
    the orbit of a particle that is chosen in proportion to its weight, at a random phase and in a
    random plane. Bodies come in opposite pairs, (x, v) and (-x, -v), so an even number of them is
    centred and has no momentum.

    The bodies represent only the stars. A simulation must supply any other term of the potential,
    such as a halo.

    Parameters
    ----------
    model : Model
        A model of a sphere, such as `fit.model`.
    n : int
        The number of bodies, which may exceed the number of particles.
    mass : float or Quantity, optional
        The total mass of the bodies, in Msun. By default it is the population's share of the
        `total_mass` of the model's `SelfGravity`. With no `SelfGravity` the default is 0, so the
        bodies are massless tracers.
    population : int, optional
        The number of the population to draw, from 0, which is a row of the particles' weights. By
        default all populations are drawn together.
    rng : int or numpy.random.Generator, optional
        The seed or the generator of the random numbers. By default each call gives other bodies.

    Returns
    -------
    astropy.table.Table
        A row for each body, with the columns `x`, `y` and `z` in kpc, `vx`, `vy` and `vz` in km/s,
        and `mass` in Msun.

    Examples
    --------
    >>> data = m2m.datasets.m4()
    >>> model = m2m.Model.guess(data, potential=m2m.sphere.SelfGravity(8e4), n=500, rng=1)
    >>> bodies = m2m.sphere.snapshot(model, 1000, rng=2)
    >>> bodies.colnames
    ['x', 'y', 'z', 'vx', 'vy', 'vz', 'mass']
    >>> print(f"{len(bodies)} bodies of {bodies['mass'][0]:.0f} Msun")
    1000 bodies of 80 Msun
    """
    from astropy.table import Table

    checks.instance("model", model, Model, "fit.model")
    particles = model.particles
    if not isinstance(particles, Particles):
        raise ValueError(
            f"sphere.snapshot is for a sphere, and this model is of a {model.geometry.name}. For a "
            "galaxy, use galaxy.snapshot. A disc has no snapshot, but its particles are in "
            "model.particles."
        )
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
