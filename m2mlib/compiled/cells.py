"""The passes over the particles: from particles to cells of height, and back.

Between neighbouring kernel edges every kernel is one parabola. So a cell only has to hold
Σ w (1, x, x²), where x is the height above its lower edge, and the force of change in it is one
parabola too. Neither pass then depends on the number of heights.

A channel is a function of velocity that multiplies w. Channels 0 and 1 are always 1 and v².
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .jit import jit, jit_hot
from .simd import LANES, load, peek, quad, splat, store, transpose

FAST_CHANNELS = 2
PLAIN, SQUARED = range(FAST_CHANNELS)
POWER, LOWEST, HIGHEST, HELIOCENTRIC = range(4)  # the columns of `Cells.channels`
CONSTANT, LINEAR, QUADRATIC, EDGE = range(LANES)  # the lanes of a parabola
ZSUN, VSUN = range(2)  # their places among the parameters
STRADDLES = 2**15  # the flag on a bucket that holds an edge, whose particles need a search


class Cells(NamedTuple):
    """The cells, and the look-up table that finds one. The first and last hold no kernel."""

    edges: Array  # (cells + 1,) lower edges, then NaN, which no height is above
    lookup: Any  # (buckets,) the lowest cell that reaches into each bucket of equal width
    per_bucket: float  # buckets in a unit of height
    channels: Array  # (channels, 4) the power of v, its range, and 1 if it is heliocentric
    index: Any  # (particles,) the cell of each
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


@jit_hot
def deposit(
    cells: Cells, index: Any, z: Array, v: Array, w: Array, zsun: float, moments: Array
) -> None:
    """Sum the moments of one population in the two fast channels."""
    edges, plain, squared = cells.edges, moments[PLAIN], moments[SQUARED]
    for i in range(0, z.size, LANES):
        c = peek(index, i), peek(index, i + 1), peek(index, i + 2), peek(index, i + 3)
        edge = quad(peek(edges, c[0]), peek(edges, c[1]), peek(edges, c[2]), peek(edges, c[3]))
        x, weight = load(z, i) - splat(zsun) - edge, load(w, i)
        rows = transpose(weight, weight * x, weight * x * x, x)  # the last lane is never used
        for k in range(LANES):
            at, speed = LANES * c[k], splat(peek(v, i + k))
            store(plain, at, load(plain, at) + rows[k])
            store(squared, at, load(squared, at) + rows[k] * (speed * speed))


@jit
def _parabola(index: Any, v: Array, forces: Array, i: int) -> Any:
    at, speed = LANES * peek(index, i), splat(peek(v, i))
    return load(forces[PLAIN], at) + load(forces[SQUARED], at) * (speed * speed)


@jit_hot
def gather(index: Any, z: Array, v: Array, zsun: float, forces: Array, out: Array) -> None:
    """Read ∂F/∂w of one population from the two fast channels."""
    for i in range(0, z.size, LANES):
        constant, slope, curvature, edge = transpose(
            _parabola(index, v, forces, i),
            _parabola(index, v, forces, i + 1),
            _parabola(index, v, forces, i + 2),
            _parabola(index, v, forces, i + 3),
        )
        x = load(z, i) - splat(zsun) - edge
        store(out, i, constant + x * (slope + x * curvature))


@jit
def integer_power(v: float, power: float) -> float:
    """v to a small whole `power`."""
    result = 1.0
    for _ in range(int(power)):
        result *= v
    return result


@jit
def deposit_others(
    cells: Cells, index: Any, z: Array, v: Array, w: Array, sun: Array, moments: Array
) -> None:
    """Like `deposit`, for the remaining channels. `sun` holds ZSUN and VSUN."""
    for channel in range(FAST_CHANNELS, len(cells.channels)):
        row = cells.channels[channel]
        power, low, high = row[POWER], row[LOWEST], row[HIGHEST]
        shift, out = sun[VSUN] * row[HELIOCENTRIC], moments[channel]
        for i in range(z.size):
            u = v[i] - shift
            if (low <= u) & (u < high):
                cell = index[i]
                x = z[i] - sun[ZSUN] - cells.edges[cell]
                term = quad(1.0, x, x * x, 0.0) * splat(w[i] * integer_power(u, power))
                store(out, LANES * cell, load(out, LANES * cell) + term)


@jit
def gather_others(
    cells: Cells, index: Any, z: Array, v: Array, w: Array, sun: Array, forces: Array, out: Array
) -> float:
    """Add the remaining channels to ∂F/∂w, and return ∂F/∂vsun.

    A velocity bin has no usable slope, so the Epanechnikov kernel of equal variance stands in.
    """
    on_vsun = 0.0
    for channel in range(FAST_CHANNELS, len(cells.channels)):
        row = cells.channels[channel]
        power, low, high = row[POWER], row[LOWEST], row[HIGHEST]
        moving, table = row[HELIOCENTRIC], forces[channel]
        binned = np.isfinite(high - low)
        centre = (low + high) / 2 if binned else 0.0
        reach = (high - low) * np.sqrt(5 / 12)
        steepness = 1.5 * (high - low) / reach**3 if binned else 0.0
        for i in range(z.size):
            u = v[i] - sun[VSUN] * moving
            if abs(u - centre) < reach:
                cell = index[i]
                x = z[i] - sun[ZSUN] - cells.edges[cell]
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
