"""A smooth f(E, L) at points of a sphere's phase space, and its derivatives in both directions.

An orbit is labelled by the circular orbit of its energy, and by η = L / L_circular. Then
ln f = LEVEL - BIAS ln(η² + CORE) - 3 ln(1 + CUT η²), where all three depend on the energy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.units import G
from ..numerics.interpolation import interval_of
from ..numerics.jit import LANES, entry_point, entry_point_with_sums, jit
from ..numerics.simd import load, store
from ..numerics.vector_math import exp, log

# The rows of the tables, against radius: Φ there, and then what holds for the circular orbit there.
POTENTIAL, ENERGY, LOG_L2, LEVEL, BIAS, LOG_CUT, ROWS = range(7)
CORE = 0.01  # in η²; it keeps f finite on radial orbits
CUT_POWER = 3.0


class Nodes(NamedTuple):
    """Groups of points that share a radius and a speed. A group has one, or whole vectors."""

    site: Any  # (groups,) the radius is between this one of the tables' and the next
    place: Array  # (groups,) from 0 to 1
    kinetic: Array  # (groups,) v²/2
    l2: Array  # (groups, members) L²
    volume: Array  # (groups, members)


class Weighed(NamedTuple):
    """The mass at the nodes, and what its derivatives need."""

    interval: Any  # (groups,) of the energies, or -1 above them all
    share: Array  # (groups,) from 0 to 1 within it
    mass: Array  # (groups, members), as are the rest
    by_bias: Array  # ∂ ln f / ∂BIAS
    by_cut: Array  # ∂ ln f / ∂LOG_CUT
    by_l2: Array  # ∂ ln f / ∂LOG_L2


@jit
def _between(row: Array, k: int, share: float) -> float:
    return row[k] + share * (row[k + 1] - row[k])


@jit
def _shaped(uncut: Any, eta2: Any, bias: float, cut: float) -> Any:
    """f, and the slopes of ln f by LOG_CUT and LOG_L2, for one point or a vector of them."""
    kept = 1.0 / (1.0 + cut * eta2)
    by_cut = CUT_POWER * (kept - 1.0)
    return uncut * kept * kept * kept, by_cut, bias * eta2 / (eta2 + CORE) - by_cut


@entry_point
def weigh_nodes(nodes: Nodes, tables: Array, out: Weighed) -> None:
    """Fill in `out`, which starts as zeros."""
    energies, k = tables[ENERGY], 0
    for g in range(nodes.site.size):
        energy = _between(tables[POTENTIAL], nodes.site[g], nodes.place[g]) + nodes.kinetic[g]
        if not energy < energies[-1]:
            out.interval[g] = -1
            continue
        k = interval_of(energies, energy, k)
        share = max((energy - energies[k]) / (energies[k + 1] - energies[k]), 0.0)
        out.interval[g], out.share[g] = k, share
        level, bias = _between(tables[LEVEL], k, share), _between(tables[BIAS], k, share)
        cut = np.exp(_between(tables[LOG_CUT], k, share))
        per_l2, members = np.exp(-_between(tables[LOG_L2], k, share)), nodes.l2.shape[1]
        if members == 1:
            eta2 = nodes.l2[g, 0] * per_l2
            logarithm = np.log(eta2 + CORE)
            f, by_cut, by_l2 = _shaped(np.exp(level - bias * logarithm), eta2, bias, cut)
            out.mass[g, 0], out.by_bias[g, 0] = nodes.volume[g, 0] * f, -logarithm
            out.by_cut[g, 0], out.by_l2[g, 0] = by_cut, by_l2
        else:
            for at in range(g * members, (g + 1) * members, LANES):
                four = load(nodes.l2, at) * per_l2
                logarithms = log(four + CORE)
                fs, by_cuts, by_l2s = _shaped(exp(level - bias * logarithms), four, bias, cut)
                store(out.mass, at, load(nodes.volume, at) * fs)
                store(out.by_bias, at, -1.0 * logarithms)
                store(out.by_cut, at, by_cuts)
                store(out.by_l2, at, by_l2s)


@jit
def _by_energy(
    tables: Array, found: Weighed, g: int, level: float, bias: float, cut: float, l2: float
) -> float:
    """The slope by a group's energy, given those by the rows that depend on it."""
    k, total = found.interval[g], 0.0
    for row, slope in (LEVEL, level), (BIAS, bias), (LOG_CUT, cut), (LOG_L2, l2):
        total += slope * (tables[row, k + 1] - tables[row, k])
    return total / (tables[ENERGY, k + 1] - tables[ENERGY, k]) if found.share[g] else 0.0


@entry_point_with_sums
def pull_tables(nodes: Nodes, tables: Array, found: Weighed, pull: Array, out: Array) -> None:
    """Add ∂F/∂tables to `out`, given `pull` = ∂F/∂mass."""
    for g in range(nodes.site.size):
        k, share = found.interval[g], found.share[g]
        if k < 0:
            continue
        level = bias = cut = l2 = 0.0
        for m in range(pull.shape[1]):
            size = pull[g, m] * found.mass[g, m]
            level, bias = level + size, bias + size * found.by_bias[g, m]
            cut, l2 = cut + size * found.by_cut[g, m], l2 + size * found.by_l2[g, m]
        energy = _by_energy(tables, found, g, level, bias, cut, l2)
        for row, slope in (
            (LEVEL, level),
            (BIAS, bias),
            (LOG_CUT, cut),
            (LOG_L2, l2),
            (ENERGY, -energy),
        ):
            out[row, k] += slope * (1 - share)
            out[row, k + 1] += slope * share
        out[POTENTIAL, nodes.site[g]] += energy * (1 - nodes.place[g])
        out[POTENTIAL, nodes.site[g] + 1] += energy * nodes.place[g]


@jit
def _add_between(out: Array, slope: float, rows: Array, k: int, share: float) -> None:
    lower, upper = rows[k], rows[k + 1]
    for d in range(out.size):
        out[d] += slope * (lower[d] + share * (upper[d] - lower[d]))


@entry_point
def push_tables(nodes: Nodes, tables: Array, found: Weighed, changes: Array, out: Array) -> None:
    """Add the change of mass to `out` (groups, directions), for groups of one member.

    `changes` has the shape (ROWS, radii, directions).
    """
    for g in range(nodes.site.size):
        k, mass = found.interval[g], found.mass[g, 0]
        if k < 0:
            continue
        bias = mass * found.by_bias[g, 0]
        cut = mass * found.by_cut[g, 0]
        l2 = mass * found.by_l2[g, 0]
        energy = _by_energy(tables, found, g, mass, bias, cut, l2)
        for row, slope in (
            (LEVEL, mass),
            (BIAS, bias),
            (LOG_CUT, cut),
            (LOG_L2, l2),
            (ENERGY, -energy),
        ):
            _add_between(out[g], slope, changes[row], k, found.share[g])
        _add_between(out[g], energy, changes[POTENTIAL], nodes.site[g], nodes.place[g])


def tables_of(grid: Any, circular2: Array, shapes: Array) -> Array:
    """For the squared circular speeds at the sites, and one population's three `shapes`."""
    tables = np.empty((ROWS, circular2.size))
    tables[POTENTIAL] = grid.integral @ circular2
    tables[ENERGY] = tables[POTENTIAL] + circular2 / 2
    tables[LOG_L2] = 2 * grid.log_sites + np.log(circular2)
    tables[LEVEL:] = shapes
    tables[LEVEL] -= 3 * (tables[LOG_L2] / 2 + np.log(2 * np.pi))
    return tables


def table_changes(grid: Any, circular2: Array, change: Array) -> Array:
    """How the tables follow a `change` of `circular2`, of shape (sites, directions)."""
    changes = np.zeros((ROWS, *change.shape))
    changes[POTENTIAL] = grid.integral @ change
    changes[ENERGY] = changes[POTENTIAL] + change / 2
    changes[LOG_L2] = change / circular2[:, None]
    changes[LEVEL] = -3 / 2 * changes[LOG_L2]
    return changes


def pull_circular(grid: Any, circular2: Array, pulls: Array) -> Array:
    """The transpose of `table_changes`."""
    by_logarithm = pulls[LOG_L2] - 3 / 2 * pulls[LEVEL]
    return (
        (pulls[POTENTIAL] + pulls[ENERGY]) @ grid.integral
        + pulls[ENERGY] / 2
        + by_logarithm / circular2
    )


def weighed(nodes: Nodes, tables: Array) -> Weighed:
    """The mass at `nodes`."""
    groups = nodes.site.size
    found = Weighed(np.zeros(groups, np.int64), np.zeros(groups), *np.zeros((4, *nodes.l2.shape)))
    weigh_nodes(nodes, tables, found)
    return found


def gravity(terms: Sequence[Any], radii: Array) -> tuple[Array, Array]:
    """The squared circular speed of the outside terms, and that of the stars if all were within."""
    outside = sum(
        (term._circular_speed_squared(radii) for term in terms if not term.self_gravitating),
        0 * radii,
    )
    return outside, G * sum(term.total_mass for term in terms if term.self_gravitating) / radii
