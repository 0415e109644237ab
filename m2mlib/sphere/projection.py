"""Project the mass on the grid onto the sky: sum a function of velocity over each ring.

The stars at one radius r and speed v move in directions that are symmetric about the radial
direction. So their distribution in μ = v_r / v is a series of even Legendre polynomials P_l. Take
an axis at the angle ψ to the radial direction. The distribution of the cosine to that axis is the
same series, with each term multiplied by P_l(cos ψ) (the Funk-Hecke theorem). So the sum of a
function g of the velocity along that axis, over the stars in a ring, separates into

    Σ_l Σ_r Σ_v  A_l(ring, r)  V_l(v, g)  Σ_μ P_l(μ) mass(r, v, μ).

`_ring_matrix` computes A, and `velocity_matrix` computes V. The degrees l are called `degrees`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre

from ..checks import Array
from .grid import DIRECTIONS, RADIAL_STEP, SPEEDS, Grid, Indices, cubic_interpolation, sharpening

_SUBSTEPS = 4  # between the grid's speeds, to integrate over the edge of a velocity bin
_SIGHT_LINE_NODES = 96


class Ring(NamedTuple):
    """The kernel K(R) = peak + curvature (R - centre)², within `reach` of its centre."""

    centre: float
    reach: float
    peak: float
    curvature: float
    component: str  # of the velocity that is measured in the ring


def _ring_matrix(grid: Grid, ring: Ring, degrees: Indices) -> Array:
    """A_l(r): how the mass at each of the grid's radii counts toward a ring, as (degrees, radii).

    Along a line of sight r = R cosh t, which removes the singularity of the Abel projection:

        Σ_r A_l(r) mass(r) = ∫ dR K(R) / R ∫ dt P_l(cos ψ) (dM / d ln r) / cosh² t.

    cos ψ is tanh t for the line of sight, 1 / cosh t for the radial direction on the sky, and 0 for
    the tangential direction. dM / d ln r is interpolated between the grid's radii by cubics.
    """
    # Gauss-Legendre quadrature in R, with more nodes for a wider ring.
    count = int(np.clip(4 + 40 * ring.reach / ring.centre, 4, 24))
    offsets, dR = ring.reach * np.array(np.polynomial.legendre.leggauss(count))[:, :, None]
    R = ring.centre + offsets
    kernel = ring.peak + ring.curvature * offsets**2
    # The midpoint rule in t, out to the grid's last radius. These arrays have the shape (R, t).
    dt = np.arccosh(np.maximum(grid.radii[-1] / R, 1)) / _SIGHT_LINE_NODES
    t = dt * (np.arange(_SIGHT_LINE_NODES) + 0.5)
    cos_psi = {"los": np.tanh(t), "radial": 1 / np.cosh(t), "tangential": 0 * t}[ring.component]
    weights = dR * kernel / R * dt / np.cosh(t) ** 2 / RADIAL_STEP
    radial_index = np.log(R * np.cosh(t) / grid.radii[0]) / RADIAL_STEP
    integrand = eval_legendre(degrees[:, None], cos_psi.ravel()) * weights.ravel()
    return integrand @ cubic_interpolation(radial_index.ravel(), grid.radii.size)


def velocity_matrix(
    grid: Grid, function: Callable[[Array], Array], degrees: Indices, *, smooth: bool = False
) -> Array:
    """V_l(v) = (l + 1/2) ∫ P_l(μ) g(v μ) dμ for g = `function`, as (degrees, speeds).

    A `smooth` function, such as a power, needs V only at the grid's speeds. For any other function,
    V is integrated over v against the cubics that interpolate the mass between those speeds.
    """
    first = -2  # the index of speed at which the lowest of those cubics starts
    speed_indices = np.arange(first, SPEEDS + 1, 1 / _SUBSTEPS)
    # The high degrees oscillate, so each P_l is integrated exactly over each small piece of μ:
    # (2l + 1) ∫ P_l dμ = P_{l+1} - P_{l-1}.
    edges = np.linspace(-1, 1, 401)
    above = eval_legendre(degrees[:, None] + 1, edges)
    below = eval_legendre(np.maximum(degrees[:, None] - 1, 0), edges)
    integrals = np.diff(above - below, axis=1) / 2
    mu = (edges[1:] + edges[:-1]) / 2
    matrix = integrals @ function(np.outer(mu, grid.speed_at(speed_indices)))
    if smooth:
        return matrix[:, (np.arange(SPEEDS) - first) * _SUBSTEPS]
    return matrix @ cubic_interpolation(speed_indices, SPEEDS) / _SUBSTEPS


class Projection:
    """The linear map from masses on `grid` to sums of `shape` (rings, functions of velocity).

    `velocity_matrices` has the shape (degrees, speeds, functions). Set `blurred` for masses that
    were divided between neighbouring radii, as orbit samples are, to undo that blur.
    """

    def __init__(
        self,
        grid: Grid,
        rings: Iterable[Ring],
        velocity_matrices: Array,
        degrees: Indices,
        *,
        blurred: bool = False,
    ) -> None:
        self.velocity_matrices = velocity_matrices
        self.legendre = eval_legendre(degrees[:, None], grid.cosines)
        ring_matrices = np.array([_ring_matrix(grid, ring, degrees) for ring in rings])
        if blurred:
            ring_matrices = ring_matrices @ sharpening(grid.radii.size)
        # Of shape (rings, degrees × radii).
        self.ring_matrices = ring_matrices.reshape(len(ring_matrices), -1)
        self.shape = len(ring_matrices), velocity_matrices.shape[-1]

    def __call__(self, masses: Array) -> Array:
        """The sums, of shape (n, rings, functions), for n sets of masses on the grid."""
        n, degrees, functions = len(masses), len(self.legendre), self.shape[1]
        # Sum over directions, to (degrees, n × radii, speeds).
        series = (self.legendre @ masses.reshape(-1, DIRECTIONS).T).reshape(degrees, -1, SPEEDS)
        # Sum over speeds, to (degrees, n, radii, functions).
        in_shells = (series @ self.velocity_matrices).reshape(degrees, n, -1, functions)
        # Sum over degrees and radii.
        return self.ring_matrices @ in_shells.swapaxes(0, 1).reshape(n, -1, functions)

    def transpose(self, dF_dsums: Array) -> Array:
        """∂F/∂mass, of shape (radii × speeds, directions), from ∂F/∂sums for one set of masses."""
        degrees, functions = len(self.legendre), self.shape[1]
        dF_dshells = (self.ring_matrices.T @ dF_dsums).reshape(degrees, -1, functions)
        dF_dseries = dF_dshells @ self.velocity_matrices.mT
        return dF_dseries.reshape(degrees, -1).T @ self.legendre
