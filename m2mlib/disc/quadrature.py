"""Lay out observations as the quadrature that the compiled f(E) likelihood takes."""

from collections.abc import Iterator
from math import comb

import numpy as np

from ..checks import Array
from ..compiled.smooth import Nodes, Tables
from ..model.observations import Observations
from .constraints import Constraint
from .isothermal import kernel_quadrature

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
