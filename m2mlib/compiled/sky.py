"""The passes over a sphere's particles: to rings on the sky, and back.

Each particle is seen along all three axes, and with its velocities reversed, which symmetry allows
and which cuts the noise. The fast channels are 1 and the squares of the three velocities on the
sky, so one vector holds them all.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.jit import LANES, aligned, jit, jit_hot
from ..numerics.simd import load, peek, quad, splat, store, transpose
from .cells import CONSTANT, HIGHEST, LINEAR, LOWEST, POWER, QUADRATIC, Cells, integer_power, locate

RADIUS, LOS, RADIAL, TANGENTIAL = range(4)  # the rows of `View.seen`; velocities are squared
COMPONENT = 3  # the column of `Cells.channels` that holds one of those rows
FAST_CHANNELS = (
    (0.0, -np.inf, np.inf, 0.0),
    *((2.0, -np.inf, np.inf, row) for row in (1.0, 2.0, 3.0)),
)
AXES = 3
DISTANCE = 0  # its place among the parameters
_BATCH = 256  # particles that are projected together, and so stay in the cache


class View(NamedTuple):
    """How a sphere is seen, and room for what is."""

    angle: float  # the radians in the data's unit of radius, or 0 if that is kpc
    motion: float  # the km/s at 1 kpc in their unit of velocity on the sky, or 0 if that is km/s
    orders: int  # the powers of the radius that the kernels need: 1 for rings, or else 3
    seen: Array  # (AXES, 4, _BATCH)
    index: Any  # (AXES, particles) the cell of each
    lanes: Array  # (3, cells, 4) the fast channels' moments, or their forces


def view_of(angle: float, motion: float, particles: int, cells: int, curved: bool) -> View:
    """A View with new room."""
    index = np.zeros((AXES, particles), np.uint32)
    return View(
        float(angle),
        float(motion),
        3 if curved else 1,
        aligned(AXES, 4, _BATCH),
        index,
        aligned(3, cells, LANES),
    )


@jit_hot
def _project(
    view: View, position: Array, velocity: Array, part: Any, distance: float, radii: bool
) -> None:
    """Fill in `view.seen` for a `part` of the particles. Their `radii` cost a root each."""
    per_length = 1 / (view.angle * distance) if view.angle else 1.0
    per_speed2 = 1 / (view.motion * distance) ** 2 if view.motion else 1.0
    first, last = part
    for axis in range(AXES):
        a, b, seen = (axis + 1) % AXES, (axis + 2) % AXES, view.seen[axis]
        x, y, along = position[a, first:last], position[b, first:last], velocity[axis, first:last]
        vx, vy = velocity[a, first:last], velocity[b, first:last]
        radius, los, radial, tangential = seen[RADIUS], seen[LOS], seen[RADIAL], seen[TANGENTIAL]
        for i in range(x.size if radii else 0):
            radius[i] = np.sqrt(x[i] * x[i] + y[i] * y[i]) * per_length
        for i in range(x.size):
            los[i] = along[i] * along[i]
        for i in range(x.size):
            scale = per_speed2 / (x[i] * x[i] + y[i] * y[i] + 1e-200)
            outward, across = x[i] * vx[i] + y[i] * vy[i], x[i] * vy[i] - y[i] * vx[i]
            radial[i], tangential[i] = outward * outward * scale, across * across * scale


@jit
def _beyond_edge(cells: Cells, seen: Array, index: Any, i: int) -> Any:
    e = cells.edges
    edge = quad(
        peek(e, peek(index, i)),
        peek(e, peek(index, i + 1)),
        peek(e, peek(index, i + 2)),
        peek(e, peek(index, i + 3)),
    )
    return load(seen[RADIUS], i) - edge


@jit_hot
def _deposit(cells: Cells, seen: Array, index: Any, w: Array, order: int, out: Array) -> None:
    for i in range(0, w.size, LANES):
        weight = load(w, i)
        for _ in range(order):
            weight = weight * _beyond_edge(cells, seen, index, i)
        rows = transpose(
            weight,
            weight * load(seen[LOS], i),
            weight * load(seen[RADIAL], i),
            weight * load(seen[TANGENTIAL], i),
        )
        for k in range(LANES):
            at = LANES * peek(index, i + k)
            store(out, at, load(out, at) + rows[k])


@jit_hot
def _gather(cells: Cells, seen: Array, index: Any, order: int, forces: Array, out: Array) -> None:
    for i in range(0, out.size, LANES):
        plain, los, radial, tangential = transpose(
            load(forces, LANES * peek(index, i)),
            load(forces, LANES * peek(index, i + 1)),
            load(forces, LANES * peek(index, i + 2)),
            load(forces, LANES * peek(index, i + 3)),
        )
        force = (
            plain
            + los * load(seen[LOS], i)
            + radial * load(seen[RADIAL], i)
            + tangential * load(seen[TANGENTIAL], i)
        )
        for _ in range(order):
            force = force * _beyond_edge(cells, seen, index, i)
        store(out, i, load(out, i) + force)


@jit
def _of_velocity(channel: Array, seen: Array, i: int) -> float:
    """One of the other channels, averaged over the velocity's two signs."""
    u = np.sqrt(seen[int(channel[COMPONENT]), i])
    forth, back = channel[LOWEST] <= u < channel[HIGHEST], channel[LOWEST] <= -u < channel[HIGHEST]
    return (forth * integer_power(u, channel[POWER]) + back * integer_power(-u, channel[POWER])) / 2


@jit
def deposit_views(
    cells: Cells,
    view: View,
    position: Array,
    velocity: Array,
    w: Array,
    span: Any,
    distance: float,
    moments: Array,
) -> None:
    """Add one population's particles in `span` to `moments`, of shape (channels, cells, 4)."""
    lanes = view.lanes
    for i in range(0, lanes.size, LANES):
        store(lanes, i, splat(0.0))
    for first in range(span[0], span[1], _BATCH):
        last = min(first + _BATCH, span[1])
        _project(view, position, velocity, (first, last), distance, np.bool_(True))
        for axis in range(AXES):
            seen, index, weights = view.seen[axis], view.index[axis, first:last], w[first:last]
            locate(cells, seen[RADIUS, : index.size], 0.0, index)
            for order in range(view.orders):
                _deposit(cells, seen, index, weights, order, lanes[order])
            for channel in range(LANES, len(moments)):
                out, kind = moments[channel], cells.channels[channel]
                for i in range(index.size):
                    x, at = seen[RADIUS, i] - cells.edges[index[i]], LANES * index[i]
                    size = weights[i] * _of_velocity(kind, seen, i) / AXES
                    store(out, at, load(out, at) + quad(1.0, x, x * x, 0.0) * splat(size))
    for order in range(view.orders):
        for cell in range(lanes.shape[1]):
            for channel in range(LANES):
                moments[channel, cell, order] += lanes[order, cell, channel] / AXES


@jit
def gather_views(
    cells: Cells,
    view: View,
    position: Array,
    velocity: Array,
    span: Any,
    distance: float,
    forces: Array,
    out: Array,
) -> None:
    """Write ∂F/∂w of one population's particles in `span`, in the cells that they were put in."""
    lanes = view.lanes
    for order in range(view.orders):
        for cell in range(lanes.shape[1]):
            for channel in range(LANES):
                lanes[order, cell, channel] = forces[channel, cell, order] / AXES
    for first in range(span[0], span[1], _BATCH):
        last = min(first + _BATCH, span[1])
        needs_radii = view.orders > 1 or len(forces) > LANES
        _project(view, position, velocity, (first, last), distance, needs_radii)
        part = out[first:last]
        for i in range(part.size):
            part[i] = 0.0
        for axis in range(AXES):
            seen, index = view.seen[axis], view.index[axis, first:last]
            for order in range(view.orders):
                _gather(cells, seen, index, order, lanes[order], part)
            for channel in range(LANES, len(forces)):
                table, kind = forces[channel], cells.channels[channel]
                for i in range(index.size):
                    x, at = seen[RADIUS, i] - cells.edges[index[i]], index[i]
                    force = table[at, CONSTANT] + x * (table[at, LINEAR] + x * table[at, QUADRATIC])
                    part[i] += force * _of_velocity(kind, seen, i) / AXES
