"""A library of vertical orbits, labelled by action."""

from dataclasses import replace

import numpy as np

from ..checks import Array
from ..model.distributions import OrbitLibrary
from ..model.model import Model
from ..model.observations import Observations
from . import orbits
from .constraints import Constraint
from .guess import on_rings
from .potentials import Harmonic, Potential

_KERNELS_AT_ONCE = 50_000  # orbits × points, which bounds the memory
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _angles(zmax: Array, low: Array, high: Array) -> Array:
    """Where z = zmax sin(angle) enters and leaves the range from `low` to `high`."""
    return np.arcsin(np.clip(np.broadcast_arrays(low / zmax, np.maximum(low, high) / zmax), -1, 1))


def _harmonic(c: Constraint, omega: float, zmax: Array, zsun: float, power: int) -> Array:
    centre, (a, b) = c.z + zsun, c.kernel.coefficients
    angle = _angles(zmax, centre - c.kernel.reach, centre + c.kernel.reach)
    cos, double, fourfold = np.cos(angle), np.sin(2 * angle), np.sin(4 * angle)
    # The integrals of cos^power times 1, sin and sin².
    if power == 0:
        integrals = angle, -cos, angle / 2 - double / 4
    else:
        integrals = angle / 2 + double / 4, -(cos**3) / 3, angle / 8 - fourfold / 32
    flat, linear, square = (upper - lower for lower, upper in integrals)
    total = (a + b * centre**2) * flat - 2 * b * centre * zmax * linear + b * zmax**2 * square
    return np.maximum(total, 0) * (omega * zmax) ** power / np.pi


def _by_quadrature(
    c: Constraint,
    potential: Potential,
    zmax: Array,
    zsun: float,
    vsun: float,
    power: int,
    bins: Array,
) -> Array:
    centre, (a, b), energy = c.z + zsun, c.kernel.coefficients, potential._energy(zmax)
    total = np.zeros((zmax.size, len(c)))
    for direction in 1, -1:
        # On the way up or down, a range of speeds is a range of |z|, on either side of the plane.
        slow, fast = np.maximum(np.sort(direction * (bins + vsun), axis=0), 0)
        inner, outer = np.zeros(1), zmax
        if np.isfinite(bins).any():
            inner, outer = (
                orbits.turning_height(potential, energy - v**2 / 2) for v in (fast, slow)
            )
        for low, high in (inner, outer), (-outer, -inner):
            low = np.maximum(low, centre - c.kernel.reach)
            high = np.minimum(high, centre + c.kernel.reach)
            first, last = _angles(zmax, low, high)
            angle = first + (last - first) * (1 + _NODES[:, None, None]) / 2
            z = zmax * np.sin(angle)
            speed = np.sqrt(2 * np.maximum(energy - potential._energy(z), 1e-15 * energy))
            integrand = (a + b * (z - centre) ** 2) * (direction * speed - vsun) ** power
            dwell = zmax * np.cos(angle) / speed
            total += (last - first) / 2 * np.tensordot(_WEIGHTS, integrand * dwell, 1)
    return total / orbits.period(potential, zmax)


def orbit_kernels(
    c: Constraint, potential: Potential, zmax: Array, zsun: float, vsun: float
) -> tuple[Array, Array]:
    """The time averages of `Constraint.kernels` for the orbits that turn at `zmax`."""
    zmax, bins = zmax[:, None], np.array(c.velocity_bins)
    vsun, everything = vsun * c.heliocentric, np.array([[-np.inf], [np.inf]])

    def average(power: int, bins: Array) -> Array:
        plain = np.isinf(bins).all() and (power == 0 or (power == 2 and not vsun))
        if plain and type(potential) is Harmonic:
            return _harmonic(c, potential.omega, zmax, zsun, power)
        return _by_quadrature(c, potential, zmax, zsun, vsun, power, bins)

    return average(c.power, bins), average(0, everything)


def particle_kernels(model: Model, constraint: Constraint) -> Array:
    """⟨K v^power⟩ along each particle's orbit, of shape (particles, points)."""
    potential = model.snapshot_potential
    zmax = model.particles.zmax(potential)
    batches = np.array_split(zmax, 1 + zmax.size * len(constraint) // _KERNELS_AT_ONCE)
    return np.vstack(
        [orbit_kernels(constraint, potential, z, model.zsun, model.vsun)[0] for z in batches]
    )


ORBITS = 300
PHASES = 16  # particles on each orbit
_NEWTON_STEPS = 8


class VerticalLibrary(OrbitLibrary):
    """Orbits evenly spaced in height, up to the highest of `start`."""

    def __init__(self, start: Model) -> None:
        self.potential, reached = start.potential, start.particles.zmax(start.potential)
        self.zmax = reached.max() * np.arange(1, ORBITS + 1) / ORBITS
        self.log_action = np.log(orbits.action(start.potential, self.zmax))
        height = float(reached.mean())
        self.observer_scales = {"zsun": height, "vsun": 2 * np.pi * height / start.period}

    def _heights(self, potential: Potential) -> Array:
        """Where orbits of the same actions turn in `potential`, by Newton's method in logs."""
        zmax = self.zmax
        for _ in range(0 if potential == self.potential else _NEWTON_STEPS):
            action, period = orbits.action(potential, zmax), orbits.period(potential, zmax)
            slope = -potential.force(zmax) * zmax * period / (2 * np.pi * action)
            zmax = zmax * np.exp((self.log_action - np.log(action)) / slope)
        return zmax

    def design(self, model: Model, data: Observations) -> tuple[Array, Array]:
        zmax, populations = self._heights(model.potential), len(model.particles.rows)
        numerators, denominators = [], []
        for c in data:
            weighted, plain = orbit_kernels(c, model.potential, zmax, model.zsun, model.vsun)
            numerators.append(np.kron(c.mix(populations), weighted.T))
            denominators.append(np.kron(c.mix(populations), plain.T))
        return np.vstack(numerators), np.vstack(denominators)

    def realise(self, model: Model, w: Array) -> Model:
        zmax = self._heights(model.potential)
        return replace(model, particles=on_rings(model.potential, zmax, w, PHASES * ORBITS, 0.0))
