"""Orbits in a spherical potential: their labels and periods, and quasi-random samples of them.

An orbit has two labels. Its circular radius r_c is the radius of the circular orbit that has the
same energy E. Its circularity η = L / L_c is its angular momentum over that circular orbit's.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.spatial.transform import Rotation

from ..checks import Array
from .motion import advance_centrally, central_field
from .potentials import Potential

_MARGIN = 5.0  # in ln r, beyond the range of r_c: enough for any pericentre that matters
_ANGLES = (np.arange(48) + 0.5) * np.pi / 48  # the nodes of the integral for the radial period
_BISECTIONS = 30
_SAMPLING_POWER = 0.7  # particles follow this power of the stars, so that the outskirts have some


class Orbits:
    """The orbits in `potential` whose circular radii are between `inner` and `outer`, in kpc.

    Attributes
    ----------
    phi : callable
        Φ = ∫ v_c² d ln r, as a function of ln r. It is 0 at the inner end, which keeps the
        precision in a core. All energies here have that zero point.
    """

    def __init__(self, potential: Potential, inner: float, outer: float) -> None:
        self.potential = potential
        self.log_range = np.log([inner, outer])
        self.log_radii = np.arange(np.log(inner) - _MARGIN, np.log(outer) + _MARGIN, 0.02)
        vc2 = potential.circular_speed(np.exp(self.log_radii)) ** 2
        self.phi = CubicSpline(self.log_radii, vc2).antiderivative()
        self.circular_energies = self.phi(self.log_radii) + vc2 / 2

    @classmethod
    def around(cls, potential: Potential, radii: Array) -> Self:
        """The orbits of particles that are now at `radii`."""
        return cls(potential, max(radii.min(), 1e-6 * radii.max()), radii.max())

    def circular(self, log_r: Array) -> tuple[Array, Array]:
        """E = Φ + v_c²/2 and L_c = r v_c, for the circular orbits at ln r."""
        vc = self.potential.circular_speed(np.exp(log_r))
        return self.phi(log_r) + vc**2 / 2, np.exp(log_r) * vc

    def labels(self, position: Array, velocity: Array) -> tuple[Array, Array]:
        """r_c and η of each particle. An unbound particle gets the largest r_c of the table."""
        log_r = np.log(np.sum(position**2, axis=0) + 1e-300) / 2
        energy = self.phi(np.maximum(log_r, self.log_radii[0])) + np.sum(velocity**2, axis=0) / 2
        log_rc = np.interp(energy, self.circular_energies, self.log_radii)
        _, circular_l = self.circular(log_rc)
        return np.exp(log_rc), np.minimum(angular_momentum(position, velocity) / circular_l, 1)

    @cached_property
    def _period_ratio(self) -> RectBivariateSpline:
        """The radial period T_r over the circular period 2π r_c² / L_c, against ln r_c and η.

        T_r = 2 ∫ dr / v_r from pericentre to apocentre, where v_r² = 2 (E - Φ) - L²/r² (Binney &
        Tremaine 2008, section 3.1). The substitution r = a - b cos θ, where a ∓ b are those two
        radii, removes the singularities at both ends.
        """
        inner, outer = self.log_range
        log_rc = np.linspace(inner - 0.1, outer + 0.1, 40)[:, None]
        eta = np.linspace(0.02, 0.98, 10)
        energy, circular_l = self.circular(log_rc)

        def vr2(log_r: Array) -> Array:
            return 2 * (energy - self.phi(log_r)) - (eta * circular_l / np.exp(log_r)) ** 2

        def turning_point(step: float) -> Array:
            """Find v_r = 0 by bisection, within `step` of ln r_c, which every orbit crosses."""
            log_r = log_rc
            for _ in range(_BISECTIONS):
                step /= 2
                log_r = np.where(vr2(log_r + step) > 0, log_r + step, log_r)
            return np.exp(log_r)

        pericentre, apocentre = turning_point(0.1 - _MARGIN), turning_point(_MARGIN - 0.1)
        a, b = (apocentre + pericentre) / 2, (apocentre - pericentre) / 2
        theta = _ANGLES[:, None, None]
        vr = np.sqrt(np.maximum(vr2(np.log(a - b * np.cos(theta))), 1e-300))
        period = 2 * np.pi * np.mean(b * np.sin(theta) / vr, axis=0)
        ratio = period * circular_l / (2 * np.pi * np.exp(2 * log_rc))
        limits = [log_rc.min(), log_rc.max(), 0, 1]
        return RectBivariateSpline(log_rc.ravel(), eta, ratio, bbox=limits)

    def radial_period(self, rc: Array, eta: Array) -> Array:
        """T_r, the time from one pericentre to the next."""
        circular_period = 2 * np.pi * rc / self.potential.circular_speed(rc)
        return circular_period * self._period_ratio.ev(np.log(rc), eta)

    def phase_volume(self, rc: Array, eta: Array) -> Array:
        """The volume of phase space in a unit of ln r_c and of η: 8π² η L_c² T_r dE/d ln r_c."""
        log_rc, step = np.log(rc), 1e-3
        _, circular_l = self.circular(log_rc)
        energy_change = self.circular(log_rc + step)[0] - self.circular(log_rc - step)[0]
        volume_per_energy = 8 * np.pi**2 * eta * circular_l**2 * self.radial_period(rc, eta)
        return volume_per_energy * energy_change / (2 * step)

    def launch(self, rc: Array, eta: Array, times: Array) -> tuple[Array, Array]:
        """Positions and velocities in the x-y plane, at `times` after moving outward through r_c.

        At r = r_c the speed is v_c, and the tangential velocity is η v_c.
        """
        zero = np.zeros(rc.size)
        velocity = self.potential.circular_speed(rc) * np.array([np.sqrt(1 - eta**2), eta, zero])
        return self.advanced(np.array([rc, zero, zero]), velocity, times)

    def follow(
        self, position: Array, velocity: Array, times: Array, samples: int, *, steps: int = 2
    ) -> Iterator[tuple[Array, Array]]:
        """Integrate each particle for its own time, and yield `samples` evenly spaced states.

        There are `steps` leapfrog steps between samples. Each state overwrites the one before.
        """
        position, velocity = position.copy(order="C"), velocity.copy(order="C")
        size = np.exp(self.log_range.mean())
        field = central_field(self.potential, size, step_ratio=times / (samples * steps))
        for _ in range(samples):
            advance_centrally(field, np.zeros(0), position, velocity, (0, times.size), 1.0, steps)
            yield position, velocity

    def advanced(self, position: Array, velocity: Array, times: Array) -> tuple[Array, Array]:
        """The positions and velocities after `times` of at most one radial period."""
        return next(self.follow(position, velocity, times, samples=1, steps=48))

    def quasi_random_sample(
        self, radii: Array, stars: Array, count: int, shift: float
    ) -> tuple[Array, Array, Array]:
        """Particles that fill these orbits far more evenly than random particles would.

        The particles are uniform in η, in radial phase and in orientation. Their density in ln r_c
        is p ∝ N^0.7, for N stars. So each particle stands for a volume `phase_volume` / (p count).

        Parameters
        ----------
        radii, stars : ndarray, shape (n,)
            Circular radii that are even in ln r_c, and roughly how many stars have each of them.
        count : int
            The number of particles.
        shift : float
            Chooses among equally good samples.

        Returns
        -------
        position, velocity : ndarray, shape (3, count)
        volume : ndarray, shape (count,)
        """
        quantile, eta, phase, *orientation = quasi_random_points(count, 6, shift)
        # Invert the cumulative distribution of ln r_c. p is constant between neighbouring radii.
        density = (stars[1:] + stars[:-1]) ** _SAMPLING_POWER + 1e-300
        cumulative = np.append(0, np.cumsum(density)) / density.sum()
        rc = np.exp(np.interp(quantile, cumulative, np.log(radii)))
        inverse_p = np.diff(np.log(radii)) * density.sum() / density
        interval = np.searchsorted(cumulative, quantile) - 1
        volume = self.phase_volume(rc, eta) * inverse_p[interval] / count

        position, velocity = self.launch(rc, eta, phase * self.radial_period(rc, eta))
        # Each particle is first put on the z axis, so that its direction is as even as the angles.
        r = np.linalg.norm(position, axis=0)
        vr, vt = np.sum(position * velocity, axis=0) / r, angular_momentum(position, velocity) / r
        zero = np.zeros(count)
        on_axis = np.array([zero, zero, r]), np.array([vt, zero, vr])
        return *rotated(*on_axis, np.array(orientation)), volume


def angular_momentum(position: Array, velocity: Array) -> Array:
    """L = |x × v|, for arrays of shape (3, particles)."""
    return np.linalg.norm(np.cross(position, velocity, axis=0), axis=0)


def quasi_random_points(count: int, dimensions: int, shift: float = 0.0) -> Array:
    """Points that fill the unit cube evenly, of shape (dimensions, count).

    With n = 1/2, 3/2, …, the first coordinate is n / count. Each other coordinate is the fractional
    part of α (n + 1000 shift), for its own irrational number α.
    """
    irrationals = np.append((np.sqrt(5) - 1) / 2, np.sqrt([2, 3, 7, 11, 13]))
    n = np.arange(count) + 0.5
    return np.vstack([n / count, np.outer(irrationals[: dimensions - 1], n + 1000 * shift) % 1])


def rotated(position: Array, velocity: Array, uniform: Array) -> tuple[Array, Array]:
    """Rotate each particle about the centre, by the Euler angles 2π u₁, arccos(2 u₂ - 1), 2π u₃.

    The rotations are isotropic if `uniform`, of shape (3, particles), is uniform from 0 to 1.
    """
    u1, u2, u3 = uniform
    angles = np.column_stack([2 * np.pi * u1, np.arccos(2 * u2 - 1), 2 * np.pi * u3])
    rotation = Rotation.from_euler("zyz", angles)
    return rotation.apply(position.T).T, rotation.apply(velocity.T).T
