"""A grid in radius r, speed v and direction μ = v_r / v, over which a sphere's f is integrated.

The mass at a node is f times the volume of phase space around the node,

    d³x d³v = (4π r³ d ln r) (4π v² dv) dμ,    for μ from 0 to 1.

Lengths are in the data's own unit, and speeds are in km/s.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

from ..checks import Array

Indices = NDArray[np.int64]

RADIAL_STEP = 0.18  # in ln r
SPEEDS = 28
DIRECTIONS = 12  # Gauss-Legendre nodes in μ
# In dispersions: the lowest speed, and the speed at which a logarithmic spacing turns linear.
_SLOWEST, _LINEAR_FROM = 0.025, 0.8
_SPEED_STEP = 0.4  # in ln v, at low speeds
_EXTRA_TABLE_RADII = 6  # within the innermost radius, since smaller orbits still reach that radius


class Points(NamedTuple):
    """Points of phase space, in groups that share a radius and a speed, and so an energy.

    A group has either one member, or a multiple of four so that the members fill whole vectors.
    """

    interval: Indices  # (groups,) the radius is between this one of `Grid.table_radii` and the next
    fraction: Array  # (groups,) how far through that interval the radius is, in ln r
    kinetic: Array  # (groups,) v²/2
    l2: Array  # (groups, members) L²
    volume: Array  # (groups, members) the volume of phase space that each point stands for


def cubic_interpolation(indices: Array, size: int) -> Array:
    """The matrix M for which M @ y is y at fractional `indices`, where y has `size` entries.

    It uses Lagrange's cubic through the four nearest entries, and takes y as 0 beyond both ends.
    """
    neighbours = np.floor(indices).astype(int)[:, None] + np.arange(-1, 3)
    t = indices % 1
    weights = [
        -t * (t - 1) * (t - 2) / 6,
        (t**2 - 1) * (t - 2) / 2,
        -t * (t + 1) * (t - 2) / 2,
        t * (t**2 - 1) / 6,
    ]
    matrix = np.zeros((indices.size, size + 1))  # a spare column takes what is beyond the ends
    columns = np.where((neighbours >= 0) & (neighbours < size), neighbours, size)
    np.put_along_axis(matrix, columns, np.column_stack(weights), axis=1)
    return matrix[:, :size]


def sharpening(size: int) -> Array:
    """The matrix of y_k → y_k - (y_{k-1} - 2 y_k + y_{k+1}) / 12.

    Dividing each particle linearly between its two nearest nodes blurs a distribution, with a
    variance of 1/6 of the squared spacing. This matrix undoes that blur to second order.
    """
    return np.eye(size) * 7 / 6 - (np.eye(size, k=1) + np.eye(size, k=-1)) / 12


class Grid:
    """Radii from `inner` to `outer`, and speeds up to seven times the dispersion `sigma`.

    Attributes
    ----------
    radii, speeds, cosines : ndarray
        The r, v and μ of the nodes. An array of masses on the grid has the `shape` of these three.
    table_radii : ndarray
        The radii at which the potential and f are tabulated. They are twice as close as `radii`,
        and start further in.
    potential_matrix : ndarray, shape (table radii, table radii)
        Turns v_c² into Φ = ∫ v_c² d ln r, by integrating a cubic spline outward.
    """

    def __init__(self, inner: float, outer: float, sigma: float) -> None:
        count = int(np.ceil(np.log(outer / inner) / RADIAL_STEP)) + 1
        self.shape = count, SPEEDS, DIRECTIONS
        self.sigma = sigma
        self.radii = inner * np.exp(RADIAL_STEP * np.arange(count))
        self.speeds = self.speed_at(np.arange(SPEEDS))
        cosines, weights = np.polynomial.legendre.leggauss(2 * DIRECTIONS)
        self.cosines, self.cosine_weights = cosines[DIRECTIONS:], weights[DIRECTIONS:]
        log_r = np.log(inner) + RADIAL_STEP / 2 * np.arange(-_EXTRA_TABLE_RADII, 2 * count - 1)
        self.log_table_radii, self.table_radii = log_r, np.exp(log_r)
        self.potential_matrix = CubicSpline(log_r, np.eye(log_r.size)).antiderivative()(log_r)

    def speed_at(self, index: Any) -> Array:
        """v = v₁ ln(1 + c exp(0.4 k)) at a fractional index k, for v₁ = 0.8 σ and v(0) = 0.025 σ.

        The speeds are even in ln v well below v₁, and even in v well above v₁.
        """
        growth = np.expm1(_SLOWEST / _LINEAR_FROM) * np.exp(_SPEED_STEP * index)
        return self.sigma * _LINEAR_FROM * np.log1p(growth)

    def _index_of_speed(self, speed: Array) -> Array:
        """The inverse of `speed_at`."""
        growth = np.expm1(np.minimum(speed / (self.sigma * _LINEAR_FROM), 50)) + 1e-300
        return np.log(growth / np.expm1(_SLOWEST / _LINEAR_FROM)) / _SPEED_STEP

    @cached_property
    def nodes(self) -> Points:
        """The grid's own points. Each radius and speed is a group, with a member for each μ."""
        k = np.arange(SPEEDS)
        dv = (self.speed_at(k + 1e-4) - self.speed_at(k - 1e-4)) / 2e-4
        d3x, d3v = 4 * np.pi * self.radii**3 * RADIAL_STEP, 4 * np.pi * self.speeds**2 * dv
        table_index = np.repeat(_EXTRA_TABLE_RADII + 2 * np.arange(self.radii.size), SPEEDS)
        interval = np.minimum(table_index, self.table_radii.size - 2)
        return Points(
            interval=interval,
            fraction=(table_index - interval).astype(float),
            kinetic=np.tile(self.speeds**2 / 2, self.radii.size),
            l2=np.outer(np.outer(self.radii, self.speeds) ** 2, 1 - self.cosines**2),
            volume=np.outer(np.outer(d3x, d3v), self.cosine_weights),
        )

    def points_at(self, radius: Array, v2: Array, l2: Array, volume: Array) -> Points:
        """Any other points, one to a group. A point beyond the last table radius gets no volume."""
        index = np.maximum((np.log(radius) - self.log_table_radii[0]) * 2 / RADIAL_STEP, 0)
        interval = np.minimum(index.astype(np.int64), self.table_radii.size - 2)
        volume = np.where(index < self.table_radii.size - 1, volume, 0.0)
        return Points(interval, index - interval, v2 / 2, l2[:, None].copy(), volume[:, None])

    def velocity_assignment(self, v2: Array, vt2: Array) -> csr_array:
        """Cloud-in-cell weights, of shape (velocities, SPEEDS × DIRECTIONS).

        Each velocity, with the squared speed `v2` and the squared tangential part `vt2`, is divided
        among its four nearest nodes, linearly in the speed's index and in μ² = 1 - v_t²/v². Beyond
        the first and last μ the weights extrapolate, which keeps the anisotropy. Any weight that
        falls beyond the highest speed is dropped.
        """
        slower, speed_fraction = np.divmod(np.maximum(self._index_of_speed(np.sqrt(v2)), 0), 1)
        speeds = slower.astype(int)[:, None] + [0, 1]
        speed_weights = np.column_stack([1 - speed_fraction, speed_fraction]) * (speeds < SPEEDS)

        mu2, node_mu2 = 1 - vt2 / v2, self.cosines**2
        lower = np.clip(np.searchsorted(node_mu2, mu2) - 1, 0, DIRECTIONS - 2)
        mu2_fraction = (mu2 - node_mu2[lower]) / np.diff(node_mu2)[lower]
        directions = lower[:, None] + [0, 1]
        direction_weights = np.column_stack([1 - mu2_fraction, mu2_fraction])

        # Both of these have the shape (velocities, 2 speeds, 2 directions).
        weights = speed_weights[:, :, None] * direction_weights[:, None, :]
        columns = np.minimum(speeds, SPEEDS - 1)[:, :, None] * DIRECTIONS + directions[:, None, :]
        row_starts = 4 * np.arange(v2.size + 1)
        shape = v2.size, SPEEDS * DIRECTIONS
        return csr_array((weights.ravel(), columns.ravel(), row_starts), shape)

    def enclosed_mass_matrix(self, core: float) -> Array:
        """The matrix that turns the mass at each of `radii` into M(<r) at each of `table_radii`.

        M(<r) = ∫ (dM / d ln r) d ln r, by the midpoint rule on a cubic interpolation of the masses.
        Within the radius `core` the density is taken to be uniform, so M(<r) ∝ r³.
        """
        substeps = 8  # between neighbouring table radii, which are half a step of `radii` apart
        width = 0.5 / substeps  # as an index of `radii`
        midpoints = (np.arange(substeps * (self.table_radii.size - 1)) + 0.5) * width
        masses = width * cubic_interpolation(midpoints - _EXTRA_TABLE_RADII / 2, self.radii.size)
        matrix = np.cumsum(np.vstack([np.zeros(self.radii.size), masses]), axis=0)[::substeps]
        edge = np.searchsorted(self.table_radii, core)
        volume_fractions = (self.table_radii[:edge] / self.table_radii[edge]) ** 3
        matrix[:edge] = np.outer(volume_fractions, matrix[edge])
        return matrix.copy()  # which is contiguous
