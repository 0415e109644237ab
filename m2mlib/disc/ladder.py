"""Lay out the rows in which the compiled loop holds a disc's fast channels."""

from typing import Any

import numpy as np

from ..checks import Array
from ..compiled.dense import MOST_KERNELS
from ..compiled.heights import ROW, Rows
from ..model.observations import Observations
from ..numerics.jit import aligned

_PARTICLES_PER_RUNG = 20  # with fewer, joining the rungs into cells costs more than they save
_FEWEST_RUNGS = 40  # with fewer, neighbouring particles wait for each other at one row
_MOST_SPLITS = 8  # of the narrowest cell into rungs
_MOST_DENSE = 20_000  # particles; each kernel reads them all, so they must stay in the cache
_ROUNDING = 1e-11  # in rungs


def _rungs(edges: Array, particles: int) -> Any:
    """The number of each edge on an even ladder through them all. None if there is no short one."""
    gaps, span = np.diff(edges), edges[-1] - edges[0]
    narrowest = gaps[gaps > 1e-9 * span].min()  # two kernels may share an edge but for rounding
    for splits in range(1, _MOST_SPLITS + 1):
        count = round(splits * span / narrowest)
        count *= -(-_FEWEST_RUNGS // count)
        places = (edges - edges[0]) * count / span
        if count * _PARTICLES_PER_RUNG <= particles and np.allclose(
            places, places.round(), 0, _ROUNDING
        ):
            return places.round().astype(int)
    return None


def rows_of(data: Observations, particles: int, edges: Array, kernels: Array) -> Rows:
    """For the `kernels`, and the cells that their `edges` make."""
    inner = edges[1:-1]
    # On the ladder, rounding decides the side of a particle on an edge, which a top hat would feel.
    gradual = all(c.kernel.smooth is c.kernel for c in data)
    rungs = _rungs(inner, particles) if gradual else None
    if rungs is None:
        rung, first, last = 0.0, 1, inner.size
        cell, offset = np.arange(inner.size + 1), np.zeros(inner.size + 1)
    else:  # as many again on each side spread out the particles that are beyond the kernels
        rung, first, last = np.ptp(inner) / rungs[-1], rungs[-1], 2 * rungs[-1]
        steps = np.arange(-first, last)
        cell = np.searchsorted(rungs, steps, side="right")
        offset = (steps - np.append(0, rungs)[cell]) * rung
    fast = all(
        c.power in (0, 2) and np.isinf(c.velocity_bins).all() and not c.heliocentric for c in data
    )
    dense = gradual and fast and len(kernels) <= MOST_KERNELS and particles <= _MOST_DENSE
    return Rows(
        dense=kernels[: len(kernels) * dense].copy(),
        bottom=float(inner[0] - first * rung),
        rung=float(rung),
        first=int(first),
        last=int(last),
        cell=cell.astype(np.uint32),
        offset=offset,
        sums=aligned(cell.size, ROW),
        forces=aligned(cell.size, ROW),
        index=np.zeros(particles, np.uint32),
        above=aligned(particles),
    )
