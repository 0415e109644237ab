"""The cells into which kernel edges cut the coordinate that is seen.

Between neighbouring kernel edges every kernel is one parabola. So a cell only has to hold
Σ w (1, x, x²), where x is the distance above its lower edge, and the force of change in it is one
parabola too. Neither pass over the particles then depends on the number of kernels.

A channel is a function of velocity that multiplies w. Channel 0 is always 1.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.jit import LANES, jit, jit_hot
from ..numerics.simd import peek

PLAIN = 0
POWER, LOWEST, HIGHEST, HELIOCENTRIC = range(4)  # the columns of `Cells.channels`
CENTRE, REACH, PEAK, BEND = range(4)  # a kernel's row: it is PEAK + BEND x² within its REACH
CONSTANT, LINEAR, QUADRATIC = range(3)  # the lanes of a parabola
STRADDLES = 2**15  # the flag on a bucket that holds an edge, whose particles need a search


class Cells(NamedTuple):
    """The cells, and the look-up table that finds one. The first and last hold no kernel."""

    edges: Array  # (cells + 1,) lower edges, then NaN, which no height is above
    lookup: Any  # (buckets,) the lowest cell that reaches into each bucket of equal width
    per_bucket: float  # buckets in a unit of height
    channels: Array  # (channels, 4) the power of v, its range, and 1 if it is heliocentric
    moments: Array  # (populations, channels, cells, 4)
    forces: Array  # (populations, channels, cells, 4) coefficients of 1, x and x²


@jit_hot
def locate(cells: Cells, coordinate: Array, shift: float, index: Any) -> None:
    """Find the cell of each `coordinate` less `shift`."""
    edges, lookup = cells.edges, cells.lookup
    bottom, per_bucket, top = edges[0], cells.per_bucket, lookup.size - 1.0
    for i in range(coordinate.size):
        bucket = (coordinate[i] - shift - bottom) * per_bucket
        bucket = bucket if bucket > 0.0 else 0.0  # in this form NaN goes to 0 too
        index[i] = np.int32(bucket if bucket < top else top)
    for i in range(0, coordinate.size, LANES):
        flags = 0
        for k in range(LANES):
            cell = peek(lookup, peek(index, i + k))
            index[np.uint64(i + k)] = cell
            flags |= cell
        if flags & STRADDLES:
            for k in range(i, i + LANES):
                cell = peek(index, k) & ~STRADDLES
                while peek(coordinate, k) - shift >= peek(edges, cell + 1):
                    cell += 1
                index[np.uint64(k)] = cell


@jit
def integer_power(v: float, power: float) -> float:
    """v to a small whole `power`."""
    result = 1.0
    for _ in range(int(power)):
        result *= v
    return result
