"""From cells to kernel sums and back, at a cost that is linear in the number of kernels.

A window is one kernel at one height. Windows are grouped so that all of a group contain one cell
edge, its anchor. Running sums outward from the anchor give any window of the group as a left part
plus a right part. Nothing is subtracted and no moment is taken about a distant point, so precision
does not depend on how far apart the heights are.
"""

from typing import Any, NamedTuple

from ..checks import Array
from ..numerics.jit import LANES, jit
from ..numerics.simd import load, peek, quad, splat, store, transpose
from .cells import CONSTANT, LINEAR, QUADRATIC

LOW, ANCHOR, HIGH, FIRST_SLOT = range(4)  # the columns of `Windows.groups`
LEFT, RIGHT = range(2)  # the columns of `Windows.ends`


class Windows(NamedTuple):
    """The windows and their groups. A slot holds the running sum at one edge of one group."""

    groups: Any  # (groups, 4) lowest edge, anchor, highest edge, and the slot of the lowest edge
    ends: Any  # (windows, 2) the slots of each window's edges
    shapes: Array  # (windows, 4) the kernel's coefficients of 1, x and x² about its anchor
    slopes: Array  # (windows, 4) the same for its derivative as it slides
    stand_in: Any  # (windows,) the window whose slope stands for this one's
    offsets: Array  # (slots,) the lower edge of the cell that a slot adds, less the anchor
    slots: Array  # (slots, 4)
    sums: Array  # (populations, channels, windows) Σ w K
    sum_slopes: Array  # (populations, channels, windows) Σ w times that derivative
    pulls: Array  # (populations, channels, windows) ∂F/∂sums


@jit
def _about_anchor(windows: Windows, moments: Array, cell: int, slot: int) -> Any:
    """One cell's moments, shifted from its lower edge to the anchor."""
    at, d = LANES * cell, splat(peek(windows.offsets, slot))
    m0, m1 = splat(peek(moments, at)) * d, splat(peek(moments, at + 1))
    return load(moments, at) + m0 * quad(0, 1, 0, 0) + (m0 + m1 + m1) * d * quad(0, 0, 1, 0)


@jit
def collect(windows: Windows, moments: Array, sums: Array, sum_slopes: Array) -> None:
    """Turn one channel's cell moments into the sums of all windows."""
    slots, groups = windows.slots, windows.groups
    for group in range(len(groups)):
        low, anchor, high = groups[group, LOW], groups[group, ANCHOR], groups[group, HIGH]
        base = groups[group, FIRST_SLOT] - low
        running = splat(0.0)
        store(slots, LANES * (base + anchor), running)
        for cell in range(anchor - 1, low - 1, -1):
            running = running + _about_anchor(windows, moments, cell, base + cell)
            store(slots, LANES * (base + cell), running)
        running = splat(0.0)
        for cell in range(anchor, high):
            running = running + _about_anchor(windows, moments, cell, base + cell)
            store(slots, LANES * (base + cell + 1), running)
    shapes, slopes = windows.shapes, windows.slopes
    for k in range(sums.size):
        left, right = windows.ends[k, LEFT], windows.ends[k, RIGHT]
        m0 = slots[left, CONSTANT] + slots[right, CONSTANT]
        m1 = slots[left, LINEAR] + slots[right, LINEAR]
        m2 = slots[left, QUADRATIC] + slots[right, QUADRATIC]
        sums[k] = shapes[k, CONSTANT] * m0 + shapes[k, LINEAR] * m1 + shapes[k, QUADRATIC] * m2
        sum_slopes[k] = (
            slopes[k, CONSTANT] * m0 + slopes[k, LINEAR] * m1 + slopes[k, QUADRATIC] * m2
        )


@jit
def _add_about_cell(forces: Array, cell: int, offset: float, parabola: Any) -> None:
    """Add a parabola about the anchor to one about the cell's lower edge."""
    _, p1, p2, _ = transpose(parabola, parabola, parabola, parabola)
    d, at = splat(offset), LANES * cell
    shift = (p1 + p2 * d) * d * quad(1, 0, 0, 0) + p2 * d * quad(0, 2, 0, 0)
    store(forces, at, load(forces, at) + parabola + shift)


@jit
def spread(windows: Windows, pulls: Array, forces: Array) -> None:
    """The transpose of `collect`: add Σ pull × kernel to one channel's parabolas."""
    slots, offsets, groups = windows.slots, windows.offsets, windows.groups
    for slot in range(len(slots)):
        store(slots, LANES * slot, splat(0.0))
    for k in range(pulls.size):
        term = load(windows.shapes, LANES * k) * splat(pulls[k])
        for side in LEFT, RIGHT:
            at = LANES * peek(windows.ends, 2 * k + side)
            store(slots, at, load(slots, at) + term)
    for group in range(len(groups)):
        low, anchor, high = groups[group, LOW], groups[group, ANCHOR], groups[group, HIGH]
        base = groups[group, FIRST_SLOT] - low
        running = splat(0.0)
        for cell in range(low, anchor):
            running = running + load(slots, LANES * (base + cell))
            _add_about_cell(forces, cell, peek(offsets, base + cell), running)
        running = splat(0.0)
        for cell in range(high - 1, anchor - 1, -1):
            running = running + load(slots, LANES * (base + cell + 1))
            _add_about_cell(forces, cell, peek(offsets, base + cell), running)
