"""χ² of a snapshot, and its gradient by the weights and the observer's parameters."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.jit import LANES, jit, jit_sums
from ..numerics.simd import splat, store
from .cells import PLAIN, POWER, Cells
from .dense import spread_pulls, sum_kernels
from .heights import VSUN, ZSUN, deposit, deposit_others, find_rows, gather, gather_others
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
    room: Any  # a disc's Rows, or a sphere's View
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
        rows, v = meter.room, velocity[first:last]
        index, above = rows.index[first:last], rows.above[first:last]
        find_rows(cells, rows, position[first:last], theta[ZSUN], index, above)
        for p in range(len(w)):
            deposit(rows, index, above, v, w[p, first:last], moments[p])
            deposit_others(cells, rows, index, above, v, w[p, first:last], theta[VSUN], moments[p])
    else:
        for p in range(len(w)):
            span, distance = (first, last), theta[DISTANCE]
            deposit_views(cells, meter.room, position, velocity, w[p], span, distance, moments[p])


@jit
def _sum_windows(meter: Meter, position: Array, velocity: Array, w: Array, theta: Array) -> None:
    cells, windows, _, room, team = meter
    if position.ndim == 1:  # noqa: SIM102 (the first test is made when compiling)
        if room.dense.size:
            for p in range(len(w)):
                sum_kernels(room.dense, position, velocity, w[p], theta[ZSUN], windows.sums[p])
            return
    alone = team.cuts.size == 2
    for block in range(team.first_block, team.last_block):
        into = cells.moments if alone else team.sums[next_half(team), block]
        _deposit(meter, position, velocity, w, theta, block, into)
    if not alone:
        add_up(team, cells.moments)
    for p in range(len(w)):
        moments, sums, slopes = cells.moments[p], windows.sums[p], windows.sum_slopes[p]
        for channel in range(len(moments)):
            collect(windows, moments[channel], sums[channel], slopes[channel])


@jit
def predict(meter: Meter, position: Array, velocity: Array, w: Array, theta: Array) -> None:
    """Fill in the predictions and residuals. A mean over no particles has no residual."""
    _sum_windows(meter, position, velocity, w, theta)
    points = meter.points
    predicted, stars = points.predicted, points.stars
    for j in range(stars.size):
        predicted[j] = stars[j] = 0.0
    for p in range(len(w)):
        sums, mix = meter.windows.sums[p], points.mix[p]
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
def _pull_on_windows(points: Points, p: int, pulls: Array) -> None:
    for channel in range(len(pulls)):
        for k in range(pulls.shape[1]):
            pulls[channel, k] = 0.0
    for j in range(points.pull.size):
        pull, window = points.pull[j] * points.mix[p, j], points.window[j]
        if points.per_star[j]:
            if points.stars[j] <= 0.0:
                continue
            pull /= points.stars[j]
            pulls[PLAIN, window] -= pull * points.predicted[j]
        pulls[points.channel[j], window] += pull


@jit
def _pull_on_cells(cells: Cells, windows: Windows, p: int) -> float:
    """Fill in one population's forces, and return ∂F by the sliding of its kernels."""
    pulls, slopes, sliding = windows.pulls[p], windows.sum_slopes[p], 0.0
    _clear(cells.forces[p])
    for channel in range(len(pulls)):
        spread(windows, pulls[channel], cells.forces[p, channel])
        for k in range(pulls.shape[1]):
            sliding += pulls[channel, k] * slopes[channel, windows.stand_in[k]]
    return sliding


@jit
def _on_log_distance(meter: Meter, p: int, sliding: float) -> float:
    """Farther away, both angles and proper motions are smaller."""
    pulls = meter.windows.pulls[p]
    sums = meter.windows.sums[p]
    force = sliding * (meter.room.angle > 0)
    for channel in range(len(pulls) if meter.room.motion else 0):
        kind = meter.cells.channels[channel]
        for k in range(pulls.shape[1] if kind[COMPONENT] > LOS else 0):
            force -= kind[POWER] * pulls[channel, k] * sums[channel, k]
    return force


@jit
def _gather_disc(
    meter: Meter, z: Array, v: Array, w: Array, theta: Array, p: int, out: Array
) -> tuple[float, float]:
    cells, windows, _, rows, team = meter
    if rows.dense.size:
        return spread_pulls(rows.dense, z, v, w, theta[ZSUN], windows.pulls[p], out), 0.0
    (first, last), forces = span_of(team), cells.forces[p]
    own = slice(first, last)
    on_zsun, index, above = _pull_on_cells(cells, windows, p), rows.index[own], rows.above[own]
    gather(rows, index, above, v[own], forces, out[own])
    vsun = theta[VSUN]
    return on_zsun, gather_others(cells, rows, index, above, v[own], w[own], vsun, forces, out[own])


@jit
def _gather_sphere(
    meter: Meter, position: Array, velocity: Array, distance: float, p: int, out: Array
) -> float:
    cells, windows, _, view, team = meter
    sliding = _pull_on_cells(cells, windows, p)
    gather_views(cells, view, position, velocity, span_of(team), distance, cells.forces[p], out)
    return _on_log_distance(meter, p, sliding) / distance if distance else 0.0


@jit
def differentiate(
    meter: Meter, position: Array, velocity: Array, w: Array, theta: Array, gradient: Array
) -> tuple[float, float]:
    """After `predict` and `weigh`: fill `gradient` with ∂F/∂w, and return ∂F by the observer."""
    on_first = on_second = 0.0
    for p in range(len(w)):
        _pull_on_windows(meter.points, p, meter.windows.pulls[p])
        if position.ndim == 1:
            on_zsun, on_vsun = _gather_disc(meter, position, velocity, w[p], theta, p, gradient[p])
            on_first, on_second = on_first + on_zsun, on_second + on_vsun
        else:
            on_first += _gather_sphere(meter, position, velocity, theta[DISTANCE], p, gradient[p])
    return on_first, on_second
