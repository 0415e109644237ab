"""Particles that fill a sphere's orbits far more evenly than random ones would."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..checks import Array
from .orbits import Orbits
from .particles import Particles

_TEMPERING = 0.7  # particles follow this power of the stars, so that the outskirts have some


def even_points(count: int, dimensions: int, shift: float = 0.0) -> Array:
    """Points in the unit cube, as (dimensions, count). The first coordinate rises evenly."""
    steps = np.append((np.sqrt(5) - 1) / 2, np.sqrt([2, 3, 7, 11, 13]))[: dimensions - 1, None]
    places = np.arange(count) + 0.5
    return np.vstack([places / count, (steps * (places + 1000 * shift)) % 1])


def turned(position: Array, velocity: Array, uniform: Array) -> tuple[Array, Array]:
    """Each particle turned about the centre, evenly if `uniform` (3, particles) is even."""
    first, second, third = uniform
    angles = np.column_stack([2 * np.pi * first, np.arccos(2 * second - 1), 2 * np.pi * third])
    rotation = Rotation.from_euler("zyz", angles)
    return rotation.apply(position.T).T, rotation.apply(velocity.T).T


def fill(
    orbits: Orbits, radii: Array, stars: Array, count: int, shift: float
) -> tuple[Particles, Array]:
    """Particles of unit weight, and the volumes of phase space that they stand for.

    `stars` says roughly how many there are on the orbits of each of the circular `radii`.
    """
    along, around, phase, *turns = even_points(count, 6, shift)
    x, density = np.log(radii), (stars[1:] + stars[:-1]) ** _TEMPERING + 1e-300
    below = np.append(0, np.cumsum(density)) / density.sum()
    spacing = (np.diff(x) * density.sum() / density)[np.searchsorted(below, along) - 1]
    sizes, eta = np.exp(np.interp(along, below, x)), around
    position, velocity = orbits.moved(
        *orbits.launch(sizes, eta), phase * orbits.radial_period(sizes, eta)
    )
    # Turned first to lie on the z axis, so that the directions are as even as `turns`.
    radius = np.linalg.norm(position, axis=0)
    outward = np.sum(position * velocity, axis=0) / radius
    across, zero = np.linalg.norm(np.cross(position, velocity, axis=0), axis=0) / radius, 0 * radius
    placed = turned(
        np.array([zero, zero, radius]), np.array([across, zero, outward]), np.array(turns)
    )
    return Particles(*placed, 1.0), orbits.phase_volume(sizes, eta) * spacing / count
