"""The mass that f puts at points of phase space, in a potential that may include that mass.

With `SelfGravity` of total mass M, the squared circular speed is

    v_c²(r) = v_external²(r) + s(r) G M / r,

where s(r) is the fraction of the stars' mass that is within r. s depends on f(E, L), which depends
on the potential. So s is found by fixed-point iteration: evaluate f in the potential of one s, and
sum the masses for the next s. Each iteration cuts the mismatch about threefold. The number of
iterations is fixed, so that the result is a smooth function with an exact gradient.

Without `SelfGravity`, f is evaluated once. Every function of r here is at `Grid.table_radii`.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..checks import Array
from ..model.units import G
from . import phase_space
from .custom_potentials import SelfGravity
from .grid import Grid, Indices, Points
from .phase_space import LOG_AMPLITUDE, ROWS, MassAtPoints
from .potentials import Potential
from .prior import Functions


class Gravity(NamedTuple):
    """The two parts of v_c² = external + s × stars, or a gradient by those two parts."""

    external: Array  # v_c² of all terms but `SelfGravity`
    stars: Array  # G M / r


def gravity_of(terms: Sequence[Potential], radii: Array) -> Gravity:
    """The gravity of a potential's terms, at `radii` in kpc."""
    external, stars = np.zeros((2, radii.size))
    for term in terms:
        if isinstance(term, SelfGravity):
            stars += G * term.total_mass / radii
        else:
            external += term._circular_speed_squared(radii)
    return Gravity(external, stars)


class Iteration(NamedTuple):
    """f in the potential of one estimate of s."""

    mass_fractions: Array  # s
    total_mass: float  # the mass in the iteration before, by which M(<r) was divided to give s
    vc2: Array
    populations: list[MassAtPoints]


@dataclass(eq=False)
class MassSolver:
    """Finds the self-consistent masses at `points`, which are the grid's nodes or orbit samples."""

    grid: Grid
    points: Points
    shell: Indices  # (groups,) which of the grid's radii each group of points counts toward
    enclosing: Array  # (table radii, radii) turns the mass at each of the grid's radii into M(<r)
    first_fractions: Array  # the estimate of s from which the iteration starts

    def __post_init__(self) -> None:
        groups = self.shell.size
        entries = np.ones(groups), (self.shell, np.arange(groups))
        self.sum_over_shells = csr_array(entries, (self.grid.radii.size, groups))

    def _mass_within(self, mass: Array) -> Array:
        """M(<r) of shape (table radii, n), for each column of masses of shape (groups, n)."""
        return self.enclosing @ (self.sum_over_shells @ mass)

    def _all_stars_within(self, iteration: Iteration) -> Array:
        """M(<r) of all populations together."""
        within = sum(self._mass_within(f.mass) for f in iteration.populations)
        return np.maximum(np.sum(within, axis=1), 1e-300)

    def iterate(
        self, functions: list[Functions], gravity: Gravity, updates: int
    ) -> Iterator[Iteration]:
        """Yield f for s = `first_fractions`, and then after each update s ← M(<r) / M(<∞)."""

        def evaluate(fractions: Array, total_mass: float) -> Iteration:
            vc2 = gravity.external + gravity.stars * fractions
            tables = (phase_space.tabulate(self.grid, vc2, each.values) for each in functions)
            populations = [phase_space.evaluate(self.points, table) for table in tables]
            return Iteration(fractions, total_mass, vc2, populations)

        latest = evaluate(self.first_fractions, total_mass=np.nan)
        yield latest
        if gravity.stars.any():
            for _ in range(updates):
                within = self._all_stars_within(latest)
                latest = evaluate(np.maximum(within / within[-1], 1e-12), total_mass=within[-1])
                yield latest

    def solve(self, functions: list[Functions], gravity: Gravity, updates: int) -> Iteration:
        """The last result of `iterate`. The earlier results are not kept in memory."""
        return deque(self.iterate(functions, gravity, updates), maxlen=1).pop()

    def gradients(
        self, iterations: list[Iteration], gravity: Gravity, dlnL_dmasses: Array
    ) -> tuple[Gravity, Array]:
        """Take ∂ ln L / ∂(the last iteration's masses) back through all the `iterations`.

        Within an iteration, the chain rule runs from the masses to the table of f, and on to v_c²
        and s. Since s = M(<r) / M(<∞), it then runs to the masses of the iteration before.

        Returns
        -------
        dlnL_dgravity : Gravity
        dlnL_dfunctions : ndarray, shape (populations, 3, table radii)
        """
        size = self.grid.table_radii.size
        dlnL_dexternal, dlnL_dstars = np.zeros((2, size))
        dlnL_dfunctions = np.zeros((len(dlnL_dmasses), ROWS - LOG_AMPLITUDE, size))
        for iteration in reversed(iterations):
            dlnL_dtables = np.zeros((len(dlnL_dmasses), ROWS, size))
            for p, f in enumerate(iteration.populations):
                phase_space.add_table_gradient(self.points, f, dlnL_dmasses[p], dlnL_dtables[p])
            dlnL_dfunctions += dlnL_dtables[:, LOG_AMPLITUDE:]
            dlnL_dvc2 = phase_space.vc2_gradient(self.grid, iteration.vc2, dlnL_dtables.sum(axis=0))
            dlnL_dexternal += dlnL_dvc2
            dlnL_dstars += dlnL_dvc2 * iteration.mass_fractions
            if iteration is not iterations[0]:
                dlnL_dfractions = dlnL_dvc2 * gravity.stars
                dlnL_dwithin = dlnL_dfractions / iteration.total_mass
                dlnL_dwithin[-1] -= dlnL_dwithin @ iteration.mass_fractions  # through M(<∞)
                dlnL_dshells = dlnL_dwithin @ self.enclosing
                dlnL_dmasses = np.full(dlnL_dmasses.shape, dlnL_dshells[self.shell, None])
        return Gravity(dlnL_dexternal, dlnL_dstars), dlnL_dfunctions

    def jacobian(
        self, solution: Iteration, functions: list[Functions], gravity: Gravity, updates: int
    ) -> Array:
        """∂mass / ∂(the coefficients of f), of shape (populations, groups, coefficients).

        Each group must have one member. A coefficient changes its own population's table directly.
        With self-gravity, the resulting δM(<r) changes every population's table again, through

            δv_c² = (G M / r) [δM(<r) - s δM(<∞)] / M(<∞).

        That response is iterated `updates` times, about the self-consistent `solution`.
        """
        populations, size = len(functions), functions[0].jacobian.shape[-1]
        direct = np.zeros((populations, ROWS, solution.vc2.size, populations * size))
        for p, each in enumerate(functions):
            direct[p, LOG_AMPLITUDE:, :, p * size : (p + 1) * size] = each.jacobian

        def mass_changes(table_changes: Array) -> Array:
            changes = np.zeros((populations, self.shell.size, populations * size))
            for p, f in enumerate(solution.populations):
                phase_space.add_mass_changes(self.points, f, table_changes[p], changes[p])
            return changes

        dmass = mass_changes(direct)
        if gravity.stars.any():
            within = self._all_stars_within(solution)[:, None]
            for _ in range(updates):
                dwithin = self._mass_within(dmass.sum(axis=0))
                dfractions = (dwithin - within / within[-1] * dwithin[-1]) / within[-1]
                dvc2 = gravity.stars[:, None] * dfractions
                indirect = phase_space.table_changes(self.grid, solution.vc2, dvc2)
                dmass = mass_changes(direct + indirect)
        return dmass
