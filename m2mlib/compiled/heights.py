"""The passes over a disc's particles: to cells of height, and back.

The fast channels are 1 and v², and lie side by side in one row. A row is a cell, and is found by a
look-up. But where all edges fall on one even ladder, as those of evenly spaced heights do, a row is
a rung of it, which plain arithmetic finds for many particles at once.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.jit import LANES, jit, jit_hot
from ..numerics.simd import halves, load, load_pair, pair, peek, quad, splat, store, transpose
from .cells import (
    CONSTANT,
    HELIOCENTRIC,
    HIGHEST,
    LINEAR,
    LOWEST,
    PLAIN,
    POWER,
    QUADRATIC,
    Cells,
    integer_power,
    locate,
)

FAST_CHANNELS, SQUARED = 2, 1
ROW = FAST_CHANNELS * LANES
ZSUN, VSUN = range(2)  # their places among the parameters


class Rows(NamedTuple):
    """Only those from `first` to `last` are within some kernel's range."""

    dense: Array  # (kernels, 4) if they are so few that `dense.py` serves instead, and else empty
    bottom: float  # of the ladder
    rung: float  # its step, or 0 if the rows are the cells
    first: int
    last: int  # exclusive
    cell: Any  # (rows,) that each is in
    offset: Array  # (rows,) its lower edge above that cell's
    sums: Array  # (rows, ROW)
    forces: Array  # (rows, ROW)
    index: Any  # (particles,) the row of each
    above: Array  # (particles,) its height above that row's lower edge


@jit_hot
def _climb(z: Array, bottom: float, rung: float, top: float, index: Any, above: Array) -> None:
    per_rung = 1 / rung
    for i in range(z.size):
        place = (z[i] - bottom) * per_rung
        place = place if place > 0.0 else 0.0  # in this form NaN goes to 0 too
        place = place if place < top else top
        index[i], above[i] = np.int32(place), (place - np.floor(place)) * rung


@jit
def find_rows(cells: Cells, rows: Rows, z: Array, zsun: float, index: Any, above: Array) -> None:
    """Fill in some particles' part of `rows.index` and `rows.above`."""
    if rows.rung:
        _climb(z, rows.bottom + zsun, rows.rung, rows.cell.size - 1.0, index, above)
    else:
        locate(cells, z, zsun, index)
        edges = cells.edges
        for i in range(0, z.size, LANES):
            a, b, c, d = peek(index, i), peek(index, i + 1), peek(index, i + 2), peek(index, i + 3)
            edge = quad(peek(edges, a), peek(edges, b), peek(edges, c), peek(edges, d))
            store(above, i, load(z, i) - splat(zsun) - edge)


@jit_hot
def _add_to_rows(sums: Array, index: Any, above: Array, v: Array, w: Array) -> None:
    for i in range(0, v.size, LANES):
        height, weight, speed = load(above, i), load(w, i), load(v, i)
        x, both = pair(height, height), pair(weight, weight * (speed * speed))
        last = both * (x * x)
        terms = transpose(both, both * x, last, last)  # the last lane is never used
        at = peek(index, i), peek(index, i + 1), peek(index, i + 2), peek(index, i + 3)
        for k in range(LANES):
            store(sums, ROW * at[k], load_pair(sums, ROW * at[k]) + terms[k])


@jit
def _twice(a: float, b: float, c: float) -> Any:
    return pair(quad(a, b, c, 0.0), quad(a, b, c, 0.0))


@jit
def deposit(rows: Rows, index: Any, above: Array, v: Array, w: Array, moments: Array) -> None:
    """Add the moments of one population in the fast channels."""
    sums = rows.sums
    for row in range(rows.first, rows.last):
        store(sums, ROW * row, _twice(0.0, 0.0, 0.0))
    _add_to_rows(sums, index, above, v, w)
    for row in range(rows.first, rows.last):
        terms, at = load_pair(sums, ROW * row), LANES * peek(rows.cell, row)
        d = peek(rows.offset, row)
        m0, m1, _, _ = transpose(terms, terms, terms, terms)
        plain, squared = halves(terms + m0 * _twice(0.0, d, d * d) + m1 * _twice(0.0, 0.0, 2 * d))
        store(moments[PLAIN], at, load(moments[PLAIN], at) + plain)
        store(moments[SQUARED], at, load(moments[SQUARED], at) + squared)


@jit_hot
def _read_rows(forces: Array, index: Any, above: Array, v: Array, out: Array) -> None:
    for i in range(0, v.size, LANES):
        constant, slope, curvature, _ = transpose(
            load_pair(forces, ROW * peek(index, i)),
            load_pair(forces, ROW * peek(index, i + 1)),
            load_pair(forces, ROW * peek(index, i + 2)),
            load_pair(forces, ROW * peek(index, i + 3)),
        )
        x, speed = pair(load(above, i), load(above, i)), load(v, i)
        plain, squared = halves(constant + x * (slope + x * curvature))
        store(out, i, plain + squared * (speed * speed))


@jit
def gather(rows: Rows, index: Any, above: Array, v: Array, forces: Array, out: Array) -> None:
    """Read ∂F/∂w of one population from the fast channels."""
    for row in range(rows.first, rows.last):
        at = LANES * peek(rows.cell, row)
        terms = pair(load(forces[PLAIN], at), load(forces[SQUARED], at))
        d = peek(rows.offset, row)
        _, p1, p2, _ = transpose(terms, terms, terms, terms)
        shifted = terms + p1 * _twice(d, 0.0, 0.0) + p2 * _twice(d * d, 2 * d, 0.0)
        store(rows.forces, ROW * row, shifted)
    _read_rows(rows.forces, index, above, v, out)


@jit
def deposit_others(
    cells: Cells,
    rows: Rows,
    index: Any,
    above: Array,
    v: Array,
    w: Array,
    vsun: float,
    moments: Array,
) -> None:
    """Like `deposit`, for the remaining channels."""
    for channel in range(FAST_CHANNELS, len(cells.channels)):
        kind = cells.channels[channel]
        power, low, high = kind[POWER], kind[LOWEST], kind[HIGHEST]
        shift, out = vsun * kind[HELIOCENTRIC], moments[channel]
        for i in range(v.size):
            u = v[i] - shift
            if (low <= u) & (u < high):
                cell, x = rows.cell[index[i]], above[i] + rows.offset[index[i]]
                term = quad(1.0, x, x * x, 0.0) * splat(w[i] * integer_power(u, power))
                store(out, LANES * cell, load(out, LANES * cell) + term)


@jit
def gather_others(
    cells: Cells,
    rows: Rows,
    index: Any,
    above: Array,
    v: Array,
    w: Array,
    vsun: float,
    forces: Array,
    out: Array,
) -> float:
    """Add the remaining channels to ∂F/∂w, and return ∂F/∂vsun.

    A velocity bin has no usable slope, so the Epanechnikov kernel of equal variance stands in.
    """
    on_vsun = 0.0
    for channel in range(FAST_CHANNELS, len(cells.channels)):
        kind = cells.channels[channel]
        power, low, high = kind[POWER], kind[LOWEST], kind[HIGHEST]
        moving, table = kind[HELIOCENTRIC], forces[channel]
        binned = np.isfinite(high - low)
        centre = (low + high) / 2 if binned else 0.0
        reach = (high - low) * np.sqrt(5 / 12)
        steepness = 1.5 * (high - low) / reach**3 if binned else 0.0
        for i in range(v.size):
            u = v[i] - vsun * moving
            if abs(u - centre) < reach:
                cell, x = rows.cell[index[i]], above[i] + rows.offset[index[i]]
                force = table[cell, CONSTANT] + x * (
                    table[cell, LINEAR] + x * table[cell, QUADRATIC]
                )
                inside = (low <= u) & (u < high)
                out[i] += inside * force * integer_power(u, power)
                slope = steepness * (u - centre) * integer_power(u, power)
                on_vsun += (
                    moving * w[i] * force * (slope - inside * power * integer_power(u, power - 1))
                )
    return on_vsun
