"""Lay out observations as the plain arrays that the compiled loop takes."""

from typing import Any

import numpy as np

from ..checks import Array
from ..compiled.cells import STRADDLES, Cells
from ..compiled.objective import Meter, Points
from ..compiled.team import Team
from ..compiled.windows import Windows
from ..numerics.jit import LANES, aligned, padded
from .observations import Observations

_BUCKETS_PER_CELL = 256  # so that few particles share a bucket with an edge
_MOST_BUCKETS = 2**16


def pack_data(data: Observations, populations: int, particles: int, *, slopes: bool) -> Meter:
    """Pack `data`. `slopes` adds the kernels that stand in for bins in the observer's force."""
    own = np.vstack([c.kernel.rows(c.coordinate) for c in data])
    smooth = np.vstack([(c.kernel.smooth if slopes else c.kernel).rows(c.coordinate) for c in data])
    kernels, window = np.unique(np.vstack([own, smooth]), axis=0, return_inverse=True)
    window, smooth_window = window.reshape(2, -1)
    stand_in = np.arange(len(kernels))
    stand_in[window] = smooth_window

    rows = [row for constraint in data for row in data.geometry.channels(constraint)]
    distinct = dict.fromkeys([*data.geometry.fast_channels, *rows])
    channels = {row: index for index, row in enumerate(distinct)}
    shape = populations, len(channels)

    cells = _cells(kernels, np.array(list(channels), dtype=float), shape)
    points = _points(data, populations, window, [channels[row] for row in rows])
    geometry = data.geometry
    windows = _windows(kernels, cells.edges, stand_in, shape, stretching=geometry.stretching)
    room = geometry.room(data, particles, cells.edges, kernels)
    return Meter(cells, windows, points, room, team_of_one(np.array([0, particles]), cells.moments))


def team_of_one(cuts: Any, moments: Array) -> Team:
    """One thread, for the blocks of particles between `cuts`."""
    blocks = len(cuts) - 1
    return Team(
        0,
        0,
        blocks,
        cuts,
        aligned(2 * (blocks > 1), blocks, *moments.shape),
        np.zeros((1, 16), np.int64),
    )


def _cells(kernels: Array, channels: Array, shape: tuple[int, int]) -> Cells:
    centre, reach, *_ = kernels.T
    if np.any(reach < 1e-9 * np.abs(centre)):
        raise ValueError("A kernel is over 10⁹ times narrower than its height. Check their units.")
    inner = np.unique([centre - reach, centre + reach])
    buckets = min(_BUCKETS_PER_CELL * inner.size, _MOST_BUCKETS)
    width = (inner[-1] - inner[0]) / (buckets - 4)
    bottom = inner[0] - 2 * width
    # The margins cover rounding in a particle's bucket.
    starts = bottom + width * np.arange(buckets)
    lowest, highest = np.searchsorted(inner, [starts - 0.01 * width, starts + 1.01 * width])
    return Cells(
        edges=np.concatenate([[bottom], inner, [np.nan]]),
        lookup=(lowest + STRADDLES * (lowest != highest)).astype(np.uint16),
        per_bucket=float(1 / width),
        channels=channels,
        moments=aligned(*shape, inner.size + 1, LANES),
        forces=aligned(*shape, inner.size + 1, LANES),
    )


def _windows(
    kernels: Array, edges: Array, stand_in: Any, shape: tuple[int, int], *, stretching: bool
) -> Windows:
    centre, reach, a, b = kernels.T
    first, last = np.searchsorted(edges, [centre - reach, centre + reach])
    groups: list[list[int]] = []
    offsets: list[float] = []
    ends, shift = np.zeros((len(kernels), 2), dtype=np.uint32), np.zeros(len(kernels))
    waiting = np.ones(len(kernels), dtype=bool)
    while waiting.any():
        anchor = last[waiting].min()
        members = waiting & (first <= anchor)
        low, high = first[members].min(), last[members].max()
        groups.append([low, anchor, high, len(offsets)])
        ends[members] = np.column_stack([first[members], last[members]]) - low + len(offsets)
        shift[members] = edges[anchor] - centre[members]
        offsets.extend(edges[low : high + 1] - edges[anchor])
        waiting &= ~members
    slope, curve, anchors = -2 * b * shift, -2 * b, centre + shift
    # A stretch slides each part of a kernel in proportion to its coordinate.
    slopes = [slope * anchors, slope + curve * anchors, curve] if stretching else [slope, curve]
    sums, sum_slopes, pulls = np.zeros((3, *shape, len(kernels)))
    return Windows(
        groups=np.array(groups, dtype=np.int64),
        ends=ends,
        shapes=padded(np.column_stack([a + b * shift**2, 2 * b * shift, b])),
        slopes=padded(np.column_stack(slopes)),
        stand_in=stand_in.astype(np.uint32),
        offsets=np.array(offsets),
        slots=aligned(len(offsets), LANES),
        sums=sums,
        sum_slopes=sum_slopes,
        pulls=pulls,
    )


def _points(data: Observations, populations: int, window: Any, channel: list[int]) -> Points:
    sizes = [len(constraint) for constraint in data]
    blocks: list[tuple[int, int, int]] = []
    precision = np.zeros(0)
    for constraint, first in zip(data, np.cumsum(sizes) - sizes, strict=True):
        if constraint.covariance is not None:
            blocks.append((first, len(constraint), precision.size))
            scale = np.outer(constraint.error, constraint.error)
            precision = np.append(precision, np.linalg.inv(constraint.covariance / scale) / scale)
    block_first, block_size, block_start = np.array(blocks, np.int64).reshape(-1, 3).T.copy()
    stars, predicted, residual, pull = np.zeros((4, sum(sizes)))
    return Points(
        window=window.astype(np.uint32),
        channel=np.array(channel, dtype=np.uint32),
        per_star=data.per_star,
        mix=np.hstack([np.outer(c.mix(populations), c.factor) for c in data]),
        value=data.value,
        inverse_variance=data.error**-2.0,
        block_first=block_first,
        block_size=block_size,
        block_start=block_start,
        precision=precision,
        stars=stars,
        predicted=predicted,
        residual=residual,
        pull=pull,
    )
