"""Evaluate a smooth f(E, L) at points of phase space, and differentiate the result.

    ln f = a(E) - b(E) ln(η² + 0.01) - 3 ln(1 + κ(E) η²),    η = L / L_c(E),

where L_c is the angular momentum of the circular orbit of energy E. `prior.py` says what sets the
functions a, b and κ. They are held in a table, with a column for each of `Grid.table_radii`:

| Row | Holds, for the radius r |
| --- | --- |
| POTENTIAL | Φ(r) |
| ENERGY | the energy of the circular orbit at r, Φ + v_c²/2 |
| LOG_L2 | ln L_c² = ln(r² v_c²) |
| LOG_AMPLITUDE, BETA, LOG_KAPPA | a, b and ln κ at that energy |

A point's Φ is interpolated linearly in ln r. That gives its energy, in which the last four rows
are interpolated linearly. The calculation has two stages, each with two kinds of derivative:

| Stage | Value | Gradient of a scalar F, backward | Small changes, forward |
| --- | --- | --- | --- |
| v_c² → table | `tabulate` | `vc2_gradient` | `table_changes` |
| table → mass | `evaluate` | `add_table_gradient` | `add_mass_changes` |
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.interpolation import interval_of
from ..numerics.jit import LANES, entry_point, entry_point_with_sums, jit
from ..numerics.simd import load, store
from ..numerics.vector_math import exp, log
from .grid import Grid, Indices, Points

POTENTIAL, ENERGY, LOG_L2, LOG_AMPLITUDE, BETA, LOG_KAPPA, ROWS = range(7)
ETA2_SOFTENING = 0.01  # it keeps f finite on radial orbits
KAPPA_POWER = 3.0  # `_with_kappa` writes this power out as a product


class MassAtPoints(NamedTuple):
    """The mass f × volume at some `Points`, and what its derivatives need."""

    table: Array  # (ROWS, table radii)
    interval: Indices  # (groups,) the column just below the energy, or -1 beyond the last column
    fraction: Array  # (groups,) how far the energy is from that column to the next
    mass: Array  # (groups, members), as are the three derivatives
    dlnf_dlog_l2: Array
    dlnf_dbeta: Array
    dlnf_dlog_kappa: Array


def tabulate(grid: Grid, vc2: Array, functions: Array) -> Array:
    """The table for the squared circular speeds `vc2`, and one population's three `functions`.

    The functions are those of `PopulationPrior`. The first of them is a + 3 ln(2π L_c).
    """
    table = np.empty((ROWS, vc2.size))
    table[POTENTIAL] = grid.potential_matrix @ vc2
    table[ENERGY] = table[POTENTIAL] + vc2 / 2
    table[LOG_L2] = 2 * grid.log_table_radii + np.log(vc2)
    table[LOG_AMPLITUDE:] = functions
    table[LOG_AMPLITUDE] -= 3 * (table[LOG_L2] / 2 + np.log(2 * np.pi))
    return table


def table_changes(grid: Grid, vc2: Array, vc2_changes: Array) -> Array:
    """δtable = (∂table / ∂v_c²) δv_c², for n changes δv_c² of shape (table radii, n)."""
    changes = np.zeros((ROWS, *vc2_changes.shape))
    changes[POTENTIAL] = grid.potential_matrix @ vc2_changes
    changes[ENERGY] = changes[POTENTIAL] + vc2_changes / 2
    changes[LOG_L2] = vc2_changes / vc2[:, None]
    changes[LOG_AMPLITUDE] = -3 / 2 * changes[LOG_L2]
    return changes


def vc2_gradient(grid: Grid, vc2: Array, dF_dtable: Array) -> Array:
    """∂F/∂v_c² = Σ (∂F / ∂table) (∂table / ∂v_c²), which is the transpose of `table_changes`."""
    dF_dphi = dF_dtable[POTENTIAL] + dF_dtable[ENERGY]
    dF_dlog_vc2 = dF_dtable[LOG_L2] - 3 / 2 * dF_dtable[LOG_AMPLITUDE]
    return dF_dphi @ grid.potential_matrix + dF_dtable[ENERGY] / 2 + dF_dlog_vc2 / vc2


def evaluate(points: Points, table: Array) -> MassAtPoints:
    """The mass f(E, L) × volume at each of `points`. It is 0 above the table's highest energy."""
    groups = points.interval.size
    per_point = np.zeros((4, *points.l2.shape))
    result = MassAtPoints(table, np.zeros(groups, np.int64), np.zeros(groups), *per_point)
    _fill_masses(points, result)
    return result


@jit
def _interpolate(row: Array, k: int, fraction: float) -> float:
    return row[k] + fraction * (row[k + 1] - row[k])


@jit
def _with_kappa(f_without: Any, eta2: Any, beta: float, kappa: float) -> tuple[Any, Any, Any]:
    """f = `f_without` / (1 + κ η²)³, ∂ ln f / ∂ ln L_c² and ∂ ln f / ∂ ln κ.

    `f_without` and `eta2` are floats, or vectors of four points.
    """
    factor = 1.0 / (1.0 + kappa * eta2)
    dlnf_dlog_kappa = KAPPA_POWER * (factor - 1.0)
    dlnf_dlog_l2 = beta * eta2 / (eta2 + ETA2_SOFTENING) - dlnf_dlog_kappa
    return f_without * factor * factor * factor, dlnf_dlog_l2, dlnf_dlog_kappa


@entry_point
def _fill_masses(points: Points, out: MassAtPoints) -> None:
    """The loop of `evaluate`. Apart from its table, `out` starts as zeros."""
    table, energies = out.table, out.table[ENERGY]
    members = points.l2.shape[1]
    k = 0
    for g in range(points.interval.size):
        phi = _interpolate(table[POTENTIAL], points.interval[g], points.fraction[g])
        energy = phi + points.kinetic[g]
        if not energy < energies[-1]:
            out.interval[g] = -1
            continue
        k = interval_of(energies, energy, k)
        fraction = max((energy - energies[k]) / (energies[k + 1] - energies[k]), 0.0)
        out.interval[g], out.fraction[g] = k, fraction
        log_amplitude = _interpolate(table[LOG_AMPLITUDE], k, fraction)
        beta = _interpolate(table[BETA], k, fraction)
        kappa = np.exp(_interpolate(table[LOG_KAPPA], k, fraction))
        inverse_lc2 = np.exp(-_interpolate(table[LOG_L2], k, fraction))
        if members == 1:
            eta2 = points.l2[g, 0] * inverse_lc2
            log_eta2 = np.log(eta2 + ETA2_SOFTENING)
            f_without = np.exp(log_amplitude - beta * log_eta2)
            f, dlnf_dlog_l2, dlnf_dlog_kappa = _with_kappa(f_without, eta2, beta, kappa)
            out.mass[g, 0] = points.volume[g, 0] * f
            out.dlnf_dlog_l2[g, 0] = dlnf_dlog_l2
            out.dlnf_dbeta[g, 0] = -log_eta2
            out.dlnf_dlog_kappa[g, 0] = dlnf_dlog_kappa
        else:  # the same, for four members at a time
            for at in range(g * members, (g + 1) * members, LANES):
                eta2 = load(points.l2, at) * inverse_lc2
                log_eta2 = log(eta2 + ETA2_SOFTENING)
                f_without = exp(log_amplitude - beta * log_eta2)
                f, dlnf_dlog_l2, dlnf_dlog_kappa = _with_kappa(f_without, eta2, beta, kappa)
                store(out.mass, at, load(points.volume, at) * f)
                store(out.dlnf_dlog_l2, at, dlnf_dlog_l2)
                store(out.dlnf_dbeta, at, -1.0 * log_eta2)
                store(out.dlnf_dlog_kappa, at, dlnf_dlog_kappa)


@jit
def _row_derivatives(f: MassAtPoints, g: int, direct: tuple[float, ...]) -> tuple[float, ...]:
    """The derivatives of some F by the value that the group `g` takes from each row of the table.

    `direct` has the derivatives by the four rows q from LOG_L2 on. They give ∂F/∂E = Σ (∂F/∂q)
    dq/dE. Raising Φ raises the group's energy, and raising the table's energies does the opposite.
    So the derivatives by the first two rows are +∂F/∂E and -∂F/∂E.
    """
    table, k = f.table, f.interval[g]
    dF_dE = 0.0
    if f.fraction[g]:  # below the table's lowest energy, the rows are constant
        for row in range(LOG_L2, ROWS):
            dF_dE += direct[row - LOG_L2] * (table[row, k + 1] - table[row, k])
        dF_dE /= table[ENERGY, k + 1] - table[ENERGY, k]
    return dF_dE, -dF_dE, *direct


@entry_point_with_sums
def add_table_gradient(points: Points, f: MassAtPoints, dF_dmass: Array, out: Array) -> None:
    """Add ∂F/∂table = Σ_points (∂F/∂mass) mass (∂ ln f / ∂table) to `out`."""
    for g in range(points.interval.size):
        k, fraction = f.interval[g], f.fraction[g]
        if k < 0:
            continue
        dF_dlog_l2 = dF_dlog_amplitude = dF_dbeta = dF_dlog_kappa = 0.0
        for m in range(dF_dmass.shape[1]):
            dF_dlnf = dF_dmass[g, m] * f.mass[g, m]
            dF_dlog_l2 += dF_dlnf * f.dlnf_dlog_l2[g, m]
            dF_dlog_amplitude += dF_dlnf
            dF_dbeta += dF_dlnf * f.dlnf_dbeta[g, m]
            dF_dlog_kappa += dF_dlnf * f.dlnf_dlog_kappa[g, m]
        dF_drow = _row_derivatives(f, g, (dF_dlog_l2, dF_dlog_amplitude, dF_dbeta, dF_dlog_kappa))
        # Each derivative goes to the two columns between which its row was interpolated.
        out[POTENTIAL, points.interval[g]] += dF_drow[POTENTIAL] * (1 - points.fraction[g])
        out[POTENTIAL, points.interval[g] + 1] += dF_drow[POTENTIAL] * points.fraction[g]
        for row in range(ENERGY, ROWS):
            out[row, k] += dF_drow[row] * (1 - fraction)
            out[row, k + 1] += dF_drow[row] * fraction


@jit
def _add_interpolated(out: Array, factor: float, rows: Array, k: int, fraction: float) -> None:
    """Add to `out` the `factor` times the linear interpolation from rows[k] to rows[k + 1]."""
    lower, upper = rows[k], rows[k + 1]
    for n in range(out.size):
        out[n] += factor * (lower[n] + fraction * (upper[n] - lower[n]))


@entry_point
def add_mass_changes(points: Points, f: MassAtPoints, changes: Array, out: Array) -> None:
    """Add δmass = mass Σ (∂ ln f / ∂table) δtable to `out`, for groups that have one member.

    For n separate changes of the table, `changes` has the shape (ROWS, table radii, n), and `out`
    has the shape (groups, n).
    """
    for g in range(points.interval.size):
        if f.interval[g] < 0:
            continue
        direct = f.dlnf_dlog_l2[g, 0], 1.0, f.dlnf_dbeta[g, 0], f.dlnf_dlog_kappa[g, 0]
        dlnf_drow = _row_derivatives(f, g, direct)
        dmass_dphi = f.mass[g, 0] * dlnf_drow[POTENTIAL]
        k, fraction = points.interval[g], points.fraction[g]
        _add_interpolated(out[g], dmass_dphi, changes[POTENTIAL], k, fraction)
        for row in range(ENERGY, ROWS):
            dmass_drow = f.mass[g, 0] * dlnf_drow[row]
            _add_interpolated(out[g], dmass_drow, changes[row], f.interval[g], f.fraction[g])
