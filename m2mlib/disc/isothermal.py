"""What isothermal distribution functions predict, without particles."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..checks import Array
from ..model.observations import Observations
from ..numerics.interpolation import LARGEST_LOG
from .constraints import Constraint
from .potentials import Potential

_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)
_FARTHEST_TAIL = 40  # in σ, where a Gaussian has underflowed; it stands in for an open bin


class Components(NamedTuple):
    """f = Σ ν₀ exp(-(depth Φ + v²/2)/σ²) / (√(2π) σ), with arrays (populations, components)."""

    density: Array  # ν₀, in the mid-plane
    sigma: Array
    depth: float = 1.0  # a factor on the potential


def kernel_quadrature(constraint: Constraint, count: int = 12) -> tuple[Array, Array]:
    """Heights and weights of shape (count, points) that average a profile over each kernel."""
    kernel, (nodes, weights) = constraint.kernel, _gauss_legendre(count)
    heights = constraint.z + kernel.reach * nodes[:, None]
    return heights, kernel(heights, constraint.z) * kernel.reach * weights[:, None]


def _velocity_moment(constraint: Constraint, sigma: float, vsun: float) -> Array:
    """The mean of v^power within each point's velocity bin, by the recurrence for a Gaussian."""
    mean = -vsun * constraint.heliocentric
    edges = np.clip(
        constraint.velocity_bins, mean - _FARTHEST_TAIL * sigma, mean + _FARTHEST_TAIL * sigma
    )
    x = (edges - mean) / sigma
    flux = sigma * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    before, moment = 0.0, ndtr(x[1]) - ndtr(x[0])
    for k in range(constraint.power):
        through = np.diff(edges**k * flux, axis=0)[0]
        before, moment = moment, mean * moment + k * sigma**2 * before - through
    return moment


def predict(
    data: Observations, potential: Potential, zsun: float, vsun: float, components: Components
) -> Array:
    """The prediction at all points."""
    pieces = []
    for constraint in data:
        heights, weights = kernel_quadrature(constraint)
        level = components.depth * potential._energy(heights + zsun)
        total = stars = np.zeros(len(constraint))
        for row, share in enumerate(constraint.mix(len(components.density))):
            population = zip(components.density[row], components.sigma[row], strict=True)
            for density, sigma in population if share else ():
                fall = np.exp(-np.minimum(level / sigma**2, LARGEST_LOG))
                seen = share * density * np.sum(weights * fall, axis=0)
                total = total + seen * _velocity_moment(constraint, sigma, vsun)
                stars = stars + seen
        pieces.append(total / stars if constraint.per_star else total)
    return np.concatenate(pieces)
