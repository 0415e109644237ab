"""Where vertical orbits spend their time, and what that predicts once they are reweighted.

A strip is a slice of one kernel, seen through one function of velocity. A visit is the time that
some neighbouring orbits spend in a strip. By Liouville's theorem a particle on it may be given the
weight that any other f(E) has there, in any potential, and still stand for the same volume.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.interpolation import interval_of
from ..numerics.jit import entry_point, jit
from ..numerics.kernel_sums import HIGHEST, LOWEST, POWER, integer_power
from .deposit import HELIOCENTRIC

# What `follow` sums for each visit: its mass, then |mass| alone and times what it averages.
MASS, SIZE, ENERGY, PLACE, VELOCITY, SUMS = range(6)


class Strips(NamedTuple):
    """All arrays run over the strips. Heights are above the plane."""

    low: Array
    high: Array
    centre: Array  # of the kernel, which is peak + bend × (z - centre)²
    peak: Array
    bend: Array
    channel: Array  # (strips, 4) as in `Cells.channels`


class Paths(NamedTuple):
    """A quarter of each orbit, from its top until it is through the plane. The rest mirrors it."""

    z: Array  # (orbits, steps), falling
    speed: Array  # (orbits, steps)
    energy: Array
    volume: Array  # the phase space that one step of each orbit stands for
    pool: Any  # orbits in one pool share their visits


class Visits(NamedTuple):
    """All arrays run over the visits."""

    row: Any  # of the sums that it adds to
    edge: Any  # the site of its strip's lower edge, which the upper one follows
    place: Array  # between those edges, from 0 to 1
    mass: Array  # volume × kernel × function of velocity
    energy: Array
    velocity: Array  # NaN unless the channel is heliocentric


@jit
def _first_step_below(z: Array, height: float) -> int:
    low, high = 0, z.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if z[middle + 1] < height else (middle + 1, high)
    return low


@jit
def _cross(
    strips: Strips, s: int, paths: Paths, i: int, side: int, vsun: float, out: Array
) -> None:
    """Add the passages of orbit `i` through strip `s`, on one `side` of the plane."""
    z, speed, channel = paths.z[i], paths.speed[i], strips.channel[s]
    near = max(min(side * strips.low[s], side * strips.high[s]), 0.0)
    far = max(side * strips.low[s], side * strips.high[s])
    if far <= near or z[0] <= near:
        return
    for k in range(_first_step_below(z, far), z.size - 1):
        top, bottom, fall = min(z[k], far), max(z[k + 1], near), z[k] - z[k + 1]
        if top <= bottom:
            return
        middle, length = (top + bottom) / 2, top - bottom
        v = speed[k] + (speed[k + 1] - speed[k]) * (z[k] - middle) / fall
        square = (side * middle - strips.centre[s]) ** 2 + length**2 / 12
        seen = paths.volume[i] * length / fall * (strips.peak[s] + strips.bend[s] * square)
        place = (side * middle - strips.low[s]) / (strips.high[s] - strips.low[s])
        for falling in range(2):
            velocity = -v if falling else v
            u = velocity - vsun * channel[HELIOCENTRIC]
            if channel[LOWEST] <= u < channel[HIGHEST]:
                mass = seen * integer_power(u, channel[POWER])
                sums = out[falling if channel[HELIOCENTRIC] else 0, paths.pool[i]]
                sums[MASS] += mass
                sums[SIZE] += abs(mass)
                sums[ENERGY] += abs(mass) * paths.energy[i]
                sums[PLACE] += abs(mass) * place
                sums[VELOCITY] += abs(mass) * velocity


@entry_point
def follow(strips: Strips, s: int, paths: Paths, vsun: float, out: Array) -> None:
    """Add all visits to strip `s` to `out`, of shape (directions, pools, SUMS)."""
    for i in range(len(paths.z)):
        for side in -1, 1:
            _cross(strips, s, paths, i, side, vsun, out)


@entry_point
def spread(
    visits: Visits, rise: Array, boost: float, scale: float, energies: Array, out: Array
) -> None:
    """Share the visits between the `energies` of f, in units of `scale`, into `out` (rows, grid).

    The potential has changed by `rise` at the sites, and the Sun's velocity by `boost`.
    """
    k = 0
    for n in range(visits.row.size):
        edge, v = visits.edge[n], visits.velocity[n]
        energy = visits.energy[n] + rise[edge] + visits.place[n] * (rise[edge + 1] - rise[edge])
        energy = (energy + (0.0 if np.isnan(v) else boost * (v + boost / 2))) / scale
        k = interval_of(energies, energy, k)
        above = max((energy - energies[k]) / (energies[k + 1] - energies[k]), 0.0)
        # Beyond the grid f falls to zero in one more interval.
        upper = above if above < 1 else max(2 - above, 0.0)
        out[visits.row[n], k] += visits.mass[n] * max(1 - above, 0.0)
        out[visits.row[n], k + 1] += visits.mass[n] * upper
