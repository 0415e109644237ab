"""Closed orbits in a potential: how high they go, how long they take, and where they are when."""

import numpy as np

from ..checks import Array
from .potentials import Potential

_NODES = 64
_ANGLES = (np.arange(_NODES) + 0.5) * np.pi / (2 * _NODES)


def turning_height(potential: Potential, energy: Array | float) -> Array:
    """The greatest height of orbits with these energies."""
    energy = np.maximum(energy, 1e-200)
    height = np.ones_like(energy)
    # Newton's method on ln Φ against ln z, which is close to a straight line.
    for _ in range(100):
        level, pull = potential._energy(height), -potential._force(height)
        if not np.all((level > 0) & (pull > 0)):
            break
        change = np.clip(np.log(energy / level) * level / (pull * height), -5, 5)
        height = height * np.exp(change)
        if np.all(np.abs(change) < 1e-9):
            return height
    raise ValueError(
        f"Orbits of energy up to {np.max(energy):.3g} do not turn round in {potential!r}. "
        "The potential must keep rising with |z|, for example by adding a Halo."
    )


def _speeds(potential: Potential, zmax: Array) -> Array:
    """Speeds at z = zmax sin(angle), where the integrands of an orbit are smooth."""
    heights = zmax[..., None] * np.sin(_ANGLES)
    return np.sqrt(2 * (potential._energy(zmax)[..., None] - potential._energy(heights)))


def period(potential: Potential, zmax: Array | float) -> Array:
    """The periods of orbits that turn at `zmax`."""
    zmax = np.asarray(zmax, dtype=float)
    return 2 * np.pi * zmax * np.mean(np.cos(_ANGLES) / _speeds(potential, zmax), axis=-1)


def share_a_period(potential: Potential, zmax: float) -> bool:
    """Whether orbits up to `zmax` all take the same time, as in a harmonic potential."""
    periods = period(potential, zmax * np.array([0.1, 0.4, 1.0]))
    return bool(np.ptp(periods) < 1e-6 * periods[0])


def action(potential: Potential, zmax: Array | float) -> Array:
    """The actions (1/2π) ∮ v dz of orbits that turn at `zmax`."""
    zmax = np.asarray(zmax, dtype=float)
    return zmax * np.mean(np.cos(_ANGLES) * _speeds(potential, zmax), axis=-1)


def phase_point(potential: Potential, zmax: Array, phase: Array) -> tuple[Array, Array]:
    """(z, vz) a fraction `phase` of a period after rising through the plane."""
    dwell = np.cos(_ANGLES) / _speeds(potential, zmax)
    elapsed = np.cumsum(dwell, axis=1) / dwell.sum(axis=1, keepdims=True)
    elapsed = np.pad(elapsed, ((0, 0), (1, 0)))
    quarter, within = np.divmod(4 * (phase % 1), 1)
    within = np.where(quarter % 2 == 0, within, 1 - within)
    node = np.clip(np.sum(elapsed <= within[:, None], axis=1) - 1, 0, _NODES - 1)
    before, after = (elapsed[np.arange(zmax.size), node + k] for k in (0, 1))
    z = zmax * np.sin((node + (within - before) / (after - before)) * np.pi / (2 * _NODES))
    speed = np.sqrt(2 * np.maximum(potential._energy(zmax) - potential._energy(z), 0))
    return np.where(quarter < 2, z, -z), np.where((quarter == 0) | (quarter == 3), speed, -speed)
