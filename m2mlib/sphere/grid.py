"""A grid in radius, speed and direction, on which a sphere's mass is held."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

from ..checks import Array
from .phase_space import Nodes

RADIAL_STEP = 0.18  # in ln r
SPEEDS = 28
DIRECTIONS = 12  # between radial and tangential
_SLOWEST, _EVEN_FROM = 0.025, 0.8  # in dispersions: speeds are even in their logarithm, then even
_SPEED_STEP = 0.4
_INNER_SITES = 6  # orbits smaller than the innermost radius still reach it


def lagrange(places: Array, size: int) -> Array:
    """The matrix that interpolates `size` values to `places` by cubics. Beyond them all is 0."""
    left = np.floor(places).astype(int)[..., None] + np.arange(-1, 3)
    t = (places % 1)[..., None]
    weights = np.concatenate(
        [
            -t * (t - 1) * (t - 2) / 6,
            (t**2 - 1) * (t - 2) / 2,
            -t * (t + 1) * (t - 2) / 2,
            t * (t**2 - 1) / 6,
        ],
        -1,
    )
    matrix = np.zeros((*np.shape(places), size + 1))
    np.put_along_axis(matrix, np.where((left >= 0) & (left < size), left, size), weights, -1)
    return matrix[..., :size]


def sharpening(size: int) -> Array:
    """The matrix that undoes the blur of sharing each particle between its two nearest nodes."""
    return np.eye(size) * 7 / 6 - (np.eye(size, k=1) + np.eye(size, k=-1)) / 12


class Grid:
    """Radii from `inner` to `outer` in the data's unit, and speeds to seven dispersions `sigma`.

    The potential and the orbits' labels are tabulated at `sites`, which are twice as close.
    """

    def __init__(self, inner: float, outer: float, sigma: float) -> None:
        count = int(np.ceil(np.log(outer / inner) / RADIAL_STEP)) + 1
        self.radii, self.sigma = inner * np.exp(RADIAL_STEP * np.arange(count)), sigma
        self.log_sites = np.log(inner) + RADIAL_STEP / 2 * np.arange(-_INNER_SITES, 2 * count - 1)
        self.sites, self.speeds = np.exp(self.log_sites), self.speed_at(np.arange(SPEEDS))
        cosines, weights = np.polynomial.legendre.leggauss(2 * DIRECTIONS)
        self.cosines, self.cosine_weights = cosines[DIRECTIONS:], weights[DIRECTIONS:]
        self.shape = count, SPEEDS, DIRECTIONS
        # The matrix from the squared circular speed at the sites to Φ there.
        self.integral = CubicSpline(self.log_sites, np.eye(self.sites.size)).antiderivative()(
            self.log_sites
        )

    def speed_at(self, place: Any) -> Array:
        """The speed at a place among the grid's."""
        growth = np.expm1(_SLOWEST / _EVEN_FROM) * np.exp(_SPEED_STEP * place)
        return self.sigma * _EVEN_FROM * np.log1p(growth)

    def _place_of(self, speed: Array) -> Array:
        growth = np.expm1(np.minimum(speed / (self.sigma * _EVEN_FROM), 50)) + 1e-300
        return np.log(growth / np.expm1(_SLOWEST / _EVEN_FROM)) / _SPEED_STEP

    @cached_property
    def nodes(self) -> Nodes:
        """The grid's own points, each with the volume of phase space around it."""
        count, places = self.radii.size, np.arange(SPEEDS)
        widths = (self.speed_at(places + 1e-4) - self.speed_at(places - 1e-4)) / 2e-4
        shells, skins = 4 * np.pi * self.radii**3 * RADIAL_STEP, 4 * np.pi * self.speeds**2 * widths
        site = np.repeat(_INNER_SITES + 2 * np.arange(count), SPEEDS)
        return Nodes(
            site=np.minimum(site, self.sites.size - 2),
            place=(site == self.sites.size - 1).astype(float),
            kinetic=np.tile(self.speeds**2 / 2, count),
            l2=np.outer(np.outer(self.radii, self.speeds) ** 2, 1 - self.cosines**2),
            volume=np.outer(np.outer(shells, skins), self.cosine_weights),
        )

    def nodes_at(self, radius: Array, speed2: Array, l2: Array, volume: Array) -> Nodes:
        """Any other points. Those beyond the sites have no volume."""
        place = np.maximum((np.log(radius) - self.log_sites[0]) * 2 / RADIAL_STEP, 0)
        site = np.minimum(place.astype(np.int64), self.sites.size - 2)
        volume = np.where(place < self.sites.size - 1, volume, 0.0)
        return Nodes(site, place - site, speed2 / 2, l2[:, None].copy(), volume[:, None])

    def sharing(self, speed2: Array, tangential2: Array) -> csr_array:
        """The matrix that shares each of these velocities among the grid's four nearest."""
        cosine2, squares = 1 - tangential2 / speed2, self.cosines**2
        # Linear in the squared cosine even beyond the last nodes, which keeps the anisotropy.
        lower = np.clip(np.searchsorted(squares, cosine2) - 1, 0, DIRECTIONS - 2)
        turn = (cosine2 - squares[lower]) / np.diff(squares)[lower]
        slower, faster = np.divmod(np.maximum(self._place_of(np.sqrt(speed2)), 0), 1)
        speeds, turns = slower.astype(int)[:, None] + [0, 0, 1, 1], lower[:, None] + [0, 1, 0, 1]
        shares = (
            np.array([1 - faster, faster]).T[:, :, None] * np.array([1 - turn, turn]).T[:, None]
        )
        values = shares.ravel() * (speeds < SPEEDS).ravel()
        cells = np.minimum(speeds, SPEEDS - 1) * DIRECTIONS + turns
        starts = np.arange(0, cells.size + 1, cells.shape[1])
        return csr_array((values, cells.ravel(), starts), (speed2.size, SPEEDS * DIRECTIONS))

    def enclosing(self, core: float) -> Array:
        """The matrix from the mass at the radii to that within the sites. A `core` is uniform."""
        places = np.arange(-0.5 * _INNER_SITES, self.radii.size + 2, 1 / 16)
        within = np.cumsum(lagrange(places + 1 / 32, self.radii.size), axis=0) / 16
        matrix = np.vstack([0 * within[0], within])[: 8 * self.sites.size : 8]
        first = np.searchsorted(self.sites, core)
        matrix[:first] = np.outer((self.sites[:first] / self.sites[first]) ** 3, matrix[first])
        return matrix
