"""A galaxy's particles, and N-body initial conditions that are drawn from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..checks import Array
from ..model.model import BaseParticles3D, Model, resampled
from . import orbits
from .potentials import Potential

if TYPE_CHECKING:
    from astropy.table import Table

MOST_BODIES = 10**7
_RADII = 400  # at which the energies of circular orbits are tabulated
_MIXING_PERIODS = 2.0, 12.0  # the range of the times for which copies of a particle are moved


@dataclass(frozen=True, eq=False, repr=False)
class Particles(BaseParticles3D):
    """A galaxy's particles, in its own frame, where z is the symmetry axis.

    The observer is in the direction (0, -sin i, cos i) for the inclination i, and x is the major
    axis on the sky. So a particle with Lz > 0 recedes while it is at positive x.

    Parameters
    ----------
    position, velocity : array_like, shape (3, particles)
        The rows x, y and z in kpc, and the rows vx, vy and vz in km/s, or Quantities.
    w : array_like, shape (particles,)
        Each particle's light in Lsun.
    """

    geometry = "galaxy"

    @property
    def state(self) -> Array:
        """The rows (x, y, z, vx, vy, vz), as the compiled loops take them."""
        return np.column_stack([*self.position, *self.velocity])

    @property
    def angular_momentum(self) -> Array:
        """Lz = x v_y - y v_x, each particle's angular momentum about the axis, in kpc km/s."""
        (x, y, _), (vx, vy, _) = self.position, self.velocity
        return x * vy - y * vx

    def energy(self, potential: Potential) -> Array:
        """Each particle's energy per unit mass, E = Φ(R, z) + v²/2.

        Parameters
        ----------
        potential : galaxy.Potential
            The potential in which the particles move, such as `fit.model.potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The energies in (km/s)².
        """
        x, y, z = self.position
        return potential(np.hypot(x, y), z) + np.sum(self.velocity**2, axis=0) / 2

    def labels(self, potential: Potential) -> tuple[Array, Array]:
        """Each orbit's size and its circularity.

        Parameters
        ----------
        potential : galaxy.Potential
            The potential in which the particles move, such as `fit.model.potential`.

        Returns
        -------
        size : ndarray, shape (particles,)
            The radius in kpc of the circular orbit in the plane that has the same energy.
        circularity : ndarray, shape (particles,)
            Lz over the Lz of that circular orbit. It is 1 for a circular orbit, near 0 for a hot
            orbit, and -1 for a circular orbit that runs the other way.
        """
        radii = np.geomspace(self.radius.min() / 2, 1e4 * self.radius.max(), _RADII)
        circular_energies = potential(radii) + potential.circular_speed(radii) ** 2 / 2
        size = np.exp(np.interp(self.energy(potential), circular_energies, np.log(radii)))
        circularity = self.angular_momentum / (size * potential.circular_speed(size))
        return size, np.clip(circularity, -1, 1)

    def period(self, potential: Potential) -> Array:
        """The period of the circular orbit of each particle's energy.

        Parameters
        ----------
        potential : galaxy.Potential
            The potential in which the particles move, such as `fit.model.potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The periods in kpc/(km/s), which is 0.98 billion years.
        """
        size, _ = self.labels(potential)
        return 2 * np.pi * size / potential.circular_speed(size)


def at_random_phases(potential: Potential, state: Array, sizes: Array, uniform: Array) -> Array:
    """The rows of `state` at other phases of their orbits, and at other azimuths.

    `sizes` are the orbits' circular radii. `uniform` has two numbers from 0 to 1 for each orbit,
    which choose its time and its azimuth.
    """
    periods = np.interp(uniform[:, 0], [0, 1], _MIXING_PERIODS)
    moved = orbits.advanced(potential, state, sizes, periods)
    for x, y in (0, 1), (3, 4):  # the position, and then the velocity
        turned = (moved[:, x] + 1j * moved[:, y]) * np.exp(2j * np.pi * uniform[:, 1])
        moved[:, x], moved[:, y] = turned.real, turned.imag
    return moved


def snapshot(model: Model, n: int, *, rng: checks.Seed = None) -> Table:
    """Draw stars of equal mass that are in equilibrium in a fitted galaxy's potential.

    Each body takes the orbit of a particle that is chosen in proportion to its weight, at a random
    phase and azimuth. Bodies come in opposite pairs, (x, v) and (-x, -v), so an even number of them
    is centred and has no momentum. A halo or a black hole gets no bodies: give it to the N-body
    code as a fixed potential.

    Parameters
    ----------
    model : Model
        A model of a galaxy, such as `fit.model`.
    n : int
        The number of bodies, up to 10 million.
    rng : int or Generator, optional
        The seed or the source of the random numbers.

    Returns
    -------
    astropy.table.Table
        The columns x, y, z, vx, vy, vz and mass, with their units, in the frame of `Particles`.
        The masses add up to that of the model's `Stars`.

    Examples
    --------
    >>> from m2mlib import galaxy
    >>> data = galaxy.from_maps(**m2m.datasets.ngc6278(), error_floor=5)
    >>> model = m2m.Model.guess(data, n=1000, rng=1)  # in practice, use fit.model
    >>> galaxy.snapshot(model, 100, rng=1).colnames
    ['x', 'y', 'z', 'vx', 'vy', 'vz', 'mass']
    """
    from astropy.table import Table

    checks.instance("model", model, Model, "fit.model")
    particles, potential = model.particles, model.potential
    if not isinstance(particles, Particles):
        raise ValueError(
            f"galaxy.snapshot is for a galaxy, not for a {model.geometry.name}. For a sphere, use "
            "sphere.snapshot. A disc has no snapshot, but its particles are in model.particles."
        )
    n, random = checks.count("n", n, most=MOST_BODIES), np.random.default_rng(rng)
    chosen = resampled(particles.rows.sum(axis=0), (n + 1) // 2, random)
    sizes, _ = particles.labels(potential)
    uniform = random.uniform(size=(chosen.size, 2))
    bodies = at_random_phases(potential, particles.state[chosen], sizes[chosen], uniform)
    mass = sum(term.mass_to_light * term.light.luminosities.sum() for term in potential.stars)
    return Table(
        [*np.vstack([bodies, -bodies])[:n].T, np.full(n, mass / n)],
        names=["x", "y", "z", "vx", "vy", "vz", "mass"],
        units=["kpc", "kpc", "kpc", "km/s", "km/s", "km/s", "Msun"],
    )
