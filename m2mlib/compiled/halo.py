"""The mass of a halo whose density goes as x^-γ (1 + x)^(γ - 3), for any inner slope γ."""

import numpy as np

from ..checks import Array
from .jit import jit

_TERMS = 56  # of a series in a number that is at most 1/2, which is then exact to rounding


@jit
def _inner_part(t: float, power: float) -> float:
    """∫₀ᵗ s^(p-1) / (1 - s) ds = Σ t^(p+n) / (p + n)."""
    total = 0.0
    for n in range(_TERMS, -1, -1):
        total = total * t + 1 / (power + n)
    return t**power * total


@jit
def _outer_series(u: float, power: float) -> float:
    """∫₀ᵘ ((1 - s)^(p-1) - 1) / s ds, by the binomial series."""
    total, term = 0.0, 1.0
    for n in range(1, _TERMS + 1):
        term *= (1 - power / n) * u
        total += term / n
    return total


@jit
def enclosed(x: Array, power: float, out: Array) -> None:
    """Fill `out` with ∫ x^(2-γ) (1 + x)^(γ-3) dx from 0, which is ∫₀ᵗ s^(p-1) / (1 - s) ds.

    Here p = 3 - γ is the `power`, and t = x / (1 + x). Beyond t = 1/2, the rest is the integral of
    (1 - u)^(p-1) / u from u = 1 - t to 1/2, which is a logarithm and a binomial series.
    """
    to_the_middle = _inner_part(0.5, power) + _outer_series(0.5, power)
    for k in range(x.size):
        if x[k] <= 1:
            out[k] = _inner_part(x[k] / (1 + x[k]), power)
        else:
            u = 1 / (1 + x[k])
            out[k] = to_the_middle + np.log(0.5 / u) - _outer_series(u, power)
