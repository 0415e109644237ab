"""Project mass on the grid onto the sky: how much of it is in each ring, at each velocity.

At one radius and speed, the directions of motion are a series of Legendre polynomials. Seen along
any axis, each term is only multiplied by its value there (the Funk-Hecke theorem). So the map
splits into one small matrix for the velocities, and one for the rings.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import eval_legendre

from ..checks import Array
from .constraints import COMPONENTS
from .grid import DIRECTIONS, RADIAL_STEP, SPEEDS, Grid, lagrange, sharpening

_FINE = 4  # speeds to each of the grid's, over which a bin's edge is integrated


def _ring_matrix(grid: Grid, ring: tuple[Any, ...], degrees: Any) -> Array:
    """How the mass at each radius counts toward one ring, for each degree: (degrees, radii)."""
    centre, reach, peak, bend, component = ring
    across, weights = np.polynomial.legendre.leggauss(int(np.clip(4 + 40 * reach / centre, 4, 24)))
    projected = centre + reach * across
    weights = weights * reach * (peak + bend * (reach * across) ** 2)
    # Along the line of sight r = R cosh t, which takes the singularity out of the projection.
    depth = np.arccosh(np.maximum(grid.radii[-1] / projected, 1))[:, None] / 96
    t = depth * (np.arange(96) + 0.5)
    cosine = {"los": np.tanh(t), "radial": 1 / np.cosh(t), "tangential": 0 * t}[
        COMPONENTS[int(component)]
    ]
    share = (weights / projected)[:, None] * depth / np.cosh(t) ** 2 / RADIAL_STEP
    places = np.log(projected[:, None] * np.cosh(t) / grid.radii[0]) / RADIAL_STEP
    return (
        eval_legendre(degrees[:, None], cosine.ravel())
        * share.ravel()
        @ lagrange(places.ravel(), grid.radii.size)
    )


def velocity_matrix(
    grid: Grid, function: Callable[[Array], Array], degrees: Any, *, smooth: bool = False
) -> Array:
    """How each speed counts toward the mean of a `function` of velocity: (degrees, speeds).

    A `smooth` function, such as a power, needs no integration between the grid's speeds.
    """
    places = np.arange(-2, SPEEDS + 1, 1 / _FINE)
    speeds, edges = grid.speed_at(places), np.linspace(-1, 1, 401)
    # Each polynomial is integrated exactly over each piece, since the high ones wiggle.
    above, below = (eval_legendre(np.maximum(degrees + k, 0)[:, None], edges) for k in (1, -1))
    pieces, cosines = np.diff(above - below, axis=1) / 2, (edges[1:] + edges[:-1]) / 2
    seen = pieces @ function(np.outer(cosines, speeds))
    if smooth:
        return seen[:, 2 * _FINE :: _FINE][:, :SPEEDS]
    return seen @ lagrange(places, SPEEDS) / _FINE


class Projection:
    """The linear map from masses on `grid` to sums of shape (rings, functions of velocity).

    Each of the `rings` is a kernel's row followed by the number of a component. `by_speed` stacks
    a `velocity_matrix` for each function along its last axis. Masses that are `blurred` in radius
    by `Grid.sharing` are sharpened first.
    """

    def __init__(
        self,
        grid: Grid,
        rings: Iterable[Any],
        by_speed: Array,
        degrees: Any,
        *,
        blurred: bool = False,
    ) -> None:
        self.radii, self.by_speed = grid.radii.size, by_speed
        self.legendre = eval_legendre(degrees[:, None], grid.cosines)
        by_ring = np.array([_ring_matrix(grid, ring, degrees) for ring in rings])
        if blurred:
            by_ring = by_ring @ sharpening(self.radii)
        self.by_ring = by_ring.reshape(len(by_ring), -1)
        self.shape = len(by_ring), by_speed.shape[-1]

    def __call__(self, masses: Array) -> Array:
        """The sums, of shape (n, rings, functions), for n sets of masses."""
        degrees, functions = len(self.legendre), self.shape[1]
        series = (self.legendre @ masses.reshape(-1, DIRECTIONS).T).reshape(degrees, -1, SPEEDS)
        by_radius = (series @ self.by_speed).reshape(degrees, -1, self.radii, functions)
        return self.by_ring @ by_radius.swapaxes(0, 1).reshape(-1, degrees * self.radii, functions)

    def transpose(self, by_sums: Array) -> Array:
        """A gradient by one set of masses, (radii × speeds, directions), from that by the sums."""
        degrees = len(self.legendre)
        series = (self.by_ring.T @ by_sums).reshape(degrees, self.radii, -1) @ self.by_speed.mT
        return series.reshape(degrees, -1).T @ self.legendre
