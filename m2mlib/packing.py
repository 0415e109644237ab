"""Lay out observations and potentials as the plain arrays that the compiled loop takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import potentials
from .checks import Array
from .compiled import motion
from .compiled.cells import STRADDLES, Cells
from .compiled.loop import POTENTIAL
from .compiled.objective import Points
from .compiled.simd import LANES
from .compiled.windows import Windows
from .kernels import Kernel
from .model import Model
from .observations import Observations
from .outside import SelfGravity

_BUCKETS_PER_CELL = 256  # so that few particles share a bucket with an edge
_TABLE_NODES = 4096
_CLOSED_FORMS: dict[type, tuple[int, float]] = {
    potentials.Harmonic: (motion.FREQUENCY, 1.0),
    potentials.Halo: (motion.UNIFORM, potentials.STIFFNESS_PER_DENSITY),
    potentials.Sheet: (motion.SHEET, potentials.PULL_PER_SURFACE_DENSITY),
    potentials.Slab: (motion.SLAB, potentials.STIFFNESS_PER_DENSITY),
    SelfGravity: (motion.MIRRORED_PARTICLES, potentials.PULL_PER_SURFACE_DENSITY),
}


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector of four straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    skip = -raw.ctypes.data // 8 % 8
    return raw[skip : skip + size].reshape(shape)


def padded(values: Array) -> Array:
    """A copy whose last axis is filled up with zeros to a whole number of vectors."""
    count = values.shape[-1]
    result = aligned(*values.shape[:-1], count + -count % LANES)
    result[..., :count] = values
    return result


def _kernel_rows(z: Array, kernel: Kernel) -> Array:
    return np.column_stack(np.broadcast_arrays(z, kernel.reach, *kernel.coefficients))


def pack_data(
    data: Observations, populations: int, particles: int, *, slopes: bool
) -> tuple[Cells, Windows, Points]:
    """Pack `data`. `slopes` adds the kernels that stand in for bins in the force on zsun."""
    own = np.vstack([_kernel_rows(c.z, c.kernel) for c in data])
    smooth = np.vstack([_kernel_rows(c.z, c.kernel.smooth if slopes else c.kernel) for c in data])
    kernels, window = np.unique(np.vstack([own, smooth]), axis=0, return_inverse=True)
    window, smooth_window = window.reshape(2, -1)
    stand_in = np.arange(len(kernels))
    stand_in[window] = smooth_window

    rows = [(0.0, -np.inf, np.inf, 0.0), (2.0, -np.inf, np.inf, 0.0)]
    rows += [
        (c.power, low, high, c.heliocentric)
        for c in data
        for low, high in zip(*c.velocity_bins, strict=True)
    ]
    channels = {row: index for index, row in enumerate(dict.fromkeys(rows))}
    shape = populations, len(channels)

    cells = _cells(kernels, np.array(list(channels), dtype=float), shape, particles)
    points = _points(data, populations, window, [channels[row] for row in rows[2:]])
    return cells, _windows(kernels, cells.edges, stand_in, shape), points


def _cells(kernels: Array, channels: Array, shape: tuple[int, int], particles: int) -> Cells:
    centre, reach = kernels[:, 0], kernels[:, 1]
    if np.any(reach < 1e-9 * np.abs(centre)):
        raise ValueError("A kernel is over 10⁹ times narrower than its height. Check their units.")
    inner = np.unique([centre - reach, centre + reach])
    buckets = min(_BUCKETS_PER_CELL * inner.size, 2**16)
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
        index=np.zeros(particles, dtype=np.uint32),
        v2=aligned(particles),
        moments=aligned(*shape, inner.size + 1, LANES),
        forces=aligned(*shape, inner.size + 1, LANES),
    )


def _windows(kernels: Array, edges: Array, stand_in: Any, shape: tuple[int, int]) -> Windows:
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
    sums, sum_slopes, pulls = np.zeros((3, *shape, len(kernels)))
    return Windows(
        groups=np.array(groups, dtype=np.int64),
        ends=ends,
        shapes=padded(np.column_stack([a + b * shift**2, 2 * b * shift, b])),
        slopes=padded(np.column_stack([-2 * b * shift, -2 * b])),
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
    stars, predicted, residual, pull = np.zeros((4, sum(sizes)))
    return Points(
        window=window.astype(np.uint32),
        channel=np.array(channel, dtype=np.uint32),
        per_star=data.per_star,
        mix=np.repeat([c.mix(populations) for c in data], sizes, axis=0).T.copy(),
        value=data.value,
        inverse_variance=data.error**-2.0,
        blocks=np.array(blocks, dtype=np.int64).reshape(-1, 3),
        precision=precision,
        stars=stars,
        predicted=predicted,
        residual=residual,
        pull=pull,
    )


def is_tabulated(potential: potentials.Potential) -> bool:
    """Whether any term has no compiled closed form."""
    return any(type(term) not in _CLOSED_FORMS for term in potential.terms)


def pack_field(
    model: Model, pace: Array, *, toward: Mapping[str, float], mirrored: bool = True
) -> motion.Field:
    """Pack the potential. A term with no closed form becomes a table of its force.

    Such a table is exact at the model's parameters and at each value in `toward`, and is linear in
    the parameter in between.
    """
    names = list(model.parameters)
    scale = 2 * float(np.mean(np.abs(model.particles.z))) or 1.0
    x = np.linspace(0, motion.TABLE_END, _TABLE_NODES)
    heights = scale * x / (1 - x)
    rows: list[tuple[int, int, float, Array]] = []
    first = POTENTIAL
    for term in model.potential.terms:
        if type(term) in _CLOSED_FORMS:
            kind, constant = _CLOSED_FORMS[type(term)]
            unmirrored = kind == motion.MIRRORED_PARTICLES and not mirrored
            rows.append((motion.PARTICLES if unmirrored else kind, first, constant, 0 * x))
        else:
            force = term.force(heights)
            rows.append((motion.TABLE, 0, 0.0, force))
            for index, (own, value) in enumerate(term.parameters.items(), first):
                if (other := toward.get(names[index], value)) != value:
                    change = term.with_parameters(**{own: other}).force(heights) - force
                    rows.append((motion.TABLE_CHANGE, index, value, change / (other - value)))
        first += len(term.parameters)
    kinds, firsts, constants, tables = map(np.array, zip(*rows, strict=True))
    if not np.all(np.isfinite(tables)):
        raise ValueError(
            f"The force of {model.potential!r} is not finite everywhere below |z| = "
            f"{heights[-1]:.3g}. Write it so that it does not overflow there."
        )
    sorted_count = pace.size if kinds.max() >= motion.MIRRORED_PARTICLES else 0
    order = np.tile(np.arange(sorted_count, dtype=np.uint32), (2, 1))
    return motion.Field(kinds, firsts, constants, tables, scale, pace, order, np.zeros(order.shape))
