"""A disc seen at very few heights: trying every kernel on every particle beats finding cells.

Each kernel has to fall to zero at its edges.
"""

from ..checks import Array
from ..numerics.jit import jit_sums
from .cells import BEND, CENTRE, PEAK, PLAIN
from .heights import SQUARED

MOST_KERNELS = 8


@jit_sums
def sum_kernels(kernels: Array, z: Array, v: Array, w: Array, zsun: float, sums: Array) -> None:
    """Σ w K and Σ w K v² for each kernel."""
    for k in range(len(kernels)):
        centre, peak, bend = kernels[k, CENTRE] + zsun, kernels[k, PEAK], kernels[k, BEND]
        plain = squared = 0.0
        for i in range(z.size):
            kernel = peak + bend * ((z[i] - centre) * (z[i] - centre))
            term = w[i] * (kernel if kernel > 0.0 else 0.0)
            plain, squared = plain + term, squared + term * (v[i] * v[i])
        sums[PLAIN, k], sums[SQUARED, k] = plain, squared


@jit_sums
def spread_pulls(
    kernels: Array, z: Array, v: Array, w: Array, zsun: float, pulls: Array, out: Array
) -> float:
    """Write ∂F/∂w, given the `pulls` on those sums, and return ∂F/∂zsun."""
    on_zsun = 0.0
    for k in range(len(kernels)):
        centre, peak, bend = kernels[k, CENTRE] + zsun, kernels[k, PEAK], kernels[k, BEND]
        plain, squared, lever = pulls[PLAIN, k], pulls[SQUARED, k], 0.0
        for i in range(z.size):
            offset = z[i] - centre
            kernel, pull = peak + bend * (offset * offset), plain + squared * (v[i] * v[i])
            pull = pull if kernel > 0.0 else 0.0
            out[i] = (out[i] if k else 0.0) + pull * kernel
            lever += pull * offset * w[i]
        on_zsun -= 2 * bend * lever
    return on_zsun
