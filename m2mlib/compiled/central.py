"""Orbits in a spherical potential: a leapfrog that keeps E and L, and slows down near the centre.

The potential is a table against s = r², in which dΦ/ds is linear between the nodes. There are 64
nodes to each doubling of s, so the leading bits of a float are its place in the table.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .jit import jit, jit_hot
from .simd import bits_of, float_of, peek

NODE_BITS = 46  # of a float's fraction, those below its node
LEVEL, SLOPE, BEND, COLUMNS = range(4)  # Φ, dΦ/ds and d²Φ/ds² at a node
TURN = 0.2  # the largest angle, in radians, that one step may take a particle round the centre
_BATCH = 256  # particles whose steps are tried together


class CentralField(NamedTuple):
    """`table` = `tables`[0] + Σ (theta[index] - origin) × the other `tables`."""

    first_node: int  # the leading bits of its s
    tables: Array  # (1 + changes, COLUMNS, nodes)
    index: Any  # (changes,)
    origin: Array  # (changes,)
    mixed_at: Array  # (changes,) the parameters for which `table` holds
    table: Array  # (COLUMNS, nodes)
    pace: Array  # (particles,) each particle's time step over dt
    close: Any  # (particles,) scratch: which were too near the centre for one step


@jit
def _mix(field: CentralField, theta: Array) -> None:
    stale = False
    for k in range(field.index.size):
        stale |= field.mixed_at[k] != theta[field.index[k]]
        field.mixed_at[k] = theta[field.index[k]]
    for column in range(COLUMNS if stale else 0):
        table = field.table[column]
        for n in range(table.size):
            table[n] = field.tables[0, column, n]
        for k in range(field.index.size):
            shift, change = field.mixed_at[k] - field.origin[k], field.tables[k + 1, column]
            for n in range(table.size):
                table[n] += shift * change[n]


@jit
def _look_up(field: CentralField, s: float) -> tuple[float, float]:
    """Φ and dΦ/ds."""
    table, nodes = field.table, field.table.shape[1]
    node = min(max((bits_of(s) >> NODE_BITS) - field.first_node, 0), nodes - 1)
    beyond = s - float_of((node + field.first_node) << NODE_BITS)
    slope, bend = peek(table, SLOPE * nodes + node), peek(table, BEND * nodes + node)
    return peek(table, LEVEL * nodes + node) + beyond * (
        slope + beyond * bend / 2
    ), slope + beyond * bend


@jit
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def _blend(p: float, a: Any, q: float, b: Any) -> Any:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@jit
def _step(field: CentralField, x: Any, v: Any, slope: float, energy: float, h: float) -> Any:
    """Kick, drift and kick. Then take the shortest way back to `energy` that keeps L."""
    v = _blend(1.0, v, -h * slope, x)
    x = _blend(1.0, x, h, v)
    s = _dot(x, x) + 1e-300
    level, slope = _look_up(field, s)
    v = _blend(1.0, v, -h * slope, x)
    speed2, outward = _dot(v, v), _dot(x, v) / s
    radial2, circular2 = outward * outward * s, 2 * s * slope
    # The energy's slopes by ln r and ln v_r. On a circular orbit both vanish, as does its error.
    by_radius, scale = circular2 - (speed2 - radial2), speed2 + abs(circular2) + 1e-300
    share = (energy - level - speed2 / 2) / (
        by_radius**2 + scale * (radial2 + 1e-4 * scale) + 1e-300
    )
    stretch, boost = share * by_radius, share * scale
    across = 1 / (1 + stretch)
    return _blend(1 + stretch, x, 0.0, x), _blend(across, v, outward * (1 + boost - across), x)


@jit
def _pace_needed(x: Any, v: Any, slope: float) -> float:
    """The squared rate at which the particle circles the centre, or falls to it, times s."""
    return max(_dot(v, v), 2 * _dot(x, x) * abs(slope))


@jit_hot
def _step_all(
    field: CentralField, position: Array, velocity: Array, first: int, last: int, dt: float
) -> None:
    """One step for each particle that can take it in one. The others are marked, and left."""
    px, py, pz = position[0, first:last], position[1, first:last], position[2, first:last]
    vx, vy, vz = velocity[0, first:last], velocity[1, first:last], velocity[2, first:last]
    pace, close = field.pace[first:last], field.close[first:last]
    for i in range(pace.size):
        x, v, h = (px[i], py[i], pz[i]), (vx[i], vy[i], vz[i]), dt * pace[i]
        level, slope = _look_up(field, _dot(x, x))
        near = h * h * _pace_needed(x, v, slope) > TURN**2 * _dot(x, x)
        moved, turned = _step(field, x, v, slope, level + _dot(v, v) / 2, h)
        px[i], py[i], pz[i] = x if near else moved
        vx[i], vy[i], vz[i] = v if near else turned
        close[i] = near


@jit_hot
def _step_closely(
    field: CentralField, position: Array, velocity: Array, i: int, time: float
) -> None:
    x = position[0, i], position[1, i], position[2, i]
    v = velocity[0, i], velocity[1, i], velocity[2, i]
    energy = _look_up(field, _dot(x, x))[0] + _dot(v, v) / 2
    innermost, left = float_of(field.first_node << NODE_BITS), abs(time)
    while left > 0:
        s = _dot(x, x)
        _, slope = _look_up(field, s)
        h = left / np.ceil(
            left * np.sqrt(_pace_needed(x, v, slope) / max(s, innermost)) / TURN + 1e-9
        )
        x, v = _step(field, x, v, slope, energy, np.copysign(h, time))
        left -= h
    position[0, i], position[1, i], position[2, i] = x
    velocity[0, i], velocity[1, i], velocity[2, i] = v


@jit
def advance_centrally(
    field: CentralField,
    theta: Array,
    position: Array,
    velocity: Array,
    span: Any,
    dt: float,
    steps: int,
) -> None:
    """Move the particles in `span` by `steps` steps. The arrays have the shape (3, particles)."""
    _mix(field, theta)
    for first in range(span[0], span[1], _BATCH):
        last = min(first + _BATCH, span[1])
        for _ in range(steps):
            _step_all(field, position, velocity, first, last, dt)
            for i in range(first, last):
                if field.close[i]:
                    _step_closely(field, position, velocity, i, dt * field.pace[i])
