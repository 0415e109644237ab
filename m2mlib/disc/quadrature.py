"""χ² of a disc's smooth distribution function f(E), and its gradients, without particles.

A data point with the kernel K measures a sum over the stars,

    N = ∫ dz K(z - zsun) ∫ dv u^p f(Φ(z) + v²/2),

where u is v - vsun for a heliocentric quantity, and otherwise v. The prediction is y = N for a
density, and y = N / D for a mean over stars, where D is the same integral with p = 0.

The integrals over all velocities are the moments M_p(Φ) = ∫ v^p f(Φ + v²/2) dv. These depend on
height only through Φ, so they are tabulated against energy. The integral over z, and any integral
over a bin of velocity, is a Gauss-Legendre sum whose nodes each look up one entry of a table.

`build_quadrature` lays out the tables and nodes once, and `chi2_and_gradients` evaluates them.
"""

from collections.abc import Iterator
from itertools import product
from math import comb
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.observations import Observations
from ..numerics.interpolation import LARGEST_LOG, Indices, interval_of
from ..numerics.jit import entry_point, jit, jit_sums
from ..paper.force_of_change import Points, weigh_residuals
from .constraints import Constraint
from .isothermal import kernel_quadrature

_TINY = 1e-290  # keeps a logarithm or a ratio finite where f has underflowed
_F_ITSELF = -1  # the "moment" that stands for f, which has the dimensions of M_p for p = -1
_BIN_NODES, _BIN_WEIGHTS = np.polynomial.legendre.leggauss(6)  # across a bin of velocity


class Tables(NamedTuple):
    """The moments M_p of each population's f, on a grid of energies in units of `energy_unit`."""

    energies: Array  # (grid,)
    matrices: Array  # (moments, grid, grid) from f to each moment; they are upper triangular
    dimensions: Array  # (moments,) p/2, since M_p scales as energy_unit^(p/2)
    # The workspace, with a row for each table: (populations × moments, grid).
    values: Array  # matrix @ f
    log_values: Array  # ln M_p, which is ln(values) + (p/2) ln(energy_unit)
    dlnL_dlog_values: Array


class Nodes(NamedTuple):
    """The nodes of the quadrature. All arrays have the shape (nodes,).

    A node adds weight × (-vsun)^vsun_power × table(E) to the N or the D of one data point. In a bin
    of velocity, the table is f and E = Φ + (velocity + vsun)²/2. Otherwise it is M_p, and E = Φ.
    """

    point: Indices
    in_denominator: np.ndarray  # whether the node adds to D
    table: Indices
    height: Indices  # where the node's Φ is in the array `phi`
    vsun_power: Indices
    weight: Array
    velocity: Array  # heliocentric; NaN where the table is already integrated over velocity
    # The workspace, which holds what the last evaluation found.
    interval: Indices  # of the grid, in which E lies
    fraction: Array  # of the way through that interval
    value: Array  # weight × table(E)
    dlnvalue_dE: Array


class _VelocityTerm(NamedTuple):
    """One term of a data point's integral over velocity. See `Nodes` for the fields."""

    coefficient: float
    moment: int  # p, or _F_ITSELF
    vsun_power: int = 0
    velocity: float = np.nan
    in_denominator: bool = False


def _moment_matrix(energies: Array, p: int) -> Array:
    """The matrix from f to M_p(Φ) = 2 ∫ [2(E - Φ)]^((p - 1)/2) f(E) dE, both on `energies`.

    It is exact for an f that is linear between the energies. Such an f is a sum of triangles, and
    the integral of a function times a triangle is a second difference of its second antiderivative.
    """
    if p == _F_ITSELF:
        return np.eye(energies.size)
    knots = np.concatenate([[-1.0], energies, [2 * energies[-1] - energies[-2]]])
    v_squared = 2 * np.maximum(knots - energies[:, None], 0)
    antiderivative = 2 * v_squared ** ((p + 3) / 2) / ((p + 1) * (p + 3))
    return np.diff(np.diff(antiderivative) / np.diff(knots))


def _velocity_terms(constraint: Constraint, point: int) -> Iterator[_VelocityTerm]:
    """The terms whose sum is ∫ u^p f dv for one point, and for a mean the term of ∫ f dv."""
    p = constraint.power
    low, high = (edges[point] for edges in constraint.velocity_bins)
    if np.isfinite(high - low):
        for x, weight in zip(_BIN_NODES, _BIN_WEIGHTS, strict=True):
            u = (low + high + x * (high - low)) / 2
            yield _VelocityTerm(weight * (high - low) / 2 * u**p, _F_ITSELF, velocity=u)
    elif constraint.heliocentric:
        # The odd moments of f(E) vanish, which leaves the even terms of the binomial (v - vsun)^p.
        for even in range(0, p + 1, 2):
            yield _VelocityTerm(comb(p, even), moment=even, vsun_power=p - even)
    elif p % 2 == 0:
        yield _VelocityTerm(1.0, moment=p)
    if constraint.per_star:
        yield _VelocityTerm(1.0, moment=0, in_denominator=True)


def build_quadrature(
    data: Observations, populations: int, energies: Array, scale_height: float
) -> tuple[Tables, Nodes, Array]:
    """The tables and nodes for `data`, and the heights above the Sun at which they need Φ.

    There is a node for each data point, term of its velocity integral, population that it sees,
    and height within its kernel. The wider a kernel is beside `scale_height`, the more heights.
    """
    rows = []
    first_point = 0
    for constraint in data:
        count = int(np.clip(4 + 4 * np.max(constraint.kernel.reach) / scale_height, 4, 64))
        kernel_heights, kernel_weights = kernel_quadrature(constraint, count)
        mix = constraint.mix(populations)
        for j in range(len(constraint)):
            terms = _velocity_terms(constraint, j)
            for term, seen, k in product(terms, np.flatnonzero(mix), range(count)):
                weight = mix[seen] * term.coefficient * kernel_weights[k, j]
                rows.append((first_point + j, seen, kernel_heights[k, j], weight, *term))
        first_point += len(constraint)
    columns = map(np.array, zip(*rows, strict=True))
    point, population, z, weights, _, moment, vsun_power, velocity, in_denominator = columns

    moments, moment_index = np.unique(moment, return_inverse=True)
    heights, height_index = np.unique(z, return_inverse=True)
    matrices = np.array([_moment_matrix(energies, int(p)) for p in moments])
    workspace = np.zeros((3, populations * moments.size, energies.size))
    nodes = Nodes(
        point=point,
        in_denominator=in_denominator,
        table=population * moments.size + moment_index,
        height=height_index,
        vsun_power=vsun_power,
        weight=weights,
        velocity=velocity,
        interval=np.zeros_like(point),
        fraction=np.zeros(point.size),
        value=np.zeros(point.size),
        dlnvalue_dE=np.zeros(point.size),
    )
    return Tables(energies, matrices, moments / 2, *workspace), nodes, heights


@jit
def _power(x: float, exponent: int) -> float:
    """x^exponent, or 1 for a negative exponent, which arises only in terms that are zero."""
    return 1.0 if exponent <= 0 else x**exponent


@jit
def _velocity(nodes: Nodes, n: int, vsun: float) -> float:
    """The v in node n's energy E = Φ + v²/2."""
    return 0.0 if np.isnan(nodes.velocity[n]) else nodes.velocity[n] + vsun


@jit_sums
def _tabulate(tables: Tables, f: Array, energy_unit: float) -> None:
    """Fill each table with ln M_p = ln(matrix @ f) + (p/2) ln(energy_unit). Zero its gradient."""
    for table in range(len(tables.values)):
        population, moment = divmod(table, len(tables.matrices))
        log_unit = np.log(energy_unit) * tables.dimensions[moment]
        for k in range(tables.energies.size):
            row, f_above = tables.matrices[moment][k][k:], f[population][k:]
            total = _TINY
            for m in range(f_above.size):
                total += row[m] * f_above[m]
            tables.values[table, k] = total
            tables.log_values[table, k] = np.log(total) + log_unit
            tables.dlnL_dlog_values[table, k] = 0.0


@jit
def _predict(
    tables: Tables, nodes: Nodes, points: Points, phi: Array, vsun: float, energy_unit: float
) -> None:
    """Sum the nodes into each point's N and D, and set its prediction N / D and its residual.

    The logarithm of a table is interpolated linearly in energy. D is 1 unless the point is a mean.
    """
    energies, predicted, denominator = tables.energies, points.predicted, points.density
    for j in range(predicted.size):
        predicted[j] = 0.0
        denominator[j] = _TINY if points.per_star[j] else 1.0
    for n in range(nodes.point.size):
        v = _velocity(nodes, n, vsun)
        energy = (phi[nodes.height[n]] + v * v / 2) / energy_unit
        k = nodes.interval[n] = interval_of(energies, energy, nodes.interval[n])
        log_table = tables.log_values[nodes.table[n]]
        width, rise = energies[k + 1] - energies[k], log_table[k + 1] - log_table[k]
        fraction = nodes.fraction[n] = (energy - energies[k]) / width
        nodes.value[n] = nodes.weight[n] * np.exp(min(log_table[k] + fraction * rise, LARGEST_LOG))
        nodes.dlnvalue_dE[n] = rise / (width * energy_unit)
        sums = denominator if nodes.in_denominator[n] else predicted
        sums[nodes.point[n]] += nodes.value[n] * _power(-vsun, nodes.vsun_power[n])
    for j in range(predicted.size):
        predicted[j] /= denominator[j]
        points.residual[j] = predicted[j] - points.value[j]


@entry_point
def chi2_and_gradients(
    tables: Tables,
    nodes: Nodes,
    points: Points,
    f: Array,
    phi: Array,
    vsun: float,
    energy_unit: float,
    dlnL_df: Array,
    dlnL_dphi: Array,
) -> tuple[float, float, float]:
    """χ², ∂lnL/∂vsun and ∂lnL/∂ln(energy_unit), for ln L = -χ²/2.

    `f` has the shape (populations, grid), and `phi` is Φ at the heights of the quadrature. Their
    gradients are added to `dlnL_df` and `dlnL_dphi`, and the prediction is left in `points`.
    """
    _tabulate(tables, f, energy_unit)
    _predict(tables, nodes, points, phi, vsun, energy_unit)
    chi2 = weigh_residuals(points, points.residual)
    dlnL_dy = points.dF_dy

    # The chain rule, from the predictions y = N / D back to each node's table, Φ and vsun.
    dlnL_dvsun = dlnL_dlog_unit = 0.0
    for n in range(nodes.point.size):
        j, vsun_power = nodes.point[n], nodes.vsun_power[n]
        # The node adds value × factor to N or D, where factor = (-vsun)^vsun_power.
        dlnL_dfactor = nodes.value[n] / points.density[j] * dlnL_dy[j]
        if nodes.in_denominator[n]:
            dlnL_dfactor *= -points.predicted[j]
        dlnL_dvsun -= dlnL_dfactor * vsun_power * _power(-vsun, vsun_power - 1)
        dlnL_dlnvalue = dlnL_dfactor * _power(-vsun, vsun_power)
        table, k = nodes.table[n], nodes.interval[n]
        tables.dlnL_dlog_values[table, k] += dlnL_dlnvalue * (1 - nodes.fraction[n])
        tables.dlnL_dlog_values[table, k + 1] += dlnL_dlnvalue * nodes.fraction[n]
        v = _velocity(nodes, n, vsun)
        dlnL_dE = dlnL_dlnvalue * nodes.dlnvalue_dE[n]
        dlnL_dphi[nodes.height[n]] += dlnL_dE
        dlnL_dvsun += dlnL_dE * v
        dlnL_dlog_unit -= dlnL_dE * (phi[nodes.height[n]] + v * v / 2)

    # Then from the tables back to f and the unit of energy, which reverses `_tabulate`.
    for table in range(len(tables.values)):
        population, moment = divmod(table, len(tables.matrices))
        for k in range(tables.energies.size):
            dlnL_dlog_unit += tables.dlnL_dlog_values[table, k] * tables.dimensions[moment]
            dlnL_dvalue = tables.dlnL_dlog_values[table, k] / tables.values[table, k]
            if dlnL_dvalue != 0:
                row, dlnL_df_above = tables.matrices[moment][k][k:], dlnL_df[population][k:]
                for m in range(row.size):
                    dlnL_df_above[m] += dlnL_dvalue * row[m]
    return chi2, dlnL_dvsun, dlnL_dlog_unit
