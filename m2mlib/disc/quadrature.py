"""Lay out observations as the quadrature that the compiled f(E) likelihood takes.

χ² of a smooth distribution function f(E), and its gradient.

Summing orbit-averaged kernels over all orbits is the same as integrating f over velocity, and then
over each kernel. The velocity integrals depend on the potential only through Φ(z), so they are
tabulated against energy, and the potential enters as a look-up.
"""

from collections.abc import Iterator
from math import comb
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.observations import Observations
from ..numerics.interpolation import LARGEST_LOG, interval_of
from ..numerics.jit import entry_point, jit, jit_sums
from ..paper.force_of_change import Points, weigh_residuals
from .constraints import Constraint
from .isothermal import kernel_quadrature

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
    for j in range(points.density.size):
        points.predicted[j], points.density[j] = 0.0, _TINY if points.per_star[j] else 1.0
    for n in range(nodes.point.size):
        v, logarithm = _velocity(nodes, n, vsun), tables.logarithms[nodes.table[n]]
        energy = (levels[nodes.height[n]] + v * v / 2) / scale
        k = interval_of(energies, energy, nodes.interval[n])
        width, rise = energies[k + 1] - energies[k], logarithm[k + 1] - logarithm[k]
        place = (energy - energies[k]) / width
        term = nodes.weight[n] * np.exp(min(logarithm[k] + place * rise, LARGEST_LOG))
        nodes.interval[n], nodes.place[n] = k, place
        nodes.term[n], nodes.log_slope[n] = term, rise / (width * scale)
        sums = points.density if nodes.in_denominator[n] else points.predicted
        sums[nodes.point[n]] += term * _raised(-vsun, nodes.exponent[n])
    for j in range(points.density.size):
        points.predicted[j] /= points.density[j]
        points.residual[j] = points.predicted[j] - points.value[j]


@entry_point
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
    chi2, on_vsun, on_scale = weigh_residuals(points, points.residual), 0.0, 0.0
    for n in range(nodes.point.size):
        j, exponent, v = nodes.point[n], nodes.exponent[n], _velocity(nodes, n, vsun)
        pull = nodes.term[n] / points.density[j] * points.dF_dy[j]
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


_F_ITSELF = -1
_SPEEDS, _SPEED_WEIGHTS = np.polynomial.legendre.leggauss(6)


def _operator(energies: Array, power: int) -> Array:
    """The matrix from f to ∫ v^power f dv, exact if f is linear between the energies."""
    if power == _F_ITSELF:
        return np.eye(energies.size)
    knots = np.concatenate([[-1.0], energies, [2 * energies[-1] - energies[-2]]])
    above = 2 * np.maximum(knots - energies[:, None], 0)
    twice_integrated = 2 * above ** ((power + 3) / 2) / ((power + 1) * (power + 3))
    return np.diff(np.diff(twice_integrated) / np.diff(knots))


def _terms(c: Constraint, point: int) -> Iterator[tuple[int, int, int, float, float]]:
    """Each term's denominator flag, table, exponent of -vsun, weight and speed."""
    low, high = (edges[point] for edges in c.velocity_bins)
    if np.isfinite(high - low):
        for x, weight in zip(_SPEEDS, _SPEED_WEIGHTS, strict=True):
            u = (low + high + x * (high - low)) / 2
            yield 0, _F_ITSELF, 0, weight * (high - low) / 2 * u**c.power, u
    else:
        # The odd moments of f(E) vanish, which leaves the even terms of (v - vsun)^power.
        for even in range(0, c.power + 1, 2):
            if c.heliocentric or even == c.power:
                yield 0, even, c.power - even, comb(c.power, even), np.nan
    if c.per_star:
        yield 1, 0, 0, 1.0, np.nan


def pack(
    data: Observations, populations: int, energies: Array, height: float
) -> tuple[Tables, Nodes, Array]:
    """The quadrature, and the heights above the Sun at which it needs the potential.

    Kernels get more nodes the wider they are beside the scale `height`.
    """
    rows, first = [], 0
    for c in data:
        count = int(np.clip(4 + 4 * np.max(c.kernel.reach) / height, 4, 64))
        heights, shares = kernel_quadrature(c, count)
        mix = c.mix(populations)
        rows += [
            (first + j, under, kind, z, exponent, p, mix[p] * weight * share, u)
            for j in range(len(c))
            for under, kind, exponent, weight, u in _terms(c, j)
            for p in np.flatnonzero(mix)
            for z, share in zip(heights[:, j], shares[:, j], strict=True)
        ]
        first += len(c)
    point, under, kind, z, exponent, population, weights, speeds = np.array(rows).T.copy()
    kinds, table = np.unique(kind, return_inverse=True)
    heights, level = np.unique(z, return_inverse=True)
    operators = np.array([_operator(energies, int(power)) for power in kinds])
    values, logarithms, pulls = np.zeros((3, populations * kinds.size, energies.size))
    tables = Tables(energies, operators, kinds / 2, values, logarithms, pulls)
    place, term, log_slope = np.zeros((3, len(rows)))
    nodes = Nodes(
        point=point.astype(np.int64),
        in_denominator=under.astype(bool),
        table=(population * kinds.size + table).astype(np.int64),
        height=level.astype(np.int64),
        exponent=exponent.astype(np.int64),
        weight=weights,
        speed=speeds,
        interval=np.zeros(len(rows), np.int64),
        place=place,
        term=term,
        log_slope=log_slope,
    )
    return tables, nodes, heights
