"""Sums over particles through many kernels, at a cost that does not grow with their number.

The sums are S_k = Σ_i w_i g(v_i) K_k(z_i), for kernels K_k of a coordinate z. Each function of
velocity g is called a channel, and channel 0 is g = 1.

Every kernel is a parabola that is cut off at two edges. All the edges together cut z into cells,
and within a cell every kernel is one parabola or zero. So each cell only has to hold the moments

    M = Σ w g (1, x, x²),    where x is a particle's distance above the cell's lower edge,

and every S_k is a linear combination of them. In the other direction, Σ_k (∂F/∂S_k) K_k(z) is one
parabola in each cell, from which a particle reads ∂F/∂w.

A geometry's `deposit` fills the moments, and its `gather` reads the parabolas. This module has the
two steps in between: `sums_from_moments`, and its transpose `parabolas_from_gradients`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .jit import LANES, aligned, jit, jit_hot, padded
from .simd import load, peek, quad, splat, store, transpose

UNWEIGHTED = 0  # the channel g = 1
# The columns of `Cells.channels`. A channel is g = v^POWER for LOWEST ≤ v < HIGHEST, and 0 outside.
# VELOCITY_KIND is a number by which the geometry knows which velocity v is meant.
POWER, LOWEST, HIGHEST, VELOCITY_KIND = range(4)
# The columns of a table of kernels. Each is PEAK + CURVATURE (z - CENTRE)² within its REACH.
CENTRE, REACH, PEAK, CURVATURE = range(4)
CONSTANT, LINEAR, QUADRATIC = range(3)  # the places of 1, x and x² in a vector of four

_HAS_AN_EDGE = 2**15  # the flag on a bucket of the look-up table that two cells share
_BUCKETS_PER_CELL = 256  # so that few particles are in such a bucket
_MOST_BUCKETS = 2**16
_PARTICLES_PER_GRID_CELL = 20  # with fewer, a uniform grid's extra cells cost more than they save
_FEWEST_GRID_CELLS = 40  # with fewer, successive particles wait to write to the same cell
_MOST_SUBDIVISIONS = 8  # of the narrowest gap between edges, in the search for a uniform grid
_ROUNDING = 1e-11  # in grid spacings
_LOW, _ANCHOR, _HIGH, _FIRST_ROW = range(4)  # the columns of `Kernels.groups`
_LEFT, _RIGHT = range(2)  # the columns of `Kernels.edge_rows`


class Cells(NamedTuple):
    """The cells and their contents. No kernel reaches the first cell or the last."""

    edges: Array  # (cells + 1,) the lower edges, and then NaN, which no coordinate is above
    spacing: float  # of the edges if they are a uniform grid, and otherwise 0
    lookup: Any  # (buckets,) for uneven edges: the lowest cell in each bucket of equal width
    bucket_width: float
    curved: bool  # whether any kernel is more than a constant, and so needs x and x²
    channels: Array  # (channels, 4)
    moments: Array  # (populations, cells, channels, 4) Σ w g (1, x, x²)
    parabolas: Array  # (populations, cells, channels, 4) ∂F/∂(w g), as coefficients of (1, x, x²)


class Kernels(NamedTuple):
    """The distinct kernels, and their sums.

    Kernels that contain a common cell edge form a group, and that edge is the group's anchor. The
    moments are accumulated outward from the anchor, so a kernel's moments are those up to its left
    edge plus those up to its right edge. Nothing is subtracted, and no moment is taken about a
    distant point, so narrow kernels keep their precision however far apart they are.
    """

    groups: Any  # (groups, 4) the lowest edge, the anchor, the highest edge, and the first row
    running: Array  # (rows, 4) workspace: a row for each edge of each group
    from_anchor: Array  # (rows,) the position of that edge, less the anchor's
    edge_rows: Any  # (kernels, 2) the rows of each kernel's two edges
    coefficients: Array  # (kernels, 4) K as a parabola about its anchor
    slope_coefficients: Array  # (kernels, 4) the same for the derivative of K as it shifts
    differentiable: Any  # (kernels,) the kernel whose derivative is used for this one's
    sums: Array  # (populations, channels, kernels) S
    sum_slopes: Array  # (populations, channels, kernels) the derivative of S as the kernel shifts
    dF_dsums: Array  # (populations, channels, kernels)


def make_cells(
    kernels: Array, channels: Array, populations: int, particles: int, *, continuous: bool
) -> Cells:
    """The cells for a table of `kernels`.

    If all kernels are `continuous` and their edges lie on a uniform grid, that grid gives the
    cells, and a particle's cell is found by arithmetic. Rounding then decides the side of a
    particle that is on an edge, which would matter to a top hat.
    """
    centre, reach = kernels[:, CENTRE], kernels[:, REACH]
    if np.any(reach < 1e-9 * np.abs(centre)):
        raise ValueError(
            "A kernel is over 10⁹ times narrower than the height or radius at which it is centred. "
            "Give the kernel's width and that position in the same unit."
        )
    inner = np.unique([centre - reach, centre + reach])
    buckets = min(_BUCKETS_PER_CELL * inner.size, _MOST_BUCKETS)
    bucket_width = np.ptp(inner) / (buckets - 4)
    if count := continuous and _uniform_grid_size(inner, particles):
        # As many cells again on either side spread out the particles that no kernel sees.
        spacing = np.ptp(inner) / count
        edges = inner[0] + spacing * np.arange(-count, 2 * count)
        lookup = np.zeros(0)
    else:
        spacing = 0.0
        edges = np.append(inner[0] - 2 * bucket_width, inner)
        starts = edges[0] + bucket_width * np.arange(buckets)
        # The margins of 1% cover rounding in a particle's bucket.
        lowest = np.searchsorted(inner, starts - 0.01 * bucket_width)
        highest = np.searchsorted(inner, starts + 1.01 * bucket_width)
        lookup = lowest + _HAS_AN_EDGE * (lowest != highest)
    shape = populations, edges.size, len(channels), LANES
    return Cells(
        edges=np.append(edges, np.nan),
        spacing=float(spacing),
        lookup=lookup.astype(np.uint16),
        bucket_width=float(bucket_width),
        curved=bool(kernels[:, CURVATURE].any()),
        channels=channels,
        moments=aligned(*shape),
        parabolas=aligned(*shape),
    )


def _uniform_grid_size(edges: Array, particles: int) -> int:
    """The number of cells in a coarse uniform grid through all `edges`, or 0 if there is none."""
    gaps, span = np.diff(edges), np.ptp(edges)
    narrowest = gaps[gaps > 1e-9 * span].min()  # two kernels may share an edge but for rounding
    for subdivisions in range(1, _MOST_SUBDIVISIONS + 1):
        count = round(subdivisions * span / narrowest)
        count *= int(np.ceil(_FEWEST_GRID_CELLS / count))
        places = (edges - edges[0]) * count / span
        on_the_grid = np.allclose(places, places.round(), rtol=0, atol=_ROUNDING)
        if on_the_grid and count * _PARTICLES_PER_GRID_CELL <= particles:
            return count
    return 0


def make_kernels(kernels: Array, cells: Cells, differentiable: Any, *, stretch: bool) -> Kernels:
    """Group a table of `kernels`.

    As the observer moves, they all shift together, or they `stretch` in proportion to z.
    """
    centre, reach, peak, curvature = kernels.T
    ends = np.array([centre - reach, centre + reach])
    left, right = np.searchsorted(cells.edges, ends - cells.spacing / 2)
    groups: list[list[int]] = []
    from_anchor: list[float] = []
    edge_rows = np.zeros((len(kernels), 2), dtype=np.uint32)
    anchors = np.zeros(len(kernels))
    ungrouped = np.ones(len(kernels), dtype=bool)
    while ungrouped.any():
        anchor = right[ungrouped].min()
        members = ungrouped & (left <= anchor)
        low, high, first_row = left[members].min(), right[members].max(), len(from_anchor)
        groups.append([low, anchor, high, first_row])
        edge_rows[members] = np.column_stack([left[members], right[members]]) - low + first_row
        anchors[members] = cells.edges[anchor]
        from_anchor.extend(cells.edges[low : high + 1] - cells.edges[anchor])
        ungrouped &= ~members

    # With x = z - anchor, K = peak + curvature (x + d)², and -dK/dz = constant + linear x.
    d = anchors - centre
    coefficients = [peak + curvature * d**2, 2 * curvature * d, curvature]
    constant, linear = -2 * curvature * d, -2 * curvature
    slope = [constant, linear]
    if stretch:  # -z dK/dz
        slope = [constant * anchors, constant + linear * anchors, linear]
    shape = len(cells.moments), len(cells.channels), len(kernels)
    return Kernels(
        groups=np.array(groups, dtype=np.int64),
        running=aligned(len(from_anchor), LANES),
        from_anchor=np.array(from_anchor),
        edge_rows=edge_rows,
        coefficients=padded(np.column_stack(coefficients)),
        slope_coefficients=padded(np.column_stack(slope)),
        differentiable=differentiable.astype(np.uint32),
        sums=np.zeros(shape),
        sum_slopes=np.zeros(shape),
        dF_dsums=np.zeros(shape),
    )


@jit
def clear(array: Array) -> None:
    """Zero a contiguous array whose size is a multiple of four."""
    for i in range(0, array.size, LANES):
        store(array, i, splat(0.0))


@jit
def integer_power(v: float, power: float) -> float:
    """v to a small whole `power`."""
    result = 1.0
    for _ in range(int(power)):
        result *= v
    return result


@jit
def parabola_at(parabola: Array, x: float) -> float:
    """a + b x + c x², for the coefficients (a, b, c)."""
    return parabola[CONSTANT] + x * (parabola[LINEAR] + x * parabola[QUADRATIC])


@jit
def _clipped(place: float, highest: float) -> float:
    place = place if place > 0.0 else 0.0  # in this form, NaN goes to 0 too
    return place if place < highest else highest


@jit_hot
def locate(cells: Cells, z: Array, shift: float, cell: Any, offset: Array) -> None:
    """Fill in the `cell` that holds each z - `shift`, and the `offset` x above its lower edge."""
    edges, lookup, spacing = cells.edges, cells.lookup, cells.spacing
    bottom = edges[0]
    if spacing:
        per_cell, last_cell = 1 / spacing, edges.size - 2.0
        for i in range(z.size):
            place = _clipped((z[i] - shift - bottom) * per_cell, last_cell)
            cell[i] = np.int32(place)
            offset[i] = (place - np.floor(place)) * spacing
        return

    per_bucket, last_bucket = 1 / cells.bucket_width, lookup.size - 1.0
    for i in range(z.size):  # for now, `cell` holds the bucket
        cell[i] = np.int32(_clipped((z[i] - shift - bottom) * per_bucket, last_bucket))
    for i in range(z.size):
        found = peek(lookup, peek(cell, i))
        if found >= _HAS_AN_EDGE:
            found -= _HAS_AN_EDGE
            while z[i] - shift >= peek(edges, found + 1):
                found += 1
        cell[i] = found
        offset[i] = z[i] - shift - peek(edges, found)


@jit
def _moments_about_anchor(moments: Array, at: int, from_anchor: float) -> Any:
    """Shift a cell's moments by d = `from_anchor`: (M₀, M₁ + d M₀, M₂ + 2 d M₁ + d² M₀)."""
    d = splat(from_anchor)
    d_m0 = d * splat(peek(moments, at + CONSTANT))
    m1 = splat(peek(moments, at + LINEAR))
    return load(moments, at) + d_m0 * quad(0, 1, 0, 0) + (d_m0 + m1 + m1) * d * quad(0, 0, 1, 0)


@jit
def sums_from_moments(cells: Cells, kernels: Kernels, population: int, channel: int) -> None:
    """S_k = (the coefficients of K_k) · (the moments of the cells within K_k), and its slope."""
    moments, running, from_anchor = cells.moments[population], kernels.running, kernels.from_anchor
    stride, first = LANES * len(cells.channels), LANES * channel
    for g in range(len(kernels.groups)):
        group = kernels.groups[g]
        anchor, to_row = group[_ANCHOR], group[_FIRST_ROW] - group[_LOW]
        store(running, LANES * (to_row + anchor), splat(0.0))
        total = splat(0.0)
        for cell in range(anchor - 1, group[_LOW] - 1, -1):  # leftward from the anchor
            d = peek(from_anchor, to_row + cell)
            total = total + _moments_about_anchor(moments, first + stride * cell, d)
            store(running, LANES * (to_row + cell), total)
        total = splat(0.0)
        for cell in range(anchor, group[_HIGH]):  # rightward
            d = peek(from_anchor, to_row + cell)
            total = total + _moments_about_anchor(moments, first + stride * cell, d)
            store(running, LANES * (to_row + cell + 1), total)

    sums, slopes = kernels.sums[population, channel], kernels.sum_slopes[population, channel]
    for k in range(sums.size):
        left, right = kernels.edge_rows[k, _LEFT], kernels.edge_rows[k, _RIGHT]
        value = slope = 0.0
        for order in range(QUADRATIC + 1):
            moment = running[left, order] + running[right, order]
            value += kernels.coefficients[k, order] * moment
            slope += kernels.slope_coefficients[k, order] * moment
        sums[k], slopes[k] = value, slope


@jit
def _add_about_lower_edge(parabolas: Array, at: int, from_anchor: float, parabola: Any) -> None:
    """Add (a, b, c), shifted by d = `from_anchor`: (a + b d + c d², b + 2 c d, c)."""
    _, b, c, _ = transpose(parabola, parabola, parabola, parabola)  # each in all four lanes
    d = splat(from_anchor)
    change = (b + c * d) * d * quad(1, 0, 0, 0) + c * d * quad(0, 2, 0, 0)
    store(parabolas, at, load(parabolas, at) + parabola + change)


@jit
def parabolas_from_gradients(cells: Cells, kernels: Kernels, population: int, channel: int) -> None:
    """Add Σ_k (∂F/∂S_k) K_k(z) to the parabola of each cell."""
    dF_dsums, running = kernels.dF_dsums[population, channel], kernels.running
    clear(running)
    for k in range(dF_dsums.size):  # each kernel's parabola is entered at its two edges
        parabola = load(kernels.coefficients, LANES * k) * splat(dF_dsums[k])
        for side in _LEFT, _RIGHT:
            at = LANES * peek(kernels.edge_rows, 2 * k + side)
            store(running, at, load(running, at) + parabola)

    parabolas, from_anchor = cells.parabolas[population], kernels.from_anchor
    stride, first = LANES * len(cells.channels), LANES * channel
    for g in range(len(kernels.groups)):
        group = kernels.groups[g]
        anchor, to_row = group[_ANCHOR], group[_FIRST_ROW] - group[_LOW]
        total = splat(0.0)
        for cell in range(group[_LOW], anchor):  # from the left, inward to the anchor
            total = total + load(running, LANES * (to_row + cell))
            d = peek(from_anchor, to_row + cell)
            _add_about_lower_edge(parabolas, first + stride * cell, d, total)
        total = splat(0.0)
        for cell in range(group[_HIGH] - 1, anchor - 1, -1):  # from the right
            total = total + load(running, LANES * (to_row + cell + 1))
            d = peek(from_anchor, to_row + cell)
            _add_about_lower_edge(parabolas, first + stride * cell, d, total)


@jit
def shift_gradient(kernels: Kernels, population: int) -> float:
    """∂F/∂s = Σ_k (∂F/∂S_k) ∂S_k/∂s, where s shifts the kernels or is ln of their stretch."""
    dF_dsums, slopes = kernels.dF_dsums[population], kernels.sum_slopes[population]
    total = 0.0
    for channel in range(len(slopes)):
        for k in range(slopes.shape[1]):
            total += dF_dsums[channel, k] * slopes[channel, kernels.differentiable[k]]
    return total
