"""The two passes over a sphere's particles: from the weights to rings on the sky, and back.

`numerics/kernel_sums.py` explains the cells, their moments and their parabolas. Here the coordinate
is the projected radius. Each particle is seen along all three axes, and with its velocity reversed
too, which symmetry allows and which cuts the noise. The four fast channels are g = 1 and the square
of each component of the velocity, so one vector holds them all.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays, deposit, gather
from ..numerics.jit import LANES, aligned, jit, jit_hot
from ..numerics.kernel_sums import (
    HIGHEST,
    LOWEST,
    POWER,
    VELOCITY_KIND,
    Cells,
    Kernels,
    clear,
    integer_power,
    locate,
    parabola_at,
    shift_gradient,
)
from ..numerics.simd import load, peek, quad, splat, store, transpose

# The rows of `Views.projected`. A channel's VELOCITY_KIND is one of the last three.
RADIUS, LOS, RADIAL, TANGENTIAL = range(4)
FAST_CHANNELS = (
    (0.0, -np.inf, np.inf, 0.0),
    *((2.0, -np.inf, np.inf, float(row)) for row in (LOS, RADIAL, TANGENTIAL)),
)
_AXES = 3
_DISTANCE = 0  # its place in theta
_BATCH = 256  # particles that are projected together, and so stay in the cache


class Views(NamedTuple):
    """The data's units, and workspace for the particles as they are seen along each axis."""

    angle_unit: float  # the radians in the data's unit of radius, or 0 if that unit is kpc
    motion_unit: float  # the km/s at 1 kpc in their unit of proper motion, or 0 if they use km/s
    orders: int  # how many of (1, x, x²) the kernels need: 1 for rings, and otherwise 3
    projected: Array  # (4, _BATCH) the radius, and the squares of the three velocities
    cell: Any  # (_AXES, particles)
    offset: Array  # (_AXES, particles) the radius x beyond the inner edge of that cell
    fast: Array  # (3, cells, 4) the fast channels' moments or parabolas, by order and then cell


def make_views(angle_unit: float, motion_unit: float, particles: int, cells: Cells) -> Views:
    """`Views` with new workspace."""
    return Views(
        angle_unit=angle_unit,
        motion_unit=motion_unit,
        orders=3 if cells.curved else 1,
        projected=aligned(4, _BATCH),
        cell=np.zeros((_AXES, particles), np.uint32),
        offset=aligned(_AXES, particles),
        fast=aligned(3, cells.moments.shape[1], LANES),
    )


@deposit.register(Views)
def _deposit(
    views: Views, cells: Cells, particles: ParticleArrays, theta: Array, moments: Array
) -> None:
    for population in range(len(moments)):
        clear(views.fast)
        for first in range(particles.first, particles.last, _BATCH):
            batch = slice(first, min(first + _BATCH, particles.last))
            w = particles.w[population][batch]
            for axis in range(_AXES):
                cell, offset = views.cell[axis][batch], views.offset[axis][batch]
                _project_radii(views, particles, batch, axis, theta[_DISTANCE])
                _project_velocities(views, particles, batch, axis, theta[_DISTANCE])
                locate(cells, views.projected[RADIUS, : w.size], 0.0, cell, offset)
                for order in range(views.orders):
                    _deposit_fast_channels(views, order, cell, offset, w)
                for channel in range(len(FAST_CHANNELS), len(cells.channels)):
                    _deposit_channel(views, cells, channel, cell, offset, w, moments[population])
        for order in range(views.orders):
            for c in range(moments.shape[1]):
                for channel in range(len(FAST_CHANNELS)):
                    moments[population, c, channel, order] += views.fast[order, c, channel] / _AXES


@gather.register(Views)
def _gather(
    views: Views,
    cells: Cells,
    kernels: Kernels,
    particles: ParticleArrays,
    theta: Array,
    dF_dw: Array,
    dF_dtheta: Array,
) -> None:
    distance = theta[_DISTANCE]
    dF_dtheta[_DISTANCE] = 0.0
    for population in range(len(dF_dw)):
        if distance:
            dF_dtheta[_DISTANCE] += _dF_dlog_distance(views, cells, kernels, population) / distance
        parabolas = cells.parabolas[population]
        for order in range(views.orders):
            for c in range(len(parabolas)):
                for channel in range(len(FAST_CHANNELS)):
                    views.fast[order, c, channel] = parabolas[c, channel, order] / _AXES
        for first in range(particles.first, particles.last, _BATCH):
            batch = slice(first, min(first + _BATCH, particles.last))
            force = dF_dw[population][batch]
            clear(force)
            for axis in range(_AXES):
                cell, offset = views.cell[axis][batch], views.offset[axis][batch]
                _project_velocities(views, particles, batch, axis, distance)
                for order in range(views.orders):
                    _gather_fast_channels(views, order, cell, offset, force)
                for channel in range(len(FAST_CHANNELS), len(cells.channels)):
                    for i in range(force.size):
                        dF_dg = parabola_at(parabolas[cell[i], channel], offset[i])
                        force[i] += dF_dg * _of_velocity(views, cells.channels[channel], i) / _AXES


@jit
def _on_the_sky(vectors: Array, batch: slice, axis: int) -> tuple[Array, Array]:
    """The two components of some `vectors` that are across the line of sight `axis`."""
    return vectors[(axis + 1) % _AXES][batch], vectors[(axis + 2) % _AXES][batch]


@jit_hot
def _project_radii(
    views: Views, particles: ParticleArrays, batch: slice, axis: int, distance: float
) -> None:
    """R = √(x² + y²), in the data's unit."""
    per_length = 1 / (views.angle_unit * distance) if views.angle_unit else 1.0
    x, y = _on_the_sky(particles.position, batch, axis)
    radius = views.projected[RADIUS]
    for i in range(x.size):
        radius[i] = np.sqrt(x[i] * x[i] + y[i] * y[i]) * per_length


@jit_hot
def _project_velocities(
    views: Views, particles: ParticleArrays, batch: slice, axis: int, distance: float
) -> None:
    """The squares of v_los, of v_R = (x vx + y vy) / R, and of v_T = (x vy - y vx) / R."""
    per_unit2 = 1 / (views.motion_unit * distance) ** 2 if views.motion_unit else 1.0
    x, y = _on_the_sky(particles.position, batch, axis)
    vx, vy = _on_the_sky(particles.velocity, batch, axis)
    v_los, los2 = particles.velocity[axis][batch], views.projected[LOS]
    radial2, tangential2 = views.projected[RADIAL], views.projected[TANGENTIAL]
    for i in range(x.size):
        los2[i] = v_los[i] * v_los[i]
    for i in range(x.size):
        scale = per_unit2 / (x[i] * x[i] + y[i] * y[i] + 1e-200)
        outward = x[i] * vx[i] + y[i] * vy[i]
        around = x[i] * vy[i] - y[i] * vx[i]
        radial2[i] = outward * outward * scale
        tangential2[i] = around * around * scale


@jit_hot
def _deposit_fast_channels(views: Views, order: int, cell: Any, offset: Array, w: Array) -> None:
    """fast[order, cell] += w x^order (1, v_los², v_R², v_T²), for four particles at a time."""
    projected, sums = views.projected, views.fast[order]
    for i in range(0, w.size, LANES):
        weight = load(w, i)
        for _ in range(order):
            weight = weight * load(offset, i)
        of_particle = transpose(
            weight,
            weight * load(projected[LOS], i),
            weight * load(projected[RADIAL], i),
            weight * load(projected[TANGENTIAL], i),
        )
        for k in range(LANES):
            at = LANES * peek(cell, i + k)
            store(sums, at, load(sums, at) + of_particle[k])


@jit_hot
def _gather_fast_channels(views: Views, order: int, cell: Any, offset: Array, dF_dw: Array) -> None:
    """∂F/∂w += x^order fast[order, cell] · (1, v_los², v_R², v_T²)."""
    projected, coefficients = views.projected, views.fast[order]
    for i in range(0, dF_dw.size, LANES):
        force, los, radial, tangential = transpose(
            load(coefficients, LANES * peek(cell, i)),
            load(coefficients, LANES * peek(cell, i + 1)),
            load(coefficients, LANES * peek(cell, i + 2)),
            load(coefficients, LANES * peek(cell, i + 3)),
        )
        force = force + los * load(projected[LOS], i)
        force = force + radial * load(projected[RADIAL], i)
        force = force + tangential * load(projected[TANGENTIAL], i)
        for _ in range(order):
            force = force * load(offset, i)
        store(dF_dw, i, load(dF_dw, i) + force)


@jit
def _of_velocity(views: Views, channel: Array, i: int) -> float:
    """[g(v) + g(-v)] / 2 for one particle of the batch, in any channel."""
    v = np.sqrt(views.projected[int(channel[VELOCITY_KIND]), i])
    forward = (channel[LOWEST] <= v < channel[HIGHEST]) * integer_power(v, channel[POWER])
    backward = (channel[LOWEST] <= -v < channel[HIGHEST]) * integer_power(-v, channel[POWER])
    return (forward + backward) / 2


@jit
def _deposit_channel(
    views: Views, cells: Cells, channel: int, cell: Any, offset: Array, w: Array, moments: Array
) -> None:
    """moments[cell, channel] += w g (1, x, x²) / 3, for one of the three views."""
    for i in range(w.size):
        x, at = offset[i], LANES * (peek(cell, i) * moments.shape[1] + channel)
        weight = w[i] * _of_velocity(views, cells.channels[channel], i) / _AXES
        store(moments, at, load(moments, at) + quad(1.0, x, x * x, 0.0) * splat(weight))


@jit
def _dF_dlog_distance(views: Views, cells: Cells, kernels: Kernels, population: int) -> float:
    """∂F/∂ln D. Angles fall as 1/D, and a sum S of proper motions to a power p falls as D^-p."""
    gradient = shift_gradient(kernels, population) if views.angle_unit else 0.0
    dF_dsums, sums = kernels.dF_dsums[population], kernels.sums[population]
    for channel in range(len(sums)):
        row = cells.channels[channel]
        if views.motion_unit and row[VELOCITY_KIND] > LOS:
            for k in range(sums.shape[1]):
                gradient -= row[POWER] * dF_dsums[channel, k] * sums[channel, k]
    return gradient
