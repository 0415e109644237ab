"""χ² of a smooth distribution function f(E), and its gradient.

Summing orbit-averaged kernels over all orbits is the same as integrating f over velocity, and then
over each kernel. The velocity integrals depend on the potential only through Φ(z), so they are
tabulated against energy, and the potential enters as a look-up.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .grids import LARGEST_LOG, interval_of
from .jit import jit, jit_sums
from .objective import Points, weigh

_TINY = 1e-290  # keeps a logarithm or a ratio finite where f has underflowed


class Tables(NamedTuple):
    """f and its velocity moments on a grid, in units in which the energy `scale` is 1."""

    energies: Array  # (grid,)
    operators: Array  # (kinds, grid, grid) from f to f itself or one of its velocity moments
    dimensions: Array  # (kinds,) the power of the energy scale in each
    values: Array  # (populations × kinds, grid), as are the next two
    logarithms: Array
    pulls: Array  # ∂F/∂logarithms


class Nodes(NamedTuple):
    """Each node adds weight × (-vsun)^exponent × table(Φ + (speed + vsun)²/2) to one sum."""

    point: Any
    in_denominator: Any
    table: Any
    height: Any  # an index into the levels of the potential
    exponent: Any
    weight: Array
    speed: Array  # NaN where the table is already integrated over velocity
    # What the last evaluation found:
    interval: Any  # of the grid
    place: Array  # within that interval, from 0 to 1
    term: Array
    log_slope: Array  # of the table by energy


@jit_sums
def _tabulate(tables: Tables, f: Array, scale: float) -> None:
    kinds = len(tables.operators)
    for row in range(len(tables.values)):
        operator, source = tables.operators[row % kinds], f[row // kinds]
        unit = np.log(scale) * tables.dimensions[row % kinds]
        for k in range(source.size):
            total, coefficients, above = _TINY, operator[k][k:], source[k:]
            for m in range(above.size):
                total += coefficients[m] * above[m]
            tables.values[row, k], tables.pulls[row, k] = total, 0.0
            tables.logarithms[row, k] = np.log(total) + unit


@jit
def _raised(x: float, exponent: int) -> float:
    return 1.0 if exponent <= 0 else x**exponent


@jit
def _velocity(nodes: Nodes, n: int, vsun: float) -> float:
    return 0.0 if np.isnan(nodes.speed[n]) else nodes.speed[n] + vsun


@jit
def _integrate(
    tables: Tables, nodes: Nodes, points: Points, levels: Array, vsun: float, scale: float
) -> None:
    energies = tables.energies
    for j in range(points.stars.size):
        points.predicted[j], points.stars[j] = 0.0, _TINY if points.per_star[j] else 1.0
    for n in range(nodes.point.size):
        v, logarithm = _velocity(nodes, n, vsun), tables.logarithms[nodes.table[n]]
        energy = (levels[nodes.height[n]] + v * v / 2) / scale
        k = interval_of(energies, energy, nodes.interval[n])
        width, rise = energies[k + 1] - energies[k], logarithm[k + 1] - logarithm[k]
        place = (energy - energies[k]) / width
        term = nodes.weight[n] * np.exp(min(logarithm[k] + place * rise, LARGEST_LOG))
        nodes.interval[n], nodes.place[n] = k, place
        nodes.term[n], nodes.log_slope[n] = term, rise / (width * scale)
        sums = points.stars if nodes.in_denominator[n] else points.predicted
        sums[nodes.point[n]] += term * _raised(-vsun, nodes.exponent[n])
    for j in range(points.stars.size):
        points.predicted[j] /= points.stars[j]
        points.residual[j] = points.predicted[j] - points.value[j]


@jit
def evaluate(
    tables: Tables,
    nodes: Nodes,
    points: Points,
    f: Array,
    levels: Array,
    vsun: float,
    scale: float,
    on_f: Array,
    on_levels: Array,
) -> tuple[float, float, float]:
    """Return χ², ∂F/∂vsun and ∂F/∂ln(scale) for F = -χ²/2. Add ∂F/∂f and ∂F/∂Φ to the arrays."""
    _tabulate(tables, f, scale)
    _integrate(tables, nodes, points, levels, vsun, scale)
    chi2, on_vsun, on_scale = weigh(points, points.residual), 0.0, 0.0
    for n in range(nodes.point.size):
        j, exponent, v = nodes.point[n], nodes.exponent[n], _velocity(nodes, n, vsun)
        pull = nodes.term[n] / points.stars[j] * points.pull[j]
        pull *= -points.predicted[j] if nodes.in_denominator[n] else 1.0
        on_vsun -= pull * exponent * _raised(-vsun, exponent - 1)
        pull *= _raised(-vsun, exponent)
        tables.pulls[nodes.table[n], nodes.interval[n]] += pull * (1 - nodes.place[n])
        tables.pulls[nodes.table[n], nodes.interval[n] + 1] += pull * nodes.place[n]
        on_energy = pull * nodes.log_slope[n]
        on_levels[nodes.height[n]] += on_energy
        on_vsun += on_energy * v
        on_scale -= on_energy * (levels[nodes.height[n]] + v * v / 2)
    kinds = len(tables.operators)
    for row in range(len(tables.values)):
        operator, target = tables.operators[row % kinds], on_f[row // kinds]
        for k in range(target.size):
            on_scale += tables.pulls[row, k] * tables.dimensions[row % kinds]
            pull = tables.pulls[row, k] / tables.values[row, k]
            coefficients, above = operator[k][k:], target[k:]
            for m in range(above.size if pull else 0):
                above[m] += pull * coefficients[m]
    return chi2, on_vsun, on_scale
