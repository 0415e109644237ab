"""χ² of a smooth distribution function f(E), and its gradient.

Summing orbit-averaged kernels over all orbits is the same as integrating f over velocity, and then
over each kernel. The velocity integrals depend on the potential only through Φ(z), so they are
tabulated against energy, and the potential enters as a look-up.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .jit import jit, jit_sums
from .objective import Points, weigh


class Quadrature(NamedTuple):
    """Each node adds weight × (-vsun)^exponent × table(Φ + (u + vsun)²/2) to one sum.

    The grid and the tables are in units in which the energy `scale` is 1.
    """

    energies: Array  # (grid,)
    operators: Array  # (kinds, grid, grid) from f to f itself or one of its velocity moments
    dimensions: Array  # (kinds,) the power of the energy scale in each
    nodes: Any  # (nodes, 5) point, 1 for a denominator, table, height, exponent
    weights: Array  # (nodes,)
    speeds: Array  # (nodes,) u, or NaN where the table is already integrated over velocity
    tables: Array  # (3, populations × kinds, grid) values, their logarithms, and ∂F/∂logarithms
    found: Array  # (4, nodes) grid interval, place within it, term, and the table's log slope


@jit_sums
def _tabulate(quadrature: Quadrature, f: Array, scale: float) -> None:
    operators, tables = quadrature.operators, quadrature.tables
    for row in range(tables.shape[1]):
        operator, source = operators[row % len(operators)], f[row // len(operators)]
        unit = np.log(scale) * quadrature.dimensions[row % len(operators)]
        for k in range(source.size):
            total, coefficients, above = 1e-290, operator[k][k:], source[k:]
            for m in range(above.size):
                total += coefficients[m] * above[m]
            tables[0, row, k], tables[2, row, k] = total, 0.0
            tables[1, row, k] = np.log(total) + unit


@jit
def _raised(x: float, exponent: int) -> float:
    return 1.0 if exponent <= 0 else x**exponent


@jit
def _integrate(
    quadrature: Quadrature, points: Points, levels: Array, vsun: float, scale: float
) -> None:
    energies, nodes, found = quadrature.energies, quadrature.nodes, quadrature.found
    for j in range(points.stars.size):
        points.predicted[j], points.stars[j] = 0.0, 1e-290 if points.per_star[j] else 1.0
    for n in range(len(nodes)):
        v, logarithm = quadrature.speeds[n] + vsun, quadrature.tables[1, nodes[n, 2]]
        energy, k = (levels[nodes[n, 3]] + (v * v / 2 if v == v else 0.0)) / scale, int(found[0, n])
        while k < energies.size - 2 and energy >= energies[k + 1]:  # from where it was last time
            k += 1
        while k > 0 and energy < energies[k]:
            k -= 1
        width, rise = energies[k + 1] - energies[k], logarithm[k + 1] - logarithm[k]
        place = (energy - energies[k]) / width
        value = quadrature.weights[n] * np.exp(min(logarithm[k] + place * rise, 600.0))
        found[0, n], found[1, n], found[2, n], found[3, n] = k, place, value, rise / (width * scale)
        sums = points.stars if nodes[n, 1] else points.predicted
        sums[nodes[n, 0]] += value * _raised(-vsun, nodes[n, 4])
    for j in range(points.stars.size):
        points.predicted[j] /= points.stars[j]
        points.residual[j] = points.predicted[j] - points.value[j]


@jit
def evaluate(
    quadrature: Quadrature,
    points: Points,
    f: Array,
    levels: Array,
    vsun: float,
    scale: float,
    on_f: Array,
    on_levels: Array,
) -> tuple[float, float, float]:
    """Return χ², ∂F/∂vsun and ∂F/∂ln(scale) for F = -χ²/2. Add ∂F/∂f and ∂F/∂Φ to the arrays."""
    _tabulate(quadrature, f, scale)
    _integrate(quadrature, points, levels, vsun, scale)
    chi2, on_vsun, on_scale = weigh(points, points.residual), 0.0, 0.0
    nodes, found, tables = quadrature.nodes, quadrature.found, quadrature.tables
    for n in range(len(nodes)):
        j, exponent, v = nodes[n, 0], nodes[n, 4], quadrature.speeds[n] + vsun
        pull = found[2, n] / points.stars[j] * points.pull[j]
        pull *= -points.predicted[j] if nodes[n, 1] else 1.0
        on_vsun -= pull * exponent * _raised(-vsun, exponent - 1)
        pull *= _raised(-vsun, exponent)
        tables[2, nodes[n, 2], int(found[0, n])] += pull * (1 - found[1, n])
        tables[2, nodes[n, 2], int(found[0, n]) + 1] += pull * found[1, n]
        on_levels[nodes[n, 3]] += pull * found[3, n]
        on_vsun += pull * found[3, n] * v if v == v else 0.0
        on_scale -= pull * found[3, n] * (levels[nodes[n, 3]] + (v * v / 2 if v == v else 0.0))
    operators = quadrature.operators
    for row in range(tables.shape[1]):
        operator, target = operators[row % len(operators)], on_f[row // len(operators)]
        for k in range(target.size):
            on_scale += tables[2, row, k] * quadrature.dimensions[row % len(operators)]
            pull, coefficients, above = (
                tables[2, row, k] / tables[0, row, k],
                operator[k][k:],
                target[k:],
            )
            for m in range(above.size if pull else 0):
                above[m] += pull * coefficients[m]
    return chi2, on_vsun, on_scale
