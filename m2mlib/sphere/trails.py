"""Let a sphere's particles orbit, and keep where they spent their time.

Neighbouring orbits pool their visits to each shell. By Liouville's theorem a visit can be given the
weight that any other f has there, in any potential, and still stand for the same volume.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..compiled import labelled
from ..compiled.labelled import LEVEL, ROWS
from ..model.distributions import Trails
from . import lattice
from .grid import RADIAL_STEP, sharpening
from .orbits import Orbits
from .tables import gravity, table_changes, tables_of, weighed

ORBITS, LOOKS = 24_000, 32  # and the looks at each, in one radial period
_ETA_POOLS = 12
_SETTLING = 6  # rounds of making the stars' gravity theirs, from what it was as they orbited


class SphericalTrails(Trails):
    """For `smooth`, a SphericalDistribution, with `length` kpc in the data's unit."""

    def __init__(self, smooth: Any, orbits: Orbits, length: float, shares: Array) -> None:
        self.smooth, self.shares, grid = smooth, shares, smooth.grid
        self.grid, self.sky = grid, smooth.blurred_sky
        along, around, phase = lattice.even_points(ORBITS, 3)
        sizes, eta = (
            length * np.exp(grid.log_sites[0] + along * np.ptp(grid.log_sites)),
            np.sin(around * np.pi / 2) ** 2,
        )
        volume = (
            orbits.phase_volume(sizes, eta)
            * np.ptp(grid.log_sites)
            * np.pi
            / 2
            * np.sin(around * np.pi)
        )
        volume /= ORBITS * LOOKS * length**3
        pool = (along * (grid.sites.size - 1)).astype(int) * _ETA_POOLS + (
            around * _ETA_POOLS
        ).astype(int)
        periods = orbits.radial_period(sizes, eta)
        start = orbits.moved(*orbits.launch(sizes, eta), phase * periods / LOOKS)
        l2, keys, seen = (
            (eta * sizes / length * orbits.potential.circular_speed(sizes)) ** 2,
            [],
            [],
        )
        for position, velocity in orbits.follow(*start, periods, LOOKS):
            log_r = np.log(np.sum(position**2, axis=0) / length**2) / 2
            shell = (
                np.maximum(np.floor((log_r - np.log(grid.radii[0])) / RADIAL_STEP), -2).astype(int)
                + 2
            )
            keys.append(shell * grid.sites.size * _ETA_POOLS + pool)
            speed2 = np.sum(velocity**2, axis=0)
            seen.append(volume * np.array([1 + 0 * log_r, log_r, speed2, l2 / np.exp(2 * log_r)]))
        totals = np.array(
            [np.bincount(np.ravel(keys), part.ravel()) for part in np.swapaxes(seen, 0, 1)]
        )
        volume, *sums = totals[:, totals[0] > 0]
        log_r, speed2, tangential2 = sums / volume
        visits = np.exp(log_r), speed2, tangential2 * np.exp(2 * log_r)
        self.nodes, self.sharing = grid.nodes_at(*visits, volume), grid.sharing(*visits)
        by_radius = np.repeat(np.arange(grid.radii.size), np.prod(grid.shape[1:]))
        entries = self.sharing.tocoo()
        self.by_radius = type(self.sharing)(
            (entries.data, (by_radius[entries.row], entries.col)), (grid.radii.size, volume.size)
        )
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
                labelled.push_tables(self.nodes, tables[p], found[p], changes, out[p])
            return out

        changes, (_, own) = (
            masses(np.zeros(direct.shape[2:])),
            gravity(terms, smooth.sites(observer)),
        )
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

    def covered(self) -> Trails:
        return self  # the fitted model's particles are made to cover all of its f
