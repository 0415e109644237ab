"""What isothermal distribution functions predict, without particles."""

import functools

import numpy as np
from scipy.special import ndtr

from .checks import Array
from .constraints import Constraint
from .observations import Observations
from .potentials import Potential

_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


def kernel_quadrature(constraint: Constraint, count: int = 12) -> tuple[Array, Array]:
    """Heights and weights of shape (count, points) that average a profile over each kernel."""
    kernel, (nodes, weights) = constraint.kernel, _gauss_legendre(count)
    heights = constraint.z + kernel.reach * nodes[:, None]
    return heights, kernel(heights, constraint.z) * kernel.reach * weights[:, None]


def _velocity_moment(constraint: Constraint, sigma: float, vsun: float) -> Array:
    """The mean of v^power within each point's velocity bin, by the recurrence for a Gaussian."""
    mean = -vsun * constraint.heliocentric
    edges = np.clip(constraint.velocity_bins, mean - 40 * sigma, mean + 40 * sigma)
    x = (edges - mean) / sigma
    flux = sigma * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    before, moment = 0.0, ndtr(x[1]) - ndtr(x[0])
    for k in range(constraint.power):
        through = np.diff(edges**k * flux, axis=0)[0]
        before, moment = moment, mean * moment + k * sigma**2 * before - through
    return moment


def predict(
    data: Observations, potential: Potential, zsun: float, vsun: float, components: Array
) -> Array:
    """The prediction at all points, for f = Σ exp(-E/σ²) ν₀ / (√(2π) σ).

    `components` has the shape (populations, components, 3): the mid-plane density ν₀, σ, and a
    factor on the potential.
    """
    pieces = []
    for constraint in data:
        heights, weights = kernel_quadrature(constraint)
        level = potential._energy(heights + zsun)
        total = stars = np.zeros(len(constraint))
        for share, population in zip(constraint.mix(len(components)), components, strict=True):
            for density, sigma, depth in population if share else ():
                fall = np.exp(-np.minimum(depth * level / sigma**2, 600))
                seen = share * density * np.sum(weights * fall, axis=0)
                total, stars = (
                    total + seen * _velocity_moment(constraint, sigma, vsun),
                    stars + seen,
                )
        pieces.append(total / stars if constraint.per_star else total)
    return np.concatenate(pieces)
