"""The tables from which the compiled code finds f(E, L), and the mass that they give some nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..compiled import labelled
from ..compiled.labelled import ENERGY, LEVEL, LOG_L2, POTENTIAL, ROWS, Nodes, Weighed
from ..model.units import G
from .grid import Grid


def tables_of(grid: Grid, circular2: Array, shapes: Array) -> Array:
    """For the squared circular speeds at the sites, and one population's three `shapes`."""
    tables = np.empty((ROWS, circular2.size))
    tables[POTENTIAL] = grid.integral @ circular2
    tables[ENERGY] = tables[POTENTIAL] + circular2 / 2
    tables[LOG_L2] = 2 * grid.log_sites + np.log(circular2)
    tables[LEVEL:] = shapes
    tables[LEVEL] -= 3 * (tables[LOG_L2] / 2 + np.log(2 * np.pi))
    return tables


def table_changes(grid: Grid, circular2: Array, change: Array) -> Array:
    """How the tables follow a `change` of `circular2`, of shape (sites, directions)."""
    changes = np.zeros((ROWS, *change.shape))
    changes[POTENTIAL] = grid.integral @ change
    changes[ENERGY] = changes[POTENTIAL] + change / 2
    changes[LOG_L2] = change / circular2[:, None]
    changes[LEVEL] = -3 / 2 * changes[LOG_L2]
    return changes


def pull_circular(grid: Grid, circular2: Array, pulls: Array) -> Array:
    """The transpose of `table_changes`."""
    by_logarithm = pulls[LOG_L2] - 3 / 2 * pulls[LEVEL]
    return (
        (pulls[POTENTIAL] + pulls[ENERGY]) @ grid.integral
        + pulls[ENERGY] / 2
        + by_logarithm / circular2
    )


def weighed(nodes: Nodes, tables: Array) -> Weighed:
    """The mass at `nodes`."""
    groups = nodes.site.size
    found = Weighed(np.zeros(groups, np.int64), np.zeros(groups), *np.zeros((4, *nodes.l2.shape)))
    labelled.weigh_nodes(nodes, tables, found)
    return found


def gravity(terms: Sequence[Any], radii: Array) -> tuple[Array, Array]:
    """The squared circular speed of the outside terms, and that of the stars if all were within."""
    outside = sum((term._level(radii) for term in terms if not term.self_gravitating), 0 * radii)
    return outside, G * sum(term.total_mass for term in terms if term.self_gravitating) / radii
