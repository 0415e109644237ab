"""Let a sphere's particles orbit, and keep where they spent their time.

Neighbouring orbits pool their visits to each shell. By Liouville's theorem a visit can be given the
weight that any other f has there, in any potential, and still stand for the same volume.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..checks import Array
from ..model.distributions import OrbitAveragedKernels
from . import phase_space, quasi_random
from .grid import RADIAL_STEP, Grid, sharpening
from .orbits import Orbits
from .phase_space import LEVEL, ROWS, gravity, table_changes, tables_of, weighed

ORBITS, LOOKS = 24_000, 32  # and the looks at each, in one radial period
_SIZE_POOLS, _ETA_POOLS = 2, 10  # the first to each site; its bias on ⟨v²⟩ is 0.4% over its square
_SETTLING = 6  # rounds of making the stars' gravity theirs, from what it was as they orbited


class Visits(NamedTuple):
    """Pools of looks at neighbouring orbits near one of the grid's radii, and their means."""

    radius: Any  # the number of that radius
    volume: Array
    log_r: Array
    energy: Array
    l2: Array
    sharing: Any  # the matrix that spreads each pool's mass over the grid, as its looks lay


def _visits(grid: Grid, orbits: Orbits, length: float) -> Visits:
    """Follow particles that fill the orbits evenly, for one radial period each."""
    along, around, phase = quasi_random.even_points(ORBITS, 3)
    span, eta = np.ptp(grid.log_sites), np.sin(around * np.pi / 2) ** 2
    sizes = length * np.exp(grid.log_sites[0] + along * span)
    stretch = span * np.pi / 2 * np.sin(around * np.pi)  # of ln(size) and η, over the unit square
    volume = orbits.phase_volume(sizes, eta) * stretch / (ORBITS * LOOKS * length**3)
    by_size = _SIZE_POOLS * (grid.sites.size - 1)
    pools = by_size * _ETA_POOLS
    pool = (along * by_size).astype(int) * _ETA_POOLS + (around * _ETA_POOLS).astype(int)
    periods, (energy, circular_l) = orbits.radial_period(sizes, eta), orbits.circular(np.log(sizes))
    start = orbits.moved(*orbits.launch(sizes, eta), phase * periods / LOOKS)
    looks = [
        (np.sum(x * x, axis=0), np.sum(v * v, axis=0))
        for x, v in orbits.follow(*start, periods, LOOKS)
    ]
    r2, speed2 = np.swapaxes(looks, 0, 1)
    log_r, l2 = np.log(r2 / length**2) / 2, (eta * circular_l / length) ** 2
    # Each look is shared between the two radii beside it. One more at either end takes the rest.
    place = np.clip((log_r - np.log(grid.radii[0])) / RADIAL_STEP + 1, 0, grid.radii.size + 1)
    keys = (place.astype(int) * pools + pool).ravel()
    outer, size = (volume * (place % 1)), (grid.radii.size + 3) * pools
    where = np.append(keys, keys + pools), np.tile(np.arange(keys.size), 2)
    pooling = csr_array((np.append(volume - outer, outer), where), (size, keys.size))
    pooling = pooling[pools : -2 * pools]
    volume = pooling.sum(axis=1)
    filled = np.flatnonzero(volume > 0)
    mean = diags_array(1 / volume[filled]) @ pooling[filled]
    means = (mean @ np.broadcast_to(each, log_r.shape).ravel() for each in (log_r, energy, l2))
    spread = (mean @ grid.sharing(speed2.ravel(), (l2 * length**2 / r2).ravel())).tocoo()
    cells, radius = spread.shape[1], filled // pools
    where = radius[spread.row] * cells + spread.col, spread.row
    sharing = csr_array((spread.data, where), (grid.radii.size * cells, filled.size))
    mean_log_r, mean_energy, mean_l2 = means
    return Visits(radius, volume[filled], mean_log_r, mean_energy, mean_l2, sharing)


class SphericalKernels(OrbitAveragedKernels):
    """For `smooth`, a SphericalDistribution, with `length` kpc in the data's unit."""

    def __init__(self, smooth: Any, orbits: Orbits, length: float, shares: Array) -> None:
        self.smooth, self.shares, grid = smooth, shares, smooth.grid
        self.grid, self.sky, visits = grid, smooth.blurred_sky, _visits(grid, orbits, length)
        # With this speed a pool has its orbits' mean energy, as the tables will reckon it.
        level = np.interp(
            visits.log_r, grid.log_sites, orbits.level(grid.log_sites + np.log(length))
        )
        speed2 = 2 * (visits.energy - level)
        self.nodes = grid.nodes_at(np.exp(visits.log_r), speed2, visits.l2, visits.volume)
        self.sharing, count = visits.sharing, visits.radius.size
        where = visits.radius, np.arange(count)
        self.by_radius = csr_array((np.ones(count), where), (grid.radii.size, count))
        self.sharpen = sharpening(grid.radii.size)

    def _weigh(
        self, terms: Sequence[Any], observer: Mapping[str, float], shapes: list[Any]
    ) -> tuple[Any, ...]:
        def shells(circular2: Array) -> Array:
            masses = (
                weighed(self.nodes, tables_of(self.grid, circular2, x)).mass for x, _ in shapes
            )
            return self.sharpen @ (self.by_radius @ np.sum([*masses], axis=0).ravel())

        circular2, _ = self.smooth.settle(terms, observer, shells, self.shares, _SETTLING)
        tables = [tables_of(self.grid, circular2, values) for values, _ in shapes]
        found = [weighed(self.nodes, each) for each in tables]
        sums = np.concatenate([self._sums(each.mass) for each in found])
        return circular2, tables, found, sums

    def _sums(self, masses: Array) -> Array:
        """The sky's sums for each column of masses at the visits."""
        return self.sky.sums((self.sharing @ masses).T.reshape(-1, *self.grid.shape))

    def predict(
        self, terms: Sequence[Any], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        *_, sums = self._weigh(terms, observer, self.smooth.shapes_at(coefficients))
        return self.sky.predict(sums, observer["distance"], coefficients[self.smooth.own :])[0]

    def gradient(
        self, terms: Sequence[Any], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        smooth, shapes = self.smooth, self.smooth.shapes_at(coefficients)
        circular2, tables, found, sums = self._weigh(terms, observer, shapes)
        direct = np.zeros(
            (len(shapes), ROWS, circular2.size, len(shapes), smooth.own // len(shapes))
        )
        for p, (_, slopes) in enumerate(shapes):
            direct[p, LEVEL:, :, p] = slopes
        direct = direct.reshape(*direct.shape[:3], -1)

        def masses(speed_change: Array) -> Array:
            """How each population's visits change with each coefficient."""
            out = np.zeros((len(shapes), self.nodes.site.size, smooth.own))
            for p, changes in enumerate(direct + table_changes(self.grid, circular2, speed_change)):
                phase_space.push_tables(self.nodes, tables[p], found[p], changes, out[p])
            return out

        changes = masses(np.zeros(direct.shape[2:]))
        _, own = gravity(terms, smooth.gravity_grid(observer))
        enclosing = smooth.enclosing @ self.sharpen
        within = enclosing @ (self.by_radius @ sum(each.mass for each in found))
        for _ in range(_SETTLING - 2 if own.any() else 0):  # the stars' gravity follows them
            change = enclosing @ (self.by_radius @ changes.sum(axis=0))
            changes = masses(
                own[:, None] * (change - within / within[-1] * change[-1]) / within[-1]
            )
        _, by_sums, by_nuisances = self.sky.predict(
            sums, observer["distance"], coefficients[smooth.own :]
        )
        by_own = sum(
            np.sum(slopes * self._sums(each), axis=1)
            for slopes, each in zip(by_sums, changes, strict=True)
        )
        return np.vstack([by_own, by_nuisances]).T
