"""A disc's particles, and their closed orbits: how high they go, and how long they take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..model.model import MAX_PARTICLES, BaseParticles
from .potentials import Harmonic, Potential

if TYPE_CHECKING:
    from astropy.units import Quantity

# With z = zmax sin η, an orbit's integrands are smooth. These are midpoints in η, from 0 to π/2.
_NODES = 64
_ANGLES = (np.arange(_NODES) + 0.5) * np.pi / (2 * _NODES)
_ISOTHERMAL_DEPTH = 30  # in σ²; fewer than one star in 10¹² has more energy


@dataclass(frozen=True, eq=False, repr=False)
class Particles(BaseParticles):
    """A disc's particles: weighted points that move in height z and vertical velocity vz.

    A particle's weight is the amount of the tracer stars that it stands for, and is what a fit
    adjusts. `Model.guess` makes particles that suit some data, and `Particles.isothermal` draws
    them at random. The arrays are copied and are read-only. `len` gives the number of particles.

    Parameters
    ----------
    z : array_like, shape (particles,)
        Heights above the mid-plane (not above the Sun), in kpc or as a Quantity.
    vz : float or array_like, shape (particles,)
        Vertical velocities in the frame of the disc (not relative to the Sun), in km/s or as a
        Quantity.
    w : float or array_like, shape (particles,) or (populations, particles)
        The weights, which must be zero or positive, and not all zero. One number applies to every
        particle. Several rows describe several populations of stars on the same orbits. A model's
        `Density` is the weight per kpc of height.

    Examples
    --------
    >>> particles = m2m.Particles(z=[0.0, 0.1], vz=[14.0, 0.0], w=0.5)
    >>> particles
    Particles(2 particles, total weight 1)
    >>> print(particles.zmax(m2m.Harmonic(70.0)).round(3))
    [0.2 0.1]
    """

    z: Array
    vz: Array
    w: Array

    geometry, fields = "disc", ("z", "vz", "w")

    if TYPE_CHECKING:  # the fields are stored as arrays, but may be given as any array_like

        def __init__(self, z: ArrayLike, vz: ArrayLike, w: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        z = checks.vector("z", self.z, checks.LENGTH)
        vz = checks.vector("vz", self.vz, checks.VELOCITY, size=z.size)
        checks.set_frozen(self, z=z, vz=vz, w=self._checked_weights(z.size))

    @classmethod
    def isothermal(
        cls,
        n: int,
        *,
        sigma: float | Quantity,
        potential: Potential,
        total_weight: float = 1.0,
        rng: checks.Seed = None,
    ) -> Self:
        """Draw particles of equal weight from an isothermal distribution, f ∝ exp(-E/σ²).

        The particles are in equilibrium in `potential`. Their velocities are Gaussian with the same
        dispersion at every height, and their density is proportional to exp(-Φ/σ²).

        Parameters
        ----------
        n : int
            The number of particles.
        sigma : float or Quantity
            The vertical velocity dispersion σ, in km/s.
        potential : Potential
            The disc's potential. It cannot include `SelfGravity`.
        total_weight : float, default 1.0
            The sum of the weights.
        rng : int or numpy.random.Generator, optional
            The seed or the source of the random numbers. By default every call differs.

        Returns
        -------
        Particles
            The `n` particles, each of weight `total_weight / n`.

        Examples
        --------
        >>> m2m.Particles.isothermal(1000, sigma=12.0, potential=m2m.Harmonic(70.0), rng=1)
        Particles(1,000 particles, total weight 1)
        """
        n = checks.count("the number of particles", n, most=MAX_PARTICLES)
        sigma = checks.positive("sigma", sigma, checks.VELOCITY)
        checks.instance("potential", potential, Potential, "Harmonic(omega=1.3)")
        w = checks.positive("total_weight", total_weight) / n
        random = np.random.default_rng(rng)
        # The density is ν ∝ exp(-Φ/σ²), and its cumulative distribution is inverted on a grid.
        top = turning_height(potential, _ISOTHERMAL_DEPTH * sigma**2)
        grid = top * np.sinh(np.linspace(-4, 4, 8001)) / np.sinh(4)
        mass = np.exp(-potential((grid[1:] + grid[:-1]) / 2) / sigma**2) * np.diff(grid)
        z = np.interp(random.uniform(size=n), np.cumsum([0, *mass]) / mass.sum(), grid)
        return cls(z, random.normal(scale=sigma, size=n), w)

    def energy(self, potential: Potential) -> Array:
        """Compute each particle's energy per unit mass, E = Φ(z) + vz²/2.

        Parameters
        ----------
        potential : Potential
            The disc's potential in which the particles move. If it includes `SelfGravity`, give the
            model's `snapshot_potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The energies in (km/s)².
        """
        return potential(self.z) + self.vz**2 / 2

    def zmax(self, potential: Potential) -> Array:
        """Compute the greatest height above the mid-plane that each particle reaches.

        Parameters
        ----------
        potential : Potential
            The disc's potential in which the particles move. If it includes `SelfGravity`, give the
            model's `snapshot_potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The heights in kpc.
        """
        return turning_height(potential, self.energy(potential))

    def period(self, potential: Potential) -> Array:
        """Compute the period of each particle's full oscillation, up and down and back.

        Parameters
        ----------
        potential : Potential
            The disc's potential in which the particles move. If it includes `SelfGravity`, give the
            model's `snapshot_potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The periods in kpc/(km/s), a unit that is 0.978 Gyr.
        """
        return self._interpolated(period, potential)

    def action(self, potential: Potential) -> Array:
        """Compute each particle's vertical action, J = (1/2π) ∮ vz dz.

        A slow (adiabatic) change of the potential conserves the action.

        Parameters
        ----------
        potential : Potential
            The disc's potential in which the particles move. If it includes `SelfGravity`, give the
            model's `snapshot_potential`.

        Returns
        -------
        ndarray, shape (particles,)
            The actions in kpc km/s.
        """
        return self._interpolated(action, potential)

    def _interpolated(self, quantity: Callable[..., Array], potential: Potential) -> Array:
        """Integrate a few hundred orbits, so that the cost for each particle is one look-up."""
        energy = self.energy(potential)
        if not energy.any():
            raise ValueError(
                "Every particle is at rest in the mid-plane, so there are no orbits to take a "
                "period or an action from. Give the particles heights or velocities that are not "
                "zero."
            )
        log_energy = np.log(np.maximum(energy, 1e-9 * energy.max()))
        grid = np.linspace(log_energy.min(), log_energy.max(), 400)
        values = quantity(potential, turning_height(potential, np.exp(grid)))
        return np.exp(np.interp(log_energy, grid, np.log(values)))

    def true_weights(
        self,
        *,
        sigma_in: float | Quantity,
        sigma: float | Quantity,
        potential: Harmonic,
        omega: float | Quantity | None = None,
    ) -> Array:
        """Compute the weights that make these particles isothermal with another dispersion.

        These are the weights that a fit to isothermal mock data should recover. The particles must
        have been drawn from an isothermal distribution in a harmonic potential, as by
        `Particles.isothermal`. For a particle of action J the weight is
        w ∝ exp(-J (ω/σ² - ω_in/σ_in²)), which is equation 9 of Bovy, Kawata & Hunt (2018).

        Parameters
        ----------
        sigma_in : float or Quantity
            The dispersion σ_in with which the particles were drawn, in km/s.
        sigma : float or Quantity
            The dispersion σ that the weighted particles should have, in km/s.
        potential : Harmonic
            The potential in which the particles were drawn. Its frequency is ω_in.
        omega : float or Quantity, optional
            A frequency ω in km/s/kpc. The weights are then right after the potential has slowly
            changed to this frequency. By default the potential stays as it is, so ω = ω_in.

        Returns
        -------
        ndarray, shape (particles,)
            The weights, which sum to 1.
        """
        checks.instance("potential", potential, Harmonic, "Harmonic(omega=1.3)")
        sigma_in = checks.positive("sigma_in", sigma_in, checks.VELOCITY)
        sigma = checks.positive("sigma", sigma, checks.VELOCITY)
        final = potential if omega is None else Harmonic(omega)
        action = self.energy(potential) / potential.omega
        log_w = -action * (final.omega / sigma**2 - potential.omega / sigma_in**2)
        w = np.exp(log_w - log_w.max())
        return w / w.sum()


def turning_height(potential: Potential, energy: Array | float) -> Array:
    """zmax, where Φ(zmax) = E, by Newton's method on ln Φ against ln z, which is nearly linear."""
    energy = np.maximum(energy, 1e-200)
    height = np.ones_like(energy)
    for _ in range(100):
        phi, dphi_dz = potential._energy(height), -potential._force(height)
        if not np.all((phi > 0) & (dphi_dz > 0)):
            break
        log_change = np.clip(np.log(energy / phi) * phi / (dphi_dz * height), -5, 5)
        height = height * np.exp(log_change)
        if np.all(np.abs(log_change) < 1e-9):
            return height
    raise ValueError(
        f"Orbits of energy up to {np.max(energy):.3g} do not turn round in {potential!r}, so "
        "particles on them would escape. The potential must keep rising with |z|. Adding a Halo "
        "is one way to make it do so."
    )


def _speeds(potential: Potential, zmax: Array) -> Array:
    """|v| = √(2 (Φ(zmax) - Φ(z))) at z = zmax sin η, with a last axis for the _ANGLES η."""
    heights = zmax[..., None] * np.sin(_ANGLES)
    return np.sqrt(2 * (potential._energy(zmax)[..., None] - potential._energy(heights)))


def period(potential: Potential, zmax: Array | float) -> Array:
    """T = ∮ dz / v = 4 ∫ zmax cos η / |v| dη, for orbits that turn at `zmax`."""
    zmax = np.asarray(zmax, dtype=float)
    return 2 * np.pi * zmax * np.mean(np.cos(_ANGLES) / _speeds(potential, zmax), axis=-1)


def share_a_period(potential: Potential, zmax: float) -> bool:
    """Whether orbits up to `zmax` all take the same time, as in a harmonic potential."""
    periods = period(potential, zmax * np.array([0.1, 0.4, 1.0]))
    return bool(np.ptp(periods) < 1e-6 * periods[0])


def action(potential: Potential, zmax: Array | float) -> Array:
    """J = (1/2π) ∮ v dz = (2/π) ∫ zmax cos η |v| dη, for orbits that turn at `zmax`."""
    zmax = np.asarray(zmax, dtype=float)
    return zmax * np.mean(np.cos(_ANGLES) * _speeds(potential, zmax), axis=-1)


def phase_point(potential: Potential, zmax: Array, phase: Array) -> tuple[Array, Array]:
    """(z, vz) a fraction `phase` of a period after rising through the plane.

    The time t(η) = ∫ zmax cos η / |v| dη is inverted on the first quarter of each orbit. The other
    three quarters are its mirror images.
    """
    dt_deta = np.cos(_ANGLES) / _speeds(potential, zmax)
    elapsed = np.cumsum(dt_deta, axis=1) / dt_deta.sum(axis=1, keepdims=True)  # in quarter periods
    elapsed = np.pad(elapsed, ((0, 0), (1, 0)))
    quarter, time = np.divmod(4 * (phase % 1), 1)
    time = np.where(quarter % 2 == 0, time, 1 - time)  # from or to the plane
    node = np.clip(np.sum(elapsed <= time[:, None], axis=1) - 1, 0, _NODES - 1)
    before, after = (elapsed[np.arange(zmax.size), node + k] for k in (0, 1))
    z = zmax * np.sin((node + (time - before) / (after - before)) * np.pi / (2 * _NODES))
    speed = np.sqrt(2 * np.maximum(potential._energy(zmax) - potential._energy(z), 0))
    is_above, is_rising = quarter < 2, (quarter == 0) | (quarter == 3)
    return np.where(is_above, z, -z), np.where(is_rising, speed, -speed)
