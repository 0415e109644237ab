"""The particles' own gravity. In one dimension a sheet pulls equally hard at any distance."""

from typing import Any

import numpy as np

from ..checks import Array
from ..numerics.jit import jit

SORTED, SPARE = range(2)  # the rows of the arrays that are sorted


@jit
def _sort(keys: Array, order: Any) -> None:
    """Merge-sort both arrays by `keys`, passing to and fro between their two rows."""
    n, width, source = keys.shape[1], 1, SORTED
    while width < n or source != SORTED:
        key, index = keys[source], order[source]
        for low in range(0, n, 2 * width):
            middle, high = min(low + width, n), min(low + 2 * width, n)
            left, right = low, middle
            for out in range(low, high):
                take_left = right >= high or (left < middle and key[left] <= key[right])
                pick = np.uint64(left if take_left else right)
                keys[1 - source, out], order[1 - source, out] = key[pick], index[pick]
                left, right = left + take_left, right + (not take_left)
        width, source = 2 * width, 1 - source


@jit
def kick_by_particles(
    z: Array, v: Array, w: Array, impulse: float, mirrored: bool, order: Any, keys: Array
) -> None:
    """Add `impulse` times the weight above less the weight below to each velocity.

    With `mirrored`, half of each weight sits at -z, which keeps the potential even. `order` is
    kept from the step before, because nearly sorted heights sort faster.
    """
    n, ranked, heights = z.size, order[SORTED], keys[SORTED]
    for k in range(n):
        heights[k] = abs(z[ranked[k]]) if mirrored else z[ranked[k]]
    _sort(keys, order)
    total, masses = 0.0, keys[SPARE]
    for k in range(n):
        masses[k] = 0.0
        for p in range(len(w)):
            masses[k] += w[p, ranked[k]]
        total += masses[k]
    passed = 0.0
    for k in range(n):
        i, below = ranked[k], passed + masses[k] / 2
        v[i] += impulse * (-np.sign(z[i]) * below if mirrored else total - 2 * below)
        passed += masses[k]
