"""Which pixels each bin of a map has, from whatever the tables say of that."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...checks import Array
from .columns import GalaxyColumns

_ON_A_GRID = 0.98  # the share of the rows that must be equally far from their nearest neighbours
_MOST_ALONG = 400  # of the pixels that are made up, along the longer side of the map
_BIN_REACH = 0.75  # of the distance from a bin's centre to its fourth nearest neighbour


class Pixels(NamedTuple):
    """Square pixels, each of which belongs to a row of the table of kinematics, or to -1."""

    centres: Array  # (pixels, 2) in arcsec
    row: Any
    size: float


def positions(table: GalaxyColumns, kpc_per_arcsec: float) -> Array:
    """The x and y of each row of a table in arcsec, as (rows, 2)."""
    xy = [table.whole(key) * table.arcsec_per_unit(key, kpc_per_arcsec) for key in "xy"]
    if (bad := ~np.isfinite(xy).all(axis=0)).any():
        raise ValueError(
            f"{table.log.provenance.name} has no x or y in {table.place(int(bad.argmax()))}. "
            "Fill it in, or remove that row."
        )
    return np.column_stack(xy)


def _separations(table: GalaxyColumns, points: Array) -> Array:
    """The distance from each of the table's `points` to its nearest neighbour."""
    distances = KDTree(points).query(points, k=2)[0][:, 1]
    if not distances.all():
        raise ValueError(
            f"In {table.log.provenance.name}, the position in {table.place(distances.argmin())} "
            "is that of another row too. Give each position once."
        )
    return distances


def _first_rows(kinematics: GalaxyColumns, values: Array) -> Any:
    """For each row, the first row that has the same bin number. Their `values` must agree."""
    numbers = kinematics.whole("bin")
    _, first, group = np.unique(numbers, return_index=True, return_inverse=True)
    rows = np.where(numbers >= 0, first[group], -1)
    if (differs := (rows >= 0) & np.any(values != values[rows], axis=1)).any():
        row = differs.argmax()
        raise ValueError(
            f"Bin {numbers[row]:g} has different kinematics in {kinematics.place(rows[row])} and "
            f"{kinematics.place(row)}. Give each bin its own number. If the column "
            f'{kinematics.headers["bin"]!r} is something else, give columns={{"bin": None}}.'
        )
    return rows


def _matched(kinematics: GalaxyColumns, values: Array, numbers: Array) -> Any:
    """The row of the kinematics for each of the pixels' bin `numbers`, or -1 if there is none."""
    if "bin" in kinematics:
        rows = np.setdiff1d(_first_rows(kinematics, values), -1)
        own = kinematics.whole("bin")[rows]
    else:  # the rows are the bins in order, counted from 0 or from 1
        rows = np.arange(len(values))
        own = rows + np.nanmax(numbers) - rows[-1]
        if own[0] not in (0, 1):
            raise ValueError(
                f"The pixels' bin numbers go up to {np.nanmax(numbers):g}, but the kinematics have "
                f"{rows.size} rows, so their order cannot stand for the bins. "
                + kinematics.lacks("bin")
            )
    if (empty := np.setdiff1d(own, numbers)).size:
        raise ValueError(
            f"No pixel is in bin {empty[0]:g} of the kinematics. The kinematics number their bins "
            f"from {own.min():g} to {own.max():g}, and the pixels from {np.nanmin(numbers):g} to "
            f"{np.nanmax(numbers):g}. Number both alike, and remove any bin that has no pixels."
        )
    if (unknown := np.setdiff1d(numbers[numbers > 0], own)).size:
        kinematics.log.note(
            f"The pixels of {unknown.size:,} bins, such as bin {unknown[0]:g}, are left out, "
            "because the kinematics have no row for those bins."
        )
    row_of = dict(zip(own.tolist(), rows.tolist(), strict=True))
    return np.array([row_of.get(number, -1) for number in numbers.tolist()])


def from_table(
    kinematics: GalaxyColumns, values: Array, table: GalaxyColumns, kpc_per_arcsec: float
) -> Pixels:
    """The pixels of a `table`. Without bin numbers, each joins the bin whose centre is nearest.

    `values` has the measurements in each row of the `kinematics`.
    """
    centres = positions(table, kpc_per_arcsec)
    if "bin" in table:
        row = _matched(kinematics, values, table.whole("bin"))
    elif "x" in kinematics and "y" in kinematics:
        row = KDTree(positions(kinematics, kpc_per_arcsec)).query(centres)[1]
        table.log.note("The pixels have no bin numbers, so each joins the nearest bin's centre.")
    else:
        raise ValueError(f"Cannot read {table.log.provenance.name}: {table.lacks('bin')}")
    return Pixels(centres, row, float(np.median(_separations(table, centres))))


def from_kinematics(kinematics: GalaxyColumns, values: Array, kpc_per_arcsec: float) -> Pixels:
    """The pixels of a table of kinematics that has a position in each row.

    Positions that fill a grid are the pixels themselves. Any others are the bins' centres.
    """
    points = positions(kinematics, kpc_per_arcsec)
    separations = _separations(kinematics, points)
    size = float(np.median(separations))
    is_a_grid = np.mean(np.isclose(separations, size, rtol=0.1)) >= _ON_A_GRID
    if "bin" in kinematics:
        row = _first_rows(kinematics, values)
        if is_a_grid or np.bincount(row[row >= 0]).max(initial=0) > 1:
            return Pixels(points, row, size)
    if is_a_grid:
        # Binned maps are often saved pixel by pixel. Neighbours that are equal form one bin.
        pairs = KDTree(points).query_pairs(1.5 * size, output_type="ndarray")
        pairs = pairs[np.all(values[pairs[:, 0]] == values[pairs[:, 1]], axis=1)]
        links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
        _, group = connected_components(links, directed=False)
        return Pixels(points, np.unique(group, return_index=True)[1][group], size)

    kinematics.log.note(
        "Only the bins' centres are known, so each bin is taken to be the area that is nearest to "
        "its centre. Give pixels= for their true shapes."
    )
    tree = KDTree(points)
    reach = _BIN_REACH * tree.query(points, k=5)[0][:, -1]
    low, high = (points - reach[:, None]).min(axis=0), (points + reach[:, None]).max(axis=0)
    size = max(separations.min() / 2, np.max(high - low) / _MOST_ALONG)
    grid = np.mgrid[low[0] : high[0] : size, low[1] : high[1] : size].reshape(2, -1).T
    distance, row = tree.query(grid)
    return Pixels(grid, np.where(distance < reach[row], row, -1), size)
