"""χ² of a snapshot, and its gradient by the weights and the observer's parameters."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .cells import (
    EDGE,
    PLAIN,
    POWER,
    ZSUN,
    Cells,
    deposit,
    deposit_others,
    gather,
    gather_others,
    locate,
)
from .jit import jit, jit_sums
from .simd import LANES, splat, store
from .sky import COMPONENT, DISTANCE, LOS, deposit_views, gather_views
from .team import Team, add_up, next_half, span_of
from .windows import Windows, collect, spread


class Points(NamedTuple):
    """The data points. All arrays have the shape (points,) unless noted."""

    window: Any
    channel: Any
    per_star: Any
    mix: Array  # (populations, points)
    value: Array
    inverse_variance: Array
    block_first: Any  # (blocks,) the first point of each block of correlated points
    block_size: Any  # (blocks,)
    block_start: Any  # (blocks,) where it starts in `precision`
    precision: Array  # the inverse covariances, flattened
    stars: Array  # Σ w K
    predicted: Array  # NaN for a mean over no particles
    residual: Array
    pull: Array  # ∂F/∂predicted


@jit
def _clear(array: Array) -> None:
    """Zero a contiguous array whose size is a multiple of four."""
    for i in range(0, array.size, LANES):
        store(array, i, splat(0.0))


class Meter(NamedTuple):
    """All that measures particles against the data."""

    cells: Cells
    windows: Windows
    points: Points
    view: Any  # a sphere's View
    team: Team


@jit
def _deposit(
    meter: Meter,
    position: Array,
    velocity: Array,
    w: Array,
    theta: Array,
    block: int,
    moments: Array,
) -> None:
    cells, first, last = meter.cells, meter.team.cuts[block], meter.team.cuts[block + 1]
    _clear(moments)
    if position.ndim == 1:
        index, z, v = cells.index[first:last], position[first:last], velocity[first:last]
        locate(cells, z, theta[ZSUN], index)
        for p in range(len(w)):
            deposit(cells, index, z, v, w[p, first:last], theta[ZSUN], moments[p])
            deposit_others(cells, index, z, v, w[p, first:last], theta, moments[p])
    else:
        for p in range(len(w)):
            deposit_views(
                cells,
                meter.view,
                position,
                velocity,
                w[p],
                (first, last),
                theta[DISTANCE],
                moments[p],
            )


@jit
def predict(meter: Meter, position: Array, velocity: Array, w: Array, theta: Array) -> None:
    """Fill in the predictions and residuals. A mean over no particles has no residual."""
    cells, windows, points, _, team = meter
    alone = team.cuts.size == 2
    for block in range(team.first_block, team.last_block):
        moments = cells.moments if alone else team.sums[next_half(team), block]
        _deposit(meter, position, velocity, w, theta, block, moments)
    if not alone:
        add_up(team, cells.moments)
    predicted, stars = points.predicted, points.stars
    for j in range(stars.size):
        predicted[j] = stars[j] = 0.0
    for p in range(len(w)):
        moments, sums, mix = cells.moments[p], windows.sums[p], points.mix[p]
        for channel in range(len(moments)):
            collect(windows, moments[channel], sums[channel], windows.sum_slopes[p, channel])
        for j in range(stars.size):
            predicted[j] += mix[j] * sums[points.channel[j], points.window[j]]
            stars[j] += mix[j] * sums[PLAIN, points.window[j]]
    for j in range(stars.size):
        empty = points.per_star[j] & (stars[j] <= 0.0)
        predicted[j] = np.nan if empty else predicted[j] / (stars[j] if points.per_star[j] else 1.0)
        points.residual[j] = 0.0 if empty else predicted[j] - points.value[j]


@jit_sums
def weigh(points: Points, residual: Array) -> float:
    """Set pull = -C⁻¹ residual, and return χ²."""
    pull = points.pull
    for j in range(pull.size):
        pull[j] = -residual[j] * points.inverse_variance[j]
    for block in range(points.block_first.size):
        first, size = points.block_first[block], points.block_size[block]
        for j in range(size):
            row, part = points.precision[points.block_start[block] + j * size :], residual[first:]
            total = 0.0
            for k in range(size):
                total -= row[k] * part[k]
            pull[first + j] = total
    chi2 = 0.0
    for j in range(pull.size):
        chi2 -= pull[j] * residual[j]
    return chi2


@jit
def _pull_on_cells(meter: Meter, p: int) -> float:
    """Fill in one population's forces, and return ∂F by the sliding of its kernels."""
    cells, windows, points, _, _ = meter
    pulls, slopes, sliding = windows.pulls[p], windows.sum_slopes[p], 0.0
    pulls[:] = 0.0
    for j in range(points.pull.size):
        pull, window = points.pull[j] * points.mix[p, j], points.window[j]
        if points.per_star[j]:
            if points.stars[j] <= 0.0:
                continue
            pull /= points.stars[j]
            pulls[PLAIN, window] -= pull * points.predicted[j]
        pulls[points.channel[j], window] += pull
    for channel in range(len(pulls)):
        spread(windows, pulls[channel], cells.forces[p, channel])
        for k in range(pulls.shape[1]):
            sliding += pulls[channel, k] * slopes[channel, windows.stand_in[k]]
    return sliding


@jit
def _on_log_distance(meter: Meter, p: int, sliding: float) -> float:
    """Farther away, both angles and proper motions are smaller."""
    pulls, sums, force = (
        meter.windows.pulls[p],
        meter.windows.sums[p],
        sliding * (meter.view.angle > 0),
    )
    for channel in range(len(pulls) if meter.view.motion else 0):
        kind = meter.cells.channels[channel]
        for k in range(pulls.shape[1] if kind[COMPONENT] > LOS else 0):
            force -= kind[POWER] * pulls[channel, k] * sums[channel, k]
    return force


@jit
def differentiate(
    meter: Meter, position: Array, velocity: Array, w: Array, theta: Array, gradient: Array
) -> tuple[float, float]:
    """After `predict` and `weigh`: fill `gradient` with ∂F/∂w, and return ∂F by the observer."""
    cells, (first, last) = meter.cells, span_of(meter.team)
    _clear(cells.forces)
    on_first = on_second = 0.0
    for p in range(len(w)):
        sliding, forces = _pull_on_cells(meter, p), cells.forces[p]
        if position.ndim == 1:
            index, z, v = cells.index[first:last], position[first:last], velocity[first:last]
            for cell in range(forces.shape[1]):
                forces[PLAIN, cell, EDGE] = cells.edges[cell]  # the spare lane saves a look-up
            out = gradient[p, first:last]
            gather(index, z, v, theta[ZSUN], forces, out)
            on_first += sliding
            on_second += gather_others(cells, index, z, v, w[p, first:last], theta, forces, out)
        else:
            gather_views(
                cells,
                meter.view,
                position,
                velocity,
                (first, last),
                theta[DISTANCE],
                forces,
                gradient[p],
            )
            on_first += (
                _on_log_distance(meter, p, sliding) / theta[DISTANCE] if theta[DISTANCE] else 0.0
            )
    return on_first, on_second
