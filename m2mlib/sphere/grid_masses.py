"""The mass that f puts at each node of the grid, and gradients back through it."""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from . import phase_space
from .grid import SPEEDS, Grid
from .phase_space import LEVEL, ROWS, Weighed, pull_circular, tables_of, weighed

_ROUNDS = 5  # of making the stars' gravity their own; each cuts the mismatch about threefold
_MOST_AT_TOP_SPEED = 0.004  # a Gaussian has this share there at twice the grid's dispersion


class OwnGravity(NamedTuple):
    """The part of the potential that the stars themselves make, at the grid's sites."""

    circular2: Array  # the squared circular speed, if all the stars were within each site
    first_shares: Array  # a guess at the share of the stars that is within each site
    enclosing: Array  # the matrix from the mass at the grid's radii to that within the sites


class _Round(NamedTuple):
    """One evaluation of f, for each population."""

    shares: Array | float  # of the stars within each site, which gave the potential
    circular2: Array
    tables: list[Array]
    found: list[Weighed]


class Gradients(NamedTuple):
    """By the arguments of `GridMasses`."""

    dlnL_doutside: Array
    dlnL_down: Array  # by `OwnGravity.circular2`
    dlnL_dshapes: Array  # (populations, 3, sites)


class GridMasses:
    """f on `grid` for each population's three `shapes`, in a potential that may include their own.

    The squared circular speed is `outside` + `own.circular2` × the share of the stars within each
    site. Those shares depend on f, so f is evaluated in a fixed number of rounds, each in the
    potential of the round before. A fixed number keeps the gradient exact.
    """

    def __init__(
        self, grid: Grid, shapes: list[Array], outside: Array, own: OwnGravity | None
    ) -> None:
        self.grid, self.own = grid, own

        def evaluated(shares: Array | float) -> _Round:
            circular2 = outside if own is None else outside + own.circular2 * shares
            tables = [tables_of(grid, circular2, each) for each in shapes]
            return _Round(shares, circular2, tables, [weighed(grid.nodes, each) for each in tables])

        self.rounds = [evaluated(own.first_shares if own else 0.0)]
        while own and len(self.rounds) <= _ROUNDS:
            within = self._within_sites(self.rounds[-1], own)
            self.rounds.append(evaluated(np.maximum(within / within[-1], 1e-12)))
        # Of shape (populations, radii × speeds, directions).
        self.masses: Array = np.array([each.mass for each in self.rounds[-1].found])

    def _within_sites(self, evaluated: _Round, own: OwnGravity) -> Array:
        masses = np.sum([each.mass for each in evaluated.found], axis=0)
        shells = masses.reshape(self.grid.radii.size, -1).sum(axis=1)
        return np.maximum(own.enclosing @ shells, 1e-300)

    def gradients(self, dlnL_dmasses: Array) -> Gradients:
        """Take a gradient by the `masses` back through all the rounds, by the chain rule."""
        grid, own, populations = self.grid, self.own, len(self.masses)
        dlnL_doutside, dlnL_down = np.zeros((2, grid.sites.size))
        dlnL_dshapes = np.zeros((populations, ROWS - LEVEL, grid.sites.size))
        for index in reversed(range(len(self.rounds))):
            shares, circular2, tables, found = self.rounds[index]
            dlnL_dcircular2 = np.zeros(grid.sites.size)
            for p, table in enumerate(tables):
                dlnL_dtable = np.zeros(table.shape)
                phase_space.pull_tables(grid.nodes, table, found[p], dlnL_dmasses[p], dlnL_dtable)
                dlnL_dcircular2 += pull_circular(grid, circular2, dlnL_dtable)
                dlnL_dshapes[p] += dlnL_dtable[LEVEL:]
            dlnL_doutside += dlnL_dcircular2
            dlnL_down += dlnL_dcircular2 * shares
            if own and index:  # the shares are M(<site) / M of the round before
                dlnL_dshares = dlnL_dcircular2 * own.circular2
                total = self._within_sites(self.rounds[index - 1], own)[-1]
                dlnL_dshells = (
                    dlnL_dshares @ own.enclosing - np.sum(dlnL_dshares * shares) * own.enclosing[-1]
                )
                dlnL_dmasses = np.empty(self.masses.shape)
                dlnL_dmasses.reshape(populations, grid.radii.size, -1)[:] = (
                    dlnL_dshells[:, None] / total
                )
        return Gradients(dlnL_doutside, dlnL_down, dlnL_dshapes)

    def too_fast(self) -> tuple[float, Array]:
        """A χ² against stars too fast for the grid, and the gradient of -χ²/2 by the masses.

        A very heavy model loses its fast stars off the grid, and the slow rest can imitate a far
        lighter one. The χ² is (s / s₀)², where s is the share of the stars at the highest speed.
        """
        fastest = np.zeros(self.masses.shape[1:])
        fastest[SPEEDS - 1 :: SPEEDS] = 1
        total = self.masses.sum() + 1e-290
        share = np.sum(self.masses * fastest) / total
        dlnL_dmasses = (share - fastest) * share / (total * _MOST_AT_TOP_SPEED**2)
        return (share / _MOST_AT_TOP_SPEED) ** 2, dlnL_dmasses
