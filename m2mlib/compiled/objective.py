"""χ² of a snapshot, and its gradient by the weights, zsun and vsun."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .cells import (
    EDGE,
    FAST_CHANNELS,
    PLAIN,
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


@jit
def predict(
    cells: Cells, windows: Windows, points: Points, z: Array, v: Array, w: Array, sun: Array
) -> None:
    """Fill in the predictions and residuals. A mean over no particles has no residual."""
    locate(cells, z, v, sun[ZSUN])
    _clear(cells.moments)
    predicted, stars = points.predicted, points.stars
    for j in range(stars.size):
        predicted[j] = stars[j] = 0.0
    for p in range(len(w)):
        moments, sums, mix = cells.moments[p], windows.sums[p], points.mix[p]
        deposit(cells, z, w[p], sun[ZSUN], moments)
        if len(moments) > FAST_CHANNELS:
            deposit_others(cells, z, v, w[p], sun, moments)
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
def differentiate(
    cells: Cells,
    windows: Windows,
    points: Points,
    z: Array,
    v: Array,
    w: Array,
    sun: Array,
    gradient: Array,
) -> tuple[float, float]:
    """After `predict` and `weigh`: fill `gradient` with ∂F/∂w, and return ∂F/∂(zsun, vsun)."""
    _clear(cells.forces)
    on_zsun = on_vsun = 0.0
    for p in range(len(w)):
        pulls, forces, slopes = windows.pulls[p], cells.forces[p], windows.sum_slopes[p]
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
            spread(windows, pulls[channel], forces[channel])
            for k in range(pulls.shape[1]):
                on_zsun += pulls[channel, k] * slopes[channel, windows.stand_in[k]]
        for cell in range(forces.shape[1]):
            forces[PLAIN, cell, EDGE] = cells.edges[cell]  # the spare lane saves `gather` a look-up
        gather(cells, z, sun[ZSUN], forces, gradient[p])
        if len(pulls) > FAST_CHANNELS:
            on_vsun += gather_others(cells, z, v, w[p], sun, forces, gradient[p])
    return on_zsun, on_vsun
