"""A library of vertical orbits for Schwarzschild's method, and each orbit's mean kernels.

Over an orbit of period T, the time average of a data point's kernel is

    ⟨K u^p⟩ = (1/T) ∮ K(z - zsun) u^p dz / |v|,

where u is v - vsun for a heliocentric quantity, and otherwise v. The integral is taken over the
angle η for which z = zmax sin η, since that removes the singularity at the turning points.
"""

from dataclasses import replace

import numpy as np

from ..checks import Array
from ..model.distributions import OrbitLibrary
from ..model.model import Model
from ..model.observations import Observations
from . import orbits
from .constraints import Constraint
from .guess import particles_on_orbits
from .potentials import Harmonic, Potential

ORBITS = 300
PARTICLES_PER_ORBIT = 16
_NEWTON_STEPS = 8
_KERNELS_AT_ONCE = 50_000  # orbits × points, which bounds the memory
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_ALL_VELOCITIES = np.array([[-np.inf], [np.inf]])


def _angles(zmax: Array, low: Array, high: Array) -> Array:
    """The angles η at which z = zmax sin η enters and leaves the range from `low` to `high`."""
    return np.arcsin(np.clip(np.broadcast_arrays(low / zmax, np.maximum(low, high) / zmax), -1, 1))


def _harmonic_average(c: Constraint, omega: float, zmax: Array, zsun: float, power: int) -> Array:
    """⟨K v^p⟩ = (ω zmax)^p / π ∫ K(zmax sin η) cos^p η dη in closed form, for p = 0 or 2.

    The kernel is K(z) = a + b (z - centre)² within its reach.
    """
    centre = c.z + zsun
    a, b = c.kernel.coefficients
    eta = _angles(zmax, centre - c.kernel.reach, centre + c.kernel.reach)
    cos, sin_2eta = np.cos(eta), np.sin(2 * eta)
    # The antiderivatives of cos^p η times 1, sin η and sin² η.
    if power == 0:
        antiderivatives = eta, -cos, eta / 2 - sin_2eta / 4
    else:
        antiderivatives = eta / 2 + sin_2eta / 4, -(cos**3) / 3, eta / 8 - np.sin(4 * eta) / 32
    flat, linear, square = (upper - lower for lower, upper in antiderivatives)
    total = (a + b * centre**2) * flat - 2 * b * centre * zmax * linear + b * zmax**2 * square
    return np.maximum(total, 0) * (omega * zmax) ** power / np.pi


def _time_average(
    c: Constraint, model: Model, potential: Potential, zmax: Array, power: int, bins: Array
) -> Array:
    """⟨K u^p⟩ as (orbits, points), for the Sun of `model`, counting only the u within `bins`.

    `bins` holds the lower edges and then the upper edges. Where there is no closed form, each
    stretch of the orbit that is inside both the kernel and the bin gets a Gauss-Legendre sum in η.
    """
    zmax = zmax[:, None]
    vsun = model.vsun * c.heliocentric
    binned = np.isfinite(bins).any()
    if type(potential) is Harmonic and not binned and (power == 0 or (power == 2 and not vsun)):
        return _harmonic_average(c, potential.omega, zmax, model.zsun, power)
    centre = c.z + model.zsun
    a, b = c.kernel.coefficients
    energy = potential._energy(zmax)
    total = np.zeros((zmax.size, len(c)))
    for direction in 1, -1:
        # On the way up or down, a bin of velocity is a range of speed, and so a range of |z|.
        inner, outer = np.zeros(1), zmax
        if binned:
            slowest, fastest = np.maximum(np.sort(direction * (bins + vsun), axis=0), 0)
            inner = orbits.turning_height(potential, energy - fastest**2 / 2)
            outer = orbits.turning_height(potential, energy - slowest**2 / 2)
        for low, high in (inner, outer), (-outer, -inner):  # above the plane, then below it
            low = np.maximum(low, centre - c.kernel.reach)
            high = np.minimum(high, centre + c.kernel.reach)
            first, last = _angles(zmax, low, high)
            eta = first + (last - first) * (1 + _NODES[:, None, None]) / 2
            z = zmax * np.sin(eta)
            speed = np.sqrt(2 * np.maximum(energy - potential._energy(z), 1e-15 * energy))
            integrand = (a + b * (z - centre) ** 2) * (direction * speed - vsun) ** power
            dt_deta = zmax * np.cos(eta) / speed
            total += (last - first) / 2 * np.tensordot(_WEIGHTS, integrand * dt_deta, 1)
    return total / orbits.period(potential, zmax)


def particle_kernels(model: Model, constraint: Constraint) -> Array:
    """⟨K v^power⟩ along each particle's orbit, of shape (particles, points)."""
    potential = model.snapshot_potential
    zmax = model.particles.zmax(potential)
    batches = np.array_split(zmax, 1 + zmax.size * len(constraint) // _KERNELS_AT_ONCE)
    power, bins = constraint.power, np.array(constraint.velocity_bins)
    return np.vstack([_time_average(constraint, model, potential, z, power, bins) for z in batches])


class VerticalLibrary(OrbitLibrary):
    """Orbits evenly spaced in zmax, up to the highest particle of `start`.

    In another potential, the orbits keep their actions J.
    """

    def __init__(self, start: Model) -> None:
        self.potential = start.potential
        reached = start.particles.zmax(start.potential)
        self.zmax = reached.max() * np.arange(1, ORBITS + 1) / ORBITS
        self.log_action = np.log(orbits.action(start.potential, self.zmax))
        height = float(reached.mean())
        self.observer_scales = {"zsun": height, "vsun": 2 * np.pi * height / start.period}

    def _heights(self, potential: Potential) -> Array:
        """The zmax of the library's orbits in `potential`, by Newton's method on ln J(ln zmax).

        The slope is dlnJ/dlnzmax = zmax Φ'(zmax) T / (2πJ), since dJ/dE = T/2π.
        """
        if potential == self.potential:
            return self.zmax
        zmax = self.zmax
        for _ in range(_NEWTON_STEPS):
            action, period = orbits.action(potential, zmax), orbits.period(potential, zmax)
            slope = -potential.force(zmax) * zmax * period / (2 * np.pi * action)
            zmax = zmax * np.exp((self.log_action - np.log(action)) / slope)
        return zmax

    def design(self, model: Model, data: Observations) -> tuple[Array, Array]:
        zmax = self._heights(model.potential)
        numerators, denominators = [], []
        for c in data:
            mix = c.mix(len(model.particles.rows))
            bins = np.array(c.velocity_bins)
            weighted = _time_average(c, model, model.potential, zmax, c.power, bins)
            plain = _time_average(c, model, model.potential, zmax, 0, _ALL_VELOCITIES)
            numerators.append(np.kron(mix, weighted.T))
            denominators.append(np.kron(mix, plain.T))
        return np.vstack(numerators), np.vstack(denominators)

    def realise(self, model: Model, w: Array) -> Model:
        zmax = self._heights(model.potential)
        particles = particles_on_orbits(model.potential, zmax, w, PARTICLES_PER_ORBIT * ORBITS)
        return replace(model, particles=particles)
