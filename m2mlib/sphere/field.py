"""Lay out a spherical potential as the table that the compiled leapfrog takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import Array
from ..numerics.jit import aligned, padded
from .motion import BATCH, NODE, NODE_BITS, QUEUE_ROWS, SLOPE, WIDTH, CentralField
from .potentials import Potential

_INWARD, _OUTWARD = 2.0**-20, 2.0**14  # how far the table reaches, in the system's sizes
_LINEAR = 0.1  # how much the force over r may change within a core


def _table(potential: Potential, s: Array) -> Array:
    """A row for each node s = r². dΦ/ds stops changing beyond the last."""
    slope = potential.circular_speed(np.sqrt(s)) ** 2 / (2 * s)
    if not np.all(np.isfinite(slope)):
        raise ValueError(
            f"The mass of {potential!r} is not finite out to r = {np.sqrt(s[-1]):.3g}."
        )
    rises, middle = np.diff(s) * (slope[1:] + slope[:-1]) / 2, np.searchsorted(s, s[0] / _INWARD**2)
    # Φ is 0 at the system's size, so that neither a core nor a point mass loses precision.
    level = np.r_[-np.cumsum(rises[:middle][::-1])[::-1], 0, np.cumsum(rises[middle:])]
    return np.column_stack([level, slope, np.append(np.diff(slope) / np.diff(s), 0), s])


def central_field(
    potential: Potential,
    size: float,
    step_ratio: Array,
    changes: list[tuple[int, float, float, Potential]] | None = None,
) -> CentralField:
    """Each of `changes` is a parameter's place, its value, another, and the potential then."""
    first, last = ((size * np.array([_INWARD, _OUTWARD])) ** 2).view(np.int64) >> NODE_BITS
    s = (np.arange(first, last) << NODE_BITS).view(np.float64)
    changes, table = changes or [], _table(potential, s)
    slopes = [(_table(other, s) - table) / (then - now) for _, now, then, other in changes]
    origin = np.array([now for _, now, _, _ in changes], dtype=float)
    linear = np.abs(table[:, SLOPE] - table[0, SLOPE]) < _LINEAR * table[0, SLOPE]
    return CentralField(
        first_node=int(first),
        core=float(table[np.argmin(linear), NODE]),
        tables=np.array([table, *slopes]),
        index=np.array([index for index, *_ in changes], dtype=np.int64),
        origin=origin,
        mixed_at=origin.copy(),
        table=padded(table),
        step_ratio=step_ratio,
        energy=aligned(BATCH),
        owed=aligned(BATCH),
        waiting=np.zeros(BATCH, np.int64),
        queue=aligned(
            QUEUE_ROWS, BATCH + WIDTH
        ),  # rows a power of two apart would share cache sets
    )


def pack_field(
    model: Any, step_ratio: Array, *, toward: Mapping[str, float], symmetrised: bool
) -> CentralField:
    """The table is exact at the model's parameters and at each value in `toward`."""
    changes = [
        (index, now, toward[name], model.with_parameters(**{name: toward[name]}).snapshot_potential)
        for index, (name, now) in enumerate(model.parameters.items())
        if name not in model.observer and toward.get(name, now) != now
    ]
    return central_field(
        model.snapshot_potential, float(np.median(model.particles.radius)), step_ratio, changes
    )
