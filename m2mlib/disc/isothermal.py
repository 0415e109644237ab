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
    """Isothermal components, whose sum is f = Σ ν₀ exp(-(depth Φ + v²/2)/σ²) / (√(2π) σ).

    The arrays have the shape (populations, components).
    """

    density: Array  # ν₀, in the mid-plane
    sigma: Array
    depth: float = 1.0  # a factor on the potential


def kernel_quadrature(constraint: Constraint, count: int = 12) -> tuple[Array, Array]:
    """Gauss-Legendre heights z and weights w, for which ∫ K(z) g(z) dz ≈ Σ w g(z).

    Both have the shape (count, points). The heights are above the Sun.
    """
    kernel = constraint.kernel
    nodes, weights = _gauss_legendre(count)
    heights = constraint.z + kernel.reach * nodes[:, None]
    return heights, kernel(heights, constraint.z) * kernel.reach * weights[:, None]


def _velocity_moment(constraint: Constraint, sigma: float, vsun: float) -> Array | float:
    """I_p = ∫ u^p G(u) du over each point's velocity bin, where p is the constraint's power.

    G is the normal distribution of the measured velocity u, with mean μ and dispersion σ.
    Integrating by parts gives I_(k+1) = μ I_k + k σ² I_(k-1) - [σ² u^k G(u)] between the edges.
    """
    mean = -vsun * constraint.heliocentric
    if constraint.power <= 2 and np.isinf(constraint.velocity_bins).all():
        # Without velocity bins, I₀ = 1, I₁ = μ and I₂ = μ² + σ².
        return (1.0, mean, mean * mean + sigma**2)[constraint.power]
    tail = _FARTHEST_TAIL * sigma
    edges = np.clip(constraint.velocity_bins, mean - tail, mean + tail)
    x = (edges - mean) / sigma
    variance_times_G = sigma * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    previous, moment = 0.0, ndtr(x[1]) - ndtr(x[0])
    for k in range(constraint.power):
        boundary_term = np.diff(edges**k * variance_times_G, axis=0)[0]
        previous, moment = moment, mean * moment + k * sigma**2 * previous - boundary_term
    return moment


def predict(
    data: Observations, potential: Potential, zsun: float, vsun: float, components: Components
) -> Array:
    """The prediction at all points: Σ n I_p over the components, divided by Σ n for a mean.

    n = ∫ K(z - zsun) ν₀ exp(-depth Φ(z)/σ²) dz is a component's density in the point's kernel, and
    I_p is its `_velocity_moment`.
    """
    pieces = []
    for constraint in data:
        heights, weights = kernel_quadrature(constraint)
        phi = components.depth * potential._energy(heights + zsun)
        mix = constraint.mix(len(components.density))
        total = stars = np.zeros(len(constraint))
        for p in np.flatnonzero(mix):
            for density, sigma in zip(components.density[p], components.sigma[p], strict=True):
                boltzmann_factor = np.exp(-np.minimum(phi / sigma**2, LARGEST_LOG))
                n = mix[p] * density * np.sum(weights * boltzmann_factor, axis=0)
                total = total + n * _velocity_moment(constraint, sigma, vsun)
                stars = stars + n
        pieces.append(total / stars if constraint.per_star else total)
    return np.concatenate(pieces)
