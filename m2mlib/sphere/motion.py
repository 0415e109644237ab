"""Orbits in a spherical potential: a leapfrog that keeps E and L, and slows down near the centre.

The potential is a table against s = r², in which dΦ/ds is linear between the nodes. There are 64
nodes to each doubling of s, so the leading bits of a float are its place in the table.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.jit import LANES, entry_point, jit, jit_hot
from ..numerics.simd import load, load_pair, pair, peek, store, transpose
from ..numerics.vector_math import absolute, at_least, ceiling, if_above, lane_bits, root

NODE_BITS = 46  # of a float's fraction, those below its node
LEVEL, SLOPE, BEND, NODE = range(LANES)  # the table's columns: Φ, dΦ/ds, d²Φ/ds² and s
TURN = 0.2  # the largest angle, in radians, that one step may take a particle round the centre
WIDTH = 2 * LANES  # particles that step together
BATCH = 2048  # particles that take all their steps before the next do, and so stay in the cache
POSITION, VELOCITY, TIME, ENERGY, QUEUE_ROWS = 0, 3, 6, 7, 8  # the rows of `CentralField.queue`


class CentralField(NamedTuple):
    """`table` = `tables`[0] + Σ (theta[index] - origin) × the other `tables`."""

    first_node: int  # the leading bits of its s
    core: float  # the s within which the force is nearly linear, so that the centre is harmless
    tables: Array  # (1 + changes, nodes, 4)
    index: Any  # (changes,)
    origin: Array  # (changes,)
    mixed_at: Array  # (changes,) the parameters for which `table` holds
    table: Array  # (nodes, 4)
    step_ratio: Array  # (particles,) each particle's time step over dt
    energy: Array  # (BATCH,) scratch: what each has to keep, or NaN before its first step
    owed: Array  # (BATCH,) scratch: the time of those that are too near the centre for one step
    waiting: Any  # (BATCH,) scratch: which those are
    queue: Array  # (QUEUE_ROWS, over BATCH) scratch: those particles, side by side


@jit
def _mix(field: CentralField, theta: Array) -> None:
    stale = False
    for k in range(field.index.size):
        stale |= field.mixed_at[k] != theta[field.index[k]]
        field.mixed_at[k] = theta[field.index[k]]
    for at in range(0, field.table.size if stale else 0, LANES):
        row = load(field.tables, at)
        for k in range(field.index.size):
            change = load(field.tables, (k + 1) * field.table.size + at)
            row = row + (field.mixed_at[k] - field.origin[k]) * change
        store(field.table, at, row)


@jit
def _rows(field: CentralField, s: Any, lane: int) -> Any:
    low = (lane_bits(s, lane) >> NODE_BITS) - field.first_node
    high = (lane_bits(s, lane + LANES) >> NODE_BITS) - field.first_node
    return pair(load(field.table, LANES * low), load(field.table, LANES * high))


@jit
def _look_up(field: CentralField, s: Any) -> Any:
    """Φ and dΦ/ds."""
    innermost, outermost = peek(field.table, NODE), peek(field.table, field.table.size - 1)
    within = if_above(s, outermost, outermost, at_least(s, innermost))
    level, slope, bend, node = transpose(
        _rows(field, within, 0),
        _rows(field, within, 1),
        _rows(field, within, 2),
        _rows(field, within, 3),
    )
    beyond = s - node
    return level + beyond * (slope + beyond * bend * 0.5), slope + beyond * bend


@jit
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def _blend(p: Any, a: Any, q: Any, b: Any) -> Any:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@jit
def _leap(x: Any, v: Any, slope: Any, h: Any) -> Any:
    """The first kick, and the drift."""
    v = _blend(1.0, v, -1.0 * h * slope, x)
    return _blend(1.0, x, h, v), v


@jit
def _land(field: CentralField, x: Any, v: Any, energy: Any, h: Any) -> Any:
    """The second kick. Then take the shortest way back to `energy` that keeps L."""
    s = _dot(x, x) + 1e-300
    level, slope = _look_up(field, s)
    v = _blend(1.0, v, -1.0 * h * slope, x)
    speed2, outward = _dot(v, v), _dot(x, v) * (1.0 / s)
    radial2, circular2 = outward * outward * s, 2.0 * s * slope
    # The energy's slopes by ln r and ln v_r. On a circular orbit both vanish, as does its error.
    by_radius, scale = circular2 - (speed2 - radial2), speed2 + absolute(circular2)
    norm = by_radius * by_radius + scale * (radial2 + 1e-4 * scale) + 1e-300
    share = (energy - level - speed2 * 0.5) / norm
    stretch, boost = 1.0 + share * by_radius, 1.0 + share * scale
    across, stretched = 1.0 / stretch, (stretch * x[0], stretch * x[1], stretch * x[2])
    return stretched, _blend(across, v, outward * (boost - across), x)


@jit
def _haste(field: CentralField, s: Any, v: Any, slope: Any) -> Any:
    """The squares of a speed and of a distance. Their ratio is the rate of the force's change."""
    reach = at_least(s, field.core) * TURN**2
    return at_least(_dot(v, v), reach * absolute(slope) * (2 / TURN**2)), reach


@jit
def _load(vectors: Array, i: int) -> Any:
    stride = vectors.shape[1]
    return load_pair(vectors, i), load_pair(vectors, stride + i), load_pair(vectors, 2 * stride + i)


@jit
def _store(vectors: Array, i: int, values: Any) -> None:
    for axis in range(3):
        store(vectors, axis * vectors.shape[1] + i, values[axis])


@jit
def _note_energy(energies: Array, at: int, level: Any, v: Any) -> None:
    """Only the first is kept, so that what each step misses does not add up."""
    noted = load_pair(energies, at)
    store(energies, at, if_above(noted, -np.inf, noted, level + _dot(v, v) * 0.5))


@jit_hot
def _step_all(
    field: CentralField, position: Array, velocity: Array, first: int, last: int, dt: float
) -> None:
    """One step for each particle that can take it in one. The others are owed their time."""
    for i in range(first, last, WIDTH):
        x, v, h = _load(position, i), _load(velocity, i), dt * load_pair(field.step_ratio, i)
        level, slope = _look_up(field, _dot(x, x))
        speed2, reach = _haste(field, _dot(x, x), v, slope)
        owed = if_above(h * h * speed2, reach, h, 0.0)
        store(field.owed, i - first, owed)
        _note_energy(field.energy, i - first, level, v)
        x, v = _leap(x, v, slope, h - owed)
        _store(position, i, x)
        _store(velocity, i, v)
    # In a second, short loop, the processor can work on several groups at once.
    for i in range(first, last, WIDTH):
        h = dt * load_pair(field.step_ratio, i) - load_pair(field.owed, i - first)
        energy = load_pair(field.energy, i - first)
        x, v = _land(field, _load(position, i), _load(velocity, i), energy, h)
        _store(position, i, x)
        _store(velocity, i, v)


@jit_hot
def _step_the_queue(field: CentralField, count: int, direction: float) -> None:
    """Take as much of each one's time as it can take in one step."""
    queue, stride = field.queue, field.queue.shape[1]
    for i in range(0, count, WIDTH):
        x, v = _load(queue, POSITION * stride + i), _load(queue, VELOCITY * stride + i)
        left, (level, slope) = load_pair(queue, TIME * stride + i), _look_up(field, _dot(x, x))
        _note_energy(queue, ENERGY * stride + i, level, v)
        speed2, reach = _haste(field, _dot(x, x), v, slope)
        h = left / at_least(ceiling(left * root(speed2 / reach)), 1.0)
        x, v = _leap(x, v, slope, direction * h)
        x, v = _land(field, x, v, load_pair(queue, ENERGY * stride + i), direction * h)
        _store(queue, POSITION * stride + i, x)
        _store(queue, VELOCITY * stride + i, v)
        store(queue, TIME * stride + i, if_above(h, 0.0, left - h, 0.0))


@jit_hot
def _step_the_rest(
    field: CentralField, position: Array, velocity: Array, first: int, last: int, dt: float
) -> None:
    """Divide the time that each particle is owed as finely as it needs."""
    waiting, queue, count = field.waiting, field.queue, 0
    for i in range(last - first):
        waiting[np.uint64(count)] = first + i
        count += peek(field.owed, i) != 0
    for k in range(count):
        queue[TIME, k] = abs(field.owed[waiting[k] - first])
        queue[ENERGY, k] = field.energy[waiting[k] - first]
        for axis in range(3):
            queue[POSITION + axis, k] = position[axis, waiting[k]]
            queue[VELOCITY + axis, k] = velocity[axis, waiting[k]]
    while count:
        _step_the_queue(field, count, np.copysign(1.0, dt))
        for k in range(count - 1, -1, -1):
            if not queue[TIME, k] > 0:  # it has arrived, and the last in the queue takes its place
                for axis in range(3):
                    position[axis, waiting[k]] = queue[POSITION + axis, k]
                    velocity[axis, waiting[k]] = queue[VELOCITY + axis, k]
                field.energy[waiting[k] - first] = queue[ENERGY, k]
                count -= 1
                waiting[k] = waiting[count]
                for row in range(QUEUE_ROWS):
                    queue[row, k] = queue[row, count]


@entry_point
def advance_centrally(
    field: CentralField,
    theta: Array,
    position: Array,
    velocity: Array,
    span: Any,
    dt: float,
    steps: int,
) -> None:
    """Move the particles in `span` by `steps` steps. The arrays are contiguous, (3, particles)."""
    _mix(field, theta)
    for first in range(span[0], span[1], BATCH):
        last = min(first + BATCH, span[1])
        whole = last - (last - first) % WIDTH
        for i in range(last - first):
            field.energy[i] = np.nan
        for _ in range(steps):
            _step_all(field, position, velocity, first, whole, dt)
            for i in range(whole, last):
                field.owed[i - first] = dt * field.step_ratio[i]
            _step_the_rest(field, position, velocity, first, last, dt)
